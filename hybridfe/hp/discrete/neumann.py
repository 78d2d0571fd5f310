"""The level of a nonlinear pure Neumann problem whose form depends on u itself, as with k(u).

Its solutions are a family, but not one of offsets. So each step of Newton's method chooses the
value at the pinned vertex, on which its result depends linearly, to keep the first guess's mean.
"""

from dataclasses import replace

import numpy as np

from hybridfe.hp.discrete.linearizer import Linearizer, Residual, Solved
from hybridfe.hp.estimators.hierarchical import mean_of
from hybridfe.runtime.parallel import added

# An iterative solver has no start here, and so must go all the way.
REDUCTION = 1e-11


def solve_at_mean(linearizer: Linearizer, residual: Residual, stiffening: float) -> Solved:
    """Collective."""
    galerkin = linearizer.galerkin

    def pinned_at(value: float) -> tuple[Solved, float]:
        values = value * galerkin.data.fixed
        moved = replace(galerkin, data=replace(galerkin.data, coarse=values, rich=values))
        own = replace(linearizer, galerkin=moved)
        solved = own.solve(residual, REDUCTION, stiffening=stiffening)
        return solved, mean_of(solved, solved.coefficients)[0] + lifted

    wanted, lifted = _means(linearizer)
    solved, first = pinned_at(wanted)
    if first == wanted:
        return solved
    second = pinned_at(2 * wanted - first)[1]
    if second == first:  # they differ by rounding alone
        return solved
    return pinned_at(wanted + (wanted - first) ** 2 / (second - first))[0]


def _means(linearizer: Linearizer) -> tuple[float, float]:
    """Those of the first guess and of the lift."""
    galerkin = linearizer.galerkin
    sums = np.zeros(3)
    for block, lift in zip(galerkin.blocks, linearizer.lifts, strict=True):
        if not block.on_facets:
            guess = galerkin.problem.guess(block.sample)
            sums[0] += float(block.masses[:, 0].sum())
            for column, jets in (1, guess), (2, lift):
                sums[column] += 0 if jets is None else float(block.integral(jets[:, 0]).sum())
    volume, guess, lift = added(galerkin.comm, sums)
    return guess / volume, lift / volume
