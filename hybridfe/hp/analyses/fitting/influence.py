"""The influence of a law on the observations: their derivative by the law's values, on a grid.

A change δf of the law changes each observation by a weighted sum of δf, or of its derivatives, over
all quadrature points. Their inputs crowd a small region, on which δf is smooth. So the weights move
to the nodes of a grid, by linear interpolation, and a few hundred nodes stand for all the points.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from hybridfe.hp.analyses.fitting.observed_goals import Weighted
from hybridfe.models.laws import Axes
from hybridfe.runtime.parallel import added, bounds, gathered, to_numpy

# The cells of the grid across the range of a law's one input, and across each of several. With
# n cells, the interpolation errs by 5 / n² on a wave as long as the range.
FINE_CELLS = 256
COARSE_CELLS = 32
# Inputs beyond this many cells, as at a singular corner, count as if they were there.
FARTHEST = 2**20


class Influence(NamedTuple):
    """The derivative of some rows by a law.

    Attributes:
        x: The nodes, (nodes, inputs).
        read: The derivatives of the law that matter.
        weights: The derivative of each row by each of those at each node, (rows, read, nodes).
        reach: The least and the largest value of each input in any experiment, (2, inputs).
    """

    x: np.ndarray
    read: list[Axes]
    weights: np.ndarray
    reach: np.ndarray


class _Piece(NamedTuple):
    """The `weights` (nodes, rows) of one derivative, on `nodes` given by their whole numbers."""

    rows: slice
    axes: Axes
    nodes: np.ndarray
    weights: np.ndarray


@dataclass
class Grid:
    """A grid over the `ranges` of a law and beyond, which collects weights piece by piece."""

    ranges: np.ndarray
    _pieces: list[_Piece] = field(default_factory=list)
    _extremes: list[np.ndarray] = field(default_factory=list)

    @property
    def _spacing(self) -> np.ndarray:
        cells = FINE_CELLS if len(self.ranges) == 1 else COARSE_CELLS
        return np.asarray(np.ptp(self.ranges, axis=1) / cells)

    def add(self, rows: slice, sums: Weighted) -> None:
        """Add weighted sums to some rows."""
        x = to_numpy(sums.x)
        x = np.where(np.isfinite(x), x, self.ranges[:, 0])
        felt = np.any([to_numpy(w.any(dim=1)) for w in sums.weights.values()], axis=0)
        if not felt.any():
            return
        self._extremes += [x[felt].min(axis=0), x[felt].max(axis=0)]
        places = ((x[felt] - self.ranges[:, 0]) / self._spacing).clip(-FARTHEST, FARTHEST)
        corners, shares = _simplices(places)
        nodes, numbers = _distinct(corners.reshape(-1, x.shape[1]))
        points = np.flatnonzero(felt).repeat(shares.shape[1])
        matrix = csr_array((shares.ravel(), (numbers, points)), shape=(len(nodes), len(x)))
        for axes, weights in sums.weights.items():
            self._pieces.append(_Piece(rows, axes, nodes, matrix @ to_numpy(weights)))

    def influence(self, comm: MPI.Comm, rows: int) -> Influence:
        """Return the sum of all ranks' pieces, on every rank. Collective."""
        inputs = len(self.ranges)
        read = sorted(set().union(*comm.allgather({piece.axes for piece in self._pieces})))
        own = np.vstack([np.zeros((0, inputs), dtype=np.int64), *(p.nodes for p in self._pieces)])
        nodes = _distinct(gathered(comm, _distinct(own)[0]))[0]
        keys = _keys(nodes)
        weights = np.zeros((rows, len(read), len(nodes)))
        for piece in self._pieces:
            places = np.searchsorted(keys, _keys(piece.nodes))
            weights[piece.rows, read.index(piece.axes), places] += piece.weights.T
        reach = np.array(bounds(comm, np.reshape(self._extremes, (-1, inputs))))
        x = self.ranges[:, 0] + nodes * self._spacing
        return Influence(x, read, added(comm, weights), reach)


def _simplices(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the simplex round each place in Kuhn's triangulation, and their shares.

    A simplex has one corner more than there are inputs, where a cube would have 2ⁿ.
    """
    first = np.floor(places).astype(np.int64)
    order = np.argsort(first - places, axis=1)
    steps = np.eye(places.shape[1], dtype=np.int64)[order].cumsum(axis=1)
    corners = first[:, None] + np.pad(steps, ((0, 0), (1, 0), (0, 0)))
    falling = np.take_along_axis(places - first, order, axis=1)
    return corners, -np.diff(falling, axis=1, prepend=1, append=0)


def _keys(nodes: np.ndarray) -> np.ndarray:
    """Return a hash of each node in 64 bits, which sorts far quicker than the rows do."""
    return np.asarray(nodes @ np.random.default_rng(0).integers(2**63, size=nodes.shape[1]))


def _distinct(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct nodes in the order of their keys, and the number of each given one."""
    _, first, numbers = np.unique(_keys(nodes), return_index=True, return_inverse=True)
    return nodes[first], numbers
