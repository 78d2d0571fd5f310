"""Hand-derived jets and tangents against autograd."""

import numpy as np
import pytest
import torch
from helpers import CPU
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.io.legacy import Bumps, Sum
from hybridfe.models import jets
from hybridfe.models.base import Points, Scales
from hybridfe.models.blocks import CornerFunctions, RadialFunctions, Waves
from hybridfe.models.features import OutputLayer
from hybridfe.models.module import state_of, wrap_module
from hybridfe.neural.training.geometry.inputs import Inputs
from hybridfe.neural.training.geometry.ladders import (
    corner_ladders,
    plane_load_ladder,
    unknown_power_ladder,
)
from hybridfe.neural.training.widening import Stages


def sample(random, dim, groups=4, count=3):
    x = torch.from_numpy(random.uniform(0.2, 1, (groups, count, dim)))
    return Points(x, random.integers(2, size=groups), x.mean(dim=1))


def assert_derivatives(model, parameters, points, order, tests, random):
    def values(x):
        return model.jets(parameters, Points(x, points.regions, points.centres), 0)[:, 0]

    ours = model.jets(parameters, points, order)
    torch.testing.assert_close(
        ours, jets.of_function(values, points.x, order).transpose(0, 1), rtol=1e-10, atol=1e-10
    )
    weights = torch.from_numpy(random.normal(size=(*ours.shape, tests)))
    step, direction = 1e-5, torch.from_numpy(random.normal(size=model.size))
    ahead, behind = (model.jets(parameters + s * direction, points, order) for s in (step, -step))
    expected = torch.einsum("gsqc,gsqct->gt", (ahead - behind) / (2 * step), weights)
    measured = model.measure(parameters, points, dict(enumerate(weights.unbind(1))))
    assert (measured @ direction - expected).abs().max() < 1e-6 * expected.abs().max()


@given(
    st.integers(1, 3),
    st.integers(1, 2),
    st.sampled_from(["tanh", "sin"]),
    st.integers(0, 2),
    st.integers(0, 2),
    st.sampled_from([1, 9]),
    st.booleans(),
)
def test_perceptron(dim, components, activation, fourier, order, tests, plain):
    random = np.random.default_rng(dim + order)
    factor = (lambda x: torch.sin(x).prod(dim=1)) if plain else None
    spec = hf.Network(
        (4, 3),
        activation=activation,
        fourier=fourier,
        boundary_factor=factor,
        output_bias=not plain,
    )
    model, parameters = spec.build(
        Scales(np.zeros(dim), np.full(dim, 3.0), components, 2, 1.7, CPU), 0
    )
    points = sample(random, dim)
    assert model.size == spec.count(dim, 2 * components)
    assert_derivatives(model, parameters, points, order, tests, random)
    both = model.jets_of_each(torch.stack([parameters, 2 * parameters]), points, order)
    torch.testing.assert_close(both[1], model.jets(2 * parameters, points, order))


