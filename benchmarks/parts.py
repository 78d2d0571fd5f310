"""Machine parts to their tolerances, beside NGSolve and DOLFINx at their best settings.

Each solve runs in a fresh process on one core, and no time holds the meshing. For each degree, a
peer's mesh is refined until its numbers meet the tolerance, or until it is slower than its best
setting so far. With --references, hybridfe finds the reference values instead.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from functools import partial
from itertools import product
from math import inf

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import ufl
from common import OUTPUT, ROOT, row, store
from dolfinx import fem
from hybridfe.fe.factorization import DIRECT
from hybridfe.mesh import compat
from machine_parts import FREQUENCY_TOL, PARTS, drawing_of
from part_problems import Part

SIZES = 30, 20, 14, 10, 7, 5, 3.5
# A peer's search gives up on a degree once a solve takes more seconds than these.
LONGEST = 10


def by_hybridfe(name, kind, tol, runs):
    part = Part(name)
    seconds = []
    for _ in range(runs):
        if kind == "modes":
            problem, goals, asked = part.vibration(), "values", 2 * tol
        else:
            problem, goals, asked = part.static(), part.goals(), tol
        started = time.perf_counter()
        solution = hf.solve(problem, goals=goals, tol=asked, max_time=120)
        seconds.append(time.perf_counter() - started)
    if kind == "modes":
        values = np.sqrt(solution.values) / (2 * np.pi)
        stated = solution.estimates / solution.values / 2
    else:
        values, stated = np.transpose([(g.value, g.relative) for g in solution.goals.values()])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"values": list(values), "stated": list(stated), "seconds": seconds, "GB": peak}


def by_dolfinx(name, size, degree):
    """Solve on hybridfe's exact cells with MUMPS. The time leaves out compiling the forms."""
    part = Part(name, degree, size=size)
    space = part.u.ufl_function_space()
    mesh = space.mesh
    a = ufl.inner(part.stress(part.u), ufl.grad(part.v)) * ufl.dx(degree=2 * degree)
    ds = part.ds(degree=2 * degree)
    load = ufl.dot(ufl.as_vector(part.traction), part.v) * ds
    bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, part.fixed), space)
    problem = compat.linear_problem(a, load, [bc], DIRECT | {"pc_type": "cholesky"})
    started = time.perf_counter()
    u = problem.solve()
    seconds = time.perf_counter() - started
    force = np.linalg.norm(part.traction) * fem.assemble_scalar(fem.form(1 * ds))
    values = [fem.assemble_scalar(fem.form(ufl.action(load, u))) / force]
    if "watched" in part.data:
        stress = fem.Function(fem.functionspace(mesh, ("DG", degree + 1)))
        stress.interpolate(
            fem.Expression(part.von_mises(u), stress.function_space.element.basix_element.points)
        )
        nodes = fem.functionspace(mesh, ("Lagrange", degree + 1))
        watched = part.domain.facets(part.domain.pick(part.data["watched"]))
        on_face = np.isin(nodes.dofmap.list, fem.locate_dofs_topological(nodes, 2, watched))
        values.append(stress.x.array[stress.function_space.dofmap.list[on_face]].max())
    return {"values": values, "seconds": seconds}


def in_process(*command):
    return json.loads(subprocess.check_output(list(map(str, command))).splitlines()[-1])


def job(function, *arguments):
    return in_process(
        sys.executable, __file__, "--job", json.dumps([function.__name__, *arguments])
    )


def step_file(name):
    path = OUTPUT / f"{name}.step"
    OUTPUT.mkdir(parents=True, exist_ok=True)
    script = "import gmsh, sys; gmsh.initialize(); gmsh.open(sys.argv[1]); gmsh.write(sys.argv[2])"
    subprocess.run(
        [sys.executable, "-c", script, drawing_of(name), path], check=True, capture_output=True
    )
    return path


def error_of(run, right):
    return np.abs(np.divide(run["values"], right) - 1)


def best_setting(solve, choices, sizes, right, tol):
    """Return the quickest run that meets `tol`, with its setting; or None if there is none."""
    best = None
    for choice in choices:
        for size in sizes:
            run = solve(size, *choice) | {"setting": ":".join(map(str, (size, *choice)))}
            run["error"] = error_of(run, right).max()
            if run["seconds"] > (best["seconds"] if best else inf):
                break
            if run["error"] <= tol:
                best = run
            if run["error"] <= tol or run["seconds"] > LONGEST:
                break
    return best


def race(name, kind, python):
    right = PARTS[name][kind]
    tol = FREQUENCY_TOL if kind == "modes" else PARTS[name]["tol"]
    ours = job(by_hybridfe, name, kind, tol, 2)
    peer = python, ROOT / "benchmarks/ngsolve_parts.py", name, step_file(name), kind
    # Grading towards the clamped edges pays only in rubber.
    choices = product((4, 3, 5), (0, 2) if PARTS[name]["poisson"] > 0.45 else (0,))
    peers = [best_setting(partial(in_process, *peer), choices, SIZES, right, tol)]
    if kind == "static":
        solve = partial(job, by_dolfinx, name)
        peers.append(best_setting(solve, [(4,), (3,)], SIZES[1::2], right, tol))
    store(f"parts-{name}-{kind}", [ours, *peers])
    first, warm = ours["seconds"]
    worst = error_of(ours, right).argmax()
    errors = f"{error_of(ours, right)[worst]:.1e} ({ours['stated'][worst]:.1e})"
    theirs = [
        f"{run['setting']}, {run['error']:.1e}, {run['seconds']:.1f}" if run else "none"
        for run in peers
    ]
    ratio = f"{warm / peers[0]['seconds']:.2f}" if peers[0] else ""
    row(
        f"{name}, {kind}",
        tol,
        errors,
        f"{warm:.1f} ({first:.1f})",
        f"{ours['GB']:.1f}",
        theirs[0],
        ratio,
        *theirs[1:] or [""],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--python", default=sys.executable, help="an interpreter with NGSolve")
    parser.add_argument("--references", action="store_true")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.job:
        print(json.dumps(globals()[chosen.job[0]](*chosen.job[1:])))
        sys.exit()
    if not chosen.references:
        row("Part", "tol", "Error (stated)", "Seconds (first)", "GB", "NGSolve", "Ratio", "DOLFINx")
    for kind, name in product(("static", "modes"), chosen.parts):
        if kind in PARTS[name] and chosen.references:
            tol = FREQUENCY_TOL if kind == "modes" else PARTS[name]["tol"]
            row(name, kind, job(by_hybridfe, name, kind, tol / 8, 1))
        elif kind in PARTS[name]:
            race(name, kind, chosen.python)
