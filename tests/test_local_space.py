"""The local hybrid's parts: power units, subdivisions, exponents, bases and their integrals."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from helpers import CPU, side, square
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.fe import compat
from hybridfe.fe.setting import Setting
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from hybridfe.local.basis import basis_for
from hybridfe.local.element import element_for
from hybridfe.local.function import Piece
from hybridfe.local.joins import join_for
from hybridfe.local.system import block_diagonal
from hybridfe.mesh.refinement import WIDEST_ANGLE, angles, grade, insert, isolate, refine
from hybridfe.models.powers import powers_for, solid_powers_for
from hybridfe.models.sigmoids import sigmoids_for
from hybridfe.singular.vertices import survey

BASES = [
    basis_for(dim, 7, powers_for(dim, 2, 7) if marked else None)
    for dim in (1, 2)
    for marked in (False, True)
]
BASES += [
    join_for(3, 4, None),
    join_for(3, 4, solid_powers_for(True, 2, 4), solid_powers_for(False, 1, 4)),
    join_for(3, 4, solid_powers_for(False, 2, 4), None, True),
    join_for(3, 4, sigmoids_for(4)),
    join_for(2, 4, sigmoids_for(4), None, True),
]


def surveyed(mesh, k=1, facets=None):
    u, v, x = arguments(mesh)
    k = k(x) if callable(k) else k
    a = ufl.dot(k * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return survey(Setting(hf.Problem(a, v * ufl.dx, [hf.Dirichlet(0, facets)]), CPU))


@given(st.integers(1, 8), st.integers(2, 20))
def test_power_units_are_orthonormal_and_nested(octave, degree):
    powers = powers_for(2, octave, degree)
    s, ds = powers.rule
    values = powers.orthonormal(s)
    np.testing.assert_allclose(values.T * ds @ values, np.eye(len(powers.rates)), atol=1e-11)
    assert powers_for(2, octave, degree + 1).rates[: len(powers.rates)] == powers.rates


@given(st.floats(0.5, 3))
def test_any_power_lies_at_the_predicted_distance_from_the_span(exponent):
    powers = powers_for(2, 1, 6)
    s, ds = powers.rule
    values, unit = powers.orthonormal(s), np.sqrt(2 * exponent) * np.exp(-exponent * s)
    rest = unit - values @ (values.T @ (ds * unit))
    rates = np.array(powers.rates)
    predicted = np.prod(np.abs(exponent - rates) / (exponent + rates))
    assert np.sqrt(ds @ rest**2) == pytest.approx(predicted, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("basis", BASES)
def test_gradients_of_the_bases_match_differences(basis):
    random = np.random.default_rng(0)
    piece = Piece(basis, np.zeros(1, int), torch.tensor(random.normal(size=(1, basis.size, 1))))
    points = random.uniform(0.05, 0.3, (1, 5, basis.dim))
    jets = piece.jets(piece.leaves, points)
    for axis, shift in enumerate(1e-6 * np.eye(basis.dim), start=1):
        ahead, behind = (piece.jets(piece.leaves, points + s)[:, 0] for s in (shift, -shift))
        np.testing.assert_allclose((ahead - behind) / 2e-6, jets[:, axis], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("varies", [False, True])
def test_factorized_matrices_are_plain_sums_over_the_points(basis, varies):
    element, streams = element_for(basis, 9, CPU), 1 + basis.dim
    generator = torch.Generator().manual_seed(0)
    points = len(element.points) if varies else 1
    tangent, u, v = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in [(1, streams, streams, 2, 2, points), *[(1, basis.size, 2)] * 2]
    )
    matrix = element.matrices(tangent, list(np.ndindex(streams, streams)))[0]
    jets_u, jets_v = (element.evaluate(each, streams) for each in (u, v))
    flux = (tangent * jets_u[:, None, :, None]).sum(dim=(2, 4))
    expected = float((jets_v * flux * element.weights).sum())
    assert float(v.flatten() @ matrix @ u.flatten()) == pytest.approx(expected, rel=1e-10)
    assert float((element.integrate(flux) * v).sum()) == pytest.approx(expected, rel=1e-10)


@given(st.integers(0, 1000), st.sampled_from(["triangle", "quadrilateral"]))
def test_subdivisions_conform_tile_and_find_their_points(seed, kind):
    random = np.random.default_rng(seed)
    mesh = surveyed(square(2, kind)).geometry.mesh
    point = random.dirichlet([0.5] * 3)[1:]
    mesh, vertex = insert(mesh, np.array([1]), point[None])
    held = (mesh.vertices == vertex) & (mesh.parents == 1)[:, None]
    assert np.abs(mesh.reference[held] - point).max() < 1e-11
    mesh, _ = refine(mesh, random.random(mesh.edges.shape) < 0.2)
    mesh, _ = grade(mesh, random.integers(0, 3, 4))
    singular = random.choice(len(mesh.x), 5)
    mesh, _ = isolate(mesh, singular)
    marked = np.isin(mesh.vertices, singular)
    assert (
        marked.sum(axis=1).max() == 1
        and angles(mesh, np.arange(len(mesh)))[marked].max() <= WIDEST_ANGLE[2]
    )
    # Only a conforming mesh has no edge but the boundary's in just one leaf.
    single = np.bincount(mesh.edges.ravel())[mesh.edges] == 1
    assert mesh.lengths[single].sum() == pytest.approx(4) and (mesh.sides[single] >= 0).all()
    areas = np.bincount(mesh.parents, np.abs(np.linalg.det(mesh.frames)))
    np.testing.assert_allclose(areas, 1 if kind == "triangle" else 2)
    leaves, local = mesh.locate(mesh.parents, mesh.reference.mean(axis=1))
    np.testing.assert_array_equal(leaves, np.arange(len(mesh)))
    np.testing.assert_allclose(local, 1 / 3, atol=1e-6)


def test_a_rank_may_have_no_blocks_of_some_size():
    matrix = block_diagonal([np.zeros((0, 3, 3)), np.full((2, 1, 1), 5.0)])
    np.testing.assert_array_equal(matrix.toarray(), 5 * np.eye(2))


def test_a_users_degree_may_be_very_high():
    u, v, _ = arguments(meshes.interval(2).mesh, 40)
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]))
    assert solution([[0.5]]) == pytest.approx(1 / 8)


def test_candidates_and_their_exponents():
    corners = surveyed(meshes.l_shape().mesh)
    assert sorted(corners.exponents[corners.candidates]) == pytest.approx([2 / 3, *[2] * 5], 1e-3)

    def board(x):
        return ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 161.4476387975881, 1)

    assert surveyed(square(4), board).exponents.min() == pytest.approx(0.1, 1e-3)  # Kellogg's
    mesh = square(2)
    skewed = surveyed(mesh, lambda _: ufl.as_matrix([[2, 1], [1, 2]]))
    assert sorted(skewed.exponents[skewed.candidates]) == pytest.approx([1.5, 1.5, 3, 3], 1e-2)
    assert surveyed(mesh, facets=side(mesh, 0, 0)[:1]).exponents.min() == pytest.approx(0.5, 1e-3)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_first_step_is_the_solution_of_dolfinx(degree):
    mesh = meshes.l_shape().mesh
    u, v, (x, y) = arguments(mesh, degree)
    a = ((2 + x * y) * laplace(u, v) + u.dx(0) * v) * ufl.dx + 3 * u * v * ufl.ds
    load = x**2 * v * ufl.dx + y * v * ufl.ds
    space = u.ufl_function_space()
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_topological(space, 1, side(mesh, 0, -1)), space)]
    theirs = compat.linear_problem(a, load, bcs, {"pc_type": "lu"}).solve()
    ours = hf.solve(hf.Problem(a, load, bcs), tol=10)
    assert ours.parameters == 0
    np.testing.assert_allclose(ours.compensator.x.array, theirs.x.array, atol=1e-13)
