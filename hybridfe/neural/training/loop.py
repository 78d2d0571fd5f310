"""The training loop: step an optimizer on the tests, and check the model as it goes.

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
from hybridfe.neural.training.widening import MOST_PARAMETERS, Stages
from hybridfe.optimizers.base import Memory, Objective, Optimizer
from hybridfe.results.report import NEAR_ROUNDING, Result
from hybridfe.runtime.errors import NewtonError, SingularError
from hybridfe.runtime.limits import has_stalled, limit_reached
from hybridfe.runtime.parallel import agreed

# Training aims at this share of `tol`, since it creeps up on its aim and the estimate is a little
# low.
TRAINING_AIM = 0.5
# A check is due after CHECK_EVERY steps, or once the loss has fallen by the factor CHECK_FALL.
CHECK_EVERY = 10
CHECK_FALL = 100
# Without `max_steps`, training ends when PATIENT_CHECKS checks have lowered the estimate by less
# than the factor LEAST_GAIN.
PATIENT_CHECKS = 10
LEAST_GAIN = 1.05
# A network that may widen does so once SLOW_STEPS steps have lowered the error that its tests see
# by less than the factor SLOW_GAIN.
SLOW_STEPS = 40
SLOW_GAIN = 1.6
# The model has learnt to hide its error from the tests if a check sees HIDDEN_ERROR times the error
# that they do, and more than ESTIMATE_ROUNDING. Their degree then rises by the share DEGREE_RISE.
HIDDEN_ERROR = 2.0
ESTIMATE_ROUNDING = 1e-11
DEGREE_RISE = 1 / 4


@dataclass(frozen=True)
class TrainingProgress:
    """The state of the optimizer and of the checks between two steps.

    Attributes:
        degree: The degree of the test space W.
        estimates: The error estimates of all checks so far.
        checked: The loss at the last check.
        done: Whether the optimizer can do no more on these tests.
        stage: The number of times that the network has been widened.
        widened: The number of steps that had been taken when it was last widened.
        objective: The last step's objective, if it can be reused. A checkpoint leaves it out.
    """

    parameters: Tensor
    degree: int
    memory: Memory = field(default_factory=dict)
    step: int = 0
    estimates: tuple[float, ...] = ()
    checked: float = inf
    done: bool = False
    stage: int = 0
    widened: int = 0
    objective: Objective | None = None


type TrainingState = FitState[TrainingProgress]


@dataclass(frozen=True)
class Training:
    """The driver's `Method` that trains a model with an optimizer.

    Its steps depend on the state alone, so a resumed fit goes on as the first would have. Only
    the last step before a limit adds a check of the error.

    Attributes:
        stages: The wider networks that take over from the `model` if it stalls; None if none may.
    """

    fitting: Fitting
    start: Start
    model: Model
    tests: Tests
    optimizer: Optimizer
    stages: Stages | None = None

    def step(self, state: TrainingState) -> TrainingState:
        """Take one step of the optimizer, and check the model if a check is due."""
        fitting = self.fitting
        progress = self._widened(state)
        if reason := fitting.reason_to_stop(state, self._aim, self._is_stalled(progress)):
            return replace(state, reason=reason)
        spaces = fitting.spaces.at(progress.degree)
        progress, loss = self._optimized(progress, spaces.tests)
        # With the default tests, the loss is the squared error that they see.
        seen = abs(loss) ** 0.5 / state.best.norm if isinstance(self.tests, DualNorm) else loss
        candidate = None
        if self._check_is_due(progress, len(state.history), loss, seen):
            candidate = fitting.check(spaces, self._model(progress), progress.parameters)
            estimates = (*progress.estimates, candidate.estimate)
            progress = replace(progress, estimates=estimates, checked=loss)
            progress = self._enriched(progress, candidate.estimate, seen)
        step = "training", len(progress.parameters), seen
        return fitting.after_step(state, step, candidate, progress)

    def result(self, state: TrainingState, latest: bool = False) -> Result:
        return self.fitting.result(state, latest)

    @property
    def _aim(self) -> float:
        return self.fitting.options.tol * (1 if self.fitting.goals else TRAINING_AIM)

    def _model(self, progress: TrainingProgress) -> Model:
        return self.stages.at(progress.stage)[0] if self.stages else self.model

    def _widened(self, state: TrainingState) -> TrainingProgress:
        """Return a state's progress, with a wider network if this one gains too slowly."""
        progress = state.progress
        steps = progress.step - progress.widened
        is_fixed = self.fitting.options.max_steps is not None
        if self.stages is None or is_fixed or not steps or state.best.estimate < NEAR_ROUNDING:
            return progress
        losses = [step.loss for step in state.history[-steps:]]
        if not (progress.done or has_stalled(losses, SLOW_STEPS, SLOW_GAIN)):
            return progress
        resolution = self.fitting.resolution
        size = self.stages.at(progress.stage + 1)[0].size
        degree = max(progress.degree, resolution.degree_for(size))
        if size > MOST_PARAMETERS or not resolution.fits(degree, size):
            return progress
        weights, fitted = self.fitting.compiled.unknowns.split(progress.parameters)
        parameters = torch.cat([self.stages.widened(progress.stage, weights), fitted])
        step = progress.step
        return TrainingProgress(
            parameters, degree, step=step, stage=progress.stage + 1, widened=step
        )

    def _is_stalled(self, progress: TrainingProgress) -> bool:
        """Tell whether the optimizer is done or, without `max_steps`, gains too little."""
        patient = self.fitting.options.max_steps is not None
        slow = has_stalled(progress.estimates, PATIENT_CHECKS, LEAST_GAIN)
        return progress.done or (slow and not patient)

    def _optimized(
        self, progress: TrainingProgress, space: TestSpace
    ) -> tuple[TrainingProgress, float]:
        """Take one step of the optimizer, and return the new progress and the loss.

        A step that fails or gives NaN keeps the old parameters, and sets `done`.
        """
        options = self.fitting.options
        comm = space.compiled.comm
        model = self._model(progress)
        objective = progress.objective or self.tests.objective(space, model, options.hybrid)
        random = np.random.default_rng([options.seed, progress.step])
        progress = replace(progress, step=progress.step + 1)
        try:
            objective = objective.for_step(progress.parameters, progress.step - 1)
            update = self.optimizer.step(objective, progress.parameters, progress.memory, random)
        except (torch.linalg.LinAlgError, NewtonError, SingularError):
            return replace(progress, done=True), inf
        # Ranks may round differently, so all take the update of rank 0.
        parameters = agreed(comm, update.parameters)
        loss, memory, done = comm.bcast(update[1:])
        if not (loss < inf and torch.isfinite(parameters).all()):
            return replace(progress, done=True), loss
        progress = replace(progress, parameters=parameters, memory=memory, done=done)
        return replace(progress, objective=objective), loss

    def _check_is_due(
        self, progress: TrainingProgress, steps: int, loss: float, seen: float
    ) -> bool:
        """Tell whether to check this step. `seen` is the relative error that the tests see."""
        last = progress.done or limit_reached(self.fitting.options, self.fitting.clock, steps)
        promising = isinstance(self.tests, DualNorm) and seen <= self._aim
        regular = (progress.step - 1) % CHECK_EVERY == 0
        return bool(last or promising or regular or 0 < loss < progress.checked / CHECK_FALL)

    def _enriched(
        self, progress: TrainingProgress, estimate: float, seen: float
    ) -> TrainingProgress:
        """Raise the degree of the tests if the model hides its error from them.

        Only a `DualNorm` whose degree the user left open is changed.
        """
        resolution = self.fitting.resolution
        hidden = estimate > max(HIDDEN_ERROR * seen, self.fitting.options.tol, ESTIMATE_ROUNDING)
        higher = resolution.raised(progress.degree, DEGREE_RISE)
        possible = higher > progress.degree and resolution.fits(higher, self._model(progress).size)
        if hidden and possible and self.tests == DualNorm():
            return replace(progress, degree=higher, done=False, objective=None)
        return progress
