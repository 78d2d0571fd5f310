"""Expressions in an hp function at points of some leaves, or of one facet of each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.mesh.cells import BATCH_POINTS
from hybridfe.mesh.geometry import Sample
from hybridfe.results.function import Integrand
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import to_numpy


@dataclass(frozen=True)
class Simplices:
    """Some of this rank's leaves, or one of the `facets` of each."""

    space: HpSpace
    leaves: np.ndarray
    facets: np.ndarray | None

    @classmethod
    def tiling(cls, space: HpSpace, where: np.ndarray) -> "Simplices":
        """Return the simplices that tile a mask of cells, or of (cell, facet) pairs."""
        if where.ndim == 1:
            return cls(space, np.flatnonzero(where[space.mesh.parents]), None)
        return cls(space, *space.geometry.facets_in(where != 0))

    def __len__(self) -> int:
        return len(self.leaves)

    def __getitem__(self, rows: np.ndarray) -> "Simplices":
        facets = None if self.facets is None else self.facets[rows]
        return Simplices(self.space, self.leaves[rows], facets)

    @property
    def dim(self) -> int:
        return self.space.mesh.dim - (self.facets is not None)

    @property
    def vertices(self) -> np.ndarray:
        if self.facets is None:
            return self.space.mesh.vertices[self.leaves]
        return self.space.facet_vertices(self.leaves, self.facets)

    def sample(self, points: np.ndarray) -> Sample:
        """Return the geometry at points, (points, dim), or at one such array for each simplex."""
        return self.space.geometry.sample(self.leaves, points, self.facets)

    def alike(self) -> Iterator[np.ndarray]:
        """Yield groups of rows with the same facet, whose leaves all have powers or have none."""
        powers = self.space.has_powers[self.leaves]
        facets = np.zeros_like(self.leaves) if self.facets is None else self.facets
        for facet in np.unique(facets):
            groups = (np.flatnonzero((facets == facet) & own) for own in (powers, ~powers))
            yield from filter(len, groups)

    def values(
        self, expression: Integrand, functions: list[HpFunction], points: np.ndarray
    ) -> np.ndarray:
        """Return a scalar expression of each function, (functions, simplices, points)."""
        count = points.shape[-2]
        values = np.zeros((len(functions), len(self), count))
        for group in self.alike():
            for rows in (group[run] for run in tiles(len(group), count, BATCH_POINTS)):
                sample = self[rows].sample(points if points.ndim == 2 else points[rows])
                for own, function in zip(values, functions, strict=True):
                    jets = jets_at(function, sample, shared=points.ndim == 2)
                    own[rows] = to_numpy(expression(sample.batch.on_axes(), jets.mT))[..., 0]
        return values


def jets_at(function: HpFunction, sample: Sample, shared: bool = False) -> Tensor:
    """Return a function's jets as a user gets them, (leaves, streams, components, points).

    Args:
        shared: Whether all leaves have the same points.
    """
    leaves = sample.leaves
    if not function.space.has_powers[leaves].any():
        return sample.to_physical(
            function.local_jets(leaves, sample.local[: 1 if shared else None])
        )
    local = np.broadcast_to(sample.local, (len(leaves), *sample.local.shape[1:]))
    jets = function.output_jets(leaves.repeat(local.shape[1]), local.reshape(-1, local.shape[2]))
    return sample.to_physical(jets.unflatten(0, local.shape[:2]).permute(0, 2, 3, 1))
