"""Solids and fine meshes: beside NGSolve's hp method, and beside DOLFINx.

Each solve runs in a fresh process, so that its peak of memory is its own. The process has one
thread unless the study says otherwise, and has solved a small problem before. Arguments choose
among the studies: peer, parts, fine.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import hybridfe as hf
import numpy as np
import ufl
from common import ROOT, median_run, row
from dolfinx import fem
from dolfinx import mesh as dmesh
from hybridfe.mesh import compat
from hybridfe.fe.factorization import DIRECT
from hybridfe.gallery import everyday
from hybridfe.gallery.errors import energy_error
from hybridfe.gallery.case import arguments
from hybridfe.gallery.case import laplace

CASES = {
    "cube": everyday.unit_cube,
    "Fichera": everyday.fichera_corner,
    "beam": everyday.beam,
    "rubber beam": everyday.rubber_beam,
    "bracket": everyday.bracket,
    "L 22k": partial(everyday.l_shape, 0.018),
    "L 49k": partial(everyday.l_shape, 0.012),
    "L 490k": partial(everyday.l_shape, 0.0038),
    "cube 25k": partial(everyday.unit_cube, 16),
}


def measure_here(name, tol, degree):
    """hybridfe to `tol`; or, with a degree, DOLFINx on the same mesh."""
    case = CASES[name]()
    mesh = case.problem.space.mesh
    dim = mesh.topology.dim
    if degree:
        u, v, _ = arguments(mesh, degree)
        mesh.topology.create_connectivity(dim - 1, dim)
        space, facets = u.ufl_function_space(), dmesh.exterior_facet_indices(mesh.topology)
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, facets), space)]
        a, load = laplace(u, v) * ufl.dx, v * ufl.dx
        fem.form([a, load])  # compiles them
        for _ in range(1 + (degree == 1)):  # PETSc's first use would show in so short a time
            started = time.perf_counter()
            function = compat.linear_problem(a, load, bcs, DIRECT).solve()
        seconds = time.perf_counter() - started
        compliance = fem.assemble_scalar(fem.form(function * ufl.dx))
        return {"seconds": seconds, "error": abs(1 - compliance / case.compliance) ** 0.5}
    warnings.simplefilter("ignore", hf.ConvergenceWarning)
    hf.solve((everyday.l_shape() if dim == 2 else everyday.unit_cube()).problem, tol=0.1)
    started = time.perf_counter()
    solution = hf.solve(case.problem, tol=tol, max_time=None if name == "L 490k" else 60)
    seconds = time.perf_counter() - started
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return {
        "seconds": seconds,
        "GB": peak * 1024 / 1e9,
        "reason": solution.reason,
        "estimate": solution.estimate,
        "error": energy_error(case, solution) if case.compliance else np.nan,
        "size": solution.size,
    }


def measure(name, tol=0.0, degree=0, threads=1, repeats=1):
    """The run of median time, with the worst time."""
    command = [sys.executable, __file__, "--job", json.dumps([name, tol, degree])]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    return median_run(f"solids-{name}-{tol}-{degree}-{threads}", command, repeats, environment)


HEAD = "Problem", "tol", "reason", "estimate", "error", "unknowns", "GB", "seconds (worst)"


def report(name, tol, run, *further):
    errors = f"{run['estimate']:.1e}", f"{run['error']:.1e}"
    seconds = f"{run['seconds']:.2f} ({run['worst']:.2f})"
    row(name, tol, run["reason"], *errors, run["size"], f"{run['GB']:.1f}", seconds, *further)


def peer(options):
    row(*HEAD, "NGSolve", "error", "seconds", "ratio")
    races = ("cube", 5e-4, [(0, 0, 0)], 4), ("Fichera", 1e-3, everyday.FICHERA_CUBES, 5)
    for name, tol, cubes, layers in races:
        ours = measure(name, tol, repeats=options.repeats)
        # NGSolve's grading fails on a coarser mesh.
        given = {"cubes": cubes, "size": 0.8, "grading": 0.25, "layers": layers, "degree": 6}
        given |= {"conductivities": 1.0, "cooling": 0, "repeats": 1}
        command = [options.python, ROOT / "benchmarks/ngsolve_peer.py"]
        output = subprocess.check_output(command, input=json.dumps(given), text=True)
        (theirs,) = json.loads(output.splitlines()[-1])
        error = abs(1 - theirs["compliance"] / CASES[name]().compliance) ** 0.5
        times = f"{theirs['seconds']:.1f}", f"{ours['seconds'] / theirs['seconds']:.2f}"
        report(name, tol, ours, f"{layers}:6", f"{error:.1e}", *times)
    for name, tol in ("cube", 5e-5), ("Fichera", 3e-4):
        report(name, tol, measure(name, tol, threads=2), "two threads")


def parts(_):
    row(*HEAD)
    for name in "beam", "rubber beam", "bracket":
        report(name, 1e-3, measure(name, 1e-3))


def fine(options):
    row(*HEAD, "DOLFINx", "error", "seconds", "ratio")
    races = ("L 22k", 0.1, 1), ("cube 25k", 0.2, 1), ("L 49k", 1e-6, 3), ("cube 25k", 1e-3, 3)
    for name, tol, degree in races:
        repeats = options.repeats if degree == 1 else 1
        ours, theirs = (
            measure(name, tol, repeats=repeats),
            measure(name, 0, degree, repeats=repeats),
        )
        times = f"{theirs['seconds']:.2f}", f"{ours['seconds'] / theirs['seconds']:.1f}"
        report(name, tol, ours, f"P{degree}", f"{theirs['error']:.1e}", *times)
    for name in "L 49k", "L 490k":
        report(name, 1e-4, measure(name, 1e-4))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (peer, parts, fine)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--python", default=sys.executable, help="an interpreter with NGSolve")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.job:
        print(json.dumps(measure_here(*chosen.job)))
    else:
        for study in chosen.studies:
            studies[study](chosen)
