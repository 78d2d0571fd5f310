"""A rule for every cell: graded at singular points, and of the order that the data there need."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe import coefficients as co
from hybridfe.fe.cells import PATCH_POINTS, Cells, Patch
from hybridfe.fe.locate import cells_near
from hybridfe.fe.rules import Apexes, cell_rule, facet_rule
from hybridfe.fe.setting import Setting, require_finite
from hybridfe.fe.space import Space
from hybridfe.parallel import anywhere, largest, to_numpy, to_tensor, together

HIGHEST_ORDER = {1: 600, 2: 64, 3: 18}
POINT_BUDGET = 400_000  # for data that no order resolves, such as a jump inside cells


@dataclass(frozen=True)
class Quadrature:
    cells: Cells
    orders: np.ndarray
    apexes: dict[int, Apexes]

    @classmethod
    def graded(cls, cells: Cells, order: int, points: np.ndarray) -> "Quadrature":
        """One order everywhere, graded in the cells that touch the points."""
        found = defaultdict(set)
        _, near, reference, depth = cells_near(cells, points)
        for cell, apex in zip(near[depth > -1e-9], reference[depth > -1e-9], strict=True):
            apex = np.where(np.abs(apex - apex.round()) < 1e-9, apex.round(), apex) + 0.0
            found[int(cell)].add(tuple(apex.tolist()))
        apexes = {}
        for cell, own in found.items():
            inner = sorted(apex for apex in own if not set(apex) <= {0.0, 1.0})
            apexes[cell] = tuple(inner[:1] or sorted(own))
        return cls(cells, np.full(cells.count, order), apexes)

    def raised(self, extra: int) -> "Quadrature":
        """Another, better rule in every cell."""
        return replace(self, orders=self.orders + np.maximum(extra, self.orders // 6))

    def _groups(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, int, Apexes]]:
        groups = defaultdict(list)
        for cell, order in zip(chosen.tolist(), self.orders[chosen].tolist(), strict=True):
            groups[order, self.apexes.get(cell, ())].append(cell)
        for (order, apexes), members in groups.items():
            # Sorted by region, a model's blocks see runs of cells.
            by_region = np.argsort(self.cells.regions[members], kind="stable")
            yield np.array(members)[by_region], order, apexes

    def patches(self, where: np.ndarray, limit: int = PATCH_POINTS) -> Iterator[Patch]:
        """Patches for the marked cells, or for the marked (cell, facet) pairs."""
        cells = self.cells
        if where.ndim == 1:
            for members, order, apexes in self._groups(np.flatnonzero(where)):
                yield from cells.patches(members, cell_rule(cells.type, order, apexes), limit)
            return
        for facet, marked in enumerate(where.T):
            for members, order, apexes in self._groups(np.flatnonzero(marked)):
                # Facets are few, so they get a generous order in place of a search.
                generous = 2 * order + 8 if cells.dim == 2 else order + 3
                yield from cells.patches(
                    members, facet_rule(cells.type, facet, generous, apexes), limit
                )

    def integrate(
        self, where: np.ndarray, integrand: Callable[[Patch], Tensor], width: int
    ) -> np.ndarray:
        """Cellwise integrals of an integrand with values of shape (cells, points, width)."""
        totals = np.zeros((self.cells.count, width))
        with together(self.cells.comm):
            for patch in self.patches(where):
                totals[patch.cells] += to_numpy((patch.weights[:, None] @ integrand(patch))[:, 0])
        return totals

    def refined(
        self,
        integrand: Callable[[Patch], Tensor],
        width: int,
        allowed: Callable[[np.ndarray], np.ndarray],
        where: np.ndarray | None = None,
    ) -> tuple["Quadrature", np.ndarray]:
        """Raise each cell's order until a higher one changes its integrals by less than allowed.

        `allowed` maps the first integrals to bounds. Returns the rule and the best integrals.
        """
        cells, orders = self.cells, self.orders.copy()
        active = np.ones(cells.count, dtype=bool)
        support = active.copy() if where is None else where != 0
        values = self.integrate(support, integrand, width)
        bounds = allowed(values)
        while anywhere(cells.comm, active.any()):
            higher = np.where(active, np.ceil(1.3 * orders).astype(int), orders)
            better = replace(self, orders=higher).integrate(
                (support.T & active).T, integrand, width
            )
            unsettled = active & (np.abs(better - values) > bounds).any(axis=1)
            values[active], orders[unsettled] = better[active], higher[unsettled]
            active = unsettled & (1.3 * orders <= HIGHEST_ORDER[cells.dim])
            if cells.comm.allreduce(((1.3 * orders[active]) ** cells.dim).sum()) > POINT_BUDGET:
                break
        return replace(self, orders=orders), values


def quadrature_for(
    setting: Setting, space: Space, singular: np.ndarray, strengths: np.ndarray, accuracy: float
) -> Quadrature:
    """A rule that integrates the data and the singularities against a space, to an accuracy."""
    cells, comm, length = setting.cells, setting.comm, setting.cells.diameter
    # One function that holds every degree of the space stands for all its tests.
    signs = to_tensor(np.random.default_rng(0).choice([-1.0, 1.0], space.element.dim), cells.device)
    centres, amplitudes = to_tensor(singular, cells.device), to_tensor(strengths, cells.device)

    def integrand(patch: Patch) -> Tensor:
        reader = setting.reader(patch)
        flux = co.flux_of(setting.sources, reader, setting.components).sum(dim=3)
        load = length * flux[:, 0] + flux[:, 1:].sum(dim=1)
        require_finite(patch, "the load or a coefficient", load)
        operator = torch.zeros_like(load)
        for (test, _, trial, _), values in co.tangent_of(setting.tangents, reader).items():
            operator += values * length ** ((test == 0) + (trial == 0))
        operator = (
            operator / to_tensor(setting.conductivity[patch.cells, None], cells.device)
        ).nan_to_num()
        peaks = torch.zeros_like(load)
        for centre, amplitude in zip(centres, amplitudes, strict=True):
            peaks += amplitude * ((patch.x - centre).norm(dim=2) / length).clamp(min=1e-30) ** -0.4
        data = torch.stack([load, operator, peaks], dim=2)
        return torch.cat(
            [data * (space.table(patch.rule)[0, 0] @ signs)[:, None], data.abs()], dim=2
        )

    given = setting.data.values[setting.data.fixed]
    driven = (
        setting.least_conductivity * max(largest(comm, given) + largest(comm, -given), 0) / length
    )

    def allowed(first: np.ndarray) -> np.ndarray:
        means = comm.allreduce(first[:, 3:].sum(axis=0)) / setting.volume
        scales = np.array([max(means[0], driven), max(means[1], 1), 1, np.inf, np.inf, np.inf])
        return (
            accuracy * scales * np.sqrt(setting.volumes * setting.volume)[:, None]
            + 1e-13 * first[:, [3, 4, 5] * 2]
        )

    order = space.degree + (2 if space.degree < 6 or cells.dim == 3 else 3) + (not cells.affine)
    order += ceil(space.degree / 4) if cells.dim == 1 else 0
    return Quadrature.graded(cells, order, singular).refined(integrand, 6, allowed)[0]
