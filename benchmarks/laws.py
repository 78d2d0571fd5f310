"""Laws from measurements: a conductivity beside L-BFGS, and a rubber that predicts another shape.

Arguments choose among the studies: conductivity, lbfgs, rubber. The problems are those of the demos
`conductivity_law.py` and `rubber_law.py`. A seed draws the network, the sensors and the noise.
"""

import sys
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

import hybridfe as hf
import numpy as np
import torch
import ufl
from common import ROOT, row
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms.laws import LawFunction
from hybridfe.hp.analyses.fitting.misfit import Misfit, misfit_of
from hybridfe.hp.analyses.fitting.sensitivities import Forward
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.law import law_of
from hybridfe.singular.survey import survey_of
from scipy.optimize import minimize

TOL = 1e-4
SECONDS = 30
GRADIENTS = 200


def definitions(demo):
    """Run a demo up to the line that makes its law, and return its names."""
    path = ROOT / "demos" / f"{demo}.py"
    names = {"__file__": str(path)}
    exec(path.read_text().split("\nlaw = ")[0], names)
    return type("Demo", (), names)


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def spread(values, form, worst=np.max):
    return f"{np.median(values):{form}} ({worst(values):{form}})"


def heat_experiments(demo, noise, seed):
    law = hf.Law(hf.Network((8, 8)), ranges=[(300, 1000)], seed=seed)
    random = np.random.default_rng(seed)
    experiments = []
    for heating in demo.HEATINGS:
        points = demo.SIZE * random.random((50, 2))
        exact = hf.solve(demo.experiment(demo.true_k(demo.T, ufl.exp), heating), tol=1e-7)(points)
        data = hf.Observations(points, random.normal(exact, noise * exact), noise=noise * exact)
        k = 20 * ufl.exp(law(demo.T))
        experiments.append(demo.experiment(k, heating, observations=data, unknowns=[law]))
    return law, experiments


def errors_of(demo, law, span):
    """Return temperatures across a span, and the errors of log k there."""
    temperatures = np.linspace(*span, 300)
    return temperatures, law(temperatures) - np.log(demo.true_k(temperatures) / 20)


def conductivity():
    demo = definitions("conductivity_law")
    row("Noise", "Root mean square error", "Largest error", "Within 2 standard errors", "Seconds")
    for noise in 0, 1e-3:
        runs = []
        for seed in range(10):
            experiments = heat_experiments(demo, noise, seed)[1]
            fits, seconds = timed(partial(hf.solve, experiments, tol=TOL))
            (law,) = fits[0].laws
            x, errors = errors_of(demo, law, law.determined[0])
            covered = np.mean(np.abs(errors) < 2 * law.standard_error(x))
            runs.append((np.sqrt(np.mean(errors**2)), np.abs(errors).max(), covered, seconds))
        mean, largest, covered, seconds = np.transpose(runs)
        shares = spread(mean, ".3%"), spread(largest, ".3%"), spread(covered, ".0%", np.min)
        row(noise, *shares, spread(seconds, ".1f"))


class Summed(Misfit):
    """A misfit as one row, the sum of its weighted rows, whose gradient takes one adjoint."""

    size = 1

    def __call__(self, solved, coefficients=None):
        return np.zeros(1)

    def loads(self, discrete, rows, goals):
        everything = slice(0, len(self.rows.values))
        return [own.sum(dim=3, keepdim=True) for own in super().loads(discrete, everything, goals)]


