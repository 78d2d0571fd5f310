"""Two ways to invert the stiffness matrix of an eigenproblem, in the coarse and the rich space.

Both factorize the coarse space, in which a search takes a hundred solves. The rich one only has to
show the modes' errors. In a solid its factors would take most of the time and memory, so
conjugate gradients stand in for them, with the coarse factors as the preconditioner's low level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from torch import Tensor

from hybridfe.hp.linalg.direct import DirectSolver, Skeleton
from hybridfe.hp.linalg.iterative import IterativeSolver
from hybridfe.hp.linalg.lanczos import ROUGH, Pencil
from hybridfe.hp.linalg.stage import Stage
from hybridfe.runtime.parallel import added

# The solves of iterative refinement that make good the rounding of the assembled matrix.
REFINED_SOLVES = 3
# The least and the most steps of a descent to the next eigenvalue.
DESCENT_STEPS = (15, 300)
# A descent ends once the last third of its steps has covered less than this share of the way that
# is left to the last wanted eigenvalue.
DESCENT_SHARE = 0.1
# Inverse iteration in the rich space ends at this share of the tolerance, or after so many steps.
SETTLED = 0.3
RICH_STEPS = 4
# Directions whose Gram matrix has a smaller eigenvalue than this are taken as dependent.
DEPENDENT = 1e-12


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

    def beside(
        self, pencil: Pencil, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> float:
        """Estimate the least eigenvalue in the rich space, M-orthogonal to some modes."""
        return pencil.beside(self.solver.skeleton(rich=True), modes, len(values))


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

    def beside(
        self, pencil: Pencil, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> float:
        """Estimate the least eigenvalue in the rich space, M-orthogonal to some modes.

        The method is Knyazev's locally optimal descent. SLEPc's version needs a definite mass.
        """
        stage = self.solver.stage(rich=True)
        comm = stage.system.shared.comm
        mass = replace(stage, operators=pencil.masses).product
        duals = np.array(
            [stage.assembled([own[..., n] for own in weighed]) for n in range(len(values))]
        )
        primals = values[:, None] * np.array([stage.by_low_level(each) for each in duals])

        def direction(residual: np.ndarray) -> np.ndarray:
            """Return a search direction M-orthogonal to the modes, and K and M times it."""
            step = stage.preconditioned(residual - added(comm, primals @ residual) @ duals)
            step -= added(comm, duals @ step) @ primals
            return np.array([step, stage.product(step), mass(step)])

        noise = np.random.default_rng(comm.rank).normal(size=stage.unknowns.halo.owned)
        basis = np.array([direction(mass(noise))])
        found: list[float] = []
        for count in range(DESCENT_STEPS[1]):
            self.solver.check_cancelled()
            grams = [added(comm, basis[:, 0] @ basis[:, side].T) for side in (1, 2)]
            value, mixing = comm.bcast(_least(*grams))
            found.append(value)
            enough = max(ROUGH * value, DESCENT_SHARE * abs(value - values.max()))
            if count >= DESCENT_STEPS[0] and found[2 * count // 3] - value <= enough:
                break
            change = np.tensordot(mixing[1:], basis[1:], 1)
            best = mixing[0] * basis[0] + change
            basis = np.array([best, direction(best[1] - value * best[2]), change])
        return found[-1]


def settled_modes(
    inverse: Factorized | Iterated,
    pencil: Pencil,
    enriched: list[Tensor],
    values: np.ndarray,
    tol: float,
) -> tuple[np.ndarray, list[Tensor], np.ndarray]:
    """Turn `enriched` coarse modes into modes of the rich space, by inverse iteration. Collective.

    `tol` is the relative error that the values may have. The last mode is only a guard, and need
    not settle.

    Returns:
        The eigenvalues, the modes, and the relative errors that the iteration leaves in the values.
    """
    for step in range(RICH_STEPS):
        before = values
        values, modes = pencil.refined(pencil.flattened(enriched, len(values)))
        change = np.abs(before / values - 1)
        # The coarse error lies in high modes, of which the first step leaves the second order.
        left = change if step else change**2
        if left[:-1].max() <= SETTLED * tol or step == RICH_STEPS - 1:
            break
        enriched = inverse.enriched(modes, pencil.weighed(modes), values)
    return values, modes, left


def _loads(weighed: list[Tensor], values: np.ndarray) -> list[Tensor]:
    """Return the load λ M v of each mode v."""
    return [own * own.new_tensor(values) for own in weighed]


def _least(stiffness: np.ndarray, mass: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least eigenpair of a small pencil."""
    inverses, vectors = ritz_pairs(stiffness, mass)
    return 1 / inverses[0], vectors[:, 0]


def ritz_pairs(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the falling 1 / λ of a small pencil, with vectors. Its directions may be dependent."""
    lengths = np.sqrt(stiffness.diagonal().clip(min=0))
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    sizes, axes = scipy.linalg.eigh(scales[:, None] * stiffness * scales)
    kept = sizes > DEPENDENT
    axes = scales[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    inverses, vectors = scipy.linalg.eigh(axes.T @ mass @ axes)
    return inverses[::-1], axes @ vectors[:, ::-1]
