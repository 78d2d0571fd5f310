"""The same solves in several installations, such as those of the conda and the wheel route.

    python benchmarks/environments.py wheel/run conda/run --threads 1

Each argument is the launcher of an environment. They take turns, so that a change in the machine's
load meets them all. A time is the median of the warm solves, and a ratio is to the first launcher.
"""

import argparse
import json
import os
import subprocess
import time
import warnings
from math import prod
from statistics import median

from common import row, store

ROUNDS = 3


def solves():
    """Return the problems, each with the arguments of its solve."""
    import hybridfe as hf

    def problem(name):
        return hf.gallery.get(name).problem

    return {
        "fins": (problem("fins"), {"tol": 1e-9}),
        "checker4": (problem("checker4"), {"tol": 1e-6}),
        "nonlinear": (problem("nonlinear"), {"tol": 1e-8}),
        "unit-cube": (problem("unit-cube"), {"tol": 5e-4}),
        "Fichera-corner": (problem("Fichera-corner"), {"tol": 3e-3}),
        "beam": (problem("beam"), {"tol": 2e-2}),
        "network": (problem("L"), {"model": hf.Network((16, 16)), "max_steps": 10}),
    }


def warm_seconds():
    """Return the seconds of each problem's second solve in this process."""
    import hybridfe as hf

    warnings.simplefilter("ignore", hf.ConvergenceWarning)
    seconds = {}
    for name, (problem, options) in solves().items():
        for _ in range(2):
            started = time.perf_counter()
            hf.solve(problem, **options)
            seconds[name] = time.perf_counter() - started
    return seconds


def compare(launchers, threads, rounds):
    variables = os.environ | {"OMP_NUM_THREADS": str(threads)}
    runs = {launcher: [] for launcher in launchers}
    for launcher in launchers * rounds:
        printed = subprocess.check_output([launcher, "python", __file__], env=variables)
        runs[launcher].append(json.loads(printed.splitlines()[-1]))
        store("environments", runs)
    names = list(runs[launchers[0]][0])
    times = [[median(run[name] for run in own) for name in names] for own in runs.values()]
    row("Launcher", *names, "Geometric mean of the ratios")
    for launcher, own in zip(launchers, times, strict=True):
        ratio = (prod(own) / prod(times[0])) ** (1 / len(names))
        row(launcher, *(f"{seconds:.2f}" for seconds in own), f"{ratio:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("launchers", nargs="*")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    given = parser.parse_args()
    if given.launchers:
        compare(given.launchers, given.threads, given.rounds)
    else:
        print(json.dumps(warm_seconds()))
