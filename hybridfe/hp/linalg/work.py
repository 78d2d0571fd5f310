"""The work of the two solvers on one leaf and on one batch of leaves, as counts of a few terms.

Counts are arrays over the `TERMS`. Their product with `RATES` is nominal seconds and bytes.
"""

from functools import lru_cache

import numpy as np

from hybridfe.hp.linalg.products import by_grams
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import EXTRA_POINTS
from hybridfe.hp.spaces.space import coarse_part

# The seconds and the bytes for one count of each term, as `benchmarks/cost_model.py` fits them.
TERMS = {
    "steps": (4.5e-3, 0),
    "batches": (1.3e-2, 4.7e6),
    "products": (8.6e-5, 0),  # one batch in one iteration
    "coefficients": (6.2e-7, 76),  # of the rich functions on all leaves
    "values": (1.2e-8, 0),  # numbers that pass through memory once
    "flops": (3.9e-11, 0),  # of dense algebra
    "points": (1.3e-7, 31),  # values of data or geometry that vary
    "entries": (5.3e-8, 21),  # of matrices that are assembled or inverted
    "tables": (3.5e-7, 83),  # entries of a basis's Gram matrices
    "fill": (8.3e-10, 0),  # the operations of a sparse factorization, up to a factor
    "factors": (6.7e-7, 310),  # the entries of its factors, up to a factor
}
RATES = np.array(list(TERMS.values()))
# The number of iterations that is assumed until one has been observed.
USUAL_ITERATIONS = 100
# The rate of "batches" includes building the basis, which later steps reuse. This share recurs.
WARM_SHARE = 0.3


def counts(**terms: float) -> np.ndarray:
    """Return the array of the counts that are given by the names of their terms."""
    return np.array([terms.get(name, 0.0) for name in TERMS])


@lru_cache(maxsize=1024)
def point_count(basis: Basis) -> int:
    """Return the number of quadrature points on a leaf with this basis."""
    return len(basis.rule(basis.degree + EXTRA_POINTS[max(basis.dim, 1)]).weights)


def direct_leaf(basis: Basis, components: int, varies: bool, uniform: bool = False) -> np.ndarray:
    """Count the work of forming a leaf's matrix, condensing it, and passing the result on.

    The matrix needs no quadrature if the operator is `uniform`, even if the load `varies`.
    """
    size = components * basis.size
    outer = components * basis.outer
    inner = size - outer
    flops = inner**3 / 3 + 3 * inner**2 * outer + 3 * inner * outer**2
    points = varies * point_count(basis) * components**2
    # Sum factorization pays at the marked vertices of a plane mesh.
    factorized = basis.radial is not None and basis.dim < 3
    flops += (not uniform) * 4 * points * (basis.degree if factorized else basis.size) ** 2
    data = 2 * (1 + basis.dim) * points
    return counts(coefficients=size, values=size**2, flops=flops, points=data, entries=outer**2)


def iterated_leaf(basis: Basis, components: int, varies: bool, iterations: float) -> np.ndarray:
    """Count the work of setting up a leaf's smoother, and of its products in all iterations."""
    coarse = int(coarse_part(basis).sum())
    blocks = np.unique(basis.entities, return_counts=True)[1]
    values = coarse + varies * point_count(basis) * (1 + basis.dim)
    grams = not varies and by_grams(basis, basis.coarse_degree)
    return components * counts(
        coefficients=basis.size,
        entries=float(blocks @ blocks),
        values=iterations * values,
        flops=iterations * grams * 2 * basis.dim**2 * coarse**2,
    )


def iterated_batch(basis: Basis, iterations: float) -> np.ndarray:
    """Count the iterative solver's work for a batch, apart from the work for its leaves."""
    read = by_grams(basis, basis.coarse_degree) * int(coarse_part(basis).sum()) ** 2
    return counts(batches=1, tables=basis.size**2, products=iterations, values=iterations * read)


def direct_batch(basis: Basis) -> np.ndarray:
    """Count the direct solver's work for a batch. In the plane its tables are small."""
    return counts(batches=1, tables=basis.size**2 * (basis.dim == 3))


def factorization(unknowns: float, dim: int) -> np.ndarray:
    """Count the work of a sparse factorization, by the growth of nested dissection.

    In the plane, a power stands in for the logarithm in the size of the factors.
    """
    return counts(fill=unknowns ** (3 - 3 / dim), factors=unknowns ** (1 + (dim - 1) / 6))


def leaf_seconds(basis: Basis, components: int, varies: bool, direct: bool) -> float:
    """Return the seconds that one leaf adds to the coarse and the rich solve."""
    if direct:
        return float(direct_leaf(basis, components, varies) @ RATES[:, 0])
    return float(iterated_leaf(basis, components, varies, USUAL_ITERATIONS) @ RATES[:, 0])


def batch_seconds(basis: Basis, direct: bool) -> float:
    """Return the seconds that one more batch costs, however many leaves it has."""
    work = direct_batch(basis) if direct else iterated_batch(basis, USUAL_ITERATIONS)
    return float((work - counts(batches=1 - WARM_SHARE)) @ RATES[:, 0])
