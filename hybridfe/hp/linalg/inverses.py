"""Two ways to invert a pencil's stiffness, in the coarse and in the rich space.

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
from hybridfe.hp.linalg.iterative import RICH_AIM, RICH_WEIGHT, IterativeSolver
from hybridfe.hp.linalg.lanczos import ROUGH, Pencil
from hybridfe.hp.linalg.stage import Stage, stage_of
from hybridfe.runtime.parallel import added

# After so many solves with the assembled matrix, its rounding has been made good.
REFINED_SOLVES = 3
# A descent takes a number of steps within these. It ends once the last third of them has covered
# less than this share of the way that is left to the last wanted value.
DESCENT_STEPS = (15, 300)
DESCENT_SHARE = 0.1
# Directions whose Gram matrix has a smaller eigenvalue than this are taken as dependent.
DEPENDENT = 1e-12


@dataclass(frozen=True)
class Factorized:
    """Both spaces by the direct solver. Methods are collective."""

    solver: DirectSolver

    @property
    def coarse(self) -> Skeleton:
        return self.solver.skeleton(rich=False)

    def enriched(
        self, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> list[Tensor]:
        """The rich solutions of the modes' source problems. `weighed` is M times the modes."""
        return self.solver.skeleton(rich=True).apply(_loads(weighed, values))

    def beside(
        self, pencil: Pencil, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> float:
        """Roughly, the least eigenvalue in the rich space, M-orthogonal to some modes."""
        return pencil.beside(self.solver.skeleton(rich=True), modes, len(values))


@dataclass(frozen=True)
class Assembled:
    """The inverse on a `stage` whose functions are all low. Methods are collective."""

    stage: Stage

    def is_definite(self) -> bool:
        return not self.stage.factors.factorization.negative_pivots()

    def apply(self, loads: list[Tensor], solves: int = REFINED_SOLVES) -> list[Tensor]:
        """As `Skeleton.apply`, for a single load."""
        load = self.stage.assembled([own[..., 0] for own in loads])
        entries = self.stage.by_low_level(load)
        for _ in range(solves - 1):
            entries += self.stage.by_low_level(load - self.stage.product(entries))
        return [own[..., None] for own in self.stage.on_leaves(entries)]


@dataclass(frozen=True)
class Iterated:
    """As `Factorized`, with no rich factors. All coarse functions must be low for the `solver`."""

    solver: IterativeSolver

    def _stage(self, rich: bool) -> Stage:
        self.solver.check_cancelled()
        return stage_of(self.solver.system, self.solver.levels, self.solver.factors, rich)

    @cached_property
    def coarse(self) -> Assembled:
        return Assembled(self._stage(rich=False))

    @cached_property
    def _rich(self) -> Stage:
        return self._stage(rich=True)

    def enriched(
        self, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> list[Tensor]:
        stage = self._rich
        loads = _loads(weighed, values)
        richer = [own.clone() for own in modes]
        for number in range(len(values)):
            parts = zip(stage.exact, modes, loads, strict=True)
            residual = [f[..., number] - k(u[..., number].contiguous()) for k, u, f in parts]
            outcome = self.solver.iterate(stage, stage.assembled(residual), RICH_AIM)
            self.solver.iterations = max(self.solver.iterations, RICH_WEIGHT * outcome.iterations)
            for own, step in zip(richer, stage.on_leaves(outcome.step), strict=True):
                own[..., number] += step
        return richer

    def beside(
        self, pencil: Pencil, modes: list[Tensor], weighed: list[Tensor], values: np.ndarray
    ) -> float:
        """By Knyazev's locally optimal descent. SLEPc's needs a mass that is definite."""
        stage = self._rich
        comm = stage.system.shared.comm
        mass = replace(stage, operators=pencil.masses).product
        duals = np.array(
            [stage.assembled([own[..., n] for own in weighed]) for n in range(len(values))]
        )
        primals = values[:, None] * np.array([stage.by_low_level(each) for each in duals])

        def direction(residual: np.ndarray) -> np.ndarray:
            """M-orthogonal to the modes, with its images under K and M."""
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


def _loads(weighed: list[Tensor], values: np.ndarray) -> list[Tensor]:
    return [own * own.new_tensor(values) for own in weighed]


def _least(stiffness: np.ndarray, mass: np.ndarray) -> tuple[float, np.ndarray]:
    """The least eigenpair of a small pencil, whose directions may be dependent or zero."""
    lengths = np.sqrt(stiffness.diagonal().clip(min=0))
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    sizes, axes = scipy.linalg.eigh(scales[:, None] * stiffness * scales)
    kept = sizes > DEPENDENT
    axes = scales[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    inverses, vectors = scipy.linalg.eigh(axes.T @ mass @ axes)
    return 1 / inverses[-1], axes @ vectors[:, -1]
