"""What the paper's hybrid reads from the mesh and the form: regions, corners and exponents."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import CPU, square
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.neural.training.geometry.singularities import find_singularities
from hybridfe.singular.exponents import singular_exponents

IDENTITY = np.eye(2).reshape(1, 1, 2, 1, 2)


@given(st.floats(0.6, 2 * np.pi), st.floats(-3, 3), st.booleans(), st.booleans())
def test_exponents_of_a_wedge(opening, start, first, last):
    found = singular_exponents(np.array([start, start + opening]), IDENTITY, ((first,), (last,)))
    expected = (np.array([1, 2]) - (first != last) / 2) * np.pi / opening
    np.testing.assert_allclose(
        found[:2],
        expected,
        rtol=1e-6 if np.allclose(expected, expected.round(), atol=1e-6) else 1e-10,
    )


def test_exponent_of_kelloggs_checkerboard():
    tensors = np.concatenate([k * IDENTITY for k in (161.4476387975881, 1) * 2])
    assert singular_exponents(np.arange(5) * np.pi / 2, tensors, None)[0] == pytest.approx(
        0.1, abs=1e-11
    )


def test_exponent_of_an_anisotropic_wedge():
    tensor = np.diag([9.0, 1.0]).reshape(IDENTITY.shape)
    found = singular_exponents(np.array([0, 1.25 * np.pi]), tensor, ((True,), (True,)))
    assert found[0] == pytest.approx(np.pi / (np.pi + np.arctan(3)), abs=1e-11)


def test_williams_exponent_of_a_free_notch():
    eye, opening = np.eye(2), 1.5 * np.pi
    tensor = (
        np.einsum("ij,kl->ikjl", eye, eye)
        + np.einsum("il,kj->ikjl", eye, eye)
        + 2 * np.einsum("ik,jl->ikjl", eye, eye)
    )
    expected = brentq(lambda z: np.sin(z * opening) + z * np.sin(opening), 0.5, 0.6)
    found = singular_exponents(np.array([0, opening]), tensor[None], ((False, False),) * 2)
    assert found[0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("name", "regions", "strong"),
    [
        ("RC", 1, [2 / 3]),
        ("JF", 2, []),
        ("LS", 2, []),
        ("junction", 1, [0.5]),
        ("square-hole", 1, [2 / 3] * 4),
        ("annulus", 1, []),
    ],
)
def test_singularities_of_reference_problems(name, regions, strong):
    found = find_singularities(compile_problem(hf.gallery.get(name).problem, CPU))
    assert found.regions.total == regions
    np.testing.assert_allclose(
        [c.exponents[0] for c in found.corners if c.strong], strong, atol=1e-11
    )


def test_regions_follow_cellwise_data_but_not_a_jump_inside_cells():
    mesh = square(4)
    u, v, x = arguments(mesh)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: 1 + 9 * ((x[0] < 0.5) ^ (x[1] < 0.5)))
    load = ufl.conditional(x[0] + 2 * x[1] < 0.6, 1, 0) * v * ufl.dx
    found = find_singularities(
        compile_problem(hf.Problem(k * laplace(u, v) * ufl.dx, load, [hf.Dirichlet(0)]), CPU)
    )
    assert found.regions.total == 4
    assert [c.x.tolist() for c in found.corners if c.strong] == [[0.5, 0.5]]


def test_only_the_reentrant_vertex_of_ficheras_domain_is_singular():
    u, v, _ = arguments(hf.gallery.get("Fichera").problem.space.mesh)
    found = find_singularities(
        compile_problem(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]), CPU)
    )
    assert [point.x.tolist() for point in found.points] == [[0, 0, 0]]


def test_an_infinite_load_forces_its_exponent():
    case = poisson(square(2), lambda x: ufl.dot(x, x) ** 0.625)
    (point,) = find_singularities(compile_problem(case.problem, CPU)).points
    assert point.x.tolist() == [0, 0] and point.exponent == 1.25
