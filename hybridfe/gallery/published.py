"""Engineering benchmarks, with the numbers that each asks for and their reference values.

A reference is *published* if the benchmark's authors give it, and a *series* value if it comes from
a series or a least-squares fit that does not use hybridfe.
"""

from math import pi, sqrt
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.goals import Goal, Integral, Intensity, Peak, PointValue
from hybridfe.forms.problem import Problem
from hybridfe.gallery.case import Case, arguments, laplace
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.gallery.meshes import WORLD, Polygon, polygons
from hybridfe.mesh.domain import Domain
from hybridfe.mesh.readers.files import read_mesh

# The outline of LE1 and LE10, as the surface 4, at the height z.
_ELLIPSES = """
Disk(1) = {0, 0, z, 3.25, 2.75}; Disk(2) = {0, 0, z, 2, 1}; Rectangle(3) = {0, 0, z, 4, 4};
BooleanIntersection(5) = {Surface{1}; Delete;}{Surface{3}; Delete;};
BooleanDifference(4) = {Surface{5}; Delete;}{Surface{2}; Delete;};
"""


def drawn(script: str) -> Domain:
    """Return the domain of a gmsh script, with exact geometry."""
    with TemporaryDirectory() as folder:
        path = Path(WORLD.bcast(folder), "part.geo")
        if WORLD.rank == 0:
            path.write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        WORLD.barrier()
        return read_mesh(path, exact=True)


def _side(mesh: dmesh.Mesh, axis: int, value: float) -> np.ndarray:
    dim = mesh.topology.dim - 1
    return dmesh.locate_entities_boundary(mesh, dim, lambda x: np.isclose(x[axis], value))


def plane_stress(u: Any, young: float = 210e9, poisson: float = 0.3) -> Any:
    """Return the stress in a thin plate, given Young's modulus and Poisson's ratio."""
    strain = ufl.sym(ufl.grad(u))
    dilation = poisson / (1 - poisson) * ufl.tr(strain)
    return young / (1 + poisson) * (strain + dilation * ufl.Identity(2))


def elliptic_membrane() -> Case:
    """Return NAFEMS LE1 in m and Pa: a quarter of an elliptic ring, pulled outwards by 10 MPa."""
    part = drawn("z = 0;" + _ELLIPSES)
    u, v, _ = arguments(part.mesh, shape=(2,))
    load = 10e6 * ufl.dot(ufl.FacetNormal(part.mesh), v) * part.ds(part.pick((2.3, 1.95)))
    bcs = [Dirichlet(0.0, _side(part.mesh, axis, 0), component=axis) for axis in range(2)]
    problem = Problem(ufl.inner(plane_stress(u), ufl.grad(v)) * part.dx(), load, bcs)
    goals = {"stress at D": PointValue((2, 0), lambda u: plane_stress(u)[1, 1])}
    return Case(problem, goals=goals, references={"stress at D": 92.658180063e6})  # series


def thick_plate() -> Case:
    """Return NAFEMS LE10 in m and Pa: LE1's outline as a thick plate, under 1 MPa.

    It rests on the middle line of its outer face, a support that has infinite energy.
    """
    layers = "a() = Extrude{0, 0, 0.3}{Surface{4};}; Extrude{0, 0, 0.3}{Surface{a(0)};}"
    part = drawn("z = -0.3;" + _ELLIPSES + layers)
    mesh = part.mesh
    u, v, _ = arguments(mesh, shape=(3,))
    outer = part.facets(part.pick((2.3, 1.95, -0.15), (2.3, 1.95, 0.15)))
    bcs: list[Any] = [Dirichlet(0.0, _side(mesh, axis, 0), component=axis) for axis in range(2)]
    bcs += [Dirichlet(0.0, outer, component=axis) for axis in range(2)]

    def on_line(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[2], 0) & np.isclose(np.hypot(x[0] / 3.25, x[1] / 2.75), 1)

    vertical = u.ufl_function_space().sub(2)
    edges = dmesh.locate_entities(mesh, 1, on_line)
    mesh.topology.create_connectivity(1, 3)
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(vertical, 1, edges), vertical))

    def stress(u: Any) -> Any:
        return isotropic_stress(u, 210e9, 0.3)

    load = -1e6 * v[2] * part.ds(part.pick((1.8, 1.4, 0.3)))
    problem = Problem(ufl.inner(stress(u), ufl.grad(v)) * part.dx(), load, bcs)
    goals = {"stress at D": PointValue((2, 0, 0.3), lambda u: stress(u)[1, 1])}
    return Case(problem, goals=goals, references={"stress at D": -5.38e6})  # published


