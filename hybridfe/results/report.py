"""The result of a solve: a function, its steps, its estimate, and the reason why it stopped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hybridfe.forms.evaluated import NetworkFunction
from hybridfe.forms.laws import LawFunction
from hybridfe.results.function import HybridFunction
from hybridfe.results.goals import GoalValue
from hybridfe.runtime.limits import Reason, has_stalled
from hybridfe.singular.stand_in import Flaws

# A solve that stalls below this estimate has met the rounding of its data or its equations.
NEAR_ROUNDING = 1e-10

# The cause and the remedy that a `ConvergenceWarning` gives for each reason to stop.
_CAUSES: dict[str | None, str] = {
    "time": "Time ran out: raise max_time",
    "steps": "The steps ran out: raise max_steps",
    "memory": "A further step would not fit in memory: raise max_memory, or use more ranks",
    "rounding": "Rounding allows no more digits for this problem: raise tol",
    "geometry": "The geometry of the cells allows no more: raise tol, or mesh with a smaller size",
    "stalled": "The error has stopped falling: see where solution.indicators is large",
    "interrupted": "The solve was interrupted",
}
# If so many adaptive steps cut the estimate by less than this factor, more of them may be no use.
IDLE = (2, 1.5)
_FUTILE = (
    ". That may not help, since the last steps have hardly cut the error: the problem may be "
    "nearly singular, as at a resonance without damping"
)


@dataclass(frozen=True)
class Step:
    """One entry in the history of a solve.

    With the default tests, `loss` is the relative error as they measure it; with other tests it is
    their own loss. `estimate` is None for a step whose error was not estimated. `errors` holds the
    relative error of each goal, in their order.
    """

    stage: str
    seconds: float
    parameters: int
    loss: float
    estimate: float | None
    errors: Sequence[float] = field(default_factory=list)


@dataclass(frozen=True)
class Report:
    """The facts about a solve that a `Solution` shows as its attributes.

    Attributes:
        warning: The reason why the estimate cannot be trusted; empty if it can.
        singular_places: Points at which the gradient may be infinite, (points, dim + 1). The last
            column is 1 where the solution itself is infinite.
        pressures: Whether each component is a pressure, which is infinite where the gradient is.
            It may be empty if none is.
        stand_in: A note on how the mesh seems to differ from the true geometry, which the
            estimate does not cover.
        standard_errors: Those of the `constants`; empty if the fit gives none.
    """

    estimate: float
    tol: float
    finite_energy: bool
    fe_unknowns: int
    history: list[Step]
    constants: list[np.ndarray]
    reason: Reason | None = None
    warning: str = ""
    stand_in: str = ""
    singular_places: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    pressures: Sequence[bool] = ()
    goals: Mapping[str, GoalValue] = field(default_factory=dict)
    standard_errors: Sequence[np.ndarray] = ()

    @property
    def converged(self) -> bool:
        return bool(self.estimate <= self.tol) and not self.warning

    def with_flaws(self, flaws: Flaws) -> "Report":
        """Return a copy of the report that includes the flaws found in the mesh."""
        reason = "geometry" if flaws.warning and self.reason == "converged" else self.reason
        return replace(
            self, stand_in=flaws.stand_in, warning=flaws.warning or self.warning, reason=reason
        )

    def complaint(self, seconds: float, cause: str = "") -> str:
        """Return the warning for a solve that has not converged. A `cause` replaces the usual."""
        if self.estimate <= self.tol and self.reason == "stalled":
            return (
                f"the estimated error {self.estimate:.1e} meets tol = {self.tol:.1e} after "
                f"{seconds:.0f} s, but cannot be trusted: {self.warning}"
            )
        missed = [repr(name) for name, goal in self.goals.items() if goal.relative > self.tol]
        subject = f" of {', '.join(missed)}" if missed else ""
        relation = "is above" if self.estimate > self.tol else "may truly be above"
        estimates = [e.estimate for e in self.history if e.stage == "adaptive" and e.estimate]
        is_futile = self.reason in ("time", "memory") and has_stalled(estimates, *IDLE)
        text = (
            f"the estimated error {self.estimate:.1e}{subject} {relation} tol = {self.tol:.1e} "
            f"after {seconds:.0f} s; this is the best solution seen. "
            f"{cause or _CAUSES[self.reason]}{_FUTILE * is_futile}"
        )
        return f"{text}. The estimate cannot be trusted: {self.warning}" if self.warning else text


@dataclass(frozen=True)
class Result:
    """The outcome of either method, which a `Solution` wraps.

    Attributes:
        indicators: The share of each of this rank's cells in the estimate.
        fields: The fitted networks of the problem's unknown fields.
        laws: The fitted functions of its unknown laws.
    """

    function: HybridFunction
    indicators: np.ndarray
    report: Report
    fields: Sequence[NetworkFunction] = ()
    laws: Sequence[LawFunction] = ()
