"""The space of the hp solver: a degree for each leaf, and powers of r at marked vertices.

Two nested spaces are numbered together. The solution lies in the *coarse* one. The *rich* one has
two more degrees and the probe, and serves the estimate. Only the functions of vertices, edges and
faces get numbers, since those inside a leaf belong to it alone. An edge or a face has the lowest
degree of its leaves.

A vertex's *mark* says how low its powers start: `LINEAR` plus their octave. A corner in 3D has
`CORNER` added. An edge with two marked ends is singular.
A simplex's *kind* holds the marks of its first two vertices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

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

# The mark of powers that start at r itself. With it and below it, the gradient is bounded.
LINEAR = 3
# Above the marks of edges, above all marks, and above all degrees.
CORNER = 16
MARKS = 32
DEGREES = 128


@dataclass(frozen=True)
class HpSpace:
    """Made by `space_on`, which sorts the leaves' vertices. Numbering it is collective.

    Attributes:
        degrees: Of the coarse space, for each leaf.
        marks: Those of the vertices; zero where there are no powers.
        bounded: Whether sigmoids take the place of the powers, in 3D.
    """

    geometry: Geometry
    degrees: np.ndarray
    marks: np.ndarray
    bounded: bool = False

    @property
    def mesh(self) -> Subdivision:
        return self.geometry.mesh

    @cached_property
    def leaf_kinds(self) -> np.ndarray:
        return kinds_of(self.marks[self.mesh.vertices[:, :2]])

    def facet_vertices(self, leaves: np.ndarray, facets: np.ndarray) -> np.ndarray:
        return self.mesh.vertices[leaves[:, None], facet_slots(self.mesh.dim)[facets]]

    def basis(self, dim: int, degree: int, kind: int) -> Basis:
        """The rich basis on a leaf or on a facet, for a degree of the coarse space."""
        rich = int(degree) + ENRICHMENT
        first, second = divmod(int(kind), MARKS)
        if self.mesh.dim < 3:
            powers = powers_for(self.mesh.dim, first - LINEAR, rich) if first else None
            return basis_for(dim, rich, powers)
        if second == first > 0:
            return join_for(dim, rich, self._units(first, rich), None, True)
        return join_for(dim, rich, self._units(first, rich), self._units(second, rich))

    def _units(self, mark: int, degree: int) -> Radial | None:
        if not mark:
            return None
        if self.bounded and mark % CORNER >= LINEAR:
            return sigmoids_for(degree)
        return solid_powers_for(mark > CORNER, mark % CORNER - LINEAR, degree)

    @cached_property
    def batch_names(self) -> np.ndarray:
        """Each leaf's kind and degree in one number."""
        return DEGREES * self.leaf_kinds + self.degrees

    def named_basis(self, name: int) -> Basis:
        return self.basis(self.mesh.dim, name % DEGREES, name // DEGREES)

    @cached_property
    def batches(self) -> list[tuple[Basis, np.ndarray]]:
        """Each basis that some of this rank's leaves have, with those leaves."""
        names = self.batch_names
        return [
            (self.named_basis(name), np.flatnonzero(names == name))
            for name in np.flatnonzero(np.bincount(names)).tolist()
        ]

    def facet_batches(
        self, leaves: np.ndarray, facets: np.ndarray
    ) -> Iterator[tuple[Basis, np.ndarray, np.ndarray]]:
        """The same for facets. Those of lower degree share a basis, and leave its end unused."""
        kinds = kinds_of(self.marks[self.facet_vertices(leaves, facets)])
        for kind in np.unique(kinds):
            own = kinds == kind
            degree = self.degrees[leaves[own]].max()
            yield self.basis(self.mesh.dim - 1, degree, kind), leaves[own], facets[own]

    @cached_property
    def _entities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each edge and face: its degree, its number of rich functions, and the first."""
        mesh = self.mesh
        if mesh.dim == 1:
            return (np.zeros(0, dtype=np.int64),) * 3
        degrees = DEGREES - mesh.at_entities(DEGREES - self.degrees)
        counts = np.zeros_like(degrees)
        slots = np.arange(mesh.entities.shape[1])
        for basis, leaves in self.batches:
            own = mesh.entities[leaves]
            counts[own] = basis.counts[slots, degrees[own] + ENRICHMENT]
        return degrees, counts, len(mesh.x) + np.cumsum(counts) - counts

    @cached_property
    def batch_numbers(self) -> list[np.ndarray]:
        """The `numbers` on each of the `batches`."""
        return [self.numbers(basis, leaves, None) for basis, leaves in self.batches]

    @cached_property
    def levels(self) -> np.ndarray:
        """The degree at which each numbered function joins."""
        levels = np.ones(len(self.mesh.x) + self._entities[1].sum() + 1, dtype=np.int64)
        for (basis, _), numbers in zip(self.batches, self.batch_numbers, strict=True):
            levels[numbers] = basis.levels[: basis.outer].clip(min=1)
        return levels[:-1]

    @cached_property
    def is_coarse(self) -> np.ndarray:
        """Which of the numbered functions are in the coarse space."""
        degrees, counts, _ = self._entities
        return self.levels <= np.append(np.ones(len(self.mesh.x)), degrees.repeat(counts))

    @cached_property
    def names(self) -> np.ndarray:
        """The numbers that the functions have among those of all ranks."""
        mesh = self.mesh
        _, counts, starts = self._entities
        names = mesh.names // mesh.copies
        if mesh.dim == 1:
            return names
        offsets = mesh.name_count + mesh.shared_entities.starts(counts) - starts
        return np.append(names, len(mesh.x) + np.arange(counts.sum()) + offsets.repeat(counts))

    @cached_property
    def shared(self) -> Shared:
        """The numbered functions on the seams."""
        mesh = self.mesh
        counts = self._entities[1]
        on_seam = np.zeros(len(mesh.x) + len(counts), dtype=bool)
        on_seam[mesh.shared_vertices.rows] = True
        if mesh.dim > 1:
            on_seam[len(mesh.x) + mesh.shared_entities.rows] = True
        repeats = np.pad(counts, (len(mesh.x), 0), constant_values=1)
        return Shared(mesh.comm, self.names, on_seam.repeat(repeats), mesh.is_periodic)

    @property
    def interior_size(self) -> int:
        """The number of coarse functions inside this rank's leaves."""
        return sum(len(leaves) * int(coarse_part(b)[b.outer :].sum()) for b, leaves in self.batches)

    def numbers(self, basis: Basis, leaves: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        """The numbers of the outer functions of leaves, or of all on facets; −1 if unused."""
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


def kinds_of(marks: np.ndarray) -> np.ndarray:
    """From the marks of simplices' sorted vertices, (simplices, vertices). A point has no kind."""
    if marks.shape[1] == 1:
        return np.zeros(len(marks), dtype=np.int64)
    return MARKS * marks[:, 0] + marks[:, 1]


def coarse_part(basis: Basis) -> np.ndarray:
    """Which functions of a rich basis are in the coarse space."""
    return basis.levels <= basis.coarse_degree


def space_on(
    geometry: Geometry, degrees: np.ndarray, marks: np.ndarray, bounded: bool = False
) -> HpSpace:
    """The space on a subdivision whose marks are isolated. In the plane, a fan gets one degree."""
    marks = padded(marks, len(geometry.mesh.x))
    mesh = geometry.mesh.ordered(marks)
    if mesh.dim < 3:
        apexes = mesh.vertices[:, 0]
        degrees = np.where(marks[apexes] > 0, mesh.at_vertices(degrees)[apexes], degrees)
    return HpSpace(geometry.on(mesh), degrees, marks, bounded)


def padded(at_vertices: np.ndarray, count: int, fill: float = 0) -> np.ndarray:
    """Values at the vertices of a subdivision, for one that has more."""
    values = np.full((count, *at_vertices.shape[1:]), fill, dtype=at_vertices.dtype)
    values[: len(at_vertices)] = at_vertices
    return values
