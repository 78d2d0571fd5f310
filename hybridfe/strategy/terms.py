"""Which functions a family holds at each level. Every list is a prefix of the next level's."""

from itertools import product
from math import ceil, pi

import numpy as np

type Term = tuple[float, ...]
type Ladder = list[list[Term]]  # the terms that each level adds


def frequencies(count: int, dim: int, shift: np.ndarray) -> np.ndarray:
    """The first frequencies, for the box (−1, 1)^dim, of a quasi-random spiral in a half-space.

    They start dense, where waves combine like polynomials of high degree, and thin out towards
    the Fourier series of a box 1.4 times as large. So the bandwidth always fits the count.
    """
    index = np.arange(count)
    critical = ((pi, 2 * pi, 1.5 * pi**2)[dim - 1] * (index + 0.5 * shift[0])) ** (1 / dim)
    radii = critical**2 / (1.4 * critical + 60) + 0.04 * critical
    radii[0] = 0
    if dim == 1:
        return radii[:, None]
    if dim == 2:
        angles = pi * (shift[1] + 0.6180339887498949 * index)
        return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    heights, turns = (shift[1:] + np.outer(index, [0.7548776662466927, 0.5698402909980532])).T % 1
    across = np.sqrt(1 - heights**2) * np.exp(2j * pi * turns)
    return radii[:, None] * np.column_stack([across.real, across.imag, heights])


def _ladder(levels: dict[Term, int], top: int) -> Ladder:
    """Both parts of each term (Re α, Im α, β, m), by level. Empty levels are left out."""
    rungs = [
        [(*term, part) for term, own in levels.items() if own == level for part in (0, 1)]
        for level in range(1, top + 1)
    ]
    return [rung for rung in rungs if rung]


def corner_ladders(
    exponents: tuple[complex, ...], clash: bool, vector: bool, warped: bool
) -> tuple[Ladder, Ladder, Ladder]:
    """A corner's terms: those of constant coefficients, their multiples, and further logarithms.

    A whole exponent brings a logarithm. Vector unknowns need ζ^(λ−1) conj(ζ), as in the Goursat
    form of elasticity. A `warped` coordinate, or a curved wall, mixes ζ^λ with ζ^(λ+1).
    """
    pure: dict[Term, int] = {}
    mixed: dict[Term, int] = {}
    logs: dict[Term, int] = {}
    seen: set[Term] = set()

    def add(group: dict[Term, int], alpha: complex, beta: int, power: int, level: float) -> None:
        key = (round(alpha.real, 7), round(alpha.imag, 7), beta, power)
        if key not in seen:
            seen.add(key)
            group[alpha.real, alpha.imag, beta, power] = max(1, ceil(level - 1e-9))

    roots = [
        root for z in [0j] * clash + list(exponents) for root in dict.fromkeys((z, z.conjugate()))
    ]
    whole = {z: int(z == round(z.real)) for z in roots}
    for shift in range(12 if warped else 1):
        for z in roots:
            if z + shift:
                add(pure, z + shift, 0, whole[z], (z.real + shift) / 3)
            if vector:
                add(pure, z + shift - 1, 1, whole[z] * bool(z + shift), (z.real + shift) / 3)
    for group, extra in ((mixed, 0), (logs, 1)):
        for z, degree in product(roots, range(1, 9)):
            for beta in range(degree + 1 + vector) if z.real + degree <= 9 else ():
                add(group, z + degree - beta, beta, whole[z] + extra, (z.real + degree - 1) / 2)
    ladders = _ladder(pure, 4), _ladder(mixed, 4), _ladder(logs, 3)
    if clash:
        ladders[0][0].append((0, 0, 0, 1, 1))  # the angle itself
    return ladders


