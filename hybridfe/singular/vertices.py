"""The vertices at which the solution may be singular, read from the mesh and the form alone.

*Walls* are the boundary, the interfaces between materials, and lines with loads or conditions. A
vertex is a *candidate* unless it lies off the walls, or on one straight wall of one kind.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from hybridfe.fe import coefficients as co
from hybridfe.fe.cells import Patch
from hybridfe.fe.evaluate import Reader
from hybridfe.fe.locate import locate
from hybridfe.fe.program import UNKNOWN, Program
from hybridfe.fe.regions import connected_regions, signature
from hybridfe.fe.rules import facet_vertices, sample_rule
from hybridfe.fe.setting import Setting
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.refinement import insert
from hybridfe.mesh.subdivision import (
    Subdivision,
    cell_numbers,
    cell_vertices,
    edge_ends,
    replicated,
    undivided,
)
from hybridfe.parallel import anywhere, gathered, to_numpy
from hybridfe.singular.arcs import SMOOTH, lowest_exponents

# A wall that turns by less than this angle is straight, but for the rounding of its vertices.
STRAIGHT = 1e-10
# Where the kinks of a piecewise polynomial coefficient meet, the solution holds r² log r.
KINK_EXPONENT = 2.0
# A principal part that changes by less than this share with the gradient does not depend on it.
UNCHANGED = 1e-12
# With c h / k above this, a Robin term c u v turns from Dirichlet to Neumann at so small a radius
# that powers of r cannot follow, and its rounding swamps them.
LARGEST_BIOT = 30.0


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
        takes_powers: False if the principal part depends on the gradient, as a p-Laplacian's does.
            Small powers of r then have no finite energy, and graded leaves take their place.
        penalized: The vertices of facets with a very large Robin term, which are graded too.
    """

    geometry: Geometry
    exponents: np.ndarray
    candidates: np.ndarray
    loads: np.ndarray
    fixed: np.ndarray
    values: np.ndarray
    clashes: np.ndarray
    regions: np.ndarray
    takes_powers: bool
    penalized: np.ndarray

    @property
    def finite_energy(self) -> bool:
        return self.geometry.mesh.dim == 1 or not (self.clashes.any() or self.loads.any())

    @property
    def graded(self) -> np.ndarray:
        """The vertices that get graded leaves in place of powers."""
        return self.penalized | (not self.takes_powers)

    @property
    def unbounded(self) -> np.ndarray:
        """The numbers of the vertices round which a lift takes the infinite part of the energy."""
        if self.finite_energy or not self.takes_powers:
            return np.zeros(0, dtype=np.int64)
        return np.union1d(np.flatnonzero(self.clashes), np.flatnonzero(self.loads.any(axis=1)))


def survey(setting: Setting) -> Vertices:
    cells, components = setting.cells, setting.components
    corners = cell_vertices(cells)
    numbers = cell_numbers(cells)
    mesh, loads = _with_point_loads(
        setting, undivided(cells, corners, _stretches(setting)), numbers
    )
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
        exponents[candidates] = lowest_exponents(setting, geometry, candidates)
        kinked = corners[replicated(cells, _kinked_data(setting))]
        candidates[kinked] = True
        exponents[kinked] = np.minimum(exponents[kinked], KINK_EXPONENT)
    data = setting.data
    fixed, values, clashes = map(at_vertices, (data.fixed, data.values, data.clashes))
    clashes = clashes.any(axis=1)
    takes_powers = not _depends_on_gradient(setting)
    penalized = np.zeros(len(mesh.x), dtype=bool)
    penalized[corners[replicated(cells, _penalties(setting) @ cells.facet_incidence)]] = True
    return Vertices(
        geometry,
        exponents,
        candidates,
        loads,
        fixed,
        values,
        clashes,
        regions,
        takes_powers,
        penalized,
    )


def _centres(setting: Setting) -> list[Patch]:
    return [setting.cells.at_centres] if setting.cells.count else []


def _stretches(setting: Setting) -> np.ndarray:
    """For each cell a matrix S with S Sᵀ = A⁻¹, for its conductivity A; or their mean."""
    dim = setting.cells.dim
    parts = [np.einsum("nikil->nkl", setting.tensors_at(patch)) for patch in _centres(setting)]
    tensors = np.concatenate([np.zeros((0, dim, dim)), *parts])
    values, axes = np.linalg.eigh(tensors + tensors.mT)
    values[(values <= 0).any(axis=1)] = 1
    return replicated(setting.cells, axes * np.sqrt(values[:, :1] / values)[:, None])


def _penalties(setting: Setting) -> np.ndarray:
    """The (cell, facet) pairs on which a Robin term acts nearly as a Dirichlet condition."""
    cells = setting.cells
    biots = np.zeros(cells.facets.shape)
    if any(term.on_facets for term in setting.tangents):
        middles = facet_vertices(cells.type).mean(axis=1, keepdims=True)
        for patch in cells.patches_on(
            setting.facets_with_terms(), lambda facet: sample_rule(middles[facet], facet)
        ):
            for values in co.tangent_of(setting.tangents, setting.reader(patch)).values():
                biots[patch.cells, patch.rule.facet] += np.abs(to_numpy(values)).ravel()
    return biots * (cells.sizes / setting.conductivity)[:, None] > LARGEST_BIOT


def _depends_on_gradient(setting: Setting) -> bool:
    depends = False
    for patch in () if setting.problem.linear else _centres(setting):
        state = setting.space.jets(setting.guess, patch)
        tilted = state.clone()
        tilted[:, 1:] += 1 + state[:, 1:].abs()
        tangents = (co.tangent_of(setting.tangents, Reader(patch, s)) for s in (state, tilted))
        first, second = (
            to_numpy(co.principal_part(t, patch, setting.components)) for t in tangents
        )
        depends |= not np.allclose(first, second, rtol=UNCHANGED, atol=0, equal_nan=True)
    return anywhere(setting.comm, depends)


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


def _wall_labels(setting: Setting) -> np.ndarray:
    """For each (cell, facet) pair, a positive label of its kind of wall; zero off the walls."""
    cells = setting.cells
    volume = [(term.where, term.program) for term in setting.sources if not term.on_facets]
    materials = signature(cells, volume, np.zeros(cells.count, dtype=np.int64))
    kinds = setting.facet_data()
    walls = cells.exterior | cells.differs_across(materials)
    for where, _ in kinds:
        walls = walls | (where != 0)
    return np.where(walls, 1 + signature(cells, kinds, cells.exterior.astype(np.int64)), 0)


def _corners_of_walls(mesh: Subdivision, wall_labels: np.ndarray) -> np.ndarray:
    labels = mesh.on_edges(wall_labels)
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


def _kinked_data(setting: Setting) -> np.ndarray:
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
    return touched
