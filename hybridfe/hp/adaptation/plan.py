"""The next space: where to raise the degree, where to bisect, and which vertices to mark.

Every leaf whose error lies above a common target is treated according to its *decay*, the factor by
which one more degree cuts its error. A fast decay calls for as many degrees as reach the target. A
slow decay calls for powers of r, a *mark*, if a vertex explains it, and else for bisection.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from hybridfe.hp.adaptation import marking, ridges
from hybridfe.hp.adaptation.marking import BISECTING_DECAY, TELLING_DEGREE
from hybridfe.hp.estimators.estimate import SLOWEST_DECAY, Estimate
from hybridfe.hp.linalg.work import batch_seconds, leaf_seconds
from hybridfe.hp.spaces.space import HpSpace, padded, space_on
from hybridfe.mesh.refinement import grade, isolate, refine
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import TINY, added, anywhere, largest
from hybridfe.singular.survey import KINK_EXPONENT, Survey

# The highest degree, by dimension. Beyond it, smaller leaves are cheaper and round less.
HIGHEST_DEGREE = {1: 24, 2: 24, 3: 12}
# The most degrees that one step adds to a leaf, since its spectrum predicts no further.
LARGEST_RAISE = 6
# The most degrees that one step adds to a leaf that it also bisects.
RAISE_WITH_BISECTION = 4
# From this degree or below, one step raises a leaf no further than to `TELLING_DEGREE`.
SHORT_SPECTRUM = 2
# For a goal, a tetrahedron with smooth data is not bisected below this degree. One cut spreads over
# dozens of its neighbours, whose new shapes disturb the goal more than the cut helps.
CUTTING_DEGREE = 7
# A leaf is believed to decay this fast in any case, and faster if its error so far has.
FAST_DECAY = 0.08
# The decays that are expected of a leaf that has just been marked, or bisected.
MARKED_DECAY = 0.27
BISECTED_DECAY = 0.35
# The next degree's decay is expected to be this many times the mean decay of the degrees so far.
CAUTION = 1.5
# The shares of a leaf's error that marking and bisection themselves are expected to leave.
MARKING_GAIN = 0.3
BISECTING_GAIN = 0.25
# Above this decay, as at a jump inside a leaf, further degrees are wasted.
HOPELESS_DECAY = 0.8
# Where graded leaves replace powers: the most layers that one step adds, and the number of layers
# over which the degree falls by one.
MOST_LAYERS = 8
LAYERS_PER_DEGREE = 2
# Leaves are not cut below this share of their coordinates or of their parent cell.
SMALLEST_LEAF = 1e-12
# The multiple of the target that a marked tetrahedron may keep. It costs as much as five plain
# ones, and the best errors go as the square root of the cost.
MARKED_ALLOWANCE = 2.0
# The bisection steps in the search for the common target, which end within a few percent of it.
TARGET_HALVINGS = 7


@dataclass(frozen=True)
class Plan:
    """A plan says how each leaf would be treated if its error is too large, and to what effect.

    Attributes:
        errors: The relative error of each leaf.
        decays: The factor by which each added degree should cut each leaf's error.
        raises: The most degrees to add to each leaf.
        bisect: Whether each leaf would be bisected.
        gains: The share of each leaf's error that bisection or marking would leave.
        suspects: The mask of the vertices that seem to cause the errors round them.
        marks: The mark that each vertex would get.
        bends: For each vertex, the error that its singularity should cause at degree 1.
        of_rich: Whether the estimate is that of the rich solution, as for goals.
        edges: The suspects and bends among the edges in 3D; None below 3D.
    """

    space: HpSpace
    survey: Survey
    errors: np.ndarray
    decays: np.ndarray
    raises: np.ndarray
    bisect: np.ndarray
    gains: np.ndarray
    suspects: np.ndarray
    marks: np.ndarray
    bends: np.ndarray
    edges: ridges.Review | None
    of_rich: bool

    @cached_property
    def allowance(self) -> np.ndarray:
        """The multiple of the common target that each leaf may keep. Dear leaves keep more."""
        return np.where(self.space.has_powers & (self.space.mesh.dim == 3), MARKED_ALLOWANCE, 1.0)

    def norm(self, errors: np.ndarray) -> float:
        """Return the Euclidean norm of the leaves' errors on all ranks. Collective."""
        return float(np.sqrt(added(self.space.mesh.comm, errors @ errors)))

    @property
    def reachable(self) -> float:
        """The estimate that is expected if every leaf gets its whole treatment. Collective."""
        return self.norm(self.errors * self.gains * self.decays**self.raises)


