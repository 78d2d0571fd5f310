"""Which edges to split: to refine leaves, to isolate singular vertices, to insert a point.

Each function returns the new subdivision, and for each of its leaves the old leaf that held it.
"""

import numpy as np

from hybridfe.mesh.subdivision import Subdivision, edge_ends, edge_key, split

# Seen from a singular vertex, wider cells make the angular polynomials converge slowly.
WIDEST_ANGLE = np.radians(75)
# A point is inserted once its barycentric coordinates are zero or at least this: no slivers.
WELL_INSIDE = 0.12
# In a parent's coordinates, a point this near to a leaf's edge or vertex lies on it.
COINCIDENT = 1e-12


def refine(mesh: Subdivision, wanted: np.ndarray) -> tuple[Subdivision, np.ndarray]:
    """Split the edges `wanted`, (leaves, edges), after the longest edge of every leaf they touch.

    That is Rivara's closure, which keeps the smallest angle above half of the first mesh's.
    """
    longest = mesh.edges[np.arange(len(mesh)), mesh.longest()]
    chosen = np.zeros(mesh.edges.max() + 1, dtype=bool)
    chosen[mesh.edges[wanted]] = True
    while True:
        missing = chosen[mesh.edges].any(axis=1) & ~chosen[longest]
        if not missing.any():
            return split(mesh, mesh.keys[chosen[mesh.edges]])
        chosen[longest[missing]] = True


def isolate(mesh: Subdivision, singular: np.ndarray) -> tuple[Subdivision, np.ndarray]:
    """Split until each leaf has at most one of these vertices, and is narrow as seen from it."""
    origins = np.arange(len(mesh))
    while True:
        marked = np.isin(mesh.vertices, singular)
        wanted = marked[:, mesh.pairs].all(axis=2)
        if mesh.dim == 2 and not wanted.any():
            wanted = marked & (angles(mesh) > WIDEST_ANGLE)
        if not wanted.any():
            return mesh, origins
        mesh, sources = split(mesh, mesh.keys[wanted])
        origins = origins[sources]


def grade(mesh: Subdivision, layers: np.ndarray) -> tuple[Subdivision, np.ndarray]:
    """Halve the edges at each vertex as often as `layers` says. Shapes repeat, so none degrade."""
    origins = np.arange(len(mesh))
    for layer in range(layers.max()):
        graded = np.isin(mesh.vertices, np.flatnonzero(layers > layer))
        mesh, sources = split(mesh, mesh.keys[graded[:, mesh.pairs].any(axis=2)])
        origins = origins[sources]
    return mesh, origins


def angles(mesh: Subdivision) -> np.ndarray:
    """The angles of triangles at their vertices, by the law of cosines."""
    after, before = (np.roll(mesh.spans, shift, axis=1) for shift in (1, 2))
    cosines = (after**2 + before**2 - mesh.spans**2) / (2 * after * before)
    return np.arccos(cosines.clip(-1, 1))


def insert(mesh: Subdivision, parent: int, reference: np.ndarray) -> tuple[Subdivision, int]:
    """Make a point of one of the user's cells a vertex. Returns its number, not the old leaves."""
    while True:
        (leaf,), (point,) = mesh.locate(np.array([parent]), reference[None])
        weights = np.append(1 - point.sum(), point)
        weights[weights < COINCIDENT * np.abs(mesh.inverse_frames[leaf]).max()] = 0
        weights[weights.argmax()] += 1 - weights.sum()
        support = np.flatnonzero(weights)
        if len(support) == 1:
            return mesh, int(mesh.vertices[leaf, support[0]])
        if mesh.dim > 1 and weights[support].min() < WELL_INSIDE:
            wanted = np.zeros(mesh.keys.shape, dtype=bool)
            wanted[leaf] = True
            mesh, _ = refine(mesh, wanted)
            continue
        # Cut towards the point from the heaviest vertex, until one vertex carries all weight.
        ends = mesh.vertices[leaf, support[np.argsort(weights[support], kind="stable")]]
        shares = np.sort(weights[support])
        vertex, carried = ends[0], shares[0]
        for end, share in zip(ends[1:], shares[1:], strict=True):
            key = edge_key(vertex, end)
            carried += share
            fraction = share / carried if edge_ends(key)[1] == end else 1 - share / carried
            mesh, _ = split(mesh, np.array([key]), fraction)
            vertex = len(mesh.x) - 1
        return mesh, int(vertex)
