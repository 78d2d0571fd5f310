"""The vertices and edges at which the solution may be singular, read from the mesh and the form.

*Walls* are the boundary, the interfaces between materials, and lines with loads or conditions. A
vertex in the plane, or an edge in space, is a *candidate* unless it lies off the walls, or on one
straight wall of one kind. In space, the candidates among the vertices are the corners.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from hybridfe.errors import InputError
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.nodal import CLASH
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.forms.kernel import UNKNOWN, Kernel
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.locate import locate
from hybridfe.mesh.periodic import SHIFTS
from hybridfe.mesh.refinement import insert
from hybridfe.mesh.rules import facet_vertices, sample_rule
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.mesh.tiling import cell_numbers, undivided, vertex_names
from hybridfe.parallel import anywhere, largest, to_numpy
from hybridfe.singular.arcs import SMOOTH, lowest_exponents
from hybridfe.singular.hinges import SHARP, STRAIGHT, corners_of, hinges_of, turns_of_walls
from hybridfe.singular.regions import connected_regions, wall_labels

# Elasticity's exponents lie below Laplace's: 0.54 against 0.67 in a free reentrant corner.
SYSTEM_FACTOR = 0.8
# Where a curved wall is faceted, the distance of λ from 1 grows instead, by up to this factor.
SYSTEM_BEND = 2.0
# Above this exponent a free edge is convex, and as weak in elasticity as for a scalar.
CONVEX = 1.5
# Where the kinks of a piecewise polynomial coefficient meet, the solution holds r² log r.
KINK_EXPONENT = 2.0
# A principal part that changes by less than this share with the gradient does not depend on it.
UNCHANGED = 1e-12
# With c h / k above this, a Robin term c u v turns from Dirichlet to Neumann at so small a radius
# that powers of r cannot follow, and its rounding swamps them.
LARGEST_BIOT = 30.0
# A conductivity vanishes at a vertex if, this share of a cell inside, it is below that share of
# its size at another.
BESIDE_VERTEX = 1e-6
VANISHING = 1e-4


@dataclass(frozen=True)
class Vertices:
    """The first subdivision, in which every point load has a vertex, and what is known there.

    Attributes:
        exponents: The lowest λ at each vertex; `SMOOTH` unless it is a candidate.
        candidates: Where the walls, or data in a finite element space, allow a singularity.
        ridges: In 3D, the lowest λ along each edge of each of the user's cells.
        creases: Which of those edges are sharp, unlike the edges of a faceted surface.
        loads: The point load at each vertex, (vertices, components).
        fixed, values: The Dirichlet data at the user's vertices, (user's vertices, components).
        clashes: Where those data jump.
        regions: For this rank's cells, the numbers of the parts into which the walls cut them.
        takes_powers: False if the principal part depends on the gradient, as a p-Laplacian's does.
            Small powers of r then have no finite energy.
        powerless: The vertices of facets with a very large Robin term; and those at which the
            conductivity vanishes, as on an axis, so that the energy does not bound small powers.
    """

    geometry: Geometry
    exponents: np.ndarray
    candidates: np.ndarray
    ridges: np.ndarray
    creases: np.ndarray
    loads: np.ndarray
    fixed: np.ndarray
    values: np.ndarray
    clashes: np.ndarray
    regions: np.ndarray
    takes_powers: bool
    powerless: np.ndarray

    @cached_property
    def finite_energy(self) -> bool:
        """Collective."""
        mesh = self.geometry.mesh
        return mesh.dim == 1 or not anywhere(mesh.comm, self.clashes.any() or self.loads.any())

    @cached_property
    def bounded(self) -> bool:
        """Whether sigmoids take the place of powers, as they may in 3D. Collective."""
        mesh = self.geometry.mesh
        return mesh.dim == 3 and anywhere(mesh.comm, self.powerless.any() or not self.takes_powers)

    def graded(self, count: int) -> np.ndarray:
        """Which of a subdivision's vertices get graded leaves in place of powers, below 3D."""
        graded = np.pad(self.powerless, (0, count - len(self.powerless))) | (not self.takes_powers)
        return graded & (self.geometry.mesh.dim < 3)

    @property
    def unbounded(self) -> np.ndarray:
        """The numbers of the vertices round which a lift takes the infinite part of the energy."""
        if self.geometry.mesh.dim == 1 or not self.takes_powers:
            return np.zeros(0, dtype=np.int64)
        return np.union1d(np.flatnonzero(self.clashes), np.flatnonzero(self.loads.any(axis=1)))


class _Features(NamedTuple):
    """The fields of `Vertices` that tell where the solution may be singular."""

    candidates: np.ndarray
    exponents: np.ndarray
    ridges: np.ndarray
    creases: np.ndarray


