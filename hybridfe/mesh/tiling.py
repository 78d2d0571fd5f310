"""The first subdivision: the user's simplices, or their quadrilaterals and hexahedra cut up."""

from typing import NamedTuple

import numpy as np

from hybridfe.mesh.cells import Cells
from hybridfe.mesh.sharing import places_among_all
from hybridfe.mesh.subdivision import KEY_BITS, LENGTH_DIGITS, Subdivision
from hybridfe.runtime.parallel import offset

# The two ways to cut a quadrilateral into triangles. For each way, DIAGONALS has the affine
# function that vanishes on the cut and is positive in the second triangle.
HALVES = np.array([[[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [1, 2, 3]]])
DIAGONALS = np.array([[0.0, -1.0, 1.0], [-1.0, 1.0, 1.0]])
# The faces of a hexahedron that lie opposite its first vertex, and the axes along each.
FAR_FACES = np.array([[1, 3, 5, 7], [2, 3, 6, 7], [4, 5, 6, 7]])
FACE_AXES = np.array([[1, 2], [0, 2], [0, 1]])
# A hexahedron's tree: the root and nodes 1 and 2 find the largest coordinate, and nodes 3 to 6 cut
# the pyramid on that face. Two ways lead to the last pyramid. The tetrahedra are nodes 7 to 12.
LARGER_COORDINATES = np.array([[0.0, -1, 1, 0], [0, -1, 0, 1], [0, 0, -1, 1]])
PYRAMIDS = [0, 2, 1, 2]
HEXAHEDRON_CHILDREN = np.array([1, 3, 5, 7, 11, 9, 11, *[-1] * 6])


class Tiling(NamedTuple):
    """The simplices that each cell is cut into, and the tree of cuts that locates points in them.

    Attributes:
        slots: The local vertices of each simplex, (cells, simplices, dim + 1).
        planes: The cut at each node of the tree, (cells, nodes, dim + 1).
        children: The first child of each node, or −1. The simplices are the last nodes.
    """

    slots: np.ndarray
    planes: np.ndarray
    children: np.ndarray


def cell_numbers(cells: Cells) -> np.ndarray:
    """Return the index of each of this rank's cells among all cells in input order. Collective."""
    positions = offset(cells.comm, cells.count) + cells.all
    keys = cells.input_index.astype(np.int64).clip(min=0) << KEY_BITS | positions
    return places_among_all(cells.comm, keys)


def vertex_names(cells: Cells, numbers: np.ndarray) -> np.ndarray:
    """Number the vertices of this rank's cells by first appearance among all cells. Collective."""
    corners = len(cells.corners)
    first = np.full(cells.vertex_halo.size, cells.total * corners)
    appearances = corners * numbers[:, None] + np.arange(corners)
    np.minimum.at(first, cells.vertices.ravel(), appearances.ravel())
    return places_among_all(cells.comm, -cells.vertex_halo.maximum(-first))[cells.vertices]


def undivided(
    cells: Cells, names: np.ndarray, stretches: np.ndarray, copies: int = 1
) -> Subdivision:
    """Return the subdivision that has only the user's vertices, with `names` in each cell."""
    distinct, vertices = np.unique(names, return_inverse=True)
    vertices = vertices.reshape(names.shape)
    x = np.zeros((len(distinct), cells.dim))
    x[vertices] = cells.vertex_x
    tile = {"quadrilateral": _quadrilaterals, "hexahedron": _hexahedra}.get(cells.type.name)
    tiling = tile(cells, vertices) if tile else _simplices(cells)
    # The roots come first, and then the other nodes cell by cell.
    size = len(tiling.children)
    simplices = tiling.slots.shape[1]
    nodes = cells.count + (size - 1) * cells.all[:, None] + np.arange(-1, size - 1)
    nodes[:, 0] = cells.all
    planes = np.zeros((nodes.size, cells.dim + 1))
    children = np.zeros(nodes.size, dtype=np.int64)
    planes[nodes] = tiling.planes
    children[nodes] = np.where(tiling.children < 0, -1, nodes[:, tiling.children])

    slots = tiling.slots.reshape(-1, cells.dim + 1)
    parents = cells.all.repeat(simplices)
    sides = np.full(slots.shape, -1)
    for number, incidence in enumerate(cells.facet_incidence):
        on_facet = incidence[slots]
        sides[(on_facet.sum(axis=1, keepdims=True) == cells.dim) & ~on_facet] = number
    return Subdivision(
        comm=cells.comm,
        names=distinct,
        x=x,
        vertices=vertices[parents[:, None], slots],
        parents=parents,
        reference=cells.corners[slots],
        sides=sides,
        nodes=nodes[:, size - simplices :].ravel(),
        planes=planes,
        children=children,
        stretches=stretches,
        copies=copies,
    )


def _simplices(cells: Cells) -> Tiling:
    """Return the tiling in which each cell is its own only simplex."""
    slots = np.tile(np.arange(cells.dim + 1), (cells.count, 1, 1))
    return Tiling(slots, np.zeros(slots.shape), np.array([-1]))


def _quadrilaterals(cells: Cells, _: np.ndarray) -> Tiling:
    """Cut each quadrilateral into two triangles, along its shorter diagonal."""
    diagonals = np.linalg.norm(cells.vertex_x[:, :2] - cells.vertex_x[:, :1:-1], axis=2)
    cuts = ((diagonals[:, 1] / diagonals[:, 0]).round(LENGTH_DIGITS) < 1).astype(int)
    planes = np.pad(DIAGONALS[cuts, None], ((0, 0), (0, 2), (0, 0)))
    return Tiling(HALVES[cuts], planes, np.array([1, -1, -1]))


def _hexahedra(cells: Cells, vertices: np.ndarray) -> Tiling:
    """Cut each hexahedron into six tetrahedra that meet at its lowest-numbered vertex.

    Each face is cut through its own lowest vertex, so that the cells on both sides agree.
    """
    # The bits of a vertex's slot are its coordinates, so xor mirrors the lowest one to the origin.
    apexes = vertices.argmin(axis=1)
    faces = FAR_FACES ^ apexes[:, None, None]
    lowest = vertices[cells.all[:, None, None], faces].argmin(axis=2)
    cuts = np.isin(lowest, (1, 2)).astype(int)
    bases = np.take_along_axis(faces, HALVES[cuts].reshape(-1, 3, 6), axis=2).reshape(-1, 6, 3)
    slots = np.concatenate([np.tile(apexes[:, None, None], (1, 6, 1)), bases], axis=2)

    diagonals = np.zeros((cells.count, 3, 4))
    for face, axes in enumerate(FACE_AXES):
        diagonals[:, face, 1 + np.append(face, axes)] = DIAGONALS[cuts[:, face]]
    planes = np.zeros((cells.count, len(HEXAHEDRON_CHILDREN), 4))
    planes[:, :3] = LARGER_COORDINATES
    planes[:, 3:7] = diagonals[:, PYRAMIDS]
    mirrored = cells.corners[apexes, None]
    planes[..., 0] = (planes[..., 1:] * mirrored).sum(axis=2)
    planes[..., 1:] *= 1 - 2 * mirrored
    return Tiling(slots, planes, HEXAHEDRON_CHILDREN)
