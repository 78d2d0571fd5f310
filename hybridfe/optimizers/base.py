"""The interface between a least-squares objective and an optimizer.

All optimizers minimize |r(θ)|² by steps −(JᵀJ + λ)⁻¹ Jᵀ r or the like, where J is the Jacobian of
r. The ranks share θ, and each holds some rows of r and J.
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
        loss: The loss, summed over all ranks.
        residual: This rank's entries of r, (rows,).
        jacobian: The derivatives of those entries, (rows, parameters).
        gradient: If the loss is not |r|², half its gradient. JᵀJ is then a metric, and r is unused.
    """

    loss: float
    residual: Tensor
    jacobian: Tensor
    gradient: Tensor | None = None


class Update(NamedTuple):
    """The outcome of a step. `done` says that no further step would lower the loss."""

    parameters: Tensor
    loss: float
    memory: Memory
    done: bool = False


def finite(losses: Tensor) -> list[float]:
    """Return the losses as a list, with infinity in the place of any that is not finite."""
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
        """Return this rank's rows of the residual."""

    @abstractmethod
    def linearize(self, parameters: Tensor) -> Linearization: ...

    def for_step(self, parameters: Tensor, step: int) -> "Objective":
        """Return the objective of one step from these parameters. Most are alike in all steps."""
        return self

    def squared(self, residual: Tensor) -> float:
        """Return the squared norm of a vector over all ranks, with infinity in the place of NaN."""
        return finite(summed(self.comm, residual.square().sum()[None]))[0]

    def loss(self, parameters: Tensor) -> float:
        """Return the loss |r|², with infinity in the place of NaN."""
        return self.squared(self.residual(parameters))

    def losses(self, candidates: Tensor) -> list[float]:
        """Return the loss for each row of (candidates, parameters). Subclasses may share work."""
        return [self.loss(parameters) for parameters in candidates]


class Optimizer(ABC):
    """A rule for one step. It holds only its settings, and changes none of its arguments."""

    @abstractmethod
    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> Update:
        """Take one step. `solve` calls this. Collective.

        Args:
            objective: The residual whose loss is minimized.
            parameters: The parameters that the step starts from.
            memory: The memory of the update before, which is empty at the first step.
            random: The generator for any random choices, alike on every rank.

        Returns:
            The new parameters, their loss, and the memory for the next step.
        """
