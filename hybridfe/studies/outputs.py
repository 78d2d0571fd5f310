"""The goals of a response on one space, as torch functions of the solution's coefficients.

Each goal is a sum of *terms*: an integrand at fixed points, with the table of the basis there. The
tables are kept from call to call, and torch gives the derivatives by the solution and the inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.discrete.blocks import without_zero_streams
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.estimators.goals.linearization import Linearization, Solutions
from hybridfe.hp.estimators.goals.peaks import summit_of
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import Element
from hybridfe.hp.spaces.function import AT_VERTEX, BESIDE, HpFunction
from hybridfe.mesh.geometry import Sample
from hybridfe.results.function import Integrand
from hybridfe.results.functionals import AtPoint, Largest, Sum
from hybridfe.runtime.parallel import summed, to_tensor, together

type Output = Sum | AtPoint | Largest

# A peak is found to this relative accuracy, so that its place follows the inputs smoothly.
PEAK_ACCURACY = 1e-12


class _OnElement(torch.autograd.Function):
    """The jets at an element's points, by its sum-factorized products in both directions."""

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, element: Element) -> Tensor:
        ctx.element = element
        return element.evaluate(coefficients, 1 + element.basis.dim).contiguous()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return ctx.element.integrate(without_zero_streams(cotangent) / ctx.element.weights), None


class Term(NamedTuple):
    """An integrand at the points of a `sample`, in the leaves `rows` of the block number `block`.

    Attributes:
        table: The jets of the basis at the points, (streams, points, functions). For values at
            single points, it has a first axis for the leaves. For the points of a block's own rule,
            its element stands in for it.
        weights: The weights of the points, (leaves, points); None for values at single points.
        places: For such values, the number of each leaf's point among the goal's points.
    """

    integrand: Integrand
    sample: Sample
    block: int
    rows: Tensor
    table: Tensor | Element
    weights: Tensor | None
    places: Tensor | None = None

    def jets(self, coefficients: list[Tensor], lift: HpFunction) -> Tensor:
        """Return the jets at the points of the function with some coefficients, plus the lift."""
        own = coefficients[self.block][self.rows]
        if isinstance(self.table, Element):
            local = _OnElement.apply(own, self.table)
        else:
            product = "sqn,cnm->csmq" if self.places is None else "csqn,cnm->csmq"
            local = torch.einsum(product, self.table, own)
        if lift.pieces:
            local = local + lift.local_jets(self.sample.leaves, self.sample.local)
        jets = self.sample.to_physical(local).mT
        if jets.requires_grad:  # a norm has no slope at zero, which must not spoil other points
            jets.register_hook(lambda slopes: torch.where(slopes.isnan(), 0, slopes))
        return jets


@dataclass
class _Recorder(Linearization):
    """A linearization that only notes the points and the weights of its integrals."""

    noted: list[tuple[Integrand, Sample, Tensor]] = field(default_factory=list)

    def fluxes(
        self, integrand: Integrand, sample: Sample, jets: list[Tensor], weights: Tensor
    ) -> list[Tensor]:
        self.noted.append((integrand, sample, weights))
        return [torch.zeros_like(jets[0])]


