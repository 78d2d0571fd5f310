"""The trial function u = v_θ + w_n, tested with a space W; or u = v_θ alone, in the pure method."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.coefficients import Tangent
from hybridfe.fe.testspace import TestSpace
from hybridfe.fe.weak import functionals
from hybridfe.models.base import Model, large_zeros


@dataclass
class State:
    """u at some parameters, with its `moments` (cells, width, 1) and `mismatch` (entries, 1)."""

    parameters: Tensor
    neural: list[Tensor] | None  # the jets of v_θ on the patches; None for zero
    part: Tensor  # w_n, cell by cell
    moments: Tensor
    mismatch: Tensor


class Trial:
    def __init__(self, tests: TestSpace, model: Model, hybrid: bool) -> None:
        self.tests, self.model, self.hybrid = tests, model, hybrid
        self.setting, self.unknowns = tests.setting, tests.setting.unknowns

    def state(self, parameters: Tensor, part: Tensor | None = None) -> State:
        """Evaluate u. A given `part` stands in for the compensator."""
        tests, form, trace = self.tests, self.tests.form, self.tests.trace
        own, fitted = self.unknowns.split(parameters)
        constants = self.unknowns.values(fitted)
        neural, mismatch = None, -trace.data
        if self.model.size:
            neural = [self.model.jets(own, patch.points, 1) for patch in form.patches]
            mismatch = mismatch + trace.jumps(trace.values(self.model.jets(own, trace.points, 0)))

        def tested(states: list[Tensor] | None) -> Tensor:
            return form.vector(tests.space, form.fluxes(states, constants))[..., None]

        if not self.hybrid:
            return State(
                parameters, neural, torch.zeros_like(tests.galerkin), tested(neural), mismatch
            )
        compensator = tests.compensator
        if self.setting.frozen:
            moments = tested(neural)
            part = compensator.solve(moments, mismatch)[..., 0] if part is None else part
            return State(
                parameters, neural, part, *compensator.add(moments, mismatch, part[..., None])
            )
        if part is None:
            part = compensator.newton(
                neural, mismatch, tests.galerkin - self._interpolant(own), constants
            )
        mismatch = compensator.shifted_mismatch(mismatch, part[..., None])
        return State(parameters, neural, part, tested(compensator.states(neural, part)), mismatch)

    def _interpolant(self, own: Tensor) -> Tensor:
        """v_θ at the nodes of V_n: subtracting it starts Newton's method at about u_n."""
        space, cells = self.setting.space, self.setting.cells
        values = torch.zeros_like(self.tests.galerkin)
        for patch in cells.patches(cells.all, space.nodes):
            values[patch.index] = self.model.jets(own, patch.points, 0).flatten(1)
        return space.everything.mean(values.view(-1, 1)).view_as(values)

    def jets(self, state: State) -> list[Tensor]:
        return self.tests.compensator.states(state.neural, state.part)

    def tangents(self, state: State) -> list[Tangent]:
        """The coefficients of the operator, linearized at u."""
        if self.setting.frozen:
            return self.tests.form.tangents(None, {})
        constants = self.unknowns.values(self.unknowns.split(state.parameters)[1])
        return self.tests.form.tangents(self.jets(state), constants)

    def refreeze(self, state: State) -> None:
        """Measure errors with the operator at u, if the operator depends on u or the parameters."""
        if not self.setting.frozen:
            self.tests.freeze(self.tangents(state))

    def derivatives(self, state: State, spare: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """The moments and the mismatch of every tangent of v_θ, and of every unknown constant.

        They come after the matrix that stores the moments, which has `spare` rows more.
        """
        tests, form, trace, model = self.tests, self.tests.form, self.tests.trace, self.model
        own, fitted = self.unknowns.split(state.parameters)
        tangents = self.tangents(state)
        if self.hybrid and not self.setting.frozen:
            tests.compensator.linearize(tangents)
        count, width = tests.space.dofs.shape
        storage = large_zeros(own, count * width + spare, len(state.parameters))
        moments = storage[: count * width].unflatten(0, (count, width))
        for patch, tangent in zip(form.patches, tangents, strict=True):
            if not (tangent and model.size):
                continue
            weights, first = functionals(tests.space, patch, tangent), patch.cells[0]
            if (np.diff(patch.cells) == 1).all():  # a run of cells needs no array of its own
                rows = moments[first : first + len(patch.cells), :, : model.size]
                model.contract(own, patch.points, weights, rows)
            else:
                measured = model.measure(own, patch.points, weights)
                moments[..., : model.size].index_add_(0, patch.index, measured)
        mismatch = trace.jumps(model.measure(own, trace.points, trace.functionals)[:, 0])
        if not len(fitted):
            return storage, moments, mismatch
        for number, slopes in enumerate(form.slopes(self.jets(state), fitted), model.size):
            moments[..., number] = form.vector(tests.space, slopes, point_loads=False)
        return storage, moments, torch.nn.functional.pad(mismatch, (0, len(fitted)))
