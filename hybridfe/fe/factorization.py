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

# PETSc's options for the default solver.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The tolerances that make a user's iterative solver run to rounding.
TO_ROUNDING = {"ksp_rtol": 1e-14, "ksp_atol": 0.0}
# The largest relative residual that a user's solver may leave without being refused.
LOOSEST = 1e-10
# The condition number above which a scaled matrix is singular but for rounding.
LARGEST_CONDITION = 1e14
# The number of rows from which dense matrices are factorized one by one, since MKL's threaded
# batches of LU hang on about 150 rows.
LARGEST_BATCHED = 100
# The statuses with which MUMPS ends when delayed pivots overrun its estimate of its workspace.
SHORT_OF_WORKSPACE = (-8, -9, -13, -14, -15, -17, -20)
# The extra workspace, in percent, that MUMPS gets in each further attempt.
WORKSPACES = (200, 1000, 5000)
# The indices in MUMPS's array INFOG of its status, and of its count of negative pivots.
STATUS = 1
NEGATIVE_PIVOTS = 12

# The shares of a screened Laplacian that Newton's method adds in turn to a singular tangent. A step
# with a large share may be short for that reason alone, and so proves no convergence.
STIFFENINGS = (1.0, 1e-3, 1e-6)
# The factor by which a stiffened Newton step may raise the residual, and still be accepted.
NO_WORSE = 1 + 1e-9

SINGULAR = (
    "the system is singular: a part of the domain, or a rigid motion, is not held by a Dirichlet "
    "or Robin condition, or a coefficient vanishes or has a contrast above 1e13"
)
UNSOLVED = f"{SINGULAR}; or the iterative solver of petsc_options failed"
# The largest net load that pure Neumann data may have, as a share of their absolute load.
BALANCE = 1e-6
UNBALANCED = (
    "the system is singular, and its pure Neumann data are incompatible: sources and fluxes add up "
    "to {:.6g}, not to 0. Balance them, or add a Dirichlet condition"
)
_prefixes = (f"hybridfe{number}_" for number in itertools.count())


@dataclass(frozen=True)
class Factorization:
    """A factorized distributed matrix. `solver` is None if the matrix has no rows.

    With an `original`, it stands for the transpose of that one's matrix.
    """

    halo: Halo
    solver: PETSc.KSP | None
    original: "Factorization | None" = None

    def __post_init__(self) -> None:
        # In parallel, PETSc defers destruction to a collective clean-up.
        if self.solver is not None and self.halo.comm.size == 1 and self.original is None:
            weakref.finalize(self, self.solver.destroy).atexit = False

    def solve(self, loads: Tensor) -> Tensor:
        """Solve for right-hand sides of shape (this rank's owned rows, loads). Collective.

        One array goes to the host, and one comes back.
        """
        halo = self.halo
        solver = self.solver
        if solver is None or not loads.shape[1]:
            return loads
        rows = halo.owned, halo.total
        host = to_numpy(loads.T.contiguous())  # PETSc's dense blocks are column-major
        result = np.zeros_like(host)
        if self.original is not None and len(host) > 1:  # PETSc lacks this for several loads
            return torch.cat([self.solve(load) for load in loads.split(1, dim=1)], dim=1)
        if len(host) == 1:  # vectors are much quicker to set up
            pair = [PETSc.Vec().createWithArray(a[0], rows, comm=halo.comm) for a in (host, result)]
            (solver.solve if self.original is None else solver.solveTranspose)(*pair)
        else:
            shape = rows, (PETSc.DECIDE, loads.shape[1])
            arrays = host.ravel(), result.ravel()
            pair = [PETSc.Mat().createDense(shape, array=a, comm=halo.comm) for a in arrays]
            solver.matSolve(*pair)
        for block in pair:
            block.destroy()
        require_regular(halo.comm, solver.getConvergedReason() >= 0, UNSOLVED)
        return to_tensor(result, loads.device).T

    def transposed(self) -> "Factorization":
        return Factorization(self.halo, self.solver, self)

    def negative_pivots(self) -> int:
        """Return the number of negative pivots of a Cholesky factorization; 0 for other solvers."""
        if self.solver is None or self.solver.getPC().getType() != "cholesky":
            return 0
        factor = self.solver.getPC().getFactorMatrix()
        if self.solver.getPC().getFactorSolverType() == "mumps":
            return int(factor.getMumpsInfog(NEGATIVE_PIVOTS))
        return int(factor.getInertia()[0])


def factorize(
    halo: Halo, local: csr_array, options: Mapping[str, Any], hints: Mapping[str, Any] | None = None
) -> Factorization:
    """Factorize the sum of the ranks' `local` matrices. Collective.

    Args:
        options: The user's options for PETSc.
        hints: Further options for the direct solver, unless the user chooses another solver.
    """
    if not halo.total:
        return Factorization(halo, None)
    matrix = assemble(halo, local)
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
        set_up(solver, settings | more)
        pc = solver.getPC()
        by_mumps = settings.get("pc_factor_mat_solver_type") == "mumps" and pc.getFailedReason()
        status = pc.getFactorMatrix().getMumpsInfog(STATUS) if by_mumps else 0
        if status not in SHORT_OF_WORKSPACE:
            return solver
        solver.destroy()
    raise InputError(f"MUMPS has run out of memory (INFOG(1) = {status}): use more ranks")


def assemble(halo: Halo, local: csr_array) -> PETSc.Mat:
    """Return PETSc's distributed matrix from one in this rank's numbering, ghosts included."""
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
    # Assembly hangs unless the option is alike on all ranks, those without rows too.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    numbering = PETSc.LGMap().create(halo.indices.astype(integers), comm=halo.comm)
    matrix.setLGMap(numbering, numbering)
    matrix.setValuesLocalCSR(*arrays, addv=True)
    matrix.assemble()
    numbering.destroy()
    return matrix


def set_up(solver: PETSc.KSP, options: Mapping[str, Any]) -> None:
    """Set a solver up. Its options pass through PETSc's global database, under a unique prefix."""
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
    """Return the relative residual that the solver leaves for one random load."""
    x, load = matrix.createVecs()
    x.array[:] = np.random.default_rng(halo.start).normal(size=halo.owned)
    matrix.mult(x, load)
    solver.solve(load, x)
    return float((matrix * x - load).norm() / load.norm())


def require_regular(comm: MPI.Comm, condition: Any, message: str = SINGULAR) -> None:
    """Raise a `SingularError` on every rank if a condition fails on any. Collective."""
    if anywhere(comm, not condition):
        raise SingularError(message)


def require_conditioned(
    comm: MPI.Comm, solve: Callable[[Tensor], Tensor], rows: int, device: torch.device
) -> None:
    """Refuse a scaled matrix that inverse iteration shows to be nearly singular. Collective.

    `solve` applies the inverse of the matrix, of which this rank has `rows` rows.
    """
    vector = to_tensor(np.random.default_rng(comm.rank).normal(size=(rows, 1)), device)
    for _ in range(2):
        vector = solve(vector / summed(comm, vector.square().sum()).sqrt())
    require_regular(comm, summed(comm, vector.square().sum()).sqrt() < LARGEST_CONDITION)


def by_lu(routine: Callable[..., Any], matrices: Tensor, *right: Tensor) -> tuple[Tensor, ...]:
    """Apply one of torch's LU routines, such as `inv_ex`, to a batch, avoiding MKL's hang."""
    if matrices.is_cuda or matrices.shape[1] < LARGEST_BATCHED or not len(matrices):
        return tuple(routine(matrices, *right))
    return tuple(map(torch.stack, zip(*map(routine, matrices, *right), strict=True)))
