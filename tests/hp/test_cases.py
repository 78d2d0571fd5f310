"""Load cases on one space, and their sums."""

import numpy as np
import pytest
import ufl
from helpers import POINTS, box, prefer, side, square
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.hp.linalg import direct


def heated(bcs=0.0, **options):
    """Return a function from loads to a problem, and three loads of very different sizes."""
    mesh = square(3)
    u, v, x = arguments(mesh)
    loads = [v * dx, 1e6 * ufl.sin(5 * x[0]) * v * ufl.ds, 1e-6 * x[1] * v.dx(0) * dx]
    held = [hf.Dirichlet(bcs, side(mesh, 0, 0))]
    return lambda L: hf.Problem(laplace(u, v) * dx, L, held, **options), loads


@pytest.mark.ranks
@pytest.mark.parametrize("iterated", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"bcs": lambda x: x[1] ** 2, "point_loads": [hf.PointLoad((0.6, 0.4), 1)]}]
)
def test_each_case_is_the_solution_of_its_own_problem(monkeypatch, iterated, options):
    prefer(monkeypatch, 0 if iterated else 1e9)
    problem_for, loads = heated(**options)
    cases = hf.solve(problem_for([*loads, None]), tol=1e-6)
    prefer(monkeypatch, 1e9)
    assert len(cases) == 4 and len({case.size for case in cases}) == 1
    for case, load in zip(cases, [*loads, None], strict=True):
        alone = hf.solve(problem_for(load), tol=1e-8)
        size = np.abs(alone(POINTS)).max()
        assert case.converged
        np.testing.assert_allclose(case(POINTS), alone(POINTS), atol=3e-6 * size)
        assert abs(case.reaction() - alone.reaction()) <= 1e-6 * size


def test_all_cases_share_the_factors(monkeypatch):
    prefer(monkeypatch, 1e9)
    calls = []
    factors_of = direct.factors_of
    monkeypatch.setattr(direct, "factors_of", lambda *own: calls.append(1) or factors_of(*own))
    problem_for, loads = heated()
    cases = hf.solve(problem_for(loads), tol=1e-4)
    assert len(calls) == 2 * len(cases[0].history)  # for the coarse and for the rich space


@pytest.mark.ranks
def test_a_sum_of_cases_solves_the_sum_of_their_loads(folder):
    problem_for, loads = heated()
    first, second, third = hf.solve(problem_for(loads), tol=1e-5)
    combined = sum([np.float64(1.35) * first, -second / 1e6]) - third * -2e6
    alone = hf.solve(problem_for(1.35 * loads[0] - 1e-6 * loads[1] + 2e6 * loads[2]), tol=1e-9)
    difference = lambda u: laplace(u - alone.expression, u - alone.expression)  # noqa: E731
    error = (combined.integrate(difference) / alone.integrate(lambda u: laplace(u, u))) ** 0.5
    assert error < combined.estimate < 10 * error
    assert np.isclose(combined.reaction(), alone.reaction(), rtol=1e-7)
    assert (first - 0.999 * first).estimate == pytest.approx(first.estimate, rel=0.3)
    combined.save(folder / "sum.hfe")
    np.testing.assert_allclose(hf.load(folder / "sum.hfe")(POINTS), combined(POINTS), rtol=1e-12)
    for wrong in lambda: first + alone, lambda: 2 * alone, lambda: first + 1, lambda: first * first:
        with pytest.raises(hf.InputError, match="added and scaled|finite number"):
            wrong()


def test_each_case_of_a_solid_has_its_goals():
    mesh = box(2, 1, 1)
    u, v, _ = arguments(mesh, shape=(3,))
    a = inner(isotropic_stress(u, 210e9, 0.3), grad(v)) * dx
    bcs = [hf.Dirichlet(0, side(mesh, 0, 0))]
    goals = {"force": hf.Reaction(), "tip": hf.PointValue((1, 0.5, 0.5))}
    seen = []
    problem = hf.Problem(a, [1e5 * v[axis] * dx for axis in range(3)], bcs)
    cases = hf.solve(problem, goals=goals, tol=1e-2, callback=seen.append)
    for axis, case in enumerate(cases):
        np.testing.assert_allclose(case.goals["force"].value, -1e5 * np.eye(3)[axis], atol=1)
    sideways = [case.goals["tip"].value[axis] for axis, case in enumerate(cases)][1:]
    assert np.isclose(*sideways, rtol=1e-2, atol=0)
    assert all(len(each) == 3 for each in seen) and not (cases[0] + cases[1]).goals


def test_cases_whose_level_is_free():
    u, v, x = arguments(square(2))
    waves = [ufl.cos(np.pi * x[axis]) for axis in range(2)]
    problem = hf.Problem(laplace(u, v) * dx, [np.pi**2 * wave * v * dx for wave in waves])
    for case, exact in zip(hf.solve(problem, tol=1e-7), waves, strict=True):
        assert case.errors(exact).h1 < 2e-7
    with pytest.raises(hf.InputError, match="add up|balance"):
        hf.solve(hf.Problem(laplace(u, v) * dx, [waves[0] * v * dx, v * dx]), tol=1e-3)


def test_what_a_list_of_loads_refuses(folder):
    problem_for, loads = heated()
    with pytest.raises(hf.InputError, match="must not be empty"):
        problem_for([])
    with pytest.raises(hf.InputError, match="default solver"):
        hf.solve(problem_for(loads), model=hf.Network())
    with pytest.raises(hf.InputError, match="no checkpoint"):
        hf.solve(problem_for(loads), checkpoint=folder / "state")
