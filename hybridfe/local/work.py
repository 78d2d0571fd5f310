"""What a space will cost, before it is built, and by which solver it costs least.

The seconds are those of a nominal core, fitted to the gallery's steps within a factor of 1.5. Only
their ratios matter: each step's measured time sets the scale for the next. Costs are arrays of
seconds and bytes.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log
from typing import NamedTuple

import numpy as np

from hybridfe.local.basis import Basis
from hybridfe.local.blocks import EXTRA_POINTS, varying_leaves
from hybridfe.local.iterative import SMOOTHED_DEGREE, is_factorized
from hybridfe.local.polynomials import INTERIOR, VERTEX
from hybridfe.local.problem import LocalProblem
from hybridfe.local.space import ENRICHMENT, LocalSpace, coarse_part
from hybridfe.parallel import added, largest

STEP = np.array([2e-2, 5e7])
FLOP = np.array([7e-11, 0])
# For each point, stream and component, where the data or the geometry vary.
POINT = np.array([1.5e-7, 70])

# The direct solver: for each batch and each leaf, and for each entry of a leaf's matrix,
BATCH = np.array([4e-3, 0])
LEAF = np.array([9e-5, 1500])
ENTRY = np.array([7.5e-9, 0])
# of its eliminated part, and of its Schur complement on the way through PETSc.
ELIMINATED = np.array([0, 16])
SCHUR = np.array([3.3e-7, 90])
# With this many of the last, fill doubles their time.
FILL_ENTRIES = 3e6
# It is the more robust. So it is taken up to these seconds, and up to this many times the other's.
BRIEF = 0.3
DIRECT_BONUS = 1.5

# The iterative solver's iterations, for each factor e and each degree above 1: scalars, systems.
ITERATIONS = (1.7, 3.3)
# They fall as this power of the low level.
LOW_GAIN = 0.6
USUAL_ITERATIONS = 100
# Once: for each step and leaf; for each of its rich coefficients; for each entry of its smoother,
ITERATED_STEP = np.array([8e-2, 5e7])
ITERATED_LEAF = np.array([5e-6, 1500])
RICH = np.array([1.3e-6, 110])
BLOCK = np.array([2e-7, 25])
# of a batch's Gram matrix, and of a matrix that is assembled.
GRAM = np.array([3e-7, 150])
ASSEMBLED = np.array([1e-7, 50])
# In each iteration: for each batch, coarse coefficient, point, and entry of a Gram matrix.
ITERATION_BATCH = np.array([5e-4, 0])
ITERATION_COARSE = np.array([1.5e-8, 0])
ITERATION_POINT = np.array([1.2e-8, 0])
ITERATION_GRAM = np.array([1.2e-9, 0])
# That entry is also read from memory, once for all leaves.
ITERATION_READ = np.array([2e-8, 0])
# MUMPS's factor of n unknowns: c n^a seconds and d n^b bytes, as ((c, d), (a, b)), by dimension.
FACTORS = {2: ((4e-7, 250), (1.25, 1.1)), 3: ((3e-9, 160), (2, 4 / 3))}
FACTOR_BYTES_A_SECOND = 5e9
# Where that solver has failed, it factorizes as much as takes these seconds, or this many times
# those of the step itself.
ROBUST_SECONDS = 3.0
ROBUST_FACTOR = 3.0
# The leaves that share a vertex, and an edge, by dimension.
SHARING = {2: (6, 2), 3: (20, 5)}


@dataclass(frozen=True)
class Cost:
    """For one solve, on each rank.

    Attributes:
        low: The highest level that the iterative solver factorizes; None for the direct solver.
    """

    seconds: float
    memory: float
    low: int | None


class Group(NamedTuple):
    """Some leaves of one basis, on which the data vary or do not."""

    basis: Basis
    varies: bool
    leaves: int


@lru_cache(maxsize=1024)
def _points(basis: Basis) -> int:
    return len(basis.rule(basis.degree + EXTRA_POINTS[max(basis.dim, 1)]).weights)


def _iterations(degree: float, components: int, reduction: float) -> float:
    return ITERATIONS[components > 1] * max(degree - 1, 0) * -log(np.clip(reduction, 1e-14, 1e-3))


def _direct_leaf(basis: Basis, components: int, varies: bool) -> np.ndarray:
    size, outer = components * basis.size, components * basis.outer
    inner = size - outer
    flops = inner**3 / 3 + 3 * inner**2 * outer + 3 * inner * outer**2
    points = varies * _points(basis) * components**2
    flops += 4 * points * (basis.size if basis.radial is None else basis.degree) ** 2
    matrices = ENTRY * size**2 + ELIMINATED * inner * outer + SCHUR * outer**2
    return LEAF + FLOP * flops + matrices + POINT * 2 * (1 + basis.dim) * points


def _iterated_leaf(basis: Basis, components: int, varies: bool, iterations: float) -> np.ndarray:
    coarse = int(coarse_part(basis).sum())
    blocks = np.unique(basis.entities, return_counts=True)[1]
    once = ITERATED_LEAF + RICH * components * basis.size + BLOCK * components * (blocks @ blocks)
    each = ITERATION_COARSE * components * coarse
    if varies:
        each = each + ITERATION_POINT * _points(basis) * components * (1 + basis.dim)
    elif basis.radial is not None:
        each = each + ITERATION_GRAM * components * coarse**2
    return once + iterations * each


def leaf_seconds(basis: Basis, components: int, varies: bool, direct: bool) -> float:
    """A leaf's part in the coarse and the rich solve."""
    if direct:
        return float(_direct_leaf(basis, components, varies)[0])
    return float(_iterated_leaf(basis, components, varies, USUAL_ITERATIONS)[0])


