"""SLEPc's Krylov–Schur method for a pencil whose matrices are known leaf by leaf.

A vector lists the coefficients of all leaves, so M is block diagonal, and the solver's inverse
makes them continuous. Several functions have the shape (leaves, functions, components, modes).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import torch
from petsc4py import PETSc
from torch import Tensor

from hybridfe.hp.linalg.products import LeafMatrices
from hybridfe.hp.linalg.system import System
from hybridfe.hp.spaces.basis import PROBE
from hybridfe.runtime.errors import InputError, SingularError
from hybridfe.runtime.parallel import added, bounds, to_numpy, to_tensor

# The limit on SLEPc's restarts. It needs a few, or some dozens in a tight cluster.
MOST_RESTARTS = 300
# The least number of Krylov vectors beyond the wanted modes. Otherwise there are twice the modes.
SPARE_VECTORS = 15
# The accuracy that tells whether a further eigenvalue is nearer than the last wanted one.
ROUGH = 1e-4


def krylov_dimension(count: int) -> int:
    """Return the dimension of the Krylov space in which `count` modes are sought."""
    return count + max(count, SPARE_VECTORS)


class Inverse(Protocol):
    """The inverse of a pencil's stiffness matrix in one space."""

    def apply(self, loads: list[Tensor], solves: int = ...) -> list[Tensor]:
        """Return the solutions for zero Dirichlet data. Further `solves` refine them."""


