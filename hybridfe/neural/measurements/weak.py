"""Weak residuals as a least-squares problem, and the default way to measure them.

Each row is the residual R(v_θ + w_n; z) for a test z. The compensator w_n depends on θ, so the
exact Jacobian tests the projected tangents (I − P) ∂v/∂θ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Literal

import torch
from torch import Tensor

from hybridfe.models.base import Model
from hybridfe.neural.measurements.extra import ExtraRows, VertexRows, observation_rows
from hybridfe.neural.projection.by_parts import weighted_operator
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.neural.projection.trial import Trial, TrialState
from hybridfe.optimizers.base import Linearization, Objective, finite
from hybridfe.runtime.errors import InputError, NewtonError, SingularError
from hybridfe.runtime.hardware import cache_tile, tiles
from hybridfe.runtime.parallel import largest, summed

# The Jacobian's columns go through the sparse solvers in blocks of this many, or of as many as a
# tile holds. Work arrays grow with the block, but a GPU waits for the host once for each block.
COLUMNS = 128

# True is the hybrid and False the pure method. The paper's ablations are "lagged", which leaves
# the compensator out of the Jacobian, and "alternating", which also holds it fixed during a step.
type Mode = bool | Literal["lagged", "alternating"]
# A linear map from moments (cells, width, columns) and a mismatch (entries, columns) to (rows,
# columns).
type Rows = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class Tests(ABC):
    """A way to measure a model's error. `degree` is the degree of W; None chooses it."""

    __test__ = False
    degree: int | None = None

    @abstractmethod
    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> Objective:
        """Return the objective that an optimizer minimizes over the model's parameters."""


@dataclass(frozen=True, kw_only=True)
class WeakTests(Tests):
    """A measurement of the weak residual with test functions in W."""

    @abstractmethod
    def rows(self, space: TestSpace, step: int) -> Rows:
        """Return the map from the residual's moments and mismatch to the rows of a step."""

    @property
    def changes(self) -> bool:
        """Whether each step has tests of its own."""
        return False

    def extra_rows(self, space: TestSpace) -> list[ExtraRows]:
        """Return the rows that follow those of the tests: by default, the observations."""
        return observation_rows(space.compiled)

    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> "WeakObjective":
        """Return the least-squares objective of these tests, for a model on a test space."""
        operator = weighted_operator(space.form, space.space) if model.size else None
        trial = Trial(space, model, bool(hybrid), operator)
        return WeakObjective(trial, self, hybrid, self.rows(space, 0), self.extra_rows(space))


