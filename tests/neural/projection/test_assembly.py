"""V_n's system from DOLFINx, beside `LinearProblem` and beside our own evaluation of the forms."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import CPU, side, square, unfinished
from ufl import dx

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.fe.factorization import DIRECT
from hybridfe.gallery.case import arguments, laplace
from hybridfe.mesh import compat
from hybridfe.neural.projection.assembly import galerkin_system
from hybridfe.neural.projection.quadrature import Quadrature
from hybridfe.neural.projection.testspace import build_test_space


def galerkin(problem):
    return unfinished(problem, model=hf.Network((3,)), max_steps=0, tol=1e-12).compensator


def test_the_galerkin_solution_is_that_of_linear_problem():
    mesh = square(4)
    u, v, x = arguments(mesh, 2)
    space = u.ufl_function_space()
    walls = side(mesh, 0, 0)
    tags = dmesh.meshtags(mesh, 2, np.arange(32, dtype=np.int32), np.arange(32, dtype=np.int32) % 2)
    volume = ufl.Measure("dx", mesh, subdomain_data=tags, metadata={"quadrature_degree": 30})
    surface = ufl.Measure("ds", mesh, metadata={"quadrature_degree": 30})
    a = (2 + ufl.sin(9 * x[0])) * laplace(u, v) * volume + u.dx(1) * v * volume + u * v * surface
    load = ufl.exp(3 * x[1]) * v * volume(1) + ufl.avg(v) * ufl.dS
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_topological(space, 1, walls), space)]
    expected = compat.linear_problem(a, load, bcs, DIRECT).solve()
    found = galerkin(hf.Problem(a, load, bcs))
    np.testing.assert_allclose(found.x.array, expected.x.array, rtol=1e-11)


def test_both_the_matrix_and_the_load_are_those_that_dolfinx_gives(monkeypatch):
    u, v, _ = arguments(square(3))
    problem = hf.Problem(laplace(u, v) * dx, v * dx, [hf.Dirichlet(0)])
    plain = galerkin(problem).x.array
    form = fem.form
    monkeypatch.setattr(fem, "form", lambda f, **options: form(len(f.arguments()) * f, **options))
    np.testing.assert_allclose(galerkin(problem).x.array, plain / 2, atol=1e-15)
    monkeypatch.setattr(fem, "form", lambda f, **options: form(3 * f, **options))
    np.testing.assert_allclose(galerkin(problem).x.array, plain, atol=1e-15)


def vector_problem():
    mesh = square(3, "quadrilateral")
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * dx
    loads = [hf.PointLoad((0.4, 0.6), (1, 2))]
    bcs = [hf.Dirichlet(0, side(mesh, 0, 0))]
    return hf.Problem(a, v[1] * ufl.ds, bcs, point_loads=loads)


def beyond_ffcx():
    u, v, x = arguments(square(3))
    return hf.Problem(laplace(u, v) * dx, ufl.bessel_I(1, x[0]) * v * dx, [hf.Dirichlet(0)])


@pytest.mark.parametrize("build", [vector_problem, beyond_ffcx])
def test_what_dolfinx_cannot_integrate_is_added(build):
    compiled = compile_problem(build(), CPU)
    rule = Quadrature.graded(compiled.cells, 8, np.array([[1.0, 1.0], [0.4, 0.6]]))
    ours = build_test_space(compiled, compiled.space.of_degree(2), rule)
    solution = galerkin_system(compiled, rule).solution[..., 0]
    torch.testing.assert_close(solution, ours.galerkin, rtol=1e-9, atol=1e-11)
