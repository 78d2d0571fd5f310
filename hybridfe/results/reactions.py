"""The total flux or force through Dirichlet facets, from the residual.

Let z be 1 at the vertices of those facets, 0 at all others, and linear between. By Green's formula
the residual R(u; z) is the integral of z times the normal flux over the Dirichlet boundary. For a
Galerkin solution, its error is the product of two errors in energy, as the energy's own is.

Where z reaches onto other Dirichlet facets, their share is integrated directly and taken off.
Facets with weak conditions count as Dirichlet facets.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from hybridfe.fe.boundary import sides_of
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants, Reader
from hybridfe.forms.inverse.unknowns import UnknownConstant, UnknownField, UnknownLaw
from hybridfe.mesh.cells import CellBatch
from hybridfe.results.function import Integrand, Part, integral_of
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError, place
from hybridfe.runtime.parallel import anywhere, gathered, summed, to_numpy, to_tensor


class InfiniteReaction(InputError):
    """This error refuses the reaction of facets at whose rim, at `x`, the Dirichlet values jump."""

    CAUSE = (
        "the Dirichlet values jump. Let them change over a distance, or leave a gap between them"
    )

    def __init__(self, x: np.ndarray) -> None:
        super().__init__(
            f"the reaction of these facets is infinite, since at {place(x)} {self.CAUSE}"
        )
        self.x = x


@dataclass(frozen=True)
class Equations:
    """A problem with a record of its data at the time of the solve.

    Attributes:
        constants: The values that its `fem.Constant`s had.
        checksums: A checksum of each of its `fem.Function`s, to detect a later change.
    """

    compiled: CompiledProblem
    constants: Constants
    checksums: dict[Any, int]


def equations_of(compiled: CompiledProblem) -> Equations:
    """Record the present values of a problem's constants, and the checksums of its functions."""
    terminals = {entry.terminal for each in compiled.residual for entry in each.kernel.inputs}
    constants = {
        each: to_tensor(np.ravel(each.value).astype(float), compiled.device)
        for each in terminals
        if isinstance(each, fem.Constant)
    }
    functions = [each for each in terminals if isinstance(each, fem.Function)]
    return Equations(compiled, constants, {each: zlib.crc32(each.x.array) for each in functions})


def fitted_values(compiled: CompiledProblem, result: Result) -> Constants:
    """Return the values that a result has found for a problem's unknowns, for a `Reader`."""
    fitted: dict[type, Iterator[Any]] = {
        UnknownConstant: (to_tensor(np.ravel(c), compiled.device) for c in result.report.constants),
        UnknownField: (each.jets for each in result.fields),
        UnknownLaw: (each.jets for each in result.laws),
    }
    return {each.terminal: next(fitted[type(each)]) for each in compiled.unknowns.members}


def _require_finite(compiled: CompiledProblem, chosen: np.ndarray, others: np.ndarray) -> None:
    """Refuse facets that meet other supports where the data jump: the flux goes as 1 / r there.

    Args:
        chosen: The components of each cell's vertices that lie on the facets.
        others: The components of each cell's facets that other supports hold.
    """
    cells = compiled.cells
    linear = compiled.space.of_degree(1)
    beside = np.einsum("cfm,fv->cvm", others, cells.facet_incidence).reshape(linear.dofs.shape)
    jumps = compiled.data.clashes[compiled.space.dofs[:, : linear.dofs.shape[1]]]
    infinite = (jumps & (linear.extreme(beside)[linear.dofs] > 0)).reshape(chosen.shape) & chosen
    if cells.dim > 1 and len(found := gathered(cells.comm, cells.vertex_x[infinite.any(axis=2)])):
        raise InfiniteReaction(found[0])


