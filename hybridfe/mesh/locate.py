"""Finding the cell, and the rank, that holds a point.

DOLFINx's bounding boxes give the candidates, and Newton's method solves x(X) = x in each. The cell
in which the point lies deepest gets it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import geometry
from mpi4py import MPI
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.mesh.cells import BATCH_POINTS, CellBatch, Cells
from hybridfe.mesh.rules import depth
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import shared_cores, tiles
from hybridfe.runtime.parallel import to_numpy, to_tensor, together

# How far a point may lie outside a cell, in reference coordinates. A curved cell allows more, since
# the true curve runs just beside it.
SLACK = 1e-8
CURVED_SLACK = 2e-3
# A curved cell may bulge out of the box round its nodes by this share of its size.
BULGE = 0.1
# Between its nodes, a curved cell may reach this many times as far past its chords as they do.
BETWEEN_NODES = 3.0
# Curved cells share a tree of bounding boxes if their sizes lie within a factor 2**OCTAVES.
OCTAVES = 2
# Newton's method needs only a few iterations within a cell. It ends at a step below CONVERGED_STEP,
# and has failed if its last step exceeds FAILED_STEP. Its reference coordinates are clipped to
# NEAR_CELL.
NEWTON_ITERATIONS = 12
CONVERGED_STEP = 1e-9
FAILED_STEP = 1e-6
NEAR_CELL = (-0.5, 1.5)
# The number of (point, node) pairs that Newton's method works on at once.
NEWTON_TILE = 2**18


@dataclass(frozen=True)
class Located:
    """The points of a list that lie in this rank's cells.

    Attributes:
        rows: The index of each held point in the list, (held,).
        cells: The cell of each held point.
        reference, x: The reference and the physical coordinates, each (held, dim).
        total: The number of all points.
    """

    rows: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    x: np.ndarray
    total: int


def as_points(cells: Cells, points: ArrayLike) -> np.ndarray:
    """Check a user's points, and return them as an array of shape (n, dim). Collective."""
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
        off = (np.abs(x[:, cells.dim :] - plane) > SLACK * cells.diameter).any(axis=1)
        if off.any():
            raise InputError(f"the point {x[off][0].tolist()} is outside the domain's plane")
    if len(set(cells.comm.allgather((len(x), float(x.sum()))))) > 1:
        raise InputError("every rank must pass the same points")
    return x[:, : cells.dim].reshape(-1, cells.dim)