@dataclass(frozen=True, kw_only=True)
class DualNorm(WeakTests):
    """The default tests: all of a Lagrange space W of high degree, in the dual norm.

    The loss is the squared energy norm of the part of the error that W sees.

    Args:
        degree: The degree of W, which must exceed that of the problem's space. None chooses it from
            the model and the mesh, and raises it if the tests prove too few.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.DualNorm(degree=8)
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    def rows(self, space: TestSpace, step: int) -> Rows:
        """Return the map from a residual to the rows U e of its error function e in W."""
        return lambda moments, mismatch: space.rows(space.error(moments, mismatch)).flatten(0, 1)

    def extra_rows(self, space: TestSpace) -> list[ExtraRows]:
        """Return the rows of the observations, and of the tests at singular vertices."""
        at_vertices = [VertexRows(space.vertex_tests)] if space.vertex_tests else []
        return [*observation_rows(space.compiled), *at_vertices]


@dataclass
class WeakObjective(Objective):
    """The least-squares objective of weak tests: their `rows`, and then the `extra` ones.

    Attributes:
        held: The compensator, if it is held fixed.
        latest: The state that was evaluated last. An accepted step is where the next one starts.
        scratch: Reused room for the moments of the tangents, since fresh memory is slow to touch.
    """

    trial: Trial
    tests: WeakTests
    mode: Mode
    rows: Rows
    extra: list[ExtraRows]
    held: Tensor | None = None
    latest: TrialState | None = None
    scratch: Tensor | None = None

    def __post_init__(self) -> None:
        self.comm = self.trial.compiled.comm
        self._tile = self.comm.bcast(cache_tile(self.trial.compiled.guess))

    def for_step(self, parameters: Tensor, step: int) -> "WeakObjective":
        """Return a step's objective, with redrawn tests or a held compensator if asked for."""
        objective = self
        if self.tests.changes and step:
            objective = replace(objective, rows=self.tests.rows(self.trial.tests, step))
        if self.mode == "alternating":
            state = self.trial.state(parameters)
            objective = replace(objective, held=state.part, latest=state)
        return objective

    def measured_at(self, parameters: Tensor) -> "WeakObjective":
        """Return the objective in the norm of the operator linearized at these parameters."""
        trial = self.trial.measured_at(self.state(parameters))
        return replace(self, trial=trial, rows=self.tests.rows(trial.tests, 0))

    def state(self, parameters: Tensor) -> TrialState:
        """Evaluate the trial function, or reuse the latest state if its parameters are the same."""
        if self.latest is None or not torch.equal(self.latest.parameters, parameters):
            self.latest = None  # frees its arrays
            self.latest = self.trial.state(parameters, self.held)
        return self.latest

    def residual(self, parameters: Tensor) -> Tensor:
        state = self.state(parameters)
        extra = (rows.residual(self.trial.model, parameters, state.part) for rows in self.extra)
        return torch.cat([self.rows(state.moments, state.mismatch)[:, 0], *extra])

    def loss(self, parameters: Tensor) -> float:
        """Return the loss, or infinity if no compensator can be found."""
        try:
            return super().loss(parameters)
        except (NewtonError, SingularError):
            return inf

    def losses(self, candidates: Tensor) -> list[float]:
        """Return the loss of each row of parameters, all in one solve if w_n is linear in v."""
        trial = self.trial
        space = self.trial.tests
        linear = self.held is None and (trial.compiled.has_fixed_operator or not trial.hybrid)
        if self.extra or not linear:
            return super().losses(candidates)
        trace = space.trace
        model = trial.model
        moments = trial.linear_moments(candidates)
        values = trace.values(model.jets_of_each(candidates, trace.points, 0))
        mismatch = trace.jumps(values) - trace.data
        if trial.hybrid:
            parts = space.compensate(moments, mismatch)
            moments, mismatch = space.projection.add(moments, mismatch, parts)
        return finite(summed(self.comm, self.rows(moments, mismatch).square().sum(dim=0)))

    def jacobian(self, parameters: Tensor) -> Tensor:
        """Return the Jacobian of this rank's rows, (rows, parameters).

        If it has as many rows as the storage of the tangents' moments, it overwrites them.
        """
        state = self.state(parameters)
        extra = [rows.jacobian(self.trial.model, parameters, state.part) for rows in self.extra]
        spare = sum(len(each.direct) for each in extra)
        storage, moments, mismatch, projection = self.trial.derivatives(state, spare, self.scratch)
        jacobian = storage
        longest = int(largest(self.comm, len(storage)))
        for columns in tiles(len(parameters), 1, max(COLUMNS, self._tile // longest)):
            block = moments[..., columns].contiguous()
            jumps = mismatch[:, columns]
            further = [each.direct[:, columns] for each in extra]
            if self.mode is True:
                parts = projection.solve(block, jumps)
                block, jumps = projection.add(block, jumps, parts)
                further = [each.direct[:, columns] + each.through_part(parts) for each in extra]
            block = self.rows(block, jumps)
            if len(block) + spare != len(jacobian):
                jacobian = block.new_empty((len(block) + spare, len(parameters)))
            jacobian[: len(block), columns] = block
            if further:
                jacobian[len(block) :, columns] = torch.cat(further)
        self.scratch = None if jacobian is storage else storage
        return jacobian

    def linearize(self, parameters: Tensor) -> Linearization:
        residual = self.residual(parameters)
        return Linearization(self.squared(residual), residual, self.jacobian(parameters))


def require_pure(name: str, space: TestSpace, hybrid: Mode) -> None:
    """Refuse a hybrid, or unknown constants, for a measurement that supports neither."""
    if hybrid:
        raise InputError(f"{name} measures a smooth network alone: pass hybrid=False")
    if space.compiled.problem.unknowns:
        raise InputError(f"{name} cannot fit unknown constants: use the default tests")
