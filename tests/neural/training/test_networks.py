"""The default network: its singular inputs, its widening, and a check that sees narrow data."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, assert_honest, side, square, unfinished
from ufl import dx, exp, pi, sin

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.neural.training import loop
from hybridfe.runtime.limits import Clock


@pytest.mark.ranks
def test_the_functions_of_a_corner_gain_a_digit_and_are_saved(folder):
    case = hf.gallery.get("RC")
    plain, seeing = (
        unfinished(case.problem, model=hf.Network((8, 8), corners=corners), tol=1e-3, max_steps=14)
        for corners in (False, True)
    )
    assert plain.parameters == 105 < seeing.parameters
    assert 10 * assert_honest(seeing, case) < plain.errors(case.exact).h1
    seeing.save(folder / "corner.hfe")
    x = [[-0.5, 0.4], [1e-9, 1e-9], [0.0, 0.0]]
    np.testing.assert_allclose(hf.load(folder / "corner.hfe")(x), seeing(x), atol=1e-13)


def test_a_point_load_gives_the_network_its_logarithm():
    u, v, x = arguments(square(3))
    point = np.array([0.4, 0.55])
    green = -ufl.ln((x[0] - point[0]) ** 2 + (x[1] - point[1]) ** 2) / (4 * pi)
    loads = [hf.PointLoad(point, 1)]
    problem = hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(green)], point_loads=loads)
    solution = unfinished(problem, model=hf.Network((4,)), max_steps=12)
    assert solution([point + (1e-6, 0)]) == pytest.approx(np.log(1e6) / (2 * np.pi), rel=1e-3)


@pytest.mark.ranks
def test_a_network_that_stalls_is_widened_and_resumes_as_that(folder, monkeypatch):
    monkeypatch.setattr(loop, "SLOW_STEPS", 8)
    case = poisson(dmesh.create_unit_interval(WORLD, 3), lambda x: sin(16 * x[0]))
    options = {"model": hf.Network((2,)), "tol": 1e-3}
    whole = hf.solve(case.problem, **options)
    sizes = [step.parameters for step in whole.history[1:]]
    assert sizes[0] == 7 < sizes[-1] and assert_honest(whole, case) < 1e-3

    def interrupt(solution):
        if solution.history[-1].parameters > 7:
            monkeypatch.setattr(Clock, "interrupted", lambda _: True)

    interrupted = Clock.interrupted
    options["checkpoint"] = folder / "fit.ckpt"
    assert unfinished(case.problem, callback=interrupt, **options).reason == "interrupted"
    monkeypatch.setattr(Clock, "interrupted", interrupted)
    resumed = hf.solve(case.problem, **options)
    assert resumed.converged and resumed.parameters >= sizes[sizes.count(7)]


def test_a_limit_of_steps_keeps_the_network(monkeypatch):
    monkeypatch.setattr(loop, "SLOW_STEPS", 2)
    case = poisson(dmesh.create_unit_interval(WORLD, 3), lambda x: sin(25 * x[0]))
    history = unfinished(case.problem, model=hf.Network((2,)), max_steps=12).history
    assert {step.parameters for step in history[1:]} == {7}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("mesh", "width"),
    [
        (lambda: dmesh.create_unit_interval(WORLD, 4), 4e-3),
        (lambda: square(4), 0.015),
        (lambda: square(4, "quadrilateral"), 0.012),
    ],
)
def test_the_check_sees_a_peak_between_the_nodes_of_its_space(mesh, width):
    def peaked(x):
        squared = sum(
            (x[k] - at) ** 2 for k, at in zip(range(len(x)), (0.413, 0.577), strict=False)
        )
        return exp(-squared / width**2) + x[0] ** 2

    case = poisson(mesh(), peaked)
    solution = unfinished(case.problem, model=hf.Features(20), tests=hf.DualNorm(degree=6))
    assert 0.5 < solution.estimate / solution.errors(case.exact).h1 < 1.5


def test_an_optimizer_alone_trains_the_default_network():
    problem = hf.gallery.get("smooth-linear").problem
    options = {"optimizer": hf.LevenbergMarquardt(acceleration=False), "tol": 0, "max_steps": 2}
    alone, named = (hf.solve(problem, model=model, **options) for model in (None, hf.Network()))
    assert [step.loss for step in alone.history] == [step.loss for step in named.history]
    assert alone.history[-1].stage == "training"


def test_collocation_differentiates_a_bessel_function_of_the_unknown():
    _, v, x = arguments(dmesh.create_unit_interval(WORLD, 3))
    u = fem.Function(v.ufl_function_space())
    exact = sin(pi * x[0])
    F = (laplace(u, v) + (ufl.bessel_I(1, u) - ufl.bessel_I(1, exact) - pi**2 * exact) * v) * dx
    method = {"model": hf.Network((6,)), "tests": hf.Collocation(30), "hybrid": False}
    solution = hf.solve(
        hf.NonlinearProblem(F, u, [hf.Dirichlet(0.0)]), tol=0, max_steps=30, **method
    )
    assert solution.errors(exact).h1 < 1e-3


@pytest.mark.ranks
def test_the_goals_of_a_network_lie_within_their_errors_and_resume(folder):
    mesh = square(3)
    case = poisson(mesh, lambda x: sin(pi * x[0]) * exp(x[1]))
    goals = {
        "mean": hf.Integral(lambda u: u * dx),
        "slope": hf.PointValue((0.3, 0.4), ufl.grad),
        "zero": hf.PointValue((0.5, 0.4), lambda u: u.dx(0)),
        "top": hf.Peak(lambda u: u, side(mesh, 1, 1)),
        "flow": hf.Reaction(side(mesh, 0, 0)),
    }
    slope = np.exp(0.4) * np.array([np.pi * np.cos(0.3 * np.pi), np.sin(0.3 * np.pi)])
    right = [
        2 / np.pi * (np.e - 1),
        slope,
        0,
        np.e,
        hf.solve(case.problem).reaction(side(mesh, 0, 0)),
    ]
    options = {"model": hf.Network((8,)), "goals": goals, "tol": 3e-2, "checkpoint": folder / "fit"}
    solution = hf.solve(case.problem, **options)
    assert solution.history[-1].stage == "training"
    for goal, value in zip(solution.goals.values(), right, strict=True):
        assert np.all(np.abs(goal.value - value) < goal.error) and goal.relative <= 3e-2
    assert solution.goals["top"].point == pytest.approx([0.5, 1], abs=1e-2)
    assert solution.goals["mean"].value == pytest.approx(solution.integrate(), rel=1e-6)
    assert str(hf.solve(case.problem, **options).goals["slope"]) == str(solution.goals["slope"])


@pytest.mark.ranks
def test_a_network_refuses_a_gradient_at_a_corner_but_gives_one_beside_it():
    problem = hf.gallery.get("L").problem
    options = {"model": hf.Network((4,)), "max_steps": 0}
    for goal in hf.PointValue((0, 0), ufl.grad), hf.Peak(lambda u: u.dx(0)):
        with pytest.raises(hf.InputError, match="'flux': it may be infinite at"):
            hf.solve(problem, goals={"flux": goal}, **options)
    goals = {"flux": hf.PointValue((0.1, 0.1), ufl.grad), "top": hf.Peak(lambda u: u)}
    top = unfinished(problem, goals=goals, **options).goals["top"]
    assert abs(top.value - 0.1494) < top.error < top.value
