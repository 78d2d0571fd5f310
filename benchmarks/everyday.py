"""Everyday drawings on one core: hybridfe beside NGSolve's hp method, and on to the default tol.

Our time is a whole warm solve with its estimate, and NGSolve's a single solve at the quickest
setting that a search finds for the same `tol`. Both are medians. NGSolve comes with the extra
"peers"; `--python` may name another interpreter that has it. Arguments choose among the studies:
peer, digits, comb, parts.
"""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import hybridfe as hf
import numpy as np
import torch
import ufl
from common import ROOT, row, store
from dolfinx import fem
from hybridfe.gallery import everyday
from hybridfe.gallery import meshes
from hybridfe.gallery.errors import energy_error
from hybridfe.gallery.case import arguments
from hybridfe.gallery.case import laplace

REPEATS = 5
ROUNDS = 3


def drawing(tiles, size, cooling=0.0):
    outlines, conductivities = zip(*tiles, strict=True)
    return {
        "outlines": outlines,
        "conductivities": conductivities,
        "size": size,
        "cooling": cooling,
        "repeats": REPEATS,
    }


RACES = {
    "L": (1e-6, drawing([(meshes.L_SHAPE, 1.0)], 0.5)),
    "fins": (1e-6, drawing([(everyday.comb_outline(6), 1.0)], 1.5, cooling=0.01)),
    "snowflake": (1e-6, drawing([(everyday.snowflake_outline(), 1.0)], 0.3)),
    "checker4": (1e-5, drawing(everyday.checker_tiles(4), 0.25)),
    "checker8": (1e-5, drawing(everyday.checker_tiles(8), 0.25)),
}


def timed(case, repeats, **options):
    """The solution, the median and the worst time after a first solve, and that solve's time."""
    torch.set_num_threads(1)
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        solution = hf.solve(case.problem, **options)
        times.append(time.perf_counter() - started)
    return solution, float(np.median(times[1:])), max(times[1:]), times[0]


def by_hybridfe(name, tol):
    case = hf.gallery.get(name)
    solution, *times = timed(case, REPEATS, tol=tol)
    return energy_error(case, solution), solution.size, *times


def by_ngsolve(python, given):
    command = [python, ROOT / "benchmarks/ngsolve_peer.py"]
    output = subprocess.check_output(command, input=json.dumps(given), text=True)
    return json.loads(output.splitlines()[-1])


def peer(python):
    row(
        "Problem",
        "tol",
        "error",
        "unknowns",
        "seconds (worst; first)",
        "NGSolve",
        "error",
        "unknowns",
        "seconds",
        "ratio",
    )
    for name, (tol, given) in RACES.items():
        case = hf.gallery.get(name)
        given = given | {"tol": tol, "compliance": case.compliance}
        given |= by_ngsolve(python, given | {"repeats": 1})[0]["setting"]
        # The two take turns, so that a slow spell of the machine strikes both.
        ours, runs = [], []
        for _ in range(ROUNDS):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                ours.append(pool.submit(by_hybridfe, name, tol).result())
            runs += by_ngsolve(python, given)
        error, size, seconds, _, first = np.median(ours, axis=0)
        theirs = float(np.median([run["seconds"] for run in runs]))
        store(f"everyday-{name}", {"ours": ours, "peer": runs})
        row(
            name,
            f"{tol:.0e}",
            f"{error:.1e}",
            int(size),
            f"{seconds:.3f} ({max(run[3] for run in ours):.2f}; {first:.2f})",
            ":".join(f"{given[key]:g}" for key in ("size", "grading", "layers", "degree")),
            f"{abs(1 - runs[0]['compliance'] / case.compliance) ** 0.5:.1e}",
            runs[0]["size"],
            f"{theirs:.3f}",
            f"{seconds / theirs:.2f}",
        )