def mild_ladder(exponents: tuple[complex, ...], kink: bool, vector: bool) -> Ladder:
    """At a slight bend: the exponents near 1, and then their first multiples and those near 2.

    At a `kink` of the data, these are whole, and come with a logarithm.
    """
    levels: dict[Term, int] = {}
    for z in (z for z in exponents if z.real < 2.5 and (kink or z != round(z.real))):
        for degree in range(2 if z.real < 1.5 else 1):
            for beta in range(degree + 1 + vector):
                term = (z.real + degree - beta, z.imag, beta, int(z == round(z.real)))
                levels[term] = 1 + (z.real + degree > 1.5)
    return _ladder(levels, 2)


def _logarithms(degree: int) -> list[Term]:
    """log |ζ| times the real polynomials of one degree."""
    pairs = [(degree - beta, beta) for beta in range(degree // 2 + 1)]
    return [(a, 0, b, 1, part) for a, b in pairs for part in range(1 + (a != b))]


def pole_ladders(vector: bool) -> tuple[Ladder, Ladder]:
    """The Laurent series about a point in a hole, and its multiples."""

    def laurent(orders: range, betas: range) -> list[Term]:
        return [(-n, 0, beta, 0, part) for n in orders for beta in betas for part in (0, 1)]

    ends = [1, 8, 15, 23, 33, 45]
    pure = [laurent(range(a, b), range(1 + vector)) for a, b in zip(ends, ends[1:], strict=False)]
    pure[0] += _logarithms(0)
    mixed = [
        _logarithms(2 * n - 1)
        + _logarithms(2 * n)
        + laurent(range(1, 4 * n + 1), range(n + vector, n + 1 + vector))
        + laurent(range(4 * n - 3, 4 * n + 1), range(1 + vector, n + vector))
        for n in range(1, 6)
    ]
    return pure, mixed


def load_ladder_2d(vector: bool) -> Ladder:
    """The fundamental solution of a point load in the plane, times polynomials."""
    dipoles: list[Term] = [(1, 0, -1, 0, 0), (1, 0, -1, 0, 1)] if vector else []
    return [_logarithms(0) + dipoles] + [_logarithms(n) + _logarithms(n + 1) for n in (1, 3, 5, 7)]


def _radial(power: float, degrees: tuple[int, ...], dim: int) -> list[Term]:
    return [
        (power, *index)
        for index in product(range(max(degrees) + 1), repeat=dim)
        if sum(index) in degrees
    ]


def load_ladder(dim: int, vector: bool) -> Ladder:
    """The fundamental solution of a point load in 1D or 3D, times polynomials."""
    kelvin = _radial(-3, (2,), dim) if vector and dim == 3 else []
    rungs = [_radial(2 - dim, (n, n + 1), dim) for n in (1, 3, 5)]
    return [_radial(2 - dim, (0,), dim) + kelvin, *rungs]


def power_ladder(exponent: float, dim: int) -> Ladder:
    """r^exponent times polynomials, and times the first functions of the direction."""
    ladder = [_radial(exponent, (n, n + 1), dim) for n in range(0, 12 - 2 * dim, 2)]
    ladder[0] += _radial(exponent - 1, (1,), dim)
    ladder[1] += _radial(exponent - 1, (2,), dim) + _radial(exponent - 2, (2,), dim) * (dim > 1)
    return ladder


def unknown_power_ladder(dim: int) -> Ladder:
    """For an exponent that is not known: a few powers of r combine to any other (Müntz)."""
    coarse, fine = (0.2, 0.4, 0.6, 0.8, 1.0, 1.4, 1.8), (0.1, 0.3, 0.7, 0.9, 1.2, 1.6)

    def terms(powers: tuple[float, ...], degree: int) -> list[Term]:
        return [
            term
            for power in powers
            for term in _radial(power - degree * (degree < 3), (degree,), dim)
        ]

    return [
        terms(coarse, 0) + terms(coarse, 1),
        terms(fine, 0) + terms(coarse, 2),
        terms(coarse[::2], 3),
    ]