def first_space(survey: Survey, degree: int) -> HpSpace:
    """Return the user's mesh with a degree, and powers only where they are indispensable."""
    if survey.geometry.mesh.dim == 3:
        return ridges.first_solid_space(survey, degree)
    marks = marking.first_marks(survey)
    mesh, _ = isolate(survey.geometry.mesh, np.flatnonzero(marks))
    fans = padded(marks, len(mesh.x))[mesh.vertices].any(axis=1)
    degrees = np.where(fans, max(degree, 2), degree)
    return space_on(survey.geometry.on(mesh), degrees, marks)


def bisected(space: HpSpace, survey: Survey, chosen: np.ndarray) -> HpSpace:
    """Return a space with the edges in a mask (leaves, edges) split, or all of some leaves."""
    edges = chosen if chosen.ndim == 2 else chosen[:, None].repeat(len(space.mesh.pairs), axis=1)
    return on_refined(space, survey, *refine(space.mesh, edges))


def on_refined(space: HpSpace, survey: Survey, mesh: Subdivision, origins: np.ndarray) -> HpSpace:
    """Return a space with the same degrees and marks on a finer mesh, given its leaves' origins."""
    degrees = space.degrees[origins]
    if mesh.dim == 3:
        return ridges.space_for(survey, mesh, degrees, ridges.singular_in(space, survey))
    mesh, origins = isolate(mesh, np.flatnonzero(space.marks))
    return space_on(space.geometry.on(mesh), degrees[origins], space.marks)


def _believed_decays(estimate: Estimate, degrees: np.ndarray, dim: int) -> np.ndarray:
    """Return the factor by which each further degree should cut each leaf's error."""
    # On a fine mesh, the error itself shows that each degree has gained more than is believed.
    squares = estimate.shares / (estimate.energies + estimate.shares + TINY)
    so_far = CAUTION * squares ** (0.5 / degrees)
    # At degree 1, the error so far is all there is to go by: the spectrum has one level below.
    decays = np.minimum(estimate.decays, np.where(degrees == 1, so_far, 1))
    is_patient = (dim == 3 and estimate.of_rich) & (estimate.decays < SLOWEST_DECAY)
    telling = np.where(is_patient, CUTTING_DEGREE, TELLING_DEGREE)
    slowest = np.where(degrees >= telling, 1, BISECTING_DECAY)
    return decays.clip(so_far.clip(TINY, FAST_DECAY), slowest)


def plan_for(space: HpSpace, estimate: Estimate, survey: Survey) -> Plan:
    """Return the plan for improving a space, given the estimate on it. Collective."""
    mesh = space.mesh
    degrees = space.degrees
    decays = _believed_decays(estimate, degrees, mesh.dim)
    marks = marking.next_marks(space, estimate, survey)
    suspects = marking.suspects(space, estimate, survey, marks)
    edges = ridges.review(space, estimate, survey) if mesh.dim == 3 else None
    causes = suspects if edges is None else suspects | mesh.at_vertices_of_edges(edges.suspects)
    explained = causes[mesh.vertices].any(axis=1)

    room = (HIGHEST_DEGREE[mesh.dim] - degrees).clip(0, LARGEST_RAISE)
    room = np.where(degrees > SHORT_SPECTRUM, room, TELLING_DEGREE - degrees)
    bisect = ((decays > BISECTING_DECAY) | (room == 0)) & ~explained & _can_be_cut(mesh)
    raises = np.where(bisect, room.clip(max=RAISE_WITH_BISECTION * (decays < HOPELESS_DECAY)), room)
    gains = np.select([explained, bisect], [MARKING_GAIN, BISECTING_GAIN], 1)
    decays = np.select([explained, bisect], [MARKED_DECAY, decays.clip(max=BISECTED_DECAY)], decays)

    bends = marking.vertex_bends(space, estimate, survey)
    errors = np.sqrt(estimate.shares)
    treatment = raises, bisect, gains
    return Plan(
        space,
        survey,
        errors,
        decays,
        *treatment,
        suspects,
        marks,
        bends,
        edges,
        estimate.of_rich,
    )


