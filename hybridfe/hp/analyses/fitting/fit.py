"""Unknown constants and fields, fitted to observations with the PDE solved for each trial.

Both fits take Gauss–Newton steps on the same forward map, and differ in when they stop. A few
constants are fitted until they settle. The fit of a field is ill posed, so it stops once its misfit
is as small as the noise of the data, or as the space's own error at their points.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from torch import Tensor

from hybridfe.forms.inverse.unknowns import Unknowns
from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate, Status, without_estimate
from hybridfe.hp.adaptation.loop import USUAL_SOLVES
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.first_spaces import own_space
from hybridfe.hp.analyses.fitting.misfit import UNLUCKY_NOISE, Misfit, misfit_of
from hybridfe.hp.analyses.fitting.sensitivities import Forward, Slopes, TimeIsOver, adjoint_tile
from hybridfe.hp.analyses.static import Static, accuracy_for, discretize, iterate_of, settings_for
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import FLAT, ROUNDING
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.optimizers.base import Memory
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.optimizers.uncertainty import (
    USUAL_DEVIATION,
    Uncertainty,
    standard_errors,
    uncertainty_of,
)
from hybridfe.results.report import Result
from hybridfe.runtime.errors import too_large
from hybridfe.runtime.limits import Clock, Options, has_stalled
from hybridfe.runtime.parallel import anywhere, to_numpy, to_tensor

# A space's own error at the observed points explains a misfit of this many times its norm.
OWN_ERROR = 2.0

# The constants have settled once their relative step is below this share of the tolerance.
FIT_MARGIN = 0.01
# The limit of the Gauss–Newton iterations is generous: a conductivity that starts too low gains
# only a factor e in each.
MOST_ITERATIONS = 50
# The most lengths that are tried for one step, each half of the one before.
MOST_HALVINGS = 20
# A step that promises to lower the misfit by less than this share is lost in its rounding.
NEGLIGIBLE_FALL = 1e-7

# The fit of a field on a space that is not the last gets this share of the time that is left.
TIME_SHARE = 0.4
# The fit of a field has stalled if `PATIENT_STEPS` steps lower the misfit by less than the factor
# `LEAST_GAIN`.
PATIENT_STEPS = 10
LEAST_GAIN = 1.2
# The optimizer holds about this many copies of the Jacobian.
JACOBIAN_COPIES = 4


@dataclass(frozen=True)
class ConstantFit(Static):
    """This analysis fits unknown constants. Its estimate includes the error they inherit."""

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        """Fit the constants on a task's space, starting from those of the space before."""
        compiled = self.problem.compiled
        discrete = discretize(self.problem, task, previous)
        settings = replace(settings_for(task, previous, watch), reusable=True)
        misfit = misfit_of(self.problem)
        forward = Forward(discrete, settings, misfit, previous.function if previous else None)
        guess = compiled.unknowns.revived(first_parameters(self.problem, previous))
        parameters = to_tensor(guess, compiled.device)
        accuracy = max(min(accuracy_for(task, self.tol), FIT_MARGIN * self.tol), ROUNDING)
        unsettled = 0.0
        for _ in range(MOST_ITERATIONS):
            solved = forward.solved(parameters)
            if previous is None and not compiled.linear:
                watch.offer(without_estimate(discrete, solved.function(), to_numpy(parameters)))
            residual = misfit(solved)
            slopes = forward.slopes(parameters)
            step = np.linalg.lstsq(slopes.misfit, -residual)[0]
            change = float(np.abs(step / np.maximum(np.abs(to_numpy(parameters)), 1)).max())
            fall = np.linalg.norm(slopes.misfit @ step)
            if change <= accuracy or fall <= NEGLIGIBLE_FALL * np.linalg.norm(residual):
                break
            if (better := _damped(forward, parameters, step, residual)) is None:
                break
            parameters = better
        else:
            solved = forward.solved(parameters)
            unsettled = change
        solved = replace(solved, unconverged=max(solved.unconverged, unsettled))
        rich = solved.operator.rich_solution()
        estimate = self.estimator(solved, _refitted(solved, rich, misfit, slopes))
        iterate = iterate_of(solved, estimate, to_numpy(parameters))
        iterate = replace(iterate, jacobian=slopes.misfit)
        missed, own_error = _norms(misfit, solved, rich)
        allowed = misfit.tolerated(iterate.function) * (UNLUCKY_NOISE if misfit.noise else 1)
        # Constants that have settled still leave what one more step would remove.
        allowed += OWN_ERROR * (own_error + float(fall) * (change <= accuracy))
        if missed > allowed and estimate.total <= self.tol and not iterate.warning:
            return replace(iterate, status=Status.DATA_MISSED)
        return iterate

    def finish(self, result: Result, iterate: Iterate) -> Result:
        return _with_standard_errors(self.problem, result, iterate)


