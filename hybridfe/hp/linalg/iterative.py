"""The iterative solver: PETSc's conjugate gradients or GMRES, with no matrix of the whole space.

The preconditioner has two levels. The functions of *low* order are assembled and factorized, and
the others are smoothed entity by entity. The hierarchical basis keeps the two apart so well that
the iterations do not grow with the mesh. The rich solution starts from the coarse one, and needs
only the few iterations that tell the size of their difference.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.linalg.krylov import Aim, Krylov, Outcome
from hybridfe.hp.linalg.levels import Levels, levels_of, low_factors, low_multigrid
from hybridfe.hp.linalg.smoother import Smoother
from hybridfe.hp.linalg.sparse.factors import Factors
from hybridfe.hp.linalg.sparse.multigrid import Multigrid
from hybridfe.hp.linalg.stage import Stage, stage_of
from hybridfe.hp.linalg.system import Solver, System, column_count, on_leaves
from hybridfe.hp.spaces.space import padded
from hybridfe.runtime.parallel import added, anywhere, to_tensor

# Where the rich iteration stops. It has then found some 95% of the energy beyond the coarse space.
RICH_AIM = Aim(reduction=0.3, gain=0.05)
# The same if the rich solution is the result. A rougher one has wild gradients at single points.
RESULT_AIM = Aim(reduction=0.03)
# The reduction of the residual that is asked for if a mode may be near resonance. Such a mode
# leaves a residual of its error times the relative gap, which may be tiny.
RESONANT_REDUCTION = 1e-7
# The rough cost of a rich iteration, in coarse iterations.
RICH_WEIGHT = 2
# The most iterations for one digit: while a higher low level can still be tried, and when nothing
# is left to try. On a fair mesh, a digit takes 10 to 50.
PATIENCE = (100, 500)
# The usual ratio of the error to the preconditioned residual.
LAG = 3.0
# A load is a multiple of another if they differ by less than this share, as by their quadrature.
PARALLEL = 1e-8
# The bounds of the factor by which a known norm of the solution changes the wanted reduction.
SLACK = (0.5, 10.0)


class Tuning(NamedTuple):
    """The settings of the iterative solver.

    Attributes:
        low: The highest level of the functions that are factorized.
        patient: Whether nothing is left to try if the iteration fails.
        norm: The norm against which errors in energy are measured; zero if it is not known.
        exact: Whether the factorized matrix is exact. Otherwise each leaf averages its data.
        reusable: Whether both spaces keep their preconditioners for other loads.
        rich_aim: Where an iteration in the rich space stops.
        multigrid: Whether a low level of 1 gets a multigrid cycle in the place of factors.
    """

    low: int
    patient: bool
    norm: float
    exact: bool = False
    reusable: bool = False
    rich_aim: Aim = RICH_AIM
    multigrid: bool = False


@dataclass
class IterativeSolver:
    """The `Solver` that uses a two-level Krylov method, which `iterative_solver` builds.

    Attributes:
        factors: The factorized matrix of the low level, or the cycle that stands for it.
        check_cancelled: A callback in each iteration, which may raise to end the work.
        smoother: The smoother of the coarse space, while it is needed.
        values: The coarse solution so far, (functions, components).
        left: The norm of that solution's preconditioned residual.
        stages: The stages that are kept, under False for the coarse space and True for the rich.
        solved: The entries of the system's own load and of its solution, under the same keys.
    """

    system: System
    tuning: Tuning
    levels: Levels
    factors: Factors | Multigrid
    check_cancelled: Callable[[], None]
    smoother: Smoother | None
    values: np.ndarray | None
    left: float = 0.0
    noise: float = 0.0
    algebraic: float = 0.0
    iterations: int = 0
    settled: bool = True
    stages: dict[bool, Stage] = field(default_factory=dict)
    solved: dict[bool, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def stage(self, rich: bool) -> Stage:
        """Return the stage of one space. Unless both are kept, the rich one frees the coarse."""
        self.check_cancelled()
        if rich in self.stages:
            return self.stages[rich]
        if rich and not self.tuning.reusable:
            self.smoother = None
        stage = stage_of(
            self.system, self.levels, self.factors, rich, None if rich else self.smoother
        )
        if not rich:
            self.smoother = stage.smoother
        if self.tuning.reusable:
            self.stages[rich] = stage
        return stage

    def require_conditioned(self) -> None:
        self.factors.require_conditioned()

    def coarse(self, reduction: float) -> list[Tensor]:
        """Iterate in the coarse space, from the last solution or else from the low level's."""
        stage = self.stage(rich=False)
        given = padded(self.system.functions.coarse, len(self.levels.fixed))
        load = stage.residual(given)
        start = stage.moved(given, stage.by_low_level(load)) if self.values is None else self.values
        residual = stage.residual(start)
        if self.values is None:
            reduction *= self._slack(stage, residual)
        outcome = self.iterate(stage, residual, self._aim(Aim(reduction)))
        self.values = stage.moved(start, outcome.step)
        self.values = _rescaled(stage, self.values, load)
        self._remember(False, stage, self.values)
        self.left = outcome.last
        self.iterations = self.iterations or outcome.iterations
        return self._coefficients(self.values)

    def _slack(self, stage: Stage, residual: np.ndarray) -> float:
        """Return a factor for the wanted reduction, which is larger if the start is good."""
        norm = self.tuning.norm
        if not norm:
            return 1.0
        energy = abs(
            float(added(self.system.shared.comm, residual @ stage.preconditioned(residual)))
        )
        return float(np.clip(norm / (LAG * np.sqrt(energy)), *SLACK)) if energy else 1.0

    def rich(self) -> list[Tensor]:
        """Iterate in the rich space, from the coarse solution with the rich Dirichlet data."""
        assert self.values is not None
        stage = self.stage(rich=True)
        given = padded(self.system.functions.rich, len(self.values))
        start = np.where(self.levels.fixed, given, self.values)
        outcome = self.iterate(stage, stage.residual(start), self._aim(self.tuning.rich_aim))
        self.iterations += RICH_WEIGHT * outcome.iterations
        self.algebraic = self.left / outcome.first if outcome.first else 0.0
        values = stage.moved(start, outcome.step)
        self._remember(True, stage, values)
        return self._coefficients(values)

    def apply(self, loads: list[Tensor], reduction: float) -> list[Tensor]:
        return self._solutions(False, loads, self._aim(Aim(reduction)))

    def apply_rich(self, loads: list[Tensor], coarse: list[Tensor]) -> list[Tensor]:
        # A search for eigenvalues has checked that its exact low level is definite.
        aim = self.tuning.rich_aim if self.tuning.exact else self._aim(self.tuning.rich_aim)
        return self._solutions(True, loads, aim, coarse)

    def _solutions(
        self, rich: bool, loads: list[Tensor], aim: Aim, starts: list[Tensor] | None = None
    ) -> list[Tensor]:
        """Solve for some loads in one space, from zero or from some `starts`."""
        stage = self.stage(rich)
        count = column_count(self.system.shared.comm, loads)
        solutions = [own.clone() for own in starts or map(torch.zeros_like, loads)]
        residuals = {}
        for column in range(count):
            own = [each[..., column] for each in loads]
            load = stage.assembled(own)
            if (known := self._known(rich, load)) is not None:
                for solution, values in zip(solutions, stage.on_leaves(known), strict=True):
                    solution[..., column] = values
            elif starts is None:
                residuals[column] = load
            else:
                parts = zip(stage.exact, starts, strict=True)
                images = [k(u[..., column].contiguous()) for k, u in parts]
                residuals[column] = load - stage.assembled(images)
        if not residuals:
            return solutions
        steps = self.steps(stage, np.column_stack(list(residuals.values())), aim, rich)
        for column, step in zip(residuals, steps.T, strict=True):
            for solution, values in zip(solutions, stage.on_leaves(step), strict=True):
                solution[..., column] += values
        return solutions

    def steps(self, stage: Stage, residuals: np.ndarray, aim: Aim, rich: bool) -> np.ndarray:
        """Return the steps that remove some residuals, which are the columns of an array."""
        # The columns share one stopping test, so each is scaled to an energy near 1.
        sizes = np.ones(1)
        if residuals.shape[1] > 1:
            energies = (residuals * stage.preconditioned(residuals)).sum(axis=0)
            sizes = np.abs(added(self.system.shared.comm, energies)) ** 0.5
        outcome = self.iterate(stage, residuals / np.where(sizes > 0, sizes, 1), aim)
        self.iterations = max(self.iterations, rich * RICH_WEIGHT * outcome.iterations)
        return np.asarray(outcome.step * sizes)

    def _known(self, rich: bool, load: np.ndarray) -> np.ndarray | None:
        """Return the entries of the solution for a multiple of the system's own load; else None.

        The adjoint load of a mean deflection under a uniform traction is such a multiple.
        """
        if rich not in self.solved:
            return None
        own, solution = self.solved[rich]
        comm = self.system.shared.comm
        along, square = added(comm, np.array([load @ own, own @ own]))
        factor = along / square if square else 0.0
        rest = load - factor * own
        is_multiple = added(comm, rest @ rest) <= PARALLEL**2 * factor**2 * square
        return factor * solution if is_multiple else None

    def _remember(self, rich: bool, stage: Stage, values: np.ndarray) -> None:
        """Keep the system's own load and solution for `_known`, if its Dirichlet data vanish."""
        has_data = anywhere(self.system.shared.comm, self.system.functions.rich.any())
        if self.tuning.reusable and not has_data:
            self.solved[rich] = stage.residual(0 * values), stage.unknowns.entries(values)

    def _aim(self, usual: Aim) -> Aim:
        """Return an aim that also holds near a resonance, if the system may have one."""
        return Aim(min(usual.reduction, RESONANT_REDUCTION)) if self.system.may_resonate else usual

    def _coefficients(self, values: np.ndarray) -> list[Tensor]:
        """Return each batch's coefficients, given the global ones."""
        return [
            to_tensor(on_leaves(values, numbers, batch.element.basis.dim), self.system.device)
            for batch, numbers in zip(self.system.batches, self.levels.numbers, strict=True)
        ]

    def iterate(self, stage: Stage, residual: np.ndarray, aim: Aim) -> Outcome:
        """Run the Krylov method for one residual, and record whether it has converged."""
        self.check_cancelled()
        krylov = Krylov(
            halo=stage.unknowns.halo,
            matrix=stage.product,
            preconditioner=stage.preconditioned,
            symmetric=self.system.symmetric,
            patience=PATIENCE[self.tuning.patient],
            check_cancelled=self.check_cancelled,
        )
        outcome = krylov.solve(residual, aim)
        self.settled &= outcome.converged
        return outcome


