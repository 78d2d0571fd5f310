"""Goals that were measured, such as a reaction: their values and derivatives for a trial solution.

They are integrated by the rule of the equations, so that they are smooth functions of the unknowns.
"""

from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms import goals
from hybridfe.forms.inverse.taps import Taps
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.goals.linearization import Linearization, Solutions
from hybridfe.mesh.geometry import Sample
from hybridfe.models.laws import Axes
from hybridfe.results.function import Integrand
from hybridfe.results.functionals import AtPoint, Sum, functional_of
from hybridfe.runtime.autograd import gradients_of
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import added, to_numpy, together


class Weighted(NamedTuple):
    """Some sums over the derivatives of the network `terminal` at the inputs `x`, (points, inputs).

    Attributes:
        weights: The factors of each derivative, (points, sums).
    """

    terminal: Any
    x: Tensor
    weights: dict[Axes, Tensor]


@dataclass
class Measured(Linearization):
    """A goal near a solution.

    Attributes:
        direct: The goal's derivative by the networks that it holds itself, with the solution fixed.
    """

    taps: Taps
    direct: list[Weighted] = field(default_factory=list)

    def fluxes(
        self, integrand: Integrand, sample: Sample, jets: list[Tensor], weights: Tensor
    ) -> list[Tensor]:
        """Return the derivatives of each component by the `jets`, and add to `values`, `direct`."""
        state = jets[1].clone().requires_grad_(torch.is_grad_enabled())
        values = integrand(sample.batch, state.mT)
        self.values += to_numpy((weights[..., None] * values).sum(dim=(0, 1)))
        fluxes = [torch.zeros_like(state) for _ in self.values]
        for flux, value in zip(fluxes, values.unbind(2), strict=True):
            if value.requires_grad:
                flux += gradients_of(value.sum(), [state])[0].nan_to_num(0, 0, 0)
        for tap, slopes in self.taps.slopes(values):
            own = {a: (weights[..., None] * slope).flatten(0, 1) for a, slope in slopes.items()}
            self.direct.append(Weighted(tap.terminal, tap.x.flatten(0, 1), own))
        return fluxes


class ObservedGoal:
    """A goal of a problem with unknowns. Its constructor and methods are collective."""

    def __init__(self, goal: goals.Goal, problem: HpProblem) -> None:
        if isinstance(goal, goals.Peak | goals.Intensity):
            raise InputError(
                "an observed goal must be an hf.Reaction, hf.Integral or hf.PointValue"
            )
        self._trials: dict[Any, Any] = {}
        functional = functional_of(goal, problem.compiled, problem.survey, self._trials)
        if not isinstance(functional, Sum | AtPoint):
            raise InputError("an observed reaction is infinite, since the Dirichlet values jump")
        self._functional = functional
        self.size = prod(functional.shape)

    def values(self, solved: Solved, coefficients: list[Tensor] | None) -> np.ndarray:
        """Return the goal's values alone."""
        with torch.no_grad():
            return self.measured(solved, coefficients).values

    def measured(self, solved: Solved, coefficients: list[Tensor] | None = None) -> Measured:
        """Return the goal near a solution, or near the function with other `coefficients`."""
        discrete = solved.discrete
        functional = self._functional
        function = solved.function(coefficients)
        taps = Taps(solved.constants)
        self._trials.update(taps.constants)
        solutions = Solutions(discrete.blocks, function, function)
        found = Measured(solutions, np.zeros(self.size), np.zeros(self.size), taps)
        constant: np.ndarray | float = 0.0
        with together(discrete.comm):
            if isinstance(functional, Sum):
                parts, constant = functional.terms(function.jets)
                for part in parts:
                    found.add_integral(part)
            elif len(functional.held.rows):
                held = functional.held
                leaves, local = discrete.space.mesh.locate(held.cells, held.reference)
                sample = discrete.space.geometry.sample(leaves, local[:, None])
                found.add_point(functional.expression, sample)
        found.values = added(discrete.comm, found.values) + constant
        return found
