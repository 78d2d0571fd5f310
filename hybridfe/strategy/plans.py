"""The three ways to run: all automatic, a fixed set of features, or the user's own choices."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.measurements.weak import DualNorm, Tests, WeakTests
from hybridfe.models.base import Model, Sum
from hybridfe.models.features import OutputLayer
from hybridfe.models.module import ModuleModel
from hybridfe.models.network import Network
from hybridfe.models.perceptron import Perceptron
from hybridfe.optimizers.base import Optimizer
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.parallel import agreed, to_tensor, together
from hybridfe.solution import Solution
from hybridfe.strategy.families import Catalogue
from hybridfe.strategy.growth import Growth
from hybridfe.strategy.run import Run
from hybridfe.strategy.training import stalled, train

TRAINING_PAYS_ABOVE = 3e-6  # trained hidden layers rarely get much below this


@dataclass(frozen=True)
class Features:
    """A fixed set of the features that `solve` would otherwise grow by itself.

    Args:
        count: The number of plane waves in each region.
        corners: Add the singular functions of corners, junctions and point loads.
    """

    count: int = 200
    corners: bool = True

    def __post_init__(self) -> None:
        if self.count < 2:
            raise InputError("Features needs a count of 2 or more")


def _begin_growth(run: Run, growth: Growth, levels: list[int]) -> None:
    size, degree = growth.demands(levels)
    run.begin(degree, size)


def resumed(run: Run, tests: DualNorm) -> Solution:
    """The best solution in the checkpoint of an `automatic` run."""
    growth = Growth(run, Catalogue(run.layout, run.options.seed), tests.degree)
    _begin_growth(run, growth, growth.first_levels())
    assert run.best is not None
    return run.solution(run.best)


def automatic(run: Run, tests: DualNorm, optimizer: Optimizer | None) -> None:
    """Grow the output layer; where that stalls, train a network; then use what time is left."""
    growth = Growth(run, Catalogue(run.layout, run.options.seed), tests.degree)
    _begin_growth(run, growth, growth.first_levels())
    while not run.over():
        assert run.best is not None
        state = growth.state
        stuck = state["slow"] >= 2 - state["done"] and run.best.estimate > TRAINING_PAYS_ABOVE
        if not run.state.get("trained") and (stuck or "training" in run.state):
            growth.release()
            _train_network(run, growth, tests, optimizer or LevenbergMarquardt())
            run.state["trained"] = not run.over()
        elif state["done"]:
            break
        else:
            growth.round()
        run.save()


def _train_network(run: Run, growth: Growth, tests: DualNorm, optimizer: Optimizer) -> None:
    """A small tanh network beside the singular functions, aimed at where the error is."""
    assert run.best is not None
    setting, families = run.setting, growth.catalogue.families[run.layout.region_count :]
    singular = growth.layer(
        [block for family in families if family.tier == 0 for block in family.blocks(0, 1)]
    )
    network, weights = Network((20, 20)).build(run.frame, run.options.seed)
    _aim(run, network, weights)
    model = Sum([network, singular]) if singular.size else network
    start = torch.cat([weights, weights.new_zeros(singular.size + setting.unknowns.size)])
    degree = tests.degree or run.resolution.degree_for(model.size)
    rival = run.state.setdefault("rival", run.best.estimate)
    for estimates in train(run, model, start, tests, optimizer, degree, TRAINING_PAYS_ABOVE):
        behind = min(estimates) > rival
        if stalled(estimates, 3, 2.0) if behind else stalled(estimates, 10, 1.2):
            break


def _aim(run: Run, network: Perceptron, weights: Tensor) -> None:
    """Put the first layer's hyperplanes through the cells that hold the error, at their scale."""
    assert run.best is not None
    cells, random = run.setting.cells, np.random.default_rng([run.options.seed, 1])
    width, dim = network.shapes[0][0], cells.dim
    table = cells.gather(np.column_stack([run.best.indicators**2, cells.centres]))
    layer = None
    if table is not None:
        shares = table[:, 0] / table[:, 0].sum()
        centres = (table[:, 1:] - network.origin) / network.length
        targets = centres[random.choice(len(shares), width, p=shares)]
        spread = np.sqrt(shares @ ((centres - shares @ centres) ** 2).sum(axis=1))
        cell = (run.setting.volume / cells.total) ** (1 / dim) / network.length
        slopes = random.normal(size=(width, dim)) / max(spread, cell)
        layer = np.column_stack(
            [slopes, random.normal(0, 0.5, width) - (slopes * targets).sum(axis=1)]
        )
    weights[: width * (dim + 1)] = to_tensor(cells.comm.bcast(layer).ravel(), cells.device)
    weights[-network.shapes[-1][0] * network.shapes[-1][1] :] *= 0.01


def fixed_features(run: Run, features: Features, tests: Tests, optimizer: Optimizer | None) -> None:
    growth = Growth(run, Catalogue(run.layout, run.options.seed, features.count // 2), tests.degree)
    regions, families = run.layout.region_count, growth.catalogue.families
    levels = [1] * regions + [
        min(2, f.levels) * (features.corners and f.tier == 0) for f in families[regions:]
    ]
    growth.state["levels"] = levels
    _begin_growth(run, growth, levels)
    if isinstance(tests, DualNorm) and optimizer is None:
        while not growth.state["done"] and not run.over():
            growth.round(grow=False)
        return
    if regions > 1 and not isinstance(tests, WeakTests):
        raise InputError(
            f"{type(tests).__name__} has no rows that join the regions of Features: use a Network"
        )
    layer: OutputLayer = growth.layer(
        [b for f, level in zip(families, levels, strict=True) if level for b in f.blocks(0, level)]
    )
    _follow(run, layer, run.tests.galerkin.new_zeros(layer.size), tests, optimizer)


def given_model(
    run: Run, model: Network | torch.nn.Module, tests: Tests, optimizer: Optimizer | None
) -> None:
    setting = run.setting
    built: Model
    if isinstance(model, Network):
        size = model.count(setting.cells.dim, setting.components)
        run.begin(tests.degree or run.resolution.degree_for(size), size)
        frame = run.frame if isinstance(tests, WeakTests) else replace(run.frame, regions=1)
        built, start = model.build(frame, run.options.seed)
    else:
        with together(run.comm):
            built = ModuleModel(model, setting.cells.dim, setting.components, setting.device)
        # Each rank may have drawn its own weights.
        built.adopt(run.comm.bcast(built.describe()["state"]))
        start = agreed(run.comm, built.initial)
        run.begin(tests.degree or run.resolution.degree_for(built.size), built.size)
    _follow(run, built, start, tests, optimizer)


def _follow(
    run: Run, model: Model, start: Tensor, tests: Tests, optimizer: Optimizer | None
) -> None:
    start = torch.cat([start, start.new_zeros(run.setting.unknowns.size)])
    steps = train(
        run, model, start, tests, optimizer or LevenbergMarquardt(), run.tests.space.degree
    )
    for estimates in steps:
        if run.options.max_steps is None and stalled(estimates, 10, 1.05):
            break
