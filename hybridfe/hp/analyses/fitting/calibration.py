"""A calibration: unknowns that one or several experiments share, fitted on spaces that adapt.

Each step gives a finer space to every experiment that is not yet solved to `tol`, and then fits
the unknowns on all spaces together.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
from mpi4py import MPI

from hybridfe.forms.inverse.observations import held_by_goals
from hybridfe.forms.inverse.unknowns import Unknown, UnknownConstant, UnknownLaw, Unknowns
from hybridfe.forms.laws import LawFunction
from hybridfe.hp.adaptation.iterate import Iterate, Status
from hybridfe.hp.adaptation.loop import Adaptation, AdaptiveState
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.fitting.fit import (
    DirectAnalysis,
    first_parameters,
    require_room_for,
    with_errors,
)
from hybridfe.hp.analyses.fitting.joint import Fitted, JointFit, Trial
from hybridfe.hp.analyses.fitting.local_model import first_priors
from hybridfe.hp.analyses.fitting.misfit import Misfit, misfit_of
from hybridfe.hp.analyses.fitting.sensitivities import Forward, adjoint_tile, trial_linearizer
from hybridfe.hp.analyses.static import accuracy_for, discretize, iterate_of
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.discretization import Discretization, offset_of
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import ROUNDING, Estimate, Estimator
from hybridfe.results.report import Result, Step
from hybridfe.runtime.errors import InputError, NewtonError, SingularError
from hybridfe.runtime.limits import Clock, Options, Reason
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The fit on a new space takes about as long as this many solves on it.
SOLVES_FOR_A_FIT = 4
# Newton's method stops at this share of `tol`, well below the differences between two trials.
NEWTON_SHARE = 1e-3
# Above this error in energy, the Jacobian of a space would mislead the fit, which therefore waits.
ROUGHEST = 0.05
FIRST_GUESS = (
    ". The form must have a solution for the first guess of its law. A Network starts as 0, so "
    "write a coefficient as k0 * exp(law(...)). An input such as sqrt(inner(g, g)) has no "
    "derivative at g = 0, so give the law the square"
)


@dataclass(frozen=True)
class Experiment(DirectAnalysis):
    """This analysis solves a problem for the values that its unknowns had on the space before."""

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        compiled = self.problem.compiled
        parameters = first_parameters(self.problem, previous)
        constants = compiled.unknowns.values(to_tensor(parameters, compiled.device))
        settings = SolverSettings(None, watch.check, may_be_singular=previous is None)
        solved = continuation.solve(
            trial_linearizer(discretize(self.problem, task, previous), settings, constants),
            start=previous.function if previous else None,
            accuracy=accuracy_for(task, self.tol),
            last_resort=task.last_resort,
        )
        estimate = self.estimator(solved, solved.operator.rich_solution())
        return iterate_of(solved, estimate, parameters)


@dataclass(frozen=True)
class CalibrationState:
    """The state of a calibration between two steps: that of each experiment, and the unknowns."""

    experiments: list[AdaptiveState]
    fitted: Fitted
    history: tuple[Step, ...]
    reason: Reason | None = None


@dataclass(frozen=True, kw_only=True)
class CalibrationResult(Result):
    """The results of all `experiments`. As a `Result`, it is that of the least accurate."""

    experiments: list[Result]


class Calibration:
    """The adaptive loop of a calibration, as a `driver.Method`. Its methods are collective."""

    def __init__(
        self, problems: list[HpProblem], estimator: Estimator, options: Options, clock: Clock
    ) -> None:
        self.options = options
        self.clock = clock
        self.unknowns = _shared_unknowns(problems)
        self.experiments = [
            Experiment(_with_unknowns(problem, self.unknowns), estimator, options.tol)
            for problem in problems
        ]
        self.misfits = [misfit_of(each.problem) for each in self.experiments]
        rows = sum(misfit.size for misfit in self.misfits)
        require_room_for(rows + 2 * self.unknowns.size, self.unknowns.size, options.max_memory)
        everything = np.arange(self.unknowns.size)
        self.columns = [
            np.concatenate([everything[self.unknowns.columns[terminal]] for terminal in own])
            for own in (problem.compiled.unknowns.columns for problem in problems)
        ]

    @property
    def _adaptations(self) -> list[Adaptation]:
        """The loop of each experiment, whose next step leaves time for the others and the fit."""
        count = len(self.experiments)
        now = self.clock.elapsed()
        # All share one clock, and the first of them may use up the whole of this time.
        ends = now + (self.options.max_time - now) / (SOLVES_FOR_A_FIT * count)
        options = replace(self.options, max_time=ends, max_memory=self.options.max_memory / count)
        return [Adaptation(each, options, self.clock) for each in self.experiments]

    def start(self) -> CalibrationState:
        """Solve each experiment in its first space, and fit the unknowns there."""
        device = self.experiments[0].problem.compiled.device
        guess = Fitted(to_tensor(np.zeros(self.unknowns.size), device), first_priors(self.unknowns))
        try:
            states = [self._adaptations[n].start() for n in range(len(self.experiments))]
        except (NewtonError, SingularError) as error:
            raise type(error)(f"{error}{FIRST_GUESS * self.unknowns.has_laws}") from None
        return self._refitted(CalibrationState(states, guess, ()))

    def step(self, state: CalibrationState) -> CalibrationState:
        """Refine the spaces and fit again; or return the state with a `reason` to stop."""
        states = [self._adaptations[n].step(own) for n, own in enumerate(state.experiments)]
        state = replace(state, experiments=states)
        if not all(each.reason for each in states):
            return self._refitted(state)
        if state.fitted.status is None:  # no finer spaces are coming
            return self._refitted(state, inf)
        reasons = (each.reason for each in states if each.reason != "converged")
        return replace(state, reason=next(reasons, "converged"))

    def _forward(self, experiment: Experiment, misfit: Misfit, iterate: Iterate) -> Forward:
        """Return the forward map of an experiment on the space of an iterate."""
        return Forward(
            discrete=Discretization(experiment.problem, iterate.space, offset_of(iterate.function)),
            settings=SolverSettings(reusable=True),
            misfit=misfit,
            start=iterate.function,
            tile=adjoint_tile(self.options.max_memory),
            is_late=self._is_late,
            accuracy=max(NEWTON_SHARE * self.options.tol, ROUNDING),
        )

    def _is_late(self) -> bool:
        return self.clock.elapsed() > self.options.max_time or self.clock.interrupted()

    def _estimates(self, trial: Trial) -> list[Estimate]:
        return list(map(self.experiments[0].estimator, trial.solved, trial.rich))

    def _refitted(self, state: CalibrationState, roughest: float = ROUGHEST) -> CalibrationState:
        """Return a state with the unknowns fitted on its spaces, and with the new estimates."""
        tol = self.options.tol
        iterates = [each.latest for each in state.experiments]
        forwards = list(map(self._forward, self.experiments, self.misfits, iterates))
        fit = JointFit(self.unknowns, forwards, self.columns, tol, self._is_late)
        fitted, trial = fit.run(
            state.fitted,
            lambda own: any(e.total > max(tol, roughest) for e in self._estimates(own)),
        )
        estimates = self._estimates(trial)
        worst = max(each.total for each in estimates)
        states = []
        for n, before in enumerate(state.experiments):
            parameters = to_numpy(fitted.parameters)[self.columns[n]]
            iterate = iterate_of(trial.solved[n], estimates[n], parameters)
            # On a coarse space, a misfit may be the space's fault.
            if fitted.status and (worst <= tol or fitted.status is Status.FIT_CUT_SHORT):
                iterate = replace(iterate, status=fitted.status)
            totals = (*before.estimates[:-1], estimates[n].total)
            states.append(
                replace(before, best=iterate, latest=iterate, estimates=totals, reason=None)
            )
        added = sum(
            own.latest.unknowns - each.problem.compiled.free_dofs
            for own, each in zip(states, self.experiments, strict=True)
        )
        stage = "adaptive" if state.history else "galerkin"
        step = Step(stage, self.clock.elapsed(), added + self.unknowns.size, worst, worst)
        return CalibrationState(states, fitted, (*state.history, step))

    def result(self, state: CalibrationState, latest: bool = False) -> CalibrationResult:
        """Return the result of each experiment, with the fitted unknowns that it holds."""
        fitted = state.fitted
        laws = {
            each.terminal: LawFunction(
                each.terminal.model, each.weights(own), (fitted.evidence or {}).get(each.terminal)
            )
            for each, own in self.unknowns.parts(fitted.parameters)
            if isinstance(each, UnknownLaw)
        }
        results = []
        for loop, own, columns in zip(
            self._adaptations, state.experiments, self.columns, strict=True
        ):
            unknowns = loop.problem.compiled.unknowns
            result = loop.result(replace(own, history=state.history))
            if fitted.uncertainty is not None:
                uncertainty = fitted.uncertainty.of(columns)
                result = with_errors(result, unknowns, fitted.parameters[columns], uncertainty)
            results.append(replace(result, laws=[laws[t] for t in unknowns.columns if t in laws]))
        worst = max(results, key=lambda each: (not each.report.converged, each.report.estimate))
        return CalibrationResult(**vars(worst), experiments=results)


def _shared_unknowns(problems: list[HpProblem]) -> Unknowns:
    """Return the unknowns of all experiments, each once. Refuse one that is not listed."""
    members: dict[Any, Unknown] = {}
    for problem in problems:
        if MPI.Comm.Compare(problem.compiled.comm, problems[0].compiled.comm) == MPI.UNEQUAL:
            raise InputError("the meshes of all experiments must be on the same ranks")
        for each in problem.compiled.unknowns.members:
            # A constant that must stay positive in one experiment does so in all.
            if each.terminal not in members or (
                isinstance(each, UnknownConstant) and each.positive
            ):
                members[each.terminal] = each
    for number, problem in enumerate(problems):
        compiled = problem.compiled
        kernels = [each.kernel for each in compiled.residual]
        kernels += [each.kernel for each in compiled.boundary.conditions if each.kernel]
        in_goals = held_by_goals(
            (e.goal for e in compiled.problem.observations), compiled.problem.space
        )
        for terminal in members.keys() - compiled.unknowns.columns.keys():
            if terminal in in_goals or any(kernel.reads(terminal) for kernel in kernels):
                raise InputError(
                    f"experiment {number} holds an unknown of another one: list it in its unknowns"
                )
    return Unknowns(list(members.values()))


def _with_unknowns(problem: HpProblem, shared: Unknowns) -> HpProblem:
    """Return a problem whose unknowns have the parameters that they have in all experiments."""
    members = {each.terminal: each for each in shared.members}
    own = problem.compiled.unknowns
    own = replace(own, members=[members[terminal] for terminal in own.columns])
    return replace(problem, compiled=replace(problem.compiled, unknowns=own))
