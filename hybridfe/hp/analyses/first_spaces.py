"""The spaces that an analysis starts from."""

from dataclasses import replace

import numpy as np

from hybridfe.hp.adaptation import marking, ridges
from hybridfe.hp.adaptation.plan import bisected, first_space, on_refined
from hybridfe.hp.analyses.data import latest_data
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.hp.spaces.space import HpSpace, padded, space_on
from hybridfe.mesh.refinement import isolate
from hybridfe.mesh.subdivision import split
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import added, anywhere, smallest, to_numpy
from hybridfe.singular.coefficients import wave_numbers

# A scalar nonlinear problem with fewer dofs than `FEW_DOFS` may lack the branch of solutions that
# its first guess lies on. Unless that guess is constant, it starts from `GUESS_DEGREE` at least.
FEW_DOFS = 1000
GUESS_DEGREE = 3
# A plane, nonlinear problem with a pressure starts from this degree and this many leaves at least.
# On less, a flow at a Reynolds number of some hundreds has no solution.
FLOW_DEGREE = 3
FLOW_LEAVES = 64
# A region of one cell loses its ears in three rounds of cuts, unless its neighbours interfere.
EAR_ROUNDS = 6
# Polynomials of degree p follow a wave of φ radians across their leaf from p = φ / 2 + c ∛φ on
# (Ainsworth, 2004). With a lower c, both spaces may miss the wave, and its decay looks singular.
WAVE_MARGIN = 2.0
# The most radians across a leaf of the first space, by dimension. Its degree must still rise.
LARGEST_PHASE = {1: 28.0, 2: 28.0, 3: 10.0}
# The numbers that such a leaf takes in memory at least.
NUMBERS_FOR_A_LEAF = 1e4


def own_space(problem: HpProblem, degree: int) -> HpSpace:
    """Return the user's mesh with a degree, which is raised if a nonlinear guess needs that."""
    compiled = problem.compiled
    guess = to_numpy(compiled.guess)
    shaped = not compiled.linear and anywhere(compiled.comm, (guess != guess[:, :1]).any())
    if shaped and compiled.components == 1 and compiled.free_dofs < FEW_DOFS:
        degree = max(degree, GUESS_DEGREE)
    is_flow = not compiled.linear and compiled.pressures.any() and compiled.cells.dim == 2
    if compiled.pressures.any():
        degree = max(degree, FLOW_DEGREE if is_flow else 2)
    space = first_space(problem.survey, degree)
    while is_flow and space.mesh.total < FLOW_LEAVES:
        space = bisected(space, problem.survey, np.ones(len(space.mesh), dtype=bool))
    if compiled.pressures.any():
        space = _without_ears(problem, space)
    return _resolving_waves(problem, space) if problem.has_waves else space


def _without_ears(problem: HpProblem, space: HpSpace) -> HpSpace:
    """Return a space in which no leaf has two facets on borders. Collective.

    In such an *ear* the velocity has no gradient where the facets meet, and so may not determine
    the pressure. The ear is cut through that vertex or edge.
    """
    for _ in range(EAR_ROUNDS * (space.mesh.dim > 1)):
        mesh = space.mesh
        # A leaf's facet has the number of the vertex opposite it.
        opposite = mesh.on_facets(problem.survey.borders)[:, mesh.pairs].all(axis=2)
        if not anywhere(mesh.comm, opposite.any()):
            break
        chosen = opposite & (np.arange(len(mesh.pairs)) == mesh.longest(opposite)[:, None])
        space = on_refined(space, problem.survey, *split(mesh, mesh.at_edges(chosen)))
    return space


def _resolving_waves(problem: HpProblem, space: HpSpace) -> HpSpace:
    """Return a space whose leaves have the degrees that the local wave number needs. Collective."""
    numbers = wave_numbers(problem.compiled)
    while True:
        mesh = space.mesh
        phases = numbers[mesh.parents] * mesh.lengths.max(axis=1)
        too_large = phases > LARGEST_PHASE[mesh.dim]
        if not anywhere(mesh.comm, too_large.any()):
            break
        count = added(mesh.comm, ((phases / LARGEST_PHASE[mesh.dim]) ** mesh.dim).sum())
        require_room("resolving the wave", NUMBERS_FOR_A_LEAF * count, "check its wave number")
        longest = np.arange(len(mesh.pairs)) == mesh.longest()[:, None]
        space = bisected(space, problem.survey, too_large[:, None] & longest)
    degrees = np.maximum(
        space.degrees, (phases / 2 + WAVE_MARGIN * np.cbrt(phases)).astype(np.int64)
    )
    return space_on(space.geometry, degrees, space.marks, space.corners, space.bounded)


def inherited_space(problem: HpProblem, own: HpSpace, with_degrees: bool = True) -> HpSpace:
    """Return the space of a solution in the problem's data, joined with the problem's `own`.

    Such data are smooth on their own leaves only, so the solve starts from their subdivision. If
    they have the shape of its unknown, it takes their degrees too, if `with_degrees`. Collective.
    """
    compiled = problem.compiled
    survey = problem.survey
    data = latest_data(compiled)
    if data is None:
        return own
    assert isinstance(data.function, HpSolution)
    theirs = data.function.local.space
    first = survey.geometry.mesh
    mesh = theirs.mesh
    count = len(first.x)
    # Point loads and periodic conditions give a problem other vertices to begin with.
    alike = np.array_equal(mesh.names[:count], first.names) and mesh.copies == first.copies
    if anywhere(mesh.comm, not (alike and np.array_equal(mesh.x[:count], first.x))):
        return own
    least = int(smallest(mesh.comm, own.degrees))
    same_shape = with_degrees and data.ufl_shape == compiled.space.shape
    degrees = np.maximum(theirs.degrees * same_shape, least)
    if mesh.dim == 3:
        kept = ridges.singular_in(theirs, survey)
        edges = np.maximum(kept.ridges, ridges.first_marks(survey))
        same = np.array_equal(edges, kept.ridges) and theirs.bounded == survey.bounded
        degrees = np.maximum(degrees, 2 * theirs.has_powers)
    else:
        marked = marking.first_marks(survey)
        marks = np.maximum(theirs.marks * ~survey.graded(len(mesh.x)), padded(marked, len(mesh.x)))
        same = np.array_equal(marks, theirs.marks)
        degrees = np.maximum(degrees, 2 * (marks[mesh.vertices] > 0).any(axis=1))
    if not anywhere(mesh.comm, not (same and np.array_equal(degrees, theirs.degrees))):
        return theirs
    mesh = replace(mesh, stretches=first.stretches)
    if mesh.dim == 3:
        return ridges.space_for(survey, mesh, degrees, kept._replace(ridges=edges))
    mesh, origins = isolate(mesh, np.flatnonzero(marks))
    return space_on(survey.geometry.on(mesh), degrees[origins], marks)
