"""The Galerkin system of V_n for a linear problem: assembled by DOLFINx, and factorized by PETSc.

DOLFINx takes the highest quadrature order that the data need in any cell. What it cannot integrate
is evaluated here and added: point loads, and the cells whose rules are graded or very large.
"""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array
from torch import Tensor
from ufl.algorithms import extract_arguments

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.integrals import Integral
from hybridfe.mesh.cells import Cells
from hybridfe.neural.projection.quadrature import Quadrature, facet_order
from hybridfe.neural.projection.system import SparseSystem, assembled, sparse_system
from hybridfe.neural.projection.weak import weak_form
from hybridfe.runtime.parallel import anywhere, largest, smallest, to_numpy, to_tensor

# The largest rule that DOLFINx is given. A compiled kernel holds its basis at every point, so
# larger rules take too long to compile.
MOST_COMPILED_POINTS = 2000
# Each kernel runs once, so the compiler's time counts for more than the kernel's. The timeout is
# the seconds to wait for another process that compiles the same form.
JIT_OPTIONS = {"cffi_extra_compile_args": ["-O0", "-g0"], "timeout": 60}


@dataclass(frozen=True)
class GalerkinSystem:
    """The factorized `stiffness` matrix, and its `solution` for the load and zero Dirichlet data.

    The solution has the shape (cells, width, 1).
    """

    stiffness: SparseSystem
    solution: Tensor


def galerkin_system(compiled: CompiledProblem, quadrature: Quadrature) -> GalerkinSystem:
    """Assemble, factorize and solve V_n's system for zero Dirichlet data. Collective."""
    space = compiled.space
    plain = quadrature.orders**compiled.cells.dim <= MOST_COMPILED_POINTS
    plain[list(quadrature.apexes)] = False
    order = int(max(1, largest(compiled.comm, quadrature.orders[plain])))
    loads = [each for each in compiled.residual if len(extract_arguments(each.integrand)) == 1]
    forms = [_restricted(each, compiled.cells, plain, order) for each in (compiled.jacobian, loads)]
    try:
        a, load = (form and fem.form(form, jit_options=JIT_OPTIONS) for form in forms)
    except Exception:  # on every rank: for a solution as data, or an operator such as Bessel's I
        a = load = None
        plain[:] = False
    matrix, residual = _evaluated(compiled, quadrature, ~plain)
    if a is not None:
        # Ghost rows are left unsent, so this is the share of this rank's cells.
        size = space.halo.size
        matrix += csr_array(fem.assemble_matrix(a).to_scipy(ghosted=True))[:size, :size]
    if load is not None:
        residual += fem.assemble_vector(load).array
    options = compiled.problem.petsc_options
    system = sparse_system(space, space.dofs, matrix, compiled.data.fixed, options)
    solution = system.solve_assembled(to_tensor(-residual[:, None], compiled.device))
    return GalerkinSystem(system, solution)


def _restricted(
    integrals: list[Integral], cells: Cells, chosen: np.ndarray, order: int
) -> ufl.Form | None:
    """Return the form on the chosen cells and their facets, or None if it is empty. Collective.

    Each cell takes half of an interior facet, as if it were a boundary. So no ghost cell is needed.
    """
    entities: dict[str, list[tuple[int, np.ndarray]]] = {"dx": [], "ds": []}
    orders = {"dx": order, "ds": facet_order(order, cells.dim)}
    terms = []
    for number, integral in enumerate(integrals):
        where = np.argwhere((integral.where.T * chosen).T)
        if not anywhere(cells.comm, len(where)):
            continue
        kind = "ds" if integral.on_facets else "dx"
        entities[kind].append((number, where.ravel().astype(np.int32)))
        factor = smallest(cells.comm, integral.where[integral.where != 0])
        integrand = _one_sided(integral.integrand) if integral.interior else integral.integrand
        terms.append((factor * integrand, kind, number))
    measures = {
        kind: ufl.Measure(kind, cells.mesh, subdomain_data=own) for kind, own in entities.items()
    }
    parts = [
        integrand * measures[kind](number, degree=2 * orders[kind] - 1)
        for integrand, kind, number in terms
    ]
    return sum(parts[1:], parts[0]) if parts else None


def _one_sided(expression: Any) -> Any:
    """Strip the restrictions ("+") and ("-"), which mean nothing for continuous data."""
    if isinstance(expression, ufl.classes.Restricted):
        return _one_sided(expression.ufl_operands[0])
    if not expression.ufl_operands:
        return expression
    return expression._ufl_expr_reconstruct_(*map(_one_sided, expression.ufl_operands))


def _evaluated(
    compiled: CompiledProblem, quadrature: Quadrature, chosen: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """Assemble the matrix and the residual at u = 0 on the chosen cells. Collective.

    The residual includes all point loads.
    """
    space = compiled.space
    facets = compiled.facets_with_terms() & chosen[:, None]
    form = weak_form(compiled, chain(quadrature.batches(chosen), quadrature.batches(facets)))
    matrices = to_numpy(form.matrices(space, space, form.tangents(None, {})))
    moments = to_numpy(form.vector(space, form.fluxes(None, {})))
    residual = np.bincount(space.dofs.ravel(), moments.ravel(), space.halo.size).astype(float)
    return assembled(space.dofs[chosen], matrices[chosen], space.halo.size), residual
