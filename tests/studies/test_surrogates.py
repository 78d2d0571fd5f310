"""Surrogates: their maps, the honesty of their errors, and their files."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, python, side
from hypothesis import given
from hypothesis import strategies as st
from ufl import ds, dx

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.models.portable import Map
from hybridfe.runtime.limits import Clock
from hybridfe.studies.surrogates import regression
from hybridfe.studies.surrogates.sampler import Sampler

NAME = "tip \"'\\\n"
RANGES = [(0.1, 10), (1, 5)]


def wall():
    """Return two layers at 300 K on the left, with a flux of 1 in and a loss h T on the right."""
    u, v, x = arguments(mesh := dmesh.create_unit_interval(WORLD, 4))
    k, h = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    a = ufl.conditional(x[0] < 0.5, k, 2) * laplace(u, v) * dx + h * u * v * ds
    problem = hf.Problem(a, (1 + 300 * h) * v * ds, [hf.Dirichlet(300.0, side(mesh, 0, 0))])
    goals = {
        NAME: hf.PointValue([1.0], lambda u: u - 300),
        "flux": hf.Integral(lambda u: k * u.dx(0)),
    }
    return hf.Response(problem, [k, h], goals)


def rise(k, h):
    return 1 / (h + 1 / (0.5 / k + 0.25))


@pytest.mark.ranks
def test_galerkins_method_is_exact_for_a_wall_and_is_saved(folder):
    response = wall()
    model = hf.fit_surrogate(response, RANGES, tol=1e-7)
    assert model.converged and str(model).count("Galerkin") == 2 and not response.size
    model.save(folder / "wall.hfe")
    samples = torch.tensor([[0.2, 1.5], [7.0, 4.0]], dtype=torch.float64, requires_grad=True)
    for each in model, hf.load(folder / "wall.hfe"):
        torch.testing.assert_close(each(samples)[NAME], rise(*samples.T))
        torch.testing.assert_close(each(samples)["flux"], samples[:, 0] * rise(*samples.T))
        assert each.solution([0.2, 1.5])([[1.0]]) == pytest.approx(300 + rise(0.2, 1.5), abs=1e-8)
        assert each.errors == model.errors and each.field_error == model.field_error
    assert torch.autograd.gradcheck(lambda x: model(x)[NAME], samples, atol=1e-4)
    with pytest.warns(UserWarning, match="input 1 leaves its range"):
        assert model([1.0, 6.0])[NAME].shape == ()


def test_the_exported_goals_need_torch_alone(tmp_path):
    hf.fit_surrogate(wall(), RANGES).export(tmp_path / "wall.py")
    script = (
        "import sys; sys.modules.update(hybridfe=None, dolfinx=None, scipy=None); import wall\n"
        f"print(wall.model([[2.0, 3.0]])[{NAME!r}].item())"
    )
    assert float(python("-c", script, cwd=tmp_path)) == pytest.approx(rise(2, 3))


def rod():
    """Return −((1 + u) u')' = 0 on (0, s), with u from 0 to g: u = √(1 + g (2 + g) x / s) − 1."""
    _, v, x = arguments(mesh := dmesh.create_unit_interval(WORLD, 2))
    u = fem.Function(v.ufl_function_space())
    g, s = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    bcs = [hf.Dirichlet(0.0, side(mesh, 0, 0)), hf.Dirichlet(g, side(mesh, 0, 1))]
    problem = hf.NonlinearProblem((1 + u) * laplace(u, v) * dx, u, bcs)
    goals = {"flow": hf.Reaction(side(mesh, 0, 1)), "inside": hf.PointValue([[0.25], [0.5]])}
    return hf.Response(problem, [g, s], goals, motion=(s - 1) * x), x


@pytest.mark.ranks
def test_the_errors_of_a_nonlinear_surrogate_hold_on_other_samples(folder):
    response, x = rod()
    options = {"ranges": [(0.5, 2), (1, 2)], "tol": 1e-3, "checkpoint": folder / "rod.ckpt"}
    model = hf.fit_surrogate(response, **options)
    g, s = np.random.default_rng(5).uniform([0.5, 1], [2, 2], (50, 2)).T
    values = model(np.column_stack([g, s]))
    flow = np.abs(values["flow"].numpy() * 2 * s / (g * (2 + g)) - 1).max()
    assert model.converged and model.errors["flow"] / 30 < flow < 3 * model.errors["flow"]
    np.testing.assert_allclose(values["inside"][:, 1], np.sqrt(1 + g * (2 + g) / 2) - 1, rtol=1e-3)
    error = model.solution([1.9, 1.2]).errors(ufl.sqrt(1 + 1.9 * 3.9 * x[0]) - 1).h1
    assert error < model.field_error < 1e-2
    assert hf.fit_surrogate(response, **options).solves == model.solves + 30
    with pytest.raises(hf.InputError, match="checkpoint of another"):
        hf.fit_surrogate(response, **options, seed=1)


def test_the_slopes_of_a_field_are_those_of_differences():
    sampler = Sampler(rod()[0], [(0.1, 2), (1, 2)], 0)
    sampler.adapt(1e-2, 1e-1, Clock(WORLD, 0.0), np.inf)
    z = np.array([0.3, -0.2])
    sample = sampler.sample(z, with_slopes=True)
    for axis, slope in enumerate(sampler.field_slopes(sample)):
        ahead, behind = (sampler.sample(z + h * np.eye(2)[axis], False) for h in (1e-4, -1e-4))
        np.testing.assert_allclose(
            sample.slopes[:, axis], (ahead.values - behind.values) / 2e-4, atol=1e-6
        )
        fields = [
            torch.cat([*map(torch.flatten, s.found.solved.coefficients)]) for s in (ahead, behind)
        ]
        np.testing.assert_allclose(slope, (fields[0] - fields[1]) / 2e-4, atol=1e-6)


@given(st.integers(1, 3), st.integers(0, 99))
def test_a_polynomial_recovers_a_cubic_from_values_and_slopes(inputs, seed):
    random = np.random.default_rng(seed)
    z, tried, direction = (
        random.uniform(-1, 1, (15, inputs)),
        random.random((4, inputs)),
        random.random(inputs),
    )
    inner = (1 + z @ direction)[:, None]
    fitted = Map(regression.polynomial(z, inner**3, 3 * inner[..., None] ** 2 * direction))
    at = torch.tensor(tried)
    np.testing.assert_allclose(fitted(at, at)[:, 0], (1 + tried @ direction) ** 3, rtol=1e-6)


def test_a_network_follows_a_front_that_a_polynomial_does_not():
    z = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    front = np.tanh(4 * z.sum(axis=1, keepdims=True))
    data = z, 7 + 3 * front, (12 * (1 - front**2))[..., None] * [1, 1]
    at = torch.linspace(-0.5, 0.5, 9, dtype=torch.float64).expand(2, -1).T
    maps = regression.network(*data, 0, bool), regression.polynomial(*data)
    ours, theirs = (
        float((Map(m)(at, at)[:, 0] - 7 - 3 * (8 * at[:, 0]).tanh()).abs().max()) for m in maps
    )
    assert ours < theirs / 10


def test_eigenvalues_have_a_surrogate_without_a_field():
    u, v, x = arguments(mesh := dmesh.create_unit_interval(WORLD, 4))
    s = fem.Constant(mesh, 1.0)
    problem = hf.EigenProblem(laplace(u, v) * dx, u * v * dx, [hf.Dirichlet(0)], count=2)
    model = hf.fit_surrogate(hf.Response(problem, [s], motion=(s - 1) * x), [(1, 1.5)])
    np.testing.assert_allclose(
        model([1.25])["values"], (np.pi / 1.25 * np.array([1, 2])) ** 2, 1e-3
    )
    with pytest.raises(hf.InputError, match="have none"):
        model.solution([1.25])


def test_a_fit_says_why_it_stops_and_where_it_fails(monkeypatch):
    with pytest.raises(hf.InputError, match="for each of the 2 number"):
        hf.fit_surrogate(wall(), [(1, 2)])
    with pytest.raises(hf.InputError, match="within the ranges: the motion folds"):
        hf.fit_surrogate(rod()[0], [(1, 2), (-1, 2)])
    monkeypatch.setattr(Clock, "elapsed", lambda _: 2.0)
    with pytest.warns(hf.ConvergenceWarning, match="raise max_time"):
        assert hf.fit_surrogate(rod()[0], [(1, 2), (1, 2)], tol=1e-9, max_time=1).reason == "time"


@pytest.mark.parametrize("p", [(1.0, 0.0), (-3.0, 0.0), (1.0, 1e6)])
def test_galerkins_map_solves_definite_indefinite_and_skew_equations(p):
    matrices = np.array([np.diag([2.0, 9.0]), [[1, 1], [1, 2]], [[0, 1e-7], [-1e-7, 0]]])
    arrays = {"matrices": matrices, "loads": np.eye(3, 2), "readouts": np.eye(3)[None, 1:]}
    x = torch.tensor([p], dtype=torch.float64)
    exact = np.linalg.solve(np.tensordot([1, *p], matrices, 1), [1, p[0]])
    assert Map({"kind": "galerkin"} | arrays)(x, x)[0].tolist() == pytest.approx(exact, rel=1e-12)
