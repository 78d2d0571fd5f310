"""Eigenvalues against known ones, and their estimates."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import POINTS, WORLD, box, periodic, prefer, side, solid, square, unfinished
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvalsh_tridiagonal
from ufl import ds, dx

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.analyses.eigen import search
from hybridfe.hp.estimators import eigenvalues as values
from hybridfe.hp.linalg import iterative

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
    for each in steps[:-1]:
        assert 1 / 3 < (each.values[0] - 9.6397238440219) / each.estimates[0] < 3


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


@pytest.mark.ranks
@pytest.mark.parametrize("contrast", [1e9, 1e12])
def test_a_stiff_half_sets_no_scale_for_the_soft_one(contrast):
    """It moves as one mass, so that √λ / 2 is the first root of x tan x = 1."""
    mesh = square(4)
    u, v, x = arguments(mesh)
    a = ufl.conditional(x[0] < 0.5, 1, contrast) * laplace(u, v) * dx
    modes = hf.solve(hf.EigenProblem(a, u * v * dx, hf.Dirichlet(0, side(mesh, 0, 0))), tol=1e-3)
    assert modes.values[0] == pytest.approx((2 * 0.860333589019380) ** 2, rel=1e-6)
    assert modes.estimates[0] < 1e-5


def test_tol_holds_for_the_low_value_of_a_slender_beam():
    """Euler and Bernoulli's, to the square of its slenderness."""
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [1, 1e-3]], [20, 1], dmesh.CellType.quadrilateral)
    u, v, _ = arguments(mesh, shape=(2,))
    a = 12e6 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * dx
    clamped = hf.Dirichlet([0, 0], side(mesh, 0, 0))
    modes = hf.solve(hf.EigenProblem(a, ufl.inner(u, v) * dx, clamped), tol=1e-2)
    assert modes.values[0] == pytest.approx(1.87510407**4, rel=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize(("offset", "near"), [(1e7, None), (-1e7, None), (1e7, 1e7 + 50)])
def test_a_constant_reaction_only_moves_the_values(offset, near):
    u, v, _ = arguments(square(3))
    a = (laplace(u, v) + offset * u * v) * dx
    modes = hf.solve(hf.EigenProblem(a, u * v * dx, CLAMPED, count=2, near=near), tol=1e-3)
    assert_estimated(modes, offset + (SQUARE[1:3] if near else SQUARE[:2]), 1e-4)


def test_a_strip_whose_vertices_are_all_held():
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [40, 1]], [80, 1])
    assert_estimated(hf.solve(drum(mesh, 1), tol=1e-2), [np.pi**2 * (1 + 1 / 40**2)], 1e-3)


