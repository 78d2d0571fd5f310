"""Reading a goal off the solution: its linearization, or the verdict that it is infinite."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import SLOWEST_DECAY
from hybridfe.hp.estimators.goals.infinite import Question, outgrows, verdict_on
from hybridfe.hp.estimators.goals.linearization import (
    Linearization,
    Solutions,
    linearized_point,
    linearized_sum,
)
from hybridfe.hp.estimators.goals.peaks import summit_of
from hybridfe.hp.estimators.goals.places import places_in
from hybridfe.hp.estimators.goals.simplices import Simplices
from hybridfe.hp.estimators.goals.weighted import Primal
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.integration import centred
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.results.function import Integrand
from hybridfe.results.functionals import AtPoint, Functional, Largest, Sum
from hybridfe.results.goals import GoalValue
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import (
    TINY,
    added,
    gathered,
    largest,
    to_numpy,
    to_tensor,
    together,
)
from hybridfe.singular.lowest import NEAR_ONE
from hybridfe.singular.survey import Survey

# An expression such as u / r on an axis is extrapolated from this share of the way to its leaf's
# centre, and from twice that. The rounding of r then leaves the relative error `INWARD_ERROR`.
INWARD = 1e-5
INWARD_ERROR = 1e-7


@dataclass(frozen=True)
class Reading:
    """A finite goal, as the rich solution shows it.

    Attributes:
        x: The goal's point, if it has one.
        rivals: For a peak, each leaf's part in the error that another place may be higher.
        undecided: The mask of the leaves on which the goal may yet prove infinite.
    """

    linearization: Linearization
    shape: tuple[int, ...]
    x: np.ndarray | None
    rivals: np.ndarray | float
    undecided: np.ndarray


def solutions_of(solved: Solved, rich: list[Tensor], tol: float) -> Solutions:
    """Return both solutions, at the level that the user will get. Collective."""
    compiled = solved.discrete.problem.compiled
    functions = (centred(solved.function(own), compiled, tol) for own in (None, rich))
    return Solutions(solved.discrete.blocks, *functions)


def questions_of(functional: Functional, solution: HpFunction) -> list[Question]:
    """Return the questions on whose answers it depends whether a goal is finite."""
    space = solution.space
    if isinstance(functional, Largest):
        simplices = Simplices.tiling(space, functional.where)
        return [Question(functional.expression, simplices, is_signed=True)]
    if isinstance(functional, AtPoint):
        leaves, local = space.mesh.locate(functional.held.cells, functional.held.reference)
        at = np.column_stack([1 - local.sum(axis=1), local])
        simplices = Simplices(space, leaves, None)
        expression = (
            _magnitude(functional.expression) if functional.shape else functional.expression
        )
        return [Question(expression, simplices, at=at)]
    if isinstance(functional, Sum) and functional.may_be_infinite:
        parts = functional.terms(solution.jets)[0]
        return [Question(f, Simplices.tiling(space, w), is_integrated=True) for f, w in parts]
    return []


def _magnitude(expression: Integrand) -> Integrand:
    return lambda batch, jets: expression(batch, jets).norm(dim=2, keepdim=True)


def read(
    functional: Functional, primal: Primal, solutions: Solutions, tol: float
) -> Reading | GoalValue:
    """Return the reading of a goal, or its value if that is infinite. Collective."""
    if isinstance(functional, GoalValue):
        return functional
    discrete = primal.solved.discrete
    space = discrete.space
    shape = functional.shape
    errors = np.sqrt(primal.errors.difference / (primal.errors.solution + TINY))
    undecided = np.zeros(len(space.mesh), dtype=bool)
    for question in questions_of(functional, solutions.rich):
        infinite, unclear = verdict_on(question, primal.places, solutions, errors)
        if infinite is not None:
            return infinite.in_shape(shape)
        undecided |= unclear
    rivals: np.ndarray | float = 0.0
    x: np.ndarray | None
    if isinstance(functional, Sum):
        found = linearized_sum(functional, solutions, tol)
        x = functional.tip
    elif isinstance(functional, AtPoint):
        found = _at_point(functional, solutions)
        x = functional.x
    else:
        found, x, rivals = _at_peak(functional, primal, solutions, tol)
    if not np.isfinite(found.values).all():
        raise InputError("its expression is NaN or infinite")
    if discrete.problem.compiled.floating:
        _keep_mean(found, discrete.problem)
    return Reading(found, shape, x, rivals, undecided)


def _at_point(functional: AtPoint, solutions: Solutions) -> Linearization:
    """Return the linearization at a point, or beside it if the expression is NaN there."""
    space = solutions.rich.space
    leaves, local = space.mesh.locate(functional.held.cells, functional.held.reference)

    def moved(share: float) -> Linearization:
        points = (local + share * (1 / (space.mesh.dim + 1) - local))[:, None]
        sample = space.geometry.sample(leaves, points) if len(leaves) else None
        return linearized_point(functional.expression, prod(functional.shape), solutions, sample)

    found = moved(0)
    if not np.isfinite(found.values).all():
        found = moved(INWARD)
        found.values = 2 * found.values - moved(2 * INWARD).values
        found.quadrature += INWARD_ERROR * np.abs(found.values)
    return found


def _at_peak(
    functional: Largest, primal: Primal, solutions: Solutions, tol: float
) -> tuple[Linearization, np.ndarray, np.ndarray]:
    """Return the linearization at a peak, its place, and the `rivals` of a `Reading`."""
    space = solutions.rich.space
    comm = space.mesh.comm
    gains = primal.gains(primal.errors.decays * SLOWEST_DECAY)
    sample, heights = summit_of(functional, solutions, gains, tol)
    found = linearized_point(functional.expression, 1, solutions, sample)
    own = np.zeros((0, space.mesh.dim)) if sample is None else to_numpy(sample.batch.x[0])
    excess = (heights - found.values[0]).clip(min=0)
    rivals = excess * largest(comm, excess) / (added(comm, excess.sum()) + TINY)
    return found, gathered(comm, own)[0], rivals


def _keep_mean(found: Linearization, problem: HpProblem) -> None:
    """Balance the loads of a goal, since the solution's mean is held. Collective."""
    compiled = problem.compiled
    blocks = found.solutions.blocks
    net = np.zeros((compiled.components, len(found.values)))
    inside = []
    for block, load in zip(blocks, found.loads, strict=True):
        net += to_numpy(load[:, 0].sum(dim=0))
        if not block.on_facets:
            weights = compiled.mean_weights(block.sample.batch).mT[:, None]
            inside.append((load, block.tested(weights)))
    volume = compiled.comm.allreduce(sum(float(masses[:, 0].sum()) for _, masses in inside))
    density = compiled.floats[:, None] * added(compiled.comm, net) / volume
    for load, masses in inside:
        load -= masses[..., None] * to_tensor(density, load.device)


