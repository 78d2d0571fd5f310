"""Large meshes and hyperelastic solids, beside DOLFINx; and elastic parts on one rank and on two.

Each solve runs in a fresh process with one thread. No time holds the meshing, nor DOLFINx's
compilation of its forms. Arguments choose among the studies: large, rubber, ranks.
"""

import argparse
import json
import os
import resource
import sys
import time

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import ufl
from common import OUTPUT, ROOT, median_run, row
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from hybridfe.fe.factorization import DIRECT
from machine_parts import PARTS
from mpi4py import MPI
from part_problems import Part
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
# The sizes in mm that give the bracket about 10,000, 100,000 and 300,000 cells.
SIZES = 3.4, 1.5, 1.03
TIP = 20, 0.5, 0.5


def gigabytes():
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX) * 1024 / 1e9


def timed(work):
    """Return what `work` returns, with its seconds and the memory before and after it."""
    before = gigabytes()
    started = time.perf_counter()
    found = work()
    return found | {"seconds": time.perf_counter() - started, "before": before, "GB": gigabytes()}


def solved(problem, tol, goals=None):
    def work():
        solution = hf.solve(problem, goals=goals, tol=tol, max_time=300)
        values = [goal.value for goal in solution.goals.values()]
        return {"values": values, "estimate": solution.estimate, "size": solution.size}

    cells = problem.space.mesh.topology.index_map(problem.space.mesh.topology.dim).size_global
    return timed(work) | {"cells": cells}


def quadratic_bracket(size, degree=1):
    """The bracket on the 10-node tetrahedra that gmsh saves, with a group for each face."""
    path = OUTPUT / f"bracket-{size}.geo"
    if WORLD.rank == 0:
        OUTPUT.mkdir(parents=True, exist_ok=True)
        path.write_text(
            f'Include "{ROOT}/meshes/wall_bracket.geo";\n'
            "faces() = Surface{:};\n"
            "For n In {0 : #faces() - 1}\n Physical Surface(n + 1) = {faces(n)};\nEndFor\n"
            "Physical Volume(1) = Volume{:};\n"
            f"Mesh.ElementOrder = 2;\nMesh.MeshSizeMax = {size};\n"
        )
    return Part("bracket", degree, domain=hf.read_mesh(path))


def our_large(size):
    part = quadratic_bracket(size)
    return solved(part.static(), 1e-2, {"deflection": part.goals()["deflection"]})


def their_large(size):
    """P2 with conjugate gradients and GAMG, which knows the rigid motions."""
    part = quadratic_bracket(size, 2)
    space = part.u.ufl_function_space()
    a = fem.form(ufl.inner(part.stress(part.u), ufl.grad(part.v)) * ufl.dx(degree=2))
    L = fem.form(part.L)
    force = np.linalg.norm(part.traction) * fem.assemble_scalar(fem.form(1 * part.ds))

    def work():
        bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, part.fixed), space)
        matrix = petsc.assemble_matrix(a, bcs=[bc])
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        x = PETSc.Vec().createWithArray(space.tabulate_dof_coordinates().ravel(), bsize=3)
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(x))
        load = petsc.assemble_vector(L)
        bc.set(load.array_w)
        solver = PETSc.KSP().create()
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setTolerances(rtol=1e-5)
        u = matrix.createVecRight()
        solver.solve(load, u)
        return {"values": [u.dot(load) / force]}

    return timed(work)


def neo_hookean(strain, mu, lame):
    """Return the first Piola–Kirchhoff stress for a gradient of the displacement."""
    F = ufl.Identity(strain.ufl_shape[0]) + strain
    return mu * F + (lame * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T


def beam(degree):
    """The cantilever of J. S. Dokken's DOLFINx tutorial, under an end traction of 1.5."""
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [20, 1, 1]], [20, 5, 5], dmesh.CellType.hexahedron)
    space = fem.functionspace(mesh, ("Lagrange", degree, (3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    wall, end = (
        dmesh.locate_entities_boundary(mesh, 2, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 20)
    )
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 2, np.sort(end), 1))
    stress = neo_hookean(ufl.grad(u), 1e4 / 2.6, 3e3 / 1.3 / 0.4)
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2 * degree) + 1.5 * v[2] * ds(1)
    return F, u, [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, wall), space)]


def our_beam():
    goals = {"tip": hf.PointValue(TIP, lambda u: u[2])}
    return solved(hf.NonlinearProblem(*beam(1)), 1e-3, goals)


