"""The estimator that serves goals: it finds their values and errors, and the leaves to blame."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from mpi4py import MPI
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.neumann import require_balance
from hybridfe.hp.estimators.estimate import ROUNDING, SLOWEST_DECAY, Estimate, Needs, worst_of
from hybridfe.hp.estimators.goals import residuals
from hybridfe.hp.estimators.goals.readings import Reading, read, solutions_of
from hybridfe.hp.estimators.goals.weighted import Primal, Terms, terms_of
from hybridfe.results.functionals import AtPoint, Functional, Largest
from hybridfe.results.goals import GoalValue, naming
from hybridfe.runtime.parallel import TINY, added

# The factor by which an iterative solver cuts the residual of an adjoint, as a share of the root of
# the tolerance, and its upper bound.
ADJOINT_SHARE = 0.03
ROUGHEST_ADJOINT = 1e-3
# A value within this many times its error cannot be told from zero. It is then compared with the
# share `ZERO_SHARE` of the terms that cancel in it.
INDISTINCT = 2.0
ZERO_SHARE = 0.01
# A value below this share of those terms is their rounding.
LOST = 1e-10
# The share of the correction for unfinished solves that is taken as its own error.
CORRECTION_ERROR = 0.1
# The quadrature is checked on leaves whose rough data have this share of their squared error.
ROUGH_SHARE = 0.01


@dataclass(frozen=True)
class GoalEstimator:
    """The `Estimator` of some goals, each of which should reach the relative error `tol`."""

    functionals: Mapping[str, Functional]
    tol: float

    @property
    def needs(self) -> Needs:
        """Each component of a goal takes an adjoint solve."""
        functionals = self.functionals.values()
        adjoints = sum(prod(f.shape) for f in functionals if not isinstance(f, GoalValue))
        gradients = any(isinstance(f, AtPoint | Largest) and f.reads_gradient for f in functionals)
        return Needs(adjoints, rich_result=True, gradients=gradients)

    def __call__(self, solved: Solved, rich: list[Tensor], energy: float | None = None) -> Estimate:
        """Return the estimate, with the goals' values for the `rich` solution. Collective."""
        discrete = solved.discrete
        if discrete.problem.compiled.balanced.any():
            require_balance(solved)
        primal = Primal(solved, rich)
        solutions = solutions_of(solved, rich, self.tol)
        u = primal.errors
        norm = max(float(added(discrete.comm, u.solution.sum())), TINY) ** 0.5
        zero = np.zeros_like(u.decays)
        estimates = [Estimate(zero, u.decays, zero, zero, floor=0.0, norm=norm, total=0.0)]
        values = {}
        for name, functional in self.functionals.items():
            with naming(name):
                reading = read(functional, primal, solutions, self.tol)
            if isinstance(reading, GoalValue):
                values[name] = reading.as_complex() if functional.is_complex else reading
                continue
            value, estimate = self._judged(primal, reading)
            values[name] = value.as_complex() if functional.is_complex else value
            estimates += [] if estimate is None else [replace(estimate, norm=norm)]
        return replace(worst_of(discrete.comm, estimates), of_rich=True, goals=values)

    def _judged(self, primal: Primal, reading: Reading) -> tuple[GoalValue, Estimate | None]:
        """Solve a goal's adjoint problems, and return its value and its estimate. Collective.

        The square of an estimate's `total` is the goal's error. An infinite goal has no estimate.
        """
        solved = primal.solved
        comm = solved.discrete.comm
        goal = reading.linearization
        width = len(goal.values)
        reduction = min(ADJOINT_SHARE * self.tol**0.5, ROUGHEST_ADJOINT)
        coarse, rich = solved.operator.solve_both(goal.loads, reduction, adjoint=True)
        corrections = np.zeros(width)
        if not (solved.discrete.problem.compiled.linear and solved.operator.is_direct):
            corrections = residuals.corrections(solved, primal.rich, rich, width)
        rough = primal.errors.rough > ROUGH_SHARE * primal.errors.difference
        by_rule = residuals.quadrature_errors(solved, primal.rich, rich, width, rough)
        # The first coefficient of each leaf carries the solution's level, and so its rounding.
        pairs = zip(goal.loads, primal.rich, strict=True)
        level = comm.allreduce(
            sum(float((f[:, 0] * u[:, 0, :, None]).abs().sum()) for f, u in pairs)
        )
        parts = []
        for n in range(width):
            adjoint = [z[..., n] for z in coarse], [z[..., n] for z in rich]
            loads = [own[..., n] for own in goal.loads]
            if primal.pins and (sinking := primal.pins.sinking(loads, adjoint[0])):
                return sinking.in_shape(reading.shape), None
            terms = terms_of(primal, goal, reading.x, n, *adjoint)
            floor = ROUNDING * (abs(goal.values[n]) + level) + goal.quadrature[n]
            unfinished = CORRECTION_ERROR * abs(corrections[n])
            parts.append(_absolute(primal, reading, terms, by_rule[:, n], floor, unfinished))
        values = goal.values + corrections
        errors = np.array([part.total**2 for part in parts])
        size = float(np.linalg.norm(values))
        cancelling = max(part.norm for part in parts) ** 2
        if size <= LOST * cancelling:
            errors = np.maximum(errors, np.abs(values))
        if size <= INDISTINCT * np.linalg.norm(errors):
            size = max(size, ZERO_SHARE * cancelling, level * (errors.max() <= LOST * level))
        estimate = worst_of(comm, parts, spares_stuck=False).scaled_to(
            (errors.max() / max(size, TINY)) ** 0.5
        )
        if count := added(comm, reading.undecided.sum()):
            # A goal that may yet prove infinite has an error of 100%, on the leaves in question.
            shares = estimate.shares + reading.undecided / count
            estimate = replace(estimate, shares=shares, total=float(np.hypot(estimate.total, 1)))
        value = _shaped(values, reading.shape)
        error = _shaped(errors, reading.shape)
        return GoalValue(value, error, float(estimate.total**2), reading.x), estimate


