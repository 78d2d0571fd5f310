"""The space of the hp solver: a degree for each leaf, and powers of r at marked vertices.

Two nested spaces are numbered together. The solution lies in the *coarse* one. The *rich* one has
two more degrees and the probe (see `basis.py`), and serves the estimate. Only the functions of
vertices, edges and faces get numbers, since those inside a leaf belong to it alone. An edge or a
face has the lowest degree of its leaves.

A vertex's *mark* says how low its powers start: `LINEAR` for r¹, and one more for each halving
of that exponent. In 3D, an edge with two marked ends is singular, and a *corner* is a marked vertex
with powers of the distance from the vertex itself. A simplex has one corner at most.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybridfe.hp.spaces.basis import ENRICHMENT, Basis, basis_for
from hybridfe.hp.spaces.joins import join_for
from hybridfe.hp.spaces.rules import Radial
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.sharing import Shared
from hybridfe.mesh.simplex import facet_entities, facet_slots
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.models.powers import powers_for, solid_powers_for
from hybridfe.models.sigmoids import sigmoids_for

# The mark of powers that start at r¹. Up to this mark, the gradient is bounded.
LINEAR = 3


class Marks(NamedTuple):
    """The marks of the first two vertices of a simplex, and whether the first is a corner."""

    at_corner: bool
    first: int
    second: int


@dataclass(frozen=True)
class HpSpace:
    """The nested coarse and rich spaces on one subdivision. Numbering them is collective.

    Build it with `space_on`, which sorts the leaves' vertices.

    Attributes:
        degrees: The degree of the coarse space on each leaf.
        marks: The mark of each vertex; zero where there are no powers.
        corners: The mask of the vertices that are corners.
        bounded: Whether sigmoids take the place of the powers, in 3D.
    """

    geometry: Geometry
    degrees: np.ndarray
    marks: np.ndarray
    corners: np.ndarray
    bounded: bool = False

    @property
    def mesh(self) -> Subdivision:
        return self.geometry.mesh

    @cached_property
    def has_powers(self) -> np.ndarray:
        """The mask of the leaves that have a marked vertex."""
        return self.marks[self.mesh.vertices[:, 0]] > 0

    def facet_vertices(self, leaves: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Return the vertices of one facet of each listed leaf."""
        return self.mesh.vertices[leaves[:, None], facet_slots(self.mesh.dim)[facets]]

    def basis(self, dim: int, degree: int, marks: Marks) -> Basis:
        """Return the rich basis on a leaf or on a facet, for a degree of the coarse space."""
        rich = int(degree) + ENRICHMENT
        at_corner, first, second = marks
        if self.mesh.dim < 3:
            powers = powers_for(self.mesh.dim, first - LINEAR, rich) if first else None
            return basis_for(dim, rich, powers)
        units = self._units(first, rich, at_corner)
        if second == first > 0 and not at_corner:
            return join_for(dim, rich, units, None, True)
        return join_for(dim, rich, units, self._units(second, rich, at_corner=False))

    def _units(self, mark: int, degree: int, at_corner: bool) -> Radial | None:
        """Return the radial functions for a mark in 3D, or None for an unmarked vertex."""
        if not mark:
            return None
        if self.bounded and mark >= LINEAR:
            return sigmoids_for(degree)
        return solid_powers_for(at_corner, mark - LINEAR, degree)

    def grouped(
        self, vertices: np.ndarray, degrees: np.ndarray
    ) -> dict[tuple[Marks, int], np.ndarray]:
        """Return the rows of the simplices that share their marks and their degree.

        The sorted `vertices` have the shape (simplices, vertices). A point has no powers.
        """
        columns = np.zeros((4, len(vertices)), dtype=np.int64)
        if vertices.shape[1] > 1:
            columns[:3] = self.corners[vertices[:, 0]], *self.marks[vertices[:, :2].T]
        columns[3] = degrees
        order = np.lexsort(columns[::-1])
        starts = np.flatnonzero(np.diff(columns[:, order], prepend=-1).any(axis=0))
        keys = columns[:, order[starts]].T.tolist()
        return {
            (Marks(bool(corner), first, second), degree): rows
            for (corner, first, second, degree), rows in zip(
                keys, np.split(order, starts)[1:], strict=True
            )
        }

    @cached_property
    def groups(self) -> dict[tuple[Marks, int], np.ndarray]:
        """This rank's leaves, by their marks and their degree."""
        return self.grouped(self.mesh.vertices, self.degrees)

    @cached_property
    def batches(self) -> list[tuple[Basis, np.ndarray]]:
        """Each basis that some of this rank's leaves have, with those leaves."""
        return [
            (self.basis(self.mesh.dim, degree, marks), leaves)
            for (marks, degree), leaves in self.groups.items()
        ]

    def facet_batches(
        self, leaves: np.ndarray, facets: np.ndarray
    ) -> Iterator[tuple[Basis, np.ndarray, np.ndarray]]:
        """Group facets by their marks, and yield each group's basis, leaves and facets.

        A group has the basis of its highest degree. Other facets leave some functions unused.
        """
        groups = self.grouped(self.facet_vertices(leaves, facets), np.zeros_like(leaves))
        for (marks, _), own in groups.items():
            degree = self.degrees[leaves[own]].max()
            yield self.basis(self.mesh.dim - 1, degree, marks), leaves[own], facets[own]

    @cached_property
    def _entities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The degree, the count of rich functions, and the first number of each edge and face."""
        mesh = self.mesh
        if mesh.dim == 1:
            return (np.zeros(0, dtype=np.int64),) * 3
        degrees = mesh.at_entities(self.degrees, np.minimum)
        counts = np.zeros_like(degrees)
        slots = np.arange(mesh.entities.shape[1])
        for basis, leaves in self.batches:
            own = mesh.entities[leaves]
            counts[own] = basis.counts[slots, degrees[own] + ENRICHMENT]
        return degrees, counts, len(mesh.x) + np.cumsum(counts) - counts

    @cached_property
    def batch_numbers(self) -> list[np.ndarray]:
        """The `numbers` of the functions on each of the `batches`."""
        return [self.numbers(basis, leaves, None) for basis, leaves in self.batches]

    @cached_property
    def levels(self) -> np.ndarray:
        """The degree at which each numbered function enters the space."""
        levels = np.ones(len(self.mesh.x) + self._entities[1].sum() + 1, dtype=np.int64)
        for (basis, _), numbers in zip(self.batches, self.batch_numbers, strict=True):
            levels[numbers] = basis.levels[: basis.outer].clip(min=1)
        return levels[:-1]

    @cached_property
    def spare(self) -> np.ndarray:
        """The degree of each numbered function's edge or face, less its level; 1 at a vertex."""
        degrees, counts, _ = self._entities
        return np.append(np.full(len(self.mesh.x), 2), degrees.repeat(counts)) - self.levels

    @cached_property
    def is_coarse(self) -> np.ndarray:
        """The mask of the numbered functions that are in the coarse space."""
        return self.spare >= 0

    @cached_property
    def names(self) -> np.ndarray:
        """The global number of each numbered function, on which all ranks agree."""
        mesh = self.mesh
        _, counts, starts = self._entities
        names = mesh.names // mesh.copies
        if mesh.dim == 1:
            return names
        offsets = mesh.name_count + mesh.shared_entities.starts(counts) - starts
        return np.append(names, len(mesh.x) + np.arange(counts.sum()) + offsets.repeat(counts))

    @cached_property
    def shared(self) -> Shared:
        """The numbered functions that are shared between ranks or between periodic images."""
        mesh = self.mesh
        counts = self._entities[1]
        on_seam = np.zeros(len(mesh.x) + len(counts), dtype=bool)
        on_seam[mesh.shared_vertices.rows] = True
        if mesh.dim > 1:
            on_seam[len(mesh.x) + mesh.shared_entities.rows] = True
        repeats = np.pad(counts, (len(mesh.x), 0), constant_values=1)
        return Shared(mesh.comm, self.names, on_seam.repeat(repeats), mesh.is_periodic)

    def functions_on(self, edges: np.ndarray) -> np.ndarray:
        """Return the numbers of the functions that belong to the edges in a mask."""
        counts = self._entities[1]
        return len(self.mesh.x) + np.flatnonzero(padded(edges, len(counts)).repeat(counts))

    def interior_size(self, extra: int) -> int:
        """Return the number of functions inside this rank's leaves, with `extra` degrees."""
        return sum(
            len(leaves) * int((b.levels[b.outer :] <= b.coarse_degree + extra).sum())
            for b, leaves in self.batches
        )

    def numbers(self, basis: Basis, leaves: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        """Return the numbers of the leaves' outer functions, or of all functions on `facets`.

        A function that the space does not use gets −1.
        """
        mesh = self.mesh
        if facets is None:
            vertices = mesh.vertices[leaves]
            entities = mesh.entities[leaves]
            others = slice(mesh.dim + 1, basis.outer)
        else:
            vertices = entities = self.facet_vertices(leaves, facets)
            others = slice(mesh.dim, None)
            if mesh.dim > 1:
                entities = mesh.entities[leaves[:, None], facet_entities(mesh.dim)[facets]]
        # The interior of a facet is the last of its entities.
        entities = entities[:, basis.entities[others].clip(min=-1)]
        positions = basis.positions[others]
        _, counts, starts = self._entities
        used = positions < counts[entities]
        return np.hstack([vertices, np.where(used, starts[entities] + positions, -1)])


def coarse_part(basis: Basis) -> np.ndarray:
    """Tell which functions of a rich basis are in the coarse space."""
    return basis.levels <= basis.coarse_degree


def space_on(
    geometry: Geometry,
    degrees: np.ndarray,
    marks: np.ndarray,
    corners: np.ndarray | None = None,
    bounded: bool = False,
) -> HpSpace:
    """Return the space with these degrees and marks, on a subdivision that isolates the marks.

    Below 3D, all leaves at a marked vertex get the highest degree among them.
    """
    marks = padded(marks, len(geometry.mesh.x))
    corners = np.zeros(len(marks), dtype=bool) if corners is None else corners
    mesh = geometry.mesh.ordered(np.where(corners, np.inf, marks))
    if mesh.dim < 3:
        apexes = mesh.vertices[:, 0]
        degrees = np.where(marks[apexes] > 0, mesh.at_vertices(degrees)[apexes], degrees)
    return HpSpace(geometry.on(mesh), degrees, marks, corners, bounded)


def padded(at_vertices: np.ndarray, count: int, fill: float = 0) -> np.ndarray:
    """Extend values at the vertices to `count` rows, as for a subdivision with more vertices."""
    values = np.full((count, *at_vertices.shape[1:]), fill, dtype=at_vertices.dtype)
    values[: len(at_vertices)] = at_vertices
    return values
