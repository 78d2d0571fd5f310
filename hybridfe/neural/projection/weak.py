"""A weak form on a quadrature: cellwise residual vectors and matrices, for any trial function.

The residual is R(u; z) = ∫ f₀·z + f₁·∇z, with the *flux* (f₀, f₁) as a function of u's jet. Its
*moments* are its values for the basis functions z of a cell.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.space import Space
from hybridfe.forms import coefficients as co
from hybridfe.forms.coefficients import Tangent
from hybridfe.forms.evaluate import Constants, Reader, require_finite
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import Rule
from hybridfe.models.base import Functionals
from hybridfe.runtime.parallel import to_tensor, together

# From this many cells on, integrals on the reference cell save more than they cost.
MANY_CELLS = 9


class TestBasis(Protocol):
    """Test functions that are known on the reference cell, as those of a `Space` are."""

    @property
    def components(self) -> int: ...

    def table(self, rule: Rule) -> Tensor: ...


def moments(space: TestBasis, batch: CellBatch, flux: Tensor) -> Tensor:
    """Integrate f₀·z + f₁·∇z for each basis function z, giving (..., cells, width).

    The flux has the shape (..., cells, 1 + dim, points, components).
    """
    weighted = flux * batch.weights[:, None, :, None]
    reference = torch.zeros_like(weighted)
    reference[..., 0, :, :] = weighted[..., 0, :, :]
    for axis, column in enumerate(batch.inverse.unbind(3)):
        reference[..., 1:, :, :].addcmul_(column.mT[..., None], weighted[..., 1 + axis, None, :, :])
    table = space.table(batch.rule).flatten(1, 2)
    if len(table) == 1:  # one large product is quicker than one for each cell
        table = table[0]
    tested = reference.flatten(-3, -2).mT @ table
    return tested.mT.flatten(-2)


def functionals(
    space: TestBasis, batch: CellBatch, tangent: Tangent, basis: Tensor | None = None
) -> Functionals:
    """Return the weights that turn the jets of u into a(u, z), for each basis function z."""
    basis = batch.to_physical(space.table(batch.rule)) if basis is None else basis
    cells, _, points, size = basis.shape
    weights: Functionals = {}
    for (test, i, trial, j), values in tangent.items():
        if trial not in weights:
            weights[trial] = basis.new_zeros(
                (cells, points, space.components, size, space.components)
            )
        weights[trial][:, :, j, :, i].addcmul_(basis[:, test], (values * batch.weights)[..., None])
    return {trial: array.flatten(3) for trial, array in weights.items()}


def _by_points(test: Space, trial: Space, batch: CellBatch, tangent: Tangent) -> Tensor:
    """Return cell matrices by quadrature, (cells, test width, trial nodes, components)."""
    basis = batch.to_physical(trial.table(batch.rule))
    weights = functionals(test, batch, tangent, basis if test is trial else None)
    parts = [basis[:, s].mT @ array.flatten(2) for s, array in weights.items()]
    block = torch.stack(parts).sum(dim=0)
    return block.unflatten(2, (trial.components, test.width)).permute(0, 3, 1, 2)


def _from_reference(test: Space, trial: Space, batch: CellBatch, tangent: Tangent) -> Tensor:
    """Return cell matrices from reference integrals, for affine cells and constant coefficients."""
    cells, _, dim = batch.x.shape
    reference = to_tensor(batch.rule.weights, batch.x.device)
    weighted = test.table(batch.rule)[0] * reference[:, None]
    integrals = torch.einsum("sqa,tqb->stab", weighted, trial.table(batch.rule)[0])
    physical = batch.x.new_zeros((cells, 1 + dim, test.components, 1 + dim, test.components))
    for (s, i, t, j), values in tangent.items():
        physical[:, s, i, t, j] = (values * batch.weights[:, -1:] / reference[-1])[:, 0]
    chain = batch.x.new_zeros((cells, 1 + dim, 1 + dim))
    chain[:, 0, 0] = 1
    chain[:, 1:, 1:] = batch.inverse[:, 0]
    mapped = torch.einsum("gus,gsitj,gvt->gijuv", chain, physical, chain)
    return torch.einsum("gijuv,uvab->gaibj", mapped, integrals).flatten(1, 2)


def weak_form(compiled: CompiledProblem, batches: Iterable[CellBatch]) -> "WeakForm":
    """Put the problem's form on some batches, evaluating a fixed operator only once. Collective."""
    batches = list(batches)
    loads = []
    tangents = []
    with together(compiled.comm):
        for batch in batches if compiled.has_fixed_operator else ():
            reader = Reader(batch)
            loads.append(co.flux_of(compiled.residual, reader, compiled.components))
            require_finite(batch, "the load or a coefficient", loads[-1].sum(dim=(1, 3)))
            tangents.append(co.tangent_of(compiled.jacobian, reader))
    return WeakForm(compiled, batches, loads, tangents)


