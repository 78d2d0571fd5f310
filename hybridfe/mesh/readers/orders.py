"""Reordering the nodes of a cell from a file's order to Basix's."""

from typing import Literal

import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dmesh
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from hybridfe.mesh.readers.blocks import (
    Block,
    node_count,
    node_layout,
    quadratic_nodes,
    topology_of,
    vertex_count,
)
from hybridfe.runtime.errors import InputError

type Order = Literal["vtk", "basix"]

# The highest geometric degree that is recognized. No mesher writes a higher one.
HIGHEST_GEOMETRY = 10
# DOLFINx holds these shapes. The others are cut into simplices, which is done up to degree 2.
NATIVE_SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
CUT_SHAPES = ("prism", "pyramid")
# VTK, and nearly all other programs, list the vertices of a quadrilateral round it.
_FROM_ROUND = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
# The number of cells that are sampled to tell the node order of a whole block.
SAMPLED_CELLS = 200
# Another order replaces VTK's if its squared distances from a straight cell are smaller by more
# than this factor.
CLEAR_LEAD = 4.0


def vertices_of(shape: str, rows: np.ndarray, order: Order) -> np.ndarray:
    """Return the vertices of some cells or facets, in Basix's order."""
    if rows.shape[1] < vertex_count(shape):
        raise InputError(f"a {shape} has too few nodes")
    if order == "vtk" and shape in _FROM_ROUND:
        return rows[:, _FROM_ROUND[shape]].astype(np.int64)
    return rows[:, : vertex_count(shape)].astype(np.int64)


def ordered(shape: str, rows: np.ndarray, order: Order, x: np.ndarray) -> Block:
    """Return a file's cells as a block. Serendipity cells still lack their last nodes.

    Programs disagree on the order of higher-order nodes, even within one format. So the columns are
    matched with the places that they have in a straight cell. That is done for a whole block at
    once, and one to one, so that neither a sliver nor a thin curved wall misleads.
    """
    degree = _degree(shape, rows.shape[1])
    rows = rows.astype(np.int64)
    if order == "basix" and shape in NATIVE_SHAPES:
        return Block(shape, degree, rows)
    vertices = vertices_of(shape, rows, order)
    further = rows[:, vertices.shape[1] :]
    if degree == 1:
        return Block(shape, degree, vertices)
    misfits = _misfits(shape, degree, vertices, further, x)
    places, columns = linear_sum_assignment(misfits)
    usual = _usual_columns(shape, degree, len(places))
    if usual is not None:
        is_refuted = CLEAR_LEAD * misfits[places, columns].sum() < misfits[places, usual].sum()
        columns = columns if is_refuted else usual
    return Block(shape, degree, np.hstack([vertices, further[:, columns]]))


def _degree(shape: str, width: int) -> int:
    """Return the degree of the cells of a shape that have `width` nodes."""
    degrees = {}
    if shape in NATIVE_SHAPES:
        degrees = {node_count(shape, degree): degree for degree in range(1, 1 + HIGHEST_GEOMETRY)}
    if shape in NATIVE_SHAPES + CUT_SHAPES:
        serendipity = sum(map(len, topology_of(shape)[:2]))
        degrees |= {vertex_count(shape): 1, serendipity: 2, len(quadratic_nodes(shape)): 2}
    if width not in degrees:
        raise InputError(
            f"cells of type {shape} with {width} nodes are not supported: use order 1 or 2, or "
            "simplices, quadrilaterals or hexahedra with all their nodes "
            "(in gmsh, Mesh.SecondOrderIncomplete = 0)"
        )
    return degrees[width]


def _usual_columns(shape: str, degree: int, count: int) -> np.ndarray | None:
    """Return VTK's columns of the first `count` higher-order nodes; None if it sets no standard."""
    if degree == 2 and len(topology_of(shape)) == 4:  # each program has its own for these solids
        return None
    try:
        columns = cpp.io.perm_vtk(dmesh.CellType[shape], node_count(shape, degree))
    except RuntimeError:  # DOLFINx's table ends here
        return None
    corners = vertex_count(shape)
    return np.array(columns[corners : corners + count], dtype=np.int64) - corners


def _misfits(
    shape: str, degree: int, vertices: np.ndarray, further: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return how far each column of `further` nodes is from each place, (places, columns)."""
    corners = vertices.shape[1]
    if degree == 2:
        hats = np.array([np.isin(range(corners), own) / len(own) for own in quadratic_nodes(shape)])
    else:
        points = node_layout(shape, degree).points
        hats = np.asarray(node_layout(shape, 1).tabulate(0, points))[0, ..., 0]
    hats = hats[corners : corners + further.shape[1]]
    misfits = np.zeros((len(hats), len(hats)))
    for cell in range(0, len(further), 1 + len(further) // SAMPLED_CELLS):
        squares = cdist(hats @ x[vertices[cell]], x[further[cell]], "sqeuclidean")
        misfits += squares / (squares.max() or 1)
    return misfits
