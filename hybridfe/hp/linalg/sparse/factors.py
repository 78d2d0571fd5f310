"""The factorization of the sum of the leaves' matrices, on all ranks.

If the matrix is positive definite, each rank eliminates the unknowns that it holds alone, by
`cholesky.py`. That leaves a matrix on the *interface* between the ranks. If that is small, each
rank factorizes a dense copy of it, and otherwise PETSc takes it. Any other matrix goes to PETSc
whole, as does every matrix for which the user has given it options.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.fe.factorization import Factorization, factorize, require_conditioned, require_regular
from hybridfe.hp.linalg.scaling import FieldScales, equilibrate
from hybridfe.hp.linalg.sparse.assembly import Matrices, assembled
from hybridfe.hp.linalg.sparse.cholesky import Cholesky, cholesky
from hybridfe.hp.linalg.system import System, Unknowns
from hybridfe.runtime.errors import SingularError
from hybridfe.runtime.parallel import (
    HOST,
    Halo,
    added,
    anywhere,
    offset,
    to_numpy,
    to_tensor,
    together,
)

# MUMPS's ordering by dimension: approximate minimum fill is quickest in the plane, METIS in space.
ORDERINGS = {1: 2, 2: 2, 3: 5}
# In the plane, fronts take longer than assembling the leaves' matrices for PETSc, unless those
# have this many rows on average, or are so few.
LARGE_LEAF = 9
FEW_LEAVES = 500
# The most unknowns of an interface that each rank factorizes whole, in about a second.
LARGEST_REPLICATED = 4000
# A matrix with more rows is ordered on all ranks, by ParMETIS.
LARGEST_SERIAL = 100_000


@dataclass(frozen=True)
class Replicated:
    """A factor that each rank holds whole, with the methods of PETSc's `Factorization`."""

    halo: Halo
    factor: Cholesky

    def solve(self, loads: Tensor) -> Tensor:
        """Solve for loads of the shape (owned rows, loads). Collective."""
        own = slice(self.halo.start, self.halo.start + self.halo.owned)
        whole = np.zeros((self.halo.total, loads.shape[1]))
        whole[own] = to_numpy(loads)
        solved = self.factor.backward(self.factor.forward(added(self.halo.comm, whole)))
        return to_tensor(solved[own], HOST)

    def negative_pivots(self) -> int:
        return 0


