"""Cholesky's factorization A = Rᵀ R of the sum of the leaves' matrices, front by front.

No sparse matrix is assembled, and nearly all the work is in products of dense matrices. For solids
of a high degree that is several times quicker than a general sparse solver. `fronts.py` explains
the terms. A *panel* is a run of a front's pivots, with their rows of R.
"""

import ctypes
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack

from hybridfe.hp.linalg.sparse.assembly import Matrices
from hybridfe.hp.linalg.sparse.fronts import Front, Tree, planner, tree_of
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.native import library

# The most pivots in a panel, and the most rows in one product of an update. Products of that size
# run at full speed, and waste little on the lower triangle.
PANEL = 96
STRIP = 128
# The most rows of a front for which `dense.h` is quicker than BLAS.
SMALL_FRONT = 600
# The entries of the leaves' matrices that are formed together. All of them would take as much room
# as the factor, and fewer would make too many small batches.
FORMED_AT_ONCE = 2**22


class Panel(NamedTuple):
    """The rows of R from `start` on: the `inverse` of their triangle, and their other `rows`."""

    start: int
    columns: np.ndarray
    inverse: np.ndarray
    rows: np.ndarray


class Cholesky:
    """The factor of all unknowns that are not kept. Loads are a vector, or columns.

    Attributes:
        order: The unknowns in the order of elimination. The kept ones come last.
    """

    def __init__(self, order: np.ndarray, panels: list[Panel]) -> None:
        self.order = order
        self._panels = panels
        rows = [
            [*(own.ctypes.data for own in (p.inverse, p.rows, p.columns)), p.start, *p.rows.shape]
            for p in panels
        ]
        # These are the kernels' structures `Panel`, which point into the arrays of the panels.
        self._table = np.array(rows, dtype=np.int64).reshape(-1, 6)
        self._widest = max((sum(panel.rows.shape) for panel in panels), default=0)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, list[Panel]]]:
        """Let a copy point into its own panels."""
        return Cholesky, (self.order, self._panels)

    def forward(self, loads: np.ndarray) -> np.ndarray:
        """Return R⁻ᵀ times loads, in the `order`. The last rows are the condensed loads."""
        return self._swept("forward", loads[self.order])

    def backward(self, x: np.ndarray) -> np.ndarray:
        """Return the solutions, given the result of `forward` with the kept unknowns solved for."""
        solutions = np.empty_like(x)
        solutions[self.order] = self._swept("backward", x)
        return solutions

    def _swept(self, kernel: str, x: np.ndarray) -> np.ndarray:
        """Return a copy of `x` that one of the two sweeps has worked on."""
        assert len(x) == len(self.order)
        x = np.array(x, dtype=float, order="C")
        loads = prod(x.shape[1:])
        work = np.empty(2 * loads * self._widest)
        sweep = getattr(kernels(), kernel)
        sweep(self._table.ctypes.data, len(self._table), x.ctypes.data, loads, work.ctypes.data)
        return x


@cache
def kernels() -> ctypes.CDLL | None:
    """Return the functions of `cholesky.c`, or None if they cannot be compiled here."""
    if planner() is None:
        return None
    found = library(Path(__file__).with_suffix(".c"), Path(__file__).parent.with_name("dense.h"))
    if found is not None:
        array, count = ctypes.c_void_p, ctypes.c_int64
        found.add_child.argtypes = found.add_leaves.argtypes = [array, count] * 3
        found.forward.argtypes = found.backward.argtypes = [array, count, array, count, array]
        found.eliminate.argtypes = [array, count, count, count, array, array]
    return found


def cholesky(
    matrices: list[Matrices],
    unknowns: list[np.ndarray],
    dims: list[int],
    kept: np.ndarray,
) -> tuple[Cholesky, np.ndarray, np.ndarray] | None:
    """Factorize Pᵀ K P, apart from the unknowns in the mask `kept`.

    Args:
        matrices: For each batch, the leaves' symmetric matrices K.
        unknowns: For each batch, (leaves, functions, components), with −1 for a fixed coefficient.
        dims: The dimension of each batch's simplices.

    Returns:
        The factor, the Schur complement of the kept unknowns, and the diagonal of the whole matrix.
        None if a pivot is not positive, or if there are no `kernels`.
    """
    native = kernels()
    if native is None:
        return None
    components = unknowns[0].shape[2] if unknowns else 1
    unknowns = [own.reshape(len(own), own.shape[1] * components) for own in unknowns]
    tree = tree_of(unknowns, kept, is_solid=3 in dims)
    size = len(kept)
    ranks = np.append(tree.order.argsort(), size)
    ranked = [np.ascontiguousarray(ranks[own], dtype=np.int64) for own in unknowns]
    matrices = [own if callable(own) else _by_rows(own) for own in matrices]
    tables = _leaf_tables(tree, matrices, ranked, [components * dim for dim in dims])
    # One array for the whole factor gets huge pages, and so far fewer page faults.
    storage = np.empty(sum(map(_stored, tree.fronts)))
    where = np.zeros(size + 1, dtype=np.int64)
    diagonal = np.zeros(size)
    slack = ctypes.c_int64.in_dll(native, "slack").value
    panels: list[Panel] = []
    waiting: list[tuple[np.ndarray, np.ndarray]] = []
    for front, leaves in zip(tree.fronts, tables, strict=True):
        own = np.append(np.arange(front.start, front.end), front.border)
        # One more row and column take the coefficients that are fixed.
        stride = len(own) + 1 + slack
        dense = np.zeros((stride, stride))
        where[own] = np.arange(len(own))
        where[size] = len(own)
        target = dense.ctypes.data, stride
        native.add_leaves(*target, leaves.ctypes.data, len(leaves), where.ctypes.data, components)
        dense = dense[: len(own), : len(own)]
        diagonal[own] += dense.diagonal()
        for _ in range(front.children):
            child, border = waiting.pop()
            places = where[border]
            source = child.ctypes.data, child.strides[0] // child.itemsize
            native.add_child(*target, *source, places.ctypes.data, len(places))
        for run in tiles(front.end - front.start, 1, PANEL):
            count = run.stop - run.start
            block = storage[: count * len(dense)]
            storage = storage[len(block) :]
            inverse = block[: count**2].reshape(count, count)
            rows = block[count**2 :].reshape(count, -1)
            if not _eliminate(native, dense, inverse, rows):
                return None
            panels.append(Panel(front.start + run.start, own[run.stop :], inverse, rows))
            dense = dense[count:, count:]
        waiting.append((dense, front.border))
    upper = waiting[0][0]
    return Cholesky(tree.order, panels), np.triu(upper) + np.triu(upper, 1).T, diagonal[ranks[:-1]]


