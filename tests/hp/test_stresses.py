"""Gradients at single points of curved parts, and what a solve says of its geometry."""

import re

import numpy as np
import pytest
import pyvista
import ufl
from helpers import box, drawn, unfinished
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import grad, inner

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.spaces.space import LINEAR
from hybridfe.mesh import compat
from hybridfe.mesh.inspection import INSPECTED

MEMBRANE = """Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {3.25, 0, 0};
Point(4) = {0, 2.75, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Ellipse(2) = {3, 1, 3, 4}; Line(3) = {4, 5}; Ellipse(4) = {5, 1, 2, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface(1) = {1};
Physical Curve(1) = {1}; Physical Curve(2) = {2}; Physical Curve(3) = {3};
"""
QUADRATIC = """Mesh.MeshSizeFromCurvature = 24; Mesh.LcIntegrationPrecision = 1e-3;
Mesh.ElementOrder = 2;"""
COAX = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 3}; Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Physical Surface(1) = {3};
Physical Curve(1) = Curve In BoundingBox{-2, -2, -1, 2, 2, 1};
"""


def stress(u, dilation):
    return ufl.sym(grad(u)) + dilation * ufl.div(u) * ufl.Identity(len(u))


def marks_of(solution):
    return solution._function.local.space.marks


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("ending", "tol", "share"),
    [("", 1e-8, 1e-7), (QUADRATIC, 1e-6, 0.015)],
)
def test_the_elliptic_membrane_of_nafems(folder, ending, tol, share):
    ring = drawn(folder, MEMBRANE + ending, exact=not ending)
    u, v, _ = arguments(ring.mesh, shape=(2,))
    load = 10 * ufl.dot(ufl.FacetNormal(ring.mesh), v) * ring.ds(2)
    bcs = [hf.Dirichlet(0.0, ring.facets(tag), component=i) for i, tag in enumerate([3, 1])]
    solution = hf.solve(
        hf.Problem(inner(stress(u, 3 / 7), grad(v)) * ring.dx(), load, bcs), tol=tol
    )
    gradients = solution.gradient([[2, 0], [2 + 1e-9, 0]])
    found = gradients[:, 1, 1] + 3 / 7 * np.trace(gradients, axis1=1, axis2=2)
    assert found == pytest.approx(92.658180063, rel=share)
    assert ending or not marks_of(solution).any()


@pytest.mark.ranks
@pytest.mark.parametrize("cells", ["exact", "quadratic", "faceted"])
def test_a_coaxial_line_has_its_capacitance_or_says_why_not(folder, cells):
    line = drawn(
        folder, COAX + "Mesh.ElementOrder = 2;" * (cells == "quadratic"), exact=cells == "exact"
    )
    u, v, _ = arguments(line.mesh)
    problem = hf.Problem(
        laplace(u, v) * ufl.dx, None, [hf.Dirichlet(0), hf.Dirichlet(1, line.facets(1))]
    )
    solution = hf.solve(problem, tol=1e-6)
    error = abs(solution.reaction(line.facets(1)) * np.log(3) / (2 * np.pi) - 1)
    if cells == "exact":
        assert error < 1e-10 and "geometry" not in str(solution)
        return
    solution.save(folder / "line.hfe")
    for each in solution, hf.load(folder / "line.hfe"), unfinished(problem, max_steps=0):
        said = re.search(rf"{cells}.*geometry.*?about\s+([\de+-]+)", str(each), re.DOTALL)
        assert 0.2 < error / float(said[1]) < 5


def test_polygons_that_are_meant_get_no_note():
    chamfered = [(1, 0), (9, 0), (10, 1), (10, 9), (9, 10), (1, 10), (0, 9), (0, 1)]
    u, v, _ = arguments(meshes.polygons({"plate": [chamfered]}, 3).mesh)
    plate = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
    for problem in plate, hf.gallery.get("snowflake").problem:
        assert "geometry" not in str(hf.solve(problem, tol=1e-2))


def test_the_estimate_counts_a_spline_that_the_cells_cannot_follow(tmp_path):
    script = """For i In {1:8}
        Point(i) = {(3 + Cos(3 * Pi * i / 4)) * Cos(Pi * i / 4), 3 * Sin(Pi * i / 4), 0};
        EndFor
        Spline(1) = {1:8, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};"""
    u, v, x = arguments(drawn(tmp_path, script, exact=True).mesh)
    with pytest.warns(hf.ConvergenceWarning, match="geometry"):
        solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, None, [hf.Dirichlet(x[0])]))
    assert solution.reason == "geometry" and 1e-9 < solution.estimate < 1e-3


def sector(folder, kind, outer, height):
    """The part of a ring, a tube or a hollow ball in which all coordinates are positive."""
    body, block, word = {
        "ring": ("Disk({0}) = {{0, 0, 0, {1}}};", "Rectangle(3) = {0, 0, 0, 9, 9};", "Surface"),
        "tube": (f"Cylinder({{0}}) = {{{{0, 0, 0, 0, 0, {height}, {{1}}}}}};", "", "Volume"),
        "ball": ("Sphere({0}) = {{0, 0, 0, {1}}};", "", "Volume"),
    }[kind]
    script = f"""SetFactory("OpenCASCADE"); {body.format(1, outer)} {body.format(2, 1)}
        {block or "Box(3) = {0, 0, 0, 9, 9, 9};"}
        BooleanDifference(4) = {{{word}{{1}}; Delete;}}{{{word}{{2}}; Delete;}};
        BooleanIntersection(5) = {{{word}{{4}}; Delete;}}{{{word}{{3}}; Delete;}};"""
    return drawn(folder, script, exact=True)


@pytest.mark.parametrize("kind", ["ring", "tube", "ball"])
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_smooth_parts_with_symmetry_planes_have_the_gradient_everywhere(
    tmp_path_factory, kind, seed
):
    folder = tmp_path_factory.mktemp(kind)
    random = np.random.default_rng(seed)
    outer = random.uniform(1.3, 3)
    part = sector(folder, kind, outer, random.uniform(0.4, 1.5))
    dim = part.mesh.topology.dim
    axes = 3 if kind == "ball" else 2
    x = ufl.SpatialCoordinate(part.mesh)
    normal = ufl.FacetNormal(part.mesh)
    radius = ufl.sqrt(sum(x[i] ** 2 for i in range(axes)))
    inside = np.where(np.arange(dim) < axes, (1 + outer) / 2 / np.sqrt(axes - 1), 0.2)
    if random.random() < 0.6:  # Lamé's solution
        dilation, uniform, axial = random.uniform([0, -1, -1], [4, 1, 1])
        exact = ufl.as_vector(
            [x[i] * (uniform + radius**-axes if i < axes else axial) for i in range(dim)]
        )
        points = inside * (1 - np.eye(dim))
        points[axes:, :axes] /= np.sqrt(2)
        bcs = [
            hf.Dirichlet(0.0, part.facets(tag), component=i)
            for i, tag in enumerate(part.pick(*points))
        ]
        u, v, _ = arguments(part.mesh, shape=(dim,))
        forms = inner(stress(u, dilation), grad(v)), inner(stress(exact, dilation) * normal, v)
    else:
        exact = 1 / radius if kind == "ball" else ufl.ln(radius)
        exact += random.uniform(-0.3, 0.3) * (x[0] ** 2 - x[1] ** 2)
        bore = part.pick(np.where(np.arange(dim) < axes, axes**-0.5, 0.2))
        bcs = [hf.Dirichlet(exact, part.facets(bore))]
        u, v, _ = arguments(part.mesh)
        forms = laplace(u, v), inner(grad(exact), normal) * v
    tol = 10 ** -random.uniform(*((3, 8) if dim == 2 else (2, 3)))
    solution = hf.solve(hf.Problem(forms[0] * part.dx(), forms[1] * part.ds(), bcs), tol=tol)
    fields = {"error": lambda u: grad(u - exact), "true": lambda _: grad(exact)}
    solution.write(folder / "u.vtu", refine=3, fields=fields)
    grid = pyvista.read(folder / "u.vtu")
    error, size = (np.linalg.norm(grid[name], axis=1).max() for name in fields)
    assert marks_of(solution).max() <= LINEAR and error < 30 * solution.estimate * size


def test_the_gradient_converges_on_a_marked_edge_where_it_is_bounded():
    u, v, _ = arguments(box(1, 1, 1))
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]), tol=3e-4)
    assert 0 < marks_of(solution).max() < LINEAR
    on_edges = solution.gradient([[0, 0, z] for z in np.linspace(0, 1, 11)])
    assert np.abs(on_edges).max() < 1e-3 * 0.282  # of the largest gradient


@pytest.mark.parametrize("options", [{}, {"model": hf.Features(10)}])
def test_a_solve_on_folded_cells_is_not_converged(tmp_path, options):
    mesh = drawn(tmp_path, COAX + "Mesh.ElementOrder = 2;").mesh
    middle = np.abs(np.linalg.norm(mesh.geometry.x, axis=1) - 1) < 1e-9
    middle[compat.cell_nodes(mesh)[:, :3]] = False
    mesh.geometry.x[np.flatnonzero(middle)[0]] *= 2.5
    INSPECTED.discard(mesh)
    u, v, _ = arguments(mesh)
    with pytest.warns(UserWarning, match="fold over"):
        solution = hf.solve(
            hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]), tol=0.9, **options
        )
    assert not solution.converged and solution.reason == "geometry" and "fold" in str(solution)
