"""Unknown constants, fitted to observations by Gauss–Newton, with the PDE solved for each trial.

The constants are few, so differences of whole solves give their derivatives. Those also follow a
lift, or a nonlinear form, as it changes with the constants.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.nodal import nodal_data
from hybridfe.forms.observations import observed
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.dirichlet import dirichlet_data
from hybridfe.hp.discrete.discretization import Galerkin
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.estimators.hierarchical import FLAT, ROUNDING
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import Located
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import added, to_numpy, to_tensor

# The relative step of the central differences, which are then good to ten digits.
DIFFERENCE = 1e-5
# A conductivity that starts too low gains a factor e in each iteration.
MOST_ITERATIONS = 50
MOST_HALVINGS = 20
# A step that promises to lower the misfit by less than this share is lost in its rounding.
NEGLIGIBLE_FALL = 1e-7
# Noise explains a misfit up to so many standard deviations above its expected norm.
NOISE_DEVIATIONS = 2.0
# A few constants cannot fit the noise down. They have failed only at this many times that norm.
UNLUCKY_NOISE = 1.5
# With no noise stated, a fit that ends above this share of the data's spread has failed.
UNSTATED_NOISE = 0.01
# A space's own error at the points explains a misfit of this many times its size.
OWN_ERROR = 2.0


@dataclass(frozen=True)
class Misfit:
    """The weighted differences from all observations, relative to the largest of those.

    Attributes:
        sets: For each set: the points that this rank holds, all values, and their factors.
        noise: The norm up to which the stated noise explains a misfit.
    """

    cells: Cells
    sets: list[tuple[Located, np.ndarray, np.ndarray]]
    noise: float

    @property
    def size(self) -> int:
        return sum(values.size for _, values, _ in self.sets)

    @property
    def spread(self) -> float:
        """The norm of the misfit of the values' mean, so that kelvin and °C are fitted alike."""
        mean = np.vstack([values for _, values, _ in self.sets]).mean(axis=0)
        parts = [((values - mean) * factors).ravel() for _, values, factors in self.sets]
        return float(np.linalg.norm(np.concatenate(parts)))

    @property
    def tolerated(self) -> float:
        """The norm above which a misfit shows that the fit has failed."""
        size = np.linalg.norm(np.concatenate([(v * f).ravel() for _, v, f in self.sets]))
        spread = self.spread if self.spread > FLAT * size else size
        return self.noise or float(UNSTATED_NOISE * spread)

    def __call__(self, function: HpFunction) -> np.ndarray:
        parts = []
        for held, values, factors in self.sets:
            found = np.zeros_like(values)
            if len(held.rows):
                batch = self.cells.scattered(held.cells, held.reference)
                found[held.rows] = to_numpy(function.jets(batch)[:, 0, 0])
            parts.append((factors * (added(self.cells.comm, found) - values)).ravel())
        return np.concatenate(parts)

    def loads(self, galerkin: Galerkin, rows: slice) -> list[Tensor]:
        """Some rows as point loads on each block, (leaves, functions, components, rows)."""
        components = galerkin.problem.compiled.components
        width = rows.stop - rows.start
        loads = [
            np.zeros((len(b.leaves), b.basis.size, components, width)) for b in galerkin.blocks
        ]
        start = -rows.start
        for held, values, factors in self.sets:
            leaves, local = galerkin.space.mesh.locate(held.cells, held.reference)
            for block, load in zip(galerkin.blocks, loads, strict=True):
                own = np.flatnonzero(np.isin(leaves, block.leaves))
                if block.on_facets or not len(own):
                    continue
                table = block.basis.jets_at(local[own])[0]
                columns = start + components * held.rows[own, None] + np.arange(components)
                points, parts = np.nonzero((columns >= 0) & (columns < width))
                places = np.searchsorted(block.leaves, leaves[own[points]])
                scales = factors[held.rows[own[points]], parts, None]
                load[places, :, parts, columns[points, parts]] = scales * table[points]
            start += values.size
        return [to_tensor(load, self.cells.device) for load in loads]


def misfit_of(compiled: CompiledProblem) -> Misfit:
    """Within a set, a value counts the more, the less noise it has. Collective."""
    observations = compiled.problem.observations
    placed = [observed(compiled.cells, each, compiled.components) for each in observations]
    scale = max(np.abs(values).max() for _, values in placed) or 1.0
    sets = []
    deviations = []
    for each, (held, values) in zip(observations, placed, strict=True):
        noise = np.resize(np.asarray(each.noise, dtype=float), values.shape)
        factors = np.full(values.shape, each.weight / (held.total**0.5 * scale))
        factors *= noise.mean() / noise if noise.any() else 1
        sets.append((held, values, factors))
        deviations.append((factors * noise).ravel())
    expected = np.concatenate(deviations)
    # The norm of n such errors scatters by 1 / √(2n) of itself.
    allowed = 1 + NOISE_DEVIATIONS / np.sqrt(2 * len(expected))
    return Misfit(compiled.cells, sets, float(allowed * np.linalg.norm(expected)))


