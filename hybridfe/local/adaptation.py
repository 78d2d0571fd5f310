"""The next space: where to raise the degree, where to bisect, and which vertices to mark.

Every leaf whose error lies above a common target is treated, by the decay of its spectrum. A fast
decay calls for as many degrees as reach the target. A slow decay calls for powers of r if a vertex
explains it, and else for bisection.
"""

from dataclasses import dataclass

import numpy as np

from hybridfe.local.estimate import Estimate
from hybridfe.local.space import LocalSpace, padded, space_on
from hybridfe.local.work import BATCH_SECONDS, leaf_seconds
from hybridfe.mesh.refinement import isolate, refine
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.singular.vertices import SMOOTH, Vertices

# Beyond these degrees, smaller leaves are cheaper and round less.
HIGHEST_DEGREE = {1: 24, 2: 18}
# Below this degree a spectrum is too short to tell a singularity.
TELLING_DEGREE = 4
# The most degrees that one step adds: spectra do not predict further.
LARGEST_RAISE = 5
# Decays for each degree: the fastest that is believed, and that of a good leaf with powers.
FASTEST_DECAY = 0.12
USUAL_DECAY = 0.27
# A slower decay than this marks a candidate, and one slower than the next bisects.
MARKING_DECAY = 0.3
BISECTING_DECAY = 0.45
# What marking and bisection are expected to leave of a leaf's error.
MARKING_GAIN = 0.3
BISECTING_GAIN = 0.25
# Exponents below the first are marked at the first chance. Below the second they are marked from
# the start, since polynomials would miss most of the error, and the estimate with them.
STRONG_EXPONENT = 0.9
EXTREME_EXPONENT = 0.24
# The arc problem may be this much too low before another octave is spent on it.
EXPONENT_SLACK = 1.05
# Powers reach down to 2^−12: that is a checkerboard with a contrast of 3·10⁷.
DEEPEST_OCTAVE = 12
# With this part of a fan's error in the probe, the powers start too high.
PROBE_SHARE = 0.1
# A vertex that is no candidate is marked if its leaves hold this part of the error round it.
CONCENTRATION = 0.95
# Leaves are not cut below this share of their coordinates or of their parent.
SMALLEST_LEAF = 1e-10


@dataclass(frozen=True)
class Plan:
    """What each leaf would get if its error is too large, and what that would leave of it."""

    space: LocalSpace
    errors: np.ndarray
    decays: np.ndarray
    raises: np.ndarray  # the most degrees to add
    bisect: np.ndarray
    octaves: np.ndarray  # for the vertices
    gains: np.ndarray  # of bisection and marking

    @property
    def reachable(self) -> float:
        """The estimate that is expected if all is done everywhere."""
        return float(np.linalg.norm(self.errors * self.gains * self.decays**self.raises))


def first_space(vertices: Vertices, degree: int, marking: bool) -> LocalSpace:
    """The user's own space, with powers only where nothing can be said without them."""
    octaves = np.where(
        (vertices.exponents < EXTREME_EXPONENT) & marking, _octaves(vertices.exponents), 0
    )
    octaves[vertices.unbounded] = _octaves(vertices.exponents[vertices.unbounded])
    mesh, _ = isolate(vertices.geometry.mesh, np.flatnonzero(octaves))
    degrees = np.where(
        padded(octaves, len(mesh.x))[mesh.vertices].any(axis=1), max(degree, 2), degree
    )
    return space_on(vertices.geometry, mesh, degrees, octaves)


def _octaves(exponents: np.ndarray) -> np.ndarray:
    return np.ceil(-np.log2(EXPONENT_SLACK * exponents)).clip(1, DEEPEST_OCTAVE).astype(np.int64)


def plan(space: LocalSpace, estimate: Estimate, vertices: Vertices, marking: bool) -> Plan:
    mesh, degrees = space.mesh, space.degrees
    telling = degrees >= TELLING_DEGREE
    exponents = padded(vertices.exponents, len(mesh.x), SMOOTH)
    decays = estimate.decays.clip(min=FASTEST_DECAY)
    decays = np.where(telling, decays, decays.clip(USUAL_DECAY, BISECTING_DECAY))

    fresh = _suspects(space, estimate, vertices) | (exponents < STRONG_EXPONENT)
    fresh &= (space.octaves == 0) & marking
    in_probe = mesh.at_vertices(estimate.shares * estimate.probes, np.add)
    deeper = in_probe > PROBE_SHARE * mesh.at_vertices(estimate.shares, np.add)
    deeper &= (space.octaves > 0) & (space.octaves < DEEPEST_OCTAVE)
    octaves = np.where(fresh, _octaves(exponents), space.octaves + deeper)
    explained = (fresh | deeper)[mesh.vertices].any(axis=1)

    room = (HIGHEST_DEGREE[mesh.dim] - degrees).clip(0, LARGEST_RAISE)
    room = np.where(telling, room, TELLING_DEGREE - degrees)
    bisect = ((decays > BISECTING_DECAY) | (room == 0)) & ~explained & _can_be_cut(mesh)
    gains = np.where(explained, MARKING_GAIN, np.where(bisect, BISECTING_GAIN, 1))
    decays = np.where(explained, USUAL_DECAY, decays)
    raises = np.where(bisect, np.minimum(room, 1), room)
    return Plan(space, np.sqrt(estimate.shares), decays, raises, bisect, octaves, gains)


