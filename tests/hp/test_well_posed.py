"""Problems that look singular and are not; and their neighbours that have no solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import side, square, unfinished
from ufl import cos, div, ds, dx, grad, inner, pi

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace

pytestmark = pytest.mark.ranks


def test_a_cylinder_under_a_unit_load():
    mesh = square(2)
    u, v, (r, _) = arguments(mesh)
    walls = [hf.Dirichlet(0, side(mesh, 1, 0)), hf.Dirichlet(0, side(mesh, 0, 1))]
    solution = hf.solve(hf.Problem(laplace(u, v) * r * dx, v * r * dx, walls), tol=1e-7)
    # By separation of variables, on the axis.
    from scipy.special import j1, jn_zeros

    k = jn_zeros(0, 30)
    series = (1 - 4 * (2 / (k**3 * j1(k)) * np.cosh(k / 2) / np.cosh(k)).sum()) / 4
    assert solution([0, 0.5]) == pytest.approx(series, abs=1e-6)


@pytest.mark.parametrize("model", [None, hf.Features(30, corners=False)])
def test_one_over_r_on_the_axis(model):
    u, v, (r, z) = arguments(square(2))
    exact = r * (1 - r**2) * ufl.sin(pi * z)
    load = (8 * r * ufl.sin(pi * z) + pi**2 * exact) * v * r * dx
    problem = hf.Problem((laplace(u, v) * r + u * v / r) * dx, load, [hf.Dirichlet(0)])
    assert unfinished(problem, tol=1e-5, model=model).errors(exact).l2 < (3e-3 if model else 1e-5)


def test_a_spinning_cylinder():
    mesh = square(2)
    u, v, (r, _) = arguments(mesh, shape=(2,))

    def strain(u):
        rows = [[u[0].dx(0), 0, u[0].dx(1)], [0, u[0] / r, 0], [u[1].dx(0), 0, u[1].dx(1)]]
        return ufl.sym(ufl.as_tensor(rows))

    a = (2 * inner(strain(u), strain(v)) + ufl.tr(strain(u)) * ufl.tr(strain(v))) * r * dx
    rollers = [hf.Dirichlet(0, side(mesh, 1, z), component=1) for z in (0, 1)]
    solution = hf.solve(hf.Problem(a, r * v[0] * r * dx, rollers), tol=1e-6)
    assert solution.errors(ufl.as_vector([r * (2.5 - r**2) / 24, 0])).h1 < 1e-5


def test_a_floating_conductor():
    mesh = square(4)
    u, v, x = arguments(mesh)
    a = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1e12, 1.0) * laplace(u, v) * dx
    plates = [hf.Dirichlet(end, side(mesh, 0, end)) for end in (0, 1)]
    solution = unfinished(hf.Problem(a, None, plates), tol=1e-6)
    assert solution([[0.5, 0.4], [0.1, 0.2]]) == pytest.approx([0.5, 0.2], abs=1e-8)


def neumann(residual, guess=0.0):
    _, v, x = arguments(square(2))
    u = fem.Function(v.ufl_function_space())
    u.x.array[:] = guess
    return hf.NonlinearProblem(residual(u, v, x), u)


@pytest.mark.parametrize("options", [{}, {"max_steps": 0}])
@pytest.mark.parametrize("f", [1e-3, 1e-9])
def test_a_small_load_on_a_cubic_reaction(f, options):
    problem = neumann(lambda u, v, x: (laplace(u, v) + (u**3 - f) * v) * dx)
    assert unfinished(problem, tol=1e-6, **options).integrate() == pytest.approx(f ** (1 / 3))


@pytest.mark.parametrize("level", [0, 2])
def test_a_conductivity_that_depends_on_u_keeps_the_mean_of_the_guess(level):
    exact = []

    def residual(u, v, x):
        exact.append(w := level + cos(pi * x[0]) * cos(pi * x[1]))
        return (ufl.exp(u) * laplace(u, v) + div(ufl.exp(w) * grad(w)) * v) * dx

    assert hf.solve(neumann(residual, level), tol=1e-4).errors(exact[0]).h1 < 2e-4


@pytest.mark.parametrize("options", [{}, {"max_steps": 0}])
@pytest.mark.parametrize(
    ("residual", "cause"),
    [
        (lambda u, v, x: ((1 + u**2) * laplace(u, v) - v) * dx, "pure Neumann"),
        (lambda u, v, x: (1 + grad(u) ** 2) * laplace(u, v) * dx - v * ds, "add up to 4"),
        (lambda u, v, x: (laplace(u, v) + ufl.exp(u) * v) * dx, "no solution|singular"),
    ],
)
def test_data_with_no_solution_are_refused(residual, cause, options):
    with pytest.raises(hf.InputError, match=cause):
        hf.solve(neumann(residual), **options)
