"""Facet integrals with gradients: Nitsche's method, slip, and a conducting skin."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import ROOT, box, side, square, stokes_form, taylor_hood
from ufl import div, dot, ds, dx, grad

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace

SIZES = {
    "diameter": ufl.CellDiameter,
    "radius": lambda mesh: 2 * ufl.Circumradius(mesh),
    "height": lambda mesh: ufl.CellVolume(mesh) / ufl.FacetArea(mesh),
}


def nitsche(mesh, f, g, size=ufl.CellDiameter, symmetry=1):
    """The penalty 1 / h would be too weak for any degree of a plain finite element space."""
    u, v, _ = arguments(mesh)
    n = ufl.FacetNormal(mesh)
    test = v / size(mesh) - symmetry * dot(grad(v), n)
    a = laplace(u, v) * dx + (u * test - dot(grad(u), n) * v) * ds
    return hf.Problem(a, f * v * dx + (g * test * ds if g != 0 else 0))


@pytest.mark.ranks
@pytest.mark.parametrize(("size", "symmetry"), [("diameter", 1), ("radius", 0), ("height", -1)])
def test_nitsches_penalty_follows_the_degree(size, symmetry):
    mesh = square(2)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(3 * x[0]) * ufl.exp(x[1])
    solution = hf.solve(nitsche(mesh, 8 * exact, exact, SIZES[size], symmetry))
    assert solution.converged and 1 / 3 < solution.errors(exact).h1 / solution.estimate < 3
    assert solution.reaction(side(mesh, 0, 0)) == pytest.approx(3 - 3 * np.e, rel=1e-8)


@pytest.mark.parametrize(
    ("mesh", "integral", "tol"),
    [
        (lambda: hf.gallery.l_shape().mesh, 0.21407580268653, 1e-8),
        (lambda: box(1, 1, 1), 0.0201685003, 1e-4),
    ],
)
def test_nitsches_penalty_follows_the_leaves_at_corners(mesh, integral, tol):
    found = hf.solve(nitsche(mesh(), 1, 0), goals={"u": hf.Integral()}, tol=tol).goals["u"]
    assert abs(found.value - integral) < 3 * found.error < 3 * tol * integral


@pytest.mark.ranks
def test_a_fluid_slips_along_a_curved_wall():
    space = taylor_hood(hf.read_mesh(ROOT / "meshes/rubber_plate.geo", exact=True).mesh)
    x, n = ufl.SpatialCoordinate(space.mesh), ufl.FacetNormal(space.mesh)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    exact = ufl.perp(grad(ufl.sin(50 * x[0]) * ufl.exp(30 * x[1])))

    def stress(u, p):
        return 2e-3 * ufl.sym(grad(u)) - p * ufl.Identity(2)

    test = 1e-2 / ufl.CellDiameter(space.mesh) * dot(v, n) - dot(stress(v, q) * n, n)
    a = stokes_form(space, 1e-3) + (dot(u, n) * test - dot(stress(u, p) * n, n) * dot(v, n)) * ds
    true = stress(exact, 1e4 * x[0] * x[1])
    L = -dot(div(true), v) * dx + (dot(true * n, v - dot(v, n) * n) + dot(exact, n) * test) * ds
    solution = hf.solve(hf.Problem(a, L), tol=1e-5)
    assert solution.sub(0).errors(exact).h1 < 3 * solution.estimate < 3e-5


def test_a_conducting_skin_has_its_closed_form():
    u, v, x = arguments(mesh := square(2))
    top = ufl.conditional(x[1] > 1 - 1e-9, 1, 0)
    a = laplace(u, v) * dx + 0.3 * top * u.dx(0) * v.dx(0) * ds
    L = top * ufl.cos(np.pi * x[0]) * v * ds
    solution = hf.solve(hf.Problem(a, L, [hf.Dirichlet(0, side(mesh, 1, 0))]))
    assert solution([[0, 1]]) == pytest.approx([1 / (np.pi / np.tanh(np.pi) + 0.3 * np.pi**2)])


def test_a_nonlinear_problem_takes_nitsches_method():
    _, v, x = arguments(mesh := square(2))
    u = fem.Function(v.ufl_function_space())
    n = ufl.FacetNormal(mesh)
    weak = (u - x[0]) * (10 * v / ufl.CellDiameter(mesh) - dot(grad(v), n)) - dot(grad(u), n) * v
    ends = ufl.conditional(abs(n[0]) > 0.5, 1, 0)
    F = (1 + u) * laplace(u, v) * dx + (1 + u) * ends * weak * ds
    assert hf.solve(hf.NonlinearProblem(F, u), tol=1e-7)([[0.5, 0.3]]) == pytest.approx(
        [2.5**0.5 - 1]
    )


def test_terms_that_cannot_follow_are_named():
    u, v, _ = arguments(mesh := square(2))
    with pytest.warns(UserWarning, match="ufl.CellDiameter"):
        hf.solve(nitsche(mesh, 1, 0, size=lambda _: 1e-3), tol=0.1)
    a = laplace(u, v) * dx
    for message, problem in [
        ("Circumradius.*hf.Dirichlet", hf.Problem(a + u * v / ufl.Circumradius(mesh) * ds, v * dx)),
        ("where the operator has none", hf.Problem(a + u * v * ds, v.dx(0) * ds)),
        (
            "EigenProblem takes no gradients",
            hf.EigenProblem(a + u.dx(0) * v.dx(0) * ds, u * v * dx),
        ),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.solve(problem)
