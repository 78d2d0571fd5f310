"""Fixed laws: their derivatives in UFL and torch, their constraints, and solves that hold them."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import POINTS, WORLD, side, square
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx, grad

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.models.laws import CONSTRAINTS, derivatives


class Formula(torch.nn.Module):
    """A module without parameters, which applies a formula to its inputs."""

    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def forward(self, x):
        return self.formula(*x.unbind(1))


def drawn_law(inputs, seed, **options):
    law = hf.Law(hf.Network((3, 4)), [(-1, 2)] * inputs, seed=seed, **options)
    weights = law.function.weights
    return law.function.model, weights + torch.tensor(
        np.random.default_rng(seed).normal(size=len(weights))
    )


@given(st.integers(1, 3), st.integers(0, 99))
def test_jets_and_tangents_are_those_of_autograd(inputs, seed):
    model, weights = drawn_law(inputs, seed)
    x = torch.tensor(np.random.default_rng(seed).normal(size=(1, inputs)))
    jets = model.jets(weights, x, 2)[0]
    hessian = torch.autograd.functional.hessian(lambda y: model.values(weights, y[None])[0], x[0])
    for axes, value in zip(derivatives(2, inputs)[1 + inputs :], jets[1 + inputs :], strict=True):
        assert float(value) == pytest.approx(float(hessian[axes]), abs=1e-12)
    shift = torch.cos(torch.arange(len(weights), dtype=torch.float64))
    ahead, behind = (model.jets(weights + h * shift, x, 2)[0] for h in (1e-6, -1e-6))
    slopes = [model.tangents(weights, x, axes)[0] @ shift for axes in derivatives(2, inputs)]
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, atol=1e-6)
    assert torch.autograd.gradcheck(
        lambda y: model.jets(weights, y, 1), x.requires_grad_(), check_forward_ad=True
    )


@given(st.sets(st.sampled_from(CONSTRAINTS)), st.integers(0, 99))
def test_constraints_hold_for_any_weights_and_beyond_the_ranges(words, seed):
    words -= {"decreasing"} if "increasing" in words else set()
    model, weights = drawn_law(2, seed, constraints=sorted(words))
    x = torch.tensor(np.random.default_rng(seed).uniform(-2, 3, (200, 2)))
    value, *slopes, xx, xy, yy = model.jets(weights / 2, x, 2).numpy().T
    assert "positive" not in words or (value > 0).all()
    assert "increasing" not in words or (np.array(slopes) >= 0).all()
    assert "decreasing" not in words or (np.array(slopes) <= 0).all()
    assert "convex" not in words or (xx >= 0).all() and (xx * yy >= (1 - 1e-9) * xy**2).all()


def test_first_guesses():
    x = np.linspace(300, 900, 9)
    assert not hf.Law(ranges=(300, 900))(x).any()
    assert (hf.Law(ranges=(300, 900), constraints="positive")(x) == 1).all()
    falling = hf.Law(ranges=(300, 900), constraints="decreasing")(x[:, None])
    assert falling[[0, -1]] == pytest.approx([1, 0])


def stretched(energy):
    _, v, _ = arguments(mesh := square(2), shape=(2,))
    u = fem.Function(v.ufl_function_space())
    F = ufl.variable(ufl.Identity(2) + grad(u))
    stress = ufl.diff(energy(ufl.tr(F.T * F), ufl.det(F)), F)
    bcs = [hf.Dirichlet(0.0, side(mesh, axis, 0), axis) for axis in (0, 1)]
    problem = hf.NonlinearProblem(ufl.inner(stress, grad(v)) * dx - 0.3 * v[0] * dx, u, bcs)
    goals = {"stress": hf.PointValue((0.3, 0.4), stress[0, 0])}
    return hf.solve(problem, goals=goals, tol=1e-3)


@pytest.mark.ranks
def test_an_energy_gives_what_its_formula_in_ufl_gives():
    def energy(trace, J):
        return trace / 2 + 1 / J + trace**2 * (J - 1) ** 2

    law = hf.Law(Formula(energy), ranges=[(2, 4), (0.5, 2)])
    ours, plain = stretched(law), stretched(energy)
    np.testing.assert_allclose(ours(POINTS), plain(POINTS), atol=1e-10)
    assert ours.goals["stress"].value == pytest.approx(plain.goals["stress"].value, rel=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"model": hf.Features(20)},
        {"model": hf.Network((6,)), "tests": hf.Collocation(30), "hybrid": False},
    ],
)
def test_two_laws_of_the_solution_and_its_gradient_serve_every_method(method):
    _, v, x = arguments(dmesh.create_unit_interval(WORLD, 3))
    u = fem.Function(v.ufl_function_space())
    k = hf.Law(Formula(lambda u, slope: 1 + u + slope**2), ranges=[(0, 1), (0, 2)])
    sink = hf.Law(Formula(lambda u, slope: u * slope), ranges=[(0, 1), (0, 2)])
    exact = ufl.sin(x[0])
    source = exact * exact.dx(0) - ((1 + exact + exact.dx(0) ** 2) * exact.dx(0)).dx(0)
    F = (k(u, grad(u)) * laplace(u, v) + (sink(u, grad(u)) - source) * v) * dx
    solution = hf.solve(hf.NonlinearProblem(F, u, [hf.Dirichlet(exact)]), tol=1e-4, **method)
    assert solution.errors(exact).h1 < 2e-4


def test_a_module_is_copied_and_needs_its_code_to_be_loaded(tmp_path):
    module = torch.nn.Linear(2, 1)
    law = hf.Law(module, ranges=[(0, 1), (0, 1)])
    before = law(POINTS)
    torch.nn.init.zeros_(module.weight)
    law.save(tmp_path / "law.hfe")
    np.testing.assert_array_equal(hf.load(tmp_path / "law.hfe", model=module)(*POINTS.T), before)
    with pytest.raises(hf.InputError, match="pass one like it"):
        hf.load(tmp_path / "law.hfe")


@pytest.mark.parametrize(
    ("message", "action"),
    [
        ("lowest and the highest", lambda: hf.Law()),
        ("lowest and the highest", lambda: hf.Law(ranges=[(2, 1)])),
        ("must be an hf.Network", lambda: hf.Law(np.exp, (0, 1))),
        ("no other options", lambda: hf.Law(hf.Network(fourier=2), (0, 1))),
        ("constraints must be", lambda: hf.Law(ranges=(0, 1), constraints="monotone")),
        ("only an hf.Network", lambda: hf.Law(torch.nn.Linear(1, 1), (0, 1), constraints="convex")),
        ("fails on points", lambda: hf.Law(torch.nn.Linear(2, 1), (0, 1))),
        ("but gets 2", lambda: hf.Law(ranges=(0, 1))(arguments(square(1))[2])),
        ("takes 2 array", lambda: hf.Law(ranges=[(0, 1)] * 2)([1, 2, 3])),
        ("no standard errors", lambda: hf.Law(ranges=(0, 1)).standard_error(0.5)),
    ],
)
def test_bad_input_is_explained(message, action):
    with pytest.raises(hf.InputError, match=message):
        action()
