"""The start of a fit: from the user's model, tests and optimizer to a method and its state."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.models.base import Model
from hybridfe.models.blocks import FeatureBlock
from hybridfe.models.features import OutputLayer
from hybridfe.models.module import state_of, wrap_module
from hybridfe.models.network import Network
from hybridfe.neural.measurements.weak import DualNorm, Tests, WeakTests
from hybridfe.neural.training.geometry.inputs import Inputs, singular_inputs
from hybridfe.neural.training.geometry.series import Series, all_series, blocks_up_to
from hybridfe.neural.training.layer_fit import LayerFit, LayerProgress, degree_for
from hybridfe.neural.training.loop import Training, TrainingProgress, TrainingState
from hybridfe.neural.training.state import FitState, Fitting, Start
from hybridfe.neural.training.widening import Stages
from hybridfe.optimizers.base import Optimizer
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import TINY, on_root, together

# Without a model there are up to this many features for each digit of `tol`, by dimension, times
# the number of regions to the power `REGIONS_POWER`. A smooth solution needs about half of them.
FUNCTIONS_PER_DIGIT = {1: 24, 2: 100, 3: 180}
REGIONS_POWER = 0.5
# The most digits of `tol` that count towards the number of features.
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
    """Return the method of a fit, a `Training` or a `LayerFit`, and its first state. Collective.

    Without a model, it fits as many features as `tol` should need.
    """
    if model is None or isinstance(model, Features):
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
        inputs = singular_inputs(compiled, fitting.singularities, fitting.with_edges)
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


def _start_features(
    fitting: Fitting, features: Features | None, tests: Tests, optimizer: Optimizer | None
) -> tuple[Any, FitState]:
    """Start a fit of fixed features: by least squares if possible, or else by an optimizer."""
    regions = fitting.singularities.regions.total
    frequencies = None if features is None else features.count // 2
    series = all_series(fitting.compiled, fitting.singularities, fitting.options.seed, frequencies)
    if features is None:
        levels = _levels_for_tol(fitting, series)
    else:
        singular = (min(FIXED_LEVELS, s.levels) * (features.corners and not s.weak) for s in series)
        levels = [1] * regions + list(singular)[regions:]
    blocks = blocks_up_to(series, levels)
    degree = tests.degree or degree_for(fitting, blocks)
    start = fitting.start(degree, _size(fitting, blocks))
    scales = start.scales
    layer = OutputLayer(blocks, scales.components, scales.amplitude, scales.device)
    if isinstance(tests, DualNorm) and optimizer is None:
        has_weak = any(level and each.weak for each, level in zip(series, levels, strict=True))
        first = fitting.first_state(start, LayerProgress(start.candidate.fitted, degree))
        return LayerFit(fitting, start, layer, tests, has_weak), first
    if regions > 1 and not isinstance(tests, WeakTests):
        raise InputError(
            f"{type(tests).__name__} has no rows that join the regions of Features: use a Network"
        )
    weights = fitting.compiled.guess.new_zeros(layer.size)
    return _training(fitting, start, layer, weights, tests, optimizer, degree)


def _levels_for_tol(fitting: Fitting, series: list[Series]) -> list[int]:
    """Return the highest level of each series that the digits of `tol` and the memory allow."""
    options = fitting.options
    digits = min(-np.log10(max(options.tol, TINY)), MOST_DIGITS)
    if options.max_steps == 0:  # only u_n is wanted
        digits = 0
    most = digits * FUNCTIONS_PER_DIGIT[fitting.compiled.cells.dim]
    most *= fitting.singularities.regions.total**REGIONS_POWER
    levels = [0 if each.weak else 1 for each in series]
    for level in count(2):
        # The weak corners lag behind, since their functions matter less.
        higher = [min(each.levels, level - 1 if each.weak else level) for each in series]
        blocks = blocks_up_to(series, higher)
        size = _size(fitting, blocks)
        if size > most or not fitting.resolution.fits(degree_for(fitting, blocks), size):
            break
        levels = higher
    return levels


def _size(fitting: Fitting, blocks: list[FeatureBlock]) -> int:
    """Return the number of parameters of a layer with these blocks."""
    return fitting.compiled.components * sum(block.count for block in blocks)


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
