"""The vertices at which the solution may be singular, read from the mesh and the form alone.

*Walls* are the boundary, the interfaces between materials, and lines with loads or conditions. A
vertex is a *candidate* unless it lies off the walls, or on one straight wall of one kind. Near it
u ≈ r^λ ψ(θ), where −(k ψ')' = λ² k ψ on the arc round it. The lowest λ of that scalar problem only
sets where the powers start, so two digits are enough, and it serves systems too.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from hybridfe.fe.locate import locate
from hybridfe.fe.program import UNKNOWN, Program
from hybridfe.fe.regions import connected_regions, signature
from hybridfe.fe.setting import Setting
from hybridfe.mesh.geometry import Geometry, facet_slots
from hybridfe.mesh.refinement import insert
from hybridfe.mesh.subdivision import (
    Subdivision,
    cell_numbers,
    cell_vertices,
    edge_ends,
    replicated,
    undivided,
)
from hybridfe.parallel import gathered, to_numpy

# A wall that turns by less than this angle is straight, but for the rounding of its vertices.
STRAIGHT = 1e-10
# Elasticity's exponents lie below Laplace's: 0.54 against 0.67 in a free reentrant corner.
SYSTEM_FACTOR = 0.8
# Coefficients are read this far inside a leaf, where a switch that follows the mesh has flipped.
INSET = 1e-7
# Quadratic elements on the arc: its two ends, and the bubble.
ARC_STIFFNESS = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1 / 3]])
ARC_MASS = np.array([[1 / 3, 1 / 6, 1 / 12], [1 / 6, 1 / 3, 1 / 12], [1 / 12, 1 / 12, 1 / 30]])
# The λ of a vertex that is no candidate, and of the rows that stand for fixed ends of an arc.
SMOOTH = 10.0


@dataclass(frozen=True)
class Vertices:
    """The first subdivision, in which every point load has a vertex, and what is known there.

    Attributes:
        exponents: The lowest λ at each vertex; `SMOOTH` unless it is a candidate.
        candidates: Where the walls, or data in a finite element space, allow a singularity.
        loads: The point load at each vertex, (vertices, components).
        fixed, values: The Dirichlet data at the user's vertices, (user's vertices, components).
        clashes: Where those data jump.
        regions: For this rank's cells, the numbers of the parts into which the walls cut them.
    """

    geometry: Geometry
    exponents: np.ndarray
    candidates: np.ndarray
    loads: np.ndarray
    fixed: np.ndarray
    values: np.ndarray
    clashes: np.ndarray
    regions: np.ndarray

    @property
    def unbounded(self) -> np.ndarray:
        """The numbers of the vertices round which the energy is infinite."""
        if self.geometry.mesh.dim == 1:
            return np.zeros(0, dtype=np.int64)
        return np.union1d(np.flatnonzero(self.clashes), np.flatnonzero(self.loads.any(axis=1)))


def survey(setting: Setting) -> Vertices:
    cells, components = setting.cells, setting.components
    corners = cell_vertices(cells)
    numbers = cell_numbers(cells)
    mesh, loads = _with_point_loads(setting, undivided(cells, corners), numbers)
    geometry = Geometry(cells, numbers, mesh)

    def at_vertices(at_dofs: np.ndarray) -> np.ndarray:
        dofs = setting.space.dofs[:, : corners.shape[1] * components]
        values = np.zeros((corners.max() + 1, components), dtype=at_dofs.dtype)
        values[corners.ravel()] = replicated(cells, at_dofs[dofs]).reshape(-1, components)
        return values

    candidates = np.zeros(len(mesh.x), dtype=bool)
    exponents = np.full(len(mesh.x), SMOOTH)
    labels = _wall_labels(setting)
    regions, _ = connected_regions(cells, labels > 0)
    if cells.dim == 2:
        candidates = _corners_of_walls(mesh, replicated(cells, labels))
        exponents[candidates] = _lowest_exponents(setting, geometry, candidates)
        candidates[corners] |= _kinked_data(setting, corners)
    data = setting.data
    fixed, values, clashes = map(at_vertices, (data.fixed, data.values, data.clashes))
    clashes = clashes.any(axis=1)
    return Vertices(geometry, exponents, candidates, loads, fixed, values, clashes, regions)


def _with_point_loads(
    setting: Setting, mesh: Subdivision, numbers: np.ndarray
) -> tuple[Subdivision, np.ndarray]:
    vertices = np.zeros(len(setting.load_points), dtype=np.int64)
    if len(vertices):
        held = locate(setting.cells, setting.load_points)
        parts = (held.rows, numbers[held.cells], held.reference)
        rows, parents, reference = (gathered(setting.comm, part) for part in parts)
        for n in np.argsort(rows):
            mesh, vertices[rows[n]] = insert(mesh, parents[n], reference[n])
    loads = np.zeros((len(mesh.x), setting.components))
    for vertex, load in zip(vertices, setting.problem.point_loads, strict=True):
        loads[vertex] += setting.sign * np.ravel(load.value)
    return mesh, loads


def _on_edges(mesh: Subdivision, on_sides: np.ndarray) -> np.ndarray:
    """Values ≥ 0 on all (cell, facet) pairs, as the largest on each edge of the triangles."""
    values = np.zeros(mesh.edges.max() + 1, dtype=on_sides.dtype)
    leaves, facets = np.nonzero(mesh.sides >= 0)
    own = on_sides[mesh.parents[leaves], mesh.sides[leaves, facets]]
    np.maximum.at(values, mesh.edges[leaves, facets], own)
    return values


def _wall_labels(setting: Setting) -> np.ndarray:
    """For each (cell, facet) pair, a positive label of its kind of wall; zero off the walls."""
    cells = setting.cells
    volume = [(term.where, term.program) for term in setting.sources if not term.on_facets]
    materials = signature(cells, volume, np.zeros(cells.count, dtype=np.int64))
    kinds: list[tuple[np.ndarray, Program | None]] = [
        (term.where, term.program) for term in setting.sources if term.on_facets
    ]
    for condition in setting.boundary.conditions:
        value = condition.value if isinstance(condition.value, Program) else None
        kinds.append((condition.sides, value))
    walls = cells.exterior | cells.differs_across(materials)
    for where, _ in kinds:
        walls = walls | (where != 0)
    return np.where(walls, 1 + signature(cells, kinds, cells.exterior.astype(np.int64)), 0)


def _corners_of_walls(mesh: Subdivision, wall_labels: np.ndarray) -> np.ndarray:
    labels = _on_edges(mesh, wall_labels)
    lower, upper = edge_ends(np.unique(mesh.keys)[labels > 0])
    directions = mesh.x[upper] - mesh.x[lower]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ends = np.concatenate([lower, upper])
    turns = np.zeros_like(mesh.x)
    np.add.at(turns, ends, np.vstack([directions, -directions]))
    kinds = np.unique(np.column_stack([ends, np.tile(labels[labels > 0], 2)]), axis=0)[:, 0]
    several = np.bincount(kinds, minlength=len(mesh.x)) > 1
    branching = np.bincount(ends, minlength=len(mesh.x)) > 2
    return several | branching | (np.linalg.norm(turns, axis=1) > STRAIGHT)


def _kinked_data(setting: Setting, corners: np.ndarray) -> np.ndarray:
    """The (cell, vertex) pairs that touch data which are only piecewise polynomials."""

    def is_kinked(program: Program) -> bool:
        terminals = (leaf.terminal for leaf in program.leaves if leaf.terminal is not UNKNOWN)
        return any(
            isinstance(terminal, fem.Function) and terminal.ufl_element().embedded_superdegree > 0
            for terminal in terminals
        )

    cells = setting.cells
    parts = [(term.where != 0, term.program) for term in setting.sources]
    parts += [(condition.sides, condition.value) for condition in setting.boundary.conditions]
    touched = np.zeros(cells.vertices.shape, dtype=bool)
    for where, program in parts:
        if isinstance(program, Program) and is_kinked(program):
            touched |= where[:, None] if where.ndim == 1 else where @ cells.facet_incidence
    vertices = np.zeros(corners.max() + 1, dtype=bool)
    vertices[corners[replicated(cells, touched)]] = True
    return vertices[corners]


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


def _lowest_exponents(setting: Setting, geometry: Geometry, chosen: np.ndarray) -> np.ndarray:
    """The arc problems of the chosen vertices, in batches of equal size."""
    mesh = geometry.mesh
    vertices, edges, angles, conductivities = _sectors(setting, geometry, chosen)
    held = _on_edges(mesh, replicated(setting.cells, (setting.boundary.ruling >= 0).any(axis=2)))
    # The nodes of all arcs, sorted by vertex: one for each edge, and one inside each sector.
    names = np.column_stack([edges, len(held) + np.arange(len(edges))])
    span = len(held) + len(edges)
    unique, nodes = np.unique(span * vertices[:, None] + names, return_inverse=True)
    sizes = np.bincount(unique // span, minlength=len(mesh.x))
    nodes = nodes.reshape(names.shape) - (np.cumsum(sizes) - sizes)[vertices, None]
    free = ~np.append(held, np.zeros(len(edges), dtype=bool))[names]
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
