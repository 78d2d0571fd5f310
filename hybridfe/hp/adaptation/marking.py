"""Choosing the vertices that get powers of r: by the slow decay of the error, or by their λ.

On a leaf at a singularity r^λ, polynomials of degree p leave an error like p^(−2λ). Elsewhere each
degree cuts the error by a constant factor, the *decay*. The leaf's *spectrum*, its energy in each
degree, shows that factor.

To *mark* a vertex is to enrich the leaves round it with powers of r. Its mark says how low they
start: `LINEAR` stands for r¹, and each mark above it, an *octave*, halves the lowest exponent.
"""

import numpy as np

from hybridfe.hp.estimators.estimate import Estimate
from hybridfe.hp.spaces.space import LINEAR, HpSpace, padded
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular.lowest import NEAR_ONE, SMOOTH, is_singular
from hybridfe.singular.survey import Survey

# Below this degree, a spectrum is too short to reveal a singularity.
TELLING_DEGREE = 5
# Degrees, and the decay at each above which a leaf suggests a singularity. The limit is cautious at
# low degrees. From `TELLING_DEGREE` on, it follows the decay of r² log r.
MARKING_DECAYS = ((2, 3, 4, 5, 10), (1.0, 0.4, 0.35, 0.245, 0.42))
# Above this decay, bisection cuts a leaf's error more cheaply than higher degrees do.
BISECTING_DECAY = 0.52
# Below this exponent a vertex is marked from the start: polynomials would miss most of the error,
# and the estimate with them.
EXTREME_EXPONENT = 0.24
# Up to `PREDICTED_EXPONENT`, polynomials of degree p miss about BEND_ERROR |λ − 1| / p^2λ of the
# solution round a vertex. Where |λ − 1| is below `SLIGHTEST_BEND`, the spectra alone decide.
PREDICTED_EXPONENT = 1.7
BEND_ERROR = 0.3
SLIGHTEST_BEND = 1e-3
# An exponent may lie below the lowest power by this factor before another octave is spent on it.
EXPONENT_SLACK = 1.05
# The highest mark. Its exponents reach down to 2^−12, as a checkerboard with a contrast of 3·10⁷
# needs.
DEEPEST_MARK = LINEAR + 12
# The first mark that lets the gradient be infinite. A corner in 3D needs no lower one: its powers
# then reach down to r^¼, and every power of r has finite energy there.
UNBOUNDED = LINEAR + 1
# The powers at a vertex start too high if this share of the error round it lies in the probe, which
# is a still lower power in the rich space.
PROBE_SHARE = 0.1
# A vertex without a known exponent is marked once its leaves have shrunk in vain to the share
# `SHRUNK` of the user's cells, and hold the share `CONCENTRATION` of the error nearby.
SHRUNK = 0.3
CONCENTRATION = 0.95


def marks_for(exponents: np.ndarray) -> np.ndarray:
    """Return the marks whose powers start at these exponents, or just below them."""
    octaves = -np.log2(EXPONENT_SLACK * exponents)
    # Above r¹, a mark stands for half an octave.
    marks = LINEAR + np.ceil(np.where(octaves < 0, 2, 1) * octaves)
    return marks.clip(1, DEEPEST_MARK).astype(np.int64)


def next_marks(space: HpSpace, estimate: Estimate, survey: Survey) -> np.ndarray:
    """Return the mark that each vertex gets if it is chosen. Collective.

    The exponent decides first. Where there is none, or the powers have proved to start too high,
    the data may be singular. Only a very slow decay in spite of powers then shows that the
    gradient is infinite.
    """
    mesh = space.mesh
    present = space.marks
    exponents = exponents_in(space, survey)
    unexplained = (present > 0) | (exponents == SMOOTH)
    slow = _mostly(space, estimate, estimate.decays >= BISECTING_DECAY)
    slow &= present > 0
    marks = np.where(unexplained, np.where(slow, UNBOUNDED, LINEAR), marks_for(exponents))
    if mesh.dim == 3:
        marks[survey.unbounded] = UNBOUNDED
        return marks.clip(max=UNBOUNDED)
    return np.maximum(marks, (present + 1) * (present > LINEAR))


def exponents_in(space: HpSpace, survey: Survey) -> np.ndarray:
    """Return the lowest exponent λ at each vertex of a space; `SMOOTH` at the new vertices."""
    return padded(survey.exponents, len(space.mesh.x), SMOOTH)


def first_marks(survey: Survey) -> np.ndarray:
    """Return the marks of the first space, for the vertices too singular for polynomials."""
    marked = (survey.exponents < EXTREME_EXPONENT) | survey.watched
    marked &= ~survey.graded(len(survey.exponents))
    marked[survey.unbounded] = True
    return marked * marks_for(survey.exponents).clip(min=UNBOUNDED)


