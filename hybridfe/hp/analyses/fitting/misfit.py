"""The weighted differences between a solution and the observations."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybridfe.forms.conditions import Observations
from hybridfe.forms.inverse.observations import checked_values, observed
from hybridfe.hp.analyses.fitting.observed_goals import Measured, ObservedGoal
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import FLAT
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import Located
from hybridfe.runtime.parallel import added, to_numpy, to_tensor

# Noise explains a misfit of up to this many standard deviations above its expected norm.
NOISE_DEVIATIONS = 2.0
# With no noise stated, a fit that ends above this share of the data's spread has failed.
UNSTATED_NOISE = 0.01
# The standard deviation of a function is about this share of its range.
DEVIATION = 0.25
# Values that vary by less than this share of their size, as a single one does, take it as scale.
EVEN_DATA = 1e-3
# A few constants cannot fit the noise down, so their fit has failed only if its misfit exceeds this
# many times the norm of the noise.
UNLUCKY_NOISE = 1.5


class Rows(NamedTuple):
    """The observed values, each with what a fit needs to know of it.

    Attributes:
        factors: The factors that weigh the differences in a `Misfit`.
        noises: The stated standard deviations; zero where there is none.
        weights: The user's weights.
        spreads: The distances from the mean of all point values; for a goal, the value itself.
        scales: The typical size of those distances, among all point values or within one goal.
    """

    values: np.ndarray
    factors: np.ndarray
    noises: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray
    scales: np.ndarray


def usual_excess(count: int) -> float:
    """Return the factor by which the norm of `count` random errors may exceed its mean."""
    return float(1 + NOISE_DEVIATIONS / np.sqrt(2 * count))


@dataclass(frozen=True)
class Misfit:
    """The weighted differences from all observations, relative to the largest observed value.

    Its `rows` are those of the values at points, and then those of the `goals`.

    Attributes:
        points: For each set of point values, the points that this rank holds.
    """

    cells: Cells
    points: list[Located]
    goals: list[ObservedGoal]
    rows: Rows

    @property
    def size(self) -> int:
        return len(self.rows.values)

    @property
    def goal_rows(self) -> list[slice]:
        """The rows of each goal."""
        sizes = [goal.size for goal in self.goals]
        return [
            slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.size - sum(sizes)))
        ]

    @property
    def noise(self) -> float:
        """The norm up to which the stated noise explains a misfit."""
        return usual_excess(self.size) * float(np.linalg.norm(self.rows.factors * self.rows.noises))

    @property
    def spread(self) -> float:
        """The misfit norm of the observations' mean. As a scale, it treats kelvin and °C alike."""
        return float(np.linalg.norm(self.rows.factors * self.rows.spreads))

    def tolerated(self, function: HpFunction) -> float:
        """Return the norm above which a function's misfit shows that a fit has failed. Collective.

        Without a stated noise, that norm is a share of how much the data vary. The function's own
        range counts too, since a few sensors may all read the same.
        """
        low, high = function.bounds()
        values, factors = self.rows[:2]
        spread = max(self.spread, DEVIATION * (high - low).max() * np.linalg.norm(factors))
        rounding = FLAT * np.linalg.norm(values * factors)
        return self.noise or float(UNSTATED_NOISE * spread + rounding)

    def __call__(self, solved: Solved, coefficients: list[Tensor] | None = None) -> np.ndarray:
        """Return the misfit of a solution, or of the one with other `coefficients`. Collective."""
        parts = self._at_points(solved.function(coefficients))
        parts += [goal.values(solved, coefficients) for goal in self.goals]
        return np.asarray(self.rows.factors * (np.concatenate(parts) - self.rows.values))

    def change(self, function: HpFunction) -> np.ndarray:
        """Return how a misfit without goals changes when a function is added. Collective."""
        return np.asarray(self.rows.factors * np.concatenate(self._at_points(function)))

    def _at_points(self, function: HpFunction) -> list[np.ndarray]:
        parts = []
        for held in self.points:
            found = np.zeros((held.total, function.components))
            if len(held.rows):
                batch = self.cells.scattered(held.cells, held.reference)
                found[held.rows] = to_numpy(function.jets(batch)[:, 0, 0])
            parts.append(added(self.cells.comm, found).ravel())
        return parts

    def loads(self, discrete: Discretization, rows: slice, goals: list[Measured]) -> list[Tensor]:
        """Return the loads of some rows of the misfit, for their adjoint problems.

        Each block gets a tensor of the shape (leaves, functions, components, rows).

        Args:
            goals: The goals near the solution.
        """
        components = discrete.problem.compiled.components
        width = rows.stop - rows.start
        loads = [
            np.zeros((len(b.leaves), b.basis.size, components, width)) for b in discrete.blocks
        ]
        start = -rows.start
        for held in self.points:
            leaves, local = discrete.space.mesh.locate(held.cells, held.reference)
            for block, load in zip(discrete.blocks, loads, strict=True):
                own = np.flatnonzero(np.isin(leaves, block.leaves))
                if block.on_facets or not len(own):
                    continue
                table = block.basis.jets_at(local[own])[0]
                columns = start + components * held.rows[own, None] + np.arange(components)
                points, parts = np.nonzero((columns >= 0) & (columns < width))
                places = np.searchsorted(block.leaves, leaves[own[points]])
                load[places, :, parts, columns[points, parts]] = table[points]
            start += held.total * components
        for goal in goals:
            columns = start + np.arange(len(goal.values))
            is_wanted = (columns >= 0) & (columns < width)
            for load, slopes in zip(loads, goal.loads, strict=True):
                load[..., columns[is_wanted]] = to_numpy(slopes)[..., is_wanted]
            start += len(columns)
        return [to_tensor(load * self.rows.factors[rows], self.cells.device) for load in loads]


def misfit_of(problem: HpProblem) -> Misfit:
    """Return the misfit of a problem's observations. Collective."""
    compiled = problem.compiled
    at_points = [each for each in compiled.problem.observations if each.goal is None]
    placed = [observed(compiled.cells, each, compiled.components) for each in at_points]
    rows = []
    if placed:
        everything = np.vstack([values for _, values in placed])
        mean = everything.mean(axis=0)
        largest = np.abs(everything).max() or 1.0
        scale = max(np.square(everything - mean).mean() ** 0.5, EVEN_DATA * largest)
        for each, (held, values) in zip(at_points, placed, strict=True):
            rows.append(_rows(each, values, held.total**0.5 * largest, values - mean, scale))
    goals = []
    for each in compiled.problem.observations:
        if each.goal is not None:
            goals.append(ObservedGoal(each.goal, problem))
            values = checked_values(each, "the observed goal needs", goals[-1].size)
            size = np.abs(values).max() or 1.0
            rows.append(_rows(each, values, size, values, size))
    joined = Rows(*map(np.concatenate, zip(*rows, strict=True)))
    return Misfit(compiled.cells, [held for held, _ in placed], goals, joined)


def _rows(
    data: Observations, values: np.ndarray, unit: float, spreads: np.ndarray, scale: float
) -> Rows:
    """Return the rows of one set of observations. Within it, a factor is inverse to the noise."""
    ones = np.ones(values.size)
    noise = np.resize(np.asarray(data.noise, dtype=float), values.size)
    factors = data.weight / unit * (noise.mean() / noise if noise.any() else ones)
    return Rows(values.ravel(), factors, noise, data.weight * ones, spreads.ravel(), scale * ones)