def _can_be_cut(mesh: Subdivision, parts: int = 2) -> np.ndarray:
    """Tell which leaves are large enough to be cut into `parts` along an edge."""
    distances = np.abs(mesh.x[mesh.vertices[:, 0]]).max(axis=1)
    shares = np.abs(mesh.frames).max(axis=(1, 2))
    smallest = parts * SMALLEST_LEAF
    return (mesh.lengths.min(axis=1) > smallest * distances) & (shares > smallest)


def _target(plan: Plan, goal: float) -> float:
    """Return the highest error that each leaf may keep, for all together to meet a goal."""
    high = goal
    low = goal / np.sqrt(plan.space.mesh.total)
    for _ in range(TARGET_HALVINGS):
        target = np.sqrt(high * low)
        gains = np.where(plan.errors > target * plan.allowance, plan.gains, 1)
        expected = plan.errors * gains * plan.decays ** _raises(plan, target)
        # Leaves that cannot reach the target in this step are no reason to lower it.
        if plan.norm(np.minimum(expected, target * plan.allowance)) > goal:
            high = target
        else:
            low = target
    return float(low)


def _raises(plan: Plan, target: float) -> np.ndarray:
    """Return how many degrees each leaf needs to reach a target, within the plan's limits."""
    excess = np.maximum(plan.errors * plan.gains / (target * plan.allowance), 1)
    wanted = np.ceil(np.log(excess) / -np.log(plan.decays))
    return np.minimum(wanted, plan.raises).astype(np.int64)


def next_space(plan: Plan, goal: float, components: int) -> HpSpace:
    """Return the space that should bring the estimate down to a goal. Collective."""
    space = plan.space
    mesh = plan.space.mesh
    target = _target(plan, goal)
    treated = plan.errors > target * plan.allowance
    degrees = space.degrees + _raises(plan, target)

    exponents = marking.exponents_in(space, plan.survey)
    chosen = plan.suspects & mesh.at_vertices(treated)
    chosen |= plan.bends > target * mesh.at_vertices(degrees) ** (2 * exponents)
    touched = chosen
    if plan.edges is not None:
        edges = plan.edges.chosen(mesh, treated, degrees, target)
        touched = chosen | mesh.at_vertices_of_edges(edges)
    fewest = TELLING_DEGREE if mesh.dim < 3 else ridges.MARKED_DEGREE - plan.of_rich
    degrees = np.maximum(degrees, fewest * touched[mesh.vertices].any(axis=1))
    if plan.of_rich:
        degrees = _evened(plan, degrees)
    # A leaf's edges have its neighbours' degrees at most, so those must follow.
    degrees = np.maximum(degrees, _neighbouring(mesh, degrees) - 1)

    refined, origins = refine(mesh, _edges_to_split(space, treated & plan.bisect))
    if plan.edges is None:
        following = _with_vertices(plan, refined, degrees[origins], chosen, target)
    else:
        singular = ridges.extended(space, plan.survey, edges, chosen * plan.marks)
        following = ridges.space_for(plan.survey, refined, degrees[origins], singular)
    return replace(following, degrees=_batched(following, components))


def _evened(plan: Plan, degrees: np.ndarray) -> np.ndarray:
    """Return degrees that change slowly from leaf to leaf, as goals need them. Collective.

    Their weights leave most leaves alone. But linear leaves lock, and a sudden fall of the degree
    disturbs the gradient beside it. Along a supported line, it would also shift the load.
    """
    mesh = plan.space.mesh
    on_lines = plan.survey.on_lines(plan.space.geometry)[mesh.vertices].any(axis=1)
    degrees = np.maximum(degrees, 2)
    degrees = np.maximum(degrees, mesh.at_vertices(degrees)[mesh.vertices].max(axis=1) - 1)
    if anywhere(mesh.comm, on_lines.any()):
        degrees[on_lines] = largest(mesh.comm, degrees[on_lines])
    return degrees


