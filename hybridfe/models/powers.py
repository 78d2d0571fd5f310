"""Power units r^λ: one hidden layer in s = −log r, with an exponential activation.

Raw powers are nearly dependent, and lose all digits. Their span has the basis φ that solves

    φ' = −D φ,   φ(0) = b,   b_k = √(2 λ_k),   D = diag(λ) + strict lower triangle of b bᵀ,

which is orthonormal on 0 < s < ∞. Any other power r^μ lies at the relative distance
Π |μ − λ_k| / (μ + λ_k) from that span. So a few exponents serve a whole range of μ, and with it
logarithms and complex exponents.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, factorial, log

import numpy as np
import scipy.linalg
from scipy.special import roots_legendre

# The factor by which each degree cuts the distance to every power, as polynomials do on a good
# cell.
GAIN_PER_DEGREE = 0.22
# The factor by which each further power of r is weaker: the next singular point is two cells away,
# or more.
FADING = 0.45
# The lowest rate over the probe's rate. The probe still sees a third of an error whose exponent is
# 30 times lower yet.
PROBE_BELOW = 4.0
# The decay λ s at which a function has vanished: exp(−36) is the rounding of float64.
NEGLIGIBLE_DECAY = 36.0
# The floor on r in all but the principal part, so that 1 / r² stays finite.
SMALLEST_RADIUS = 1e-100
# The number of Taylor terms that bring exp(−s D) to rounding for |s D| ≤ 1/2.
TAYLOR_TERMS = 15
# The quadrature nodes for each rate, for each unit of log s, and to start with. They bring Gram
# matrices to 1e-13.
RULE_SIZE = (2.8, 4.0, 14.0)
# The gain per degree in 3D, where products with the higher powers are left out, so more powers pay.
SOLID_GAIN_PER_DEGREE = 0.18
# The cheaper rule of 3D, which brings Gram matrices to 1e-7: the decay λ s up to which its nodes
# are evenly spaced, the decay at which they end, and their number as in `RULE_SIZE`.
SOLID_EVEN = 3.0
SOLID_DECAY = 16.0
SOLID_RULE_SIZE = (1.6, 2.0, 3.0)


@dataclass(frozen=True)
class Powers:
    """The radial functions r, the probe, and bubbles that vanish at r = 0 and at r = 1.

    Attributes:
        rates: The exponents less `shift`. The first is that of r itself, which keeps P1 exact.
        levels: The degree at which each rate joins.
        probe: A rate below the others. Only the estimate uses it, to see what they miss.
        shift: 1 − dim / 2. Functions r^shift φ(s) have the energy of φ on a half line.
    """

    rates: tuple[float, ...]
    levels: tuple[int, ...]
    probe: float
    shift: float

    @cached_property
    def _generator(self) -> tuple[np.ndarray, np.ndarray]:
        """The vector b and the matrix D of the equation for φ."""
        start = np.sqrt(2 * np.array(self.rates))
        return start, np.diag(self.rates) + np.tril(np.outer(start, start), -1)

    @cached_property
    def _bubbles(self) -> np.ndarray:
        """The nested combinations of φ that vanish at s = 0, H¹-orthonormal: (rates − 1, rates)."""
        start, generator = self._generator
        differences = np.diff(np.diag(1 / start), axis=0)
        slopes = differences @ generator
        factor = np.linalg.cholesky(differences @ differences.T + slopes @ slopes.T)
        return scipy.linalg.solve_triangular(factor, differences, lower=True)

    @cached_property
    def _propagators(self) -> tuple[float, np.ndarray, list[np.ndarray]]:
        """A step h, the Taylor coefficients of φ in s / h, and exp(−2^j h D)ᵀ for j = 0, 1, ..."""
        start, generator = self._generator
        step = 0.5 / float(np.linalg.norm(generator, 2))
        terms = [start]
        for _ in range(1, TAYLOR_TERMS):
            terms.append(-step * generator @ terms[-1])
        taylor = np.array([term / factorial(n) for n, term in enumerate(terms)])
        doublings = ceil(log(self.depth / step, 2)) + 1
        propagators = [scipy.linalg.expm(-(2**j) * step * generator).T for j in range(doublings)]
        return step, taylor, propagators

    @property
    def depth(self) -> float:
        """The s beyond which all functions have vanished."""
        return NEGLIGIBLE_DECAY / self.probe

    def orthonormal(self, s: np.ndarray) -> np.ndarray:
        """Evaluate φ, (points, rates), with one propagator for each binary digit of s / h."""
        step, taylor, propagators = self._propagators
        rest, whole = np.modf(np.minimum(s, self.depth) / step)
        digits = whole.astype(np.int64)
        values = np.vander(rest, TAYLOR_TERMS, increasing=True) @ taylor
        for place, propagator in enumerate(propagators):
            rows = np.flatnonzero(digits >> place & 1)
            values[rows] = values[rows] @ propagator
        return values

    def tabulate(self, s: np.ndarray) -> np.ndarray:
        """Return R, dR/dr and R / r for each radial function R, (3, points, rates + 1).

        The functions are r, the probe, and then the bubbles.
        """
        orthonormal = self.orthonormal(s)
        linear = np.exp(-self.rates[0] * s)
        slow = np.exp(-self.probe * s)
        values = np.column_stack([linear, slow - linear, orthonormal @ self._bubbles.T])
        decays = np.column_stack(
            [
                self.rates[0] * linear,
                self.probe * slow - self.rates[0] * linear,
                orthonormal @ (self._bubbles @ self._generator[1]).T,
            ]
        )
        r = radius(s)[:, None]
        return r**self.shift * np.stack([values, (decays + self.shift * values) / r, values / r])

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The quadrature nodes s and weights ds for products of the functions."""
        return stretched_rule(1 / max(self.rates), self.depth, len(self.rates), RULE_SIZE)


