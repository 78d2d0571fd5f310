"""The finite element part w_n, which makes v + w_n satisfy the Galerkin equations of V_n.

For a linear problem w_n = u_n − P v, where u_n is the Galerkin solution and P the a-orthogonal
projection on V_n. For a nonlinear one, Newton's method finds w_n, and its derivative is −P ∂v with
the operator at v + w_n.

Residuals arrive tested with a space W ⊃ V_n. Their *moments* have the shape
(cells, width of W, columns), and their *mismatch* at the Dirichlet nodes (entries, columns).
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import torch
from torch import Tensor

from hybridfe.fe.factorization import NO_WORSE, STIFFENINGS
from hybridfe.fe.space import Space, Subset
from hybridfe.forms.coefficients import Tangent
from hybridfe.forms.evaluate import Constants
from hybridfe.neural.projection.system import CondensedSystem, SparseSystem, condensed_system
from hybridfe.neural.projection.trace import Trace
from hybridfe.neural.projection.weak import WeakForm
from hybridfe.runtime.errors import NewtonError, SingularError
from hybridfe.runtime.parallel import summed

# From far away, Newton gains about one unit of the argument of an exponential in each iteration.
MOST_NEWTON_STEPS = 60
MOST_DAMPINGS = 30
# A Newton step below this share of the solution is only rounding.
ROUNDED_STEP = 1e-14
# A step below this share of the solution may fail to contract by rounding alone.
NOISY_STEP = 1e-9
# Newton's method ends once quadratic convergence predicts a relative error below this value.
FINAL_ERROR = 1e-15


@dataclass(frozen=True)
class Compensator:
    """The map from a model to w_n. `tests` is the space W, and `form` has the quadrature."""

    form: WeakForm
    tests: Space
    trace: Trace

    @property
    def _space(self) -> Space:
        return self.form.compiled.space

    @cached_property
    def embedding(self) -> Tensor:
        """The matrix that takes a cell's coefficients in V_n to its coefficients in W."""
        return self.tests.interpolation_from(self._space)

    @cached_property
    def _sampling(self) -> Tensor:
        """The matrix that interpolates a cell's function of W in V_n."""
        return self._space.interpolation_from(self.tests)

    @cached_property
    def _fixed(self) -> Subset:
        return Subset(self._space, self.form.compiled.data.fixed)

    def _factorize(self, matrices: Tensor) -> CondensedSystem:
        compiled = self.form.compiled
        options = compiled.problem.petsc_options
        return condensed_system(self._space, matrices, compiled.data.fixed, options)

    def projection(
        self, tangents: list[Tangent], system: SparseSystem | None = None
    ) -> "Projection":
        """Return the projection on V_n for the operator with these coefficients.

        V_n's stiffness matrix is factorized here, unless it is given as `system`.
        """
        coupling = self.form.matrices(self.tests, self._space, tangents)
        stiffness = self.embedding.T @ coupling
        return Projection(self, coupling, stiffness, system or self._factorize(stiffness))

    def boundary_part(self, mismatch: Tensor) -> Tensor:
        """Return the function of V_n that cancels a mismatch at the Dirichlet nodes of V_n."""
        shape = (*self._space.dofs.shape, mismatch.shape[1])
        sampled, part = mismatch.new_zeros((2, *shape))
        sampled[self.trace.cells] = self._sampling @ self.trace.lift(mismatch)
        part[self._fixed.entries] = -self._fixed.mean(sampled[self._fixed.entries])
        return part

    def shifted_mismatch(self, mismatch: Tensor, part: Tensor) -> Tensor:
        """Return the mismatch of v + w_n, given the mismatch of v."""
        values = self.trace.restrict(self.embedding @ part[self.trace.cells])
        return mismatch + self.trace.is_fixed * values

    def states(self, neural: list[Tensor] | None, part: Tensor) -> list[Tensor]:
        """Return the jets of v + w_n on the form's batches. The `neural` jets of v may be None."""
        jets = [self._space.jets(part, batch) for batch in self.form.batches]
        return jets if neural is None else [a.add_(b) for a, b in zip(jets, neural, strict=True)]

    def newton(
        self, neural: list[Tensor] | None, mismatch: Tensor, start: Tensor, constants: Constants
    ) -> Tensor:
        """Solve a nonlinear problem for w_n, (cells, width), by Newton with Deuflhard's damping."""
        form = self.form
        comm = self.form.compiled.comm

        def correction(system: CondensedSystem, part: Tensor) -> tuple[Tensor, float]:
            residual = form.vector(self._space, form.fluxes(self.states(neural, part), constants))
            if not torch.isfinite(summed(comm, residual.sum())):
                return part, inf
            step = system.solve(residual[..., None])[..., 0]
            return step, float(summed(comm, step.square().sum())) ** 0.5

        part = start.clone()
        part[self._fixed.entries] = self.boundary_part(mismatch)[self._fixed.entries][:, 0]
        stiffenings = list(STIFFENINGS)
        for _ in range(MOST_NEWTON_STEPS):
            states = self.states(neural, part)
            matrices = form.matrices(self._space, self._space, form.tangents(states, constants))
            try:
                system = self._factorize(matrices)
                stiffening = 0.0
            except SingularError:  # the derivative of u³, for one, vanishes at u = 0
                if form.compiled.linear:
                    raise
                stiffening = stiffenings.pop(0) if stiffenings else STIFFENINGS[-1]
                system = self._factorize(matrices.nan_to_num() + stiffening * self._screened())
            step, size = correction(system, part)
            of_states = (state[:, 0].square().mean(dim=1).sum() for state in states)
            squares = sum(of_states, part.square().sum())
            scale = float(summed(comm, squares)) ** 0.5
            telling = stiffening <= STIFFENINGS[-1]
            if size <= ROUNDED_STEP * scale * telling:
                return part
            for damping in (0.5**halvings for halvings in range(MOST_DAMPINGS * (size < inf))):
                following, remaining = correction(system, part - damping * step)
                if remaining <= (NO_WORSE if stiffening else 1 - damping / 4) * size:
                    break
                if size <= NOISY_STEP * scale:
                    return part
            else:
                break
            part = part - damping * step
            if telling and remaining * remaining <= FINAL_ERROR * scale * size:
                return part - following
        raise NewtonError()

    def _screened(self) -> Tensor:
        """Return the cell matrices of a screened Laplacian that is about as stiff as the form."""
        form = self.form
        compiled = form.compiled
        screened = form.screened_laplacian(compiled.least_conductivity, compiled.screening)
        return compiled.sign * form.matrices(self._space, self._space, screened)


@dataclass(frozen=True)
class Projection:
    """The compensator of a linear operator.

    Attributes:
        coupling: The operator on V_n, tested with W: (cells, width of W, width of V_n).
        stiffness: The operator on V_n, tested with V_n, cell by cell.
        system: The factorized stiffness matrix.
    """

    compensator: Compensator
    coupling: Tensor
    stiffness: Tensor
    system: CondensedSystem | SparseSystem

    def solve(self, moments: Tensor, mismatch: Tensor) -> Tensor:
        """Return w_n for each column: u_n − P v for a residual, and −P ∂v for a model's tangent."""
        part = self.compensator.boundary_part(mismatch)
        restriction = self.compensator.embedding.T.expand(len(moments), -1, -1)
        loads = torch.bmm(restriction, moments).baddbmm_(self.stiffness, part)
        return part - self.system.solve(loads)

    def add(self, moments: Tensor, mismatch: Tensor, part: Tensor) -> tuple[Tensor, Tensor]:
        """Return the moments and mismatch of v + w_n from those of v, overwriting the moments."""
        shifted = self.compensator.shifted_mismatch(mismatch, part)
        return moments.baddbmm_(self.coupling, part), shifted
