"""The vertices at which the Dirichlet data of a 2D problem have a kink, or a blurred jump."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import basix
import numpy as np

from hybridfe.fe.cells import Cells, Patch
from hybridfe.parallel import gathered, largest, to_numpy, to_tensor, together

type Data = Callable[[Patch], np.ndarray]  # values of shape (cells, points, components)


class _Rays:
    """From each end of some (cell, facet) pairs, along the facet."""

    def __init__(self, cells: Cells, sides: np.ndarray) -> None:
        owners, facets = np.nonzero(sides)
        ends = np.array(basix.topology(cells.type)[1])[facets]
        self.cells, self.owners = cells, owners.repeat(2)
        self.vertices, self._far = ends.ravel(), ends[:, ::-1].ravel()
        self.x = cells.vertex_x[self.owners, self.vertices]
        self.lengths = np.linalg.norm(cells.vertex_x[self.owners, self._far] - self.x, axis=1)

    def sample(self, data: Data, distances: np.ndarray) -> np.ndarray:
        start, far = self.cells.corners[self.vertices], self.cells.corners[self._far]
        reference = start + (distances / self.lengths)[:, None] * (far - start)
        with together(self.cells.comm):
            return data(self.cells.scattered(self.owners, reference))[:, 0]


def kinks(cells: Cells, conditions: Iterable[tuple[Data, np.ndarray]]) -> np.ndarray:
    """The (cell, vertex) pairs at which the slopes along the facets do not continue each other."""
    found = np.zeros(cells.vertex_halo.size, dtype=bool)
    for data, sides in conditions:
        rays = _Rays(cells, sides)
        steps = 1e-3 * rays.lengths
        first, second, third = (rays.sample(data, n * steps) for n in (1, 2, 3))
        slopes = (8 * second - 5 * first - 3 * third) / (2 * steps[:, None])
        noise = largest(cells.comm, 1e-4 * np.abs(slopes) + 1e-13 * np.abs(first) / steps[:, None])
        sums = np.zeros((len(found), slopes.shape[1]))
        np.add.at(sums, cells.vertices[rays.owners, rays.vertices], slopes)
        found |= (np.abs(cells.vertex_halo.sum(sums)) > noise).any(axis=1)
    return found[cells.vertices]


@dataclass
class Blur:
    """Jumps that lie just beside a vertex, as those of `np.isclose` do, and are meant for it."""

    x: np.ndarray
    radii: np.ndarray

    @classmethod
    def find(cls, cells: Cells, data: Data, sides: np.ndarray) -> "Blur | None":
        rays = _Rays(cells, sides)
        radii = np.minimum(1e-4 * np.abs(rays.x).max(axis=1) + 1e-7, 0.01 * rays.lengths)
        at, first, second = (rays.sample(data, r) for r in (1e-11 * rays.lengths, radii, 2 * radii))
        scale = largest(cells.comm, np.abs(first))
        jumps = (np.abs(first - at) > 50 * np.abs(second - first) + 2e-3 * scale).any(axis=1)
        table = gathered(cells.comm, np.column_stack([rays.x, radii])[jumps])
        return cls(table[:, :-1], table[:, -1]) if len(table) else None

    def sharpened(self, data: Data, patch: Patch) -> np.ndarray:
        """The data, continued linearly from outside the blur up to its vertex."""
        x = to_numpy(patch.x)
        nearest = np.linalg.norm(x[:, :, None] - self.x, axis=3).argmin(axis=2)
        offsets, radii = x - self.x[nearest], self.radii[nearest, None]
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        shares = np.where(distances > 1e-13 * np.abs(x).max(initial=0), distances / radii, 1)
        moved = (np.where(shares < 1, self.x[nearest] + n * offsets / shares, x) for n in (1, 2))
        first, second = (data(replace(patch, x=to_tensor(y, patch.x.device))) for y in moved)
        return first + (second - first) * (np.minimum(shares, 1) - 1)
