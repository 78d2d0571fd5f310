"""What a space will cost, before it is built, and by which solver it costs least.

The seconds are those of a nominal core, fitted to the gallery's steps within a factor of 1.5. Only
their ratios matter: each step's measured time sets the scale for the next. Costs are arrays of
seconds and bytes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log
from typing import NamedTuple

import numpy as np
import torch

from hybridfe.hp.discrete.blocks import varying_leaves
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg import work
from hybridfe.hp.linalg.levels import SMOOTHED_DEGREE, is_factorized
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.polynomials import INTERIOR, VERTEX
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.mesh.simplex import inverted
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import added, largest

# What a step costs before any leaf, with the direct and with the iterative solver.
STEP = np.array([2e-2, 5e7])
ITERATED_STEP = np.array([8e-2, 5e7])
# With this many entries in the Schur complements, fill doubles their time.
FILL_ENTRIES = 3e6
# It is the more robust. So it is taken up to these seconds, and up to this many times the other's.
BRIEF = 0.3
DIRECT_BONUS = 1.5

# The iterative solver's iterations, for each factor e and each degree above 1: scalars, systems.
ITERATIONS = (1.7, 3.3)
# They fall as this power of the low level.
LOW_GAIN = 0.6
# Whatever a step aims at, they cut the residual by a factor within these.
REDUCTIONS = (1e-14, 1e-3)
# The rich solve of a fair problem costs as much as so many coarse ones. `work.RICH` includes them.
RICH_ITERATIONS = 30
# A search for eigenvalues costs as much as so many, and each mode a rich solve more.
SEARCH_ITERATIONS = 200
# With the direct solver, a search takes these nominal seconds, and as long as so many solves, by
# dimension; and as much again for each so many modes. Both spaces' factors are kept, which takes
# this many times the memory.
SEARCH_SECONDS = 0.3
SEARCH_SOLVES = {1: 2.0, 2: 2.0, 3: 0.7}
MODES_FOR_A_SEARCH = 20
KEPT_FACTORS = 1.5
# MUMPS's factor of n unknowns: c n^a seconds and d n^b bytes, as ((c, d), (a, b)), by dimension.
FACTORS = {2: ((4e-7, 250), (1.25, 1.1)), 3: ((3e-9, 160), (2, 4 / 3))}
FACTOR_BYTES_A_SECOND = 5e9
# Higher levels are too dear to assemble without condensation.
HIGHEST_LOW = 5
# Leaves up to this many times as long as wide take no more iterations.
FAIR_STRETCH = 2.5
# The leaves that share a vertex, and an edge, by dimension.
SHARING = {2: (6, 2), 3: (20, 5)}


@dataclass(frozen=True)
class Cost:
    """For one solve, on each rank.

    Attributes:
        low: The highest level that the iterative solver factorizes; None for the direct solver.
        iterations: Those that a fair problem would take.
    """

    seconds: float
    memory: float
    low: int | None
    iterations: float = 0.0


@dataclass(frozen=True)
class Pricing:
    """A pricing holds what the cost model must know of an analysis.

    Attributes:
        direct_bonus: How many times slower than the iterative solver the direct one may be, if
            that is not `DIRECT_BONUS`.
        modes: The number of eigenpairs that a step finds.
        first_steps: How many usual steps the first one is worth. If those overrun `max_time`, it
            gets a lower degree. With zero it never does.
    """

    direct_bonus: float | None = None
    modes: int = 0
    first_steps: float = 0.0


class Group(NamedTuple):
    """Some leaves of one basis, on which the data vary or do not."""

    basis: Basis
    varies: bool
    leaves: int


def _iterations(degree: float, components: int, reduction: float) -> float:
    return ITERATIONS[components > 1] * max(degree - 1, 0) * -log(np.clip(reduction, *REDUCTIONS))


def _unknowns(entities: np.ndarray, dim: int) -> float:
    """A leaf's share in the functions of these entities."""
    at_vertex, at_edge = SHARING[dim]
    kinds = entities == VERTEX, entities == INTERIOR, entities < 3 * (dim - 1)
    return float((1 / np.select(kinds, [at_vertex, 1, at_edge], 2)).sum())


def cost_of(
    problem: HpProblem,
    space: HpSpace,
    reduction: float,
    memory: float,
    hardness: float,
    failed: bool,
    pricing: Pricing,
) -> Cost:
    """Return the cost of a step by the solver that is quickest within a `memory`. Collective.

    Args:
        hardness: The factor by which iterations have been seen to exceed those of a fair problem.
        failed: Whether they have failed. In the plane, the direct solver then takes over.
    """
    cost = _quickest(_Model(problem, space, reduction, hardness), space, memory, failed, pricing)
    if not pricing.modes:
        return cost
    effort = 1 + pricing.modes / MODES_FOR_A_SEARCH
    if cost.low is not None:  # its iterations count the modes already
        return replace(cost, memory=effort * cost.memory)
    seconds = effort * (SEARCH_SECONDS + SEARCH_SOLVES[space.mesh.dim] * cost.seconds)
    return replace(cost, seconds=seconds, memory=effort * KEPT_FACTORS * cost.memory)