def to_default_tol(name):
    solution, seconds, *_ = timed(hf.gallery.get(name), 1)
    # getrusage would report the parent's peak too.
    status = Path("/proc/self/status").read_text()
    gigabytes = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        name,
        solution.reason,
        f"{solution.estimate:.1e}",
        solution.size,
        f"{seconds:.1f}",
        f"{gigabytes:.1f}",
    )


def digits(_):
    row("Problem", "reason", "estimate", "unknowns", "seconds", "GB")
    # A fresh process for each, so that the peak of memory is its own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for result in pool.map(to_default_tol, [*RACES, "layer", "cook"]):
            store(f"everyday-digits-{result[0]}", result)
            row(*result)


def comb(_):
    row("Fins", "seconds to 1e-6", "seconds to 1e-9")
    times = {}
    for count in (6, 20, 60):
        times[count] = [timed(everyday.fins(count), 3, tol=tol)[1] for tol in (1e-6, 1e-9)]
        store("everyday-comb", times)
        row(count, *(f"{seconds:.2f}" for seconds in times[count]))
    row("exponent", *np.log10(np.divide(times[60], times[6])).round(2))


def magnet():
    """An iron ring between six wires inside and six outside, in a disk of air."""

    def build(gmsh):
        occ = gmsh.model.occ
        centres = np.tile([0.8, 1.4], 6) * np.exp(1j * np.pi / 6 * np.arange(12))
        disks = [occ.addDisk(0, 0, 0, radius, radius) for radius in (5, 1.2, 1)]
        disks += [occ.addDisk(z.real, z.imag, 0, 0.05, 0.05) for z in centres]
        _, parts = occ.fragment([(2, disk) for disk in disks], [])
        occ.synchronize()
        whole, to_rim, bore, *wires = ({tag for _, tag in part} for part in parts)
        groups = {"all": whole, "iron": to_rim - bore}
        groups |= {"in": set().union(*wires[::2]), "out": set().union(*wires[1::2])}
        for name, tags in groups.items():
            gmsh.model.addPhysicalGroup(2, sorted(tags), name=name)
        gmsh.model.mesh.setSizeCallback(
            lambda _dim, _tag, x, y, *_: 0.052 + 0.17 * max(0, abs(np.hypot(x, y) - 1.1) - 0.35)
        )

    domain = meshes.generate(build)
    u, v, _ = arguments(domain.mesh)
    reluctivity = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    reluctivity.x.array[:] = 1
    reluctivity.x.array[domain.cells("iron")] = 1e-3
    current = v * domain.dx("in") - v * domain.dx("out")
    return hf.Problem(reluctivity * laplace(u, v) * ufl.dx, current, [hf.Dirichlet(0)])


def cantilever():
    """A steel strip of 10 × 1 in plane strain, clamped at one end, under its own weight."""
    outline = [(0, 1), (0, 0), (10, 0), (10, 1)]
    domain = meshes.polygons({"steel": [outline]}, 0.25, {"wall": outline[:2]})
    u, v, _ = arguments(domain.mesh, shape=(2,))
    stress = 80e9 * (2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(2))
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    return hf.Problem(a, -77e3 * v[1] * ufl.dx, [hf.Dirichlet(0, domain.facets("wall"))])


def parts(_):
    row("Problem", "cells", "reason", "estimate", "unknowns", "seconds (worst)")
    for make in (cantilever, magnet):
        problem = make()
        solution, seconds, worst, _ = timed(hf.gallery.Case(problem), 3, tol=1e-6, max_time=20)
        cells = problem.space.mesh.topology.index_map(2).size_global
        result = solution.reason, f"{solution.estimate:.1e}", solution.size
        store(f"everyday-{make.__name__}", [*result, seconds])
        row(make.__name__, cells, *result, f"{seconds:.1f} ({worst:.1f})")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (peer, digits, comb, parts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--python", default=sys.executable)
    chosen = parser.parse_args()
    for study in chosen.studies:
        studies[study](chosen.python)