@dataclass(frozen=True)
class SolidPowers(Powers):
    """The radial functions in 3D. They have no probe: `probe` only bounds the rates from below."""

    @property
    def depth(self) -> float:
        """The largest s that is evaluated. At a corner, φ is divided by √r and must still fall."""
        return -log(SMALLEST_RADIUS)

    def tabulate(self, s: np.ndarray) -> np.ndarray:
        return np.delete(super().tabulate(s), 1, axis=2)

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        depth = SOLID_DECAY / min(self.rates)
        return stretched_rule(SOLID_EVEN / max(self.rates), depth, len(self.rates), SOLID_RULE_SIZE)


def stretched_rule(
    near: float, depth: float, functions: int, size: tuple[float, float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes s up to `depth`, and weights ds, by Gauss's rule in log(1 + s / near).

    `size` holds the nodes for each function, for each unit of that logarithm, and to start with.
    """
    length = np.log1p(depth / near)
    nodes, weights = roots_legendre(ceil(np.dot(size, [functions, length, 1])))
    stretched = length * (nodes + 1) / 2
    return near * np.expm1(stretched), near * np.exp(stretched) * length * weights / 2


@dataclass(frozen=True)
class Logarithm:
    """The radial functions −log r and 1 − r, which carry what has infinite energy in the plane."""

    def tabulate(self, s: np.ndarray) -> np.ndarray:
        """Return R, dR/dr and R / r for both radial functions R, (3, points, 2)."""
        r = radius(s)
        values = np.column_stack([s, 1 - r])
        slopes = np.column_stack([-1 / r, -np.ones_like(r)])
        return np.stack([values, slopes, values / r[:, None]])


def radius(s: np.ndarray) -> np.ndarray:
    """Return r = exp(−s), but no less than `SMALLEST_RADIUS`."""
    return np.maximum(np.exp(-s), SMALLEST_RADIUS)


@lru_cache(maxsize=512)
def powers_for(dim: int, octave: int, degree: int) -> Powers:
    """Return the powers for a mesh of 1 or 2 dimensions: r, and others from an octave upwards.

    Octave k ≥ 0 starts at r^(2^−k). Octaves −1 and −2 leave a gap after r, up to r^√2 and r², so
    that the gradient converges at r = 0 itself.
    """
    shift = 1 - dim / 2
    rates, levels, lowest = _nested(shift, octave, degree, GAIN_PER_DEGREE)
    return Powers(rates, levels, lowest / PROBE_BELOW, shift)


@lru_cache(maxsize=512)
def solid_powers_for(corner: bool, octave: int, degree: int) -> SolidPowers:
    """Return the powers for a corner or an edge in 3D, with the octaves of `powers_for`."""
    shift = -0.5 if corner else 0.0
    rates, levels, lowest = _nested(shift, octave, degree, SOLID_GAIN_PER_DEGREE)
    return SolidPowers(rates, levels, min(lowest, rates[0]), shift)


def _nested(
    shift: float, octave: int, degree: int, gain: float
) -> tuple[tuple[float, ...], tuple[int, ...], float]:
    """Return the rates, the degree at which each joins, and the lowest rate that they must serve.

    The choice is greedy: each rate is the one that the span of the earlier rates misses most.
    """
    linear = 1 - shift
    lowest = linear / 2**octave if octave >= 0 else 2 ** (-octave / 2) - shift
    grid = lowest * 2 ** (np.arange(256 * (octave + 7)) / 256)
    distances = FADING ** np.maximum(grid - linear, 0)
    rates = [linear]
    levels = [1]
    while True:
        distances = distances * np.abs(grid - rates[-1]) / (grid + rates[-1])
        worst = int(distances.argmax())
        level = int(np.clip(log(distances[worst], gain) + 1, 2, levels[-1] + 1))
        if level > degree:
            return tuple(rates), tuple(levels), lowest
        rates.append(float(grid[worst]))
        levels.append(level)
