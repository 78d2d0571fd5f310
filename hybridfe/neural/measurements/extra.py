"""Rows that stand beside those of the tests: observed values, and the small scales at vertices.

Their derivative has two parts: that at a fixed compensator w_n, and that through w_n.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.space import Space
from hybridfe.forms.inverse.observations import observed
from hybridfe.mesh.cells import CellBatch
from hybridfe.models.base import Model
from hybridfe.neural.projection.vertex_tests import VertexTests
from hybridfe.neural.projection.weak import functionals, moments
from hybridfe.runtime.parallel import to_tensor


class ExtraJacobian(NamedTuple):
    """The derivative of some extra rows, in two parts.

    `direct` is the derivative at a fixed w_n, (rows, parameters). `through_part` maps derivatives
    of w_n, (cells, width, columns), to the derivatives of the rows that they cause.
    """

    direct: Tensor
    through_part: Callable[[Tensor], Tensor]


class ExtraRows(Protocol):
    """Rows of the least-squares problem beside those of the tests.

    `parameters` are the model's and then the unknown constants'. `part` is w_n, cell by cell.
    """

    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor: ...

    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> ExtraJacobian: ...


def _part_values(space: Space, batch: CellBatch, parts: Tensor) -> Tensor:
    """Evaluate functions of V_n at one point in each group: (points, components, columns)."""
    nodal = parts[batch.index].unflatten(1, (space.element.dim, space.components))
    return torch.einsum("pb,pbck->pck", space.table(batch.rule)[:, 0, 0], nodal)


def _values(
    space: Space, batch: CellBatch, model: Model, parameters: Tensor, part: Tensor
) -> Tensor:
    """Evaluate the trial function at one point in each group, giving (points, components)."""
    neural = model.jets(parameters[: model.size], batch.points, 0)[:, 0, 0]
    return neural + _part_values(space, batch, part[..., None])[..., 0]


def _value_tangents(space: Space, batch: CellBatch, model: Model, parameters: Tensor) -> Tensor:
    """Differentiate point values of u at a fixed w_n, giving (points, components, parameters)."""
    identity = parameters.new_ones(space.components).diag().expand(len(batch.cells), 1, -1, -1)
    tangents = model.measure(parameters[: model.size], batch.points, {0: identity})
    return torch.nn.functional.pad(tangents, (0, len(parameters) - model.size))


@dataclass(frozen=True)
class ObservationRows:
    """The rows weight · (u(x_i) − y_i) at this rank's points; `data` is y, (points, components)."""

    space: Space
    batch: CellBatch
    data: Tensor
    weight: float

    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        values = _values(self.space, self.batch, model, parameters, part)
        return self.weight * (values - self.data).flatten()

    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> ExtraJacobian:
        def through_part(parts: Tensor) -> Tensor:
            return self.weight * _part_values(self.space, self.batch, parts).flatten(0, 1)

        tangents = _value_tangents(self.space, self.batch, model, parameters)
        return ExtraJacobian(self.weight * tangents.flatten(0, 1), through_part)


def observation_rows(compiled: CompiledProblem) -> list[ExtraRows]:
    """Return the rows of each set of observations, in the units of an energy norm. Collective."""
    cells = compiled.cells
    rows: list[ExtraRows] = []
    for each in compiled.problem.observations:
        held, values = observed(cells, each, compiled.components)
        batch = cells.scattered(held.cells, held.reference)
        data = to_tensor(values[held.rows], cells.device)
        weight = each.weight * (compiled.screening * compiled.volume / held.total) ** 0.5
        rows.append(ObservationRows(compiled.space, batch, data, weight))
    return rows


@dataclass(frozen=True)
class VertexRows:
    """The rows of the small-scale `tests` at singular vertices."""

    tests: VertexTests

    def _states(self, model: Model, parameters: Tensor, part: Tensor) -> list[Tensor]:
        form = self.tests.form
        own = parameters[: model.size]
        space = form.compiled.space
        return [model.jets(own, b.points, 1) + space.jets(part, b) for b in form.batches]

    def _moments(self, fluxes: list[Tensor]) -> list[Tensor]:
        pairs = zip(self.tests.form.batches, fluxes, strict=True)
        return [moments(self.tests.basis, batch, flux)[..., None] for batch, flux in pairs]

    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        form = self.tests.form
        edges = self.tests.edges
        constants = form.compiled.unknowns.values(parameters[model.size :])
        fluxes = form.fluxes(self._states(model, parameters, part), constants)
        mismatch = _values(form.compiled.space, edges.batch, model, parameters, part) - edges.data
        return self.tests.rows(self._moments(fluxes), mismatch[..., None])[:, 0]

    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> ExtraJacobian:
        """Return the derivative of the rows, at a fixed w_n and through w_n.

        Both parts contract the same functionals: one with the model's tangents, and the other with
        V_n's basis.
        """
        tests = self.tests
        form = self.tests.form
        compiled = form.compiled
        space = form.compiled.space
        own, fitted = compiled.unknowns.split(parameters)
        states = None if compiled.has_fixed_operator else self._states(model, parameters, part)
        tangents = form.tangents(states, compiled.unknowns.values(fitted))
        by_constants = [self._moments(slopes) for slopes in form.slopes(states, fitted)]
        blocks = []
        couplings = []
        for batch, tangent, *columns in zip(form.batches, tangents, *by_constants, strict=True):
            # A load on a facet has no tangent, but its rows are still there.
            weights = functionals(tests.basis, batch, tangent or {(0, 0, 0, 0): own.new_zeros(())})
            blocks.append(torch.cat([model.measure(own, batch.points, weights), *columns], dim=2))
            basis = batch.to_physical(space.table(batch.rule))
            streams = [torch.einsum("gqct,gqb->gtbc", w, basis[:, s]) for s, w in weights.items()]
            couplings.append(torch.stack(streams).sum(dim=0).flatten(2))

        def through_part(parts: Tensor) -> Tensor:
            pairs = zip(form.batches, couplings, strict=True)
            tested = [coupling @ parts[batch.index] for batch, coupling in pairs]
            return tests.rows(tested, _part_values(space, tests.edges.batch, parts))

        on_edges = _value_tangents(space, tests.edges.batch, model, parameters)
        return ExtraJacobian(tests.rows(blocks, on_edges), through_part)
