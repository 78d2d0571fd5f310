"""The singular functions that a network gets as inputs, so that it need only learn smooth maps."""

from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.models.blocks import FeatureBlock
from hybridfe.models.edges import EdgeFunctions
from hybridfe.neural.training.geometry.corners import Corner
from hybridfe.neural.training.geometry.edges import Edge, straight_edges
from hybridfe.neural.training.geometry.ladders import corner_ladders
from hybridfe.neural.training.geometry.outline import outline_of
from hybridfe.neural.training.geometry.series import at_point, sector_maker
from hybridfe.neural.training.geometry.singularities import Singularities

# A strong corner gives its functions r^λ below this exponent, and the network makes the higher ones
# from them. A weak corner gives its lowest, if that is at most `HIGHEST_WEAK`.
HIGHEST_STRONG = 1.6
HIGHEST_WEAK = 2.5
# Each input has a weight in every unit of the first layer. Beyond this many, weak corners get none,
# nor do the weaker and shorter edges.
MOST_INPUTS = 48
# The highest order of an edge's Fourier series.
EDGE_ORDER = 3
# An end at which an edge leaves the solid is moved this many diameters away, so that its functions
# do not change along it.
FAR_END = 100.0


class Inputs(NamedTuple):
    """The singular functions of a problem.

    Attributes:
        of_corners: Those of corners, junctions and cracks in the plane, and of straight edges in
            a solid. They are bounded.
        of_points: Those of point loads and of other singular points, which may be infinite.
    """

    of_corners: tuple[FeatureBlock, ...] = ()
    of_points: tuple[FeatureBlock, ...] = ()


def singular_inputs(compiled: CompiledProblem, found: Singularities, with_edges: bool) -> Inputs:
    """Return the singular functions of a problem's corners, edges and points. Collective."""
    cells = compiled.cells
    vector = compiled.components > 1
    series = [own for point in found.points for own in at_point(point, cells, vector)]
    strong: list[FeatureBlock] = []
    weak: list[FeatureBlock] = []
    if corners := [corner for corner in found.corners if corner.strong or corner.weak]:
        outline = outline_of(cells, found.regions.numbers)
        for corner in corners:
            ladder = corner_ladders(_exponents(corner), corner.clash, vector, warped=False)[0]
            for sector in corner.sectors if ladder else ():
                make, _ = sector_maker(corner.x, sector, outline, found.boxes[sector.region])
                (strong if corner.strong else weak).append(make(np.array(ladder[0], dtype=float)))
    edges = straight_edges(compiled) if with_edges else []
    strong += [
        _along(edge, cells.diameter) for edge in edges[: MOST_INPUTS // (1 + 2 * EDGE_ORDER)]
    ]
    has_room = sum(block.count for block in strong + weak) <= MOST_INPUTS
    of_points = (block for own in series for block in own.blocks(1))
    return Inputs(tuple(strong + weak * has_room), tuple(of_points))


def _along(edge: Edge, diameter: float) -> EdgeFunctions:
    """Return the functions of an edge, on the whole solid."""
    start, end = edge.ends
    length = np.linalg.norm(end - start)
    along = (end - start) / length
    across = np.cross(along, np.eye(3)[np.abs(along).argmin()])
    across /= np.linalg.norm(across)
    frame = np.array([across, np.cross(along, across), along]) / diameter
    ends = np.array([0, length / diameter]) + np.where(edge.is_open, [-FAR_END, FAR_END], 0)
    terms = [(edge.exponent, m, part) for m in range(EDGE_ORDER + 1) for part in range(1 + bool(m))]
    return EdgeFunctions(None, start, frame, ends, np.array(terms))


def _exponents(corner: Corner) -> tuple[complex, ...]:
    """Return the exponents of a corner that the network gets. A whole one brings a logarithm."""
    others = [z for z in corner.exponents if z != 1]
    if corner.strong:
        chosen = [z for z in others if z.real < HIGHEST_STRONG] or others[:1]
    else:
        chosen = [z for z in others if z.real <= HIGHEST_WEAK][:1]
    # Tractions or fluxes that do not match at a corner cause r log r.
    is_loaded = corner.ends is not None and not np.all(corner.ends)
    return (*chosen, *(z for z in corner.exponents if z == 1 and is_loaded))
