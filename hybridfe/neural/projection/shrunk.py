"""Reference cells shrunk towards a vertex, with a few test functions on each copy.

The tests are the quadratic basis functions of the vertex and of the edges from it, and two bubbles,
each times some polynomials along the rays. They vanish where the copy ends inside the cell.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.polynomial.legendre import legder, legval
from torch import Tensor

from hybridfe.fe.space import lagrange_element
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.rules import Rule, cell_rule, facet_rule
from hybridfe.runtime.parallel import to_tensor

# One bubble is even across the cell, and one is odd.
BUBBLES = 2
RAY_POLYNOMIALS = 3
# Facets get this many more points than cells, since they are cheap.
FACET_EXCESS = 4


class Star(NamedTuple):
    """The edges and facets that meet at each vertex of a reference cell.

    Attributes:
        edges: The numbers of the vertex's edges, (vertices, dim).
        ends: The far vertex of each edge, (vertices, dim).
        facets: The numbers of the vertex's facets, (vertices, dim).
        on_facets: Which of those facets hold the vertex and each edge, (vertices, 1 + dim, dim).
    """

    edges: np.ndarray
    ends: np.ndarray
    facets: np.ndarray
    on_facets: np.ndarray


@cache
def star_of(cell: basix.CellType) -> Star:
    topology = basix.topology(cell)
    rows = []
    for vertex in range(len(topology[0])):
        edges = [number for number, edge in enumerate(topology[1]) if vertex in edge]
        ends = [sum(topology[1][edge]) - vertex for edge in edges]
        facets = [number for number, facet in enumerate(topology[-2]) if vertex in facet]
        on_facets = [[end in topology[-2][facet] for facet in facets] for end in (vertex, *ends)]
        rows.append((edges, ends, facets, on_facets))
    return Star(*map(np.array, zip(*rows, strict=True)))


@dataclass(frozen=True)
class ShrunkBasis:
    """A `TestBasis` for the rules that `shrunk_rule` makes."""

    components: int

    def table(self, rule: Rule) -> Tensor:
        return rule.tables[ShrunkBasis]


def shrunk_rule(
    cells: Cells, vertex: int, facet: int | None, scales: np.ndarray, order: int
) -> Rule:
    """Return a graded rule on all copies of a cell or of a facet, with the jets of their tests."""
    apex = cells.corners[vertex]
    apexes = (tuple(apex.tolist()),)
    if facet is None:
        whole = cell_rule(cells.type, order, apexes)
    else:
        whole = facet_rule(cells.type, facet, order + FACET_EXCESS, apexes)
    tests = _tests(cells.type, vertex, whole.points)
    streams, points, shapes, _ = tests.shape
    table = np.zeros((streams, len(scales), points, shapes, len(scales), RAY_POLYNOMIALS))
    for number, scale in enumerate(scales):
        # The scaling gives the tests of each copy the same energy.
        table[:, number, :, :, number] = tests / scale ** (cells.dim / 2 - 1)
        table[1:, number] /= scale
    copies = apex + scales[:, None, None] * (whole.points - apex)
    weights = np.outer(scales ** (cells.dim - (facet is not None)), whole.weights)
    tables = {ShrunkBasis: to_tensor(table.reshape(1, streams, weights.size, -1), cells.device)}
    return Rule(copies.reshape(-1, cells.dim), weights.ravel(), facet, graded=True, tables=tables)


def _tests(cell: basix.CellType, vertex: int, points: np.ndarray) -> np.ndarray:
    """Return the tests' jets on the whole cell, (streams, points, shapes, ray polynomials)."""
    linear, quadratic = (
        np.asarray(lagrange_element(cell, degree).basix_element.tabulate(1, points))[..., 0]
        for degree in (1, 2)
    )
    star = star_of(cell)
    ends = star.ends[vertex]
    shapes = quadratic[..., [vertex, *(linear.shape[2] + star.edges[vertex])]]
    bubble = 4 * shapes[..., 1:2]
    for end in ends[1:]:
        bubble = _times(bubble, linear[..., [end]])[..., 0]
    across = linear[..., ends[:1]] - linear[..., ends[1:2]]
    shapes = np.concatenate([shapes, bubble, 2 * _times(bubble, across)[..., 0]], axis=2)
    hat = linear[..., [vertex]]
    series = np.diag(1 / np.arange(1.0, 1 + RAY_POLYNOMIALS))
    values, slopes = (legval(2 * hat[0, :, 0] - 1, c).T for c in (series, 2 * legder(series)))
    return _times(shapes, np.concatenate([values[None], hat[1:] * slopes]))


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the jets (streams, points, m, n) of all products of m functions with n others."""
    products = first[..., None] * second[0, :, None]
    products[1:] += first[0, ..., None] * second[1:, :, None]
    return products
