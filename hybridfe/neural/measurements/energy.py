"""The energy as the loss: Deep Ritz, and with Gauss–Newton the energy natural gradient.

For a residual R with a symmetric derivative, E(v) = ∫₀¹ R(t v; v) dt. The loss is 2 E(v). The rows
of the Jacobian are the tangents at the quadrature points, times a root of E's Hessian there.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.forms.coefficients import Tangent
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import Rule, gauss
from hybridfe.models.base import Functionals, Model, Points
from hybridfe.neural.measurements.weak import Mode, Tests, require_pure
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.neural.projection.weak import WeakForm, weak_form
from hybridfe.optimizers.base import Linearization, Objective, finite
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, summed

# A model meets the Dirichlet data if it is within this distance of them with all parameters 1.
MEETS_DATA = 1e-9
# The number of Gauss points in t, which is exact for nonlinearities up to degree 7.
PATH_POINTS = 4
# The most matrices in one call of `eigh`. cuSOLVER refuses batches of about twice as many.
MOST_BATCHED_EIGH = 2**14


@dataclass(frozen=True, kw_only=True)
class Energy(Tests):
    """The energy whose derivative is the residual, as the loss: the Deep Ritz method.

    The optimizer's metric is the energy's Hessian. The form must be symmetric and scalar, and the
    model must meet the Dirichlet data itself. Rounding errors in the energy limit the accuracy to
    about 1e-8.

    Args:
        rule: The quadrature points and weights on the reference cell. None takes the quadrature of
            the test space.
        degree: The degree of the test space, which sets the default quadrature and the error check.
            None chooses it.

    Raises:
        InputError: From `solve`, without `hybrid=False`; if the form is not scalar, symmetric and
            positive; with observations, point loads or unknown constants; or if the model misses
            the Dirichlet data.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.Energy()
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, hybrid=False, tol=1e-2).converged
        True
    """

    rule: tuple[ArrayLike, ArrayLike] | None = None

    def objective(self, space: TestSpace, model: Model, hybrid: Mode) -> Objective:
        """Return twice the model's energy as an objective, or refuse an unsuitable problem."""
        require_pure("Energy", space, hybrid)
        compiled = space.compiled
        cells = space.compiled.cells
        further = compiled.problem.observations or len(compiled.loads.points)
        if not space.norm.symmetric or compiled.components > 1 or further:
            raise InputError(
                "Energy needs a scalar, symmetric, positive form, and no observation or point load"
            )
        trace = space.trace
        values = trace.values(model.jets(space.galerkin.new_ones(model.size), trace.points, 0))
        missed = (values * trace.is_fixed - trace.data).abs() > MEETS_DATA
        if not compiled.floating and anywhere(compiled.comm, missed.any()):
            raise InputError(
                "Energy has no boundary rows: it needs zero Dirichlet data and a boundary_factor"
            )
        if self.rule is None:
            return _EnergyObjective(space.form, model)
        points, weights = (np.asarray(part, dtype=float) for part in self.rule)
        inside = cells.batches(cells.all, Rule(points.reshape(len(weights), cells.dim), weights))
        on_facets = (batch for batch in space.form.batches if batch.rule.facet is not None)
        return _EnergyObjective(weak_form(compiled, chain(inside, on_facets)), model)


class _EnergyObjective(Objective):
    """The loss 2 E(v), which has a gradient and a Gauss–Newton metric, but no residual."""

    def __init__(self, form: WeakForm, model: Model) -> None:
        self.comm = form.compiled.comm
        self._form = form
        self._model = model
        count = 1 if form.compiled.has_fixed_operator else PATH_POINTS
        self._path = list(zip(*gauss(count), strict=True))

    def _jets(self, parameters: Tensor) -> list[Tensor]:
        return [self._model.jets(parameters, batch.points, 1) for batch in self._form.batches]

    def residual(self, parameters: Tensor) -> Tensor:
        raise InputError("the energy is no sum of squares: it has no residual")

    def loss(self, parameters: Tensor) -> float:
        return self.losses(parameters[None])[0]

    def losses(self, candidates: Tensor) -> list[float]:
        form = self._form
        jets = [self._model.jets_of_each(candidates, batch.points, 1) for batch in form.batches]
        total = candidates.new_zeros(len(candidates))
        for t, weight in self._path:
            fluxes = form.fluxes([t * v for v in jets], {})
            for batch, flux, v in zip(form.batches, fluxes, jets, strict=True):
                density = (flux * v).sum(dim=(2, 4))
                total += 2 * weight * (density * batch.weights).sum(dim=(1, 2))
        return finite(summed(self.comm, total))

    def linearize(self, parameters: Tensor) -> Linearization:
        form = self._form
        model = self._model
        jets = self._jets(parameters)
        gradient = torch.zeros_like(parameters)
        none = parameters.new_zeros((0, len(parameters)))
        rows = []
        fluxes = form.fluxes(jets, {})
        tangents = form.tangents(jets, {})
        for batch, flux, tangent in zip(form.batches, fluxes, tangents, strict=True):
            weighted = (flux * batch.weights[:, None, :, None])[..., None]
            weights = dict(enumerate(weighted.unbind(1)))
            gradient += model.measure(parameters, batch.points, weights).sum(dim=(0, 1))
            if tangent:
                roots = _hessian_roots(batch, tangent)
                rows.append(model.measure(parameters, _singly(batch.points), roots).flatten(0, 1))
        jacobian = rows[0] if len(rows) == 1 else torch.cat([none, *rows])  # a copy takes seconds
        unused = jacobian.new_zeros(len(jacobian))
        return Linearization(self.loss(parameters), unused, jacobian, summed(self.comm, gradient))


def _hessian_roots(batch: CellBatch, tangent: Tangent) -> Functionals:
    """Return the root of the positive part of E's Hessian, with each point as its own group."""
    streams = sorted({key[0] for key in tangent})
    hessian = batch.x.new_zeros((*batch.weights.shape, len(streams), len(streams)))
    for (test, _, trial, _), values in tangent.items():
        hessian[..., streams.index(test), streams.index(trial)] = values * batch.weights
    parts = map(torch.linalg.eigh, hessian.flatten(0, 1).split(MOST_BATCHED_EIGH))
    spectrum, vectors = map(torch.cat, zip(*parts, strict=True))
    root = vectors * spectrum.clamp(min=0).sqrt()[:, None]
    return {own: root[:, None, None, row] for row, own in enumerate(streams)}


def _singly(points: Points) -> Points:
    """Regroup points so that each is a group of its own."""
    count = points.x.shape[1]
    centres = points.centres.repeat_interleave(count, 0)
    return Points(points.x.flatten(0, 1)[:, None], points.regions.repeat(count), centres)
