"""Tests at the small scales around a singular vertex, which polynomials on whole cells cannot see.

Powers of r combine into functions that live almost wholly between the vertex and the first node
of W. A fit would hide its error there, and a check would miss it. So the cells around the vertex
are shrunk towards it several times, and each copy brings tests of its own. On Dirichlet and
interface edges it brings point values too. Each row is scaled to about the energy that it sees.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.sharing import labels_of
from hybridfe.neural.projection.shrunk import (
    BUBBLES,
    RAY_POLYNOMIALS,
    ShrunkBasis,
    shrunk_rule,
    star_of,
)
from hybridfe.neural.projection.weak import WeakForm, weak_form
from hybridfe.runtime.parallel import added, gathered, offset, summed, to_tensor

# The shares of a shrunk edge at which values are compared, and the weight of each.
EDGE_POINTS = np.array([0.8, 0.3, 0.1])
EDGE_WEIGHT = 0.6
# The energies of an edge's test and of a bubble, relative to the vertex's test, on a well-shaped
# cell.
EDGE_ENERGY = 2.7
BUBBLE_ENERGY = 1.5
# A test varies over this share of its cell.
TEST_WIDTH = 1 / 6
# A point load this near to a vertex, as a share of the domain's diameter, acts on it.
AT_LOAD = 1e-9


class EdgeValues(NamedTuple):
    """Points on the shrunk edges, one to a group of the `batch`.

    Attributes:
        data: The Dirichlet values there, (points, components); zero on interfaces.
        weights: The weight of each point in its row, (points, components, 1). The two sides of an
            interface have opposite signs.
        rows: The row of each point.
        total: The number of rows on all ranks together.
    """

    batch: CellBatch
    data: Tensor
    weights: Tensor
    rows: Tensor
    total: int


@dataclass(frozen=True)
class VertexTests:
    """The tests on the shrunk cells round all singular vertices. Their rows live on rank 0.

    Attributes:
        cells: This rank's cells at the vertices.
        form: The weak form on the shrunk copies.
        numbers: For each batch of the form, the global number of each shape function of each cell.
        weights: The scale of each test, (numbers, scales × polynomials, components, 1).
    """

    cells: Tensor
    form: WeakForm
    numbers: list[Tensor]
    weights: Tensor
    edges: EdgeValues

    @property
    def basis(self) -> ShrunkBasis:
        return ShrunkBasis(self.form.compiled.components)

    def rows(self, moments: list[Tensor], mismatch: Tensor) -> Tensor:
        """Assemble and scale the rows, which only rank 0 receives. Collective.

        The `moments` of each batch are (cells, tests, n), and the `mismatch` on the edges is
        (points, components, n).
        """
        comm = self.form.compiled.comm
        edges = self.edges
        tested = mismatch.new_zeros((*self.weights.shape[:3], mismatch.shape[2]))
        for numbers, own in zip(self.numbers, moments, strict=True):
            tested.index_add_(0, numbers, own.reshape(len(numbers), *tested.shape[1:]))
        values = mismatch.new_zeros((edges.total, *mismatch.shape[1:]))
        values.index_add_(0, edges.rows, edges.weights * mismatch)
        rows = torch.cat([(self.weights * tested).flatten(0, 2), values.flatten(0, 1)])
        return summed(comm, rows)[: None if comm.rank == 0 else 0]


@dataclass(frozen=True)
class _Fans:
    """This rank's pairs of a cell and a singular vertex of it.

    Attributes:
        numbers: The global numbers of the shape functions, (pairs, 1 + dim + bubbles).
        count: The number of shape functions on all ranks together.
        ruling: The Dirichlet condition on the vertex and each edge, (pairs, 1 + dim, components).
    """

    compiled: CompiledProblem
    cells: np.ndarray
    vertices: np.ndarray
    numbers: np.ndarray
    count: int
    ruling: np.ndarray

    def total(self, numbers: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Sum values by their global numbers, over all ranks."""
        values = np.broadcast_to(values, numbers.shape)
        return added(self.compiled.comm, np.bincount(numbers.ravel(), values.ravel(), self.count))

    @property
    def stiffness(self) -> np.ndarray:
        """The approximate energy of the vertex's test in each cell, (pairs, 1)."""
        cells = self.compiled.cells
        energies = self.compiled.conductivity * (TEST_WIDTH * cells.sizes) ** (cells.dim - 2)
        return energies[self.cells, None]


def vertex_tests_at(
    compiled: CompiledProblem, points: np.ndarray, scales: np.ndarray, order: int
) -> VertexTests:
    """Build the tests at those points that are vertices, on copies at these scales. Collective."""
    cells = compiled.cells
    fans = _fans(compiled, points)
    loaded = compiled.facets_with_terms()[fans.cells]
    batches = []
    numbers = []
    for vertex in np.unique(fans.vertices).tolist():
        for facet in (None, *star_of(cells.type).facets[vertex].tolist()):
            chosen = (fans.vertices == vertex) & (True if facet is None else loaded[:, facet])
            if chosen.any():
                rule = shrunk_rule(cells, vertex, facet, scales, order)
                batches.append(cells.batch(fans.cells[chosen], rule))
                numbers.append(to_tensor(fans.numbers[chosen].ravel(), cells.device))
    weights = _weights(fans)[:, None, :, None].repeat(len(scales) * RAY_POLYNOMIALS, axis=1)
    return VertexTests(
        cells=to_tensor(fans.cells, cells.device),
        form=weak_form(compiled, batches),
        numbers=numbers,
        weights=to_tensor(weights, cells.device),
        edges=_edge_values(fans, scales),
    )


