"""The seconds of one DSGNAR step with the paper's 2D networks, and of setting up `EigenGreen`."""

import time
import warnings

import hybridfe as hf
import numpy as np
from common import row, store
from hybridfe.paper.presets import paper_setup

warnings.simplefilter("ignore", hf.ConvergenceWarning)
results = {}
row("Problem", "tests", "mode", "seconds a step")
for name, tests, mode in (
    ("JF", "hats", "pure"),
    ("JF", "hats", "projected"),
    ("JF", "tensor", "projected"),
    ("RC", "hats", "projected"),
):
    case, options = paper_setup(name, tests, "dsgnar", mode)
    history = hf.solve(case.problem, **options | {"max_steps": 6}).history
    # The first step also draws the tests.
    seconds = np.median(np.diff([step.seconds for step in history[1:]]))
    results[f"{name} {tests} {mode}"] = seconds
    row(name, tests, mode, f"{seconds:.2f}")


class Timed(hf.EigenGreen):
    def rows(self, space, step):
        started = time.perf_counter()
        rows = super().rows(space, step)
        results["EigenGreen"] = time.perf_counter() - started
        return rows


case, options = paper_setup("LS", "eigen", "dsgnar")
hf.solve(case.problem, **options | {"max_steps": 1, "tests": Timed(**vars(options["tests"]))})
print(f"EigenGreen's set-up on LS: {results['EigenGreen']:.2f} s")
store("steps", results)
