"""Fitting an output layer of fixed features by least squares.

A step is one linear least-squares problem, or a few if the problem is nonlinear. It is repeated
with richer tests for as long as the check sees much more than they do.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from hybridfe.models.blocks import FeatureBlock
from hybridfe.models.features import OutputLayer
from hybridfe.neural.measurements.weak import DualNorm
from hybridfe.neural.training.ridge import fit_layer
from hybridfe.neural.training.state import FitState, Fitting, Start
from hybridfe.results.report import Result

# If the check sees UNSEEN_ERROR times the error that the tests do, their degree rises by the share
# TESTS_RISE. Below the estimate FIT_ROUNDING, that difference is the rounding of float64.
UNSEEN_ERROR = 2.5
TESTS_RISE = 1 / 3
FIT_ROUNDING = 3e-12


@dataclass(frozen=True)
class LayerProgress:
    """The state of a layer's fit between two steps.

    Attributes:
        weights: The parameters of the last fit, from which a nonlinear one starts.
        degree: The degree of the tests in the next step.
    """

    weights: Tensor
    degree: int
    done: bool = False


type LayerState = FitState[LayerProgress]


@dataclass(frozen=True)
class LayerFit:
    """The driver's `Method` that fits a layer of features. Tests with a user's degree keep it.

    Attributes:
        has_weak_corners: Whether the layer holds functions of corners with a bounded gradient.
    """

    fitting: Fitting
    start: Start
    layer: OutputLayer
    tests: DualNorm
    has_weak_corners: bool

    def step(self, state: LayerState) -> LayerState:
        """Fit the features, and check them."""
        fitting = self.fitting
        layer = self.layer
        tol = fitting.options.tol
        degree = state.progress.degree
        if reason := fitting.reason_to_stop(state, tol, state.progress.done):
            return replace(state, reason=reason)
        if not fitting.resolution.fits(degree, layer.size):
            return replace(state, reason="memory")
        spaces = fitting.spaces.at(degree, self.has_weak_corners)
        objective = self.tests.objective(spaces.tests, layer, bool(fitting.options.hybrid))
        weights, loss = fit_layer(objective, state.progress.weights, state.best.norm, tol)
        candidate = fitting.check(spaces, layer, weights)
        seen = loss**0.5 / candidate.norm
        higher = degree
        if (
            candidate.estimate > max(UNSEEN_ERROR * seen, FIT_ROUNDING, tol)
            and not self.tests.degree
        ):
            higher = fitting.resolution.raised(degree, TESTS_RISE)
        progress = LayerProgress(weights, higher, done=higher == degree)
        return fitting.after_step(state, ("output layer", len(weights), seen), candidate, progress)

    def result(self, state: LayerState, latest: bool = False) -> Result:
        return self.fitting.result(state, latest)


def degree_for(fitting: Fitting, blocks: list[FeatureBlock]) -> int:
    """Return the degree of the tests that these blocks of features need."""
    counts = np.zeros(fitting.singularities.regions.total, dtype=np.int64)
    for block in blocks:
        counts[block.region] += block.count * fitting.compiled.components
    return fitting.resolution.degree_for(int(counts.sum()), counts)
