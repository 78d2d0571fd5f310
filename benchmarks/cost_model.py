"""Fit the rates of the hp solver's cost model, the `TERMS` of `hybridfe/hp/linalg/work.py`.

Each problem's adaptive steps are taken by the direct and by the iterative solver, in fresh
processes on one core. The rates minimize the relative misfit of the seconds, and of the peak
memory, which only Linux lets us measure. Put the printed rates into `TERMS`.
"""

import ctypes
import multiprocessing
import os
import re
import time
from dataclasses import replace
from math import inf
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import torch
from common import row, store
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery import everyday
from hybridfe.hp.adaptation.cost import CostModel
from hybridfe.hp.adaptation.tasks import Budget, Task, choose_task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.static import Static
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators.hierarchical import EnergyEstimator
from hybridfe.hp.linalg.work import RATES, TERMS
from hybridfe.singular.survey import survey_of
from part_problems import Part
from scipy.optimize import nnls

OWN = {
    "fine L": lambda: everyday.l_shape(0.015).problem,
    "fine cube": lambda: everyday.unit_cube(14).problem,
    "axle": lambda: Part("axle", degree=2).static(),
    "lid": lambda: Part("lid", degree=3).static(),
    "rail": lambda: Part("rail", degree=2).static(),
}
TOLERANCES = {
    "snowflake": 1e-9,
    "checker8": 1e-8,
    "cook": 1e-9,
    "wave-front": 1e-7,
    "annulus": 1e-9,
    "fine L": 1e-6,
    "cube": 1e-7,
    "unit-cube": 1e-4,
    "Fichera-corner": 1e-3,
    "beam": 3e-3,
    "bracket": 1e-2,
    "fine cube": 1e-3,
    "axle": 3e-2,
    "lid": 5e-2,
    "rail": 0.1,
}
# The terms that take memory.
STORED = "batches", "coefficients", "points", "entries", "tables", "factors", "schur", "panels"
# A step is left out if the present model gives it more seconds than these.
LONGEST = 8


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measured(analysis, task, previous):
    """Solve a task, and return its iterate, its seconds, and the bytes that it adds at its peak."""
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    started = time.perf_counter()
    iterate = analysis.solve(task, previous, Watch(bool))
    return iterate, time.perf_counter() - started, resident("VmHWM") - before


def steps_of(name, direct):
    """Return the counts, the seconds and the bytes of each step of a problem by one solver."""
    hf.solve(hf.gallery.get("L").problem, tol=0.1)  # loads the libraries
    problem = OWN[name]() if name in OWN else hf.gallery.get(name).problem
    tol = TOLERANCES[name]
    compiled = compile_problem(problem, torch.device("cpu"))
    analysis = Static(hp_problem(compiled, survey_of(compiled)), EnergyEstimator(), tol)
    budget = Budget(analysis.problem, analysis.pricing, inf, inf)
    task = budget.first_task(analysis.first_space(compiled.space.degree), tol)
    iterate = None
    steps = []
    while isinstance(task, Task):
        model = CostModel(analysis.problem, task.space, task.goal, hardness=1.0)
        low = task.cost.low or (model.degree if compiled.cells.dim == 3 else 1)
        cost = model.direct() if direct else model.iterative(low, analysis.pricing)
        if cost.seconds > LONGEST:
            break
        iterate, seconds, memory = measured(analysis, replace(task, cost=cost), iterate)
        counts = (
            model.direct_counts() if direct else model.iterative_counts(low, iterate.iterations)
        )
        steps.append([*counts, seconds, memory])
        if iterate.estimate.total <= tol:
            break
        task = choose_task(iterate, tol, budget)
    return steps


def fitted(counts, values, least):
    """Return the rates that fit `values` best, relative to each value plus `least`."""
    weighted = counts / (values + least)[:, None]
    scales = np.linalg.norm(weighted, axis=0)
    return nnls(weighted / scales, values / (values + least))[0] / scales


if __name__ == "__main__":
    results = {}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in TOLERANCES:
            for solver in ("direct", "iterative"):
                results[f"{name}, {solver}"] = pool.apply(steps_of, (name, solver == "direct"))
                store("cost_model", results)
        pool.close()
        pool.join()
    steps = np.array([step for each in results.values() for step in each])
    counts, values = steps[:, :-2], steps[:, -2:]
    least = np.array([0.1, 5e7])
    rates = np.zeros_like(RATES)
    rates[:, 0] = fitted(counts, values[:, 0], least[0])
    stored = np.isin(list(TERMS), STORED)
    rates[stored, 1] = fitted(counts[:, stored], values[:, 1], least[1])
    row("Term", "seconds", "bytes")
    for name, (seconds, memory) in zip(TERMS, rates, strict=True):
        row(name, f"{seconds:.2g}", f"{memory:.2g}")
    row(f"Factor of the misfit in {len(steps)} steps", "seconds: median (worst)", "bytes")
    for name, own in ("present rates", RATES), ("fitted rates", rates):
        factors = np.exp(np.abs(np.log((counts @ own + least) / (values + least))))
        row(name, *(f"{np.median(each):.2f} ({each.max():.2f})" for each in factors.T))
