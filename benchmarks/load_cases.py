"""The seconds of ten load cases over those of one, on one core: medians of warm solves."""

import os
import time

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import ufl
from common import row, store
from dolfinx import fem
from part_problems import Part


def seconds_of(problem, tol, runs):
    times = []
    for _ in range(runs):
        started = time.perf_counter()
        cases = hf.solve(problem, tol=tol, max_time=None)
        times.append(time.perf_counter() - started)
    return np.median(times), cases


results = {}
row("Problem", "tol", "One case: unknowns, seconds", "Ten cases: unknowns, seconds", "Ratio")
for name, tol in ("cook", 1e-6), ("snowflake", 1e-6), ("Fichera-corner", 5e-3), ("bracket", 3e-2):
    given = Part(name).static() if name == "bracket" else hf.gallery.get(name).problem
    v = given.tangent.arguments()[0]
    mesh = given.space.mesh
    x = ufl.SpatialCoordinate(mesh) / np.ptp(mesh.geometry.x, axis=0).max()
    random = np.random.default_rng(0)
    loads = []
    for _ in range(10):  # body loads that vary linearly, in drawn directions
        slope = fem.Constant(mesh, random.normal(size=len(x)))
        direction = fem.Constant(mesh, random.normal(size=v.ufl_shape))
        loads.append((1 + ufl.dot(slope, x)) * ufl.inner(direction, v) * ufl.dx)
    runs = 1 if name == "bracket" else 5
    one, alone = seconds_of(hf.Problem(given.tangent, loads[0], given.bcs), tol, runs)
    ten, cases = seconds_of(hf.Problem(given.tangent, loads, given.bcs), tol, runs)
    results[name] = one, ten
    store("load_cases", results)
    row(
        name, tol, f"{alone.size:,}, {one:.2f}", f"{cases[0].size:,}, {ten:.2f}", f"{ten / one:.1f}"
    )
