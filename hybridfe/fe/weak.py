"""A weak form on a quadrature: cellwise residual vectors and matrices, for any trial function."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from hybridfe.fe import coefficients as co
from hybridfe.fe.cells import Patch
from hybridfe.fe.coefficients import Tangent
from hybridfe.fe.evaluate import Reader
from hybridfe.fe.setting import Setting, require_finite
from hybridfe.fe.space import Space
from hybridfe.models.base import Functionals
from hybridfe.parallel import together

type Constants = Mapping[Any, Tensor]


def moments(space: Space, patch: Patch, flux: Tensor) -> Tensor:
    """∫ f₀·z + f₁·∇z for each basis function z of each cell of the patch."""
    weighted = flux * patch.weights[:, None, :, None]
    reference = torch.zeros_like(weighted)
    reference[:, 0] = weighted[:, 0]
    for axis, column in enumerate(patch.inverse.unbind(3)):
        reference[:, 1:].addcmul_(column.transpose(1, 2)[..., None], weighted[:, 1 + axis, None])
    return (space.table(patch.rule).flatten(1, 2).mT @ reference.flatten(1, 2)).flatten(1)


def functionals(
    space: Space, patch: Patch, tangent: Tangent, basis: Tensor | None = None
) -> Functionals:
    """The weights that turn the jets of a function u into a(u, z), for each basis function z."""
    basis = patch.to_physical(space.table(patch.rule)) if basis is None else basis
    cells, _, points, size = basis.shape
    weights: Functionals = {}
    for (test, i, trial, j), values in tangent.items():
        if trial not in weights:
            weights[trial] = basis.new_zeros(
                (cells, points, space.components, size, space.components)
            )
        weights[trial][:, :, j, :, i].addcmul_(basis[:, test], (values * patch.weights)[..., None])
    return {trial: array.flatten(3) for trial, array in weights.items()}


class WeakForm:
    """States, fluxes and tangents are lists with one entry for each of the `patches`."""

    def __init__(self, setting: Setting, patches: Iterable[Patch]) -> None:
        self.setting, self.patches = setting, list(patches)
        self._loads: list[Tensor] = []
        self._tangents: list[Tangent] = []
        if setting.frozen:
            with together(setting.comm):
                for patch in self.patches:
                    reader = Reader(patch)
                    load = co.flux_of(setting.sources, reader, setting.components)
                    require_finite(patch, "the load or a coefficient", load.sum(dim=(1, 3)))
                    self._loads.append(load)
                    self._tangents.append(co.tangent_of(setting.tangents, reader))

    def fluxes(self, states: list[Tensor] | None, constants: Constants) -> list[Tensor]:
        """The fluxes of the residual for a function with these jets; None stands for zero."""
        setting = self.setting
        if not setting.frozen:
            readers = self._readers(states, constants)
            return [co.flux_of(setting.sources, reader, setting.components) for reader in readers]
        if states is None:
            return self._loads
        parts = zip(self._tangents, states, self._loads, strict=True)
        return [co.apply(tangent, state).add_(load) for tangent, state, load in parts]

    def tangents(self, states: list[Tensor] | None, constants: Constants) -> list[Tangent]:
        if self.setting.frozen:
            return self._tangents
        return [co.tangent_of(self.setting.tangents, r) for r in self._readers(states, constants)]

    def _readers(self, states: list[Tensor] | None, constants: Constants) -> Iterable[Reader]:
        for number, patch in enumerate(self.patches):
            yield Reader(patch, None if states is None else states[number], constants)

    def _zeros(self, *shape: int) -> Tensor:
        return self.setting.guess.new_zeros((self.setting.cells.count, *shape))

    def vector(self, space: Space, fluxes: list[Tensor], *, point_loads: bool = True) -> Tensor:
        """The unassembled residual vector, of shape (cells, width)."""
        vector = self._zeros(space.width)
        for patch, flux in zip(self.patches, fluxes, strict=True):
            vector.index_add_(0, patch.index, moments(space, patch, flux))
        loaded, values = self.setting.load_patch, self.setting.load_values
        if point_loads and loaded is not None and values is not None:
            basis = space.table(loaded.rule)[:, 0, 0, :, None]
            vector.index_add_(0, loaded.index, -(basis * values[:, None]).flatten(1))
        return vector

    def matrices(self, test: Space, trial: Space, tangents: list[Tangent]) -> Tensor:
        """The cell matrices, of shape (cells, test width, trial width)."""
        matrices = self._zeros(test.width, trial.element.dim, trial.components)
        for patch, tangent in zip(self.patches, tangents, strict=True):
            if not tangent:
                continue
            basis = patch.to_physical(trial.table(patch.rule))
            weights = functionals(test, patch, tangent, basis if test is trial else None)
            block = sum(basis[:, s].mT @ array.flatten(2) for s, array in weights.items())
            assert isinstance(block, Tensor)
            block = block.unflatten(2, (trial.components, test.width)).permute(0, 3, 1, 2)
            matrices.index_add_(0, patch.index, block)
        return matrices.flatten(2)

    def energy(self, tangents: list[Tangent], states: list[Tensor]) -> float:
        """The quadratic form with these coefficients, at a function with these jets."""
        parts = zip(self.patches, tangents, states, strict=True)
        local = sum(
            float((co.apply(tangent, state) * state).sum(dim=(1, 3)).mul(patch.weights).sum())
            for patch, tangent, state in parts
        )
        return float(self.setting.comm.allreduce(local))
