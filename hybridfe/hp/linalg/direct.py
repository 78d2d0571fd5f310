"""The direct solver: the leaves' interiors are condensed, and PETSc factorizes the rest.

Iterative refinement then wins back the digits that the assembled matrix loses to a large contrast.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.hp.linalg.condensation import (
    Condensed,
    Reduced,
    Transposed,
    condense,
    condense_fields,
)
from hybridfe.hp.linalg.sparse.factors import Factors, factors_of
from hybridfe.hp.linalg.system import System, Unknowns, column_count, on_leaves
from hybridfe.runtime.parallel import added, anywhere, to_tensor, together

# The most steps of iterative refinement. At a contrast of 10¹², each gains two or three digits.
MOST_REFINEMENTS = 10
# Refinement ends when a correction's energy falls by this factor: the next would be rounding.
EXACT_ENOUGH = 1e-16
# Refinement also ends when a correction's energy fails to fall by this factor.
STAGNANT = 0.25


@dataclass
class DirectSolver:
    """The `Solver` that condenses and factorizes, which `direct_solver` builds.

    Attributes:
        check_cancelled: A callback before each factorization, which may raise to end the work.
        parts: The condensed batches, under False for the coarse space and True for the rich one.
            Those of several fields are condensed when they are needed.
        reusable: Whether the factors are kept for other loads after a solve.
        skeletons: The factorized systems, under the same keys as `parts`.
        conditioned: Whether the coarse matrix has been found regular.
        original: The solver whose factors serve, if this one solves the transposed equations.
    """

    system: System
    check_cancelled: Callable[[], None]
    parts: dict[bool, list[Condensed]]
    reusable: bool
    skeletons: dict[bool, "Skeleton"] = field(default_factory=dict)
    conditioned: bool = False
    original: "DirectSolver | None" = None
    noise: float = 0.0
    algebraic: float = 0.0
    iterations: int = 0
    settled: bool = True

    def skeleton(self, rich: bool) -> "Skeleton":
        """Return the coarse or the rich skeleton, and factorize it on first use. Collective."""
        if rich not in self.skeletons and self.original is not None:
            self.skeletons[rich] = self.original.skeleton(rich).transposed()
        if rich not in self.skeletons:
            self.check_cancelled()
            system = self.system
            parts = self.parts.pop(rich, None)
            if parts is None:
                with together(system.shared.comm):
                    parts = [condense_fields(each, system, rich) for each in system.batches]
            self.skeletons[rich] = _skeleton(system, parts, system.unknowns(rich))
        return self.skeletons[rich]

    def require_conditioned(self) -> None:
        if not self.conditioned:
            self.skeleton(rich=False).factors.require_conditioned()
        self.conditioned = True

    def coarse(self, reduction: float) -> list[Tensor]:
        coefficients, self.noise = self._solve(False, self.system.functions.coarse)
        return coefficients

    def rich(self) -> list[Tensor]:
        return self._solve(True, self.system.functions.rich)[0]

    def apply(self, loads: list[Tensor], reduction: float) -> list[Tensor]:
        assert self.reusable
        return self.skeleton(rich=False).apply(loads)

    def apply_rich(self, loads: list[Tensor], coarse: list[Tensor]) -> list[Tensor]:
        assert self.reusable
        return self.skeleton(rich=True).apply(loads)

    def _solve(self, rich: bool, given: np.ndarray) -> tuple[list[Tensor], float]:
        """Solve in one space for the Dirichlet values `given`, and free factors unless reusable."""
        found = self.skeleton(rich).solve(self.system, given)
        if not self.reusable:
            del self.skeletons[rich]
        return found

    def transposed(self) -> "DirectSolver":
        """Return the solver whose `apply` has the transposed matrices of several fields."""
        return replace(self, skeletons={}, original=self)

    def reloaded(self, system: System, check_cancelled: Callable[[], None]) -> "DirectSolver":
        """Return a solver with the same factors, for a system with the same matrices."""
        return replace(self, system=system, check_cancelled=check_cancelled)


def direct_solver(
    system: System, check_cancelled: Callable[[], None], reusable: bool = False
) -> DirectSolver:
    """Condense the coarse and the rich space, and return their direct solver. Collective."""
    if system.scales is not None:
        return DirectSolver(system, check_cancelled, {}, reusable)
    with together(system.shared.comm):
        both = [condense(batch, system.symmetric, reusable) for batch in system.batches]
    parts = {rich: [pair[rich] for pair in both] for rich in (False, True)}
    return DirectSolver(system, check_cancelled, parts, reusable)


def _skeleton(system: System, parts: list[Condensed], unknowns: Unknowns) -> "Skeleton":
    """Assemble and factorize the Schur complements for some unknowns."""
    numbers = [system.coloured(part.numbers, part.batch) for part in parts]
    dims = [part.dim for part in parts]
    factors = factors_of(system, unknowns, [part.schur[..., :-1] for part in parts], numbers, dims)
    return Skeleton(parts, unknowns, unknowns.differences(numbers, dims), factors)


@dataclass(frozen=True)
class Skeleton:
    """The condensed equations of one space, on the leaves' boundaries. Methods are collective.

    Attributes:
        differences: P, from the unknowns to the outer coefficients of all leaves.
        factors: The factorization of Pᵀ S P, for the leaves' Schur complements S.
    """

    parts: list[Condensed]
    unknowns: Unknowns
    differences: csr_array
    factors: Factors

    def solve(self, system: System, given: np.ndarray) -> tuple[list[Tensor], float]:
        """Return each batch's coefficients, and the energy of the error that rounding leaves."""
        loads = [
            part.reduced(None if batch is part.batch else batch.load[..., None])
            for part, batch in zip(self.parts, system.batches, strict=True)
        ]
        local = _joined([on_leaves(given, part.numbers, part.dim) for part in self.parts], 1)
        forces = self.unknowns.entries(system.functions.forces)[:, None]
        coefficients, left = self._refined(loads, local, forces, MOST_REFINEMENTS)
        return [own[..., 0] for own in coefficients], left

    def apply(self, loads: list[Tensor], solves: int = MOST_REFINEMENTS) -> list[Tensor]:
        """Return solutions for zero Dirichlet data, (leaves, functions, components, loads)."""
        columns = column_count(self.unknowns.halo.comm, loads)
        reduced = [part.reduced(own) for part, own in zip(self.parts, loads, strict=True)]
        start = np.zeros((self.differences.shape[0], columns))
        return self._refined(reduced, start, 0.0, solves)[0]

    def transposed(self) -> "Skeleton":
        parts: list[Condensed] = [*map(Transposed.of, self.parts)]
        return replace(self, parts=parts, factors=self.factors.transposed())

    @cached_property
    def _transposed(self) -> csr_array:
        return self.differences.T.tocsr()

    def _images(self, local: np.ndarray) -> np.ndarray:
        """Return S times the leaves' outer coefficients, (their dofs, loads)."""
        images = []
        for part in self.parts:
            leaves, dofs = part.schur.shape[:2]
            own, local = np.split(local, [leaves * dofs])
            images.append(part.schur[..., :-1] @ own.reshape(leaves, dofs, local.shape[1]))
        return _joined(images, local.shape[1])

    def is_definite(self) -> bool:
        indefinite = anywhere(self.unknowns.halo.comm, not all(p.definite for p in self.parts))
        return not indefinite and not self.factors.negative_pivots()

    def _refined(
        self, reduced: list[Reduced], local: np.ndarray, forces: np.ndarray | float, solves: int
    ) -> tuple[list[Tensor], float]:
        """Solve by iterative refinement, and return the coefficients and their error's energy.

        The iteration starts from the leaves' outer coefficients `local`, (their dofs, loads).
        """
        unknowns = self.unknowns
        columns = local.shape[1]
        loads = _joined([outer for outer, _ in reduced], columns)
        energy = left = np.inf
        for _ in range(solves):
            shares = self._transposed @ (loads - self._images(local) if local.any() else loads)
            residual = forces + unknowns.collect(shares)
            correction = self.factors.solve(residual)
            local += self.differences @ unknowns.spread(correction)
            before = energy
            energy = abs(float(added(unknowns.halo.comm, np.vdot(correction, residual))))
            fall = energy / before
            left = energy * min(fall, 1)
            if not energy > 0 or 0 < fall < EXACT_ENOUGH or fall > STAGNANT:
                break
        coefficients = []
        for part, (_, inside) in zip(self.parts, reduced, strict=True):
            leaves, dofs = part.schur.shape[:2]
            outer, local = np.split(local, [leaves * dofs])
            found = to_tensor(outer.reshape(leaves, dofs, columns), inside.device)
            coefficients.append(part.coefficients(found, inside))
        return coefficients, left


def _joined(arrays: list[np.ndarray], columns: int) -> np.ndarray:
    return np.vstack([np.zeros((0, columns)), *(array.reshape(-1, columns) for array in arrays)])