def _absolute(
    primal: Primal,
    reading: Reading,
    terms: Terms,
    by_rule: np.ndarray,
    floor: float,
    unfinished: float,
) -> Estimate:
    """Return the estimate of one component of a goal, with shares in the goal's own unit.

    The square of its `norm` is the size of the terms that may cancel in the goal. Collective.

    Args:
        by_rule: Each leaf's part in the error of the quadrature of the equations.
        floor: The error that no better space removes, as far as the reading knows of it.
        unfinished: The error that the equations' solver may have left.
    """
    discrete = primal.solved.discrete
    comm = discrete.comm
    mesh = discrete.space.mesh
    ruled = _spread(comm, by_rule)
    shares = terms.errors(mesh) + ruled
    # The peak's own error and that of a rival are not both made.
    own, rivals = (added(comm, np.sum(each)) for each in (shares, reading.rivals))
    shares = (shares + reading.rivals) * max(own, rivals) / (own + rivals + TINY)
    decays = np.where(2 * (ruled + terms.rough) > shares, SLOWEST_DECAY, terms.decays)
    # The plan compares shares with energies to tell how far each leaf has come.
    energies = terms.sizes * shares / (np.abs(terms.changes) + terms.chances + shares + TINY)
    size = float(added(comm, terms.sizes.sum()))
    misfits = discrete.problem.compiled.cells.misfit_shares[mesh.parents]
    misfit = float(np.sqrt(added(comm, terms.sizes**2 @ misfits)))
    floor += max(ROUNDING * size, float(added(comm, terms.lost.sum()))) + misfit
    shares += (floor + unfinished) / mesh.total
    total = float(np.sqrt(added(comm, shares.sum())))
    return Estimate(
        shares=shares,
        decays=decays,
        probes=terms.probes,
        energies=energies,
        floor=floor**0.5,
        norm=size**0.5,
        total=total,
        misfit=misfit**0.5,
    )


def _spread(comm: MPI.Comm, terms: np.ndarray) -> np.ndarray:
    """Return the error of a sum of terms with uncertain signs, shared out by their sizes."""
    net, squares, size = added(comm, np.array([terms.sum(), terms @ terms, np.abs(terms).sum()]))
    return np.abs(terms) * (abs(net) + np.sqrt(squares)) / (size + TINY)


def _shaped(array: np.ndarray, shape: tuple[int, ...]) -> float | np.ndarray:
    return array.reshape(shape) if shape else float(array[0])