def roof() -> Case:
    """Return case 2 of ISO 10211 in m: an insulated roof that an aluminium profile bridges."""
    millimetres: dict[str, list[tuple[float, float]]] = {
        "concrete": [(0, 41.5), (15, 41.5), (500, 41.5), (500, 47.5), (0, 47.5)],
        "wood": [(0, 36.5), (15, 36.5), (15, 41.5), (0, 41.5)],
        "aluminium": [
            *[(0, 0), (500, 0), (500, 1.5), (1.5, 1.5)],
            *[(1.5, 35), (15, 35), (15, 36.5), (0, 36.5)],
        ],
        "insulation": [
            *[(1.5, 1.5), (500, 1.5), (500, 41.5), (15, 41.5)],
            *[(15, 36.5), (15, 35), (1.5, 35)],
        ],
    }
    regions = {name: [[(x / 1e3, y / 1e3) for x, y in own]] for name, own in millimetres.items()}
    sides: dict[str, Polygon] = {
        "outside": [(0.5, 0.0475), (0, 0.0475)],
        "inside": [(0, 0), (0.5, 0)],
    }
    domain = polygons(regions, 0.02, sides)
    u, v, _ = arguments(domain.mesh)
    inside = domain.ds("inside")
    a = u * v / 0.06 * domain.ds("outside") + u * v / 0.11 * inside
    for name, k in zip(regions, (1.15, 0.12, 230, 0.029), strict=True):
        a += k * laplace(u, v) * domain.dx(name)
    published = {
        "A": (0, 47.5, 7.1),
        "B": (500, 47.5, 0.8),
        "C": (0, 41.5, 7.9),
        "D": (15, 41.5, 6.3),
        "F": (0, 36.5, 16.4),
        "H": (0, 0, 16.8),
        "I": (500, 0, 18.3),
    }
    goals: dict[str, Goal] = {"flow": Integral(lambda u: (20 - u) / 0.11 * inside)}
    goals |= {name: PointValue((x / 1e3, y / 1e3)) for name, (x, y, _) in published.items()}
    references = {"flow": 9.5} | {name: value for name, (_, _, value) in published.items()}
    return Case(Problem(a, 20 / 0.11 * v * inside), goals=goals, references=references)


def iron_bar() -> Case:
    """Return case 4 of ISO 10211 in m: an iron bar through a layer of insulation."""
    part = drawn(
        "Box(1) = {-0.5, -0.5, 0, 1, 1, 0.2}; Box(2) = {-0.05, -0.025, 0, 0.1, 0.05, 0.6};\n"
        "BooleanFragments{Volume{1, 2}; Delete;}{}"
    )
    u, v, _ = arguments(part.mesh)
    iron = part.dx(part.pick((0, 0, 0.1), (0, 0, 0.4), cells=True))
    insulation = part.dx(part.pick((0.3, 0.3, 0.1), cells=True))
    cold = part.pick((0, 0, 0), (0.3, 0.3, 0))
    bar = [(0, 0, 0.6), (0.05, 0, 0.4), (-0.05, 0, 0.4), (0, 0.025, 0.4), (0, -0.025, 0.4)]
    warm = part.ds(part.pick((0.3, 0.3, 0.2), *bar))
    a = 50 * laplace(u, v) * iron + 0.1 * laplace(u, v) * insulation
    a += u * v / 0.1 * part.ds(cold) + u * v / 0.1 * warm
    goals: dict[str, Goal] = {
        "flow": Integral(lambda u: u / 0.1 * part.ds(cold)),
        "peak": Peak(None, part.facets(cold)),
    }
    references = {"flow": 0.540, "peak": 0.805}  # published
    return Case(Problem(a, v / 0.1 * warm), goals=goals, references=references)


def long_rectangle() -> Case:
    """Return problem 10 of SIAM's 100-digit challenge: Δu = 0 in 10 × 1, with u = 1 on its ends."""
    mesh = dmesh.create_rectangle(WORLD, [[-5, -0.5], [5, 0.5]], [20, 2])
    u, v, _ = arguments(mesh)
    ends = np.concatenate([_side(mesh, 0, -5), _side(mesh, 0, 5)])
    problem = Problem(laplace(u, v) * ufl.dx, None, [Dirichlet(0.0), Dirichlet(1.0, ends)])
    references = {"centre": 3.8375879792512e-7}  # published
    return Case(problem, goals={"centre": PointValue((0, 0))}, references=references)


def cracked_square(is_central: bool) -> Case:
    """Return a square under unit tension, with a crack half as long as the square is wide.

    The crack runs from x = 0 to 1/2 on the symmetry plane y = 0. The mesh holds half of the square
    with an edge crack, and a quarter of the one with a central crack.
    """
    height = 1.0 if is_central else 0.5
    outline = [(0.0, 0.0), (0.5, 0.0), (1.0, 0.0), (1.0, height), (0.0, height)]
    domain = polygons({"plate": [outline]}, 0.25, {"ligament": outline[1:3], "end": outline[3:]})
    u, v, _ = arguments(domain.mesh, shape=(2,))
    bcs: list[Any] = [Dirichlet(0.0, domain.facets("ligament"), component=1)]
    if is_central:
        bcs.append(Dirichlet(0.0, _side(domain.mesh, 0, 0), component=0))
    else:  # one vertex stops the plate from sliding, and carries no load
        corner = dmesh.locate_entities(domain.mesh, 0, lambda x: np.hypot(x[0] - 1, x[1]) < 1e-9)
        across = u.ufl_function_space().sub(0)
        domain.mesh.topology.create_connectivity(0, 2)
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(across, 0, corner), across))
    a = ufl.inner(plane_stress(u), ufl.grad(v)) * domain.dx()
    factor = 1.33371216 if is_central else 3.00877  # series
    references = {"K": np.array([factor * sqrt(pi / 2), 0])}
    problem = Problem(a, v[1] * domain.ds("end"), bcs)
    return Case(problem, goals={"K": Intensity((0.5, 0))}, references=references)
