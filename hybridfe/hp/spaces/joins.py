"""The functions on a tetrahedron, or on a face or an edge of one, that touches a singularity.

Let A be the simplex's most singular vertices, B the others, and r the sum of B's barycentric
coordinates. With radial bubbles R_k, the space on their join is

    V(A * B) = V(A) + r V(B) + Σ_k R_k(r) V(A) ⊗ V(B).

A is one vertex, the *apex*; or a singular edge, the *ridge*. At a corner, B may start with a vertex
on a singular edge, and V(B) is then a join itself. The level of a product grows with the levels of
its factors, since its coefficient falls with each.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hybridfe.hp.spaces.basis import Basis, basis_for
from hybridfe.hp.spaces.polynomials import INTERIOR, VERTEX
from hybridfe.hp.spaces.rules import ProductRule, Radial
from hybridfe.mesh.simplex import entities_of
from hybridfe.models.powers import SMALLEST_RADIUS, radius

# A product's level is the sum of its factors' levels less this lead. Saved coefficients rely on it.
PRODUCT_LEAD = 2
# Within this distance of r = 1, the slope −R' is a better value of R / (1 − r) than the quotient.
AT_FAR_SIDE = 1e-8


class Factor(NamedTuple):
    """A function on A or on B: its column in the tables there, and the vertices of its entity."""

    column: int
    level: int
    support: tuple[int, ...]


class Row(NamedTuple):
    """A function of the join, with keys for its radial and its angular factor."""

    level: int
    support: tuple[int, ...]
    radial: tuple[int, int]  # 1, r or a bubble, and the power of 1 − r that multiplies it
    angular: tuple[int, int]  # the columns on A and on B


@dataclass(frozen=True)
class Join(Basis):
    """The basis on a simplex in 3D that touches a singular vertex or edge.

    Attributes:
        radial: The radial functions R_k round A.
        far: The radial functions round B's first vertex, if that lies on a singular edge.
        ridge: Whether A is an edge, and not a vertex.
    """

    far: Radial | None = None
    ridge: bool = False

    @cached_property
    def _sides(self) -> tuple[Basis, Basis]:
        """The bases on A and on B."""
        dim = self.dim - 1 - self.ridge
        far = join_for(dim, self.degree, self.far)
        return basis_for(int(self.ridge), self.degree), far

    @cached_property
    def _rows(self) -> list[Row]:
        """The functions of the three terms of V(A * B), in the order of the basis."""
        assert isinstance(self.radial, Radial)
        near = _factors(self._sides[0], 0)
        far = _factors(self._sides[1], 1 + self.ridge)
        rows = [Row(0, (0,), (0, 0), (0, 0))]
        # On the ridge, the powers of 1 − r make these polynomials.
        rows += [Row(a.level, a.support, (0, a.level), (a.column, 0)) for a in near[1:]]
        rows += [Row(b.level, b.support, (1, 0), (0, b.column)) for b in far]
        rows += [
            Row(
                max(level, b.level, level + b.level - PRODUCT_LEAD) + a.level - 1,
                a.support + b.support,
                (unit, a.level - 1),
                (a.column, b.column),
            )
            for a in near
            for unit, level in enumerate(self.radial.levels[1:], start=2)
            for b in far
        ]
        # The sort is stable, so all simplices at an entity list its functions alike.
        order = [(vertex,) for vertex in range(self.dim + 1)] + entities_of(self.dim)
        order.append(tuple(range(self.dim + 1)))
        rows = [row for row in rows if row.level <= self.degree]
        return sorted(rows, key=lambda row: (order.index(row.support), row.level))

    @cached_property
    def _columns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The distinct radial and angular keys, each with the column of every function."""
        keys = [row.radial for row in self._rows], [row.angular for row in self._rows]
        return [np.unique(each, axis=0, return_inverse=True) for each in keys]

    @cached_property
    def _layout(self) -> np.ndarray:
        numbers = {entity: number for number, entity in enumerate(entities_of(self.dim))}
        entities = [
            numbers.get(row.support, VERTEX if len(row.support) == 1 else INTERIOR)
            for row in self._rows
        ]
        columns = [inverse.ravel() for _, inverse in self._columns]
        return np.array([[row.level for row in self._rows], entities, *columns])

    def rule(self, count: int) -> ProductRule:
        assert isinstance(self.radial, Radial)
        return ProductRule(self.dim, count, self.radial, self.far, self.ridge)

    def radial_tables(self, s: np.ndarray) -> np.ndarray:
        """Return R, R' and R / r, and at a ridge R / (1 − r). Unneeded quotients are zero."""
        assert self.radial is not None
        units, powers = self._columns[0][0].T
        tables = np.pad(self.radial.tabulate(s), ((0, 0), (0, 0), (1, 0)))
        tables[0, :, 0] = 1
        tables = tables[..., units]
        if not self.ridge:
            return tables
        values, slopes, _ = tables
        rest = -np.expm1(-s)[:, None]
        quotients = np.where(rest > AT_FAR_SIDE, values / rest.clip(min=AT_FAR_SIDE), -slopes)
        lowered = values * rest ** (powers - 1).clip(min=0)
        quotients = np.where(powers > 0, lowered, quotients * (units > 1))
        tables = tables * rest**powers
        tables[1] -= powers * lowered
        return np.concatenate([tables, quotients[None]])

    def collapsed_tables(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return angular tables whose streams are single products, and their chain rule to ξ.

        For u = R(r) Z(z) P(t), where z runs along the ridge and t are B's coordinates, the streams
        are R Z P, then R' Z P, then (R / (1 − r)) Z' P at a ridge, and then (R / r) Z ∂P/∂t.
        """
        z, t = np.hsplit(points, [int(self.ridge)])
        near, far = (
            _jets(basis, own)[..., columns]
            for basis, own, columns in zip(self._sides, (z, t), self._columns[1][0].T, strict=True)
        )
        first = int(self.ridge)  # of the coordinates ξ towards B
        tables = np.zeros((1 + self.dim, 3 + self.ridge, *far.shape[1:]))
        tables[0, 0] = tables[1, 1] = near[0] * far[0]
        tables[2 + first :, 2] = near[0] * far[1:]
        chain = np.zeros((self.dim, self.dim, len(points)))
        chain[first:, 0] = 1
        chain[first:, 1 + first :] = np.eye(self.dim - first, t.shape[1], -1)[..., None] - t.T
        if self.ridge:
            tables[2, 3] = near[1] * far[0]
            chain[0, 1] = 1
            chain[1:, 1] = z.T
        return tables, chain

    def angular_tables(self, points: np.ndarray) -> np.ndarray:
        tables, chain = self.collapsed_tables(points)
        mixed = np.zeros_like(tables)
        mixed[0] = tables[0]
        for stream, table in np.argwhere(tables[1:].any(axis=(2, 3))):
            mixed[1:, table] += chain[:, stream, :, None] * tables[1 + stream, table]
        return mixed

    def tables_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along, away = np.hsplit(points.clip(min=SMALLEST_RADIUS), [int(self.ridge)])
        radii = away.sum(axis=1, keepdims=True)
        s = -np.log(radii[:, 0].clip(max=1))
        z = along / np.maximum(1 - radius(s)[:, None], along)
        return self.radial_tables(s), self.angular_tables(np.hstack([z, away[:, 1:] / radii]))


def _factors(basis: Basis, first: int) -> list[Factor]:
    """List the functions on A or B, whose vertices count from `first` and have hat functions."""
    whole = tuple(range(basis.dim + 1))
    factors = [Factor(basis.size if basis.dim else 0, 1, (first,))]
    for column in range(1, basis.size):
        entity = basis.entities[column]
        own = (column,) if entity == VERTEX else whole
        own = entities_of(basis.dim)[entity] if entity >= 0 else own
        factors.append(Factor(column, int(basis.levels[column]), tuple(first + v for v in own)))
    return factors


def _jets(basis: Basis, points: np.ndarray) -> np.ndarray:
    """Return a basis's jets, (streams, points, functions), and last the first vertex's hat."""
    jets = basis.jets_at(points)
    hat = jets[..., :1] - jets[..., 1 : 1 + basis.dim].sum(axis=2, keepdims=True)
    return np.concatenate([jets, hat], axis=2)


@lru_cache(maxsize=512)
def join_for(
    dim: int, degree: int, radial: Radial | None, far: Radial | None = None, ridge: bool = False
) -> Basis:
    """Return the basis on a simplex in 3D. It is polynomial if all vertices are of one kind."""
    if radial is None or dim <= ridge:
        return basis_for(dim, degree)
    return Join(dim, degree, radial, far if dim > 1 else None, ridge)
