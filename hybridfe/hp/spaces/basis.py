"""The basis on one leaf: polynomials, or powers of r times polynomials on the far facet.

At a singular first vertex, let r = Σ ξ, and let t = ξ₂ / r run along the opposite edge. Then

    u = R(r) P(t),   ∂u/∂ξ_k = R' P + (R / r) (δ_k2 − t) P'.

So each *stream*, the value or a derivative, is a sum over three radial tables R, R' and R / r, each
times an angular table. Plain polynomials are the case of one radial table with one entry.

A *leaf* is a simplex of the subdivided mesh, with coordinates ξ. A function's *level* is the degree
at which it enters the hierarchy. The *probe* is a power of r below all others, with which the
estimate sees what they miss.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hybridfe.hp.spaces import polynomials
from hybridfe.hp.spaces.polynomials import INTERIOR, VERTEX
from hybridfe.hp.spaces.rules import ProductRule, Radial
from hybridfe.mesh.simplex import entities_of
from hybridfe.models.powers import SMALLEST_RADIUS, Logarithm, Powers

# The degrees that a rich basis has beyond the coarse space. A single one would miss every other
# term of a solution that is even or odd on a leaf.
ENRICHMENT = 2
# The level of the probe. It lies above all degrees, because the probe is in no solution's space.
PROBE = 1000
# The coefficients of r^λ Θ(t) are products of two decaying series. So the level of a radial times
# an angular function is the sum of their levels, less this lead. Saved coefficients rely on it.
PRODUCT_LEAD = 5


@dataclass(frozen=True)
class Basis:
    """A hierarchical basis on a simplex, with `radial` functions if its first vertex is singular.

    The vertices' functions come first, then those of the edges, the faces and the interior.
    """

    dim: int
    degree: int
    radial: Radial | Logarithm | None = None

    @property
    def coarse_degree(self) -> int:
        """The degree of the coarse space whose estimate this basis serves."""
        return self.degree - ENRICHMENT

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def levels(self) -> np.ndarray:
        """The degree at which each function enters the basis."""
        return self._layout[0]

    @property
    def entities(self) -> np.ndarray:
        """The entity of each function: VERTEX, INTERIOR, or the number of an edge or a face."""
        return self._layout[1]

    @cached_property
    def positions(self) -> np.ndarray:
        """Each function's place among those of its entity: the probe first, then by level."""
        if self.dim == 1 and self.radial is not None:  # as an interior, this lists the probe last
            return self.factors[0] - 2
        starts = np.flatnonzero(np.diff(self.entities, prepend=INTERIOR - 1))
        return np.arange(self.size) - starts.repeat(np.diff(starts, append=self.size))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of functions on each edge and face up to each degree, with the probe."""
        counts = np.zeros((len(entities_of(self.dim)), self.degree + 1), dtype=np.int64)
        own = self.entities >= 0
        np.add.at(counts, (self.entities[own], self.levels[own] % PROBE), 1)
        return counts.cumsum(axis=1)

    @property
    def factors(self) -> np.ndarray:
        """Each function's column in the radial and in the angular tables, (2, size)."""
        return self._layout[2:]

    @cached_property
    def outer(self) -> int:
        """The number of functions that are not interior."""
        return int((self.entities != INTERIOR).sum())

    @cached_property
    def _layout(self) -> np.ndarray:
        """The level, the entity and the two `factors` of each function, (4, size)."""
        if self.radial is None:
            levels, entities = polynomials.layout(self.dim, self.degree)
            columns = np.arange(len(levels))
            return np.array([levels, entities, 0 * columns, columns])
        # Angular columns are 1, t, the bubbles and 1 − t, in the plane.
        ends = [self.degree + 1, 1] if self.dim == 2 else [0]
        bubbles = range(2, self.degree + 1) if self.dim == 2 else range(0)
        if isinstance(self.radial, Logarithm):
            pairs = [(0, 0)] + [(1, column) for column in [*ends, *bubbles]]
            return np.array([(0, INTERIOR, *pair) for pair in pairs]).T
        # Radial columns are 1, r, the probe and the bubbles.
        powers = list(enumerate([PROBE, *self.radial.levels[1:]], start=2))
        rows = [(0, VERTEX, 0, 0)] + [(1, VERTEX, 1, end) for end in ends]
        rows += [(k, 0, 1, k) for k in bubbles]
        if self.dim == 2:
            for edge, end in ((1, ends[1]), (2, ends[0])):
                rows += [(level, edge, power, end) for power, level in powers]
        inside = [
            (max(level, k, (level + k - PRODUCT_LEAD) * (level < PROBE)), INTERIOR, power, k)
            for power, level in powers
            for k in (bubbles if self.dim == 2 else ends)
        ]
        inside = [row for row in inside if row[0] <= self.degree or row[0] == PROBE]
        return np.array(rows + sorted(inside)).T

    def rule(self, count: int) -> ProductRule:
        """Return the quadrature rule for this basis, with `count` points across the simplex."""
        radial = None if isinstance(self.radial, Logarithm) else self.radial
        return ProductRule(self.dim, count, radial)

    def radial_tables(self, s: np.ndarray) -> np.ndarray:
        """Return the radial tables at r = exp(−s), of shape (tables, points, columns)."""
        if self.radial is None:
            return np.ones((1, len(s), 1))
        tables = self.radial.tabulate(s)
        if isinstance(self.radial, Powers):
            tables = np.pad(tables, ((0, 0), (0, 0), (1, 0)))
            tables[0, :, 0] = 1
        return tables

    def angular_tables(self, points: np.ndarray) -> np.ndarray:
        """Return the angular tables, of shape (streams, tables, points, columns).

        The points lie on the far facet, or in the leaf itself for plain polynomials.
        """
        table = polynomials.tabulate(self.degree, points)
        if self.radial is None:
            return table[:, None]
        if self.dim == 2:
            table = np.concatenate([table, table[..., :1] - table[..., 1:2]], axis=2)
        tables = np.zeros((1 + self.dim, 3, *table.shape[1:]))
        tables[0, 0] = table[0]
        tables[1:, 1] = table[0]
        if self.dim == 2:
            tables[1, 2] = -points * table[1]
            tables[2, 2] = (1 - points) * table[1]
        return tables

    def tables_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the radial and the angular tables at points of the leaf, (points, dim)."""
        if self.radial is None:
            return self.radial_tables(points[:, 0]), self.angular_tables(points)
        # Rounding, or the slack of a curved boundary, may put a point just outside.
        inside = points.clip(min=SMALLEST_RADIUS)
        radii = inside.sum(axis=1)
        along = inside[:, 1:] / radii[:, None]
        return self.radial_tables(-np.log(radii.clip(max=1))), self.angular_tables(along)

    def jets_at(self, points: np.ndarray) -> np.ndarray:
        """Return all values and derivatives by ξ, of shape (streams, points, functions)."""
        if self.radial is None:
            return polynomials.tabulate(self.degree, points)
        radial, angular = self.tables_at(points)
        return (radial[..., self.factors[0]] * angular[..., self.factors[1]]).sum(axis=1)


@lru_cache(maxsize=512)
def basis_for(dim: int, degree: int, radial: Radial | Logarithm | None = None) -> Basis:
    """Return a cached basis, so that the layout of each is worked out only once."""
    return Basis(dim, degree, radial)
