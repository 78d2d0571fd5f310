"""The error estimates of several modes, and the errors of their eigenvalues.

A mode u solves the source problem (K − σ M) w = (λ − σ) M u. For a σ below the spectrum, the energy
of that problem's error is the error of λ, up to terms of higher order. So each mode gets the usual
estimate, and the space is adapted to the largest of them on each leaf. Values count from σ.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.estimators.estimate import SLOWEST_DECAY, Estimate, Estimator
from hybridfe.hp.estimators.goals.weighted import CAUTION, Primal
from hybridfe.hp.estimators.hidden import narrow_wells
from hybridfe.hp.linalg.eigen.lanczos import ROUGH
from hybridfe.hp.spaces.basis import ENRICHMENT
from hybridfe.runtime.parallel import TINY, added

# The factor by which an estimate of an eigenvalue's error may fall short of the true error.
RELIABILITY = 3.0


def mode_estimate(
    estimator: Estimator,
    solved: Solved,
    mass: list[BlockEquations],
    rich: list[Tensor],
    number: int,
    value: float,
) -> Estimate:
    """Return the estimate of the source problem of the mode with a `number`. Collective.

    Where the mass varies within a leaf, the load (λ − σ) M u counts as data that may be rough.
    """
    mode = [own[..., number] for own in solved.coefficients]
    equations = list(solved.equations)
    for place, (block, m, own) in enumerate(zip(solved.discrete.blocks, mass, mode, strict=True)):
        if m.tangent.shape[-1] > 1:
            flux = -value * applied(m.tangent, block.jets(own))
            equations[place] = replace(equations[place], flux=flux)
    one = replace(solved, coefficients=mode, equations=equations)
    return estimator(one, [own[..., number] for own in rich], energy=value)


def of_rich_mode(primal: Primal, coarse: Estimate, unsettled: float) -> Estimate:
    """Return the estimate of a solid's mode in the rich space, given its `coarse` one. Collective.

    An eigenvalue is a goal whose adjoint is its mode, so each leaf keeps the same share of its
    error as for a goal. `unsettled` is the relative error that inverse iteration has left.
    """
    discrete = primal.solved.discrete
    floor = coarse.floor**2 / discrete.space.mesh.total
    changes = (coarse.shares - floor).clip(min=0) * (1 - coarse.decays ** (2 * ENRICHMENT))
    kept = CAUTION[3] * primal.gains(coarse.decays**2) + unsettled / (
        added(discrete.comm, changes.sum()) + TINY
    )
    shares = kept * changes + floor
    energies = coarse.energies * shares / (coarse.shares + TINY)
    return _with_shares(discrete.comm, replace(coarse, energies=energies, of_rich=True), shares)


def errors_of(estimates: list[Estimate]) -> np.ndarray:
    """Return the absolute error of each eigenvalue, given the estimate of its mode."""
    return np.array([(each.total * each.norm) ** 2 for each in estimates])


def with_rough_data(comm: MPI.Comm, estimated: Estimate, errors: np.ndarray) -> Estimate:
    """Return an estimate with further `errors` of the eigenvalue added on each leaf.

    Higher degrees hardly remove such errors, so a leaf where they prevail gets the slowest decay.
    """
    extra = errors / estimated.norm**2
    decays = np.where(extra > estimated.shares, SLOWEST_DECAY, estimated.decays)
    return _with_shares(comm, replace(estimated, decays=decays), estimated.shares + extra)


def _with_shares(comm: MPI.Comm, estimated: Estimate, shares: np.ndarray) -> Estimate:
    return replace(estimated, shares=shares, total=float(np.sqrt(added(comm, shares.sum()))))


def combined(comm: MPI.Comm, estimates: list[Estimate]) -> Estimate:
    """Return one estimate for several modes: on each leaf, that with the largest share."""
    worst = np.argmax([each.shares for each in estimates], axis=0)

    def chosen(name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in estimates])[worst, np.arange(len(worst))]

    whole = replace(
        estimates[0],
        decays=chosen("decays"),
        probes=chosen("probes"),
        energies=np.max([each.energies for each in estimates], axis=0),
        floor=max(each.floor for each in estimates),
        norm=float(np.linalg.norm([each.norm for each in estimates])),
    )
    return _with_shares(comm, whole, chosen("shares"))


def as_the_lowest(
    solved: Solved,
    mass: list[BlockEquations],
    estimates: list[Estimate],
    values: np.ndarray,
    further: float,
) -> tuple[list[Estimate], np.ndarray]:
    """Return the estimates and errors of all modes but the last, as the lowest of the spectrum.

    The errors grow by what a missed mode could change, and there are three signs of one. The last
    mode is a guard: the space is adapted to it as far as its value may fall below the others. The
    rich space has one more mode, with the eigenvalue `further`. And a narrow well may hold modes
    that neither space can show. Collective.
    """
    discrete = solved.discrete
    comm = discrete.comm
    own = errors_of(estimates)
    # A source problem's error adds to 1 / λ, so these bounds stay positive.
    lowest = values / (1 + RELIABILITY * own / values)
    wanted = values[:-1]
    errors = np.maximum(own[:-1], (wanted - np.sort(lowest)[:-1]) / RELIABILITY)
    *estimates, guard = estimates
    if (threat := (wanted[-1] - lowest[-1]) / RELIABILITY) > 0:
        guard = _with_shares(comm, guard, guard.shares * threat / own[-1])
        estimates[-1] = replace(combined(comm, [estimates[-1], guard]), norm=estimates[-1].norm)

    missed = _missed(wanted, further)
    missed *= missed > errors
    spread = missed / wanted / discrete.space.mesh.total
    narrow, floor = narrow_wells(discrete, solved.equations, mass, wanted[-1])
    sunk = (wanted - floor).clip(min=0)
    wells = narrow / max(added(comm, narrow.sum()), 1)
    estimates = [
        with_rough_data(comm, _with_shares(comm, each, each.shares + share), depth * wells)
        for each, share, depth in zip(estimates, spread, sunk, strict=True)
    ]
    return estimates, errors + np.maximum(missed, sunk)


def _missed(values: np.ndarray, further: float) -> np.ndarray:
    """Return how far each eigenvalue would fall if the `further` one belonged among them."""
    return values - np.sort(np.append(values, further * (1 + ROUGH)))[:-1]