def bend_errors(
    exponents: np.ndarray, degrees: np.ndarray, shares: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """Return the errors that singularities with these exponents should cause at degree 1.

    The `degrees`, the squared errors `shares` and the `energies` are those of the leaves round each
    singularity. No prediction exceeds what the estimated errors allow.
    """
    turns = np.abs(exponents - 1)
    turns *= (turns > SLIGHTEST_BEND) & (exponents < PREDICTED_EXPONENT)
    predicted = BEND_ERROR * turns * np.sqrt(energies)
    return np.minimum(predicted, np.sqrt(shares) * degrees ** (2 * exponents))


def vertex_bends(space: HpSpace, estimate: Estimate, survey: Survey) -> np.ndarray:
    """Return the `bend_errors` of the vertices that are not marked, and zero for the others.

    In 3D all are zero, since corners are marked with their edges.
    """
    mesh = space.mesh
    shares, energies = (mesh.at_vertices(a, np.add) for a in (estimate.shares, estimate.energies))
    errors = bend_errors(
        exponents_in(space, survey), mesh.at_vertices(space.degrees), shares, energies
    )
    return errors * (space.marks == 0) * (mesh.dim < 3)


def is_slow(space: HpSpace, estimate: Estimate, lead: np.ndarray | int = 0) -> np.ndarray:
    """Tell which leaves have spectra that fall as slowly as they would at a singularity.

    A leaf is judged as if its degree were higher by `lead`.
    """
    return estimate.decays > np.interp(space.degrees + lead, *MARKING_DECAYS)


def _mostly(space: HpSpace, estimate: Estimate, parts: np.ndarray) -> np.ndarray:
    """Tell at which vertices most of the error lies in the leaves that `parts` selects."""
    mesh = space.mesh
    return mesh.at_vertices(estimate.shares * (2.0 * parts - 1), np.add) > 0


def is_telling(space: HpSpace, estimate: Estimate) -> np.ndarray:
    """Tell which leaves have a long spectrum that hardly falls."""
    return (estimate.decays >= BISECTING_DECAY) & (space.degrees >= TELLING_DEGREE)


def suspects(
    space: HpSpace, estimate: Estimate, survey: Survey, following: np.ndarray
) -> np.ndarray:
    """Tell which vertices seem to cause the errors round them. Collective.

    A suspect needs powers, or lower powers if it is marked already. The marks `following` are
    those that `next_marks` gives.
    """
    mesh = space.mesh
    marks = space.marks
    totals = mesh.at_vertices(estimate.shares, np.add)
    peaks = _peaks(space, estimate, totals)
    if mesh.dim == 3:  # there is no probe
        too_high = peaks & space.corners & _mostly(space, estimate, is_telling(space, estimate))
    else:
        in_probe = mesh.at_vertices(estimate.shares * estimate.probes, np.add)
        too_high = (in_probe > PROBE_SHARE * totals) & (marks < DEEPEST_MARK)
    too_high &= following > marks

    exponents = exponents_in(space, survey)
    likely = exponents < SMOOTH
    if mesh.dim == 3:  # slight bends are marked by their predicted errors alone
        likely &= (exponents == 1) | (np.abs(exponents - 1) > NEAR_ONE)
    sizes = np.abs(np.linalg.det(mesh.frames)) ** (1 / mesh.dim)
    curable = ~is_telling(space, estimate) | (sizes > SHRUNK) | space.has_powers
    possible = padded(survey.candidates, len(mesh.x)) | (not survey.plain)
    likely |= peaks & possible & ~mesh.at_vertices(curable)
    if mesh.dim == 3 and not survey.marks_weak_edges:
        likely &= is_singular(exponents)
    likely &= survey.takes_marks
    return np.where(
        marks > 0, too_high, _mostly(space, estimate, is_slow(space, estimate)) & likely
    )


def _peaks(space: HpSpace, estimate: Estimate, totals: np.ndarray) -> np.ndarray:
    """Tell at which vertices the error is concentrated; at none, unless a leaf `is_telling`."""
    mesh = space.mesh
    if not anywhere(mesh.comm, is_telling(space, estimate).any()):
        return np.zeros(len(mesh.x), dtype=bool)
    # Over a vertex's triangles, the totals of their other vertices count its own triangles 4 times,
    # and those of the next ring 2 or 4 times. Intervals count each once.
    own_count = mesh.at_vertices(np.ones(len(mesh)), np.add)
    around = mesh.at_vertices(totals[mesh.vertices].sum(axis=1), np.add) - own_count * totals
    concentrated = mesh.dim**2 * totals > CONCENTRATION * around
    means = totals / own_count
    highest = means >= mesh.at_vertices(means[mesh.vertices].max(axis=1))
    return highest if mesh.dim == 3 else concentrated & highest
