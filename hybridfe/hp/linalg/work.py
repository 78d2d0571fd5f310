"""What one leaf and one batch of leaves cost each solver, in nominal seconds and bytes."""

from functools import lru_cache

import numpy as np

from hybridfe.hp.linalg.products import by_grams
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import EXTRA_POINTS
from hybridfe.hp.spaces.space import coarse_part

FLOP = np.array([7e-11, 0])
# For each point, stream and component, where the data or the geometry vary.
POINT = np.array([1.5e-7, 70])

# The direct solver: for each batch and each leaf, and for each entry of a leaf's matrix,
BATCH = np.array([4e-3, 0])
LEAF = np.array([9e-5, 1500])
ENTRY = np.array([7.5e-9, 0])
# of its eliminated part, and of its Schur complement on the way through PETSc.
ELIMINATED = np.array([0, 16])
SCHUR = np.array([3.3e-7, 90])
# Where the iterations are not known yet, there are about so many.
USUAL_ITERATIONS = 100
# The iterative solver, once: for each leaf; for each of its rich coefficients; for each entry of
# its smoother,
ITERATED_LEAF = np.array([5e-6, 1500])
RICH = np.array([1.3e-6, 110])
BLOCK = np.array([2e-7, 25])
# of a batch's Gram matrix, and of a matrix that is assembled.
GRAM = np.array([3e-7, 150])
ASSEMBLED = np.array([1e-7, 50])
# In each iteration: for each batch, coarse coefficient, point, and entry of a Gram matrix.
ITERATION_BATCH = np.array([5e-4, 0])
ITERATION_COARSE = np.array([1.5e-8, 0])
ITERATION_POINT = np.array([1.2e-8, 0])
ITERATION_GRAM = np.array([1.2e-9, 0])
# That entry is also read from memory, once for all leaves.
ITERATION_READ = np.array([2e-8, 0])


@lru_cache(maxsize=1024)
def point_count(basis: Basis) -> int:
    return len(basis.rule(basis.degree + EXTRA_POINTS[max(basis.dim, 1)]).weights)


def direct_leaf(basis: Basis, components: int, varies: bool) -> np.ndarray:
    """Forming a leaf's matrix, eliminating its interior, and passing on its Schur complement."""
    size = components * basis.size
    outer = components * basis.outer
    inner = size - outer
    flops = inner**3 / 3 + 3 * inner**2 * outer + 3 * inner * outer**2
    points = varies * point_count(basis) * components**2
    # Sum factorization pays at the marked vertices of a plane mesh.
    factorized = basis.radial is not None and basis.dim < 3
    flops += 4 * points * (basis.degree if factorized else basis.size) ** 2
    matrices = ENTRY * size**2 + ELIMINATED * inner * outer + SCHUR * outer**2
    return LEAF + FLOP * flops + matrices + POINT * 2 * (1 + basis.dim) * points


def iterated_leaf(basis: Basis, components: int, varies: bool, iterations: float) -> np.ndarray:
    """Setting up a leaf's smoother once, and applying its matrix in each iteration."""
    coarse = int(coarse_part(basis).sum())
    blocks = np.unique(basis.entities, return_counts=True)[1]
    once = ITERATED_LEAF + RICH * components * basis.size + BLOCK * components * (blocks @ blocks)
    each = ITERATION_COARSE * components * coarse
    if varies:
        each = each + ITERATION_POINT * point_count(basis) * components * (1 + basis.dim)
    elif by_grams(basis, basis.coarse_degree):
        each = each + ITERATION_GRAM * components * coarse**2
    return once + iterations * each


def leaf_seconds(basis: Basis, components: int, varies: bool, direct: bool) -> float:
    """A leaf's part in the coarse and the rich solve."""
    if direct:
        return float(direct_leaf(basis, components, varies)[0])
    return float(iterated_leaf(basis, components, varies, USUAL_ITERATIONS)[0])


def iterated_batch(basis: Basis, iterations: float) -> np.ndarray:
    entries = by_grams(basis, basis.coarse_degree) * int(coarse_part(basis).sum()) ** 2
    return GRAM * basis.size**2 + iterations * (ITERATION_BATCH + ITERATION_READ * entries)


def batch_seconds(basis: Basis, direct: bool) -> float:
    """What one more batch costs, whatever its leaves."""
    return float((BATCH if direct else iterated_batch(basis, USUAL_ITERATIONS))[0])
