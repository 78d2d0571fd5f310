"""Every optimizer on one table of known minima, and the appendix of the paper."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.fft
import torch
from helpers import CPU, WORLD, network, space_of
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.mesh.locate import locate
from hybridfe.models.base import Points
from hybridfe.models.blocks import Waves
from hybridfe.models.features import OutputLayer
from hybridfe.neural.measurements.extra import ObservationRows
from hybridfe.optimizers import dsgnar
from hybridfe.optimizers.algebra import gram, triangular_factor
from hybridfe.optimizers.base import Linearization, Objective
from hybridfe.optimizers.dsgnar import damping_for
from hybridfe.optimizers.sketches import column_sketch, sketch_rows


class Function(Objective):
    comm = WORLD

    def __init__(self, residual):
        self._residual = residual

    def residual(self, parameters):
        return self._residual(parameters)

    def linearize(self, parameters):
        rows = self.residual(parameters)
        return Linearization(
            self.squared(rows), rows, torch.autograd.functional.jacobian(self._residual, parameters)
        )


def tensor(values):
    return torch.as_tensor(np.array(values, dtype=float))


T = torch.linspace(0, 1, 40, dtype=torch.float64)


MINIMA = {
    "Rosenbrock": (lambda p: torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]]), [-1.2, 1], 0),
    "decay": (lambda p: p[0] * torch.exp(p[1] * T) - 2 * torch.exp(-3 * T), [1, 0], 0),
    "rank deficient": (lambda p: (p[0] + p[1] - 1) * T + 0 * p[2], [3, 4, 5], 0),
    "one row": (lambda p: (p.square().sum() - 1)[None], [1, 2, 3, 4], 0),
    "inconsistent": (lambda p: torch.stack([p[0] - 1, p[0] + 1, p[1]]), [5, 5], 2),
}


OPTIMIZERS = {
    "lm": hf.LevenbergMarquardt(),
    "lm plain": hf.LevenbergMarquardt(acceleration=False),
    "cutoff": hf.GaussNewton(),
    "ridge": hf.GaussNewton(ridge=1e-10),
    "amstramgram": hf.AMStramGRAM(),
    "dsgnar": hf.DSGNAR(),
    "dsgnar sketched": hf.DSGNAR(rows=16, columns=2),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("name", MINIMA)
def test_known_minima(name, optimizer):
    residual, start, minimum = MINIMA[name]
    objective, parameters, memory = Function(residual), tensor(start), {}
    for step in range(100):
        parameters, loss, memory, done = OPTIMIZERS[optimizer].step(
            objective, parameters, memory, np.random.default_rng(step)
        )
        if done or loss < minimum + 1e-20:
            break
    assert objective.loss(parameters) == pytest.approx(minimum, abs=1e-12)


def test_the_acceleration_cancels_the_second_order_of_the_residual():
    objective, start = Function(lambda p: p.exp() - 1), tensor([0.01])
    plain, bent = (
        hf.LevenbergMarquardt(damping=1e-12, acceleration=bends).step(objective, start, {}, None)
        for bends in (False, True)
    )
    assert float(plain.parameters) == pytest.approx(0.01**2 / 2, rel=0.01)
    assert abs(float(bent.parameters)) < 0.01**3


def test_dsgnar_predicts_the_fall_of_a_linear_residual_exactly(monkeypatch):
    ratios = []
    monkeypatch.setattr(dsgnar, "radius_at", lambda _, radii, own: ratios.append(own) or radii[0])
    objective = Function(lambda p: T[:, None] ** torch.arange(3) @ p - 9 * T.exp())
    hf.DSGNAR().step(objective, torch.zeros(3).double(), {}, None)
    np.testing.assert_allclose(ratios, 1, rtol=1e-10)


def test_amstramgram_cuts_off_where_the_error_crosses_the_singular_values():
    values = tensor(10.0 ** -np.arange(8))
    objective = Function(lambda p: torch.cat([values * p, 0 * p[:1]]) - 3e-4)
    memory = hf.AMStramGRAM().step(objective, torch.zeros(8).double(), {}, None).memory
    # The first k modes leave 3e-4 √(1 − k/9), which lies between the fourth value and the fifth.
    assert memory["low"] == 4


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_step_changes_none_of_its_arguments(optimizer):
    objective, random = Function(MINIMA["decay"][0]), np.random.default_rng(0)
    first = OPTIMIZERS[optimizer].step(objective, tensor([1, 0]), {}, random)
    before = copy.deepcopy(first)
    OPTIMIZERS[optimizer].step(objective, first.parameters, first.memory, random)
    assert first.memory == before.memory and torch.equal(first.parameters, before.parameters)


@given(st.integers(1, 300), st.integers(1, 200))
def test_factors(rows, columns):
    matrix = tensor(np.random.default_rng(rows).normal(size=(rows, columns)))
    factor = triangular_factor(WORLD, matrix.split(7, dim=1), torch.ones(columns).double())
    torch.testing.assert_close(factor.T @ factor, gram(WORLD, matrix) + torch.eye(columns))
    torch.testing.assert_close(gram(WORLD, matrix), matrix.T @ matrix)


@given(st.floats(-6, 2))
def test_damping_meets_the_radius(exponent):
    values = np.logspace(0, -15, 30)
    damping = damping_for(np.array([10**exponent]), values, values)
    assert np.linalg.norm(values / (values**2 + damping)) == pytest.approx(10**exponent, rel=1e-9)


@given(st.integers(2, 40), st.floats(0, 1))
def test_column_sketch_is_the_subsampled_cosine_transform(size, share):
    kept, random = max(1, round(share * size)), np.random.default_rng(0)
    sketch = column_sketch(size, kept, np.random.default_rng(0), CPU)
    signs = random.choice([-1.0, 1.0], size)
    positions = random.permutation(size)
    modes = random.choice(size, kept, replace=False)
    expected = scipy.fft.dct(np.diag(signs)[:, positions.argsort()], norm="ortho")[:, modes]
    np.testing.assert_allclose(sketch.restrict(torch.eye(size).double()), expected, atol=1e-13)
    np.testing.assert_allclose(sketch.extend(torch.eye(kept).double()), expected.T, atol=1e-13)


# The appendix: each classical method is a model, measurements and the same Gauss–Newton step.


def correction(objective, parameters, optimizer=None):
    optimizer = optimizer or hf.GaussNewton(steps=[1.0], cutoff=1e-13)
    return parameters - optimizer.step(objective, parameters, {}, np.random.default_rng(0))[0]


def samples(model, x, y):
    points = Points(x[:, None, None], np.zeros(len(x)), x[:, None])
    return Function(lambda parameters: model.jets(parameters, points, 0).ravel() - y)


@pytest.fixture(scope="module")
def space():
    return space_of(hf.gallery.get("smooth-linear").problem, 14)


def test_natural_gradient_is_gauss_newton_with_tests_that_hold_the_tangents(space):
    model, parameters = network(space, widths=(1,))
    at = hf.Energy().objective(space, model, False).linearize(parameters)
    natural = torch.linalg.solve(at.jacobian.T @ at.jacobian, at.gradient)
    bare = torch.linalg.cholesky(space.norm.system.matrices, upper=True)
    space = replace(space, norm=replace(space.norm, factor=bare))
    torch.testing.assert_close(
        correction(hf.DualNorm().objective(space, model, False), parameters),
        natural,
        rtol=1e-7,
        atol=0,
    )


def test_kernel_interpolation_is_gauss_newton_with_point_values():
    frequencies, x, new = np.arange(1.0, 7.0), T[::8], T[3::8]
    model = OutputLayer([Waves(0, np.zeros(1), 3 * frequencies[:, None])], 1, 1.0, CPU)

    def kernel(a, b):
        return torch.cos((a[:, None] - b)[..., None] * tensor(3 * frequencies)).sum(dim=2)

    weights = -correction(samples(model, x, x.exp()), torch.zeros(model.size).double())
    torch.testing.assert_close(
        samples(model, new, 0).residual(weights),
        kernel(new, x) @ torch.linalg.solve(kernel(x, x), x.exp()),
    )


def test_empirical_natural_gradient_projects_on_the_tangent_kernel(space):
    model, parameters = network(space, activation="sin")
    x = tensor([-0.8, 0.1, 0.7])
    cells = space.compiled.cells
    held = locate(cells, x[:, None].numpy())
    batch = cells.scattered(held.cells, held.reference)
    rows = ObservationRows(space.compiled.space, batch, x[:, None], 1.0)
    zero = 0 * space.galerkin
    jacobian = rows.jacobian(model, parameters, zero).direct
    residual = rows.residual(model, parameters, zero)

    class Observed(Function):
        def linearize(self, parameters):
            return Linearization(self.squared(residual), residual, jacobian)

    step = correction(Observed(lambda p: rows.residual(model, p, zero)), parameters)
    torch.testing.assert_close(
        step, jacobian.T @ torch.linalg.solve(jacobian @ jacobian.T, residual)
    )


def test_ridge_is_gauss_newton_on_a_model_with_the_identity_appended():
    residual, start = MINIMA["decay"][0], tensor([1, 0])
    augmented = Function(lambda p: torch.cat([residual(p), 0.3 * (p - start)]))
    torch.testing.assert_close(
        correction(Function(residual), start, hf.GaussNewton(ridge=0.09, steps=[1.0])),
        correction(augmented, start),
    )


def test_sketching_restricts_the_model_and_mixes_the_tests():
    matrix, target = T[:, None] ** torch.arange(5), T.exp()
    objective, start = Function(lambda p: matrix @ p - target), torch.zeros(5).double()
    path = hf.DSGNAR(rows=12, columns=3)._path(objective, start, None, 0, np.random.default_rng(4))
    random = np.random.default_rng(4)
    (mixing,) = sketch_rows(WORLD, [torch.eye(40).double()], 12, random)
    basis = column_sketch(5, 3, random, CPU).restrict(torch.eye(5).double())
    reduced = correction(Function(lambda q: mixing @ objective.residual(basis @ q)), start[:3])
    torch.testing.assert_close(path.steps(np.zeros(1))[0][0], -basis @ reduced)
