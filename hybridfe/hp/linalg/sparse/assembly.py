"""The sparse matrix Pᵀ K P of the leaves' dense matrices K. `linalg/system.py` explains P.

All components of a function couple with the same others. So the pattern is found for the functions
alone, and the values are added into it as small blocks.
"""

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array

from hybridfe.runtime.hardware import tiles


def assembled(
    index: np.ndarray,
    size: int,
    matrices: list[np.ndarray],
    numbers: list[np.ndarray],
    dims: list[int],
) -> csr_array:
    """Return the sum of the leaves' matrices, for `size` unknowns.

    Args:
        index: The unknown of each coefficient, or −1: (functions + 1, components).
        matrices: For each batch, an array of the shape (leaves, dofs, dofs).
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
            values = torch.from_numpy(leaves[some]).reshape(-1, *(width, components) * 2)
            values = values.transpose(2, 3).clone(memory_format=torch.contiguous_format)
            values[:, 0] -= values[:, 1 : 1 + dim].sum(dim=1)
            values[:, :, 0] -= values[:, :, 1 : 1 + dim].sum(dim=2)
            blocks.index_add_(0, torch.from_numpy(own[some].ravel()), values.flatten(0, 2))
    shape = (count * components,) * 2
    whole = bsr_array((blocks.numpy(), pattern.indices, pattern.indptr), shape=shape).tocsr()
    del blocks
    unknowns = index[used].ravel()
    order = np.zeros(size, dtype=np.int64)
    order[unknowns[unknowns >= 0]] = np.flatnonzero(unknowns >= 0)
    return whole[order][:, order]


def diagonal_of(
    size: int, matrices: list[np.ndarray], unknowns: list[np.ndarray], dims: list[int]
) -> np.ndarray:
    """Return the sum of the leaves' diagonals. `unknowns` are (leaves, functions, components)."""
    diagonal = np.zeros(size + 1)
    for own, rows, dim in zip(matrices, unknowns, dims, strict=True):
        components = rows.shape[2]
        entries = own.diagonal(axis1=1, axis2=2).copy()
        hat = np.kron(np.append(1.0, -np.ones(dim)), np.eye(components))
        corner = own[:, : hat.shape[1], : hat.shape[1]]
        entries[:, :components] = (hat @ corner * hat).sum(axis=2)
        np.add.at(diagonal, rows.ravel(), entries.ravel())
    return diagonal[:-1]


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
