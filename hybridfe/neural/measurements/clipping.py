"""Quadrature on the parts of 1D and 2D cells that lie in convex pieces, to follow kinks.

A piece is an intersection of half-spaces n·x + c > 0. A cell that it cuts is split into simplices,
and those are clipped by one half-space after the other.
"""

from collections.abc import Iterator

import basix
import numpy as np

from hybridfe.mesh.cells import BATCH_POINTS, CellBatch, Cells
from hybridfe.mesh.rules import Rule, cell_rule
from hybridfe.runtime.hardware import tiles

# Each point of a clipped cell has a basis table of its own, so these batches are smaller.
CLIPPED_POINTS = BATCH_POINTS // 2
_SIMPLICES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
}


def _clip(simplices: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of simplices (n, vertices, data) where a datum is positive, and parents."""
    order = np.argsort(-simplices[..., column], axis=1)
    simplices = np.take_along_axis(simplices, order[..., None], axis=1)
    inside = (simplices[..., column] > 0).sum(axis=1)
    vertices = simplices.shape[1]
    # A part's vertices, by how many are inside: an old vertex (i, i), or a crossing (i, j).
    recipes = [
        (vertices, [(i, i) for i in range(vertices)]),
        (1, [(0, j) for j in range(vertices)]),
    ]
    if vertices == 3:
        recipes += [(2, [(0, 0), (1, 1), (1, 2)]), (2, [(0, 0), (1, 2), (0, 2)])]
    parts = []
    parents = []
    for count, pairs in recipes:
        chosen = np.flatnonzero(inside == count)
        first, second = (simplices[chosen][:, list(ends)] for ends in zip(*pairs, strict=True))
        drop = first[..., column] - second[..., column]
        share = first[..., column] / np.where(drop == 0, 1, drop)
        parts.append(first + share[..., None] * (second - first))
        parents.append(chosen)
    return np.concatenate(parts), np.concatenate(parents)


def clipped_batches(
    cells: Cells, planes: np.ndarray, order: int
) -> Iterator[tuple[np.ndarray, CellBatch]]:
    """Yield the piece of each group of points, and the batch, for a quadrature on convex pieces.

    `planes` holds (n, c) for each half-space, with the shape (pieces, half-spaces, dim + 1).
    """
    whole = cell_rule(cells.type, order)
    simplex = cell_rule(basix.CellType["interval" if cells.dim == 1 else "triangle"], order)
    for some in tiles(len(planes), cells.count * len(cells.corners) * planes.shape[1]):
        own = planes[some]
        levels = np.einsum("cvd,phd->pcvh", cells.vertex_x, own[..., :-1], optimize=True)
        levels += own[:, None, None, :, -1]
        covered = (levels >= 0).all(axis=(2, 3))
        pieces, owners = np.nonzero(covered)
        for run in tiles(len(pieces), len(whole.points), CLIPPED_POINTS):
            yield some.start + pieces[run], cells.batch(owners[run], whole)
        pieces, owners = np.nonzero((levels > 0).any(axis=2).all(axis=2) & ~covered)
        simplices, pairs = _clipped(cells, levels[pieces, owners])
        for run in tiles(len(pairs), len(whole.points), CLIPPED_POINTS):
            origins = simplices[run, :1]
            edges = simplices[run, 1:] - origins
            weights = np.abs(np.linalg.det(edges))[:, None] * simplex.weights
            rule = Rule(origins + simplex.points @ edges, weights)
            yield some.start + pieces[pairs[run]], cells.batch(owners[pairs[run]], rule)


def _clipped(cells: Cells, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of some cells that lie in their pieces, and the row of `levels` for each.

    `levels` is n·x + c at the vertices, (cells, vertices, half-spaces). The parts are simplices in
    reference coordinates, (parts, dim + 1, dim).
    """
    split = np.array(_SIMPLICES[cells.type.name])
    corners = np.broadcast_to(cells.corners, (len(levels), *cells.corners.shape))
    data = np.concatenate([corners, levels], axis=2)
    simplices = data[:, split].reshape(-1, cells.dim + 1, data.shape[2])
    rows = np.arange(len(levels)).repeat(len(split))
    for column in range(cells.dim, data.shape[2]):
        simplices, parents = _clip(simplices, column)
        rows = rows[parents]
    return simplices[..., : cells.dim], rows