@dataclass(frozen=True)
class Pencil:
    """The eigenproblem K u = λ M u, with a positive definite K. Methods are collective.

    The `stiffness` K and the `mass` M have the same batches. Unless the pencil `is_rich`, its
    functions leave out the coefficients that only the rich space has.
    """

    stiffness: System
    mass: System
    check_cancelled: Callable[[], None]
    is_rich: bool = True

    def _matrices(self, system: System) -> list[LeafMatrices]:
        tops = (PROBE if self.is_rich else b.element.basis.coarse_degree for b in system.batches)
        return [LeafMatrices(*pair, exact=True) for pair in zip(system.batches, tops, strict=True)]

    @cached_property
    def masses(self) -> list[LeafMatrices]:
        return self._matrices(self.mass)

    @cached_property
    def _stiffnesses(self) -> list[LeafMatrices]:
        return self._matrices(self.stiffness)

    @cached_property
    def shapes(self) -> list[torch.Size]:
        """The shape of one function's coefficients on each batch."""
        pairs = zip(self.mass.batches, self.masses, strict=True)
        return [batch.load[:, : len(own.element.functions)].shape for batch, own in pairs]

    def weighed(self, functions: list[Tensor]) -> list[Tensor]:
        """Return M times some functions."""
        return _times(self.masses, functions)

    def stiffened(self, functions: list[Tensor]) -> list[Tensor]:
        """Return K times some functions."""
        return _times(self._stiffnesses, functions)

    def padded(self, functions: list[Tensor]) -> list[Tensor]:
        """Return functions with all the coefficients of the rich space."""
        if self.is_rich:
            return functions
        whole = []
        for batch, mass, own in zip(self.mass.batches, self.masses, functions, strict=True):
            whole.append(own.new_zeros((*batch.load.shape, own.shape[3])))
            whole[-1][:, mass.element.functions] = own
        return whole

    def solved(self, inverse: Inverse, loads: list[Tensor], **options: int) -> list[Tensor]:
        """Return an inverse's solutions for some loads, with this pencil's coefficients."""
        pairs = zip(self.masses, inverse.apply(self.padded(loads), **options), strict=True)
        return [own[:, mass.element.functions] for mass, own in pairs]

    def unflattened(self, vectors: np.ndarray) -> list[Tensor]:
        """Split column vectors into the coefficients of each batch."""
        sizes = [shape.numel() for shape in self.shapes]
        parts = to_tensor(vectors, self.mass.device).split(sizes or [0])
        return [part.view(*shape, -1) for part, shape in zip(parts, self.shapes, strict=False)]

    def flattened(self, functions: list[Tensor], columns: int = 1) -> np.ndarray:
        """Join the coefficients of all batches into column vectors."""
        parts = [to_numpy(own).reshape(-1, columns) for own in functions]
        return np.vstack([np.zeros((0, columns)), *parts])

    def mapped(
        self, work: Callable[[list[Tensor]], list[Tensor]], vectors: np.ndarray
    ) -> np.ndarray:
        """Apply a map of the batches' coefficients to column vectors."""
        return self.flattened(work(self.unflattened(vectors)), vectors.shape[1])

    def next_value(self, inverse: Inverse, known: list[Tensor], count: int) -> float:
        """Estimate the least eigenvalue in an inverse's space, M-orthogonal to `known` modes."""
        vectors = self.flattened(known, count)
        return float(_Run(self, inverse, ROUGH).pairs(1, ROUGH, None, vectors)[0].min())

    def nearest(self, inverse: Inverse, count: int, accuracy: float) -> np.ndarray:
        """Return as columns the eigenvectors whose values are nearest to an inverse's shift.

        One Krylov space holds one vector of a multiple eigenvalue, but for rounding. So the search
        goes on, M-orthogonal to all vectors so far, until it finds none that is wanted. After the
        `count` wanted columns, a last one holds the next eigenvector, maybe only roughly.
        """
        coarse = replace(self, is_rich=False)
        run = _Run(coarse, inverse, accuracy)
        distances, vectors = run.pairs(count, accuracy, None)
        while True:
            last = np.sort(distances)[count - 1]
            found, further = run.pairs(1, max(accuracy, ROUGH), None, vectors)
            if accuracy < ROUGH and found.min() <= last * (1 + ROUGH):
                found, further = run.pairs(1, accuracy, further[:, found.argmin()], vectors)
            distances = np.append(distances, found)
            vectors = np.hstack([vectors, further])
            if found.min() > last * (1 - accuracy):
                wanted = coarse.unflattened(vectors[:, np.argsort(distances)[: count + 1]])
                return self.flattened(coarse.padded(wanted), count + 1)

    def refined(self, vectors: np.ndarray) -> tuple[np.ndarray, list[Tensor]]:
        """Return the Ritz values and the M-orthonormal functions in the span of some vectors.

        Their energies come from the differences on each leaf, and so keep all digits.
        """
        images = (self.mapped(times, vectors) for times in (self.stiffened, self.weighed))
        comm = self.mass.shared.comm
        matrices = [added(comm, vectors.T @ each) for each in images]
        values, mixing = scipy.linalg.eigh(*((each + each.T) / 2 for each in matrices))
        vectors = vectors @ comm.bcast(mixing)
        signs = self.signs(self.unflattened(vectors), len(values))
        return comm.bcast(values), self.unflattened(vectors * signs)

    def signs(self, modes: list[Tensor], count: int) -> np.ndarray:
        """Return the sign of each mode's largest coefficient of a first vertex."""
        firsts = self.flattened([own[:, 0] for own in modes], count)
        lowest, highest = bounds(self.mass.shared.comm, firsts)
        return np.where(highest < -lowest, -1.0, 1.0)


def _times(operators: list[LeafMatrices], functions: list[Tensor]) -> list[Tensor]:
    """Apply each batch's matrices to several functions."""
    return [
        torch.stack([operator(own.contiguous()) for own in several.unbind(3)], dim=3)
        for operator, several in zip(operators, functions, strict=True)
    ]


