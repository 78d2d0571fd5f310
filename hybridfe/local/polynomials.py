"""Hierarchical polynomials on the reference simplex, and Gauss rules there.

The basis starts with 1 and the coordinates, so a constant has no share in any gradient, not even
by rounding. Bubbles of the edges and of the interior follow, as products of Jacobi polynomials
(Karniadakis and Sherwin). All are stored as combinations of Basix's orthonormal polynomials.
"""

from functools import lru_cache
from math import comb

import basix
import numpy as np
from scipy.special import eval_jacobi

from hybridfe.fe.rules import gauss

SIMPLICES = (basix.CellType.point, basix.CellType.interval, basix.CellType.triangle)
# Besides the number of an edge, a function may belong to:
VERTEX = -1
INTERIOR = -2


@lru_cache(maxsize=128)
def gauss_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, dim) and weights, `count` in each direction."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    if dim == 1:
        points, weights = gauss(count)
        return points[:, None], weights
    rule = basix.make_quadrature(SIMPLICES[dim], 2 * count - 1, basix.QuadratureType.gauss_jacobi)
    return np.asarray(rule[0]), np.asarray(rule[1])


def orthonormal(degree: int, points: np.ndarray, order: int = 0) -> np.ndarray:
    """Values, and with `order` 1 gradients: (1 or 1 + dim, points, polynomials by degree)."""
    dim = points.shape[1]
    if dim == 0:
        return np.ones((1, len(points), 1))
    table = basix.polynomials.tabulate_polynomial_set(
        SIMPLICES[dim], basix.PolysetType.standard, degree, order, np.ascontiguousarray(points)
    )
    return np.asarray(table).mT


def _edge_bubble(first: np.ndarray, second: np.ndarray, degree: int, weight: int = 1) -> np.ndarray:
    """For `weight` 1, these are orthonormal in H¹₀ along the edge between two vertices."""
    total = first + second
    jacobi = eval_jacobi(degree - 2, weight, weight, (second - first) / total)
    return first * second * total ** (degree - 2) * jacobi * (2 * degree - 1) ** 0.5 / (degree - 1)


@lru_cache(maxsize=128)
def hierarchical(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The expansions (polynomials, functions), and each function's entity and degree."""
    points, weights = gauss_rule(dim, degree + 1)
    barycentric = np.vstack([1 - points.sum(axis=1), points.T])
    functions = [(np.ones(len(points)), VERTEX, 0)]
    functions += [(coordinate, VERTEX, 1) for coordinate in points.T]
    degrees = range(2, degree + 1)
    if dim == 1:
        functions += [
            (_edge_bubble(barycentric[0], barycentric[1], k), INTERIOR, k) for k in degrees
        ]
    if dim == 2:
        for edge in range(3):
            first, second = np.delete(barycentric, edge, axis=0)
            functions += [(_edge_bubble(first, second, k), edge, k) for k in degrees]
        first, second, third = barycentric
        for total in range(3, degree + 1):
            for k in range(2, total):
                upward = third * eval_jacobi(total - k - 1, 2 * k + 1, 2, 2 * third - 1)
                values = _edge_bubble(first, second, k, weight=2) * upward
                functions.append((values / (total * np.sqrt(weights @ values**2)), INTERIOR, total))
    columns, entities, levels = (np.array(part) for part in zip(*functions, strict=True))
    expansions = orthonormal(degree, points)[0].T @ (columns * weights).T
    sizes = np.array([comb(level + dim, dim) for level in levels])
    expansions[np.arange(len(expansions))[:, None] >= sizes] = 0
    return expansions, entities, levels


def tabulate(degree: int, points: np.ndarray) -> np.ndarray:
    """The hierarchical basis and its gradients, of shape (1 + dim, points, functions)."""
    return orthonormal(degree, points, 1) @ hierarchical(points.shape[1], degree)[0]
