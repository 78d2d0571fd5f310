"""The traces of a facet's functions on its edges and its interior, and least squares with them.

The weight is one over the distance from the rim, as in the H^½ norm of functions that vanish there.
On an edge it is dt / (t (1 − t)), which for polynomials gives the projection in H¹.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from hybridfe.hp.spaces.basis import PROBE, Basis
from hybridfe.hp.spaces.polynomials import INTERIOR
from hybridfe.hp.spaces.rules import ProductRule
from hybridfe.mesh.simplex import entities_of

# On a face, the weight stops growing at this distance from the rim, where the data have lost their
# digits.
NEAR_RIM = 1e-9


@dataclass(frozen=True)
class Trace:
    """A trace holds a facet's basis at the points of a rule on one edge, or on the interior.

    Attributes:
        own: The mask of the functions that belong to this edge or interior.
        points: The rule's points in the facet. With powers, the last is nearest to their vertex.
        roots: The square roots of the weights, (points, 1).
        table: The values of all functions, (points, functions).
    """

    basis: Basis
    own: np.ndarray
    points: np.ndarray
    roots: np.ndarray
    table: np.ndarray

    def remainder(self, data: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the `data` less the function with the global coefficients `known`."""
        slopes = known[:, 1:].copy()
        slopes[:, : self.basis.dim] -= known[:, :1]
        return (data - known[:, :1]) - self.table[:, 1:] @ slopes

    def fit(self, values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit `values`, (facets, points, components), with the functions that each facet `used`.

        Returns:
            The coefficients of the trace's own functions, and the squared misfit of each facet and
            component.
        """
        coefficients = np.zeros((*used.shape, values.shape[2]))
        if not values.any():
            return coefficients, np.zeros_like(values[:, 0])
        # In this order each facet uses the first few functions, so one QR serves all facets.
        levels = self.basis.levels[self.own]
        order = np.argsort(np.where(used.any(axis=0), levels % PROBE, PROBE), kind="stable")
        table = self.roots * self.table[:, self.own]
        orthogonal, triangular = np.linalg.qr(table[:, order])
        inverse = scipy.linalg.solve_triangular(triangular, np.eye(len(triangular)))
        weighted = self.roots * values
        coefficients[:, order] = inverse @ (orthogonal.T @ weighted * used[:, order, None])
        return coefficients, np.square(weighted - table @ coefficients).sum(axis=1)


@lru_cache(maxsize=32)
def traces_of(basis: Basis, count: int, dim: int) -> list[Trace]:
    """Return the traces on a facet's entities of one dimension, with `count` points across.

    The rule on an edge is radial if the edge has powers.
    """
    facet = basis.rule(count)
    if dim == basis.dim:
        return [_trace(basis, INTERIOR, facet, facet.points)]
    # The units along the edges (1, 2), (0, 2) and (0, 1).
    units = [facet.far, facet.units, facet.units]
    if facet.ridge:
        units = [facet.units, facet.units, None]
    traces = []
    for entity, ends in enumerate(entities_of(2)):
        rule = ProductRule(1, facet.count, units[entity])
        start, end = np.eye(3, 2, -1)[list(ends)]
        traces.append(_trace(basis, entity, rule, start + rule.points * (end - start)))
    return traces


def _trace(basis: Basis, entity: int, rule: ProductRule, points: np.ndarray) -> Trace:
    distances = np.column_stack([1 - rule.points.sum(axis=1), rule.points])
    distances = distances.clip(min=NEAR_RIM * (basis.dim == 2))
    roots = np.sqrt(rule.weights * (1 / distances).sum(axis=1))[:, None]
    return Trace(basis, basis.entities == entity, points, roots, basis.jets_at(points)[0])
