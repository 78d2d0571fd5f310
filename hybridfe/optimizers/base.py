"""What an optimizer is given, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import numpy as np
from mpi4py import MPI
from torch import Tensor

from hybridfe.parallel import summed

type Memory = dict[str, Any]  # plain numbers, lists and arrays, so that a checkpoint can hold it


@dataclass
class Linearization:
    """This rank's rows of r and J, and the loss of all ranks.

    If the loss is not |r|², `gradient` is half its gradient, JᵀJ is the metric, and r is unused.
    """

    loss: float
    residual: Tensor
    jacobian: Tensor
    gradient: Tensor | None = None


def finite(losses: Tensor) -> list[float]:
    """The losses, with infinity in the place of NaN."""
    return [loss if isfinite(loss) else inf for loss in losses.tolist()]


class Objective(ABC):
    """A residual whose rows are spread over the ranks, as a function of shared parameters."""

    comm: MPI.Comm
    row_weights: Tensor | None = None  # the factors that the rows carry, if they differ

    @abstractmethod
    def residual(self, parameters: Tensor) -> Tensor: ...

    @abstractmethod
    def linearize(self, parameters: Tensor) -> Linearization: ...

    def begin_step(self, parameters: Tensor, step: int) -> None:  # noqa: B027
        """Called before each step, for measurements that change between steps."""

    def squared(self, residual: Tensor) -> float:
        return finite(summed(self.comm, residual.square().sum()[None]))[0]

    def loss(self, parameters: Tensor) -> float:
        """|r|², and infinity in the place of NaN."""
        return self.squared(self.residual(parameters))

    def losses(self, candidates: Tensor) -> list[float]:
        """The loss of each row of parameters. Measurements may share work between them."""
        return [self.loss(parameters) for parameters in candidates]


class Optimizer(ABC):
    @abstractmethod
    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> tuple[Tensor, float]:
        """The next parameters and their loss. `memory` starts empty; its "done" ends the fit."""
