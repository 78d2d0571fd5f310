"""The local hybrid in 3D: its singular edges, its accuracy, and its files."""

import numpy as np
import pytest
import pyvista
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import CPU, ROOT, WORLD, python, side, unfinished
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.fe import compat
from hybridfe.fe.setting import Setting
from hybridfe.gallery import everyday, meshes
from hybridfe.gallery.benchmark import energy_error
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.local import newton, ridges
from hybridfe.local.element import element_for
from hybridfe.local.function import Piece
from hybridfe.local.joins import join_for
from hybridfe.local.space import CORNER
from hybridfe.local.system import on_leaves
from hybridfe.mesh.refinement import refine
from hybridfe.models.powers import solid_powers_for
from hybridfe.models.sigmoids import sigmoids_for
from hybridfe.singular.vertices import survey

KINDS = ["tetrahedron", "hexahedron"]


def box(*divisions, kind="tetrahedron"):
    return dmesh.create_unit_cube(WORLD, *divisions, dmesh.CellType[kind])


def solid(build, size, order=1):
    def sized(gmsh):
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)

    return meshes.generate(sized, order=order).mesh


def l_prism():
    """Its reentrant edge is the z axis."""

    def build(occ):
        occ.cut([(3, occ.addBox(-1, -1, 0, 2, 2, 1))], [(3, occ.addBox(0, -1, 0, 1, 1, 1))])

    return solid(build, 1.5)


def surveyed(mesh):
    u, v, _ = arguments(mesh)
    return survey(Setting(hf.Problem(laplace(u, v) * ufl.dx, None, [hf.Dirichlet(0)]), CPU))


def assert_estimate_holds(case, solution):
    assert solution.converged
    assert 0.3 < energy_error(case, solution) / solution.estimate < 2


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


def test_edges_and_corners_are_found_with_their_exponents():
    vertices = surveyed(l_prism())
    assert vertices.candidates.sum() == 12
    assert set(vertices.ridges[vertices.creases].round(1)) == {0.7, 2.0}
    mesh = vertices.geometry.mesh
    reentrant = mesh.edges[vertices.geometry.on_edges(vertices.ridges, 1) < 0.7]
    assert len(reentrant) and not mesh.x[mesh.ends[reentrant], :2].any()


@pytest.mark.parametrize("degree", [1, 2])
def test_the_first_step_is_the_solution_of_dolfinx(degree):
    mesh = box(2, 2, 3)
    u, v, (x, y, z) = arguments(mesh, degree)
    a = ((2 + x * z) * laplace(u, v) + u.dx(1) * v) * ufl.dx + 3 * u * v * ufl.ds
    load = x * v * ufl.dx + y * v * ufl.ds
    space = u.ufl_function_space()
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_topological(space, 2, side(mesh, 0, 0)), space)]
    theirs = compat.linear_problem(a, load, bcs, {"pc_type": "lu"}).solve()
    first = []
    unfinished(hf.Problem(a, load, bcs), tol=1e-12, max_time=0, callback=first.append)
    assert first[0].parameters == 0
    np.testing.assert_allclose(first[0].compensator.x.array, theirs.x.array, atol=1e-11)


@pytest.fixture(scope="module")
def cube():
    case = everyday.unit_cube()
    return case, hf.solve(case.problem, tol=5e-4, max_time=None)


def test_a_plain_cube_reaches_its_compliance(cube):
    assert_estimate_holds(*cube)
    assert "marked vertices: 8" in str(cube[1])
    assert np.abs(cube[1]([[0, 0, 0], [0.3, 0, 0], [0.4, 0.2, 1]])).max() < 1e-14


def test_ficheras_corner_reaches_its_compliance():
    case = everyday.fichera_corner()
    assert_estimate_holds(case, hf.solve(case.problem, tol=2e-2, max_time=None))


def test_singular_dirichlet_data_on_a_reentrant_edge():
    def exact(x):
        angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.cos(2 * angle / 3 - 1) * (1 + x[2])

    mesh = l_prism()
    u, v, x = arguments(mesh)
    case = hf.gallery.Case(
        hf.Problem(laplace(u, v) * ufl.dx, None, [hf.Dirichlet(exact(x))]), exact(x)
    )
    solution = hf.solve(case.problem, tol=2e-3, max_time=None)
    assert_estimate_holds(case, solution)
    assert np.isfinite(solution.gradient([[0, 0, 0.3], [0, 0, 0]])).all()


def test_a_faceted_surface_gets_no_marks_for_a_few_digits():
    mesh = solid(lambda occ: occ.addSphere(0, 0, 0, 1), 0.5, order=2)
    u, v, _ = arguments(mesh)
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]), tol=2e-2)
    assert "marked edges: 0" in str(solution)
    assert solution([[0, 0, 0]]) == pytest.approx(1 / 6, rel=2e-3)


