"""Fitting an output layer of features by least squares, and growing it level by level.

This serves `Features`, which does not grow, and a problem that has no model and does not suit
the hp solver. Each step is one linear least-squares problem, or a few if the problem is nonlinear.
"""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
from torch import Tensor

from hybridfe.models.blocks import FeatureBlock
from hybridfe.models.features import OutputLayer
from hybridfe.neural.measurements.weak import DualNorm
from hybridfe.neural.training.check import Candidate
from hybridfe.neural.training.geometry.series import Cutoffs, Series, layer_of, next_levels
from hybridfe.neural.training.ridge import fit_layer
from hybridfe.neural.training.state import FitState, Fitting, Start
from hybridfe.results.report import NEAR_ROUNDING, Result
from hybridfe.runtime.limits import Reason, has_stalled
from hybridfe.runtime.parallel import TINY

# The largest layer that is grown. The QR factorization of a larger one takes minutes.
MAX_PARAMETERS = 5000
# If the check sees UNSEEN_ERROR times the error that the tests do, their degree rises by the share
# TESTS_RISE. From BLIND_TESTS times on, the features stop growing until the tests catch up.
UNSEEN_ERROR = 2.5
TESTS_RISE = 1 / 3
BLIND_TESTS = 10.0
# Below the estimate FIT_ROUNDING, a step that gains less than the factor ROUNDING_GAIN has reached
# the limit of float64.
FIT_ROUNDING = 3e-12
ROUNDING_GAIN = 3.0
# A step gains more than this factor on a smooth solution. If it gains less, the functions of the
# weak corners are added.
SPECTRAL_GAIN = 30.0
# Growth has stalled if PATIENT_STEPS steps gain less than the factor LEAST_GROWTH_GAIN. But a layer
# with fewer functions than SMALL_LAYER, by dimension, may just lack bandwidth.
PATIENT_STEPS = 3
LEAST_GROWTH_GAIN = 2.0
SMALL_LAYER = {1: 150, 2: 500, 3: 500}
# The offsets (a, b) of the cost model: with p parameters, the time of a step is proportional to its
# rows times (p + a)(p + b).
WORK_OFFSETS = np.array([200, 3000])


@dataclass(frozen=True)
class GrowthProgress:
    """The state of the features between two steps.

    Attributes:
        levels: The level of each series, for each time that the layer has grown.
        degree: The least degree of the tests in the next step.
        weights: The parameters of the last fit, from which a nonlinear one starts.
        pace: The seconds for each unit of work.
    """

    levels: tuple[Cutoffs, ...]
    weights: Tensor
    degree: int = 0
    estimates: tuple[float, ...] = ()
    pace: float = 0.0
    done: bool = False


type GrowthState = FitState[GrowthProgress]


@dataclass(frozen=True)
class Growth:
    """The driver's `Method` that fits features by least squares, and adds more if it `grows`.

    If the user gave the `tests` a degree, they keep it.
    """

    fitting: Fitting
    start: Start
    series: list[Series]
    tests: DualNorm
    grows: bool

    def step(self, state: GrowthState) -> GrowthState:
        """Fit the present features, check them, and choose the next."""
        fitting = self.fitting
        progress = state.progress
        if reason := fitting.reason_to_stop(state, fitting.options.tol, progress.done):
            return replace(state, reason=reason)
        layer = layer_of(self.series, progress.levels, self.start.scales)
        degree = self.tests.degree or max(degree_for(fitting, layer.blocks), progress.degree)
        work = fitting.resolution.width(degree) * float(np.prod(layer.size + WORK_OFFSETS))
        if progress.estimates and (
            reason := self._out_of_reach(layer, degree, progress.pace * work)
        ):
            return replace(state, reason=reason)
        started = fitting.clock.elapsed()
        spaces = fitting.spaces.at(degree, self._has_weak_corners(progress.levels[-1]))
        objective = self.tests.objective(spaces.tests, layer, bool(fitting.options.hybrid))
        weights, loss = fit_layer(objective, progress.weights, state.best.norm, fitting.options.tol)
        candidate = fitting.check(spaces, layer, weights)
        seen = loss**0.5 / candidate.norm
        pace = (fitting.clock.elapsed() - started) / work
        progress = replace(progress, weights=weights, degree=degree, pace=pace)
        progress = self._following(progress, candidate, seen)
        return fitting.after_step(state, ("output layer", len(weights), seen), candidate, progress)

    def result(self, state: GrowthState, latest: bool = False) -> Result:
        return self.fitting.result(state, latest)

    def _out_of_reach(self, layer: OutputLayer, degree: int, seconds: float) -> Reason | None:
        """Return the limit that a step with this layer would exceed, or None."""
        fitting = self.fitting
        if layer.size > MAX_PARAMETERS:
            return "stalled"
        if not fitting.resolution.fits(degree, layer.size):
            return "memory"
        return "time" if fitting.clock.elapsed() + seconds > fitting.options.max_time else None

    def _has_weak_corners(self, levels: Cutoffs) -> bool:
        return any(level and each.weak for each, level in zip(self.series, levels, strict=True))

    def _following(
        self, progress: GrowthProgress, candidate: Candidate, seen: float
    ) -> GrowthProgress:
        """Plan the next step: richer tests if the check saw more than they did, more features."""
        estimate = candidate.estimate
        earlier = progress.estimates
        tol = self.fitting.options.tol
        degree = progress.degree
        if estimate > max(UNSEEN_ERROR * seen, FIT_ROUNDING, tol) and not self.tests.degree:
            degree = self.fitting.resolution.raised(degree, TESTS_RISE)
        waits = degree > progress.degree
        progress = replace(progress, degree=degree, estimates=(*earlier, estimate))
        if not self.grows:
            return replace(progress, done=not waits)
        if waits and (seen <= tol or estimate >= BLIND_TESTS * seen):
            return progress
        gain = min(earlier, default=inf) / max(estimate, TINY)
        levels = progress.levels[-1]
        weak = self._has_weak_corners(levels) or gain < SPECTRAL_GAIN
        return replace(
            progress,
            levels=(*progress.levels, next_levels(self.series, levels, weak)),
            done=self._is_stalled(progress.estimates, candidate.function.parameters, gain),
        )

    def _is_stalled(self, estimates: tuple[float, ...], size: int, gain: float) -> bool:
        """Tell whether more features are unlikely to lower the estimate."""
        compiled = self.fitting.compiled
        large = size >= SMALL_LAYER[compiled.cells.dim] * compiled.components
        slow = has_stalled(estimates, PATIENT_STEPS, LEAST_GROWTH_GAIN)
        rounded = min(estimates) < FIT_ROUNDING and gain < ROUNDING_GAIN
        return rounded or (slow and (large or min(estimates) < NEAR_ROUNDING))


def degree_for(fitting: Fitting, blocks: list[FeatureBlock]) -> int:
    """Return the degree of the tests that these blocks of features need."""
    counts = np.zeros(fitting.singularities.regions.total, dtype=np.int64)
    for block in blocks:
        counts[block.region] += block.count * fitting.compiled.components
    return fitting.resolution.degree_for(int(counts.sum()), counts)
