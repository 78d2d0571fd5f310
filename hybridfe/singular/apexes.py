"""Where boundaries and interfaces meet or bend: at vertices in the plane, along edges in space.

A *border* is a facet on the boundary, on an interface, or under a load or a condition. An *apex* is
a part of the mesh with two dimensions fewer than its cells, where borders may meet. A *slot* is the
local number of a vertex or an edge in a leaf. All directions here are tangents of the curved cells,
because chords would bend at each vertex of a circle.
"""

from typing import NamedTuple

import numpy as np

from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.sharing import Shared
from hybridfe.mesh.simplex import facet_slots
from hybridfe.mesh.subdivision import Subdivision

# A border that turns by less than this angle is straight, but for the rounding of its vertices.
STRAIGHT = 1e-10
# The largest angle between cells that miss a smooth shape, over their misfit (their relative
# distance from it). A polynomial of degree p has slopes of up to 2 p² times its size, and p is 10.
KINK_PER_MISFIT = 400.0
# A turn of more than this angle is meant as an edge or a corner, and not as a faceted curve.
SHARP = 2 * np.sin(np.radians(35) / 2)
# An edge is examined at this share of its length. At its middle, two parabolic faces may agree.
ALONG_EDGE = 0.3
# Curvature is the change of the tangent over this share of a facet.
CURVATURE_STEP = 1e-5
# A curvature jumps if the change would turn the next facet by more than this angle.
CURVATURE_JUMP = 1e-3


class Apexes(NamedTuple):
    """The apexes of a subdivision.

    Attributes:
        numbers: The numbers of each leaf's apexes, (leaves, apexes of a leaf).
        own: For each apex of a leaf, the slots of the apex's vertices.
        other: For each apex of a leaf, the slots of the two remaining vertices.
        shared: The apexes that other ranks hold too.
    """

    numbers: np.ndarray
    own: np.ndarray
    other: np.ndarray
    shared: Shared


class BorderSides(NamedTuple):
    """A table with a row for each border facet at each of its apexes, held by one rank only.

    Attributes:
        leaves, slots: A leaf that has the facet, and the apex's place in that leaf.
        ends: Which of the apex's two `other` vertices lies on the facet.
    """

    leaves: np.ndarray
    slots: np.ndarray
    ends: np.ndarray
    apexes: np.ndarray
    labels: np.ndarray


def apexes_of(mesh: Subdivision) -> Apexes:
    """Return the apexes of a subdivision: its vertices in 2D, and its edges in 3D."""
    if mesh.dim == 2:
        return Apexes(mesh.vertices, np.arange(3)[:, None], facet_slots(2), mesh.shared_vertices)
    return Apexes(mesh.edges, mesh.pairs, mesh.pairs[::-1], mesh.shared_edges)


def at_apexes(mesh: Subdivision, values: np.ndarray) -> np.ndarray:
    """Return the largest of the values ≥ 0 of the leaves round each apex. Collective."""
    return mesh.at_vertices(values) if mesh.dim == 2 else mesh.at_edges(values)


def angle_noise(geometry: Geometry) -> np.ndarray:
    """Return for each apex the angle by which the cells alone may bend a border. Collective."""
    misfits = geometry.cells.misfits[geometry.mesh.parents]
    return STRAIGHT + KINK_PER_MISFIT * at_apexes(geometry.mesh, misfits)