@dataclass(frozen=True)
class Factors:
    """A factorized matrix. Its methods are collective.

    Attributes:
        scale: The factor for each owned unknown that gives the matrix a unit diagonal.
        interior: The factor of the unknowns that no other rank holds, if they are eliminated first.
        rest: The factorization of the other unknowns, scaled so.
        columns: The factors for the columns, if `scale` is for the rows alone.
    """

    halo: Halo
    scale: np.ndarray
    interior: Cholesky | None
    rest: Factorization | Replicated
    columns: np.ndarray | None = None

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Solve for a load, or for loads as columns. Both sides are given by owned entries."""
        if self.interior is None:
            return self._by_rest(load, self.scale)
        halo = self.halo
        local = np.zeros((halo.size, *load.shape[1:]))
        local[: halo.owned] = load
        x = self.interior.forward(local)
        interface = self.rest.halo
        if interface.total:
            kept = self.interior.order[halo.size - interface.size :]
            rows = halo.size - interface.size + kept.argsort()
            condensed = to_numpy(interface.collect(to_tensor(x[rows], HOST)))
            solved = self._by_rest(condensed, self.scale[np.sort(kept)[: interface.owned]])
            x[rows] = to_numpy(interface.spread(to_tensor(solved, HOST)))
        return self.interior.backward(x)[: halo.owned]

    def _by_rest(self, load: np.ndarray, scale: np.ndarray) -> np.ndarray:
        columns = load if load.ndim > 1 else load[:, None]
        scaled = self.rest.solve(to_tensor(scale[:, None] * columns, HOST))
        scale = scale if self.columns is None else self.columns
        return np.asarray(scale[:, None] * to_numpy(scaled)).reshape(load.shape)

    def transposed(self) -> "Factors":
        """Return the factors of the transposed matrix of several fields."""
        assert self.columns is not None and isinstance(self.rest, Factorization)
        return Factors(self.halo, self.columns, None, self.rest.transposed(), self.scale)

    def negative_pivots(self) -> int:
        """Return the number of negative eigenvalues of a symmetric matrix."""
        return self.rest.negative_pivots()

    def require_conditioned(self) -> None:
        """Refuse a matrix that is singular but for rounding."""
        rows = self.scale[:, None]
        columns = rows if self.columns is None else self.columns[:, None]

        def scaled_solve(loads: Tensor) -> Tensor:
            return to_tensor(self.solve(to_numpy(loads) / rows) / columns, HOST)

        require_conditioned(self.halo.comm, scaled_solve, self.halo.owned, HOST)


def _is_frontal(system: System, unknowns: Unknowns, numbers: list[np.ndarray]) -> bool:
    """Tell whether a matrix is tried front by front. Collective."""
    if not system.symmetric or system.options or system.scales is not None:
        return False
    components = unknowns.index.shape[1]
    sizes = np.array([[len(own), own.size * components] for own in numbers]).reshape(-1, 2)
    leaves, dofs = added(unknowns.halo.comm, sizes.sum(axis=0))
    return bool(system.dim == 3 or leaves <= FEW_LEAVES or dofs >= LARGE_LEAF * leaves)


def factors_of(
    system: System,
    unknowns: Unknowns,
    matrices: list[Matrices],
    numbers: list[np.ndarray],
    dims: list[int],
) -> Factors:
    """Factorize Pᵀ K P. Collective.

    Each batch has its leaves' `matrices`, the `numbers` of their functions, and their dimension.
    """
    halo = unknowns.halo
    if _is_frontal(system, unknowns, numbers):
        on_leaves = [unknowns.index[own] for own in numbers]
        if factors := _by_fronts(system, halo, matrices, on_leaves, dims):
            return factors
    matrix = assembled(unknowns.index, halo.size, matrices, numbers, dims)
    if system.scales is not None:
        return _of_fields(system, system.scales, unknowns, matrix)
    scale = unit_scale(halo, matrix.diagonal())
    return Factors(
        halo, scale[: halo.owned], None, _factorized(system, halo, scaled(matrix, scale))
    )


def _of_fields(
    system: System, scales: FieldScales, unknowns: Unknowns, matrix: csr_array
) -> Factors:
    """Factorize the matrix of a mixed or complex problem, which is seldom definite."""
    halo = unknowns.halo
    is_free = unknowns.index >= 0
    components = np.zeros(halo.size, dtype=np.int64)
    components[unknowns.index[is_free]] = np.nonzero(is_free)[1]
    rows, columns = equilibrate(halo, matrix, components, scales)
    matrix = scaled(matrix, rows, columns)
    try:
        rest = _factorized(system, halo, matrix)
    except SingularError:  # MUMPS's symmetric pivots may fail where the diagonal is zero
        rest = _factorized(replace(system, symmetric=False), halo, matrix)
    return Factors(halo, rows[: halo.owned], None, rest, columns[: halo.owned])


def _by_fronts(
    system: System,
    halo: Halo,
    matrices: list[Matrices],
    on_leaves: list[np.ndarray],
    dims: list[int],
) -> Factors | None:
    """Return the factors with each rank's interior eliminated first; None if that fails on any."""
    comm = halo.comm
    shared = halo.sum(np.ones(halo.size)) > 1
    interior = None
    with together(comm):
        if found := cholesky(matrices, on_leaves, dims, shared):
            interior, schur, diagonal = found
            rows = interior.order[halo.size - len(schur) :].argsort()
            on_interface = schur[np.ix_(rows, rows)]
            del found, schur
    if anywhere(comm, interior is None):
        return None
    scale = unit_scale(halo, diagonal)
    owned = np.flatnonzero(shared[: halo.owned])
    names = np.zeros(halo.size, dtype=np.int64)
    names[owned] = offset(comm, len(owned)) + np.arange(len(owned))
    interface = Halo(comm, len(owned), halo.sum(names)[halo.owned :])
    rest: Factorization | Replicated | None
    if 0 < interface.total <= LARGEST_REPLICATED:
        rest = _replicated(interface, on_interface * scale[shared] * scale[shared, None])
    else:
        rest = _factorized(system, interface, scaled(csr_array(on_interface), scale[shared]))
    return None if rest is None else Factors(halo, scale[: halo.owned], interior, rest)


def _replicated(halo: Halo, local: np.ndarray) -> Replicated | None:
    """Factorize the sum of the ranks' dense matrices on each; None if it is not definite."""
    whole = np.zeros((1, halo.total, halo.total))
    whole[0][np.ix_(halo.indices, halo.indices)] = local
    halo.comm.Allreduce(MPI.IN_PLACE, whole)
    unknowns = np.arange(halo.total).reshape(1, -1, 1)
    with together(halo.comm):
        found = cholesky([whole], [unknowns], [0], np.zeros(halo.total, dtype=bool))
    if anywhere(halo.comm, found is None):
        return None
    assert found is not None
    return Replicated(halo, found[0])


def unit_scale(halo: Halo, diagonal: np.ndarray) -> np.ndarray:
    """Return the factors that give a matrix a unit diagonal, given this rank's share of that."""
    diagonal = np.abs(halo.sum(diagonal))
    require_regular(halo.comm, np.isfinite(diagonal).all() and diagonal.all())
    return np.asarray(diagonal**-0.5)


def scaled(matrix: csr_array, scale: np.ndarray, columns: np.ndarray | None = None) -> csr_array:
    """Scale the rows and the columns of a matrix in place, and return it."""
    columns = scale if columns is None else columns
    matrix.data *= columns[matrix.indices] * scale.repeat(np.diff(matrix.indptr))
    return matrix


def _factorized(system: System, halo: Halo, matrix: csr_array) -> Factorization:
    """Factorize a scaled matrix with PETSc."""
    hints = {
        "pc_type": "cholesky" if system.symmetric else "lu",
        "mat_mumps_icntl_7": ORDERINGS[system.dim],
        "mat_mumps_icntl_8": 0,  # its own scaling would only repeat ours
    }
    if (
        halo.comm.size > 1
        and halo.total > LARGEST_SERIAL
        and PETSc.Sys.hasExternalPackage("parmetis")
    ):
        hints |= {"mat_mumps_icntl_28": 2, "mat_mumps_icntl_29": 2}
    return factorize(halo, matrix, system.options, hints)
