"""The straight edges of a solid along which the gradient is infinite."""

from typing import NamedTuple

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import cells_near
from hybridfe.mesh.rules import sample_rule
from hybridfe.neural.training.geometry.points import TOUCHING
from hybridfe.runtime.parallel import anywhere, gathered, to_numpy
from hybridfe.singular.survey import survey_of

# An edge is singular enough for functions of its own if its exponent is below this.
STRONG_EDGE = 0.95
# Places agree within this share of the domain's diameter, and directions within this angle.
SAME_PLACE = 1e-8
# Edges of the mesh in one line are one edge of the part if their exponents agree to this.
SAME_EXPONENT = 0.01
# An edge's line is searched for the solid at so many points beyond each end.
PROBES = 40


class Edge(NamedTuple):
    """A straight edge between two `ends`, (2, 3), at which the solution goes as r^`exponent`.

    Attributes:
        is_open: For each end, whether the edge's line stays outside the solid from there on.
    """

    ends: np.ndarray
    exponent: float
    is_open: np.ndarray


def straight_edges(compiled: CompiledProblem) -> list[Edge]:
    """Return a solid's singular straight edges, the strongest and longest first. Collective."""
    cells = compiled.cells
    if cells.dim != 3:
        return []
    ends, exponents = _pieces(cells, survey_of(compiled).ridges)
    edges = []
    for group in _in_line(ends / cells.diameter, exponents):
        x = ends[group].reshape(-1, 3)
        along = x @ (x[1] - x[0])
        own = x[[along.argmin(), along.argmax()]]
        edges.append(Edge(own, float(exponents[group].min()), _is_open(cells, own)))
    return sorted(
        edges, key=lambda e: (round(e.exponent, 2), -np.linalg.norm(np.diff(e.ends, axis=0)))
    )


def _pieces(cells: Cells, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends and the exponents of all singular straight edges of the mesh, each once."""
    pairs = np.array(basix.topology(cells.type)[1])
    middles = np.zeros((*exponents.shape, 3))
    for batch in cells.batches(cells.all, sample_rule(cells.corners[pairs].mean(axis=1))):
        middles[batch.cells] = to_numpy(batch.x)
    ends = cells.vertex_x[:, pairs]
    is_straight = np.linalg.norm(middles - ends.mean(axis=2), axis=2) < SAME_PLACE * cells.diameter
    chosen = is_straight & (exponents < STRONG_EDGE)
    ends, exponents = (gathered(cells.comm, each[chosen]) for each in (ends, exponents))
    ends = np.array([sorted(pair) for pair in ends.tolist()]).reshape(-1, 2, 3)
    ends, first = np.unique(ends, axis=0, return_index=True)
    return ends, exponents[first]


def _in_line(ends: np.ndarray, exponents: np.ndarray) -> list[np.ndarray]:
    """Return the groups of pieces that continue each other in a straight line."""
    directions = ends[:, 1] - ends[:, 0]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # The ends 2 n and 2 n + 1 are those of piece n.
    first, second = (
        KDTree(ends.reshape(-1, 3)).query_pairs(SAME_PLACE, output_type="ndarray").T // 2
    )
    is_joined = np.linalg.norm(np.cross(directions[first], directions[second]), axis=1) < SAME_PLACE
    is_joined &= np.abs(exponents[first] - exponents[second]) < SAME_EXPONENT
    links = np.ones(is_joined.sum()), (first[is_joined], second[is_joined])
    count, labels = connected_components(coo_array(links, shape=(len(ends),) * 2), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _is_open(cells: Cells, ends: np.ndarray) -> np.ndarray:
    """Tell for each end of an edge whether its line stays outside the solid. Collective."""
    is_open = []
    for end, other in ends, ends[::-1]:
        reach = cells.diameter * np.linspace(0, 1, PROBES + 1)[1:, None] ** 2
        depths = cells_near(cells, end + reach * (end - other) / np.linalg.norm(end - other))[3]
        is_open.append(not anywhere(cells.comm, (depths > -TOUCHING).any()))
    return np.array(is_open)
