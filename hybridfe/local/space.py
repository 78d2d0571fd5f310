"""The space of the local hybrid: a degree for each leaf, and powers of r at marked vertices.

Two nested spaces are numbered together. The solution lies in the *coarse* one. The *rich* one has
two more degrees and the probe, and serves the estimate. Only the functions of vertices and edges
get global numbers, since the interiors are condensed. An edge has the lower degree of its leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybridfe.local.basis import Basis, basis_for
from hybridfe.mesh.geometry import Geometry, facet_slots
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.models.powers import powers_for

# One degree would miss every other term of a solution that is even or odd on a leaf.
ENRICHMENT = 2


@dataclass(frozen=True)
class LocalSpace:
    """Made by `space_on`, which sorts the leaves' vertices and gives each fan one degree.

    Attributes:
        degrees: Of the coarse space, for each leaf.
        octaves: For each marked vertex, its lowest exponent is about 2^−octave. Zero elsewhere.
    """

    geometry: Geometry
    degrees: np.ndarray
    octaves: np.ndarray

    @property
    def mesh(self) -> Subdivision:
        return self.geometry.mesh

    @cached_property
    def leaf_octaves(self) -> np.ndarray:
        return self.octaves[self.mesh.vertices[:, 0]]

    def facet_octaves(self, leaves: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Only edges that start at a marked vertex carry powers."""
        return self.leaf_octaves[leaves] * (facets > 0) * (self.mesh.dim > 1)

    def basis(self, dim: int, degree: int, octave: int) -> Basis:
        """The rich basis on a leaf or on a facet, for a degree of the coarse space."""
        rich = int(degree) + ENRICHMENT
        return basis_for(
            dim, rich, powers_for(self.mesh.dim, int(octave), rich) if octave else None
        )

    def kinds(self, leaves: np.ndarray) -> Iterator[tuple[Basis, np.ndarray]]:
        """Each basis that some of these leaves have, with those leaves."""
        names = self.degrees[leaves] + 1j * self.leaf_octaves[leaves]
        for name in np.unique(names):
            yield self.basis(self.mesh.dim, name.real, name.imag), leaves[names == name]

    def facet_kinds(
        self, leaves: np.ndarray, facets: np.ndarray
    ) -> Iterator[tuple[Basis, np.ndarray, np.ndarray]]:
        """The same for facets. Those of lower degree share a basis, and leave its end unused."""
        octaves = self.facet_octaves(leaves, facets)
        for octave in np.unique(octaves):
            own = octaves == octave
            degree = self.degrees[leaves[own]].max()
            yield self.basis(self.mesh.dim - 1, degree, octave), leaves[own], facets[own]

    @cached_property
    def _edge_counts(self) -> np.ndarray:
        """For each edge: its rich functions, and the start and the end of its coarse ones."""
        mesh = self.mesh
        if mesh.dim == 1:
            return np.zeros((3, 0), dtype=np.int64)
        degrees = np.full(mesh.edges.max() + 1, self.degrees.max())
        np.minimum.at(degrees, mesh.edges.ravel(), self.degrees.repeat(3))
        octaves = np.zeros_like(degrees)
        octaves[mesh.edges[:, 1:]] = self.leaf_octaves[:, None]
        counts = np.array([degrees - 1 + ENRICHMENT, 0 * degrees, degrees - 1])
        names = degrees + 1j * octaves
        for name in np.unique(names[octaves > 0]):
            rich, coarse = (
                len(powers_for(mesh.dim, int(name.imag), int(name.real) + more).rates)
                for more in (ENRICHMENT, 0)
            )
            counts[:, names == name] = [[rich], [1], [coarse]]  # the probe comes first
        return counts

    @cached_property
    def _edge_starts(self) -> np.ndarray:
        counts = self._edge_counts[0]
        return len(self.mesh.x) + np.cumsum(counts) - counts

    @cached_property
    def is_coarse(self) -> np.ndarray:
        """Which of the numbered functions are in the coarse space."""
        counts, first, last = self._edge_counts
        numbers = len(self.mesh.x) + np.arange(counts.sum())
        positions = numbers - self._edge_starts.repeat(counts)
        on_edges = (first.repeat(counts) <= positions) & (positions < last.repeat(counts))
        return np.concatenate([np.ones(len(self.mesh.x), dtype=bool), on_edges])

    @cached_property
    def interior_size(self) -> int:
        """The number of coarse functions inside the leaves."""
        kinds = self.kinds(np.arange(len(self.mesh)))
        return sum(len(leaves) * int(coarse_part(b)[b.outer :].sum()) for b, leaves in kinds)

    def numbers(self, basis: Basis, leaves: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        """The numbers of the outer functions of leaves, or of all on facets; −1 if unused."""
        mesh = self.mesh
        if facets is None:
            vertices = mesh.vertices[leaves]
            on_edges = slice(mesh.dim + 1, basis.outer)
            edges = mesh.edges[leaves][:, basis.entities[on_edges]]
        else:
            vertices = mesh.vertices[leaves[:, None], facet_slots(mesh.dim)[facets]]
            on_edges = slice(mesh.dim, None)
            edges = mesh.edges[leaves, facets, None] if mesh.dim > 1 else vertices[:, :0]
        positions = basis.positions[on_edges]
        used = positions < self._edge_counts[0][edges]
        return np.hstack([vertices, np.where(used, self._edge_starts[edges] + positions, -1)])


def coarse_part(basis: Basis) -> np.ndarray:
    """Which functions of a rich basis are in the coarse space."""
    return basis.levels <= basis.degree - ENRICHMENT


def space_on(
    geometry: Geometry, mesh: Subdivision, degrees: np.ndarray, octaves: np.ndarray
) -> LocalSpace:
    """The space on another subdivision of the same cells. Its marked vertices must be isolated."""
    octaves = padded(octaves, len(mesh.x))
    mesh = mesh.ordered(octaves > 0)
    apexes = mesh.vertices[:, 0]
    degrees = np.where(octaves[apexes] > 0, mesh.at_vertices(degrees)[apexes], degrees)
    return LocalSpace(replace(geometry, mesh=mesh), degrees, octaves)


def padded(at_vertices: np.ndarray, count: int, fill: float = 0) -> np.ndarray:
    """Values at the vertices of a subdivision, for one that has more."""
    values = np.full((count, *at_vertices.shape[1:]), fill, dtype=at_vertices.dtype)
    values[: len(at_vertices)] = at_vertices
    return values