def _rescaled(stage: Stage, values: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Scale a solution so that its residual is orthogonal to it.

    The energy of the solution is then right to second order.
    """
    residual = stage.residual(values)
    whole = stage.unknowns.entries(values)
    products = np.array([residual, load - residual]) @ whole
    missing, energy = added(stage.system.shared.comm, products)
    if not abs(missing) < abs(energy):
        return values
    return stage.moved(values, whole * (missing / energy))


def iterative_solver(
    system: System,
    tuning: Tuning,
    check_cancelled: Callable[[], None],
    earlier: Solver | None,
    alike: bool,
) -> IterativeSolver:
    """Return a solver that goes on from an `earlier` one, with its preconditioner if `alike`."""
    levels = levels_of(system, tuning.low)
    last = earlier if isinstance(earlier, IterativeSolver) else None
    # A step that overshoots may leave indefinite factors, which would slow all later ones.
    if last and alike and not last.factors.negative_pivots():
        return IterativeSolver(
            system, tuning, levels, last.factors, check_cancelled, last.smoother, last.values
        )
    factors: Factors | Multigrid
    if tuning.multigrid:
        factors = low_multigrid(system, levels)
    else:
        factors = low_factors(system, levels, tuning.low, tuning.exact)
    return IterativeSolver(
        system, tuning, levels, factors, check_cancelled, None, last.values if last else None
    )
