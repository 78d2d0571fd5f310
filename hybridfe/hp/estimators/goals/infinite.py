"""The test of whether a goal is infinite, because the solution goes as r^λ at some place.

The survey knows the places and their λ. An expression that grows as the g-th power of the gradient
goes as r^(g (λ − 1)) there. That is all that is asked in a solid. In the plane, such a vertex has
powers of r from the start, and the expression must also be seen to grow towards it: a symmetry of
the loads may leave the singularity unexcited.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.goals.linearization import Linearization, Solutions
from hybridfe.hp.estimators.goals.simplices import Simplices
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.mesh.cells import CellBatch
from hybridfe.results.function import Integrand
from hybridfe.results.goals import GoalValue, infinite_value
from hybridfe.runtime.parallel import (
    TINY,
    added,
    anywhere,
    gathered,
    largest,
    to_numpy,
    together,
)
from hybridfe.singular.lowest import NEAR_ONE, SMOOTH

# The shares of a simplex from its vertex at which an expression is read.
RADII = np.array([1e-2, 1e-3, 1e-4])
# An expression is unbounded if it gains at least this share as much from the second radius to the
# third, as from the first to the second. A logarithm gains as much.
KEEPS_GROWING = 0.7
# A gain below this share of the expression's size does not count, nor does such a net load.
SLIGHT_GAIN = 1e-4
# A solution whose relative error is below this size beside a place has no singularity there.
RESOLVED = 1e-5
# A point within this share of a leaf from a vertex or an edge lies on it.
ON_PLACE = 1e-7
# Two factors on the solution's jet, between which the growth of an expression with it is measured.
MAGNIFICATIONS = (1e4, 1e6)
# An expression whose power of the jet is below this size stays bounded, and its uncertainty.
LEAST_POWER = 0.05


class Places(NamedTuple):
    """The lowest λ at each vertex of a space.

    Attributes:
        loaded: Whether a point load makes the solution itself infinite at the vertex.
        abrupt: Whether the Dirichlet data jump there, or hold only a point or a line.
    """

    exponents: np.ndarray
    loaded: np.ndarray
    abrupt: np.ndarray

    @property
    def singular(self) -> np.ndarray:
        """The mask of the vertices whose gradient is infinite, if only as a logarithm is."""
        return (self.exponents == 1) | (self.exponents < 1 - NEAR_ONE)


def places_in(problem: HpProblem, space: HpSpace) -> Places:
    """Return what the survey knows of each vertex of a space. Collective."""
    survey = problem.survey
    mesh = space.mesh
    count = len(mesh.x)
    exponents = padded(survey.exponents, count, SMOOTH)
    loaded = padded(survey.data.loads.any(axis=1), count) & (mesh.dim > 1)
    abrupt = padded(survey.data.clashes, count) & (mesh.dim > 1)
    if mesh.dim == 3:
        ridges = space.geometry.on_edges(survey.ridges, SMOOTH)
        # An exponent just below 1 is a slight bend, which must not hide the logarithm of another.
        ridges[(ridges != 1) & (ridges > 1 - NEAR_ONE)] = SMOOTH
        lowest = mesh.at_vertices_of_edges(mesh.at_edges(ridges, np.minimum), np.minimum)
        abrupt |= survey.on_lines(space.geometry)
        exponents = lowest
    exponents = np.select([loaded, abrupt], [2.0 - mesh.dim, 0.0], exponents)
    return Places(exponents, loaded, abrupt)


class Verdict(NamedTuple):
    """A goal's value if it is infinite, and the mask of the leaves that cannot yet tell."""

    infinite: GoalValue | None
    undecided: np.ndarray


class Question(NamedTuple):
    """The question whether an expression is infinite on some simplices.

    Attributes:
        is_integrated: Whether its integral is meant, or else its values.
        is_signed: Whether only +∞ counts, as for a peak.
        at: If given, the barycentric coordinates of the one point at which a value is meant.
    """

    expression: Integrand
    simplices: Simplices
    is_integrated: bool = False
    is_signed: bool = False
    at: np.ndarray | None = None

    def among(self, chosen: np.ndarray) -> np.ndarray:
        """Tell which vertices of the simplices bear on the question, of those that are `chosen`."""
        own = chosen[self.simplices.vertices]
        if self.at is None:
            return own
        # The point must lie on such a vertex, or in a solid on an edge between two of them.
        spanning = self.at > ON_PLACE
        return spanning & ((own | ~spanning).all() and spanning.sum() < max(self.simplices.dim, 2))


