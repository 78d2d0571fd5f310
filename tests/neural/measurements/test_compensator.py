"""The identities of the hybrid method."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from helpers import CPU, network, side, space_of, square
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx

import hybridfe as hf
from hybridfe.gallery import reference
from hybridfe.gallery.case import arguments, laplace
from hybridfe.io.legacy import Bumps
from hybridfe.models.features import OutputLayer
from hybridfe.neural.measurements.extra import VertexRows
from hybridfe.neural.projection.trial import Trial
from hybridfe.neural.projection.vertex_tests import vertex_tests_at


def robin_problem(degree=1, **options):
    mesh = square(3)
    u, v, x = arguments(mesh, degree)
    k = fem.Constant(mesh, 1.5)
    a = (k + x[0]) * laplace(u, v) * dx + 2 * u * v * ufl.ds
    if options:
        options["unknowns"] = [k]
    return hf.Problem(
        a,
        ufl.sin(3 * x[1]) * v * dx,
        [hf.Dirichlet(lambda x: x[1] ** 3, side(mesh, 0, 0))],
        **options,
    )


@pytest.fixture(scope="module", params=[1, 2])
def space(request):
    return space_of(robin_problem(request.param))


@given(seed=st.integers(0, 1000))
def test_projection_is_idempotent_and_a_orthogonal(space, seed):
    compensator, matrices = space.compensator, space.norm.system.matrices
    values = np.random.default_rng(seed).normal(size=space.space.halo.size) * ~space.trace.fixed
    function = torch.from_numpy(values[space.space.dofs])[..., None]

    def project(w):
        return -compensator.embedding @ space.projection.solve(matrices @ w, 0 * space.trace.data)

    once = project(function)
    assert once.norm() > 0.01 * function.norm()
    torch.testing.assert_close(project(once), once, rtol=0, atol=1e-12)
    tested = (compensator.embedding.T @ matrices @ (function - once)).ravel()
    assembled = np.bincount(space.compiled.space.dofs.ravel(), tested)
    assert np.abs(assembled[~space.compiled.data.fixed]).max() < 1e-11


@given(seed=st.integers(0, 1000), scale=st.floats(0.1, 3))
def test_residual_vanishes_on_the_compensation_space(space, seed, scale):
    model, parameters = network(space, seed)
    state = Trial(space, model, True).state(scale * parameters)
    tested = (space.compensator.embedding.T @ state.moments).ravel()
    assembled = np.bincount(space.compiled.space.dofs.ravel(), tested)
    assert np.abs(assembled[~space.compiled.data.fixed]).max() < 1e-12 * max(1, tested.abs().max())


def observed():
    return robin_problem(observations=hf.Observations([[0.3, 0.4], [0.8, 0.1]], [0.1, 0.2]))


CASES = {
    "hybrid": (robin_problem, hf.DualNorm(), True),
    "pure": (robin_problem, hf.DualNorm(), False),
    "hats": (robin_problem, hf.RandomHats(20), True),
    "eigen": (robin_problem, hf.EigenGreen(30, 8), True),
    "strong": (robin_problem, hf.Collocation(20), False),
    "unknown constant": (observed, hf.DualNorm(), True),
    "nonlinear": (lambda: reference.nonlinear().problem, hf.DualNorm(), True),
    "nonlinear strong": (lambda: reference.nonlinear().problem, hf.Collocation(20), False),
    "elasticity": (lambda: reference.elasticity().problem, hf.DualNorm(), True),
    "elasticity strong": (lambda: reference.elasticity().problem, hf.Collocation(20), False),
}


@pytest.mark.parametrize("name", CASES)
def test_jacobian_is_the_derivative_of_the_residual(name):
    make, tests, hybrid = CASES[name]
    space = space_of(make(), degree=3)
    at_origin = vertex_tests_at(space.compiled, np.zeros((1, 2)), np.array([0.1, 0.01]), 6)
    space = replace(space, vertex_tests=at_origin)
    model, parameters = network(space, fourier=1)
    parameters = torch.cat([parameters, 0.1 + parameters.new_zeros(space.compiled.unknowns.size)])
    objective = tests.objective(space, model, hybrid)
    jacobian = objective.linearize(parameters).jacobian
    for direction in torch.from_numpy(np.random.default_rng(0).normal(size=(2, len(parameters)))):
        near, far = (
            objective.residual(parameters + h * direction)
            - objective.residual(parameters - h * direction)
            for h in (1e-4, 2e-4)
        )
        expected = (8 * near - far) / 12e-4
        assert (jacobian @ direction - expected).norm() < 1e-8 * expected.norm()
    candidates = torch.stack([parameters, 0.9 * parameters])
    np.testing.assert_allclose(
        objective.losses(candidates), [objective.loss(p) for p in candidates], rtol=1e-10
    )


def test_ablations_differ_as_the_paper_defines_them(space):
    model, parameters = network(space)
    exact, pure, lagged, alternating = (
        hf.RandomHats(15).objective(space, model, m) for m in (True, False, "lagged", "alternating")
    )
    alternating = alternating.for_step(parameters, 0)
    for variant in (lagged, alternating):
        torch.testing.assert_close(variant.residual(parameters), exact.residual(parameters))
        torch.testing.assert_close(variant.jacobian(parameters), pure.jacobian(parameters))
    moved = 1.1 * parameters
    torch.testing.assert_close(lagged.residual(moved), exact.residual(moved))
    held = exact.residual(parameters) + pure.residual(moved) - pure.residual(parameters)
    torch.testing.assert_close(alternating.residual(moved), held)


@given(seed=st.integers(0, 1000))
def test_the_rows_of_an_error_in_the_test_space_have_its_energy(space, seed):
    values = np.random.default_rng(seed).normal(size=space.space.halo.size) * ~space.trace.fixed
    error = torch.from_numpy(values[space.space.dofs])[..., None]
    moments = space.norm.system.matrices @ error
    rows = hf.DualNorm().rows(space, 0)(moments, 0 * space.trace.data)
    assert float(rows.square().sum()) == pytest.approx(float((moments * error).sum()), rel=1e-3)


def test_vertex_tests_see_an_error_below_the_first_node():
    compiled = space_of(hf.gallery.get("RC").problem, 2).compiled
    tests = vertex_tests_at(compiled, np.zeros((1, 2)), np.array([1e-2, 1e-4]), 16)
    rows, part = VertexRows(tests), torch.zeros_like(compiled.guess)
    for width in 4e-4, 4e-6:
        centre = 3.5 * width * np.array([-1, 1])
        bump = OutputLayer([Bumps(0, centre, np.array([[0, 0, width]]))], 1, 1.0, CPU)
        seen = rows.residual(bump, part.new_ones(1), part) - rows.residual(bump, part[0, :1], part)
        # A unit Gaussian has the energy π at any width.
        assert 0.1 < float(seen.norm()) / np.pi**0.5 < 1.5
