"""The vertices and edges that the hp solver may mark, and their exponents."""

import pytest
import ufl
from helpers import CPU, l_prism, side, square, surveyed

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments
from hybridfe.singular.lowest import SMOOTH
from hybridfe.singular.survey import survey_of


def test_edges_and_corners_are_found_with_their_exponents():
    vertices = surveyed(l_prism())
    assert vertices.candidates.sum() == 12
    assert set(vertices.ridges[vertices.creases].round(1)) == {0.7, 2.0}
    mesh = vertices.geometry.mesh
    reentrant = mesh.edges[vertices.geometry.on_edges(vertices.ridges, 1) < 0.7]
    assert len(reentrant) and not mesh.x[mesh.ends[reentrant], :2].any()


def test_candidates_and_their_exponents():
    corners = surveyed(meshes.l_shape().mesh)
    assert sorted(corners.exponents[corners.candidates]) == pytest.approx([2 / 3, *[2] * 5], 1e-3)

    def board(x):
        return ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 161.4476387975881, 1)

    assert surveyed(square(4), board).exponents.min() == pytest.approx(0.1, 1e-3)  # Kellogg's
    mesh = square(2)
    skewed = surveyed(mesh, lambda _: ufl.as_matrix([[2, 1], [1, 2]]))
    assert sorted(skewed.exponents[skewed.candidates]) == pytest.approx(
        [1.5, 1.5, SMOOTH, SMOOTH], 1e-2
    )
    assert surveyed(mesh, facets=side(mesh, 0, 0)[:1]).exponents.min() == pytest.approx(0.5, 1e-3)


def elastic_exponents(mesh, bcs, load=None):
    u, v, _ = arguments(mesh, shape=(2,))
    stress = ufl.sym(ufl.grad(u)) + 0.75 * ufl.div(u) * ufl.Identity(2)
    L = v[0] * ufl.dx if load is None else ufl.dot(load, v) * ufl.ds
    problem = hf.Problem(ufl.inner(stress, ufl.grad(v)) * ufl.dx, L, bcs)
    found = survey_of(compile_problem(problem, CPU))
    x = found.geometry.mesh.x
    return {
        tuple(p): e
        for p, e in zip(
            x[found.candidates].tolist(), found.exponents[found.candidates], strict=True
        )
    }


def test_elastic_exponents_follow_the_condition_of_each_component():
    mesh = square(2)
    planes = [hf.Dirichlet(0.0, side(mesh, axis, 0), component=axis) for axis in (0, 1)]
    # Williams: 2.7396 for two free sides at a right angle, and 0.7112 beside a clamp if ν = 0.3.
    smooth = dict.fromkeys([(0, 0), (0, 1), (1, 0)], SMOOTH) | {(1, 1): 2.7396}
    assert elastic_exponents(mesh, planes) == pytest.approx(smooth, 1e-3)
    assert elastic_exponents(mesh, [hf.Dirichlet(0.0, side(mesh, 0, 0))])[0, 0] == pytest.approx(
        0.7112, 1e-3
    )


def test_a_shear_that_no_symmetric_stress_can_carry_gives_a_logarithm():
    mesh = square(2)
    clamp = [hf.Dirichlet(0.0, side(mesh, 0, 0))]
    normal = ufl.FacetNormal(mesh)
    symmetric, skew = (ufl.as_matrix([[1, 2], [other, 3]]) * normal for other in (2, 0))
    assert elastic_exponents(mesh, clamp, symmetric)[1, 1] > 2
    assert elastic_exponents(mesh, clamp, skew)[1, 1] == 1
