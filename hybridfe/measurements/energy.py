"""The energy as the loss: Deep Ritz, and with Gauss–Newton the energy natural gradient."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.rules import Rule, gauss
from hybridfe.fe.testspace import TestSpace
from hybridfe.fe.weak import WeakForm
from hybridfe.measurements.weak import Mode, Tests, require_pure
from hybridfe.models.base import Model, Points
from hybridfe.optimizers.base import Linearization, Objective, finite
from hybridfe.parallel import anywhere, summed


@dataclass(frozen=True, kw_only=True)
class Energy(Tests):
    """Minimize the energy whose derivative is the residual, with its Hessian as the metric.

    The form must be symmetric and scalar, and the model must meet the Dirichlet data itself.
    Rounding errors in the energy limit the accuracy to about 1e-8.

    Args:
        rule: Reference points and weights for every cell. None takes the test space's quadrature.
    """

    rule: tuple[ArrayLike, ArrayLike] | None = None

    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> Objective:
        require_pure("Energy", space, hybrid)
        setting, cells = space.setting, space.setting.cells
        if (
            not space.symmetric
            or setting.components > 1
            or setting.problem.observations
            or len(setting.load_points)
        ):
            raise InputError(
                "Energy needs a scalar, symmetric, positive form, and no observation or point load"
            )
        probe = model.jets(space.galerkin.new_ones(model.size), space.trace.points, 0)
        if not setting.floating and anywhere(
            setting.comm,
            (space.trace.values(probe) * space.trace.is_fixed - space.trace.data)
            .abs()
            .gt(1e-9)
            .any(),
        ):
            raise InputError(
                "Energy has no boundary rows: it needs zero Dirichlet data and a boundary_factor"
            )
        form = space.form
        if self.rule is not None:
            points, weights = (np.asarray(part, dtype=float) for part in self.rule)
            inner = cells.patches(cells.all, Rule(points.reshape(len(weights), cells.dim), weights))
            form = WeakForm(
                setting, [*inner, *(p for p in form.patches if p.rule.facet is not None)]
            )
        return _EnergyObjective(form, model)


class _EnergyObjective(Objective):
    """The loss is 2 E(v), with E(v) = ∫₀¹ R(t v)(v) dt for the residual R."""

    def __init__(self, form: WeakForm, model: Model) -> None:
        self.comm, self._form, self._model = form.setting.comm, form, model
        self._path = list(zip(*gauss(1 if form.setting.frozen else 4), strict=True))

    def _jets(self, parameters: Tensor) -> list[Tensor]:
        return [self._model.jets(parameters, patch.points, 1) for patch in self._form.patches]

    def residual(self, parameters: Tensor) -> Tensor:
        raise InputError("the energy is no sum of squares: it has no residual")

    def loss(self, parameters: Tensor) -> float:
        return self.losses(parameters[None])[0]

    def losses(self, candidates: Tensor) -> list[float]:
        form = self._form
        jets = [self._model.jets_of_each(candidates, patch.points, 1) for patch in form.patches]
        total = candidates.new_zeros(len(candidates))
        for t, weight in self._path:
            fluxes = form.fluxes([t * v for v in jets], {})
            for patch, flux, v in zip(form.patches, fluxes, jets, strict=True):
                total += 2 * weight * ((flux * v).sum(dim=(2, 4)) * patch.weights).sum(dim=(1, 2))
        return finite(summed(self.comm, total))

    def linearize(self, parameters: Tensor) -> Linearization:
        form, model, jets = self._form, self._model, self._jets(parameters)
        gradient, rows = torch.zeros_like(parameters), [parameters.new_zeros((0, len(parameters)))]
        for patch, flux, tangent in zip(
            form.patches, form.fluxes(jets, {}), form.tangents(jets, {}), strict=True
        ):
            weighted = (flux * patch.weights[:, None, :, None])[..., None]
            gradient += model.measure(
                parameters, patch.points, dict(enumerate(weighted.unbind(1)))
            ).sum(dim=(0, 1))
            streams = sorted({key[0] for key in tangent})
            if not streams:
                continue
            hessian = patch.x.new_zeros((*patch.weights.shape, len(streams), len(streams)))
            for (test, _, trial, _), values in tangent.items():
                hessian[..., streams.index(test), streams.index(trial)] = values * patch.weights
            spectrum, vectors = torch.linalg.eigh(hessian.flatten(0, 1))
            root = vectors * spectrum.clamp(min=0).sqrt()[:, None]
            count, groups = patch.x.shape[1], patch.points
            single = Points(
                patch.x.flatten(0, 1)[:, None],
                groups.regions.repeat(count),
                groups.centres.repeat_interleave(count, 0),
            )
            weights = {s: root[:, None, None, i] for i, s in enumerate(streams)}
            rows.append(model.measure(parameters, single, weights).flatten(0, 1))
        jacobian = torch.cat(rows)
        unused = jacobian.new_zeros(len(jacobian))
        return Linearization(self.loss(parameters), unused, jacobian, summed(self.comm, gradient))
