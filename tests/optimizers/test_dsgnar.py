"""DSGNAR's short cuts give the steps of its plain form."""

import numpy as np
import pytest
import torch
from helpers import WORLD
from hypothesis import given
from hypothesis import strategies as st

from hybridfe.optimizers import dsgnar
from hybridfe.optimizers.base import Linearization, Objective
from hybridfe.optimizers.krylov import REACH, ritz_spectrum


def graded(rows, columns, rank):
    """A matrix with singular values from 1 to 1e-14, and its SVD."""
    random = np.random.default_rng(rows)
    left, right = (np.linalg.qr(random.normal(size=(n, rank)))[0] for n in (rows, columns))
    values = np.logspace(0, -14, rank)
    return left * values @ right.T, left, values, right


@pytest.mark.parametrize("shape", [(500, 320, 320), (320, 500, 320), (400, 400, 30)])
@pytest.mark.parametrize("damping", [1e-6, 1e-20])
def test_one_krylov_space_holds_the_steps_for_all_dampings_in_reach(shape, damping):
    matrix, left, values, right = graded(*shape)
    coordinates = np.random.default_rng(0).normal(size=len(values)) * values**0.5
    residual = torch.tensor(left @ coordinates)
    found = ritz_spectrum(WORLD, torch.tensor(matrix), residual, None, damping)
    for own, share in (damping / REACH, 1e-3), (10 * damping, 1e-5), (REACH * damping, 1e-3):
        expected = right @ (values * coordinates / (values**2 + own))
        step = (found.vectors @ (found.gradient / (found.values**2 + own))).numpy()
        assert np.linalg.norm(step - expected) < share * np.linalg.norm(expected)


class Bent(Objective):
    """r = A sinh(θ) − b; as an energy, it only gives its gradient."""

    comm = WORLD

    def __init__(self, rows, columns, energy):
        self.matrix = torch.tensor(graded(rows, columns, min(rows, columns))[0])
        self.target = self.matrix @ torch.linspace(-1, 1, columns, dtype=torch.float64)
        self.energy = energy

    def residual(self, parameters):
        return self.matrix @ parameters.sinh() - self.target

    def linearize(self, parameters):
        rows, jacobian = self.residual(parameters), self.matrix * parameters.cosh()
        if self.energy:
            return Linearization(self.squared(rows), 0 * rows, jacobian, rows @ jacobian)
        return Linearization(self.squared(rows), rows, jacobian)


@pytest.mark.parametrize(("rows", "energy"), [(320, False), (450, False), (450, True)])
def test_the_steps_are_those_of_the_svd(rows, energy, monkeypatch):
    objective, optimizer = Bent(rows, 400, energy), dsgnar.DSGNAR(columns=360)
    memory = {"radius": 0.3, "target": 0.5, "dampings": [1e-3]}
    start = torch.zeros(400, dtype=torch.float64)
    with monkeypatch.context() as patch:
        of = dsgnar.Spectrum.of
        patch.setattr(dsgnar, "Spectrum", None)  # so that no SVD stands in
        quick = optimizer.step(objective, start, memory, np.random.default_rng(0))
    assert dsgnar.Spectrum.of == of
    monkeypatch.setattr(dsgnar, "KRYLOV_TRIES", 0)
    plain = optimizer.step(objective, start, memory, np.random.default_rng(0))
    assert quick.loss < objective.loss(start)
    assert (quick.parameters - plain.parameters).norm() < 1e-4 * plain.parameters.norm()


class Given:
    """The loss of a candidate is its first entry."""

    calls = 0

    def losses(self, candidates):
        self.calls += len(candidates)
        return candidates[:, 0].tolist()


def tried_on(ratios, parameters):
    """How many losses a model with so many parameters takes to find the radius of these ratios."""
    radii, objective = np.geomspace(1, 9, 24), Given()

    class Path(dsgnar._Path):
        def dampings(self, radii):
            return radii

        def steps(self, dampings):
            return torch.tensor(-ratios)[:, None], np.ones(24)

    path = Path(torch.zeros(parameters), 0.0, None, None, None, None)
    tried = path.ratios(objective, radii, 0.5)
    assert dsgnar.radius_at(0.5, radii, tried) == dsgnar.radius_at(0.5, radii, ratios)
    return objective.calls


@given(st.lists(st.floats(-2, 2), min_size=24, max_size=24), st.integers(0, 24))
def test_radii_that_are_not_tried_change_nothing(ratios, good):
    ratios = np.where(np.arange(24) < good, np.abs(ratios) + 0.5, ratios).round(3)
    assert tried_on(ratios, 1) <= np.argmax(np.append(ratios, 0) < 0.5) + 1 + dsgnar.RADII_AT_ONCE


@pytest.mark.parametrize("crossing", np.arange(-0.5, 25))
def test_a_large_model_finds_the_same_radius_in_strides(crossing):
    assert tried_on(1 - 0.5 * 1.3 ** (np.arange(24) - crossing), 2000) <= 11
