"""Fluxes and forces at Dirichlet facets, against exact values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side, square, unfinished
from scipy.special import ellipk
from ufl import ds, dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace, poisson

pytestmark = pytest.mark.ranks


def capacitor(k=3.0):
    """The electrodes are the left side of a square, and the lower half of the right side."""
    mesh = square(2)
    u, v, _ = arguments(mesh)
    half = dmesh.locate_entities_boundary(mesh, 1, lambda x: (x[0] > 0.99) & (x[1] < 0.51))
    plates = [hf.Dirichlet(0, side(mesh, 0, 0)), hf.Dirichlet(2, half)]
    return hf.Problem(k * laplace(u, v) * dx, None, plates), side(mesh, 0, 0), half


def exact_capacitance():
    """sn maps the square onto a half plane, where the cross ratio of the ends gives the modulus."""
    from scipy.special import ellipj

    m = (3 - 2 * np.sqrt(2)) ** 2  # K' = 2 K
    far = 1 / np.sqrt(m)
    a, b, c, d = -far, -1, 1, 1 / ellipj(ellipk(1 - m) / 2, 1 - m)[2]
    ratio = (b - a) * (d - c) / ((c - a) * (d - b))
    return ellipk(ratio) / ellipk(1 - ratio)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_a_capacitance_has_twice_the_digits_of_the_estimate(tol):
    problem, ground, plate = capacitor()
    solution = hf.solve(problem, tol=tol)
    charge = 3 * 2 * exact_capacitance()
    assert solution.reaction(plate) == pytest.approx(charge, rel=4 * solution.estimate**2 + 1e-12)
    assert solution.reaction(ground) == pytest.approx(-solution.reaction(plate), rel=1e-10)


def test_the_supports_of_a_beam_carry_its_loads():
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [4, 1]], [4, 1])
    u, v, x = arguments(mesh, shape=(2,))
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v)) * dx
    left, right = side(mesh, 0, 0), side(mesh, 0, 4)
    bcs = [hf.Dirichlet(0, left), hf.Dirichlet(0, right, component=0)]
    load = -x[0] * v[1] * dx - 0.5 * v[1] * ds
    problem = hf.Problem(a, load, bcs, point_loads=[hf.PointLoad((0.5, 0.4), (1, -2))])
    solution = hf.solve(problem, tol=1e-2)
    # The traction on the clamp itself does not pass through the body.
    assert solution.reaction() == pytest.approx([-1, 8 + 0.5 * 9 + 2], abs=1e-7)
    assert solution.reaction(right)[1] == 0


@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"model": hf.Features(80)}])
def test_one_side_of_a_boundary_that_is_held_all_round(options):
    mesh = square(2, "quadrilateral")
    case = poisson(mesh, lambda x: ufl.exp(2 * x[0]) * x[1] ** 2)
    solution = unfinished(case.problem, **options)
    assert solution.reaction(side(mesh, 0, 1)) == pytest.approx(2 * np.exp(2) / 3, rel=1e-6)


def test_a_nonlinear_solid_with_the_other_sign():
    mesh = box(1, 1, 2, kind="hexahedron")
    _, v, _ = arguments(mesh)
    u = fem.Function(v.ufl_function_space())
    ends = [hf.Dirichlet(z, side(mesh, 2, z)) for z in (0, 1)]
    solution = hf.solve(hf.NonlinearProblem(-(1 + u) * laplace(u, v) * dx, u, ends), tol=1e-3)
    assert solution.reaction(ends[1].facets) == pytest.approx(1.5, rel=1e-5)


def test_a_reaction_belongs_to_the_data_of_its_solve(folder):
    mesh = square(2)
    u, v, _ = arguments(mesh)
    k, f = fem.Constant(mesh, 2.0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    f.x.array[:] = 3
    wall = side(mesh, 0, 0)
    solution = hf.solve(hf.Problem(k * laplace(u, v) * dx, f * v * dx, [hf.Dirichlet(0, wall)]))
    k.value = 5
    assert solution.reaction(wall) == pytest.approx(-3)
    with pytest.raises(hf.InputError, match="no Dirichlet condition"):
        solution.reaction(side(mesh, 0, 1))
    f.x.array[:] = 4
    with pytest.raises(hf.InputError, match="has changed"):
        solution.reaction(wall)
    solution.save(folder / "u.hfe")
    with pytest.raises(hf.InputError, match="no forms"):
        hf.load(folder / "u.hfe").reaction()