def _fans(compiled: CompiledProblem, points: np.ndarray) -> _Fans:
    """Find the cells at the points, and number their shape functions across all ranks."""
    cells = compiled.cells
    star = star_of(compiled.cells.type)
    owners, vertices = np.nonzero((cells.vertex_x[:, :, None] == points).all(axis=3).any(axis=2))
    # A shape function is named by its vertex, and by the far end of its edge or by its cell.
    slots = np.column_stack([vertices, star.ends[vertices]])
    ends = cells.vertex_halo.indices[cells.vertices[owners[:, None], slots]]
    bubbles = -BUBBLES * (1 + cells.input_index[owners, None]) - np.arange(BUBBLES)
    others = np.hstack([ends, bubbles])
    names = np.stack(np.broadcast_arrays(others[:, :1], others), axis=2).reshape(-1, 2)
    labels = labels_of(gathered(cells.comm, names))
    numbers = labels[offset(cells.comm, len(names)) :][: len(names)].reshape(others.shape)
    ruling = compiled.boundary.ruling[owners[:, None], star.facets[vertices]]
    ruling = np.where(star.on_facets[vertices, ..., None], ruling[:, None], -1).max(axis=2)
    return _Fans(compiled, owners, vertices, numbers, int(labels.max(initial=-1)) + 1, ruling)


def _weights(fans: _Fans) -> np.ndarray:
    """Return one over the norm of each shape function by component, or zero if it is no test."""
    compiled = fans.compiled
    cells = fans.compiled.cells
    space = fans.compiled.space
    fixed = np.pad(fans.ruling >= 0, [(0, 0), (0, BUBBLES), (0, 0)])
    dofs = space.dofs.reshape(cells.count, space.element.dim, space.components)
    offsets = cells.vertex_x[fans.cells, fans.vertices][:, None] - compiled.loads.points
    loaded = (np.abs(offsets).max(axis=2) < AT_LOAD * cells.diameter).any(axis=1)
    fixed[:, 0] = compiled.data.fixed[dofs[fans.cells, fans.vertices]] | loaded[:, None]
    free = np.column_stack([fans.total(fans.numbers, own) == 0 for own in np.moveaxis(fixed, 2, 0)])
    shares = np.array([1, *[EDGE_ENERGY] * cells.dim, *[BUBBLE_ENERGY] * BUBBLES])
    return np.asarray(free / np.sqrt(fans.total(fans.numbers, fans.stiffness * shares))[:, None])


def _edge_values(fans: _Fans, scales: np.ndarray) -> EdgeValues:
    """Place points on those edges from the vertices that have Dirichlet data or are interfaces."""
    compiled = fans.compiled
    cells = fans.compiled.cells
    numbers = fans.numbers[:, 1:-BUBBLES]
    ruling = fans.ruling[:, 1:]
    signs = (ruling >= 0).astype(float)
    if cells.dim == 2:  # on an interface, one region's value is subtracted from the other's
        regions = cells.regions[fans.cells, None]
        sides = np.sign(2 * regions - fans.total(numbers, regions)[numbers])
        inside = fans.total(numbers, 1.0)[numbers] == 2
        signs = np.where(ruling >= 0, 1, (sides * inside)[..., None])
    used = signs.any(axis=2)
    pairs, edges = np.nonzero(used)
    shares = np.outer(scales, EDGE_POINTS).ravel()

    def at_points(values: np.ndarray) -> np.ndarray:
        return values.repeat(len(shares), axis=0)

    vertices = fans.vertices[pairs]
    ends = np.column_stack([vertices, star_of(cells.type).ends[vertices, edges]])
    along = np.tile(shares, len(pairs))
    batch = cells.along_edges(at_points(fans.cells[pairs]), at_points(ends), along)
    data = compiled.boundary.values_on(batch, at_points(ruling[used])[:, None])[:, 0]
    softness = fans.total(numbers, 1 / fans.stiffness)[numbers]
    weights = at_points((EDGE_WEIGHT * signs / np.sqrt(softness)[..., None])[used])
    weights = weights * along[:, None] ** (cells.dim / 2 - 1)
    has_rows = fans.total(numbers, used) > 0
    rows = (np.cumsum(has_rows) - 1)[numbers[used], None] * len(shares) + np.arange(len(shares))
    return EdgeValues(
        batch=batch,
        data=to_tensor(data, cells.device),
        weights=to_tensor(weights[..., None], cells.device),
        rows=to_tensor(rows.ravel(), cells.device),
        total=int(has_rows.sum()) * len(shares),
    )
