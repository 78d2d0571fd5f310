"""A local function as users see it: its interpolant in their own space, plus the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from torch import Tensor

from hybridfe.fe.cells import PATCH_POINTS, Patch
from hybridfe.fe.space import Space
from hybridfe.function import Allowed, Integrand, Tiles
from hybridfe.local import integration
from hybridfe.local.function import LocalFunction
from hybridfe.parallel import to_tensor


@dataclass(frozen=True)
class LocalHybrid:
    """A `HybridFunction`. `parameters` counts the unknowns beyond those of the user's `space`."""

    space: Space
    local: LocalFunction
    parameters: int
    frozen = 0
    has_simplices = True

    @cached_property
    def part(self) -> Tensor:
        """The interpolant of all but the lifts, which have no value at their vertices."""
        cells, bounded = self.space.cells, self.local.without_lifts()
        values = to_tensor(np.zeros(self.space.dofs.shape), cells.device)
        for patch in cells.patches(cells.all, self.space.nodes):
            values[patch.index] = bounded.jets(patch)[:, 0].flatten(1)
        return values

    @property
    def summary(self) -> str:
        space = self.local.space
        low, high = space.degrees.min(), space.degrees.max()
        degrees = f"degree {low}" if low == high else f"degrees {low} to {high}"
        marked = np.count_nonzero(space.octaves)
        return f"{len(space.mesh)} cells of {degrees}; marked vertices: {marked}"

    @property
    def tile_count(self) -> int:
        return len(self.local.space.mesh)

    def jets(self, patch: Patch) -> Tensor:
        return self.local.jets(patch)

    def neural_jets(self, patch: Patch) -> Tensor:
        return self.jets(patch) - self.fe_jets(patch)

    def fe_jets(self, patch: Patch) -> Tensor:
        return self.space.jets(self.part, patch)

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        space = self.local.space
        own = space.geometry.own
        step = ceil(PATCH_POINTS / len(reference))
        for leaves in (own[start : start + step] for start in range(0, len(own), step)):
            sample = space.geometry.sample(leaves, reference)
            local = np.tile(reference, (len(leaves), 1))
            jets = self.local.output_jets(leaves.repeat(len(reference)), local)
            jets = sample.to_physical(jets.unflatten(0, (len(leaves), -1)).permute(0, 2, 3, 1))
            marked = space.leaf_octaves[leaves] > 0
            yield Tiles(sample.patch, jets.mT, leaves, space.degrees[leaves], marked)

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        return integration.integrals(self.local, integrand, width, allowed, where, pointwise)
