"""Strong residuals at points: the measurements of a physics-informed neural network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.cells import Patch
from hybridfe.fe.evaluate import Reader, compile_expression, values_of
from hybridfe.fe.locate import as_points, locate
from hybridfe.fe.program import Program
from hybridfe.fe.rules import facet_rule
from hybridfe.fe.setting import Setting
from hybridfe.fe.strong import strong_parts
from hybridfe.fe.testspace import TestSpace
from hybridfe.measurements.extra import observation_rows
from hybridfe.measurements.family import uniform_points
from hybridfe.measurements.weak import Mode, Tests, require_pure
from hybridfe.models.base import Model
from hybridfe.optimizers.base import Linearization, Objective, finite
from hybridfe.parallel import summed, to_tensor

type Terms = list[tuple[Program, np.ndarray]]  # an expression, and its weight in each group


@dataclass
class _PointRows:
    """A pointwise function of the model's jets, on a patch with one point in each group."""

    patch: Patch
    order: int
    function: Callable[[Tensor], Tensor]  # jets → (groups, 1, components)
    weight: float


def _sum_of(terms: Terms, patch: Patch) -> Callable[[Tensor], Tensor]:
    weighted = [
        (program, to_tensor(where[:, None, None], patch.x.device)) for program, where in terms
    ]
    return lambda jets: sum(
        (
            torch.where(w != 0, w * values_of(program, Reader(patch, jets)), 0)
            for program, w in weighted
        ),
        0 * jets[..., 0, :, :],
    )


@dataclass(frozen=True)
class Collocation(Tests):
    """The mean squared strong residual at points, plus that of the boundary conditions.

    Args:
        points: Their coordinates, or how many to draw uniformly.
        residual: The strong residual as a UFL expression in the trial function (or the unknown of
            a nonlinear problem). None derives it from the form.
        boundary: The same for the natural boundary.
        seed: Of the random points.
    """

    points: int | ArrayLike = 4096
    residual: Any = None
    boundary: Any = None
    seed: int = 0

    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> Objective:
        setting, cells = space.setting, space.setting.cells
        if any(term.interior for term in setting.sources) or len(setting.load_points):
            raise InputError(
                "a line or point source is a distribution, so the strong residual has no values "
                "there: use weak tests"
            )
        if setting.flux_jumps():
            raise InputError(
                "the coefficient jumps between regions, where the strong residual has no values: "
                "use weak tests"
            )
        require_pure("Collocation", space, hybrid)
        parts = [
            strong_parts(term.integrand, cells.mesh, setting.components) for term in setting.sources
        ]
        compile_ = partial(compile_expression, cells=cells, unknown=setting.problem.unknown)
        pairs = list(zip(setting.sources, parts, strict=True))
        everywhere = np.ones(cells.count)
        inner = (
            [(compile_(self.residual), everywhere)]
            if self.residual is not None
            else [(compile_(part[1]), term.where) for term, part in pairs if not term.on_facets]
        )
        outer = (
            [(compile_(self.boundary), everywhere)]
            if self.boundary is not None
            else [(compile_(part[0 if term.on_facets else 2]), term.where) for term, part in pairs]
        )
        if isinstance(self.points, int):
            x = uniform_points(cells, self.points, np.random.default_rng(self.seed))
        else:
            x = as_points(cells, self.points)
        held = locate(cells, x)
        patch = cells.scattered(held.cells, held.reference)
        rows = [
            _PointRows(
                patch, 2, _sum_of([(p, patch.pick(w)) for p, w in inner], patch), len(x) ** -0.5
            )
        ]
        return _CollocationObjective(setting, model, rows + _boundary_rows(setting, outer, len(x)))


def _boundary_rows(setting: Setting, natural: Terms, interior_count: int) -> list[_PointRows]:
    """u − g on Dirichlet facets, and the flux balance on the other boundary facets."""
    cells, boundary = setting.cells, setting.boundary
    sides = cells.exterior | (boundary.ruling >= 0).any(axis=2)
    facets = cells.comm.allreduce(int(sides.sum()))
    order = int(
        np.clip(
            4 * interior_count ** (1 / cells.dim) / facets ** (1 / max(1, cells.dim - 1)), 2, 30
        )
    )
    weight = (facets * len(facet_rule(cells.type, 0, order).points)) ** -0.5
    rows = []
    for facet, marked in enumerate(sides.T):
        reference, owners = facet_rule(cells.type, facet, order).points, np.flatnonzero(marked)
        if not len(owners):
            continue
        patch = cells.scattered(
            np.repeat(owners, len(reference)), np.tile(reference, (len(owners), 1)), facet
        )
        ruling = boundary.ruling[patch.cells, facet][:, None]
        data = boundary.values_on(patch, ruling)
        fixed, given = to_tensor(ruling >= 0, cells.device), to_tensor(data, cells.device)
        flux = _sum_of(
            [(p, patch.pick(w)) for p, w in natural] if (ruling < 0).any() else [], patch
        )

        def condition_of(
            jets: Tensor, fixed: Tensor = fixed, given: Tensor = given, flux: Any = flux
        ) -> Tensor:
            return torch.where(fixed, jets[..., 0, :, :] - given, flux(jets))

        rows.append(_PointRows(patch, 1, condition_of, weight))
    return rows


class _CollocationObjective(Objective):
    def __init__(self, setting: Setting, model: Model, rows: list[_PointRows]) -> None:
        self.comm, self._model, self._rows = setting.comm, model, rows
        self._observed, self._zero = observation_rows(setting), torch.zeros_like(setting.guess)
        if not self._observed:
            weights = [np.full(len(r.patch.cells) * setting.components, r.weight) for r in rows]
            self.row_weights = to_tensor(np.concatenate(weights), setting.device)

    def residual(self, parameters: Tensor) -> Tensor:
        model = self._model
        parts = [
            r.weight * r.function(model.jets(parameters, r.patch.points, r.order)).flatten()
            for r in self._rows
        ]
        return torch.cat(
            parts + [rows.residual(model, parameters, self._zero) for rows in self._observed]
        )

    def losses(self, candidates: Tensor) -> list[float]:
        if self._observed:
            return super().losses(candidates)
        total = candidates.new_zeros(len(candidates))
        for rows in self._rows:
            values = rows.function(
                self._model.jets_of_each(candidates, rows.patch.points, rows.order)
            )
            total += (rows.weight * values).square().sum(dim=(1, 2, 3))
        return finite(summed(self.comm, total))

    def linearize(self, parameters: Tensor) -> Linearization:
        model, blocks = self._model, []
        for rows in self._rows:
            jets = model.jets(parameters, rows.patch.points, rows.order).detach().requires_grad_()
            values = rows.weight * rows.function(jets)
            # Points do not interact, so the gradient of a sum holds each point's own derivatives.
            sums = values.sum(dim=(0, 1))
            slopes = torch.stack(
                [torch.autograd.grad(s, jets, retain_graph=True)[0] for s in sums], dim=4
            )
            weights = {s: w for s, w in enumerate(slopes.unbind(1)) if s == 0 or w.any()}
            blocks.append(model.measure(parameters, rows.patch.points, weights).flatten(0, 1))
        blocks += [rows.jacobian(model, parameters, self._zero) for rows in self._observed]
        residual = self.residual(parameters)
        return Linearization(self.squared(residual), residual, torch.cat(blocks))
