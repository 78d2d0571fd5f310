"""Dirichlet data in an hp space: exact at the vertices, then by least squares on edges and faces.

On an edge from a marked vertex, which carries powers of r, those powers also fit kinks and infinite
slopes. At a *clash*, a vertex in the plane where the data jump, the jump times 1 − r is left to the
lift of `lifts.py`.
"""

from dataclasses import dataclass

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.discrete.traces import Trace, traces_of
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.mesh.geometry import FARTHEST_HOLD, NEAREST
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, together
from hybridfe.singular.survey import Survey

# A facet's rule has this many more points across than its degree, by the mesh's dimension, so that
# the fit has a misfit to show.
EXTRA_POINTS = {2: 8, 3: 3}
# Varying data are read at about this many points on all facets together, so that a narrow spot
# cannot slip between the points.
FEWEST_POINTS = {2: 1024, 3: 20_000}
# To reach `FEWEST_POINTS`, the points across one facet rise to `MOST_POINTS` at most, and in steps
# of `POINT_STEP`, so that rules recur.
MOST_POINTS = {2: 96, 3: 48}
POINT_STEP = {2: 16, 3: 4}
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
        misfits: For each leaf and component, the squared H¹ seminorm of what even the rich space
            misses.
    """

    fixed: np.ndarray
    coarse: np.ndarray
    rich: np.ndarray
    jumps: np.ndarray
    misfits: np.ndarray


def dirichlet_data(compiled: CompiledProblem, survey: Survey, space: HpSpace) -> DirichletData:
    """Fit a problem's Dirichlet data in the coarse and in the rich space. Collective."""
    leaves, facets = space.geometry.facets_in(compiled.boundary.held)
    fit = _Fit(compiled, survey, space, *_at_vertices(compiled, survey, space, leaves, facets))
    for dim in range(1, space.mesh.dim):
        fit.add_entities(dim, leaves, facets)
    if anywhere(compiled.comm, survey.data.lines.any()):
        fit.add_lines()
    return fit.data()


