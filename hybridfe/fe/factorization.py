"""A sparse matrix in PETSc, factorized once and applied to blocks of right-hand sides."""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.parallel import Halo, to_numpy, to_tensor

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LOOSEST = 1e-10
_prefixes = (f"hybridfe{number}_" for number in itertools.count())


def _assemble(halo: Halo, local: csr_array) -> PETSc.Mat:
    integers, sizes = PETSc.IntType, (halo.owned, halo.total)
    if halo.comm.size == 1:
        local.sort_indices()
        arrays = (local.indptr.astype(integers), local.indices.astype(integers), local.data)
        return PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=halo.comm)
    counts = halo.sum(np.diff(local.indptr).astype(float))[: halo.owned]
    room = [np.minimum(counts, n).astype(integers) for n in (halo.owned, halo.total - halo.owned)]
    matrix = PETSc.Mat().createAIJ(
        (sizes, sizes), nnz=room if halo.owned else (0, 0), comm=halo.comm
    )
    # Assembly hangs unless this is alike on all ranks, those without rows too.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    numbering = PETSc.LGMap().create(halo.indices.astype(integers), comm=halo.comm)
    matrix.setLGMap(numbering, numbering)
    matrix.setValuesLocalCSR(
        local.indptr.astype(integers), local.indices.astype(integers), local.data, addv=True
    )
    matrix.assemble()
    numbering.destroy()
    return matrix


class Factorization:
    """The sum of the ranks' `local` matrices. `failed` tells of a zero pivot or divergence.

    `hints` are further options for the direct solver, which hold only if the user gives none.
    """

    def __init__(
        self,
        halo: Halo,
        local: csr_array,
        options: Mapping[str, Any],
        hints: Mapping[str, Any] | None = None,
    ) -> None:
        self._halo, self.failed = halo, False
        if not halo.total:
            return
        matrix = _assemble(halo, local)
        self._solver = PETSc.KSP().create(halo.comm)
        if halo.comm.size == 1:  # in parallel, PETSc defers destruction to a collective clean-up
            weakref.finalize(self, self._solver.destroy).atexit = False
        self._solver.setOperators(matrix)
        prefix, database = next(_prefixes), PETSc.Options()
        direct = DIRECT if options else DIRECT | dict(hints or {})
        chosen = dict(options) if "pc_type" in options else direct | dict(options)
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
        self.failed = bool(self._solver.getPC().getFailedReason())
        if options and not self.failed and (residual := self._residual(matrix)) > LOOSEST:
            raise InputError(
                f"the iterative solver of {dict(options)} leaves a residual of {residual:.0e}, "
                "which would spoil the fit and the estimate: drop its limits, or factorize exactly"
            )
        matrix.destroy()
        PETSc.garbage_cleanup(halo.comm)

    def _residual(self, matrix: PETSc.Mat) -> float:
        """How exactly the solver treats one load."""
        x, load = matrix.createVecs()
        x.array[:] = np.random.default_rng(self._halo.start).normal(size=self._halo.owned)
        matrix.mult(x, load)
        self._solver.solve(load, x)
        return float((matrix * x - load).norm() / load.norm())

    def solve(self, loads: Tensor) -> Tensor:
        """Solve for the owned rows of a block. One array goes to the host, and one comes back."""
        halo = self._halo
        if not halo.total or not loads.shape[1]:
            return loads
        shape = ((halo.owned, halo.total), (PETSc.DECIDE, loads.shape[1]))
        host = to_numpy(loads.T.contiguous())  # PETSc's dense blocks are column-major
        result = np.zeros_like(host)
        if len(host) == 1:  # vectors are much quicker to set up
            blocks = [
                PETSc.Vec().createWithArray(array[0], shape[0], comm=halo.comm)
                for array in (host, result)
            ]
            self._solver.solve(*blocks)
        else:
            blocks = [
                PETSc.Mat().createDense(shape, array=array.ravel(), comm=halo.comm)
                for array in (host, result)
            ]
            self._solver.matSolve(*blocks)
        for block in blocks:
            block.destroy()
        self.failed = self._solver.getConvergedReason() < 0
        return to_tensor(result, loads.device).T