def _suspects(space: LocalSpace, estimate: Estimate, vertices: Vertices) -> np.ndarray:
    """The vertices round which the error decays slowly, and which may be the cause."""
    mesh, shares = space.mesh, estimate.shares
    totals = mesh.at_vertices(shares, np.add)
    slow = (estimate.decays > MARKING_DECAY) & (space.degrees >= TELLING_DEGREE)
    suspects = 2 * mesh.at_vertices(shares * slow, np.add) > totals
    candidates = padded(vertices.candidates, len(mesh.x))
    # Over a vertex's leaves, their other vertices' totals count its own leaves 4 times, and those
    # of the next ring 2 or 4 times. In 1D they count each once.
    others = totals[mesh.vertices].sum(axis=1)
    around = mesh.at_vertices(others, np.add) - totals * np.bincount(mesh.vertices.ravel())
    concentrated = mesh.dim**2 * totals > CONCENTRATION * around
    neighbours = mesh.at_vertices(totals[mesh.vertices].max(axis=1))
    very_slow = 2 * mesh.at_vertices(shares * (estimate.decays > BISECTING_DECAY), np.add) > totals
    return suspects & (candidates | (concentrated & very_slow & (totals >= neighbours)))


def _can_be_cut(mesh: Subdivision) -> np.ndarray:
    distances = np.abs(mesh.x[mesh.vertices[:, 0]]).max(axis=1)
    shares = np.abs(mesh.frames).max(axis=(1, 2))
    return (mesh.lengths.min(axis=1) > SMALLEST_LEAF * distances) & (shares > SMALLEST_LEAF)


def _target(errors: np.ndarray, goal: float) -> float:
    """The error to which the largest ones must be cut, for all together to meet a goal."""
    squares = np.sort(errors) ** 2
    smaller = np.cumsum(squares) - squares
    levels = (goal**2 - smaller) / np.arange(len(squares), 0, -1)
    return float(np.sqrt(levels.max()))


def next_space(plan: Plan, goal: float, components: int) -> LocalSpace:
    """The space that should bring the estimate down to a goal."""
    space, mesh = plan.space, plan.space.mesh
    excess = plan.errors / _target(plan.errors, goal)
    treated = excess > 1
    wanted = np.ceil(np.log(np.maximum(excess * plan.gains, 1)) / -np.log(plan.decays))
    degrees = space.degrees + np.minimum(wanted, plan.raises).astype(np.int64)
    octaves = np.where(mesh.at_vertices(treated), plan.octaves, space.octaves)
    fans = (octaves > 0)[mesh.vertices].any(axis=1)
    degrees = np.where(fans, np.maximum(degrees, TELLING_DEGREE), degrees)
    # A leaf's edges have its neighbours' degrees at most, so those must follow.
    degrees = np.maximum(degrees, _neighbouring(mesh, degrees) - 1)

    edges = (treated & plan.bisect)[:, None].repeat(mesh.keys.shape[1], axis=1)
    mesh, origins = refine(mesh, edges)
    mesh, sources = isolate(mesh, np.flatnonzero(octaves))
    following = space_on(space.geometry, mesh, degrees[origins[sources]], octaves)
    return LocalSpace(following.geometry, _batched(following, components), following.octaves)


def _neighbouring(mesh: Subdivision, degrees: np.ndarray) -> np.ndarray:
    """The highest degree among each leaf and those that share an edge with it."""
    on_edges = np.zeros(mesh.edges.max() + 1, dtype=degrees.dtype)
    np.maximum.at(on_edges, mesh.edges.ravel(), degrees.repeat(mesh.edges.shape[1]))
    return on_edges[mesh.edges].max(axis=1)


def _batched(space: LocalSpace, components: int) -> np.ndarray:
    """Degrees, raised to the next one in use wherever that costs less than a batch of their own."""
    degrees = space.degrees.copy()
    for octave in np.unique(space.leaf_octaves):
        own = space.leaf_octaves == octave
        used = np.unique(degrees[own])
        for lower, higher in zip(used[:-1], used[1:], strict=True):
            batch = own & (degrees == lower)
            cheap, dear = (
                leaf_seconds(space.basis(space.mesh.dim, degree, octave), components)
                for degree in (lower, higher)
            )
            if batch.sum() * (dear - cheap) < BATCH_SECONDS:
                degrees[batch] = higher
    return degrees
