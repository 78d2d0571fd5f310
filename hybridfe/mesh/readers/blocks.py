"""Blocks of cells of one shape and degree, with their nodes in Basix's order.

In that order the vertices come first, and then the nodes of the edges, the faces and the interior.
"""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import basix
import numpy as np


class Block(NamedTuple):
    """Cells or facets of one `shape` and `degree`, as `rows` of nodes."""

    shape: str
    degree: int
    rows: np.ndarray


@cache
def topology_of(shape: str) -> list[list[list[int]]]:
    """Return the vertices of a cell's entities, by their dimension."""
    return [[[0]]] if shape == "point" else basix.topology(basix.CellType[shape])


def vertex_count(shape: str) -> int:
    return len(topology_of(shape)[0])


def node_count(shape: str, degree: int) -> int:
    """Return the number of nodes of a complete Lagrange cell."""
    return basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[shape], degree)


def node_layout(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element whose evenly spaced nodes are those of a file's cells."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


@cache
def quadratic_nodes(shape: str) -> list[list[int]]:
    """Return, for each node of a complete quadratic cell, the vertices whose centre it is."""
    entities = enumerate(topology_of(shape))
    return [corners for dim, own in entities for corners in own if len(corners) == 2**dim]


def set_labels(rows: np.ndarray) -> np.ndarray:
    """Label rows so that equal sets of vertices match, several times quicker than `np.unique`."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.diff(rows[order], axis=0).any(axis=1).cumsum()
    return labels


# The shape of a facet, by its number of vertices.
FACET_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def facets_among(blocks: list[Block], nodes: np.ndarray) -> list[Block]:
    """Return the boundary facets that some nodes cover; if they cover none, the inner ones.

    The nodes on a facet's edges count too, unless the set holds only vertices.
    """
    members = [np.isin(block.rows, nodes) for block in blocks]
    pairs = list(zip(blocks, members, strict=True))
    midside = any(member[:, vertex_count(block.shape) :].any() for block, member in pairs)
    covered = defaultdict(list)
    for block, member in pairs:
        for facet in topology_of(block.shape)[-2]:
            columns = facet + (_on_edges_of(facet, block) if midside else [])
            covered[len(facet)].append(block.rows[member[:, columns].all(axis=1)][:, facet])
    facets = [Block(FACET_SHAPES[size], 1, np.vstack(rows)) for size, rows in covered.items()]
    outer = []
    for block in facets:
        labels = set_labels(block.rows)
        outer.append(block._replace(rows=block.rows[np.bincount(labels)[labels] == 1]))
    return outer if any(len(block.rows) for block in outer) else facets


def _on_edges_of(facet: list[int], block: Block) -> list[int]:
    """Return the columns of a block that hold the nodes inside the edges of one facet."""
    vertices, edges = topology_of(block.shape)[:2]
    each = block.degree - 1
    own = [number for number, edge in enumerate(edges) if set(edge) <= set(facet)]
    return [len(vertices) + each * number + place for number in own for place in range(each)]
