"""A network whose output layer alone is fitted: a linear combination of blocks of functions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.models.base import Functionals, Model, Points
from hybridfe.models.blocks import FeatureBlock, Waves
from hybridfe.models.jets import axes_of
from hybridfe.runtime.hardware import cache_tile


def _by_region(points: Points) -> tuple[Points, Tensor | None]:
    """Return the groups sorted by region, and the permutation, or None if they were sorted."""
    if (np.diff(points.regions) >= 0).all():
        return points, None
    order = np.argsort(points.regions, kind="stable")
    index = torch.as_tensor(order, device=points.x.device)
    return Points(points.x[index], points.regions[order], points.centres[index]), index


class OutputLayer(Model):
    """A linear combination of blocks of fixed functions, which is zero without blocks.

    The parameters run over the blocks, then their functions, then the components.
    """

    def __init__(
        self, blocks: list[FeatureBlock], components: int, amplitude: float, device: torch.device
    ) -> None:
        self.components = components
        self.amplitude = amplitude
        merged: list[FeatureBlock] = []
        for block in blocks:  # neighbours of one kind share their work
            if merged and (joined := merged[-1].joined(block)):
                merged[-1] = joined
            else:
                merged.append(block)
        self.blocks = [block.on(device) for block in merged]
        self.sizes = [block.count * components for block in self.blocks]
        self.size = sum(self.sizes)
        self.frozen = sum(block.frequencies.size for block in blocks if isinstance(block, Waves))

    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        points, permutation = _by_region(points)
        groups, count, dim = points.x.shape
        total = points.x.new_zeros((groups, len(axes_of(order, dim)), count, self.components))
        for block, own in zip(self.blocks, parameters.split(self.sizes or [0]), strict=False):
            weights = self.amplitude * own.view(-1, self.components)
            for run, part, tile in points.tiles(cache_tile(total) // block.count, block.region):
                total[run, :, part] += block.combine(weights, tile, order)
        return total if permutation is None else total[permutation.argsort()]

    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        points, permutation = _by_region(points)
        for block, columns in zip(self.blocks, out.split(self.sizes or [0], dim=2), strict=False):
            columns = columns.unflatten(2, (block.count, self.components))
            for run, part, tile in points.tiles(cache_tile(out) // block.count, block.region):
                rows = run if permutation is None else permutation[run]
                measured = block.measure(tile, {s: w[rows, part] for s, w in functionals.items()})
                measured = measured.unflatten(1, (self.components, -1)).permute(0, 2, 3, 1)
                columns[rows] += self.amplitude * measured

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "features",
            "blocks": [block.describe() for block in self.blocks],
            "components": self.components,
            "amplitude": self.amplitude,
        }
