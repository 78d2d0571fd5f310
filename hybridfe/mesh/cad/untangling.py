"""Keeping curved cells from folding, by moving what is free to move.

A boundary that bulges into a thin cell turns its Jacobian negative. Inner vertices then give way,
and inner edges bend along. They bend as parabolas, which costs the cells' maps no smoothness.
"""

from dataclasses import replace
from itertools import combinations

import basix
import numpy as np
from scipy.optimize import minimize

from hybridfe.mesh.cad.curving import Carrier
from hybridfe.mesh.cad.simplices import SHAPES, CurvedMesh, barycentric, lagrange

# Jacobians are sampled on a lattice with the degree plus EXTRA_PARTS parts along each edge.
EXTRA_PARTS = 2
# A cell below DOUBTFUL_QUALITY may fold between the lattice's points. It is sampled again, with the
# degree plus CLOSER_PARTS parts.
DOUBTFUL_QUALITY = 0.2
CLOSER_PARTS = 6
# The stiffness of the spring that holds each free point, beside a unit penalty on the Jacobians.
SPRING = 4e-3
# The optimizer stops after ITERATIONS steps, or at one that gains less than the share LEAST_GAIN.
ITERATIONS = 60
LEAST_GAIN = 1e-3
# The number of cells whose Jacobians fit in a processor's cache.
CELLS_AT_ONCE = 200


def _lattice(mesh: CurvedMesh, extra: int = EXTRA_PARTS) -> np.ndarray:
    kind = basix.LatticeType.equispaced
    return np.asarray(basix.create_lattice(SHAPES[mesh.dim], mesh.degree + extra, kind, True))


def _jacobians(mesh: CurvedMesh, cells: np.ndarray, extra: int = EXTRA_PARTS) -> np.ndarray:
    """Return ∂x/∂X on the lattice, (X, x, cells, points)."""
    element = lagrange(mesh.dim, mesh.degree)
    slopes = np.asarray(element.tabulate(1, _lattice(mesh, extra)))[1:, ..., 0]
    nodes = mesh.points(mesh.cells[cells], np.asarray(element.points))[..., : mesh.dim]
    return (nodes - nodes[:, :1]).transpose(2, 0, 1).copy() @ slopes[:, None].mT


