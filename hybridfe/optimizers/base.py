"""What an optimizer is given, and what it must do.

All minimize |r(θ)|² by steps −(JᵀJ + λ)⁻¹ Jᵀ r or the like, where J is the Jacobian of r. The ranks
share θ, and each holds some rows of r and J.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from torch import Tensor

from hybridfe.runtime.parallel import summed

# What an optimizer carries from one step to the next: plain numbers and lists, for a checkpoint.
type Memory = Mapping[str, Any]


@dataclass(frozen=True)
class Linearization:
    """A least-squares problem at some parameters.

    Attributes:
        loss: That of all ranks.
        residual: This rank's entries of r, (rows,).
        jacobian: Their derivatives, (rows, parameters).
        gradient: If the loss is not |r|², half its gradient. JᵀJ is then a metric, and r is unused.
    """

    loss: float
    residual: Tensor
    jacobian: Tensor
    gradient: Tensor | None = None


class Update(NamedTuple):
    """The outcome of a step. `done` says that no further one would lower the loss."""

    parameters: Tensor
    loss: float
    memory: Memory
    done: bool = False


def finite(losses: Tensor) -> list[float]:
    """The losses, with infinity in the place of NaN."""
    return [loss if isfinite(loss) else inf for loss in losses.tolist()]


class Objective(ABC):
    """A residual whose rows are spread over the ranks. Its methods are collective.

    Attributes:
        row_weights: The factors that the rows carry, if they differ.
    """

    comm: MPI.Comm
    row_weights: Tensor | None = None

    @abstractmethod
    def residual(self, parameters: Tensor) -> Tensor:
        """This rank's rows."""

    @abstractmethod
    def linearize(self, parameters: Tensor) -> Linearization: ...

    def for_step(self, parameters: Tensor, step: int) -> "Objective":
        """The objective of one step from these parameters. Most are the same for all steps."""
        return self

    def squared(self, residual: Tensor) -> float:
        return finite(summed(self.comm, residual.square().sum()[None]))[0]

    def loss(self, parameters: Tensor) -> float:
        """|r|², and infinity in the place of NaN."""
        return self.squared(self.residual(parameters))

    def losses(self, candidates: Tensor) -> list[float]:
        """The loss of each row of (candidates, parameters). They may share their work."""
        return [self.loss(parameters) for parameters in candidates]


class Optimizer(ABC):
    """A rule for one step. It holds only its settings, and changes none of its arguments."""

    @abstractmethod
    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> Update:
        """`memory` is empty at first, and then that of the update before."""
