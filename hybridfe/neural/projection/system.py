"""A finite element operator, factorized once by substructuring, and applied to many loads.

Eliminating the dofs i from K leaves the Schur complement K_oo − K_oi K_ii⁻¹ K_io for the others, o.
That is done twice: for the dofs inside cells, by dense algebra on the device; and for those inside
a rank's part, by PETSc on that rank. Only the dofs on the seams between ranks are ever sent.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.fe.factorization import (
    Factorization,
    by_lu,
    factorize,
    require_conditioned,
    require_regular,
)
from hybridfe.fe.space import Space, Subset, summed_into
from hybridfe.runtime.parallel import Halo, to_numpy, to_tensor, together

# MUMPS solves for many loads fastest in blocks of 128, and with the ordering of METIS.
MANY_LOADS = {"mat_mumps_icntl_27": 128, "mat_mumps_icntl_7": 5}


@dataclass(frozen=True)
class _Numbering:
    """This rank's free dofs in a sparse system: its `inner` ones, and then the `seam`.

    Attributes:
        dofs: The local numbers of the free dofs in the space, (size,).
        slots: The position of each cell's dofs in the system, (cells, dofs of a cell). All fixed
            dofs have the position `size`.
    """

    inner: int
    seam: Halo
    dofs: np.ndarray
    slots: Tensor

    @property
    def size(self) -> int:
        return self.inner + self.seam.size

    def cellwise(self, values: Tensor) -> Tensor:
        """Spread values (size, columns) to the cells, with zero at the fixed dofs."""
        padded = torch.nn.functional.pad(values, (0, 0, 0, 1))
        return padded.index_select(0, self.slots.flatten()).unflatten(0, self.slots.shape)


@dataclass(frozen=True)
class _Substructure:
    """The factors of a matrix's `inner` block, and of its Schur complement on the `seam`.

    Attributes:
        beside: The inner dofs that couple to the seam.
        to_seam: The block of the matrix that couples them, (seam, beside).
        from_seam: The inner solution for each unit value on the seam, negated: (inner, seam).
    """

    comm: MPI.Comm
    inner: Factorization
    seam: Factorization
    beside: Tensor
    to_seam: Tensor
    from_seam: Tensor

    def solve(self, loads: Tensor) -> Tensor:
        """Return the solution at this rank's dofs for its share of the loads, (size, columns)."""
        count = self.inner.halo.total
        halo = self.seam.halo
        with together(self.comm):
            solution = self.inner.solve(loads[:count])
        if not halo.total:
            return solution
        reduced = loads[count:] - self.to_seam @ solution[self.beside]
        seam = halo.spread(self.seam.solve(halo.collect(reduced)))
        return torch.cat([solution.addmm(self.from_seam, seam, alpha=-1), seam])


@dataclass(frozen=True)
class SparseSystem:
    """A factorized matrix K, which solves K x = b for the x that vanishes at the fixed dofs.

    Attributes:
        scale: The factors that gave K a unit diagonal before it was factorized, (size, 1).
    """

    numbering: _Numbering
    scale: Tensor
    factors: _Substructure

    def solve(self, loads: Tensor) -> Tensor:
        """Return the cellwise solution for unassembled loads, (cells, dofs of a cell, columns)."""
        return self._solve(summed_into(self.numbering.slots, self.numbering.size, loads))

    def solve_assembled(self, loads: Tensor) -> Tensor:
        """Return the cellwise solution for loads summed on this rank, (local dofs, columns)."""
        return self._solve(loads[to_tensor(self.numbering.dofs, loads.device)])

    def _solve(self, loads: Tensor) -> Tensor:
        return self.numbering.cellwise(self.factors.solve(loads.mul_(self.scale)).mul_(self.scale))


@dataclass(frozen=True)
class CondensedSystem:
    """A factorized matrix K whose dofs inside cells are eliminated by static condensation.

    Attributes:
        matrices: K cell by cell, (cells, width, width).
        inverse, lower, upper: K_ii⁻¹, K_oi K_ii⁻¹ and K_ii⁻¹ K_io in each cell.
        outer: The Schur complement, on the cells' boundaries.
    """

    matrices: Tensor
    inverse: Tensor
    lower: Tensor
    upper: Tensor
    outer: SparseSystem

    def solve(self, loads: Tensor) -> Tensor:
        """Return the cellwise solution for unassembled loads, both (cells, width, columns)."""
        outer, inside = loads.tensor_split([self.lower.shape[1]], dim=1)
        if inside.shape[1]:
            outer = torch.baddbmm(outer, self.lower, inside, alpha=-1)
        outer = self.outer.solve(outer)
        if not inside.shape[1]:
            return outer
        inside = (self.inverse @ inside).baddbmm_(self.upper, outer, alpha=-1)
        return torch.cat([outer, inside], dim=1)


