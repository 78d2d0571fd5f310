"""The vertices and edges at which the solution may be singular, read from the mesh and the form.

*Walls* are the boundary, the interfaces between materials, and lines with loads or conditions. A
vertex in the plane, or an edge in space, is a *candidate* unless it lies off the walls, or on one
straight wall of one kind. In space, the candidates among the vertices are the corners.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.nodal import CLASH
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.forms.kernel import UNKNOWN, Kernel
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.rules import facet_vertices, sample_rule
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, largest, to_numpy
from hybridfe.singular import hinges
from hybridfe.singular.fans import fans_at
from hybridfe.singular.first import among, centres_of, first_geometry
from hybridfe.singular.lowest import BARELY_BOUNDED, NEAR_ONE, SMOOTH, lowest_exponents
from hybridfe.singular.regions import connected_regions, wall_labels
from hybridfe.singular.stand_in import Flaws, flaws_of

# Where the kinks of a piecewise polynomial coefficient meet, or where the curvature of a wall
# jumps, the solution holds r² log r.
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
        creases: Which of those edges belong to the part, unlike the slight bends of its mesh.
        loads: The point load at each vertex, (vertices, components).
        fixed, values: The Dirichlet data at the user's vertices, (user's vertices, components).
        clashes: Where those data jump.
        corners: The numbers of the vertices of each of the user's cells.
        regions: For this rank's cells, the numbers of the parts into which the walls cut them.
        takes_powers: False if the principal part depends on the gradient, as a p-Laplacian's does.
            Small powers of r then have no finite energy.
        plain: Whether the problem is linear with piecewise constant data. It is then singular at
            candidates alone.
        flaws: Those of the mesh as a picture of the part.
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
    corners: np.ndarray
    regions: np.ndarray
    takes_powers: bool
    powerless: np.ndarray
    plain: bool
    flaws: Flaws

    @cached_property
    def finite_energy(self) -> bool:
        """Collective."""
        mesh = self.geometry.mesh
        return mesh.dim == 1 or not anywhere(mesh.comm, self.clashes.any() or self.loads.any())

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no place keeps the gradient from converging as the energy does. Collective."""
        least = min(own.min(initial=SMOOTH) for own in (self.exponents, self.ridges))
        return not anywhere(self.geometry.mesh.comm, least < KINK_EXPONENT - NEAR_ONE)

    @cached_property
    def bounded(self) -> bool:
        """Whether sigmoids take the place of powers, as they may in 3D. Collective."""
        mesh = self.geometry.mesh
        return mesh.dim == 3 and anywhere(mesh.comm, self.powerless.any() or not self.takes_powers)

    def with_values_of(self, compiled: CompiledProblem) -> "Vertices":
        """Return the survey of a problem that differs only in its Dirichlet values. Collective."""
        return replace(self, values=_dirichlet_data(compiled, self.corners)["values"])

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
    """Find where a problem's solution may be singular. Collective."""
    cells = compiled.cells
    geometry, corners, loads = first_geometry(compiled)
    mesh = geometry.mesh
    labels = wall_labels(compiled, mesh)
    walls, turns = hinges.true_turns(geometry, labels)
    data = _dirichlet_data(compiled, corners)
    if cells.dim == 3:
        clashes = among(mesh, np.flatnonzero(data["clashes"]))
        features = _solid_features(compiled, geometry, labels, turns, clashes)
    else:
        kinked = among(mesh, corners[kinked_data(compiled)])
        rough = kinked
        if cells.dim == 2 and not cells.affine:
            rough = kinked | (hinges.curvature_jumps(geometry, walls) & (turns < hinges.SHARP))
        features = _plane_features(compiled, geometry, labels, turns, rough)
        # A kink in Dirichlet data gives r log r.
        held = kinked & among(mesh, np.flatnonzero(data["fixed"].any(axis=1)))
        features.exponents[held] = features.exponents[held].clip(max=BARELY_BOUNDED)
    penalized = penalties(compiled) @ cells.facet_incidence
    return Vertices(
        geometry=geometry,
        **features._asdict(),
        loads=loads,
        **data,
        corners=corners,
        regions=connected_regions(cells, labels > 0).numbers,
        takes_powers=not _depends_on_gradient(compiled),
        powerless=among(mesh, corners[penalized | _degenerate(compiled)]),
        plain=has_plain_data(compiled),
        flaws=flaws_of(compiled, geometry, walls, turns),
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


def _plane_features(
    compiled: CompiledProblem,
    geometry: Geometry,
    labels: np.ndarray,
    turns: np.ndarray,
    kinked: np.ndarray,
) -> _Features:
    """Find the candidates among the vertices, which those of `kinked` data are among."""
    mesh = geometry.mesh
    no_edges = np.zeros((compiled.cells.count, 0))
    if mesh.dim == 1:
        nowhere = np.zeros(len(mesh.x), dtype=bool)
        return _Features(nowhere, np.full(len(mesh.x), SMOOTH), no_edges, no_edges)
    exponents = _exponents(compiled, geometry, labels, turns)
    exponents[kinked] = np.minimum(exponents[kinked], KINK_EXPONENT)
    return _Features((turns > 0) | kinked, exponents, no_edges, no_edges)


def _solid_features(
    compiled: CompiledProblem,
    geometry: Geometry,
    labels: np.ndarray,
    turns: np.ndarray,
    clashes: np.ndarray,
) -> _Features:
    """Find the singular edges, and the corners. A corner gets the lowest exponent of its edges."""
    mesh = geometry.mesh
    exponents = _exponents(compiled, geometry, labels, turns)
    sharp = turns > hinges.SHARP
    jumps = sharp & clashes[mesh.ends].all(axis=1)
    exponents[jumps] = exponents[jumps].clip(max=1)
    corners = hinges.corners_of(geometry, sharp)
    # Where a curved face meets a symmetry plane, the cells' slight bend is all that is singular.
    creases = sharp & ((exponents == 1) | (np.abs(exponents - 1) > NEAR_ONE))
    # What is combined must be positive.
    deficits = SMOOTH - exponents
    at_corners = SMOOTH - corners * mesh.at_vertices_of_edges(deficits)
    along = SMOOTH - geometry.on_parent_edges(deficits[mesh.edges])
    return _Features(corners, at_corners, along, geometry.on_parent_edges(creases[mesh.edges]))


def _exponents(
    compiled: CompiledProblem, geometry: Geometry, labels: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """Return the lowest exponent at each hinge."""
    fans = fans_at(compiled, geometry, turns > 0, labels, compiled.cells.regions)
    return lowest_exponents(compiled, fans, turns, hinges.angle_noise(geometry))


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
    for batch in () if compiled.linear else centres_of(compiled):
        state = compiled.space.jets(compiled.guess, batch)
        tilted = state.clone()
        tilted[:, 1:] += 1 + state[:, 1:].abs()
        tangents = (co.tangent_of(compiled.jacobian, Reader(batch, s)) for s in (state, tilted))
        first, second = (
            to_numpy(co.principal_part(t, batch, compiled.components)) for t in tangents
        )
        depends |= not np.allclose(first, second, rtol=UNCHANGED, atol=0, equal_nan=True)
    return anywhere(compiled.comm, depends)


def has_plain_data(compiled: CompiledProblem) -> bool:
    """Tell whether a problem is linear, and all its data are constant in each cell. Collective."""
    conditions = compiled.boundary.conditions
    kernels = [each.kernel for each in compiled.residual]
    kernels += [each.kernel for each in conditions if each.kernel]
    terminals = [entry.terminal for kernel in kernels for entry in kernel.inputs]
    varying = any(
        isinstance(terminal, ufl.SpatialCoordinate)
        or (isinstance(terminal, ufl.Coefficient) and terminal.ufl_element().embedded_superdegree)
        for terminal in terminals
    )
    special = any(callable(c.value) or (c.pins is not None and c.pins.any()) for c in conditions)
    return compiled.linear and not anywhere(compiled.comm, varying or special)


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
