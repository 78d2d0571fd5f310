"""A finite element operator, factorized once and applied to many right-hand sides."""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from petsc4py import PETSc
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.errors import InputError, SingularError
from hybridfe.fe.space import Space, Subset
from hybridfe.parallel import anywhere, summed, to_numpy, to_tensor

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SINGULAR = (
    "the system is singular: a part of the domain, or a rigid motion, is not held by a Dirichlet "
    "or Robin condition, or a coefficient vanishes"
)
_prefixes = (f"hybridfe{number}_" for number in itertools.count())


def _inverses(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses, and which failed. MKL's threaded batches hang on matrices of 150 rows or so."""
    if matrices.is_cuda or matrices.shape[1] < 100 or not len(matrices):
        return torch.linalg.inv_ex(matrices)
    inverses, failed = zip(*map(torch.linalg.inv_ex, matrices), strict=True)
    return torch.stack(inverses), torch.stack(failed)


class System:
    """Solves K x = b for x that vanishes at the fixed dofs, with K and b given cell by cell.

    The dofs inside cells are eliminated by dense algebra on the device. PETSc factorizes what
    remains, and each solve sends it one dense block and takes one back.
    """

    def __init__(
        self, space: Space, matrices: Tensor, fixed: np.ndarray, options: Mapping[str, Any]
    ) -> None:
        self.space, self.matrices, self.comm = space, matrices, space.cells.comm
        self.split = split = space.width - space.bubbles
        self._inverse, failed = _inverses(matrices[:, split:, split:])
        if anywhere(self.comm, failed.any()):
            raise SingularError(SINGULAR)
        self._lower = matrices[:, :split, split:] @ self._inverse
        self._upper = self._inverse @ matrices[:, split:, :split]
        schur = matrices[:, :split, :split] - matrices[:, :split, split:] @ self._upper
        self.free = Subset(space, (space.extreme(np.arange(space.width) < split) > 0) & ~fixed)
        diagonal = self.free.sum(matrices.diagonal(dim1=1, dim2=2).abs()[self.free.entries])
        if anywhere(self.comm, not (diagonal > 0).all()):
            raise SingularError(SINGULAR)
        self._scale = diagonal.rsqrt()[:, None]  # makes pivoting blind to units and contrast
        if self.free.halo.total:
            self._factorize(schur, options)
            self._check_rank()

    def _assemble(self, schur: Tensor) -> PETSc.Mat:
        halo, integers = self.free.halo, PETSc.IntType
        scale = schur.new_zeros(schur.shape[:2])
        scale[self.free.entries] = self.free.spread(self._scale)[:, 0]
        values = to_numpy(scale[:, :, None] * schur * scale[:, None, :])
        slots = self.free.slots[:, : self.split]
        rows, columns = np.broadcast_arrays(slots[:, :, None], slots[:, None, :])
        kept = (rows >= 0) & (columns >= 0)
        local = csr_array((values[kept], (rows[kept], columns[kept])), shape=(halo.size,) * 2)
        counts = halo.sum(np.diff(local.indptr).astype(float))[: halo.owned]
        room = [
            np.minimum(counts, n).astype(integers) for n in (halo.owned, halo.total - halo.owned)
        ]
        matrix = PETSc.Mat().createAIJ(
            (self._layout,) * 2, nnz=room if halo.owned else 0, comm=self.comm
        )
        numbering = PETSc.LGMap().create(halo.indices.astype(integers), comm=self.comm)
        matrix.setLGMap(numbering, numbering)
        matrix.setValuesLocalCSR(
            local.indptr.astype(integers), local.indices.astype(integers), local.data, addv=True
        )
        matrix.assemble()
        numbering.destroy()
        return matrix

    def _factorize(self, schur: Tensor, options: Mapping[str, Any]) -> None:
        self._layout = (self.free.halo.owned, self.free.halo.total)
        matrix = self._assemble(schur)
        self._solver = PETSc.KSP().create(self.comm)
        if self.comm.size == 1:  # in parallel, PETSc defers destruction to a collective clean-up
            weakref.finalize(self, self._solver.destroy).atexit = False
        self._solver.setOperators(matrix)
        prefix, database = next(_prefixes), PETSc.Options()
        chosen = dict(options) if "pc_type" in options else DIRECT | dict(options)
        chosen = {"ksp_rtol": 1e-14, "ksp_atol": 0.0} | chosen
        self._solver.setOptionsPrefix(prefix)
        for name, value in chosen.items():
            database[prefix + name] = value
        try:
            self._solver.setFromOptions()
            self._solver.setUp()
        except PETSc.Error as error:
            raise InputError(f"PETSc rejects the options {dict(options)}: {error}") from None
        finally:
            for name in chosen:
                del database[prefix + name]
        matrix.destroy()
        PETSc.garbage_cleanup(self.comm)
        if anywhere(self.comm, self._solver.getPC().getFailedReason()):
            raise SingularError(SINGULAR)

    def _check_rank(self) -> None:
        """A step of inverse iteration: the scaled matrix has norm near 1, so growth is 1/σ_min."""
        start = np.random.default_rng(self.comm.rank).normal(size=(self._layout[0], 1))
        vector = to_tensor(start, self._scale.device)
        for _ in range(2):
            vector = self._solve_scaled(vector / summed(self.comm, vector.square().sum()).sqrt())
        if not summed(self.comm, vector.square().sum()).sqrt() < 1e14:
            raise SingularError(SINGULAR)

    def _solve_scaled(self, loads: Tensor) -> Tensor:
        shape = (self._layout, (PETSc.DECIDE, loads.shape[1]))
        host = to_numpy(loads.T.contiguous())  # PETSc's dense blocks are column-major
        result = np.empty_like(host)
        blocks = [
            PETSc.Mat().createDense(shape, array=array.ravel(), comm=self.comm)
            for array in (host, result)
        ]
        self._solver.matSolve(*blocks)
        for block in blocks:
            block.destroy()
        if anywhere(self.comm, self._solver.getConvergedReason() < 0):
            raise SingularError(f"{SINGULAR}; or the iterative solver of petsc_options failed")
        return to_tensor(result, loads.device).T

    def solve(self, loads: Tensor) -> Tensor:
        """The cellwise solution for unassembled loads of shape (cells, width, columns)."""
        split = self.split
        solution = torch.empty_like(loads)
        solution[:, :split] = 0
        if self.free.halo.total and loads.shape[2]:
            condensed = torch.baddbmm(loads[:, :split], self._lower, loads[:, split:], alpha=-1)
            assembled = self.free.sum(condensed[self.free.entries]) * self._scale
            solved = self._solve_scaled(assembled) * self._scale
            solution[self.free.entries] = self.free.spread(solved.contiguous())
        inside = self._inverse @ loads[:, split:]
        solution[:, split:] = inside.baddbmm_(self._upper, solution[:, :split], alpha=-1)
        return solution
