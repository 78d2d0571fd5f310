"""Splitting cells from the inside, so that the curves and surfaces keep their edges and faces."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from hybridfe.mesh.cad.curving import Carrier
from hybridfe.mesh.cad.simplices import CurvedMesh, straight_mesh


def caps(mesh: CurvedMesh, carriers: list[Carrier]) -> np.ndarray:
    """Find the cells with an obtuse vertex whose edges all lie on the shape.

    If the shape is smooth there, the cell is flat at that vertex, however small it is.
    """
    edges = mesh.entities[2]
    outer = np.zeros(len(edges.rows), dtype=bool)
    outer[edges.find(np.vstack([carrier.edges for carrier in carriers]))] = True
    counts = np.zeros(mesh.cells.shape, dtype=np.int64)
    for pair in combinations(range(mesh.dim + 1), 2):
        counts[:, pair] += outer[edges.find(mesh.cells[:, pair]), None]
    corners = mesh.x[mesh.cells, : mesh.dim]
    normals = np.linalg.inv(np.pad(corners, ((0, 0), (0, 0), (0, 1)), constant_values=1))[:, :-1]
    # The facets at a vertex are those opposite the other vertices.
    obtuse = np.triu(normals.mT @ normals > 0, 1)
    at_vertices = obtuse.sum(axis=(1, 2))[:, None] > obtuse.sum(axis=1) + obtuse.sum(axis=2)
    return np.asarray(((counts == mesh.dim) & at_vertices).any(axis=1))


def split(
    mesh: CurvedMesh, carriers: list[Carrier], chosen: np.ndarray
) -> tuple[CurvedMesh, np.ndarray]:
    """Put a vertex on the longest inner edge of each chosen cell, or else at its centre.

    Returns:
        The new mesh, and the old cell that each of its cells lies in.
    """
    if not chosen.any():
        return mesh, np.arange(len(mesh.cells))
    outer = {pair for carrier in carriers for pair in map(tuple, carrier.edges.tolist())}
    x = list(mesh.x)
    origins = dict(zip(map(tuple, mesh.cells.tolist()), range(len(mesh.cells)), strict=True))
    stars = defaultdict(set)
    for cell in origins:
        for vertex in cell:
            stars[vertex].add(cell)
    for cell in map(tuple, mesh.cells[chosen].tolist()):
        if cell not in origins:  # it was split with a neighbour
            continue
        inner = [pair for pair in combinations(cell, 2) if pair not in outer]
        part = max(inner, key=lambda pair: np.linalg.norm(x[pair[0]] - x[pair[1]]), default=cell)
        for old in sorted(set.intersection(*(stars[vertex] for vertex in part)) & origins.keys()):
            origin = origins.pop(old)
            for replaced in part:
                new = (*(vertex for vertex in old if vertex != replaced), len(x))
                origins[new] = origin
                for vertex in new:
                    stars[vertex].add(new)
        x.append(mesh.x[list(part)].mean(axis=0))
    finer = straight_mesh(np.array(x), np.array(list(origins))).raised(mesh.degree)
    for size, bends in finer.bends.items():
        numbers = mesh.entities[size].find(finer.entities[size].rows)
        bends[numbers >= 0] = mesh.bends[size][numbers[numbers >= 0]]
    return finer, np.array(list(origins.values()))
