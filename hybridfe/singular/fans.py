"""The sectors round the vertices of a plane mesh, or round the edges of a solid one.

Such a vertex or edge is an *apex*, and each leaf at an apex is a *wedge*. The wedges that no
*border* (a boundary, an interface or a loaded facet) separates make a *sector*. A *fan* is a run of
sectors from one boundary or Dirichlet facet to the next, or else a full circle. All wedges of an
apex meet on one rank, its *home*. Both methods take their exponents from these fans.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.sharing import Route, labels_of
from hybridfe.singular.apexes import apex_points, apexes_of, normalized, rays_at
from hybridfe.singular.exponents import Ends

# Coefficients are read this share of a leaf inside it, where a conditional that follows the mesh
# has taken the leaf's own branch.
INSET = 1e-7
# Angles round an edge count from this direction. It is askew, so that no edge runs along it.
ASKEW = np.sqrt([2.0, 3.0, 7.0]) - 1
# Angles are compared to these digits, so that rounding never decides where a circle starts.
ANGLE_DIGITS = 9
# The fields of `Sectors` that have an entry for each side.
SIDEWISE = ("labels", "outer", "loaded", "fixed")


class Wedges(NamedTuple):
    """This rank's leaves at some apexes.

    Attributes:
        slots: The apex's place in each leaf.
        ends: The leaf's other two slots, counterclockwise. Each lies on one side of the wedge.
        frames: Rows of unit vectors: the two that span the plane of the angles, then the edge.
    """

    leaves: np.ndarray
    slots: np.ndarray
    ends: np.ndarray
    frames: np.ndarray


class Sectors(NamedTuple):
    """A table of sectors or wedges. A second axis of length 2 holds the first and the last side.

    Attributes:
        names: The global names of the apex's vertices, which no partition changes.
        starts, openings: The polar angle of the first side, and the angle from it to the last.
        tensors: The principal part A[i, k, j, l], with k and l in the apex's frame.
        labels: The kind of border on each side; zero off the borders.
        outer: Whether a side lies on the boundary.
        loaded: Whether the form has a facet term on a side.
        fixed: The components that have a Dirichlet condition on a side.
    """

    names: np.ndarray
    frames: np.ndarray
    starts: np.ndarray
    openings: np.ndarray
    tensors: np.ndarray
    regions: np.ndarray
    labels: np.ndarray
    outer: np.ndarray
    loaded: np.ndarray
    fixed: np.ndarray

    @property
    def closes(self) -> np.ndarray:
        """The mask of the sides that end a fan, being on the boundary or Dirichlet facets."""
        return np.asarray(self.outer | self.fixed.any(axis=2))


@dataclass(frozen=True)
class Fans:
    """The fans whose home is this rank, as `fans_at` finds them. Their exchanges are collective.

    Attributes:
        sectors: All sectors, fan by fan and counterclockwise in each fan.
        bounds: The first sector of each fan, followed by the number of all sectors.
        wedges, route: This rank's own wedges, and the way from them to their homes.
        arrived_at: For each wedge that has arrived here, the number of its apex among those here.
        rims: The first and the last wedge of each sector, among the wedges that have arrived.
    """

    sectors: Sectors
    bounds: np.ndarray
    geometry: Geometry
    wedges: Wedges
    route: Route
    arrived_at: np.ndarray
    rims: np.ndarray

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def apexes(self) -> np.ndarray:
        """The number of each fan's apex, among the apexes whose home is this rank."""
        return self.arrived_at[self.rims[self.bounds[:-1], 0]]

    def batches(self, chosen: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Group some fans by their size, each group with its sectors, (fans, size)."""
        sizes = np.diff(self.bounds) * chosen
        groups = [(np.flatnonzero(sizes == size), size) for size in np.unique(sizes[chosen])]
        return [(fans, self.bounds[fans, None] + np.arange(size)) for fans, size in groups]

    def arc(self, fan: int) -> tuple[np.ndarray, np.ndarray, Ends]:
        """Return the arguments of `singular_exponents` for one fan."""
        own = Sectors(*(column[self.bounds[fan] : self.bounds[fan + 1]] for column in self.sectors))
        ends = tuple(own.fixed[0, 0].tolist()), tuple(own.fixed[-1, 1].tolist())
        angles = own.starts[0] + np.append(0, own.openings.cumsum())
        return angles, own.tensors[:, :, :2, :, :2], ends if own.closes[0, 0] else None

    def from_sides(self, values: np.ndarray) -> np.ndarray:
        """Take values on both sides of this rank's wedges to the sides of the sectors."""
        return self.route.send(values)[self.rims, [0, 1]]

    def from_apexes(self, values: np.ndarray) -> np.ndarray:
        """Take values at this rank's apexes to the fans."""
        return self.route.send(values[self._own_apexes])[self.rims[self.bounds[:-1], 0]]

    def lowest_at_apexes(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Return the lowest value of the fans at each of this rank's apexes, or else `fill`."""
        lowest = np.full(self.arrived_at.max(initial=-1) + 1, fill)
        np.minimum.at(lowest, self.apexes, values)
        result = np.full(apexes_of(self.geometry.mesh).shared.size, fill)
        result[self._own_apexes] = self.route.reply(lowest[self.arrived_at])
        return result

    @property
    def _own_apexes(self) -> np.ndarray:
        return apexes_of(self.geometry.mesh).numbers[self.wedges.leaves, self.wedges.slots]


def fans_at(
    compiled: CompiledProblem,
    geometry: Geometry,
    chosen: np.ndarray,
    labels: np.ndarray,
    regions: np.ndarray,
    inset: float = INSET,
) -> Fans:
    """Find the fans at the `chosen` apexes. Collective.

    Args:
        labels: The kind of border of each (cell, facet) pair; zero off the borders.
        regions: The region of each cell. A sector lies in one region.
        inset: How far inside a leaf its material is read.
    """
    wedges, own = _wedges(compiled, geometry, chosen, labels, regions, inset)
    route = Route(compiled.comm, own.names[:, 0] // geometry.mesh.copies % compiled.comm.size)
    arrived = Sectors(*map(route.send, own))
    arrived_at = labels_of(arrived.names)
    order = _counterclockwise(arrived, arrived_at)
    apex_of = arrived_at[order]
    ordered = Sectors(*(column[order] for column in arrived))

    new_fan = ordered.closes[:, 0] | (np.diff(apex_of, prepend=-1) > 0)
    bordered = (ordered.labels[:, 0] > 0) | (np.roll(ordered.labels[:, 1], 1) > 0)
    firsts = np.flatnonzero(new_fan | bordered | (ordered.regions != np.roll(ordered.regions, 1)))
    lasts = np.append(firsts, len(order))[1:] - 1
    rims = order[np.column_stack([firsts, lasts])]
    sectors = Sectors(*(column[firsts] for column in ordered))._replace(
        openings=np.add.reduceat(ordered.openings, firsts),
        **{name: getattr(arrived, name)[rims, [0, 1]] for name in SIDEWISE},
    )
    bounds = np.append(np.flatnonzero(new_fan[firsts]), len(firsts))
    return Fans(sectors, bounds, geometry, wedges, route, arrived_at, rims)


def _counterclockwise(wedges: Sectors, apexes: np.ndarray) -> np.ndarray:
    """Sort wedges by apex and angle, from a side that ends a fan, or else from a border."""
    by_start = np.lexsort(
        (wedges.starts.round(ANGLE_DIGITS), wedges.labels[:, 0] == 0, ~wedges.closes[:, 0], apexes)
    )
    leaders = by_start[np.unique(apexes[by_start], return_index=True)[1]]
    middles = wedges.starts + wedges.openings / 2
    return np.lexsort(((middles - middles[leaders[apexes]]) % (2 * np.pi), apexes))


def _wedges(
    compiled: CompiledProblem,
    geometry: Geometry,
    chosen: np.ndarray,
    labels: np.ndarray,
    regions: np.ndarray,
    inset: float,
) -> tuple[Wedges, Sectors]:
    """Describe this rank's leaves at the `chosen` apexes, each as a sector of its own."""
    mesh = geometry.mesh
    cells = compiled.cells
    apexes = apexes_of(mesh)
    leaves, slots = np.nonzero(chosen[apexes.numbers])
    rows = leaves[:, None]
    rays, axes = rays_at(geometry, leaves, slots)
    frames = _frames(axes)
    # The chords tell which side comes first. At a cusp, the tangents cannot.
    corners = mesh.x[mesh.vertices[rows, np.hstack([apexes.own, apexes.other])[slots]]]
    flipped = np.linalg.det(corners[:, 1:] - corners[:, :1])[:, None] < 0
    sides = np.where(flipped, [1, 0], [0, 1])
    wedges = Wedges(leaves, slots, apexes.other[slots[:, None], sides], frames)
    first, last = np.take_along_axis(rays @ frames[:, :2].mT @ [1, 1j], sides, axis=1).T

    components = compiled.components
    tensors = np.zeros((0, components, mesh.dim, components, mesh.dim))
    if len(leaves):
        batch = cells.scattered(mesh.parents[leaves], inside(geometry, wedges, inset))
        tensors = np.einsum("nak,nikjl->niajl", frames, compiled.tensors_at(batch))
        tensors = tensors @ frames[:, None, None].mT

    # A side is the facet opposite the end of the other side.
    facets = mesh.sides[rows, wedges.ends[:, ::-1]]
    pairs = mesh.parents[rows], facets
    outer = cells.exterior if compiled.seams is None else cells.exterior & ~compiled.seams.sides
    return wedges, Sectors(
        names=mesh.unshifted(mesh.names[mesh.vertices[rows, apexes.own[slots]]]),
        frames=frames,
        starts=np.angle(first),
        openings=np.abs(np.angle(last / first)),
        tensors=tensors,
        regions=regions[mesh.parents[leaves]],
        labels=labels[pairs] * (facets >= 0),
        outer=outer[pairs] & (facets >= 0),
        loaded=(compiled.facets_with_terms()[pairs] != 0) & (facets >= 0),
        fixed=(compiled.boundary.ruling[pairs] >= 0) & (facets >= 0)[..., None],
    )


def inside(geometry: Geometry, wedges: Wedges, share: float) -> np.ndarray:
    """Return a point in each wedge, a share of the leaf from the apex, in the parent's frame."""
    points = apex_points(geometry.mesh, wedges.leaves, wedges.slots)
    ends = geometry.mesh.reference[wedges.leaves[:, None], wedges.ends]
    return np.asarray(points + share * (ends - points[:, None]).sum(axis=1))


def _frames(axes: np.ndarray) -> np.ndarray:
    """Return right-handed frames that end with the `axes`. In the plane, they are x and y."""
    if axes.shape[1] == 2:
        return np.tile(np.eye(2), (len(axes), 1, 1))
    first = normalized(np.cross(ASKEW, axes))
    return np.stack([first, np.cross(axes, first), axes], axis=1)
