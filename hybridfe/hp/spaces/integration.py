"""Adaptive integrals of expressions in an hp function, over leaves or over their facets.

Each simplex gets two rules. Where they disagree, it is cut up within its leaf's coordinates.
The parts at a marked vertex or edge keep a radial rule.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.evaluate import Constants
from hybridfe.hp.spaces.basis import ENRICHMENT
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.cells import BATCH_POINTS, CellBatch
from hybridfe.results.function import Allowed, Integrand
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import added, to_numpy, to_tensor, together

# The points of the rough and of the fine rule beyond the solution's degree, by dimension.
EXTRA_POINTS = {1: (2, 5), 2: (2, 5), 3: (2, 3)}
# The most rounds of cutting, and the most points in a round. These limits stop integrands that no
# cuts resolve, such as jumps along curves.
MOST_CUTS = 40
MOST_POINTS = 2**20
# The cost of a marked tetrahedron over that of a plain one: it has more points, and slower ones.
RADIAL_COST = 20
# The quadrature of a mean gets this share of a function's error, within these bounds.
MEAN_SHARE = 1e-3
MEAN_ACCURACIES = (1e-13, 1e-5)
# The halves, quarters or eighths of a simplex. Corner "ij" is the midpoint of vertices i and j.
# Within a part j never falls, so the corners stay sorted by their marks.
PARTS = {
    dim: np.array([[list(map(int, pair)) for pair in part.split()] for part in text.split(",")])
    for dim, text in {
        1: "00 01, 01 11",
        2: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
        3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
        "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
    }.items()
}


@dataclass(frozen=True)
class Simplices:
    """Parts of leaves or of their `facets`, with `corners` in the reference simplex of either.

    Each corner has the mark of one of the space's `vertices`, and these are sorted as a leaf's are.
    """

    leaves: np.ndarray
    facets: np.ndarray | None
    vertices: np.ndarray
    corners: np.ndarray | None = None  # None stands for the whole simplex

    def __getitem__(self, rows: np.ndarray) -> "Simplices":
        facets, corners = (None if a is None else a[rows] for a in (self.facets, self.corners))
        return Simplices(self.leaves[rows], facets, self.vertices[rows], corners)

    def cut(self, dim: int) -> "Simplices":
        """Cut each simplex into 2^dim parts. A midpoint gets the lower mark of its two ends."""
        count = len(self.leaves)
        parts = len(PARTS[dim])
        whole = np.broadcast_to(np.eye(dim + 1, dim, -1), (count, dim + 1, dim))
        corners = (whole if self.corners is None else self.corners)[:, PARTS[dim]].mean(axis=3)
        vertices = self.vertices[:, PARTS[dim][..., 1]].reshape(-1, dim + 1)
        repeated = self[np.arange(count).repeat(parts)]
        return replace(repeated, vertices=vertices, corners=corners.reshape(-1, dim + 1, dim))


def integrals(
    function: HpFunction,
    integrand: Integrand,
    width: int,
    allowed: Allowed,
    where: np.ndarray | None,
    pointwise: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate over the domain, or over some cells or facets, adaptively. Collective.

    The arguments are those of `HybridFunction.integrals`.

    Returns:
        The integrals, and the errors of the parts on which the rules still disagree.
    """
    space = function.space
    geometry = function.space.geometry
    comm = geometry.cells.comm
    dim = space.mesh.dim
    if where is None or where.ndim == 1:
        mesh = space.mesh
        leaves = np.arange(len(mesh)) if where is None else np.flatnonzero(where[mesh.parents])
        simplices = Simplices(leaves, None, mesh.vertices[leaves])
    else:
        leaves, facets = geometry.facets_in(where != 0)
        simplices = Simplices(leaves, facets, space.facet_vertices(leaves, facets))
        dim -= 1
    extras = EXTRA_POINTS[space.mesh.dim]
    total = np.zeros(width)
    for cuts in range(MOST_CUTS):
        with together(comm):
            rough, fine = (
                _apply(function, integrand, width, simplices, extra, pointwise) for extra in extras
            )
        if not cuts:
            bounds = np.broadcast_to(allowed(fine), fine.shape)
        unsettled = (np.abs(fine - rough) > bounds).any(axis=1)
        across = space.degrees[simplices.leaves[unsettled]] + extras[1]
        marked = space.marks[simplices.vertices[unsettled, 0]] > 0
        dearer = np.where(marked & (dim == 3), RADIAL_COST, 1)
        points = comm.allreduce(int((dearer * (2 * across) ** dim).sum()))
        if not 0 < points < MOST_POINTS or not dim or cuts == MOST_CUTS - 1:
            break
        total += fine[~unsettled].sum(axis=0)
        simplices = simplices[unsettled].cut(dim)
        bounds = bounds[unsettled].repeat(len(PARTS[dim]), axis=0)
    squares = comm.allreduce(np.square(fine - rough)[unsettled].sum(axis=0))
    return np.asarray(comm.allreduce(total + fine.sum(axis=0))), np.sqrt(squares)


