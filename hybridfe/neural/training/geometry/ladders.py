"""Which functions a series holds at each level. A checkpoint of `Features` relies on their order.

A *ladder* lists the rows of a block's `terms` that each level adds. For corner functions a row is
(Re α, Im α, β, m, part) in ζ^α conj(ζ)^β log(ζ)^m; for radial ones it is (λ, γ) in |y|^λ y^γ.
"""

from itertools import chain, product
from math import ceil, pi

import numpy as np

type Row = tuple[float, ...]
type Ladder = list[list[Row]]

# The n-th frequency of a Fourier series on the box (−1, 1)^dim is (volume × n)^(1 / dim).
FOURIER_VOLUMES = {1: pi, 2: 2 * pi, 3: 1.5 * pi**2}
# The plane waves have the frequencies of a box that is BOX_EXCESS times as large. Below
# CROWDED_BELOW they crowd towards zero, where waves combine like polynomials of high degree, but
# they keep the share LEAST_SPACING of their spacing.
BOX_EXCESS = 1.4
CROWDED_BELOW = 60
LEAST_SPACING = 0.04
# Steps that spread directions evenly: the golden ratio's, and the plastic number's.
CIRCLE_STEP = 0.6180339887498949
SPHERE_STEPS = (0.7548776662466927, 0.5698402909980532)
# A corner has CORNER_LEVELS levels. Each spans PURE_RANGE in the exponents of the singular
# functions, or MULTIPLES_RANGE in those of their multiples.
CORNER_LEVELS = 4
PURE_RANGE = 3
MULTIPLES_RANGE = 2
# Exponents that agree to this many digits are the same.
EXPONENT_DIGITS = 7
# An exponent that exceeds the end of a level by less than this share of a level belongs to it.
LEVEL_SLACK = 1e-9
# Where the exponent is not known, these powers of r combine to any other, by Müntz's theorem.
COARSE_POWERS = (0.2, 0.4, 0.6, 0.8, 1.0, 1.4, 1.8)
FINE_POWERS = (0.1, 0.3, 0.7, 0.9, 1.2, 1.6)


def spiral_frequencies(count: int, dim: int, shift: np.ndarray) -> np.ndarray:
    """Return the first frequencies of a quasi-random spiral in a half-space, (count, dim).

    They are meant for the box (−1, 1)^dim. The spiral's radius grows with the count, so the
    bandwidth always fits. `shift` holds three random numbers between 0 and 1.
    """
    index = np.arange(count)
    critical = (FOURIER_VOLUMES[dim] * (index + 0.5 * shift[0])) ** (1 / dim)
    radii = critical**2 / (BOX_EXCESS * critical + CROWDED_BELOW) + LEAST_SPACING * critical
    radii[0] = 0
    if dim == 1:
        return radii[:, None]
    if dim == 2:
        angles = pi * (shift[1] + CIRCLE_STEP * index)
        return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    heights, turns = (shift[1:] + np.outer(index, SPHERE_STEPS)).T % 1
    across = np.sqrt(1 - heights**2) * np.exp(2j * pi * turns)
    return radii[:, None] * np.column_stack([across.real, across.imag, heights])


