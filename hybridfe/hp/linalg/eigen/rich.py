"""Searches in the rich space of a solid, which start from the modes of its coarse space.

Vectors are the entries of a stage, which take a third of the room of the leaves' coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.linalg.eigen.davidson import Davidson, ritz_pairs
from hybridfe.hp.linalg.eigen.lanczos import ROUGH, Pencil
from hybridfe.hp.linalg.iterative import IterativeSolver
from hybridfe.hp.linalg.levels import levels_of, low_factors
from hybridfe.hp.linalg.stage import Stage, stage_of
from hybridfe.hp.spaces.basis import PROBE
from hybridfe.runtime.parallel import added

# The least steps of a descent to the next eigenvalue: with a preconditioner, and with factors.
LEAST_STEPS = 15
LEAST_FACTORIZED_STEPS = 6
MOST_STEPS = 300
# A descent ends once the last third of its steps has covered less than this share of the way that
# is left to the last known eigenvalue.
DESCENT_SHARE = 0.1
# The modes are settled at this share of the tolerance, or after so many steps. Their search keeps
# few vectors for each mode, since these are large.
SETTLED = 0.2
SETTLING_STEPS = 8
VECTORS_FOR_A_MODE = 3
# The least relative gap that is assumed between a mode and those beyond the search.
LEAST_GAP = 0.1


class Settled(NamedTuple):
    """The eigenpairs of the rich space. The modes have the mass 1.

    Attributes:
        projected: The nearest functions of the coarse space, in energy.
        errors: The relative errors that the search has left in the values.
    """

    values: np.ndarray
    modes: list[Tensor]
    projected: list[Tensor]
    errors: np.ndarray


@dataclass(frozen=True)
class RichSpace:
    """The rich `stage` of a `solver` that factorizes the coarse space. Methods are collective.

    They take the `values` of the coarse modes, and those modes times M as `weighed`.
    """

    solver: IterativeSolver
    stage: Stage
    pencil: Pencil

    @property
    def is_factorized(self) -> bool:
        return self.stage.factors is not self.solver.factors

    @cached_property
    def _mass(self) -> Stage:
        return replace(self.stage, operators=self.pencil.masses)

    def _mass_images(self, weighed: list[Tensor], count: int) -> np.ndarray:
        """Return M times each mode, as columns of entries."""
        columns = ([own[..., n] for own in weighed] for n in range(count))
        return np.column_stack([self.stage.assembled(column) for column in columns])

    def _projected(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions in the coarse space for some loads, as rich entries."""
        rows = np.flatnonzero(self.stage.unknowns.entries(self.solver.levels.low_unknowns))
        solutions = np.zeros_like(loads)
        solutions[rows] = self.solver.factors.solve(loads[rows])
        return solutions

    def _on_leaves(self, columns: np.ndarray) -> list[Tensor]:
        parts = zip(*map(self.stage.on_leaves, columns.T), strict=True)
        return [torch.stack(own, dim=3) for own in parts]

    def _solved(self, residuals: np.ndarray) -> np.ndarray:
        if self.is_factorized:
            return self.stage.by_low_level(residuals)
        return self.solver.steps(self.stage, residuals, self.solver.tuning.rich_aim, rich=True)

    def next_value(self, weighed: list[Tensor], values: np.ndarray, tol: float = 0.0) -> float:
        """Estimate the least eigenvalue that is M-orthogonal to the modes, at best to `tol`.

        The method is Knyazev's locally optimal descent. SLEPc's version needs a definite mass.
        """
        stage = self.stage
        comm = stage.system.shared.comm
        mass = self._mass.product
        images = self._mass_images(weighed, len(values))
        modes = self._projected(images * values)

        def direction(residual: np.ndarray) -> np.ndarray:
            """Return a search direction M-orthogonal to the modes, and K and M times it."""
            step = stage.preconditioned(residual - images @ added(comm, residual @ modes))
            step -= modes @ added(comm, step @ images)
            return np.array([step, stage.product(step), mass(step)])

        noise = np.random.default_rng(comm.rank).normal(size=stage.unknowns.halo.owned)
        basis = np.array([direction(mass(noise))])
        least = LEAST_FACTORIZED_STEPS if self.is_factorized else LEAST_STEPS
        found: list[float] = []
        for count in range(MOST_STEPS):
            self.solver.check_cancelled()
            grams = [added(comm, basis[:, 0] @ basis[:, side].T) for side in (1, 2)]
            reciprocals, mixing = comm.bcast(ritz_pairs(*grams))
            value = 1 / reciprocals[0]
            found.append(value)
            enough = max(max(tol, ROUGH) * value, DESCENT_SHARE * abs(value - values.max()))
            if count >= least and found[2 * count // 3] - value <= enough:
                break
            change = np.tensordot(mixing[1:, 0], basis[1:], 1)
            best = mixing[0, 0] * basis[0] + change
            basis = np.array([best, direction(best[1] - value * best[2]), change])
        return found[-1]

    def lowest_pairs(
        self, weighed: list[Tensor], values: np.ndarray, count: int, tol: float
    ) -> Settled:
        """Find the `count` lowest eigenpairs, of which the last is a guard that need not settle.

        `tol` is the relative error that the values may have. Further modes speed up the search.
        """
        comm = self.stage.system.shared.comm
        stiffness = replace(self.stage, operators=self.stage.exact)
        maps = stiffness.product, self._mass.product, self._solved
        start = self._projected(self._mass_images(weighed, len(values)))
        steps = Davidson(comm, *maps, VECTORS_FOR_A_MODE).steps(start, len(values), 0.0)
        for ritz in islice(steps, SETTLING_STEPS):
            self.solver.check_cancelled()
            reciprocals = ritz.reciprocals[:count]
            # The nearer the modes beyond the search are, the less of an error shows in a residual.
            gaps = 1 - ritz.reciprocals[len(values) - 1] / reciprocals
            errors = ritz.residuals[:count] / gaps.clip(min=LEAST_GAP)
            if errors[:-1].max() <= SETTLED * tol:
                break
        del steps
        modes, loads = ritz.modes[:2, :, :count] / reciprocals**0.5
        on_leaves = self._on_leaves(modes)
        signs = self.pencil.signs(on_leaves, count)
        projected = self._on_leaves(self._projected(loads * signs))
        return Settled(
            1 / reciprocals,
            [own.mul_(own.new_tensor(signs)) for own in on_leaves],
            projected,
            errors,
        )


def rich_space(solver: IterativeSolver, pencil: Pencil, is_factorized: bool) -> RichSpace:
    """Return the rich space with factors of its own, or else with the solver's. Collective."""
    if not is_factorized:
        return RichSpace(solver, solver.stage(rich=True), pencil)
    solver.check_cancelled()
    system = solver.system
    levels = levels_of(system, PROBE)
    factors = low_factors(system, levels, PROBE, exact=True)
    return RichSpace(solver, stage_of(system, levels, factors, rich=True), pencil)
