"""Dense least squares with distributed rows. Ranks exchange parameters² numbers, never rows.

Each rank reduces its rows of A = Q R to the triangle R, and stacks of triangles are reduced again.
R has the singular values of A, which AᵀA would square.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.runtime.parallel import summed, to_numpy

# QR copies its input, so it takes the rows in slabs: a slab's rows for each column, and at least.
SLAB_ROWS_PER_COLUMN = 6
SLAB_ROWS = 4096
# The number of block rows of AᵀA, and their least width. More would save little, and run slower.
GRAM_BLOCKS = 6
GRAM_WIDTH = 128
# The ratio of rows to columns above which a QR before the SVD saves time.
TALL = 1.2


def _triangle(rows: Tensor) -> Tensor:
    """Return the R of a QR factorization, padded with zero rows to a square."""
    size = rows.shape[1]
    factor = torch.geqrf(rows)[0][:size].triu() if len(rows) else rows
    return torch.nn.functional.pad(factor, (0, 0, 0, size - len(factor)))


def triangular_factor(
    comm: MPI.Comm, blocks: Sequence[Tensor], ridge: Tensor | None = None
) -> Tensor:
    """Return R with RᵀR = AᵀA on every rank, by a tall-skinny QR. Collective.

    A is given as `blocks` of columns. A `ridge` adds the rows [diag(ridge) | 0].
    """
    count = len(blocks[0])
    size = sum(block.shape[1] for block in blocks)
    factor = blocks[0].new_zeros((0, size))
    if ridge is not None and comm.rank == comm.size - 1:
        factor = torch.nn.functional.pad(ridge.diag(), (0, size - len(ridge)))
    slabs = max(1, round(count / max(SLAB_ROWS_PER_COLUMN * size, SLAB_ROWS)))
    for slab in zip(*(block.tensor_split(slabs) for block in blocks), strict=True):
        stacked = factor.new_empty((size, len(factor) + len(slab[0]))).T
        stacked[: len(factor)] = factor
        start = 0
        for block in slab:
            stacked[len(factor) :, start : start + block.shape[1]] = block
            start += block.shape[1]
        factor = _triangle(stacked)
    return factor if comm.size == 1 else _merged(comm, factor)


def _merged(comm: MPI.Comm, factor: Tensor) -> Tensor:
    """Reduce the triangles of all ranks to one by a binary tree, and return it on every rank."""
    size = len(factor)
    buffer = np.empty((size, size))
    distance = 1
    while distance < comm.size and comm.rank % distance == 0:
        if comm.rank % (2 * distance):
            comm.Send(to_numpy(factor.contiguous()), comm.rank - distance)
        elif comm.rank + distance < comm.size:
            comm.Recv(buffer, comm.rank + distance)
            factor = _triangle(torch.cat([factor, torch.as_tensor(buffer, device=factor.device)]))
        distance *= 2
    if comm.rank == 0:
        buffer = to_numpy(factor.contiguous())
    comm.Bcast(buffer)
    return torch.as_tensor(buffer, device=factor.device)


def gram(comm: MPI.Comm, rows: Tensor) -> Tensor:
    """Return AᵀA over all ranks, multiplying only the upper triangle of blocks. Collective."""
    size = rows.shape[1]
    product = rows.new_zeros((size, size))
    width = max(GRAM_WIDTH, ceil(size / GRAM_BLOCKS))
    for start in range(0, size, width):
        product[start : start + width, start:] = rows[:, start : start + width].T @ rows[:, start:]
    product = summed(comm, product).triu()
    return product + product.triu(1).T


def back_substitute(factor: Tensor) -> Tensor:
    """Return the least-squares solution of A x = b, given the triangular factor of [A | b]."""
    return torch.linalg.solve_triangular(factor[:-1, :-1], factor[:-1, -1:], upper=True)[:, 0]


def solve_normal(upper: Tensor, load: Tensor) -> Tensor:
    """Solve RᵀR x = load, given the `upper` triangle R."""
    half = torch.linalg.solve_triangular(upper.T, load[:, None], upper=False)
    return torch.linalg.solve_triangular(upper, half, upper=True)[:, 0]


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition J = U Σ Vᵀ, and a residual r in its terms.

    Attributes:
        values: The diagonal of Σ, falling: (modes,).
        vectors: The right singular vectors V, (parameters, modes).
        gradient: The gradient in the basis V, γ = Vᵀ Jᵀ r.
        coordinates: The residual in the basis U, Uᵀ r.
        rest: The part of |r|² that lies outside the span of U.
    """

    values: Tensor
    vectors: Tensor
    gradient: Tensor
    coordinates: Tensor
    rest: float

    @classmethod
    def of(
        cls, comm: MPI.Comm, jacobian: Tensor, residual: Tensor, gradient: Tensor | None = None
    ) -> "Spectrum":
        """Decompose J from each rank's rows. A `gradient` stands in for Jᵀ r. Collective."""
        if comm.size > 1 or len(jacobian) > TALL * jacobian.shape[1]:
            rank = min(comm.allreduce(len(jacobian)), jacobian.shape[1])
            factor = triangular_factor(comm, [jacobian, residual[:, None]])
            jacobian = factor[:, :-1]
            residual = factor[:, -1]
        else:
            rank = min(jacobian.shape)
        left, values, right = _svd(jacobian)
        left = left[:, :rank]
        values = values[:rank]
        right = right[:rank]
        coordinates = left.T @ residual
        rest = float((residual - left @ coordinates).square().sum())
        projected = values * coordinates if gradient is None else right @ gradient
        return cls(values, right.T, projected, coordinates, rest)


def _svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    try:
        return torch.linalg.svd(matrix, full_matrices=False)
    except torch.linalg.LinAlgError:  # divide and conquer can fail where the transpose succeeds
        right, values, left = torch.linalg.svd(matrix.T, full_matrices=False)
        return left.T, values, right.T