def condensed_system(
    space: Space, matrices: Tensor, fixed: np.ndarray, options: Mapping[str, Any]
) -> CondensedSystem:
    """Factorize cell matrices, without the local dofs that are `fixed`. Collective."""
    comm = space.cells.comm
    split = space.width - space.bubbles
    inverse, failed = by_lu(torch.linalg.inv_ex, matrices[:, split:, split:])
    require_regular(comm, not failed.any())
    lower = matrices[:, :split, split:] @ inverse
    upper = inverse @ matrices[:, split:, :split]
    schur = matrices[:, :split, :split] - matrices[:, :split, split:] @ upper

    dofs = space.dofs[:, :split]
    sizes = to_numpy(matrices.diagonal(dim1=1, dim2=2)[:, :split].abs())
    diagonal = np.bincount(dofs.ravel(), sizes.ravel(), len(fixed))
    matrix = assembled(dofs, to_numpy(schur), len(fixed))
    outer = sparse_system(space, dofs, matrix, fixed, options, diagonal)
    return CondensedSystem(matrices, inverse, lower, upper, outer)


def assembled(dofs: np.ndarray, matrices: np.ndarray, size: int) -> csr_array:
    """Assemble cell matrices, (cells, n, n), on their dofs, (cells, n)."""
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    return csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def sparse_system(
    space: Space,
    dofs: np.ndarray,
    matrix: csr_array,
    fixed: np.ndarray,
    options: Mapping[str, Any],
    diagonal: np.ndarray | None = None,
) -> SparseSystem:
    """Factorize the sum of the ranks' matrices, each in its local dofs. Collective.

    Args:
        dofs: The dofs of each cell that take part, (cells, n).
        diagonal: This rank's share of the diagonal to scale by; None takes the matrix's own.
    """
    comm = space.cells.comm
    device = space.cells.device
    numbering = _number(space, dofs, fixed)
    shares = np.abs(matrix.diagonal() if diagonal is None else diagonal)
    sizes = space.halo.sum(shares.astype(float))[numbering.dofs]
    require_regular(comm, (sizes > 0).all())
    scale = sizes**-0.5
    entries = scale, (np.arange(numbering.size), numbering.dofs)
    scaling = csr_array(entries, shape=(numbering.size, len(fixed)))
    factors = _substructure(numbering, csr_array(scaling @ matrix @ scaling.T), options)
    require_conditioned(comm, factors.solve, numbering.size, device)
    return SparseSystem(numbering, to_tensor(scale[:, None], device), factors)


def _number(space: Space, dofs: np.ndarray, fixed: np.ndarray) -> _Numbering:
    """Number the free dofs, ending with the seam: the dofs that cells of several ranks share."""
    touched = (np.bincount(dofs.ravel(), minlength=len(fixed)) > 0) & ~fixed
    shared = space.halo.sum(touched.astype(float)) > 1
    inner = np.flatnonzero(touched & ~shared)
    free = np.concatenate([inner, np.flatnonzero(shared)])
    slots = np.full(len(fixed), len(free))
    slots[free] = np.arange(len(free))
    seam = Subset(space, shared).halo
    return _Numbering(len(inner), seam, free, to_tensor(slots[dofs], space.cells.device))


def _substructure(
    numbering: _Numbering, local: csr_array, options: Mapping[str, Any]
) -> _Substructure:
    """Factorize the inner block and the seam, given this rank's share of the scaled matrix."""
    count = numbering.inner
    comm = numbering.seam.comm
    device = numbering.slots.device
    with together(comm):
        alone = Halo(MPI.COMM_SELF, count, np.zeros(0, dtype=np.int64))
        inner = factorize(alone, local[:count, :count], options, MANY_LOADS)
        from_seam = inner.solve(to_tensor(local[:count, count:].toarray(), device))
    beside = np.unique(local[count:, :count].indices)
    schur = local[count:, count:].toarray() - local[count:, :count] @ to_numpy(from_seam)
    return _Substructure(
        comm=comm,
        inner=inner,
        seam=factorize(numbering.seam, csr_array(schur), options),
        beside=to_tensor(beside, device),
        to_seam=to_tensor(local[count:][:, beside].toarray(), device),
        from_seam=from_seam,
    )
