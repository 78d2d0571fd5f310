"""Strong residuals at points: the measurements of a physics-informed neural network.

For the residual ∫ f₀·z + f₁·∇z, the rows are f₀ − div f₁ inside, u − g on Dirichlet facets, and
f₁·n plus the facet terms on the others. The loss is the mean square of each of the two sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.fe.boundary import Boundary
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.evaluate import Reader, compile_expression, values_of
from hybridfe.forms.kernel import Kernel
from hybridfe.forms.strong import strong_parts
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.locate import as_points, locate
from hybridfe.mesh.rules import facet_rule, facet_vertices
from hybridfe.models.base import Model
from hybridfe.neural.measurements.extra import ExtraRows, observation_rows
from hybridfe.neural.measurements.family import uniform_points
from hybridfe.neural.measurements.weak import Mode, Tests, require_pure
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.optimizers.base import Linearization, Objective, finite
from hybridfe.runtime.autograd import gradients_of
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, summed, to_tensor

# Kernels, each with its factor in each cell or on each (cell, facet) pair.
type Weighted = list[tuple[Kernel, np.ndarray]]

# The boundary gets BOUNDARY_DENSITY points for each point along one side of a lattice of the
# interior points. FACET_ORDERS bounds the number across each facet.
BOUNDARY_DENSITY = 4
FACET_ORDERS = (2, 30)
# The coefficients on the two sides of an interface are read BESIDE_INTERFACE inside their cells.
# They jump if they differ by more than the share COEFFICIENT_JUMP.
BESIDE_INTERFACE = 1e-9
COEFFICIENT_JUMP = 1e-6


@dataclass(frozen=True)
class _PointRows:
    """Rows at one point in each group: `weight` times a function of the jets up to an `order`.

    The function maps jets to values of shape (..., groups, 1, components).
    """

    batch: CellBatch
    order: int
    function: Callable[[Tensor], Tensor]
    weight: float


def _sum_of(kernels: Weighted, batch: CellBatch) -> Callable[[Tensor], Tensor]:
    """Return the weighted sum of some kernels on a batch, as a function of the unknown's jets."""
    factors = [to_tensor(batch.pick(where)[:, None, None], batch.x.device) for _, where in kernels]

    def total(jets: Tensor) -> Tensor:
        values = 0 * jets[..., 0, :, :]
        for (kernel, _), factor in zip(kernels, factors, strict=True):
            own = factor * values_of(kernel, Reader(batch, jets))
            values = values + torch.where(factor != 0, own, 0)
        return values

    return total


@dataclass(frozen=True)
class Collocation(Tests):
    """The strong residual at points as the loss, as in a physics-informed neural network.

    The loss is the mean squared residual inside the domain, plus that of the boundary conditions.

    Args:
        points: The coordinates of the interior points, or the number to draw uniformly.
        residual: The strong residual as a UFL expression in the trial function (or the unknown of a
            nonlinear problem). None derives it from the form.
        boundary: The residual of the natural boundary condition, as such an expression. None
            derives it from the form.
        seed: The seed of the random points.
        degree: The degree of the test space, which sets the error check. None chooses it.

    Raises:
        InputError: If `points` is a count below 1. From `solve`, without `hybrid=False`; with
            unknown constants, or line or point sources; or if a coefficient jumps between regions.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.Collocation(50)
        >>> hf.solve(problem, model=hf.Network((8,)), tests=tests, hybrid=False, tol=1e-2).converged
        True
    """

    points: int | ArrayLike = 4096
    residual: Any = None
    boundary: Any = None
    seed: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.points, Integral) and int(self.points) < 1:
            raise InputError(f"Collocation needs at least one point, not {self.points}")

    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> Objective:
        """Place the points, and return the objective of the strong residuals there."""
        compiled = space.compiled
        cells = space.compiled.cells
        _require_strong_form(compiled)
        require_pure("Collocation", space, hybrid)
        inside, natural = self._kernels(compiled)
        if isinstance(self.points, Integral):
            x = uniform_points(cells, int(self.points), np.random.default_rng(self.seed))
        else:
            x = as_points(cells, self.points)
        held = locate(cells, x)
        batch = cells.scattered(held.cells, held.reference)
        rows = [_PointRows(batch, 2, _sum_of(inside, batch), len(x) ** -0.5)]
        rows += _boundary_rows(compiled, natural, len(x))
        return _CollocationObjective(compiled, model, rows, observation_rows(compiled))

    def _kernels(self, compiled: CompiledProblem) -> tuple[Weighted, Weighted]:
        """Compile the strong residual inside the domain, and the one on the natural boundary."""
        cells = compiled.cells
        inside = []
        natural = []
        for integral in compiled.residual:
            parts = strong_parts(integral.integrand, cells.mesh, compiled.components)
            if integral.on_facets:
                natural.append((parts.value, integral.where))
            else:
                inside.append((parts.inside, integral.where))
                natural.append((parts.normal_flux, integral.where))

        def compiled_from(given: Any, derived: list[tuple[Any, np.ndarray]]) -> Weighted:
            pairs = derived if given is None else [(given, np.ones(cells.count))]
            unknown = compiled.problem.unknown
            return [(compile_expression(each, cells, unknown), where) for each, where in pairs]

        return compiled_from(self.residual, inside), compiled_from(self.boundary, natural)


