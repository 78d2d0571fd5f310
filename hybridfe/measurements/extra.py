"""Rows that stand beside those of the tests: observed values, and the small scales at corners."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from hybridfe.fe.cells import Patch
from hybridfe.fe.setting import Setting
from hybridfe.fe.weak import functionals, moments
from hybridfe.fe.zoom import Zoom
from hybridfe.forms.observations import observed
from hybridfe.models.base import Model
from hybridfe.parallel import to_tensor
from hybridfe.problem import Observations


class ExtraRows(ABC):
    """`parameters` are the model's and then the unknown constants'; `part` is w_n, cell by cell."""

    setting: Setting

    @abstractmethod
    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor: ...

    @abstractmethod
    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        """The derivative at a fixed w_n."""

    @abstractmethod
    def of_part(self, parts: Tensor) -> Tensor:
        """After `jacobian`: the derivative along functions of V_n, as (cells, width, n)."""

    def _values(self, patch: Patch, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        neural = model.jets(parameters[: model.size], patch.points, 0)[:, 0, 0]
        return neural + self._part_values(patch, part[..., None])[..., 0]

    def _part_values(self, patch: Patch, parts: Tensor) -> Tensor:
        space = self.setting.space
        nodal = parts[patch.index].unflatten(1, (space.element.dim, space.components))
        return torch.einsum("pb,pbck->pck", space.table(patch.rule)[:, 0, 0], nodal)

    def _value_tangents(self, patch: Patch, model: Model, parameters: Tensor) -> Tensor:
        identity = (
            parameters.new_ones(self.setting.components).diag().expand(len(patch.cells), 1, -1, -1)
        )
        tangents = model.measure(parameters[: model.size], patch.points, {0: identity})
        return torch.nn.functional.pad(tangents, (0, len(parameters) - model.size))


class ObservationRows(ExtraRows):
    """weight · (u(x_i) − y_i) at this rank's points, in the units of an energy norm."""

    def __init__(self, setting: Setting, observations: Observations) -> None:
        self.setting, cells = setting, setting.cells
        held, values = observed(cells, observations, setting.components)
        self._patch = cells.scattered(held.cells, held.reference)
        self._data = to_tensor(values[held.rows], setting.device)
        density = setting.least_conductivity * setting.volume / cells.diameter**2
        self._weight = observations.weight * (density / held.total) ** 0.5

    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        return (
            self._weight
            * (self._values(self._patch, model, parameters, part) - self._data).flatten()
        )

    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        return self._weight * self._value_tangents(self._patch, model, parameters).flatten(0, 1)

    def of_part(self, parts: Tensor) -> Tensor:
        return self._weight * self._part_values(self._patch, parts).flatten(0, 1)


def observation_rows(setting: Setting) -> list[ExtraRows]:
    return [ObservationRows(setting, each) for each in setting.problem.observations]


class ZoomRows(ExtraRows):
    def __init__(self, zoom: Zoom) -> None:
        self.setting, self._zoom, self._form = zoom.setting, zoom, zoom.form

    def _states(self, model: Model, parameters: Tensor, part: Tensor) -> list[Tensor]:
        own, space = parameters[: model.size], self.setting.space
        return [model.jets(own, p.points, 1) + space.jets(part, p) for p in self._form.patches]

    def _tested(self, fluxes: list[Tensor]) -> list[Tensor]:
        return [
            moments(self._zoom, p, f)[..., None]
            for p, f in zip(self._form.patches, fluxes, strict=True)
        ]

    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        constants = self.setting.unknowns.values(parameters[model.size :])
        fluxes = self._form.fluxes(self._states(model, parameters, part), constants)
        mismatch = self._values(self._zoom.probes, model, parameters, part) - self._zoom.data
        return self._zoom.rows(self._tested(fluxes), mismatch[..., None])[:, 0]

    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        setting, form, fitted = self.setting, self._form, parameters[model.size :]
        states = None if setting.frozen else self._states(model, parameters, part)
        by_constants = [self._tested(slopes) for slopes in form.slopes(states, fitted)]
        blocks, self._couplings = [], []
        for n, (patch, tangent) in enumerate(
            zip(form.patches, form.tangents(states, setting.unknowns.values(fitted)), strict=True)
        ):
            # A load on a facet has no tangent, but its rows are still there.
            weights = functionals(self._zoom, patch, tangent or {(0, 0, 0, 0): part.new_zeros(())})
            measured = model.measure(parameters[: model.size], patch.points, weights)
            blocks.append(torch.cat([measured, *(tested[n] for tested in by_constants)], dim=2))
            basis = patch.to_physical(setting.space.table(patch.rule))
            streams = [torch.einsum("gqct,gqb->gtbc", w, basis[:, s]) for s, w in weights.items()]
            self._couplings.append(torch.stack(streams).sum(dim=0).flatten(2))
        return self._zoom.rows(blocks, self._value_tangents(self._zoom.probes, model, parameters))

    def of_part(self, parts: Tensor) -> Tensor:
        pairs = zip(self._form.patches, self._couplings, strict=True)
        return self._zoom.rows(
            [coupling @ parts[p.index] for p, coupling in pairs],
            self._part_values(self._zoom.probes, parts),
        )
