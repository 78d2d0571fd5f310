"""Rows for measured point values."""

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.locate import as_points, locate
from hybridfe.fe.setting import Setting
from hybridfe.models.base import Model
from hybridfe.parallel import to_tensor
from hybridfe.problem import Observations


class ObservationRows:
    """weight · (u(x_i) − y_i) at the points that this rank holds, in the units of an energy norm."""

    def __init__(self, setting: Setting, observations: Observations) -> None:
        cells, components = setting.cells, setting.components
        x = as_points(cells, observations.points)
        values = np.asarray(observations.values, dtype=float)
        if values.size != len(x) * components or not len(x):
            raise InputError(
                f"{len(x)} observed points need {components} value(s) each, not {values.size} in all"
            )
        if not np.isfinite(values).all() or not observations.weight > 0:
            raise InputError("observations must be finite, without NaN, and have a positive weight")
        held = locate(cells, x)
        self._patch = cells.scattered(held.cells, held.reference)
        self._values = to_tensor(values.reshape(-1, components)[held.rows], setting.device)
        self._basis = setting.space.table(self._patch.rule)[:, 0]
        self._components = components
        density = setting.least_conductivity * setting.volume / cells.diameter**2
        self._weight = observations.weight * (density / len(x)) ** 0.5

    def of_part(self, part: Tensor) -> Tensor:
        """The rows of columns of finite element functions, given as (cells, width, columns)."""
        nodal = part[self._patch.index].unflatten(1, (self._basis.shape[2], self._components))
        return self._weight * torch.einsum("pqb,pbck->pck", self._basis, nodal).flatten(0, 1)

    def residual(self, model: Model, parameters: Tensor) -> Tensor:
        values = model.jets(parameters, self._patch.points, 0)[:, 0, 0]
        return self._weight * (values - self._values).flatten()

    def jacobian(self, model: Model, parameters: Tensor) -> Tensor:
        identity = self._weight * self._values.new_ones(self._components).diag()
        weights = identity.expand(len(self._values), 1, -1, -1)
        return model.measure(parameters, self._patch.points, {0: weights}).flatten(0, 1)


def observation_rows(setting: Setting) -> list[ObservationRows]:
    return [ObservationRows(setting, each) for each in setting.problem.observations]
