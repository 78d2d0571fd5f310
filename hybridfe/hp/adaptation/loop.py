"""The adaptive loop: solve, estimate, and go on to the next space that the budget allows."""

from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.hardness import is_elastic_solid, locks
from hybridfe.hp.adaptation.iterate import Iterate, Status
from hybridfe.hp.adaptation.plan import bisected
from hybridfe.hp.adaptation.tasks import Budget, Task, cautious_task, choose_task
from hybridfe.hp.adaptation.watch import Cancelled, Watch
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.spaces.integration import centred
from hybridfe.hp.spaces.places import singular_places
from hybridfe.hp.spaces.solution import hp_solution
from hybridfe.results.report import NEAR_ROUNDING, Report, Result, Step
from hybridfe.runtime.errors import NewtonError, SingularError, too_large
from hybridfe.runtime.limits import Clock, Options, Reason, has_stalled, limit_reached
from hybridfe.runtime.parallel import to_tensor

# A step may be planned to end at this multiple of `max_time`.
PLAN_UNTIL = 1.08
# A mispredicted step is abandoned past `ABANDON_AT` times `max_time` plus `GRACE_SECONDS`, as soon
# as its present phase ends.
ABANDON_AT = 1.15
GRACE_SECONDS = 0.5
# The first step gets more grace, since it has no estimate until it ends.
FIRST_GRACE_SECONDS = 1.5
# In practice, linear cells leave a solid at least this error in energy.
LINEAR_ERROR = 0.1
# The most linear solves that Newton's method usually takes from the solution on the space before.
USUAL_SOLVES = 4
# A step that takes much less than these seconds is no proof of a fast machine.
TELLING_SECONDS = 1.0
# A problem may take this many times the predicted iterations before it counts as hard.
FAIR_SCATTER = 1.5
# A failed iterative solve is assumed to need this many times the iterations that it was given.
FAILED_HARDNESS = 10.0
# The loop has stalled if `STALLING_STEPS` steps cut the estimate by less than the factor
# `PROGRESS`. Near rounding, two such steps suffice.
STALLING_STEPS = 8
PROGRESS = 1.5
# With a pressure, the first space is cut so often at most, while there is time for so many steps.
FINER_STARTS = 2
STEPS_TO_START = 3
FAILED = "the equations of a finer space were singular, or Newton's method failed on them"


@dataclass(frozen=True)
class Pace:
    """The pace holds what the steps so far have taught the cost model.

    Attributes:
        seconds: The measured seconds for each nominal second.
        hardness: The factor by which iterations have exceeded those that the cost model predicts.
        patient: Whether an iteration has failed, so that sturdier solvers are wanted.
    """

    seconds: float = 1.0
    hardness: float = 1.0
    patient: bool = False

    def after(self, task: Task, iterate: Iterate, seconds: float) -> "Pace":
        """Return the pace after a step that solved a task in the measured `seconds`."""
        failed = iterate.status is Status.ITERATION_FAILED
        excess = iterate.iterations / max(task.cost.iterations, 1)
        seen = excess * (FAILED_HARDNESS if failed else 1)
        hardness = max(self.hardness, seen) if seen > FAIR_SCATTER else self.hardness
        # What more solves explain is no sign of a slow machine. Iterations are part of a solve.
        slower = max(iterate.solves / USUAL_SOLVES, 1) * max(excess / FAIR_SCATTER, 1) ** 0.5
        nominal = slower * task.cost.seconds
        scale = max(seconds / nominal, (seconds + TELLING_SECONDS) / (nominal + TELLING_SECONDS))
        return Pace(scale, hardness, self.patient or failed)


@dataclass(frozen=True)
class AdaptiveState:
    """The state of the hp solver between two steps.

    Attributes:
        best: The iterate that the solve returns if it ends now.
        latest: The iterate that the next step goes on from.
        estimates: The estimate of each hp step. The `history` may begin with another method's.
        failed: Whether the equations of the next space could not be solved.
        reason: Why there is no next step; None while there may be one.
        hurried: For the first state, whether its solution depends on the time that there was.
    """

    best: Iterate
    latest: Iterate
    history: tuple[Step, ...]
    estimates: tuple[float, ...]
    pace: Pace
    failed: bool = False
    reason: Reason | None = None
    hurried: bool = False


