"""The finite element part w_n, which makes v + w_n satisfy the Galerkin equations of V_n."""

from typing import Any

import torch
from torch import Tensor

from hybridfe.errors import NewtonError, SingularError
from hybridfe.fe.coefficients import Tangent
from hybridfe.fe.space import Space, Subset
from hybridfe.fe.system import System
from hybridfe.fe.trace import Trace
from hybridfe.fe.weak import Constants, WeakForm
from hybridfe.parallel import summed


class Compensator:
    """Works on residuals that are tested with a space W ⊃ V_n, given cell by cell."""

    def __init__(self, form: WeakForm, tests: Space, trace: Trace) -> None:
        self.form, self.tests, self.trace = form, tests, trace
        self.setting, self.space = form.setting, form.setting.space
        self.embedding = tests.interpolation_from(self.space)
        self._sampling = self.space.interpolation_from(tests)
        self._boundary = Subset(self.space, self.setting.data.fixed)

    def _factorize(self, matrices: Tensor) -> System:
        options: Any = self.setting.problem.petsc_options
        return System(self.space, matrices, self.setting.data.fixed, options)

    def linearize(self, tangents: list[Tangent]) -> None:
        """Factorize the stiffness matrix. For a linear problem this happens once."""
        self._coupling = self.form.matrices(self.tests, self.space, tangents)
        self.system = self._factorize(self.embedding.T @ self._coupling)

    def boundary_part(self, mismatch: Tensor) -> Tensor:
        """The function of V_n that cancels a mismatch at the Dirichlet nodes of V_n."""
        shape = (self.setting.cells.count, self.space.width, mismatch.shape[1])
        sampled, part = mismatch.new_zeros(shape), mismatch.new_zeros(shape)
        sampled[self.trace.cells] = self._sampling @ self.trace.lift(mismatch)
        part[self._boundary.entries] = -self._boundary.mean(sampled[self._boundary.entries])
        return part

    def solve(self, moments: Tensor, mismatch: Tensor) -> Tensor:
        """w_n for each column: u_n − P v for a residual, and − P ∂v for a tangent."""
        part = self.boundary_part(mismatch)
        loads = (self.embedding.T @ moments).baddbmm_(self.system.matrices, part)
        return part - self.system.solve(loads)

    def shifted_mismatch(self, mismatch: Tensor, part: Tensor) -> Tensor:
        """The mismatch of v + w_n, from that of v."""
        values = self.trace.restrict(self.embedding @ part[self.trace.cells])
        return mismatch + self.trace.is_fixed * values

    def add(self, moments: Tensor, mismatch: Tensor, part: Tensor) -> tuple[Tensor, Tensor]:
        """The linearized moments and the mismatch of v + w_n, from those of v."""
        return moments.baddbmm(self._coupling, part), self.shifted_mismatch(mismatch, part)

    def states(self, neural: list[Tensor] | None, part: Tensor) -> list[Tensor]:
        """The jets of v + w_n on the patches of the form."""
        jets = [self.space.jets(part, patch) for patch in self.form.patches]
        return jets if neural is None else [a.add_(b) for a, b in zip(jets, neural, strict=True)]

    def newton(
        self, neural: list[Tensor] | None, mismatch: Tensor, start: Tensor, constants: Constants
    ) -> Tensor:
        """w_n for a nonlinear problem, by Newton's method with Deuflhard's damping."""
        form, comm = self.form, self.setting.comm

        def correction(system: System, part: Tensor) -> tuple[Tensor, float]:
            residual = form.vector(self.space, form.fluxes(self.states(neural, part), constants))
            if not torch.isfinite(summed(comm, residual.sum())):
                return part, torch.inf
            step = system.solve(residual[..., None])[..., 0]
            return step, float(summed(comm, step.square().sum())) ** 0.5

        part, fixed = start.clone(), self._boundary.entries
        part[fixed] = self.boundary_part(mismatch)[fixed][:, 0]
        for _ in range(60):
            states = self.states(neural, part)
            system = self._newton_system(form.tangents(states, constants))
            step, size = correction(system, part)
            squares = sum((s[:, 0].square().mean(dim=1).sum() for s in states), part.square().sum())
            scale = float(summed(comm, squares)) ** 0.5
            if size <= 1e-14 * scale:
                return part
            for damping in (0.5**halvings for halvings in range(30 * (size < torch.inf))):
                following, remaining = correction(system, part - damping * step)
                if remaining <= (1 - damping / 4) * size:
                    break
                if size <= 1e-9 * scale:  # rounding errors, not nonlinearity, stop the descent
                    return part
            else:
                break
            part = part - damping * step
            if remaining * remaining <= 1e-15 * scale * size:
                return part - following
        raise NewtonError()

    def _newton_system(self, tangents: list[Tangent]) -> System:
        matrices = self.form.matrices(self.space, self.space, tangents)
        try:
            return self._factorize(matrices)
        except SingularError:
            if self.setting.problem.linear:
                raise
        # The derivative vanishes, as that of u³ at 0: step with a screened Laplacian instead.
        setting = self.setting
        size = matrices.new_full((), setting.sign * setting.least_conductivity)
        screened: Tangent = {
            (s, i, s, i): size if s else size / setting.cells.diameter**2
            for s in range(1 + setting.cells.dim)
            for i in range(setting.components)
        }
        extra = [screened if patch.rule.facet is None else {} for patch in self.form.patches]
        return self._factorize(
            matrices.nan_to_num() + self.form.matrices(self.space, self.space, extra)
        )
