"""Files of format version 6, which must open in every later release."""

import shutil

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import POINTS, ROOT, box, side, square, unfinished
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace

DATA = ROOT / "tests/data"


def bent_strip():
    _, v, _ = arguments(mesh := square(2), 2, shape=(2,))
    u = fem.Function(v.ufl_function_space())
    F = ufl.Identity(2) + grad(u)
    stress = F - ufl.inv(F).T + ufl.ln(ufl.det(F)) * ufl.inv(F).T
    residual = (inner(stress, grad(v)) + 0.1 * v[1]) * dx
    return hf.NonlinearProblem(residual, u, [hf.Dirichlet(0, side(mesh, 0, 0))])


def warm_cube():
    u, v, x = arguments(box(1, 1, 1))
    return hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(ufl.exp(x[0]) * ufl.cos(x[1]))])


def observed(unknown):
    """Return the search for k = 2 from values of u = x (1 - x), as a constant or a field."""
    u, v, _ = arguments(mesh := square(2))
    if unknown == "constant":
        k = sought = fem.Constant(mesh, 1.0)
    else:
        sought = hf.Field(mesh, hf.Network((4,)))
        k = ufl.exp(sought.expression)
    data = hf.Observations(POINTS, POINTS[:, 0] * (1 - POINTS[:, 0]), noise=1e-5)
    bcs = [hf.Dirichlet(0, side(mesh, 0, end)) for end in (0, 1)]
    return hf.Problem(k * laplace(u, v) * dx, 4 * v * dx, bcs, observations=data, unknowns=[sought])


CHECKPOINTS = {
    "nonlinear": bent_strip,
    "solid": warm_cube,
    "constant": lambda: observed("constant"),
    "field": lambda: observed("field"),
}
# The times of their first steps, by which a resumed history is known.
SECONDS = {
    "nonlinear": [0.3509321300000465, 0.8270098549999148],
    "solid": [0.06182271900001979, 0.10859328300011839],
    "constant": [0.14622176699981537, 0.2648510349999924],
    "field": [0.052921568000101615, 2.3633999600001516],
}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_checkpoints_resume(tmp_path, name):
    problem = CHECKPOINTS[name]()
    path = shutil.copy(DATA / f"version_6_{name}.ckpt", tmp_path)
    resumed = unfinished(problem, tol=1e-3, checkpoint=path, max_steps=1)
    assert [step.seconds for step in resumed.history[:2]] == SECONDS[name]
    point = [0.7] * resumed.mesh.topology.dim
    fresh = unfinished(problem, tol=1e-3, max_steps=1)
    assert resumed(point) == pytest.approx(fresh(point), rel=2e-3)


def test_a_solution_on_exact_cells_and_its_modes_open():
    points = 0.7 * POINTS
    disc = hf.load(DATA / "version_6_disc.hfe")
    np.testing.assert_allclose(disc(points), (1 - np.square(points).sum(axis=1)) / 4, atol=1e-7)
    assert disc.converged and disc.integrate() == pytest.approx(np.pi / 8)
    modes = hf.load(DATA / "version_6_modes.hfe")
    assert modes.values == pytest.approx([2.404825558**2, 3.831705970**2], rel=1e-5)
