"""Units r / (r + ε): one hidden layer in log r, with a logistic activation.

With ε falling geometrically they follow any power r^λ down to the least ε, and are linear below it.
So their slopes are bounded, which a hyperelastic energy or a penalty needs.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg

from hybridfe.models.powers import NEGLIGIBLE_DECAY, radius, stretched_rule

# The first ε, and the factor from each ε to the next. They fit r^0.7 to 1% with five units.
FIRST_POLE = 0.3
POLE_RATIO = 0.2
# The distance in s = −log r that quadrature reaches beyond the least ε. Energies fall as r² there,
# and are negligible further on.
TAIL = 6.0
# The s up to which quadrature nodes are evenly spaced, and their number as for `stretched_rule`.
EVEN_UNTIL = 1.0
RULE_SIZE = (2.0, 0.0, 8.0)
# The size of the one rule by which all degrees scale their bubbles, since neighbours must agree.
EXACT_RULE = 200


@dataclass(frozen=True)
class Sigmoids:
    """The radial functions r, and bubbles that vanish at r = 0 and at r = 1.

    Attributes:
        units: After r itself, each is an ε below 1, or a whole exponent for the smooth part.
        levels: The degree at which each unit joins.
    """

    units: tuple[float, ...]
    levels: tuple[int, ...]

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The quadrature nodes s = −log r and weights ds for products of the functions."""
        depth = TAIL - np.log(min(self.units))
        return stretched_rule(EVEN_UNTIL, depth, len(self.units), RULE_SIZE)

    def _raw(self, r: np.ndarray) -> np.ndarray:
        """Return R' and R / r, where R is each further unit less r: (2, points, units − 1)."""
        units = np.array(self.units[1:])
        r = r[:, None]
        logistic = (1 + units) / (r + units)
        power = r ** (units.clip(min=1) - 1)
        tables = [[logistic * units / (r + units), logistic], [units * power, power]]
        return np.where(units < 1, *tables) - 1

    @cached_property
    def _orthonormalizer(self) -> np.ndarray:
        """The triangular matrix that makes the bubbles H¹-orthonormal on a sector, and nested."""
        s, ds = stretched_rule(EVEN_UNTIL, NEGLIGIBLE_DECAY, 0, (0, 0, EXACT_RULE))
        weighted = self._raw(radius(s)) * (radius(s) * np.sqrt(ds))[:, None]
        triangular = np.linalg.qr(np.vstack(weighted), mode="r")
        return scipy.linalg.solve_triangular(triangular, np.diag(np.sign(triangular.diagonal())))

    def tabulate(self, s: np.ndarray) -> np.ndarray:
        """Return R, dR/dr and R / r for R = r and then the bubbles, (3, points, units)."""
        r = radius(s)
        bubbles = self._raw(r) @ self._orthonormalizer
        slopes, ratios = np.pad(bubbles, ((0, 0), (0, 0), (1, 0)), constant_values=1)
        return np.stack([r[:, None] * ratios, slopes, ratios])


@lru_cache(maxsize=64)
def sigmoids_for(degree: int) -> Sigmoids:
    """Return the units up to a degree.

    Each degree adds a smaller ε. Degree 2 adds r², and each odd degree a further power.
    """
    powers = [(2, 2.0)] + [(level, (level + 3) / 2) for level in range(3, degree + 1, 2)]
    poles = [(level, FIRST_POLE * POLE_RATIO ** (level - 2)) for level in range(2, degree + 1)]
    levels, units = zip((1, 1.0), *sorted(powers + poles), strict=True)
    return Sigmoids(units, levels)