class Outputs:
    """The goals on the blocks of a discretization. Its values are this rank's shares.

    Attributes:
        shapes: The shape of each goal. All goals together are one flat vector.
        terms: The terms of each goal but the peaks.
        moments: The outputs of a `level`, which is the `Sum` of the solution's `moments`. Only a
            problem in which no condition fixes the level has one.
    """

    def __init__(
        self, discrete: Discretization, functionals: Mapping[str, Output], level: Sum | None = None
    ) -> None:
        self._discrete = discrete
        self._functionals = functionals
        self._level = level
        self.moments = None if level is None else Outputs(discrete, {"moments": level})
        self.shapes = {name: shape_of(each) for name, each in functionals.items()}
        zero = HpFunction(discrete.space, discrete.problem.compiled.components, ())
        self.terms: dict[str, list[Term]] = {}
        self._constants: dict[str, np.ndarray] = {}
        for name, functional in functionals.items():
            if isinstance(functional, Sum):
                parts, self._constants[name] = functional.terms(zero.jets)
                recorder = _Recorder(
                    Solutions(discrete.blocks, zero, zero), np.zeros(1), np.zeros(1)
                )
                for part in parts:
                    recorder.add_integral(part)
                self.terms[name] = [self._on_rule(*each) for each in recorder.noted]
            elif isinstance(functional, AtPoint):
                held = functional.held
                leaves, local = discrete.space.mesh.locate(held.cells, held.reference)
                self.terms[name] = self._at_points(functional.expression, leaves, local, held.rows)

    def on(self, discrete: Discretization) -> "Outputs":
        """Return the same goals on another discretization."""
        return Outputs(discrete, self._functionals, self._level)

    def centred(self, coefficients: list[Tensor], lift: HpFunction) -> list[Tensor]:
        """Return a solution's coefficients at the level that the user gets. Collective."""
        compiled = self._discrete.problem.compiled
        if self.moments is None or compiled.keeps_mean:
            return coefficients
        with together(compiled.comm):
            own = self.moments.values(self.moments.terms, coefficients, lift)
        totals = summed(compiled.comm, own)
        mean = to_tensor(compiled.floats, own.device) * totals[1:] / totals[0]
        # A leaf's first coefficient is its level, and the others are differences from that.
        return [torch.cat([each[:, :1] - mean, each[:, 1:]], dim=1) for each in coefficients]

    def _on_rule(self, integrand: Integrand, sample: Sample, weights: Tensor) -> Term:
        """Return the term of an integral over leaves of one block, which share their points."""
        blocks = self._discrete.blocks
        number = next(n for n, b in enumerate(blocks) if sample.leaves[0] in b.leaves)
        block = blocks[number]
        rows = to_tensor(np.searchsorted(block.leaves, sample.leaves), weights.device)
        table: Tensor | Element = block.element
        if sample.batch.rule.facet is not None:
            table = to_tensor(block.basis.jets_at(sample.local[0]), weights.device)
        return Term(integrand, sample, number, rows, table, weights)

    def _at_points(
        self, expression: Integrand, leaves: np.ndarray, local: np.ndarray, places: np.ndarray
    ) -> list[Term]:
        """Return the terms of an expression at one point in each of some leaves."""
        device = self._discrete.problem.compiled.device
        terms = []
        for number, block in enumerate(self._discrete.blocks):
            own = np.flatnonzero(np.isin(leaves, block.leaves))
            if block.on_facets or not len(own):
                continue
            sample = self._discrete.space.geometry.sample(leaves[own], local[own, None])
            table = _table_at(block.basis, local[own])
            rows = np.searchsorted(block.leaves, leaves[own])
            arrays = rows, table.swapaxes(0, 1)[:, :, None], places[own]
            rows_on, table_on, places_on = (to_tensor(each, device) for each in arrays)
            terms.append(Term(expression, sample, number, rows_on, table_on, None, places_on))
        return terms

    def terms_for(self, solved: Solved) -> dict[str, list[Term]]:
        """Return the terms of all goals, with each peak where a solution has it. Collective."""
        terms = dict(self.terms)
        for name, functional in self._functionals.items():
            if isinstance(functional, Largest):
                function = solved.function()
                solutions = Solutions(solved.discrete.blocks, function, function)
                gains = np.zeros(len(function.space.mesh))
                sample = summit_of(functional, solutions, gains, PEAK_ACCURACY)[0]
                terms[name] = []
                if sample is not None:
                    where = sample.leaves, sample.local[0], np.zeros(1, dtype=np.int64)
                    terms[name] = self._at_points(functional.expression, *where)
        return terms

    def values(
        self, terms: Mapping[str, list[Term]], coefficients: list[Tensor], lift: HpFunction
    ) -> Tensor:
        """Return this rank's share of all goals, as one vector."""
        return self.values_at(terms, jets_of(terms, coefficients, lift))

    def values_at(
        self, terms: Mapping[str, list[Term]], jets: Mapping[str, list[Tensor]]
    ) -> Tensor:
        """Return the `values` for the `jets_of` a function."""
        compiled = self._discrete.problem.compiled
        goals = []
        for name, shape in self.shapes.items():
            total = to_tensor(np.zeros(prod(shape)), compiled.device)
            if name in self._constants and compiled.comm.rank == 0:
                total = total + total.new_tensor(self._constants[name])
            for term, own in zip(terms[name], jets[name], strict=True):
                values = term.integrand(term.sample.batch, own)
                if term.places is None:
                    assert term.weights is not None
                    total = total + (term.weights[..., None] * values).sum(dim=(0, 1))
                else:
                    by_point = total.view(-1, values.shape[2])
                    total = by_point.index_add(0, term.places, values[:, 0]).flatten()
            goals.append(total)
        return torch.cat(goals)


def jets_of(
    terms: Mapping[str, list[Term]], coefficients: list[Tensor], lift: HpFunction
) -> dict[str, list[Tensor]]:
    """Return a function's jets at the points of each term of each goal."""
    return {name: [term.jets(coefficients, lift) for term in own] for name, own in terms.items()}


def _table_at(basis: Basis, local: np.ndarray) -> np.ndarray:
    """Return the jets of a basis at some points. Where a power has no gradient, take one beside."""
    with np.errstate(all="ignore"):
        table = basis.jets_at(np.where(local < AT_VERTEX, 0, local))
    if basis.radial is not None:
        beside = basis.jets_at((1 - 4 * BESIDE) * local.clip(min=0) + BESIDE)
        steepest = [np.abs(each[1:]).max(axis=(0, 2)) for each in (table, beside)]
        is_singular = ~(steepest[0] * BESIDE < steepest[1])
        table[1:, is_singular] = beside[1:, is_singular]
    return np.asarray(np.nan_to_num(table))


def shape_of(functional: Output) -> tuple[int, ...]:
    """Return the shape of a goal. Values at several points have a first axis for those."""
    if isinstance(functional, AtPoint):
        return functional.x.shape[:-1] + functional.shape
    return functional.shape
