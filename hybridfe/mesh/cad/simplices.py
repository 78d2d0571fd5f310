"""A mesh of simplices whose edges and faces can be bent, and the Lagrange nodes that result.

An edge or a face with the barycentric coordinates λ is moved by a *bubble* Π λ · q(λ), where q is a
polynomial. Each cell at it takes the same bubble, with its other coordinates shared evenly among
the λ in q. That is Szabó's blending. It keeps the degree of each term, so the map of a cell is as
smooth as its boundary, and polynomials of rising degree converge exponentially on it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Self

import basix
import numpy as np

SHAPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points in a reference simplex."""
    return np.column_stack([1 - points.sum(axis=1), points])


def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Return the element of a curved simplex, with the evenly spaced nodes that files have."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, SHAPES[dim], degree, variant)


def bubbles(coordinates: np.ndarray, degree: int) -> np.ndarray:
    """Tabulate an edge's or a face's bubbles, lowest first, at its barycentric `coordinates`."""
    size = coordinates.shape[1]
    if degree < size:
        return np.zeros((len(coordinates), 0))
    shared = coordinates + (1 - coordinates.sum(axis=1, keepdims=True)) / size
    table = basix.polynomials.tabulate_polynomial_set(
        SHAPES[size - 1], basix.PolysetType.standard, degree - size, 0, shared[:, 1:].copy()
    )
    return coordinates.prod(axis=1, keepdims=True) * np.asarray(table)[0].T


class Entities:
    """The distinct edges, faces or cells of a mesh, as `rows` of rising vertex numbers."""

    def __init__(self, cells: np.ndarray, size: int) -> None:
        rows = cells[:, list(combinations(range(cells.shape[1]), size))].reshape(-1, size)
        self._base = int(cells.max(initial=0)) + 1
        self._keys, first = np.unique(self._keys_of(rows), return_index=True)
        self.rows = rows[first]

    def _keys_of(self, rows: np.ndarray) -> np.ndarray:
        """Return one number for each row, or its bytes if there are too many for that."""
        size = rows.shape[1]
        if self._base**size < 2**63:
            return np.asarray(rows @ self._base ** np.arange(size)[::-1])
        return np.ascontiguousarray(rows, dtype=">u4").view(f"V{4 * size}").ravel()

    def find(self, rows: np.ndarray) -> np.ndarray:
        """Return the number of each row of rising vertex numbers, or −1 if the mesh lacks it."""
        numbers = np.searchsorted(self._keys, self._keys_of(rows)).clip(max=len(self._keys) - 1)
        return np.where((self.rows[numbers] == rows).all(axis=1), numbers, -1)


@dataclass(frozen=True)
class CurvedMesh:
    """A mesh of triangles or tetrahedra with bubbles on their edges and faces.

    Attributes:
        x: The vertices, (vertices, 3).
        cells: The vertices of each cell in rising order, so that all cells orient an entity alike.
        signs: The sign of each cell's Jacobian before anything was moved or bent.
        entities: The edges, faces and cells, by their number of vertices.
        bends: The bubbles' coefficients for edges and for faces, each (entities, bubbles, 3).
    """

    x: np.ndarray
    cells: np.ndarray
    signs: np.ndarray
    entities: dict[int, Entities]
    degree: int
    bends: dict[int, np.ndarray]

    @property
    def dim(self) -> int:
        return int(self.cells.shape[1]) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        """The longest edge of each cell."""
        corners = self.x[self.cells]
        return np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))

    @cached_property
    def determinants(self) -> np.ndarray:
        """The Jacobian determinant of the straight simplex between each cell's vertices."""
        return _determinants(self.x, self.cells)

    def raised(self, degree: int) -> Self:
        """Return a copy with room for the bubbles up to a degree."""
        bends = {
            size: np.pad(own, ((0, 0), (0, comb(degree - 1, size - 1) - own.shape[1]), (0, 0)))
            for size, own in self.bends.items()
        }
        return replace(self, degree=degree, bends=bends)

    def with_bends_of(self, rough: Self, cells: np.ndarray) -> Self:
        """Return a copy in which some cells are bent as in a version of a lower degree."""
        bends = {size: own.copy() for size, own in self.bends.items()}
        for size, theirs in rough.raised(self.degree).bends.items():
            numbers = self.entities[size].find(Entities(self.cells[cells], size).rows)
            bends[size][numbers] = theirs[numbers]
        return replace(self, bends=bends)

    def points(self, simplices: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Map reference points into some edges, faces or cells: (simplices, points, 3)."""
        coordinates = barycentric(reference)
        x = coordinates @ self.x[simplices]
        for size, bends in self.bends.items():
            for slots in combinations(range(simplices.shape[1]), size):
                own = bends[self.entities[size].find(simplices[:, slots])]
                bent = own.any(axis=(1, 2))
                x[bent] += bubbles(coordinates[:, slots], self.degree) @ own[bent]
        return x

    def lagrange_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all nodes, the vertices first, and the nodes of each cell in Basix's order."""
        columns = [self.cells]
        count = len(self.x)
        for level in basix.topology(SHAPES[self.dim])[1:]:
            entities = self.entities[len(level[0])]
            inside = comb(self.degree - 1, len(level[0]) - 1)
            for slots in level:
                firsts = count + inside * entities.find(self.cells[:, slots])
                columns.append(firsts[:, None] + np.arange(inside))
            count += inside * len(entities.rows)
        nodes = np.hstack(columns)
        x = np.zeros((count, 3))
        x[nodes] = self.points(self.cells, np.asarray(lagrange(self.dim, self.degree).points))
        x[: len(self.x)] = self.x
        return x, nodes


def straight_mesh(x: np.ndarray, cells: np.ndarray) -> CurvedMesh:
    """Return the mesh of degree 1 with these vertices and cells."""
    cells = np.sort(cells, axis=1)
    entities = {size: Entities(cells, size) for size in range(2, cells.shape[1] + 1)}
    bends = {size: np.zeros((len(entities[size].rows), 0, 3)) for size in range(2, cells.shape[1])}
    return CurvedMesh(x, cells, np.sign(_determinants(x, cells)), entities, 1, bends)


def _determinants(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    corners = x[cells, : cells.shape[1] - 1]
    return np.asarray(np.linalg.det(corners[:, 1:] - corners[:, :1]))
