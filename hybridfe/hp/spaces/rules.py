"""Quadrature on a leaf: Gauss's rule, or a rule in −log r times one across the rays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridfe.hp.spaces.polynomials import gauss_rule, orthonormal
from hybridfe.models.powers import Powers, radius
from hybridfe.models.sigmoids import Sigmoids

Radial = Powers | Sigmoids


@dataclass(frozen=True)
class ProductRule:
    """A quadrature rule on a simplex: the product of a radial and an angular rule.

    Attributes:
        count: The number of points in each direction across the simplex.
        units: The radial functions that the rule integrates; None for a plain Gauss rule.
        far: The radial functions of the second vertex, if a singular edge joins it to the first.
        ridge: Whether r is the distance from the first edge, and not from the first vertex.
    """

    dim: int
    count: int
    units: Radial | None
    far: Radial | None = None
    ridge: bool = False

    @cached_property
    def radial(self) -> tuple[np.ndarray, np.ndarray]:
        """The radial nodes s = −log r and their weights; a single node for a plain Gauss rule."""
        if self.units is None:
            return np.zeros(1), np.ones(1)
        s, ds = self.units.rule
        if self.ridge:
            return s, ds * radius(s) ** (self.dim - 1) * -np.expm1(-s)
        return s, ds * radius(s) ** self.dim

    @cached_property
    def _on_far_facet(self) -> "ProductRule":
        return ProductRule(self.dim - 1, self.count, self.far)

    @cached_property
    def angular(self) -> tuple[np.ndarray, np.ndarray]:
        """The angular points and their weights.

        The points lie on the far facet, or in the whole simplex for a plain Gauss rule. At a
        singular edge, they pair a place along that edge with one on the opposite entity.
        """
        if self.units is None:
            return gauss_rule(self.dim, self.count)
        if not self.ridge:
            return self._on_far_facet.points, self._on_far_facet.weights
        (z, dz) = gauss_rule(1, self.count)
        (t, dt) = gauss_rule(self.dim - 2, self.count)
        return np.hstack([z.repeat(len(t), axis=0), np.tile(t, (len(z), 1))]), np.kron(dz, dt)

    def angular_polynomials(self, degree: int) -> np.ndarray:
        """Tabulate orthonormal functions up to a degree, (angular points, functions)."""
        if self.ridge:
            z, t = (gauss_rule(dim, self.count)[0] for dim in (1, self.dim - 2))
            return np.kron(orthonormal(degree, z)[0], orthonormal(degree, t)[0])
        if self.far is not None:  # any function of the distance from the edge counts as smooth
            facet = self._on_far_facet
            return np.kron(np.diag(facet.radial[1] ** -0.5), facet.angular_polynomials(degree))
        return orthonormal(degree, self.angular[0])[0]

    @cached_property
    def points(self) -> np.ndarray:
        """The rule's points, (points, dim), listed radius by radius."""
        across = self.angular[0]
        if self.units is None:
            return across
        r = radius(self.radial[0])[:, None, None]
        along, across = np.hsplit(across, [int(self.ridge)])
        rays = np.column_stack([1 - across.sum(axis=1), across])
        return np.concatenate([(1 - r) * along, r * rays], axis=2).reshape(-1, self.dim)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.outer(self.radial[1], self.angular[1]).ravel()

    def radii(self, points: np.ndarray) -> np.ndarray:
        """Return the rough distance of points (..., dim) from the singular vertex or edge."""
        return points[..., int(self.ridge or self.far is not None) :].sum(axis=-1)
