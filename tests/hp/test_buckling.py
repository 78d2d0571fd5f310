"""Linear buckling against Euler's and Bryan's loads, and a tolerance for eigenvalues."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, side, square
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.gallery.published import plane_stress


def column(length=100.0, force=-1.0):
    """Return a steel column of unit depth, clamped at its foot, prestressed by a first solve."""
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [length, 1]], [25, 1])
    u, v, x = arguments(mesh, shape=(2,))
    a = inner(plane_stress(u), grad(v)) * dx
    bcs = [hf.Dirichlet(0, side(mesh, 0, 0))]
    load = ufl.conditional(x[0] > length - 1e-9, force, 0) * v[0] * ufl.ds
    stress = plane_stress(hf.solve(hf.Problem(a, load, bcs), tol=1e-3).expression)
    return a, -inner(stress, grad(u).T * grad(v)) * dx, bcs


@pytest.mark.ranks
def test_a_slender_column_buckles_at_eulers_load(folder):
    a, m, bcs = column()
    modes = hf.solve(hf.EigenProblem(a, m, bcs, count=2), goals="values", tol=1e-5)
    euler = np.pi**2 * 210e9 / 12 / 200**2 * np.array([1, 9])
    # Shear and the clamp change these loads by the order of (depth / length)².
    np.testing.assert_allclose(modes.values, euler, rtol=1e-3)
    assert modes.converged and (modes.estimates < 1e-5 * modes.values).all()
    shape = modes[0]([[50, 0.5], [100, 0.5]])[:, 1]
    assert np.isclose(shape[0] / shape[1], 1 - np.cos(np.pi / 4), rtol=1e-3)
    modes.save(folder / "modes.hfe")
    np.testing.assert_array_equal(hf.load(folder / "modes.hfe").values, modes.values)


def test_a_simply_supported_plate_buckles_at_bryans_load():
    """A quarter of a square plate, a fiftieth as thick as it is wide, is compressed along x."""
    thickness = 0.02
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [0.5, 0.5, thickness]], [3, 3, 1])
    u, v, _ = arguments(mesh, shape=(3,))
    bcs = [hf.Dirichlet(0, side(mesh, axis, 0), component=axis) for axis in range(2)]
    for axis in range(2):
        bcs += [hf.Dirichlet(0, side(mesh, axis, 0.5), component=own) for own in (1 - axis, 2)]
    a = inner(isotropic_stress(u, 210e9, 0.3), grad(v)) * dx
    modes = hf.solve(
        hf.EigenProblem(a, inner(u.dx(0), v.dx(0)) * dx, bcs), goals="values", tol=1e-3
    )
    bryan = 4 * np.pi**2 * 210e9 * thickness**2 / (12 * (1 - 0.3**2))
    # Shear lowers the load by 0.26% at this thickness.
    assert modes.converged and -0.004 < modes.values[0] / bryan - 1 < 0


def test_a_form_with_both_signs_gives_its_positive_eigenvalues():
    """The modes are the Laplacian's, whose eigenvalues κ give λ = κ / (200 − κ)."""
    u, v, _ = arguments(square(3))
    a = laplace(u, v) * dx
    m = (200 * u * v - laplace(u, v)) * dx
    modes = hf.solve(hf.EigenProblem(a, m, [hf.Dirichlet(0)], count=3), goals="values", tol=1e-7)
    squares = np.pi**2 * np.array([2, 5, 5])
    errors = np.abs(modes.values - squares / (200 - squares))
    assert modes.converged and (errors < 3 * modes.estimates + 1e-13).all()
    assert np.isclose(modes[0].integrate(lambda u: 200 * u**2 - laplace(u, u)), 1, rtol=1e-6)


def test_a_column_in_tension_does_not_buckle():
    a, _, bcs = column(10.0)
    u, v = reversed(a.arguments())
    with pytest.raises(hf.InputError, match="buckle nothing"):
        hf.solve(hf.EigenProblem(a, -inner(u.dx(0), v.dx(0)) * dx, bcs), tol=1e-2)
    with pytest.raises(hf.InputError, match="drop near"):
        hf.EigenProblem(a, inner(u.dx(0), v.dx(0)) * dx, bcs, near=1.0)


@pytest.mark.ranks
@pytest.mark.parametrize("bcs", [[hf.Dirichlet(0)], []])
def test_the_tolerance_may_be_that_of_the_values(bcs):
    u, v, _ = arguments(square(3))
    problem = hf.EigenProblem(laplace(u, v) * dx, u * v * dx, bcs, count=4)
    exact = np.pi**2 * np.array([2, 5, 5, 8] if bcs else [0, 1, 1, 2])
    modes = hf.solve(problem, goals="values", tol=1e-8)
    assert modes.converged and modes.size < hf.solve(problem, tol=1e-8).size
    assert (np.abs(modes.values - exact) < 1e-8 * exact.clip(min=1)).all()
    with pytest.raises(hf.InputError, match="'values'"):
        hf.solve(problem, goals={"a": hf.Peak()})
