"""The work of the two solvers on one leaf and on one batch of leaves, as counts of a few terms.

Counts are arrays over the `TERMS`. Their product with `RATES` is nominal seconds and bytes.
"""

from functools import lru_cache

import numpy as np

from hybridfe.hp.linalg.products import by_grams
from hybridfe.hp.linalg.sparse.fronts import fill_of
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import EXTRA_POINTS
from hybridfe.hp.spaces.space import coarse_part
from hybridfe.mesh.subdivision import Subdivision

# The seconds and the bytes for one count of each term, as `benchmarks/cost_model.py` fits them.
# The bytes of a point are counted instead: few of the fitted steps have many points.
TERMS = {
    "steps": (1.9e-2, 0),
    "batches": (1.3e-2, 6.0e6),
    "products": (2.6e-4, 0),  # one batch in one iteration
    "coefficients": (8.3e-7, 35),  # of the rich functions on all leaves
    "values": (3.8e-9, 0),  # numbers that pass through memory once
    "flops": (1.1e-10, 0),  # of dense algebra
    "points": (4.4e-7, 24),  # values of data or geometry that vary
    "entries": (1.0e-7, 27),  # of matrices that are assembled or inverted
    "tables": (1.8e-7, 17),  # entries of a basis's Gram matrices
    "fill": (8.7e-9, 0),  # the operations of a sparse factorization, up to a factor
    "factors": (9.3e-7, 270),  # the entries of its factors, up to a factor
    "schur": (0, 10),  # entries of the leaves' matrices that go into fronts
    "fronts": (1.9e-11, 0),  # the operations of a factorization by fronts
    "panels": (7.3e-8, 12),  # the entries of its factor
}
RATES = np.array(list(TERMS.values()))
# The number of iterations that is assumed until one has been observed.
USUAL_ITERATIONS = 100
# The Gram matrices of a curved leaf cost as much as the quadrature of this many scalar matrices.
SHARED_GRAMS = 2
# In a product, a point of a marked tetrahedron costs as much as this many of a plain one. An entry
# of a tetrahedron's Gram matrices counts as this many operations, which run at full speed.
JOIN_POINT = 2.5
GRAM_PRODUCT = 0.8
# A solve takes this share of the time of a value for each entry of a panel.
PANEL_READ = 0.5
# A general sparse solver takes this many times the work of the fronts for a matrix of a solid.
GENERAL_SOLVER = 3.0
# For each entry of the leaves' matrices, multigrid's set-up takes the time of this many values, and
# a cycle that of this many. It takes as much memory as the entries themselves.
MULTIGRID_SETUP = 45
MULTIGRID_CYCLE = 0.3
# The rate of "batches" includes building the basis, which later steps reuse. This share recurs.
WARM_SHARE = 0.3


def counts(**terms: float) -> np.ndarray:
    """Return the array of the counts that are given by the names of their terms."""
    return np.array([terms.get(name, 0.0) for name in TERMS])


@lru_cache(maxsize=1024)
def point_count(basis: Basis) -> int:
    """Return the number of quadrature points on a leaf with this basis."""
    return len(basis.rule(basis.degree + EXTRA_POINTS[max(basis.dim, 1)]).weights)


def direct_leaf(basis: Basis, components: int, varies: bool, quadrature: int) -> np.ndarray:
    """Count the work of forming a leaf's matrix and condensing it.

    Args:
        varies: Whether any data are read at points.
        quadrature: How many matrices need quadrature: none for a constant operator on a straight
            leaf, one for each pair of components if it varies, and else `SHARED_GRAMS`.
    """
    size = components * basis.size
    outer = components * basis.outer
    inner = size - outer
    flops = inner**3 / 3 + 3 * inner**2 * outer + 3 * inner * outer**2
    points = point_count(basis)
    # Sum factorization pays at the marked vertices of a plane mesh.
    factorized = basis.radial is not None and basis.dim < 3
    flops += 6 * quadrature * points * (basis.degree if factorized else basis.size) ** 2
    data = (1 + basis.dim) * points * (varies * components + quadrature)
    return counts(coefficients=size, values=size**2, flops=flops, points=data)