def _damped(
    forward: Forward, parameters: Tensor, step: np.ndarray, residual: np.ndarray
) -> Tensor | None:
    """Return the parameters after a step, halved until it lowers the misfit; None if none does."""
    for halvings in range(MOST_HALVINGS):
        trial = parameters + parameters.new_tensor(step / 2**halvings)
        if np.linalg.norm(to_numpy(forward.residual(trial))) < np.linalg.norm(residual):
            return trial
    return None


def _refitted(solved: Solved, rich: list[Tensor], misfit: Misfit, slopes: Slopes) -> list[Tensor]:
    """Return the rich solution after one more Gauss–Newton step, taken for the rich space.

    Its distance from the coarse solution then includes the effect of the constants' error.
    """
    change = misfit(solved, rich) - misfit(solved)
    step = np.linalg.lstsq(slopes.misfit, -change)[0]
    pairs = zip(rich, slopes.coefficients, strict=True)
    return [own + slope @ slope.new_tensor(step) for own, slope in pairs]


@dataclass(frozen=True)
class DirectAnalysis(Analysis):
    """This analysis starts from the user's space, and always factorizes, for its many adjoints."""

    @property
    def pricing(self) -> Pricing:
        return Pricing(direct_bonus=inf)

    def first_space(self, degree: int) -> HpSpace:
        return own_space(self.problem, degree)


@dataclass(frozen=True)
class FieldFit(DirectAnalysis):
    """This analysis fits networks, and any constants beside them.

    Attributes:
        resumes: Whether a checkpoint will replace the first solution, which then needs no fit.
    """

    clock: Clock
    options: Options
    resumes: bool

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        """Fit the networks on a task's space, until the misfit is small, stalls, or time ends."""
        compiled = self.problem.compiled
        max_time = self.options.max_time
        forward = self._forward(task, previous)
        misfit = forward.misfit
        parameters = to_tensor(first_parameters(self.problem, previous), compiled.device)
        solved = forward.solved(parameters)
        watch.check()
        rich = solved.operator.rich_solution()
        is_last = self.estimator(solved, rich).total <= self.tol
        now = self.clock.elapsed()
        share_ends = now + TIME_SHARE * (max_time - now)
        optimizer = LevenbergMarquardt()
        memory: Memory = {}
        norms = []
        exhausted = self.resumes and previous is None
        while True:
            norm, own_error = _norms(misfit, solved, rich)
            norms.append(norm)
            aim = max(misfit.noise, OWN_ERROR * own_error * (not is_last), self.tol * misfit.spread)
            over = self.clock.elapsed() > (max_time if is_last else share_ends)
            over = over or self.clock.interrupted()
            enough = norm <= aim or has_stalled(norms, PATIENT_STEPS, LEAST_GAIN)
            enough = anywhere(compiled.comm, enough or exhausted)
            if over or enough:
                estimate = self.estimator(solved, rich)
                if is_last or estimate.total > self.tol:
                    break
                is_last = True  # the fit has made this space good enough
                continue
            try:
                update = optimizer.step(forward, parameters, memory, np.random.default_rng(0))
            except TimeIsOver:
                continue
            parameters = update.parameters
            memory = update.memory
            exhausted = update.done
            solved = forward.solved(parameters)
            rich = solved.operator.rich_solution()
        iterate = iterate_of(solved, estimate, to_numpy(parameters))
        if is_last and not enough:
            iterate = replace(iterate, status=Status.FIT_CUT_SHORT)
        elif is_last and norm > max(aim, misfit.tolerated(iterate.function)):
            iterate = replace(iterate, status=Status.DATA_MISSED)
        with suppress(TimeIsOver):
            iterate = replace(iterate, jacobian=to_numpy(forward.linearize(parameters).jacobian))
        # The cost model prices a step by one solve, however many trials its fit has taken.
        return replace(iterate, solves=USUAL_SOLVES * forward.solves)

    def finish(self, result: Result, iterate: Iterate) -> Result:
        return _with_standard_errors(self.problem, result, iterate)

    def _forward(self, task: Task, previous: Iterate | None) -> Forward:
        """Return the forward map on a task's space, if its Jacobian fits in memory."""
        compiled = self.problem.compiled
        memory = self.options.max_memory
        misfit = misfit_of(self.problem)
        require_room_for(misfit.size, compiled.unknowns.size, memory)
        return Forward(
            discrete=discretize(self.problem, task, previous),
            settings=SolverSettings(may_be_singular=previous is None, reusable=True),
            misfit=misfit,
            start=previous.function if previous else None,
            tile=adjoint_tile(memory),
            is_late=lambda: self.clock.elapsed() > self.options.max_time,
        )


