"""The default solver's errors, and its estimate at every step."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, square, unfinished
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx, grad

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.gallery.errors import energy_error
from hybridfe.hp.analyses.static import Static
from hybridfe.runtime.limits import Clock

L_COMPLIANCE = hf.gallery.get("L").compliance


def steps_of(problem, **options):
    steps = []
    solution = hf.solve(problem, callback=steps.append, max_time=None, **options)
    assert solution.reason == "converged"
    return steps


def assert_trusted(errors, steps, floor, least=0.4):
    ratios = [e / step.estimate for e, step in zip(errors, steps, strict=True) if e > floor]
    assert ratios and min(ratios) > least and max(ratios) < 1.5


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *[(name, 1e-11) for name in ("MS", "JF", "LS", "RC", "smooth-cubic")],
        *[(name, 1e-8) for name in ("wave-front", "peak", "junction", "crossing", "annulus")],
        *[(name, 1e-7) for name in ("boundary-layer", "square-hole", "nonlinear", "elasticity")],
    ],
)
def test_problems_with_a_known_solution(name, tol):
    case = hf.gallery.get(name)
    steps = steps_of(case.problem, tol=tol)
    assert_trusted([energy_error(case, step) for step in steps], steps, 1e-12)
    assert steps[-1].errors(case.exact).h1 < tol
    assert np.linalg.norm(steps[-1].indicators.x.array) == pytest.approx(steps[-1].estimate)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("L", 4e3),
        ("fins", 2e4),
        ("snowflake", 4e4),
        ("checker4", 3e4),
        ("layer", 8e4),
        ("cook", 1e4),
    ],
)
def test_everyday_problems_with_a_known_compliance(name, size):
    case, floor = hf.gallery.get(name), 3e-5 if name == "cook" else 2e-6
    steps = steps_of(case.problem, tol=1e-6)
    errors = [energy_error(case, step) for step in steps]
    # A compliance measures against u itself, and the layer's u is mostly its mean.
    assert_trusted(errors, steps, floor, least=0.1 if name == "layer" else 0.4)
    assert errors[-1] < floor and steps[-1].size < size


def drawn_problem(seed):
    """A star of three materials, in any units, with any of the conditions on each of its sides."""
    random = np.random.default_rng(seed)
    length, conductivity, heat = 10.0 ** random.uniform(-4, 4, 3)
    angles = 2 * np.pi * (np.arange(6) + random.uniform(-0.3, 0.3, 6)) / 6
    corners = random.uniform(0.4, 1, 6) * np.exp(1j * angles)
    centre, *outline = [(z.real, z.imag) for z in np.append(0, corners) + random.uniform(0, 3)]
    outline.append(outline[0])
    parts = {f"part {n}": [[centre, *outline[2 * n : 2 * n + 3]]] for n in range(3)}
    domain = meshes.polygons(parts, 0.6, {f"side {n}": outline[n : n + 2] for n in range(6)})
    domain.mesh.geometry.x[:] *= length
    u, v, _ = arguments(domain.mesh)
    ks, ambient = conductivity * 10 ** random.uniform(-2, 2, 3), heat * random.uniform(0, 300)
    a = sum(k * laplace(u, v) * domain.dx(name) for k, name in zip(ks, parts, strict=True))
    load = conductivity * heat / length**2 * v * dx
    bcs = [hf.Dirichlet(ambient, domain.facets("side 0"))]
    for n, kind in enumerate(random.integers(0, 3, 5), start=1):
        transfer = conductivity / length * 10 ** random.uniform(-1, 1)
        if kind == 0:
            bcs.append(hf.Dirichlet(ambient, domain.facets(f"side {n}")))
        elif kind == 1:
            a += transfer * u * v * domain.ds(f"side {n}")
            load += transfer * ambient * v * domain.ds(f"side {n}")
        else:
            load += transfer * heat * v * domain.ds(f"side {n}")
    return hf.Problem(a, load, bcs), ambient


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_drawn_problems_against_a_much_finer_solve(seed):
    problem, ambient = drawn_problem(seed)
    a, (trial, test) = problem.tangent, problem.tangent.arguments()[::-1]
    load = problem.forms[1][1]
    *steps, finest = steps_of(problem, tol=1e-7)

    def energy(u):
        return ufl.replace(a, {trial: u, test: u})

    def potential(solution):
        """That of u − ambient. It lies half the squared energy error above its minimum."""
        return solution.integrate(
            lambda u: (
                0.5 * energy(u - ambient)
                + ufl.replace(a, {trial: ufl.as_ufl(ambient) + 0 * u, test: u - ambient})
                - ufl.replace(load, {test: u - ambient})
            )
        )

    mean = finest.integrate() / finest.integrate(lambda _: 1)
    norm, least = finest.integrate(lambda u: energy(u - mean)), potential(finest)
    errors = [abs(2 * (potential(step) - least) / norm) ** 0.5 for step in steps]
    assert_trusted(errors, steps, 1e-5)


def test_a_slow_decay_counts_for_the_degrees_beyond_the_rich_space():
    u, v, _ = arguments(meshes.l_shape().mesh, degree=4)
    first = unfinished(hf.Problem(laplace(u, v) * dx, v * dx, [hf.Dirichlet(0)]), max_time=0)
    assert abs(1 - first.integrate() / L_COMPLIANCE) ** 0.5 == pytest.approx(first.estimate, 0.15)


def test_an_offset_changes_no_estimate():
    u, v, _ = arguments(meshes.l_shape().mesh)
    a = laplace(u, v) * dx + 10 * u * v * ds
    celsius, kelvin = (
        [step.estimate for step in steps_of(hf.Problem(a, v * dx + 10 * t * v * ds), tol=1e-8)]
        for t in (20, 293.15)
    )
    assert celsius == pytest.approx(kelvin, rel=1e-3)


@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_a_penalty_hides_no_error(penalty):
    u, v, _ = arguments(meshes.l_shape().mesh)
    a = laplace(u, v) * dx + penalty * u * v * ds
    steps = steps_of(hf.Problem(a, v * dx + 293.15 * penalty * v * ds), tol=1e-5)
    errors = [abs(1 - s.integrate(lambda w: w - 293.15) / L_COMPLIANCE) ** 0.5 for s in steps]
    assert_trusted(errors, steps, 1e-5)
    assert errors[-1] < 2e-5


def test_a_contrast_hides_no_error():
    u, v, (x, y) = arguments(square(4))
    exact = y + ufl.conditional(x > 0.5, (x - 0.5) ** 2 * ufl.sin(9 * y), 0)
    k = ufl.conditional(x > 0.5, 1, 1e12)
    problem = hf.Problem(
        k * laplace(u, v) * dx, -ufl.div(grad(exact)) * v * dx, hf.Dirichlet(exact)
    )
    steps = steps_of(problem, tol=1e-8)
    assert_trusted([step.errors(exact).h1 for step in steps], steps, 1e-12)


def test_an_oscillation_within_the_cells_is_seen():
    u, v, (x,) = arguments(dmesh.create_unit_interval(WORLD, 2))
    wave = 200 * ufl.pi * x
    exact = x + ufl.sin(wave) / (400 * ufl.pi)
    problem = hf.Problem(laplace(u, v) / (2 + ufl.cos(wave)) * dx, None, hf.Dirichlet(exact))
    steps = steps_of(problem)
    assert_trusted([step.errors(exact).h1 for step in steps], steps, 1e-12)


@pytest.mark.parametrize(
    ("mesh", "exact"),
    [
        (lambda: square(3), lambda x: ufl.dot(x, x) ** 0.35),
        (lambda: dmesh.create_unit_interval(WORLD, 4), lambda x: x[0] ** 0.7 + ufl.sin(x[0])),
        (lambda: square(4), lambda x: ((x[0] - 0.5) ** 2 + (x[1] - 0.25) ** 2) ** 0.75),
    ],
)
def test_singular_points_that_only_the_load_causes(mesh, exact):
    case = poisson(mesh(), exact)
    solution = hf.solve(case.problem, tol=1e-7)
    assert solution.errors(case.exact).h1 < 1e-7


def test_a_junction_beyond_the_deepest_power_is_not_called_converged():
    u, v, (x, y) = arguments(square(2))
    k = ufl.conditional((x - 0.5) * (y - 0.5) > 0, 1e10, 1)
    problem = hf.Problem(k * laplace(u, v) * dx, x * v * dx, [hf.Dirichlet(0)])
    with pytest.warns(hf.ConvergenceWarning, match=r"cannot be trusted: .* \[0.5, 0.5\]"):
        assert not hf.solve(problem, tol=1e-8, max_steps=4).converged


def test_slight_bends_are_marked_and_cheap():
    corners = np.exp(2j * np.pi * np.arange(60) / 60)
    mesh = meshes.polygons({"disk": [[(z.real, z.imag) for z in corners]]}, 0.5).mesh
    u, v, _ = arguments(mesh)
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, v * dx, [hf.Dirichlet(0)]), tol=1e-6)
    assert str(solution).count("marked vertices: 60") and len(solution.history) <= 4
    # The torsion of a regular polygon is A² / 8π (1 − 8 ζ(3) / n³ + ...).
    area = 30 * np.sin(np.pi / 30)
    expected = area**2 / (8 * np.pi) * (1 - 8 * 1.2020569 / 60**3)
    assert solution.integrate() == pytest.approx(expected, rel=2e-6)


def test_piecewise_polynomial_data():
    mesh = square(4)
    u, v, _ = arguments(mesh)
    k, f, g = (fem.Function(fem.functionspace(mesh, ("Lagrange", p))) for p in (1, 2, 1))
    for function in (k, f, g):
        function.interpolate(lambda x: np.exp(x[0]) + x[1] ** 3)
    problem = hf.Problem(k * laplace(u, v) * dx, f * v * dx, [hf.Dirichlet(g)])
    coarse, fine = (hf.solve(problem, tol=tol) for tol in (1e-4, 1e-7))
    space = fem.functionspace(mesh, ("Lagrange", 6))
    first, second = (each.interpolate(space).x.array for each in (coarse, fine))
    assert np.abs(first - second).max() < 1e-4 and fine.size < 3e4


@pytest.mark.parametrize(
    ("reason", "options"),
    [
        ("steps", {"max_steps": 1}),
        ("time", {"max_time": 0}),
        ("memory", {"max_memory": 2e7}),
        ("rounding", {"tol": 1e-17}),
    ],
)
def test_the_reason_for_stopping(reason, options):
    problem = hf.gallery.get("MS" if reason == "rounding" else "L").problem
    with pytest.warns(hf.ConvergenceWarning, match=f"(?i){reason}"):
        solution = hf.solve(problem, **options)
    assert solution.reason == reason and not solution.converged


def test_a_jump_inside_a_facet_stalls():
    u, v, _ = arguments(square(1))
    problem = hf.Problem(laplace(u, v) * dx, None, hf.Dirichlet(lambda x: 1.0 * (x[0] > 0.41)))
    solution = unfinished(problem, tol=0.01, max_time=None)
    assert solution.reason == "stalled" and solution.estimate > 0.05


def test_no_step_starts_that_would_outlast_max_time(monkeypatch):
    """The clock runs by the number of unknowns that were solved for, so nothing here is timed."""
    clock, solve = [0.0], Static.solve

    def charged(*arguments):
        iterate = solve(*arguments)
        clock[0] += 1 + iterate.unknowns / 1000
        return iterate

    monkeypatch.setattr(Static, "solve", charged)
    monkeypatch.setattr(Clock, "elapsed", lambda _: clock[0])
    solution = unfinished(hf.gallery.get("snowflake").problem, max_time=20)
    assert solution.reason == "time" and 5 < clock[0] < 1.25 * 20 + 2
