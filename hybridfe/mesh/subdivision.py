"""Simplices that tile the user's cells, made by splitting edges.

The *leaves* are simplices in the reference coordinates of the user's cells, their *parents*. So
curved cells, quadrilaterals, hexahedra and cellwise data stay exact. A rank holds the leaves of its
own cells. It lists their vertices in the order of *names* that no partition changes, so all ranks
orient and cut the simplices on their seams alike. The two sides of a periodic cell are such a seam
too: periodic images have names that differ only by their shifts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from mpi4py import MPI

from hybridfe.mesh.sharing import Shared, places_among_all
from hybridfe.mesh.simplex import facet_slots, inverted, parts_of

# A key packs two numbers, and the second takes KEY_BITS bits. An edge's lower vertex is first.
KEY_BITS = 32
# Lengths that agree to this many digits are equal, so that rounding never picks an edge.
LENGTH_DIGITS = 9


@dataclass(frozen=True)
class Subdivision:
    """A conforming mesh of simplices, and the tree of cuts that made it.

    The items shared between ranks are found on first use, so that use must be collective.

    Attributes:
        names: The names of this rank's vertices, in ascending order.
        x: The vertices, (vertices, dim). Within curved cells they lie on chords.
        vertices: The vertices of each leaf, (leaves, dim + 1).
        parents: The user's cell of each leaf, which is also the root of its tree.
        reference: The leaf's vertices in its parent's coordinates, (leaves, dim + 1, dim).
        sides: The parent's facet that holds the facet opposite each vertex, or −1.
        nodes: Each leaf's node in the tree.
        planes: The cut at each node, as an affine function of reference coordinates.
        children: The node on the negative side of each cut, or −1. The next is on the other side.
        stretches: For each parent, the linear map that makes its material isotropic.
        copies: The number of periodic shifts, or 1. A vertex's name is `copies` times the number
            that it shares with its periodic images, plus its own shift.
    """

    comm: MPI.Comm
    names: np.ndarray
    x: np.ndarray
    vertices: np.ndarray
    parents: np.ndarray
    reference: np.ndarray
    sides: np.ndarray
    nodes: np.ndarray
    planes: np.ndarray
    children: np.ndarray
    stretches: np.ndarray
    copies: int = 1

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def dim(self) -> int:
        return int(self.x.shape[1])

    @property
    def pairs(self) -> np.ndarray:
        """The ends of a leaf's edges. In a triangle, edge i lies opposite vertex i."""
        return parts_of(self.dim, 2)

    @cached_property
    def total(self) -> int:
        """The number of leaves on all ranks."""
        return int(self.comm.allreduce(len(self)))

    @cached_property
    def name_count(self) -> int:
        """The number of vertices on all ranks, with periodic images counted once."""
        return int(self.comm.allreduce(int(self.names.max(initial=-1)), MPI.MAX)) // self.copies + 1

    @property
    def is_periodic(self) -> bool:
        return self.copies > 1

    def unshifted(self, names: np.ndarray) -> np.ndarray:
        """Return rows of vertex names in a form that a row shares with its periodic images."""
        return names - names[..., :1] % self.copies + self.copies // 2

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        keys = _keys(self.vertices, self.pairs)
        distinct, edges = np.unique(keys, return_inverse=True)
        ends = np.column_stack([distinct >> KEY_BITS, distinct & (1 << KEY_BITS) - 1])
        return edges.reshape(keys.shape), ends

    @property
    def edges(self) -> np.ndarray:
        """The edges of each leaf, numbered from zero."""
        return self._edges[0]

    @property
    def ends(self) -> np.ndarray:
        """The vertices of each edge, the lower first."""
        return self._edges[1]

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        """The faces of each leaf, and the vertices of each face.

        A face is identified by its highest vertex and the opposite edge, which is its lowest.
        """
        slots = facet_slots(3)
        on_face = [np.flatnonzero((self.pairs != face).all(axis=1)) for face in range(4)]
        lowest = np.minimum.reduce([self.edges[:, edges] for edges in np.transpose(on_face)])
        highest = np.maximum.reduce([self.vertices[:, column] for column in slots.T])
        distinct, faces = np.unique(lowest << KEY_BITS | highest, return_inverse=True)
        corners = [self.ends[distinct >> KEY_BITS], distinct & (1 << KEY_BITS) - 1]
        return faces.reshape(highest.shape), np.column_stack(corners)

    @cached_property
    def entities(self) -> np.ndarray:
        """The edges and then the faces of each leaf, numbered together. Intervals have none."""
        if self.dim < 3:
            return self.edges[:, : 3 * (self.dim - 1)]
        return np.hstack([self.edges, len(self.ends) + self._faces[0]])

    @cached_property
    def shared_vertices(self) -> Shared:
        return Shared(self.comm, self.names // self.copies, None, self.is_periodic)

    @cached_property
    def shared_edges(self) -> Shared:
        return self._shared(self.ends)

    @cached_property
    def shared_entities(self) -> Shared:
        if self.dim < 3:
            return self.shared_edges
        return self._shared(np.vstack([self.ends[:, [0, 1, 1]], self._faces[1]]))

    def _shared(self, corners: np.ndarray) -> Shared:
        """Return the sharing between ranks of edges or faces, given as rows of vertices."""
        on_seam = np.zeros(len(self.x), dtype=bool)
        on_seam[self.shared_vertices.rows] = True
        names = self.unshifted(self.names[corners])
        return Shared(self.comm, names, on_seam[corners].all(axis=1), self.is_periodic)

    @cached_property
    def _vectors(self) -> np.ndarray:
        return self.x[self.ends[:, 1]] - self.x[self.ends[:, 0]]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each edge of each leaf, (leaves, edges)."""
        return np.linalg.norm(self._vectors, axis=1)[self.edges]

    @cached_property
    def spans(self) -> np.ndarray:
        """The edges' lengths once the material is made isotropic. Shapes are judged by them."""
        if (self.stretches == np.eye(self.dim)).all():
            return self.lengths
        return np.linalg.norm(self._vectors[self.edges] @ self.stretches[self.parents], axis=2)

    def longest(self, among: np.ndarray | bool = True) -> np.ndarray:
        """Return each leaf's longest edge within the mask `among`, as a column of `edges`."""
        shares = self.spans / self.spans.max(axis=1, keepdims=True)
        return np.where(among, shares.round(LENGTH_DIGITS), -1).argmax(axis=1)

    def at_vertices(self, values: np.ndarray, combine: np.ufunc = np.maximum) -> np.ndarray:
        """Combine the values ≥ 0 of the leaves round each vertex, or of their corners there."""
        return _combined(self.shared_vertices, self.vertices, values, combine)

    def at_edges(self, values: np.ndarray, combine: np.ufunc = np.maximum) -> np.ndarray:
        """Combine the values ≥ 0 of the leaves round each edge, or of their edges there."""
        return _combined(self.shared_edges, self.edges, values, combine)

    def at_entities(self, values: np.ndarray, combine: np.ufunc = np.maximum) -> np.ndarray:
        """Combine the values ≥ 0 of the leaves at each edge and face, or of their entities."""
        return _combined(self.shared_entities, self.entities, values, combine)

    def at_vertices_of_edges(
        self, values: np.ndarray, combine: np.ufunc = np.maximum
    ) -> np.ndarray:
        """Combine the values ≥ 0 of the edges that end at each vertex."""
        return _combined(self.shared_vertices, self.ends, values, combine)

    def on_facets(self, on_sides: np.ndarray) -> np.ndarray:
        """Copy values on the parents' facets to the leaves' facets, with zero inside a parent."""
        return on_sides[self.parents[:, None], self.sides] * (self.sides >= 0)

    def ordered(self, marks: np.ndarray) -> "Subdivision":
        """Sort each leaf's vertices by falling mark and then by name, so that neighbours agree.

        A vertex's mark says how singular it is. The order orients every edge and face. Collective.
        """
        order = np.lexsort([self.vertices, -marks[self.vertices]])
        if not self.comm.allreduce(bool((order != np.arange(self.dim + 1)).any()), MPI.LOR):
            return self
        rows = np.arange(len(self))[:, None]
        return replace(
            self,
            vertices=self.vertices[rows, order],
            reference=self.reference[rows, order],
            sides=self.sides[rows, order],
        )

    def locate(self, parents: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the leaf of each point in the user's cells, and its ξ there, (points, dim)."""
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
        return inverted(torch.from_numpy(self.frames))[0].numpy()


def _combined(
    shared: Shared, items: np.ndarray, values: np.ndarray, combine: np.ufunc
) -> np.ndarray:
    """Combine values, given for each row or entry of `items`, into one value for each item."""
    spread = np.broadcast_to(values[:, None] if values.ndim == 1 else values, items.shape)
    combined = np.zeros(shared.size, dtype=values.dtype)
    if values.dtype == bool:
        combined[items[spread]] = True
    else:
        if combine is np.minimum:  # zero is neutral to the others only
            combined[items] = spread
        combine.at(combined, items.ravel(), spread.ravel())
    return shared.combine(combined, combine)


def _keys(vertices: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return a key for each pair of columns in each row, whatever their order, (rows, pairs)."""
    first = vertices[:, pairs[:, 0]]
    second = vertices[:, pairs[:, 1]]
    return np.minimum(first, second) << KEY_BITS | np.maximum(first, second)


def split(
    mesh: Subdivision, chosen: np.ndarray, fraction: float = 0.5
) -> tuple[Subdivision, np.ndarray]:
    """Split the edges `chosen`, on which the ranks agree, at a fraction from their lower ends.

    Return the new subdivision, and the old leaf that held each new leaf. Collective.
    """
    origins = np.arange(len(mesh))
    if not mesh.comm.allreduce(bool(chosen.any()), MPI.LOR):
        return mesh, origins
    ends = mesh.ends[chosen]
    whole = parts_of(1, 2)
    keys = _keys(ends, whole)[:, 0]
    places = places_among_all(mesh.comm, _keys(mesh.unshifted(mesh.names[ends]), whole)[:, 0])
    names = (mesh.name_count + places) * mesh.copies + mesh.names[ends[:, 0]] % mesh.copies
    by_name = np.argsort(names)
    lower, upper = mesh.x[ends.T]
    # The two leaves at a face must cut its edges in the same order: the longest first.
    lengths = np.linalg.norm(upper - lower, axis=1)
    if mesh.is_periodic:  # periodic images may differ by rounding
        lengths = mesh.at_edges(mesh.lengths)[chosen]
    lengths = np.log(lengths).round(LENGTH_DIGITS)
    priorities = lengths.argsort(kind="stable").argsort()
    rows = np.flatnonzero(chosen[mesh.edges].any(axis=1))
    new = len(mesh.x) + by_name.argsort()
    x = np.vstack([mesh.x, (lower + fraction * (upper - lower))[by_name]])
    mesh = replace(mesh, names=np.concatenate([mesh.names, names[by_name]]), x=x)
    while len(rows):
        own = _keys(mesh.vertices[rows], mesh.pairs)
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        listed = keys[places] == own
        left = listed.any(axis=1)
        rows = rows[left]
        places = places[left]
        listed = listed[left]
        if mesh.dim == 3:
            first = np.where(listed, priorities[places], -1).argmax(axis=1)
        else:
            first = _some(mesh, rows).longest(listed)
        middles = new[places[np.arange(len(rows)), first]]
        halves = len(mesh) + np.arange(len(rows))
        mesh = _bisect(mesh, rows, mesh.pairs[first], middles, fraction)
        origins = np.concatenate([origins, origins[rows]])
        rows = np.concatenate([rows, halves])[np.tile(listed.sum(axis=1) > 1, 2)]
    return mesh, origins


def _some(mesh: Subdivision, rows: np.ndarray) -> Subdivision:
    """Return a subdivision of only some leaves, which is valid just for measuring their edges."""
    return replace(mesh, vertices=mesh.vertices[rows], parents=mesh.parents[rows])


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
    return replace(
        mesh,
        vertices=vertices,
        parents=parents,
        reference=reference,
        sides=sides,
        nodes=nodes,
        planes=planes,
        children=children,
    )
