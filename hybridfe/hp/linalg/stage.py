"""The equations of the coarse or of the rich space, as maps that a Krylov method can use.

*Values* are all coefficients, (functions, components). *Entries* are those that are free and that
this rank owns, as a flat vector. The matrix and the preconditioner also take several, as columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.hp.linalg.levels import Levels
from hybridfe.hp.linalg.products import LeafMatrices
from hybridfe.hp.linalg.smoother import Smoother, block_jacobi
from hybridfe.hp.linalg.sparse.factors import Factors
from hybridfe.hp.linalg.sparse.multigrid import Multigrid
from hybridfe.hp.linalg.system import System, Unknowns, on_leaves
from hybridfe.hp.spaces.basis import PROBE
from hybridfe.runtime.parallel import to_numpy, to_tensor


@dataclass(frozen=True)
class Stage:
    """The matrix and the preconditioner of one space, from `stage_of`. Methods are collective.

    Attributes:
        exact: Each batch's exact matrices, for the residual.
        operators: Each batch's matrices for the iteration, which may average the data.
        numbers: The numbers of each batch's functions in this space, (leaves, functions).
        differences: P, from the unknowns to the coefficients of all leaves.
        low: The entries of the low functions, whose matrix has the `factors`.
    """

    system: System
    unknowns: Unknowns
    exact: list[LeafMatrices]
    operators: list[LeafMatrices]
    numbers: list[np.ndarray]
    differences: csr_array
    low: np.ndarray
    factors: Factors | Multigrid
    smoother: Smoother

    def _views(self, local: Tensor) -> list[Tensor]:
        """View a flat vector as each batch's coefficients, (leaves, functions, components)."""
        components = self.unknowns.index.shape[1]
        parts = local.split([numbers.size * components for numbers in self.numbers])
        return [
            part.view(*n.shape, components) for part, n in zip(parts, self.numbers, strict=True)
        ]

    def _summed(self, local: Tensor) -> np.ndarray:
        """Return Pᵀ times a flat vector on the leaves, as entries."""
        return self.unknowns.collect(self.differences.T @ to_numpy(local))

    def _spread(self, entries: np.ndarray) -> Tensor:
        """Return P times some entries, as a flat vector on the leaves."""
        return to_tensor(self.differences @ self.unknowns.spread(entries), self.system.device)

    def _gathered(self, loads: list[Tensor]) -> Tensor:
        """Join the batches' loads on this space's functions into one flat vector."""
        local = to_tensor(np.empty(self.differences.shape[0]), self.system.device)
        for load, operator, view in zip(loads, self.exact, self._views(local), strict=True):
            view[:] = load[:, to_tensor(operator.element.functions, load.device)]
        return local

    def assembled(self, loads: list[Tensor]) -> np.ndarray:
        """Assemble the batches' loads, (leaves, functions, components), into entries."""
        return self._summed(self._gathered(loads))

    def on_leaves(self, entries: np.ndarray) -> list[Tensor]:
        """Return each batch's coefficients for some entries, shaped like the batch's load."""
        local = self._spread(entries)
        coefficients = [local.new_zeros(batch.load.shape) for batch in self.system.batches]
        for own, operator, view in zip(coefficients, self.exact, self._views(local), strict=True):
            own[:, to_tensor(operator.element.functions, own.device)] = view
        return coefficients

    def residual(self, values: np.ndarray) -> np.ndarray:
        """Return the load less the matrix times some values, as entries."""
        system = self.system
        local = self._gathered([batch.load for batch in system.batches])
        parts = zip(system.batches, self.exact, self.numbers, self._views(local), strict=True)
        if values.any():
            for batch, operator, numbers, view in parts:
                own = on_leaves(values, numbers, batch.element.basis.dim)
                view -= operator(to_tensor(own, system.device))
        residual = self._summed(local)
        forces = self.unknowns.entries(system.functions.forces)
        residual[: len(forces)] += forces
        return residual

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the values after a step, which is given as entries."""
        return values + np.append(self.unknowns.spread(step), 0)[self.unknowns.index[:-1]]

    def product(self, entries: np.ndarray) -> np.ndarray:
        """Return the iteration's matrix times some entries."""
        if entries.ndim > 1:  # one column at a time stays in the cache
            return np.column_stack([self.product(column) for column in entries.T])
        local = self._spread(entries)
        for operator, view in zip(self.operators, self._views(local), strict=True):
            view[:] = operator(view)
        return self._summed(local)

    def by_low_level(self, residual: np.ndarray) -> np.ndarray:
        """Return the step that solves for the low functions alone."""
        step = np.zeros_like(residual)
        step[self.low] = self.factors.solve(residual[self.low])
        return step

    def preconditioned(self, residual: np.ndarray) -> np.ndarray:
        """Apply the preconditioner: the factors to the low functions, the smoother to the rest."""
        step = self.smoother(residual)
        step[self.low] = self.factors.solve(residual[self.low])
        return step


def stage_of(
    system: System,
    levels: Levels,
    factors: Factors | Multigrid,
    rich: bool,
    smoother: Smoother | None = None,
) -> Stage:
    """Build the stage of the coarse or the rich space, given the `factors` of the low level.

    A `smoother` of similar equations is reused if it is given.
    """
    free = ~levels.fixed & (rich | levels.is_coarse[:, None])
    unknowns = Unknowns.of(system.shared, free)
    exact = []
    operators = []
    for batch in system.batches:
        top = PROBE if rich else batch.element.basis.coarse_degree
        exact.append(LeafMatrices(batch, top, exact=True))
        # The rich solution is only measured, so its residual must be exact, but not its matrix.
        operators.append(
            LeafMatrices(batch, top, exact=False) if rich and batch.varies else exact[-1]
        )
    elements = [operator.element for operator in operators]
    numbers = [n[:, element.functions] for n, element in zip(levels.numbers, elements, strict=True)]
    smoothed = free.any(axis=1) & ~levels.is_low
    return Stage(
        system=system,
        unknowns=unknowns,
        exact=exact,
        operators=operators,
        numbers=numbers,
        differences=unknowns.differences(numbers, [element.basis.dim for element in elements]),
        low=np.flatnonzero(unknowns.entries(levels.low_unknowns)),
        factors=factors,
        smoother=smoother or block_jacobi(system, elements, numbers, smoothed, unknowns),
    )
