"""The places of a space at which the gradient is infinite, and why."""

from typing import NamedTuple

import numpy as np

from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.runtime.parallel import to_numpy, together
from hybridfe.singular.apexes import SHARP
from hybridfe.singular.lowest import SMOOTH, is_singular

# A traction whose part along the surface is below this share of it is a pressure.
SHEAR = 1e-6


class Places(NamedTuple):
    """What is known of each vertex of a space, and of each edge of a solid one.

    Attributes:
        exponents: The lowest λ at each vertex.
        loaded: Whether a point load makes the solution itself infinite at the vertex.
        abrupt: Whether the Dirichlet data jump there, or only a point or a line carries a load.
        turning: Whether only the rotation is infinite there, as at the rim of a pressure.
        edges: Whether the gradient is infinite along each edge of each leaf.
        pressures: The mask of the components that grow as a gradient does.
    """

    exponents: np.ndarray
    loaded: np.ndarray
    abrupt: np.ndarray
    turning: np.ndarray
    edges: np.ndarray
    pressures: np.ndarray

    @property
    def singular(self) -> np.ndarray:
        """The mask of the vertices at which the gradient is infinite."""
        return is_singular(self.exponents)


def places_in(problem: HpProblem, space: HpSpace, pins: np.ndarray | bool = False) -> Places:
    """Return the places of a space, given the mask of the `pins` that carry a load. Collective."""
    survey = problem.survey
    mesh = space.mesh
    count = len(mesh.x)
    exponents = padded(survey.exponents, count, SMOOTH)
    loaded = padded(survey.data.loads.any(axis=1), count) & (mesh.dim > 1)
    abrupt = (padded(survey.data.clashes, count) | pins) & (mesh.dim > 1)
    turning = np.zeros(count, dtype=bool)
    edges = np.zeros((len(mesh), len(mesh.pairs)), dtype=bool)
    if mesh.dim == 3:
        ridges = mesh.at_edges(space.geometry.on_edges(survey.ridges, SMOOTH), np.minimum)
        # An exponent just below 1 is a slight bend, which must not hide the logarithm of another.
        ridges[(ridges < 1) & ~is_singular(ridges)] = SMOOTH
        exponents = mesh.at_vertices_of_edges(ridges, np.minimum)
        edges = is_singular(ridges)[mesh.edges]
        edges |= space.geometry.on_edges(survey.data.lines.any(axis=2), False)
        if problem.compiled.components == 3 and not problem.compiled.needs_factors:
            strained = is_singular(ridges) & ~((ridges == 1) & _only_turn(problem, space))
            turning = ~mesh.at_vertices_of_edges(strained) & ~loaded & ~abrupt
    exponents = np.select([loaded, abrupt], [2.0 - mesh.dim, 0.0], exponents)
    return Places(exponents, loaded, abrupt, turning, edges, problem.compiled.pressures)


def _only_turn(problem: HpProblem, space: HpSpace) -> np.ndarray:
    """Tell along which edges of an elastic solid a logarithm can only be that of a rotation.

    The logarithm's factor is a linear field that leaves both faces free. At a sharp edge that is a
    rotation. A flat surface can also be stretched, but only a shear does that. Collective.
    """
    compiled = problem.compiled
    geometry = space.geometry
    mesh = space.mesh
    cells = compiled.cells
    # The edges of each facet are those that do not hold the vertex opposite it.
    holds = (mesh.pairs != np.arange(4)[:, None, None]).all(axis=2)

    def at_edges(leaves: np.ndarray, facets: np.ndarray) -> np.ndarray:
        found = np.zeros(mesh.edges.shape, dtype=bool)
        np.logical_or.at(found, leaves, holds[facets])
        return mesh.at_edges(found)

    leaves, facets = geometry.facets_in(compiled.facets_with_terms())
    is_shear = np.zeros(len(leaves), dtype=bool)
    with together(compiled.comm):
        if len(leaves):
            sample = geometry.sample(leaves, np.full((1, 2), 1 / 3), facets)
            assert sample.batch.normals is not None
            traction = to_numpy(problem.form.flux(sample.batch, problem.guess(sample), {}))[
                :, 0, :, 0
            ]
            across = np.cross(traction, to_numpy(sample.batch.normals)[:, 0])
            is_shear = np.linalg.norm(across, axis=1) > SHEAR * np.linalg.norm(traction, axis=1)
    is_sheared = at_edges(leaves[is_shear], facets[is_shear])
    regions = problem.survey.regions[mesh.parents]
    is_inner = mesh.at_edges(regions) > mesh.at_edges(regions, np.minimum)
    is_free = at_edges(*geometry.facets_in(cells.exterior))
    is_free &= ~at_edges(*geometry.facets_in(compiled.boundary.held))
    return np.asarray(is_free & ~is_inner & (_bends(space) | ~is_sheared))


def _bends(space: HpSpace) -> np.ndarray:
    """Tell at which edges of a solid its surface is not flat. Collective."""
    mesh = space.mesh
    leaves, facets = space.geometry.facets_in(space.geometry.cells.exterior)
    sums = np.zeros((3, *mesh.edges.shape))
    if len(leaves):
        normals = space.geometry.sample(leaves, np.full((1, 2), 1 / 3), facets).batch.normals
        assert normals is not None
        holds = (mesh.pairs != facets[:, None, None]).all(axis=2)
        np.add.at(sums.transpose(1, 2, 0), leaves, holds[..., None] * to_numpy(normals))
    lengths = np.linalg.norm([mesh.at_edges(own, np.add) for own in sums], axis=0)
    return np.asarray(lengths**2 < 4 - SHARP**2)
