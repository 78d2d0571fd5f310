"""The paper's hybrid: step an optimizer on the tests, and check the model as it goes.

A loss is never trusted: a fit can drive it to zero and be wrong. Only checked iterates count.
"""

from dataclasses import dataclass, field, replace
from math import inf

import numpy as np
import torch
from torch import Tensor

from hybridfe.models.base import Model
from hybridfe.neural.measurements.weak import DualNorm, Tests
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.neural.training.state import FitState, Fitting, Start
from hybridfe.optimizers.base import Memory, Objective, Optimizer
from hybridfe.results.report import Result
from hybridfe.runtime.errors import NewtonError, SingularError
from hybridfe.runtime.limits import has_stalled, limit_reached
from hybridfe.runtime.parallel import agreed

# Training creeps up on `tol`, and the estimate is a little low. So it goes on to this share of it.
TRAINING_AIM = 0.5
# A check is due after so many steps, or once the loss has fallen by this factor.
CHECK_EVERY = 10
CHECK_FALL = 100
# Without `max_steps`, training ends when so many checks have gained less than this factor.
PATIENT_CHECKS = 10
LEAST_GAIN = 1.05
# If a check sees this many times the error that the tests do, and more than rounding, the model
# has learnt to hide from them. Their degree then rises by this share.
HIDDEN_ERROR = 2.0
ESTIMATE_ROUNDING = 1e-11
DEGREE_RISE = 1 / 4


@dataclass(frozen=True)
class TrainingProgress:
    """Where an optimizer stands.

    Attributes:
        degree: That of the tests.
        estimates: Those of all checks so far.
        checked: The loss at the last of them.
        done: Whether the optimizer can do no more on these tests.
        objective: That of the last step, if it still serves. A checkpoint leaves it out.
    """

    parameters: Tensor
    degree: int
    memory: Memory = field(default_factory=dict)
    step: int = 0
    estimates: tuple[float, ...] = ()
    checked: float = inf
    done: bool = False
    objective: Objective | None = None


type TrainingState = FitState[TrainingProgress]


@dataclass(frozen=True)
class Training:
    """A `Method`. Its steps depend on nothing but the state, so a resumed fit repeats them."""

    fitting: Fitting
    start: Start
    model: Model
    tests: Tests
    optimizer: Optimizer

    def step(self, state: TrainingState) -> TrainingState:
        """One step of the optimizer, and a check if one is due."""
        fitting = self.fitting
        progress = state.progress
        if reason := fitting.reason_to_stop(state, self._aim, self._is_stalled(progress)):
            return replace(state, reason=reason)
        spaces = fitting.spaces.at(progress.degree)
        progress, loss = self._optimized(progress, spaces.tests)
        # With the default tests, the loss is the squared error that they see.
        seen = abs(loss) ** 0.5 / state.best.norm if isinstance(self.tests, DualNorm) else loss
        candidate = None
        if self._check_is_due(progress, len(state.history), loss, seen):
            candidate = fitting.check(spaces, self.model, progress.parameters)
            estimates = (*progress.estimates, candidate.estimate)
            progress = replace(progress, estimates=estimates, checked=loss)
            progress = self._enriched(progress, candidate.estimate, seen)
        step = "training", len(progress.parameters), seen
        return fitting.after_step(state, step, candidate, progress)

    def result(self, state: TrainingState, latest: bool = False) -> Result:
        return self.fitting.result(state, latest)

    @property
    def _aim(self) -> float:
        return TRAINING_AIM * self.fitting.options.tol

    def _is_stalled(self, progress: TrainingProgress) -> bool:
        patient = self.fitting.options.max_steps is not None
        slow = has_stalled(progress.estimates, PATIENT_CHECKS, LEAST_GAIN)
        return progress.done or (slow and not patient)

    def _optimized(
        self, progress: TrainingProgress, space: TestSpace
    ) -> tuple[TrainingProgress, float]:
        """One step of the optimizer, and its loss. A failure, or NaN, keeps what we have."""
        options = self.fitting.options
        comm = space.compiled.comm
        objective = progress.objective or self.tests.objective(space, self.model, options.hybrid)
        random = np.random.default_rng([options.seed, progress.step])
        progress = replace(progress, step=progress.step + 1)
        try:
            objective = objective.for_step(progress.parameters, progress.step - 1)
            update = self.optimizer.step(objective, progress.parameters, progress.memory, random)
        except (torch.linalg.LinAlgError, NewtonError, SingularError):
            return replace(progress, done=True), inf
        # Ranks may round differently, so all follow the first.
        parameters = agreed(comm, update.parameters)
        loss, memory, done = comm.bcast(update[1:])
        if not (loss < inf and torch.isfinite(parameters).all()):
            return replace(progress, done=True), loss
        progress = replace(progress, parameters=parameters, memory=memory, done=done)
        return replace(progress, objective=objective), loss

    def _check_is_due(
        self, progress: TrainingProgress, steps: int, loss: float, seen: float
    ) -> bool:
        last = progress.done or limit_reached(self.fitting.options, self.fitting.clock, steps)
        promising = isinstance(self.tests, DualNorm) and seen <= self._aim
        regular = (progress.step - 1) % CHECK_EVERY == 0
        return bool(last or promising or regular or 0 < loss < progress.checked / CHECK_FALL)

    def _enriched(
        self, progress: TrainingProgress, estimate: float, seen: float
    ) -> TrainingProgress:
        """With tests of a higher degree, if the model hides from these and the degree is ours."""
        resolution = self.fitting.resolution
        hidden = estimate > max(HIDDEN_ERROR * seen, self.fitting.options.tol, ESTIMATE_ROUNDING)
        higher = resolution.raised(progress.degree, DEGREE_RISE)
        possible = higher > progress.degree and resolution.fits(higher, self.model.size)
        if hidden and possible and self.tests == DualNorm():
            return replace(progress, degree=higher, done=False, objective=None)
        return progress
