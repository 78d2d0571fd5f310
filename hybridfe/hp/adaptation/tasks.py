"""One step of the hp solver: choosing the space that a budget allows, and solving on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.adaptation.cost import DIRECT_BONUS, Cost, cost_of
from hybridfe.hp.adaptation.marking import DEEPEST_MARK
from hybridfe.hp.adaptation.plan import HIGHEST_DEGREE, first_space, next_space, plan_for
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.misfit import fit
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.discretization import Galerkin, galerkin_on
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.hierarchical import Estimate, estimate, unknown_error
from hybridfe.hp.linalg.iterative import Tuning
from hybridfe.hp.linalg.system import Solver
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.results.report import Result
from hybridfe.runtime.limits import Reason
from hybridfe.runtime.parallel import added, anywhere, gathered, largest, to_numpy
from hybridfe.singular.vertices import Vertices, survey

# A step aims this far below the tolerance, since one more step costs more than a degree too many.
SAFETY = {1: 0.4, 2: 0.4, 3: 0.6}
# It aims no further below what its worst leaves can reach than this.
AMBITION = 0.5
# But with an aim this near to the tolerance it goes for the tolerance: predictions are cautious.
WITHIN_SIGHT = 5.0
# Newton's method, and the fit of unknown constants, stop this far below the tolerance.
NEWTON_MARGIN = 0.03
FIT_MARGIN = 0.01
# With the iterative solver, digits are dear: it stops this far below a step's goal, or here.
ITERATION_MARGIN = 0.3
ROUGHEST = 1e-3
# If that leaves this share of the residual, it goes on by this factor, so many times at most.
ALGEBRAIC_SHARE = 0.6
POLISH = 1e-3
MOST_POLISHES = 4
# What the iteration leaves sits in thin leaves, where it spoils the gradient at little cost in
# energy. So the last solve of a smooth problem goes on by this factor.
LAST_POLISH = 0.03
# Nothing is known of the first step's error. For a nonlinear problem, its goal is no lower.
FIRST_GOAL = 1e-3
# So few dofs may lack the branch of solutions that a first guess lies on. They get this degree.
FEW_DOFS = 1000
GUESS_DEGREE = 3
# The boldest goal that the budget allows is found to within this factor. It must gain this much.
RETREAT = 1.25
SMALLEST_GAIN = 0.8
# One degree more is hoped to leave this share of the error.
CAUTIOUS_GAIN = 0.3
# Iterations are hard to predict. A step that cannot end the solve gets this share of the time.
ITERATIVE_SHARE = 0.75
# With this part of the squared error in a probe that can go no deeper, more may lie below it.
DOUBTFUL_SHARE = 0.1
UNSETTLED = "the iterative solver did not converge"
UNFINISHED = "the fit to the observations was cut short"
CUT_SHORT = "the first step was cut short, so nothing is known of the error"
MISSED = (
    "the fit has not matched the observations to their noise. Check the model and the first "
    "guesses, or state the noise of the values"
)


class Spectrum(NamedTuple):
    """Eigenvalues with their estimated `errors`, and each mode's `shares`, (leaves, modes).

    Attributes:
        margin: How far below them the shift lay.
    """

    values: np.ndarray
    errors: np.ndarray
    shares: np.ndarray
    margin: float


@dataclass(frozen=True)
class Iterate:
    """The solution on one space.

    Attributes:
        parameters: Those of the unknown constants.
        doubt: Why the estimate cannot be trusted; empty if it can.
        solves: The linear solves that Newton's method took.
        iterations: Those of the last, with each rich one counted as several.
        spectrum: That of an eigenvalue problem. The function then has the components of all modes.
    """

    function: HpFunction
    estimate: Estimate
    parameters: np.ndarray
    unknowns: int
    doubt: str = ""
    solves: int = 1
    iterations: int = 0
    spectrum: Spectrum | None = None

    @property
    def space(self) -> HpSpace:
        return self.function.space

    @property
    def is_unfinished(self) -> bool:
        return self.doubt in (UNFINISHED, CUT_SHORT)


@dataclass(frozen=True)
class Task:
    """A space to solve on, the estimate that is hoped for there, and the way to solve.

    Attributes:
        last_resort: Whether no easier space is left, should Newton's method fail on this one.
    """

    space: HpSpace
    goal: float
    cost: Cost
    patient: bool
    last_resort: bool = False


@dataclass(frozen=True)
class Budget:
    """Nominal seconds and bytes. The solver turns `patient` once an iteration has failed."""

    kind: "Kind"
    seconds: float
    memory: float
    hardness: float = 1.0
    patient: bool = False

    def task(self, problem: HpProblem, space: HpSpace, goal: float) -> Task:
        limits = self.memory, self.hardness, self.patient, self.kind.bonus, self.kind.modes
        estimated = self.kind.priced(cost_of(problem, space, ITERATION_MARGIN * goal, *limits))
        return Task(space, goal, estimated, self.patient)

    def allows(self, task: Task) -> bool:
        return task.cost.seconds <= self.seconds and task.cost.memory <= self.memory

    def lack(self, task: Task) -> Reason:
        """Return what is short for a task that is not allowed."""
        return "memory" if task.cost.memory > self.memory else "time"


class Kind:
    """How one kind of problem starts and steps. This is the boundary value problem. Collective.

    Attributes:
        bonus: How many times slower than the iterative solver the direct one may be.
    """

    bonus = DIRECT_BONUS

    @property
    def modes(self) -> int:
        """How many eigenpairs a step finds."""
        return 0

    def priced(self, cost: Cost) -> Cost:
        """That of a step, from that of one linear solve."""
        return cost

    def surveyed(self, compiled: CompiledProblem) -> Vertices:
        return survey(compiled)

    def is_slow_to_start(self, problem: HpProblem) -> bool:
        """Tell whether the first step takes many linear solves, and so must check_cancelled `max_time`."""
        return not problem.compiled.linear

    def first_space(self, problem: HpProblem, degree: int) -> HpSpace:
        """Return the mesh with a degree; or a higher one, if that might lose a nonlinear guess."""
        compiled = problem.compiled
        guess = to_numpy(compiled.guess)
        shaped = not compiled.linear and anywhere(compiled.comm, (guess != guess[:, :1]).any())
        if shaped and compiled.components == 1 and compiled.free_dofs < FEW_DOFS:
            degree = max(degree, GUESS_DEGREE)
        return first_space(problem.vertices, degree)

    def solve(
        self,
        problem: HpProblem,
        task: Task,
        previous: Iterate | None,
        tol: float,
        watch: Watch[Iterate],
    ) -> Iterate:
        """Solve in the coarse and the rich space, and estimate, unless the `watch` cancels it."""
        galerkin = galerkin_for(problem, task, previous, watch.check)
        return solve_on(galerkin, task, previous, tol, watch)[0]

    def finished(self, result: Result, iterate: Iterate) -> Result:
        """With what only this kind has."""
        return result


def first_task(problem: HpProblem, degree: int, tol: float, budget: Budget) -> Task:
    """Return the task of solving with one degree on the user's mesh."""
    goal = tol if problem.compiled.linear else max(tol, FIRST_GOAL)
    return budget.task(problem, budget.kind.first_space(problem, degree), goal)


