"""What an estimator gives: the relative error of a solution, and each leaf's share in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.results.goals import GoalValue
from hybridfe.runtime.parallel import TINY, added

# The slowest decay for each degree that is read from a leaf's spectrum. At this decay, the degrees
# beyond the rich space double the leaf's error.
SLOWEST_DECAY = 0.93
# The relative error that rounding leaves in the best of cases.
ROUNDING = 1e-14
# A solution that varies by less than this share of its level is a constant.
FLAT = 1e-12
# An estimate below this multiple of its floor can hardly fall any further.
AT_FLOOR = 1.2


@dataclass(frozen=True)
class Estimate:
    """An estimate holds arrays over this rank's leaves, and numbers that all ranks agree on.

    Attributes:
        shares: The squared relative errors. Those of all ranks add up to the square of `total`.
        decays: The factor by which one more degree would cut each leaf's error.
        probes: The part of each leaf's error that only the *probe* can hold. The probe is a power
            of r in the rich space, whose exponent lies below those of the coarse space.
        energies: Each leaf's share of the solution, measured as its error is.
        floor: The part of `total` that is rounding, or the cells' `misfit` from the true shape.
        norm: The energy norm of the solution less its mean.
        total: The relative error of the whole solution.
        least_norm: The `norm` without reaction and Robin terms, and with the least conductivity.
        misfit: The part of `floor` that the cells' distance from the true shape causes.
        stuck: The `total` of another goal or load case that has reached its floor. It counts in
            the error that is reported, but does not steer the adaptation.
        stuck_misfit: The `misfit` of that other estimate.
        of_rich: Whether the estimate is that of the rich solution, which is then the result.
        goals: The values of the goals, if there are any. A goal's error goes as the product of two
            errors in energy, so the square of `total` is then the largest of their relative errors.
    """

    shares: np.ndarray
    decays: np.ndarray
    probes: np.ndarray
    energies: np.ndarray
    floor: float
    norm: float
    total: float
    least_norm: float = 0.0
    misfit: float = 0.0
    stuck: float = 0.0
    stuck_misfit: float = 0.0
    of_rich: bool = False
    goals: Mapping[str, GoalValue] = field(default_factory=dict)

    def scaled_to(self, total: float) -> "Estimate":
        """Return the estimate in another measure of the error, in which it has a given `total`."""
        factor = total / max(self.total, TINY)
        return replace(
            self,
            shares=factor**2 * self.shares,
            energies=factor**2 * self.energies,
            floor=factor * self.floor,
            misfit=factor * self.misfit,
            total=total,
        )


def unknown_error(mesh: Subdivision) -> Estimate:
    """Return the estimate of a solution that was not checked: an error of 100%, spread evenly."""
    even = np.full(len(mesh), 1 / mesh.total)
    decays = np.full(len(mesh), SLOWEST_DECAY)
    return Estimate(even, decays, 0 * even, even, floor=0.0, norm=1.0, total=1.0)


def worst_of(comm: MPI.Comm, estimates: Sequence[Estimate], spares_stuck: bool = True) -> Estimate:
    """Return the largest of some estimates, with the worst of their leaves. Collective.

    Args:
        spares_stuck: Whether those at their floor are set aside, as long as others are not.
    """
    stuck = [(each.stuck, each.stuck_misfit) for each in estimates]
    falling = [each for each in estimates if each.total > AT_FLOOR * each.floor]
    if spares_stuck and falling:
        stuck += [(e.total, e.misfit) for e in estimates if e.total <= AT_FLOOR * e.floor]
        estimates = falling
    largest = max(estimates, key=lambda each: each.total)
    worst = np.argmax([each.shares for each in estimates], axis=0)

    def chosen(name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in estimates])[worst, np.arange(len(worst))]

    scale = largest.total**2 / (added(comm, chosen("shares").sum()) + TINY)
    return replace(
        largest,
        stuck=max(stuck)[0],
        stuck_misfit=max(stuck)[1],
        shares=scale * chosen("shares"),
        decays=chosen("decays"),
        probes=chosen("probes"),
        energies=scale * chosen("energies"),
    )


class Needs(NamedTuple):
    """What an estimator asks of the solves, beyond a rough rich solution.

    Attributes:
        adjoints: The number of adjoint problems that it solves.
        rich_result: Whether it judges the rich solution, which is then the result.
        gradients: Whether it reads the gradient at points, where an iteration errs the most.
    """

    adjoints: int = 0
    rich_result: bool = False
    gradients: bool = False


class Estimator(Protocol):
    """An estimator compares the solution in the coarse space with one in the rich space."""

    @property
    def needs(self) -> Needs:
        """What the estimator asks of the solves."""

    def __call__(self, solved: Solved, rich: list[Tensor], energy: float | None = None) -> Estimate:
        """Return the estimate, given the coefficients of the rich solution on each block.

        Args:
            energy: The squared norm that the error is relative to, if it is not the solution's.
        """