def _cofactors(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of the determinants by the entries, and the determinants."""
    dim = len(matrices)
    cofactors = np.empty_like(matrices)
    for i, j in np.ndindex(dim, dim):
        (a, b), (c, d) = ([(k + 1) % dim, (k + 2) % dim] for k in (i, j))
        if dim == 2:
            cofactors[i, j] = (-1) ** (i + j) * matrices[a, c]
        else:
            cofactors[i, j] = matrices[a, c] * matrices[b, d] - matrices[a, d] * matrices[b, c]
    return cofactors, (matrices[0] * cofactors[0]).sum(axis=0)


def qualities(mesh: CurvedMesh) -> np.ndarray:
    """Return each cell's least Jacobian over its largest; it is negative if the cell folds."""
    bent = np.zeros(len(mesh.cells), dtype=bool)
    for size, bends in mesh.bends.items():
        for slots in combinations(range(mesh.dim + 1), size):
            bent |= bends.any(axis=(1, 2))[mesh.entities[size].find(mesh.cells[:, slots])]
    found = np.where(bent, 1, mesh.signs * np.sign(mesh.determinants))
    for extra in EXTRA_PARTS, CLOSER_PARTS:
        for cells in np.array_split(np.flatnonzero(bent), 1 + bent.sum() // CELLS_AT_ONCE):
            volumes = mesh.signs[cells, None] * _cofactors(_jacobians(mesh, cells, extra))[1]
            found[cells] = np.minimum(found[cells], volumes.min(1) / np.abs(volumes).max(1))
        bent &= (found > 0) & (found < DOUBTFUL_QUALITY)
    return found


def freedoms(mesh: CurvedMesh, carriers: list[Carrier], pinned: np.ndarray) -> np.ndarray:
    """Return, for each vertex and then each edge, the projector onto the ways that it may move.

    An edge may bend within a plane face, unless both of its ends are `pinned` vertices.
    """
    count = len(mesh.x)
    edges = mesh.entities[2]
    projectors = np.tile(np.eye(3), (count + len(edges.rows), 1, 1))
    for carrier in sorted(carriers, key=lambda carrier: -carrier.dim):
        in_plane = np.zeros((3, 3))
        if carrier.dim == 2 and carrier.is_flat:
            tangents = carrier.tangents(np.zeros(2))[0]
            in_plane = np.linalg.pinv(tangents) @ tangents
        projectors[count + edges.find(carrier.edges)] = in_plane
        projectors[carrier.rows] = 0
    projectors[pinned] = 0
    projectors[count:][np.isin(edges.rows, pinned).all(axis=1)] = 0
    return projectors[:, : mesh.dim, : mesh.dim]


def untangled(mesh: CurvedMesh, poor: np.ndarray, projectors: np.ndarray, aim: float) -> CurvedMesh:
    """Move the free parts of the `poor` cells, to bring all Jacobians up to a share of their mean.

    Args:
        projectors: The ways in which each vertex and each edge may move, as from `freedoms`.
        aim: The share of a cell's mean Jacobian that its least Jacobian should reach.
    """
    dim = mesh.dim
    pairs = list(combinations(range(dim + 1), 2))
    edges = [len(mesh.x) + mesh.entities[2].find(mesh.cells[:, pair]) for pair in pairs]
    # A handle is a vertex or the middle of an edge.
    handles = np.column_stack([mesh.cells, *edges])
    free = np.intersect1d(handles[poor], np.flatnonzero(projectors.any(axis=(1, 2))))
    if not len(free):
        return mesh
    cells = np.flatnonzero(np.isin(handles, free).any(axis=1))
    handles = handles[cells]
    start = _jacobians(mesh, cells)
    means = np.abs(_cofactors(start)[1]).mean(axis=1) * mesh.signs[cells]
    # Each handle moves in units of what would lift a flat one of its cells to the aim.
    heights = np.full(len(projectors), np.inf)
    np.minimum.at(heights, handles, (np.abs(means) / mesh.sizes[cells] ** (dim - 1))[:, None])
    scaled = aim * heights[free, None, None] * projectors[free]
    slopes = _handle_slopes(mesh, pairs)

    def moves(unknowns: np.ndarray) -> np.ndarray:
        found = np.zeros((len(projectors), dim))
        found[free] = (scaled @ unknowns.reshape(-1, dim, 1))[..., 0]
        return found

    def penalty(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        shifts = moves(unknowns).T[:, handles]
        cofactors, volumes = _cofactors(start + shifts @ slopes[:, None])
        deficits = (1 - volumes / (aim * means[:, None])).clip(min=0)
        forces = cofactors * (deficits / (aim * means[:, None])) @ slopes[:, None].mT
        gradient = np.zeros((len(projectors), dim))
        np.add.at(gradient, handles, forces.sum(axis=0).transpose(1, 2, 0))
        gradient = SPRING * unknowns - (gradient[free, None] @ scaled).ravel()
        return (np.square(deficits).sum() + SPRING * unknowns @ unknowns) / 2, gradient

    options = {"maxiter": ITERATIONS, "ftol": LEAST_GAIN}
    best = minimize(
        penalty, np.zeros(dim * len(free)), jac=True, method="L-BFGS-B", options=options
    )
    shifts = np.pad(moves(best.x), ((0, 0), (0, 3 - dim)))
    bends = mesh.bends[2].copy()
    bends[:, 0] += 4 * shifts[len(mesh.x) :]
    return replace(mesh, x=mesh.x + shifts[: len(mesh.x)], bends=mesh.bends | {2: bends})


def _handle_slopes(mesh: CurvedMesh, pairs: list[tuple[int, int]]) -> np.ndarray:
    """Return the gradients of the hats λ and the parabolas 4 λ μ: (dim, handles, points)."""
    coordinates = barycentric(_lattice(mesh)).T
    hats = np.column_stack([-np.ones(mesh.dim), np.eye(mesh.dim)])[..., None] + 0 * coordinates
    first, second = np.transpose(pairs)
    parabolas = coordinates[first] * hats[:, second] + coordinates[second] * hats[:, first]
    return np.concatenate([hats, 4 * parabolas], axis=1)
