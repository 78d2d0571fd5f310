"""A linear problem whose data are the solution of one with the same matrix, as in time stepping.

The solve starts from its data's space. If its boundaries, materials and matrices are the same
there, it needs neither a new survey nor a new factorization.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.data import latest_data
from hybridfe.hp.analyses.static import Static, settings_for
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators.estimate import Estimator
from hybridfe.hp.linalg.direct import DirectSolver
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.results.report import Result
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular.coefficients import has_plain_data, kinked_data, penalties
from hybridfe.singular.regions import border_labels
from hybridfe.singular.survey import Survey, survey_of

# The direct solver may take this many times as long as the iterative one, since further time steps
# may reuse its factors.
REUSED_BONUS = 4.0


@dataclass
class Reusable:
    """The survey and the factors that one time step may take over from the step before it.

    Attributes:
        facts: The arrays that the `survey` depends on, once they have been needed.
        solver: The last direct solver, with its factors.
    """

    survey: Survey
    facts: list[np.ndarray] | None = None
    solver: DirectSolver | None = None


# What each solution leaves for the next time step. That step removes the entry, so a chain of
# solutions holds only one factorization.
_LEFT: WeakKeyDictionary[HpSolution, Reusable] = WeakKeyDictionary()


@dataclass(frozen=True)
class TimeStep(Static):
    """A time step is a static analysis that keeps its factorization in `kept`."""

    kept: Reusable

    @property
    def pricing(self) -> Pricing:
        return Pricing(direct_bonus=REUSED_BONUS, needs=self.estimator.needs)

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        # Only the first space can be the earlier one. After that, its factors would waste memory.
        earlier = self.kept.solver if previous is None else None
        self.kept.solver = None
        settings = replace(settings_for(task, previous, watch), reusable=True, earlier=earlier)
        iterate, solved = self.solve_with(settings, task, previous, watch)
        if isinstance(solved.solver, DirectSolver):
            self.kept.solver = solved.solver.reloaded(solved.solver.system, lambda: None)
            self.kept.facts = self.kept.facts or _facts(self.problem.compiled, self.kept.survey)
        return iterate

    def finish(self, result: Result, iterate: Iterate) -> Result:
        """Leave the survey and the factors for the next time step, and return the result as is."""
        assert isinstance(result.function, HpSolution)
        _LEFT[result.function] = self.kept
        return result


def is_time_step(compiled: CompiledProblem) -> bool:
    """Tell whether a problem's matrix is fixed, and its data hold a solution of its own shape."""
    data = latest_data(compiled)
    fits = data is not None and data.ufl_shape == compiled.space.shape
    return fits and compiled.has_fixed_operator


def time_step(compiled: CompiledProblem, estimator: Estimator, tol: float) -> TimeStep:
    """Return the analysis of a time step, with what its data have left for it. Collective."""
    data = latest_data(compiled)
    assert data is not None and isinstance(data.function, HpSolution)
    left = _LEFT.pop(data.function, None)
    if left is not None and _still_holds(left, compiled):
        kept = Reusable(left.survey, left.facts)
    else:
        kept = Reusable(survey_of(compiled))
    if left is not None:
        kept.solver = left.solver
        left.solver = None  # the solutions that a callback has kept share it
    return TimeStep(hp_problem(compiled, kept.survey), estimator, tol, kept)


def _still_holds(left: Reusable, compiled: CompiledProblem) -> bool:
    """Tell whether an earlier survey is valid for this problem too. Collective."""
    if left.facts is None:
        return False
    same = all(map(np.array_equal, left.facts, _facts(compiled, left.survey)))
    return not anywhere(compiled.comm, not same)


def _facts(compiled: CompiledProblem, survey: Survey) -> list[np.ndarray]:
    """Return the arrays that the survey of a linear problem depends on.

    They show only as much of the problem as arrays can.
    """
    loads = compiled.problem.point_loads
    seams = np.zeros(0) if compiled.seams is None else compiled.seams.shifts
    return [
        compiled.cells.nodes,
        compiled.sign * compiled.conductivity,
        compiled.loads.points,
        np.array([np.ravel(load.value) for load in loads]),
        seams,
        *vars(compiled.data).values(),
        kinked_data(compiled),
        np.array(has_plain_data(compiled)),
        penalties(compiled),
        border_labels(compiled, survey.geometry.mesh),
    ]
