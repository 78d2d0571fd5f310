"""The points of a 2D problem at which walls meet, bend or change their kind.

A *wall* is a facet on the boundary, between materials, or under a line source. Only the cells
that touch a wall are gathered, so this costs as much as the walls, not as the mesh.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import basix
import numpy as np

from hybridfe.fe.cells import Cells, Patch
from hybridfe.fe.exponents import singular_exponents

MILD_BEND = 0.42  # radians; a polygon of 15 or more sides stands for a curve
FEW_BENDS = 4


@dataclass(frozen=True)
class Side:
    """One facet, as seen from a vertex. `label` is 0 off the walls, and tells their kinds apart."""

    facet: int
    label: int
    closes: bool  # the domain ends here, or the unknown is given
    fixed: tuple[bool, ...]


@dataclass(frozen=True)
class Sector:
    """An angle at a vertex, counterclockwise, inside one region."""

    start: float
    opening: float
    region: int
    tensor: np.ndarray
    first: Side
    last: Side


@dataclass
class Corner:
    x: np.ndarray
    sectors: list[Sector]
    bend: float  # of the one wall that passes through; infinite if there is no such wall
    clash: bool  # the Dirichlet data jump
    kink: bool = False  # their slope jumps, on a straight wall
    mild: bool = False  # one of many slight bends, which together stand for a curve

    @cached_property
    def exponents(self) -> tuple[complex, ...]:
        first, last = self.sectors[0], self.sectors[-1]
        angles = first.start + np.cumsum([0, *(sector.opening for sector in self.sectors)])
        ends = (first.first.fixed, last.last.fixed) if first.first.closes else None
        return singular_exponents(angles, np.array([s.tensor for s in self.sectors]), ends)

    @property
    def strong(self) -> bool:
        """Whether the gradient is unbounded, markedly so."""
        return self.clash or (not self.mild and any(z.real < 0.95 for z in self.exponents))


def _wedges(
    cells: Cells,
    labels: np.ndarray,
    fixed: np.ndarray,
    rough: np.ndarray,
    tensors_at: Callable[[Patch], np.ndarray],
) -> list[tuple[int, np.ndarray, np.ndarray, Sector]]:
    """For each local cell at each wall vertex: its number, position, roughness and angle."""
    edges = np.array(basix.topology(cells.type)[1])
    on_wall = np.zeros(cells.vertex_halo.size, dtype=bool)
    on_wall[cells.vertices[:, edges][labels != 0]] = True
    owners, vertices = np.nonzero(cells.vertex_halo.maximum(on_wall)[cells.vertices])
    if not len(owners):
        return []
    adjacent = np.array(
        [np.flatnonzero((edges == v).any(axis=1)) for v in range(len(cells.corners))]
    )
    facets = adjacent[vertices]
    at = cells.corners[vertices]
    along = cells.corners[edges[facets].sum(axis=2) - vertices[:, None]] - at[:, None]
    jacobians = cells.map(owners, at[:, None])[1][:, 0]
    tangents = np.einsum("ndt,net,d->ne", jacobians, along, [1, 1j])
    turns = np.angle(tangents[:, 1] / tangents[:, 0])
    tensors = tensors_at(cells.scattered(owners, at + 1e-12 * (cells.reference_centre - at)))
    numbers = cells.facet_halo.indices[cells.facets]
    closes = cells.exterior | fixed.any(axis=2)
    found = []
    for i, (cell, vertex) in enumerate(zip(owners, vertices, strict=True)):
        order = (0, 1) if turns[i] > 0 else (1, 0)
        first, last = (
            Side(numbers[cell, f], labels[cell, f], closes[cell, f], tuple(fixed[cell, f].tolist()))
            for f in facets[i, order]
        )
        start = float(np.angle(tangents[i, order[0]]))
        wedge = Sector(start, abs(turns[i]), cells.regions[cell], tensors[i], first, last)
        number = cells.vertex_halo.indices[cells.vertices[cell, vertex]]
        found.append((number, cells.vertex_x[cell, vertex], rough[cell, vertex], wedge))
    return found


def _fans(wedges: list[Sector]) -> Iterator[list[Sector]]:
    """Chain the wedges of a vertex, and merge those that nothing separates."""
    following = {wedge.first.facet: wedge for wedge in wedges}
    starts = [wedge for wedge in wedges if wedge.first.closes]
    on_walls = (wedge for wedge in wedges if wedge.first.label)
    for start in starts or [min(on_walls, key=lambda wedge: round(wedge.start, 9))]:
        fan = [start]
        while not fan[-1].last.closes and (wedge := following[fan[-1].last.facet]) is not start:
            if wedge.first.label or wedge.region != fan[-1].region:
                fan.append(wedge)
            else:
                fan[-1] = replace(fan[-1], opening=fan[-1].opening + wedge.opening, last=wedge.last)
        yield fan


def _bend(fan: list[Sector]) -> float:
    """How far from straight the wall through a vertex is, if it is one wall of one kind."""
    bounds = np.cumsum([0, *(sector.opening for sector in fan)])
    sides = [sector.first for sector in fan] + ([fan[-1].last] if fan[0].first.closes else [])
    walls = [(angle, side.label) for angle, side in zip(bounds, sides, strict=False) if side.label]
    if len(walls) != 2 or walls[0][1] != walls[1][1]:
        return np.inf
    return abs(walls[1][0] - walls[0][0] - np.pi)


def find_corners(
    cells: Cells,
    labels: np.ndarray,
    fixed: np.ndarray,
    rough: np.ndarray,
    tensors_at: Callable[[Patch], np.ndarray],
) -> list[Corner]:
    """All corners, alike on every rank.

    Args:
        cells: With their regions set.
        labels: The kind of wall of each (cell, facet) pair.
        fixed: Whether each (cell, facet, component) has Dirichlet data.
        rough: For each (cell, vertex), whether those jump, and whether their slope does.
        tensors_at: The principal coefficients on a patch with one point in each cell.
    """
    local = _wedges(cells, labels, fixed, rough, tensors_at)
    wedges = sorted((w for part in cells.comm.allgather(local) for w in part), key=lambda w: w[0])
    # Curved cells meet at tiny angles that belong to the mesh, not to the domain.
    straight = 1e-7 if cells.element.degree == 1 else 2e-2
    corners = []
    for _, group in groupby(wedges, key=lambda wedge: wedge[0]):
        _, positions, flags, sectors = zip(*group, strict=True)
        clash, kink = np.any(flags, axis=0).tolist()
        for fan in _fans(list(sectors)):
            if (bend := _bend(fan)) > straight or clash:
                corners.append(Corner(positions[0], fan, bend, clash))
            elif kink:
                corners.append(Corner(positions[0], fan, bend, clash=False, kink=True))
    slight = [corner for corner in corners if corner.bend < MILD_BEND and not corner.clash]
    for corner in slight:
        corner.mild = len(slight) > FEW_BENDS
    return sorted(corners, key=lambda corner: (*corner.x, corner.sectors[0].start))
