"""Weak residuals as a least-squares problem, and the default way to measure them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Literal

import torch
from torch import Tensor

from hybridfe.errors import InputError, NewtonError, SingularError
from hybridfe.fe.testspace import TestSpace
from hybridfe.measurements.extra import ZoomRows, observation_rows
from hybridfe.measurements.trial import State, Trial
from hybridfe.models.base import Model
from hybridfe.optimizers.base import Linearization, Objective, finite
from hybridfe.parallel import summed

COLUMNS = 96  # go through the solvers together; their work arrays grow with this

type Mode = bool | Literal["lagged", "alternating"]
type Rows = Callable[[Tensor, Tensor], Tensor]  # (moments, mismatch) → rows, column by column


@dataclass(frozen=True, kw_only=True)
class Tests(ABC):
    """A way to measure a model. `degree` is that of the test space W; None chooses it."""

    __test__ = False
    degree: int | None = None

    @abstractmethod
    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> Objective: ...


@dataclass(frozen=True, kw_only=True)
class WeakTests(Tests):
    """Test functions in W."""

    @abstractmethod
    def rows(self, space: TestSpace, step: int) -> Rows: ...

    @property
    def changes(self) -> bool:
        return False

    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> "WeakObjective":
        return WeakObjective(Trial(space, model, bool(hybrid)), self, hybrid)


@dataclass(frozen=True, kw_only=True)
class DualNorm(WeakTests):
    """All of a Lagrange space W of high degree, with the residual in its dual norm. The default.

    The loss is the energy norm of the part of the error that W sees.

    Args:
        degree: Of W. None follows the model and the mesh, and rises if the tests prove too few.
    """

    def rows(self, space: TestSpace, step: int) -> Rows:
        return lambda moments, mismatch: space.rows(space.error(moments, mismatch)).flatten(0, 1)


class WeakObjective(Objective):
    """The rows of the tests, then those of the observations.

    The paper's ablations are modes: "lagged" leaves the compensator out of the Jacobian, and
    "alternating" also holds it fixed during a step.
    """

    def __init__(self, trial: Trial, tests: WeakTests, mode: Mode = True) -> None:
        self.trial, self.comm = trial, trial.setting.comm
        self._tests, self._mode = tests, mode
        self._rows = tests.rows(trial.tests, 0)
        self._extra = observation_rows(trial.setting)
        if isinstance(tests, DualNorm) and trial.tests.zoom:
            self._extra.append(ZoomRows(trial.tests.zoom))
        self._held: Tensor | None = None
        self._last: State | None = None

    def begin_step(self, parameters: Tensor, step: int) -> None:
        if self._tests.changes and step:
            self._rows = self._tests.rows(self.trial.tests, step)
        if self._mode == "alternating":
            self._last = self.trial.state(parameters)
            self._held = self._last.part

    def state(self, parameters: Tensor) -> State:
        # An accepted step is where the next one starts.
        if self._last is None or not torch.equal(self._last.parameters, parameters):
            self._last = None
            self._last = self.trial.state(parameters, self._held)
        return self._last

    def residual(self, parameters: Tensor) -> Tensor:
        state = self.state(parameters)
        extra = (rows.residual(self.trial.model, parameters, state.part) for rows in self._extra)
        return torch.cat([self._rows(state.moments.clone(), state.mismatch)[:, 0], *extra])

    def loss(self, parameters: Tensor) -> float:
        try:
            return super().loss(parameters)
        except (NewtonError, SingularError):
            return inf

    def losses(self, candidates: Tensor) -> list[float]:
        trial, space = self.trial, self.trial.tests
        linear_part = self._held is None and (trial.setting.frozen or not trial.hybrid)
        if self._extra or not linear_part:
            return super().losses(candidates)
        form, trace, model = space.form, space.trace, trial.model
        states = [model.jets_of_each(candidates, patch.points, 1) for patch in form.patches]
        moments = (
            form.vector(space.space, form.fluxes(states, {}), batch=(len(candidates),))
            .permute(1, 2, 0)
            .contiguous()
        )
        mismatch = (
            trace.jumps(trace.values(model.jets_of_each(candidates, trace.points, 0))) - trace.data
        )
        if trial.hybrid:
            moments, mismatch = space.compensator.add(
                moments, mismatch, space.compensator.solve(moments, mismatch)
            )
        return finite(summed(self.comm, self._rows(moments, mismatch).square().sum(dim=0)))

    def jacobian(self, parameters: Tensor) -> Tensor:
        """The exact Jacobian of the projected residual. It overwrites the moments as it goes."""
        trial, compensator = self.trial, self.trial.tests.compensator
        state = self.state(parameters)
        extra = [rows.jacobian(trial.model, parameters, state.part) for rows in self._extra]
        spare = sum(map(len, extra))
        jacobian, moments, mismatch = trial.derivatives(state, spare)
        for start in range(0, len(parameters), COLUMNS):
            columns = slice(start, start + COLUMNS)
            block, jumps = moments[..., columns], mismatch[:, columns]
            if self._mode is True:
                part = compensator.solve(block, jumps)
                block, jumps = compensator.add(block, jumps, part)
                for rows, matrix in zip(self._extra, extra, strict=True):
                    matrix[:, columns] += rows.of_part(part)
            block = self._rows(block, jumps)
            if len(block) + spare != len(jacobian):
                jacobian = block.new_empty((len(block) + spare, len(parameters)))
            jacobian[: len(block), columns] = block
        if spare:
            jacobian[-spare:] = torch.cat(extra)
        return jacobian

    def linearize(self, parameters: Tensor) -> Linearization:
        residual = self.residual(parameters)
        return Linearization(self.squared(residual), residual, self.jacobian(parameters))


def require_pure(name: str, space: TestSpace, hybrid: Mode) -> None:
    if hybrid:
        raise InputError(f"{name} measures a smooth network alone: pass hybrid=False")
    if space.setting.problem.unknowns:
        raise InputError(f"{name} cannot fit unknown constants: use the default tests")