@pytest.mark.parametrize("tests", [1, 9])
def test_perceptron_tangents_equal_autograd(tests):
    random = np.random.default_rng(0)
    layers = [
        torch.nn.Linear(2, 4),
        torch.nn.Tanh(),
        torch.nn.Linear(4, 3),
        torch.nn.Tanh(),
        torch.nn.Linear(3, 1),
    ]
    module = wrap_module(sequence := torch.nn.Sequential(*layers), state_of(sequence), 2, 1, CPU)
    model, _ = hf.Network((4, 3), normalize=False).build(
        Scales(np.zeros(2), np.ones(2), 1, 1, 1.0, CPU), 0
    )
    # The module lists each weight matrix and then its bias; we list the rows of [W | b].
    parts = np.split(np.arange(module.size), [8, 12, 24, 27, 30])
    order = np.concatenate(
        [
            np.c_[w.reshape(len(b), -1), b].ravel()
            for w, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    )
    points = sample(random, 2)
    weights = {s: torch.from_numpy(random.normal(size=(4, 3, 1, tests))) for s in range(7)}
    expected = module.measure(module.initial, points, weights)[..., order]
    torch.testing.assert_close(
        model.measure(module.initial[order], points, weights), expected, rtol=1e-12, atol=1e-13
    )


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("components", [1, 2])
def test_features(order, components):
    random = np.random.default_rng(1)
    origin = np.array([0.1, -0.1])
    frame = np.array([[0.9, 0.2], [-0.1, 1.1]])
    corner = np.array(
        [t for ladder in corner_ladders((0.6 + 0.2j, 2 + 0j), True, True, True) for t in ladder[0]]
    )
    blocks = [
        Waves(0, origin, random.normal(size=(5, 2))),
        CornerFunctions(1, origin, frame, corner, cut=True, reach=0.7, phase=0.2),
        CornerFunctions(
            0,
            origin,
            frame,
            np.array([*sum(plane_load_ladder(True)[:2], []), (-2, 0, 1, 0, 1)]),
            cut=False,
        ),
        RadialFunctions(1, origin, frame, np.array(sum(unknown_power_ladder(2), []))),
        Bumps(0, origin, random.uniform(0.3, 1, (4, 3))),
    ]
    model = Sum([OutputLayer([block], components, 2.0, CPU) for block in blocks])
    points = sample(random, 2, groups=6)
    parameters = torch.from_numpy(random.normal(size=model.size))
    assert_derivatives(model, parameters, points, order, 3, random)


def test_corner_function_is_the_textbook_one():
    block = CornerFunctions(0, np.zeros(2), np.eye(2), np.array([[2 / 3, 0, 0, 0, 1]]), cut=True)
    x = torch.tensor([[[-1.0, 0.0]], [[-1.0, 0.0]], [[0.0, 0.0]]], dtype=torch.float64)
    centres = torch.tensor([[-1.0, 0.1], [-1.0, -0.1], [1.0, 1.0]], dtype=torch.float64)
    values = OutputLayer([block], 1, 1.0, CPU).jets(
        torch.ones(1).double(), Points(x, np.zeros(3), centres), 0
    )
    np.testing.assert_allclose(
        values.ravel(), [np.sin(2 * np.pi / 3), -np.sin(2 * np.pi / 3), 0], atol=1e-15
    )


def with_corners(spec, components, regions=2):
    """A network on the plane with a corner's functions as inputs, and a logarithm beside them."""
    origin, frame = np.array([-0.1, 0.0]), np.eye(2)
    terms = np.array(corner_ladders((0.6 + 0.2j,), False, False, False)[0][0])
    inputs = [CornerFunctions(n, origin, frame, terms, cut=True) for n in range(regions)]
    load = CornerFunctions(0, origin, frame, np.array(plane_load_ladder(False)[0]), cut=False)
    scales = Scales(np.zeros(2), np.full(2, 3.0), components, regions, 1.7, CPU)
    return Stages(spec, scales, Inputs(tuple(inputs), (load,)), seed=0)


@given(st.integers(1, 2), st.integers(1, 2), st.integers(0, 2), st.integers(0, 2), st.booleans())
def test_a_perceptron_with_singular_inputs(components, regions, fourier, order, few):
    random = np.random.default_rng(order)
    model, _ = with_corners(hf.Network((4, 3), fourier=fourier), components, regions).at(0)
    parameters = torch.from_numpy(random.normal(size=model.size))
    points = sample(random, 2)
    points.regions %= regions
    assert_derivatives(model, parameters, points, order, 1 if few else 9, random)
    both = model.jets_of_each(torch.stack([parameters, 2 * parameters]), points, order)
    torch.testing.assert_close(both[1], model.jets(2 * parameters, points, order))


@given(st.integers(1, 2), st.integers(0, 2), st.sampled_from([(3,), (4, 3)]), st.booleans())
def test_a_widened_network_is_the_same_function(components, fourier, widths, output_bias):
    random = np.random.default_rng(fourier)
    stages = with_corners(hf.Network(widths, fourier=fourier, output_bias=output_bias), components)
    parameters = torch.from_numpy(random.normal(size=stages.at(0)[0].size))
    points = sample(random, 2)
    narrow = stages.at(0)[0].jets(parameters, points, 1)
    for stage in 0, 1:
        parameters = stages.widened(stage, parameters)
        torch.testing.assert_close(stages.at(stage + 1)[0].jets(parameters, points, 1), narrow)
    assert stages.at(2)[0].size > 2 * stages.at(0)[0].size
