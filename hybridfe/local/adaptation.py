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
TELLING_DEGREE = 5
# The most degrees that one step adds, since spectra do not predict further; and beside a bisection.
LARGEST_RAISE = 6
RAISE_WITH_BISECTION = 4
# Decays for each degree: the fastest that is believed, and those expected of a leaf that has just
# been marked or bisected.
FASTEST_DECAY = 0.08
MARKED_DECAY = 0.27
BISECTED_DECAY = 0.35
# What marking and bisection themselves are expected to leave of a leaf's error.
MARKING_GAIN = 0.3
BISECTING_GAIN = 0.25
# A slower decay marks a candidate. The limit rises with the degree, as that of r² log r does.
MARKING_DECAYS = ((4, 10), (0.21, 0.42))
# A slower decay than this is cheaper to cure by bisection.
BISECTING_DECAY = 0.52
# Below this exponent a vertex is marked from the start: polynomials would miss most of the error,
# and the estimate with them. Below the next it is marked as soon as its error matters. Above the
# last, only a long spectrum can tell its singularity from a strong one nearby.
EXTREME_EXPONENT = 0.24
STRONG_EXPONENT = 0.9
WEAK_EXPONENT = 2.5
# The arc problem may be this much too low before another octave is spent on it.
EXPONENT_SLACK = 1.05
# Powers reach down to 2^−12: that is a checkerboard with a contrast of 3·10⁷.
DEEPEST_OCTAVE = 12
# With this part of a fan's error in the probe, the powers start too high.
PROBE_SHARE = 0.1
# A vertex that is no candidate is marked once its leaves have shrunk to this share of the user's
# cells in vain, and hold this part of the error round it.
SHRUNK = 0.3
CONCENTRATION = 0.95
# Leaves are not cut below this share of their coordinates or of their parent.
SMALLEST_LEAF = 1e-10
# The search for the common target ends within a few percent of it.
TARGET_HALVINGS = 7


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
    decays = np.where(telling, decays, decays.clip(max=BISECTING_DECAY))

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
    gains = np.select([explained, bisect], [MARKING_GAIN, BISECTING_GAIN], 1)
    decays = np.select([explained, bisect], [MARKED_DECAY, decays.clip(max=BISECTED_DECAY)], decays)
    raises = np.where(bisect, room.clip(max=RAISE_WITH_BISECTION), room)
    return Plan(space, np.sqrt(estimate.shares), decays, raises, bisect, octaves, gains)


def _suspects(space: LocalSpace, estimate: Estimate, vertices: Vertices) -> np.ndarray:
    """The vertices round which the error decays slowly, and which may be the cause."""
    mesh, shares = space.mesh, estimate.shares
    totals = mesh.at_vertices(shares, np.add)
    telling = space.degrees >= TELLING_DEGREE
    slow = telling & (estimate.decays > np.interp(space.degrees, *MARKING_DECAYS))
    mostly_slow = 2 * mesh.at_vertices(shares * slow, np.add) > totals
    exponents = padded(vertices.exponents, len(mesh.x), SMOOTH)
    visible = (exponents < WEAK_EXPONENT) | (mesh.at_vertices(space.degrees) > TELLING_DEGREE)
    candidates = padded(vertices.candidates, len(mesh.x))

    # Over a vertex's triangles, the totals of their other vertices count its own triangles 4 times,
    # and those of the next ring 2 or 4 times. Intervals count each once.
    own_count = np.bincount(mesh.vertices.ravel())
    around = mesh.at_vertices(totals[mesh.vertices].sum(axis=1), np.add) - own_count * totals
    concentrated = mesh.dim**2 * totals > CONCENTRATION * around
    highest = totals >= mesh.at_vertices(totals[mesh.vertices].max(axis=1))
    sizes = np.abs(np.linalg.det(mesh.frames)) ** (1 / mesh.dim)
    curable = (estimate.decays < BISECTING_DECAY) | (sizes > SHRUNK) | (space.leaf_octaves > 0)
    persistent = concentrated & highest & ~mesh.at_vertices(curable)
    return mostly_slow & (persistent | (candidates & visible))


def _can_be_cut(mesh: Subdivision) -> np.ndarray:
    distances = np.abs(mesh.x[mesh.vertices[:, 0]]).max(axis=1)
    shares = np.abs(mesh.frames).max(axis=(1, 2))
    return (mesh.lengths.min(axis=1) > SMALLEST_LEAF * distances) & (shares > SMALLEST_LEAF)


def _treatment(plan: Plan, goal: float) -> tuple[np.ndarray, np.ndarray]:
    """Which leaves to treat, and the degrees to add, by the highest target that meets a goal."""
    high, low = goal, goal / np.sqrt(len(plan.errors))
    for _ in range(TARGET_HALVINGS):
        target = np.sqrt(high * low)
        treated, raises = _treatment_for(plan, target)
        expected = plan.errors * np.where(treated, plan.gains, 1) * plan.decays**raises
        # Leaves that cannot reach the target in this step are no reason to lower it.
        if np.linalg.norm(np.minimum(expected, target)) > goal:
            high = target
        else:
            low = target
    return _treatment_for(plan, low)


def _treatment_for(plan: Plan, target: float) -> tuple[np.ndarray, np.ndarray]:
    excess = plan.errors / target
    wanted = np.ceil(np.log(np.maximum(excess * plan.gains, 1)) / -np.log(plan.decays))
    return excess > 1, np.minimum(wanted, plan.raises).astype(np.int64)


def next_space(plan: Plan, goal: float, components: int) -> LocalSpace:
    """The space that should bring the estimate down to a goal."""
    space, mesh = plan.space, plan.space.mesh
    treated, raises = _treatment(plan, goal)
    degrees = space.degrees + raises
    octaves = np.where(mesh.at_vertices(treated), plan.octaves, space.octaves)
    fans = (octaves > 0)[mesh.vertices].any(axis=1)
    degrees = np.where(fans, np.maximum(degrees, TELLING_DEGREE), degrees)
    # A leaf's edges have its neighbours' degrees at most, so those must follow.
    degrees = np.maximum(degrees, _neighbouring(mesh, degrees) - 1)

    # Halving a fan's leaves all round would gain little at its vertex, and triple the dear ones.
    longest = np.arange(mesh.keys.shape[1]) == mesh.longest()[:, None]
    edges = (treated & plan.bisect)[:, None] & (longest | (space.leaf_octaves == 0)[:, None])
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
