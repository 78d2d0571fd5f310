"""The outlines of 2D regions: where branch cuts may run, poles fit, and slots part them."""

import numpy as np

from hybridfe.fe.cells import Cells
from hybridfe.fe.corners import Sector
from hybridfe.fe.rules import facet_vertices, sample_rule
from hybridfe.parallel import gathered, to_numpy

# Waves bridge a gap that is wider, in diameters, or shallower, in its own widths.
SLOT_WIDTH, SLOT_DEPTH = 0.1, 2.2


class Outline:
    """The facets around each region, with points as complex numbers, alike on every rank."""

    def __init__(self, cells: Cells) -> None:
        ends = facet_vertices(cells.type)
        parts = [np.zeros((0, 5), dtype=complex)]
        for patch in cells.patches_on(
            cells.exterior | cells.differs_across(cells.regions),
            lambda f: sample_rule(np.vstack([ends[f], ends[f].mean(axis=0)]), f),
        ):
            assert patch.normals is not None
            normals = to_numpy(patch.normals[:, -1]) @ [1, 1j]
            points = to_numpy(patch.x) @ [1, 1j]
            parts.append(np.column_stack([points, normals, cells.regions[patch.cells]]))
        table = gathered(cells.comm, np.concatenate(parts))
        self._table = table[np.argsort(table[:, 2].round(12), kind="stable")]
        self._diameter = cells.diameter

    def _of(self, region: int) -> np.ndarray:
        return self._table[self._table[:, 4] == region, :4].T

    def _run(self, region: int, origin: complex, angle: float) -> float:
        """How far a ray travels before it enters the region."""
        first, second, _, normals = self._of(region)
        # Turn the plane so that the ray is the positive real axis.
        first, second, normals = np.exp(-1j * angle) * np.array(
            [first - origin, second - origin, normals]
        )
        tiny = 1e-9 * self._diameter
        low, high = np.minimum(first.imag, second.imag), np.maximum(first.imag, second.imag)
        crossed = (low < tiny) & (high > -tiny) & (high - low > tiny) & (normals.real < 0)
        first, second = first[crossed], second[crossed]
        distances = first.real - first.imag * (second - first).real / (second - first).imag
        return float(distances[distances > tiny].min(initial=np.inf))

    def cut(self, x: np.ndarray, sector: Sector) -> tuple[float, float]:
        """The direction and the length of a cut from a corner that avoids the sector's region.

        If every ray comes back into the region, as from a hole, the cut ends half way there.
        """
        outside = 2 * np.pi - sector.opening
        shares = np.array([4, 3, 5, 2, 6, 1, 7]) / 8
        angles = sector.start + sector.opening + shares * outside
        runs = np.array([self._run(sector.region, complex(*x), angle) for angle in angles])
        best = np.argmax(np.where(shares == 0.5, 2, 1) * runs)  # the bisector, unless it is cramped
        return angles[best], runs[best] / 2

    def slots(self, region: int) -> list[tuple[complex, complex]]:
        """Lines, as a point and a normal, along the deep gaps between two walls of a region."""
        first, second, middles, normals = self._of(region)
        stride = len(middles) // 500 + 1
        lengths, middles, own = (a[::stride] for a in (abs(second - first), middles, normals))
        # For each facet, turn the plane so that its normal is the positive real axis.
        first, second = ((end - middles[:, None]) / own[:, None] for end in (first, second))
        facing = (first.imag * second.imag <= 0) & ((normals / own[:, None]).real < -0.9)
        with np.errstate(all="ignore"):
            gaps = first.real - first.imag * (second - first).real / (second - first).imag
        gaps = np.where(facing & (gaps > 1e-9 * self._diameter), gaps, np.inf).min(axis=1)
        narrow = gaps < SLOT_WIDTH * self._diameter
        lengths, middles, own, gaps = (a[narrow] for a in (lengths, middles, own, gaps))
        centres = middles + own * gaps / 2
        here, there = (
            ((ends - centres[:, None]) / own[:, None]).real
            for ends in (middles, middles + own * gaps)
        )
        depths = (here * there < 0) @ (stride * lengths / gaps) / 2
        order = np.argsort(-depths.round(9), kind="stable")
        return [(centres[i], own[i]) for i in order if depths[i] > SLOT_DEPTH]

    def empty_circles(self, region: int, corners: np.ndarray) -> list[tuple[complex, float]]:
        """Circles that fill the holes and bays of a region, apart from those in sharp corners."""
        _, _, middles, normals = self._of(region)
        stride = len(middles) // 1000 + 1
        middles, normals = middles[::stride], normals[::stride]
        chords = middles - middles[:, None]
        heights = (chords * normals[:, None].conj()).real
        ahead = heights > 1e-9 * self._diameter
        touching = np.abs(chords) ** 2 / np.where(ahead, 2 * heights, 1)
        radii = np.where(ahead, touching, np.inf).min(axis=1)
        circles: list[tuple[complex, float]] = []
        for i in np.argsort(-radii.round(12), kind="stable"):
            if radii[i] < self._diameter / 2:
                centre = middles[i] + radii[i] * normals[i]
                in_corner = (np.abs(corners - centre) < 1.5 * radii[i]).any() and self._wedged(
                    centre, radii[i], middles
                )
                if not in_corner and all(abs(centre - c) > 0.7 * radii[i] for c, _ in circles):
                    circles.append((centre, radii[i]))
        return circles

    @staticmethod
    def _wedged(centre: complex, radius: float, middles: np.ndarray) -> bool:
        """Whether a circle touches two separate walls, not one arc that runs along it."""
        return (np.abs(middles - centre) < 1.002 * radius).sum() <= 2
