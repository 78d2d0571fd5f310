"""The higher-order nodes of curved cells: adding those that a file omits, and merging repeats."""

import basix
import numpy as np

from hybridfe.mesh.readers.blocks import Block, node_layout, quadratic_nodes, set_labels
from hybridfe.runtime.errors import InputError, place

# Two nodes of one edge or face are the same within this share of its size, as in single precision.
SAME_PLACE = 1e-4


def completed(block: Block, x: np.ndarray) -> tuple[Block, np.ndarray]:
    """Add the nodes that serendipity cells lack, keeping their shape. Return block and nodes."""
    entities = quadratic_nodes(block.shape)
    missing = entities[block.rows.shape[1] :]
    if block.degree != 2 or not missing:
        return block, x
    centres = []
    for corners in missing:
        edges = [n for n, own in enumerate(entities) if len(own) == 2 and set(own) < set(corners)]
        straight = x[block.rows[:, corners]].mean(axis=1)
        # The edges along each axis of a face or a cell bulge its centre by their mean bulge.
        axes = np.log2(len(corners))
        centres.append(straight + axes * (x[block.rows[:, edges]].mean(axis=1) - straight))
    added = np.stack(centres, axis=1)
    numbers = len(x) + np.arange(added.size // 3).reshape(added.shape[:2])
    rows = np.hstack([block.rows, numbers])
    return block._replace(rows=rows), np.vstack([x, added.reshape(-1, 3)])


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
