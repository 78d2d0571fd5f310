"""The points at which a solution's gradient may be infinite, as a picture needs to know them."""

import numpy as np

from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import LINEAR, padded
from hybridfe.runtime.parallel import gathered
from hybridfe.singular.lowest import SMOOTH, is_singular
from hybridfe.singular.survey import Survey

# The largest distance between the points that stand for an edge, over the domain's diameter.
SPACING = 0.015


def singular_places(function: HpFunction, survey: Survey | None) -> np.ndarray:
    """Return a report's `singular_places`, from the marked vertices and the survey. Collective."""
    space = function.space
    mesh = space.mesh
    cells = space.geometry.cells
    at_vertices = space.marks > LINEAR
    loaded = np.zeros(len(mesh.x), dtype=bool)
    if survey is not None:
        at_vertices |= is_singular(padded(survey.exponents, len(mesh.x), SMOOTH))
        loaded = padded(survey.data.loads.any(axis=1), len(mesh.x)) & (mesh.dim > 1)
        if survey.has_pressure:
            at_vertices |= padded(survey.data.clashes, len(mesh.x))
    places = [np.column_stack([mesh.x, loaded])[at_vertices | loaded]]
    if mesh.dim == 3:
        along = (space.marks[mesh.ends] > LINEAR).all(axis=1)[mesh.edges]
        if survey is not None:
            along |= is_singular(space.geometry.on_edges(survey.ridges, SMOOTH))
        leaves, slots = np.nonzero(along)
        once = np.unique(mesh.edges[leaves, slots], return_index=True)[1]
        leaves, slots = leaves[once], slots[once]
        counts = 2 + (mesh.lengths[leaves].max(axis=1) / (SPACING * cells.diameter)).astype(int)
        for count in np.unique(counts):
            own = leaves[counts == count]
            ends = mesh.reference[own[:, None], mesh.pairs[slots[counts == count]]]
            reference = np.linspace(ends[:, 0], ends[:, 1], count, axis=1)
            x = cells.map(mesh.parents[own], reference)[0].reshape(-1, 3)
            places.append(np.pad(x, ((0, 0), (0, 1))))
    return gathered(mesh.comm, np.vstack(places))
