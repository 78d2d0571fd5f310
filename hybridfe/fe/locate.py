"""Finding the cell, and the rank, that holds a point."""

from dataclasses import dataclass

import numpy as np
from dolfinx import geometry
from mpi4py import MPI
from numpy.typing import ArrayLike

from hybridfe.errors import InputError
from hybridfe.fe.cells import Cells
from hybridfe.fe.rules import depth
from hybridfe.parallel import together


@dataclass
class Located:
    """The points that this rank holds: their rows in the input, their cells, their coordinates."""

    rows: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    x: np.ndarray
    total: int


def as_points(cells: Cells, points: ArrayLike) -> np.ndarray:
    """An (n, dim) array from the shapes in which users give points."""
    with together(cells.comm):
        try:
            x = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"points must be an array of numbers: {error}") from None
        if x.ndim < 2:
            x = x.reshape(-1, 1) if cells.dim == 1 or x.size == 0 else x.reshape(1, -1)
        if x.ndim != 2 or (len(x) and x.shape[1] not in (cells.dim, cells.gdim, 3)):
            raise InputError(f"points must have shape (n, {cells.gdim}), not {np.shape(points)}")
        if not np.isfinite(x).all():
            raise InputError("the points hold NaN or infinity")
        plane = np.append(cells.extra_coordinates, np.zeros(3))[: max(0, x.shape[1] - cells.dim)]
        off = (np.abs(x[:, cells.dim :] - plane) > 1e-8 * cells.diameter).any(axis=1)
        if off.any():
            raise InputError(f"the point {x[off][0].tolist()} is outside the domain's plane")
    if len(set(cells.comm.allgather((len(x), float(x.sum()))))) > 1:
        raise InputError("every rank must pass the same points")
    return x[:, : cells.dim].reshape(-1, cells.dim)


def pull_back(cells: Cells, candidates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each point's reference coordinates in its candidate cell; outside if Newton fails."""
    reference = np.tile(cells.reference_centre, (len(x), 1))
    for _ in range(12):
        image, jacobian = cells.map(candidates, reference[:, None])
        # Outside a distorted cell its map may fold.
        jacobian = np.where(
            np.linalg.det(jacobian)[..., None, None] == 0, np.eye(cells.dim), jacobian
        )
        step = np.linalg.solve(jacobian[:, 0], (x - image[:, 0])[..., None])[..., 0]
        if cells.affine:
            return reference + step
        reference = np.clip(reference + step, -0.5, 1.5)
        if np.abs(step).max(initial=0) < 1e-12:
            break
    return np.where(np.abs(step).max(axis=1, keepdims=True) < 1e-6, reference, -0.5)


def slack(cells: Cells) -> float:
    """How far outside a cell a point may lie. A true curve runs just outside its curved cells."""
    return 1e-8 if cells.element.degree == 1 else 2e-3


def cells_near(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Pairs of a point and a local cell near it, with reference coordinates and depth inside."""
    rows = candidates = np.zeros(0, dtype=np.int64)
    padding = (1e-8 if cells.element.degree == 1 else 0.1) * cells.sizes.max(initial=0)
    owned = np.arange(cells.count, dtype=np.int32)
    if cells.count and len(x):
        tree = geometry.bb_tree(cells.mesh, cells.dim, entities=owned, padding=padding)
        padded = np.zeros((len(x), 3))
        padded[:, : cells.dim], padded[:, cells.dim : cells.gdim] = x, cells.extra_coordinates
        hits = geometry.compute_collisions_points(tree, padded)
        rows, candidates = np.repeat(np.arange(len(x)), np.diff(hits.offsets)), hits.array
    reference = pull_back(cells, candidates, x[rows])
    return rows, candidates, reference, depth(cells.type, reference).min(axis=1)


def locate(cells: Cells, x: np.ndarray, *, strict: bool = True) -> Located:
    """Assign each point to one cell of one rank. Points outside are refused, or else left out."""
    rows, candidates, reference, inside = cells_near(cells, x)
    order = np.lexsort((-inside, rows))
    best = order[np.unique(rows[order], return_index=True)[1]]
    own_depth = np.full(len(x), -np.inf)
    own_depth[rows[best]] = inside[best]
    deepest = own_depth.copy()
    cells.comm.Allreduce(MPI.IN_PLACE, deepest, MPI.MAX)
    outside = deepest < -slack(cells)
    if strict and outside.any():
        raise InputError(
            f"the point {x[outside][0].tolist()} is outside the domain "
            f"({outside.sum()} of {len(x)} points are)"
        )
    holder = np.where((own_depth == deepest) & ~outside, cells.comm.rank, -1)
    cells.comm.Allreduce(MPI.IN_PLACE, holder, MPI.MAX)
    mine = best[holder[rows[best]] == cells.comm.rank]
    return Located(rows[mine], candidates[mine], reference[mine], x[rows[mine]], len(x))
