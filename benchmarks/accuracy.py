"""Errors and estimates of `solve` on the gallery, over 5 seeds. Arguments choose problems."""

import sys

import hybridfe as hf
from common import row, store
from hybridfe.gallery.benchmark import measure, summary

TOLERANCES = {
    "MS": 1e-12,
    "JF": 1e-10,
    "LS": 1e-10,
    "RC": 1e-10,
    "corner": 1e-9,
    "mixed": 1e-10,
    "junction": 1e-7,
    "crossing": 1e-7,
    "square-hole": 1e-7,
    "boundary-layer": 1e-6,
    "nonlinear": 1e-8,
    "elasticity": 1e-7,
    "annulus": 1e-6,
    "cube": 1e-6,
    "Fichera": 1e-3,
    "wave-front": 1e-4,
    "peak": 1e-3,
}

row(
    "Problem",
    "tol",
    "median H¹",
    "worst H¹",
    "energy error / estimate",
    "size",
    "frozen",
    "seconds",
)
row(*["---"] * 8)
for name in sys.argv[1:] or TOLERANCES:
    case, tol = hf.gallery.get(name), TOLERANCES[name]
    result = summary([measure(case, seed, tol=tol) for seed in range(5)])
    store(f"accuracy-{name}", result)
    median, ratios = result["median"], [run["energy"] / run["estimate"] for run in result["runs"]]
    row(
        name,
        f"{tol:.0e}",
        f"{median['h1']:.1e}",
        f"{result['worst']['h1']:.1e}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{median['size']:.0f}",
        f"{median['frozen']:.0f}",
        f"{median['seconds']:.2g}",
    )