def require_room_for(rows: int, parameters: int, memory: float) -> None:
    """Refuse a fit whose Jacobian does not fit into some bytes of memory."""
    needed = 8 * JACOBIAN_COPIES * rows * parameters
    if needed > memory:
        what = f"{rows} observations of {parameters} parameters"
        raise too_large(what, needed, memory, "a smaller network, fewer observations")


def _with_standard_errors(problem: HpProblem, result: Result, iterate: Iterate) -> Result:
    """Return a result with the standard errors that its iterate's Jacobian gives. Collective."""
    if iterate.jacobian is None:
        return result
    unknowns = problem.compiled.unknowns
    misfit = misfit_of(problem)
    rows = misfit.rows
    residual = misfit.change(iterate.function) - rows.factors * rows.values
    # Where no noise is stated, the misfit shows it, less what the constants have absorbed.
    freedom = misfit.size - unknowns.is_constant.sum()
    shown = np.linalg.norm(residual) / freedom**0.5 if freedom > 0 else np.nan
    noise = np.where(
        rows.noises, rows.factors * rows.noises, shown + FLAT * rows.factors * rows.scales
    )
    if not unknowns.has_fields:
        errors = standard_errors(iterate.jacobian, noise)
        uncertainty = Uncertainty(errors, np.zeros((len(errors), 0)))
    elif freedom > 0:
        priors = np.where(unknowns.is_constant, inf, USUAL_DEVIATION)
        uncertainty = uncertainty_of(iterate.jacobian / noise[:, None], priors)
    else:
        return result
    parameters = to_tensor(iterate.parameters, problem.compiled.device)
    return with_errors(result, unknowns, parameters, uncertainty)


def with_errors(
    result: Result, unknowns: Unknowns, parameters: Tensor, uncertainty: Uncertainty
) -> Result:
    """Return a result whose constants and fields know the `uncertainty` of their parameters."""
    errors = unknowns.standard_errors(parameters, uncertainty.deviations)
    report = replace(result.report, standard_errors=errors)
    return replace(result, report=report, fields=unknowns.fields(parameters, uncertainty))


def first_parameters(problem: HpProblem, previous: Iterate | None) -> np.ndarray:
    """Return the parameters of the unknowns on the space before, or those of their first guess."""
    return np.zeros(problem.compiled.unknowns.size) if previous is None else previous.parameters


def _norms(misfit: Misfit, solved: Solved, rich: list[Tensor]) -> tuple[float, float]:
    """Return the norms of a solution's misfit, and of the space's own error at the points."""
    residual = misfit(solved)
    own_error = misfit(solved, rich) - residual
    return float(np.linalg.norm(residual)), float(np.linalg.norm(own_error))
