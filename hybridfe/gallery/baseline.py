"""DOLFINx alone, as the peer to compare with."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from hybridfe.fe import compat
from hybridfe.fe.cells import Cells
from hybridfe.fe.space import Space
from hybridfe.function import ModelFunction
from hybridfe.gallery.case import Case
from hybridfe.models.features import OutputLayer
from hybridfe.parallel import to_tensor
from hybridfe.report import Report
from hybridfe.solution import Errors, Solution

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


@dataclass
class FiniteElementRun:
    """`seconds` is for assembly and solve, with the forms compiled."""

    solution: Solution
    errors: Errors
    size: int
    seconds: float


def _with_degree(form: ufl.Form, degree: int) -> ufl.Form:
    return ufl.Form(
        [part.reconstruct(metadata={"quadrature_degree": degree}) for part in form.integrals()]
    )


def standalone(
    case: Case, *, extra_degree: int = 4, repeats: int = 2, options: dict[str, Any] = CHOLESKY
) -> FiniteElementRun:
    """The Galerkin solution of a linear case with u = 0 on its boundary, by `LinearProblem`."""
    space = case.problem.space
    mesh, degree = space.mesh, space.ufl_element().degree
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
    cpu = torch.device("cpu")
    own = Space(Cells(mesh, cpu), space)
    # A solution with no network gives the same error quadrature as ours get.
    part, nothing = to_tensor(function.x.array[own.dofs], cpu), to_tensor(np.zeros(0), cpu)
    origin = np.zeros((1, mesh.topology.dim))
    hybrid = ModelFunction(own, part, OutputLayer([], 1, 1.0, cpu), nothing, origin, degree + 3)
    report = Report(np.inf, 0.0, True, size, history=[], constants=[])
    solution = Solution(hybrid, np.zeros(own.cells.count), report)
    return FiniteElementRun(solution, solution.errors(case.exact), size, min(times))
