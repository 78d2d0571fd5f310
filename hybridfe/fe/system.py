"""A finite element operator, factorized once by substructuring, and applied to many loads."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.errors import SingularError
from hybridfe.fe.factorization import Factorization
from hybridfe.fe.space import Space, Subset
from hybridfe.parallel import Halo, anywhere, summed, to_numpy, to_tensor, together

SINGULAR = (
    "the system is singular: a part of the domain, or a rigid motion, is not held by a Dirichlet "
    "or Robin condition, or a coefficient vanishes"
)
UNBALANCED = (
    "the system is singular, and its pure Neumann data are incompatible: sources and fluxes add up "
    "to {:.6g}, not to 0. Balance them, or add a Dirichlet condition"
)
# MKL's threaded batches of LU hang on 150 rows or so. From here on, matrices go one by one.
LARGEST_BATCHED = 100
# A scaled matrix with a larger condition number is singular but for rounding.
LARGEST_CONDITION = 1e14


def by_lu(routine: Callable[..., Any], matrices: Tensor, *right: Tensor) -> tuple[Tensor, Tensor]:
    """The results of torch's `inv_ex` or `solve_ex` for a batch, and which matrices failed."""
    if matrices.is_cuda or matrices.shape[1] < LARGEST_BATCHED or not len(matrices):
        return routine(matrices, *right)
    results, failed = zip(*map(routine, matrices, *right), strict=True)
    return torch.stack(results), torch.stack(failed)


class System:
    """Solves K x = b for x that vanishes at the fixed dofs, with K and b given cell by cell.

    The dofs inside cells are eliminated by dense algebra on the device, and those inside a rank's
    part by PETSc on that rank. Only the dofs on the seams between ranks are ever sent.
    """

    def __init__(
        self, space: Space, matrices: Tensor, fixed: np.ndarray, options: Mapping[str, Any]
    ) -> None:
        self.matrices, self.comm = matrices, space.cells.comm
        self._split = split = space.width - space.bubbles
        self._inverse, failed = by_lu(torch.linalg.inv_ex, matrices[:, split:, split:])
        self._require(not failed.any())
        self._lower = matrices[:, :split, split:] @ self._inverse
        self._upper = self._inverse @ matrices[:, split:, :split]
        slots = self._number(space, fixed)
        diagonal = self._local_sum(matrices.diagonal(dim1=1, dim2=2)[:, :split, None].abs())
        diagonal[self._inner :] = self._seam.spread(self._seam.collect(diagonal[self._inner :]))
        self._require((diagonal > 0).all())
        self._scale = diagonal.rsqrt()  # makes pivoting blind to units and contrast
        scale = self._cellwise(self._scale)
        schur = (
            scale
            * (matrices[:, :split, :split] - matrices[:, :split, split:] @ self._upper)
            * scale.mT
        )
        rows, columns = np.broadcast_arrays(slots[:, :, None], slots[:, None, :])
        local = csr_array(
            (to_numpy(schur).ravel(), (rows.ravel(), columns.ravel())), shape=(self._size + 1,) * 2
        )
        self._factorize(local[:-1, :-1], options)
        self._check_rank()

    def _require(self, condition: Any, further: str = "") -> None:
        if anywhere(self.comm, not condition):
            raise SingularError(SINGULAR + further)

    def _number(self, space: Space, fixed: np.ndarray) -> np.ndarray:
        """Local numbers for the cells' outer dofs: inner ones, the seam, and one for all fixed."""
        dofs = space.dofs[:, : self._split]
        touched = (np.bincount(dofs.ravel(), minlength=len(fixed)) > 0) & ~fixed
        shared = space.halo.sum(touched.astype(float)) > 1
        inner, seam = touched & ~shared, Subset(space, shared)
        self._inner, self._seam = int(inner.sum()), seam.halo
        self._size = self._inner + seam.halo.size
        slots = np.where(inner, np.cumsum(inner) - 1, self._size)[dofs]
        slots = np.where(shared[dofs], self._inner + seam.slots[:, : self._split], slots)
        self._slots = to_tensor(slots, space.cells.device)
        return slots

    def _local_sum(self, cellwise: Tensor) -> Tensor:
        total = cellwise.new_zeros((self._size + 1, cellwise.shape[2]))
        return total.index_add_(0, self._slots.flatten(), cellwise.flatten(0, 1))[:-1]

    def _cellwise(self, values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values, (0, 0, 0, 1))
        return padded.index_select(0, self._slots.flatten()).unflatten(0, self._slots.shape)

    def _factorize(self, local: csr_array, options: Mapping[str, Any]) -> None:
        inner, device = self._inner, self._scale.device
        with together(self.comm):
            alone = Halo(MPI.COMM_SELF, inner, np.zeros(0, dtype=np.int64))
            self._own = Factorization(alone, local[:inner, :inner], options)
        self._require(not self._own.failed)
        beside = np.unique(local[inner:, :inner].indices)  # the dofs that the seam sees
        self._beside = to_tensor(beside, device)
        self._to_seam = to_tensor(local[inner:][:, beside].toarray(), device)
        self._from_seam = self._own.solve(to_tensor(local[:inner, inner:].toarray(), device))
        schur = local[inner:, inner:].toarray() - local[inner:, :inner] @ to_numpy(self._from_seam)
        self._shared = Factorization(self._seam, csr_array(schur), options)
        self._require(not self._shared.failed)

    def _solve_scaled(self, loads: Tensor) -> Tensor:
        """From this rank's share of the loads to the solution at its dofs."""
        solution = self._own.solve(loads[: self._inner])
        if self._seam.total:
            reduced = loads[self._inner :] - self._to_seam @ solution[self._beside]
            seam = self._seam.spread(self._shared.solve(self._seam.collect(reduced)))
            solution = torch.cat([solution, seam])
            solution[: self._inner].addmm_(self._from_seam, seam, alpha=-1)
        self._require(
            not (self._own.failed or self._shared.failed),
            "; or the iterative solver of petsc_options failed",
        )
        return solution

    def _check_rank(self) -> None:
        """Inverse iteration: the scaled matrix has a norm near 1, so growth is its condition."""
        vector = to_tensor(
            np.random.default_rng(self.comm.rank).normal(size=(self._size, 1)), self._scale.device
        )
        for _ in range(2):
            vector = self._solve_scaled(vector / summed(self.comm, vector.square().sum()).sqrt())
        self._require(summed(self.comm, vector.square().sum()).sqrt() < LARGEST_CONDITION)

    def solve(self, loads: Tensor) -> Tensor:
        """The cellwise solution for unassembled loads of shape (cells, width, columns)."""
        outer, inside = loads[:, : self._split], loads[:, self._split :]
        condensed = (
            torch.baddbmm(outer, self._lower, inside, alpha=-1) if inside.shape[1] else outer
        )
        outer = self._cellwise(
            self._solve_scaled(self._local_sum(condensed) * self._scale) * self._scale
        )
        if not inside.shape[1]:
            return outer
        return torch.cat(
            [outer, (self._inverse @ inside).baddbmm_(self._upper, outer, alpha=-1)], dim=1
        )
