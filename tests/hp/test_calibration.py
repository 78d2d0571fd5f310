"""Laws, fields and constants fitted to several experiments and to goals; their standard errors."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import POINTS, WORLD, discretized, side, square, unfinished
from hypothesis import given
from hypothesis import strategies as st
from ufl import ds, dx, exp, grad

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.analyses.fitting.influence import Grid
from hybridfe.hp.analyses.fitting.misfit import misfit_of
from hybridfe.hp.analyses.fitting.observed_goals import Weighted
from hybridfe.hp.analyses.fitting.sensitivities import Forward
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.optimizers.uncertainty import uncertainty_of
from hybridfe.runtime.limits import Clock


def heated():
    """A law in cells and on facets, of the solution and of a field, beside a constant."""
    _, v, _ = arguments(mesh := square(2), 2)
    u = fem.Function(v.ufl_function_space())
    law, field = hf.Law(hf.Network((3,)), [(0, 2)]), hf.Field(mesh, hf.Network((2,)))
    c = fem.Constant(mesh, 2.0)
    k = exp(law(u) + law(field.expression * u))
    F = (k * laplace(u, v) - c * v) * dx + exp(law(2 * u)) * u * v * ds
    data = [
        hf.Observations(hf.Reaction(), 3.0),
        hf.Observations(POINTS, np.ones(len(POINTS))),
        hf.Observations(hf.Integral(c * k * u * ds), 0.5),
        hf.Observations(hf.PointValue((0.3, 0.6), k * grad(u)), [1, 2]),
    ]
    bc = hf.Dirichlet(1, side(mesh, 0, 0))
    return hf.NonlinearProblem(F, u, bc, observations=data, unknowns=[field, law, c])


def pulled():
    """An energy of two invariants, with an unknown travel of the grip."""
    _, v, _ = arguments(mesh := square(1), 2, shape=(2,))
    u = fem.Function(v.ufl_function_space())
    law = hf.Law(hf.Network((3, 2)), [(2, 4), (1, 2)], constraints=("convex", "increasing"))
    F = ufl.Identity(2) + grad(u)
    W = law(ufl.tr(F.T * F), ufl.det(F)) + 2 / ufl.det(F) + ufl.tr(F.T * F)
    travel = fem.Constant(mesh, 0.1)
    bcs = [hf.Dirichlet(0.0, side(mesh, 0, 0)), hf.Dirichlet(travel, side(mesh, 0, 1), 0)]
    data = [hf.Observations(POINTS, POINTS), hf.Observations(hf.Reaction(side(mesh, 0, 1), 0), 1)]
    residual = ufl.derivative(W * dx, u, v)
    return hf.NonlinearProblem(residual, u, bcs, observations=data, unknowns=[law, travel])


@pytest.mark.ranks
@pytest.mark.parametrize("make", [heated, pulled])
def test_the_jacobian_is_that_of_finite_differences(make):
    discrete = discretized(make(), 2)
    forward = Forward(discrete, SolverSettings(reusable=True), misfit_of(discrete.problem), None)
    size = discrete.problem.compiled.unknowns.size
    parameters, direction = torch.tensor(np.random.default_rng(0).normal(0, 0.2, (2, size)))
    slope = forward.linearize(parameters).jacobian @ direction
    ahead, behind = (forward.residual(parameters + h * direction) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, atol=1e-7 * float(slope.norm()))


@given(st.integers(1, 4), st.integers(0, 99))
def test_the_grid_keeps_sums_of_linear_functions(inputs, seed):
    random = np.random.default_rng(seed)
    x, weights = random.normal(size=(50, inputs)), random.normal(size=(50, 3))
    grid = Grid(np.array([(0, 20.0)] * inputs))
    for part in slice(30), slice(30, 50):
        own = {(0,): torch.tensor(weights[part])}
        grid.add(slice(1, 4), Weighted(None, torch.tensor(x[part]), own))
    found = grid.influence(WORLD, 4)
    np.testing.assert_allclose(
        found.weights[1:, 0] @ (1 + found.x), weights.T @ (1 + x), atol=1e-11
    )
    assert found.read == [(0,)] and not found.weights[0].any()


@given(st.integers(2, 12), st.integers(0, 99))
def test_the_uncertainty_is_the_inverse_of_the_gauss_newton_matrix(rows, seed):
    random = np.random.default_rng(seed)
    jacobian, tangents = 5 * random.normal(size=(rows, 7)), random.normal(size=(3, 5))
    priors = np.array([np.inf, np.inf, 1, 1, 1, 3, 3])
    covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(priors**-2.0))
    found = uncertainty_of(jacobian, priors)
    np.testing.assert_allclose(found.deviations[:2] ** 2, covariance.diagonal()[:2], rtol=1e-7)
    variances = np.einsum("ni,ij,nj->n", tangents, covariance[2:, 2:], tangents)
    np.testing.assert_allclose(
        found.of(slice(2, 7)).standard_errors(tangents) ** 2, variances, 1e-3
    )


ROD = dmesh.create_unit_interval(WORLD, 4)


def rod(k, flux, **data):
    """Return −(k(u) u')' = 0, with u(0) = 0 and a flux at x = 1."""
    _, v, _ = arguments(ROD)
    u = fem.Function(v.ufl_function_space())
    F = k(u) * laplace(u, v) * dx - flux * v * ds
    return hf.NonlinearProblem(F, u, hf.Dirichlet(0, side(ROD, 0, 0)), **data)


def rods(law, noise, stated, seed=0):
    """Return two experiments with k = cosh u, whose solution is u = asinh(flux x)."""
    x = np.linspace(0.05, 1, 20)
    random = np.random.default_rng(seed)
    for flux in 1.0, 3.0:
        data = hf.Observations(x[:, None], random.normal(np.arcsinh(flux * x), noise), noise=stated)
        yield rod(law, flux, observations=data, unknowns=[law])


def positive_law():
    return hf.Law(hf.Network((4,)), [(0, 3)], constraints="positive")


@pytest.mark.ranks
def test_exact_data_give_the_law_which_is_saved_and_serves_again(folder):
    law = positive_law()
    fits = hf.solve(list(rods(law, 0, 0)), tol=1e-4)
    (fitted,) = fits[0].laws
    u = np.linspace(0, 1.8, 10)
    assert all(each.converged for each in fits) and (law(u) == 1).all()
    np.testing.assert_allclose(fitted(u), np.cosh(u), rtol=2e-3)
    np.testing.assert_allclose(fitted.determined, [[0, np.arcsinh(3)]], atol=0.01)
    assert fits[1].reaction() == pytest.approx(-3) and "determined on [" in str(fits[1])
    fits[1].save(folder / "fit.hfe")
    fitted.save(folder / "law.hfe")
    fitted.plot(folder / "law.png", inputs=["$u"])
    for loaded in hf.load(folder / "fit.hfe").laws[0], hf.load(folder / "law.hfe"):
        np.testing.assert_array_equal(loaded(u), fitted(u))
        np.testing.assert_array_equal(loaded.standard_error(u), fitted.standard_error(u))
    assert hf.solve(rod(loaded, 2.0), tol=1e-4)([[1.0]]) == pytest.approx(np.arcsinh(2), rel=1e-4)
    with pytest.warns(UserWarning, match="determined it only from"):
        hf.solve(rod(loaded, 9.0), tol=1e-2)


@pytest.mark.parametrize("stated", [2e-3, 0])
def test_the_truth_lies_within_the_standard_errors(stated):
    u = np.linspace(0, 1.8, 50)
    scores = []
    for seed in range(3):
        (fitted,) = hf.solve(list(rods(positive_law(), 2e-3, stated, seed)), tol=1e-3)[0].laws
        errors = fitted.standard_error(u)
        scores.append(np.abs(fitted(u) - np.cosh(u)) / errors)
        assert np.median(errors) < 0.02 < 0.1 < fitted.standard_error(3.0)
    assert np.quantile(scores, 0.9) < 2 and np.mean(scores) > 0.3


def test_a_fit_that_misses_or_is_cut_short_says_so(monkeypatch):
    falling = hf.Law(hf.Network((2,)), [(0, 3)], constraints=("positive", "decreasing"))
    with pytest.warns(hf.ConvergenceWarning, match="not matched the observations"):
        assert hf.solve(next(rods(falling, 0, 1e-3)), tol=1e-2).reason == "stalled"
    monkeypatch.setattr(Clock, "elapsed", lambda _: 2.0)
    late = unfinished(list(rods(positive_law(), 0, 0)), max_time=1)
    assert [each.reason for each in late] == ["time"] * 2 and late[0].laws[0].determined is None


def string(k, load, x, values, noise, *unknowns):
    """Return −k u'' = load, whose solution is load x (1 − x) / (2 k)."""
    u, v, _ = arguments(ROD, 2)
    data = hf.Observations(x[:, None], values, noise=noise)
    a = k * laplace(u, v) * dx
    return hf.Problem(a, load * v * dx, hf.Dirichlet(0), observations=data, unknowns=unknowns)


@pytest.mark.ranks
@pytest.mark.parametrize("stated", [1e-3, 0])
def test_the_standard_error_of_a_constant_is_that_of_linear_regression(stated):
    x = np.linspace(0.1, 0.9, 12)
    shape = x * (1 - x) / 2
    values = np.random.default_rng(0).normal(shape / 2, 1e-3)
    slope = shape @ values / (shape @ shape)
    noise = stated or np.linalg.norm(values - slope * shape) / 11**0.5
    k = fem.Constant(ROD, 1.0)
    halves = [string(k, 1, x[part], values[part], stated, k) for part in (slice(5), slice(5, 12))]
    alone = unfinished(string(k, 1, x, values, stated, k), tol=1e-6)
    # Without a stated noise, each experiment would be weighed by the spread of its own values.
    for fit in alone, *(hf.solve(halves, tol=1e-6) if stated else ()):
        assert fit.constants == pytest.approx([1 / slope], rel=1e-5)
        assert fit.standard_errors == pytest.approx(
            [noise / np.linalg.norm(shape) / slope**2], 1e-3
        )


@pytest.mark.ranks
def test_a_measured_reaction_tells_what_displacements_cannot():
    u, v, _ = arguments(ROD, 2)
    k, load = fem.Constant(ROD, 1.0), fem.Constant(ROD, 1.0)
    at_points = hf.Observations([[0.5], [0.2]], [0.25, 0.16], noise=1e-3)

    def fitted(*data):
        forms = k * laplace(u, v) * dx, load * v * dx
        problem = hf.Problem(*forms, hf.Dirichlet(0), observations=data, unknowns=[k, load])
        return hf.solve(problem, tol=1e-6)

    assert np.isinf(fitted(at_points).standard_errors).all()
    fit = fitted(at_points, hf.Observations(hf.Reaction(), -600, noise=1))
    assert fit.constants == pytest.approx([300, 600], rel=1e-4)
    assert fit.standard_errors[1] == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize("as_list", [False, True])
def test_a_field_has_large_errors_where_no_sensor_is(as_list):
    x = np.linspace(0.03, 0.6, 20)
    field = hf.Field(ROD, hf.Network((4,)))
    values = np.random.default_rng(0).normal(x * (1 - x) / 4, 1e-4)
    problem = string(exp(field.expression), 1, x, values, 1e-4, field)
    fit = hf.solve([problem], tol=1e-3)[0] if as_list else hf.solve(problem, tol=1e-3)
    points = [[0.2], [1.0]]
    near, far = errors = fit.fields[0].standard_error(points)
    assert (np.abs(fit.fields[0](points) - np.log(2)) < 3 * errors).all()
    assert near < 0.05 and far > 3 * near


def test_bad_experiments_are_explained(tmp_path):
    law = positive_law()
    first, second = rods(law, 0, 0)
    k, zero = fem.Constant(ROD, 1.0), fem.Constant(ROD, 0.0)
    data = {"observations": first.observations, "unknowns": [k]}
    peak = {"observations": hf.Observations(hf.Peak(), 1), "unknowns": [law]}
    for message, problem, options in [
        ("each must be a problem with", [first, rod(law, 1.0)], {}),
        ("each must be a problem with", [], {}),
        ("holds an unknown of another", [first, rod(law, k, **data)], {}),
        ("has no checkpoint", first, {"checkpoint": tmp_path / "fit.ckpt"}),
        ("needs the default solver", [first, second], {"model": hf.Network()}),
        ("starts as 0", next(rods(hf.Law(ranges=(0, 3)), 0, 0)), {}),
        ("observed goal must be", rod(law, 1.0, **peak), {}),
        ("no observation depends", rod(law, zero, **{**data, "unknowns": [law]}), {}),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.solve(problem, **options)


class PowerLaw(torch.nn.Module):
    """The law a u^b in odd units, which has no value below zero."""

    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(5e9))
        self.b = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        return self.a * x**self.b


def test_a_formula_is_fitted_in_any_units_and_says_what_the_data_cannot_tell():
    law = hf.Law(PowerLaw(), [(0.1, 3)])
    x = np.linspace(0.1, 1, 8)
    # With k = 2 √(u + 0.1), the integral of k rises linearly.
    values = (0.1**1.5 + 0.75 * 3 * x) ** (2 / 3) - 0.1
    data = {"observations": hf.Observations(x[:, None], values, noise=1e-4), "unknowns": [law]}
    (fitted,) = hf.solve(rod(lambda u: law(u + 0.1) / 1e9, 3.0, **data), tol=1e-4).laws
    assert [each.item() for each in fitted.module.parameters()] == pytest.approx([2e9, 0.5], 1e-3)
    assert 1e-5 < fitted.standard_error(1.0) / 2e9 < 1e-3
    flux = fem.Constant(ROD, 3.0)
    with pytest.warns(UserWarning, match="determine the fitted law nowhere"):
        problem = rod(lambda u: law(u + 0.1) / 1e9, flux, **data | {"unknowns": [law, flux]})
        hf.solve(problem, tol=1e-3)


def test_an_unknown_may_occur_in_an_observed_goal_alone():
    gain, k = fem.Constant(ROD, 1.0), fem.Constant(ROD, 1.0)
    x = np.array([0.5])
    first = string(k, 1, x, [1 / 16], 1e-6, k)
    u, v, _ = arguments(ROD, 2)
    data = hf.Observations(hf.Integral(lambda u: gain * k * u), 0.25, noise=1e-6)

    def second(*unknowns):
        forms = laplace(u, v) * dx, v * dx
        return hf.Problem(*forms, hf.Dirichlet(0), observations=data, unknowns=unknowns)

    assert hf.solve([first, second(k, gain)], tol=1e-6)[1].constants == pytest.approx(
        [2, 1.5], 1e-5
    )
    with pytest.raises(hf.InputError, match="holds an unknown of another"):
        hf.solve([first, second(gain)])
