"""Adaptive integrals of expressions in a local function, over leaves or over their facets.

Each simplex gets two rules. Where they disagree, it is cut into halves or quarters, within its
leaf's coordinates. The part at a marked vertex keeps a radial rule.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from hybridfe.function import Allowed, Integrand
from hybridfe.local.function import LocalFunction
from hybridfe.local.rules import ProductRule
from hybridfe.models.powers import powers_for
from hybridfe.parallel import to_numpy, to_tensor, together

# The two rules have this many points across, beyond the degree of the solution.
EXTRA_POINTS = (2, 5)
# Integrands that no cuts resolve, such as jumps along curves, stop at these limits.
MOST_CUTS = 40
MOST_POINTS = 2**20
CHUNK_POINTS = 2**16
# The halves of an interval and the quarters of a triangle, by the pairs of corners that they join.
PARTS = {
    1: np.array([[(0, 0), (0, 1)], [(0, 1), (1, 1)]]),
    2: np.array(
        [
            [(0, 0), (0, 1), (0, 2)],
            [(0, 1), (1, 1), (1, 2)],
            [(0, 2), (1, 2), (2, 2)],
            [(0, 1), (1, 2), (0, 2)],
        ]
    ),
}


@dataclass(frozen=True)
class Simplices:
    """Parts of leaves or of their `facets`, with `corners` in the reference simplex of either."""

    leaves: np.ndarray
    facets: np.ndarray | None
    octaves: np.ndarray
    corners: np.ndarray | None = None  # the whole simplex

    def __getitem__(self, rows: np.ndarray) -> "Simplices":
        facets, corners = (None if a is None else a[rows] for a in (self.facets, self.corners))
        return Simplices(self.leaves[rows], facets, self.octaves[rows], corners)

    def cut(self, dim: int) -> "Simplices":
        count, parts = len(self.leaves), len(PARTS[dim])
        whole = np.broadcast_to(np.eye(dim + 1, dim, -1), (count, dim + 1, dim))
        corners = (whole if self.corners is None else self.corners)[:, PARTS[dim]].mean(axis=3)
        repeated = self[np.arange(count).repeat(parts)]
        octaves = repeated.octaves * (np.arange(count * parts) % parts == 0)
        return replace(repeated, octaves=octaves, corners=corners.reshape(-1, dim + 1, dim))


def integrals(
    function: LocalFunction,
    integrand: Integrand,
    width: int,
    allowed: Allowed,
    where: np.ndarray | None,
    pointwise: bool,
) -> np.ndarray:
    space, geometry = function.space, function.space.geometry
    comm, dim = geometry.cells.comm, space.mesh.dim
    if where is None or where.ndim == 1:
        own = geometry.own
        leaves = own if where is None else own[where[geometry.owners[own]] != 0]
        simplices = Simplices(leaves, None, space.leaf_octaves[leaves])
    else:
        leaves, facets = geometry.own_facets(where != 0)
        simplices = Simplices(leaves, facets, space.facet_octaves(leaves, facets))
        dim -= 1
    total = np.zeros(width)
    for cuts in range(MOST_CUTS):
        with together(comm):
            rough, fine = (
                _apply(function, integrand, width, simplices, extra, pointwise)
                for extra in EXTRA_POINTS
            )
        if not cuts:
            bounds = np.broadcast_to(allowed(fine), fine.shape)
        unsettled = (np.abs(fine - rough) > bounds).any(axis=1)
        across = space.degrees[simplices.leaves[unsettled]] + EXTRA_POINTS[1]
        points = comm.allreduce(int(((2 * across) ** dim).sum()))
        if not 0 < points < MOST_POINTS or not dim or cuts == MOST_CUTS - 1:
            break
        total += fine[~unsettled].sum(axis=0)
        simplices = simplices[unsettled].cut(dim)
        bounds = bounds[unsettled].repeat(len(PARTS[dim]), axis=0)
    return np.asarray(comm.allreduce(total + fine.sum(axis=0)))


def _apply(
    function: LocalFunction,
    integrand: Integrand,
    width: int,
    simplices: Simplices,
    extra: int,
    pointwise: bool,
) -> np.ndarray:
    """The integrals over each simplex by one rule, (simplices, width)."""
    space, geometry = function.space, function.space.geometry
    dim = space.mesh.dim - (simplices.facets is not None)
    result = np.zeros((len(simplices.leaves), width))
    names = space.degrees[simplices.leaves] + 1j * simplices.octaves
    for name in np.unique(names):
        count, octave = int(name.real) + extra, int(name.imag)
        rule = ProductRule(
            dim, count, powers_for(space.mesh.dim, octave, count) if octave else None
        )
        rows = np.flatnonzero(names == name)
        for part in np.array_split(
            rows, min(len(rows), ceil(len(rows) * len(rule.points) / CHUNK_POINTS))
        ):
            some = simplices[part]
            points, weights = rule.points, rule.weights
            if some.corners is not None:
                edges = some.corners[:, 1:] - some.corners[:, :1]
                points = some.corners[:, :1] + points @ edges
                weights = weights * np.abs(np.linalg.det(edges))[:, None]
            if pointwise and octave:
                weights = weights * (points.sum(axis=-1) >= geometry.nearest(some.leaves)[:, None])
            sample = geometry.sample(some.leaves, points, some.facets)
            whole = some.corners is None and some.facets is None
            jets = function.local_jets(some.leaves, sample.local, rule if whole else None)
            jets = sample.to_physical(jets)
            measure = sample.measure * to_tensor(weights, jets.device)
            result[part] = to_numpy((measure[:, None] @ integrand(sample.patch, jets.mT))[:, 0])
    return result
