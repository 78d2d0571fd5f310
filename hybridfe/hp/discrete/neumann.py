"""Pure Neumann problems: the balance of their loads, and the mean of their solutions.

The form may depend on u itself, as with k(u). Its solutions are then a family, but not one of
offsets. So each step of Newton's method chooses the value at the pinned vertex, on which its result
depends linearly, to keep the mean of the first guess.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.factorization import BALANCE, UNBALANCED
from hybridfe.hp.discrete.linearizer import Linearizer, Residual, Solved
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import added, to_numpy

# The factor by which an iterative solver cuts its error in `solve_at_mean`. It has no earlier
# solution to start from, and so must go all the way.
REDUCTION = 1e-11
# Beyond `BALANCE`, the loads may miss their balance by this many times their quadrature error.
QUADRATURE_MARGIN = 10.0
# The data of several fields may miss their balance by this share, as an interpolated inflow does.
FIELD_BALANCE = 1e-3


def require_balance(solved: Solved) -> None:
    """Raise an `InputError` unless the loads add up to zero. Collective.

    They must do so in a problem without Dirichlet, Robin or reaction terms.
    """
    discrete = solved.discrete
    if discrete.problem.compiled.roles is not None:
        if abs(solved.imbalance) > FIELD_BALANCE:
            raise InputError(
                f"the system is singular, and its data are incompatible: they miss their balance "
                f"by {abs(solved.imbalance):.1%}. What flows into a closed domain must flow out, "
                "and the sources of a field without a Dirichlet condition must add up to 0. An "
                "open boundary needs the form with p * div(v), or a value of the pressure"
            )
        return
    allowed = 0.0
    for block, equations in zip(discrete.blocks, solved.equations, strict=True):
        loads = equations.flux[:, 0]
        allowed += BALANCE * float(block.integral(loads.abs()).sum())
        if loads.shape[-1] > 1:
            rough = torch.abs(block.element.roughness(loads))
            allowed += QUADRATURE_MARGIN * float(block.integral(rough).sum())
    allowed += BALANCE * np.abs(discrete.forces[discrete.space.shared.owned]).sum()
    if abs(solved.imbalance) > discrete.comm.allreduce(allowed):
        net = discrete.problem.compiled.sign * solved.imbalance
        raise InputError(UNBALANCED.format(net))


def mean_of(solved: Solved, coefficients: list[Tensor]) -> np.ndarray:
    """Return the mean of each component of a function, without the lift. Collective."""
    discrete = solved.discrete
    sums = np.zeros(1 + discrete.forces[:, solved.components or slice(None)].shape[1])
    for block, own in zip(discrete.blocks, coefficients, strict=True):
        if not block.on_facets:
            sums[0] += float(block.masses[:, 0].sum())
            sums[1:] += to_numpy((block.masses * own).sum(dim=(0, 1)))
    sums = added(discrete.comm, sums)
    return sums[1:] / sums[0]


def solve_at_mean(linearizer: Linearizer, residual: Residual, stiffening: float) -> Solved:
    """Take a Newton step whose result has the mean of the first guess. Collective.

    The mean is linear in the pinned value, so two solves find that value and a third uses it.
    """
    discrete = linearizer.discrete

    def pinned_at(value: float) -> tuple[Solved, float]:
        values = value * discrete.data.fixed
        moved = discrete.with_data(replace(discrete.data, coarse=values, rich=values))
        own = replace(linearizer, discrete=moved)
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
    """Return the means of the first guess and of the lift."""
    discrete = linearizer.discrete
    sums = np.zeros(3)
    for block, lift in zip(discrete.blocks, linearizer.lifts, strict=True):
        if not block.on_facets:
            guess = discrete.problem.guess(block.sample)
            sums[0] += float(block.masses[:, 0].sum())
            for column, jets in (1, guess), (2, lift):
                sums[column] += 0 if jets is None else float(block.integral(jets[:, 0]).sum())
    volume, guess, lift = added(discrete.comm, sums)
    return guess / volume, lift / volume