class _Run:
    """A search for eigenpairs, with the methods that PETSc calls, which must never raise."""

    def __init__(self, pencil: Pencil, inverse: Inverse, accuracy: float) -> None:
        self._pencil = pencil
        self._comm = pencil.mass.shared.comm
        self._size = sum(shape.numel() for shape in pencil.shapes)
        self._random = np.random.default_rng(self._comm.rank)
        self._error: BaseException | None = None
        # Refinement doubles the work, and is only needed where a plain solve falls short.
        load = self._mapped(pencil.weighed, self._random.normal(size=self._size))
        careful = partial(pencil.solved, inverse)
        plain = partial(careful, solves=1)
        refined = self._mapped(careful, load)
        change = self._mapped(plain, load) - refined
        squares = added(self._comm, np.array([change @ change, refined @ refined]))
        self._solve = plain if squares[0] < accuracy**2 * squares[1] else careful

    def _mapped(self, work: Callable[[list[Tensor]], list[Tensor]], x: np.ndarray) -> np.ndarray:
        """Apply a map of the batches' coefficients to one flat vector."""
        return self._pencil.mapped(work, x[:, None])[:, 0]

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._guarded(self._pencil.weighed, x, y)

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._guarded(self._solve, x, y)

    def _guarded(self, work: Callable[..., list[Tensor]], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply a map. After an error, the identity stands in for it until SLEPc can be stopped."""
        try:
            if not self._error:
                y.array[:] = self._mapped(work, x.array_r)
                return
        except BaseException as error:
            self._error = error
        x.copy(y)

    def _stopping(self, solver: Any, restarts: int, most: int, found: int, wanted: int) -> int:
        """Tell SLEPc whether to stop: after an error, on convergence, or at the last restart."""
        reasons = solver.ConvergedReason
        try:
            self._pencil.check_cancelled()
        except BaseException as error:
            self._error = self._error or error
        if self._error:
            return int(reasons.CONVERGED_USER)
        if found >= wanted:
            return int(reasons.CONVERGED_TOL)
        return int(reasons.DIVERGED_ITS if restarts >= most else reasons.CONVERGED_ITERATING)

    def pairs(
        self, count: int, accuracy: float, start: np.ndarray | None, known: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find at least `count` eigenpairs whose vectors are M-orthogonal to those `known`.

        Returns:
            The eigenvalues' distances from the shift, and the vectors as columns.
        """
        slepc = _slepc()
        sizes = (self._size, self._comm.allreduce(self._size))
        # The solver's inverse stands in for the first matrix, which SLEPc then never applies.
        stiffness, mass = (
            PETSc.Mat().createPython((sizes, sizes), self, comm=self._comm) for _ in range(2)
        )
        if start is None:
            start = self._mapped(self._pencil.weighed, self._random.normal(size=self._size))
            start = self._mapped(self._solve, start)
        columns = [start, *(() if known is None else known.T)]
        vectors = [PETSc.Vec().createWithArray(x.copy(), sizes, comm=self._comm) for x in columns]
        solver = slepc.EPS().create(self._comm)
        solver.setOperators(stiffness, mass)
        solver.setProblemType(slepc.EPS.ProblemType.GHEP)
        solver.setDimensions(count, krylov_dimension(count))
        solver.setTolerances(accuracy, MOST_RESTARTS)
        solver.setTarget(0.0)
        solver.setWhichEigenpairs(slepc.EPS.Which.TARGET_MAGNITUDE)
        solver.setStoppingTest(self._stopping)
        solver.setInitialSpace(vectors[:1])
        solver.setDeflationSpace(vectors[1:])
        transformation = solver.getST()
        transformation.setType("sinvert")
        transformation.setMatMode(slepc.ST.MatMode.SHELL)
        inner = transformation.getKSP()
        inner.setType("preonly")
        inner.getPC().setType("python")
        inner.getPC().setPythonContext(self)
        try:
            solver.solve()
        except PETSc.Error:
            if not self._error:  # else the stand-in has broken the iteration
                raise
        found = [
            (abs(solver.getEigenpair(number, vectors[0]).real), vectors[0].array.copy())
            for number in range(0 if self._error else solver.getConverged())
        ]
        for each in (inner, transformation, solver, stiffness, mass, *vectors):
            each.destroy()
        if self._error:
            raise self._error
        if len(found) < count:
            raise SingularError(
                "SLEPc has not found the eigenvalues: is m positive, and count small?"
            )
        return np.array([value for value, _ in found]), np.column_stack([x for _, x in found])


def _slepc() -> Any:
    """Import SLEPc, which only eigenproblems need."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError("an EigenProblem needs slepc4py, built with your PETSc") from None
    return SLEPc
