"""Two ways to invert the stiffness matrix of an eigenproblem, in the coarse and the rich space.

Both factorize the coarse space, in which a search takes a hundred solves. The rich one only has to
show the modes' errors. In a solid its factors would take most of the time and memory, so
conjugate gradients stand in for them, with the coarse factors as the preconditioner's low level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from hybridfe.hp.linalg.direct import DirectSolver, Skeleton
from hybridfe.hp.linalg.eigen.lanczos import Pencil
from hybridfe.hp.linalg.eigen.rich import rich_space
from hybridfe.hp.linalg.iterative import IterativeSolver
from hybridfe.hp.linalg.stage import Stage

# The solves of iterative refinement that make good the rounding of the assembled matrix.
REFINED_SOLVES = 3


@dataclass(frozen=True)
class Factorized:
    """The inverses in both spaces, by the direct solver. Methods are collective."""

    solver: DirectSolver

    @property
    def coarse(self) -> Skeleton:
        return self.solver.skeleton(rich=False)

    def enriched(
        self, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> list[Tensor]:
        """Solve K u = λ M v in the rich space for each mode v. `weighed` is M times the modes."""
        return self.solver.skeleton(rich=True).apply(_loads(weighed, values))

    def next_value(
        self, pencil: Pencil, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> float:
        """Estimate the least eigenvalue in the rich space, M-orthogonal to some modes."""
        return pencil.next_value(self.solver.skeleton(rich=True), modes, len(values))


@dataclass(frozen=True)
class Assembled:
    """The inverse on a `stage` whose functions are all factorized. Methods are collective."""

    stage: Stage

    def is_definite(self) -> bool:
        return not self.stage.factors.negative_pivots()

    def apply(self, loads: list[Tensor], solves: int = REFINED_SOLVES) -> list[Tensor]:
        """Return the solution for a single load and zero Dirichlet data, as `Skeleton.apply`."""
        load = self.stage.assembled([own[..., 0] for own in loads])
        entries = self.stage.by_low_level(load)
        for _ in range(solves - 1):
            entries += self.stage.by_low_level(load - self.stage.product(entries))
        return [own[..., None] for own in self.stage.on_leaves(entries)]


@dataclass(frozen=True)
class Iterated:
    """The inverses in both spaces, with iterations in place of the rich factors.

    The low level of the `solver` must hold all coarse functions, and it must be reusable.
    """

    solver: IterativeSolver

    @cached_property
    def coarse(self) -> Assembled:
        return Assembled(self.solver.stage(rich=False))

    def enriched(
        self, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> list[Tensor]:
        """Solve K u = λ M v roughly in the rich space, starting from each mode v."""
        return self.solver.apply_rich(_loads(weighed, values), modes)

    def next_value(
        self, pencil: Pencil, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> float:
        """Estimate the least eigenvalue in the rich space, M-orthogonal to some modes."""
        return rich_space(self.solver, pencil, is_factorized=False).next_value(weighed, values)


def _loads(weighed: list[Tensor], values: np.ndarray) -> list[Tensor]:
    """Return the load λ M v of each mode v."""
    return [own * own.new_tensor(values) for own in weighed]
