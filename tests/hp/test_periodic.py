"""Periodic conditions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import POINTS, ROOT, WORLD, box, periodic, side, square
from ufl import cos, div, dx, grad, pi, sin

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "kind", "shift"), [(2, "triangle", 0), (4, "quadrilateral", 0.25)]
)
def test_the_checkerboard_conducts_as_the_geometric_mean(cells, kind, shift):
    """Unshifted, its singular vertices lie on the seams and at the cell's corners."""
    mesh = square(cells, kind)
    u, v, x = arguments(mesh)
    k = ufl.conditional(sin(2 * pi * (x[0] - shift)) * sin(2 * pi * (x[1] - shift)) > 0, 100, 1)
    problem = hf.Problem(k * laplace(u, v) * dx, -k * v.dx(0) * dx, periodic(mesh, [0, 1]))
    solution = hf.solve(problem, tol=1e-5)
    assert solution.integrate(lambda u: k * (1 + u.dx(0))) == pytest.approx(10, abs=1e-8)
    assert solution.integrate() == pytest.approx(0, abs=1e-9)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("make", "axes", "tol"),
    [
        (lambda: dmesh.create_unit_interval(WORLD, 2), [0], 1e-9),
        (lambda: square(1), [0, 1], 1e-6),
        (lambda: square(3), [0], 1e-8),
        (lambda: box(2, 1, 1), [0, 1, 2], 0.05),
    ],
)
def test_a_wave(make, axes, tol, folder):
    mesh = make()
    u, v, x = arguments(mesh)
    exact = sin(2 * pi * x[0] + 1) * (cos(2 * pi * x[1] + 0.3) if len(x) > 1 else 1)
    held = [side(mesh, axis, end) for axis in range(len(x)) if axis not in axes for end in (0, 1)]
    bcs = periodic(mesh, axes) + [hf.Dirichlet(exact, facets) for facets in held]
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, -div(grad(exact)) * v * dx, bcs), tol=tol)
    assert 1 / 3 < solution.errors(exact).h1 / solution.estimate < 3
    solution.save(folder / "u.hfe")
    points = POINTS[:, [0, 1, 0][: len(x)]]
    np.testing.assert_allclose(hf.load(folder / "u.hfe")(points), solution(points), atol=1e-12)


def test_a_point_load_may_lie_anywhere():
    mesh = square(3)
    u, v, _ = arguments(mesh)
    values = []
    for point in (0, 0), (0, 0.37), (0.5, 0.5):
        load = hf.PointLoad(point, 1)
        problem = hf.Problem(
            laplace(u, v) * dx, -v * dx, periodic(mesh, [0, 1]), point_loads=[load]
        )
        values.append(hf.solve(problem, tol=1e-4)(np.add(point, [0.3, 0.2]))[0])
    assert np.ptp(values) < 1e-5 < abs(values[0])


def test_an_elastic_laminate_has_the_harmonic_mean():
    mesh = square(2)
    u, v, x = arguments(mesh, shape=(2,))
    modulus = ufl.conditional(x[0] < 0.5, 10, 1)

    def stress(gradient):
        return modulus * (2 * ufl.sym(gradient) + ufl.tr(gradient) * ufl.Identity(2))

    stretch = ufl.as_matrix([[1, 0], [0, 0]])
    a, L = (ufl.inner(stress(each), grad(v)) * dx for each in (grad(u), -stretch))
    solution = hf.solve(hf.Problem(a, L, periodic(mesh, [0, 1])))
    assert solution.integrate(lambda u: stress(grad(u) + stretch)[0, 0]) == pytest.approx(60 / 11)
    assert solution.integrate(lambda u: u[0]) == pytest.approx(0, abs=1e-12)


def test_a_nonlinear_form_resumes_from_its_checkpoint(folder):
    mesh = square(2)
    _, v, x = arguments(mesh)
    u = fem.Function(v.ufl_function_space())
    exact = sin(2 * pi * x[0] + 1)
    F = (laplace(u, v) + (u + u**3 + div(grad(exact)) - exact - exact**3) * v) * dx
    problem = hf.NonlinearProblem(F, u, periodic(mesh, [0, 1]))
    with pytest.warns(hf.ConvergenceWarning):
        first = hf.solve(problem, tol=1e-5, max_steps=1, checkpoint=folder / "fit")
    solution = hf.solve(problem, tol=1e-5, checkpoint=folder / "fit")
    assert solution.history[:2] == first.history and solution.errors(exact).h1 < 1e-5


@pytest.mark.ranks
def test_the_links_of_a_gmsh_mesh(recwarn):
    domain = hf.read_mesh(ROOT / "meshes/cell.geo")
    u, v, x = arguments(domain.mesh)
    exact = sin(2 * pi * (x[0] + x[1]))
    problem = hf.Problem(laplace(u, v) * dx, 8 * pi**2 * exact * v * dx, domain.periodic)
    assert hf.solve(problem, tol=1e-4).errors(exact).h1 < 1e-4
    assert not [each for each in recwarn if "periodic" in str(each.message)]


@pytest.mark.ranks
def test_refusals():
    mesh = square(2)
    u, v, x = arguments(mesh)
    left, right, top = side(mesh, 0, 0), side(mesh, 0, 1), side(mesh, 1, 1)
    inner = dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    pair = hf.Periodic(left, right)
    for bcs, options, words in [
        (hf.Periodic(left, top), {}, "does not map"),
        (hf.Periodic(left, left), {}, "no translation"),
        (hf.Periodic(left, inner), {}, "on the boundary"),
        (hf.Periodic(left, []), {}, "no facets"),
        (hf.Periodic("left", "right"), {}, "must be indices"),
        ([pair, hf.Dirichlet(x[0], top)], {}, "differ between"),
        ([pair, hf.Dirichlet(0, top)], {"hybrid": False}, "default solver"),
        (periodic(mesh, [0, 1]), {}, "incompatible"),
    ]:
        with pytest.raises(hf.InputError, match=words):
            hf.solve(hf.Problem(laplace(u, v) * dx, v * dx, bcs), **options)
