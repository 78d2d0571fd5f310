"""goals.py [SEEDS]: the stated errors of drawn goals, against their true errors.

`tests/drawn_goals.py` draws the problems. Each seed gives two goals in each family. The estimate's
constants were fitted to the seeds below 120, which are left out here.
"""

import sys

import numpy as np
from common import ROOT, row, store

sys.path.insert(0, str(ROOT / "tests"))
from drawn_goals import FAMILIES, errors_of

FIRST_SEED = 120


def summary(name, found):
    ratios = np.array([true / stated for _, _, _, true, stated in found])
    within = f"{np.mean(ratios < 1):.0%}"
    row(name, len(ratios), within, f"{ratios.max():.2g}", f"{1 / np.median(ratios):.1f}")


results = []
for seed in range(FIRST_SEED, FIRST_SEED + int(sys.argv[1] if sys.argv[1:] else 10)):
    for family in FAMILIES:
        results += [(family, seed, *each) for each in errors_of(family, seed, max_time=20)]
        store("goals", results)
row("Family", "Goals", "True below stated", "Largest true / stated", "Median stated / true")
for family in FAMILIES:
    summary(family, [each for each in results if each[0] == family])
summary("all", results)
