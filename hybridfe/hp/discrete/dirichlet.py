"""Dirichlet data in an hp space: exact at the vertices, and by least squares along the edges.

The weight dt / (t (1 − t)) is that of the H^½ norm of functions that vanish at an edge's ends. For
polynomials it gives the projection in H¹. On an edge from a marked vertex, which carries powers of
r, those powers also fit kinks and infinite slopes. At a *clash*, a vertex where the data jump, the
jump times 1 − r is left to the lift of `lifts.py`. The faces of solids are fitted in `traces.py`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.discrete.traces import fit_on_faces, nested_fit, read, ruling_on
from hybridfe.hp.spaces.basis import PROBE, Basis
from hybridfe.hp.spaces.element import element_for
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.mesh.geometry import FARTHEST_HOLD, NEAREST
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import HOST, to_numpy, together
from hybridfe.singular.survey import Survey

# An edge's rule has this many points more than its degree, so that the fit has a misfit to show.
EXTRA_POINTS = 8
# Varying data are read at about this many points on all edges together, so that a narrow spot
# cannot slip between the points.
FEWEST_POINTS = 1024
# To reach `FEWEST_POINTS`, the points on one edge rise to `MOST_POINTS` at most, and in steps of
# `POINT_STEP`, so that rules recur.
MOST_POINTS = 96
POINT_STEP = 16
# Values, unlike slopes, can be read down to this share of the distance `Geometry.nearest`.
NEARER = 1e-3


@dataclass(frozen=True)
class DirichletData:
    """The Dirichlet data on this rank's numbered functions, edges and leaves.

    Attributes:
        fixed: Which numbered functions are given, (functions, components).
        coarse: The given coefficients in the coarse space, in the shape of `fixed`.
        rich: The given coefficients in the rich space.
        jumps: The data's limit along each edge at a clash, less the vertex's value; NaN if free.
        misfits: For each leaf, the squared H¹ seminorm of what even the rich space misses.
    """

    fixed: np.ndarray
    coarse: np.ndarray
    rich: np.ndarray
    jumps: np.ndarray
    misfits: np.ndarray


def dirichlet_data(compiled: CompiledProblem, survey: Survey, space: HpSpace) -> DirichletData:
    """Fit a problem's Dirichlet data in the coarse and in the rich space. Collective."""
    mesh = space.mesh
    comm = compiled.comm
    leaves, facets = space.geometry.facets_in(compiled.boundary.held)
    fixed, values = _at_vertices(compiled, survey, space, leaves, facets)
    if mesh.dim == 3:
        fixed, coarse, rich, misfits = fit_on_faces(compiled, space, leaves, facets, fixed, values)
        return DirichletData(fixed, coarse, rich, np.zeros((0, compiled.components)), misfits)
    clashes = padded(survey.data.clashes & survey.takes_powers, len(mesh.x))
    # For each function and component: how many facets fix it, and the sums of what they give.
    sums = np.zeros((len(space.is_coarse) + 1, 3, compiled.components))
    jumps = np.zeros((len(mesh.ends), 2, compiled.components))
    misfits = np.zeros(len(mesh))
    each = FEWEST_POINTS // max(comm.allreduce(len(leaves)), 1) // POINT_STEP * POINT_STEP
    fewest = min(each, MOST_POINTS) * (compiled.boundary.constants is None)
    with together(comm):
        for basis, own, sides in space.facet_batches(leaves, facets) if mesh.dim > 1 else ():
            numbers = space.numbers(basis, own, sides)
            ruled = ruling_on(compiled, space, own, sides) >= 0
            rule = _edge_rule(basis, max(basis.degree + EXTRA_POINTS, fewest))
            rest, jump = _remainder(compiled, space, rule[0], own, sides, values, clashes)
            coarse = (numbers[:, 2:] >= 0) & space.is_coarse[numbers[:, 2:]]
            fits, misfit = _fit(basis, rule, rest * ruled, coarse, numbers[:, 2:] >= 0)
            for total, part in zip(sums.swapaxes(0, 1), [ruled, *fits], strict=True):
                np.add.at(total, numbers[:, 2:], part)
            for total, part in zip(jumps.swapaxes(0, 1), [ruled, jump * ruled], strict=True):
                np.add.at(total, mesh.edges[own, sides], part[:, 0])
            np.add.at(misfits, own, misfit)
    sums = space.shared.combine(sums[:-1]).swapaxes(0, 1)
    jumps = mesh.shared_edges.combine(jumps).swapaxes(0, 1)
    sums[:, : len(mesh.x)] = [fixed, values, values]
    coarse, rich = sums[1:] / np.maximum(sums[0], 1)
    limits = np.where(jumps[0] > 0, jumps[1] / np.maximum(jumps[0], 1), np.nan)
    return DirichletData(sums[0] > 0, coarse, rich, limits, misfits)


