"""Newton's method far from the solution, and first steps for which time is short."""

from unittest import mock

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import POINTS, WORLD, box, discretized, prefer, side, square, static, unfinished
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.adaptation import loop
from hybridfe.hp.adaptation.plan import bisected
from hybridfe.hp.adaptation.watch import Cancelled
from hybridfe.hp.analyses.static import LAST_POLISH
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import linearizer_on
from hybridfe.hp.discrete.newton import start_states
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.spaces import function as functions
from hybridfe.runtime.errors import NewtonError


def rubber(mesh, degree, lame, bcs=(), traction=None):
    """Return a neo-Hookean body with the shear modulus 1, which is clamped at x = 0."""
    dim = mesh.topology.dim
    _, v, x = arguments(mesh, degree, shape=(dim,))
    u = fem.Function(v.ufl_function_space())
    F = ufl.Identity(dim) + grad(u)
    residual = inner(F + (lame * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T, grad(v)) * dx
    if traction is not None:
        residual -= inner(traction(x), v) * ufl.ds
    return hf.NonlinearProblem(residual, u, [hf.Dirichlet(0, side(mesh, 0, 0)), *bcs])


@pytest.mark.ranks
def test_a_cantilever_bends_as_the_elastica():
    """For P L² / EI = 10, Mattiasson (1981) has the tip 0.55500 L back and 0.81061 L down."""
    length = 50
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [length, 1]], [16, 1])
    force = 10 * (2 / 12) / length**2

    def end(x):
        return ufl.as_vector([0, ufl.conditional(x[0] > length - 1e-9, -force, 0)])

    solution = hf.solve(rubber(mesh, 1, 0, traction=end), tol=2e-3)
    assert solution([length, 0.5])[0] / -length == pytest.approx([0.55500, 0.81061], rel=3e-3)


