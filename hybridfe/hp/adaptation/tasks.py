"""Choosing the next task: the space that a budget allows, and the solver for it."""

from dataclasses import dataclass, replace

import numpy as np

from hybridfe.hp.adaptation.cost import Cost, Pricing, cost_of
from hybridfe.hp.adaptation.iterate import Iterate
from hybridfe.hp.adaptation.plan import HIGHEST_DEGREE, next_space, plan_for
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.limits import Reason
from hybridfe.runtime.parallel import anywhere, largest

# A step aims at this share of the tolerance, by dimension, since one more step costs more than a
# degree too many.
SAFETY = {1: 0.4, 2: 0.4, 3: 0.6}
# A step that cannot reach the tolerance aims at this share of the estimate that its plan can reach.
AMBITION = 0.5
# If that aim is below this multiple of the tolerance, the step goes for the tolerance, since
# predictions are cautious.
WITHIN_SIGHT = 5.0
# The iterative solver stops at this share of a step's goal.
ITERATION_MARGIN = 0.3
# For the gradient at a point, it stops at this share of the error that the gradient should reach.
GRADIENT_MARGIN = 0.01
# The lowest goal of a nonlinear problem's first step, of whose error nothing is known.
FIRST_GOAL = 1e-3
# The boldest goal that the budget allows is found to within this factor.
RETREAT = 1.25
# The most modest goal of a step, as a share of the present estimate.
SMALLEST_GAIN = 0.8
# One degree more is hoped to leave this share of the error.
CAUTIOUS_GAIN = 0.3
# Iterations are hard to predict. A step that cannot end the solve gets this share of the time.
ITERATIVE_SHARE = 0.75


@dataclass(frozen=True)
class Task:
    """A task holds a space to solve on, the estimate hoped for there, and the way to solve.

    Attributes:
        goal: The estimate that is hoped for.
        reduction: The factor by which an iterative solver should cut its error.
        cost: The predicted cost, whose `low` chooses the direct or the iterative solver.
        patient: Whether an iteration has failed, so that sturdier solvers are wanted.
        last_resort: Whether no easier space is left, should Newton's method fail on this one.
        may_be_cut: Whether a linear first step may end without its estimate, once time is over.
    """

    space: HpSpace
    goal: float
    reduction: float
    cost: Cost
    patient: bool
    last_resort: bool = False
    may_be_cut: bool = False


@dataclass(frozen=True)
class Budget:
    """A budget holds the nominal seconds and the bytes that a step of a problem may take.

    Attributes:
        hardness: The factor by which iterations have exceeded those that the cost model predicts.
        patient: Whether an iteration has failed, so that sturdier solvers are wanted.
    """

    problem: HpProblem
    pricing: Pricing
    seconds: float
    memory: float
    hardness: float = 1.0
    patient: bool = False

    def task(self, space: HpSpace, goal: float) -> Task:
        """Return the task of solving on a space by the quickest solver that fits. Collective."""
        limits = self.memory, self.hardness, self.patient
        reduction = ITERATION_MARGIN * goal
        if self.pricing.needs.gradients:
            reduction = GRADIENT_MARGIN * goal**2
        cost = cost_of(self.problem, space, reduction, *limits, self.pricing)
        return Task(space, goal, reduction, cost, self.patient)

    def first_task(self, space: HpSpace, tol: float) -> Task:
        """Return the task of solving on the first space, whose error nothing predicts."""
        return self.task(space, tol if self.problem.compiled.linear else max(tol, FIRST_GOAL))

    def allows(self, task: Task) -> bool:
        return task.cost.seconds <= self.seconds and task.cost.memory <= self.memory

    def lack(self, task: Task) -> Reason:
        """Return which limit, memory or time, rules out a task that is not allowed."""
        return "memory" if task.cost.memory > self.memory else "time"


def choose_task(latest: Iterate, tol: float, budget: Budget) -> Task | Reason:
    """Return the boldest task that a budget allows, or why there is none. Collective."""
    problem = budget.problem
    compiled = problem.compiled
    is_nonlinear_system = not compiled.linear and compiled.components > 1
    if is_nonlinear_system and largest(compiled.comm, latest.space.degrees) == 1:
        # In elasticity, linear cells lock: Newton's method would start too far from a bolder space.
        return cautious_task(latest, budget)
    plan = plan_for(latest.space, latest.estimate, problem.survey)

    def task_for(goal: float) -> Task:
        space = next_space(plan, goal, problem.compiled.components)
        return budget.task(space, goal)

    goal = AMBITION * plan.reachable
    if goal < WITHIN_SIGHT * tol:
        goal = SAFETY[latest.space.mesh.dim] * tol
    modest = SMALLEST_GAIN * latest.estimate.total
    task = task_for(min(max(goal, latest.estimate.floor), modest))
    if task.cost.low is not None and task.goal > tol:
        budget = replace(budget, seconds=ITERATIVE_SHARE * budget.seconds)
    if not budget.allows(task):
        bold = task.goal
        task = task_for(modest)
        if not budget.allows(task):
            return budget.lack(task)
        while task.goal > RETREAT * bold:
            middle = task_for(np.sqrt(task.goal * bold))
            task, bold = (middle, bold) if budget.allows(middle) else (task, middle.goal)
    return "stalled" if _same(task.space, latest.space) else task


def cautious_task(latest: Iterate, budget: Budget) -> Task | Reason:
    """Return the task with one degree more on every leaf, or why the budget has no room for it.

    Newton's method may fail on a space that resolves a corner where the material is unstable, as
    rubber is under strong compression. One more degree is the smallest change of the space.
    """
    space = replace(latest.space, degrees=latest.space.degrees + 1)
    if largest(space.mesh.comm, space.degrees) > HIGHEST_DEGREE[space.mesh.dim]:
        return "stalled"
    task = budget.task(space, CAUTIOUS_GAIN * latest.estimate.total)
    return replace(task, last_resort=True) if budget.allows(task) else budget.lack(task)


def _same(first: HpSpace, second: HpSpace) -> bool:
    """Tell whether two spaces have the same degrees and marks on all ranks. Collective."""
    pairs = zip(
        *((each.degrees, each.marks, each.corners) for each in (first, second)), strict=True
    )
    return not anywhere(first.mesh.comm, not all(np.array_equal(*pair) for pair in pairs))