def _at_vertices(
    compiled: CompiledProblem,
    survey: Survey,
    space: HpSpace,
    leaves: np.ndarray,
    facets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return which components are fixed at each vertex, and their values.

    Both arrays have the shape (vertices, components).
    """
    mesh = space.mesh
    sums = np.zeros((2, len(mesh.x), compiled.components))
    with together(compiled.comm):
        if len(leaves) and mesh.dim > 1:
            ends = space.facet_vertices(leaves, facets)
            points = np.eye(mesh.dim, mesh.dim - 1, -1)
            values = read(compiled, space, leaves, facets, points)
            if not np.isfinite(values).all():  # as r log r is at its vertex
                inward = NEAREST * (1 - mesh.dim * points)
                beside = read(compiled, space, leaves, facets, points + inward)
                values = np.where(np.isfinite(values), values, beside)
            np.add.at(sums[0], ends, ruling_on(compiled, space, leaves, facets) >= 0)
            np.add.at(sums[1], ends, values)
    counts, totals = map(mesh.shared_vertices.combine, sums)
    values = totals / np.maximum(counts, 1)
    counts[: len(survey.data.fixed)] = survey.data.fixed
    values[: len(survey.data.fixed)] = survey.data.values
    return counts > 0, values


def _remainder(
    compiled: CompiledProblem,
    space: HpSpace,
    t: np.ndarray,
    leaves: np.ndarray,
    facets: np.ndarray,
    at_vertices: np.ndarray,
    clashes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the data less the line between their limits at an edge's ends, and their jump.

    The data are read at the points `t` of each facet. The jump is that at the first vertex.
    """
    mesh = space.mesh
    ends = space.facet_vertices(leaves, facets)
    clashing = clashes[ends[:, 0]]
    nearest = NEARER * space.geometry.nearest(leaves)
    # A jump is told by a comparison, which needs more room than a power does.
    extent = np.abs([compiled.cells.low, compiled.cells.high]).max()
    room = NEAREST * extent / mesh.lengths[leaves, facets]
    nearest = np.where(clashing, room.clip(max=FARTHEST_HOLD), nearest)
    data = read(compiled, space, leaves, facets, t, nearest)
    if not np.isfinite(data).all():
        raise InputError("the Dirichlet data are NaN or infinite on the boundary")
    at_start = at_vertices[ends[:, :1]]
    at_end = at_vertices[ends[:, 1:]]
    start = np.where(clashing[:, None, None], data[:, -1:], at_start)
    rest = (data - start) - t * (at_end - start)
    return rest * (t >= nearest[:, None, None]), start - at_start


@lru_cache(maxsize=64)
def _edge_rule(basis: Basis, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an edge's points t, the square roots of their weights, and the bubbles there.

    If the basis has powers, the last point has the least t.
    """
    element = element_for(basis, count, HOST)
    t = element.points
    units = torch.eye(basis.size, dtype=torch.float64, device=element.device)[2:, :, None]
    bubbles = to_numpy(element.evaluate(units, 1))[:, 0, 0].T
    return t, np.sqrt(to_numpy(element.weights)[:, None] / (t * (1 - t))), bubbles


def _fit(
    basis: Basis,
    rule: tuple[np.ndarray, ...],
    rest: np.ndarray,
    coarse: np.ndarray,
    rich: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the coefficients of the `coarse` and the `rich` bubbles, and the rich misfit.

    The two masks say which bubbles each edge has. `rest` holds the values to fit.
    """
    if not rest.any():
        return [np.zeros((*rich.shape, rest.shape[2]))] * 2, np.zeros(len(rest))
    _, roots, bubbles = rule
    levels = basis.levels[2:]
    fits = []
    # In these orders each edge uses the first few bubbles, so one QR serves all edges.
    for used, order in (
        (coarse, np.flatnonzero(levels < PROBE)),
        (rich, np.argsort(levels % PROBE, kind="stable")),
    ):
        fit = np.zeros((*used.shape, rest.shape[2]))
        fit[:, order] = nested_fit(roots * bubbles[:, order], roots * rest, used[:, order])
        fits.append(fit)
    squares = np.square(roots * (rest - bubbles @ fits[1])).sum(axis=(1, 2))
    # An oscillation of degree n fades within 1 / n of the edge, which raises its energy as much.
    return fits, squares * (rich.sum(axis=1) / 2 if basis.radial is None else 1)
