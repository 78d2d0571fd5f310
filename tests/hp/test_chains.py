"""Solutions as data of further problems."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import POINTS, side, square, unit_load
from ufl import div, dx, grad, pi, sin

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.discrete import operator

CLAMPED = [hf.Dirichlet(0)]


@pytest.mark.ranks
def test_thermal_stress_at_a_reentrant_corner():
    """The harmonic part of the temperature, Re F, moves the plate by ∫ F dz without any stress."""
    mesh = hf.gallery.l_shape().mesh
    t, s, (x, y) = arguments(mesh)
    r, angle = ufl.sqrt(x**2 + y**2), 0.75 * pi + ufl.atan2(-x - y, y - x)
    temperature = r ** (2 / 3) * sin(2 * angle / 3) + x**2
    turned = ufl.as_vector([sin(5 * angle / 3), -ufl.cos(5 * angle / 3)])
    exact = 0.6 * r ** (5 / 3) * turned + ufl.as_vector([4 / 9 * x**3, 0])
    heat = hf.solve(
        hf.Problem(laplace(t, s) * dx, -2 * s * dx, hf.Dirichlet(temperature)), tol=1e-8
    )
    u, v, _ = arguments(mesh, shape=(2,))
    a = (2 * ufl.inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v)) * dx
    problem = hf.Problem(a, 4 * heat.expression * div(v) * dx, hf.Dirichlet(exact))
    assert hf.solve(problem, tol=1e-8).errors(exact).h1 < 1e-8


def test_joule_heating_with_a_singular_field():
    """For −Δφ = 1 and −ΔT = |∇φ|², T + φ² / 2 has the source φ. So ∫T = ∫φ² / 2."""
    u, v, _ = arguments(hf.gallery.l_shape().mesh)
    a = laplace(u, v) * dx
    potential = hf.solve(hf.Problem(a, v * dx, CLAMPED), tol=1e-5)
    heat = hf.solve(hf.Problem(a, grad(potential.expression) ** 2 * v * dx, CLAMPED), tol=1e-5)
    assert heat.integrate() == pytest.approx(potential.integrate(lambda u: u**2 / 2), rel=1e-8)


@pytest.mark.ranks
def test_time_steps_share_a_factorization_and_forget_their_past(monkeypatch):
    factorize, factorized = operator.direct_solver, []
    monkeypatch.setattr(operator, "direct_solver", lambda *a: factorized.append(1) or factorize(*a))
    u, v, (x, y) = arguments(square(3))
    dt, steps = 0.01, 8
    state = first = sin(pi * x) * sin(pi * y)
    a = (u * v + dt / 2 * laplace(u, v)) * dx
    links, counts = [], []
    for _ in range(steps):
        L = (state * v - dt / 2 * laplace(state, v)) * dx
        solution = hf.solve(hf.Problem(a, L, CLAMPED), tol=1e-8)
        state = solution.expression
        links.append(weakref.ref(state.function))
        counts.append(len(factorized))
    assert solution.errors(((1 - pi**2 * dt) / (1 + pi**2 * dt)) ** steps * first).h1 < 1e-8
    assert counts[2] == counts[-1]
    gc.collect()
    assert not any(link() for link in links[:-2])


def test_what_changes_between_steps_is_not_taken_over():
    mesh = square(2)
    u, v, x = arguments(mesh)
    k = fem.Constant(mesh, 1.0)
    a = (u * v + k * laplace(u, v)) * dx
    state = ufl.exp(x[0])
    for value, bcs in [
        (1, hf.Dirichlet(0, side(mesh, 0, 0))),
        (1, hf.Dirichlet(0, side(mesh, 0, 0))),
        (3, hf.Dirichlet(0, side(mesh, 0, 0))),
        (3, hf.Dirichlet(2, side(mesh, 0, 0))),
        (3, hf.Dirichlet(2, side(mesh, 0, 1))),
        (3, None),
    ]:
        k.value = value
        problem = hf.Problem(a, state * v * dx, bcs)
        # The first solve takes the handover away, so the second starts anew.
        solution, anew = (hf.solve(problem, tol=1e-7) for _ in range(2))
        np.testing.assert_allclose(solution(POINTS), anew(POINTS), atol=1e-7)
        state = solution.expression


def test_a_loaded_solution_and_a_network_are_data_too(solution, folder):
    solution.save(folder / "u.hfe")
    trained = hf.solve(unit_load(2), model=hf.Features(30), tol=0.1)
    for data in hf.load(folder / "u.hfe"), trained:
        u, v, _ = arguments(data.mesh)
        a, L = ((w * v + laplace(w, v)) * dx for w in (u, data.expression))
        copy = hf.solve(hf.Problem(a, L), tol=1e-5)
        np.testing.assert_allclose(copy(POINTS), data(POINTS), atol=1e-5)


@pytest.mark.ranks
def test_refusals(solution):
    mesh = square(2)
    u, v, _ = arguments(mesh)
    with pytest.raises(hf.InputError, match="another mesh"):
        hf.solve(hf.Problem(laplace(u, v) * dx, solution.expression * v * dx(mesh), CLAMPED))
    u, v, _ = arguments(solution.mesh)
    with pytest.raises(hf.InputError, match="order 2 of a solution"):
        hf.solve(hf.Problem(laplace(u, v) * dx, div(grad(solution.expression)) * v * dx, CLAMPED))
    with pytest.raises(hf.InputError, match="interpolate"):
        fem.form(solution.expression * dx)
