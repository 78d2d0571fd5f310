"""The paper's hybrid with features: its errors, and the honesty of its estimate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import CPU, WORLD, assert_honest, box, square, unfinished, unit_load
from ufl import dx, exp, pi, sin

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery import meshes, reference
from hybridfe.gallery.case import arguments, laplace, poisson, polar
from hybridfe.neural.training.resolution import Resolution


def by_features(problem, **options):
    """Solve by the given model, or else by the features that `hybrid=False` tries first."""
    return hf.solve(problem, hybrid="model" in options or options.get("max_steps") == 0, **options)


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("MS", 1e-12),
        ("smooth-cubic", 1e-10),
        ("JF", 1e-10),
        ("LS", 1e-10),
        ("RC", 1e-10),
        ("corner", 1e-9),
        ("mixed", 1e-10),
        ("junction", 1e-7),
        ("crossing", 1e-7),
        ("boundary-layer", 1e-6),
        ("cube", 1e-6),
        ("nonlinear", 1e-8),
        ("elasticity", 1e-7),
    ],
)
def test_reference_problems(name, tol):
    case = hf.gallery.get(name)
    solution = by_features(case.problem, tol=tol, max_time=None)
    last = "adaptive" if name == "boundary-layer" else "output layer"
    assert solution.converged and solution.history[-1].stage == last
    assert assert_honest(solution, case) < tol


def test_weak_corners_join_on_a_plain_drawing():
    solution = by_features(reference.l_shape().problem, tol=1e-7)
    assert solution.history[-1].stage == "output layer"
    assert solution.integrate() == pytest.approx(reference.L_SHAPE_INTEGRAL, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("RC", {"max_steps": 0}),
        ("RC", {"model": hf.Features(400, corners=False)}),
        ("LS", {"model": hf.Features(10)}),
        ("RC", {"model": hf.Network((8, 8)), "max_steps": 15}),
        ("junction", {"model": hf.Features(300, corners=False)}),
        ("MS", {"model": hf.Features(30)}),
        ("peak", {"max_steps": 1}),
        ("wave-front", {"model": hf.Features(400)}),
    ],
)
def test_estimate_of_starved_and_short_runs(name, options):
    case = hf.gallery.get(name)
    with pytest.warns(hf.ConvergenceWarning, match="above tol"):
        solution = by_features(case.problem, **options)
    assert not solution.converged and solution.estimate <= solution.history[0].estimate
    assert_honest(solution, case)
    assert np.linalg.norm(solution.indicators.x.array) == pytest.approx(solution.estimate)


@pytest.mark.parametrize(
    ("name", "tol"), [("MS", 1e-12), ("LS", 1e-10), ("smooth-cubic", 1e-10), ("wave-front", 1e-5)]
)
def test_the_default_tests_without_a_model_are_met_by_the_hp_solver(name, tol):
    case = hf.gallery.get(name)
    solution = hf.solve(case.problem, tests=hf.DualNorm(), tol=tol)
    assert solution.history[-1].stage == "adaptive" and solution.errors(case.exact).h1 < 3 * tol


def test_a_point_load_in_a_solid_gets_its_fundamental_solution():
    u, v, x = arguments(box(3, 3, 3))
    point = (0.4, 0.5, 0.55)  # Close to a quadrature point of negative weight.
    green = 1 / (4 * pi * ufl.sqrt(sum((x[i] - point[i]) ** 2 for i in range(3))))
    loads = [hf.PointLoad(point, 1)]
    problem = hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(green)], point_loads=loads)
    solution = unfinished(problem, tol=1e-2, max_steps=1, tests=hf.DualNorm(degree=4))
    assert solution([[0.41, 0.5, 0.55]]) == pytest.approx(25 / pi, rel=1e-2)


def test_a_polygon_that_stands_for_a_circle_gets_no_corner_functions():
    angles = np.linspace(0, 2 * pi, 200, endpoint=False)
    mesh = meshes.polygons(
        {"disk": [list(zip(np.cos(angles), np.sin(angles), strict=True))]}, 0.5
    ).mesh
    case = poisson(mesh, lambda x: exp(x[0]) * sin(3 * x[1]))
    solution = by_features(case.problem)
    assert solution.parameters < 900 and solution.errors(case.exact).h1 < 1e-9


def test_test_degree_drops_on_fine_meshes():
    for cells, degree in (5, 8), (16, 3), (50, 2):
        compiled = compile_problem(unit_load(cells), CPU)
        assert Resolution(compiled, np.array([2 * cells**2]), np.inf).degree_for(100) == degree


@pytest.mark.parametrize(
    ("mesh", "exact"),
    [
        (lambda: square(3), lambda x: ufl.dot(x, x) ** 0.75),
        (lambda: dmesh.create_unit_interval(WORLD, 4), lambda x: (1 - x[0]) ** 1.35 + sin(x[0])),
    ],
)
def test_an_infinite_load_tells_the_exponent(mesh, exact):
    case = poisson(mesh(), exact)
    assert assert_honest(by_features(case.problem, tol=1e-8), case) < 1e-10


def test_the_sides_of_a_narrow_slot_get_weights_of_their_own():
    outline = [(0, 0), (3, 0), (3, 2), (1.55, 2), (1.55, 0.7), (1.45, 0.7), (1.45, 2), (0, 2)]
    mesh = meshes.polygons({"fork": [outline]}, 0.7).mesh
    # The angle about a point in the slot differs by nearly 2π between its two sides.
    case = poisson(
        mesh, lambda x: polar(x - ufl.as_vector([1.5, 1.2]), pi / 2)[1] * (x[1] - 1.2) ** 8
    )
    solution = unfinished(case.problem, model=hf.Features(200), tol=1e-5)
    assert assert_honest(solution, case) < 1e-4


def test_the_warning_names_interpolated_data():
    u, v, _ = arguments(square())
    V = u.ufl_function_space()
    data = fem.Function(V)
    data.interpolate(lambda x: x[0] ** 2)
    bc = fem.dirichletbc(data, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9))
    with pytest.warns(hf.ConvergenceWarning, match="kink at every facet"):
        by_features(hf.Problem(laplace(u, v) * dx, v * dx, [bc]), max_steps=1)


def test_fichera_beats_p2_with_as_many_unknowns():
    case, rival = reference.fichera(), reference.fichera(0.4, degree=2)
    solution = by_features(case.problem, tol=1e-3)
    quadratic = hf.solve(rival.problem, tol=0, max_steps=0)
    assert quadratic.size > solution.size
    assert assert_honest(solution, case) < quadratic.errors(rival.exact).h1 / 10
