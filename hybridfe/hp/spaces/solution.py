"""An hp function as users see it: its interpolant in their own space, plus the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from hybridfe.fe.space import Space
from hybridfe.hp.spaces import integration
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.mesh.cells import BATCH_POINTS, CellBatch
from hybridfe.results.function import Allowed, Integrand, Tiles
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import largest, smallest


@dataclass(frozen=True, eq=False)
class HpSolution:
    """The hp solver's `HybridFunction`, which `hp_solution` builds.

    Attributes:
        space: The user's finite element space.
        local: The whole function, in the hp space.
        parameters: The number of unknowns beyond those of the user's space.
        regions: The region of each of this rank's cells.
        tile_count: The number of leaves on all ranks.
        summary: A description of the hp space, made beforehand so that one rank may print it.
    """

    space: Space
    local: HpFunction
    parameters: int
    regions: np.ndarray
    tile_count: int
    summary: str
    frozen = 0
    has_simplices = True

    @cached_property
    def part(self) -> Tensor:
        """The interpolant in the user's space, less the lifts, which have no vertex values."""
        return self.space.interpolant(self.local.without_lifts().jets)

    def of_field(self, field: int) -> "HpSolution":
        """Return one field of a mixed solution. Collective."""
        own = self.space.layout.slices[field]
        pieces = (replace(p, coefficients=p.coefficients[..., own]) for p in self.local.pieces)
        local = HpFunction(self.local.space, own.stop - own.start, tuple(pieces))
        return replace(self, space=self.space.of_field(field), local=local)

    def jets(self, batch: CellBatch) -> Tensor:
        return self.local.jets(batch)

    def neural_jets(self, batch: CellBatch) -> Tensor:
        """Return the jets of what the function has beyond its interpolant."""
        return self.jets(batch) - self.fe_jets(batch)

    def fe_jets(self, batch: CellBatch) -> Tensor:
        return self.space.jets(self.part, batch)

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        """Yield the function at the same `reference` points of every leaf, batch by batch."""
        space = self.local.space
        own = np.arange(len(space.mesh))
        for leaves in (own[run] for run in tiles(len(own), len(reference), BATCH_POINTS)):
            sample = space.geometry.sample(leaves, reference)
            local = np.tile(reference, (len(leaves), 1))
            jets = self.local.output_jets(leaves.repeat(len(reference)), local)
            jets = sample.to_physical(jets.unflatten(0, (len(leaves), -1)).permute(0, 2, 3, 1))
            marked = space.marks[space.mesh.vertices[leaves, :2]] > 0
            names = space.geometry.leaf_names[leaves]
            yield Tiles(sample.batch, jets.mT, names, space.degrees[leaves], marked)

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        return integration.integrals(self.local, integrand, width, allowed, where, pointwise)[0]


def hp_solution(
    space: Space, local: HpFunction, parameters: int, regions: np.ndarray
) -> HpSolution:
    """Wrap an hp function as a solution on the user's `space`. Collective."""
    return HpSolution(
        space, local, parameters, regions, local.space.mesh.total, _summary(local.space)
    )


def _summary(space: HpSpace) -> str:
    """Describe a space in one line: its cells, degrees and marked places. Collective."""
    mesh = space.mesh
    comm = space.mesh.comm
    low = int(smallest(comm, space.degrees))
    high = int(largest(comm, space.degrees))
    degrees = f"degree {low}" if low == high else f"degrees {low} to {high}"
    points = (space.corners if mesh.dim == 3 else space.marks > 0) & mesh.shared_vertices.owned
    marked = f"marked vertices: {comm.allreduce(int(points.sum()))}"
    if mesh.dim == 3:
        edges = (space.marks[mesh.ends] > 0).all(axis=1) & mesh.shared_edges.owned
        marked += f", marked edges: {comm.allreduce(int(edges.sum()))}"
    return f"{mesh.total} cells of {degrees}; {marked}"
