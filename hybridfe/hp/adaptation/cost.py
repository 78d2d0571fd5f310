"""What a space will cost, before it is built, and by which solver it costs least.

A cost is a sum of a few terms, which `hp.linalg.work` counts and prices. Its seconds are those of a
nominal core, so the choices are the same on any machine. Each step's measured time only tells how
many nominal seconds are left.

A *fair* problem is one that takes the iterative solver as many iterations as this model predicts.
`hardness.py` says which take more. The iterative solver factorizes the functions up to some degree,
its *low level*.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log
from typing import NamedTuple

import numpy as np

from hybridfe.hp.adaptation.hardness import Hardness, hardness_of
from hybridfe.hp.discrete.blocks import varying_leaves
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.estimate import Needs
from hybridfe.hp.linalg import work
from hybridfe.hp.linalg.levels import SMOOTHED_DEGREE, is_factorized
from hybridfe.hp.linalg.sparse.cholesky import kernels
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.polynomials import INTERIOR, VERTEX
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.parallel import added, anywhere, largest

# A step may take this many times the memory that the fitted rates predict.
MEMORY_MARGIN = 1.7
# The direct solver is the more robust. So it is chosen if it takes at most this many times as long
# as the iterative solver.
DIRECT_BONUS = 1.1
# Below these seconds it is chosen at once, since pricing the other takes a good part of them.
QUICK_SECONDS = 0.3
# Unless the whole coarse space is factorized, the rich iteration spreads its error over the domain,
# and spoils the gradient at a point. Such a solver must be this many times quicker to be chosen.
GRADIENT_PENALTY = 3.0
# With the direct solver, each further load with its estimate adds this share of a step.
FURTHER_LOAD = 0.12

# The iterations for each factor e in the residual and each degree above 1: for a scalar unknown,
# and for a system.
ITERATIONS = (1.7, 3.3)
# The iterations fall as this power of the low level.
LOW_GAIN = 0.8
# Multigrid in the place of the low level's factors takes this many times the iterations of a fair
# problem. It is less robust, so it is chosen only if it saves this factor in time, or the memory.
MULTIGRID_ITERATIONS = 1.4
MULTIGRID_PENALTY = 1.2
# The bounds of the factor by which the iterations cut the residual, whatever a step aims at.
REDUCTIONS = (1e-14, 1e-3)
# The rich solve of a fair problem costs this many coarse iterations, or twice as many if it is
# the result.
RICH_ITERATIONS = 30
# A search for eigenvalues costs this many coarse iterations, and one rich solve for each mode.
SEARCH_ITERATIONS = 200
# With the direct solver, a search for eigenvalues takes `SEARCH_SECONDS` plus the time of
# `SEARCH_SOLVES` linear solves, by dimension. Every `MODES_FOR_A_SEARCH` modes add as much again.
SEARCH_SECONDS = 0.3
SEARCH_SOLVES = {1: 2.0, 2: 2.0, 3: 0.7}
MODES_FOR_A_SEARCH = 20
# A search, or a step with many loads, keeps both spaces' solvers. They take this many times the
# memory of a solve.
KEPT_FACTORS = 1.5
# The fill of a solid is found for this many unknowns for each vertex, as in P4, and then scaled.
TYPICAL_WEIGHT = 48
# The typical numbers of leaves that share a vertex, and an edge, below 3D.
SHARING = {1: (2, 1), 2: (6, 2)}


@dataclass(frozen=True)
class Cost:
    """The predicted nominal seconds and bytes of one solve on each rank, and its solver.

    Attributes:
        low: The highest level that the iterative solver factorizes; None for the direct solver.
        iterations: The number of iterations that a fair problem would take.
        multigrid: Whether multigrid stands for the factors of the low level.
    """

    seconds: float
    memory: float
    low: int | None
    iterations: float = 0.0
    multigrid: bool = False


@dataclass(frozen=True)
class Pricing:
    """A pricing holds what the cost model must know of an analysis.

    Attributes:
        direct_bonus: How many times slower than the iterative solver the direct one may be, and
            still be chosen. None stands for `DIRECT_BONUS`.
        modes: The number of eigenpairs that a step finds.
        cases: The number of load cases.
        needs: What the estimator asks of the solves.
        first_steps: The cost of the first step, counted in usual steps. If that cost overruns
            `max_time`, the first space gets a lower degree. With zero, it keeps its degree.
        plain_share: The share of a first step after which there is a solution to return.
    """

    direct_bonus: float | None = None
    modes: int = 0
    cases: int = 1
    needs: Needs = Needs()
    first_steps: float = 0.0
    plain_share: float = 1.0

    @property
    def loads(self) -> int:
        """The number of loads that a step solves for, with the adjoints."""
        return self.cases * (1 + self.needs.adjoints)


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
    kinds = entities == VERTEX, entities == INTERIOR
    return float((1 / np.select(kinds, [at_vertex, 1], at_edge)).sum())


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
    cost = _quickest(CostModel(problem, space, reduction, hardness), space, memory, failed, pricing)
    if pricing.loads > 1:
        return replace(cost, memory=KEPT_FACTORS * cost.memory)
    if not pricing.modes:
        return cost
    effort = 1 + pricing.modes / MODES_FOR_A_SEARCH
    if cost.low is not None:  # its iterations count the modes already
        return replace(cost, memory=effort * cost.memory)
    seconds = effort * (SEARCH_SECONDS + SEARCH_SOLVES[space.mesh.dim] * cost.seconds)
    return replace(cost, seconds=seconds, memory=effort * KEPT_FACTORS * cost.memory)


def _quickest(
    model: "CostModel", space: HpSpace, memory: float, failed: bool, pricing: Pricing
) -> Cost:
    """Return the cost of one linear solve by the solver that should be chosen.

    A search for eigenvalues needs the factors of the whole coarse space. In the plane, the factors
    of the rich space cost little more, so the direct solver is always chosen there.
    """
    modes = pricing.modes
    bonus = DIRECT_BONUS if pricing.direct_bonus is None else pricing.direct_bonus
    direct = model.direct(pricing.loads)
    preferred = failed and space.mesh.dim == 2
    alone = space.mesh.dim < (3 if modes else 2) or bonus == inf or model.needs_factors
    preferred |= direct.seconds <= bonus * QUICK_SECONDS
    if alone or (preferred and direct.memory <= memory):
        return direct
    lows = [model.degree] if modes else range(1, model.degree + 1)
    options = [model.iterative(low, pricing) for low in lows]
    options = options[:1] + [option for option in options[1:] if option.memory <= memory]
    if model.is_usual_solid and not (modes or failed and options[0].memory <= memory):
        cycled = model.iterative(1, pricing, multigrid=True)
        is_only_way = cycled.memory < options[0].memory > memory
        options = [cycled, *options[is_only_way:]]

    def price(option: Cost) -> float:
        is_noisy = pricing.needs.gradients and option.low != model.degree
        penalty = MULTIGRID_PENALTY if option.multigrid else 1
        penalty *= model.locking if option.low == 1 < model.degree else 1
        return option.seconds * penalty * (GRADIENT_PENALTY if is_noisy else 1)

    quickest = min(options, key=price)
    quick = direct.seconds <= bonus * price(quickest)
    return direct if quick and direct.memory <= max(memory, quickest.memory) else quickest


class CostModel:
    """The costs of both solvers on one space, if the ranks share the solver's work evenly."""

    def __init__(
        self, problem: HpProblem, space: HpSpace, reduction: float, hardness: float
    ) -> None:
        self._problem = problem
        self._mesh = space.mesh
        self._seen_hardness = hardness
        self._comm = space.mesh.comm
        self._dim = space.mesh.dim
        self._components = problem.compiled.components
        self._reduction = reduction
        self.needs_factors = problem.compiled.needs_factors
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
    def _hardness(self) -> Hardness:
        return hardness_of(self._problem, self._mesh)

    @property
    def is_usual_solid(self) -> bool:
        """Whether the equations are a solid's, symmetric, and without options for their factors."""
        problem = self._problem
        has_options = problem.compiled.problem.petsc_options or problem.compiled.roles
        return self._dim == 3 and problem.material.is_symmetric and not has_options

    @property
    def locking(self) -> float:
        """The factor by which a low level of 1 slows Newton's method, as flat leaves turn far."""
        may_turn = self._hardness.bends and not self._problem.compiled.linear
        return self._hardness.shapes if may_turn else 1.0

    def _priced(self, counts: np.ndarray, low: int | None) -> Cost:
        """Return the slowest rank's cost, given the counts of this rank."""
        seconds, memory = counts @ work.RATES
        return Cost(largest(self._comm, seconds), MEMORY_MARGIN * largest(self._comm, memory), low)

    def _shared_out(self, counts: np.ndarray) -> np.ndarray:
        """Return a rank's even share of the counts of all ranks."""
        return added(self._comm, counts) / self._comm.size

    @cached_property
    def _fill(self) -> np.ndarray:
        """The counts of a solid's factorization with `TYPICAL_WEIGHT` unknowns for each vertex."""
        return self._shared_out(work.solid_factorization(self._mesh, TYPICAL_WEIGHT))

    def _factorization(self, entities: list[np.ndarray]) -> np.ndarray:
        """Count each rank's work in factorizing the functions on some `entities` of each group.

        The ranks share the memory. At the sizes that are chosen, MUMPS is no quicker on more ranks.
        """
        leaves = np.array([group.leaves for group in self._groups])
        dofs = self._components * np.array([len(own) for own in entities])
        entries = float(self._shared_out(leaves @ dofs**2))
        if self._dim < 3:
            unknowns = self._components * leaves @ [_unknowns(own, self._dim) for own in entities]
            counts = work.factorization(self._comm.allreduce(unknowns), self._dim)
            counts = np.where(work.counts(factors=1), counts / self._comm.size, counts)
            return counts + work.counts(entries=entries)
        # At degree p, a leaf has 2 p² + 2 outer functions, and a cut has p² for each vertex.
        outer = np.sqrt(entries * self._comm.size / self._mesh.total)
        weight = (outer / 2 - self._components) / TYPICAL_WEIGHT
        counts = self._fill * work.counts(fronts=weight**3, panels=weight**2)
        if self.is_usual_solid and not anywhere(self._comm, not kernels()):
            return counts + work.counts(schur=entries)
        return work.GENERAL_SOLVER * counts + work.counts(entries=entries)

    def direct(self, loads: int = 1) -> Cost:
        """Return the cost of the direct solver, for some number of loads."""
        cost = self._priced(self.direct_counts(), None)
        return replace(cost, seconds=cost.seconds * (1 + FURTHER_LOAD * (loads - 1)))

    def direct_counts(self) -> np.ndarray:
        """Count this rank's work with the direct solver."""
        problem = self._problem
        pairs = self._components**2
        quadrature = min(pairs, work.SHARED_GRAMS) if self._dim == 3 else pairs
        quadrature *= not problem.compiled.cells.affine
        quadrature = pairs if problem.form.tangent_varies else quadrature
        own = work.counts(steps=1)
        shared = work.counts()
        for basis, varies, leaves in self._groups:
            own += work.direct_batch(basis)
            matrices = varies * quadrature
            shared += leaves * work.direct_leaf(basis, self._components, varies, matrices)
        outer = [basis.entities[: basis.outer] for basis, _, _ in self._groups]
        return own + self._shared_out(shared) + self._factorization(outer)

    def iterative(self, low: int, pricing: Pricing, multigrid: bool = False) -> Cost:
        """Return the cost of the iterative solver that factorizes up to the level `low`."""
        degree = self.degree if self._dim == 3 else min(self.degree, SMOOTHED_DEGREE)
        coarse = _iterations(degree, self._components, self._reduction) * (low < degree)
        rich = RICH_ITERATIONS * (2 if pricing.needs.rich_result else 1)
        fair = coarse * low**-LOW_GAIN + rich
        hardness = max(self._seen_hardness, self._hardness.with_low(low))
        if multigrid:  # what slows the smoother slows the cycle too
            fair *= MULTIGRID_ITERATIONS
            hardness *= self._hardness.with_low(low) ** 0.5
        iterations = hardness * (fair * pricing.loads + pricing.modes * rich)
        iterations += SEARCH_ITERATIONS * bool(pricing.modes)
        cost = self._priced(self.iterative_counts(low, iterations, multigrid), low)
        return replace(cost, iterations=fair, multigrid=multigrid)

    def iterative_counts(self, low: int, iterations: float, multigrid: bool = False) -> np.ndarray:
        """Count this rank's work with the iterative solver, if it takes so many iterations."""
        components = self._components
        dim = self._dim
        own = work.counts(steps=1)
        shared = work.counts()
        factorized = []
        for basis, varies, leaves in self._groups:
            data = leaves * varies * work.point_count(basis) * components * (1 + dim)
            own += work.iterated_batch(basis, iterations) + work.counts(points=data)
            exact = varies and not self._averaged
            top = basis.coarse_degree
            if not is_factorized(basis, dim):
                top = min(low, top)
            factorized.append(basis.entities[basis.levels <= top])
            shared += leaves * work.iterated_leaf(basis, components, exact, iterations)
        if multigrid:
            entries = (components * (1 + dim)) ** 2 * self._mesh.total / self._comm.size
            return own + self._shared_out(shared) + work.multigrid(entries, iterations)
        factors = self._factorization(factorized)
        # Each iteration reads the factors.
        read = iterations * factors @ work.counts(factors=self._comm.size, panels=work.PANEL_READ)
        return own + self._shared_out(shared) + factors + work.counts(values=read)
