"""The trial function u = v_θ + w_n, tested with a space W; or u = v_θ alone, in the pure method.

Parameters are the model's θ, and then those of the unknown constants.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.coefficients import Tangent
from hybridfe.models.base import Model, large_zeros
from hybridfe.neural.projection.by_parts import Term, WeightedOperator
from hybridfe.neural.projection.compensator import Projection
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.neural.projection.weak import functionals
from hybridfe.runtime.errors import SingularError


@dataclass(frozen=True)
class TrialState:
    """The trial function u and its residual, evaluated at some parameters.

    Attributes:
        neural: The jets of v_θ on the batches of the quadrature; None if they were not needed.
        part: The compensator w_n, (cells, width of V_n).
        moments: The residual tested with W, (cells, width of W, 1).
        mismatch: The mismatch of u at the Dirichlet and interface nodes, (entries, 1).
    """

    parameters: Tensor
    neural: list[Tensor] | None
    part: Tensor
    moments: Tensor
    mismatch: Tensor


class TrialDerivatives(NamedTuple):
    """The moments and the mismatch of the derivative by each parameter, at a fixed w_n.

    Attributes:
        storage: The matrix whose first rows are the `moments`, for the Jacobian to reuse.
        projection: The projection on V_n, for the operator linearized at u.
    """

    storage: Tensor
    moments: Tensor
    mismatch: Tensor
    projection: Projection


@dataclass(frozen=True)
class Trial:
    """A model on a test space; with its compensator, if `hybrid`. Methods are collective.

    Attributes:
        operator: A cheaper stand-in for the space's form, if only the residual's moments are
            wanted.
    """

    tests: TestSpace
    model: Model
    hybrid: bool
    operator: WeightedOperator | None = None

    @property
    def compiled(self) -> CompiledProblem:
        return self.tests.compiled

    def state(self, parameters: Tensor, part: Tensor | None = None) -> TrialState:
        """Evaluate u and its residual. A given `part` is used as w_n in place of solving for it."""
        tests = self.tests
        model = self.model
        form = tests.form
        trace = tests.trace
        compensator = tests.compensator
        own, fitted = self.compiled.unknowns.split(parameters)
        constants = self.compiled.unknowns.values(fitted)
        neural = None
        mismatch = -trace.data
        if model.size and not self.operator:
            neural = [model.jets(own, batch.points, 1) for batch in form.batches]
        if model.size:
            mismatch = mismatch + trace.jumps(trace.values(model.jets(own, trace.points, 0)))

        def tested(states: list[Tensor] | None) -> Tensor:
            if self.operator:
                return self.operator.moments(model, own[None])
            return form.vector(tests.space, form.fluxes(states, constants))[..., None]

        if not self.hybrid:
            part = torch.zeros_like(tests.galerkin)
            moments = tested(neural)
        elif self.compiled.has_fixed_operator:
            moments = tested(neural)
            if part is None:
                part = tests.compensate(moments, mismatch)[..., 0]
            moments, mismatch = tests.projection.add(moments, mismatch, part[..., None])
        else:
            if part is None:
                start = tests.galerkin - self._interpolant(own)
                part = compensator.newton(neural, mismatch, start, constants)
            moments = tested(compensator.states(neural, part))
            mismatch = compensator.shifted_mismatch(mismatch, part[..., None])
        return TrialState(parameters, neural, part, moments, mismatch)

    def linear_moments(self, candidates: Tensor) -> Tensor:
        """Return the moments of v_θ alone, with a column for each row of parameters.

        The operator must be fixed, or the method pure.
        """
        if self.operator:
            return self.operator.moments(self.model, candidates)
        form = self.tests.form
        states = [self.model.jets_of_each(candidates, batch.points, 1) for batch in form.batches]
        moments = form.vector(self.tests.space, form.fluxes(states, {}), leading=(len(candidates),))
        return moments.permute(1, 2, 0).contiguous()

    def _interpolant(self, own: Tensor) -> Tensor:
        """Interpolate v_θ in V_n. Subtracting the result starts Newton's method at about u_n."""
        space = self.compiled.space
        values = space.interpolant(lambda batch: self.model.jets(own, batch.points, 0))
        return space.everything.mean(values.view(-1, 1)).view_as(values)

    def jets(self, state: TrialState) -> list[Tensor]:
        """Return the jets of u on the batches of the quadrature."""
        return self.tests.compensator.states(state.neural, state.part)

    def tangents(self, state: TrialState) -> list[Tangent]:
        """Return the coefficients of the operator, linearized at u."""
        unknowns = self.compiled.unknowns
        if self.compiled.has_fixed_operator:
            return self.tests.form.tangents(None, {})
        constants = unknowns.values(unknowns.split(state.parameters)[1])
        return self.tests.form.tangents(self.jets(state), constants)

    def measured_at(self, state: TrialState) -> Self:
        """Return the same trial function, with its errors measured by the operator at u."""
        if self.compiled.has_fixed_operator:
            return self
        try:
            return replace(self, tests=self.tests.with_operator(self.tangents(state)))
        except SingularError:  # as that of u³ is at u = 0, where a pure model starts
            return self

    def derivatives(
        self, state: TrialState, spare: int = 0, storage: Tensor | None = None
    ) -> TrialDerivatives:
        """Differentiate the moments and the mismatch by each parameter, at a fixed w_n.

        The result's `storage` has `spare` more rows than the moments. A given `storage` is
        overwritten.
        """
        tests = self.tests
        model = self.model
        form = tests.form
        trace = tests.trace
        own, fitted = self.compiled.unknowns.split(state.parameters)
        tangents = self.tangents(state)
        projection = tests.projection
        if self.hybrid and not self.compiled.has_fixed_operator:
            projection = tests.compensator.projection(tangents)
        count, width = tests.space.dofs.shape
        shape = count * width + spare, len(state.parameters)
        storage = large_zeros(own, *shape) if storage is None else storage.zero_()
        moments = storage[: count * width].unflatten(0, (count, width))
        by_model = moments[..., : model.size]
        pairs = zip(form.batches, tangents if model.size else (), strict=False)
        terms = (
            Term(batch, functionals(tests.space, batch, each)) for batch, each in pairs if each
        )
        for batch, weights in self.operator.terms if self.operator else terms:
            if (np.diff(batch.cells) == 1).all():  # a run of cells needs no array of its own
                rows = by_model[batch.cells[0] : batch.cells[-1] + 1]
                model.contract(own, batch.points, weights, rows)
            else:
                model.accumulate(own, batch.points, weights, by_model, batch.index)
        mismatch = trace.jumps(model.measure(own, trace.points, trace.functionals)[:, 0])
        if len(fitted):
            for number, slopes in enumerate(form.slopes(self.jets(state), fitted), model.size):
                moments[..., number] = form.vector(tests.space, slopes, point_loads=False)
            mismatch = torch.nn.functional.pad(mismatch, (0, len(fitted)))
        return TrialDerivatives(storage, moments, mismatch, projection)
