"""Gauss–Newton as a direction from the singular values of J, and a line search.

With J = U Σ Vᵀ the direction is V (Σ² + λ)⁻¹ Vᵀ Jᵀ r, without the modes below a cutoff.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
import torch
from torch import Tensor

from hybridfe.optimizers.algebra import Spectrum
from hybridfe.optimizers.base import Memory, Objective, Optimizer, Update
from hybridfe.runtime.errors import InputError

# The cutoff without a ridge, relative to the largest singular value. Smaller ones drown in the
# rounding of JᵀJ.
DEFAULT_CUTOFF = 1e-8


def graded_steps(count: int, smallest_power: int) -> tuple[float, ...]:
    """Return `count` + 1 step lengths from 1 down to 2^-smallest_power, dense near 1."""
    return tuple(2.0 ** (-smallest_power * (j / count) ** 2) for j in range(count + 1))


def line_search(
    objective: Objective, parameters: Tensor, direction: Tensor, steps: Sequence[float]
) -> tuple[Tensor, float]:
    """Return the parameters and the loss of the best step against a direction.

    That step is taken even if it raises the loss, unless no step has a finite loss.
    """
    losses = objective.losses(parameters - parameters.new_tensor(steps)[:, None] * direction)
    best = int(np.argmin(losses))
    if losses[best] == inf:
        return parameters, objective.loss(parameters)
    return parameters - steps[best] * direction, losses[best]


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Optimizer):
    """Gauss–Newton with a fixed regularization and a line search: the textbook baseline.

    On `hf.Energy` it is the energy natural gradient, or Gauss–Newton Deep Ritz.

    Args:
        ridge: The λ in the filter σ / (σ² + λ).
        cutoff: Singular values below this share of the largest are dropped. The default is 1e-8
            without a ridge, and 0 with one.
        steps: The step lengths that the line search tries.

    Raises:
        InputError: If `ridge` or `cutoff` is negative, or `steps` is empty.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> options = {"model": hf.Network((8,)), "tol": 0, "max_steps": 3}
        >>> history = hf.solve(problem, optimizer=hf.GaussNewton(ridge=1e-8), **options).history
        >>> history[-1].loss < history[0].loss
        True
    """

    ridge: float = 0.0
    cutoff: float | None = None
    steps: Sequence[float] = graded_steps(80, 50)

    def __post_init__(self) -> None:
        if not (self.ridge >= 0 and (self.cutoff or 0) >= 0 and len(self.steps)):
            raise InputError("GaussNewton needs ridge >= 0, cutoff >= 0 and at least one step")

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> Update:
        at = objective.linearize(parameters)
        spectrum = Spectrum.of(objective.comm, at.jacobian, at.residual, at.gradient)
        cutoff = self.cutoff
        if cutoff is None:
            cutoff = 0.0 if self.ridge else DEFAULT_CUTOFF
        kept = spectrum.values > cutoff * spectrum.values[0]
        weights = torch.where(kept, spectrum.gradient / (spectrum.values**2 + self.ridge), 0)
        found = line_search(objective, parameters, spectrum.vectors @ weights, self.steps)
        return Update(*found, memory)
