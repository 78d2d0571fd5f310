"""The start of a fit: from the user's model, tests and optimizer to a method and its state."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.models.base import Model
from hybridfe.models.module import state_of, wrap_module
from hybridfe.models.network import Network
from hybridfe.neural.measurements.weak import DualNorm, Tests, WeakTests
from hybridfe.neural.training.geometry.inputs import Inputs, singular_inputs
from hybridfe.neural.training.geometry.series import (
    Cutoffs,
    Series,
    all_series,
    blocks_up_to,
    layer_of,
    next_levels,
)
from hybridfe.neural.training.growth import Growth, GrowthProgress, GrowthState, degree_for
from hybridfe.neural.training.loop import Training, TrainingProgress, TrainingState
from hybridfe.neural.training.state import FitState, Fitting, Start
from hybridfe.neural.training.widening import Stages
from hybridfe.optimizers.base import Optimizer
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import TINY, on_root, together

# Growing features start with up to this many functions for each digit of `tol`, by dimension.
# Starting with fewer would only cost time.
FUNCTIONS_PER_DIGIT = {1: 8, 2: 34, 3: 60}
# The most digits of `tol` that count towards the first number of features.
MOST_DIGITS = 12
# The number of levels that `Features` takes from each series of singular functions.
FIXED_LEVELS = 2


@dataclass(frozen=True)
class Features:
    """A fixed layer of plane waves and singular functions, of which only the weights are fitted.

    Pass it to `solve` as the `model`. With the default tests and no optimizer, a linear problem is
    fitted by linear least squares, without training. That solve is exact, so `hybrid="lagged"` and
    `"alternating"` change it only if an optimizer is given.

    Args:
        count: The number of plane waves in each region. An odd count is rounded down.
        corners: Whether to add the singular functions of corners, junctions and point loads.

    Raises:
        InputError: If `count` is below 2.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> solution = hf.solve(problem, model=hf.Features(20), tol=1e-4)
        >>> solution.converged, solution.parameters
        (True, 20)
    """

    count: int = 200
    corners: bool = True

    def __post_init__(self) -> None:
        if self.count < 2:
            raise InputError("Features needs a count of 2 or more")


type AnyModel = Network | Features | torch.nn.Module


def start_fit(
    fitting: Fitting, model: AnyModel | None, tests: Tests, optimizer: Optimizer | None
) -> tuple[Any, FitState]:
    """Return the method of a fit, a `Training` or a `Growth`, and its first state. Collective.

    Without a model, features are grown, and the `tests` must be a `DualNorm`.
    """
    if model is None:
        assert isinstance(tests, DualNorm)
        return start_growth(fitting, tests)
    if isinstance(model, Features):
        return _start_features(fitting, model, tests, optimizer)
    compiled = fitting.compiled
    if isinstance(model, Network):
        return _start_network(fitting, model, tests, optimizer)
    # Each rank may have drawn its own weights, so all take those of rank 0.
    state = compiled.comm.bcast(on_root(compiled.comm, lambda: state_of(model)))
    with together(compiled.comm):
        module = wrap_module(model, state, compiled.cells.dim, compiled.components, compiled.device)
    degree = tests.degree or fitting.resolution.degree_for(module.size)
    start = fitting.start(degree, module.size)
    return _training(fitting, start, module, module.initial, tests, optimizer, degree)


def _start_network(
    fitting: Fitting, network: Network, tests: Tests, optimizer: Optimizer | None
) -> tuple[Training, TrainingState]:
    """Start the training of a network, with the singular functions that it may have as inputs."""
    compiled = fitting.compiled
    # Only weak tests have rows that join the regions.
    is_weak = isinstance(tests, WeakTests)
    inputs = Inputs()
    if is_weak and network.normalize and network.corners:
        inputs = singular_inputs(compiled, fitting.singularities)
    size = network.count(compiled.cells.dim, compiled.components)
    size += network.widths[0] * sum(block.count for block in inputs.of_corners)
    degree = tests.degree or fitting.resolution.degree_for(size)
    start = fitting.start(degree, size)
    scales = start.scales if is_weak else replace(start.scales, regions=1)
    stages = Stages(network, scales, inputs, fitting.options.seed)
    training, state = _training(fitting, start, *stages.at(0), tests, optimizer, degree)
    # With observations, a loss that stalls is their noise, which a wider network would only learn.
    may_widen = network.normalize and tests == DualNorm() and not compiled.problem.observations
    return replace(training, stages=stages if may_widen else None), state


def start_growth(fitting: Fitting, tests: DualNorm) -> tuple[Growth, GrowthState]:
    """Start a fit whose features grow until they meet `tol`. Collective."""
    compiled = fitting.compiled
    series = all_series(compiled, fitting.singularities, fitting.options.seed)
    digits = min(-np.log10(max(fitting.options.tol, TINY)), MOST_DIGITS)
    budget = digits * FUNCTIONS_PER_DIGIT[compiled.cells.dim]
    levels = next_levels(series, (0,) * len(series), weak=False)
    while _size(fitting, series, higher := next_levels(series, levels, weak=False)) <= budget:
        levels = higher
    return _growth(
        fitting, _start_on(fitting, series, levels, tests)[0], series, levels, tests, True
    )


def _start_features(
    fitting: Fitting, features: Features, tests: Tests, optimizer: Optimizer | None
) -> tuple[Any, FitState]:
    """Start a fit of fixed features: by least squares if possible, or else by an optimizer."""
    singularities = fitting.singularities
    seed = fitting.options.seed
    series = all_series(fitting.compiled, singularities, seed, features.count // 2)
    regions = singularities.regions.total
    singular = (min(FIXED_LEVELS, s.levels) * (features.corners and not s.weak) for s in series)
    levels = (1,) * regions + tuple(singular)[regions:]
    start, degree = _start_on(fitting, series, levels, tests)
    if isinstance(tests, DualNorm) and optimizer is None:
        return _growth(fitting, start, series, levels, tests, False)
    if regions > 1 and not isinstance(tests, WeakTests):
        raise InputError(
            f"{type(tests).__name__} has no rows that join the regions of Features: use a Network"
        )
    layer = layer_of(series, (levels,), start.scales)
    weights = fitting.compiled.guess.new_zeros(layer.size)
    return _training(fitting, start, layer, weights, tests, optimizer, degree)


def _size(fitting: Fitting, series: list[Series], levels: Cutoffs) -> int:
    """Return the number of parameters of a layer with these levels of the series."""
    return fitting.compiled.components * sum(b.count for b in blocks_up_to(series, (levels,)))


def _start_on(
    fitting: Fitting, series: list[Series], levels: Cutoffs, tests: Tests
) -> tuple[Start, int]:
    """Return the start for the features up to these levels, and the degree of their tests."""
    degree = tests.degree or degree_for(fitting, blocks_up_to(series, (levels,)))
    return fitting.start(degree, _size(fitting, series, levels)), degree


def _growth(
    fitting: Fitting,
    start: Start,
    series: list[Series],
    levels: Cutoffs,
    tests: DualNorm,
    grows: bool,
) -> tuple[Growth, GrowthState]:
    progress = GrowthProgress((levels,), start.candidate.fitted)
    return Growth(fitting, start, series, tests, grows), fitting.first_state(start, progress)


def _training(
    fitting: Fitting,
    start: Start,
    model: Model,
    weights: Tensor,
    tests: Tests,
    optimizer: Optimizer | None,
    degree: int,
) -> tuple[Training, TrainingState]:
    training = Training(fitting, start, model, tests, optimizer or LevenbergMarquardt())
    progress = TrainingProgress(torch.cat([weights, start.candidate.fitted]), degree)
    return training, fitting.first_state(start, progress)