def their_beam(degree):
    F, u, bcs = beam(degree)
    options = DIRECT | {"pc_type": "cholesky", "snes_linesearch_type": "none", "snes_rtol": 1e-8}
    problem = petsc.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="b", petsc_options=options)
    mesh = u.function_space.mesh
    centres = dmesh.compute_midpoints(mesh, 3, np.arange(mesh.topology.index_map(3).size_local))
    cell = np.linalg.norm(centres - TIP, axis=1).argmin()
    return timed(lambda: {"values": [problem.solve().eval([TIP], [cell])[2]]})


def our_cell(name, with_goal):
    """A periodic cell with a ten times stiffer inclusion, stretched by 10% and sheared by 20%."""
    path = ROOT / ("meshes/cell.geo" if name == "fibre" else "benchmarks/parts/particle.geo")
    domain = hf.read_mesh(path, exact=True)
    dim = domain.mesh.topology.dim
    mu = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    mu.x.array[:] = 1
    mu.x.array[domain.cells(name)] = 10
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (dim,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    mean = np.zeros((dim, dim))
    mean[0, :2] = 0.1, 0.2

    def stress(u):
        return neo_hookean(ufl.as_matrix(mean) + ufl.grad(u), mu, 1.5 * mu)

    problem = hf.NonlinearProblem(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, u, domain.periodic)
    goals = {"shear": hf.Integral(lambda u: stress(u)[0, 1] * ufl.dx)}
    return solved(problem, 1e-3, goals if with_goal else None)


def our_part(name):
    if name == "lid":
        part = Part(name)
        return solved(part.static(), 2e-3, part.goals())
    return solved(hf.gallery.get(name).problem, 1e-3)


def job(function, *arguments, ranks=1, repeats=1):
    """Return the run of median time, with the worst time."""
    given = json.dumps([function.__name__, *arguments])
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    name = "-".join(map(str, ["heavy", function.__name__, *arguments, ranks]))
    return median_run(name, [*launcher, sys.executable, __file__, "--job", given], repeats)


def error_of(run, right):
    return f"{abs(run['values'][0] / right - 1):.1e}"


def large(_):
    row("Cells", "Error (stated)", "Seconds", "GB (before)", "DOLFINx: error, seconds, GB", "Ratio")
    right = PARTS["bracket"]["static"][0]
    for size in SIZES:
        ours, theirs = job(our_large, size), job(their_large, size)
        row(
            f"{ours['cells']:,}",
            f"{error_of(ours, right)} ({ours['estimate']:.1e})",
            f"{ours['seconds']:.1f}",
            f"{ours['GB']:.2f} ({ours['before']:.2f})",
            f"{error_of(theirs, right)}, {theirs['seconds']:.1f}, {theirs['GB']:.1f}",
            f"{ours['seconds'] / theirs['seconds']:.2f}",
        )


def rubber(repeats):
    row("Solver", "Tip", "Stated error", "Seconds (worst)")
    runs = {"hybridfe": job(our_beam, repeats=repeats)}
    runs |= {"Q2": job(their_beam, 2, repeats=repeats), "Q3": job(their_beam, 3)}
    for name, run in runs.items():
        seconds = f"{run['seconds']:.1f} ({run['worst']:.1f})"
        row(name, f"{run['values'][0]:.5f}", f"{run.get('estimate', np.nan):.1e}", seconds)
    row("Cell", "Asked for", "Estimate", "Unknowns", "Seconds")
    for name in "fibre", "particle":
        for with_goal in True, False:
            run = job(our_cell, name, with_goal)
            asked = "the mean shear stress" if with_goal else "the energy norm"
            row(name, asked, f"{run['estimate']:.1e}", run["size"], f"{run['seconds']:.1f}")


def ranks(repeats):
    row("Solve", "Unknowns", "1 rank: seconds (worst), GB", "2 ranks", "Speed-up")
    solves = {"fine mesh": (our_large, SIZES[1])} | {n: (our_part, n) for n in ("lid", "bracket")}
    for name, given in solves.items():
        one, two = (job(*given, ranks=count, repeats=repeats) for count in (1, 2))
        both = (f"{run['seconds']:.1f} ({run['worst']:.1f}), {run['GB']:.1f}" for run in (one, two))
        row(name, f"{one['size']:,}", *both, f"{one['seconds'] / two['seconds']:.2f}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (large, rubber, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.job:
        result = globals()[chosen.job[0]](*chosen.job[1:])
        if WORLD.rank == 0:
            print(json.dumps(result))
    else:
        for study in chosen.studies:
            studies[study](chosen.repeats)
