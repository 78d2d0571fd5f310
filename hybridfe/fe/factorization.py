"""A sparse matrix in PETSc, factorized once and applied to blocks of right-hand sides.

Callers scale it to a unit diagonal first, which makes pivoting blind to units and contrast. Its
norm is then near 1, so the growth of a vector under its inverse tells its condition number.
"""

import itertools
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.runtime.errors import InputError, SingularError
from hybridfe.runtime.parallel import Halo, anywhere, summed, to_numpy, to_tensor

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# An iterative solver of the user's runs to rounding. It is refused if it leaves this residual.
TO_ROUNDING = {"ksp_rtol": 1e-14, "ksp_atol": 0.0}
LOOSEST = 1e-10
# A scaled matrix with a larger condition number is singular but for rounding.
LARGEST_CONDITION = 1e14
# MKL's threaded batches of LU hang on 150 rows or so. From here on, matrices go one by one.
LARGEST_BATCHED = 100
# Delayed pivots may overrun MUMPS's estimate of its workspace. It then ends with one of these
# statuses, and gets so many percent more in turn.
SHORT_OF_WORKSPACE = (-8, -9, -13, -14, -15, -17, -20)
WORKSPACES = (200, 1000, 5000)
# The entries of MUMPS's INFOG.
STATUS = 1
NEGATIVE_PIVOTS = 12

# Where Newton's method meets a singular tangent, it adds these shares of a screened Laplacian in
# turn. A step with the first may be short for no other reason, and so proves no convergence.
STIFFENINGS = (1.0, 1e-3, 1e-6)
# Such a step may leave the residual as it is, up to this factor.
NO_WORSE = 1 + 1e-9

SINGULAR = (
    "the system is singular: a part of the domain, or a rigid motion, is not held by a Dirichlet "
    "or Robin condition, or a coefficient vanishes or has a contrast above 1e13"
)
UNSOLVED = f"{SINGULAR}; or the iterative solver of petsc_options failed"
# Pure Neumann data may miss their balance by this share.
BALANCE = 1e-6
UNBALANCED = (
    "the system is singular, and its pure Neumann data are incompatible: sources and fluxes add up "
    "to {:.6g}, not to 0. Balance them, or add a Dirichlet condition"
)
_prefixes = (f"hybridfe{number}_" for number in itertools.count())


@dataclass(frozen=True)
class Factorization:
    """Made by `factorize`. `solver` is None if the matrix has no rows."""

    halo: Halo
    solver: PETSc.KSP | None

    def solve(self, loads: Tensor) -> Tensor:
        """For this rank's owned rows, (rows, loads). One array goes to the host, and one back."""
        halo = self.halo
        solver = self.solver
        if solver is None or not loads.shape[1]:
            return loads
        rows = halo.owned, halo.total
        host = to_numpy(loads.T.contiguous())  # PETSc's dense blocks are column-major
        result = np.zeros_like(host)
        if len(host) == 1:  # vectors are much quicker to set up
            pair = [PETSc.Vec().createWithArray(a[0], rows, comm=halo.comm) for a in (host, result)]
            solver.solve(*pair)
        else:
            shape = rows, (PETSc.DECIDE, loads.shape[1])
            arrays = host.ravel(), result.ravel()
            pair = [PETSc.Mat().createDense(shape, array=a, comm=halo.comm) for a in arrays]
            solver.matSolve(*pair)
        for block in pair:
            block.destroy()
        require_regular(halo.comm, solver.getConvergedReason() >= 0, UNSOLVED)
        return to_tensor(result, loads.device).T

    def negative_pivots(self) -> int:
        """Those of a Cholesky factorization; none if the user's solver does not tell."""
        if self.solver is None or self.solver.getPC().getType() != "cholesky":
            return 0
        factor = self.solver.getPC().getFactorMatrix()
        if self.solver.getPC().getFactorSolverType() == "mumps":
            return int(factor.getMumpsInfog(NEGATIVE_PIVOTS))
        return int(factor.getInertia()[0])