@pytest.mark.ranks
def test_continuation_ends_at_the_solution_that_newtons_method_finds():
    _, v, x = arguments(square(3), 2)
    u = fem.Function(v.ufl_function_space())
    u.interpolate(lambda x: 1 + x[0] * x[1])
    F = (laplace(u, v) + u**3 * v) * dx + u**2 * v * ufl.ds
    bcs = [hf.Dirichlet(3 + x[1], side(u.function_space.mesh, 0, 0))]
    loads = [hf.PointLoad((0.4, 0.6), 2.0)]
    discrete = discretized(hf.NonlinearProblem(F, u, bcs, point_loads=loads), 2)
    linearizer = linearizer_on(discrete, SolverSettings())
    along = continuation.continued(linearizer, start_states(discrete, None), 1e-10)
    direct = continuation.solve(linearizer, None, 1e-10)
    assert along.solves > direct.solves
    for first, second in zip(along.coefficients, direct.coefficients, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_strong_shear_of_nearly_incompressible_rubber_keeps_its_symmetry():
    """Without increments, Newton's method ends on a branch that is not symmetric."""
    mesh = square(4)
    problem = rubber(mesh, 2, 499, [hf.Dirichlet((0.0, 1.5), side(mesh, 0, 1))])
    assert hf.solve(problem, tol=1)([0.5, 0.5])[0] == pytest.approx([0, 0.75], abs=1e-3)


def test_a_space_on_which_newtons_method_fails_gives_way_to_a_plainer_one(monkeypatch):
    solve = continuation.solve

    def only_as_last_resort(linearizer, start, accuracy, last_resort, observe):
        if start is not None and not last_resort:
            raise NewtonError()
        return solve(linearizer, start, accuracy, last_resort, observe)

    monkeypatch.setattr(continuation, "solve", only_as_last_resort)
    case = hf.gallery.get("nonlinear")
    solution = unfinished(case.problem, max_steps=2)
    estimates = [step.estimate for step in solution.history]
    assert solution.reason == "steps" and estimates[2] < estimates[1] < estimates[0]


def test_a_diverging_iteration_is_no_solution():
    _, v, x = arguments(square(8))
    u = fem.Function(v.ufl_function_space())
    F = laplace(u, v) / ufl.sqrt(1 + laplace(u, u)) * dx
    steep = hf.NonlinearProblem(F, u, [hf.Dirichlet(5 * ufl.sin(2 * np.pi * x[0]))])
    assert np.abs(unfinished(steep, max_steps=1, keep="last")(POINTS)).max() < 5


@pytest.mark.ranks
def test_a_first_step_of_newtons_method_is_cut_short_and_resumed(monkeypatch, folder):
    monkeypatch.setattr(loop, "FIRST_GRACE_SECONDS", 0)
    mesh = square(3)
    problem = rubber(mesh, 3, 1, [hf.Dirichlet((0.2, 0.0), side(mesh, 0, 1))])
    with pytest.warns(hf.ConvergenceWarning, match="cut short"):
        cut = hf.solve(problem, tol=2e-2, max_time=0, checkpoint=folder / "fit")
    assert cut.reason == "time" and cut.estimate == 1 and cut.size < cut.fe_unknowns
    assert "fewer than" in str(cut)
    cut.save(folder / "u.hfe")
    assert hf.load(folder / "u.hfe").size == cut.size
    problem.unknown.x.array[:] = 0.01
    with pytest.raises(hf.InputError, match="another problem"):
        hf.solve(problem, tol=2e-2, checkpoint=folder / "fit")
    problem.unknown.x.array[:] = 0
    resumed = hf.solve(problem, tol=2e-2, checkpoint=folder / "fit")
    assert resumed.history[0] == cut.history[0]
    assert resumed(POINTS) == pytest.approx(hf.solve(problem, tol=2e-2)(POINTS), abs=1e-3)


@pytest.mark.ranks
def test_a_first_search_for_modes_is_cut_short_of_its_estimate(monkeypatch, folder):
    monkeypatch.setattr(loop, "FIRST_GRACE_SECONDS", 0)
    u, v, _ = arguments(box(5, 5, 5), 2)
    problem = hf.EigenProblem(laplace(u, v) * dx, u * v * dx, [hf.Dirichlet(0)], count=2)
    modes = unfinished(problem, max_time=0)
    assert modes.reason == "time" and not modes.converged and "cut short" in str(modes)
    assert (np.abs(modes.values - np.pi**2 * np.array([3, 6])) < modes.estimates).all()
    modes.save(folder / "modes.hfe")
    assert hf.load(folder / "modes.hfe").values == pytest.approx(modes.values)


def test_a_start_on_a_finer_space_has_the_jets_of_single_points():
    u, v, x = arguments(box(4, 4, 4), 3)
    problem = hf.Problem(laplace(u, v) * ufl.dx, ufl.exp(x[0]) * v * ufl.dx, [hf.Dirichlet(0.0)])
    function = unfinished(problem, max_time=0)._function.local
    analysis = static(problem)
    space = analysis.first_space(4)
    space = bisected(space, analysis.problem.survey, np.arange(len(space.mesh)) % 3 == 0)
    discrete = Discretization(analysis.problem, space)
    shared = start_states(discrete, function)
    with mock.patch.object(functions, "SHARED_POINTS", np.inf):
        single = start_states(discrete, function)
    torch.testing.assert_close(shared, single, rtol=0, atol=1e-12)
    assert not all(map(torch.equal, shared, single))


def test_a_step_that_has_met_the_tolerance_survives_the_end_of_its_last_polish(monkeypatch):
    prefer(monkeypatch, 0)
    solution = Operator.solution

    def cancelled(operator, reduction):
        if reduction == LAST_POLISH:
            polishes.append(reduction)
            raise Cancelled
        return solution(operator, reduction)

    polishes = []
    monkeypatch.setattr(Operator, "solution", cancelled)
    case = hf.gallery.get("cube")
    assert hf.solve(case.problem, tol=1e-2).errors(case.exact).h1 < 1e-2 and polishes