def iterated_leaf(basis: Basis, components: int, varies: bool, iterations: float) -> np.ndarray:
    """Count the work of setting up a leaf's smoother, and of its products in all iterations."""
    coarse = int(coarse_part(basis).sum())
    blocks = np.unique(basis.entities, return_counts=True)[1]
    # In space the rich iterations prevail, and the rich basis is much the larger.
    values = basis.size / 2 if basis.dim == 3 else coarse
    is_join = basis.dim == 3 and basis.radial is not None
    values += varies * point_count(basis) * (1 + basis.dim) * (JOIN_POINT if is_join else 1)
    grams = not varies and by_grams(basis, basis.coarse_degree)
    return components * counts(
        coefficients=basis.size,
        entries=float(blocks @ blocks),
        values=iterations * values,
        flops=iterations
        * grams
        * basis.dim**2
        * coarse**2
        * (2 if basis.dim < 3 else GRAM_PRODUCT),
    )


def iterated_batch(basis: Basis, iterations: float) -> np.ndarray:
    """Count the iterative solver's work for a batch, apart from the work for its leaves."""
    read = by_grams(basis, basis.coarse_degree) * int(coarse_part(basis).sum()) ** 2
    return counts(batches=1, tables=basis.size**2, products=iterations, values=iterations * read)


def direct_batch(basis: Basis) -> np.ndarray:
    """Count the direct solver's work for a batch. In the plane its tables are small."""
    return counts(batches=1, tables=basis.size**2 * (basis.dim == 3))


def factorization(unknowns: float, dim: int) -> np.ndarray:
    """Count the work of PETSc's factorization below 3D, by the growth of nested dissection.

    In the plane, a power stands in for the logarithm in the size of the factors.
    """
    return counts(fill=unknowns ** (3 - 3 / dim), factors=unknowns ** (1 + (dim - 1) / 6))


def solid_factorization(mesh: Subdivision, weight: int) -> np.ndarray:
    """Count this rank's work in factorizing by fronts, with `weight` unknowns for each vertex.

    The fill follows that of the vertices' graph to within a third. It is far lower in a thin wall
    than in a compact body.
    """
    shared = np.zeros(len(mesh.x), dtype=bool)
    shared[mesh.shared_vertices.rows] = mesh.comm.size > 1
    entries, flops = fill_of(mesh.vertices, shared, weight)
    interface = weight * shared.sum()
    entries += GENERAL_SOLVER * interface**2 / 2
    flops += GENERAL_SOLVER * interface**3 / 3 / mesh.comm.size
    return counts(fronts=flops, panels=entries)


def multigrid(entries: float, cycles: float) -> np.ndarray:
    """Count the work of PETSc's multigrid for leaves' matrices with so many entries in all."""
    return counts(schur=entries, values=entries * (MULTIGRID_SETUP + MULTIGRID_CYCLE * cycles))


def leaf_seconds(basis: Basis, components: int, varies: bool, direct: bool) -> float:
    """Return the seconds that one leaf adds to the coarse and the rich solve."""
    if direct:
        work = direct_leaf(basis, components, varies, varies * components**2)
        return float((work + counts(entries=(components * basis.outer) ** 2)) @ RATES[:, 0])
    return float(iterated_leaf(basis, components, varies, USUAL_ITERATIONS) @ RATES[:, 0])


def batch_seconds(basis: Basis, direct: bool) -> float:
    """Return the seconds that one more batch costs, however many leaves it has."""
    work = direct_batch(basis) if direct else iterated_batch(basis, USUAL_ITERATIONS)
    return float((work - counts(batches=1 - WARM_SHARE)) @ RATES[:, 0])
