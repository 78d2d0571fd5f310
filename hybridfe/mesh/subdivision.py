"""Simplices that tile the user's cells, made by splitting edges.

The *leaves* are simplices in the reference coordinates of the user's cells, their *parents*. So
curved cells, quadrilaterals and cellwise data stay exact. Every rank holds the whole subdivision,
numbered by the order in which the cells were given, whatever the partition.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from hybridfe.fe.cells import Cells
from hybridfe.parallel import gathered

# An edge's key holds the lower number of its ends in the upper bits.
KEY_BITS = 32
# Lengths that agree to this many digits are equal, so that rounding never picks an edge.
LENGTH_DIGITS = 9
# The two ways to cut a quadrilateral, and the planes that are positive in the second triangles.
HALVES = np.array([[[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [1, 2, 3]]])
DIAGONALS = np.array([[0.0, -1.0, 1.0], [-1.0, 1.0, 1.0]])


@dataclass(frozen=True)
class Subdivision:
    """A conforming mesh of simplices, and the tree of cuts that made it.

    Attributes:
        x: The vertices, (vertices, dim). Within curved cells they lie on chords.
        vertices: Those of each leaf, (leaves, dim + 1).
        parents: The user's cell of each leaf, which is also the root of its tree.
        reference: The leaf's vertices in its parent's coordinates, (leaves, dim + 1, dim).
        sides: The parent's facet that holds the facet opposite each vertex, or −1.
        nodes: Each leaf's node in the tree.
        planes: The cut at each node, as an affine function of reference coordinates.
        children: The node on the negative side of each cut, or −1. The next is on the other side.
        stretches: For each parent, the linear map that makes its material isotropic.
    """

    x: np.ndarray
    vertices: np.ndarray
    parents: np.ndarray
    reference: np.ndarray
    sides: np.ndarray
    nodes: np.ndarray
    planes: np.ndarray
    children: np.ndarray
    stretches: np.ndarray

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def dim(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def pairs(self) -> np.ndarray:
        """The ends of a leaf's edges. In a triangle, edge i lies opposite vertex i."""
        return np.array(list(combinations(range(self.dim + 1), 2)))[::-1]

    @cached_property
    def keys(self) -> np.ndarray:
        """A name for each edge of each leaf, (leaves, edges)."""
        ends = self.vertices[:, self.pairs]
        return edge_key(ends[..., 0], ends[..., 1])

    @cached_property
    def edges(self) -> np.ndarray:
        """The edges of each leaf, numbered from zero."""
        return np.unique(self.keys, return_inverse=True)[1].reshape(self.keys.shape)

    @cached_property
    def lengths(self) -> np.ndarray:
        ends = self.x[self.vertices[:, self.pairs]]
        return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)

    @cached_property
    def spans(self) -> np.ndarray:
        """The edges' lengths as the material sees them. Shapes are judged by these."""
        ends = self.x[self.vertices[:, self.pairs]]
        edges = (ends[:, :, 1] - ends[:, :, 0]) @ self.stretches[self.parents]
        return np.linalg.norm(edges, axis=2)

    def longest(self, among: np.ndarray | bool = True) -> np.ndarray:
        """Each leaf's longest edge among some, as a column of `keys`."""
        shares = self.spans / self.spans.max(axis=1, keepdims=True)
        return np.where(among, shares.round(LENGTH_DIGITS), -1).argmax(axis=1)

    def at_vertices(self, values: np.ndarray, combine: np.ufunc = np.maximum) -> np.ndarray:
        """Combine the values ≥ 0 of the leaves round each vertex."""
        combined = np.zeros(len(self.x), dtype=values.dtype)
        combine.at(combined, self.vertices.ravel(), values.repeat(self.dim + 1))
        return combined

    def on_edges(self, on_sides: np.ndarray) -> np.ndarray:
        """From values ≥ 0 on the parents' facets to the largest on each edge of the triangles."""
        values = np.zeros(self.edges.max() + 1, dtype=on_sides.dtype)
        leaves, facets = np.nonzero(self.sides >= 0)
        own = on_sides[self.parents[leaves], self.sides[leaves, facets]]
        np.maximum.at(values, self.edges[leaves, facets], own)
        return values

    def ordered(self, first: np.ndarray) -> "Subdivision":
        """Sort each leaf's vertices: the marked one first, then by number. This orients all."""
        order = np.argsort(self.vertices - len(self.x) * first[self.vertices], axis=1)
        rows = np.arange(len(self))[:, None]
        return replace(
            self,
            vertices=self.vertices[rows, order],
            reference=self.reference[rows, order],
            sides=self.sides[rows, order],
        )

    def locate(self, parents: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leaves of points in the user's cells, and their coordinates there, (points, dim)."""
        nodes = parents.copy()
        moving = np.flatnonzero(self.children[nodes] >= 0)
        while len(moving):
            planes = self.planes[nodes[moving]]
            heights = planes[:, 0] + np.einsum("pd,pd->p", planes[:, 1:], reference[moving])
            nodes[moving] = self.children[nodes[moving]] + (heights > 0)
            moving = moving[self.children[nodes[moving]] >= 0]
        leaves = self._leaf_of_node[nodes]
        offsets = reference - self.reference[leaves, 0]
        return leaves, np.einsum("pd,pde->pe", offsets, self.inverse_frames[leaves])

    @cached_property
    def _leaf_of_node(self) -> np.ndarray:
        leaves = np.full(len(self.children), -1)
        leaves[self.nodes] = np.arange(len(self))
        return leaves

    @cached_property
    def frames(self) -> np.ndarray:
        """The edges from each leaf's first vertex, as rows, in the parent's coordinates."""
        return self.reference[:, 1:] - self.reference[:, :1]

    @cached_property
    def inverse_frames(self) -> np.ndarray:
        return np.linalg.inv(self.frames)


def edge_key(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second) << KEY_BITS | np.maximum(first, second)


def edge_ends(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> KEY_BITS, keys & (1 << KEY_BITS) - 1


def cell_numbers(cells: Cells) -> np.ndarray:
    """The numbers that this rank's cells have as parents."""
    numbers = gathered(cells.comm, cells.input_index).argsort(kind="stable").argsort()
    start = cells.comm.exscan(cells.count) or 0
    return numbers[start : start + cells.count]


def replicated(cells: Cells, values: np.ndarray) -> np.ndarray:
    """The values of all cells, in the order of the parents, on every rank."""
    return np.asarray(cells.comm.bcast(cells.gather(values)))


def cell_vertices(cells: Cells) -> np.ndarray:
    """The vertices of all the user's cells, numbered as they first appear."""
    names = replicated(cells, cells.vertex_halo.indices[cells.vertices])
    _, first, inverse = np.unique(names, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse].reshape(names.shape)


def undivided(cells: Cells, vertices: np.ndarray, stretches: np.ndarray) -> Subdivision:
    """The user's cells, with each quadrilateral cut along its shorter diagonal."""
    count, corners = vertices.shape
    x = np.zeros((vertices.max() + 1, cells.dim))
    x[vertices] = replicated(cells, cells.vertex_x)
    parents = nodes = np.arange(count)
    slots = np.tile(np.arange(corners), (count, 1))
    planes = np.zeros((count, cells.dim + 1))
    children = np.full(count, -1)
    if corners > cells.dim + 1:
        diagonals = np.linalg.norm(x[vertices[:, :2]] - x[vertices[:, :1:-1]], axis=2)
        cuts = ((diagonals[:, 1] / diagonals[:, 0]).round(LENGTH_DIGITS) < 1).astype(int)
        slots = HALVES[cuts].reshape(-1, 3)
        parents = parents.repeat(2)
        nodes = count + np.arange(2 * count)
        planes = np.vstack([DIAGONALS[cuts], planes, planes])
        children = np.concatenate([nodes[::2], children, children])
    sides = np.full(slots.shape, -1)
    for number, incidence in enumerate(cells.facet_incidence):
        on_facet = incidence[slots]
        sides[(on_facet.sum(axis=1, keepdims=True) == cells.dim) & ~on_facet] = number
    own = vertices[parents[:, None], slots]
    reference = cells.corners[slots]
    return Subdivision(x, own, parents, reference, sides, nodes, planes, children, stretches)


def split(
    mesh: Subdivision, keys: np.ndarray, fraction: float = 0.5
) -> tuple[Subdivision, np.ndarray]:
    """Split edges, at a fraction from their lower ends. Also returns the new leaves' old leaves."""
    keys = np.unique(keys)
    origins = np.arange(len(mesh))
    if not len(keys):
        return mesh, origins
    first_new = len(mesh.x)
    lower, upper = (mesh.x[ends] for ends in edge_ends(keys))
    mesh = replace(mesh, x=np.vstack([mesh.x, lower + fraction * (upper - lower)]))
    while True:
        places = np.searchsorted(keys, mesh.keys).clip(max=len(keys) - 1)
        listed = keys[places] == mesh.keys
        rows = np.flatnonzero(listed.any(axis=1))
        if not len(rows):
            return mesh, origins
        chosen = mesh.longest(listed)[rows]
        mesh = _bisect(mesh, rows, mesh.pairs[chosen], first_new + places[rows, chosen], fraction)
        origins = np.concatenate([origins, origins[rows]])


def _bisect(
    mesh: Subdivision, rows: np.ndarray, ends: np.ndarray, middles: np.ndarray, fraction: float
) -> Subdivision:
    """Cut one edge in each of some leaves. The halves at its upper ends come last."""
    order = mesh.vertices[rows[:, None], ends].argsort(axis=1)
    lower, upper = np.take_along_axis(ends, order, axis=1).T
    start = mesh.reference[rows, lower]
    points = start + fraction * (mesh.reference[rows, upper] - start)
    homogeneous = np.pad(mesh.reference[rows], ((0, 0), (0, 0), (1, 0)), constant_values=1)
    barycentric = np.linalg.inv(homogeneous)
    each = np.arange(len(rows))
    cuts = (1 - fraction) * barycentric[each, :, upper] - fraction * barycentric[each, :, lower]

    vertices, parents, reference, sides, nodes = (
        np.concatenate([array, array[rows]])
        for array in (mesh.vertices, mesh.parents, mesh.reference, mesh.sides, mesh.nodes)
    )
    planes = np.pad(mesh.planes, ((0, 2 * len(rows)), (0, 0)))
    planes[mesh.nodes[rows]] = cuts
    children = np.pad(mesh.children, (0, 2 * len(rows)), constant_values=-1)
    children[mesh.nodes[rows]] = len(mesh.children) + 2 * each
    for half, (leaves, kept, lost) in enumerate(
        [(rows, lower, upper), (len(mesh) + each, upper, lower)]
    ):
        vertices[leaves, lost] = middles
        reference[leaves, lost] = points
        sides[leaves, kept] = -1
        nodes[leaves] = len(mesh.children) + 2 * each + half
    return Subdivision(
        mesh.x, vertices, parents, reference, sides, nodes, planes, children, mesh.stretches
    )
