"""The vertices and edges at which the solution may be singular, read from the mesh and the form.

*Borders* are the boundary, the interfaces between materials, and lines with loads or conditions. A
vertex in the plane, or an edge in space, is a *candidate* unless it lies off the borders, or on one
straight border of one kind. In space, the candidates among the vertices are the corners.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular import apexes
from hybridfe.singular.coefficients import (
    degenerate,
    depends_on_gradient,
    has_plain_data,
    kinked_data,
    penalties,
)
from hybridfe.singular.colours import colours_of
from hybridfe.singular.fans import fans_at
from hybridfe.singular.first import among, first_geometry
from hybridfe.singular.lowest import BARELY_BOUNDED, NEAR_ONE, SMOOTH, lowest_exponents
from hybridfe.singular.regions import border_labels, connected_regions
from hybridfe.singular.stand_in import Flaws, flaws_of
from hybridfe.singular.vertex_data import VertexData, vertex_data

# Where the kinks of a piecewise polynomial coefficient meet, or where the curvature of a border
# jumps, the solution holds r² log r.
KINK_EXPONENT = 2.0


@dataclass(frozen=True)
class Survey:
    """The first subdivision, with a vertex at each point load, and its singular places.

    Attributes:
        exponents: The lowest λ at each vertex; `SMOOTH` unless it is a candidate.
        candidates: Where the borders, or data in a finite element space, allow a singularity.
        ridges: In 3D, the lowest λ along each edge of each of the user's cells.
        creases: Which of those edges belong to the part, unlike the slight bends of its mesh.
        data: The point loads and the Dirichlet data at the vertices.
        regions: For this rank's cells, the numbers of the parts into which the borders cut them.
        colours: The colour of each region, as `colours.py` explains it.
        borders: The mask of the (cell, facet) pairs on the borders.
        has_pressure: Whether a field is a pressure, which is infinite where the gradient is.
        takes_powers: False if the principal part depends on the gradient, as a p-Laplacian's does.
            Small powers of r then have no finite energy. It is False too with a pressure, or with
            weak conditions, which are stable only with polynomials.
        plain: Whether the problem is linear with piecewise constant data. It is then singular at
            candidates alone.
        flaws: The flaws of the mesh as a picture of the part.
        powerless: The vertices that take no powers of r: those of facets with a very large Robin
            term, and those at which the conductivity vanishes, as on an axis, so that the energy
            does not bound small powers.
        watched: The vertices at which a goal needs powers of r from the start.
        takes_marks: False for a solid with weak conditions, which takes no sigmoids either.
        marks_weak_edges: Whether a solid may get powers where its gradient is finite.
    """

    geometry: Geometry
    exponents: np.ndarray
    candidates: np.ndarray
    ridges: np.ndarray
    creases: np.ndarray
    data: VertexData
    regions: np.ndarray
    colours: np.ndarray
    borders: np.ndarray
    has_pressure: bool
    takes_powers: bool
    powerless: np.ndarray
    plain: bool
    flaws: Flaws
    watched: np.ndarray
    takes_marks: bool
    marks_weak_edges: bool = True

    @cached_property
    def finite_energy(self) -> bool:
        """Whether the solution's energy is finite. Collective.

        Above 1D, a point load or a jump in the Dirichlet data makes it infinite.
        """
        mesh = self.geometry.mesh
        return mesh.dim == 1 or not anywhere(
            mesh.comm, self.data.clashes.any() or self.data.loads.any()
        )

    @cached_property
    def has_zero_data(self) -> bool:
        """Whether the Dirichlet values are zero at all vertices. Collective."""
        return not anywhere(self.geometry.mesh.comm, self.data.values.any())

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

    def with_values_of(self, compiled: CompiledProblem) -> "Survey":
        """Return the survey of a problem that differs only in its Dirichlet values. Collective."""
        return replace(self, data=vertex_data(compiled, self.data.corners, self.data.loads))

    def on_lines(self, geometry: Geometry) -> np.ndarray:
        """Tell which vertices of a subdivision lie on a supported line of a solid. Collective."""
        mesh = geometry.mesh
        if not anywhere(mesh.comm, self.data.lines.any()):
            return np.zeros(len(mesh.x), dtype=bool)
        along = geometry.on_edges(self.data.lines.any(axis=2), False)
        return mesh.at_vertices_of_edges(mesh.at_edges(along))

    def colours_in(self, mesh: Subdivision) -> np.ndarray:
        """Return the colour of each leaf of a subdivision."""
        return np.asarray(self.colours[self.regions[mesh.parents]])

    def graded(self, count: int) -> np.ndarray:
        """Tell which of `count` vertices get graded leaves in place of powers. In 3D, none do."""
        graded = np.pad(self.powerless, (0, count - len(self.powerless))) | (not self.takes_powers)
        return graded & (self.geometry.mesh.dim < 3)

    @property
    def unbounded(self) -> np.ndarray:
        """The numbers of the vertices round which the solution's energy is infinite."""
        if self.geometry.mesh.dim == 1 or not self.takes_powers:
            return np.zeros(0, dtype=np.int64)
        return np.union1d(
            np.flatnonzero(self.data.clashes), np.flatnonzero(self.data.loads.any(axis=1))
        )

    @property
    def lifted(self) -> np.ndarray:
        """The numbers of the vertices that carry a lift: a known function of infinite energy."""
        return self.unbounded[: None if self.geometry.mesh.dim == 2 else 0]


