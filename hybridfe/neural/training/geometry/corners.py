"""The points of a 2D problem at which borders meet, bend or change their kind.

A *border* is a facet on the boundary, between materials, or under a line source. The paper's hybrid
needs every corner on every rank, with all its exponents to full accuracy.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.singular.apexes import border_sides, turns_of_borders
from hybridfe.singular.exponents import Ends, singular_exponents
from hybridfe.singular.fans import Fans, fans_at
from hybridfe.singular.first import among, first_geometry

# A bend below MILD_BEND radians is slight. More than FEW_BENDS slight bends, as on a 15-gon, stand
# for a curve.
MILD_BEND = 0.42
FEW_BENDS = 4
# A border that turns by less than these angles is straight. The angle is larger for curved cells,
# which meet at angles that belong to the mesh alone.
LEAST_BEND = 1e-7
LEAST_CURVED_BEND = 2e-2
# Below this exponent the gradient is markedly unbounded.
STRONG_BELOW = 0.95
# Coefficients are read this share of the way into a cell, so that one which jumps at a facet has
# the cell's own value.
JUST_INSIDE = 1e-12


@dataclass(frozen=True)
class Sector:
    """An angle at a vertex, counterclockwise, in one region whose principal part is `tensor`."""

    start: float
    opening: float
    region: int
    tensor: np.ndarray


@dataclass(frozen=True)
class Corner:
    """A run of adjacent sectors round the vertex `x`.

    Attributes:
        ends: The components that are fixed on its first and last side; None for a full circle.
        bend: The angle by which the one border through the vertex turns; infinite if there is no
            such border.
        clash: Whether the Dirichlet data jump.
        mild: Whether it is one of many slight bends, which together stand for a curve.
    """

    x: np.ndarray
    sectors: list[Sector]
    ends: Ends
    bend: float
    clash: bool
    mild: bool = False

    @cached_property
    def exponents(self) -> tuple[complex, ...]:
        """The exponents λ of the corner's singular functions r^λ φ(θ)."""
        angles = np.cumsum([self.sectors[0].start, *(sector.opening for sector in self.sectors)])
        return singular_exponents(angles, np.array([s.tensor for s in self.sectors]), self.ends)

    @property
    def strong(self) -> bool:
        """Whether the gradient is markedly unbounded at the corner."""
        return self.clash or (not self.mild and any(z.real < STRONG_BELOW for z in self.exponents))

    @property
    def weak(self) -> bool:
        """Whether this is a true corner at which the gradient is bounded, or nearly so."""
        return not (self.strong or self.mild)


def _corner(fans: Fans, fan: int, x: np.ndarray, clash: bool) -> Corner:
    """Convert one of the `fans`, which lies at the vertex `x`, to a `Corner`."""
    angles, tensors, ends = fans.arc(fan)
    rows = range(*fans.bounds[fan : fan + 2])
    table = fans.sectors
    sectors = [
        Sector(table.starts[row], table.openings[row], table.regions[row], tensor)
        for row, tensor in zip(rows, tensors, strict=True)
    ]
    labels = np.append(table.labels[rows, 0], 0 if ends is None else table.labels[rows[-1], 1])
    borders = np.flatnonzero(labels)
    one_border = len(borders) == 2 and labels[borders[0]] == labels[borders[1]]
    bend = abs(np.ptp(angles[borders]) - np.pi) if one_border else np.inf
    return Corner(x, sectors, ends, bend, clash)


def find_corners(
    compiled: CompiledProblem, regions: np.ndarray, labels: np.ndarray
) -> list[Corner]:
    """Find all corners, alike on every rank. Collective.

    Args:
        regions: The region of each cell.
        labels: The kind of border of each (cell, facet) pair; zero off the borders.
    """
    cells = compiled.cells
    geometry, vertices, _ = first_geometry(compiled)
    mesh = geometry.mesh
    jumps = compiled.data.clashes[compiled.space.dofs[:, : vertices.shape[1] * compiled.components]]
    clashes = among(mesh, vertices.repeat(compiled.components, axis=1)[jumps])
    straight = LEAST_BEND if cells.element.degree == 1 else LEAST_CURVED_BEND
    bent = turns_of_borders(geometry, border_sides(mesh, labels)) > straight
    fans = fans_at(compiled, geometry, bent | clashes, labels, regions, JUST_INSIDE)
    places = zip(fans.from_apexes(mesh.x), fans.from_apexes(clashes).tolist(), strict=True)
    own = [_corner(fans, fan, x, clash) for fan, (x, clash) in enumerate(places)]
    corners = [c for c in chain(*compiled.comm.allgather(own)) if c.bend > straight or c.clash]
    slight = [corner.bend < MILD_BEND and not corner.clash for corner in corners]
    if sum(slight) > FEW_BENDS:
        corners = [replace(c, mild=bool(mild)) for c, mild in zip(corners, slight, strict=True)]
    return sorted(corners, key=lambda corner: (*corner.x, corner.sectors[0].start))
