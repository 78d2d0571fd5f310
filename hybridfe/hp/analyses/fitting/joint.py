"""The fit of shared unknowns to several experiments, each on a space that stays as it is.

It minimizes Σ (misfit / noise)² + Σ (change of a network's weight / prior)². The priors keep the
networks smooth, and the data choose them. The misfit is that of the rich solutions, which are far
nearer to the truth than the coarse ones, whose Jacobian it takes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from torch import Tensor

from hybridfe.forms.inverse.unknowns import UnknownLaw, Unknowns
from hybridfe.forms.laws import Evidence, LawFunction
from hybridfe.hp.adaptation.iterate import Status
from hybridfe.hp.analyses.fitting.influence import Grid
from hybridfe.hp.analyses.fitting.local_model import LawAtNodes, LocalModel
from hybridfe.hp.analyses.fitting.misfit import UNLUCKY_NOISE, UNSTATED_NOISE, Rows, usual_excess
from hybridfe.hp.analyses.fitting.observed_goals import Weighted
from hybridfe.hp.analyses.fitting.sensitivities import Forward, TimeIsOver
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.estimators.estimate import FLAT
from hybridfe.optimizers.uncertainty import USUAL_DEVIATION, Uncertainty
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import agreed, to_numpy

# A rich solution errs at the sensors by this share of its distance from the coarse one.
RICH_ERROR = 0.3
# The fit takes no data to be more accurate than this share of `tol`, relative to their spread.
TOL_SHARE = 0.1
# Data without a stated noise are fitted as if it were this share of their present misfit.
PRESUMED_NOISE = 0.5
# One linearization is not trusted to cut the misfit to less than this share. Below that, the laws
# would bend to fit its own error.
ONE_STEP = 0.1
# The first damping, and its factor after a step that has gone as predicted. After a step that
# fails, it is divided by that factor. It falls to `LEAST_DAMPING` at most.
FIRST_DAMPING = 0.1
DAMPING_FALL = 0.1
LEAST_DAMPING = 1e-9
# A step has gone as predicted if it gains this share of what the model promised.
FAITHFUL = 0.6
# A step is too long if Newton's method needs more iterations than these from the solution before,
# or if it changes the logarithm of a positive constant by more than `LEAP`.
TRIAL_ITERATIONS = 12
LEAP = 2.0
MOST_FAILURES = 8
MOST_STEPS = 60
# The fit has settled once a step lowers its cost by less than `SETTLED`, which is a change of about
# a third of a standard error; or, with networks, by less than `SETTLED_SHARE` of what the noise
# does not explain.
SETTLED = 0.1
SETTLED_SHARE = 0.05
# The standard errors take a prior this much wider than the fit's, or than the usual one. The fit's
# suits what the data show, and would understate what they may hide.
WIDER_PRIOR = 2.0
# The data determine a law where its standard error is below this share of its size.
DETERMINED = 0.1


class Trial(NamedTuple):
    """The coarse and the rich solution of each experiment for some `parameters`.

    Attributes:
        misfit: The differences of the rich solutions from all observed values, in the user's units.
        own_error: The differences between the rich and the coarse solutions there.
    """

    parameters: Tensor
    solved: list[Solved]
    rich: list[list[Tensor]]
    misfit: np.ndarray
    own_error: np.ndarray


class _Proposal(NamedTuple):
    """A step to some `parameters`, with the cost `before` it, and that `hoped` for after it."""

    model: LocalModel
    parameters: Tensor
    before: float
    hoped: float

    @property
    def is_negligible(self) -> bool:
        excess = self.before - len(self.model.misfit)
        if not self.model.unknowns.networks:  # only a network can always gain a little more
            excess = 0
        return self.before - self.hoped < max(SETTLED, SETTLED_SHARE * excess)

    @property
    def is_unexplained(self) -> bool:
        """Whether the cost is above what the noise would cause."""
        count = len(self.model.misfit)
        return self.before > (UNLUCKY_NOISE * usual_excess(count)) ** 2 * count


@dataclass(frozen=True)
class Fitted:
    """The state of the unknowns after a fit, from which the next one goes on.

    Attributes:
        deviations: The prior standard deviation of each parameter; infinite for a constant.
        status: How the fit has ended; None if it waits for finer spaces.
        uncertainty: That of the parameters; None before the first Jacobian.
        evidence: What the data say of each law, by its terminal.
    """

    parameters: Tensor
    deviations: np.ndarray
    status: Status | None = None
    uncertainty: Uncertainty | None = None
    evidence: dict[LawFunction, Evidence] | None = None


@dataclass(frozen=True)
class JointFit:
    """The fit of all `unknowns` to the forward maps of the experiments. Methods are collective.

    Attributes:
        columns: For each experiment, the places of its own parameters among all.
        is_late: Tells whether the time is over.
    """

    unknowns: Unknowns
    forwards: list[Forward]
    columns: list[np.ndarray]
    tol: float
    is_late: Callable[[], bool]

    @property
    def comm(self) -> MPI.Comm:
        return self.forwards[0].discrete.comm

    @cached_property
    def rows(self) -> Rows:
        """The rows of all experiments, one after the other."""
        parts = zip(*(forward.misfit.rows for forward in self.forwards), strict=True)
        return Rows(*map(np.concatenate, parts))

    def run(self, start: Fitted, is_too_coarse: Callable[[Trial], bool]) -> tuple[Fitted, Trial]:
        """Fit the unknowns until they settle, or the time is over. Return them and the solutions.

        Args:
            is_too_coarse: Tells whether the fit should wait for finer spaces.
        """
        trial = self._trial(start.parameters)
        for forward in self.forwards:
            forward.iterations = TRIAL_ITERATIONS
        deviations = start.deviations
        damping = FIRST_DAMPING
        model = None
        status: Status | None = Status.FIT_CUT_SHORT
        for _ in range(MOST_STEPS):
            if is_too_coarse(trial):
                status = None
                break
            try:
                model = self._model(trial, deviations)
                trial, deviations, damping, is_settled = self._step(model, trial, damping)
            except TimeIsOver:
                break
            if is_settled:
                status = Status.DATA_MISSED if self._has_missed(trial) else Status.COMPLETE
                break
        else:
            status = Status.FIT_UNSETTLED
        fitted = replace(start, parameters=trial.parameters, deviations=deviations, status=status)
        return fitted if model is None else self._with_errors(fitted, model, trial), trial

    def _trial(self, parameters: Tensor) -> Trial:
        """Solve all experiments for some parameters."""
        solved = []
        rich = []
        misfits = []
        for forward, columns in zip(self.forwards, self.columns, strict=True):
            solved.append(forward.solved(parameters[columns]))
            rich.append(solved[-1].operator.rich_solution())
            misfits.append([forward.misfit(solved[-1], own) for own in (rich[-1], None)])
        fine, coarse = np.hstack(misfits) / self.rows.factors
        return Trial(parameters, solved, rich, fine, fine - coarse)

    def _noise(self, trial: Trial, unstated: float) -> np.ndarray:
        """Return each row's deviation: its noise, and the error of the solutions.

        Args:
            unstated: The noise of the rows that have none stated, relative to their scales.
        """
        rows = self.rows
        least = max(RICH_ERROR * _rms(trial.own_error / rows.scales), TOL_SHARE * self.tol)
        least = least * rows.scales + FLAT * np.abs(rows.values)
        return np.asarray(
            np.hypot(np.where(rows.noises, rows.noises, unstated * rows.scales), least)
        )

    def _unstated_misfit(self, trial: Trial) -> float:
        """Return the relative size of the misfit of the rows that have no stated noise."""
        return _rms((trial.misfit / self.rows.scales)[self.rows.noises == 0])

    def _has_missed(self, trial: Trial) -> bool:
        excess = _rms(trial.misfit / self._noise(trial, UNSTATED_NOISE / UNLUCKY_NOISE))
        return excess > UNLUCKY_NOISE * usual_excess(len(trial.misfit))

    def _model(self, trial: Trial, deviations: np.ndarray) -> LocalModel:
        """Return the model of the misfit near a trial, which must be the latest one."""
        origin = trial.parameters
        factors = self.rows.factors
        laws = [each for each in self.unknowns.members if isinstance(each, UnknownLaw)]
        grids = {law.terminal: Grid(law.terminal.model.ranges) for law in laws}
        jacobian = origin.new_zeros((len(factors), len(origin)))
        start = 0
        for forward, columns in zip(self.forwards, self.columns, strict=True):

            def collect(rows: slice, sums: Weighted, start: int = start) -> None:
                grids[sums.terminal].add(slice(start + rows.start, start + rows.stop), sums)

            own = forward.linearize(origin[columns], collect).jacobian
            jacobian[start : start + len(own), columns] = own
            start += len(own)
        at_nodes = []
        for law in laws:
            influence = grids[law.terminal].influence(self.comm, len(factors))
            if not influence.read:
                raise InputError(
                    "no observation depends on the unknown law, at its first guess: check the "
                    "loads, and that the law is no mere term of an energy whose value drops out"
                )
            influence = influence._replace(weights=influence.weights / factors[:, None, None])
            at_nodes.append(LawAtNodes(law, self.unknowns.columns[law.terminal], influence))
        noise = self._noise(trial, PRESUMED_NOISE * self._unstated_misfit(trial))
        noise *= max(1, ONE_STEP * _rms(trial.misfit / noise))
        return LocalModel(
            unknowns=self.unknowns,
            origin=origin,
            misfit=origin.new_tensor(trial.misfit),
            jacobian=jacobian / origin.new_tensor(factors[:, None]),
            laws=at_nodes,
            noise=origin.new_tensor(noise / self.rows.weights),
            deviations=deviations,
        )

    def _step(
        self, model: LocalModel, trial: Trial, damping: float
    ) -> tuple[Trial, np.ndarray, float, bool]:
        """Step to the model's minimum, damped until the cost falls.

        Returns:
            The new trial, priors and damping, and whether the fit has settled: it has if a
            step would gain too little, or if no damping helps.
        """
        damping = max(damping, LEAST_DAMPING)
        proposal = self._proposal(model, damping)
        # While the noise does not explain the misfit, it may be the damping that stops the fit.
        while proposal.is_negligible and proposal.is_unexplained and damping > LEAST_DAMPING:
            damping *= DAMPING_FALL
            proposal = self._proposal(model, damping)
        for _ in range(MOST_FAILURES):
            model, parameters, before, hoped = proposal
            if proposal.is_negligible and self.unknowns.networks:  # constants get all their digits
                break
            tried, after = self._tried(model, parameters)
            if tried and not after < before and not proposal.is_negligible:
                # In a curved valley, aim again with what the model has missed.
                missed = parameters.new_tensor(tried.misfit) - model.predicted(parameters)
                bent = replace(model, correction=missed)
                tried, after = self._tried(model, self._proposal(bent, damping).parameters)
            if tried and after < before:
                damping *= DAMPING_FALL if before - after > FAITHFUL * (before - hoped) else 1
                return tried, model.deviations, damping, proposal.is_negligible
            if proposal.is_negligible:
                break
            if self.is_late():
                raise TimeIsOver
            damping /= DAMPING_FALL
            proposal = self._proposal(model, damping)
        return trial, model.deviations, damping, True

    def _tried(self, model: LocalModel, parameters: Tensor) -> tuple[Trial | None, float]:
        """Return the trial of some parameters and its cost; None if the step is too long."""
        if (np.abs(to_numpy(parameters - model.origin))[self.unknowns.is_logarithm] > LEAP).any():
            return None, np.inf
        try:
            tried = self._trial(parameters)
        except InputError:  # the form is singular there, overflows, or has no solution
            return None, np.inf
        return tried, self.comm.bcast(model.cost(parameters.new_tensor(tried.misfit), parameters))

    def _proposal(self, model: LocalModel, damping: float) -> _Proposal:
        """Return the step to the minimum of a damped model."""
        parameters, deviations = replace(model, damping=damping).minimum()
        # Ranks may round differently, so all go by rank 0.
        parameters = agreed(self.comm, parameters)
        model = replace(model, deviations=self.comm.bcast(deviations))
        before = model.cost(model.misfit, model.origin)
        hoped = model.cost(model.predicted(parameters), parameters)
        return _Proposal(model, parameters, *self.comm.bcast((before, hoped)))

    def _with_errors(self, fitted: Fitted, model: LocalModel, trial: Trial) -> Fitted:
        """Return the fitted unknowns with their uncertainty, from the model of the last step."""
        parameters = fitted.parameters
        model = replace(model, deviations=WIDER_PRIOR * fitted.deviations.clip(min=USUAL_DEVIATION))
        if unstated := (self.rows.noises == 0).sum():
            # The misfit shows the noise, less what the fit has absorbed.
            is_constant = self.unknowns.is_constant
            absorbed = (
                model.uncertainty(parameters).of(~is_constant).degrees_of_freedom
                + is_constant.sum()
            )
            left = max(unstated * (1 - absorbed / len(trial.misfit)), 1)
            noise = self._noise(trial, self._unstated_misfit(trial) * (unstated / left) ** 0.5)
            model = replace(model, noise=parameters.new_tensor(noise / self.rows.weights))
        uncertainty = self.comm.bcast(model.uncertainty(parameters))
        evidence = {
            law.law.terminal: _evidence(law, parameters, uncertainty.of(law.columns))
            for law in model.laws
        }
        return replace(fitted, uncertainty=uncertainty, evidence=evidence)


def _evidence(law: LawAtNodes, parameters: Tensor, uncertainty: Uncertainty) -> Evidence:
    """Return what the data say of a law, given the `uncertainty` of its parameters."""
    x, read, _, reach = law.influence
    errors = uncertainty.standard_errors(to_numpy(law.units[:, None] * law.tangents(parameters)))
    worst = errors.reshape(len(read), -1)[:, : len(x)].max(axis=0)
    states = x[worst <= DETERMINED * law.size(parameters)].clip(*reach)
    return Evidence(uncertainty.scaled(to_numpy(law.law.units)), read, states)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).sum() / max(len(values), 1)))
