"""A problem's residual and tangent as dense arrays at points, with their constant part tabulated.

The residual is ∫ f₀·v + f₁·∇v. Its *flux* stacks f₀ and f₁ as streams, in the shape
(cells, streams, components, points). Its *tangent* is the derivative by the jet of the unknown:
(cells, test stream, trial stream, test component, trial component, points). The last axis has
length 1 where nothing varies within a cell. Signs are such that the principal part is positive.
"""

from typing import Any

import torch
import ufl.classes as uc
from dolfinx import fem
from torch import Tensor

from hybridfe.fe import coefficients as co
from hybridfe.fe.cells import Patch
from hybridfe.fe.evaluate import Reader
from hybridfe.fe.forms import Term
from hybridfe.fe.program import UNKNOWN
from hybridfe.fe.setting import Setting
from hybridfe.fe.weak import Constants


class PointwiseForm:
    """Terms that are constant on each cell are evaluated once: hundreds of materials cost little.

    Attributes:
        varies: Whether any term of the cells is not constant on each.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        cells = setting.cells
        sources = setting.sources
        if setting.problem.linear:  # the flux is only needed at u = 0
            sources = [term for term in sources if not _holds_unknown(term)]
        self._sources = [term for term in sources if not self._is_constant(term)]
        self._tangents = [term for term in setting.tangents if not self._is_constant(term)]
        self.varies = any(not term.on_facets for term in self._sources + self._tangents)
        if cells.count:
            centres = Reader(cells.at_centres)
            self._cell_fluxes = self._flux(list(filter(self._is_constant, sources)), centres)
            constant = list(filter(self._is_constant, setting.tangents))
            self._cell_tangents = self._tangent(constant, centres)

    def _is_constant(self, term: Term) -> bool:
        def constant(terminal: Any) -> bool:
            if isinstance(terminal, fem.Function):
                return bool(terminal.ufl_element().embedded_superdegree == 0)
            fitted = any(terminal is unknown for unknown in self._setting.problem.unknowns)
            return isinstance(terminal, fem.Constant | uc.CellDiameter) and not fitted

        return not term.on_facets and all(constant(leaf.terminal) for leaf in term.program.leaves)

    def flux(self, patch: Patch, state: Tensor | None, constants: Constants) -> Tensor:
        """At the unknown's jets `state`, shaped like a flux. For a linear problem, at zero."""
        flux = self._flux(self._sources, _reader(patch, state, constants))
        return flux if patch.rule.facet is not None else flux + self._cell_fluxes[patch.index]

    def tangent(self, patch: Patch, state: Tensor | None, constants: Constants) -> Tensor:
        tangent = self._tangent(self._tangents, _reader(patch, state, constants))
        if patch.rule.facet is not None:
            return tangent
        return tangent + self._cell_tangents[patch.index]

    def _flux(self, terms: list[Term], reader: Reader) -> Tensor:
        shape = (self._streams(reader.patch), self._setting.components)
        return self._dense(co.tangent_of(terms, reader), shape, reader.patch)

    def _tangent(self, terms: list[Term], reader: Reader) -> Tensor:
        shape = (self._streams(reader.patch), self._setting.components)
        tangent = self._dense(co.tangent_of(terms, reader), shape + shape, reader.patch)
        return tangent.transpose(2, 3)

    def _streams(self, patch: Patch) -> int:
        return 1 + patch.owner.dim if patch.rule.facet is None else 1

    def _dense(self, entries: co.Tangent, shape: tuple[int, ...], patch: Patch) -> Tensor:
        entries = {key: _shrunk(values) for key, values in entries.items()}
        points = max((values.shape[-1] for values in entries.values() if values.ndim), default=1)
        dense = patch.x.new_zeros((len(patch.cells), *shape, points))
        for key, values in entries.items():
            dense.movedim(0, -2)[key] = self._setting.sign * values
        return dense


def _holds_unknown(term: Term) -> bool:
    return any(leaf.terminal is UNKNOWN for leaf in term.program.leaves)


def _reader(patch: Patch, state: Tensor | None, constants: Constants) -> Reader:
    return Reader(patch, None if state is None else state.mT, constants)


def _shrunk(values: Tensor) -> Tensor:
    """One value for each cell if all its points agree, as with a switch that follows the mesh."""
    if values.ndim < 2 or values.shape[1] == 1:
        return values
    first = values[:, :1]
    return first if torch.equal(values, first.expand_as(values)) else values
