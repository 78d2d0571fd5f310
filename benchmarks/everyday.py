"""Everyday drawings on one core: hybridfe beside NGSolve's hp method, and on to the default tol.

Our time is a whole warm solve with its estimate, and NGSolve's a single solve with given layers
and degree. Both are medians. NGSolve comes with the extra "peers"; `--python` may name another
interpreter that has it. Further arguments choose among the studies: peer, digits and comb.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import hybridfe as hf
import numpy as np
import torch
from common import ROOT, row, store
from hybridfe.gallery import everyday, meshes
from hybridfe.gallery.benchmark import energy_error

REPEATS = 5


def drawing(tiles, size, layers, degree, cooling=0.0):
    outlines, conductivities = zip(*tiles, strict=True)
    return {
        "outlines": outlines,
        "conductivities": conductivities,
        "size": size,
        "layers": layers,
        "degree": degree,
        "cooling": cooling,
        "repeats": REPEATS,
    }


RACES = {
    "L": (1e-6, drawing([(meshes.L_SHAPE, 1.0)], 0.5, 16, 10)),
    "fins": (1e-6, drawing([(everyday.comb_outline(6), 1.0)], 1.5, 16, 10, cooling=0.01)),
    "snowflake": (1e-6, drawing([(everyday.snowflake_outline(), 1.0)], 0.3, 16, 10)),
    "checker4": (1e-5, drawing(everyday.checker_tiles(4), 0.25, 24, 9)),
    "checker8": (1e-5, drawing(everyday.checker_tiles(8), 0.25, 24, 9)),
}


def timed(case, repeats, **options):
    """The solution, and the median and the worst time after a first solve."""
    torch.set_num_threads(1)
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        solution = hf.solve(case.problem, **options)
        times.append(time.perf_counter() - started)
    return solution, float(np.median(times[1:])), max(times[1:])


def peer(python):
    row(
        "Problem",
        "tol",
        "error",
        "unknowns",
        "seconds (worst)",
        "NGSolve",
        "error",
        "unknowns",
        "seconds",
        "ratio",
    )
    for name, (tol, given) in RACES.items():
        case = hf.gallery.get(name)
        solution, seconds, worst = timed(case, REPEATS, tol=tol)
        command = [python, ROOT / "benchmarks/ngsolve_peer.py"]
        output = subprocess.check_output(command, input=json.dumps(given), text=True)
        runs = json.loads(output.splitlines()[-1])
        theirs = float(np.median([run["seconds"] for run in runs]))
        store(f"everyday-{name}", {"seconds": seconds, "size": solution.size, "peer": runs})
        row(
            name,
            f"{tol:.0e}",
            f"{energy_error(case, solution):.1e}",
            solution.size,
            f"{seconds:.2f} ({worst:.2f})",
            f"{given['layers']}:{given['degree']}",
            f"{abs(1 - runs[0]['compliance'] / case.compliance) ** 0.5:.1e}",
            runs[0]["size"],
            f"{theirs:.2f}",
            f"{seconds / theirs:.2f}",
        )


def to_default_tol(name):
    solution, seconds, _ = timed(hf.gallery.get(name), 1)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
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


if __name__ == "__main__":
    studies = {study.__name__: study for study in (peer, digits, comb)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    for study in arguments.studies:
        studies[study](arguments.python)
