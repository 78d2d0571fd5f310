"""Errors and estimates of `solve` on the gallery, over 5 seeds. Arguments choose problems.

The hp solver draws nothing at random, so in 1D and 2D the seeds differ only in their times.
"""

import sys
import time

import hybridfe as hf
import numpy as np
from common import row, store
from hybridfe.gallery.errors import energy_error

# Below this, true errors and estimates are both rounding.
FLOOR = 1e-12
TOLERANCES = {
    **dict.fromkeys(["MS", "JF", "LS", "RC", "corner", "mixed", "junction", "crossing"], 1e-12),
    "nonlinear": 1e-12,
    **dict.fromkeys(["square-hole", "boundary-layer", "elasticity", "annulus"], 1e-10),
    **dict.fromkeys(["wave-front", "peak"], 1e-9),
}


def run(case, tol, seed, known):
    """`known` keeps the errors of solutions that other seeds have found too."""
    steps, started = [], time.perf_counter()
    solution = hf.solve(case.problem, tol=tol, seed=seed, callback=steps.append)
    seconds = time.perf_counter() - started
    if solution.estimate not in known:
        errors = [(energy_error(case, step), step.estimate) for step in steps]
        ratios = [error / estimate for error, estimate in errors if error > FLOOR]
        known[solution.estimate] = {"h1": solution.errors(case.exact).h1, "ratios": ratios}
    return known[solution.estimate] | {"size": solution.size, "seconds": seconds}


row("Problem", "tol", "H¹ error (worst)", "error / estimate", "unknowns", "seconds")
row(*["---"] * 6)
for name in sys.argv[1:] or TOLERANCES:
    case, tol, known = hf.gallery.get(name), TOLERANCES[name], {}
    runs = [run(case, tol, seed, known) for seed in range(5)]
    store(f"accuracy-{name}", runs)
    errors, sizes, seconds = ([each[key] for each in runs] for key in ("h1", "size", "seconds"))
    ratios = np.concatenate([each["ratios"] for each in runs])
    row(
        name,
        f"{tol:.0e}",
        f"{np.median(errors):.1e}" + f" ({max(errors):.1e})" * (len(known) > 1),
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        f"{np.median(sizes):.0f}",
        f"{np.median(seconds):.2g}",
    )
