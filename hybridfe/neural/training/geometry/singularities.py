"""What the paper's hybrid needs to know of a problem's roughness, from its mesh and forms alone."""

from dataclasses import dataclass

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.neural.training.geometry.corners import Corner, find_corners
from hybridfe.neural.training.geometry.partition import (
    material_regions,
    split_at_slots,
    split_at_tips,
)
from hybridfe.neural.training.geometry.points import (
    SingularPoint,
    infinite_data,
    reentrant_vertices,
    singular_point,
)
from hybridfe.runtime.parallel import anywhere, bounds
from hybridfe.singular.regions import Regions, signature


@dataclass(frozen=True)
class Singularities:
    """The places where a solution is not smooth. Only the cells' regions differ between ranks.

    Attributes:
        regions: The parts of the domain on which the solution is smooth.
        boxes: The bounding box of each region, (regions, 2, dim).
        corners: The corners of a 2D problem; empty in other dimensions.
        points: The point loads, and then the other singular points that are not strong corners.
        finite_energy: False if Dirichlet data jump, or a point load acts in 2D or 3D.
    """

    regions: Regions
    boxes: np.ndarray
    corners: list[Corner]
    points: list[SingularPoint]
    finite_energy: bool

    @property
    def places(self) -> np.ndarray:
        """The points at which the gradient may be infinite, (points, dim + 1).

        The last column is 1 at a point load in 2D or 3D, and 0 elsewhere.
        """
        dim = self.boxes.shape[2]
        rows = [[*corner.x, 0] for corner in self.corners if corner.strong]
        rows += [[*point.x, point.loaded and dim > 1] for point in self.points]
        return np.array(rows, dtype=float).reshape(-1, dim + 1)


def find_singularities(compiled: CompiledProblem) -> Singularities:
    """Find the regions, the corners and the other singular points of a problem. Collective."""
    cells = compiled.cells
    borders, regions = material_regions(compiled)
    corners = []
    if cells.dim == 2:
        kinds = signature(cells, compiled.facet_data(), cells.exterior.astype(np.int64))
        labels = np.where(borders | cells.exterior, 1 + kinds, 0)
        corners = find_corners(compiled, regions.numbers, labels)
        parted = split_at_slots(cells, borders, split_at_tips(cells, borders, regions, corners))
        if parted is not regions:
            regions = parted
            corners = find_corners(compiled, regions.numbers, labels)
    points = [singular_point(compiled, regions, x, loaded=True) for x in compiled.loads.points]
    known = {tuple(x) for x in compiled.loads.points} | {tuple(c.x) for c in corners if c.strong}
    for x in [*infinite_data(compiled), *reentrant_vertices(cells)]:
        if tuple(x) not in known:
            known.add(tuple(x))
            points.append(singular_point(compiled, regions, x, loaded=False))
    nodes = (cells.nodes[regions.numbers == region] for region in range(regions.total))
    boxes = np.array([bounds(cells.comm, x.reshape(-1, cells.dim)) for x in nodes])
    loaded = len(compiled.loads.points) and cells.dim > 1
    finite_energy = not (anywhere(cells.comm, compiled.data.clashes.any()) or loaded)
    return Singularities(regions, boxes, corners, points, finite_energy)
