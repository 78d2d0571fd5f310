"""A goal's value for the rich solution, and its derivative there as a load for the adjoint problem.

Torch differentiates the goal's integrand by the solution's jet. That gives a flux, which is tested
with the basis as any load is.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.discrete.blocks import Block
from hybridfe.hp.estimators.goals.simplices import Simplices, jets_at
from hybridfe.hp.spaces.element import EXTRA_POINTS
from hybridfe.hp.spaces.function import AT_VERTEX, BESIDE, HpFunction
from hybridfe.hp.spaces.integration import integrals
from hybridfe.mesh.cells import BATCH_POINTS, CellBatch
from hybridfe.mesh.geometry import LeafBatch, Sample
from hybridfe.results.function import Integrand, Part
from hybridfe.results.functionals import Sum
from hybridfe.runtime.autograd import gradients_of
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import added, to_numpy, to_tensor, together

# An integral's quadrature gets this share of the tolerance.
QUADRATURE_SHARE = 0.01
# An integral that cancels to less than this share of its magnitude is taken as that large.
CANCELLED = 1e-3
# No quadrature is asked for a better relative accuracy than this.
BEST_ACCURACY = 1e-14
# A point where an integrand has no value counts as an error of this many times its largest nearby.
LOST_SIZE = 3.0


@dataclass(frozen=True)
class Solutions:
    """The coarse and the rich solution on some blocks."""

    blocks: list[Block]
    coarse: HpFunction
    rich: HpFunction


@dataclass
class Linearization:
    """A goal near the rich solution. The last axis of each array is the goal's components.

    Attributes:
        loads: The derivative on each block, (leaves, functions, components, width).
        remainders: For each leaf, the change of the goal from the coarse to the rich solution, less
            what the derivative predicts.
        quadrature: The error of the `values` as integrals.
    """

    solutions: Solutions
    values: np.ndarray
    quadrature: np.ndarray
    loads: list[Tensor] = field(init=False)
    remainders: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        rich = self.solutions.rich
        width = len(self.values)
        self.remainders = np.zeros((len(rich.space.mesh), width))
        self.loads = [
            b.element.weights.new_zeros((len(b.leaves), b.basis.size, rich.components, width))
            for b in self.solutions.blocks
        ]

    def add_integral(self, part: Part) -> None:
        """Add the derivative of an integral."""
        space = self.solutions.rich.space
        simplices = Simplices.tiling(space, part.where)
        for block, load in zip(self.solutions.blocks, self.loads, strict=True):
            if not block.on_facets:
                own = simplices[np.isin(simplices.leaves, block.leaves)]
                add = self._add_on_cells if own.facets is None else self._add_on_facets
                add(block, load, own, part.integrand)

    def _add_on_cells(self, block: Block, load: Tensor, cells: Simplices, f: Integrand) -> None:
        element = block.element
        for run in tiles(len(cells), len(element.points), BATCH_POINTS):
            sample = cells[np.arange(len(cells))[run]].sample(element.points)
            jets = [
                sample.to_physical(each.local_jets(sample.leaves, sample.local, element.rule))
                for each in (self.solutions.coarse, self.solutions.rich)
            ]
            fluxes = self.fluxes(f, sample, jets, element.weights * sample.measure)
            tested = [element.integrate(sample.to_local(flux)) for flux in fluxes]
            load.index_add_(0, _rows(block, sample), torch.stack(tested, dim=3))

    def _add_on_facets(self, block: Block, load: Tensor, facets: Simplices, f: Integrand) -> None:
        space = facets.space
        count = block.basis.degree + EXTRA_POINTS[2]
        for rows in facets.alike():
            own = facets[rows]
            ((marks, _),) = space.grouped(own.vertices, np.zeros_like(own.leaves))
            rule = space.basis(own.dim, block.basis.coarse_degree, marks).rule(count)
            sample = own.sample(rule.points)
            jets = [
                sample.to_physical(each.local_jets(sample.leaves, sample.local[:1]))
                for each in (self.solutions.coarse, self.solutions.rich)
            ]
            weights = to_tensor(rule.weights, load.device)
            fluxes = self.fluxes(f, sample, jets, weights * sample.measure)
            table = to_tensor(block.basis.jets_at(sample.local[0]), load.device) * weights[:, None]
            tested = [torch.einsum("csmq,sqn->cnm", sample.to_local(x), table) for x in fluxes]
            load.index_add_(0, _rows(block, sample), torch.stack(tested, dim=3))

    def add_point(self, expression: Integrand, sample: Sample) -> None:
        """Add the derivative of an expression at the one point of a sample."""
        jets = [jets_at(each, sample) for each in (self.solutions.coarse, self.solutions.rich)]
        fluxes = self.fluxes(expression, sample, jets, torch.ones_like(sample.measure))
        local = np.where(np.abs(sample.local[0]) < AT_VERTEX, 0, sample.local[0])
        for block, load in zip(self.solutions.blocks, self.loads, strict=True):
            if block.on_facets or sample.leaves[0] not in block.leaves:
                continue
            with np.errstate(all="ignore"):
                table = block.basis.jets_at(local)
            if block.basis.radial is not None:  # powers have no gradient at their own vertex
                table[1:] = block.basis.jets_at((1 - 4 * BESIDE) * local + BESIDE)[1:]
            weighted = to_tensor(np.nan_to_num(table), load.device) / sample.measure
            tested = [torch.einsum("csmq,sqn->cnm", sample.to_local(x), weighted) for x in fluxes]
            load.index_add_(0, _rows(block, sample), torch.stack(tested, dim=3))

    def fluxes(
        self, integrand: Integrand, sample: Sample, jets: list[Tensor], weights: Tensor
    ) -> list[Tensor]:
        """Return the derivatives of each component by the rich `jets`, and add the remainders."""
        coarse, rich = jets
        state = rich.clone().requires_grad_()
        values = integrand(sample.batch, state.mT)
        changes = values.detach() - integrand(sample.batch, coarse.mT)
        fluxes = []
        for value, change in zip(values.unbind(2), changes.unbind(2), strict=True):
            flux = torch.zeros_like(rich)
            if value.requires_grad:
                (flux,) = gradients_of(value.sum(), [state])
            # A norm has no derivative at zero.
            fluxes.append(flux.nan_to_num(0, 0, 0))
            change -= (fluxes[-1] * (rich - coarse)).sum(dim=(1, 2))
        remainders = (weights[..., None] * changes.nan_to_num(0, 0, 0)).sum(dim=1)
        np.add.at(self.remainders, sample.leaves, to_numpy(remainders))
        return fluxes


def _rows(block: Block, sample: Sample) -> Tensor:
    return to_tensor(np.searchsorted(block.leaves, sample.leaves), block.element.device)


def linearized_sum(functional: Sum, solutions: Solutions, tol: float) -> Linearization:
    """Return the linearization of a sum of integrals. Collective."""
    rich = solutions.rich
    comm = rich.space.mesh.comm
    parts, constant = functional.terms(rich.jets)
    found = Linearization(solutions, constant, np.zeros_like(constant))
    sums = np.append(constant, 0.0)
    for part in parts:
        own, error = _integral(rich, part, sums, tol)
        sums += own
        found.values = sums[:-1]
        found.quadrature += error
        with together(comm):
            found.add_integral(part)
    found.quadrature += functional.rounding * np.abs(found.values).max()
    return found


def _integral(
    function: HpFunction, part: Part, so_far: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return an integral and its error, for a sum that stands at `so_far`. Collective.

    The sum and the integral have a last entry for the integral of the integrand's magnitude.
    """
    comm = function.space.mesh.comm
    width = len(so_far) - 1

    def with_size(batch: CellBatch, jets: Tensor) -> Tensor:
        assert isinstance(batch, LeafBatch)
        values = part.integrand(batch, jets)
        # Right at a singularity the strain has no bound, and a material's law may have no value.
        is_marked = to_tensor(function.space.has_powers[batch.leaves], values.device)
        lost = values.isnan().any(dim=2, keepdim=True) & is_marked[:, None, None]
        values = torch.where(lost, 0, values)
        size = values.abs().sum(dim=2, keepdim=True)
        return torch.cat([values, size, LOST_SIZE * lost * size.amax(dim=1, keepdim=True)], dim=2)

    def allowed(first: np.ndarray) -> np.ndarray:
        totals = so_far + added(comm, first[:, :-1].sum(axis=0))
        size = max(np.abs(totals[:-1]).max(), CANCELLED * totals[-1])
        error = max(QUADRATURE_SHARE * tol * size, BEST_ACCURACY * totals[-1])
        return np.array([error / max(comm.allreduce(len(first)), 1) ** 0.5] * width + [np.inf] * 2)

    sums, errors = integrals(function, with_size, width + 2, allowed, part.where, False)
    size, lost = sums[width:]
    return sums[:-1], errors[:width] + BEST_ACCURACY * size + lost


def linearized_point(
    expression: Integrand, width: int, solutions: Solutions, sample: Sample | None
) -> Linearization:
    """Return the linearization of a value at the point that one rank has a `sample` of."""
    comm = solutions.rich.space.mesh.comm
    found = Linearization(solutions, np.zeros(width), np.zeros(width))
    with together(comm):
        if sample is not None:
            sample = replace(sample, batch=sample.batch.on_axes())
            jets = jets_at(solutions.rich, sample)
            found.values = to_numpy(expression(sample.batch, jets.mT))[0, 0]
            found.add_point(expression, sample)
    found.values = added(comm, found.values)
    return found
