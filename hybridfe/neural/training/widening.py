"""The networks that follow one whose training has stalled: wider, and with higher frequencies.

A wider network starts as the function that the narrower one has reached. Its new units have random
inputs, and no output yet.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil

import numpy as np
from torch import Tensor

from hybridfe.models.base import Scales
from hybridfe.models.network import Network
from hybridfe.models.perceptron import Perceptron
from hybridfe.neural.training.geometry.inputs import Inputs

# Each stage widens the layers by this factor, and adds so many Fourier features for each dimension.
# Their frequencies are `FREQUENCY_GROWTH` times those of the stage before.
WIDENING = 1.35
NEW_FEATURES = 4
FREQUENCY_GROWTH = 2.5
# No stage has more parameters than these, whose steps would take many seconds each.
MOST_PARAMETERS = 3000


@dataclass(frozen=True)
class Stages:
    """The user's `network`, which is stage 0, and the wider ones that may follow it."""

    network: Network
    scales: Scales
    inputs: Inputs
    seed: int

    def _build(self, stage: int) -> tuple[Perceptron, Tensor]:
        network = self.network
        if stage:
            network = replace(
                network,
                widths=[ceil(width * WIDENING**stage) for width in network.widths],
                fourier=network.fourier + stage * NEW_FEATURES * len(self.scales.low),
                frequency=float(np.max(network.frequency)) * FREQUENCY_GROWTH**stage,
            )
        seed = (
            int(np.random.default_rng([self.seed, stage]).integers(2**32)) if stage else self.seed
        )
        return network.build(self.scales, seed, *self.inputs)

    @cached_property
    def at(self) -> Callable[[int], tuple[Perceptron, Tensor]]:
        """A function that returns the model of a stage, with random parameters."""
        return cache(self._build)

    def widened(self, stage: int, parameters: Tensor) -> Tensor:
        """Return the parameters with which the next stage is the same function as this one."""
        narrow = self.at(stage)[0]
        wide, drawn = self.at(stage + 1)
        drawn = drawn.clone()
        olds, news = narrow.layers(parameters), wide.layers(drawn)
        # Layer 0 holds the Fourier features. The wide network always has it.
        if narrow.fourier:
            news[0][: narrow.fourier] = olds.pop(0)
        for old, new in zip(olds, news[1:], strict=True):
            # New inputs come after the old ones, and before the bias.
            biases = int(new is not news[-1] or narrow.output_bias)
            kept = old.shape[1] - biases
            new[: len(old)] = 0
            new[: len(old), :kept] = old[:, :kept]
            new[: len(old), new.shape[1] - biases :] = old[:, kept:]
        return drawn
