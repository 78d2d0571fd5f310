"""The lowest exponent at the vertices of a plane mesh, or along the edges of a solid one.

Near such a hinge u ≈ r^λ ψ(θ), where −(k ψ')' = λ² k ψ on the arc round it. That scalar problem
only says where powers are needed and where they start, so a few digits are enough, and it serves
systems and anisotropic materials too.
"""

from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.sharing import Route, labels_of
from hybridfe.mesh.simplex import barycentric_gradients
from hybridfe.parallel import to_numpy
from hybridfe.singular.hinges import hinges_of

# Coefficients are read this far inside a leaf, where a switch that follows the mesh has flipped.
INSET = 1e-7
# Cubic elements on the arc, with the functions 1 − t, t, t (1 − t) and t (1 − t) (2t − 1).
ARC_STIFFNESS = np.array([[15, -15, 0, 0], [-15, 15, 0, 0], [0, 0, 5, 0], [0, 0, 0, 3]]) / 15
ARC_MASS = np.array([[140, 70, 35, -7], [70, 140, 35, 7], [35, 35, 14, 0], [-7, 7, 0, 2]]) / 420
# The λ of a vertex that is no candidate, and of the rows that stand for fixed ends of an arc.
SMOOTH = 10.0


class Sectors(NamedTuple):
    """One row for each leaf at each hinge, in coordinates that make its material isotropic.

    Attributes:
        sides: The two facets at the hinge, by the names of their further vertices.
        held: Whether those have a Dirichlet condition.
    """

    hinges: np.ndarray
    sides: np.ndarray
    held: np.ndarray
    angles: np.ndarray
    conductivities: np.ndarray


def lowest_exponents(
    compiled: CompiledProblem, geometry: Geometry, chosen: np.ndarray
) -> np.ndarray:
    """For the `chosen` hinges; `SMOOTH` for the others. Each arc is solved on one rank."""
    hinges = hinges_of(geometry.mesh)
    sectors = _sectors(compiled, geometry, chosen)
    names = hinges.shared.starts(chosen.astype(np.int64))[sectors.hinges]
    route = Route(compiled.comm, names % compiled.comm.size)
    met = Sectors(labels_of(route.send(names)), *map(route.send, sectors[1:]))
    exponents = np.full(len(chosen), SMOOTH)
    exponents[sectors.hinges] = route.reply(_solve_arcs(met)[met.hinges])
    return exponents


def _sectors(compiled: CompiledProblem, geometry: Geometry, chosen: np.ndarray) -> Sectors:
    """Those of this rank's leaves at the `chosen` hinges."""
    mesh = geometry.mesh
    dim = geometry.mesh.dim
    hinges = hinges_of(geometry.mesh)
    leaves, slots = np.nonzero(chosen[hinges.numbers])
    rows = leaves[:, None]
    other = hinges.other[slots]
    middles = mesh.reference[rows, hinges.own[slots]].mean(axis=1)
    inside = middles + INSET * (mesh.reference[rows, other] - middles[:, None]).sum(axis=1)
    # The normals of the two facets: the gradients of the barycentric coordinates opposite.
    normals = barycentric_gradients(dim)[other] @ np.linalg.inv(mesh.frames[leaves]).mT
    tensors = np.zeros((0, dim, dim))
    if len(leaves):
        batch = compiled.cells.scattered(mesh.parents[leaves], inside)
        tensors = np.einsum("nikil->nkl", compiled.tensors_at(batch))
        normals = normals @ to_numpy(batch.inverse[:, 0])
    tensors = tensors + tensors.mT
    tensors[np.linalg.det(tensors) <= 0] = np.eye(dim)
    products = normals @ tensors @ normals.mT
    cosines = -products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1])
    held = mesh.on_facets(compiled.boundary.held)
    names = mesh.names[mesh.vertices[rows, np.hstack([hinges.own[slots], other])]]
    return Sectors(
        hinges=hinges.numbers[leaves, slots],
        sides=mesh.unshifted(names)[:, -2:],
        held=held[rows, other[:, ::-1]],
        angles=np.arccos(cosines.clip(-1, 1)).clip(min=INSET),
        conductivities=np.linalg.det(tensors) ** (1 / dim),
    )


def _solve_arcs(sectors: Sectors) -> np.ndarray:
    """The exponent of each hinge, in batches of equal size. The hinges are numbered from zero."""
    hinges, sides, held, angles, conductivities = sectors
    # The nodes of all arcs, sorted by hinge: one for each facet, and two inside each sector.
    inner = sides.max(initial=0) + 1 + np.arange(sides.size).reshape(-1, 2)
    span = inner.max(initial=0) + 1
    keys = span * hinges[:, None] + np.hstack([sides, inner])
    unique, nodes = np.unique(keys, return_inverse=True)
    sizes = np.bincount(unique // span)
    nodes = nodes.reshape(keys.shape) - (np.cumsum(sizes) - sizes)[hinges, None]
    free = ~np.pad(held, ((0, 0), (0, 2)))
    both_free = free[:, :, None] & free[:, None]
    stiffness = (conductivities / angles)[:, None, None] * ARC_STIFFNESS * both_free
    mass = (conductivities * angles)[:, None, None] * ARC_MASS * both_free
    exponents = np.zeros(len(sizes))
    for size in np.unique(sizes):
        batch = np.flatnonzero(sizes == size)
        own = sizes[hinges] == size
        arcs = np.searchsorted(batch, hinges[own])[:, None, None]
        matrices = np.zeros((2, len(batch), size, size))
        for matrix, parts in zip(matrices, (stiffness, mass), strict=True):
            np.add.at(matrix, (arcs, nodes[own, :, None], nodes[own, None]), parts[own])
        exponents[batch] = _lowest_roots(*matrices)
    return exponents


def _lowest_roots(stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The smallest λ with K ψ = λ² M ψ, other than that of a constant ψ. Empty rows are fixed."""
    arcs, fixed = np.nonzero(mass.diagonal(axis1=1, axis2=2) == 0)
    stiffness[arcs, fixed, fixed] = SMOOTH**2
    mass[arcs, fixed, fixed] = 1
    inverse = np.linalg.inv(np.linalg.cholesky(mass))
    squares = np.linalg.eigvalsh(inverse @ stiffness @ inverse.mT)
    lowest = np.where(np.isin(np.arange(len(mass)), arcs), squares[:, 0], squares[:, 1])
    return np.sqrt(lowest.clip(min=np.finfo(float).eps))
