"""The outlines of 2D regions: where branch cuts may run, and where slots divide a region.

A *slot* is a deep and narrow gap between two parts of a region's outline.

Points and directions are complex numbers, so a division turns the plane.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridfe.mesh.cells import Cells
from hybridfe.mesh.rules import Rule, facet_vertices, sample_rule
from hybridfe.neural.training.geometry.corners import Sector
from hybridfe.runtime.parallel import gathered, to_numpy

# A gap is a slot if it is narrower than SLOT_WIDTH diameters of the domain, and deeper than
# SLOT_DEPTH of its own widths. Plane waves can bridge any other gap.
SLOT_WIDTH = 0.1
SLOT_DEPTH = 2.2
# Two facets face each other if the cosine between their normals is below this value.
FACING = -0.9
# Slots are sought from a sample of about this many facets, since each is compared with all.
SLOT_SAMPLES = 500
# Distances below this share of the domain's diameter are rounding.
NO_DISTANCE = 1e-9
# Positions and depths are rounded to these digits for sorting, so that ties fall alike on any
# partition.
POSITION_DIGITS = 12
DEPTH_DIGITS = 9
# The directions that a cut tries, as shares of the angle outside its sector: the bisector first.
CUT_DIRECTIONS = np.array([4, 3, 5, 2, 6, 1, 7]) / 8


class _Facets(NamedTuple):
    """The ends, the middles and the outward normals of some facets."""

    first: np.ndarray
    second: np.ndarray
    middles: np.ndarray
    normals: np.ndarray


@dataclass(frozen=True)
class Outline:
    """The `facets` round all regions, alike on every rank, and the region of each."""

    facets: _Facets
    regions: np.ndarray
    diameter: float

    def _of(self, region: int) -> _Facets:
        return _Facets(*(column[self.regions == region] for column in self.facets))

    def _free_path(self, region: int, origin: complex, angle: float) -> float:
        """Return how far a ray travels before it enters the region."""
        own = self._of(region)
        turn = np.exp(-1j * angle)
        first = turn * (own.first - origin)
        second = turn * (own.second - origin)
        tiny = NO_DISTANCE * self.diameter
        low, high = np.sort([first.imag, second.imag], axis=0)
        crossed = (low < tiny) & (high > -tiny) & (high - low > tiny)
        crossed &= (turn * own.normals).real < 0
        distances = _crossings(first[crossed], second[crossed])
        return float(distances[distances > tiny].min(initial=np.inf))

    def cut(self, x: np.ndarray, sector: Sector) -> tuple[float, float]:
        """Return the direction and length of a branch cut from x that avoids the sector's region.

        If every ray comes back into the region, as from a hole, the cut ends half way there.
        """
        angles = sector.start + sector.opening + CUT_DIRECTIONS * (2 * np.pi - sector.opening)
        paths = np.array([self._free_path(sector.region, complex(*x), angle) for angle in angles])
        best = np.argmax([2 * paths[0], *paths[1:]])  # the bisector, unless it is cramped
        return angles[best], paths[best] / 2

    def slots(self, region: int) -> list[tuple[complex, complex]]:
        """Return the centre lines of a region's slots as (point, normal), the deepest first."""
        own = self._of(region)
        stride = len(own.middles) // SLOT_SAMPLES + 1
        lengths = stride * abs(own.second - own.first)[::stride]
        middles = own.middles[::stride]
        normals = own.normals[::stride]
        # For each sampled facet, turn the plane so that its normal is the positive real axis.
        first, second = ((end - middles[:, None]) / normals[:, None] for end in own[:2])
        facing = (first.imag * second.imag <= 0) & ((own.normals / normals[:, None]).real < FACING)
        with np.errstate(all="ignore"):
            gaps = _crossings(first, second)
        gaps = np.where(facing & (gaps > NO_DISTANCE * self.diameter), gaps, np.inf).min(axis=1)
        narrow = gaps < SLOT_WIDTH * self.diameter
        lengths, middles, normals, gaps = (a[narrow] for a in (lengths, middles, normals, gaps))
        # A line's depth adds up length over width, for all the gaps that it runs through.
        centres = middles + normals * gaps / 2
        borders = middles, middles + normals * gaps
        here, there = (((border - centres[:, None]) / normals[:, None]).real for border in borders)
        depths = (here * there < 0) @ (lengths / gaps) / 2
        order = np.argsort(-depths.round(DEPTH_DIGITS), kind="stable")
        return [(centres[i], normals[i]) for i in order if depths[i] > SLOT_DEPTH]


def _crossings(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where the lines through pairs of points cross the real axis."""
    return np.asarray(first.real - first.imag * (second - first).real / (second - first).imag)


def outline_of(cells: Cells, regions: np.ndarray) -> Outline:
    """Gather the facets that bound the regions, given the region of each cell. Collective."""
    ends = facet_vertices(cells.type)

    def ends_and_middle(facet: int | None) -> Rule:
        return sample_rule(np.vstack([ends[facet], ends[facet].mean(axis=0)]), facet)

    parts = [np.zeros((0, 5), dtype=complex)]
    for batch in cells.batches_on(cells.exterior | cells.differs_across(regions), ends_and_middle):
        assert batch.normals is not None
        normals = to_numpy(batch.normals[:, -1]) @ [1, 1j]
        parts.append(np.column_stack([to_numpy(batch.x) @ [1, 1j], normals, regions[batch.cells]]))
    table = gathered(cells.comm, np.concatenate(parts))
    table = table[np.argsort(table[:, 2].round(POSITION_DIGITS), kind="stable")]
    return Outline(_Facets(*table[:, :4].T), table[:, 4].real, cells.diameter)
