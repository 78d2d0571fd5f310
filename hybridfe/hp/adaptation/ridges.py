"""The singular edges and corners of a space in 3D: which to mark, and the space that they give.

A *ridge* is an edge of the user's cells that carries powers of the distance from it. A *corner* is
a vertex that carries powers of the distance from the vertex itself. `marking.py` explains marks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridfe.hp.adaptation import marking
from hybridfe.hp.estimators.estimate import SLOWEST_DECAY, Estimate
from hybridfe.hp.spaces.space import LINEAR, HpSpace, padded, space_on
from hybridfe.mesh.refinement import isolate
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular.apexes import corners_of
from hybridfe.singular.lowest import SMOOTH, is_singular
from hybridfe.singular.survey import Survey

# Below this degree, a marked leaf has too few powers to gain by them.
MARKED_DEGREE = 4
# A sharp edge of the part causes this many times the error that `marking.bend_errors` predicts.
SHARP_BEND = 5.0
# An edge with a lower exponent is strongly singular, as a bonded edge of rubber (0.59) or an inner
# edge of a part (0.54) is. A clamped edge of steel (0.71) is not.
STRONG_EXPONENT = 0.65
# With fewer tetrahedra than this number, even P3 may have no free function for the estimate to use.
FEW_LEAVES = 8


class Singular(NamedTuple):
    """The marks of the edges of each of the user's cells, and of the corners; zero if unmarked."""

    ridges: np.ndarray
    corners: np.ndarray


@dataclass(frozen=True)
class Review:
    """A review holds what the estimate says of each edge of a subdivision.

    Attributes:
        exponents: The lowest λ along the edge; `SMOOTH` if it is marked already.
        suspects: Whether the edge seems to cause the errors round it.
        bends: The error that the edge's singularity should cause at degree 1.
    """

    exponents: np.ndarray
    suspects: np.ndarray
    bends: np.ndarray

    def chosen(
        self, mesh: Subdivision, treated: np.ndarray, degrees: np.ndarray, target: float
    ) -> np.ndarray:
        """Tell which edges to mark, if the leaves get these degrees and should meet a target."""
        missed = self.bends > target * mesh.at_edges(degrees) ** (2 * self.exponents)
        return missed | self.suspects & mesh.at_edges(treated)


def review(space: HpSpace, estimate: Estimate, survey: Survey) -> Review:
    """Return the review of a space's edges, given the estimate on that space. Collective."""
    mesh = space.mesh
    exponents = np.zeros(len(mesh.ends))
    sharp = np.zeros(len(mesh.ends), dtype=bool)
    exponents[mesh.edges] = space.geometry.on_edges(survey.ridges, SMOOTH)
    present = _edge_marks(space)
    exponents[(present > 0) | ~(survey.marks_weak_edges | is_singular(exponents))] = SMOOTH
    exponents = np.where(survey.takes_marks, exponents, SMOOTH)
    sharp[mesh.edges] = space.geometry.on_edges(survey.creases)
    degrees = mesh.at_edges(space.degrees)

    shares = estimate.shares[:, None]
    totals = mesh.at_edges(shares, np.add)
    # If the rich solution is the result, powers pay a degree earlier at a strong singularity.
    is_strong = (exponents[mesh.edges] < STRONG_EXPONENT).any(axis=1)
    singular = marking.is_slow(space, estimate, lead=is_strong & estimate.of_rich)
    singular &= estimate.decays < SLOWEST_DECAY  # that is the decay of rough data
    slow = mesh.at_edges(shares * singular[:, None], np.add)
    # The edges of a faceted surface are many, and are marked by their predicted errors alone.
    suspects = (2 * slow > totals) & sharp & (exponents < SMOOTH)
    # If powers that start above r¹ leave the error as it is, the data are rougher than they seemed.
    telling = mesh.at_edges(shares * marking.is_telling(space, estimate)[:, None], np.add)
    suspects |= (2 * telling > totals) & (present > 0) & (present < LINEAR)
    energies = mesh.at_edges(estimate.energies, np.add) * np.where(sharp, SHARP_BEND**2, 1)
    bends = marking.bend_errors(exponents, degrees, totals, energies)
    return Review(exponents, suspects, bends)


