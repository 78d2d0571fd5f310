"""Jumps of Dirichlet data that lie just beside a vertex of a plane mesh, and are meant for it.

`np.isclose(x[1], 1)` is true a little way down the sides of a square. Taken at its word, that jump
lies inside a facet, where no space follows it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import basix
import numpy as np

from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.runtime.parallel import gathered, largest, to_numpy, to_tensor, together

# Dirichlet data map a batch of points to values of shape (cells, points, components).
type Data = Callable[[CellBatch], np.ndarray]

# The radius around a vertex in which jumps are sought: ten times the tolerances of `np.isclose`.
RELATIVE_BLUR = 1e-4
ABSOLUTE_BLUR = 1e-7
# The largest search radius, as a share of the facet's length.
FACET_SHARE = 0.01
# The distance from a vertex, as a share of a facet, at which the limit of the data is read.
BESIDE_VERTEX = 1e-11
# The least ratio of a jump to the change of the data over the next stretch of the same length.
STEEPNESS = 50
# The least jump, as a share of the largest Dirichlet value.
LEAST_JUMP = 2e-3
# The distance, as a share of the coordinates' size, within which a point counts as the vertex.
SAME_POINT = 1e-13


@dataclass(frozen=True)
class BlurredJumps:
    """Jumps beside vertices: the vertices `x`, (jumps, 2), and the `radii` that hold the jumps."""

    x: np.ndarray
    radii: np.ndarray

    def sharpened(self, data: Data, batch: CellBatch) -> np.ndarray:
        """Return the data, continued linearly from outside each radius up to its vertex."""
        x = to_numpy(batch.x)
        nearest = np.linalg.norm(x[:, :, None] - self.x, axis=3).argmin(axis=2)
        offsets = x - self.x[nearest]
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        apart = distances > SAME_POINT * np.abs(x).max(initial=0)
        shares = np.where(apart, distances / self.radii[nearest, None], 1)

        def at(multiple: int) -> np.ndarray:
            moved = np.where(shares < 1, self.x[nearest] + multiple * offsets / shares, x)
            return data(replace(batch, x=to_tensor(moved, batch.x.device)))

        first = at(1)
        return first + (at(2) - first) * (np.minimum(shares, 1) - 1)


def blurred_jumps(cells: Cells, data: Data, sides: np.ndarray) -> BlurredJumps | None:
    """Find the jumps of the data near both ends of the facets `sides`, or None. Collective."""
    owners, facets = np.nonzero(sides)
    owners = owners.repeat(2)
    edges = np.array(basix.topology(cells.type)[1])[facets]
    ends = np.stack([edges, edges[:, ::-1]], axis=1).reshape(-1, 2)
    x, far = cells.vertex_x[owners, ends.T]
    lengths = np.linalg.norm(far - x, axis=1)
    radii = RELATIVE_BLUR * np.abs(x).max(axis=1) + ABSOLUTE_BLUR
    radii = np.minimum(radii, FACET_SHARE * lengths)
    with together(cells.comm):
        limit, first, second = (
            data(cells.along_edges(owners, ends, distances / lengths))[:, 0]
            for distances in (BESIDE_VERTEX * lengths, radii, 2 * radii)
        )
    least = STEEPNESS * np.abs(second - first) + LEAST_JUMP * largest(cells.comm, np.abs(first))
    jumps = (np.abs(first - limit) > least).any(axis=1)
    table = gathered(cells.comm, np.column_stack([x, radii])[jumps])
    return BlurredJumps(table[:, :-1], table[:, -1]) if len(table) else None