def apex_points(mesh: Subdivision, leaves: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return the point at which an apex of each leaf is examined, in the parent's coordinates."""
    ends = mesh.reference[leaves[:, None], apexes_of(mesh).own[slots]]
    return ends[:, 0] + ALONG_EDGE * (ends[:, -1] - ends[:, 0])


def rays_at(
    geometry: Geometry, leaves: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions at one apex of each leaf.

    Returns:
        The unit tangents of the leaf's two facets there, at right angles to the apex, of shape
        (leaves, 2, dim); and the unit tangent of the apex itself, which is zero in the plane.
    """
    mesh = geometry.mesh
    apexes = apexes_of(mesh)
    towards = np.hstack([apexes.other, apexes.own[:, -1:]])[slots]
    points = apex_points(mesh, leaves, slots)
    tangents = _tangents(geometry, leaves, apexes.own[slots, 0], towards, points)
    rays = tangents[:, :2]
    axes = tangents[:, 2:]
    if mesh.dim == 3:
        axes = normalized(axes)
        rays = rays - axes * (axes * rays).sum(axis=2, keepdims=True)
    return normalized(rays), axes[:, 0]


def _tangents(
    geometry: Geometry,
    leaves: np.ndarray,
    start: np.ndarray,
    towards: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """Map the edges from one slot of each leaf `towards` others, by the Jacobian at a point."""
    mesh = geometry.mesh
    rows = leaves[:, None]
    tangents = mesh.x[mesh.vertices[rows, towards]] - mesh.x[mesh.vertices[rows, start[:, None]]]
    curved = np.flatnonzero(~geometry.cells.straight[mesh.parents[leaves]])
    if len(curved):
        edges = mesh.reference[rows, towards] - mesh.reference[rows, start[:, None]]
        jacobians = geometry.cells.map(mesh.parents[leaves[curved]], points[curved, None])[1]
        tangents[curved] = edges[curved] @ jacobians[:, 0].mT
    return tangents


def border_sides(mesh: Subdivision, border_labels: np.ndarray) -> BorderSides:
    """List the facets of the borders, whose `border_labels` are positive. Collective."""
    apexes = apexes_of(mesh)
    on_entities = np.zeros(mesh.entities.shape, dtype=np.int64)
    on_entities[:, -1 - mesh.dim :] = mesh.on_facets(border_labels)
    labels = mesh.at_entities(on_entities) * mesh.shared_entities.owned
    facets = mesh.entities[:, -1 - mesh.dim :]
    leaves, sides = np.nonzero(labels[facets])
    borders, first = np.unique(facets[leaves, sides], return_index=True)
    rows, slots, ends = np.nonzero(apexes.other == sides[first, None, None])
    leaves = leaves[first][rows]
    return BorderSides(
        leaves, slots, 1 - ends, apexes.numbers[leaves, slots], labels[borders][rows]
    )


def turns_of_borders(geometry: Geometry, borders: BorderSides) -> np.ndarray:
    """Return 2 sin(θ / 2), which is about θ, where the borders turn by θ at an apex. Collective.

    The result is infinite where borders branch, or change their kind.
    """
    shared = apexes_of(geometry.mesh).shared
    rays = rays_at(geometry, borders.leaves, borders.slots)[0]
    turns = _turns(shared, borders.apexes, rays[np.arange(len(rays)), borders.ends])
    extremes = np.full((shared.size, 2), np.iinfo(np.int64).min)
    np.maximum.at(extremes, borders.apexes, np.outer(borders.labels, [1, -1]))
    highest, lowest = (shared.combine(extremes, np.maximum) * [1, -1]).T
    return np.where(highest > lowest, np.inf, turns)


def true_turns(geometry: Geometry, labels: np.ndarray) -> tuple[BorderSides, np.ndarray]:
    """Return the borders, and their turns without those that only the cells cause. Collective."""
    if geometry.mesh.dim == 1:
        return BorderSides(*np.zeros((len(BorderSides._fields), 0), dtype=np.int64)), np.zeros(0)
    borders = border_sides(geometry.mesh, labels)
    turns = turns_of_borders(geometry, borders)
    return borders, np.where(turns > angle_noise(geometry), turns, 0)


def curvature_jumps(geometry: Geometry, borders: BorderSides) -> np.ndarray:
    """Find the vertices of a plane mesh where a border's curvature jumps, as at a fillet's end."""
    mesh = geometry.mesh
    leaves, slots = borders.leaves, borders.slots
    ends = apexes_of(mesh).other[slots, borders.ends]
    start = mesh.reference[leaves, slots]
    step = CURVATURE_STEP * (mesh.reference[leaves, ends] - start)
    here, there = (
        _tangents(geometry, leaves, slots, ends[:, None], points)[:, 0] @ [1, 1j]
        for points in (start, start + step)
    )
    # The two facets leave the vertex in opposite directions, so equal curvatures cancel.
    curvatures = np.angle(there / here) / (CURVATURE_STEP * np.abs(here))
    sums = np.zeros((len(mesh.x), 2))
    np.add.at(sums, borders.apexes, np.column_stack([curvatures, np.abs(here) / 2]))
    return np.abs(mesh.shared_vertices.combine(sums).prod(axis=1)) > CURVATURE_JUMP


def corners_of(geometry: Geometry, edges: np.ndarray) -> np.ndarray:
    """Find the vertices at which some edges branch or turn sharply. Collective."""
    mesh = geometry.mesh
    leaves, slots = np.nonzero((edges & mesh.shared_edges.owned)[mesh.edges])
    once = np.unique(mesh.edges[leaves, slots], return_index=True)[1]
    leaves = leaves[once].repeat(2)
    pairs = mesh.pairs[slots[once]]
    start, end = pairs.ravel(), pairs[:, ::-1].reshape(-1, 1)
    directions = _tangents(geometry, leaves, start, end, mesh.reference[leaves, start])[:, 0]
    vertices = mesh.vertices[leaves, start]
    turns = _turns(mesh.shared_vertices, vertices, normalized(directions))
    counts = mesh.shared_vertices.combine(np.bincount(vertices, minlength=len(mesh.x)))
    return (turns > SHARP) & (counts > 1)


def _turns(shared: Shared, items: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the length of the sum of the unit directions that leave each vertex or edge.

    The result is infinite where more than two directions meet.
    """
    sums = np.zeros((shared.size, 1 + directions.shape[1]))
    np.add.at(sums, items, np.pad(directions, ((0, 0), (1, 0)), constant_values=1))
    sums = shared.combine(sums)
    return np.where(sums[:, 0] > 2, np.inf, np.linalg.norm(sums[:, 1:], axis=1))


def normalized(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