def moments(compiled: CompiledProblem, trials: Constants | None = None) -> Integrand:
    """Return the integrand of the volume, and then of each component, whose ratios are means."""

    def integrand(batch: CellBatch, jets: Tensor) -> Tensor:
        return compiled.mean_weights(batch, trials) * pad(jets[:, 0], (1, 0), value=1.0)

    return integrand


def centred(function: HpFunction, compiled: CompiledProblem, error: float) -> HpFunction:
    """Return a function less its mean, in the components whose level is free. Collective.

    The mean is found well within the function's own relative `error`. The function may also hold
    the components of several solutions in turn.
    """
    if not compiled.floating or compiled.keeps_mean:
        return function
    comm = function.space.mesh.comm
    accuracy = np.clip(MEAN_SHARE * error, *MEAN_ACCURACIES)
    components = np.resize(compiled.floats, function.components)

    def allowed(first: np.ndarray) -> np.ndarray:
        return accuracy * added(comm, np.abs(first).sum(axis=0)) / function.space.mesh.total**0.5

    totals, _ = integrals(function, moments(compiled), 1 + len(components), allowed, None, False)
    mean = components * totals[1:] / totals[0]
    return function.shifted(-to_tensor(mean, function.space.geometry.cells.device))


def _apply(
    function: HpFunction,
    integrand: Integrand,
    width: int,
    simplices: Simplices,
    extra: int,
    pointwise: bool,
) -> np.ndarray:
    """Return the integrals over each simplex by one rule, (simplices, width)."""
    space = function.space
    geometry = function.space.geometry
    dim = space.mesh.dim - (simplices.facets is not None)
    result = np.zeros((len(simplices.leaves), width))
    groups = space.grouped(simplices.vertices, space.degrees[simplices.leaves])
    for (marks, degree), rows in groups.items():
        count = degree + extra
        rule = space.basis(dim, count - ENRICHMENT, marks).rule(count)
        # Each tile makes its own element, so these are larger than other batches.
        for part in (rows[run] for run in tiles(len(rows), len(rule.points), 2 * BATCH_POINTS)):
            some = simplices[part]
            points = rule.points
            weights = rule.weights
            if some.corners is not None:
                edges = some.corners[:, 1:] - some.corners[:, :1]
                points = some.corners[:, :1] + points @ edges
                weights = weights * np.abs(np.linalg.det(edges))[:, None]
            if pointwise and marks.first:
                weights = weights * (rule.radii(points) >= geometry.nearest(some.leaves)[:, None])
            sample = geometry.sample(some.leaves, points, some.facets)
            whole = some.corners is None and some.facets is None
            jets = function.local_jets(some.leaves, sample.local, rule if whole else None)
            jets = sample.to_physical(jets)
            measure = sample.measure * to_tensor(weights, jets.device)
            result[part] = to_numpy((measure[:, None] @ integrand(sample.batch, jets.mT))[:, 0])
    return result
