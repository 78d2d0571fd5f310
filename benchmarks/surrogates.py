"""Surrogates on one core, beside radial basis functions on the same samples, and beside pyMOR.

The true errors are the largest on 20 further samples, against solves to a much finer tolerance.
Arguments choose among the studies: block, plate, pymor. The last needs `--python`, with pyMOR.
"""

import argparse
import json
import os
import subprocess
import sys
import time

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import ufl
from common import ROOT, row
from dolfinx import fem
from dolfinx import mesh as dmesh
from hybridfe.gallery.case import arguments, laplace
from hybridfe.studies.motion import Motion
from hybridfe.studies.surrogates.fit import run_rounds
from mpi4py import MPI
from scipy.interpolate import RBFInterpolator

TESTS = 20


def thermal_block():
    """A unit square of 3 × 3 conductivities from 0.1 to 10, with f = 1 and u = 0 round it."""
    u, v, _ = arguments(mesh := dmesh.create_unit_square(MPI.COMM_WORLD, 3, 3))
    k = fem.Constant(mesh, np.ones(9))
    cells = np.arange(18, dtype=np.int32)
    blocks = (3 * dmesh.compute_midpoints(mesh, 2, cells)).astype(np.int32) @ np.int32([1, 3, 0])
    dx = ufl.Measure("dx", mesh, subdomain_data=dmesh.meshtags(mesh, 2, cells, blocks))
    a = sum(k[n] * laplace(u, v) * dx(n) for n in range(9))
    problem = hf.Problem(a, v * dx, [hf.Dirichlet(0)])
    return problem, [k], {"mean": hf.Integral()}, None, [(0.1, 10)] * 9, 1e-4, True


def radiating_plate():
    """A plate with a hot elliptic hole, a conductivity k(T), a source, convection and radiation."""
    plate = hf.read_mesh(ROOT / "meshes/rubber_plate.geo", exact=True)
    _, v, x = arguments(mesh := plate.mesh)
    T = fem.Function(v.ufl_function_space())
    T.x.array[:] = 400
    inputs = [fem.Constant(mesh, value) for value in (1.0, 1.0, 5.0, 1e-3, 100.0, 2e6)]
    wide, high, k, slope, h, source = inputs
    F = (k * (1 + slope * (T - 300)) * laplace(T, v) - source * v) * ufl.dx
    F += (h * (T - 300) + 5e-8 * (T**4 - 300**4)) * v * plate.ds("grip")
    hole = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.hypot(x[0], x[1]) < 0.0101)
    problem = hf.NonlinearProblem(F, T, [hf.Dirichlet(400.0, hole)])
    fade = (1 - (x[0] / 0.04) ** 2) * (1 - (x[1] / 0.03) ** 2)
    motion = fade * ufl.as_vector([(wide - 1) * x[0], (high - 1) * x[1]])
    goals = {"flow": hf.Reaction(), "corner": hf.PointValue((0.04, 0.03))}
    ranges = [(0.8, 1.25), (0.8, 1.25), (3, 10), (0, 2e-3), (20, 200), (2e6, 5e6)]
    return problem, inputs, goals, motion, ranges, 1e-3, False


def field_error(problem, field):
    """Return a field's relative error in the H¹ seminorm."""
    exact = hf.solve(problem, tol=field.estimate / 30)
    missed = exact.integrate(lambda u: laplace(u - field.expression, u - field.expression))
    return (missed / exact.integrate(lambda u: laplace(u, u))) ** 0.5


