"""Flows, waves and coupled fields on one core, with no setting but goals and `tol`.

Arguments choose among the studies; "cylinder" is the race with NGSolve, which needs `--python`.
Times are medians of whole solves in a warm process, with the worst in brackets.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from itertools import product

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
from common import ROOT, row
from field_problems import DRAG, DROP, LIFT, STUDIES, schaefer_turek, stokes_cavity

# The relative errors that the race allows in the drag, the lift and the pressure difference.
ALLOWED = np.array([1e-8, 1e-6, 1e-8])


def timed(study, repeats):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        solution = hf.solve(study.problem, goals=study.goals, tol=study.tol)
        seconds.append(time.perf_counter() - started)
    return solution, np.median(seconds), max(seconds)


def report(name, repeats):
    study = STUDIES[name]()
    solution, median, worst = timed(study, repeats)
    if study.goals is None:
        error = solution.errors(study.truth).h1
    else:
        error = max(abs(solution.goals[key].value / true - 1) for key, true in study.truth.items())
    figures = f"{error:.1e}", f"{solution.estimate:.1e}", solution.reason, solution.size
    row(name, f"{study.tol:.0e}", *figures, f"{median:.1f} ({worst:.1f})")


def race(python, repeats):
    """Print the quickest setting of each solver that has the allowed errors, and their ratio."""

    def errors(force, drop):
        return np.abs(np.append(-500 * np.array(force), drop) / [DRAG, LIFT, DROP] - 1)

    def by_ngsolve(settings):
        command = [python, ROOT / "benchmarks/ngsolve_flow.py"]
        output = subprocess.check_output(command, input=json.dumps(settings), text=True)
        return [json.loads(line) for line in output.splitlines() if line.startswith("{")]

    def show(name, setting, found, seconds):
        row(name, setting, *(f"{each:.1e}" for each in found), f"{seconds:.1f}")

    row("Solver", "Setting", "Drag", "Lift", "Pressure difference", "Seconds")
    for tol in 1e-4, 1e-5, 1e-6, 1e-7, 1e-8:
        solution, ours, _ = timed(schaefer_turek(tol), repeats)
        force, front, back = (goal.value for goal in solution.goals.values())
        show("hybridfe", f"tol={tol:.0e}", errors(force, front - back), ours)
        if (errors(force, front - back) <= ALLOWED).all():
            break
    runs = by_ngsolve([*product([0.2], [0.007, 0.012, 0.02], [9, 10, 11, 12], [1])])
    good = [run for run in runs if (errors(run["force"], run["drop"]) <= ALLOWED).all()]
    best = min(good, key=lambda run: run["seconds"])
    theirs = np.median([run["seconds"] for run in by_ngsolve([best["setting"]] * repeats)])
    show("NGSolve", best["setting"], errors(best["force"], best["drop"]), theirs)
    print(f"The ratio of the times is {ours / theirs:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "cylinder"])
    parser.add_argument("--python", default=sys.executable, help="an interpreter with NGSolve")
    parser.add_argument("--repeats", type=int, default=3)
    chosen = parser.parse_args()
    timed(stokes_cavity(), 1)
    row("Problem", "tol", "True error", "Stated", "Reason", "Unknowns", "Seconds")
    for name in chosen.studies:
        if name == "cylinder":
            race(chosen.python, chosen.repeats)
        else:
            report(name, chosen.repeats)
