"""What one leaf and one batch of leaves cost each solver.

A cost is an array of two numbers: nominal seconds, and bytes.
"""

from functools import lru_cache

import numpy as np

from hybridfe.hp.linalg.products import by_grams
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import EXTRA_POINTS
from hybridfe.hp.spaces.space import coarse_part

# The cost of one floating-point operation.
FLOP = np.array([7e-11, 0])
# The cost of each point, stream and component, where the data or the geometry vary.
POINT = np.array([1.5e-7, 70])

# The direct solver's costs for each batch, each leaf, and each entry of a leaf's matrix.
BATCH = np.array([4e-3, 0])
LEAF = np.array([9e-5, 1500])
ENTRY = np.array([7.5e-9, 0])
# Its costs for each entry of K_ii⁻¹ K_io, and of a Schur complement on the way through PETSc.
ELIMINATED = np.array([0, 16])
SCHUR = np.array([3.3e-7, 90])
# The number of iterations that is assumed until one has been observed.
USUAL_ITERATIONS = 100
# The iterative solver's setup costs for each leaf, rich coefficient, and entry of the smoother.
ITERATED_LEAF = np.array([5e-6, 1500])
RICH = np.array([1.3e-6, 110])
BLOCK = np.array([2e-7, 25])
# Its setup costs for each entry of a batch's Gram matrix, and of a matrix that is assembled.
GRAM = np.array([3e-7, 150])
ASSEMBLED = np.array([1e-7, 50])
# The costs of one iteration for each batch, coarse coefficient, point, and Gram matrix entry.
ITERATION_BATCH = np.array([5e-4, 0])
ITERATION_COARSE = np.array([1.5e-8, 0])
ITERATION_POINT = np.array([1.2e-8, 0])
ITERATION_GRAM = np.array([1.2e-9, 0])
# The cost of reading a Gram matrix entry from memory, once an iteration for all leaves.
ITERATION_READ = np.array([2e-8, 0])


@lru_cache(maxsize=1024)
def point_count(basis: Basis) -> int:
    """Return the number of quadrature points on a leaf with this basis."""
    return len(basis.rule(basis.degree + EXTRA_POINTS[max(basis.dim, 1)]).weights)


def direct_leaf(basis: Basis, components: int, varies: bool) -> np.ndarray:
    """Return the cost of forming a leaf's matrix, condensing it, and passing the result on."""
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
    """Return the cost of setting up a leaf's smoother, and of its products in all iterations."""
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
    """Return the seconds that one leaf adds to the coarse and the rich solve."""
    if direct:
        return float(direct_leaf(basis, components, varies)[0])
    return float(iterated_leaf(basis, components, varies, USUAL_ITERATIONS)[0])


def iterated_batch(basis: Basis, iterations: float) -> np.ndarray:
    """Return the iterative solver's cost for a batch, apart from the cost of its leaves."""
    entries = by_grams(basis, basis.coarse_degree) * int(coarse_part(basis).sum()) ** 2
    return GRAM * basis.size**2 + iterations * (ITERATION_BATCH + ITERATION_READ * entries)


def batch_seconds(basis: Basis, direct: bool) -> float:
    """Return the seconds that one more batch costs, however many leaves it has."""
    return float((BATCH if direct else iterated_batch(basis, USUAL_ITERATIONS))[0])