def _edge_marks(space: HpSpace) -> np.ndarray:
    """Return the mark of each edge: the lower one of its ends, of which a corner does not count."""
    marks = space.marks[space.mesh.ends]
    return np.where(space.corners[space.mesh.ends], marks[:, ::-1], marks).min(axis=1)


def first_marks(survey: Survey) -> np.ndarray:
    """Return the marks of the first space, for the edges too singular for polynomials."""
    is_extreme = (survey.ridges < marking.EXTREME_EXPONENT) & survey.takes_marks
    return marking.marks_for(survey.ridges) * is_extreme


def singular_in(space: HpSpace, survey: Survey) -> Singular:
    """Return the marks of the ridges and corners that a space has."""
    nothing = np.zeros(len(space.mesh.ends), dtype=bool), np.zeros_like(space.marks)
    return extended(space, survey, *nothing)


def first_solid_space(survey: Survey, degree: int) -> HpSpace:
    """Return the first space in 3D: the user's mesh with a degree.

    Hexahedra get one degree more, for the products of coordinates that their elements hold. So does
    a mesh of very few leaves. Leaves with powers get degree 2 at least.
    """
    mesh = survey.geometry.mesh
    degree += mesh.total > survey.geometry.cells.total or mesh.total < FEW_LEAVES
    singular = Singular(first_marks(survey), np.zeros(len(mesh.x), dtype=np.int64))
    space = space_for(survey, mesh, np.full(len(mesh), degree), singular)
    degrees = np.maximum(space.degrees, 2 * space.has_powers)
    return replace(space, degrees=degrees)


def extended(space: HpSpace, survey: Survey, edges: np.ndarray, corners: np.ndarray) -> Singular:
    """Return the singular set of a space, with some more `edges`, and the marks of `corners`."""
    mesh = space.mesh
    geometry = space.geometry
    marked = geometry.on_parent_edges(_edge_marks(space)[mesh.edges])
    wanted = np.where(marked > 0, LINEAR, marking.marks_for(survey.ridges))
    added = geometry.on_parent_edges(edges[mesh.edges]) * wanted
    return Singular(np.maximum(marked, added), np.maximum(space.marks * space.corners, corners))


def space_for(
    survey: Survey, mesh: Subdivision, degrees: np.ndarray, singular: Singular
) -> HpSpace:
    """Return the space on a mesh that is refined to isolate the `singular` set. Collective.

    Ridges get corners where they meet, turn or change their mark.
    """
    if not anywhere(mesh.comm, singular.ridges.any() or singular.corners.any()):
        marks = np.zeros(len(mesh.x), dtype=np.int64)
        return space_on(survey.geometry.on(mesh), degrees, marks, bounded=survey.bounded)

    def on_leaves(mesh: Subdivision) -> np.ndarray:
        return survey.geometry.on(mesh).on_edges(singular.ridges)

    ridges = mesh.at_edges(on_leaves(mesh))
    highest = mesh.at_vertices_of_edges(ridges)
    lowest = mesh.at_vertices_of_edges(np.where(ridges > 0, ridges, np.inf), np.minimum)
    needed = corners_of(survey.geometry.on(mesh), ridges > 0) | (highest > lowest)
    needed |= padded(survey.candidates, len(mesh.x)) & (highest > 0)
    own = marking.marks_for(padded(survey.exponents, len(mesh.x), SMOOTH))
    corners = needed * np.maximum(highest, own).clip(max=marking.UNBOUNDED)
    corners = np.maximum(corners, padded(singular.corners, len(mesh.x)))

    mesh, origins = isolate(mesh, np.flatnonzero(corners), lambda mesh: on_leaves(mesh) > 0)
    corners = padded(corners, len(mesh.x))
    along = mesh.at_vertices_of_edges(mesh.at_edges(on_leaves(mesh)))
    marks = np.where(corners > 0, corners, along)
    return space_on(survey.geometry.on(mesh), degrees[origins], marks, corners > 0, survey.bounded)