def _stored(front: Front) -> int:
    """Return the number of entries in the panels of a front."""
    pivots = front.end - front.start
    size = pivots + len(front.border)
    return sum((run.stop - run.start) * (size - run.start) for run in tiles(pivots, 1, PANEL))


def _by_rows(matrices: np.ndarray) -> np.ndarray:
    """Return symmetric matrices with contiguous rows; as a view, if their columns are."""
    for own in matrices, matrices.mT:
        if own.dtype == float and own.strides[2] == own.itemsize:
            return own
    return np.ascontiguousarray(matrices, dtype=float)


def _leaf_tables(
    tree: Tree, matrices: list[Matrices], ranked: list[np.ndarray], differences: list[int]
) -> Iterator[np.ndarray]:
    """Yield for each front its leaves, as the structures `Leaf` that point into the arrays.

    A leaf belongs to the front that eliminates the first of its unknowns. Matrices are formed for a
    run of fronts at a time, so a table is valid only until the next is asked for.
    """
    ends = np.array([front.end for front in tree.fronts[:-1]], dtype=np.int64)
    owners = [ends.searchsorted(own.min(axis=1), side="right") for own in ranked]
    entries = np.zeros(len(tree.fronts))
    for own, unknowns in zip(owners, ranked, strict=True):
        entries += np.bincount(own, minlength=len(entries)) * unknowns.shape[1] ** 2
    starts = np.flatnonzero(np.diff(entries.cumsum() // FORMED_AT_ONCE, prepend=-1))
    for start, stop in pairwise([*starts, len(entries)]):
        formed = []
        rows = [np.zeros((0, 6), dtype=np.int64)]
        for matrix, unknowns, own, count in zip(matrices, ranked, owners, differences, strict=True):
            leaves = places = np.flatnonzero((own >= start) & (own < stop))
            if callable(matrix):
                matrix, places = _by_rows(matrix(leaves)), np.arange(len(leaves))
            formed.append(matrix)  # keeps it alive
            addresses = _addresses(matrix, places), _addresses(unknowns, leaves)
            shape = matrix.strides[1] // matrix.itemsize, matrix.shape[1], count
            rows.append(np.column_stack(np.broadcast_arrays(own[leaves], *addresses, *shape)))
        table = np.vstack(rows)
        table = table[table[:, 0].argsort(kind="stable")]
        cuts = table[:, 0].searchsorted(np.arange(start + 1, stop))
        yield from np.split(np.ascontiguousarray(table[:, 1:]), cuts)


def _addresses(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray(array.ctypes.data + array.strides[0] * rows)


def _eliminate(
    native: ctypes.CDLL, front: np.ndarray, inverse: np.ndarray, rows: np.ndarray
) -> bool:
    """Eliminate a front's first pivots, and fill in their panel. Tell whether they were positive.

    Only the general product is quick in every BLAS, so it also does the triangular work.
    """
    count = len(inverse)
    if len(front) <= SMALL_FRONT:
        given = front.ctypes.data, front.strides[0] // front.itemsize, len(front), count
        return bool(native.eliminate(*given, inverse.ctypes.data, rows.ctypes.data))
    factor, failed = lapack.dpotrf(front[:count, :count].T, lower=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        return False
    inverse[:] = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T
    dense, right = torch.from_numpy(front), torch.from_numpy(rows)
    torch.mm(torch.from_numpy(inverse).T, dense[:count, count:], out=right)
    for strip in tiles(rows.shape[1], 1, STRIP):
        target = dense[count + strip.start : count + strip.stop, count + strip.start :]
        target.addmm_(right[:, strip].T, right[:, strip.start :], alpha=-1)
    return True
