"""Tests of a very high degree in the cells whose data are too narrow for the check's space.

A peak of the load between the nodes of W leaves an error that W cannot show. The quadrature notices
such data, since it raises its order there. In those cells, the residual is also tested with
*bubbles*: polynomials that vanish on the cell's boundary, in the norm of its Laplacian.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.evaluate import Constants
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import Rule
from hybridfe.neural.projection.quadrature import Quadrature, least_order
from hybridfe.neural.projection.weak import WeakForm, moments, weak_form
from hybridfe.runtime.parallel import to_tensor

# The highest degree of the bubbles, by dimension, for some 500 of them in a cell.
HIGHEST_DEGREE = {1: 300, 2: 32, 3: 16}
# A cell gets bubbles if they exceed the degree of W by this much. Degrees go in such steps too, so
# that cells share their tables.
LEAST_EXCESS = 6


@dataclass(frozen=True)
class Bubbles:
    """The bubbles up to a degree on one batch of cells, with `components` copies of each."""

    batch: CellBatch
    degree: int
    components: int

    @cached_property
    def _table(self) -> Tensor:
        cells = self.batch.owner
        x = np.ascontiguousarray(self.batch.rule.points)
        axes = np.eye(cells.dim)
        # The bubble is the product of one linear function for each facet.
        sides = [(x[:, k], axis) for k, axis in enumerate(axes)]
        if cells.are_simplices:
            sides.append((1 - x.sum(axis=1), -axes.sum(axis=0)))
        else:
            sides += [(1 - x[:, k], -axis) for k, axis in enumerate(axes)]
        degree = self.degree - (cells.dim + 1 if cells.are_simplices else 2)
        kind = basix.PolysetType.standard
        table = np.array(basix.polynomials.tabulate_polynomial_set(cells.type, kind, degree, 1, x))
        for values, slope in sides:
            table[1:] = table[1:] * values + table[0] * slope[:, None, None]
            table[0] *= values
        return to_tensor(np.ascontiguousarray(table.mT[None]), cells.device)

    def table(self, rule: Rule) -> Tensor:
        """Return the jets on the reference cell at the batch's points, (1, streams, points, n)."""
        return self._table

    @cached_property
    def factors(self) -> Tensor:
        """The Cholesky factor of each cell's Laplacian, with the cell's mean metric."""
        batch = self.batch
        weights = to_tensor(batch.rule.weights, batch.x.device)
        slopes = self._table[0, 1:]
        grams = (slopes * weights[:, None]).mT[:, None] @ slopes
        inverse = batch.inverse.mean(dim=1)
        metric = inverse @ inverse.mT * (batch.weights.sum(dim=1) / weights.sum())[:, None, None]
        return torch.linalg.cholesky_ex(torch.tensordot(metric, grams, dims=2))[0]


@dataclass(frozen=True)
class BubbleTests:
    """The problem's `form` on the cells with narrow data, and the `bubbles` on each batch."""

    form: WeakForm
    bubbles: list[Bubbles]

    def squares(self, states: list[Tensor], constants: Constants) -> Tensor:
        """Return the squared error that the bubbles see in each cell, given a function's jets."""
        compiled = self.form.compiled
        squares = compiled.guess.new_zeros(compiled.cells.count)
        for own, flux in zip(self.bubbles, self.form.fluxes(states, constants), strict=True):
            tested = moments(own, own.batch, flux).unflatten(1, (-1, own.components))
            whitened = torch.linalg.solve_triangular(own.factors, tested, upper=False)
            conductivity = to_tensor(compiled.conductivity[own.batch.cells], squares.device)
            squares[own.batch.index] = whitened.square().sum(dim=(1, 2)) / conductivity
        return squares.nan_to_num(0, 0, 0)


def bubble_tests(
    compiled: CompiledProblem, rule: Quadrature, degree: int, checked: int
) -> BubbleTests:
    """Return the bubbles for a `rule` that suits tests of some `degree`. Collective.

    Each order that the rule has added stands for two degrees of the data. `checked` is the degree
    of the check's space. Cells at singular points are left to the vertex tests.
    """
    cells = compiled.cells
    highest = HIGHEST_DEGREE[cells.dim] * (1 if cells.are_simplices else 0.5 ** (1 - 1 / cells.dim))
    wanted = np.minimum(degree + 2 * (rule.orders - least_order(cells, degree)), int(highest))
    excesses = (wanted - checked).clip(min=0) // LEAST_EXCESS * LEAST_EXCESS
    excesses[list(rule.apexes)] = 0
    bubbles = []
    for excess in np.unique(excesses[excesses > 0]).tolist():
        own = checked + excess
        finer = replace(rule, orders=np.maximum(rule.orders + (own - degree) // 2, own + 1))
        for batch in finer.batches(excesses == excess):
            bubbles.append(Bubbles(batch, own, compiled.components))
    return BubbleTests(weak_form(compiled, (each.batch for each in bubbles)), bubbles)