class _Slopes(NamedTuple):
    """The derivatives by each parameter: of the misfit, (values, parameters), and of each block."""

    misfit: np.ndarray
    coefficients: list[list[Tensor]]


@dataclass(frozen=True)
class _Forward:
    """The solution as a function of the parameters. Newton's method sets out from `start`."""

    galerkin: Galerkin
    misfit: Misfit
    start: HpFunction | None

    def solve(self, parameters: np.ndarray) -> Solved:
        compiled = self.galerkin.problem.compiled
        constants = compiled.unknowns.values(to_tensor(parameters, compiled.device))
        galerkin = self.galerkin
        if compiled.unknowns.in_conditions:
            boundary = compiled.boundary.with_trials(constants)
            tried = replace(compiled, boundary=boundary, data=nodal_data(boundary, compiled.space))
            vertices = galerkin.problem.vertices.with_values_of(tried)
            galerkin = replace(galerkin, data=dirichlet_data(tried, vertices, galerkin.space))
        return continuation.solve(galerkin, constants, self.start, ROUNDING)

    def slopes(self, parameters: np.ndarray, sizes: np.ndarray) -> _Slopes:
        """By central differences, in proportion to the parameters' `sizes`."""
        columns = []
        coefficients = []
        for shift in np.diag(DIFFERENCE * sizes):
            ahead = self.solve(parameters + shift)
            behind = self.solve(parameters - shift)
            width = 2 * shift.sum()
            columns.append((self.misfit(ahead.function()) - self.misfit(behind.function())) / width)
            pairs = zip(ahead.coefficients, behind.coefficients, strict=True)
            coefficients.append([(first - second) / width for first, second in pairs])
        return _Slopes(np.column_stack(columns), coefficients)

    def damped(
        self, parameters: np.ndarray, step: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, Solved] | None:
        """The longest of a step's halves that lowers the misfit, if any does."""
        for halvings in range(MOST_HALVINGS):
            trial = parameters + step / 2**halvings
            try:
                found = self.solve(trial)
            except InputError:  # the form is singular there, or overflows
                continue
            if np.linalg.norm(self.misfit(found.function())) < np.linalg.norm(residual):
                return trial, found
        return None


class Fit(NamedTuple):
    """A fit has the constants' parameters, the coarse solution, and the rich one with its own fit.

    Attributes:
        matched: Whether noise, or the error of the space, explains what is left of the misfit.
    """

    parameters: np.ndarray
    solved: Solved
    rich: list[Tensor]
    matched: bool


def fit(
    galerkin: Galerkin,
    parameters: np.ndarray,
    start: HpFunction | None,
    accuracy: float,
    observe: Callable[[Solved, np.ndarray], None],
) -> Fit:
    """Fit the constants from some first parameters, and let `observe` see each iterate."""
    misfit = misfit_of(galerkin.problem.compiled)
    solved = _Forward(galerkin, misfit, start).solve(parameters)
    for _ in range(MOST_ITERATIONS):
        observe(solved, parameters)
        forward = _Forward(galerkin, misfit, solved.function())
        residual = misfit(solved.function())
        sizes = np.maximum(np.abs(parameters), 1)
        slopes = forward.slopes(parameters, sizes)
        step = np.linalg.lstsq(slopes.misfit, -residual)[0]
        change = float(np.abs(step / sizes).max())
        fall = np.linalg.norm(slopes.misfit @ step)
        if change <= max(accuracy, ROUNDING) or fall <= NEGLIGIBLE_FALL * np.linalg.norm(residual):
            break
        if (better := forward.damped(parameters, step, residual)) is None:
            break
        parameters, solved = better
    else:
        solved = replace(solved, unconverged=change)
    residual = misfit(solved.function())
    own_error = np.linalg.norm(misfit(solved.function(solved.rich)) - residual)
    tolerated = misfit.tolerated * (UNLUCKY_NOISE if misfit.noise else 1)
    matched = bool(np.linalg.norm(residual) <= tolerated + OWN_ERROR * own_error)
    return Fit(parameters, solved, _refitted(solved, misfit, slopes), matched)


def _refitted(solved: Solved, misfit: Misfit, slopes: _Slopes) -> list[Tensor]:
    """One more step for the rich solution shows what the discretization does to the constants."""
    rich = solved.rich
    change = misfit(solved.function(rich)) - misfit(solved.function())
    step = np.linalg.lstsq(slopes.misfit, -change)[0]
    for length, slope in zip(step, slopes.coefficients, strict=True):
        rich = [fine + length * own for fine, own in zip(rich, slope, strict=True)]
    return rich