def surveyed_for(functional: Functional, problem: HpProblem) -> Survey:
    """Return a problem's survey with the vertices that a goal wants with powers, or without.

    In the plane, powers show whether a singular vertex makes the goal infinite. At any other place
    they would spoil a gradient that the goal reads there, so its leaves are cut instead.
    Collective.
    """
    survey = problem.survey
    mesh = survey.geometry.mesh
    unmarked = np.zeros(len(mesh.x), dtype=np.int64)
    space = HpSpace(survey.geometry, np.ones(len(mesh), dtype=np.int64), unmarked, unmarked > 0)
    zero = HpFunction(space, problem.compiled.components, ())
    reads_gradient = isinstance(functional, AtPoint | Largest) and functional.reads_gradient
    if mesh.dim == 1 or (mesh.dim == 3 and reads_gradient):
        return replace(survey, marks_weak_edges=False)
    places = places_in(problem, space)
    watched, powerless = np.zeros((2, len(mesh.x)), dtype=bool)
    if isinstance(functional, Sum) and functional.tip is not None:
        watched |= (mesh.x == functional.tip).all(axis=1)
    with together(mesh.comm):
        for question in questions_of(functional, zero):
            vertices = question.simplices.vertices
            if reads_gradient:
                watched[vertices[question.among(places.singular, places.edges)]] = True
                powerless[
                    vertices[question.among(places.exponents > 1 + NEAR_ONE, places.edges)]
                ] = True
            elif question.is_integrated and outgrows(question, places, zero):
                powerless[vertices] = True
    watched, powerless = (mesh.shared_vertices.combine(a, np.maximum) for a in (watched, powerless))
    return replace(survey, watched=survey.watched | watched, powerless=survey.powerless | powerless)
