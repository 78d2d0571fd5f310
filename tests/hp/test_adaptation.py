"""The planning of the next space, the marking of singular places, and the rates that they give."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import ufl
from helpers import WORLD, square, static, unfinished
from ufl import dx, pi, sin

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.hp.adaptation.plan import next_space, plan_for
from hybridfe.hp.adaptation.tasks import Budget, Task, choose_task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.runtime.limits import Clock


def first_step(problem, degree):
    analysis = static(problem)
    budget = Budget(analysis.problem, analysis.pricing, np.inf, np.inf)
    task = budget.first_task(analysis.first_space(degree), 1e-9)
    return analysis, budget, analysis.solve(task, None, Watch(bool))


def planned(problem, degree, goal):
    analysis, _, first = first_step(problem, degree)
    return next_space(plan_for(first.space, first.estimate, analysis.problem.survey), goal, 1)


def smooth(cells):
    return poisson(square(cells), lambda x: sin(pi * x[0]) * ufl.exp(x[1]))


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_the_error_and_its_estimate_fall_at_the_rate_of_the_degree(degree):
    estimates = [first_step(smooth(n).problem, degree)[2].estimate.total for n in (4, 8)]
    assert np.log2(estimates[0] / estimates[1]) == pytest.approx(degree, abs=0.15)


def test_the_error_at_a_reentrant_corner_falls_exponentially():
    """Any fixed degree p on graded meshes would give the slope -p / 2 against the unknowns."""
    case = hf.gallery.get("corner")
    solutions = [hf.solve(case.problem, tol=tol) for tol in (1e-3, 1e-6, 1e-9)]
    logs = np.log([[each.size, each.errors(case.exact).h1] for each in solutions])
    slopes = np.diff(logs[:, 1]) / np.diff(logs[:, 0])
    assert slopes.max() < -4


@pytest.mark.ranks
def test_a_smooth_solution_gets_degrees_and_no_smaller_leaves():
    spaces = [planned(smooth(3).problem, 5, goal) for goal in (1e-7, 1e-10)]
    for space in spaces:
        assert space.mesh.total == 18 and not space.marks.any()
    modest, bold = (WORLD.allreduce(int(space.degrees.sum())) for space in spaces)
    assert 5 * 18 < modest < bold


def test_only_the_reentrant_corner_of_a_harmonic_function_is_marked():
    mesh = hf.gallery.l_shape().mesh
    u, v, _ = arguments(mesh)

    def harmonic(x):
        return np.hypot(*x[:2]) ** (2 / 3) * np.sin(2 / 3 * (np.arctan2(x[1], x[0]) % (2 * np.pi)))

    space = planned(hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(harmonic)]), 5, 1e-4)
    np.testing.assert_allclose(space.mesh.x[space.marks > 0], [[0, 0]], atol=1e-14)


def test_leaves_are_bisected_at_a_narrow_peak_and_not_far_from_it():
    case = poisson(square(8), lambda x: ufl.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.57) ** 2) / 2e-4))
    new = planned(case.problem, 5, 1e-2).mesh.x[81:]
    # To stay conforming, the bisection reaches up to three cells out.
    assert len(new) and np.abs(new - (0.7, 0.57)).max() < 3 / 8


def test_a_tighter_budget_gives_a_more_modest_task_and_then_none():
    _, budget, first = first_step(hf.gallery.get("snowflake").problem, 5)
    bold = choose_task(first, 1e-9, budget)
    modest = choose_task(first, 1e-9, replace(budget, seconds=bold.cost.seconds / 2))
    assert isinstance(modest, Task) and modest.goal > bold.goal
    assert modest.cost.seconds <= bold.cost.seconds / 2
    assert choose_task(first, 1e-9, replace(budget, seconds=0)) == "time"
    assert choose_task(first, 1e-9, replace(budget, memory=0)) == "memory"


@pytest.mark.parametrize("name", ["fins", "unit-cube"])
def test_the_spaces_do_not_depend_on_the_speed_of_the_machine(monkeypatch, name):
    histories = []
    for seconds in 1e-6, 0.1:  # for each look at the clock
        ticks = count(0, seconds)
        monkeypatch.setattr(Clock, "elapsed", lambda _, ticks=ticks: next(ticks))
        solution = unfinished(hf.gallery.get(name).problem, max_time=1e5, max_steps=2, tol=1e-4)
        histories.append([step.parameters for step in solution.history])
    assert histories[0] == histories[1] and len(histories[0]) > 1
