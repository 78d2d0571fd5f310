"""Quadrature on the parts of 1D and 2D cells that lie in convex pieces, to follow kinks."""

from collections.abc import Iterator

import basix
import numpy as np

from hybridfe.fe.cells import Cells, Patch
from hybridfe.fe.rules import Rule, cell_rule

_SIMPLICES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
}


def _clip(simplices: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The parts of simplices (n, vertices, data) where one datum is positive, and their parents."""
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
    parts, parents = [], []
    for count, pairs in recipes:
        chosen = np.flatnonzero(inside == count)
        first, second = (simplices[chosen][:, list(ends)] for ends in zip(*pairs, strict=True))
        drop = first[..., column] - second[..., column]
        share = first[..., column] / np.where(drop == 0, 1, drop)
        parts.append(first + share[..., None] * (second - first))
        parents.append(chosen)
    return np.concatenate(parts), np.concatenate(parents)


def clipped_patches(
    cells: Cells, planes: np.ndarray, order: int
) -> Iterator[tuple[np.ndarray, Patch]]:
    """Patches on the pieces {x: n·x + c > 0 for (n, c) in planes[i]}, with each group's i."""
    whole = cell_rule(cells.type, order)
    simplex = cell_rule(
        basix.CellType.interval if cells.dim == 1 else basix.CellType.triangle, order
    )
    split = np.array(_SIMPLICES[cells.type.name])
    batch, step = max(1, 2**18 // max(1, cells.count)), max(1, 2**14 // len(whole.points))
    for first in range(0, len(planes), batch):
        own = planes[first : first + batch]
        levels = (
            np.einsum("cvd,phd->pcvh", cells.vertex_x, own[..., :-1], optimize=True)
            + own[:, None, None, :, -1]
        )
        covered = (levels >= 0).all(axis=(2, 3))
        pieces, owners = np.nonzero(covered)
        for run in (slice(i, i + step) for i in range(0, len(pieces), step)):
            yield first + pieces[run], cells.patch(owners[run], whole)
        pieces, owners = np.nonzero((levels > 0).any(axis=2).all(axis=2) & ~covered)
        corners = np.broadcast_to(cells.corners, (len(pieces), *cells.corners.shape))
        data = np.concatenate([corners, levels[pieces, owners]], axis=2)
        simplices = data[:, split].reshape(-1, cells.dim + 1, data.shape[2])
        pairs = np.repeat(np.arange(len(pieces)), len(split))
        for column in range(cells.dim, data.shape[2]):
            simplices, parents = _clip(simplices, column)
            pairs = pairs[parents]
        for run in (slice(i, i + step) for i in range(0, len(pairs), step)):
            vertices = simplices[run, :, : cells.dim]
            edges = vertices[:, 1:] - vertices[:, :1]
            weights = np.abs(np.linalg.det(edges))[:, None] * simplex.weights
            rule = Rule(vertices[:, :1] + simplex.points @ edges, weights)
            yield first + pieces[pairs[run]], cells.patch(owners[pairs[run]], rule)
