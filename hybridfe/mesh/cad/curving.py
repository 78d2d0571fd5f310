"""Bending the edges and faces of a mesh onto the curves and surfaces of gmsh's model.

An edge on a curve is fitted to it in the curve's own parameter. Any other edge or face on a surface
is projected onto it and fitted, again and again with a rising degree. Only the distance from the
surface counts, so that converges faster than the fit of any fixed parametrization.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import basix
import gmsh
import numpy as np
from scipy.spatial import KDTree

from hybridfe.mesh.cad.simplices import SHAPES, CurvedMesh, barycentric, bubbles

# A projection starts at the nearest point of a grid with GRID points along each parameter. None is
# on the rim, where a seam has two sets of parameters, and a pole has no tangents.
GRID = 48
# Each Gauss–Newton step of a projection cuts the error by the factor distance × curvature. The
# iteration ends at a step below SETTLED times the distance.
PROJECTION_STEPS = 12
SETTLED = 1e-7
# This share of the normal equations' trace keeps them regular at a pole.
DAMPING = 1e-14
# The rounds of projection for a face. It starts from its curved edges, so it needs few.
FACE_ROUNDS = 2
# Bends below this share of the coordinates are rounding, and leave their cells straight.
ROUNDING = 4e-15


@dataclass(frozen=True)
class Carrier:
    """A curve or a surface of gmsh's model, and the edges or faces of the mesh that lie on it.

    Attributes:
        rows: The vertices of each edge or face, in rising order.
        parameters: On a curve, its parameter at each of these vertices.
    """

    dim: int
    tag: int
    rows: np.ndarray
    parameters: np.ndarray | None = None

    @cached_property
    def is_flat(self) -> bool:
        return gmsh.model.getType(self.dim, self.tag) in ("Line", "Plane")

    @cached_property
    def edges(self) -> np.ndarray:
        """The vertices of the mesh's edges on the carrier, with repeats."""
        return self.rows[:, list(combinations(range(self.dim + 1), 2))].reshape(-1, 2)

    def at(self, parameters: np.ndarray) -> np.ndarray:
        """Return the points with these parameters, (points, 3)."""
        return np.reshape(gmsh.model.getValue(self.dim, self.tag, parameters.ravel()), (-1, 3))

    def tangents(self, parameters: np.ndarray) -> np.ndarray:
        """Return the derivatives by the parameters, (points, dim, 3)."""
        slopes = gmsh.model.getDerivative(self.dim, self.tag, parameters.ravel())
        return np.reshape(slopes, (-1, self.dim, 3))

    @cached_property
    def _grid(self) -> tuple[np.ndarray, KDTree]:
        low, high = np.array(gmsh.model.getParametrizationBounds(self.dim, self.tag))
        shares = np.array(list(product((np.arange(GRID) + 0.5) / GRID, repeat=self.dim)))
        parameters = low + shares * (high - low)
        return parameters, KDTree(self.at(parameters))

    def projected(self, x: np.ndarray, start: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return the points of the carrier that are nearest to x, and their parameters."""
        points = x.reshape(-1, 3)
        if self.is_flat:
            tangents = self.tangents(np.zeros(self.dim))[0]
            origin = self.at(np.zeros(self.dim))
            parameters = (points - origin) @ np.linalg.pinv(tangents)
            return (origin + parameters @ tangents).reshape(x.shape), parameters
        if start is None:
            start = self._grid[0][self._grid[1].query(points)[1]]
        parameters = start.reshape(-1, self.dim).copy()
        nearest = self.at(parameters)
        rounding = ROUNDING * np.abs(points).max()
        moving = np.arange(len(points))
        for _ in range(PROJECTION_STEPS):
            tangents = self.tangents(parameters[moving])
            gram = tangents @ tangents.mT
            gram += (DAMPING * np.einsum("nii->n", gram) + rounding**2)[:, None, None] * np.eye(
                self.dim
            )
            gaps = points[moving] - nearest[moving]
            parameters[moving] += _solved(gram, np.einsum("nkd,nd->nk", tangents, gaps))
            nearest[moving] = self.at(parameters[moving])
            left = points[moving] - nearest[moving]
            steps = np.abs(left - gaps).max(axis=1)
            moving = moving[steps > SETTLED * np.abs(left).max(axis=1) + rounding]
            if not len(moving):
                break
        return nearest.reshape(x.shape), parameters


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve systems of size 1 or 2 by Cramer's rule, which is much quicker than LAPACK on those."""
    if sides.shape[1] == 1:
        return np.asarray(sides / matrices[:, 0])
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    first, second = sides.T
    return np.asarray(
        (np.array([d * first - b * second, a * second - c * first]) / (a * d - b * c)).T
    )


def curved(mesh: CurvedMesh, carriers: list[Carrier], degree: int) -> CurvedMesh:
    """Return the mesh with bubbles of a degree, which follow the carriers."""
    degrees = [*range(mesh.degree + 1, degree + 1), degree]
    mesh = mesh.raised(degree)
    edges = mesh.entities[2]
    on_curves = np.zeros(len(edges.rows), dtype=bool)
    reference = _fit_points(1, degree)
    for curve in (carrier for carrier in carriers if carrier.dim == 1):
        on_curves[edges.find(curve.rows)] = True
        if not curve.is_flat:
            true = curve.at(curve.parameters @ barycentric(reference).T)
            _fit(mesh, curve.rows, reference, true.reshape(len(curve.rows), -1, 3), degree)
    for surface in (carrier for carrier in carriers if carrier.dim == 2 and not carrier.is_flat):
        own = np.unique(edges.find(surface.edges))
        _follow(mesh, surface, edges.rows[own[~on_curves[own]]], degrees)
        _follow(mesh, surface, surface.rows, [degree] * FACE_ROUNDS)
    return mesh


def _fit_points(dim: int, degree: int) -> np.ndarray:
    """Return Gauss points, a few more than there are bubbles."""
    return np.asarray(basix.make_quadrature(SHAPES[dim], 2 * degree + 2)[0])


def _follow(mesh: CurvedMesh, surface: Carrier, rows: np.ndarray, degrees: list[int]) -> None:
    """Project some edges or faces onto a surface and fit their bubbles, once for each degree."""
    reference = _fit_points(rows.shape[1] - 1, mesh.degree)
    parameters = None
    for degree in degrees if len(rows) else ():
        true, parameters = surface.projected(mesh.points(rows, reference), parameters)
        _fit(mesh, rows, reference, true, degree)


def _fit(
    mesh: CurvedMesh, rows: np.ndarray, reference: np.ndarray, true: np.ndarray, degree: int
) -> None:
    """Add the bubbles that bring the `reference` points of some entities nearest to `true`."""
    size = rows.shape[1]
    table = bubbles(barycentric(reference), degree)
    gaps = true - mesh.points(rows, reference)
    gaps[np.abs(gaps).max(axis=(1, 2)) < ROUNDING * np.abs(true).max()] = 0
    numbers = mesh.entities[size].find(rows)
    mesh.bends[size][numbers, : table.shape[1]] += np.linalg.pinv(table) @ gaps


def facet_gaps(mesh: CurvedMesh, carriers: list[Carrier]) -> np.ndarray:
    """Return the largest distance of each facet of the mesh from its curve or surface."""
    facets = mesh.entities[mesh.dim]
    gaps = np.zeros(len(facets.rows))
    reference = _fit_points(mesh.dim - 1, mesh.degree + 1)
    for carrier in (carrier for carrier in carriers if carrier.dim == mesh.dim - 1):
        numbers = facets.find(carrier.rows)
        x = mesh.points(carrier.rows, reference)
        start = (
            None if carrier.parameters is None else carrier.parameters @ barycentric(reference).T
        )
        gaps[numbers] = np.linalg.norm(carrier.projected(x, start)[0] - x, axis=2).max(axis=1)
    return gaps
