"""The exponents λ of the solutions r^λ φ(θ) at a corner, a junction or a change of condition.

Testing div(A ∇(r^λ φ)) = 0 with r^-λ ψ(θ) gives a quadratic eigenvalue problem on the arc around
the point. Spectral elements solve it alike for scalar, anisotropic and elastic materials.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import basix
import numpy as np
import scipy.linalg

from hybridfe.mesh.rules import gauss

# Elements of `DEGREE` on arcs of up to `WIDEST_ARC` resolve the exponents up to about `LARGEST`.
DEGREE = 18
WIDEST_ARC = 1.7
LARGEST = 12.0
# The degree and the largest exponent of `rough_exponents`. That degree gives the exponents up to 3
# to four digits or more, and the exponent 1 to ten.
ROUGH_DEGREE = 7
ROUGH_LARGEST = 7.0
# A cusp is given this opening, so that its arc has a length.
NARROWEST_ARC = 1e-3
# Quadrature points beyond the degree, for the sines and cosines in the coefficients.
EXTRA_POINTS = 12
# The eigenproblem is inverted about this shift, −1/π, which is no exponent of any usual corner.
SHIFT = -0.31830988
# An exponent below this bound is zero but for rounding, and belongs to a constant.
SMALLEST = 1e-4
# Exponents within this distance are the same: a double root splits by the root of the rounding.
SAME_EXPONENT = 1e-6
# The numbers of arcs that `angular_modes` tries, until the slopes jump by less than `KINK` of their
# size. A vector solves the equations if its relative singular value is below `NULL`.
MODE_ARCS = (5, 10, 20, 40)
KINK = 1e-9
NULL = 1e-10
# The digits to which angles and materials are rounded, so that equal corners share one computation.
KEY_DIGITS = 14

type Ends = tuple[tuple[bool, ...], ...] | None


@cache
def _basis(degree: int) -> tuple[np.ndarray, ...]:
    """Return Gauss points, weights, and the values and slopes of the nodal basis, left to right."""
    points, weights = gauss(degree + EXTRA_POINTS)
    return points, weights, _table(degree, points)


def _table(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the values and slopes of the nodal basis, (2, points, functions)."""
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
    )
    table = np.asarray(element.tabulate(1, points[:, None]))[..., 0]
    return table[..., [0, *range(2, degree + 1), 1]]


def isotropic_frame(tensor: np.ndarray) -> np.ndarray:
    """Return the map to coordinates in which a conductivity (1, dim, 1, dim) is isotropic.

    It is the identity for a vector problem, and for a conductivity that is not positive definite.
    """
    if len(tensor) > 1:
        return np.eye(tensor.shape[1])
    values, vectors = np.linalg.eigh(tensor[0, :, 0] + tensor[0, :, 0].T)
    if values[0] <= 0:
        return np.eye(tensor.shape[1])
    return vectors * (values.prod() ** (1 / len(values)) / values) ** 0.5 @ vectors.T


