"""Our pointwise forms against DOLFINx's compiled ones."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import CPU, WORLD, side, space_of, square
from hypothesis import given
from hypothesis import strategies as st
from ufl import dot, dS, ds, dx, grad, inner

import hybridfe as hf
from hybridfe.fe.cells import Cells
from hybridfe.fe.evaluate import Reader, compile_expression, values_of
from hybridfe.fe.rules import cell_rule, facet_rule, sample_rule
from hybridfe.gallery.case import arguments
from hybridfe.gallery.reference import annulus

MESHES = {
    "interval": lambda: dmesh.create_unit_interval(WORLD, 5),
    "triangle": lambda: square(3),
    "quadrilateral": lambda: square(3, "quadrilateral"),
    "tetrahedron": lambda: dmesh.create_unit_cube(WORLD, 1, 2, 1),
    "hexahedron": lambda: dmesh.create_unit_cube(WORLD, 2, 1, 1, dmesh.CellType.hexahedron),
    "curved": lambda: annulus().problem.space.mesh,
}


def randomized(space, seed):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(seed).uniform(1, 2, len(function.x.array))
    return function


def assert_same_residual(problem, residual, function, rtol=1e-11):
    tests = space_of(problem, degree=4)
    space, form = tests.setting.space, tests.form
    coefficients = torch.from_numpy(function.x.array[space.dofs])
    fluxes = form.fluxes([space.jets(coefficients, patch) for patch in form.patches], {})
    ours = np.bincount(space.dofs.ravel(), form.vector(space, fluxes).numpy().ravel())
    theirs = fem.assemble_vector(fem.form(residual)).array
    assert np.abs(ours - theirs).max() < rtol * np.abs(theirs).max()


@pytest.mark.parametrize("kind", MESHES)
def test_residual_of_an_fe_function_is_dolfinx_vector(kind):
    mesh = MESHES[kind]()
    u, v, x = arguments(mesh, degree=2)
    k = randomized(fem.functionspace(mesh, ("DG", 0)), 1)
    f = randomized(fem.functionspace(mesh, ("Lagrange", 1)), 2)
    tensor = ufl.Identity(len(x)) + ufl.outer(x, x)
    volume, boundary, inside = (m(degree=14 if kind == "curved" else 8) for m in (dx, ds, dS))
    a = (k * dot(tensor * grad(u), grad(v)) + f * u * v + dot(x, grad(u)) * v) * volume
    a += fem.Constant(mesh, 3.0) * u * v * boundary
    L = (
        dot(grad(f), grad(v)) * volume
        + dot(x, ufl.FacetNormal(mesh)) * v * boundary
        + ufl.avg(f * v) * inside
    )
    function = randomized(u.ufl_function_space(), 3)
    assert_same_residual(
        hf.Problem(a, L), ufl.action(a, function) - L, function, 1e-8 if kind == "curved" else 1e-11
    )


def test_nonlinear_vector_residual_is_dolfinx_vector():
    mesh = square(2)
    _, v, x = arguments(mesh, shape=(2,))
    u = randomized(v.ufl_function_space(), 0)
    F = (
        (1 + dot(u, u)) * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v) - dot(x, v)
    ) * dx
    assert_same_residual(hf.NonlinearProblem(F, u, [hf.Dirichlet(1.0)]), F, u)


def test_operators_match_dolfinx_expression():
    mesh = square(2)
    x, y = point = ufl.SpatialCoordinate(mesh)
    matrix = ufl.as_matrix([[2 + x, y], [x * y, 3]])
    parts = [
        f(0.1 + x * y / 2)
        for f in (
            ufl.sqrt,
            ufl.ln,
            ufl.exp,
            ufl.tan,
            ufl.acos,
            ufl.asin,
            ufl.erf,
            ufl.sinh,
            ufl.cosh,
            ufl.tanh,
        )
    ]
    parts += [
        ufl.atan2(y - 0.4, x - 0.3),
        ufl.max_value(x, y),
        ufl.min_value(x, 0.5),
        abs(x - y),
        ufl.sign(x - 0.5),
        2**x,
        ufl.det(matrix),
        ufl.inv(matrix)[0, 1],
        ufl.div(matrix * point),
        ufl.bessel_J(1, x),
        ufl.CellDiameter(mesh),
        ufl.conditional(ufl.And(x < 0.7, ufl.Not(y > 0.5)), x, -y),
    ]
    expression, cells = ufl.as_vector(parts), Cells(mesh, CPU)
    reference = np.array([[0.21, 0.13], [0.6, 0.32]])
    ours = values_of(
        compile_expression(expression, cells),
        Reader(cells.patch(cells.all, sample_rule(reference))),
    )
    theirs = fem.Expression(expression, reference).eval(mesh, cells.all.astype(np.int32))
    np.testing.assert_allclose(ours.numpy().ravel(), theirs.ravel(), rtol=1e-12, atol=1e-14)


@given(
    st.sampled_from(["triangle", "quadrilateral", "tetrahedron"]),
    st.integers(0, 2**16),
    st.integers(0, 3),
)
def test_graded_rules_integrate_polynomials(name, seed, vertices):
    import basix

    cell, random = basix.CellType[name], np.random.default_rng(seed)
    corners = basix.geometry(cell)
    apexes = corners[:vertices] if vertices else [random.dirichlet(np.ones(len(corners))) @ corners]
    apexes = tuple(map(tuple, np.array(apexes).tolist()))
    slope = random.normal(size=corners.shape[1])
    for plain, graded in (
        (cell_rule(cell, 4), cell_rule(cell, 9, apexes)),
        (facet_rule(cell, 1, 4), facet_rule(cell, 1, 9, apexes)),
    ):
        integrals = [rule.weights @ (1 + rule.points @ slope) ** 3 for rule in (plain, graded)]
        assert integrals[1] == pytest.approx(integrals[0], abs=1e-11)


def test_graded_rule_integrates_a_corner_singularity():
    import basix

    rule = cell_rule(basix.CellType.triangle, 10, ((0.0, 0.0),))
    assert rule.weights @ rule.points.sum(axis=1) ** (-1 / 3) == pytest.approx(3 / 5, abs=1e-14)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_galerkin_solution_converges_at_the_textbook_rate(degree):
    from hybridfe.gallery.case import poisson

    errors = []
    for cells in (4, 8):
        mesh = square(cells)
        case = poisson(
            mesh,
            lambda x: ufl.exp(x[0]) * ufl.cos(np.pi * x[1]),
            degree,
            np.union1d(side(mesh, 0, 0), side(mesh, 0, 1)),
        )
        errors.append(hf.solve(case.problem, tol=0, max_steps=0).errors(case.exact))
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [degree + 1, degree], atol=0.15)


def test_galerkin_solution_is_that_of_linear_problem():
    from hybridfe.gallery import meshes, paper
    from hybridfe.gallery.baseline import standalone

    case = paper.jump_forcing(meshes.paper_square(4, 3), 2)
    points = np.random.default_rng(0).random((9, 2))
    ours = hf.solve(case.problem, tol=0, max_steps=0)
    np.testing.assert_allclose(ours(points), standalone(case).solution(points), atol=1e-14)