class _Fit:
    """A fit that has begun at the vertices, and goes on with the entities of each dimension.

    Its arrays over the numbered functions have a last row for the functions that are unused.
    """

    def __init__(
        self,
        compiled: CompiledProblem,
        survey: Survey,
        space: HpSpace,
        fixed: np.ndarray,
        values: np.ndarray,
    ) -> None:
        mesh = space.mesh
        size = len(space.is_coarse)
        self._compiled = compiled
        self._space = space
        self._clashes = padded(survey.data.clashes & survey.takes_powers, len(mesh.x))
        # Constant data that agree at the vertices are already exact.
        self._is_exact = compiled.boundary.constants is not None and not survey.data.clashes.any()
        self._fixed = padded(fixed, size + 1)
        # These two arrays hold the coarse space first, and then the rich one.
        self._members = np.pad([space.is_coarse, np.ones(size, dtype=bool)], ((0, 0), (0, 1)))
        self._values = np.stack([padded(values, size + 1)] * 2)
        self._misfits = np.zeros((len(mesh), compiled.components))
        # For each edge in the plane: how many facets fix it, and the sum of their jumps.
        self._jumps = np.zeros((len(mesh.ends) * (mesh.dim == 2), 2, compiled.components))

    def add_entities(self, dim: int, leaves: np.ndarray, facets: np.ndarray) -> None:
        """Fit the functions of the facets' entities that have a dimension. Collective."""
        compiled = self._compiled
        space = self._space
        fewest = _fewest_points(compiled, len(leaves))
        # For each function and component: how many facets fix it, and the sums of their two fits.
        sums = np.zeros((len(self._fixed), 3, compiled.components))
        with together(compiled.comm):
            for basis, own, sides in space.facet_batches(leaves, facets):
                numbers = space.numbers(basis, own, sides)
                ruled = _ruling_on(compiled, space, own, sides) >= 0
                count = max(basis.degree + EXTRA_POINTS[space.mesh.dim], fewest)
                if basis.dim == 1:
                    np.add.at(self._jumps[:, 0], space.mesh.edges[own, sides], ruled[:, 0])
                if self._is_exact:
                    np.add.at(sums[:, 0], numbers[:, basis.dim + 1 :], ruled)
                    continue
                for trace in traces_of(basis, count, dim):
                    fits = self._fitted(trace, own, sides, numbers, ruled, dim == basis.dim)
                    for total, part in zip(sums.swapaxes(0, 1), [ruled, *fits], strict=True):
                        np.add.at(total, numbers[:, trace.own], part)
        counts, *totals = space.shared.combine(sums[:-1]).swapaxes(0, 1)
        self._fixed[:-1] |= counts > 0
        self._values[:, :-1] += totals / np.maximum(counts, 1)

    def add_lines(self) -> None:
        """Hold the edges along supported lines, with values that are linear on each. Collective."""
        space = self._space
        mesh = space.mesh
        for condition in self._compiled.boundary.conditions:
            if condition.lines is None:
                continue
            along = space.geometry.on_edges(condition.lines, False)
            leaves, edges = np.nonzero(along)
            slots = mesh.pairs[edges]
            reference = mesh.reference[leaves[:, None], slots].reshape(-1, 3)
            batch = self._compiled.cells.scattered(mesh.parents[leaves].repeat(2), reference)
            # For each vertex: how often a line reaches it, and the sum of the values there.
            sums = np.zeros((len(mesh.x), 2))
            values = condition.evaluate(batch).ravel()
            ends = mesh.vertices[leaves[:, None], slots].ravel()
            np.add.at(sums, ends, np.column_stack([np.ones_like(values), values]))
            counts, totals = mesh.shared_vertices.combine(sums).T
            (component,) = condition.components
            new = np.flatnonzero((counts > 0) & ~self._fixed[: len(mesh.x), component])
            self._values[:, new, component] = totals[new] / counts[new]
            self._fixed[new, component] = True
            self._fixed[space.functions_on(mesh.at_edges(along)), component] = True

    def _fitted(
        self,
        trace: Trace,
        leaves: np.ndarray,
        facets: np.ndarray,
        numbers: np.ndarray,
        ruled: np.ndarray,
        is_inside: bool,
    ) -> list[np.ndarray]:
        """Return a trace's coefficients in the two spaces. A facet's interior adds its misfit."""
        mesh = self._space.mesh
        known = self._values[:, numbers]
        nearest = self._nearest(leaves, facets) if mesh.dim == 2 else None
        data = _read(self._compiled, self._space, leaves, facets, trace.points, nearest)
        if not np.isfinite(data).all():
            raise InputError("the Dirichlet data are NaN or infinite on the boundary")
        if nearest is not None:
            jumps = (data[:, -1] - known[0, :, 0]) * self._clashes[numbers[:, :1]] * ruled[:, 0]
            np.add.at(self._jumps[:, 1], mesh.edges[leaves, facets], jumps)
            known[:, :, 0] += jumps
            ruled = ruled & (trace.points >= nearest[:, None, None])
        used = self._members[:, numbers[:, trace.own]]
        coarse, _ = trace.fit(ruled * trace.remainder(data, known[0]), used[0])
        rich, misfits = trace.fit(ruled * trace.remainder(data, known[1]), used[1])
        # An oscillation of degree n fades within 1 / n of a facet, which raises its energy as much.
        if mesh.dim == 3:
            misfits *= (
                is_inside * trace.basis.degree / 2 * mesh.lengths[leaves].mean(1, keepdims=True)
            )
        elif trace.basis.radial is None:
            misfits *= used[1].sum(axis=1, keepdims=True) / 2
        np.add.at(self._misfits, leaves, misfits)
        return [coarse, rich]

    def _nearest(self, leaves: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Return how near to the first vertex of each edge its data can be read."""
        space = self._space
        cells = self._compiled.cells
        # A jump is told by a comparison, which needs more room than a power does.
        room = NEAREST * np.abs([cells.low, cells.high]).max() / space.mesh.lengths[leaves, facets]
        clashing = self._clashes[space.facet_vertices(leaves, facets)[:, 0]]
        usual = NEARER * space.geometry.nearest(leaves)
        return np.where(clashing, room.clip(max=FARTHEST_HOLD), usual)

    def data(self) -> DirichletData:
        """Return what has been fitted. Collective."""
        mesh = self._space.mesh
        sums = mesh.shared_edges.combine(self._jumps) if mesh.dim == 2 else self._jumps
        counts, jumps = sums.swapaxes(0, 1)
        limits = np.where(counts > 0, jumps / np.maximum(counts, 1), np.nan)
        coarse, rich = self._values[:, :-1]
        return DirichletData(self._fixed[:-1], coarse, rich, limits, self._misfits)


def _fewest_points(compiled: CompiledProblem, facets: int) -> int:
    """Return the fewest points across a facet, given this rank's number of facets. Collective."""
    dim = compiled.cells.dim
    across = (FEWEST_POINTS[dim] / max(compiled.comm.allreduce(facets), 1)) ** (1 / (dim - 1))
    fewest = min(int(across) // POINT_STEP[dim] * POINT_STEP[dim], MOST_POINTS[dim])
    return fewest * (compiled.boundary.constants is None)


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
            values = _read(compiled, space, leaves, facets, points)
            if not np.isfinite(values).all():  # as r log r is at its vertex
                inward = NEAREST * (1 - mesh.dim * points)
                beside = _read(compiled, space, leaves, facets, points + inward)
                values = np.where(np.isfinite(values), values, beside)
            np.add.at(sums[0], ends, _ruling_on(compiled, space, leaves, facets) >= 0)
            np.add.at(sums[1], ends, values)
    counts, totals = map(mesh.shared_vertices.combine, sums)
    values = totals / np.maximum(counts, 1)
    counts[: len(survey.data.fixed)] = survey.data.fixed
    values[: len(survey.data.fixed)] = survey.data.values
    return counts > 0, values


def _ruling_on(
    compiled: CompiledProblem, space: HpSpace, leaves: np.ndarray, facets: np.ndarray
) -> np.ndarray:
    """Return which Dirichlet condition sets each component, or −1: (facets, 1, components)."""
    sides = space.mesh.sides[leaves, facets]
    return compiled.boundary.ruling[space.mesh.parents[leaves], sides, None]


def _read(
    compiled: CompiledProblem,
    space: HpSpace,
    leaves: np.ndarray,
    facets: np.ndarray,
    points: np.ndarray,
    nearest: np.ndarray | None = None,
) -> np.ndarray:
    """Return the Dirichlet data at points of some facets, (facets, points, components)."""
    shape = (len(leaves), len(points), compiled.components)
    ruling = np.broadcast_to(_ruling_on(compiled, space, leaves, facets), shape)
    if (constants := compiled.boundary.constants) is not None:
        return constants[ruling, np.arange(compiled.components)]
    batch = space.geometry.sample(leaves, points, facets, nearest).batch
    return compiled.boundary.values_on(batch, ruling)
