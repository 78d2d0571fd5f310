"""Cutting wedges, pyramids and mixed cells into simplices.

Each cell, and each of its faces, is coned from its vertex with the lowest number. Two cells then
cut their common face alike, and a group is cut just as the mesh is.
"""

import numpy as np

# The vertices round each facet, in VTK's order.
_FACETS = {
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "prism": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}
# The number of vertices of each shape that can be cut, or needs no cut.
VERTICES = {
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "pyramid": 5,
    "prism": 6,
    "hexahedron": 8,
}
# From Basix's order to VTK's. gmsh's wedges and pyramids have VTK's already.
_ROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def simplices_of(shape: str, rows: np.ndarray, order: str = "vtk") -> tuple[str, np.ndarray]:
    """Return the shape and the rows of the simplices that some cells are cut into."""
    if shape not in _FACETS:
        return shape, rows
    rows = rows[:, _ROUND[shape]] if order == "basix" and shape in _ROUND else rows
    apexes = rows[:, : VERTICES[shape]].min(axis=1, keepdims=True)
    parts = []
    for facet in _FACETS[shape]:
        opposite = (rows[:, facet] != apexes).all(axis=1)
        bases = rows[opposite][:, facet]
        for base in _halves(bases) if len(facet) == 4 else [bases]:
            parts.append(np.hstack([apexes[opposite], base]))
    return "triangle" if shape == "quadrilateral" else "tetrahedron", np.vstack(parts)


def _halves(quadrilaterals: np.ndarray) -> list[np.ndarray]:
    """Return the two triangles of each quadrilateral that meet at its lowest vertex."""
    turns = (quadrilaterals.argmin(axis=1, keepdims=True) + np.arange(4)) % 4
    turned = np.take_along_axis(quadrilaterals, turns, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]
