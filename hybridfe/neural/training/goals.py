"""The values of goals for the paper's hybrid, and their errors by the check's space.

The check's error function e makes u − e a better solution than u. A goal's value is that of u. Its
error is the difference from that of u − e, taken without regard to signs, since training would
otherwise stop just where the signs happen to cancel.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import basix
import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.goals import Goal
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.locate import cells_near
from hybridfe.mesh.rules import Rule, depth, sample_rule
from hybridfe.neural.projection.function import ModelFunction
from hybridfe.neural.projection.quadrature import ON_CELL
from hybridfe.results.function import Integrand
from hybridfe.results.functionals import AtPoint, Functional, Largest, Sum, functional_of
from hybridfe.results.goals import GoalValue, naming
from hybridfe.runtime.errors import InputError, place
from hybridfe.runtime.parallel import TINY, added, anywhere, to_numpy, together
from hybridfe.singular.survey import survey_of

# The parts into which a lattice cuts the edges of a cell, by dimension.
LATTICE_PARTS = {1: 32, 2: 10, 3: 5}
# The search for a peak goes on in this many cells of each batch. It shrinks their lattices towards
# the best point so many times, each by this factor.
STARTS = 4
ZOOMS = 10
ZOOM = 0.4
# An integral is found to this share of the tolerance.
QUADRATURE_SHARE = 0.01
# A value below this share of its expression's size is compared with that share, as for a zero.
ZERO_SHARE = 0.01
# The factor on each error, since the check's space misses a little of it.
CAUTION = 1.5


def functionals_of(
    goals: Mapping[str, Goal], compiled: CompiledProblem, places: np.ndarray
) -> dict[str, Functional]:
    """Compile goals, and refuse those that may be infinite at the singular `places`. Collective."""
    if not goals:
        return {}
    survey = survey_of(compiled)
    functionals = {}
    for name, goal in goals.items():
        with naming(name):
            functionals[name] = functional = functional_of(goal, compiled, survey)
            if isinstance(functional, AtPoint | Largest):
                _require_finite(functional, compiled.cells, places)
    return functionals


def _require_finite(functional: AtPoint | Largest, cells: Cells, places: np.ndarray) -> None:
    """Refuse a goal that reads the solution where it, or its gradient, has no bound. Collective."""
    for x, is_unbounded in zip(places[:, :-1], places[:, -1], strict=True):
        if (functional.reads_gradient or is_unbounded) and _reaches(functional, cells, x):
            raise InputError(
                f"it may be infinite at the singular point {place(x)}, which only the default "
                "solver can tell: drop the model, or leave that point out"
            )


def _reaches(functional: AtPoint | Largest, cells: Cells, x: np.ndarray) -> bool:
    """Tell whether a goal reads the solution at a point. Collective."""
    if isinstance(functional, AtPoint):
        return bool(np.linalg.norm(functional.x - x) <= ON_CELL * cells.diameter)
    _, near, reference, inside = cells_near(cells, x[None])
    searched = functional.where[near]
    if searched.ndim == 2:
        searched = (searched & (depth(cells.type, reference) < ON_CELL)).any(axis=1)
    return anywhere(cells.comm, (searched & (inside > -ON_CELL)).any())


@dataclass(frozen=True)
class Comparison:
    """A `function` and a `better` one, by which goals are judged. Methods are collective."""

    function: ModelFunction
    better: ModelFunction
    tol: float

    @property
    def cells(self) -> Cells:
        return self.function.space.cells

    def value_of(self, functional: Functional, unseen: float) -> GoalValue:
        """Return a goal's value with its error, given a relative error that both functions have."""
        if isinstance(functional, GoalValue):
            return functional
        x: np.ndarray | None
        if isinstance(functional, Sum):
            (values, errors, sizes), x = self._summed(functional), functional.tip
        elif isinstance(functional, AtPoint):
            (values, errors, sizes), x = self._at_point(functional), functional.x
        else:
            values, errors, sizes, x = self._at_peak(functional)
        errors = np.nan_to_num(CAUTION * errors + unseen * sizes + 0 * values, nan=np.inf)
        size = max(np.nan_to_num([np.linalg.norm(values), ZERO_SHARE * sizes.max(), TINY]))
        value, error = (own.reshape(functional.shape)[()] for own in (values, errors))
        return GoalValue(value, error, float(errors.max() / size), x)

    def _compared(self, expression: Integrand, batch: CellBatch, jets: Tensor) -> Tensor:
        """Return an expression, its distance from the better one, and its size: (3, cells, ...)."""
        values = expression(batch, jets)
        distances = (values - expression(batch, self.better.jets(batch))).abs()
        return torch.stack([values, distances, values.abs()])

    def _summed(self, functional: Sum) -> np.ndarray:
        """Return the value, the error and the size of each component of a sum of integrals."""
        width = prod(functional.shape)
        parts, constant = functional.terms(self.function.jets)
        totals = np.array([constant, 0 * constant, np.abs(constant)])

        def allowed(first: np.ndarray) -> np.ndarray:
            size = added(self.cells.comm, first[:, -width:].sum()) / self.cells.total**0.5
            return np.repeat([QUADRATURE_SHARE * self.tol * size, np.inf, np.inf], width)

        for integrand, where in parts:

            def columns(batch: CellBatch, jets: Tensor, own: Integrand = integrand) -> Tensor:
                return torch.cat(self._compared(own, batch, jets).unbind(), dim=2)

            totals += self.function.integrals(columns, 3 * width, allowed, where).reshape(3, width)
        return totals

    def _lattice(self, facet: int | None) -> Rule:
        """Return a lattice on the reference cell, or on one of its facets."""
        cells = self.cells
        kind = basix.LatticeType.equispaced
        points = np.asarray(basix.create_lattice(cells.type, LATTICE_PARTS[cells.dim], kind, True))
        on_facet = slice(None) if facet is None else depth(cells.type, points)[:, facet] < ON_CELL
        return sample_rule(points[on_facet], facet)

    def _sampled(self, expression: Integrand, batch: CellBatch) -> np.ndarray:
        """Return `_compared` on a batch as an array, with −inf where there is no value."""
        found = to_numpy(self._compared(expression, batch, self.function.jets(batch)))
        return np.where(np.isfinite(found), found, -np.inf)

    def _at_point(self, functional: AtPoint) -> np.ndarray:
        """Return the value at a point, and the largest error and size in the point's cell."""
        cells = self.cells
        held = functional.held
        found = np.zeros((3, prod(functional.shape)))
        with together(cells.comm):
            if len(held.cells):
                points = np.vstack([held.reference, self._lattice(None).points])
                sampled = self._sampled(
                    functional.expression, cells.batch(held.cells, sample_rule(points))
                )
                found = np.vstack([sampled[0, 0, 0], sampled[1:, 0].max(axis=1)])
        return np.asarray(added(cells.comm, found))

    def _at_peak(self, functional: Largest) -> tuple[np.ndarray, ...]:
        """Return the largest value, its error, its size and its place."""
        cells = self.cells
        best = -np.inf, [0.0] * cells.dim
        # The most that the value may truly be, and the largest error in the peak's own cell.
        highest, at_best = -np.inf, 0.0
        with together(cells.comm):
            for batch in cells.batches_on(functional.where, self._lattice):
                lattice = batch.rule.points
                values, errors, _ = self._sampled(functional.expression, batch)[..., 0]
                highest = max(highest, (values + errors).max())
                rows = np.argsort(-values.max(axis=1))[:STARTS]
                tops = lattice[values[rows].argmax(axis=1), None]
                for share in ZOOM ** np.arange(1, ZOOMS + 1):
                    points = np.hstack([tops, tops + share * (lattice - tops)])
                    near = cells.batch(batch.cells[rows], sample_rule(points, batch.rule.facet))
                    heights = self._sampled(functional.expression, near)[0, ..., 0]
                    tops = np.take_along_axis(points, heights.argmax(axis=1)[:, None, None], axis=1)
                row, point = np.unravel_index(heights.argmax(), heights.shape)
                if heights[row, point] > best[0]:
                    best = heights[row, point], to_numpy(near.x[row, point]).tolist()
                    at_best = errors[rows[row]].max()
        found = cells.comm.allgather((*best, at_best, highest))
        value, x, error, _ = max(found)
        error = max(error, max(each[-1] for each in found) - value)
        return np.array([value]), np.array([error]), np.abs([value]), np.array(x)