class _Features(NamedTuple):
    """The fields of `Survey` that tell where the solution may be singular."""

    candidates: np.ndarray
    exponents: np.ndarray
    ridges: np.ndarray
    creases: np.ndarray


def survey_of(compiled: CompiledProblem) -> Survey:
    """Find where a problem's solution may be singular. Collective."""
    cells = compiled.cells
    geometry, corners, loads = first_geometry(compiled)
    mesh = geometry.mesh
    labels = border_labels(compiled, mesh)
    borders, turns = apexes.true_turns(geometry, labels)
    data = vertex_data(compiled, corners, loads)
    if cells.dim == 3:
        clashes = among(mesh, np.flatnonzero(data.clashes))
        features = _solid_features(compiled, geometry, labels, turns, clashes)
    else:
        kinked = among(mesh, corners[kinked_data(compiled)])
        rough = kinked
        if cells.dim == 2 and not cells.affine:
            rough = kinked | (apexes.curvature_jumps(geometry, borders) & (turns < apexes.SHARP))
        features = _plane_features(compiled, geometry, labels, turns, rough)
        # A kink in Dirichlet data gives r log r.
        held = kinked & among(mesh, np.flatnonzero(data.fixed.any(axis=1)))
        features.exponents[held] = features.exponents[held].clip(max=BARELY_BOUNDED)
    is_polynomial = compiled.pressures.any() or compiled.has_weak_conditions
    regions = connected_regions(cells, labels > 0).numbers
    penalized = penalties(compiled) @ cells.facet_incidence
    return Survey(
        geometry=geometry,
        **features._asdict(),
        data=data,
        regions=regions,
        colours=colours_of(compiled, mesh, regions),
        borders=labels > 0,
        has_pressure=bool(compiled.pressures.any()),
        takes_powers=not (is_polynomial or depends_on_gradient(compiled)),
        powerless=among(mesh, corners[penalized | degenerate(compiled)]),
        plain=has_plain_data(compiled),
        flaws=flaws_of(compiled, geometry, borders, turns),
        watched=np.zeros(len(mesh.x), dtype=bool),
        takes_marks=not (compiled.has_weak_conditions and cells.dim == 3),
    )


def _plane_features(
    compiled: CompiledProblem,
    geometry: Geometry,
    labels: np.ndarray,
    turns: np.ndarray,
    kinked: np.ndarray,
) -> _Features:
    """Find the candidates and their exponents in 1D or 2D. All `kinked` vertices are candidates."""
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
    sharp = turns > apexes.SHARP
    jumps = sharp & clashes[mesh.ends].all(axis=1)
    exponents[jumps] = exponents[jumps].clip(max=1)
    corners = apexes.corners_of(geometry, sharp)
    # Where a curved face meets a symmetry plane, the cells' slight bend is all that is singular.
    creases = sharp & ((exponents == 1) | (np.abs(exponents - 1) > NEAR_ONE))
    # Ranks and leaves combine values ≥ 0 by their maximum, so work with the deficits.
    deficits = SMOOTH - exponents
    at_corners = SMOOTH - corners * mesh.at_vertices_of_edges(deficits)
    along = SMOOTH - geometry.on_parent_edges(deficits[mesh.edges])
    return _Features(corners, at_corners, along, geometry.on_parent_edges(creases[mesh.edges]))


def _exponents(
    compiled: CompiledProblem, geometry: Geometry, labels: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """Return the lowest exponent at each vertex in 2D, or along each edge in 3D."""
    fans = fans_at(compiled, geometry, turns > 0, labels, compiled.cells.regions)
    return lowest_exponents(compiled, fans, turns, apexes.angle_noise(geometry))