def verdict_on(
    question: Question, places: Places, solutions: Solutions, errors: np.ndarray
) -> Verdict:
    """Answer a question, given the solution's relative error on each leaf. Collective."""
    simplices = question.simplices
    space = simplices.space
    comm = space.mesh.comm
    vertices = simplices.vertices
    rows, slots = np.nonzero(question.among(places.singular))
    own = simplices[rows]
    apexes = vertices[rows, slots]
    exponents = places.exponents[apexes]
    corners = np.eye(own.dim + 1, own.dim, -1)
    points = corners[slots, None] + RADII[:, None] * (corners.mean(axis=0) - corners[slots, None])
    with together(comm):
        functions = [solutions.coarse, solutions.rich]
        coarse, rich = own.values(question.expression, functions, points)
        powers, signs = _growth(question, own, solutions, points[:, -1:], places.loaded[apexes])
    possible = powers > LEAST_POWER
    if question.is_integrated:
        across = own.dim - (space.mesh.dim == 3) * ~places.loaded[apexes]
        possible &= (powers + LEAST_POWER) * (1 - exponents) >= across
    gains = np.diff(rich, axis=1)
    seen = (space.mesh.dim == 2) & (space.marks[apexes] > 0)
    signs = np.where(seen, np.sign(gains[:, 1]), signs)
    gains *= 1 if question.is_signed else signs[:, None]
    slight = SLIGHT_GAIN * largest(comm, np.abs(rich))
    margin = gains[:, 1] - np.maximum(KEEPS_GROWING * gains[:, 0], slight)
    doubt = 2 * np.abs(np.diff(rich - coarse, axis=1)[:, 1])
    presumed = (errors[own.leaves] > RESOLVED) & ((signs > 0) | (not question.is_signed))
    infinite = possible & np.where(seen, margin > doubt, presumed)
    undecided = np.zeros(len(space.mesh), dtype=bool)
    undecided[own.leaves[possible & seen & (margin > -doubt)]] = True
    kinds = places.loaded[apexes], places.abrupt[apexes]
    table = np.column_stack([np.abs(rich[:, -1]), signs, exponents, *kinds, space.mesh.x[apexes]])
    found = gathered(comm, table[infinite])
    if not len(found):
        return Verdict(None, undecided)
    _, sign, exponent, loaded, abrupt, *x = found[np.nan_to_num(found[:, 0]).argmax()]
    cause = _cause(exponent, bool(loaded), bool(abrupt))
    return Verdict(infinite_value(sign, np.array(x), float(exponent), cause), undecided)


def _growth(
    question: Question,
    simplices: Simplices,
    solutions: Solutions,
    points: np.ndarray,
    loaded: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the jet with which the expression grows at each point, and its sign.

    The value in the jet grows too where a point load acts: as 1 / r in a solid, which is the root
    of the gradient's growth. In the plane it is a logarithm, which makes no integral infinite.
    """
    of_value = (simplices.space.mesh.dim - 2) / 2 if question.is_integrated else 1
    values = np.zeros((len(MAGNIFICATIONS), len(simplices)))
    for own, factor in zip(values, MAGNIFICATIONS, strict=True):
        for rows, power in (loaded, of_value), (~loaded, 0):
            magnified = partial(_magnified, question.expression, factor**power, factor)
            own[rows] = simplices[rows].values(magnified, [solutions.rich], points[rows])[0, :, 0]
    logarithms = np.log(np.abs(np.nan_to_num(values)) + TINY)
    powers = np.diff(logarithms, axis=0)[0] / np.diff(np.log(MAGNIFICATIONS))
    return powers, np.sign(values[-1])


def _magnified(
    expression: Integrand, of_value: float, of_gradient: float, batch: CellBatch, jets: Tensor
) -> Tensor:
    return expression(batch, torch.cat([of_value * jets[:, :1], of_gradient * jets[:, 1:]], dim=1))


def sinking_of(solved: Solved, goal: Linearization) -> GoalValue | None:
    """Return the infinite value of a goal that follows a body which sinks on its supports.

    A point or a line has no stiffness. If nothing else holds a component, and its loads do not
    balance, that component is infinite everywhere. Its gradient is not. Collective.
    """
    discrete = solved.discrete
    compiled = discrete.problem.compiled
    comm = compiled.comm
    cells = compiled.cells
    for component in range(compiled.components) if cells.dim > 1 else ():
        is_held = (compiled.boundary.ruling[..., component] >= 0).any()
        is_held |= any(
            bool(e.tangent[:, 0, 0, component, component].any()) for e in solved.equations
        )
        if anywhere(comm, is_held):
            continue
        # The first function of each leaf is the constant.
        loads = [to_numpy(each.load[:, 0, component]) for each in solved.equations]
        loads.append(discrete.forces[discrete.space.shared.owned, component])
        force = _net(comm, np.concatenate(loads)[:, None])
        parts = [to_numpy(own[:, 0, component]) for own in goal.loads]
        slopes = _net(comm, np.vstack([np.zeros((0, len(goal.values))), *parts]))
        if force.any() and slopes.any():
            fixed = discrete.data.fixed[: len(discrete.space.mesh.x), component]
            x = gathered(comm, discrete.space.mesh.x[fixed])[0]
            cause = (
                "only points or lines carry the load, and they give way without bound. Hold a "
                "patch of facets, or ask for a stress or a difference of two displacements"
            )
            return infinite_value(force[0] * slopes[np.abs(slopes).argmax()], x, 0.0, cause)
    return None


def _net(comm: MPI.Comm, terms: np.ndarray) -> np.ndarray:
    """Return the sum of each column on all ranks; zero where its terms cancel."""
    net, size = added(comm, np.array([terms.sum(axis=0), np.abs(terms).sum(axis=0)]))
    return np.asarray(net * (np.abs(net) > SLIGHT_GAIN * size))


def _cause(exponent: float, loaded: bool, abrupt: bool) -> str:
    """Return words for why a goal is infinite, and for what to do."""
    if loaded:
        return "a point load acts there. Spread it over its true area, or ask further off"
    if abrupt:
        return (
            "the Dirichlet values jump there, or hold only a line, so the gradient goes as 1 / r. "
            "Give them their true width, or ask further off"
        )
    growth = "log r" if exponent == 1 else f"r^{exponent - 1:.2g}"
    return (
        f"the gradient goes as {growth} there (exponent {exponent:.3g}), at a sharp corner or "
        "where a support, load or material ends. Give the corner its true radius and exact "
        "geometry, or ask on facets that do not touch it"
    )