@dataclass(frozen=True)
class Adaptation:
    """The adaptive loop of an analysis, as a `driver.Method`. Its methods are collective."""

    analysis: Analysis
    options: Options
    clock: Clock

    @property
    def problem(self) -> HpProblem:
        return self.analysis.problem

    def start(self) -> AdaptiveState:
        """Solve in the first space, and return the state after it."""
        memory = self.options.max_memory
        task, degree = self._first_task()
        if task.cost.memory > memory:
            cells = self.problem.compiled.cells.total
            raise too_large(f"{cells} cells", task.cost.memory, memory, "a coarser mesh")
        watch = Watch[Iterate](partial(self._is_over, FIRST_GRACE_SECONDS))
        try:
            first, pace = self._solve_first(task, watch)
        except Cancelled:
            assert watch.fallback is not None
            first = watch.fallback
            pace = Pace()
        history = (self._entry("galerkin", first),)
        is_own = degree == self.problem.compiled.space.degree
        hurried = not is_own or first.status is Status.NO_ESTIMATE
        return AdaptiveState(first, first, history, (first.estimate.total,), pace, hurried=hurried)

    def _solve_first(self, task: Task, watch: Watch[Iterate]) -> tuple[Iterate, Pace]:
        """Solve the first task. A problem with a pressure may need finer leaves for that.

        A flow may have no solution on coarse ones. And where no vertex lies inside a solid, the
        velocities may be too few to determine the pressure.
        """
        for _ in range(FINER_STARTS * bool(self.problem.compiled.pressures.any())):
            try:
                return self._solve(task, None, Pace(), watch)
            except (NewtonError, SingularError):
                everywhere = np.ones(len(task.space.mesh), dtype=bool)
                space = bisected(task.space, self.problem.survey, everywhere)
                budget = self._budget(Pace(), self._time_left() / STEPS_TO_START)
                task = budget.first_task(space, self.analysis.tol)
                if not budget.allows(task):
                    raise
        return self._solve(task, None, Pace(), watch)

    def _first_task(self) -> tuple[Task, int]:
        """Return the first task, and the degree of its space.

        That is the user's degree, or a lower one if time is short. A linear elastic solid skips
        linear cells that cannot meet the tolerance, if there is time for a plain solve in P2.
        """
        compiled = self.problem.compiled
        seconds = self.options.max_time
        budget = self._budget(Pace(), seconds)
        usual = compiled.space.degree

        def task_of(degree: int, budget: Budget) -> Task:
            return budget.first_task(self.analysis.first_space(degree), self.analysis.tol)

        # A rich result is cubic even in the first step.
        is_demanding = not budget.pricing.needs.rich_result and self.analysis.tol < LINEAR_ERROR
        if usual == 1 and is_elastic_solid(compiled) and (is_demanding or locks(self.problem)):
            task = task_of(2, budget)
            is_plain_in_time = budget.pricing.plain_share * task.cost.seconds <= seconds
            if is_plain_in_time and task.cost.seconds > seconds:
                # Rule the direct solver out: only an iteration can be cut short at any time.
                task = task_of(2, replace(budget, pricing=replace(budget.pricing, direct_bonus=0)))
            if is_plain_in_time and task.cost.memory <= budget.memory:
                return replace(task, may_be_cut=True), 2
        for degree in range(usual, 0, -1):
            task = task_of(degree, budget)
            if budget.pricing.first_steps * task.cost.seconds <= seconds + FIRST_GRACE_SECONDS:
                break
        return task, degree

    def step(self, state: AdaptiveState) -> AdaptiveState:
        """Choose the next space and solve on it; or return the state with a `reason` to stop."""
        if reason := self._reason_to_stop(state):
            return replace(state, reason=reason)
        budget = self._budget(state.pace, self._time_left(PLAN_UNTIL))
        task: Task | Reason
        if state.latest.is_unfinished:  # it comes from a checkpoint
            task = budget.task(state.latest.space, self.analysis.tol)
            task = replace(task, last_resort=True)
        else:
            task = choose_task(state.latest, self.analysis.tol, budget)
        watch = Watch(partial(self._is_over, GRACE_SECONDS), state.latest)
        while True:
            if not isinstance(task, Task):
                return replace(state, reason=task)
            try:
                latest, pace = self._solve(task, state.latest, state.pace, watch)
                break
            except Cancelled:
                return replace(state, reason=self._reason_to_stop(state))
            except (NewtonError, SingularError):
                if task.last_resort or self.problem.compiled.linear:
                    return replace(state, failed=True, reason="stalled")
            budget = self._budget(state.pace, self._time_left(PLAN_UNTIL))
            task = cautious_task(state.latest, budget)
        better = latest.estimate.total < state.best.estimate.total or state.best.is_unfinished
        return AdaptiveState(
            best=latest if better or self.options.keep == "last" else state.best,
            latest=latest,
            history=(*state.history, self._entry("adaptive", latest)),
            estimates=(*state.estimates, latest.estimate.total),
            pace=pace,
        )

    def result(self, state: AdaptiveState, latest: bool = False) -> Result:
        """Return the result of the best iterate, or of the latest one if `latest` is set."""
        compiled = self.problem.compiled
        survey = self.problem.survey
        iterate = state.latest if latest else state.best
        parameters = iterate.unknowns - compiled.free_dofs
        local = centred(iterate.function, compiled, self._error(iterate))
        function = hp_solution(compiled.space, local, parameters, survey.regions)
        fitted = to_tensor(iterate.parameters, compiled.device)
        report = Report(
            estimate=self._error(iterate),
            tol=self.options.tol,
            finite_energy=survey.finite_energy,
            fe_unknowns=compiled.free_dofs,
            history=list(state.history),
            constants=compiled.unknowns.arrays(fitted),
            reason=state.reason,
            warning=FAILED if state.failed else iterate.warning,
            singular_places=singular_places(iterate.function, survey),
            pressures=compiled.pressures.tolist(),
            goals=iterate.estimate.goals,
        )
        squares = np.bincount(iterate.space.mesh.parents, iterate.estimate.shares)
        squares = squares * iterate.estimate.total ** (2 * self.analysis.power - 2)
        fields = compiled.unknowns.fields(fitted)
        result = Result(
            function, np.sqrt(squares.astype(float)), report.with_flaws(survey.flaws), fields
        )
        return self.analysis.finish(result, iterate)

    def _reason_to_stop(self, state: AdaptiveState) -> Reason | None:
        """Return why the loop should end at a state, or None if it should go on."""
        estimates = state.estimates
        latest = state.latest.estimate
        unfinished = state.latest.is_unfinished
        if state.best.estimate.total <= self.analysis.tol and not unfinished:
            best = state.best.estimate
            if best.stuck > self.analysis.tol:
                return "geometry" if PROGRESS * best.stuck_misfit > best.stuck else "rounding"
            return "stalled" if state.best.warning else "converged"
        limit = limit_reached(self.options, self.clock, len(state.history) - 1)
        if limit or unfinished:
            return limit
        root = 1 / self.analysis.power
        progress = PROGRESS**root
        near_rounding = min(estimates) < NEAR_ROUNDING**root and has_stalled(estimates, 2, progress)
        if near_rounding or latest.total <= progress * latest.floor:
            return "geometry" if progress * latest.misfit > latest.floor else "rounding"
        return "stalled" if has_stalled(estimates, STALLING_STEPS, progress) else None

    def _solve(
        self, task: Task, previous: Iterate | None, pace: Pace, watch: Watch[Iterate]
    ) -> tuple[Iterate, Pace]:
        """Solve a task, and return its iterate and the new pace.

        If the iterative solver fails for the first time, a sturdier one tries again, time allowing.
        """
        started = self.clock.elapsed()
        iterate = self.analysis.solve(task, previous, watch)
        learnt = pace.after(task, iterate, self.clock.elapsed() - started)
        if learnt.patient and not pace.patient:
            sturdier = self._budget(learnt, inf).task(task.space, task.goal)
            if previous is None or sturdier.cost.seconds <= self._time_left():
                sturdier = replace(task, cost=sturdier.cost, patient=True)
                return self._solve(sturdier, previous, learnt, watch)
        return iterate, learnt

    def _is_over(self, grace: float) -> bool:
        """Tell whether to abandon the running step, which may overrun by `grace` seconds."""
        return self._time_left(ABANDON_AT) + grace <= 0 or self.clock.interrupted()

    def _time_left(self, share: float = 1.0) -> float:
        """Return the seconds that are left until a share of `max_time` is used."""
        return share * self.options.max_time - self.clock.elapsed()

    def _budget(self, pace: Pace, seconds: float) -> Budget:
        """Return the budget of a step that may take some seconds of real time."""
        memory = self.options.max_memory
        return Budget(
            self.problem,
            self.analysis.pricing,
            seconds / pace.seconds,
            memory,
            pace.hardness,
            pace.patient,
        )

    def _entry(self, stage: str, iterate: Iterate) -> Step:
        """Return an iterate's entry in the history."""
        parameters = iterate.unknowns - self.problem.compiled.free_dofs + len(iterate.parameters)
        error = self._error(iterate)
        errors = [goal.relative for goal in iterate.estimate.goals.values()]
        return Step(stage, self.clock.elapsed(), parameters, error, error, errors)

    def _error(self, iterate: Iterate) -> float:
        """Return an iterate's relative error, in the terms of the user's `tol`."""
        return float(max(iterate.estimate.total, iterate.estimate.stuck) ** self.analysis.power)
