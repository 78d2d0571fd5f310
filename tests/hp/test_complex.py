"""Complex problems: waves, eddy currents and damped vibration."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import side, square, stokes_form, taylor_hood, unfinished
from scipy.special import hankel1
from ufl import dot, ds, dx, grad, inner

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments
from hybridfe.results.report import Report, Step


def absorbed(mesh, k, wave):
    """Return Helmholtz's problem with the impedance data of a wave."""
    u, v, _ = arguments(mesh)
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
    return hf.Problem(a, inner(dot(grad(wave), ufl.FacetNormal(mesh)) - 1j * k * wave, v) * ds)


@pytest.mark.ranks
def test_the_first_space_resolves_a_wave_and_each_estimate_holds():
    mesh = square(1)
    x = ufl.SpatialCoordinate(mesh)
    wave = ufl.exp(40j * (0.6 * x[0] + 0.8 * x[1]))
    steps = []
    solution = hf.solve(absorbed(mesh, 40, wave), tol=1e-4, callback=steps.append)
    assert solution.history[0].estimate < 0.02
    assert all(1 / 3 < each.errors(wave).h1 / each.estimate < 3 for each in steps) and steps
    assert solution([[0.5, 0.5]]) == pytest.approx([np.exp(28j)], abs=1e-4)
    assert solution.gradient([[0.5, 0.5]])[0] == pytest.approx(
        np.exp(28j) * np.array([24j, 32j]), rel=1e-2
    )


def test_the_pollution_of_a_long_wave_is_in_the_estimate():
    mesh = meshes.interval(3).mesh
    wave = ufl.exp(3000j * ufl.SpatialCoordinate(mesh)[0])
    solution = unfinished(absorbed(mesh, 3000, wave), max_steps=0)
    assert 1 / 3 < solution.errors(wave).h1 / solution.estimate < 3


def test_a_point_source_in_an_absorbing_layer_gives_hankels_function():
    u, v, x = arguments(square(4))
    k = 15
    sx, sy = (ufl.conditional(abs(own - 0.5) > 0.25, 1 + 2.5j, 1) for own in x)
    stretched = ufl.as_vector([sy / sx * u.dx(0), sx / sy * u.dx(1)])
    a = (inner(stretched, grad(v)) - k**2 * sx * sy * inner(u, v)) * dx
    problem = hf.Problem(a, None, [hf.Dirichlet(0)], point_loads=[hf.PointLoad((0.5, 0.5), 2j)])
    found = hf.solve(problem, goals={"u": hf.PointValue((0.7, 0.5))}, tol=1e-4).goals["u"]
    assert abs(found.value + hankel1(0, 0.2 * k) / 2) < found.error < 1e-4 * abs(found.value)


@pytest.mark.ranks
@pytest.mark.parametrize("factor", [1, -1, 1j])
def test_the_skin_effect_whatever_the_phase_of_the_form(factor):
    A, v, _ = arguments(mesh := meshes.interval(2, 0, 0.1).mesh)
    square_of_decay = fem.Constant(mesh, 2j / 0.01**2)
    a = factor * (inner(grad(A), grad(v)) + square_of_decay * inner(A, v)) * dx
    surface = side(mesh, 0, 0)
    goals = {"loss": hf.Integral(lambda A: abs(A) ** 2), "H": hf.Reaction(surface)}
    solution = hf.solve(hf.Problem(a, None, [hf.Dirichlet(1, surface)]), goals=goals, tol=1e-8)
    flux = (100 + 100j) * np.tanh(10 + 10j)
    assert solution.goals["H"].value == pytest.approx(flux * (factor if factor == 1j else 1))
    assert solution.reaction(surface) == pytest.approx(solution.goals["H"].value)
    loss = solution.goals["loss"].value
    assert isinstance(loss, float) and loss == pytest.approx(flux.imag / 2e4)
    # The loss heats a real problem.
    heated = hf.Problem(
        inner(grad(A), grad(v)) * dx, abs(solution.expression) ** 2 * v * dx, [hf.Dirichlet(0)]
    )
    heat = hf.solve(heated, tol=1e-6).reaction()
    assert isinstance(heat, float) and heat == pytest.approx(-loss)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["callable", "expression", "function", "dirichletbc"])
def test_dirichlet_values_alone_make_a_problem_complex(kind):
    space = fem.functionspace(square(2), ("P", 2))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    data = fem.Function(space, dtype=complex)
    data.interpolate(lambda x: (x[0] + 1j * x[1]) ** 2)
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    bc = {
        "callable": hf.Dirichlet(lambda x: (x[0] + 1j * x[1]) ** 2),
        "expression": hf.Dirichlet((x[0] + 1j * x[1]) ** 2),
        "function": hf.Dirichlet(data),
        "dirichletbc": fem.dirichletbc(data, dofs),
    }[kind]
    solution = hf.solve(hf.Problem(dot(grad(u), grad(v)) * dx, None, [bc]))
    assert solution([[0.3, 0.6]]) == pytest.approx([(0.3 + 0.6j) ** 2])
    assert solution.integrate() == pytest.approx(0.5j)
    assert solution.interpolate(space).x.array == pytest.approx(data.x.array, abs=1e-12)


