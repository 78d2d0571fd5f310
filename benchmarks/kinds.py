"""Eigenvalues, a periodic cell, time steps and an unknown field, each against its known answer."""

import time
import warnings

import hybridfe as hf
import numpy as np
import ufl
from common import row, store
from dolfinx import mesh as dmesh
from hybridfe.gallery.case import arguments, laplace
from mpi4py import MPI
from ufl import dx, pi, sin

CLAMPED = [hf.Dirichlet(0)]
SQUARE = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
u, v, (x, y) = arguments(SQUARE)


def eigenvalues(mesh, right):
    u, v, _ = arguments(mesh)
    modes = hf.solve(hf.EigenProblem(laplace(u, v) * dx, u * v * dx, CLAMPED, count=len(right)))
    return {"error": np.abs(modes.values - right).max()}


def l_shape(_):
    return eigenvalues(hf.gallery.l_shape().mesh, [9.6397238440219])


def square(_):
    squares = np.arange(1, 9) ** 2
    return eigenvalues(SQUARE, np.pi**2 * np.sort(np.add.outer(squares, squares), None)[:20])


def checkerboard(_):
    def side(axis, end):
        return dmesh.locate_entities_boundary(SQUARE, 1, lambda x: np.isclose(x[axis], end))

    k = ufl.conditional(sin(2 * pi * x) * sin(2 * pi * y) > 0, 100, 1)
    bcs = [hf.Periodic(side(axis, 0), side(axis, 1)) for axis in range(2)]
    solution = hf.solve(hf.Problem(k * laplace(u, v) * dx, -k * v.dx(0) * dx, bcs))
    return {"error": abs(solution.integrate(lambda u: k * (1 + u.dx(0))) - 10)}


def time_steps(_, dt=1e-3, count=100):
    modes = {2: sin(pi * x) * sin(pi * y), 13: sin(2 * pi * x) * sin(3 * pi * y)}
    a = (u * v + dt / 2 * laplace(u, v)) * dx
    state = sum(modes.values())
    times = [time.perf_counter()]
    for _ in range(count):
        L = (state * v - dt / 2 * laplace(state, v)) * dx
        solution = hf.solve(hf.Problem(a, L, CLAMPED), tol=1e-8)
        state = solution.expression
        times.append(time.perf_counter())
    exact = sum((4 / (2 + n * pi**2 * dt) - 1) ** count * mode for n, mode in modes.items())
    ratio = (times[-1] - times[0]) / (times[1] - times[0])
    return {"error": solution.errors(exact).h1, "all steps over the first": ratio}


def field(seed, share):
    def problem(k, **data):
        return hf.Problem(k * laplace(u, v) * dx, v * dx, CLAMPED, **data)

    true_k = 5 ** ufl.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.08)
    random = np.random.default_rng(seed)
    points = random.random((200, 2))
    values = hf.solve(problem(true_k))(points)
    noise = share * np.sqrt(np.mean(values**2))
    data = hf.Observations(points, random.normal(values, noise), noise=noise)
    log_k = hf.Field(SQUARE, hf.Network((16, 16)), seed=seed)
    fit = hf.solve(problem(ufl.exp(log_k.expression), observations=data, unknowns=[log_k]))
    parts = ufl.exp(fit.fields[0].expression) - true_k, true_k
    error, size = (fit.integrate(lambda _, f=f: f**2 * dx) for f in parts)
    grid = np.random.default_rng(0).random((400, 2))
    truth = np.log(5) * np.exp(-np.square(grid - [0.4, 0.6]).sum(axis=1) / 0.08)
    found = {"error": np.sqrt(error / size)}
    if share:
        scores = np.abs(fit.fields[0](grid) - truth) / fit.fields[0].standard_error(grid)
        found["share beyond two standard errors"] = np.mean(scores > 2)
    return found


# The very first run also pays for what a process sets up once.
STUDIES = {
    "time steps": time_steps,
    "L-shape": l_shape,
    "square": square,
    "checkerboard": checkerboard,
    "field, 0.1% noise": lambda seed: field(seed, 1e-3),
    "field, exact data": lambda seed: field(seed, 0),
}

warnings.simplefilter("ignore", hf.ConvergenceWarning)
results = {}
row("Problem", "figure", "first", "median", "worst")
for name, study in STUDIES.items():
    runs = results[name] = []
    for seed in range(5):
        started = time.perf_counter()
        runs.append(study(seed) | {"seconds": time.perf_counter() - started})
        store("kinds", results)
    for key in runs[0]:
        figures = [run[key] for run in runs]
        row(name, key, *(f"{each:.3g}" for each in (figures[0], np.median(figures), max(figures))))
