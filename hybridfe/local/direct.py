"""The direct solver: the leaves' interiors are condensed, and PETSc factorizes the rest."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from hybridfe.local.condensation import Condensed, condense
from hybridfe.local.system import Factors, System, Unknowns, block_diagonal, on_leaves
from hybridfe.parallel import added, to_tensor, together

# A contrast of 10¹² gains two or three digits with each.
MOST_REFINEMENTS = 10
# Refinement ends when a correction's energy falls by this factor: the next would be rounding.
EXACT_ENOUGH = 1e-16
# It also ends when that energy fails to fall by this factor.
STAGNANT = 0.25


class DirectSolver:
    """A `Solver`. `heed` is called before each factorization, and may raise to end the work."""

    algebraic = 0.0
    iterations = 0
    settled = True

    def __init__(self, system: System, heed: Callable[[], None]) -> None:
        self._system = system
        self._heed = heed
        self.noise = 0.0
        with together(system.shared.comm):
            both = [condense(batch, system.symmetric) for batch in system.batches]
        self._rich_parts = [rich for _, rich in both]
        heed()
        free = ~system.functions.fixed & system.functions.is_coarse[:, None]
        self._coarse: Skeleton | None = Skeleton(system, [coarse for coarse, _ in both], free)

    def require_regular(self) -> None:
        assert self._coarse is not None
        self._coarse.factors.require_regular()

    def coarse(self, reduction: float) -> list[Tensor]:
        assert self._coarse is not None
        coefficients, self.noise = self._coarse.solve(self._system.functions.coarse)
        self._coarse = None  # frees its factors
        return coefficients

    def rich(self) -> list[Tensor]:
        self._heed()
        functions = self._system.functions
        return Skeleton(self._system, self._rich_parts, ~functions.fixed).solve(functions.rich)[0]


class Skeleton:
    """The Schur complements of one space, for the coefficients that are `free`."""

    def __init__(self, system: System, parts: list[Condensed], free: np.ndarray) -> None:
        self._system = system
        self._parts = parts
        self._numbers = [part.batch.numbers[:, part.kept] for part in parts]
        self._dims = [part.batch.element.basis.dim for part in parts]
        self._unknowns = Unknowns.of(system.shared, free)
        self._differences = self._unknowns.differences(self._numbers, self._dims)
        self._schur = block_diagonal([part.schur[..., :-1] for part in parts])
        self.factors = Factors(system, self._unknowns, self._differences, self._schur)

    def solve(self, given: np.ndarray) -> tuple[list[Tensor], float]:
        """Each batch's coefficients, and the energy of the error that rounding leaves in them."""
        unknowns, comm = self._unknowns, self._system.shared.comm
        loads = _joined([part.schur[..., -1] for part in self._parts])
        local = _joined(
            [on_leaves(given, *own) for own in zip(self._numbers, self._dims, strict=True)]
        )
        forces = unknowns.entries(self._system.functions.forces)
        energy = left = np.inf
        for _ in range(MOST_REFINEMENTS):
            shares = self._differences.T @ (loads - self._schur @ local)
            residual = forces + unknowns.collect(shares)
            correction = self.factors.solve(residual)
            local += self._differences @ unknowns.spread(correction)
            before, energy = energy, abs(float(added(comm, correction @ residual)))
            fall = energy / before
            left = energy * min(fall, 1)
            if not energy > 0 or 0 < fall < EXACT_ENOUGH or fall > STAGNANT:
                break
        coefficients = []
        for part in self._parts:
            leaves, dofs = part.schur.shape[:2]
            outer, local = np.split(local, [leaves * dofs])
            outer = outer.reshape(leaves, -1, given.shape[1])
            coefficients.append(part.coefficients(to_tensor(outer, part.interior.device)))
        return coefficients, left


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