def test_a_nonlinear_form_may_hold_a_modulus():
    _, v, x = arguments(square(2))
    u = fem.Function(v.ufl_function_space(), dtype=complex)
    exact = ufl.exp(3j * x[0] + x[1])

    def form(u):
        return (inner(grad(u), grad(v)) + (2 + 1j) * abs(u) ** 2 * inner(u, v)) * dx

    solution = hf.solve(
        hf.NonlinearProblem(form(u) - form(exact), u, [hf.Dirichlet(exact)]), tol=1e-6
    )
    assert 1 / 3 < solution.errors(exact).h1 / solution.estimate < 3


def test_an_oscillating_flow_is_both_mixed_and_complex():
    space = taylor_hood(square(2))
    u, v = ufl.TrialFunctions(space)[0], ufl.TestFunctions(space)[0]
    x = ufl.SpatialCoordinate(space.mesh)
    layer = ufl.as_vector([ufl.exp(-(3 + 3j) * x[1]), 0])
    a = stokes_form(space) + 18j * inner(u, v) * dx
    solution = hf.solve(
        hf.Problem(a, 1j * ufl.conj(v[0]) * dx, [hf.Dirichlet(layer, field=0)]), tol=1e-6
    )
    assert solution([[0.8, 0.4]])[0] == pytest.approx([np.exp(-1.2 - 1.2j), 0, 0.3j], abs=1e-5)


def test_complex_mistakes_are_refused():
    u, v, x = arguments(square(2))
    a = inner(grad(u), grad(v)) * dx + 1j * inner(u, v) * dx
    L = ufl.conj(v) * dx
    for message, problem, options in [
        ("conjugates its trial", hf.Problem(a + inner(v, u) * dx, L), {}),
        ("no complex argument", hf.Problem(a, ufl.erf(1j * x[0]) * v * dx), {}),
        ("real expression", hf.Problem(a, L), {"goals": {"top": hf.Peak()}}),
        ("complex problem needs the default", hf.Problem(a, L), {"model": hf.Network()}),
        ("no complex numbers", hf.EigenProblem(a, u * v * dx), {}),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.solve(problem, **options)


def test_the_warning_near_a_resonance_does_not_promise_that_more_time_helps():
    def warning(*estimates):
        history = [Step("adaptive", 1.0, 0, each, each) for each in estimates]
        return Report(min(estimates), 1e-9, True, 9, history, [], "time").complaint(60)

    assert "resonance without damping" in warning(1.0, 2.5e-5, 2.4e-4, 3.4e-4)
    assert warning(1.0, 2.5e-5, 2.4e-4, 1e-6).endswith("raise max_time")


def test_the_derivative_of_a_modulus_is_that_of_a_complex_number():
    u, v, x = arguments(mesh := meshes.interval(2).mesh)
    wave = ufl.exp(3j * x[0]) + 0.5 * ufl.exp(-3j * x[0])  # its |u|² is 1.25 + cos 6x
    goals = {"force": hf.PointValue(0.3, lambda u: (abs(u) ** 2).dx(0))}
    solution = hf.solve(absorbed(mesh, 3, wave), goals=goals, tol=1e-9)
    assert solution.goals["force"].value == pytest.approx(-6 * np.sin(1.8), rel=1e-8)
    slope = (abs(solution.expression) ** 2).dx(0)
    loaded = hf.Problem((dot(grad(u), grad(v)) + u * v) * dx, slope * v * dx)
    assert hf.solve(loaded, tol=1e-5).integrate() == pytest.approx(np.cos(6) - 1, rel=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        lambda u: abs(u[0]) * u,
        lambda u: abs(u)[0] * abs(u[1]) * u,
        lambda u: abs(u[ufl.i]) * abs(u[ufl.i]) * u,
        lambda u: (abs(u[0]) ** 2).dx(0) * u,
    ],
)
def test_a_nonlinear_form_with_a_modulus_is_solved_from_zero(term):
    mesh = meshes.interval(2).mesh
    u = fem.Function(space := fem.functionspace(mesh, ("P", 1, (2,))))
    v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)[0]
    exact = ufl.as_vector([(x + 1j) / 2, (1 - 1j * x) / 2])
    # The slope of |u₀|² is x / 2, which the load must not leave to the code that is tested.
    load = x / 2 * exact if ufl.algorithms.extract_type(term(u), ufl.classes.Grad) else term(exact)
    F = (inner(grad(u), grad(v)) + inner(term(u) - load, v)) * dx
    solution = hf.solve(hf.NonlinearProblem(F, u, [hf.Dirichlet(exact)]), tol=1e-8)
    assert solution([[0.4]])[0] == pytest.approx([0.2 + 0.5j, 0.5 - 0.2j], abs=1e-8)
