"""Solve the gallery's published benchmarks on one core, and write docs/references.md."""

import os
import time

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
from common import ROOT

RUNS = 5
# The name in the gallery, the tolerance, the unit and its size, and the problem.
PROBLEMS = [
    ("LE1", 1e-6, "MPa", 1e6, "NAFEMS LE1: an elliptic membrane. NAFEMS gives 92.7 MPa.†"),
    ("LE10", 5e-3, "MPa", 1e6, "NAFEMS LE10: a thick plate on a line support."),
    ("ISO10211-2", 1e-3, "W/m, °C", 1, "ISO 10211, case 2: a roof. The standard allows ±0.1."),
    ("ISO10211-4", 1e-3, "W, °C", 1, "ISO 10211, case 4: an iron bar through insulation."),
    ("SIAM10", 1e-8, "", 1, "Problem 10 of SIAM's 100-digit challenge: a long rectangle."),
    ("central-crack", 1e-6, "", 1, "A square of width 2 with a central crack of length 1.†"),
    ("edge-crack", 1e-6, "", 1, "A unit square with an edge crack of depth 1/2.†"),
]
REMARKS = {
    "LE10": "The line gives way with each finer space, which makes up about half of the stated "
    "error. So a much smaller `tol` is out of reach.",
    "ISO10211-4": "The standard gives three decimals.",
    "edge-crack": "The reference is 3.00877 √(π/2). Our factor is 3.0087585, and so is the one "
    "from the derivative of our compliance by the crack's depth.",
}
INTRODUCTION = f"""# Published benchmarks

Each problem is in `hybridfe.gallery`, with its goals and their reference values:

```python
case = hf.gallery.get("LE1")
solution = hf.solve(case.problem, goals=case.goals, tol=1e-6)
print(solution.goals["stress at D"], case.references)
```

`benchmarks/references.py` writes this page. No setting is given but the goals and `tol`. The
seconds are the median of {RUNS} solves on one core of an AMD EPYC, with the worst in brackets, and
leave out the meshing. A reference marked † comes from a series or a least-squares fit that does not
use hybridfe. All others are published. The cracks are under a unit tension, and their K is K_I.
"""

lines = [INTRODUCTION]
for name, tol, unit, size, description in PROBLEMS:
    case = hf.gallery.get(name)
    seconds = []
    for _ in range(RUNS):
        started = time.perf_counter()
        solution = hf.solve(case.problem, goals=case.goals, tol=tol)
        seconds.append(time.perf_counter() - started)
    lines += [
        f"## {name}\n\n{description}\n",
        f"`tol={tol:g}` takes {np.median(seconds):.2f} s ({max(seconds):.2f}) and "
        f"{solution.size:,} unknowns.\n",
        f"| Goal{f' in {unit}' * bool(unit)} | hybridfe | Stated error | Reference |",
        "| --- | --- | --- | --- |",
    ]
    for key, goal in solution.goals.items():
        value, error, known = (
            np.ravel(x)[0] / size for x in (goal.value, goal.error, case.references[key])
        )
        digits = int(np.log10(abs(value) / error)) + 2
        lines.append(f"| {key} | {value:.{digits}g} | {error:.1e} | {known:.{max(digits, 6)}g} |")
    lines += ["", f"{REMARKS[name]}\n"] if name in REMARKS else [""]
    print(name, *(f"{each:.2f}" for each in seconds), flush=True)
(ROOT / "docs" / "references.md").write_text("\n".join(lines))