@pytest.mark.ranks
def test_a_mass_on_one_cell_of_many():
    """On a string, its values are the squares of the roots of tan(w / 50) + 49 w / 50."""
    u, v, x = arguments(dmesh.create_unit_interval(WORLD, 50))
    m = ufl.conditional(x[0] < 0.02, 1, 0) * u * v * dx
    modes = hf.solve(hf.EigenProblem(laplace(u, v) * dx, m, CLAMPED, count=4), tol=1e-6)
    w = np.sqrt(modes.values)
    np.testing.assert_allclose(np.tan(w / 50), -0.98 * w, rtol=1e-6)
    np.testing.assert_array_equal(w / 50 // np.pi, range(4))


def test_a_cube():
    assert_estimated(hf.solve(drum(box(1, 1, 1), 1), tol=0.1), [3 * np.pi**2], 0.3)


def free_block():
    u, v, _ = arguments(box(2, 1, 1), shape=(3,))
    a = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    return hf.EigenProblem(a * dx, ufl.inner(u, v) * dx, count=8)


def well_in_a_ball():
    u, v, x = arguments(solid(lambda occ: occ.addSphere(0, 0, 0, 1), 1.0, order=2))
    a = (2 + x[0]) * laplace(u, v) - 100 * ufl.exp(-(x[1] ** 2)) * u * v
    return hf.EigenProblem(a * dx, (2 + x[2]) * u * v * dx, CLAMPED, count=2)


def steklov_cube():
    u, v, _ = arguments(box(2, 2, 2))
    return hf.EigenProblem(laplace(u, v) * dx, u * v * ds, count=4)


def periodic_cube():
    mesh = box(2, 2, 2)
    return drum(mesh, 2, periodic(mesh, [0]), near=40.0)


@pytest.mark.ranks
@pytest.mark.parametrize("make", [free_block, well_in_a_ball, steklov_cube, periodic_cube])
def test_a_solid_needs_no_factors_of_the_rich_space(make, monkeypatch):
    further = []
    missed = values._missed
    monkeypatch.setattr(values, "_missed", lambda v, f: further.append(f) or missed(v, f))
    prefer(monkeypatch, np.inf)
    direct = unfinished(make(), max_steps=0)
    prefer(monkeypatch, 0)
    monkeypatch.setattr(search, "Factorized", None)
    iterated = unfinished(make(), max_steps=0)
    np.testing.assert_allclose(iterated.values, direct.values, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(iterated.estimates, direct.estimates, rtol=0.2, atol=1e-9)
    assert further[1:] == pytest.approx(further[:1], rel=0.1)


def test_a_mode_that_only_the_rich_space_holds_is_counted(monkeypatch):
    """The lowest mode lives in one soft cell, in which P1 has no function."""
    prefer(monkeypatch, 0)
    u, v, x = arguments(box(6, 6, 6))
    inside = ufl.max_value(x[0], ufl.max_value(x[1], x[2])) < 1 / 6
    a = ufl.conditional(inside, 1e-3, 1) * laplace(u, v) * dx
    modes = unfinished(hf.EigenProblem(a, u * v * dx, CLAMPED), max_steps=0)
    right = 1e-3 * 3 * (6 * np.pi) ** 2
    assert modes.values[0] > 20 * right
    assert_estimated(modes, [right], np.inf)


def test_a_mode_may_fall_past_a_better_resolved_one():
    """With mass on four squares of 64, the fifth mode of the first space is the true fourth."""
    u, v, x = arguments(square(8))
    inside = ufl.max_value(abs(x[0] - 3 / 8), abs(x[1] - 3 / 8)) < 1 / 8
    m = ufl.conditional(inside, 1, 0) * u * v * dx
    steps = []
    problem = hf.EigenProblem(laplace(u, v) * dx, m, CLAMPED, count=5)
    modes = hf.solve(problem, tol=1e-2, callback=steps.append)
    assert_estimated(steps[0], modes.values, np.inf)


def two_wells(*wells):
    """Gaussian ones, each with a depth and a rate. Only the first lies on a vertex."""
    u, v, x = arguments(dmesh.create_rectangle(WORLD, [[-8, -8], [8, 8]], [16, 16]))
    squares = (x[0] + 4) ** 2 + (x[1] + 4) ** 2, (x[0] - 3) ** 2 + (x[1] - 3.3) ** 2
    depth = sum(d * ufl.exp(-rate * r2) for (d, rate), r2 in zip(wells, squares, strict=True))
    return hf.EigenProblem((laplace(u, v) - depth * u * v) * dx, u * v * dx, CLAMPED)


def lowest_in_a_well(depth, rate):
    """From its radial equation, by finite volumes."""
    edges, h = np.linspace(0, 10 / rate**0.5, 20001, retstep=True)
    r = edges[1:] - h / 2
    diagonal = 2 / h**2 - depth * np.exp(-rate * r**2)
    beside = -edges[1:-1] / h**2 / np.sqrt(r[1:] * r[:-1])
    return eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))


@pytest.mark.ranks
def test_the_deeper_of_two_like_wells_is_found():
    modes = hf.solve(two_wells((20, 1), (20.001, 1)), tol=1e-3)
    assert modes.values == pytest.approx(lowest_in_a_well(20.001, 1), abs=1e-5)


@pytest.mark.ranks
def test_a_well_that_is_too_narrow_for_the_rich_space():
    steps = []
    modes = hf.solve(two_wells((10, 0.25), (1000, 400)), tol=0.1, callback=steps.append)
    right = lowest_in_a_well(1000, 400)
    assert modes.values == pytest.approx(right, rel=1e-2)
    for each in steps:
        assert abs(each.values - right) < 3 * each.estimates + 1e-4


@pytest.mark.ranks
def test_the_error_of_quadrature_at_a_pole_is_counted():
    """The hydrogen atom of the plane."""
    u, v, x = arguments(dmesh.create_rectangle(WORLD, [[-8, -8], [8, 8]], [8, 8]))
    a = (laplace(u, v) - 2 / ufl.sqrt(ufl.dot(x, x)) * u * v) * dx
    steps = []
    modes = hf.solve(hf.EigenProblem(a, u * v * dx, CLAMPED), tol=1e-2, callback=steps.append)
    assert_estimated(modes, [-4], 1e-4)
    for each in steps:
        assert_estimated(each, [-4], np.inf)


def test_modes_of_a_failed_iteration_are_not_trusted(monkeypatch):
    prefer(monkeypatch, 0)
    monkeypatch.setattr(iterative, "PATIENCE", (1, 1))
    with pytest.warns(hf.ConvergenceWarning, match="iterative solver did not converge"):
        assert hf.solve(drum(box(2, 2, 2), 1), tol=0.9).reason == "stalled"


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
        ((a, u * v * ds, CLAMPED), {}, {}, "where u is held"),
        ((a, a), {}, {}, "singular"),
        ((a, v * dx), {}, {}, "bilinear"),
        ((a, m, hf.Dirichlet(1)), {}, {}, "must be zero"),
        ((a, m), {"count": 0}, {}, "count"),
        ((a, m), {"near": np.nan}, {}, "near"),
        ((a, m), {}, {"model": hf.Network()}, "default solver"),
        ((a, m), {}, {"checkpoint": folder / "fit"}, "no checkpoint"),
    ]:
        with pytest.raises(hf.InputError, match=words):
            unfinished(hf.EigenProblem(*forms, **details), **options)
