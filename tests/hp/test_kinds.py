"""The cells, equations and data that users bring, each solved with no tuning."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, assert_honest, side, square
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import cos, div, ds, dx, exp, grad, pi, sin

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import Case, arguments, laplace, poisson, polar


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_tensor_cells(kind):
    mesh = (
        square(3, kind)
        if kind == "quadrilateral"
        else dmesh.create_unit_cube(WORLD, 2, 2, 2, dmesh.CellType[kind])
    )
    mesh.geometry.x[:, 0] *= 1 + 0.2 * mesh.geometry.x[:, 1]  # cells that are not affine
    case = poisson(mesh, lambda x: exp(x[0]) * sin(x[1] + x[len(x) - 1]), degree=2)
    assert assert_honest(hf.solve(case.problem, tol=1e-6), case) < 1e-6


def test_pure_neumann_has_zero_mean():
    u, v, (x, y) = arguments(square())
    exact = cos(pi * x) * exp(y) + x - 0.5
    load = (
        -div(grad(exact)) * v * dx
        + ufl.dot(grad(exact), ufl.FacetNormal(v.ufl_function_space().mesh)) * v * ds
    )
    assert hf.solve(hf.Problem(laplace(u, v) * dx, load)).errors(exact).l2 < 1e-9


def test_dirichletbc_objects_and_coefficients():
    mesh = square()
    u, v, (x, y) = arguments(mesh, 2)
    space = u.ufl_function_space()
    data, load = fem.Function(space), fem.Function(space)
    data.interpolate(lambda x: x[1] ** 2)
    load.interpolate(lambda x: -4 * (1 - x[0]) - 12 * x[0] * (1 - x[0]))
    left, right = (fem.locate_dofs_topological(space, 1, side(mesh, 0, at)) for at in (0, 1))
    bcs = [fem.dirichletbc(data, left), fem.dirichletbc(0.5, right, space)]
    problem = hf.Problem(
        fem.Constant(mesh, 2.0) * laplace(u, v) * dx,
        load * v * dx + 4 * y * (1 - x) * ufl.FacetNormal(mesh)[1] * v * ds,
        bcs,
    )
    assert hf.solve(problem).errors(y**2 * (1 - x) + x**3 - x**4 / 2).h1 < 1e-9


def test_rollers_and_a_pinned_vertex_in_elasticity():
    mesh = square(3)
    u, v, (x, y) = arguments(mesh, shape=(2,))
    space = u.ufl_function_space()
    mesh.topology.create_connectivity(0, 2)
    pin = fem.locate_dofs_topological(
        space.sub(1), 0, dmesh.locate_entities(mesh, 0, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    )
    bcs = [hf.Dirichlet(0, side(mesh, 0, 0), component=0), fem.dirichletbc(0.0, pin, space.sub(1))]
    a = 2 * ufl.inner(ufl.sym(grad(u)), grad(v)) * dx + div(u) * div(v) * dx
    bending = ufl.conditional(x > 1 - 1e-9, 8 * y, 0) * v[0] * ds
    exact = ufl.as_vector([3 * x * y, -(y**2 + 3 * x**2) / 2])
    assert hf.solve(hf.Problem(a, bending, bcs)).errors(exact).h1 < 1e-8


@pytest.mark.parametrize("point", [(0.5, 0.5), (0.43, 0.61)])
def test_point_load(point):
    u, v, (x, y) = arguments(square())
    green = -3 * ufl.ln((x - point[0]) ** 2 + (y - point[1]) ** 2) / (4 * pi)
    solution = hf.solve(
        hf.Problem(
            laplace(u, v) * dx, None, [hf.Dirichlet(green)], point_loads=[hf.PointLoad(point, 3)]
        ),
        tol=1e-7,
    )
    assert not solution.finite_energy
    assert solution([point[0] + 0.01, point[1]])[0] == pytest.approx(
        -3 * np.log(0.01) / (2 * pi), abs=1e-7
    )


def test_clashing_dirichlet_values():
    mesh = square()
    u, v, _ = arguments(mesh)
    bcs = [
        hf.Dirichlet(t, side(mesh, *where))
        for t, where in ((70, (0, 0)), (100, (1, 1)), (60, (0, 1)), (10, (1, 0)))
    ]
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, None, bcs), tol=1e-7)

    def series(along, away):
        n = np.arange(1, 2001, 2) * pi
        return (
            4
            / n
            * np.sin(n * along)
            * np.exp(-n * away)
            * np.expm1(-2 * n * (1 - away))
            / np.expm1(-2 * n)
        ).sum()

    x, y = 0.05, 0.9
    expected = (
        70 * series(y, x) + 100 * series(x, 1 - y) + 60 * series(y, 1 - x) + 10 * series(x, y)
    )
    np.testing.assert_allclose(solution([[0.5, 0.5], [x, y]]), [60, expected], rtol=1e-7)
    assert not solution.finite_energy


def test_unknown_load_and_conductivity():
    mesh = square(3)
    u, v, (x, y) = arguments(mesh)
    k, q = fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.0)
    points = np.random.default_rng(0).random((6, 2))
    data = hf.Observations(points, 2 * points[:, 0] * (1 - points[:, 0]) + 0.25 * points[:, 0])
    right = ufl.conditional(x > 1 - 1e-9, -35, 0) * v * ds
    problem = hf.Problem(
        k * laplace(u, v) * dx,
        q * v * dx + right,
        [hf.Dirichlet(0, side(mesh, 0, 0))],
        observations=data,
        unknowns=[k, q],
    )
    assert hf.solve(problem).constants == pytest.approx([20, 80], rel=1e-7)
    assert float(k.value) == 1


def test_constant_and_zero_solutions_converge_at_once():
    u, v, _ = arguments(square())
    for level in (0.0, 293.15):
        solution = hf.solve(hf.Problem(laplace(u, v) * dx, 0, [hf.Dirichlet(level)]))
        assert solution.parameters == 0 and solution([0.3, 0.3]) == pytest.approx(level)


def test_hyperelastic_solid_whose_cells_are_indefinite():
    _, v, x = arguments(square(3), shape=(2,))
    u = fem.Function(v.ufl_function_space())
    exact = 0.1 * ufl.as_vector([sin(2 * x[0] + 1) * exp(x[1]), x[0] * x[1] ** 2])

    def stress(w):
        F = ufl.variable(ufl.Identity(2) + grad(w))
        volume = ufl.ln(ufl.det(F))
        return ufl.diff(ufl.inner(F, F) / 2 - volume + volume**2, F)

    form = ufl.inner(stress(u), grad(v)) * dx + ufl.dot(div(stress(exact)), v) * dx
    solution = hf.solve(hf.NonlinearProblem(form, u, [hf.Dirichlet(exact)]), tol=1e-7)
    assert solution.errors(exact).h1 < 1e-7


def test_a_kink_in_the_dirichlet_data():
    u, v, x = arguments(square())
    r, theta = polar(x - ufl.as_vector([0.5, 0]), 1.5 * pi)
    exact = r * (theta * cos(theta) + ufl.ln(r + 1e-300) * sin(theta))  # Im z log z
    case = Case(hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(exact)]), exact)
    assert assert_honest(hf.solve(case.problem, tol=1e-7), case) < 1e-7


def test_a_jump_that_isclose_blurs_belongs_to_the_corner():
    u, v, _ = arguments(square())
    lid = hf.Dirichlet(lambda x: 100 * np.isclose(x[1], 1))
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, None, [lid]), tol=1e-7)
    # The four rotations of the problem add up to the constant 100.
    assert not solution.finite_energy and solution([0.5, 0.5]) == pytest.approx(25, abs=1e-6)


def test_a_principal_part_that_depends_on_the_gradient_gets_graded_leaves():
    mesh = square(2)
    _, v, x = arguments(mesh)
    u = fem.Function(v.ufl_function_space())

    def flux(w):
        return grad(w) * (1 + ufl.dot(grad(w), grad(w)))

    exact = ufl.dot(x, x) ** 0.7
    form = ufl.dot(flux(u) - flux(exact), grad(v)) * dx
    solution = hf.solve(hf.NonlinearProblem(form, u, [hf.Dirichlet(exact)]), tol=1e-6)
    assert solution.errors(exact).h1 < 1e-6


def test_a_point_force_in_an_elastic_body():
    u, v, x = arguments(square(3), shape=(2,))
    r = x - ufl.as_vector([0.45, 0.55])
    force = ufl.as_vector([1.0, -2.0])
    # Kelvin's solution in plane strain, for λ = μ = 1.
    exact = (-ufl.ln(ufl.dot(r, r)) * force + r * ufl.dot(r, force) / ufl.dot(r, r)) / (6 * pi)
    a = (2 * ufl.inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v)) * dx
    load = hf.PointLoad((0.45, 0.55), (1, -2))
    solution = hf.solve(hf.Problem(a, None, [hf.Dirichlet(exact)], point_loads=[load]), tol=1e-6)
    expected = (-np.log(1e-8) * np.array([1, -2]) + [1, 0]) / (6 * pi)
    np.testing.assert_allclose(solution([0.4501, 0.55])[0], expected, atol=1e-5)


def test_a_point_load_on_an_interval_and_a_singular_first_tangent():
    _, v, _ = arguments(dmesh.create_unit_interval(WORLD, 3))
    u = fem.Function(v.ufl_function_space())
    load = hf.PointLoad(0.4, 2**3 + (4 / 3) ** 3)
    problem = hf.NonlinearProblem(u.dx(0) ** 3 * v.dx(0) * dx, u, hf.Dirichlet(0), point_loads=load)
    solution = hf.solve(problem)
    assert solution.finite_energy and solution([0.4, 0.7]) == pytest.approx([0.8, 0.4], abs=1e-9)


def test_a_corner_in_an_anisotropic_material_is_no_harder():
    u, v, _ = arguments(hf.gallery.l_shape(1.0).mesh)
    a = ufl.dot(ufl.as_matrix([[100, 3], [3, 1]]) * grad(u), grad(v)) * dx
    solution = hf.solve(hf.Problem(a, v * dx, [hf.Dirichlet(0)]), tol=1e-6, max_steps=8)
    energy = solution.integrate(lambda w: ufl.replace(a, {u: w, v: w}))
    assert energy == pytest.approx(solution.integrate(), rel=1e-9)


@settings(max_examples=4)
@given(st.floats(3.5, 6.0), st.floats(0, 6.2), st.booleans())
def test_corners_of_any_angle_and_orientation(opening, turn, neumann):
    angles = turn + np.linspace(0, opening, 5)
    outline = [(0.0, 0.0), *zip(np.cos(angles).tolist(), np.sin(angles).tolist(), strict=True)]
    domain = meshes.polygons(
        {"all": [outline]}, 0.5, {"fixed": outline if neumann else [*outline, outline[0]]}
    )
    exponent = pi / opening / (1 + neumann)

    def solution(x):
        r, theta = polar(x, turn + opening / 2 + pi)
        return r**exponent * sin(exponent * (theta - turn)) * (1 + r**2)

    case = poisson(domain.mesh, solution, facets=domain.facets("fixed"))
    assert assert_honest(hf.solve(case.problem, tol=1e-7), case) < 3e-7


@pytest.mark.parametrize(("length", "conductivity", "level"), [(1e-6, 1e9, 1e-5), (1e4, 1e-7, 1e6)])
def test_units_do_not_matter(length, conductivity, level):
    def solve(length, conductivity, level):
        mesh = meshes.l_shape().mesh
        mesh.geometry.x[:] = length * (mesh.geometry.x + [3, -2, 0])
        u, v, _ = arguments(mesh)
        problem = hf.Problem(
            conductivity * laplace(u, v) * dx,
            level * conductivity / length**2 * v * dx,
            [hf.Dirichlet(2 * level)],
        )
        solution = hf.solve(problem, tol=1e-7)
        return solution.size, solution(length * np.array([[2.9, -1.9]]))[0] / level

    assert solve(length, conductivity, level) == pytest.approx(solve(1, 1, 1), abs=1e-8)


def test_anisotropic_corner_with_reaction_and_robin_sides():
    domain = meshes.polygons(
        {"all": [meshes.L_SHAPE]},
        0.4,
        {"cooled": [(1, 0), (1, 1), (-1, 1)], "fixed": [(0, -1), (0, 0), (1, 0)]},
    )
    u, v, x = arguments(domain.mesh)
    tensor = ufl.as_matrix([[3, 1], [1, 2]])
    a = (ufl.dot(tensor * grad(u), grad(v)) + 2 * u * v) * dx + 5 * u * v * domain.ds("cooled")
    solution = hf.solve(hf.Problem(a, v * dx, [hf.Dirichlet(0, domain.facets("fixed"))]), tol=1e-5)
    # The solution's energy equals the work of the load.
    assert solution.integrate(lambda w: ufl.replace(a, {u: w, v: w})) == pytest.approx(
        solution.integrate(), rel=1e-5
    )


def test_a_line_source_that_ends_inside():
    mesh = square(4)
    u, v, (x, y) = arguments(mesh)
    facets = dmesh.locate_entities(
        mesh, 1, lambda x: np.isclose(x[1], 0.5) & (abs(x[0] - 0.5) < 0.26)
    )
    line = ufl.dS(1, subdomain_data=dmesh.meshtags(mesh, 1, facets, 1), domain=mesh)

    def primitive(s):  # of −log r / 2π along the line
        t = abs(y - 0.5)
        return -(s * ufl.ln(s**2 + t**2) / 2 - s + t * ufl.atan2(s, t)) / (2 * pi)

    exact = primitive(x - 0.25) - primitive(x - 0.75)
    case = Case(hf.Problem(laplace(u, v) * dx, v("+") * line, [hf.Dirichlet(exact)]), exact)
    assert assert_honest(hf.solve(case.problem, tol=1e-7), case) < 3e-7


def test_data_that_vanish_up_to_rounding_do_not_clash():
    case = poisson(square(4), lambda x: sin(2 * pi * x[0]) * sin(2 * pi * x[1]))
    solution = hf.solve(case.problem, tol=1e-8)
    assert solution.finite_energy and assert_honest(solution, case) < 1e-8