def reaction(
    equations: Equations, result: Result, facets: Any, components: list[int]
) -> np.ndarray:
    """Return some components' reaction on `facets`, or on all supports if None. Collective."""
    compiled = equations.compiled
    cells = compiled.cells
    changed = [zlib.crc32(each.x.array) != old for each, old in equations.checksums.items()]
    if anywhere(cells.comm, any(changed)):
        raise InputError("a fem.Function of the form has changed: take the reaction before that")
    constants = {**equations.constants, **fitted_values(compiled, result)}
    parts, loads = reaction_parts(compiled, constants, facets, components)
    accuracy = result.report.estimate ** (1 if result.report.goals else 2)
    total = np.zeros(len(components))
    for part, where in parts:
        total += integral_of(result.function, part, len(total), where, accuracy, abs(total).sum())
    return np.asarray(total - loads)


def reaction_parts(
    compiled: CompiledProblem, constants: Constants | None, facets: Any, components: list[int]
) -> tuple[list[Part], np.ndarray]:
    """Return the integrals of some components' reaction, and the point loads to take off them."""
    if compiled.pressures[components].all():
        raise InputError("a pressure has no reaction: ask for that of the velocity")
    cells = compiled.cells
    held = (compiled.boundary.ruling >= 0) | compiled.weak[..., None]
    held &= ~compiled.pressures
    supports = held.any(axis=2)
    sides = supports if facets is None else sides_of(facets, cells)
    if anywhere(cells.comm, (sides & ~supports).any()):
        raise InputError(
            "some of these facets have no Dirichlet condition, and so no reaction: their flux is "
            "what the form prescribes"
        )
    chosen = sides[..., None] & held
    linear = compiled.space.of_degree(1)
    at_vertices = np.einsum("cfm,fv->cvm", chosen, cells.facet_incidence)
    if facets is None:
        for condition in compiled.boundary.conditions:
            if condition.pins is not None and not compiled.balanced[condition.components].any():
                at_vertices[..., condition.components] |= condition.pins[..., None]
    asked = np.isin(np.arange(compiled.components), components)
    _require_finite(compiled, at_vertices & asked, held & ~chosen)
    z = linear.extreme(at_vertices.reshape(linear.dofs.shape))[linear.dofs]
    if compiled.seams is not None:
        z = compiled.seams.largest(cells.comm, z.reshape(at_vertices.shape)).reshape(z.shape)
    near = z.any(axis=1)
    signs = compiled.sign if compiled.roles is None else compiled.roles.component_signs
    hats = to_tensor((signs * z.reshape(at_vertices.shape)).reshape(z.shape), cells.device)

    def flux(batch: CellBatch, jets: Tensor) -> Tensor:
        return co.flux_of(compiled.residual, Reader(batch, jets, constants), compiled.components)

    def inside(batch: CellBatch, jets: Tensor) -> Tensor:
        return (flux(batch, jets) * linear.jets(hats, batch)).sum(dim=1)

    def on_free_facets(batch: CellBatch, jets: Tensor) -> Tensor:
        free = to_tensor(~held[batch.cells, batch.rule.facet, None], cells.device)
        return torch.where(free, inside(batch, jets), 0)

    def on_other_supports(batch: CellBatch, jets: Tensor) -> Tensor:
        assert batch.normals is not None
        others = to_tensor((held & ~chosen)[batch.cells, batch.rule.facet, None], cells.device)
        conormal = flux(batch.as_interior(), jets)[:, 1:]
        normal = (conormal * batch.normals.mT[..., None]).sum(dim=1)
        return torch.where(others, -normal * linear.jets(hats, batch)[:, 0], 0)

    def part(integrand: Integrand, where: np.ndarray) -> Part:
        return Part(lambda batch, jets: integrand(batch, jets)[..., components], where)

    parts = [
        part(inside, near),
        part(on_free_facets, compiled.facets_with_terms() & ~held.all(axis=2) & near[:, None]),
        part(on_other_supports, (held & ~chosen).any(axis=2) & near[:, None]),
    ]
    _, loaded, forces = compiled.loads
    work = hats.new_zeros(compiled.components)
    if loaded is not None and forces is not None:
        work += (forces * linear.jets(hats, loaded)[:, 0, 0]).sum(dim=0)
    return parts, to_numpy(summed(cells.comm, work))[components]
