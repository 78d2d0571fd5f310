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
from torch import Tensor

from hybridfe.hp.estimators.goals.linearization import Solutions
from hybridfe.hp.estimators.goals.places import Places
from hybridfe.hp.estimators.goals.simplices import Simplices
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.cells import CellBatch
from hybridfe.results.function import Integrand
from hybridfe.results.goals import GoalValue, infinite_value
from hybridfe.runtime.parallel import (
    TINY,
    gathered,
    largest,
    together,
)

# The shares of a simplex from its vertex at which an expression is read.
RADII = np.array([1e-2, 1e-3, 1e-4])
# An expression is unbounded if it gains at least this share as much from the second radius to the
# third, as from the first to the second. A logarithm gains as much.
KEEPS_GROWING = 0.7
# A gain below this share of the expression's size does not count.
SLIGHT_GAIN = 1e-4
# A solution whose relative error is below this size beside a place has no singularity there.
RESOLVED = 1e-5
# A point within this share of a leaf from a vertex or an edge lies on it.
ON_PLACE = 1e-7
# Two factors on the solution's jet, between which the growth of an expression with it is measured.
MAGNIFICATIONS = (1e4, 1e6)
# An expression whose power of the jet is below this size stays bounded, and its uncertainty.
LEAST_POWER = 0.05
# The number of simplices on which the growth of an integrand is tried.
TRIED = 200
# The gradient of a rotation about an axis that is none of the coordinates.
ROTATION = np.cross(np.eye(3), [0.3, 0.5, 0.8])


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

    def among(self, chosen: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Tell which vertices of the simplices bear on the question, of those that are `chosen`.

        A point must lie on such a vertex, or on one of the leaves' `edges` in a mask.
        """
        own = chosen[self.simplices.vertices]
        if self.at is None:
            return own
        spanning = self.at > ON_PLACE
        count = spanning.sum(axis=1, keepdims=True)
        on_edges = (
            spanning[:, self.simplices.space.mesh.pairs].all(axis=2) & edges[self.simplices.leaves]
        )
        return (
            own & spanning & ((count == 1) | ((count == 2) & on_edges.any(axis=1, keepdims=True)))
        )


class _Rays(NamedTuple):
    """The rays from the singular vertices that bear on a question, into their simplices.

    Attributes:
        points: The points at the `RADII`, (rays, radii, dim).
    """

    simplices: Simplices
    apexes: np.ndarray
    points: np.ndarray


def _rays(question: Question, places: Places) -> _Rays:
    rows, slots = np.nonzero(question.among(places.singular, places.edges))
    dim = question.simplices.dim
    corners = np.eye(dim + 1, dim, -1)
    points = corners[slots, None] + RADII[:, None] * (corners.mean(axis=0) - corners[slots, None])
    return _Rays(question.simplices[rows], question.simplices.vertices[rows, slots], points)


def verdict_on(
    question: Question, places: Places, solutions: Solutions, errors: np.ndarray
) -> Verdict:
    """Answer a question, given the solution's relative error on each leaf. Collective."""
    space = question.simplices.space
    mesh = space.mesh
    rays = _rays(question, places)
    own, apexes, points = rays
    exponents = places.exponents[apexes]
    with together(mesh.comm):
        coarse, rich = own.values(question.expression, [solutions.coarse, solutions.rich], points)
        powers, signs = _growth(question, rays, places, solutions.rich)
    may_grow = powers > LEAST_POWER
    if question.is_integrated:
        may_grow &= (powers + LEAST_POWER) * (1 - exponents) >= _across(rays, places)

    # Without powers of r, nothing can be seen so near, and any error there means a singularity.
    grows = (errors[own.leaves] > RESOLVED) & ((signs > 0) | (not question.is_signed))
    has_powers = (mesh.dim == 2) & (space.marks[apexes] > 0)
    seen_signs = np.sign(rich[:, 2] - rich[:, 1])
    direction = 1 if question.is_signed else seen_signs[:, None]
    slight = SLIGHT_GAIN * largest(mesh.comm, np.abs(rich))
    surely, maybe = _seen_to_grow(direction * coarse, direction * rich, slight)
    infinite = may_grow & np.where(has_powers, surely, grows)
    undecided = np.zeros(len(mesh), dtype=bool)
    undecided[own.leaves[may_grow & has_powers & maybe]] = True

    signs = np.where(has_powers, seen_signs, signs)
    kinds = places.loaded[apexes], places.abrupt[apexes]
    table = np.column_stack([np.abs(rich[:, -1]), signs, exponents, *kinds, mesh.x[apexes]])
    found = gathered(mesh.comm, table[infinite])
    if not len(found):
        return Verdict(None, undecided)
    _, sign, exponent, loaded, abrupt, *x = found[np.nan_to_num(found[:, 0]).argmax()]
    cause = _cause(exponent, bool(loaded), bool(abrupt))
    return Verdict(infinite_value(sign, np.array(x), float(exponent), cause), undecided)


def _seen_to_grow(coarse: np.ndarray, rich: np.ndarray, slight: float) -> tuple[np.ndarray, ...]:
    """Tell on which rays the values at the `RADII` surely keep growing, and on which they may."""
    first, second = np.diff(rich, axis=1).T
    excess = second - np.maximum(KEEPS_GROWING * first, slight)
    uncertainty = 2 * np.abs(second - np.diff(coarse, axis=1)[:, 1])
    return excess > uncertainty, excess > -uncertainty


def _across(rays: _Rays, places: Places) -> np.ndarray:
    """Return the dimension of each ray's simplex across its singular vertex or edge."""
    is_edge = (rays.simplices.space.mesh.dim == 3) & ~places.loaded[rays.apexes]
    return np.asarray(rays.simplices.dim - is_edge)


def outgrows(question: Question, places: Places, zero: HpFunction) -> bool:
    """Tell whether an integrand on this rank grows faster with the gradient than an energy does.

    The powers of r in a space start below the true λ. Such an integrand would make the least trace
    of them infinite.
    """
    simplices = question.simplices
    some = simplices[np.arange(0, len(simplices), 1 + len(simplices) // TRIED)]
    rays = _Rays(some, some.vertices[:, 0], np.full((len(some), 1, some.dim), 1 / (some.dim + 1)))
    powers = _growth(question, rays, places, zero, generic=True)[0]
    return bool((powers > _across(rays, places) + LEAST_POWER).any())


def _growth(
    question: Question, rays: _Rays, places: Places, function: HpFunction, generic: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the gradient with which the expression grows on each ray, and its sign.

    The value grows too where a point load acts: as 1 / r in a solid, which is the root of the
    gradient's growth. In the plane it is a logarithm, which makes no integral infinite.

    Args:
        generic: Whether some jet without a pattern stands in for that of the function.
    """
    of_value = (function.space.mesh.dim - 2) / 2 if question.is_integrated else 1
    loaded = places.loaded[rays.apexes]
    turning = places.turning[rays.apexes]

    def magnified(
        factor: float, power: float, turns: bool, batch: CellBatch, jets: Tensor
    ) -> Tensor:
        if generic:
            jets = jets + 2 + torch.arange(jets[0, :, 0].numel()).sin().view(-1, 1, jets.shape[3])
        gradient = factor * jets[:, 1:]
        if turns:
            size = gradient.norm(dim=(1, 3), keepdim=True)
            gradient = jets[:, 1:] + size * jets.new_tensor(ROTATION)[:, None]
        values = jets.new_tensor(np.where(places.pressures, factor, factor**power)) * jets[:, :1]
        return question.expression(batch, torch.cat([values, gradient], dim=1))

    values = np.zeros((len(MAGNIFICATIONS), len(rays.apexes)))
    kinds = (loaded, of_value, False), (turning, 0, True), (~loaded & ~turning, 0, False)
    for own, factor in zip(values, MAGNIFICATIONS, strict=True):
        for rows, power, turns in kinds:
            expression = partial(magnified, factor, power, turns)
            own[rows] = rays.simplices[rows].values(expression, [function], rays.points[rows, -1:])[
                0, :, 0
            ]
    logarithms = np.log(np.abs(np.nan_to_num(values)) + TINY)
    powers = np.diff(logarithms, axis=0)[0] / np.diff(np.log(MAGNIFICATIONS))
    return powers, np.sign(values[-1])


def _cause(exponent: float, loaded: bool, abrupt: bool) -> str:
    """Return words for why a goal is infinite, and for what to do."""
    if loaded:
        return "a point load acts there. Spread it over its true area, or ask further off"
    if abrupt:
        return (
            "the Dirichlet values jump there, or only a point or a line carries a load. Give them "
            "their true width, or ask further off"
        )
    growth = "log r" if exponent == 1 else f"r^{exponent - 1:.2g}"
    return (
        f"the gradient goes as {growth} there (exponent {exponent:.3g}), at a sharp corner or "
        "where a support, load or material ends. Give the corner its true radius and exact "
        "geometry, or ask on facets that do not touch it"
    )
