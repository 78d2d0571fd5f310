"""What a space will cost, before it is built, and by which solver it costs least.

The seconds are those of a nominal core, fitted to the gallery's steps within a factor of 1.5. Only
their ratios matter: each step's measured time sets the scale for the next. Costs are arrays of
seconds and bytes.

A *fair* problem is one that takes the iterative solver as many iterations as this model predicts.
A problem's *hardness* is the factor by which it takes more. The iterative solver factorizes the
functions up to some degree, its *low level*.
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

# The fixed cost of a step, with the direct and with the iterative solver.
STEP = np.array([2e-2, 5e7])
ITERATED_STEP = np.array([8e-2, 5e7])
# With this many entries in the Schur complements, fill doubles their time.
FILL_ENTRIES = 3e6
# The direct solver is the more robust. So it is chosen if it takes at most `BRIEF` seconds, or at
# most `DIRECT_BONUS` times as long as the iterative solver.
BRIEF = 0.3
DIRECT_BONUS = 1.5

# The iterations for each factor e in the residual and each degree above 1: for a scalar unknown,
# and for a system.
ITERATIONS = (1.7, 3.3)
# The iterations fall as this power of the low level.
LOW_GAIN = 0.6
# The bounds of the factor by which the iterations cut the residual, whatever a step aims at.
REDUCTIONS = (1e-14, 1e-3)
# The rich solve of a fair problem costs this many coarse iterations. `work.RICH` includes them.
RICH_ITERATIONS = 30
# A search for eigenvalues costs this many coarse iterations, and one rich solve for each mode.
SEARCH_ITERATIONS = 200
# With the direct solver, a search for eigenvalues takes `SEARCH_SECONDS` plus the time of
# `SEARCH_SOLVES` linear solves, by dimension. Every `MODES_FOR_A_SEARCH` modes add as much again.
SEARCH_SECONDS = 0.3
SEARCH_SOLVES = {1: 2.0, 2: 2.0, 3: 0.7}
MODES_FOR_A_SEARCH = 20
# A search keeps the factors of both spaces, which take this many times the memory of a solve.
KEPT_FACTORS = 1.5
# MUMPS's factor of n unknowns: c n^a seconds and d n^b bytes, as ((c, d), (a, b)), by dimension.
FACTORS = {2: ((4e-7, 250), (1.25, 1.1)), 3: ((3e-9, 160), (2, 4 / 3))}
# The rate at which an iteration reads the factors of the low level.
FACTOR_BYTES_A_SECOND = 5e9
# The highest low level. Higher ones are too dear to assemble without condensation.
HIGHEST_LOW = 5
# Leaves up to this many times as long as wide take no more iterations.
FAIR_STRETCH = 2.5
# The typical numbers of leaves that share a vertex, and an edge, by dimension.
SHARING = {2: (6, 2), 3: (20, 5)}


@dataclass(frozen=True)
class Cost:
    """The predicted nominal seconds and bytes of one solve on each rank, and its solver.

    Attributes:
        low: The highest level that the iterative solver factorizes; None for the direct solver.
        iterations: The number of iterations that a fair problem would take.
    """

    seconds: float
    memory: float
    low: int | None
    iterations: float = 0.0


@dataclass(frozen=True)
class Pricing:
    """A pricing holds what the cost model must know of an analysis.

    Attributes:
        direct_bonus: How many times slower than the iterative solver the direct one may be, and
            still be chosen. None stands for `DIRECT_BONUS`.
        modes: The number of eigenpairs that a step finds.
        first_steps: The cost of the first step, counted in usual steps. If that cost overruns
            `max_time`, the first space gets a lower degree. With zero, it keeps its degree.
    """

    direct_bonus: float | None = None
    modes: int = 0
    first_steps: float = 0.0


class Group(NamedTuple):
    """A count of the leaves that share a basis, and whose data all vary or are all constant."""

    basis: Basis
    varies: bool
    leaves: int


def _iterations(degree: float, components: int, reduction: float) -> float:
    """Return the iterations that a fair problem takes with a low level of 1."""
    return ITERATIONS[components > 1] * max(degree - 1, 0) * -log(np.clip(reduction, *REDUCTIONS))


def _unknowns(entities: np.ndarray, dim: int) -> float:
    """Return a leaf's share in the global number of the functions on these entities."""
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
        reduction: The factor by which the iterative solver must cut its residual.
        hardness: The factor by which iterations have been seen to exceed those of a fair problem.
        failed: Whether an iteration has failed. In the plane, the direct solver then takes over.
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

    A search for eigenvalues needs the factors of the whole coarse space. In the plane, the factors
    of the rich space cost little more, so the direct solver is always chosen there.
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
    """Return the factor by which stretched leaves raise the iterations. Collective.

    Iterations grow in proportion to the leaves' lengths over their heights, in the material's
    metric.
    """
    corners = mesh.x[mesh.vertices]
    edges = (corners[:, 1:] - corners[:, :1]) @ mesh.stretches[mesh.parents]
    slopes = inverted(torch.from_numpy(edges))[0].numpy()
    ratios = np.einsum("cij,cij->c", edges, edges) * np.einsum("cij,cij->c", slopes, slopes)
    # The ratios are squared. Their root mean square lets the worst leaves count most.
    typical = np.sqrt(added(mesh.comm, ratios @ ratios) / mesh.total) ** 0.5 / mesh.dim
    return max(float(typical) / FAIR_STRETCH, 1.0)


class _Model:
    """The costs of both solvers on one space, if the ranks share the solver's work evenly."""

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
        """Return the slowest rank's cost, given the `total` to share and each rank's `own`."""
        seconds, memory = added(self._comm, total) / self._comm.size + own
        return Cost(largest(self._comm, seconds), largest(self._comm, memory), low)

    def direct(self) -> Cost:
        """Return the cost of the direct solver."""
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
        """Return the seconds and bytes on each rank of factorizing, given this rank's unknowns.

        The ranks share the memory. At the sizes that are chosen, MUMPS is no quicker on more ranks.
        """
        factors, exponents = map(np.array, FACTORS[self._dim])
        return factors * self._comm.allreduce(unknowns) ** exponents / [1, self._comm.size]

    def iterative(self, low: int, modes: int = 0) -> Cost:
        """Return the cost of the iterative solver that factorizes up to the level `low`."""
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