def _with_vertices(
    plan: Plan, refined: Subdivision, degrees: np.ndarray, chosen: np.ndarray, target: float
) -> HpSpace:
    """Return the next space in 1D or 2D, with the `chosen` vertices treated.

    Each gets powers, or lower powers than it has, or graded leaves where powers do not suit.
    """
    space = plan.space
    exponents = marking.exponents_in(plan.space, plan.survey)
    graded = plan.survey.graded(len(chosen)) & chosen & (space.marks == 0)
    marks = np.where(chosen & ~graded, plan.marks, space.marks)
    refined, degrees = _graded(refined, degrees, graded * _layers(plan, target, exponents))
    refined, origins = isolate(refined, np.flatnonzero(marks))
    return space_on(space.geometry.on(refined), degrees[origins], marks)


def _edges_to_split(space: HpSpace, bisect: np.ndarray) -> np.ndarray:
    """Return which edges of the leaves in `bisect` are split, (leaves, edges).

    A plain leaf has all its edges split. A leaf with powers has only its longest split, since
    splitting all would triple the dear leaves in vain.
    """
    longest = np.arange(len(space.mesh.pairs)) == space.mesh.longest()[:, None]
    return bisect[:, None] & (longest | ~space.has_powers[:, None])


def _layers(plan: Plan, target: float, exponents: np.ndarray) -> np.ndarray:
    """Return how often to halve the leaves at each vertex. Each halving divides r^λ by 2^λ."""
    mesh = plan.space.mesh
    excess = np.maximum(mesh.at_vertices(plan.errors) / target, 2)
    layers = np.ceil(np.log2(excess) / np.minimum(exponents, KINK_EXPONENT)).astype(np.int64)
    return layers.clip(max=MOST_LAYERS) * ~mesh.at_vertices(~_can_be_cut(mesh, 2**MOST_LAYERS))


def _graded(
    mesh: Subdivision, degrees: np.ndarray, layers: np.ndarray
) -> tuple[Subdivision, np.ndarray]:
    """Return a mesh graded by `layers` at each vertex, and the degrees of its leaves.

    Each layer holds less of the error than the one round it, and gets a lower degree.
    """
    if not anywhere(mesh.comm, layers.any()):
        return mesh, degrees
    graded, origins = grade(mesh, layers)
    depths = np.log2(mesh.spans.max(axis=1)[origins] / graded.spans.max(axis=1)).clip(min=0)
    lowered = degrees[origins] - (depths / LAYERS_PER_DEGREE).astype(np.int64)
    return graded, np.maximum(lowered, np.minimum(degrees[origins], TELLING_DEGREE))


def _neighbouring(mesh: Subdivision, degrees: np.ndarray) -> np.ndarray:
    """Return the highest degree among each leaf and the leaves that share an edge with it."""
    return mesh.at_edges(degrees)[mesh.edges].max(axis=1)


def _batched(space: HpSpace, components: int) -> np.ndarray:
    """Return a space's degrees, with rare ones raised to the next degree in use.

    A degree is raised where that costs less than a batch of its own.
    """
    dim = space.mesh.dim
    counts = space.mesh.comm.allreduce(Counter({k: len(own) for k, own in space.groups.items()}))
    degrees = space.degrees.copy()
    joined = dict(space.groups)
    nothing = np.zeros(0, dtype=np.int64)
    for (marks, lower), (next_marks, higher) in pairwise(sorted(counts)):
        if marks == next_marks:
            bases = [space.basis(dim, degree, marks) for degree in (lower, higher)]
            cheap, dear = (leaf_seconds(basis, components, False, dim < 3) for basis in bases)
            if counts[marks, lower] * (dear - cheap) < batch_seconds(bases[0], dim < 3):
                counts[marks, higher] += counts[marks, lower]
                raised = joined.get((marks, lower), nothing)
                degrees[raised] = higher
                joined[marks, higher] = np.append(joined.get((marks, higher), nothing), raised)
    return degrees