def pull_back(cells: Cells, candidates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return each point's reference coordinates in its candidate cell; outside if it is far off."""
    reference, reach = _by_chords(cells, candidates, x)
    curved = ~cells.straight[candidates]
    near = depth(cells.type, reference).min(axis=1) > -reach - CURVED_SLACK
    reference[curved & ~near] = NEAR_CELL[0]
    chosen = np.flatnonzero(curved & near)
    for run in tiles(len(chosen), cells.nodes.shape[1], NEWTON_TILE):
        rows = chosen[run]
        reference[rows] = _by_newton(cells, candidates[rows], x[rows])
    return reference


def _by_chords(cells: Cells, candidates: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return reference coordinates as if the cells were straight, and how far the cells bulge."""
    distinct, which = np.unique(candidates, return_inverse=True)
    offsets = cells.nodes[distinct] - cells.nodes[distinct, :1]
    inverses = np.linalg.inv(offsets[:, cells.axes])
    beyond = -depth(cells.type, offsets @ inverses).min(axis=(1, 2))
    reference = np.einsum("nd,nde->ne", x - cells.nodes[candidates, 0], inverses[which])
    return reference, BETWEEN_NODES * beyond[which]


def _by_newton(cells: Cells, candidates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return reference coordinates in curved cells; outside where the iteration fails."""
    reference = np.tile(cells.reference_centre, (len(x), 1))
    lengths = np.full(len(x), np.inf)
    for _ in range(NEWTON_ITERATIONS):
        rows = np.flatnonzero(lengths >= CONVERGED_STEP)
        if not len(rows):
            break
        image, jacobian = cells.map(candidates[rows], reference[rows, None])
        # Outside a distorted cell its map may fold.
        folded = np.linalg.det(jacobian)[..., None, None] == 0
        jacobian = np.where(folded, np.eye(cells.dim), jacobian)
        step = np.linalg.solve(jacobian[:, 0], (x[rows] - image[:, 0])[..., None])[..., 0]
        reference[rows] = np.clip(reference[rows] + step, *NEAR_CELL)
        lengths[rows] = np.abs(step).max(axis=1)
        outside = -depth(cells.type, reference[rows]).min(axis=1) - CURVED_SLACK
        lengths[rows[outside > lengths[rows]]] = 0  # the further steps would not bring it back
    return np.where(lengths[:, None] < FAILED_STEP, reference, NEAR_CELL[0])


def cells_near(cells: Cells, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the pairs of a point and a cell of this rank that may hold it.

    Return, for each pair, the row of `x`, the cell, the point's reference coordinates, and its
    depth in the cell, which is negative outside.
    """
    padded = np.zeros((len(x), 3))
    padded[:, : cells.dim] = x
    padded[:, cells.dim : cells.gdim] = cells.extra_coordinates
    curved = cells.element.degree > 1
    # The padding of the largest curved cell would cover thousands of the smallest.
    classes = curved * np.floor(np.log2(cells.sizes) / OCTAVES)
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for each in np.unique(classes) if len(x) else ():
        own = np.flatnonzero(classes == each).astype(np.int32)
        padding = (BULGE if curved else SLACK) * cells.sizes[own].max()
        with cells.unmoved():
            tree = geometry.bb_tree(cells.mesh, cells.dim, entities=own, padding=padding)
        hits = geometry.compute_collisions_points(tree, padded)
        pairs.append(np.array([np.arange(len(x)).repeat(np.diff(hits.offsets)), hits.array]))
    rows, candidates = np.hstack(pairs)
    reference = pull_back(cells, candidates, x[rows])
    return rows, candidates, reference, depth(cells.type, reference).min(axis=1)


def locate(cells: Cells, x: np.ndarray, *, strict: bool = True) -> Located:
    """Assign each point to one cell of one rank. Collective.

    A point outside the domain raises an `InputError` if `strict`, and is left out otherwise.
    """
    rows, candidates, reference, inside = cells_near(cells, x)
    order = np.lexsort((-inside, rows))
    best = order[np.unique(rows[order], return_index=True)[1]]
    own_depth = np.full(len(x), -np.inf)
    own_depth[rows[best]] = inside[best]
    deepest = own_depth.copy()
    cells.comm.Allreduce(MPI.IN_PLACE, deepest, MPI.MAX)
    outside = deepest < -(SLACK if cells.element.degree == 1 else CURVED_SLACK)
    if strict and outside.any():
        raise InputError(
            f"the point {x[outside][0].tolist()} is outside the domain "
            f"({outside.sum()} of {len(x)} points are)"
        )
    holder = np.where((own_depth == deepest) & ~outside, cells.comm.rank, -1)
    cells.comm.Allreduce(MPI.IN_PLACE, holder, MPI.MAX)
    mine = best[holder[rows[best]] == cells.comm.rank]
    return Located(rows[mine], candidates[mine], reference[mine], x[rows[mine]], len(x))


def values_at(
    cells: Cells, points: ArrayLike, jets: Callable[[CellBatch], Tensor], components: int
) -> np.ndarray:
    """Return a function's values and gradients at a user's points, on every rank. Collective.

    The result has the shape (n, 1 + gdim, components).
    """
    held = locate(cells, as_points(cells, points))
    values = np.zeros((held.total, 1 + cells.gdim, components))
    with shared_cores(cells.comm):
        for run in tiles(len(held.rows), 1, BATCH_POINTS):
            batch = cells.scattered(held.cells[run], held.reference[run])
            # The points as given, to the last bit.
            batch = replace(batch, x=to_tensor(held.x[run, None], cells.device))
            values[held.rows[run], : 1 + cells.dim] = to_numpy(jets(batch))[:, :, 0]
    return np.asarray(cells.comm.allreduce(values))