def cut_short(
    galerkin: Galerkin,
    function: HpFunction,
    parameters: np.ndarray,
    spectrum: Spectrum | None = None,
) -> Iterate:
    """Return an iterate that has no estimate yet, for a solve that has to end now. Collective."""
    unknown = unknown_error(galerkin.space.mesh)
    return Iterate(function, unknown, parameters, galerkin.unknowns, CUT_SHORT, spectrum=spectrum)


def galerkin_for(
    problem: HpProblem, task: Task, previous: Iterate | None, check_cancelled: Callable[[], None]
) -> Galerkin:
    start = None if previous is None else previous.function
    norm = 0.0 if previous is None else previous.estimate.least_norm
    tuning = None if task.cost.low is None else Tuning(task.cost.low, task.patient, norm)
    return galerkin_on(problem, task.space, tuning, start, check_cancelled)


def solve_on(
    galerkin: Galerkin, task: Task, previous: Iterate | None, tol: float, watch: Watch[Iterate]
) -> tuple[Iterate, Solver]:
    compiled = galerkin.problem.compiled
    start = None if previous is None else previous.function
    parameters = np.zeros(compiled.unknowns.size) if previous is None else previous.parameters
    accuracy = NEWTON_MARGIN * tol
    if galerkin.tuning is not None:
        accuracy = min(ITERATION_MARGIN * task.goal, ROUGHEST)

    def offer(solved: Solved, parameters: np.ndarray = parameters) -> None:
        if previous is None and not compiled.linear:
            watch.offer(cut_short(galerkin, solved.function(), parameters))

    matched = True
    if len(parameters):
        parameters = compiled.unknowns.revived(parameters)
        accuracy = min(accuracy, FIT_MARGIN * tol)
        parameters, solved, rich, matched = fit(galerkin, parameters, start, accuracy, offer)
    else:
        solved = continuation.solve(galerkin, {}, start, accuracy, task.last_resort, offer)
        rich = solved.rich
    estimated = estimate(solved, rich)
    if galerkin.tuning is not None and not len(parameters):
        solved, estimated = _polished(solved, estimated, tol)
    doubt = too_singular(task.space, estimated) if solved.solver.settled else UNSETTLED
    iterate = Iterate(
        function=solved.function(),
        estimate=estimated,
        parameters=parameters,
        unknowns=galerkin.unknowns,
        doubt=doubt or ("" if matched or estimated.total > tol else MISSED),
        solves=solved.solves,
        iterations=solved.solver.iterations,
    )
    return iterate, solved.solver


