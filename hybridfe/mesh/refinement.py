"""Choosing the edges to split: to refine leaves, to isolate singularities, or to insert a point.

A *leaf* is a simplex of a subdivision. The functions that split edges are collective. `refine`,
`isolate` and `grade` return the new subdivision, and for each new leaf the old leaf that held it.
"""

from collections.abc import Callable

import numpy as np

from hybridfe.mesh.simplex import barycentric_gradients
from hybridfe.mesh.subdivision import Subdivision, split
from hybridfe.runtime.parallel import anywhere, largest

# The widest angle of a leaf at a singular vertex or edge, by dimension. In wider leaves the angular
# polynomials converge slowly. Tetrahedra keep their right angles, since cutting those makes
# slivers.
WIDEST_ANGLE = {2: np.radians(75), 3: np.radians(95)}
# A point is inserted once each barycentric coordinate is 0 or ≥ WELL_INSIDE, to avoid slivers.
WELL_INSIDE = 0.12
# A point lies on a leaf's edge or vertex within this distance, in the parent's coordinates.
COINCIDENT = 1e-12


def refine(mesh: Subdivision, wanted: np.ndarray) -> tuple[Subdivision, np.ndarray]:
    """Split the edges `wanted`, (leaves, edges), after the longest edge of every leaf they touch.

    That is Rivara's closure, which keeps a triangle's angles above half of the first mesh's least.
    """
    if not anywhere(mesh.comm, wanted.any()):
        return mesh, np.arange(len(mesh))
    longest = mesh.edges[np.arange(len(mesh)), mesh.longest()]
    chosen = mesh.at_edges(wanted)
    while True:
        missing = chosen[mesh.edges].any(axis=1) & ~chosen[longest]
        if not anywhere(mesh.comm, missing.any()):
            return split(mesh, chosen)
        chosen[longest[missing]] = True
        chosen = mesh.shared_edges.combine(chosen, np.maximum)


def isolate(
    mesh: Subdivision,
    points: np.ndarray,
    ridges: Callable[[Subdivision], np.ndarray] | None = None,
) -> tuple[Subdivision, np.ndarray]:
    """Split until each leaf meets the singular set in one vertex or one edge, and is narrow there.

    Args:
        points: The singular vertices; in 3D, the corners. No leaf will have two.
        ridges: In 3D, a function that masks a subdivision's singular edges, (leaves, edges).
    """
    origins = np.arange(len(mesh))
    closure = mesh.dim == 3  # keeps tetrahedra in shape; repeated, it would never end at a corner
    while True:
        at_point = np.isin(mesh.vertices, points)
        wanted = at_point[:, mesh.pairs].all(axis=2)
        apexes = at_point
        if ridges is not None:
            apexes = ridges(mesh)
            at_ridge = mesh.at_vertices(apexes @ np.eye(4, dtype=bool)[mesh.pairs].any(axis=1))
            wanted |= (at_point | at_ridge[mesh.vertices])[:, mesh.pairs].all(axis=2) & ~apexes
        if mesh.dim > 1 and not anywhere(mesh.comm, wanted.any()):
            rows = np.flatnonzero(apexes.any(axis=1))
            wide = apexes[rows] & (angles(mesh, rows) > WIDEST_ANGLE[mesh.dim])
            wanted[rows] = wide if mesh.dim == 2 else wide[:, ::-1]  # the edge opposite
        if not anywhere(mesh.comm, wanted.any()):
            return mesh, origins
        mesh, sources = refine(mesh, wanted) if closure else split(mesh, mesh.at_edges(wanted))
        closure = False
        origins = origins[sources]


def grade(mesh: Subdivision, layers: np.ndarray) -> tuple[Subdivision, np.ndarray]:
    """Halve the edges at each vertex as often as `layers` says. Shapes repeat, so none degrade."""
    origins = np.arange(len(mesh))
    for layer in range(int(largest(mesh.comm, layers))):
        graded = np.isin(mesh.ends, np.flatnonzero(layers > layer))
        mesh, sources = split(mesh, graded.any(axis=1))
        origins = origins[sources]
    return mesh, origins


def angles(mesh: Subdivision, leaves: np.ndarray) -> np.ndarray:
    """Return the angles of triangles at their vertices, or of tetrahedra at their edges.

    The angles are measured in the coordinates that make the material isotropic.
    """
    corners = mesh.x[mesh.vertices[leaves]]
    edges = (corners[:, 1:] - corners[:, :1]) @ mesh.stretches[mesh.parents[leaves]]
    normals = barycentric_gradients(mesh.dim) @ np.linalg.inv(edges).mT
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    # The two facets that meet there lie opposite the other vertices.
    first, second = (mesh.pairs if mesh.dim == 2 else mesh.pairs[::-1]).T
    return np.arccos(-(normals[:, first] * normals[:, second]).sum(axis=2).clip(-1, 1))


def insert(
    mesh: Subdivision, parents: np.ndarray, reference: np.ndarray
) -> tuple[Subdivision, int]:
    """Make a point a vertex, and return the new subdivision and the name of that vertex.

    One rank lists the point's cell and its reference coordinates. The others pass empty arrays.
    """
    while True:
        leaves, points = mesh.locate(parents, reference)
        found = [_support(mesh, leaf, point) for leaf, point in zip(leaves, points, strict=True)]
        ((ends, shares),) = mesh.comm.allreduce(found)
        if len(ends) == 1:
            return mesh, int(ends[0])
        if mesh.dim > 1 and shares[0] < WELL_INSIDE:
            wanted = np.zeros(mesh.edges.shape, dtype=bool)
            wanted[leaves] = True
            mesh, _ = refine(mesh, wanted)
            continue
        # Cut towards the point from the lightest vertex, until one vertex carries all weight.
        name = ends[0]
        carried = shares[0]
        for end, share in zip(ends[1:], shares[1:], strict=True):
            carried += share
            pair = np.sort([name, end])
            chosen = (mesh.unshifted(mesh.names[mesh.ends]) == mesh.unshifted(pair)).all(axis=1)
            mesh, _ = split(mesh, chosen, share / carried if end > name else 1 - share / carried)
            name = (mesh.name_count - 1) * mesh.copies + pair[0] % mesh.copies
        return mesh, int(name)


def _support(mesh: Subdivision, leaf: int, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the names of the vertices with nonzero barycentric weights, and those weights.

    The lightest vertex comes first.
    """
    weights = np.append(1 - point.sum(), point)
    weights[weights < COINCIDENT * np.abs(mesh.inverse_frames[leaf]).max()] = 0
    weights[weights.argmax()] += 1 - weights.sum()
    order = np.argsort(weights, kind="stable")[-np.count_nonzero(weights) :]
    return mesh.names[mesh.vertices[leaf, order]], weights[order]
