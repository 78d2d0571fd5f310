"""The global equations for the functions of vertices and edges, factorized by PETSc.

A leaf's first coefficient is the value at its first vertex, and the next are differences from it.
The sparse matrix P takes global coefficients to these, so the system is Pᵀ S P for the leaves'
Schur complements S. Iterative refinement works on the differences themselves. It keeps the digits
that a large offset, or a large contrast, would cancel in the assembled matrix.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.errors import SingularError
from hybridfe.fe.factorization import Factorization
from hybridfe.fe.system import LARGEST_CONDITION, SINGULAR
from hybridfe.local.blocks import Block
from hybridfe.local.condensation import Condensed
from hybridfe.parallel import HOST, Halo, added, anywhere, to_numpy, to_tensor

# In the plane, MUMPS's approximate minimum fill takes half as long as nested dissection.
# Its own scaling would only repeat ours.
MUMPS = {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_8": 0}
# A contrast of 10¹² gains two or three digits with each.
MOST_REFINEMENTS = 10
# Refinement ends when a correction's energy falls by this factor: the next would be rounding.
EXACT_ENOUGH = 1e-16
# It also ends when that energy fails to fall by this factor.
STAGNANT = 0.25


def differences(blocks: list[Block], kept: list[np.ndarray], shape: tuple[int, ...]) -> csr_array:
    """P, for the `kept` functions of each block and global coefficients of this shape."""
    functions, components = shape
    plus, minus = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    for block, own in zip(blocks, kept, strict=True):
        numbers = block.numbers[:, own]
        first = np.full_like(numbers, -1)
        first[:, 1 : 1 + block.basis.dim] = numbers[:, :1]
        plus.append(numbers.ravel())
        minus.append(first.ravel())
    scalar = np.column_stack([np.concatenate(plus), np.concatenate(minus)])
    columns = (components * scalar[:, None] + np.arange(components)[:, None]).reshape(-1, 2)
    used = columns >= 0
    signs = np.broadcast_to([1.0, -1.0], columns.shape)[used]
    starts = np.append(0, used.sum(axis=1).cumsum()).astype(np.int32)
    entries = (signs, columns[used].astype(np.int32), starts)
    return csr_array(entries, shape=(len(columns), functions * components))


def _block_diagonal(parts: list[Condensed]) -> tuple[csr_array, np.ndarray]:
    """S, and the leaves' loads."""
    widths = np.array([part.schur.shape[1] for part in parts], dtype=np.int64)
    heights = widths * np.array([len(part.schur) for part in parts], dtype=np.int64)
    starts = np.append(0, widths.repeat(heights).cumsum())
    kind = np.int32 if starts[-1] < np.iinfo(np.int32).max else np.int64
    data, columns = np.empty(starts[-1]), np.empty(starts[-1], dtype=kind)
    loads = np.empty(heights.sum())
    for part, first, height in zip(parts, heights.cumsum() - heights, heights, strict=True):
        matrices = part.schur[..., :-1]
        own = slice(starts[first], starts[first + height])
        data[own].reshape(matrices.shape)[:] = matrices
        rows = first + np.arange(height).reshape(len(matrices), 1, -1)
        columns[own].reshape(matrices.shape)[:] = rows
        loads[first : first + height] = part.schur[..., -1].ravel()
    return csr_array((data, columns, starts.astype(kind)), shape=(len(loads),) * 2), loads


class Skeleton:
    """The equations of one space. Vectors of global coefficients are alike on all ranks.

    Args:
        free: Which global coefficients are unknown, (functions, components).
    """

    def __init__(
        self,
        comm: MPI.Comm,
        parts: list[Condensed],
        free: np.ndarray,
        options: Mapping[str, Any],
        symmetric: bool,
    ) -> None:
        self._comm = comm
        self._parts = parts
        self._schur, self._loads = _block_diagonal(parts)
        blocks, kept = [part.block for part in parts], [part.kept for part in parts]
        self._differences = differences(blocks, kept, free.shape)
        # Each rank owns an equal run of the unknowns, and lists it first.
        unknowns = np.flatnonzero(free)
        start, end = (len(unknowns) * (comm.rank + n) // comm.size for n in (0, 1))
        order = np.roll(np.arange(len(unknowns)), -start)
        self._halo = Halo(comm, end - start, order[end - start :])
        self._unknowns = unknowns[order]
        self._free = self._differences[:, self._unknowns]
        matrix = self._free.T.tocsr() @ (self._schur @ self._free)
        diagonal = np.abs(self._halo.sum(matrix.diagonal()))
        self._require(np.isfinite(diagonal).all() and diagonal.all())
        self._scale = diagonal**-0.5  # makes pivoting blind to units and contrast
        matrix.data *= self._scale[matrix.indices] * self._scale.repeat(np.diff(matrix.indptr))
        hints = MUMPS | {"pc_type": "cholesky" if symmetric else "lu"}
        self._factors = Factorization(self._halo, matrix, options, hints)
        self._require(not self._factors.failed)

    def _require(self, condition: Any, further: str = "") -> None:
        if anywhere(self._comm, not condition):
            raise SingularError(SINGULAR + further)

    def _solve_scaled(self, share: np.ndarray) -> np.ndarray:
        """From this rank's share of a load to the whole solution."""
        owned = self._halo.collect(to_tensor(share[:, None], HOST))
        solution = self._halo.spread(self._factors.solve(owned))
        further = "; or the iterative solver of petsc_options failed"
        self._require(not self._factors.failed, further)
        return to_numpy(solution)[:, 0]

    def require_regular(self) -> None:
        """Inverse iteration: the scaled matrix has a norm near 1, so growth is its condition."""
        vector = np.random.default_rng(0).normal(size=len(self._scale))
        for _ in range(2 * bool(len(vector))):
            vector = self._solve_scaled(vector / (self._comm.size * np.linalg.norm(vector)))
        self._require(np.linalg.norm(vector) < LARGEST_CONDITION)

    def solve(self, given: np.ndarray, forces: np.ndarray) -> tuple[list[Tensor], float]:
        """Each block's coefficients, and the energy of the error that rounding leaves in them.

        `given` has the fixed global coefficients, and `forces` the point loads, in their shape.
        """
        local = self._differences @ given.ravel()
        shared = forces.ravel()[self._unknowns] / self._comm.size
        energy = left = np.inf
        for _ in range(MOST_REFINEMENTS):
            residual = shared + self._free.T @ (self._loads - self._schur @ local)
            correction = self._scale * self._solve_scaled(self._scale * residual)
            local += self._free @ correction
            before, energy = energy, abs(float(added(self._comm, correction @ residual)))
            fall = energy / before
            left = energy * min(fall, 1)
            if not energy > 0 or 0 < fall < EXACT_ENOUGH or fall > STAGNANT:
                break
        coefficients = []
        for part in self._parts:
            leaves, dofs = part.schur.shape[:2]
            outer, local = np.split(local, [leaves * dofs])
            outer = outer.reshape(leaves, -1, given.shape[1])
            coefficients.append(part.coefficients(to_tensor(outer, part.interior.device)))
        return coefficients, left