def _polished(solved: Solved, estimated: Estimate, tol: float) -> tuple[Solved, Estimate]:
    """A space may be far better than was hoped. The iteration's error would then look singular."""
    for _ in range(MOST_POLISHES):
        unfinished = max(solved.solver.algebraic * estimated.total, solved.unconverged)
        finished = estimated.total <= tol or unfinished < ALGEBRAIC_SHARE * estimated.total
        if finished or not solved.solver.settled:
            break
        solved = _further(solved, POLISH, max(POLISH * estimated.total, NEWTON_MARGIN * tol))
        estimated = estimate(solved, solved.rich)
    galerkin = solved.galerkin
    if estimated.total <= tol and solved.solver.settled and galerkin.problem.vertices.is_smooth:
        further = _further(solved, LAST_POLISH, LAST_POLISH * estimated.total)
        solved = further if further.solver.settled else solved
    return solved, estimated


def _further(solved: Solved, factor: float, accuracy: float) -> Solved:
    """Iterate on: by a factor if the problem is linear, and else to an accuracy."""
    if solved.galerkin.problem.compiled.linear:
        return solved.polished(factor)
    return continuation.solve(solved.galerkin, {}, solved.function(), accuracy)


def too_singular(space: HpSpace, estimate: Estimate) -> str:
    """Words for a place where the powers cannot start low enough; none if there is none."""
    mesh = space.mesh
    below = estimate.shares * estimate.probes * (space.marks[mesh.vertices[:, 0]] == DEEPEST_MARK)
    if added(mesh.comm, below.sum()) <= DOUBTFUL_SHARE * estimate.total**2:
        return ""
    worst = mesh.x[mesh.vertices[below == largest(mesh.comm, below), 0]]
    x = gathered(mesh.comm, worst)[0]
    return f"the solution at {x.tolist()} is too singular, and its energy may be infinite"


def choose_task(problem: HpProblem, latest: Iterate, tol: float, budget: Budget) -> Task | Reason:
    """The next task within a budget, or why there is none."""
    compiled = problem.compiled
    is_deforming = not compiled.linear and compiled.components > 1
    if is_deforming and largest(compiled.comm, latest.space.degrees) == 1:
        # Linear cells lock, so Newton's method would start too far off for a bolder step.
        return cautious_task(problem, latest, budget)
    plan = plan_for(latest.space, latest.estimate, problem.vertices)

    def task_for(goal: float) -> Task:
        space = next_space(plan, goal, problem.compiled.components)
        return budget.task(problem, space, goal)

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


def cautious_task(problem: HpProblem, latest: Iterate, budget: Budget) -> Task | Reason:
    """Return the task with one degree more on every leaf, or why the budget has no room for it.

    Newton's method may fail on a space that resolves a corner where the material is unstable, as
    rubber is under strong compression. This space adds the least.
    """
    space = replace(latest.space, degrees=latest.space.degrees + 1)
    if largest(space.mesh.comm, space.degrees) > HIGHEST_DEGREE[space.mesh.dim]:
        return "stalled"
    task = budget.task(problem, space, CAUTIOUS_GAIN * latest.estimate.total)
    return replace(task, last_resort=True) if budget.allows(task) else budget.lack(task)


def _same(first: HpSpace, second: HpSpace) -> bool:
    pairs = (first.degrees, second.degrees), (first.marks, second.marks)
    return not anywhere(first.mesh.comm, not all(np.array_equal(*pair) for pair in pairs))
