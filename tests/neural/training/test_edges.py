"""The functions of a solid's straight edges, as inputs of a network."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx.mesh import locate_entities_boundary
from helpers import CPU, box, unfinished
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery.case import arguments, laplace
from hybridfe.models.base import Points
from hybridfe.models.edges import EdgeFunctions
from hybridfe.neural.training.geometry.edges import straight_edges


def jets_at(block, x):
    points = Points(torch.tensor(x)[None], np.zeros(1, dtype=int), torch.ones(1, 3).double())
    return torch.stack(block.on(CPU).jets(points, 1))[:, 0].numpy()


@given(st.integers(0, 99))
def test_the_gradients_are_those_of_differences(seed):
    random = np.random.default_rng(seed)
    frame = np.linalg.qr(random.normal(size=(3, 3)))[0] / 2
    terms = np.array([(0.6, m, part) for m in range(4) for part in (0, 1)])
    block = EdgeFunctions(None, random.normal(size=3), frame, np.array([-0.3, 0.5]), terms)
    x = block.origin + 2 * random.normal(size=(20, 3))
    for axis, slopes in zip(1e-6 * np.eye(3), jets_at(block, x)[1:], strict=True):
        change = jets_at(block, x + axis)[0] - jets_at(block, x - axis)[0]
        np.testing.assert_allclose(slopes, change / 2e-6, atol=1e-6)


def test_a_function_is_singular_on_its_edge_and_smooth_beyond():
    block = EdgeFunctions(None, np.zeros(3), np.eye(3), np.array([0, 1.0]), np.array([[0.5, 0, 0]]))
    jets = jets_at(block, np.array([[1e-12, 0, 0.3], [0, 0, 0.3], [0, 0, 2], [1e-9, 0, 2]]))[..., 0]
    np.testing.assert_allclose(jets[:2, 0], [1e-6, 0.5e6])
    assert not jets[:, 1].any()
    np.testing.assert_allclose(jets[:, 2], jets[:, 3], atol=1e-8)


@pytest.mark.ranks
def test_ficheras_three_edges_end_inside_at_its_corner():
    edges = straight_edges(compile_problem(hf.gallery.get("Fichera-corner").problem, CPU))
    assert [edge.exponent for edge in edges] == pytest.approx([2 / 3] * 3, abs=1e-3)
    for edge in edges:
        np.testing.assert_array_equal(edge.is_open, np.linalg.norm(edge.ends, axis=1) > 0.5)
        assert np.linalg.norm(edge.ends[1] - edge.ends[0]) == pytest.approx(1)


def test_the_edge_of_a_support_gains_a_factor_and_is_saved(tmp_path):
    u, v, _ = arguments(mesh := box(2, 1, 1))
    held = locate_entities_boundary(mesh, 2, lambda x: (x[1] < 1e-9) & (x[0] < 0.51))
    problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0, held)])
    options = {"tol": 0, "max_steps": 25, "tests": hf.DualNorm(degree=5)}
    ours, plain = (
        unfinished(problem, model=hf.Network((6,), corners=own), **options) for own in (True, False)
    )
    exact = hf.solve(problem, goals={"work": hf.Integral()}, tol=1e-4).goals["work"].value
    assert abs(ours.integrate() / exact - 1) < abs(plain.integrate() / exact - 1) / 5
    ours.save(tmp_path / "u.hfe")
    points = [[0.5, 0, 0.3], [0.6, 0.1, 0.3]]
    np.testing.assert_allclose(hf.load(tmp_path / "u.hfe")(points), ours(points), atol=1e-13)
