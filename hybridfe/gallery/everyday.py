"""Everyday parts with constant data and no known solution. Most have a known compliance L(u).

A Galerkin solution has the relative energy error √(1 − L(u_h) / L(u)). Each compliance was found
twice: by a method of rising degree, and by NGSolve's hp method or a series.
"""

from itertools import pairwise, product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import dx

from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.problem import NonlinearProblem, Problem
from hybridfe.gallery import meshes
from hybridfe.gallery.case import Case, arguments, laplace

CHECKER_COMPLIANCES = {4: 0.036786581012993, 8: 0.02977090094596}
# The lowest corners of the seven unit cubes that make up Fichera's corner.
FICHERA_CUBES = [(i, j, k) for i, j, k in product((-1, 0), repeat=3) if i + j + k]
CUBE_COMPLIANCE = 0.0201685003187
FIN_COMPLIANCES = {6: 174.897891447}


def _unit_load(mesh: dmesh.Mesh, compliance: float) -> Case:
    """Return the case −Δu = 1 on a mesh, with u = 0 on its boundary."""
    u, v, _ = arguments(mesh)
    return Case(Problem(laplace(u, v) * dx, v * dx, [Dirichlet(0.0)]), compliance=compliance)


def l_shape(size: float = 0.5) -> Case:
    """Return the case −Δu = 1 on the L-shape, with u = 0 on its boundary."""
    return _unit_load(meshes.l_shape(size).mesh, 0.21407580268653)


def comb_outline(count: int) -> meshes.Polygon:
    """Return the outline of a base of height 2, with fins of width 1, one apart, up to y = 10."""
    outline = [(0.0, 0.0), (2.0 * count - 1, 0.0)]
    for left in np.arange(2.0 * count - 2, -1, -2).tolist():
        outline += [(left + 1, 10.0), (left, 10.0), (left, 2.0), (left - 1, 2.0)]
    return outline[:-2]


def fins(count: int = 6) -> Case:
    """Return a heat sink: a unit flux enters its base, and all other sides lose 0.01 u."""
    outline = comb_outline(count)
    sides = {"base": outline[:2], "cooled": [*outline[1:], outline[0]]}
    domain = meshes.polygons({"metal": [outline]}, 1.5, sides)
    u, v, _ = arguments(domain.mesh)
    a = laplace(u, v) * dx + 0.01 * u * v * domain.ds("cooled")
    return Case(Problem(a, v * domain.ds("base")), compliance=FIN_COMPLIANCES.get(count))


def snowflake_outline() -> meshes.Polygon:
    """Return the 48 corners of Koch's curve after two steps from a triangle in the unit circle."""
    corners = np.exp(2j * np.pi / 3 * np.arange(3))
    motif = np.array([0, 1, 1.5 - 0.75**0.5 * 1j, 2]) / 3
    for _ in range(2):
        corners = (corners[:, None] + np.outer(np.roll(corners, -1) - corners, motif)).ravel()
    return list(zip(corners.real.tolist(), corners.imag.tolist(), strict=True))


def snowflake() -> Case:
    """Return the case −Δu = 1 on a snowflake, with u = 0 on its boundary."""
    mesh = meshes.polygons({"flake": [snowflake_outline()]}, 0.3).mesh
    return _unit_load(mesh, 0.08503493136645)


def checker_tiles(count: int) -> list[tuple[meshes.Polygon, float]]:
    """Return squares that tile the unit square, each with a conductivity between 0.1 and 10."""
    spans = enumerate(pairwise(np.arange(count + 1) / count))
    return [
        ([(a, c), (b, c), (b, d), (a, d)], 10 ** np.sin(1 + 3 * i + 7 * j + 2 * i * j))
        for (i, (a, b)), (j, (c, d)) in product(list(spans), repeat=2)
    ]


def checker(count: int) -> Case:
    """Return the case −div(k ∇u) = 1 on count × count materials, with u = 0 on the boundary."""
    tiles = checker_tiles(count)
    domain = meshes.polygons({str(n): [tile] for n, (tile, _) in enumerate(tiles)}, 0.25)
    u, v, _ = arguments(domain.mesh)
    k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    for n, (_, conductivity) in enumerate(tiles):
        k.x.array[domain.cells(str(n))] = conductivity
    problem = Problem(k * laplace(u, v) * dx, v * dx, [Dirichlet(0.0)])
    return Case(problem, compliance=CHECKER_COMPLIANCES.get(count))


def layer() -> Case:
    """Return the case −10⁻⁴ Δu + u = 1 on the unit square, with u = 0 on its boundary.

    The solution has boundary layers of width 0.01.
    """
    mesh = meshes.polygons({"square": [[(0, 0), (1, 0), (1, 1), (0, 1)]]}, 0.25).mesh
    u, v, _ = arguments(mesh)
    problem = Problem((1e-4 * laplace(u, v) + u * v) * dx, v * dx, [Dirichlet(0.0)])
    return Case(problem, compliance=0.9605092958179)


