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
from hybridfe.local.space import CORNER, LocalSpace
from hybridfe.parallel import largest, to_tensor


@dataclass(frozen=True)
class LocalHybrid:
    """A `HybridFunction`. `parameters` counts the unknowns beyond those of the user's `space`.

    The `census` is that of the local space. It is taken beforehand, so that one rank may print it.
    """

    space: Space
    local: LocalFunction
    parameters: int
    census: tuple[int, str]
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
        return self.census[1]

    @property
    def tile_count(self) -> int:
        return self.census[0]

    def jets(self, patch: Patch) -> Tensor:
        return self.local.jets(patch)

    def neural_jets(self, patch: Patch) -> Tensor:
        return self.jets(patch) - self.fe_jets(patch)

    def fe_jets(self, patch: Patch) -> Tensor:
        return self.space.jets(self.part, patch)

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        space = self.local.space
        own = np.arange(len(space.mesh))
        step = ceil(PATCH_POINTS / len(reference))
        for leaves in (own[start : start + step] for start in range(0, len(own), step)):
            sample = space.geometry.sample(leaves, reference)
            local = np.tile(reference, (len(leaves), 1))
            jets = self.local.output_jets(leaves.repeat(len(reference)), local)
            jets = sample.to_physical(jets.unflatten(0, (len(leaves), -1)).permute(0, 2, 3, 1))
            marked = space.marks[space.mesh.vertices[leaves, :2]] > 0
            names = space.geometry.leaf_names[leaves]
            yield Tiles(sample.patch, jets.mT, names, space.degrees[leaves], marked)

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        return integration.integrals(self.local, integrand, width, allowed, where, pointwise)


def census_of(space: LocalSpace) -> tuple[int, str]:
    """The number of leaves on all ranks, and a line that describes the space. Collective."""
    mesh, comm = space.mesh, space.mesh.comm
    low, high = -int(largest(comm, -space.degrees)), int(largest(comm, space.degrees))
    degrees = f"degree {low}" if low == high else f"degrees {low} to {high}"
    points = (space.marks > (CORNER if mesh.dim == 3 else 0)) & mesh.shared_vertices.owned
    marked = f"marked vertices: {comm.allreduce(int(points.sum()))}"
    if mesh.dim == 3:
        edges = (space.marks[mesh.ends] > 0).all(axis=1) & mesh.shared_edges.owned
        marked += f", marked edges: {comm.allreduce(int(edges.sum()))}"
    return mesh.total, f"{mesh.total} cells of {degrees}; {marked}"
