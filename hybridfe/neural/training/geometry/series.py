"""Features from the geometry and the form, as series that can be cut off at any level.

Each region has a series of plane waves, each corner one of r^λ φ(θ) and one of its multiples, and
each other singular point one of powers of r.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.cells import Cells
from hybridfe.models.blocks import CornerFunctions, FeatureBlock, RadialFunctions, Waves
from hybridfe.neural.training.geometry.corners import Corner, Sector
from hybridfe.neural.training.geometry.ladders import (
    Ladder,
    corner_ladders,
    load_ladder,
    plane_load_ladder,
    power_ladder,
    spiral_frequencies,
    unknown_power_ladder,
)
from hybridfe.neural.training.geometry.outline import Outline, outline_of
from hybridfe.neural.training.geometry.points import SingularPoint
from hybridfe.neural.training.geometry.singularities import Singularities
from hybridfe.singular.exponents import isotropic_frame

# A function that makes a block of features from the rows of its terms.
type Maker = Callable[[np.ndarray], FeatureBlock]

# The number of frequencies at the first level of plane waves, by dimension, and the factor by which
# each further level raises it.
FIRST_FREQUENCIES = {1: 12, 2: 64, 3: 100}
LEVEL_GROWTH = 1.6
# If regions × components exceeds UNCROWDED, each region starts with fewer frequencies: they are
# divided by that ratio to the power CROWDING, down to FEWEST_FREQUENCIES.
UNCROWDED = 4
CROWDING = 0.7
FEWEST_FREQUENCIES = 8
# The number of levels of plane waves: more than any fit reaches.
ENDLESS = 100
# A sector's sides are taken this angle inside it, since one may lie on the branch cut.
OFF_THE_CUT = 1e-9


@dataclass(frozen=True)
class Series:
    """A sequence of features, ordered in levels.

    Attributes:
        blocks: Gives the functions of all levels up to some level.
        levels: The number of levels.
        weak: Whether it belongs to a corner at which the gradient is bounded, or nearly so.
    """

    blocks: Callable[[int], list[FeatureBlock]]
    levels: int
    weak: bool = False


def blocks_up_to(series: list[Series], levels: Sequence[int]) -> list[FeatureBlock]:
    """Return the blocks of each series up to its level."""
    pairs = zip(series, levels, strict=True)
    return [block for each, level in pairs if level for block in each.blocks(level)]


def all_series(
    compiled: CompiledProblem, found: Singularities, seed: int, frequencies: float | None = None
) -> list[Series]:
    """Return the plane waves of each region, then the series of singular points and corners.

    `frequencies` is the number at the waves' first level; None chooses it.
    """
    cells = compiled.cells
    vector = compiled.components > 1
    if frequencies is None:
        crowd = max(1, found.regions.total * compiled.components / UNCROWDED)
        frequencies = max(FEWEST_FREQUENCIES, FIRST_FREQUENCIES[cells.dim] / crowd**CROWDING)
    series = [_waves(region, box, frequencies, seed) for region, box in enumerate(found.boxes)]
    for point in found.points:
        series += at_point(point, cells, vector)
    if corners := [corner for corner in found.corners if corner.strong or corner.weak]:
        outline = outline_of(cells, found.regions.numbers)
        for corner in corners:
            series += _at_corner(corner, outline, found.boxes, cells.element.degree > 1, vector)
    return series


def _waves(region: int, box: np.ndarray, first: float, seed: int) -> Series:
    """Return the waves of a region in a box, (2, dim), with `first` frequencies at level 1."""
    extent = box[1] - box[0]
    # A compromise between equal frequencies in all directions, and as many waves on each side.
    lengths = np.sqrt(extent * extent.max()) / 2
    shift = np.random.default_rng([seed, region]).uniform(size=3)

    def blocks(level: int) -> list[FeatureBlock]:
        spiral = spiral_frequencies(round(first * LEVEL_GROWTH ** (level - 1)), len(extent), shift)
        return [Waves(region, box.mean(axis=0), spiral / lengths)]

    return Series(blocks, ENDLESS)


def _from_ladders(parts: list[tuple[Maker, Ladder]], weak: bool = False) -> list[Series]:
    """Return one series that climbs several ladders together, or no series if all are empty."""

    def blocks(level: int) -> list[FeatureBlock]:
        chosen = [(make, [*chain(*ladder[:level])]) for make, ladder in parts]
        return [make(np.array(rows, dtype=float)) for make, rows in chosen if rows]

    levels = max(len(ladder) for _, ladder in parts)
    return [Series(blocks, levels, weak)] if levels else []


def at_point(point: SingularPoint, cells: Cells, vector: bool) -> list[Series]:
    """Return the series of singular functions at a point load or another singular point."""
    block: Callable[..., FeatureBlock] = RadialFunctions
    if point.loaded and cells.dim == 2:
        block = partial(CornerFunctions, cut=False)
        ladder = plane_load_ladder(vector)
    elif point.loaded:
        ladder = load_ladder(cells.dim, vector)
    elif point.exponent:
        ladder = power_ladder(point.exponent, cells.dim)
    else:  # in 1D its lower powers have infinite energy, and would hide an error at the point
        ladder = unknown_power_ladder(cells.dim) if cells.dim > 1 else []
    frames = {region: isotropic_frame(t) / cells.diameter for region, t in point.tensors.items()}
    return _from_ladders([(partial(block, r, point.x, f), ladder) for r, f in frames.items()])


def _at_corner(
    corner: Corner, outline: Outline, boxes: np.ndarray, curved: bool, vector: bool
) -> list[Series]:
    """Return two series for a corner: its singular functions, and their polynomial multiples.

    Each sector has these functions in its own region.
    """
    pure = []
    multiples = []
    for sector in corner.sectors:
        make, reach = sector_maker(corner.x, sector, outline, boxes[sector.region])
        ladders = corner_ladders(corner.exponents, corner.clash, vector, bool(reach) or curved)
        pure.append((make, ladders[0]))
        multiples.append((make, ladders[1]))
    return _from_ladders(pure, corner.weak) + _from_ladders(multiples, corner.weak)


def sector_maker(
    x: np.ndarray, sector: Sector, outline: Outline, box: np.ndarray
) -> tuple[Maker, float]:
    """Return a maker of blocks whose branch cut avoids the sector's region, and the cut's reach.

    The reach is the cut's length in the block's own frame, or zero for a cut without end.
    """
    angle, length = outline.cut(x, sector)
    frame = isotropic_frame(sector.tensor) / np.linalg.norm(np.abs(box - x).max(axis=0))
    along = frame @ [np.cos(angle), np.sin(angle)]
    cosine, sine = -along / np.linalg.norm(along)
    frame = np.array([[cosine, sine], [-sine, cosine]]) @ frame
    reach = float(length * np.linalg.norm(along)) if np.isfinite(length) else 0.0
    sides = sector.start + np.array([OFF_THE_CUT, sector.opening - OFF_THE_CUT])
    directions = np.array([np.cos(sides), np.sin(sides)])
    phase = float(np.angle([1, 1j] @ frame @ directions).mean())
    make = partial(CornerFunctions, sector.region, x, frame, cut=True, reach=reach, phase=phase)
    return make, reach