def cook() -> Case:
    """Return Cook's membrane in plane stress, E = 1 and ν = 1/3: clamped, sheared at its tip."""
    outline = [(0, 0), (48, 44), (48, 60), (0, 44)]
    sides = {"tip": outline[1:3], "clamped": [outline[3], outline[0]]}
    domain = meshes.polygons({"membrane": [outline]}, 10, sides)
    u, v, _ = arguments(domain.mesh, shape=(2,))
    nu = 1 / 3
    strain = ufl.sym(ufl.grad(u))
    stress = ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2)) / (1 - nu**2)
    a = ufl.inner(stress, ufl.grad(v)) * dx
    problem = Problem(a, v[1] / 16 * domain.ds("tip"), [Dirichlet(0.0, domain.facets("clamped"))])
    return Case(problem, compliance=24.04160619)


def _cubes(origins: list[tuple[int, int, int]]) -> dmesh.Mesh:
    """Return a union of unit cubes, meshed as coarsely as gmsh will."""

    def build(gmsh: Any) -> None:
        boxes = [(3, gmsh.model.occ.addBox(*origin, 1, 1, 1)) for origin in origins]
        if boxes[1:]:
            gmsh.model.occ.fuse(boxes[:1], boxes[1:])
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1.0)

    return meshes.generate(build).mesh


def unit_cube(divisions: int | None = None) -> Case:
    """Return the case −Δu = 1 in the unit cube, with u = 0 on its boundary.

    The mesh is gmsh's, or a lattice if its `divisions` are given.
    """
    if divisions is None:
        return _unit_load(_cubes([(0, 0, 0)]), CUBE_COMPLIANCE)
    return _unit_load(dmesh.create_unit_cube(meshes.WORLD, *[divisions] * 3), CUBE_COMPLIANCE)


def fichera_corner() -> Case:
    """Return the case −Δu = 1 in (−1, 1)³ less an octant, with u = 0 on its boundary."""
    return _unit_load(_cubes(FICHERA_CUBES), 0.3979688477)


def isotropic_stress(u: Any, young: float, poisson: float) -> Any:
    """Return the stress of a displacement in 3D, given Young's modulus and Poisson's ratio."""
    strain = ufl.sym(ufl.grad(u))
    dilation = poisson / (1 - 2 * poisson) * ufl.tr(strain)
    return young / (1 + poisson) * (strain + dilation * ufl.Identity(3))


def _clamped_beam(divisions: tuple[int, int, int]) -> tuple[dmesh.Mesh, Dirichlet]:
    box = [[0, 0, 0], [1, 0.2, 0.2]]
    mesh = dmesh.create_box(meshes.WORLD, box, divisions, dmesh.CellType.hexahedron)
    wall = dmesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[0], 0))
    return mesh, Dirichlet(0.0, wall)


def beam(divisions: tuple[int, int, int] = (20, 6, 6)) -> Case:
    """Return a 1 × 0.2 × 0.2 beam with μ = 1 and ν = 0.3, clamped at one end, under unit weight."""
    mesh, clamp = _clamped_beam(divisions)
    u, v, _ = arguments(mesh, shape=(3,))
    a = ufl.inner(isotropic_stress(u, 2.6, 0.3), ufl.grad(v)) * dx
    return Case(Problem(a, -v[2] * dx, [clamp]))


def rubber_beam(divisions: tuple[int, int, int] = (20, 6, 6)) -> Case:
    """Return the beam as a neo-Hookean body, whose weight bends it by a fifth of its length."""
    mesh, clamp = _clamped_beam(divisions)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (3,))))
    deformation = ufl.Identity(3) + ufl.grad(u)
    dilation = ufl.ln(ufl.det(deformation))
    energy = (ufl.inner(deformation, deformation) - 3) / 2 - dilation + 0.75 * dilation**2
    residual = ufl.derivative((energy + 0.0138 * u[2]) * dx, u)
    return Case(NonlinearProblem(residual, u, [clamp]))


def bracket(size: float = 8.0) -> Case:
    """Return a steel angle in mm, on curved tetrahedra: held in its bolt hole, pulled on top."""

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        legs, _ = occ.fuse(
            [(3, occ.addBox(0, 0, 0, 60, 40, 8))], [(3, occ.addBox(0, 0, 0, 8, 40, 50))]
        )
        body, _ = occ.cut(legs, [(3, occ.addCylinder(38, 20, -1, 0, 0, 10, 6))])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in body], name="steel")
        for name, box in ("hole", (31, 13, -1, 45, 27, 9)), ("top", (-1, -1, 49, 9, 41, 51)):
            faces = gmsh.model.getEntitiesInBoundingBox(*box, dim=2)
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)

    options = {"Mesh.MeshSizeMax": size, "Mesh.MeshSizeFromCurvature": 12}
    domain = meshes.generate(build, order=2, options=options)
    u, v, _ = arguments(domain.mesh, shape=(3,))
    a = ufl.inner(isotropic_stress(u, 210e3, 0.3), ufl.grad(v)) * dx
    return Case(Problem(a, -2.0 * v[0] * domain.ds("top"), [Dirichlet(0.0, domain.facets("hole"))]))
