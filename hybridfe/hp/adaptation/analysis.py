"""What the adaptive loop needs of an analysis: a first space, and a way to solve on any space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import Estimator
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.results.report import Result


@dataclass(frozen=True)
class Analysis(ABC):
    """An analysis solves one kind of problem to the tolerance `tol`. Its methods are collective.

    Attributes:
        power: The power of an estimate's `total` that the user gets as the error. It is 2 for goals
            and for eigenvalues, whose errors are products of two errors in energy.
    """

    problem: HpProblem
    estimator: Estimator
    tol: float
    power: int = field(default=1, kw_only=True)

    @property
    @abstractmethod
    def pricing(self) -> Pricing:
        """The facts about this analysis that the cost model needs to price a step."""

    @abstractmethod
    def first_space(self, degree: int) -> HpSpace:
        """Return the space to start from, whose leaves have at least the given degree."""

    @abstractmethod
    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        """Solve on the task's space, and return the solution with its error estimate.

        Args:
            previous: The iterate on the space before; None in the first step.
            watch: Raises `Cancelled` from its `check`, which is to be called between phases.
        """

    def finish(self, result: Result, iterate: Iterate) -> Result:
        """Return the `result` of an iterate with what this analysis adds, such as eigenvalues."""
        return result
