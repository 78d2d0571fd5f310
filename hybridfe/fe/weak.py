"""A weak form on a quadrature: cellwise residual vectors and matrices, for any trial function."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from hybridfe.fe import coefficients as co
from hybridfe.fe.cells import Patch
from hybridfe.fe.coefficients import Tangent
from hybridfe.fe.evaluate import Reader
from hybridfe.fe.rules import Rule
from hybridfe.fe.setting import Setting, require_finite
from hybridfe.fe.space import Space
from hybridfe.models.base import Functionals
from hybridfe.parallel import to_tensor, together

type Constants = Mapping[Any, Tensor]


class TestBasis(Protocol):
    components: int

    def table(self, rule: Rule) -> Tensor: ...


def moments(space: TestBasis, patch: Patch, flux: Tensor) -> Tensor:
    """∫ f₀·z + f₁·∇z for each basis function z of each cell of the patch."""
    weighted = flux * patch.weights[:, None, :, None]
    reference = torch.zeros_like(weighted)
    reference[..., 0, :, :] = weighted[..., 0, :, :]
    for axis, column in enumerate(patch.inverse.unbind(3)):
        reference[..., 1:, :, :].addcmul_(column.mT[..., None], weighted[..., 1 + axis, None, :, :])
    table = space.table(patch.rule).flatten(1, 2)
    return (reference.flatten(-3, -2).mT @ (table[0] if len(table) == 1 else table)).mT.flatten(-2)


def functionals(
    space: TestBasis, patch: Patch, tangent: Tangent, basis: Tensor | None = None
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


def _by_points(test: Space, trial: Space, patch: Patch, tangent: Tangent) -> Tensor:
    """Cell matrices of shape (cells, test width, trial nodes, components)."""
    basis = patch.to_physical(trial.table(patch.rule))
    weights = functionals(test, patch, tangent, basis if test is trial else None)
    parts = [basis[:, s].mT @ array.flatten(2) for s, array in weights.items()]
    block = torch.stack(parts).sum(dim=0)
    return block.unflatten(2, (trial.components, test.width)).permute(0, 3, 1, 2)


def _from_reference(test: Space, trial: Space, patch: Patch, tangent: Tangent) -> Tensor:
    """The same for affine cells and constant coefficients, from reference integrals."""
    cells, _, dim = patch.x.shape
    reference = to_tensor(patch.rule.weights, patch.x.device)
    integrals = torch.einsum(
        "sqa,tqb->stab", test.table(patch.rule)[0] * reference[:, None], trial.table(patch.rule)[0]
    )
    physical = patch.x.new_zeros((cells, 1 + dim, test.components, 1 + dim, test.components))
    for (s, i, t, j), values in tangent.items():
        physical[:, s, i, t, j] = (values * patch.weights[:, -1:] / reference[-1])[:, 0]
    chain = patch.x.new_zeros((cells, 1 + dim, 1 + dim))
    chain[:, 0, 0], chain[:, 1:, 1:] = 1, patch.inverse[:, 0]
    mapped = torch.einsum("gus,gsitj,gvt->gijuv", chain, physical, chain)
    return torch.einsum("gijuv,uvab->gaibj", mapped, integrals).flatten(1, 2)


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

    def slopes(self, states: list[Tensor] | None, fitted: Tensor) -> Iterator[list[Tensor]]:
        """The derivatives of the fluxes by each parameter of the unknown constants."""

        def fluxes(own: Tensor) -> list[Tensor]:
            return self.fluxes(states, self.setting.unknowns.values(own))

        for direction in torch.ones_like(fitted).diag():
            yield (
                torch.func.jvp(fluxes, (fitted.clone(),), (direction.clone(),))[1]
                if self.patches
                else []
            )

    def _readers(self, states: list[Tensor] | None, constants: Constants) -> Iterable[Reader]:
        for number, patch in enumerate(self.patches):
            yield Reader(patch, None if states is None else states[number], constants)

    def vector(
        self,
        space: Space,
        fluxes: list[Tensor],
        *,
        point_loads: bool = True,
        batch: tuple[int, ...] = (),
    ) -> Tensor:
        """The unassembled residual vector, of shape (cells, width) after the `batch` axes."""
        vector = self.setting.guess.new_zeros((*batch, *space.dofs.shape))
        for patch, flux in zip(self.patches, fluxes, strict=True):
            vector.index_add_(-2, patch.index, moments(space, patch, flux))
        loaded, values = self.setting.load_patch, self.setting.load_values
        if point_loads and loaded is not None and values is not None:
            basis = space.table(loaded.rule)[:, 0, 0, :, None]
            vector.index_add_(
                -2, loaded.index, -(basis * values[:, None]).flatten(1).expand(*batch, -1, -1)
            )
        return vector

    def matrices(self, test: Space, trial: Space, tangents: list[Tangent]) -> Tensor:
        """The cell matrices, of shape (cells, test width, trial width)."""
        matrices = self.setting.guess.new_zeros(
            (len(test.dofs), test.width, trial.element.dim, trial.components)
        )
        for patch, tangent in zip(self.patches, tangents, strict=True):
            if tangent:
                constant = patch.inverse.shape[1] == 1 and all(
                    v.shape[-1:] in ((), (1,)) for v in tangent.values()
                )
                many = len(patch.cells) > 8  # else the reference integrals cost more than they save
                assemble = _from_reference if constant and many else _by_points
                matrices.index_add_(0, patch.index, assemble(test, trial, patch, tangent))
        return matrices.flatten(2)

    def energy(self, tangents: list[Tangent], states: list[Tensor]) -> float:
        """The quadratic form with these coefficients, at a function with these jets."""
        parts = zip(self.patches, tangents, states, strict=True)
        local = sum(
            float((co.apply(tangent, state) * state).sum(dim=(1, 3)).mul(patch.weights).sum())
            for patch, tangent, state in parts
        )
        return float(self.setting.comm.allreduce(local))
