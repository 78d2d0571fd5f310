"""A rule for every cell: graded at singular points, and of the order that the data there need.

A cell's *order* is its number of points in each direction. It rises until the next order changes
some model integrals by less than is allowed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.space import Space
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import require_finite
from hybridfe.mesh.cells import BATCH_POINTS, CellBatch, Cells
from hybridfe.mesh.locate import cells_near
from hybridfe.mesh.rules import Apexes, cell_rule, facet_rule
from hybridfe.runtime.parallel import anywhere, largest, smallest, to_numpy, to_tensor, together

# The highest order, by dimension. Beyond it, Basix takes too long to tabulate.
HIGHEST_ORDER = {1: 600, 2: 64, 3: 18}
# Each try has this many times the order of the last: about twice the points, in the plane.
ORDER_GROWTH = 1.3
# The search ends at this many points, for data that no order resolves, such as a jump inside cells.
POINT_BUDGET = 400_000
# A singular point this near to a cell's vertex or facet, in reference coordinates, lies on it.
ON_CELL = 1e-9
# The model singularity is r to this power: that of the gradient at a reentrant corner, or worse.
MODEL_EXPONENT = -0.4
# The model singularity is cut off at this share of the domain's diameter, to stay finite.
MODEL_CUTOFF = 1e-30
# The rounding error allowed in an integral, as a share of the integral of the absolute value.
INTEGRAL_ROUNDING = 1e-13


def facet_order(order: int, dim: int) -> int:
    """Return the order for the facets of a cell of this order.

    Facets are few, so they get a generous order without a search.
    """
    return 2 * order + 8 if dim == 2 else order + 3


@dataclass(frozen=True)
class Quadrature:
    """The `orders` of this rank's cells, and the `apexes` towards which some rules are graded."""

    cells: Cells
    orders: np.ndarray
    apexes: dict[int, Apexes]

    @classmethod
    def graded(cls, cells: Cells, order: int, points: np.ndarray) -> "Quadrature":
        """Return a rule of one order everywhere, graded in the cells that touch the points."""
        found = defaultdict(set)
        _, near, reference, depth = cells_near(cells, points)
        touching = depth > -ON_CELL
        for cell, apex in zip(near[touching], reference[touching], strict=True):
            apex = np.where(np.abs(apex - apex.round()) < ON_CELL, apex.round(), apex) + 0.0
            found[int(cell)].add(tuple(apex.tolist()))
        apexes = {}
        for cell, own in found.items():
            inner = sorted(apex for apex in own if not set(apex) <= {0.0, 1.0})
            apexes[cell] = tuple(inner[:1] or sorted(own))
        return cls(cells, np.full(cells.count, order), apexes)

    def raised(self, extra: int) -> "Quadrature":
        """Return a rule whose order is higher by at least `extra` in every cell."""
        return replace(self, orders=self.orders + np.maximum(extra, self.orders // 6))

    def _groups(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, int, Apexes]]:
        """Yield the groups of chosen cells that share a rule, with their order and apexes."""
        groups = defaultdict(list)
        for cell, order in zip(chosen.tolist(), self.orders[chosen].tolist(), strict=True):
            groups[order, self.apexes.get(cell, ())].append(cell)
        for (order, apexes), members in groups.items():
            # Sorted by region, a model's blocks see runs of cells.
            by_region = np.argsort(self.cells.regions[members], kind="stable")
            yield np.array(members)[by_region], order, apexes

    def batches(self, where: np.ndarray, limit: int = BATCH_POINTS) -> Iterator[CellBatch]:
        """Yield batches for a mask of cells, or for a mask of (cell, facet) pairs."""
        cells = self.cells
        if where.ndim == 1:
            for members, order, apexes in self._groups(np.flatnonzero(where)):
                yield from cells.batches(members, cell_rule(cells.type, order, apexes), limit)
            return
        for facet, marked in enumerate(where.T):
            for members, order, apexes in self._groups(np.flatnonzero(marked)):
                rule = facet_rule(cells.type, facet, facet_order(order, cells.dim), apexes)
                yield from cells.batches(members, rule, limit)

    def integrate(
        self, where: np.ndarray, integrand: Callable[[CellBatch], Tensor], width: int
    ) -> np.ndarray:
        """Return the cellwise integrals of an integrand with values (cells, points, width)."""
        totals = np.zeros((self.cells.count, width))
        with together(self.cells.comm):
            for batch in self.batches(where):
                totals[batch.cells] += to_numpy((batch.weights[:, None] @ integrand(batch))[:, 0])
        return totals

    def refined(
        self,
        integrand: Callable[[CellBatch], Tensor],
        width: int,
        allowed: Callable[[np.ndarray], np.ndarray],
        where: np.ndarray | None = None,
    ) -> tuple["Quadrature", np.ndarray]:
        """Raise each cell's order until a higher one changes its integrals by less than allowed.

        `allowed` maps the first integrals to bounds. Returns the rule and the best integrals.
        """
        cells = self.cells
        orders = self.orders.copy()
        active = np.ones(cells.count, dtype=bool)
        support = active.copy() if where is None else where != 0
        values = self.integrate(support, integrand, width)
        bounds = allowed(values)
        while anywhere(cells.comm, active.any()):
            higher = np.where(active, np.ceil(ORDER_GROWTH * orders).astype(int), orders)
            remaining = (support.T & active).T
            better = replace(self, orders=higher).integrate(remaining, integrand, width)
            unsettled = active & (np.abs(better - values) > bounds).any(axis=1)
            values[active] = better[active]
            orders[unsettled] = higher[unsettled]
            active = unsettled & (ORDER_GROWTH * orders <= HIGHEST_ORDER[cells.dim])
            if (
                cells.comm.allreduce(((ORDER_GROWTH * orders[active]) ** cells.dim).sum())
                > POINT_BUDGET
            ):
                break
        return replace(self, orders=orders), values


def least_order(cells: Cells, degree: int) -> int:
    """Return the order that tests of a degree have where the data are smooth."""
    order = degree + (2 if degree < 6 or cells.dim == 3 else 3) + (not cells.affine)
    return order + (ceil(degree / 4) if cells.dim == 1 else 0)


def quadrature_for(
    compiled: CompiledProblem,
    space: Space,
    singular: np.ndarray,
    strengths: np.ndarray,
    accuracy: float,
) -> Quadrature:
    """Find a rule that integrates the data and the singularities against a space. Collective.

    Args:
        singular: The singular points, (points, dim).
        strengths: For each point, the factor by which its integrals must be more exact than those
            of the data.
    """
    cells = compiled.cells
    comm = compiled.comm
    # One function that holds every degree of the space stands for all its tests.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], space.element.dim)

    def integrand(batch: CellBatch) -> Tensor:
        """Return load, operator and singularities times the test, then their absolute values."""
        peaks = _model_singularities(batch, singular, strengths)
        data = torch.stack([*_load_and_operator(compiled, batch), peaks], dim=2)
        test = space.table(batch.rule)[0, 0] @ to_tensor(signs, cells.device)
        return torch.cat([data * test[:, None], data.abs()], dim=2)

    # Dirichlet data drive a solution as a load of this size would.
    given = compiled.data.values[compiled.data.fixed]
    spread = max(largest(comm, given) - smallest(comm, given), 0)
    driven = compiled.screening * spread * cells.diameter

    def allowed(first: np.ndarray) -> np.ndarray:
        sizes = first[:, 3:]
        load, operator, _ = comm.allreduce(sizes.sum(axis=0)) / compiled.volume
        scales = np.array([max(load, driven), max(operator, 1), 1])
        shares = np.sqrt(compiled.volumes * compiled.volume)[:, None]
        bounds = accuracy * scales * shares + INTEGRAL_ROUNDING * sizes
        return np.hstack([bounds, np.full_like(bounds, np.inf)])

    order = least_order(cells, space.degree)
    return Quadrature.graded(cells, order, singular).refined(integrand, 6, allowed)[0]


def _load_and_operator(compiled: CompiledProblem, batch: CellBatch) -> tuple[Tensor, Tensor]:
    """Reduce the load and the operator to one scalar function each, (cells, points).

    The operator is in units of the conductivity.
    """
    reader = compiled.reader(batch)
    length = compiled.cells.diameter
    flux = co.flux_of(compiled.residual, reader, compiled.components).sum(dim=3)
    load = length * flux[:, 0] + flux[:, 1:].sum(dim=1)
    require_finite(batch, "the load or a coefficient", load)
    operator = torch.zeros_like(load)
    for (test, _, trial, _), values in co.tangent_of(compiled.jacobian, reader).items():
        operator += values * length ** ((test == 0) + (trial == 0))
    conductivity = to_tensor(compiled.conductivity[batch.cells, None], compiled.device)
    return load, (operator / conductivity).nan_to_num()


def _model_singularities(batch: CellBatch, points: np.ndarray, strengths: np.ndarray) -> Tensor:
    """Return Σ strength · r^MODEL_EXPONENT over the singular points, (cells, points)."""
    total = torch.zeros_like(batch.weights)
    for point, strength in zip(to_tensor(points, batch.x.device), strengths.tolist(), strict=True):
        radii = (batch.x - point).norm(dim=2) / batch.owner.diameter
        total += strength * radii.clamp(min=MODEL_CUTOFF) ** MODEL_EXPONENT
    return total
