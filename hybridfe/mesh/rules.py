"""Quadrature rules on reference cells and their facets: plain, or graded towards points.

A graded rule cuts the cell into cones from the point, its *apex*, and takes Duffy's rule on each.
Along the rays it substitutes r = t⁴.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from math import ceil
from typing import Any

import basix
import numpy as np
import torch
from basix import CellType
from scipy.special import roots_legendre
from torch import Tensor

from hybridfe.runtime.parallel import to_tensor

type Apexes = tuple[tuple[float, ...], ...]

# r = t⁴ turns the r^λ of a corner into a function that Gauss integrates well.
GRADING = 4
# The grading raises the degree of polynomials, so the rays get this many times the points.
RADIAL_EXCESS = 1.7
# The barycentric pieces of a cell are half its size, and need only this share of its points.
PIECE_SHARE = 0.75
# An apex lies on a facet if it is within this distance, in reference coordinates.
APEX_ON_FACET = 1e-10
# The decimals to which apexes are rounded, so that equal apexes share a cached rule.
APEX_DIGITS = 13
# The rounding error of one shape function or coordinate, and that of a sum of shape functions.
VALUE_ROUNDING = 1e-15
SUM_ROUNDING = 1e-13


@dataclass(eq=False)
class Rule:
    """Points in a reference cell, and their weights.

    Attributes:
        points: The points, (points, dim), or (cells, points, dim) if each cell has its own.
        weights: The weights, shaped like `points` without its last axis.
        facet: The local facet that the points lie on, if any; or one facet for each cell.
        graded: Whether the points crowd towards an apex.
        tables: A cache of the basis functions at the points.
    """

    points: np.ndarray
    weights: np.ndarray
    facet: Any = None
    graded: bool = False
    tables: dict = field(default_factory=dict)


def tabulate(element: Any, rule: Rule, device: torch.device) -> Tensor:
    """Return a Basix element's values and reference gradients at the points of a rule.

    The table has the shape (1 or cells, 1 + dim, points, basis), and is cached in the rule.
    """
    variants = element.lagrange_variant, element.dpc_variant, element.discontinuous
    key = element.family, element.degree, *variants, *element.dof_ordering, device
    if key not in rule.tables:
        points = rule.points if rule.points.ndim == 3 else rule.points[None]
        flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
        table = np.zeros((1 + flat.shape[1], 0))
        if len(flat):  # Basix may abort on no points
            table = np.asarray(element.tabulate(1, flat))[..., 0]
        table = table.reshape(len(table), *points.shape[:2], element.dim).swapaxes(0, 1)
        rule.tables[key] = to_tensor(table, device)
    return rule.tables[key]


def snapped(values: Tensor) -> Tensor:
    """Return shape functions that are exactly 0 or 1 where they nearly are.

    Points on vertices and facets must land there exactly, since r^λ and atan2 magnify rounding.
    """
    at_node = values.amax(dim=-1, keepdim=True) > 1 - VALUE_ROUNDING
    # Cubics pass 1 elsewhere too.
    at_node &= values.abs().sum(dim=-1, keepdim=True) < 1 + SUM_ROUNDING
    return torch.where(at_node | (values.abs() < VALUE_ROUNDING), values.round(), values)


def shape_values(element: Any, points: np.ndarray) -> np.ndarray:
    """Return the `snapped` shape functions of a geometry's element, (points, nodes)."""
    table = element.tabulate(0, np.ascontiguousarray(points))[0, ..., 0]
    return snapped(torch.from_numpy(table)).numpy()


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of the Gauss–Legendre rule on (0, 1)."""
    points, weights = roots_legendre(count)
    return (points + 1) / 2, weights / 2


def facet_type(cell: CellType) -> CellType:
    return basix.cell.subentity_types(cell)[-2][0]


def facet_vertices(cell: CellType) -> np.ndarray:
    """Return the reference coordinates of each facet's vertices, (facets, vertices, tdim)."""
    return basix.geometry(cell)[np.array(basix.topology(cell)[-2])]


