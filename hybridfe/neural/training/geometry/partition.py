"""The regions in which a global model has weights of its own, since it is smooth in each.

Material interfaces, and lines with sources or Dirichlet data, separate the regions. The code calls
their facets *borders*. In 2D, cracks and narrow slots separate regions too, since one smooth
function cannot serve both their sides. A checkpoint of such a model relies on finding the same
regions.
"""

from collections.abc import Iterator

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.cells import Cells
from hybridfe.neural.training.geometry.corners import Corner
from hybridfe.neural.training.geometry.outline import outline_of
from hybridfe.singular.regions import Regions, connected_regions, mix, signature

# With more regions than this, the data count as one rough medium.
MAX_REGIONS = 40
# Splitting at slots stops at MAX_SLOT_REGIONS regions. Each part must keep FEWEST_CELLS cells, to
# hold enough tests.
MAX_SLOT_REGIONS = 12
FEWEST_CELLS = 6
# The number of a region's deepest slots at which a split is tried.
SLOTS_TRIED = 8
# A sector wider than this angle, in radians, is at the tip of a crack or of a line.
TIP_OPENING = 1.97 * np.pi
# A cell's centre lies on a line if it is within this share of the cell's size from it.
ON_LINE = 1e-9


def material_regions(compiled: CompiledProblem) -> tuple[np.ndarray, Regions]:
    """Return a mask of the (cell, facet) pairs on interfaces and lines, and the regions between."""
    cells = compiled.cells
    lines = compiled.boundary.held & ~cells.exterior
    for integral in compiled.residual:
        if integral.interior:
            lines |= integral.where != 0
    volume = [integral for integral in compiled.residual if not integral.on_facets]
    plain = np.zeros(cells.count, dtype=np.int64)
    for with_data in (True, False):
        parts = ((each.where, each.kernel if with_data else None) for each in volume)
        borders = lines | cells.differs_across(signature(cells, parts, plain))
        regions = connected_regions(cells, borders)
        if regions.total <= MAX_REGIONS:
            return borders, regions
    return np.zeros_like(lines), Regions(plain, 1)


def split_at_tips(
    cells: Cells, borders: np.ndarray, regions: Regions, corners: list[Corner]
) -> Regions:
    """Split the regions along cracks and lines that end inside, to make room for branch cuts."""
    tips = [(c.x, sector) for c in corners for sector in c.sectors if sector.opening > TIP_OPENING]
    if not tips:
        return regions
    sides = np.zeros(cells.count, dtype=np.int64)
    for x, sector in tips:
        normal = 1j * np.exp(1j * (sector.start + sector.opening / 2))
        sides = mix(sides, _ahead(cells, complex(*x), normal) & (regions.numbers == sector.region))
    parted = connected_regions(cells, borders | cells.differs_across(sides))
    return parted if parted.total <= MAX_REGIONS else regions


def split_at_slots(cells: Cells, borders: np.ndarray, regions: Regions) -> Regions:
    """Split the regions so that the two sides of each slot are apart, the deepest slot first."""
    while regions.total < MAX_SLOT_REGIONS:
        parted = next(_slot_splits(cells, borders, regions), None)
        if parted is None:
            break
        regions = parted
    return regions


def _slot_splits(cells: Cells, borders: np.ndarray, regions: Regions) -> Iterator[Regions]:
    """Yield the partitions that result from cutting one region along one of its slots."""
    outline = outline_of(cells, regions.numbers)
    for region in range(regions.total):
        inside = regions.numbers == region
        for point, normal in outline.slots(region)[:SLOTS_TRIED]:
            labels = 2 * regions.numbers + (_ahead(cells, point, normal) & inside)
            parted = connected_regions(cells, borders | cells.differs_across(labels))
            own = np.bincount(parted.numbers[inside], minlength=parted.total)
            sizes = cells.comm.allreduce(own)
            roomy = sizes[sizes > 0].min() >= FEWEST_CELLS
            if regions.total < parted.total <= MAX_SLOT_REGIONS and roomy:
                yield parted


def _ahead(cells: Cells, point: complex, normal: complex) -> np.ndarray:
    """Return a mask of the cells on the side of a line to which its normal points."""
    return np.asarray(((cells.centres @ [1, 1j] - point) / normal).real > ON_LINE * cells.sizes)