def survey(compiled: CompiledProblem) -> Vertices:
    """Collective."""
    cells = compiled.cells
    numbers = cell_numbers(cells)
    names = vertex_names(cells, numbers)
    seams = compiled.seams
    if seams is not None:
        names = -seams.largest(cells.comm, -names) * SHIFTS + seams.shifts
    mesh = undivided(cells, names, _stretches(compiled), 1 if seams is None else SHIFTS)
    mesh, loads = _with_point_loads(compiled, mesh)
    if cells.dim == 3:  # as a space will, which can then use the faces that are found here
        mesh = mesh.ordered(np.zeros(len(mesh.x), dtype=np.int64))
    geometry = Geometry(cells, numbers, mesh)
    # The vertices of each of the user's cells, in the subdivision.
    corners = np.searchsorted(mesh.names, names)
    labels = wall_labels(compiled, mesh)
    if cells.dim == 3:
        features = _solid_features(compiled, geometry, labels)
    else:
        features = _plane_features(compiled, geometry, labels, corners)
    penalized = penalties(compiled) @ cells.facet_incidence
    return Vertices(
        geometry=geometry,
        **features._asdict(),
        loads=loads,
        **_dirichlet_data(compiled, corners),
        regions=connected_regions(cells, labels > 0).numbers,
        takes_powers=not _depends_on_gradient(compiled),
        powerless=_among(mesh, corners[penalized | _degenerate(compiled)]),
    )


