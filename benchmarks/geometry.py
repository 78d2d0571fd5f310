"""Numbers that depend on the true geometry, beside their references. Run on one core."""

import re
import tempfile
import time
from pathlib import Path

import hybridfe as hf
import numpy as np
import ufl
from common import ROOT, row
from dolfinx import fem
from hybridfe.mesh.compat import linear_problem
from hybridfe.paper.baseline import CHOLESKY

MEMBRANE = """Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {3.25, 0, 0};
Point(4) = {0, 2.75, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Ellipse(2) = {3, 1, 3, 4}; Line(3) = {4, 5}; Ellipse(4) = {5, 1, 2, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface(1) = {1};
Physical Curve(1) = {1}; Physical Curve(2) = {2}; Physical Curve(3) = {3};
"""
COAX = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 3}; Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Physical Surface(1) = {3};
Physical Curve(1) = Curve In BoundingBox{-2, -2, -1, 2, 2, 1};
"""
# NAFEMS gives 92.7. The further digits are the limit of solves on cells of degree 10.
MEMBRANE_STRESS = 92.658180063
CROTCH = (20, 0, 6)


def drawn(script, **options):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "part.geo")).write_text(script)
        return hf.read_mesh(path, **options)


def elastic(domain, degree, dilation):
    """Return the trial and the test function, and the stress for a shear modulus of 1/2."""
    dim = domain.mesh.topology.dim
    space = fem.functionspace(domain.mesh, ("Lagrange", degree, (dim,)))

    def stress(w):
        return ufl.sym(ufl.grad(w)) + dilation * ufl.div(w) * ufl.Identity(dim)

    return ufl.TrialFunction(space), ufl.TestFunction(space), stress


def membrane(domain):
    u, v, stress = elastic(domain, 1, 3 / 7)
    load = 10 * ufl.dot(ufl.FacetNormal(domain.mesh), v) * domain.ds(2)
    bcs = [hf.Dirichlet(0.0, domain.facets(tag), component=i) for i, tag in enumerate([3, 1])]
    problem = hf.Problem(ufl.inner(stress(u), ufl.grad(v)) * domain.dx(), load, bcs)
    solution = hf.solve(problem, tol=1e-8)
    (gradient,) = solution.gradient([[2, 0]])
    return solution, (gradient[1, 1] + 3 / 7 * np.trace(gradient)) / MEMBRANE_STRESS - 1


def coax(domain):
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    a = ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx
    bcs = [hf.Dirichlet(0.0), hf.Dirichlet(1.0, domain.facets(1))]
    solution = hf.solve(hf.Problem(a, None, bcs), tol=1e-8)
    return solution, solution.reaction(domain.facets(1)) * np.log(3) / (2 * np.pi) - 1


def cross_bore(part, degree):
    """Return the forms of demos/cross_bore.py in mm and MPa, its planes and its stress."""
    u, v, stress = elastic(part, degree, 3 / 4)
    pressure = -50 * ufl.dot(ufl.FacetNormal(part.mesh), v)
    load = pressure * part.ds(part.pick((14, 14, 30), (30, 4, 4)))
    load += 50 / 3 * v[2] * part.ds(part.pick((20, 20, 60)))
    planes = [part.facets(tag) for tag in part.pick((0, 30, 30), (30, 0, 30), (20, 20, 0))]
    return ufl.inner(stress(u), ufl.grad(v)) * part.dx()(degree=2 * degree), load, planes, stress


def by_dolfinx(size):
    """Return the unknowns and the hoop stress of P3 on cubic cells of a size at the crotch."""
    script = (ROOT / "meshes/cross_bore.geo").read_text() + (
        f'Field[1] = MathEval; Field[1].F = "{size} + 0.3 * sqrt((x-20)^2 + y^2 + (z-6)^2)";\n'
        "Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0; Mesh.ElementOrder = 3;\n"
        "Mesh.MeshSizeFromCurvature = 16; Physical Volume(1) = {4}; faces() = Surface{:};\n"
        "For i In {0:#faces() - 1}\nPhysical Surface(i + 1) = {faces(i)};\nEndFor\n"
    )
    part = drawn(script)
    a, load, planes, stress = cross_bore(part, 3)
    space = a.arguments()[0].ufl_function_space()
    dofs = [fem.locate_dofs_topological(space.sub(i), 2, own) for i, own in enumerate(planes)]
    bcs = [fem.dirichletbc(0.0, own, space.sub(i)) for i, own in enumerate(dofs)]
    solution = linear_problem(a, load, bcs, CHOLESKY).solve()
    target = fem.functionspace(part.mesh, ("DG", 1))
    hoop = fem.Function(target)
    hoop.interpolate(fem.Expression(stress(solution)[1, 1], np.eye(4, 3, -1)))
    there = np.linalg.norm(target.tabulate_dof_coordinates() - CROTCH, axis=1) < 1e-6
    return len(solution.x.array), hoop.x.array[there].mean()


for name, script, study in ("membrane", MEMBRANE, membrane), ("coax", COAX, coax):
    for cells, ending in ("exact", ""), ("quadratic", "Mesh.ElementOrder = 2;\n"), ("straight", ""):
        domain = drawn(script + ending, exact=cells == "exact")
        runs = []
        for _ in range(3):
            started = time.perf_counter()
            solution, error = study(domain)
            runs.append(time.perf_counter() - started)
        said = ", ".join(re.findall(r"about\s+(\de[-+]\d+)", str(solution)))
        row(name, cells, f"{abs(error):.0e}", said, f"{np.median(runs):.2f}")

part = hf.read_mesh(ROOT / "meshes/cross_bore.step")
a, load, planes, _ = cross_bore(part, 1)
bcs = [hf.Dirichlet(0.0, own, component=i) for i, own in enumerate(planes)]
for tol in 1e-2, 1e-3, 3e-4, 1e-4:
    solution = hf.solve(hf.Problem(a, load, bcs), tol=tol)
    (gradient,) = solution.gradient([CROTCH])
    hoop = gradient[1, 1] + 3 / 4 * np.trace(gradient)
    seconds = solution.history[-1].seconds
    row(f"tol {tol:.0e}", solution.size, f"{hoop:.2f}", solution.reason, f"{seconds:.1f}")
for size in 1, 0.5, 0.25, 0.12:
    unknowns, hoop = by_dolfinx(size)
    row(f"DOLFINx, size {size}", unknowns, f"{hoop:.2f}")
