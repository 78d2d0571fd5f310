"""Quadrature on a leaf: Gauss's rule, or a rule in −log r times Gauss's on the far facet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridfe.local.polynomials import gauss_rule
from hybridfe.models.powers import Logarithm, Powers, radius


@dataclass(frozen=True)
class ProductRule:
    """`count` points across the simplex. With `powers`, the radial rule integrates those."""

    dim: int
    count: int
    powers: Powers | Logarithm | None

    @cached_property
    def radial(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes s = −log r and their weights; a single node if there are no powers."""
        if not isinstance(self.powers, Powers):
            return np.zeros(1), np.ones(1)
        s, ds = self.powers.rule
        return s, ds * radius(s) ** self.dim

    @cached_property
    def angular(self) -> tuple[np.ndarray, np.ndarray]:
        return gauss_rule(self.dim - isinstance(self.powers, Powers), self.count)

    @cached_property
    def points(self) -> np.ndarray:
        """Of shape (points, dim), radius by radius."""
        across = self.angular[0]
        if not isinstance(self.powers, Powers):
            return across
        rays = np.column_stack([1 - across.sum(axis=1), across])
        return (radius(self.radial[0])[:, None, None] * rays).reshape(-1, self.dim)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.outer(self.radial[1], self.angular[1]).ravel()
