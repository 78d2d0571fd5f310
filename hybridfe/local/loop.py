"""The adaptive loop: solve, estimate, and choose the next space that the budget allows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybridfe.local import adaptation
from hybridfe.local.estimate import Estimate, estimate
from hybridfe.local.function import LocalFunction
from hybridfe.local.galerkin import Galerkin
from hybridfe.local.inverse import fit
from hybridfe.local.marking import DEEPEST_OCTAVE
from hybridfe.local.problem import LocalProblem
from hybridfe.local.space import LocalSpace
from hybridfe.local.work import cost
from hybridfe.report import NEAR_ROUNDING, Reason

# A step aims this far below the tolerance, since one more step costs more than a degree too many.
SAFETY = 0.4
# It aims no further below what its worst leaves can reach than this.
AMBITION = 0.5
# But with an aim this near to the tolerance it goes for the tolerance: predictions are cautious.
WITHIN_SIGHT = 5.0
# Newton's method stops this far below the tolerance.
NEWTON_MARGIN = 0.03
# A step that the budget forbids is tried again with a goal this much higher, up to a gain so small.
RETREAT = 2.0
SMALLEST_GAIN = 0.8
# The loop has stalled if so many steps gain less than this factor; near rounding, if two do.
PATIENCE = 8
PROGRESS = 1.5
# With this part of the squared error in a probe that can go no deeper, more may lie below it.
DOUBTFUL_SHARE = 0.1


@dataclass(frozen=True)
class Iterate:
    """The solution on one space. `parameters` are those of the unknown constants."""

    function: LocalFunction
    estimate: Estimate
    parameters: np.ndarray
    unknowns: int

    @property
    def space(self) -> LocalSpace:
        return self.function.space

    @property
    def doubt(self) -> str:
        """Why the estimate cannot be trusted; empty if it can."""
        space, shares = self.space, self.estimate.shares
        below = shares * self.estimate.probes * (space.leaf_octaves == DEEPEST_OCTAVE)
        if below.sum() <= DOUBTFUL_SHARE * shares.sum():
            return ""
        x = space.mesh.x[space.mesh.vertices[below.argmax(), 0]]
        return f"the solution at {x.tolist()} is too singular, and its energy may be infinite"


def solve_on(
    problem: LocalProblem,
    space: LocalSpace,
    previous: Iterate | None,
    tol: float,
    heed: Callable[[], None],
) -> Iterate:
    setting = problem.setting
    start = None if previous is None else previous.function
    galerkin = Galerkin(problem, space, start, heed)
    parameters = np.zeros(setting.unknowns.size) if previous is None else previous.parameters
    if len(parameters):
        parameters, solved, rich = fit(galerkin, parameters, start, tol)
    else:
        solved = galerkin.solve({}, start, NEWTON_MARGIN * tol)
        rich = solved.rich
    unknowns = int(galerkin.free.sum()) + setting.components * space.interior_size
    return Iterate(solved.function(), estimate(solved, rich), parameters, unknowns)


def stall(estimates: list[float], latest: Estimate) -> Reason | None:
    """Whether more steps are pointless, given the estimates so far."""

    def stuck(steps: int) -> bool:
        before = estimates[:-steps]
        return bool(before) and PROGRESS * min(estimates[-steps:]) > min(before)

    if latest.total <= PROGRESS * latest.floor or (min(estimates) < NEAR_ROUNDING and stuck(2)):
        return "rounding"
    return "stalled" if stuck(PATIENCE) else None


def choose_space(
    problem: LocalProblem,
    latest: Iterate,
    tol: float,
    budget: tuple[float, float],
) -> LocalSpace | Reason:
    """The next space within a `budget` of nominal seconds and of bytes, or why there is none."""
    current, total = latest.space, latest.estimate.total
    plan = adaptation.plan(current, latest.estimate, problem.vertices)
    goal = AMBITION * plan.reachable
    if goal < WITHIN_SIGHT * tol:
        goal = SAFETY * tol
    goal = min(max(goal, latest.estimate.floor), SMALLEST_GAIN * total)
    while True:
        space = adaptation.next_space(plan, goal, problem.setting.components)
        if _same(space, current):
            return "stalled"
        seconds, memory = cost(problem, space)
        if seconds <= budget[0] and memory <= budget[1]:
            return space
        if goal >= SMALLEST_GAIN * total:
            return "memory" if memory > budget[1] else "time"
        goal = min(RETREAT * goal, SMALLEST_GAIN * total)


def _same(first: LocalSpace, second: LocalSpace) -> bool:
    pairs = (first.degrees, second.degrees), (first.octaves, second.octaves)
    return all(np.array_equal(*pair) for pair in pairs)