def _dirichlet_data(compiled: CompiledProblem, corners: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of `Vertices` that hold them. A condition holds at a vertex's twins too."""
    space = compiled.space
    data = compiled.data
    dofs = space.dofs[:, : corners.shape[1] * space.components].reshape(
        *corners.shape, space.components
    )
    fixed, values, clashes = data.fixed[dofs], data.values[dofs], data.clashes[dofs].any(axis=2)
    if (seams := compiled.seams) is not None:
        comm = compiled.comm
        high, low = (s * seams.largest(comm, np.where(fixed, s * values, -np.inf)) for s in (1, -1))
        fixed = np.isfinite(high)
        values = np.where(fixed, high, 0)
        if anywhere(comm, (high > low + CLASH * largest(comm, np.abs(data.values))).any()):
            raise InputError(
                "the Dirichlet data differ between the two sides of a periodic condition"
            )
        clashes = seams.largest(comm, clashes)

    def at_vertices(array: np.ndarray) -> np.ndarray:
        result = np.zeros((corners.max(initial=-1) + 1, *array.shape[2:]), dtype=array.dtype)
        result[corners] = array
        return result

    return {
        "fixed": at_vertices(fixed),
        "values": at_vertices(values),
        "clashes": at_vertices(clashes),
    }


def _among(mesh: Subdivision, listed: np.ndarray) -> np.ndarray:
    """Which vertices any rank has listed."""
    found = np.zeros(len(mesh.x), dtype=bool)
    found[listed] = True
    return mesh.shared_vertices.combine(found, np.maximum)


def _plane_features(
    compiled: CompiledProblem, geometry: Geometry, labels: np.ndarray, corners: np.ndarray
) -> _Features:
    """An interval has no candidates."""
    mesh = geometry.mesh
    no_edges = np.zeros((compiled.cells.count, 0))
    if mesh.dim == 1:
        nowhere = np.zeros(len(mesh.x), dtype=bool)
        return _Features(nowhere, np.full(len(mesh.x), SMOOTH), no_edges, no_edges)
    bent = turns_of_walls(mesh, labels) > STRAIGHT
    exponents = lowest_exponents(compiled, geometry, bent)
    if compiled.components > 1:
        exponents[bent] *= SYSTEM_FACTOR
    kinked = _among(mesh, corners[kinked_data(compiled)])
    exponents[kinked] = np.minimum(exponents[kinked], KINK_EXPONENT)
    return _Features(bent | kinked, exponents, no_edges, no_edges)


def _solid_features(compiled: CompiledProblem, geometry: Geometry, labels: np.ndarray) -> _Features:
    """A corner gets the lowest exponent of its edges."""
    mesh = geometry.mesh
    # The diagonals of a hexahedron's warped faces are no edges of the walls.
    turns = turns_of_walls(mesh, labels)
    turns[~mesh.at_edges(geometry.parent_edges >= 0)] = 0
    sharp = turns > SHARP
    exponents = lowest_exponents(compiled, geometry, turns > STRAIGHT)
    if compiled.components > 1:
        held = mesh.on_facets(compiled.boundary.held)
        free = ~mesh.at_edges(held[:, hinges_of(mesh).other].any(axis=2))
        faceted = ~sharp & (turns > STRAIGHT)
        exponents[faceted] = 1 + SYSTEM_BEND * (exponents[faceted] - 1)
        exponents[sharp & ~(free & (exponents > CONVEX))] *= SYSTEM_FACTOR
    corners = corners_of(mesh, sharp)
    # What is combined must be positive.
    deficits = (SMOOTH - exponents).clip(min=0)
    at_corners = SMOOTH - corners * mesh.at_vertices_of_edges(deficits)
    along = SMOOTH - geometry.on_parent_edges(deficits[mesh.edges])
    return _Features(corners, at_corners, along, geometry.on_parent_edges(sharp[mesh.edges]))


def _centres(compiled: CompiledProblem) -> list[CellBatch]:
    return [compiled.cells.at_centres] if compiled.cells.count else []


def _stretches(compiled: CompiledProblem) -> np.ndarray:
    """For each cell a matrix S with S Sᵀ = A⁻¹, for its conductivity A; or their mean."""
    dim = compiled.cells.dim
    parts = [np.einsum("nikil->nkl", compiled.tensors_at(batch)) for batch in _centres(compiled)]
    tensors = np.concatenate([np.zeros((0, dim, dim)), *parts])
    stretches = np.tile(np.eye(dim), (len(tensors), 1, 1))
    uneven = (tensors != tensors[:, :1, :1] * np.eye(dim)).any(axis=(1, 2))
    values, axes = np.linalg.eigh(tensors[uneven] + tensors[uneven].mT)
    values[(values <= 0).any(axis=1)] = 1
    stretches[uneven] = axes * np.sqrt(values[:, :1] / values)[:, None]
    return stretches


def penalties(compiled: CompiledProblem) -> np.ndarray:
    """The (cell, facet) pairs on which a Robin term acts nearly as a Dirichlet condition."""
    cells = compiled.cells
    biots = np.zeros(cells.facets.shape)
    if any(integral.on_facets for integral in compiled.jacobian):
        middles = facet_vertices(cells.type).mean(axis=1, keepdims=True)
        for batch in cells.batches_on(
            compiled.facets_with_terms(), lambda facet: sample_rule(middles[facet], facet)
        ):
            for values in co.tangent_of(compiled.jacobian, compiled.reader(batch)).values():
                biots[batch.cells, batch.rule.facet] += np.abs(to_numpy(values)).ravel()
    return biots * (cells.sizes / compiled.conductivity)[:, None] > LARGEST_BIOT


def _degenerate(compiled: CompiledProblem) -> np.ndarray:
    """The (cell, vertex) pairs on the boundary of a plane mesh where the conductivity vanishes."""
    cells = compiled.cells
    vanishes = np.zeros(cells.vertices.shape, dtype=bool)
    outer = np.zeros(cells.vertex_halo.size, dtype=bool)
    outer[cells.vertices[cells.exterior @ cells.facet_incidence]] = True
    outer = cells.vertex_halo.maximum(outer)
    beside = sample_rule(cells.corners + BESIDE_VERTEX * (cells.reference_centre - cells.corners))
    chosen = np.flatnonzero(outer[cells.vertices].any(axis=1) & (cells.dim == 2))
    for batch in cells.batches(chosen, beside):
        tangent = co.tangent_of(compiled.jacobian, compiled.reader(batch))
        sizes = to_numpy(co.stiffness_scale(tangent, batch, compiled.components).abs())
        vanishes[batch.cells] = sizes < VANISHING * sizes.max(axis=1, keepdims=True)
    return vanishes & outer[cells.vertices]


def _depends_on_gradient(compiled: CompiledProblem) -> bool:
    """Whether the principal part changes when the first guess is tilted. Collective."""
    depends = False
    for batch in () if compiled.linear else _centres(compiled):
        state = compiled.space.jets(compiled.guess, batch)
        tilted = state.clone()
        tilted[:, 1:] += 1 + state[:, 1:].abs()
        tangents = (co.tangent_of(compiled.jacobian, Reader(batch, s)) for s in (state, tilted))
        first, second = (
            to_numpy(co.principal_part(t, batch, compiled.components)) for t in tangents
        )
        depends |= not np.allclose(first, second, rtol=UNCHANGED, atol=0, equal_nan=True)
    return anywhere(compiled.comm, depends)


def _with_point_loads(
    compiled: CompiledProblem, mesh: Subdivision
) -> tuple[Subdivision, np.ndarray]:
    """The subdivision with a vertex at each point load, and the load at each vertex."""
    names = []
    if len(compiled.loads.points):
        held = locate(compiled.cells, compiled.loads.points)
        for row in range(held.total):
            own = held.rows == row
            mesh, name = insert(mesh, held.cells[own], held.reference[own])
            names.append(name)
    loads = np.zeros((len(mesh.x), compiled.components))
    for name, load in zip(names, compiled.problem.point_loads, strict=True):
        loads[mesh.names // mesh.copies == name // mesh.copies] += compiled.sign * np.ravel(
            load.value
        )
    return mesh, loads


def kinked_data(compiled: CompiledProblem) -> np.ndarray:
    """The (cell, vertex) pairs that touch data which are only piecewise polynomials."""

    def is_kinked(kernel: Kernel) -> bool:
        terminals = (entry.terminal for entry in kernel.inputs if entry.terminal is not UNKNOWN)
        return any(
            isinstance(terminal, fem.Function) and terminal.ufl_element().embedded_superdegree > 0
            for terminal in terminals
        )

    cells = compiled.cells
    parts = [(each.where != 0, each.kernel) for each in compiled.residual]
    parts += [(each.sides, each.kernel) for each in compiled.boundary.conditions if each.kernel]
    touched = np.zeros(cells.vertices.shape, dtype=bool)
    for where, kernel in parts:
        if is_kinked(kernel):
            touched |= where[:, None] if where.ndim == 1 else where @ cells.facet_incidence
    return touched