def _mapped_angles(frame: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the polar angles of some rays after a linear map, without jumps of 2π."""
    x, y = frame @ np.array([np.cos(angles), np.sin(angles)])
    return angles + np.angle((x + 1j * y) * np.exp(-1j * angles))


def singular_exponents(angles: np.ndarray, tensors: np.ndarray, ends: Ends) -> tuple[complex, ...]:
    """Return the exponents with positive real part, rising, one of each conjugate pair.

    Args:
        angles: The rising polar angles that bound the sectors.
        tensors: A[i, k, j, l] of each sector, which multiplies ∂_k v_i ∂_l u_j.
        ends: Which components are fixed at the first and the last angle; None for a full circle.
    """
    found = _roots(angles, tensors, ends, DEGREE)
    wanted = (found.real > SMALLEST) & (np.abs(found) < LARGEST) & (found.imag > -SAME_EXPONENT)
    return _distinct(found[wanted])


def rough_exponents(angles: np.ndarray, tensors: np.ndarray, ends: Ends) -> np.ndarray:
    """Return the real parts of the low `singular_exponents` quickly, however small they are."""
    found = _roots(angles, tensors, ends, ROUGH_DEGREE)
    # Each component that nothing fixes has the solutions 1 and log r.
    free = tensors.shape[1] - (0 if ends is None else np.any(ends, axis=0).sum())
    found = found[np.argsort(np.abs(found))[2 * free :]]
    found = np.where(np.abs(found) < SMALLEST, np.abs(found), found * (found.real > SMALLEST))
    return np.sort(found.real[(found != 0) & (np.abs(found) < ROUGH_LARGEST)])


def _roots(angles: np.ndarray, tensors: np.ndarray, ends: Ends, degree: int) -> np.ndarray:
    """Return all eigenvalues, from a form of the problem that equal corners share."""
    frame = isotropic_frame(tensors[0])
    angles = _mapped_angles(frame, angles)
    c = np.cos(angles[0])
    s = np.sin(angles[0])
    frame = np.array([[c, s], [-s, c]]) @ frame
    tensors = np.einsum("ak,nikjl,bl->niajb", frame, tensors, frame)
    sizes = np.abs(tensors).max(axis=(1, 2, 3, 4), keepdims=True)
    # A weaker sector would be rounded away, and is as good as empty at this share already.
    shares = np.maximum(sizes / sizes.max(), 10.0 ** (1 - KEY_DIGITS))
    key = (tensors / sizes * shares).round(KEY_DIGITS) + 0.0
    openings = np.diff(angles).clip(min=NARROWEST_ARC).round(KEY_DIGITS)
    return _solve(tuple(openings), key.tobytes(), key.shape, ends, degree)


@lru_cache(maxsize=256)
def _solve(
    openings: tuple[float, ...], data: bytes, shape: tuple[int, ...], ends: Ends, degree: int
) -> np.ndarray:
    """Solve the quadratic eigenproblem of one corner. The tensors come as bytes, for the cache."""
    tensors = np.frombuffer(data).reshape(shape)
    components = shape[1]
    blocks = _arc_matrices(np.cumsum([0, *openings]), tensors, ends is None, degree)
    free = np.ones(blocks.shape[2], dtype=bool)
    if ends is not None:
        free[:components], free[-components:] = np.logical_not(ends)
    (radial, coupling), (transposed, angular) = blocks[..., free, :][..., free]
    # (angular + λ (transposed − coupling) − λ² radial) φ = 0. Inverting about a shift keeps the
    # small exponents accurate.
    linear = transposed - coupling
    shifted = angular + SHIFT * linear - SHIFT**2 * radial
    top = np.linalg.solve(shifted, np.hstack([2 * SHIFT * radial - linear, radial]))
    with np.errstate(all="ignore"):
        found = SHIFT + 1 / scipy.linalg.eigvals(np.vstack([top, np.eye(*top.shape)]))
    return np.asarray(found[np.isfinite(found)])


def _arc_matrices(angles: np.ndarray, tensors: np.ndarray, closed: bool, degree: int) -> np.ndarray:
    """Assemble the form between the radial and angular parts of gradients, (2, 2, dofs, dofs)."""
    components = tensors.shape[1]
    arcs = []
    for start, end, tensor in zip(angles, angles[1:], tensors, strict=False):
        count = int((end - start) / WIDEST_ARC) + 1
        arcs += [
            (start + i * (end - start) / count, (end - start) / count, tensor) for i in range(count)
        ]
    nodes = degree * len(arcs) + (not closed)
    points, weights, (values, slopes) = _basis(degree)
    blocks = np.zeros((2, 2, nodes * components, nodes * components))
    for number, (start, width, tensor) in enumerate(arcs):
        c = np.cos(start + width * points)
        s = np.sin(start + width * points)
        # The radial and the angular part of the gradient of each basis function.
        directions = np.array([[c, s], [-s, c]])
        parts = directions[..., None] * np.array([values, slopes / width])[:, None]
        fluxes = np.einsum("ikjl,blqm->ibjmkq", tensor, parts * width * weights[:, None])
        local = np.tensordot(parts, fluxes, ([1, 2], [4, 5])).transpose(0, 3, 1, 2, 5, 4)
        own = (degree * number + np.arange(degree + 1)) % nodes
        dofs = (components * own[:, None] + np.arange(components)).ravel()
        blocks[:, :, dofs[:, None], dofs] += local.reshape(2, 2, len(dofs), len(dofs))
    return blocks


def _distinct(found: np.ndarray) -> tuple[complex, ...]:
    """Return the distinct exponents in rising order, made real or whole where they nearly are."""
    exponents: list[complex] = []
    for value in sorted(found, key=lambda z: z.real):
        value = complex(value.real, value.imag if value.imag > SAME_EXPONENT else 0)
        if abs(value - round(value.real)) < SAME_EXPONENT:
            value = complex(round(value.real))
        if all(abs(value - known) > SAME_EXPONENT for known in exponents):
            exponents.append(value)
    return tuple(exponents)


@dataclass(frozen=True)
class AngularModes:
    """Some solutions r^λ φ(θ) with one real `exponent`, between the two polar `angles`.

    Attributes:
        nodal: The values of each φ at the nodes of equal arcs, (nodes, components, modes).
    """

    angles: np.ndarray
    exponent: float
    nodal: np.ndarray

    @property
    def count(self) -> int:
        return self.nodal.shape[2]

    def combined(self, factors: np.ndarray) -> "AngularModes":
        """Return the combinations of the modes that the columns of `factors` give."""
        return replace(self, nodal=self.nodal @ factors)

    def jets(self, theta: np.ndarray) -> np.ndarray:
        """Return the values and gradients at r = 1, (3, angles, components, modes)."""
        count = len(self.nodal) // DEGREE
        width = (self.angles[1] - self.angles[0]) / count
        places = (theta - self.angles[0]) / width
        arcs = places.astype(int).clip(0, count - 1)
        table = _table(DEGREE, places - arcs)
        values, slopes = both = np.zeros((2, len(theta), *self.nodal.shape[1:]))
        for arc in range(count):
            own = self.nodal[DEGREE * arc : DEGREE * (arc + 1) + 1]
            both[:, arcs == arc] = np.tensordot(table[:, arcs == arc], own, 1)
        radial = self.exponent * values
        c = np.cos(theta)[:, None, None]
        s = np.sin(theta)[:, None, None]
        return np.array([values, c * radial - s * slopes / width, s * radial + c * slopes / width])


def angular_modes(
    angles: np.ndarray, tensor: np.ndarray, ends: Ends, exponent: float
) -> AngularModes:
    """Return all solutions with an exponent in one sector, whose `ends` must be given."""
    scaled = (tensor / np.abs(tensor).max()).round(KEY_DIGITS)
    # An anisotropic material bends its modes sharply, and needs narrower arcs.
    for arcs in MODE_ARCS:
        nodal = _kernel(tuple(angles), scaled.tobytes(), scaled.shape, ends, exponent, arcs)
        modes = AngularModes(angles, exponent, nodal)
        joints = np.linspace(angles[0], angles[1], arcs + 1)[1:-1]
        before, after = (modes.jets(joints + side * KINK / 1e4) for side in (-1, 1))
        if modes.count and np.abs(after - before).max() < KINK * np.abs(after).max():
            break
    return modes


@lru_cache(maxsize=16)
def _kernel(
    angles: tuple[float, ...],
    data: bytes,
    shape: tuple[int, ...],
    ends: Ends,
    exponent: float,
    arcs: int,
) -> np.ndarray:
    """Return the nodal values of `AngularModes`. The tensor comes as bytes, for the cache."""
    components = shape[0]
    bounds = np.linspace(angles[0], angles[1], arcs + 1)
    tensors = np.tile(np.frombuffer(data).reshape(shape), (arcs, 1, 1, 1, 1))
    (radial, coupling), (transposed, angular) = _arc_matrices(bounds, tensors, False, DEGREE)
    matrix = angular + exponent * (transposed - coupling) - exponent**2 * radial
    free = np.ones(len(matrix), dtype=bool)
    free[:components], free[-components:] = np.logical_not(ends or ())
    _, sizes, rows = np.linalg.svd(matrix[np.ix_(free, free)])
    kernel = rows[sizes < NULL * sizes[0]]
    nodal = np.zeros((len(free), len(kernel)))
    nodal[free] = kernel.T
    return nodal.reshape(len(free) // components, components, len(kernel))
