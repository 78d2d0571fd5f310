"""`solve` with no tuning: its errors, and the honesty of its estimate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, side, square, unfinished
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import cos, div, ds, dx, exp, grad, pi, sin

import hybridfe as hf
from hybridfe.gallery import meshes, reference
from hybridfe.gallery.benchmark import energy_error
from hybridfe.gallery.case import Case, arguments, laplace, poisson, polar


def assert_honest(solution, case):
    error = energy_error(case, solution)
    assert max(error, solution.estimate) < 1e-11 or 1 / 3 < error / solution.estimate < 3
    return solution.errors(case.exact).h1


@pytest.mark.parametrize(
    ("name", "tol", "size"),
    [
        ("MS", 1e-12, 390),
        ("JF", 1e-10, 1770),
        ("LS", 1e-10, 1770),
        ("RC", 1e-10, 400),
        ("corner", 1e-9, 300),
        ("mixed", 1e-10, 600),
        ("junction", 1e-7, 400),
        ("crossing", 1e-7, 900),
        ("square-hole", 1e-7, 900),
        ("boundary-layer", 1e-6, 900),
        ("cube", 1e-6, 900),
        ("nonlinear", 1e-8, 400),
        ("smooth-cubic", 1e-10, 100),
        ("elasticity", 1e-7, 900),
        ("annulus", 1e-6, 900),
    ],
)
def test_reference_problems(name, tol, size):
    case = hf.gallery.get(name)
    solution = hf.solve(case.problem, tol=tol, max_time=None)
    assert solution.converged and solution.size <= size
    assert assert_honest(solution, case) < tol


def test_l_shape_integral():
    assert hf.solve(reference.l_shape().problem, tol=1e-7).integrate() == pytest.approx(
        reference.L_SHAPE_INTEGRAL, abs=1e-8
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("RC", {"max_steps": 0}),
        ("RC", {"model": hf.Features(400, corners=False)}),
        ("LS", {"model": hf.Features(10)}),
        ("RC", {"model": hf.Network((8, 8)), "max_steps": 15}),
        ("junction", {"model": hf.Features(300, corners=False)}),
        ("MS", {"model": hf.Features(30)}),
        ("peak", {"max_steps": 2}),
        ("wave-front", {"model": hf.Features(400)}),
    ],
)
def test_estimate_of_starved_and_short_runs(name, options):
    case = hf.gallery.get(name)
    with pytest.warns(hf.ConvergenceWarning, match="above tol"):
        solution = hf.solve(case.problem, **options)
    assert not solution.converged and solution.estimate <= solution.history[0].estimate
    assert_honest(solution, case)
    assert np.linalg.norm(solution.indicators.x.array) == pytest.approx(solution.estimate)


def test_hidden_layers_are_trained_where_features_stall():
    case = reference.wave_front()
    solution = hf.solve(case.problem, tol=3e-3, max_time=None)
    assert solution.history[-1].stage == "training"
    assert_honest(solution, case)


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


def test_a_polygon_that_stands_for_a_circle_stays_small():
    angles = np.linspace(0, 2 * pi, 200, endpoint=False)
    mesh = meshes.polygons(
        {"disk": [list(zip(np.cos(angles), np.sin(angles), strict=True))]}, 0.5
    ).mesh
    case = poisson(mesh, lambda x: exp(x[0]) * sin(3 * x[1]))
    assert hf.solve(case.problem).parameters < 400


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


def test_fichera_beats_p2_with_as_many_unknowns():
    case, rival = reference.fichera(), reference.fichera(0.4, degree=2)
    solution, quadratic = (
        hf.solve(case.problem, tol=1e-3),
        hf.solve(rival.problem, tol=0, max_steps=0),
    )
    assert quadratic.size > solution.size
    assert assert_honest(solution, case) < quadratic.errors(rival.exact).h1 / 10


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


def test_test_degree_drops_on_fine_meshes():
    solutions = [
        unfinished(poisson(square(n), lambda x: sin(x[0] * x[1])).problem, max_steps=0)
        for n in (5, 16, 50)
    ]
    assert solutions[0]._order > solutions[1]._order > solutions[2]._order


def test_data_that_vanish_up_to_rounding_do_not_clash():
    case = poisson(square(4), lambda x: sin(2 * pi * x[0]) * sin(2 * pi * x[1]))
    solution = hf.solve(case.problem, tol=1e-8)
    assert solution.finite_energy and assert_honest(solution, case) < 1e-8


@pytest.mark.parametrize(
    ("mesh", "exact"),
    [
        (lambda: square(3), lambda x: ufl.dot(x, x) ** 0.75),
        (lambda: dmesh.create_unit_interval(WORLD, 4), lambda x: (1 - x[0]) ** 1.35 + sin(x[0])),
    ],
)
def test_an_infinite_load_tells_the_exponent(mesh, exact):
    case = poisson(mesh(), exact)
    assert assert_honest(hf.solve(case.problem, tol=1e-8), case) < 1e-10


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