def corner_ladders(
    exponents: tuple[complex, ...], clash: bool, vector: bool, warped: bool
) -> tuple[Ladder, Ladder]:
    """Return the ladders of a corner's singular functions, and of their polynomial multiples.

    The singular functions are those for constant coefficients. An integer exponent brings a
    logarithm. Vector unknowns need ζ^(λ−1) conj(ζ), as in the Goursat form of elasticity. A
    `warped` coordinate, or a curved boundary, mixes ζ^λ with ζ^(λ+1).
    """
    seen: set[Row] = set()

    def add(ladder: Ladder, alpha: complex, beta: int, logs: int, level: float) -> None:
        key = (round(alpha.real, EXPONENT_DIGITS), round(alpha.imag, EXPONENT_DIGITS), beta, logs)
        rung = max(1, ceil(level - LEVEL_SLACK)) - 1
        if key not in seen and rung < CORNER_LEVELS:
            ladder[rung] += [(alpha.real, alpha.imag, beta, logs, part) for part in (0, 1)]
        seen.add(key)

    pure: Ladder = [[] for _ in range(CORNER_LEVELS)]
    multiples: Ladder = [[] for _ in range(CORNER_LEVELS)]
    pairs = (dict.fromkeys((z, z.conjugate())) for z in [0j] * clash + list(exponents))
    roots = [(z, int(z == round(z.real))) for z in chain(*pairs)]
    for shift, (z, whole) in product(range(CORNER_LEVELS * PURE_RANGE if warped else 1), roots):
        power = z + shift
        if power:
            add(pure, power, 0, whole, power.real / PURE_RANGE)
        if vector:
            add(pure, power - 1, 1, whole * bool(power), power.real / PURE_RANGE)
    highest = 1 + CORNER_LEVELS * MULTIPLES_RANGE
    for (z, whole), degree in product(roots, range(1, highest)):
        power = z + degree
        for beta in range(degree + 1 + vector) if power.real <= highest else ():
            add(multiples, power - beta, beta, whole, (power.real - 1) / MULTIPLES_RANGE)
    pure = [rung for rung in pure if rung]
    if clash:
        pure[0].append((0, 0, 0, 1, 1))  # the angle itself
    return pure, [rung for rung in multiples if rung]


def _logarithms(degree: int) -> list[Row]:
    """Return the rows for log |ζ| times the real polynomials of one degree."""
    pairs = [(degree - beta, beta) for beta in range(degree // 2 + 1)]
    return [(a, 0, b, 1, part) for a, b in pairs for part in range(1 + (a != b))]


def plane_load_ladder(vector: bool) -> Ladder:
    """Return the ladder of a point load in 2D: the fundamental solution times polynomials."""
    dipoles: list[Row] = [(1, 0, -1, 0, 0), (1, 0, -1, 0, 1)] if vector else []
    return [_logarithms(0) + dipoles] + [_logarithms(n) + _logarithms(n + 1) for n in (1, 3, 5, 7)]


def _radial(power: float, degrees: tuple[int, ...], dim: int) -> list[Row]:
    """Return the rows for r^power times the monomials of some degrees."""
    indices = product(range(max(degrees) + 1), repeat=dim)
    return [(power, *index) for index in indices if sum(index) in degrees]


def load_ladder(dim: int, vector: bool) -> Ladder:
    """Return the ladder of a point load in 1D or 3D: the fundamental solution times polynomials."""
    kelvin = _radial(-3, (2,), dim) if vector and dim == 3 else []
    rungs = [_radial(2 - dim, (n, n + 1), dim) for n in (1, 3, 5)]
    return [_radial(2 - dim, (0,), dim) + kelvin, *rungs]


def power_ladder(exponent: float, dim: int) -> Ladder:
    """Return the ladder of r^exponent times polynomials, and times low-order angular functions."""
    ladder = [_radial(exponent, (n, n + 1), dim) for n in range(0, 12 - 2 * dim, 2)]
    ladder[0] += _radial(exponent - 1, (1,), dim)
    ladder[1] += _radial(exponent - 1, (2,), dim) + _radial(exponent - 2, (2,), dim) * (dim > 1)
    return ladder


def unknown_power_ladder(dim: int) -> Ladder:
    """Return the ladder for a singular point whose exponent is not known.

    It holds several powers of r, times low-order angular functions and then polynomials.
    """

    def rows(powers: tuple[float, ...], degree: int) -> list[Row]:
        lowered = degree * (degree < 3)
        return [row for power in powers for row in _radial(power - lowered, (degree,), dim)]

    return [
        rows(COARSE_POWERS, 0) + rows(COARSE_POWERS, 1),
        rows(FINE_POWERS, 0) + rows(COARSE_POWERS, 2),
        rows(COARSE_POWERS[::2], 3),
    ]
