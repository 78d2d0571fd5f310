"""The CPU time of a later step in a chain of solves, beside the same step with less reuse.

With its space alone, a step takes over no survey, factors or ordering. With no reuse, it also
searches for its space from the user's mesh on.
"""

import os
import time
from contextlib import ExitStack
from types import ModuleType
from typing import Any
from unittest.mock import patch

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
from common import row
from dolfinx import fem
from dolfinx import mesh as dmesh
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.analyses import first_spaces, time_step
from hybridfe.hp.linalg.sparse import fronts
from mpi4py import MPI
from ufl import dx, pi, sin

DT = 1e-3
STEPS = 8
# The first steps still change the space, and are not timed.
EARLY = 4
ROUNDS = 3


def step_from(state: Any, u: Any, v: Any, is_linear: bool) -> Any:
    """Return a Crank–Nicolson step of the heat equation, with the conductivity 1 or 1 + u²."""
    if is_linear:
        a = (u * v + DT / 2 * laplace(u, v)) * dx
        return hf.Problem(a, (state * v - DT / 2 * laplace(state, v)) * dx, [hf.Dirichlet(0)])
    w = fem.Function(v.ufl_function_space())
    flows = sum((1 + each**2) * laplace(each, v) for each in (w, state))
    return hf.NonlinearProblem(((w - state) * v + DT / 2 * flows) * dx, w, [hf.Dirichlet(0)])


def timed(problem: Any, tol: float) -> tuple[float, hf.Solution]:
    started = time.process_time()
    solution = hf.solve(problem, tol=tol)
    return time.process_time() - started, solution


def without(modules: list[ModuleType], problem: Any, tol: float) -> float:
    """Return the seconds of a step with no ordering, if some modules see no earlier solution."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(fronts, "_TREES", {}, create=True))
        for module in modules:
            stack.enter_context(patch.object(module, "latest_data", lambda _: None))
        return timed(problem, tol)[0]


def study(mesh: dmesh.Mesh, is_linear: bool, tol: float) -> np.ndarray:
    """Return the median seconds of a later step: in its chain, with its space, and with nothing."""
    u, v, (x, y) = arguments(mesh)
    seconds = []
    for _ in range(ROUNDS):
        state = sin(pi * x) * sin(pi * y) + sin(2 * pi * x) * sin(3 * pi * y)
        steps = []
        for _ in range(STEPS):
            problem = step_from(state, u, v, is_linear)
            own, solution = timed(problem, tol)
            state = solution.expression
            steps.append((own, problem))
        for own, problem in steps[EARLY:]:
            blinded = [time_step], [time_step, first_spaces]
            seconds.append([own, *(without(each, problem, tol) for each in blinded)])
    return np.median(seconds, axis=0)


if __name__ == "__main__":
    square = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    row("Chain", "tol", "A later step: ms", "With its space alone", "With no reuse")
    for name, mesh, is_linear, tol in [
        ("Linear, on a square", square, True, 1e-8),
        ("Linear, on the L-shape", hf.gallery.l_shape().mesh, True, 1e-5),
        ("Nonlinear, on a square", square, False, 1e-4),
    ]:
        row(name, tol, *(f"{1e3 * each:.0f}" for each in study(mesh, is_linear, tol)))
