"""A boundary value problem, linear or not, on one space.

The equations are solved in the coarse space, and their last linearization in the rich one. The
estimator compares the two solutions.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate, Status, too_singular, without_estimate
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Cancelled, Watch
from hybridfe.hp.analyses.first_spaces import inherited_space, own_space
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.discretization import Discretization, offset_of
from hybridfe.hp.discrete.linearizer import Solved, linearizer_on
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import Estimate, Needs
from hybridfe.hp.linalg.iterative import Tuning
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace

# Newton's method stops at this share of the tolerance.
NEWTON_MARGIN = 0.03
# From the user's guess, Newton's method takes about as long as this many steps of the cost model.
SOLVES_FROM_A_GUESS = 20
# The coarse solution alone takes about this share of a solid's step in P2.
PLAIN_SHARE = 0.1
# The iterative solver reaches at least this accuracy, whatever a step aims at.
ROUGHEST = 1e-3
# If an iteration's own error makes up `ALGEBRAIC_SHARE` of the estimate, the iteration goes on to
# cut it by the factor `POLISH`, and does so `MOST_POLISHES` times at most.
ALGEBRAIC_SHARE = 0.6
POLISH = 1e-3
MOST_POLISHES = 4
# The last iterative solve of a smooth problem cuts its error by this further factor. That error
# sits in thin leaves, where it spoils the gradient at little cost in energy.
LAST_POLISH = 0.03


@dataclass(frozen=True)
class Static(Analysis):
    """The static analysis solves a `Problem` or a `NonlinearProblem` that has no unknown data."""

    @property
    def pricing(self) -> Pricing:
        first_steps = 0 if self.problem.compiled.linear else SOLVES_FROM_A_GUESS
        needs = self.estimator.needs
        return Pricing(needs=needs, first_steps=first_steps, plain_share=plain_share(needs))

    def first_space(self, degree: int) -> HpSpace:
        return inherited_space(self.problem, own_space(self.problem, degree))

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        return self.solve_with(settings_for(task, previous, watch), task, previous, watch)[0]

    def solve_with(
        self,
        settings: SolverSettings,
        task: Task,
        previous: Iterate | None,
        watch: Watch[Iterate],
        start: HpFunction | None = None,
    ) -> tuple[Iterate, Solved]:
        """Solve a task with given solver settings. Return its iterate and the solved equations.

        Args:
            start: The function that Newton's method starts from in the first step.
        """
        discrete = discretize(self.problem, task, previous)
        if self.estimator.needs.rich_result:
            settings = settings.for_many_loads(accurate=True)

        def offer(unfinished: Solved) -> None:
            if previous is None:
                watch.offer(without_estimate(discrete, unfinished.function(), np.zeros(0)))

        solved = continuation.solve(
            linearizer_on(discrete, settings),
            start=previous.function if previous else start,
            accuracy=accuracy_for(task, self.tol),
            last_resort=task.last_resort or previous is None,
            observe=offer,
        )
        if task.may_be_cut and not self.estimator.needs.rich_result:
            offer(solved)
        rich = solved.operator.rich_solution()
        estimate = self.estimator(solved, rich)
        if self.estimator.needs.rich_result:
            iterate = iterate_of(solved.with_coefficients(rich), estimate, np.zeros(0))
            return replace(iterate, unknowns=discrete.rich_unknowns), solved
        if settings.tuning is not None:
            solved, estimate = self._polished(settings, solved, estimate)
        return iterate_of(solved, estimate, np.zeros(0)), solved

    def _polished(
        self, settings: SolverSettings, solved: Solved, estimate: Estimate
    ) -> tuple[Solved, Estimate]:
        """Iterate on if the space is far better than was hoped. Return solution and estimate.

        The error of the iteration would otherwise be taken for that of the space.
        """
        for _ in range(MOST_POLISHES):
            unfinished = max(solved.solver.algebraic * estimate.total, solved.unconverged)
            finished = estimate.total <= self.tol or unfinished < ALGEBRAIC_SHARE * estimate.total
            if finished or not solved.solver.settled:
                break
            accuracy = max(POLISH * estimate.total, NEWTON_MARGIN * self.tol)
            solved = _iterated_on(settings, solved, accuracy)
            estimate = self.estimator(solved, solved.operator.rich_solution())
        is_last = estimate.total <= self.tol and solved.solver.settled
        if is_last and self.problem.survey.is_smooth:
            with suppress(Cancelled):  # the step has met the tolerance, and must not be lost
                further = solved.operator.solution(LAST_POLISH)
                if solved.solver.settled:
                    solved = solved.with_coefficients(further)
        return solved, estimate


def _iterated_on(settings: SolverSettings, solved: Solved, accuracy: float) -> Solved:
    """Return a better solution: with its error cut by `POLISH` if linear, else to `accuracy`."""
    if solved.discrete.problem.compiled.linear:
        return solved.with_coefficients(solved.operator.solution(POLISH))
    return continuation.solve(linearizer_on(solved.discrete, settings), solved.function(), accuracy)


def plain_share(needs: Needs) -> float:
    """Return the share of a linear first step after which there is a solution to return."""
    return 1.0 if needs.rich_result else PLAIN_SHARE


def discretize(problem: HpProblem, task: Task, previous: Iterate | None) -> Discretization:
    """Return the problem on a task's space, with the offset of the solution before."""
    return Discretization(problem, task.space, offset_of(previous.function) if previous else None)


def settings_for(task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> SolverSettings:
    """Return the settings of the solver that the cost model has chosen for a task."""
    norm = 0.0 if previous is None else previous.estimate.least_norm
    low, multigrid = task.cost.low, task.cost.multigrid
    tuning = None if low is None else Tuning(low, task.patient, norm, multigrid=multigrid)
    return SolverSettings(tuning, watch.check, may_be_singular=previous is None)


def accuracy_for(task: Task, tol: float) -> float:
    """Return the relative error that the solution of a task's equations may have."""
    if task.cost.low is None:
        return NEWTON_MARGIN * tol
    return min(task.reduction, ROUGHEST)  # for an iteration, digits are dear


def iterate_of(solved: Solved, estimate: Estimate, parameters: np.ndarray) -> Iterate:
    """Return the iterate of solved equations and their estimate. Collective."""
    return Iterate(
        function=solved.function(),
        estimate=estimate,
        parameters=parameters,
        unknowns=solved.discrete.unknowns,
        status=Status.COMPLETE if solved.solver.settled else Status.ITERATION_FAILED,
        singularity=too_singular(solved.discrete.space, estimate),
        solves=solved.solves,
        iterations=solved.solver.iterations,
    )
