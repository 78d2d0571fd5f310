"""Periodic conditions, and the vertices that they identify.

A vertex and its periodic images make up a *class*. Each has a *shift*: whole multiples of up to
three independent translations, written as the digits of one number. A translation adds the same
amount to every shift.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hybridfe.mesh.cells import Cells
from hybridfe.mesh.inspection import place
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import gathered

# A shift has three digits in BASE. Two shifts differ by less than half of SHIFTS, their number.
BASE = 8
SHIFTS = BASE**3
# An image lies within this share of the domain's diameter of where the translation puts it.
MATCHING = 1e-8


@dataclass(frozen=True, eq=False)
class Periodic:
    """A condition that makes the solution equal on two sets of boundary facets.

    A translation must map one set onto the other, vertex by vertex. Rotations are not supported.
    List the condition in a problem's `bcs`.

    Args:
        first: The facets of one side, as indices on this rank, the way DOLFINx gives them.
        second: The facets of the opposite side.

    Example:
        Solve −u'' + u = x on (0, 1), with u(0) = u(1).

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> line = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> left = mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 0.01)
        >>> right = mesh.locate_entities_boundary(line, 0, lambda x: x[0] > 0.99)
        >>> V = fem.functionspace(line, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = (u.dx(0) * v.dx(0) + u * v) * ufl.dx
        >>> L = ufl.SpatialCoordinate(line)[0] * v * ufl.dx
        >>> solution = hf.solve(hf.Problem(a, L, [hf.Periodic(left, right)]), tol=1e-6)
        >>> solution([0.0, 1.0]).round(4).tolist()
        [0.5, 0.5]
    """

    first: ArrayLike
    second: ArrayLike


class Seams(NamedTuple):
    """The facets and the vertices that periodic conditions join, as `seams_of` finds them.

    Attributes:
        sides: A mask of the (cell, facet) pairs in either set of any condition.
        images: A mask of the pairs in the second set of any condition.
        classes: For each (cell, vertex) pair, a number that its periodic images share, or −1.
        total: The count of the distinct numbers ≥ 0 in `classes`, over all ranks.
        shifts: The shift of each (cell, vertex) pair.
    """

    sides: np.ndarray
    images: np.ndarray
    classes: np.ndarray
    total: int
    shifts: np.ndarray

    def largest(self, comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
        """Return the maximum over the periodic images of each (cell, vertex) pair. Collective."""
        joined = self.classes >= 0
        extremes = np.full((self.total, *values.shape[2:]), -np.inf)
        np.maximum.at(extremes, self.classes[joined], values[joined])
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        values = values.copy()
        values[joined] = extremes[self.classes[joined]]
        return values


def seams_of(cells: Cells, pairs: list[tuple[np.ndarray, np.ndarray]]) -> Seams:
    """Match the vertices of periodic conditions, and return their `Seams`. Collective.

    `pairs` has two masks of (cell, facet) pairs for each condition.
    """
    indices = cells.vertex_halo.indices[cells.vertices]
    matches = [_matched(cells, indices, *pair) for pair in pairs]
    steps = _whole_multiples(np.array([translation for _, translation in matches]), cells.diameter)
    links = np.vstack([own for own, _ in matches])
    vertices, ends = np.unique(links, return_inverse=True)
    classes, shifts = _joined(ends.reshape(-1, 2), steps.repeat([len(own) for own, _ in matches]))
    places = np.searchsorted(vertices, indices).clip(max=len(vertices) - 1)
    joined = vertices[places] == indices
    return Seams(
        sides=np.any([first | second for first, second in pairs], axis=0),
        images=np.any([second for _, second in pairs], axis=0),
        classes=np.where(joined, classes[places], -1),
        total=int(classes.max()) + 1,
        shifts=joined * shifts[places],
    )


def _matched(
    cells: Cells, indices: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex with its image, (pairs, 2), and the translation, alike on all ranks."""
    if cells.comm.allreduce(int(((first | second) & ~cells.exterior).sum())):
        raise InputError("the facets of a periodic condition must lie on the boundary")
    local = np.array([np.flatnonzero(row) for row in cells.facet_incidence])
    sets = []
    for sides in first, second:
        own = gathered(cells.comm, indices[:, local][sides])
        x = gathered(cells.comm, cells.vertex_x[:, local][sides]).reshape(-1, cells.dim)
        vertices, rows, facets = np.unique(own, return_index=True, return_inverse=True)
        sets.append((vertices, x[rows], facets.reshape(own.shape)))
    (vertices, x, facets), (images, y, image_facets) = sets
    translation = y.min(axis=0) - x.min(axis=0)
    if np.linalg.norm(translation) <= MATCHING * cells.diameter:
        raise InputError("no translation maps the facets of a periodic condition onto each other")
    distances, nearest = KDTree(y).query(x + translation)
    mapped, wanted = (
        np.unique(np.sort(f, axis=1), axis=0) for f in (nearest[facets], image_facets)
    )
    if distances.max() > MATCHING * cells.diameter or not np.array_equal(mapped, wanted):
        raise InputError(
            f"the translation by {place(translation)} does not map the facets of a periodic "
            f"condition onto each other, as near {place(x[distances.argmax()])}: mesh both sides "
            "alike (in gmsh, by Periodic Curve or Periodic Surface). Rotations are not supported"
        )
    return np.column_stack([vertices, images[nearest]]), translation


def _whole_multiples(translations: np.ndarray, diameter: float) -> np.ndarray:
    """Return the shift that each translation adds. The shortest independent ones are the basis."""
    basis = translations[:0]
    for each in translations[np.argsort(np.linalg.norm(translations, axis=1), kind="stable")]:
        longer = np.vstack([basis, each])
        if np.linalg.matrix_rank(longer, 10 * MATCHING * diameter) == len(longer):
            basis = longer
    digits = np.linalg.lstsq(basis.T, translations.T)[0].T.round()
    misfit = np.abs(digits @ basis - translations).max()
    if misfit > 10 * MATCHING * diameter or np.abs(digits).max() > 1:
        raise InputError(
            "the periodic conditions' translations are not those of one cell's lattice"
        )
    return np.asarray(digits.astype(np.int64) @ BASE ** np.arange(len(basis)))


def _joined(links: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's set of periodic images, and its shift from the lowest in that set.

    Along each of the `links`, the shift grows by the link's entry in `steps`.
    """
    count = int(links.max()) + 1
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    total, classes = connected_components(graph, directed=False)
    shifts = np.zeros(count, dtype=np.int64)
    known = np.isin(np.arange(count), np.unique(classes, return_index=True)[1])
    while not known.all():
        for (start, end), sign in (links.T, 1), (links.T[::-1], -1):
            new = known[start] & ~known[end]
            shifts[end[new]] = shifts[start[new]] + sign * steps[new]
            known[end[new]] = True
    lowest = np.full(total, SHIFTS)
    np.minimum.at(lowest, classes, shifts)
    return classes, shifts - lowest[classes]