def _iterated_batch(basis: Basis, iterations: float) -> np.ndarray:
    entries = (basis.radial is not None) * int(coarse_part(basis).sum()) ** 2
    return GRAM * basis.size**2 + iterations * (ITERATION_BATCH + ITERATION_READ * entries)


def batch_seconds(basis: Basis, direct: bool) -> float:
    """What one more batch costs, whatever its leaves."""
    return float((BATCH if direct else _iterated_batch(basis, USUAL_ITERATIONS))[0])


def cost(
    problem: LocalProblem, space: LocalSpace, reduction: float, memory: float, robust: bool
) -> Cost:
    """By the solver that is quickest within a `memory`, or else the most `robust`. Collective."""
    model = _Model(problem, space, reduction)
    if space.mesh.dim == 1:
        return model.direct()
    # In the plane, the leaves that would profit from a higher low level are factorized anyway.
    lows = range(1, model.degree + 1 if space.mesh.dim == 3 else 2)
    options = [model.iterative(low) for low in lows]
    options = options[:1] + [option for option in options[1:] if option.memory <= memory]
    quickest = min(options, key=lambda option: option.seconds)
    if space.mesh.dim == 2:
        direct = model.direct()
        quick = robust or direct.seconds <= max(BRIEF, DIRECT_BONUS * quickest.seconds)
        fits = direct.memory <= max(memory, quickest.memory)
        return direct if quick and fits else quickest
    allowed = max(ROBUST_SECONDS, ROBUST_FACTOR * quickest.seconds)
    return [option for option in options if option.seconds <= allowed][-1] if robust else quickest


class _Model:
    """The ranks share the solver's work evenly."""

    def __init__(self, problem: LocalProblem, space: LocalSpace, reduction: float) -> None:
        self._comm, self._dim = space.mesh.comm, space.mesh.dim
        self._components = problem.setting.components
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
        self._averaged = self._dim == 3 and not problem.setting.problem.linear
        self._averaged &= problem.setting.cells.affine

    def _shared_out(self, total: np.ndarray, own: np.ndarray, low: int | None) -> Cost:
        """From what the ranks share, and what each has to do for itself."""
        seconds, memory = added(self._comm, total) / self._comm.size + own
        return Cost(largest(self._comm, seconds), largest(self._comm, memory), low)

    def direct(self) -> Cost:
        components = self._components
        total = np.zeros(2)
        entries = 0
        for basis, varies, leaves in self._groups:
            total += leaves * _direct_leaf(basis, components, varies)
            entries += leaves * (components * basis.outer) ** 2
        total[0] += SCHUR[0] * entries * (self._comm.allreduce(entries) / FILL_ENTRIES) ** 0.5
        return self._shared_out(total, STEP + BATCH * len(self._groups), None)

    def iterative(self, low: int) -> Cost:
        components, dim = self._components, self._dim
        degree = self.degree if dim == 3 else min(self.degree, SMOOTHED_DEGREE)
        iterations = _iterations(degree, components, self._reduction) * low**-LOW_GAIN
        total, own = np.zeros(2), ITERATED_STEP.copy()
        unknowns = 0.0
        for basis, varies, leaves in self._groups:
            exact = varies and not self._averaged
            total += leaves * _iterated_leaf(basis, components, exact, iterations)
            own += leaves * varies * POINT * _points(basis) * components * (1 + dim)
            own += _iterated_batch(basis, iterations)
            top = basis.degree - ENRICHMENT
            entities = basis.entities[
                basis.levels <= (top if is_factorized(basis, dim) else min(low, top))
            ]
            total += leaves * ASSEMBLED * (components * len(entities)) ** 2
            at_vertex, at_edge = SHARING[dim]
            kinds = entities == VERTEX, entities == INTERIOR, entities < 3 * (dim - 1)
            sharing = np.select(kinds, [at_vertex, 1, at_edge], 2)
            unknowns += leaves * components * (1 / sharing).sum()
        factors, exponents = map(np.array, FACTORS[dim])
        factor = factors * self._comm.allreduce(unknowns) ** exponents / self._comm.size
        factor[0] += iterations * factor[1] / FACTOR_BYTES_A_SECOND
        return self._shared_out(total, own + factor, low)
