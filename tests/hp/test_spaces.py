"""The bases of the hp solver, their integrals, and their continuity."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from helpers import CPU, box, side, surveyed
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.adaptation import ridges
from hybridfe.hp.linalg.system import on_leaves
from hybridfe.hp.spaces.basis import basis_for
from hybridfe.hp.spaces.element import element_for
from hybridfe.hp.spaces.function import Piece
from hybridfe.hp.spaces.joins import join_for
from hybridfe.mesh import compat
from hybridfe.mesh.refinement import refine
from hybridfe.models.powers import powers_for, solid_powers_for
from hybridfe.models.sigmoids import sigmoids_for

KINDS = ["tetrahedron", "hexahedron"]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(KINDS), st.booleans())
def test_any_function_of_a_marked_space_is_continuous(seed, kind, bounded):
    random = np.random.default_rng(seed)
    vertices = surveyed(box(2, 1, 1, kind=kind))
    vertices.__dict__["bounded"] = bounded
    mesh, _ = refine(
        vertices.geometry.mesh, random.random(vertices.geometry.mesh.edges.shape) < 0.02
    )
    first = vertices.geometry
    octaves = random.integers(0, 3, len(first.mesh.ends))[first.mesh.edges]
    marked = first.on_parent_edges(octaves) * vertices.creases
    singular = ridges.Singular(marked, 2 * (random.random(len(mesh.x)) < 0.1))
    space = ridges.space_for(vertices, mesh, random.integers(1, 4, len(mesh)), singular)
    mesh = space.mesh
    assert not space.marks[mesh.vertices[:, 2:]].any()
    assert not space.corners[mesh.vertices[:, 1:]].any()
    np.testing.assert_allclose(
        np.abs(np.linalg.det(mesh.x[mesh.vertices[:, 1:]] - mesh.x[mesh.vertices[:, :1]])).sum(), 6
    )
    leaves, local = mesh.locate(mesh.parents, mesh.reference.mean(axis=1))
    np.testing.assert_array_equal(leaves, np.arange(len(mesh)))
    np.testing.assert_allclose(local, 1 / 4)

    values = random.normal(size=(len(space.levels), 1))
    on_faces = np.array([np.insert([0.2, 0.3, 0.5], face, 0)[1:] for face in range(4)])
    traces = np.zeros((len(mesh), 4))
    for basis, leaves in space.batches:
        coefficients = random.normal(size=(len(leaves), basis.size, 1))
        coefficients[:, : basis.outer] = on_leaves(values, space.numbers(basis, leaves, None), 3)
        piece = Piece(basis, leaves, torch.tensor(coefficients))
        traces[leaves] = piece.jets(np.arange(len(leaves)), on_faces[None])[:, 0, 0]
    faces = mesh.entities[:, 6:]
    counts = np.bincount(faces.ravel())
    means = np.bincount(faces.ravel(), traces.ravel())[faces] / counts[faces]
    np.testing.assert_allclose(traces, means, atol=1e-11)
    assert (mesh.sides[counts[faces] == 1] >= 0).all() and counts.max() == 2
    # The faces' own bases give the same traces.
    for basis, leaves, facets in space.facet_batches(*np.nonzero(counts[faces] == 1)):
        coefficients = on_leaves(values, space.numbers(basis, leaves, facets), 2)[..., 0]
        own = coefficients @ basis.jets_at(np.array([[0.3, 0.5]]))[0, 0]
        np.testing.assert_allclose(own, traces[leaves, facets], atol=1e-11)


@pytest.mark.parametrize("units", [solid_powers_for(False, 2, 6), sigmoids_for(6)])
@pytest.mark.parametrize("kind", ["apex", "ridge", "corner"])
def test_rules_integrate_by_parts(units, kind):
    """An interior function vanishes on the faces, so ∫ ∂u v = −∫ u ∂v."""
    basis = join_for(3, 6, units, units if kind == "corner" else None, kind == "ridge")
    element = element_for(basis, 7, CPU)
    assert float(element.weights.sum()) == pytest.approx(1 / 6, rel=1e-6)
    for gram in element.grams([(1, 0), (2, 0), (3, 0)]):
        assert (gram + gram.T)[basis.outer :].abs().max() < 1e-5 * gram.abs().max()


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


def test_a_users_degree_may_be_very_high():
    u, v, _ = arguments(meshes.interval(2).mesh, 40)
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]))
    assert solution([[0.5]]) == pytest.approx(1 / 8)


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
