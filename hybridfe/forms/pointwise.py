"""A problem's residual and tangent as dense arrays at points, with their constant part tabulated.

The residual is ∫ f₀·v + f₁·∇v. Its *flux* stacks f₀ and the entries of f₁ as *streams*, in the
shape (cells, streams, components, points). Its *tangent* is the flux's derivative by the unknown's
*jet*, which stacks the value and the gradient likewise. A tangent has the shape
(cells, test stream, trial stream, test component, trial component, points). The last axis has
length 1 where nothing varies within a cell. Signs are such that the principal part is positive.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
import ufl.classes as uc
from dolfinx import fem
from torch import Tensor

from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants, Reader
from hybridfe.forms.integrals import Integral, weak_facets
from hybridfe.forms.kernel import UNKNOWN
from hybridfe.forms.problem import BaseProblem
from hybridfe.mesh.cells import CellBatch, Cells


class _Parts(NamedTuple):
    """Integrals split into those whose integrand is constant on each cell, and the others."""

    constant: list[Integral]
    varying: list[Integral]


@dataclass(frozen=True)
class PointwiseForm:
    """A problem's flux and tangent, for evaluation on any batch of points.

    Terms that are constant on each cell are evaluated once, so hundreds of materials cost little.

    Attributes:
        residual: The integrals of the residual.
        jacobian: The integrals of the residual's derivative.
        sign: The sign that makes the principal part positive.
    """

    problem: BaseProblem
    cells: Cells
    residual: list[Integral]
    jacobian: list[Integral]
    sign: float

    @cached_property
    def varies(self) -> bool:
        """Whether the integrand of some cell integral varies within a cell."""
        return any(not each.on_facets for each in self._fluxes.varying + self._tangents.varying)

    @cached_property
    def has_varying_data(self) -> bool:
        """Whether an integrand holds anything that varies in a cell, beside u and normals."""
        terminals = (entry.terminal for each in self.residual for entry in each.kernel.inputs)
        return not all(
            each is UNKNOWN or isinstance(each, uc.FacetNormal) or self._is_constant(each)
            for each in terminals
        )

    @property
    def tangent_varies(self) -> bool:
        """Whether the tangent of some cell integral varies within a cell."""
        return not self.problem.linear or any(not each.on_facets for each in self._tangents.varying)

    @cached_property
    def weak(self) -> np.ndarray:
        """The (cell, facet) pairs whose terms hold gradients. Other facets have one stream."""
        return weak_facets(self.jacobian, self.cells)

    @cached_property
    def _fluxes(self) -> _Parts:
        if not self.problem.linear:
            return self._parted(self.residual)
        # The flux of a linear problem is only needed at u = 0.
        return self._parted([each for each in self.residual if not each.kernel.reads(UNKNOWN)])

    @cached_property
    def _tangents(self) -> _Parts:
        return self._parted(self.jacobian)

    def _parted(self, integrals: list[Integral]) -> _Parts:
        parts = _Parts([], [])
        for each in integrals:
            constant = all(self._is_constant(entry.terminal) for entry in each.kernel.inputs)
            (parts.constant if constant and not each.on_facets else parts.varying).append(each)
        return parts

    def _is_constant(self, terminal: Any) -> bool:
        """Tell whether a terminal is constant on each cell, and stays fixed during the solve."""
        if isinstance(terminal, fem.Function):
            return bool(terminal.ufl_element().embedded_superdegree == 0)
        fitted = any(terminal is unknown for unknown in self.problem.unknowns)
        return isinstance(terminal, fem.Constant | uc.CellDiameter) and not fitted

    @cached_property
    def _cell_fluxes(self) -> Tensor:
        return self._flux(self._fluxes.constant, Reader(self.cells.at_centres))

    @cached_property
    def _cell_tangents(self) -> Tensor:
        return self._tangent(self._tangents.constant, Reader(self.cells.at_centres))

    def flux(self, batch: CellBatch, state: Tensor | None, constants: Constants) -> Tensor:
        """Return the flux at the unknown's jets `state`; for a linear problem, at u = 0.

        `state` is shaped like a flux.
        """
        flux = self._flux(self._fluxes.varying, _reader(batch, state, constants))
        return flux if batch.rule.facet is not None else flux + self._cell_fluxes[batch.index]

    def tangent(self, batch: CellBatch, state: Tensor | None, constants: Constants) -> Tensor:
        """Return the tangent at the unknown's jets `state`, which are shaped like a flux."""
        tangent = self._tangent(self._tangents.varying, _reader(batch, state, constants))
        if batch.rule.facet is not None or not self._tangents.constant:
            return tangent
        return tangent + self._cell_tangents[batch.index]

    def _flux(self, integrals: list[Integral], reader: Reader) -> Tensor:
        return self.sign * self._dense(co.tangent_of(integrals, reader), reader.batch, 1)

    def _tangent(self, integrals: list[Integral], reader: Reader) -> Tensor:
        return self.dense_tangent(co.tangent_of(integrals, reader), reader.batch).mul_(self.sign)

    def dense_tangent(self, tangent: co.Tangent, batch: CellBatch) -> Tensor:
        """Return a sparse tangent as a dense array, without applying `sign`."""
        return self._dense(tangent, batch, 2).transpose(2, 3)

    def _dense(self, entries: co.Tangent, batch: CellBatch, arguments: int) -> Tensor:
        """Return sparse entries as an array with a stream and a component axis per argument."""
        entries = {key: _shrunk(values) for key, values in entries.items()}
        points = max((values.shape[-1] for values in entries.values() if values.ndim), default=1)
        has_gradients = batch.rule.facet is None or batch.pick(self.weak).any()
        streams = 1 + self.cells.dim * has_gradients
        shape = (streams, self.problem.space.dofmap.bs) * arguments
        dense = batch.x.new_zeros((len(batch.cells), *shape, points))
        for key, values in entries.items():
            dense.movedim(0, -2)[key] = values
        return dense


def applied(tangent: Tensor, jets: Tensor) -> Tensor:
    """Return the flux that a dense tangent gives for jets that are shaped like a flux."""
    cells, streams, _, components = tangent.shape[:4]
    if tangent.shape[-1] == 1:
        matrices = tangent[..., 0].transpose(2, 3).flatten(3).flatten(1, 2)
        return (matrices @ jets.flatten(1, 2)).unflatten(1, (streams, components))
    flux = jets.new_zeros((cells, streams, components, max(tangent.shape[-1], jets.shape[-1])))
    for stream, component in product(range(streams), range(components)):
        flux.addcmul_(tangent[:, :, stream, :, component], jets[:, stream, None, component, None])
    return flux


def _reader(batch: CellBatch, state: Tensor | None, constants: Constants) -> Reader:
    return Reader(batch, None if state is None else state.mT, constants)


def _shrunk(values: Tensor) -> Tensor:
    """Keep one value per cell if all its points agree, as with a switch that follows the mesh."""
    if values.ndim < 2 or values.shape[1] == 1:
        return values
    first = values[:, :1]
    return first if torch.equal(values, first.expand_as(values)) else values
