"""Lattices of points in cells or on their facets, and the search for a largest value among them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any, Self

import numpy as np

from hybridfe.mesh.cells import BATCH_POINTS, CellBatch, Cells
from hybridfe.mesh.rules import facet_vertices, sample_rule
from hybridfe.runtime.hardware import tiles

# A picture has about this many small simplices, by their dimension.
PIECES = {1: 2e3, 2: 4e4, 3: 4e4}
# An edge is cut into at most MOST_PARTS parts, and a curved one into at least CURVED_PARTS, so that
# it looks smooth.
MOST_PARTS = 64
CURVED_PARTS = 4
# A search starts from a lattice with SEARCH_PARTS parts an edge. In each of SEARCH_ROUNDS rounds,
# it then looks round its best point with a stencil of half the last size.
SEARCH_PARTS = 4
SEARCH_ROUNDS = 14
STENCIL = np.linspace(-1, 1, 5)


def lattice(dim: int, parts: int, simplex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return reference points and simplices: Kuhn's triangulation of a lattice in the cube."""
    steps = np.eye(dim, dtype=int)
    orders = map(list, permutations(range(dim)))
    paths = np.array([np.cumsum([0 * steps[0], *steps[order]], axis=0) for order in orders])
    origins = np.array(list(product(range(parts), repeat=dim)))
    pieces = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if simplex:  # the part with falling coordinates is a simplex
        pieces = -np.diff(pieces, axis=2, append=0)
        pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
    points, connectivity = np.unique(pieces.reshape(-1, dim), axis=0, return_inverse=True)
    return points / parts, connectivity.reshape(-1, dim + 1)


def parts_for(dim: int, count: float) -> int:
    """Return into how many parts to cut each edge, for a picture of `count` cells or facets."""
    return int(np.clip((PIECES[dim] / max(count, 1)) ** (1 / dim), 1, MOST_PARTS))


@dataclass(frozen=True)
class Patches:
    """Some of this rank's cells, or one facet of each, and the lattice that they all have.

    Attributes:
        owners, facets: The cell of each patch, and its facet there; None for whole cells.
        parts: The number of parts into which the lattice cuts an edge.
    """

    cells: Cells
    owners: np.ndarray
    facets: np.ndarray | None
    parts: int

    @classmethod
    def on(cls, cells: Cells, where: np.ndarray) -> Self:
        """Return patches for a mask of cells or (cell, facet) pairs, fit to draw. Collective."""
        owners, *facets = np.nonzero(where)
        parts = parts_for(cells.dim - len(facets), cells.comm.allreduce(len(owners)))
        least = 1 if cells.affine or not facets else CURVED_PARTS
        return cls(cells, owners, facets[0] if facets else None, max(parts, least))

    def _frames(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's origin and axes in its cell: (patches, 1 or axes, dim)."""
        dim = self.cells.dim
        if self.facets is None:
            corners = np.tile(np.eye(dim + 1, dim, -1), (len(self.owners), 1, 1))
        else:
            corners = facet_vertices(self.cells.type)[self.facets, :dim]
        return corners[:, :1], corners[:, 1:] - corners[:, :1]

    def lattice(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points in each patch's cell, (patches, points, dim), and their simplices."""
        origins, axes = self._frames()
        points, simplices = lattice(axes.shape[1], self.parts, self.cells.are_simplices)
        return origins + points @ axes, simplices

    def batches(self, reference: np.ndarray) -> Iterator[CellBatch]:
        """Yield the batches for some points in each patch, in order."""
        for run in tiles(len(self.owners), reference.shape[1], BATCH_POINTS // 4):
            facets = None if self.facets is None else self.facets[run]
            yield self.cells.batch(self.owners[run], sample_rule(reference[run], facets))

    def among(self, rows: Any) -> "Patches":
        """Return some of the patches, with the lattice of a search."""
        facets = None if self.facets is None else self.facets[rows]
        return Patches(self.cells, self.owners[rows], facets, SEARCH_PARTS)

    def climb(
        self, start: np.ndarray, height: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the highest point near a `start` in each patch, and its height.

        Args:
            height: The function to maximize, of reference points (patches, points, dim).
        """
        origins, axes = self._frames()
        # The centre comes first, and so wins a tie.
        stencil = np.array(list(product(sorted(STENCIL, key=abs), repeat=axes.shape[1])))
        best = (start[:, None] - origins) @ np.linalg.pinv(axes)
        for number in range(1, SEARCH_ROUNDS + 1):
            points = (best + stencil / 2**number).clip(0, 1)
            if self.cells.are_simplices:
                points /= points.sum(axis=2, keepdims=True).clip(min=1)
            heights = np.nan_to_num(height(origins + points @ axes), nan=-np.inf)
            best = points[np.arange(len(start)), heights.argmax(axis=1), None]
        return (origins + best @ axes)[:, 0], heights.max(axis=1)
