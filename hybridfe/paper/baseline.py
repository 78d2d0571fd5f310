"""The finite element baseline: a solve by DOLFINx alone, to compare the paper's hybrid with."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from hybridfe.fe.space import Space
from hybridfe.gallery.case import Case
from hybridfe.mesh import compat
from hybridfe.mesh.cells import cells_of
from hybridfe.models.features import OutputLayer
from hybridfe.neural.projection.function import ModelFunction
from hybridfe.results.report import Report, Result
from hybridfe.runtime.parallel import HOST, to_tensor
from hybridfe.solution import Errors, Solution

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


@dataclass
class FiniteElementRun:
    """A solve by DOLFINx. Its `seconds` count assembly and solve, but not compiling the forms."""

    solution: Solution
    errors: Errors
    size: int
    seconds: float


def _with_degree(form: ufl.Form, degree: int) -> ufl.Form:
    """Return a form whose integrals all have this degree of quadrature."""
    return ufl.Form(
        [part.reconstruct(metadata={"quadrature_degree": degree}) for part in form.integrals()]
    )


def standalone(
    case: Case, *, extra_degree: int = 4, repeats: int = 2, options: dict[str, Any] = CHOLESKY
) -> FiniteElementRun:
    """Solve a linear case with u = 0 on its boundary by `LinearProblem`; time the best repeat."""
    space = case.problem.space
    mesh = space.mesh
    degree = space.ufl_element().degree
    (_, a), (_, load) = case.problem.forms
    if mesh.topology.dim == 1:  # where a coefficient may oscillate
        a = _with_degree(a, 2 * degree + 30)
    load = _with_degree(load, 2 * degree + extra_degree)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    fixed = fem.locate_dofs_topological(
        space, mesh.topology.dim - 1, dmesh.exterior_facet_indices(mesh.topology)
    )
    times = []
    for _ in range(repeats):
        problem = compat.linear_problem(a, load, [fem.dirichletbc(0.0, fixed, space)], options)
        started = time.perf_counter()
        function = problem.solve()
        times.append(time.perf_counter() - started)
    owned = space.dofmap.index_map.size_local
    size = mesh.comm.allreduce(owned - int((fixed < owned).sum()))
    solution = _as_solution(function, size)
    return FiniteElementRun(solution, solution.errors(case.exact), size, min(times))


def _as_solution(function: fem.Function, size: int) -> Solution:
    """Wrap a DOLFINx function as a `Solution` with no network, for the same error quadrature."""
    space = Space(cells_of(function.function_space.mesh, HOST), function.function_space)
    hybrid = ModelFunction(
        space=space,
        part=to_tensor(function.x.array[space.dofs], HOST),
        model=OutputLayer([], 1, 1.0, HOST),
        weights=to_tensor(np.zeros(0), HOST),
        singular=np.zeros((1, space.cells.dim)),
        order=space.degree + 3,
    )
    report = Report(np.inf, 0.0, True, size, history=[], constants=[])
    return Solution(Result(hybrid, np.zeros(space.cells.count), report))