def study(seed, problem, inputs, goals, motion, ranges, tol, is_compliance):
    """Return a surrogate's figures. If its goal `is_compliance`, ∫u tells its error in energy."""
    response = hf.Response(problem, inputs, goals, tol=tol, motion=motion)
    started = time.perf_counter()
    fit, best, reason = run_rounds(response, ranges, tol, seed=seed)
    model = fit.surrogate(best, reason)
    seconds = time.perf_counter() - started
    samples, basis = fit.samples, fit.basis
    weights = samples.padded_weights[:, 0]
    kernels = {"cubic": 1, "quintic": 2, "gaussian": 2}
    data = np.array(samples.z), np.hstack([samples.values, weights])
    peers = [RBFInterpolator(*data, kernel=k, degree=d, epsilon=0.3) for k, d in kernels.items()]
    if motion is not None:
        moved = Motion(motion, response._motion.cells)
        problem, goals = moved.problem(problem), {n: moved.goal(g) for n, g in goals.items()}
    ours, theirs, solves = [], [], []
    for z in np.random.default_rng(1).uniform(-1, 1, (TESTS, len(ranges))):
        x = fit.sampler.unscaled(z)
        with fit.sampler._set_to(x):
            started = time.perf_counter()
            hf.solve(problem, goals=goals, tol=tol)
            solves.append(time.perf_counter() - started)
            fine = hf.solve(problem, goals=goals, tol=tol**2 / 100 if is_compliance else tol / 1e3)
            right = np.array([goal.value for goal in fine.goals.values()])
            error = np.abs(np.array([*map(float, model(x).values())]) / right - 1).max()
            field = model.solution(x)
            if is_compliance:
                ours.append((error, abs(field.integrate(lambda u: u) / right[0] - 1) ** 0.5))
            else:
                ours.append((error, field_error(problem, field)))
        found = np.array([peer(z[None])[0] for peer in peers])
        in_energy = basis.errors(
            fit.sampler.sample(z, False).found.solved, list(found[:, len(right) :])
        )
        theirs.append([np.abs(found[:, : len(right)] / right - 1).max(axis=1), in_energy])
    batch = fit.sampler.unscaled(np.random.default_rng(2).uniform(-1, 1, (10_000, len(ranges))))
    started = time.perf_counter()
    model(batch)
    each = (time.perf_counter() - started) / len(batch)
    (goal, energy), (rbf_goal, rbf_energy) = (
        np.max(ours, axis=0),
        np.max(theirs, axis=0).min(axis=1),
    )
    stated = max(model.errors.values())
    of_goals = goal, stated, rbf_goal
    of_field = energy, model.field_error, rbf_energy
    return model.solves, seconds, *of_goals, *of_field, each, each / np.median(solves)


def over_seeds(name, make, seeds):
    """Print the figures of each seed as they come, and then their medians and the worst."""
    errors = [f"{what}: {how}" for what in ("Goals", "Field") for how in ("true", "stated", "RBF")]
    row(name, "Solves", "Seconds", *errors, "Seconds for a sample", "Of a solve")
    runs = []
    for seed in range(seeds):
        runs.append(study(seed, *make()))
        row(f"Seed {seed}", *(f"{each:.3g}" for each in runs[-1]))
    for label, figures in ("Median", np.median(runs, axis=0)), ("Worst", np.max(runs, axis=0)):
        row(label, *(f"{each:.3g}" for each in figures))


def pymor(python):
    problem, (k,), goals, *_ = thermal_block()
    samples = 10 ** np.random.default_rng(1).uniform(-1, 1, (TESTS, 9))
    means = []
    for sample in samples:
        k.value[:] = sample
        means.append(hf.solve(problem, goals=goals, tol=1e-7).goals["mean"].value)
    given = json.dumps({"samples": samples.tolist(), "means": means})
    output = subprocess.check_output(
        [python, ROOT / "benchmarks/pymor_peer.py"], input=given, text=True
    )
    row("Mesh", "Unknowns", "Basis", "Seconds", "Error in energy", "Of its full model")
    for run in json.loads(output.splitlines()[-1]):
        errors = f"{run['reduced']:.1e}", f"{run['full']:.1e}"
        row(run["mesh"], run["unknowns"], run["basis"], f"{run['seconds']:.0f}", *errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["block", "plate", "pymor"])
    parser.add_argument("--python", default=sys.executable, help="an interpreter with pyMOR")
    parser.add_argument("--seeds", type=int, default=5)
    chosen = parser.parse_args()
    for name in chosen.studies:
        if name == "pymor":
            pymor(chosen.python)
        else:
            over_seeds(name, {"block": thermal_block, "plate": radiating_plate}[name], chosen.seeds)
