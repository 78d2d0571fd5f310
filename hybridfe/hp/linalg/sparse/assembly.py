"""The sparse matrix Pᵀ K P of the leaves' dense matrices K. `linalg/system.py` explains P.

All components of a function couple with the same others. So the pattern is found for the functions
alone, and the values are added into it as small blocks.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array

from hybridfe.runtime.hardware import tiles

# The matrices of a batch's leaves, (leaves, dofs, dofs); or a function that forms some rows of that
# array, which then never has to be whole.
type Matrices = np.ndarray | Callable[[np.ndarray], np.ndarray]


def assembled(
    index: np.ndarray,
    size: int,
    matrices: list[Matrices],
    numbers: list[np.ndarray],
    dims: list[int],
) -> csr_array:
    """Return the sum of the leaves' matrices, for `size` unknowns.

    Args:
        index: The unknown of each coefficient, or −1: (functions + 1, components).
        matrices: Those of each batch.
        numbers: For each batch, the numbers of the leaves' functions.
        dims: The dimension of each batch's simplices.
    """
    components = index.shape[1]
    used = np.flatnonzero((index >= 0).any(axis=1))
    # One more row and column take the functions that have no unknown.
    count = len(used) + 1
    places = np.full(len(index), count - 1, dtype=np.int32)
    places[used] = np.arange(len(used))
    rows = [places[own] for own in numbers]
    pattern = _pattern(rows, count)
    blocks = torch.from_numpy(np.zeros((pattern.nnz, components, components)))
    for own, leaves, dim in zip(_entries(pattern, rows), matrices, dims, strict=True):
        width = own.shape[1]
        for some in tiles(len(own), (width * components) ** 2):
            dense = leaves(np.arange(len(own))[some]) if callable(leaves) else leaves[some]
            values = torch.from_numpy(dense).reshape(-1, *(width, components) * 2)
            values = values.transpose(2, 3).clone(memory_format=torch.contiguous_format)
            values[:, 0] -= values[:, 1 : 1 + dim].sum(dim=1)
            values[:, :, 0] -= values[:, :, 1 : 1 + dim].sum(dim=2)
            blocks.index_add_(0, torch.from_numpy(own[some].ravel()), values.flatten(0, 2))
    shape = (count * components,) * 2
    whole = bsr_array((blocks.numpy(), pattern.indices, pattern.indptr), shape=shape).tocsr()
    del blocks
    unknowns = index[used].ravel()
    free = np.flatnonzero(unknowns >= 0)
    if len(free) > size:  # several functions have the same unknown
        summing = csr_array((np.ones(len(free)), (free, unknowns[free])), shape=(shape[0], size))
        return csr_array(summing.T.tocsr() @ whole @ summing)
    order = np.zeros(size, dtype=np.int64)
    order[unknowns[free]] = free
    return whole[order][:, order]


def _pattern(rows: list[np.ndarray], count: int) -> csr_array:
    """Return the matrix that numbers the pairs of functions which share a leaf, row by row."""
    widths = np.concatenate([[0], *(np.full(len(own), own.shape[1]) for own in rows)])
    columns = np.concatenate([np.zeros(0, dtype=np.int64), *(own.ravel() for own in rows)])
    entries = np.ones(len(columns), dtype=bool), columns, widths.cumsum()
    incidence = csr_array(entries, shape=(len(widths) - 1, count))
    pattern = (incidence.T.tocsr() @ incidence).tocsc()
    # The pattern is symmetric, and the conversion has sorted it.
    return csr_array(
        (np.arange(pattern.nnz), pattern.indices, pattern.indptr), shape=(count, count)
    )


def _entries(pattern: csr_array, rows: list[np.ndarray]) -> list[np.ndarray]:
    """Return the pattern's numbers for the pairs of each batch, (leaves, functions, functions)."""
    if not rows:
        return []
    # SciPy bisects its rows only if it is asked for many entries at once. Otherwise it scans them.
    first = np.concatenate([own.repeat(own.shape[1]) for own in rows])
    second = np.concatenate([np.tile(own, own.shape[1]).ravel() for own in rows])
    found = pattern[first, second] if len(first) else first
    ends = np.cumsum([own.size * own.shape[1] for own in rows])
    return [
        part.reshape(*own.shape, own.shape[1])
        for own, part in zip(rows, np.split(found, ends[:-1]), strict=True)
    ]
