"""What a space will cost, before it is built. The seconds are those of a nominal core.

Only their ratios matter: each step's measured time sets the scale for the next.
"""

import numpy as np

from hybridfe.local.basis import Basis
from hybridfe.local.problem import LocalProblem
from hybridfe.local.space import LocalSpace
from hybridfe.models.powers import Powers

# Fitted to the steps of the gallery on one core, which they predict within a factor of 1.5.
STEP_SECONDS = 2e-2
BATCH_SECONDS = 4e-3
LEAF_SECONDS = 9e-5
FLOP_SECONDS = 7e-11
# For each entry of a leaf's matrix, and of its Schur complement on the way through PETSc.
ENTRY_SECONDS = 7.5e-9
SCHUR_SECONDS = 3.3e-7
# Fill makes a factorization in the plane grow as n^1.5. With this many entries it doubles the cost.
FILL_ENTRIES = 3e6
# For each quadrature point and pair of components, where data or geometry vary.
POINT_SECONDS = 1e-6
# Bytes at the peak for the same: both spaces' Schur complements, the matrix and its factors.
SCHUR_BYTES = 90
INTERIOR_BYTES = 16
POINT_BYTES = 150
LEAF_BYTES = 1500
# For the elements' tables, and the matrices that are formed at once.
STEP_BYTES = 5e7


def leaf_seconds(basis: Basis, components: int) -> float:
    """Assembly, condensation and the leaf's part in the global solves, for constant data."""
    size, outer = components * basis.size, components * basis.outer
    inner = size - outer
    flops = inner**3 / 3 + 3 * inner**2 * outer + 3 * inner * outer**2
    return LEAF_SECONDS + FLOP_SECONDS * flops + ENTRY_SECONDS * size**2 + SCHUR_SECONDS * outer**2


def _points(basis: Basis) -> int:
    across = basis.degree + 2
    if isinstance(basis.radial, Powers):
        return len(basis.radial.rule[0]) * int(across ** (basis.dim - 1))
    return int(across**basis.dim)


def cost(problem: LocalProblem, space: LocalSpace) -> tuple[float, float]:
    """Seconds for one solve, and bytes, on the rank that has the most to do. Collective."""
    setting = problem.setting
    components = setting.components
    varies = problem.form.varies or not setting.cells.affine
    seconds = STEP_SECONDS
    entries = 0
    memory = STEP_BYTES + LEAF_BYTES * len(space.mesh)
    for basis, leaves in space.kinds(space.geometry.own):
        outer = components * basis.outer
        inner = components * basis.size - outer
        points = varies * _points(basis) * components**2
        width = basis.size if basis.radial is None else basis.degree
        pointwise = points * (POINT_SECONDS + 4 * FLOP_SECONDS * width**2)
        seconds += BATCH_SECONDS + len(leaves) * (leaf_seconds(basis, components) + pointwise)
        entries += len(leaves) * outer**2
        each = SCHUR_BYTES * outer**2 + INTERIOR_BYTES * inner * outer + POINT_BYTES * points
        memory += len(leaves) * each
    seconds += SCHUR_SECONDS * entries * (setting.comm.allreduce(entries) / FILL_ENTRIES) ** 0.5
    largest = np.max(setting.comm.allgather([seconds, memory]), axis=0)
    return float(largest[0]), float(largest[1])
