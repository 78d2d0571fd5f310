"""Features from the geometry and the form, in families that can grow one level at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from hybridfe.fe.corners import Corner
from hybridfe.fe.exponents import isotropic_frame
from hybridfe.fe.layout import Layout, Spot
from hybridfe.fe.outline import Outline
from hybridfe.models.blocks import Block, Bumps, Powers, Radial, Waves
from hybridfe.strategy import terms
from hybridfe.strategy.terms import Ladder

FIRST_FREQUENCIES = {1: 12, 2: 64, 3: 100}
GROWTH = 1.6
MAX_MILD_CORNERS = 128  # a finer polygon is taken for the curve that it stands for


@dataclass
class Family:
    """`blocks(start, end)` gives the functions that the levels after `start`, up to `end`, add.

    Tier 0 is in use from the start; tiers 1 and 2 join when progress is slow, and 3 on demand.
    `singular` lists the points at which its functions need a graded quadrature, and how badly.
    """

    blocks: Callable[[int, int], list[Block]]
    levels: int
    tier: int
    singular: list[tuple[np.ndarray, float]] = field(default_factory=list)


type Maker = Callable[[np.ndarray], Block]


def _climbing(
    parts: list[tuple[Maker, Ladder]], tier: int, singular: list[tuple[np.ndarray, float]]
) -> Family:
    def blocks(start: int, end: int) -> list[Block]:
        chosen = [(make, sum(ladder[start:end], [])) for make, ladder in parts]
        return [make(np.array(rows, dtype=float)) for make, rows in chosen if rows]

    return Family(blocks, max(len(ladder) for _, ladder in parts), tier, singular)


class Catalogue:
    """All families of a problem. Those of the later tiers are worked out when first asked for."""

    def __init__(self, layout: Layout, seed: int, first_frequencies: int | None = None) -> None:
        self.layout, self.seed = layout, seed
        self.cells, self.vector = layout.setting.cells, layout.setting.components > 1
        crowd = max(1, layout.region_count * layout.setting.components / 4)
        self._first = first_frequencies or max(8, FIRST_FREQUENCIES[self.cells.dim] / crowd**0.7)
        self._cut_ends: list[tuple[int, complex, float]] = []
        self.families = [self._waves(region) for region in range(layout.region_count)]
        for spot in layout.spots:
            self.families += self._spot(spot)
        for corner in layout.corners:
            if corner.strong:
                self.families += self._corner(corner, 0)
        self.bumps: list[np.ndarray] = []  # for each level, rows of `place_bumps`
        self.bump_family = len(self.families)
        self.families.append(Family(self._bumps, 100, 3))
        self._complete = False

    def complete(self) -> None:
        """Add the weak corners, the poles and the slight bends."""
        if self._complete or self.cells.dim != 2:
            return
        self._complete = True
        corners = self.layout.corners
        for corner in corners:
            if not corner.strong and not corner.mild:
                self.families += self._corner(corner, 1)
        self.families += self._poles()
        mild = [corner for corner in corners if corner.mild]
        if 0 < len(mild) <= MAX_MILD_CORNERS:
            levels = 2 if len(mild) <= MAX_MILD_CORNERS // 2 else 1
            parts = [
                (make, terms.mild_ladder(corner.exponents, corner.kink, self.vector)[:levels])
                for corner in mild
                for make, _ in self._sector_makers(corner)
            ]
            self.families.append(
                _climbing(parts, 1, [(c.x, 1e-4 * (c.bend + c.kink)) for c in mild])
            )

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self.cells)

    def _waves(self, region: int) -> Family:
        low, high = self.layout.boxes[region]
        # Between equal frequencies in all directions, and equal counts of waves along all sides.
        lengths = np.sqrt((high - low) * (high - low).max()) / 2
        shift = np.random.default_rng([self.seed, region]).uniform(size=3)

        def blocks(start: int, end: int) -> list[Block]:
            first, last = (round(self._first * GROWTH ** (n - 1)) if n else 0 for n in (start, end))
            spiral = terms.frequencies(last, self.cells.dim, shift)
            return [Waves(region, (low + high) / 2, spiral[first:] / lengths)]

        return Family(blocks, 100, 0)

    def _bumps(self, start: int, end: int) -> list[Block]:
        origin = np.zeros(self.cells.dim)
        return [
            Bumps(int(region), origin, rows[rows[:, 0] == region, 1:])
            for rows in self.bumps[start:end]
            for region in np.unique(rows[:, 0])
        ]

    def _size(self, region: int, x: np.ndarray) -> float:
        return float(np.linalg.norm(np.abs(self.layout.boxes[region] - x).max(axis=0)))

    def _sector_makers(self, corner: Corner) -> Iterator[tuple[Maker, float]]:
        """For each sector, a maker of blocks whose cut avoids its region; and the cut's reach."""
        for sector in corner.sectors:
            angle, length = self._outline.cut(corner.x, sector)
            frame = isotropic_frame(sector.tensor) / self._size(sector.region, corner.x)
            along = frame @ [np.cos(angle), np.sin(angle)]
            c, s = -along / np.linalg.norm(along)
            frame = np.array([[c, s], [-s, c]]) @ frame
            reach = 0.0
            if np.isfinite(length):
                reach = float(length * np.linalg.norm(along))
                if not corner.mild:
                    end = complex(*corner.x) + length * np.exp(1j * angle)
                    self._cut_ends.append((sector.region, end, length))
            edges = sector.start + np.array([1e-9, sector.opening - 1e-9])
            phase = float(
                np.angle([1, 1j] @ frame @ np.array([np.cos(edges), np.sin(edges)])).mean()
            )
            yield (
                partial(Powers, sector.region, corner.x, frame, cut=True, reach=reach, phase=phase),
                reach,
            )

    def _corner(self, corner: Corner, tier: int) -> list[Family]:
        curved = self.cells.element.degree > 1
        sectors = [
            (
                make,
                terms.corner_ladders(
                    corner.exponents, corner.clash, self.vector, bool(reach) or curved
                ),
            )
            for make, reach in self._sector_makers(corner)
        ]
        singular = [(corner.x, 1.0 if corner.strong else 1e-2)]
        families = [
            _climbing([(make, ladders[kind]) for make, ladders in sectors], own_tier, singular)
            for kind, own_tier in enumerate((tier, tier, 2))
        ]
        return [family for family in families if family.levels]

    def _poles(self) -> list[Family]:
        sharp = np.array([complex(*c.x) for c in self.layout.corners if not c.mild])
        families = []
        for region in range(self.layout.region_count):
            ends = [(centre, radius) for own, centre, radius in self._cut_ends if own == region]
            chosen: list[complex] = []
            for centre, radius in ends + self._outline.empty_circles(region, sharp):
                if len(chosen) < 24 and all(abs(centre - other) > 0.3 * radius for other in chosen):
                    chosen.append(centre)
                    x = np.array([centre.real, centre.imag])
                    make = partial(Powers, region, x, np.eye(2) / radius, cut=False)
                    ladders = terms.pole_ladders(self.vector)
                    families += [
                        _climbing([(make, ladder)], tier, [])
                        for tier, ladder in enumerate(ladders, 1)
                    ]
        return families

    def _spot(self, spot: Spot) -> list[Family]:
        dim = self.cells.dim
        block: Callable[..., Block] = Radial
        if spot.loaded and dim == 2:
            block, ladders = partial(Powers, cut=False), [terms.load_ladder_2d(self.vector)]
        elif spot.loaded:
            ladders = [terms.load_ladder(dim, self.vector)]
        else:
            ladders = [terms.power_ladder(spot.exponent, dim)] if spot.exponent else []
            # In 1D the lower powers have infinite energy, and would hide an error at the point.
            ladders += [terms.unknown_power_ladder(dim)] * (dim > 1)
        makers = [
            partial(block, region, spot.x, isotropic_frame(tensor) / self.cells.diameter)
            for region, tensor in spot.tensors.items()
        ]
        return [
            _climbing([(make, ladder) for make in makers], 2 * rank, [(spot.x, 1.0)])
            for rank, ladder in enumerate(ladders)
        ]
