"""Networks as unknown coefficients and sources."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import POINTS, WORLD, discretized, side, square, unfinished
from ufl import ds, dx, exp, grad

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.analyses.fitting.misfit import misfit_of
from hybridfe.hp.analyses.fitting.sensitivities import Forward
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.linalg.iterative import Tuning

CLAMPED = [hf.Dirichlet(0)]


def module():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))


def advected(mesh, f, c, **data):
    u, v, _ = arguments(mesh, 2)
    a = (exp(f) * laplace(u, v) + c * u.dx(0) * v) * dx + (1 + f**2) * u * v * ds
    return hf.Problem(a, (1 + f.dx(1)) * v * dx, hf.Dirichlet(1, side(mesh, 0, 0)), **data)


def nonlinear(mesh, f, c, **data):
    _, v, _ = arguments(mesh, 2)
    u = fem.Function(v.ufl_function_space())
    F = ((exp(f) + u**2) * laplace(u, v) - 5 * c * v) * dx
    return hf.NonlinearProblem(F, u, CLAMPED, **data)


def elastic(mesh, f, c, **data):
    u, v, _ = arguments(mesh, 2, shape=(2,))
    a = exp(f) * ufl.inner(ufl.sym(grad(u)), grad(v)) + c * ufl.div(u) * ufl.div(v)
    return hf.Problem(a * dx, v[0] * dx, CLAMPED, **data)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("make", "model", "shape"),
    [
        (advected, hf.Network((4,)), ()),
        (nonlinear, module(), ()),
        (elastic, hf.Network((3, 3)), (2,)),
    ],
)
def test_the_jacobian_is_that_of_finite_differences(make, model, shape):
    mesh = square(2)
    field, constant = hf.Field(mesh, model), fem.Constant(mesh, 2.0)
    data = hf.Observations(POINTS, np.ones((len(POINTS), *shape)))
    problem = make(mesh, field.expression, constant, observations=data, unknowns=[field, constant])
    discrete = discretized(problem, problem.space.ufl_element().degree)
    compiled = discrete.problem.compiled
    forward = Forward(discrete, SolverSettings(reusable=True), misfit_of(discrete.problem), None)
    random = np.random.default_rng(0)
    parameters, direction = torch.tensor(random.normal(0, 0.3, (2, compiled.unknowns.size)))
    slope = forward.linearize(parameters).jacobian @ direction
    ahead, behind = (forward.residual(parameters + h * direction) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-7 * float(slope.norm()))


@pytest.mark.ranks
@pytest.mark.parametrize("tuning", [None, Tuning(1, True, 0.0)])
def test_both_jacobians_of_constants_follow_dirichlet_values_and_lifts(tuning):
    u, v, x = arguments(mesh := square(2))
    k, level = fem.Constant(mesh, 2.0), fem.Constant(mesh, 300.0)
    problem = hf.Problem(
        (k * laplace(u, v) + u.dx(0) * v) * ufl.dx,
        None,
        [hf.Dirichlet(level + level * x[0] ** 2 / 100)],
        point_loads=[hf.PointLoad((0.3, 0.6), 5.0)],
        observations=hf.Observations(POINTS, np.ones(len(POINTS))),
        unknowns=[k, level],
    )
    discrete = discretized(problem, 3)
    misfit = misfit_of(discrete.problem)
    forward = Forward(discrete, SolverSettings(tuning, reusable=True), misfit, None)
    parameters = torch.tensor([0.3, -0.1], dtype=torch.float64)
    shifts = 1e-4 * torch.eye(2, dtype=torch.float64)
    changes = [forward.residual(parameters + h) - forward.residual(parameters - h) for h in shifts]
    for jacobian in forward.slopes(parameters).misfit, forward.linearize(parameters).jacobian:
        np.testing.assert_allclose(jacobian, torch.stack(changes, dim=1) / 2e-4, rtol=1e-5)


def rod(noise, **options):
    """−(k u')' = 0 with the flux 1 and k = 1 / (1 + x²): u = x + x³ / 3."""
    mesh = dmesh.create_unit_interval(WORLD, 4)
    u, v, _ = arguments(mesh)
    x = np.linspace(0.02, 1, 30)
    level = options.pop("level", 0)
    values = np.random.default_rng(0).normal(level + x + x**3 / 3, noise)
    data = hf.Observations(x[:, None], values, noise=options.pop("stated", noise))
    log_k = hf.Field(mesh, hf.Network((5,)), seed=options.pop("drawn", 0))
    a = exp(log_k.expression) * laplace(u, v) * dx
    bc = hf.Dirichlet(level, side(mesh, 0, 0))
    fit = unfinished(hf.Problem(a, v * ds, bc, observations=data, unknowns=[log_k]), **options)
    error = np.abs(np.exp(fit.fields[0](x[:, None])) * (1 + x**2) - 1).max()
    assert not log_k(x[:, None]).any()
    return fit, error, np.sqrt(np.mean((fit(x[:, None]) - values) ** 2))


@pytest.mark.ranks
def test_exact_data_give_the_conductivity(folder):
    fit, error, _ = rod(0, tol=1e-5)
    assert fit.converged and error < 2e-3
    fit.save(folder / "fit.hfe")
    points = POINTS[:, :1]
    np.testing.assert_array_equal(
        hf.load(folder / "fit.hfe").fields[0](points), fit.fields[0](points)
    )


def test_kelvin_are_fitted_as_well_as_degrees():
    errors = [rod(0, tol=1e-3, level=level)[1] for level in (0, 293.15)]
    assert errors[0] < 0.03 and errors[1] == pytest.approx(errors[0], rel=0.1)


def test_the_fit_stops_at_the_stated_noise():
    fit, error, misfit = rod(1e-3, tol=1e-5)
    assert fit.converged and error < 0.1 and 0.6e-3 < misfit < 1.3e-3


@pytest.mark.parametrize("stated", [1e-3, 0])
def test_data_that_are_worse_than_stated_are_flagged(stated):
    fit, _, _ = rod(1e-2, stated=stated, tol=2e-3, max_steps=3)
    assert not fit.converged and "noise" in str(fit)


@pytest.mark.ranks
def test_a_fit_that_is_cut_short_has_not_converged_and_goes_on(folder):
    cut, error, _ = rod(0, tol=1e-3, max_time=1e-9, checkpoint=folder / "fit")
    assert cut.estimate < 1e-3 and error > 0.5
    assert not cut.converged and cut.reason == "time" and "cut short" in str(cut)
    fit, error, _ = rod(0, tol=1e-3, checkpoint=folder / "fit")
    assert fit.converged and error < 0.05


def test_a_fit_resumes_from_its_checkpoint(folder):
    first, _, _ = rod(1e-3, tol=1e-5, max_steps=1, checkpoint=folder / "fit")
    fit, error, _ = rod(1e-3, tol=1e-5, checkpoint=folder / "fit")
    assert fit.history[:2] == first.history and fit.converged and error < 0.1
    for noise, drawn in (1e-3, 1), (2e-3, 0):
        with pytest.raises(hf.InputError, match="another problem"):
            rod(noise, tol=1e-5, drawn=drawn, checkpoint=folder / "fit")


@pytest.mark.ranks
def test_refusals():
    mesh = square(2)
    u, v, _ = arguments(mesh)
    field, unused = hf.Field(mesh), hf.Field(mesh)
    forms = exp(field.expression) * laplace(u, v) * dx, v * dx, CLAMPED
    data = hf.Observations(POINTS, POINTS[:, 0])
    for details, options, words in [
        ({"unknowns": [field]}, {}, "need observations"),
        ({"unknowns": [unused], "observations": data}, {}, "must occur"),
        ({"unknowns": [field.expression], "observations": data}, {}, "hf.Field"),
        ({"unknowns": [field], "observations": replace(data, noise=-1)}, {}, "noise"),
        ({"unknowns": [field], "observations": data}, {"model": hf.Network()}, "default solver"),
    ]:
        with pytest.raises(hf.InputError, match=words):
            hf.solve(hf.Problem(*forms, **details), **options)
    with pytest.raises(hf.InputError, match="hf.Network or a torch module"):
        hf.Field(mesh, hf.Features())