def _quickest(
    model: "_Model", space: HpSpace, memory: float, failed: bool, pricing: Pricing
) -> Cost:
    """Return the cost of one linear solve by the solver that should be chosen.

    Modes need the factors of the whole coarse space. In the plane, those of the rich one cost
    little more.
    """
    modes = pricing.modes
    bonus = DIRECT_BONUS if pricing.direct_bonus is None else pricing.direct_bonus
    direct = model.direct()
    preferred = direct.seconds <= BRIEF or (failed and space.mesh.dim == 2)
    alone = space.mesh.dim < (3 if modes else 2) or bonus == inf
    if alone or (preferred and direct.memory <= memory):
        return direct
    lows = [model.degree] if modes else range(1, min(model.degree, HIGHEST_LOW) + 1)
    options = [model.iterative(low, modes) for low in lows]
    options = options[:1] + [option for option in options[1:] if option.memory <= memory]
    quickest = min(options, key=lambda option: option.seconds)
    quick = direct.seconds <= bonus * quickest.seconds
    return direct if quick and direct.memory <= max(memory, quickest.memory) else quickest


def _stretch(mesh: Subdivision) -> float:
    """Iterations grow in proportion to the leaves' lengths over their heights, in the material."""
    corners = mesh.x[mesh.vertices]
    edges = (corners[:, 1:] - corners[:, :1]) @ mesh.stretches[mesh.parents]
    slopes = inverted(torch.from_numpy(edges))[0].numpy()
    ratios = np.einsum("cij,cij->c", edges, edges) * np.einsum("cij,cij->c", slopes, slopes)
    # Those are squares. Their root mean square lets the worst leaves count most.
    typical = np.sqrt(added(mesh.comm, ratios @ ratios) / mesh.total) ** 0.5 / mesh.dim
    return max(float(typical) / FAIR_STRETCH, 1.0)


class _Model:
    """The ranks share the solver's work evenly."""

    def __init__(
        self, problem: HpProblem, space: HpSpace, reduction: float, hardness: float
    ) -> None:
        self._mesh = space.mesh
        self._seen_hardness = hardness
        self._comm = space.mesh.comm
        self._dim = space.mesh.dim
        self._components = problem.compiled.components
        self._reduction = reduction
        self.degree = int(largest(self._comm, space.degrees))
        varying = varying_leaves(problem, space)
        self._groups = [
            Group(basis, varies, count)
            for basis, leaves in space.batches
            for varies in (False, True)
            if (count := int((varying[leaves] == varies).sum()))
        ]
        # Newton's method in 3D has constant tangents on straight cells, but residuals at points.
        self._averaged = self._dim == 3 and not problem.compiled.linear
        self._averaged &= problem.compiled.cells.affine

    @cached_property
    def _hardness(self) -> float:
        return max(self._seen_hardness, _stretch(self._mesh))

    def _shared_out(self, total: np.ndarray, own: np.ndarray, low: int | None) -> Cost:
        """From what the ranks share, and what each has to do for itself."""
        seconds, memory = added(self._comm, total) / self._comm.size + own
        return Cost(largest(self._comm, seconds), largest(self._comm, memory), low)

    def direct(self) -> Cost:
        components = self._components
        total = np.zeros(2)
        entries = 0
        for basis, varies, leaves in self._groups:
            total += leaves * work.direct_leaf(basis, components, varies)
            entries += leaves * (components * basis.outer) ** 2
        total[0] += work.SCHUR[0] * entries * (self._comm.allreduce(entries) / FILL_ENTRIES) ** 0.5
        own = STEP + work.BATCH * len(self._groups)
        if self._dim == 3:
            outer = sum(n * _unknowns(b.entities[: b.outer], 3) for b, _, n in self._groups)
            own += self._factor(components * outer)
            own += work.GRAM * sum(group.basis.size**2 for group in self._groups)
        return self._shared_out(total, own, None)

    def _factor(self, unknowns: float) -> np.ndarray:
        """The ranks share its memory. At the sizes that are chosen, MUMPS is no quicker on more."""
        factors, exponents = map(np.array, FACTORS[self._dim])
        return factors * self._comm.allreduce(unknowns) ** exponents / [1, self._comm.size]

    def iterative(self, low: int, modes: int = 0) -> Cost:
        """With the functions up to the level `low` factorized."""
        components = self._components
        dim = self._dim
        degree = self.degree if dim == 3 else min(self.degree, SMOOTHED_DEGREE)
        fair = _iterations(degree, components, self._reduction) * low**-LOW_GAIN * (low < degree)
        iterations = self._hardness * (fair + RICH_ITERATIONS) - RICH_ITERATIONS
        if modes:
            iterations += SEARCH_ITERATIONS + modes * self._hardness * RICH_ITERATIONS
        total = np.zeros(2)
        own = ITERATED_STEP.copy()
        unknowns = 0.0
        for basis, varies, leaves in self._groups:
            exact = varies and not self._averaged
            total += leaves * work.iterated_leaf(basis, components, exact, iterations)
            own += leaves * varies * work.POINT * work.point_count(basis) * components * (1 + dim)
            own += work.iterated_batch(basis, iterations)
            top = basis.coarse_degree
            if not is_factorized(basis, dim):
                top = min(low, top)
            entities = basis.entities[basis.levels <= top]
            total += leaves * work.ASSEMBLED * (components * len(entities)) ** 2
            unknowns += leaves * components * _unknowns(entities, dim)
        factor = self._factor(unknowns)
        factor[0] += iterations * self._comm.size * factor[1] / FACTOR_BYTES_A_SECOND
        shared = self._shared_out(total, own + factor, low)
        return replace(shared, iterations=fair + RICH_ITERATIONS)
