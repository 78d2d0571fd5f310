"""The default network of the paper's hybrid, with no setting but `tol`, over seeds on one core.

Errors are relative in H¹, against the exact solution or else the hp solver's. Arguments choose
among the problems. With `plain` first, the network gets no singular functions.
"""

import os
import sys
import time
import warnings
from functools import partial

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import ufl
from common import ROOT, row, store
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace, poisson

# Each problem's tol, its number of seeds, and the best median error in H¹ of the paper's hybrids.
PROBLEMS = {
    "MS": (1e-5, 10, None),
    "JF": (1e-5, 10, 4.3e-4),
    "LS": (1e-5, 10, 6.7e-3),
    "RC": (1e-5, 10, 1.2e-2),
    "L": (1e-4, 10, None),
    "cross": (1e-3, 10, None),
    "cook": (1e-3, 10, None),
    "prism": (1e-3, 3, None),
    "Fichera-corner": (1e-2, 3, None),
}
PLAIN = sys.argv[1:2] == ["plain"]


def cross():
    """Torsion of a bar whose section is a cross, with 12 corners."""
    arm = np.array([1 - 1j, 3 - 1j, 3 + 1j])
    outline = [(z.real, z.imag) for turn in range(4) for z in arm * 1j**turn]
    u, v, _ = arguments(meshes.polygons({"bar": [outline]}, 1.5).mesh)
    return hf.gallery.Case(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0.0)]))


def prism():
    """An L-shaped prism, whose made-up solution goes as r^(2/3) along its reentrant edge."""
    mesh = hf.read_mesh(ROOT / "benchmarks/parts/l_prism.geo").mesh

    def exact(x):
        angle = ufl.atan2(-x[0] - x[1], x[1] - x[0])
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.cos(2 * angle / 3) * (1 + x[2] ** 2)

    return poisson(mesh, exact)


def run(case, right, tol, seed, paper):
    """Return the error, the estimate, the seconds, and the seconds to the paper's error."""
    iterates = []
    started = time.perf_counter()
    solution = hf.solve(
        case.problem,
        model=hf.Network(corners=not PLAIN),
        tol=tol,
        seed=seed,
        callback=iterates.append,
    )
    seconds = time.perf_counter() - started
    passing = (each for each in iterates if paper and each.errors(right).h1 <= paper)
    passed = next((each.history[-1].seconds for each in passing), np.nan)
    return solution.errors(right).h1, solution.estimate, seconds, passed, solution.parameters


warnings.simplefilter("ignore", hf.ConvergenceWarning)
row(
    "Problem",
    "tol",
    "Seeds",
    "Error (worst)",
    "Largest error / estimate",
    "Seconds (worst)",
    "To the paper's error",
    "Parameters",
)
for name in sys.argv[1 + PLAIN :] or PROBLEMS:
    tol, seeds, paper = PROBLEMS[name]
    case = {"cross": cross, "prism": prism}.get(name, partial(hf.gallery.get, name))()
    fine = 1e-7 if case.problem.space.mesh.topology.dim < 3 else 1e-3
    right = hf.solve(case.problem, tol=fine).expression if case.exact is None else case.exact
    runs = []
    for seed in range(seeds):
        runs.append(run(case, right, tol, seed, paper))
        store(f"network-{name}", runs)
    errors, estimates, seconds, passed, sizes = np.transpose(runs)
    row(
        name,
        f"{tol:.0e}",
        seeds,
        f"{np.median(errors):.1e} ({errors.max():.1e})",
        f"{(errors / estimates).max():.2f}",
        *(f"{np.median(each):.1f} ({each.max():.1f})" for each in (seconds, passed)),
        f"{np.median(sizes):.0f} ({sizes.max():.0f})",
    )