def depth(cell: CellType, points: np.ndarray) -> np.ndarray:
    """Return the signed distance of reference points from each facet, negative outside."""
    normals = basix.cell.facet_outward_normals(cell)
    return np.einsum("...ft,ft->...f", facet_vertices(cell)[:, 0] - points[..., None, :], normals)


def _plain(cell: CellType, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points, (n, dim), and weights that are exact for the degree 2 `order` − 1."""
    if cell == CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if cell == CellType.interval:
        points, weights = gauss(order)
        return points[:, None], weights
    points, weights = basix.make_quadrature(cell, 2 * order - 1)  # type: ignore[assignment]
    return points, weights


def _cone(apex: np.ndarray, base: np.ndarray, order: int, graded: bool) -> tuple[np.ndarray, ...]:
    """Return Duffy's rule on the cone from an apex to a flat base, given by its vertices."""
    dim = len(apex)
    shape = (CellType.point, CellType.interval, CellType.triangle, CellType.quadrilateral)
    on_base, base_weights = _plain(shape[len(base) - 1], order)
    edges = base[1:dim] - base[0]
    rays = base[0] + on_base @ edges - apex
    height = abs(np.linalg.det(np.vstack([edges, base[:1] - apex])))
    t, t_weights = gauss(ceil(RADIAL_EXCESS * order) if graded else order)
    power = GRADING if graded else 1
    radial_weights = t_weights * power * t ** (power * dim - 1)
    points = apex + t[:, None, None] ** power * rays
    return points.reshape(-1, dim), height * np.outer(radial_weights, base_weights).ravel()


def _barycentric_pieces(cell: CellType) -> list[np.ndarray]:
    """Return the simplices of a cell's barycentric subdivision, each with a cell vertex first."""
    vertices = basix.geometry(cell)
    entities = basix.topology(cell)
    chains = [[vertex] for vertex in entities[0]]
    for level in entities[1:]:
        chains = [[*chain, e] for chain in chains for e in level if set(chain[-1]) <= set(e)]
    return [np.array([vertices[entity].mean(axis=0) for entity in chain]) for chain in chains]


@lru_cache(maxsize=128)
def cell_rule(cell: CellType, order: int, apexes: Apexes = ()) -> Rule:
    """Return a rule with about `order` points in each direction, graded towards the `apexes`.

    One apex may lie anywhere in the closed cell; several must be vertices.
    """
    if not apexes or cell == CellType.point:
        return Rule(*_plain(cell, order))
    targets = np.array(apexes)
    if len(targets) == 1:
        bases = facet_vertices(cell)[depth(cell, targets[0]) > APEX_ON_FACET]
        cones = [_cone(targets[0], base, order, True) for base in bases]
    else:
        cones = [
            _cone(piece[0], piece[1:], ceil(PIECE_SHARE * order), tuple(piece[0]) in apexes)
            for piece in _barycentric_pieces(cell)
        ]
    points, weights = (np.concatenate(part) for part in zip(*cones, strict=True))
    return Rule(points, weights, graded=True)


@lru_cache(maxsize=128)
def facet_rule(cell: CellType, facet: int, order: int, apexes: Apexes = ()) -> Rule:
    """Return a rule on one facet, in the cell's coordinates, graded towards the apexes on it."""
    vertices = facet_vertices(cell)[facet]
    edges = vertices[1 : vertices.shape[1]] - vertices[0]
    on_facet = [a for a in map(np.array, apexes) if abs(depth(cell, a)[facet]) < APEX_ON_FACET]
    projected = ((a - vertices[0]) @ np.linalg.pinv(edges) for a in on_facet)
    local = tuple(tuple(a.round(APEX_DIGITS)) for a in projected)
    rule = cell_rule(facet_type(cell), order, local)
    measure = np.sqrt(np.linalg.det(edges @ edges.T))
    return Rule(vertices[0] + rule.points @ edges, measure * rule.weights, facet, rule.graded)


def sample_rule(points: np.ndarray, facet: int | np.ndarray | None = None) -> Rule:
    """Return a rule with unit weights, for evaluating at some points."""
    return Rule(points, np.ones(points.shape[:-1]), facet)
