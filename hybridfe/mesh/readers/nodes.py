"""The further nodes of curved cells: adding those that a file leaves out, and sharing them all.

Cells are in Basix's order here, in which the nodes of vertices, edges and faces follow each other.
"""

import basix
import numpy as np

from hybridfe.errors import InputError, place
from hybridfe.mesh.readers.distribute import node_layout, set_labels

# The nodes of the quadratic cells that have none on their faces or inside.
SERENDIPITY = {"quadrilateral": 8, "hexahedron": 20}
# Two nodes of one edge or face are the same within this share of its size, as in single precision.
SAME_PLACE = 1e-4


def completed(shape: str, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the nodes with which a complete cell has just the shape of each serendipity cell."""
    cell = basix.CellType[shape]
    points = np.asarray(node_layout(shape, 2).points)
    variants = basix.LagrangeVariant.equispaced, basix.DPCVariant.simplex_equispaced
    serendipity = basix.create_element(basix.ElementFamily.serendipity, cell, 2, *variants)
    known, missing = np.split(
        np.asarray(serendipity.tabulate(0, points))[0, ..., 0], [cells.shape[1]]
    )
    added = missing @ np.linalg.inv(known) @ x[cells]
    numbers = len(x) + np.arange(added.size // 3).reshape(added.shape[:2])
    return np.vstack([x, added.reshape(-1, 3)]), np.hstack([cells, numbers])


def shared(shape: str, degree: int, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give the cells at an edge or a face the same nodes there. DOLFINx would crash otherwise."""
    cell = basix.CellType[shape]
    element = node_layout(shape, degree)
    cells = cells.copy()
    for corners, columns in list(zip(basix.topology(cell), element.entity_dofs, strict=True))[1:-1]:
        if not columns[0]:
            continue
        vertices = cells[:, corners].reshape(-1, len(corners[0]))
        nodes = cells[:, columns].reshape(-1, len(columns[0]))
        _, first, labels = np.unique(set_labels(vertices), return_index=True, return_inverse=True)
        theirs = nodes[first[labels]]
        rows = np.flatnonzero((np.sort(nodes) != np.sort(theirs)).any(axis=1))
        distances = np.linalg.norm(x[nodes[rows, :, None]] - x[theirs[rows, None]], axis=3)
        sizes = np.ptp(x[vertices[rows]], axis=1).max(axis=1)
        if len(apart := rows[distances.min(axis=2).max(axis=1) > SAME_PLACE * sizes]):
            raise InputError(
                f"two cells have common vertices near {place(x[nodes[apart[0], 0]])}, but other "
                "nodes between them: merge the nodes of the mesh, or save it with order 1"
            )
        nodes[rows] = np.take_along_axis(theirs[rows], distances.argmin(axis=2), axis=1)
        cells[:, columns] = nodes.reshape(len(cells), len(columns), -1)
    return cells
