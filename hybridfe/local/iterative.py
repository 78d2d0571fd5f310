"""The iterative solver: PETSc's conjugate gradients or GMRES, with no matrix of the whole space.

The preconditioner has two levels. The functions of *low* order are assembled and factorized, and
the others are smoothed entity by entity. The hierarchical basis keeps the two apart so well that
the iterations do not grow with the mesh. The rich solution starts from the coarse one, and needs
only the few iterations that tell the size of their difference.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.local.basis import PROBE, Basis
from hybridfe.local.krylov import Aim, Krylov, Outcome
from hybridfe.local.operator import Operator
from hybridfe.local.smoother import Smoother
from hybridfe.local.space import ENRICHMENT
from hybridfe.local.system import Factors, System, Unknowns, block_diagonal, on_leaves
from hybridfe.parallel import added, to_numpy, to_tensor

# The rich solution then has some 95% of its energy beyond the coarse one.
RICH_AIM = Aim(reduction=0.3, gain=0.05)
# A rich iteration costs about this many coarse ones.
RICH_WEIGHT = 2
# In the plane, leaves of a higher degree are factorized whole.
SMOOTHED_DEGREE = 5
# A digit takes 10 to 50 iterations on a fair mesh. Beyond these many, a higher low level is tried;
# and beyond those, nothing is left to try.
PATIENCE = (100, 500)
# The error is some 3 times the residual. The norm only changes the aim within these bounds.
LAG = 3.0
SLACK = (0.5, 10.0)


class Tuning(NamedTuple):
    """What the iterative solver is told beside its equations.

    Attributes:
        low: The highest level that it factorizes.
        patient: Whether nothing is left to try if it fails.
        norm: What errors in energy are measured against; zero if that is not known.
    """

    low: int
    patient: bool
    norm: float


def is_factorized(basis: Basis, dim: int) -> bool:
    """In the plane, a few leaves of high degree would slow down the iteration for all others."""
    hard = basis.radial is not None or basis.degree - ENRICHMENT > SMOOTHED_DEGREE
    return hard and basis.dim == dim < 3


class IterativeSolver:
    """A `Solver`, whose low functions are those of the coarse space up to a level.

    In the plane, so are all those of its leaves that have powers or a high degree.

    Args:
        heed: Is called in each iteration, and may raise to end the work.
    """

    noise = 0.0

    def __init__(
        self, system: System, tuning: Tuning, device: torch.device, heed: Callable[[], None]
    ) -> None:
        self.system = system
        self.device = device
        self.settled = True
        self.iterations = 0
        self.algebraic = self._left = 0.0
        self._low, self._patient, self._norm = tuning
        self.heed = heed
        # The interiors get numbers too, after all others.
        functions = system.functions
        self.numbers, levels, is_coarse = [], [functions.levels], [functions.is_coarse]
        for batch in system.batches:
            basis, (leaves, outer) = batch.element.basis, batch.numbers.shape
            inner = np.tile(basis.levels[outer:], leaves)
            numbers = sum(map(len, levels)) + np.arange(len(inner)).reshape(leaves, -1)
            self.numbers.append(np.hstack([batch.numbers, numbers]))
            levels.append(inner)
            is_coarse.append(inner <= basis.degree - ENRICHMENT)
        self.is_coarse = np.concatenate(is_coarse)
        is_low = np.append(np.concatenate(levels) <= tuning.low, False)
        for batch, numbers in zip(system.batches, self.numbers, strict=True):
            is_low[numbers] |= is_factorized(batch.element.basis, system.dim)
        self.is_low = self.is_coarse & system.shared.combine(is_low[:-1], np.maximum)
        self.fixed = self._padded(functions.fixed)
        self._values: np.ndarray | None = None
        self._smoother: Smoother | None = None

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, len(self.is_coarse) - len(values)), (0, 0)))

    def follow(self, earlier: "IterativeSolver", alike: bool) -> None:
        """Start from a solution in the same space; with its preconditioner, if that is `alike`."""
        self._values = earlier._values
        if alike:
            self.low_level, self._smoother = earlier.low_level, earlier._smoother

    @cached_property
    def low_level(self) -> Factors:
        system = self.system
        unknowns = Unknowns.of(system.shared, ~self.fixed & self.is_low[:, None])
        is_low = np.append(self.is_low, False)
        matrices, numbers, dims = [], [], []
        for batch, own in zip(system.batches, self.numbers, strict=True):
            basis = batch.element.basis
            coarse = basis.degree - ENRICHMENT
            # Only the leaves at a factorized one have low functions of a higher level.
            deep = is_low[own[:, basis.levels > self._low]].any(axis=1)
            for top, rows in (min(self._low, coarse), ~deep), (coarse, deep):
                if rows.any():
                    element = batch.element.up_to(top)
                    tangent = batch.mean_tangent[to_tensor(rows, self.device)]
                    matrices.append(to_numpy(element.matrices(tangent, batch.pairs)))
                    numbers.append(own[rows][:, element.functions])
                    dims.append(basis.dim)
        differences = unknowns.differences(numbers, dims)
        return Factors(system, unknowns, differences, block_diagonal(matrices))

    def require_regular(self) -> None:
        self.low_level.require_regular()

    def coarse(self, reduction: float) -> list[Tensor]:
        stage = Stage(self, self.is_coarse, rich=False, smoother=self._smoother)
        self._smoother = stage.smoother
        given = self._padded(self.system.functions.coarse)
        load = stage.residual(given)
        start = self._values
        if start is None:
            start = stage.moved(given, stage.by_low_level(load))
            reduction *= self._slack(stage, start)
        values, outcome = self._iterated(stage, start, Aim(reduction))
        self._left = outcome.last
        self.iterations = self.iterations or outcome.iterations
        exact = outcome.iterations <= 2  # the low level alone has done it
        self._values = values if exact else self._rescaled(stage, values, load)
        return self._coefficients(self._values)

    def _rescaled(self, stage: "Stage", values: np.ndarray, load: np.ndarray) -> np.ndarray:
        """With a residual orthogonal to the solution, its energy is right to second order."""
        residual, whole = stage.residual(values), stage.unknowns.entries(values)
        products = np.array([residual, load - residual]) @ whole
        missing, energy = added(self.system.shared.comm, products)
        if not abs(missing) < abs(energy):
            return values
        return stage.moved(values, whole * (missing / energy))

    def _slack(self, stage: "Stage", start: np.ndarray) -> float:
        """The better the low level has done, the less the residual has to fall."""
        if not self._norm:
            return 1.0
        residual = stage.residual(start)
        product = residual @ stage.preconditioned(residual)
        energy = abs(float(added(self.system.shared.comm, product)))
        return float(np.clip(self._norm / (LAG * np.sqrt(energy)), *SLACK)) if energy else 1.0

    def rich(self) -> list[Tensor]:
        assert self._values is not None
        self._smoother = None  # frees its blocks
        stage = Stage(self, np.ones_like(self.is_coarse), rich=True, smoother=None)
        values = np.where(self.fixed, self._padded(self.system.functions.rich), self._values)
        values, outcome = self._iterated(stage, values, RICH_AIM)
        self.iterations += RICH_WEIGHT * outcome.iterations
        self.algebraic = self._left / outcome.first if outcome.first else 0.0
        return self._coefficients(values)

    def _coefficients(self, values: np.ndarray) -> list[Tensor]:
        return [
            to_tensor(on_leaves(values, numbers, batch.element.basis.dim), self.device)
            for batch, numbers in zip(self.system.batches, self.numbers, strict=True)
        ]

    def _iterated(self, stage: "Stage", values: np.ndarray, aim: Aim) -> tuple[np.ndarray, Outcome]:
        self.heed()
        halo, patience = stage.unknowns.halo, PATIENCE[self._patient]
        maps = stage.product, stage.preconditioned
        krylov = Krylov(halo, *maps, self.system.symmetric, patience, self.heed)
        outcome = krylov.solve(stage.residual(values), aim)
        self.settled &= outcome.converged
        return stage.moved(values, outcome.step), outcome


class Stage:
    """The equations for the functions `members`, on vectors of this rank's owned entries."""

    def __init__(
        self, solver: IterativeSolver, members: np.ndarray, rich: bool, smoother: Smoother | None
    ) -> None:
        system = solver.system
        self._system, self._device = system, solver.device
        self._low_level = solver.low_level
        solver.heed()
        free = ~solver.fixed & members[:, None]
        self.unknowns = Unknowns.of(system.shared, free)
        self._low = np.flatnonzero(self.unknowns.entries(solver.is_low[:, None] & free))
        tops = [PROBE if rich else b.element.basis.degree - ENRICHMENT for b in system.batches]
        self._exact = [Operator(b, top, True) for b, top in zip(system.batches, tops, strict=True)]
        # The rich solution is only measured, so its residual must be exact, but not its matrix.
        self._operators = [
            Operator(batch, PROBE, False) if rich and batch.varies else exact
            for batch, exact in zip(system.batches, self._exact, strict=True)
        ]
        elements = [operator.element for operator in self._operators]
        self._numbers = [n[:, e.functions] for n, e in zip(solver.numbers, elements, strict=True)]
        self._dims = [element.basis.dim for element in elements]
        self._differences = self.unknowns.differences(self._numbers, self._dims)
        smoothed = free.any(axis=1) & ~solver.is_low
        self.smoother = smoother or Smoother(
            system, elements, self._numbers, smoothed, self.unknowns, self._device
        )

    def _views(self, local: Tensor) -> list[Tensor]:
        components = self.unknowns.index.shape[1]
        parts = local.split([numbers.size * components for numbers in self._numbers])
        return [
            part.view(*n.shape, components) for part, n in zip(parts, self._numbers, strict=True)
        ]

    def _summed(self, local: Tensor) -> np.ndarray:
        return self.unknowns.collect(self._differences.T @ to_numpy(local))

    def residual(self, values: np.ndarray) -> np.ndarray:
        local = to_tensor(np.empty(self._differences.shape[0]), self._device)
        for batch, operator, numbers, view in zip(
            self._system.batches, self._exact, self._numbers, self._views(local), strict=True
        ):
            own = to_tensor(on_leaves(values, numbers, batch.element.basis.dim), self._device)
            functions = to_tensor(operator.element.functions, self._device)
            view[:] = batch.load[:, functions] - operator(own)
        residual = self._summed(local)
        forces = self.unknowns.entries(self._system.functions.forces)
        residual[: len(forces)] += forces
        return residual

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        return values + np.append(self.unknowns.spread(step), 0)[self.unknowns.index[:-1]]

    def by_low_level(self, residual: np.ndarray) -> np.ndarray:
        step = np.zeros_like(residual)
        step[self._low] = self._low_level.solve(residual[self._low])
        return step

    def product(self, entries: np.ndarray) -> np.ndarray:
        local = to_tensor(self._differences @ self.unknowns.spread(entries), self._device)
        for operator, view in zip(self._operators, self._views(local), strict=True):
            view[:] = operator(view)
        return self._summed(local)

    def preconditioned(self, residual: np.ndarray) -> np.ndarray:
        step = self.smoother(residual)
        step[self._low] = self._low_level.solve(residual[self._low])
        return step