def test_warped_hexahedra_with_rollers():
    mesh = box(2, 2, 1, kind="hexahedron")
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x.prod(axis=1)
    u, v, x = arguments(mesh, shape=(3,))
    exact = ufl.as_vector([x[0] * ufl.cos(x[1]), x[1] ** 3, ufl.sin(x[2]) * ufl.cos(x[0])])
    stress = everyday.isotropic_stress(exact, 1, 0.3)
    a = ufl.inner(everyday.isotropic_stress(u, 1, 0.3), ufl.grad(v)) * ufl.dx
    load = (
        ufl.dot(stress * ufl.FacetNormal(mesh), v) * ufl.ds - ufl.dot(ufl.div(stress), v) * ufl.dx
    )
    rollers = [hf.Dirichlet(0, side(mesh, axis, 0), component=axis) for axis in range(3)]
    assert hf.solve(hf.Problem(a, load, rollers), tol=1e-3).errors(exact).h1 < 1e-3


def test_a_neo_hookean_beam_bends_alike_on_a_coarse_mesh():
    case = everyday.rubber_beam((5, 1, 1))
    solution = hf.solve(case.problem, tol=1e-2, max_time=None)
    assert solution._function.local.space.bounded
    assert (solution._function.local.space.marks > CORNER).sum() >= 4
    assert solution([[1, 0.1, 0.1]])[0, 2] == pytest.approx(-0.1983, abs=1e-4)


def test_a_steep_nonlinearity_falls_back_on_exact_tangents(monkeypatch):
    monkeypatch.setattr(newton, "FEW_POINTS", 0)
    mesh = box(1, 1, 2)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(mesh)
    exact = x[0] + x[1] * x[2]
    load = -ufl.div(ufl.exp(2 * exact) * ufl.grad(exact))
    residual = (ufl.exp(2 * u) * laplace(u, v) - load * v) * ufl.dx
    solution = hf.solve(hf.NonlinearProblem(residual, u, [hf.Dirichlet(exact)]), tol=1e-3)
    assert solution.errors(exact).h1 < 1e-3


def test_pure_neumann_data():
    mesh = box(1, 1, 1)
    u, v, x = arguments(mesh)
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, (x[0] - 0.5) * v * ufl.dx), tol=1e-8)
    assert solution([[1, 0.3, 0.2]]) == pytest.approx(1 / 24, rel=1e-7)


def test_a_saved_solid_opens_whole(cube, tmp_path):
    points = np.random.default_rng(0).random((50, 3)) ** 4
    cube[1].save(tmp_path / "cube.hfe")
    loaded = hf.load(tmp_path / "cube.hfe")
    np.testing.assert_allclose(loaded(points), cube[1](points), atol=1e-15)
    assert str(loaded) == str(cube[1])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("powers", [2.21432221020e-4, 4.48150935925e-4, 4.64190632716e-2]),
        ("sigmoids", [2.24139669426e-4, 4.54856195703e-4, 4.64407458046e-2]),
    ],
)
def test_version_3_files_open(name, expected):
    loaded = hf.load(ROOT / f"tests/data/version_3_{name}.hfe")
    points = [[0.01, 0.02, 0.03], [0.3, 0.01, 0.02], [0.4, 0.3, 0.6]]
    np.testing.assert_allclose(loaded(points), expected, rtol=1e-9)


def test_a_checkpoint_on_hexahedra_resumes(tmp_path):
    case = poisson(box(2, 1, 1, kind="hexahedron"), lambda x: ufl.exp(x[0] * x[1] + x[2]))
    whole = hf.solve(case.problem, tol=1e-5, max_time=None)
    unfinished(case.problem, tol=1e-5, max_time=None, max_steps=1, checkpoint=tmp_path / "c")
    resumed = hf.solve(case.problem, tol=1e-5, max_time=None, checkpoint=tmp_path / "c")
    assert len(whole.history) > 2 and resumed.size == whole.size
    assert resumed.estimate == pytest.approx(whole.estimate, rel=1e-6)


def test_pieces_hold_derived_fields_under_any_name(cube, tmp_path):
    name = 'flux <"&"> é'
    cube[1].write(tmp_path / "a & b.pvtu", refine=2, fields={name: lambda u: -3 * ufl.grad(u)})
    grid = pyvista.read(tmp_path / "a & b.pvtu")
    np.testing.assert_allclose(grid[name], -3 * grid["gradient"])
    on_edges = (np.abs(np.abs(grid.points - 0.5) - 0.5) < 1e-12).sum(axis=1) > 1
    assert grid["marked"].any() and on_edges[grid["marked"] > 0].all()
    for fields in {"u": lambda u: u}, {"f": 1.0}, {"f": lambda u: ufl.div(ufl.grad(u))}:
        with pytest.raises(hf.InputError, match="field"):
            cube[1].write(tmp_path / "cube.vtu", fields=fields)


def test_the_first_step_on_hexahedra_is_no_stiffer_than_they_are():
    problem = everyday.beam((10, 2, 2)).problem
    ours, theirs = unfinished(problem, max_time=0), unfinished(problem, max_steps=0)
    gain = ours.integrate(lambda u: u[2]) / theirs.integrate(lambda u: u[2])
    assert len(ours.history) == 1 and 1 < gain < 1.2


def test_torch_is_loaded_before_a_timed_solve():
    assert (
        python(
            "-c", "import sys, hybridfe; hybridfe.Problem; print('torch' in sys.modules)"
        ).split()[-1]
        == "True"
    )
