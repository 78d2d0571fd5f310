"""The lowest exponent at vertices of a plane mesh.

Near a vertex u ≈ r^λ ψ(θ), where −(k ψ')' = λ² k ψ on the arc round it. That scalar problem only
says where powers are needed and where they start, so a few digits are enough, and it serves systems
and anisotropic materials too.
"""

import numpy as np

from hybridfe.fe.setting import Setting
from hybridfe.mesh.geometry import Geometry, facet_slots
from hybridfe.mesh.subdivision import replicated
from hybridfe.parallel import gathered, to_numpy

# Elasticity's exponents lie below Laplace's: 0.54 against 0.67 in a free reentrant corner.
SYSTEM_FACTOR = 0.8
# Coefficients are read this far inside a leaf, where a switch that follows the mesh has flipped.
INSET = 1e-7
# Cubic elements on the arc, with the functions 1 − t, t, t (1 − t) and t (1 − t) (2t − 1).
ARC_STIFFNESS = np.array([[15, -15, 0, 0], [-15, 15, 0, 0], [0, 0, 5, 0], [0, 0, 0, 3]]) / 15
ARC_MASS = np.array([[140, 70, 35, -7], [70, 140, 35, 7], [35, 35, 14, 0], [-7, 7, 0, 2]]) / 420
# The λ of a vertex that is no candidate, and of the rows that stand for fixed ends of an arc.
SMOOTH = 10.0


def _sectors(setting: Setting, geometry: Geometry, chosen: np.ndarray) -> list[np.ndarray]:
    """Each leaf at each chosen vertex, in coordinates that make its material isotropic.

    Returns the vertex, the two edges there, the angle and the conductivity.
    """
    mesh, cells = geometry.mesh, setting.cells
    rows, slots = np.nonzero(chosen[mesh.vertices[geometry.own]])
    leaves = geometry.own[rows]
    others = facet_slots(2)[slots]
    apexes = mesh.reference[leaves, slots]
    rays = mesh.reference[leaves[:, None], others] - apexes[:, None]
    tensors = np.zeros((0, 2, 2))
    if len(leaves):
        patch = cells.scattered(geometry.owners[leaves], apexes + INSET * rays.sum(axis=1))
        tensors = np.einsum("nikil->nkl", setting.tensors_at(patch))
        rays = rays @ np.linalg.inv(to_numpy(patch.inverse[:, 0])).mT
    tensors = tensors + tensors.mT
    tensors[np.linalg.det(tensors) <= 0] = np.eye(2)
    products = rays @ np.linalg.inv(tensors) @ rays.mT
    cosines = products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1])
    parts = [
        mesh.vertices[leaves, slots],
        mesh.edges[leaves[:, None], others],
        np.arccos(cosines.clip(-1, 1)).clip(min=INSET),
        np.sqrt(np.linalg.det(tensors)),
    ]
    return [gathered(cells.comm, part) for part in parts]


def lowest_exponents(setting: Setting, geometry: Geometry, chosen: np.ndarray) -> np.ndarray:
    """The arc problems of the chosen vertices, in batches of equal size."""
    mesh = geometry.mesh
    vertices, edges, angles, conductivities = _sectors(setting, geometry, chosen)
    held = mesh.on_edges(replicated(setting.cells, (setting.boundary.ruling >= 0).any(axis=2)))
    # The nodes of all arcs, sorted by vertex: one for each edge, and two inside each sector.
    names = np.hstack([edges, len(held) + np.arange(edges.size).reshape(-1, 2)])
    span = len(held) + edges.size
    unique, nodes = np.unique(span * vertices[:, None] + names, return_inverse=True)
    sizes = np.bincount(unique // span, minlength=len(mesh.x))
    nodes = nodes.reshape(names.shape) - (np.cumsum(sizes) - sizes)[vertices, None]
    free = ~np.append(held, np.zeros(edges.size, dtype=bool))[names]
    both_free = free[:, :, None] & free[:, None]
    stiffness = (conductivities / angles)[:, None, None] * ARC_STIFFNESS * both_free
    mass = (conductivities * angles)[:, None, None] * ARC_MASS * both_free
    exponents = np.zeros(len(mesh.x))
    for size in np.unique(sizes[chosen]):
        batch = np.flatnonzero(sizes == size)
        own = sizes[vertices] == size
        arcs = np.searchsorted(batch, vertices[own])[:, None, None]
        matrices = np.zeros((2, len(batch), size, size))
        for matrix, parts in zip(matrices, (stiffness, mass), strict=True):
            np.add.at(matrix, (arcs, nodes[own, :, None], nodes[own, None]), parts[own])
        exponents[batch] = _lowest_roots(*matrices)
    return exponents[chosen] * (SYSTEM_FACTOR if setting.components > 1 else 1)


def _lowest_roots(stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The smallest λ with K ψ = λ² M ψ, other than that of a constant ψ. Empty rows are fixed."""
    arcs, fixed = np.nonzero(mass.diagonal(axis1=1, axis2=2) == 0)
    stiffness[arcs, fixed, fixed] = SMOOTH**2
    mass[arcs, fixed, fixed] = 1
    inverse = np.linalg.inv(np.linalg.cholesky(mass))
    squares = np.linalg.eigvalsh(inverse @ stiffness @ inverse.mT)
    lowest = np.where(np.isin(np.arange(len(mass)), arcs), squares[:, 0], squares[:, 1])
    return np.sqrt(lowest.clip(min=np.finfo(float).eps))
