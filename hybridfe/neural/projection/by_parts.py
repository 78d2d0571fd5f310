"""A linear operator as weights on the trial function's values, with no derivative of it.

Where a coefficient c is constant on an affine cell K, and z is a test function or a derivative,

    ∫_K c z ∂_t v = ∮_∂K c z n_t v − ∫_K c ∂_t z v.

A network's values cost half as much as its gradients, and their tangents a third.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import basix
import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.space import Space
from hybridfe.forms.coefficients import Tangent
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import facet_rule, sample_rule
from hybridfe.models.base import Functionals, Model
from hybridfe.neural.projection.weak import WeakForm, functionals
from hybridfe.runtime.parallel import anywhere, to_tensor

# The highest degree of W that is integrated by parts. The two integrals cancel more at higher
# degrees; up to this one, they lose 2 or 3 digits.
HIGHEST_DEGREE = 5


class Term(NamedTuple):
    """The weights that turn a function's jets at some points into its moments in their cells."""

    batch: CellBatch
    weights: Functionals


@dataclass(frozen=True)
class WeightedOperator:
    """A linear residual as weights on the model's jets.

    Its moments are the sum of the `terms` and of `at_zero`, the moments for u = 0, (cells, width).
    """

    terms: list[Term]
    at_zero: Tensor

    def moments(self, model: Model, candidates: Tensor) -> Tensor:
        """Return the residual's moments for each row of parameters, (cells, width, candidates)."""
        total = self.at_zero[..., None].repeat(1, 1, len(candidates))
        for batch, weights in self.terms:
            jets = model.jets_of_each(candidates, batch.points, int(max(weights) > 0))
            for stream, own in weights.items():
                values = jets[:, :, stream].flatten(2).permute(1, 2, 0)
                total.index_add_(0, batch.index, own.flatten(1, 2).mT @ values)
        return total


def weighted_operator(form: WeakForm, space: Space) -> WeightedOperator | None:
    """Return the form tested with a space as weights, or None if that would not pay. Collective.

    Only 2D problems qualify. In 3D, the faces would take more points than are saved, and in 1D the
    lost digits matter more than the time.
    """
    compiled = form.compiled
    cells = compiled.cells
    suits = compiled.has_fixed_operator and cells.affine and cells.dim == 2
    if not suits or space.degree > HIGHEST_DEGREE:
        return None
    pairs = [pair for pair in zip(form.batches, form.tangents(None, {}), strict=True) if pair[1]]
    inside = [tangent for batch, tangent in pairs if batch.rule.facet is None]
    if anywhere(cells.comm, not all(map(_is_constant, inside))):
        return None
    terms = [
        _by_parts(space, batch, tangent)
        if batch.rule.facet is None and not batch.rule.graded
        else Term(batch, functionals(space, batch, tangent))
        for batch, tangent in pairs
    ]
    return WeightedOperator(terms, form.vector(space, form.fluxes(None, {})))


def _is_constant(tangent: Tangent) -> bool:
    """Tell whether the coefficients of the trial function's derivatives are cellwise constant."""
    arrays = (torch.atleast_1d(values) for key, values in tangent.items() if key[2])
    return all((values == values[..., :1]).all() for values in arrays)


def _by_parts(space: Space, batch: CellBatch, tangent: Tangent) -> Term:
    """Return weights on values alone, at the batch's points and at equally dense ones on edges."""
    cells = space.cells
    count = len(batch.rule.points)
    outward = np.asarray(basix.cell.facet_outward_normals(cells.type))
    edges = [facet_rule(cells.type, facet, ceil(count**0.5)) for facet in range(len(outward))]
    rule = sample_rule(np.vstack([batch.rule.points, *(edge.points for edge in edges)]))
    whole = cells.batch(batch.cells, rule)
    normals = np.vstack([np.outer(e.weights, n) for e, n in zip(edges, outward, strict=True)])
    areas = to_tensor(normals, cells.device) @ whole.inverse[:, 0] * whole.weights[:, :1, None]
    inside, outside = whole.to_physical(space.table(rule)).tensor_split([count], dim=2)
    # A derivative of a test function lies in the space too, so it can be differentiated again.
    at_nodes = whole.to_physical(space.table(space.nodes))
    components = space.components
    weights = inside.new_zeros((*whole.weights.shape, components, inside.shape[3], components))
    for (test, i, trial, j), values in tangent.items():
        within, around = weights[:, :, j, :, i].tensor_split([count], dim=1)
        basis = -inside[:, trial] @ at_nodes[:, test] if trial else inside[:, test]
        within += (values * batch.weights)[..., None] * basis
        if trial:
            constant = torch.atleast_1d(values)[..., :1]
            around += (constant * areas[..., trial - 1])[..., None] * outside[:, test]
    return Term(whole, {0: weights.flatten(3)})
