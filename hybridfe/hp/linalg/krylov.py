"""PETSc's Krylov methods for a matrix and a preconditioner that are functions of arrays.

In conjugate gradients, r₀ · x_k is the energy of the step so far. It rises to that of the exact
step, and so tells how much of the error is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from hybridfe.runtime.parallel import Halo, added

type Map = Callable[[np.ndarray], np.ndarray]

# The smallest factor by which a residual can fall in float64.
LEAST_REDUCTION = 1e-14
MOST_ITERATIONS = 10_000
# The number of iterations after which GMRES restarts.
RESTART = 60

Verdict = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class Aim:
    """The stopping criterion of a Krylov solve.

    Attributes:
        reduction: The factor by which the residual must fall.
        gain: If given, the last third of the iterations must add less than this share to the
            step's energy. A residual alone says little of the error's smooth part.
    """

    reduction: float
    gain: float | None = None


class Outcome(NamedTuple):
    """The result of a Krylov solve, with the `first` and `last` preconditioned residual norms."""

    step: np.ndarray
    converged: bool
    first: float
    last: float
    iterations: int


@dataclass(frozen=True)
class Krylov:
    """A Krylov solver whose matrix and preconditioner act on this rank's owned entries.

    An exception in either of the two must arise on all ranks.

    Attributes:
        patience: The most iterations for each digit that the residual falls, and for one more.
        check_cancelled: A callback in each iteration, which may raise to end the work.
    """

    halo: Halo
    matrix: Map
    preconditioner: Map
    symmetric: bool
    patience: int
    check_cancelled: Callable[[], None]

    def solve(self, residual: np.ndarray, aim: Aim) -> Outcome:
        """Find the step that removes a residual, by conjugate gradients or else by GMRES.

        Several residuals, as columns, are solved for as one system, so that each iteration reads
        the preconditioner only once. They should be of like size.
        """
        if not self.halo.total:
            return Outcome(residual, True, 0.0, 0.0, 0)
        # Conjugate gradients break down on an indefinite form.
        for method in ["cg"] * self.symmetric + ["gmres"]:
            run = _Run(self, method, residual, aim)
            step, reason = run.finish()
            if reason > 0 or reason == Verdict.DIVERGED_MAX_IT:
                break
        norms = run.norms or [0.0]
        return Outcome(step, reason > 0, norms[0], norms[-1], len(norms))


class _Run:
    """One solve, with the methods that PETSc calls. No exception may pass through PETSc."""

    def __init__(self, krylov: Krylov, method: str, residual: np.ndarray, aim: Aim) -> None:
        self._krylov = krylov
        self._method = method
        self._shape = residual.shape
        self._residual = residual.ravel()
        self._aim = aim
        self._step = np.zeros(residual.size)
        self.norms: list[float] = []
        self._energies: list[float] = []
        self._error: BaseException | None = None

    def _guarded(self, work: Callable[[], Any]) -> Any:
        """Call `work`, and keep any exception until PETSc has returned."""
        try:
            return 0 if self._error else work()
        except BaseException as error:
            self._error = error
            return 0

    def _mapped(self, work: Map, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._guarded(lambda: work(x.array_r.reshape(self._shape)).ravel())

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mapped(self._krylov.matrix, x, y)

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mapped(self._krylov.preconditioner, x, y)

    def _verdict(self, _: Any, iteration: int, norm: float) -> int:
        """Tell PETSc whether to stop, given the norm of the preconditioned residual."""
        self._guarded(self._krylov.check_cancelled)
        if self._error or not np.isfinite(norm):
            return int(Verdict.DIVERGED_BREAKDOWN)
        aim = self._aim
        norms = self.norms
        energies = self._energies
        norms.append(norm)
        done = norm <= max(aim.reduction, LEAST_REDUCTION) * norms[0]
        if aim.gain is not None and norm > aim.reduction**3 * norms[0]:
            energies.append(float(added(self._krylov.halo.comm, self._residual @ self._step)))
            # Only conjugate gradients tell their energy as they go.
            done &= self._method == "cg"
            done &= energies[2 * (len(energies) - 1) // 3] >= (1 - aim.gain) * energies[-1]
        if done:
            return int(Verdict.CONVERGED_RTOL)
        hopeless = iteration > self._krylov.patience * (1 + np.log10(norms[0] / min(norms)))
        return int(Verdict.DIVERGED_MAX_IT if hopeless else Verdict.ITERATING)

    def finish(self) -> tuple[np.ndarray, int]:
        """Run the solve, and return the step and PETSc's reason for stopping."""
        halo = self._krylov.halo
        sizes = (self._step.size, halo.total * prod(self._shape[1:]))
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=halo.comm)
        solver = PETSc.KSP().create(halo.comm)
        vectors = [
            PETSc.Vec().createWithArray(array, sizes, comm=halo.comm)
            for array in (self._residual, self._step)
        ]
        solver.setOperators(matrix)
        solver.setType(self._method)
        if self._method == "cg":
            solver.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            solver.setGMRESRestart(RESTART)
        preconditioner = solver.getPC()
        preconditioner.setType("python")
        preconditioner.setPythonContext(self)
        solver.setTolerances(max_it=MOST_ITERATIONS)
        solver.setConvergenceTest(self._verdict)
        solver.solve(*vectors)
        reason = solver.getConvergedReason()
        for each in (preconditioner, solver, matrix, *vectors):
            each.destroy()
        if self._error:
            raise self._error
        return self._step.reshape(self._shape), reason
