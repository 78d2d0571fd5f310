"""Which vertices call for powers of r: by the slow decay of the error round them, or by their λ.

On a leaf at a singularity r^λ, polynomials of degree p leave an error like p^(−2λ). Elsewhere each
degree cuts the error by a constant factor, which the leaf's spectrum shows.
"""

import numpy as np

from hybridfe.hp.estimators.estimate import Estimate
from hybridfe.hp.spaces.space import CORNER, LINEAR, HpSpace, padded
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular.lowest import NEAR_ONE, SMOOTH
from hybridfe.singular.survey import Survey

# Below this degree a spectrum is too short to tell a singularity.
TELLING_DEGREE = 5
# A slower decay marks a candidate. The limit is cautious at low degrees. From the telling degree
# on, it follows the decay of r² log r.
MARKING_DECAYS = ((2, 3, 4, 5, 10), (1.0, 0.4, 0.35, 0.245, 0.42))
# A slower decay than this is cheaper to cure by bisection.
BISECTING_DECAY = 0.52
# Below this exponent a vertex is marked from the start: polynomials would miss most of the error,
# and the estimate with them.
EXTREME_EXPONENT = 0.24
# Up to this exponent, polynomials of degree p miss about BEND_ERROR |λ − 1| / p^2λ of the solution
# round a vertex. Slighter bends than the last are left to the spectra.
PREDICTED_EXPONENT = 1.7
BEND_ERROR = 0.3
SLIGHTEST_BEND = 1e-3
# Above this exponent, only a long spectrum can tell a singularity from a strong one nearby.
WEAK_EXPONENT = 2.5
# An exponent may lie this far below the powers before another octave is spent on it.
EXPONENT_SLACK = 1.05
# Powers reach down to 2^−12: that is a checkerboard with a contrast of 3·10⁷.
DEEPEST_MARK = LINEAR + 12
# The first mark that lets the gradient be infinite. A corner in 3D needs no lower one: its powers
# then reach down to r^¼, and every power of r has finite energy there.
UNBOUNDED = LINEAR + 1
# With this part of a fan's error in the probe, the powers start too high.
PROBE_SHARE = 0.1
# A vertex that is no candidate is marked once its leaves have shrunk to this share of the user's
# cells in vain, and hold this part of the error round it.
SHRUNK = 0.3
CONCENTRATION = 0.95
# In 3D, the mean error round it must be this many times that round any neighbour.
PEAK = 2.0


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
    present = space.marks % CORNER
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
    return padded(survey.exponents, len(space.mesh.x), SMOOTH)


def first_marks(survey: Survey) -> np.ndarray:
    """Return the marks of the vertices about which nothing can be said without powers."""
    marked = (survey.exponents < EXTREME_EXPONENT) & ~survey.graded(len(survey.exponents))
    marked[survey.unbounded] = True
    return marked * marks_for(survey.exponents).clip(min=UNBOUNDED)


def bend_errors(
    exponents: np.ndarray, degrees: np.ndarray, shares: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """The errors that singularities should cause at degree 1, from the leaves round each."""
    turns = np.abs(exponents - 1)
    turns *= (turns > SLIGHTEST_BEND) & (exponents < PREDICTED_EXPONENT)
    predicted = BEND_ERROR * turns * np.sqrt(energies)
    return np.minimum(predicted, np.sqrt(shares) * degrees ** (2 * exponents))


def vertex_bends(space: HpSpace, estimate: Estimate, survey: Survey) -> np.ndarray:
    """Those of the vertices that are not marked. In 3D, corners are marked with their edges."""
    mesh = space.mesh
    shares, energies = (mesh.at_vertices(a, np.add) for a in (estimate.shares, estimate.energies))
    errors = bend_errors(
        exponents_in(space, survey), mesh.at_vertices(space.degrees), shares, energies
    )
    return errors * (space.marks == 0) * (mesh.dim < 3)


def is_slow(space: HpSpace, estimate: Estimate) -> np.ndarray:
    """The leaves whose spectra fall as they would at a singularity."""
    return estimate.decays > np.interp(space.degrees, *MARKING_DECAYS)


def _mostly(space: HpSpace, estimate: Estimate, parts: np.ndarray) -> np.ndarray:
    """Tell at which vertices some leaves, or `parts` of them, hold most of the error."""
    mesh = space.mesh
    return mesh.at_vertices(estimate.shares * (2.0 * parts - 1), np.add) > 0


def is_telling(space: HpSpace, estimate: Estimate) -> np.ndarray:
    """Tell which leaves have a long spectrum that hardly falls."""
    return (estimate.decays >= BISECTING_DECAY) & (space.degrees >= TELLING_DEGREE)


def suspects(space: HpSpace, estimate: Estimate, survey: Survey) -> np.ndarray:
    """Find the vertices that seem to cause the errors round them. Marked ones need lower powers."""
    mesh = space.mesh
    marks = space.marks
    totals = mesh.at_vertices(estimate.shares, np.add)
    peaks = _peaks(space, estimate, totals)
    if mesh.dim == 3:  # there is no probe
        too_high = peaks & (marks > CORNER) & _mostly(space, estimate, is_telling(space, estimate))
    else:
        in_probe = mesh.at_vertices(estimate.shares * estimate.probes, np.add)
        too_high = (in_probe > PROBE_SHARE * totals) & (marks < DEEPEST_MARK)
    too_high &= next_marks(space, estimate, survey) > marks % CORNER

    exponents = exponents_in(space, survey)
    visible = (exponents < WEAK_EXPONENT) | (mesh.at_vertices(space.degrees) > TELLING_DEGREE)
    likely = (exponents < SMOOTH) & visible
    if mesh.dim == 3:  # slight bends are marked by their predicted errors alone
        likely &= (exponents == 1) | (np.abs(exponents - 1) > NEAR_ONE)
    sizes = np.abs(np.linalg.det(mesh.frames)) ** (1 / mesh.dim)
    curable = ~is_telling(space, estimate) | (sizes > SHRUNK) | (space.leaf_kinds > 0)
    possible = padded(survey.candidates, len(mesh.x)) | (not survey.plain)
    likely |= peaks & possible & ~mesh.at_vertices(curable)
    return np.where(
        marks > 0, too_high, _mostly(space, estimate, is_slow(space, estimate)) & likely
    )


def _peaks(space: HpSpace, estimate: Estimate, totals: np.ndarray) -> np.ndarray:
    """Find the vertices at which the error is concentrated, if any spectrum is telling."""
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
    if mesh.dim == 3:
        concentrated = PEAK * mesh.at_vertices_of_edges(means[mesh.ends].min(axis=1)) < means
    return concentrated & highest