def _require_strong_form(compiled: CompiledProblem) -> None:
    """Refuse the problems whose strong residual is no function. Collective."""
    if any(integral.interior for integral in compiled.residual) or len(compiled.loads.points):
        raise InputError(
            "a line or point source is a distribution, so the strong residual has no values "
            "there: use weak tests"
        )
    cells = compiled.cells
    owners, sides = np.nonzero(cells.differs_across(cells.regions))
    middles = facet_vertices(cells.type).mean(axis=1)[sides]
    tensors = compiled.tensors_at(cells.inside_from(owners, middles, BESIDE_INTERFACE))
    sizes = np.abs(tensors).sum(axis=(1, 2, 3, 4))
    facets = cells.facets[owners, sides]
    both = cells.facet_halo.sum(np.bincount(facets, sizes, cells.facet_halo.size).astype(float))
    if anywhere(cells.comm, not np.allclose(both[facets], 2 * sizes, COEFFICIENT_JUMP, 0)):
        raise InputError(
            "the coefficient jumps between regions, where the strong residual has no values: "
            "use weak tests"
        )


def _boundary_rows(compiled: CompiledProblem, natural: Weighted, inside: int) -> list[_PointRows]:
    """Return the rows of the boundary conditions, given the number of points `inside`."""
    cells = compiled.cells
    sides = cells.exterior | compiled.boundary.held
    facets = cells.comm.allreduce(int(sides.sum()))
    across = BOUNDARY_DENSITY * inside ** (1 / cells.dim) / facets ** (1 / max(1, cells.dim - 1))
    order = int(np.clip(across, *FACET_ORDERS))
    rows = []
    for facet in np.flatnonzero(sides.any(axis=0)).tolist():
        reference = facet_rule(cells.type, facet, order).points
        owners = np.flatnonzero(sides[:, facet])
        points = np.tile(reference, (len(owners), 1))
        batch = cells.scattered(owners.repeat(len(reference)), points, facet)
        condition = _condition(compiled.boundary, natural, batch)
        rows.append(_PointRows(batch, 1, condition, (facets * len(reference)) ** -0.5))
    return rows


def _condition(
    boundary: Boundary, natural: Weighted, batch: CellBatch
) -> Callable[[Tensor], Tensor]:
    """Return the boundary residual: u − g for fixed components, the flux balance for the others."""
    ruling = batch.pick(boundary.ruling)[:, None]
    fixed = to_tensor(ruling >= 0, batch.x.device)
    given = to_tensor(boundary.values_on(batch, ruling), batch.x.device)
    flux = _sum_of(natural if (ruling < 0).any() else [], batch)
    return lambda jets: torch.where(fixed, jets[..., 0, :, :] - given, flux(jets))


class _CollocationObjective(Objective):
    """The least-squares objective of strong residuals at points, and of any observations."""

    def __init__(
        self,
        compiled: CompiledProblem,
        model: Model,
        rows: list[_PointRows],
        observed: list[ExtraRows],
    ) -> None:
        self.comm = compiled.comm
        self._model = model
        self._rows = rows
        self._observed = observed
        self._no_part = torch.zeros_like(compiled.guess)
        if not observed:
            weights = [np.full(len(r.batch.cells) * compiled.components, r.weight) for r in rows]
            self.row_weights = to_tensor(np.concatenate(weights), compiled.device)

    def residual(self, parameters: Tensor) -> Tensor:
        parts = []
        for rows in self._rows:
            jets = self._model.jets(parameters, rows.batch.points, rows.order)
            parts.append(rows.weight * rows.function(jets).flatten())
        parts += [rows.residual(self._model, parameters, self._no_part) for rows in self._observed]
        return torch.cat(parts)

    def losses(self, candidates: Tensor) -> list[float]:
        if self._observed:
            return super().losses(candidates)
        total = candidates.new_zeros(len(candidates))
        for rows in self._rows:
            jets = self._model.jets_of_each(candidates, rows.batch.points, rows.order)
            total += (rows.weight * rows.function(jets)).square().sum(dim=(1, 2, 3))
        return finite(summed(self.comm, total))

    def linearize(self, parameters: Tensor) -> Linearization:
        model = self._model
        blocks = []
        for rows in self._rows:
            jets = model.jets(parameters, rows.batch.points, rows.order).detach().requires_grad_()
            # Points do not interact, so the gradient of a sum holds each point's own derivatives.
            sums = rows.weight * rows.function(jets).sum(dim=(0, 1))
            slopes = [gradients_of(each, [jets])[0] for each in sums]
            streams = enumerate(torch.stack(slopes, dim=4).unbind(1))
            weights = {number: own for number, own in streams if number == 0 or own.any()}
            blocks.append(model.measure(parameters, rows.batch.points, weights).flatten(0, 1))
        blocks += [r.jacobian(model, parameters, self._no_part).direct for r in self._observed]
        residual = self.residual(parameters)
        return Linearization(self.squared(residual), residual, torch.cat(blocks))