@dataclass(frozen=True)
class WeakForm:
    """The problem's residual and its derivative on the `batches` of a quadrature.

    States, fluxes and tangents are lists with one entry for each batch. A state is the jet of the
    trial function, shaped like a flux.
    """

    compiled: CompiledProblem
    batches: list[CellBatch]
    _loads: list[Tensor]
    _tangents: list[Tangent]

    def screened_laplacian(
        self, diffusion: float | np.ndarray, reaction: float | np.ndarray
    ) -> list[Tangent]:
        """Return the coefficients of −diffusion Δ + reaction on each batch."""
        components = self.compiled.components
        return [co.screened_laplacian(b, components, diffusion, reaction) for b in self.batches]

    def fluxes(self, states: list[Tensor] | None, constants: Constants) -> list[Tensor]:
        """Return the residual's fluxes for a function with these jets; None stands for zero."""
        compiled = self.compiled
        if not compiled.has_fixed_operator:
            readers = self._readers(states, constants)
            return [
                co.flux_of(compiled.residual, reader, compiled.components) for reader in readers
            ]
        if states is None:
            return self._loads
        parts = zip(self._tangents, states, self._loads, strict=True)
        return [co.apply(tangent, state).add_(load) for tangent, state, load in parts]

    def tangents(self, states: list[Tensor] | None, constants: Constants) -> list[Tangent]:
        """Return the coefficients of the operator, linearized at a function with these jets."""
        if self.compiled.has_fixed_operator:
            return self._tangents
        return [co.tangent_of(self.compiled.jacobian, r) for r in self._readers(states, constants)]

    def slopes(self, states: list[Tensor] | None, fitted: Tensor) -> Iterator[list[Tensor]]:
        """Yield the derivatives of the fluxes by each parameter of the unknown constants."""
        for direction in torch.ones_like(fitted).diag():
            with forward_ad.dual_level():
                dual = forward_ad.make_dual(fitted.clone(), direction.clone())
                fluxes = self.fluxes(states, self.compiled.unknowns.values(dual))
                pairs = list(map(forward_ad.unpack_dual, fluxes))
            yield [torch.zeros_like(flux) if slope is None else slope for flux, slope in pairs]

    def _readers(self, states: list[Tensor] | None, constants: Constants) -> Iterable[Reader]:
        for number, batch in enumerate(self.batches):
            yield Reader(batch, None if states is None else states[number], constants)

    def vector(
        self,
        space: Space,
        fluxes: list[Tensor],
        *,
        point_loads: bool = True,
        leading: tuple[int, ...] = (),
    ) -> Tensor:
        """Return the unassembled residual vector, (cells, width) after the `leading` axes."""
        vector = self.compiled.guess.new_zeros((*leading, *space.dofs.shape))
        for batch, flux in zip(self.batches, fluxes, strict=True):
            vector.index_add_(-2, batch.index, moments(space, batch, flux))
        _, loaded, values = self.compiled.loads
        if point_loads and loaded is not None and values is not None:
            basis = space.table(loaded.rule)[:, 0, 0, :, None]
            forces = (basis * values[:, None]).flatten(1).expand(*leading, -1, -1)
            vector.index_add_(-2, loaded.index, forces, alpha=-1)
        return vector

    def matrices(self, test: Space, trial: Space, tangents: list[Tangent]) -> Tensor:
        """Return the cell matrices for these coefficients, (cells, test width, trial width)."""
        shape = (len(test.dofs), test.width, trial.element.dim, trial.components)
        matrices = self.compiled.guess.new_zeros(shape)
        for batch, tangent in zip(self.batches, tangents, strict=True):
            if tangent:
                constant = all(values.shape[-1:] in ((), (1,)) for values in tangent.values())
                constant &= batch.inverse.shape[1] == 1
                many = len(batch.cells) >= MANY_CELLS
                assemble = _from_reference if constant and many else _by_points
                matrices.index_add_(0, batch.index, assemble(test, trial, batch, tangent))
        return matrices.flatten(2)

    def energy(self, tangents: list[Tangent], states: list[Tensor]) -> float:
        """Evaluate the quadratic form with these coefficients at these jets. Collective."""
        parts = zip(self.batches, tangents, states, strict=True)
        local = sum(
            float((co.apply(tangent, state) * state).sum(dim=(1, 3)).mul(batch.weights).sum())
            for batch, tangent, state in parts
        )
        return float(self.compiled.comm.allreduce(local))
