"""Cutting wedges, pyramids and mixed cells of degree 1 or 2 into simplices.

Each cell, and each of its faces, is coned from its vertex with the lowest *rank*: its position in
one order of all nodes, not an MPI rank. Two cells then cut their common face alike, and a group is
cut just as the mesh is. The middle of each new edge is a node of the complete quadratic cell, so
quadratic cells give quadratic simplices on the same nodes.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hybridfe.mesh.readers.blocks import (
    Block,
    facets_among,
    quadratic_nodes,
    topology_of,
    vertex_count,
)

# The vertices round each facet. Their order sets that of the simplices, which checkpoints rely on.
_FACETS = {
    "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]],
    "pyramid": [[0, 1, 3, 2], [0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]],
    "prism": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 3, 2],
        [4, 5, 7, 6],
        [0, 1, 5, 4],
        [1, 3, 7, 5],
        [3, 2, 6, 7],
        [2, 0, 4, 6],
    ],
}


def node_ranks(count: int, blocks: list[Block], links: list[np.ndarray]) -> np.ndarray:
    """Return a rank for each of `count` nodes, by which periodic faces are cut alike.

    The ranks are the nodes' own numbers if those serve. Otherwise a node ranks beside its images.
    """
    numbers = np.arange(count)
    if all(_keeps_diagonals(count, blocks, link) for link in links):
        return numbers
    pairs = np.hstack(links)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return np.argsort(np.lexsort([numbers, connected_components(graph, directed=False)[1]]))


def _keeps_diagonals(count: int, blocks: list[Block], link: np.ndarray) -> bool:
    """Tell whether the nodes' numbers choose the same diagonals on both sides of a link."""
    images = np.arange(count)
    images[link[0]] = link[1]
    for shape, _, rows in facets_among(blocks, link[0]):
        if shape == "quadrilateral":
            # The corners 0 and 3 lie on one diagonal, and 1 and 2 on the other.
            own, theirs = (np.isin(each.argmin(axis=1), (0, 3)) for each in (rows, images[rows]))
            if (own != theirs).any():
                return False
    return True


def simplices_of(block: Block, ranks: np.ndarray) -> Block:
    """Return the simplices that a block is cut into. Quadratic cells must be complete."""
    if block.shape not in _FACETS:
        return block
    shape = "triangle" if block.shape == "quadrilateral" else "tetrahedron"
    parents, columns = _cones(block.shape, ranks[block.rows[:, : vertex_count(block.shape)]])
    if block.degree == 2:
        starts, ends = np.transpose(topology_of(shape)[1])
        columns = np.hstack([columns, _middles(block.shape)[columns[:, starts], columns[:, ends]]])
    return Block(shape, block.degree, block.rows[parents[:, None], columns])


def _cones(shape: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each simplex, and its vertices in that cell, from the vertices' ranks."""
    apexes = ranks.argmin(axis=1)
    parents = []
    simplices = []
    for facet in map(np.array, _FACETS[shape]):
        own = np.flatnonzero(~np.isin(apexes, facet))
        bases = [np.tile(facet, (len(own), 1))]
        if len(facet) == 4:  # its two triangles meet at its lowest vertex
            turned = facet[(ranks[own][:, facet].argmin(axis=1, keepdims=True) + np.arange(4)) % 4]
            bases = [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]
        parents += [own] * len(bases)
        simplices += [np.column_stack([apexes[own], base]) for base in bases]
    return np.concatenate(parents), np.vstack(simplices)


def _middles(shape: str) -> np.ndarray:
    """Return the node of a quadratic cell that lies midway between each two of its vertices."""
    middles = np.zeros((vertex_count(shape),) * 2, dtype=np.int64)
    for node, corners in enumerate(quadratic_nodes(shape)):
        middles[corners, corners[::-1]] = node  # in Basix's order, these pairs are the diagonals
    return middles
