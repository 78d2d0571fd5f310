"""PETSc's algebraic multigrid in the place of the factors, for a low level that is too large.

The low level then has only the vertices' functions, and one V-cycle stands for its inverse. The
aggregates must hold the motions that cost no energy: constants, and in a solid the rotations.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse import diags_array

from hybridfe.fe.factorization import (
    LARGEST_CONDITION,
    Factorization,
    assemble,
    require_regular,
    set_up,
)
from hybridfe.hp.linalg.sparse.assembly import Matrices, assembled
from hybridfe.hp.linalg.sparse.factors import Factors, scaled, unit_scale
from hybridfe.hp.linalg.system import System, Unknowns
from hybridfe.hp.spaces.space import padded
from hybridfe.runtime.parallel import added

OPTIONS = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    # Aggregates follow the strong couplings only, and so keep to one material.
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 1000,
}
# The cycles of inverse iteration that bring out a motion which nothing holds.
SINGULARITY_CYCLES = 3


@dataclass(frozen=True)
class Multigrid:
    """One V-cycle, with the methods of `Factors`. They are collective.

    Attributes:
        cycle: The cycle for all components of the low functions, since PETSc needs whole blocks.
        free: The mask of its owned unknowns that are not fixed.
    """

    cycle: Factors
    free: np.ndarray

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Apply the cycle to a load, or to loads as columns."""
        whole = np.zeros((len(self.free), *load.shape[1:]))
        whole[self.free] = load
        if load.ndim == 1:
            return self.cycle.solve(whole)[self.free]
        return np.column_stack([self.cycle.solve(column) for column in whole.T])[self.free]

    def negative_pivots(self) -> int:
        """Return zero, since multigrid takes its matrix as definite."""
        return 0

    def require_conditioned(self) -> None:
        """Refuse a matrix for which repeated cycles find a motion without energy."""
        assert isinstance(self.cycle.rest, Factorization)
        solver = self.cycle.rest.solver
        assert solver is not None
        matrix = solver.getOperators()[0]
        motion, image = matrix.createVecs()
        image.array[:] = np.random.default_rng(matrix.comm.rank).normal(size=len(self.free))
        for _ in range(SINGULARITY_CYCLES):
            solver.solve(image, motion)
            motion.normalize()
            motion.copy(image)
        matrix.mult(motion, image)
        require_regular(self.cycle.halo.comm, LARGEST_CONDITION * abs(motion.dot(image)) > 1)


def multigrid_of(
    system: System,
    free: np.ndarray,
    matrices: list[Matrices],
    numbers: list[np.ndarray],
    dims: list[int],
) -> Multigrid:
    """Return the cycle for the `free` coefficients of some leaves' matrices. Collective."""
    used = free.any(axis=1, keepdims=True) & np.ones_like(free)
    unknowns = Unknowns.of(system.shared, used)
    halo = unknowns.halo
    is_free = np.zeros(halo.size)
    is_free[unknowns.index[:-1][free]] = 1
    mask = diags_array(is_free)
    local = mask @ assembled(unknowns.index, halo.size, matrices, numbers, dims) @ mask
    local = (local + diags_array(1 - is_free)).tocsr()
    scale = unit_scale(halo, local.diagonal())
    matrix = assemble(halo, scaled(local, scale))
    matrix.setBlockSize(free.shape[1])
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    scale = scale[: halo.owned]
    x = padded(system.functions.x, len(free), np.nan)
    motions = [unknowns.entries(own * free) / scale for own in _motions(x, free.shape[1])]
    matrix.setNearNullSpace(_span(matrix, np.column_stack(motions)))
    solver = PETSc.KSP().create(halo.comm)
    solver.setOperators(matrix)
    set_up(solver, OPTIONS)
    require_regular(halo.comm, not solver.getPC().getFailedReason())
    cycle = Factors(halo, scale, None, Factorization(halo, solver))
    return Multigrid(cycle, is_free[: halo.owned] > 0)


def _motions(x: np.ndarray, components: int) -> list[np.ndarray]:
    """Return the coefficients of each rigid motion. A function that is no vertex's has NaN as x."""
    motions = [np.outer(np.isfinite(x[:, 0]), axis) for axis in np.eye(components)]
    if components == x.shape[1] == 3:
        motions += [np.cross(axis, np.nan_to_num(x)) for axis in np.eye(3)]
    return motions


def _span(matrix: PETSc.Mat, columns: np.ndarray) -> PETSc.NullSpace:
    """Return the span of some columns of owned entries, orthonormal as PETSc needs it."""
    comm = matrix.comm.tompi4py()
    vectors: list[np.ndarray] = []
    for column in columns.T:
        for other in [*vectors, *vectors]:  # twice, since a part may lie far from the origin
            column = column - added(comm, other @ column) * other
        if square := added(comm, column @ column):
            vectors.append(column / np.sqrt(square))
    sizes = matrix.getSizes()[0]
    given = [PETSc.Vec().createWithArray(own, sizes, comm=comm).copy() for own in vectors]
    return PETSc.NullSpace().create(vectors=given, comm=comm)