def factorize(
    halo: Halo, local: csr_array, options: Mapping[str, Any], hints: Mapping[str, Any] | None = None
) -> Factorization:
    """The sum of the ranks' `local` matrices. Collective.

    Args:
        options: The user's, for PETSc.
        hints: Further options for the direct solver, unless the user chooses another.
    """
    if not halo.total:
        return Factorization(halo, None)
    matrix = _assemble(halo, local)
    # We read the reason for stopping ourselves: Newton's method must survive a singular matrix.
    options = {name: value for name, value in options.items() if "error_if_not" not in name}
    only_tunes = all(name.startswith("mat_mumps_") for name in options)
    settings: dict[str, Any] = TO_ROUNDING | ({} if "pc_type" in options else DIRECT)
    settings |= (dict(hints or {}) if only_tunes else {}) | options
    if settings["pc_type"] == "cholesky" and halo.comm.size > 1:
        settings.setdefault("mat_mumps_icntl_13", 1)  # else the root's pivots are not counted
    try:
        solver = _with_workspace(matrix, settings)
    except PETSc.Error as error:
        raise InputError(f"PETSc rejects the options {dict(options)}: {error}") from None
    factorization = Factorization(halo, solver)
    if halo.comm.size == 1:  # in parallel, PETSc defers destruction to a collective clean-up
        weakref.finalize(factorization, solver.destroy).atexit = False
    require_regular(halo.comm, not solver.getPC().getFailedReason())
    if not only_tunes and (residual := _trial_residual(solver, matrix, halo)) > LOOSEST:
        raise InputError(
            f"the iterative solver of {dict(options)} leaves a residual of {residual:.0e}, "
            "which would spoil the fit and the estimate: drop its limits, or factorize exactly"
        )
    matrix.destroy()
    PETSc.garbage_cleanup(halo.comm)
    return factorization


def _with_workspace(matrix: PETSc.Mat, settings: dict[str, Any]) -> PETSc.KSP:
    """Return a solver that is set up. MUMPS gets more workspace for as long as it asks for that."""
    for more in ({}, *({"mat_mumps_icntl_14": percent} for percent in WORKSPACES)):
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        _set_up(solver, settings | more)
        pc = solver.getPC()
        by_mumps = settings.get("pc_factor_mat_solver_type") == "mumps" and pc.getFailedReason()
        status = pc.getFactorMatrix().getMumpsInfog(STATUS) if by_mumps else 0
        if status not in SHORT_OF_WORKSPACE:
            return solver
        solver.destroy()
    raise InputError(f"MUMPS has run out of memory (INFOG(1) = {status}): use more ranks")


def _assemble(halo: Halo, local: csr_array) -> PETSc.Mat:
    """From a matrix in this rank's numbers, ghosts included, to PETSc's distributed one."""
    integers = PETSc.IntType
    sizes = (halo.owned, halo.total)
    local.sort_indices()
    arrays = local.indptr.astype(integers), local.indices.astype(integers), local.data
    if halo.comm.size == 1:
        return PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=halo.comm)
    counts = halo.sum(np.diff(local.indptr).astype(float))[: halo.owned]
    room = [np.minimum(counts, n).astype(integers) for n in (halo.owned, halo.total - halo.owned)]
    entries = room if halo.owned else (0, 0)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=entries, comm=halo.comm)
    # Assembly hangs unless this is alike on all ranks, those without rows too.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    numbering = PETSc.LGMap().create(halo.indices.astype(integers), comm=halo.comm)
    matrix.setLGMap(numbering, numbering)
    matrix.setValuesLocalCSR(*arrays, addv=True)
    matrix.assemble()
    numbering.destroy()
    return matrix


def _set_up(solver: PETSc.KSP, options: Mapping[str, Any]) -> None:
    """The options pass through PETSc's global database, under a prefix of their own."""
    prefix = next(_prefixes)
    database = PETSc.Options()
    solver.setOptionsPrefix(prefix)
    for name, value in options.items():
        database[prefix + name] = value
    try:
        solver.setFromOptions()
        solver.setUp()
    finally:
        for name in options:
            del database[prefix + name]


def _trial_residual(solver: PETSc.KSP, matrix: PETSc.Mat, halo: Halo) -> float:
    """How exactly the solver treats one load."""
    x, load = matrix.createVecs()
    x.array[:] = np.random.default_rng(halo.start).normal(size=halo.owned)
    matrix.mult(x, load)
    solver.solve(load, x)
    return float((matrix * x - load).norm() / load.norm())


def require_regular(comm: MPI.Comm, condition: Any, message: str = SINGULAR) -> None:
    """Raise on every rank if a condition fails on any."""
    if anywhere(comm, not condition):
        raise SingularError(message)


def require_conditioned(
    comm: MPI.Comm, solve: Callable[[Tensor], Tensor], rows: int, device: torch.device
) -> None:
    """By inverse iteration with the solver of a scaled matrix, of which this rank has `rows`."""
    vector = to_tensor(np.random.default_rng(comm.rank).normal(size=(rows, 1)), device)
    for _ in range(2):
        vector = solve(vector / summed(comm, vector.square().sum()).sqrt())
    require_regular(comm, summed(comm, vector.square().sum()).sqrt() < LARGEST_CONDITION)


def by_lu(routine: Callable[..., Any], matrices: Tensor, *right: Tensor) -> tuple[Tensor, ...]:
    """The results of one of torch's routines with LU factors, such as `inv_ex`, for a batch."""
    if matrices.is_cuda or matrices.shape[1] < LARGEST_BATCHED or not len(matrices):
        return tuple(routine(matrices, *right))
    return tuple(map(torch.stack, zip(*map(routine, matrices, *right), strict=True)))
