"""Hierarchical polynomials on the reference simplex, and Gauss rules there.

The basis starts with 1 and the coordinates, so a constant has no share in any gradient, not even
by rounding. Bubbles of the edges, the faces and the interior follow, as products of Jacobi
polynomials (Karniadakis and Sherwin). All are stored in Basix's orthonormal polynomials.
"""

from functools import cache, lru_cache
from itertools import combinations, product
from math import comb

import basix
import numpy as np
from scipy.special import eval_jacobi

from hybridfe.mesh.rules import gauss
from hybridfe.mesh.simplex import entities_of

SIMPLICES = [basix.CellType[name] for name in ("point", "interval", "triangle", "tetrahedron")]
# The highest degree of Xiao and Gimbutas' rules on a tetrahedron. They have a third of the points
# of a product rule.
COMPACT_RULES = 15
# The entity codes of functions that belong to no edge or face. Edges and faces count from zero.
VERTEX = -1
INTERIOR = -2


@lru_cache(maxsize=128)
def gauss_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points (n, dim) and weights that are exact for degree 2 `count` − 2.

    A product rule has `count` points in each direction.
    """
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    if dim == 1:
        points, weights = gauss(count)
        return points[:, None], weights
    compact = dim == 3 and 2 * count - 2 <= COMPACT_RULES
    kind = basix.QuadratureType.default if compact else basix.QuadratureType.gauss_jacobi
    rule = basix.make_quadrature(SIMPLICES[dim], 2 * count - 2, kind)
    return np.asarray(rule[0]), np.asarray(rule[1])


def orthonormal(degree: int, points: np.ndarray, order: int = 0) -> np.ndarray:
    """Tabulate the orthonormal polynomials, with their gradients if `order` is 1.

    The shape is (1 or 1 + dim, points, polynomials), and the polynomials are sorted by degree.
    """
    dim = points.shape[1]
    if dim == 0:
        return np.ones((1, len(points), 1))
    table = basix.polynomials.tabulate_polynomial_set(
        SIMPLICES[dim], basix.PolysetType.standard, degree, order, np.ascontiguousarray(points)
    )
    return np.asarray(table).mT


def _edge_bubble(first: np.ndarray, second: np.ndarray, degree: int, weight: int = 1) -> np.ndarray:
    """Return an edge's bubble of one degree, given the barycentric coordinates of its ends.

    For `weight` 1, the bubbles are orthonormal in H¹₀ along the edge.
    """
    total = first + second
    jacobi = eval_jacobi(degree - 2, weight, weight, (second - first) / total)
    return first * second * total ** (degree - 2) * jacobi * (2 * degree - 1) ** 0.5 / (degree - 1)


def _bubble(coordinates: np.ndarray, degrees: tuple[int, ...]) -> np.ndarray:
    """Return one bubble of a face or a tetrahedron, given its barycentric coordinates.

    The factors in the first k + 2 coordinates have the total degree `degrees[k]`.
    """
    values = _edge_bubble(coordinates[0], coordinates[1], degrees[0], weight=2)
    for k in range(1, len(degrees)):
        total = coordinates[: k + 2].sum(axis=0)
        last = coordinates[k + 1]
        added = degrees[k] - degrees[k - 1] - 1
        jacobi = eval_jacobi(added, 2 * degrees[k - 1] + k, 2, 2 * last / total - 1)
        values = values * last * total**added * jacobi
    return values


def _barycentric(points: np.ndarray) -> np.ndarray:
    return np.vstack([1 - points.sum(axis=1), points.T])


def _bubbles(coordinates: np.ndarray, degree: int) -> list[np.ndarray]:
    """Return all bubbles of one degree on the entity with these barycentric coordinates."""
    if len(coordinates) == 2:
        return [_edge_bubble(coordinates[0], coordinates[1], degree)]
    each = [(*lower, degree) for lower in combinations(range(2, degree), len(coordinates) - 2)]
    return [_bubble(coordinates, degrees) / (degree * _norm(degrees)) for degrees in each]


@cache
def _norm(degrees: tuple[int, ...]) -> float:
    """Return the L² norm of a bubble on its reference simplex."""
    points, weights = gauss_rule(len(degrees), degrees[-1] + 1)
    return float(np.sqrt(weights @ _bubble(_barycentric(points), degrees) ** 2))


def _entities(dim: int) -> list[tuple[int, tuple[int, ...]]]:
    """List the entities that have bubbles, each with its number and its vertices."""
    return [*enumerate(entities_of(dim)), (INTERIOR, tuple(range(dim + 1)))] if dim else []


def layout(dim: int, degree: int) -> np.ndarray:
    """Return each function's degree and entity, (2, functions)."""
    rows = [(0, VERTEX)] + [(1, VERTEX)] * dim
    for (entity, corners), level in product(_entities(dim), range(2, degree + 1)):
        rows += [(level, entity)] * comb(level - 2, len(corners) - 2)
    return np.array(rows).T


@lru_cache(maxsize=128)
def _expansions(dim: int, degree: int) -> np.ndarray:
    """Expand the basis in the orthonormal polynomials, as a matrix (polynomials, functions)."""
    points, weights = gauss_rule(dim, degree + 1)
    barycentric = _barycentric(points)
    columns = [np.ones(len(points)), *points.T]
    for (_, corners), level in product(_entities(dim), range(2, degree + 1)):
        columns += _bubbles(barycentric[list(corners)], level)
    expansions = orthonormal(degree, points)[0].T @ (np.array(columns) * weights).T
    sizes = np.array([comb(level + dim, dim) for level in layout(dim, degree)[0]])
    expansions[np.arange(len(expansions))[:, None] >= sizes] = 0
    return expansions


def tabulate(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the hierarchical basis and its gradients, of shape (1 + dim, points, functions)."""
    return orthonormal(degree, points, 1) @ _expansions(points.shape[1], degree)
