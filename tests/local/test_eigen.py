"""Eigenvalues against known ones, and their estimates."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import POINTS, WORLD, box, periodic, square, unfinished
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace

CLAMPED = [hf.Dirichlet(0)]
SQUARE = np.pi**2 * np.sort([i * i + j * j for i in range(1, 9) for j in range(1, 9)])


def drum(mesh, count, bcs=CLAMPED, **options):
    u, v, _ = arguments(mesh)
    return hf.EigenProblem(laplace(u, v) * dx, u * v * dx, bcs, count=count, **options)


def assert_estimated(modes, right, most):
    errors = np.abs(modes.values[: len(right)] - right)
    assert errors.max() < most
    assert (errors <= 3 * modes.estimates[: len(right)]).all()


@pytest.mark.ranks
def test_the_l_shape():
    steps = []
    modes = hf.solve(drum(hf.gallery.l_shape().mesh, 1), tol=1e-7, callback=steps.append)
    assert_estimated(modes, [9.6397238440219], 1e-11)
    for step in steps[:-1]:
        assert 1 / 3 < (step.values[0] - 9.6397238440219) / step.estimates[0] < 3


def test_twenty_values_of_the_square_with_their_multiplicities():
    assert_estimated(hf.solve(drum(square(4), 20), tol=3e-7), SQUARE[:20], 1e-10)


def test_a_mesh_with_fewer_unknowns_than_modes():
    assert_estimated(hf.solve(drum(square(1), 8), tol=0.1), SQUARE[:8], 1)


def test_a_triple_value_near_itself():
    triple = 50 * np.pi**2
    assert_estimated(hf.solve(drum(square(3), 3, near=triple), tol=1e-3), [triple] * 3, 1e-3)


@pytest.mark.ranks
def test_periodic_modes_are_orthonormal_and_open_again(folder):
    mesh = square(2)
    modes = hf.solve(drum(mesh, 5, periodic(mesh, [0, 1])), tol=1e-3)
    assert_estimated(modes, 4 * np.pi**2 * np.array([0, 1, 1, 1, 1]), 1e-4)
    products = [modes[1].integrate(lambda u, w=w: u * w.expression) for w in modes[:3]]
    np.testing.assert_allclose(products, [0, 1, 0], atol=1e-9)
    modes.save(folder / "modes.hfe")
    loaded = hf.load(folder / "modes.hfe")
    assert len(loaded) == 5 and str(loaded) == str(modes)
    for first, second in zip(loaded, modes, strict=True):
        np.testing.assert_allclose(first(POINTS), second(POINTS), atol=1e-12)
        assert first.estimate == pytest.approx(second.estimate)


def test_a_free_elastic_body_has_its_rigid_modes():
    """Lamé's mode of a free square has λ = 2 π² µ, whatever Poisson's ratio is."""
    u, v, _ = arguments(square(2), shape=(2,))
    a = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    modes = hf.solve(hf.EigenProblem(a * dx, ufl.inner(u, v) * dx, count=7), tol=1e-3)
    assert_estimated(modes, [0, 0, 0], 1e-10)
    assert modes.values[3] > 1 and np.abs(modes.values - 2 * np.pi**2).min() < 1e-4


def test_a_cube():
    assert_estimated(hf.solve(drum(box(1, 1, 1), 1), tol=0.1), [3 * np.pi**2], 0.3)


def test_negative_values_in_a_well():
    """Pöschl and Teller's."""
    u, v, x = arguments(dmesh.create_interval(WORLD, 8, [-20, 20]))
    a = (laplace(u, v) - 12 / ufl.cosh(x[0]) ** 2 * u * v) * dx
    modes = hf.solve(hf.EigenProblem(a, u * v * dx, CLAMPED, count=3), tol=1e-4)
    assert_estimated(modes, [-9, -4, -1], 1e-6)


def test_a_mass_on_the_boundary():
    """Steklov's problem: (x − 1/2)(y − 1/2) has the value 2."""
    u, v, _ = arguments(square(2))
    modes = hf.solve(hf.EigenProblem(laplace(u, v) * dx, u * v * ds, count=4), tol=1e-4)
    np.testing.assert_allclose(modes.values[[0, 3]], [0, 2], atol=1e-10)


@settings(max_examples=4)
@given(length=st.floats(1e-3, 1e3), k=st.floats(1e-6, 1e9), density=st.floats(1e-3, 1e4))
def test_units_cancel(length, k, density):
    u, v, _ = arguments(dmesh.create_interval(WORLD, 3, [0, length]))
    problem = hf.EigenProblem(k * laplace(u, v) * dx, density * u * v * dx, CLAMPED, count=3)
    right = k / density * (np.pi * np.arange(1, 4) / length) ** 2
    assert_estimated(hf.solve(problem, tol=1e-4), right, 1e-8 * right[-1])


@pytest.mark.ranks
def test_refusals(folder):
    u, v, _ = arguments(square(2))
    a, m = laplace(u, v) * dx, u * v * dx
    for forms, details, options, words in [
        ((a + u.dx(0) * v * dx, m), {}, {}, "symmetric"),
        ((a, -m), {}, {}, "must be positive"),
        ((-a, m), {}, {}, "change the signs"),
        ((a, a), {}, {}, "no derivatives"),
        ((a, v * dx), {}, {}, "bilinear"),
        ((a, m, hf.Dirichlet(1)), {}, {}, "must be zero"),
        ((a, m), {"count": 0}, {}, "count"),
        ((a, m), {"near": np.nan}, {}, "near"),
        ((a, m), {}, {"model": hf.Network()}, "default solver"),
        ((a, m), {}, {"checkpoint": folder / "fit"}, "no checkpoint"),
    ]:
        with pytest.raises(hf.InputError, match=words):
            unfinished(hf.EigenProblem(*forms, **details), **options)