def by_lbfgs(law, experiments, fits, noise):
    """Minimize the fit's cost on its last spaces. Return the law at `SECONDS`, and the last."""
    forwards = []
    for problem, fit in zip(experiments, fits, strict=True):
        compiled = compile_problem(problem, torch.device("cpu"))
        own = hp_problem(compiled, survey_of(compiled))
        space = fit._function.local.space
        settings = SolverSettings(reusable=True)
        forwards.append(
            Forward(Discretization(own, space), settings, misfit_of(own), None, accuracy=1e-7)
        )
    started = time.perf_counter()
    trials = []

    def cost(x):
        if len(trials) == GRADIENTS:
            raise StopIteration
        parameters = torch.tensor(x)
        total, gradient = x @ x, 2 * x
        for forward in forwards:
            misfit = forward.misfit
            rows = misfit.rows
            deviations = rows.noises if noise else TOL * rows.scales
            residual = forward.residual(parameters).numpy() / rows.factors / deviations
            if not np.isfinite(residual).all():
                return 10 * trials[0][0], gradient
            weighted = rows._replace(factors=2 * residual / deviations)
            forward.misfit = Summed(**vars(replace(misfit, rows=weighted)))
            gradient = gradient + forward.linearize(parameters).jacobian[0].numpy()
            forward.misfit = misfit
            total += residual @ residual
        trials.append((total, parameters, time.perf_counter() - started))
        return total, gradient

    with suppress(StopIteration):
        options = {"maxcor": 100, "ftol": 0, "gtol": 0}
        minimize(
            cost, np.zeros(len(law.function.weights)), jac=True, method="L-BFGS-B", options=options
        )
    early = [trial for trial in trials if trial[2] <= SECONDS]
    bests = (min(own, key=lambda trial: trial[0])[1] for own in (early, trials))
    return [law_of(LawFunction(law.function.model, law.function.weights + best)) for best in bests]


def lbfgs():
    demo = definitions("conductivity_law")
    row("Noise", "Ours", "Seconds", f"L-BFGS, {SECONDS} s", f"{GRADIENTS} gradients", "Seconds")
    for noise in 0, 1e-3:
        runs = []
        for seed in range(3):
            law, experiments = heat_experiments(demo, noise, seed)
            fits, seconds = timed(partial(hf.solve, experiments, tol=10 * TOL))
            theirs, longer = timed(partial(by_lbfgs, law, experiments, fits, noise))
            span = fits[0].laws[0].determined[0]
            errors = (errors_of(demo, each, span)[1] for each in (fits[0].laws[0], *theirs))
            runs.append((*(np.sqrt(np.mean(each**2)) for each in errors), seconds, longer))
        *errors, seconds, longer = np.transpose(runs)
        ours, early, late = (spread(each, ".3%") for each in errors)
        row(noise, ours, spread(seconds, ".1f"), early, late, spread(longer, ".0f"))


def mooney_rivlin(I1, I2):
    return 3e5 * (I1 - 3) + 8e4 * (I2 - 3)


def rubber():
    demo = definitions("rubber_law")
    row("Solid", "Error of the force on the strip", "Seconds")
    for solid in demo.gent, mooney_rivlin:
        tests = {travel: demo.measured(demo.plate, solid, travel) for travel in (0.008, 0.02)}
        true = demo.measured(demo.strip, solid, 0.02)[1]
        runs = []
        for seed in range(5):
            law = hf.Law(ranges=[(3, 8), (3, 6)], constraints=("convex", "increasing"), seed=seed)
            random = np.random.default_rng(seed)
            dots = random.random((100, 2)) * [0.04, 0.03]
            dots = dots[np.hypot(*dots.T) > 0.0101][:50]
            experiments = []
            for travel, (test, load) in tests.items():
                noise = 2e-3 * load
                data = [
                    hf.Observations(dots, random.normal(test(dots), 1e-5), noise=1e-5),
                    hf.Observations(
                        demo.force(demo.plate), random.normal(load, noise), noise=noise
                    ),
                ]
                given = {"observations": data, "unknowns": [law]}
                experiments.append(demo.pulled(demo.plate, demo.in_pascals(law), travel, **given))
            fits, seconds = timed(partial(hf.solve, experiments, tol=1e-3))
            predicted = demo.measured(demo.strip, demo.in_pascals(fits[0].laws[0]), 0.02)[1]
            runs.append((abs(predicted / true - 1), seconds))
        errors, seconds = np.transpose(runs)
        row(solid.__name__, spread(errors, ".2%"), spread(seconds, ".1f"))


studies = {study.__name__: study for study in (conductivity, lbfgs, rubber)}
for name in sys.argv[1:] or studies:
    studies[name]()
