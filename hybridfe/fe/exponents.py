"""The exponents λ of the solutions r^λ φ(θ) at a corner, a junction or a change of condition.

Testing div(A ∇(r^λ φ)) = 0 with r^-λ ψ(θ) gives a quadratic eigenvalue problem on the arc around
the point. Spectral elements solve it alike for scalar, anisotropic and elastic materials.
"""

from functools import lru_cache

import basix
import numpy as np
import scipy.linalg

from hybridfe.fe.rules import gauss

DEGREE = 18
LARGEST = 12.0  # the elements resolve exponents up to about here


@lru_cache(maxsize=1)
def _basis() -> tuple[np.ndarray, ...]:
    points, weights = gauss(DEGREE + 12)
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, DEGREE, basix.LagrangeVariant.gll_warped
    )
    table = np.asarray(element.tabulate(1, points[:, None]))[..., 0]
    return points, weights, table[..., [0, *range(2, DEGREE + 1), 1]]


def isotropic_frame(tensor: np.ndarray) -> np.ndarray:
    """The map to coordinates in which a scalar conductivity (1, dim, 1, dim) is isotropic."""
    if len(tensor) > 1:
        return np.eye(tensor.shape[1])
    values, vectors = np.linalg.eigh(tensor[0, :, 0] + tensor[0, :, 0].T)
    return vectors * (values.prod() ** (1 / len(values)) / values) ** 0.5 @ vectors.T


def _mapped_angles(frame: np.ndarray, angles: np.ndarray) -> np.ndarray:
    x, y = frame @ np.array([np.cos(angles), np.sin(angles)])
    return angles + np.angle((x + 1j * y) * np.exp(-1j * angles))


def singular_exponents(
    angles: np.ndarray, tensors: np.ndarray, ends: tuple[tuple[bool, ...], ...] | None
) -> tuple[complex, ...]:
    """Exponents with positive real part, rising, one of each conjugate pair.

    Args:
        angles: The rising polar angles that bound the sectors.
        tensors: A[i, k, j, l] of each sector, which multiplies ∂_k v_i ∂_l u_j.
        ends: Which components are fixed at the first and the last angle; None for a full circle.
    """
    frame = isotropic_frame(tensors[0])
    angles = _mapped_angles(frame, angles)
    c, s = np.cos(angles[0]), np.sin(angles[0])
    frame = np.array([[c, s], [-s, c]]) @ frame
    tensors = np.einsum("ak,nikjl,bl->niajb", frame, tensors, frame)
    # Rounding lets equal corners share one computation.
    key = (tensors / np.abs(tensors).max()).round(14) + 0.0
    return _solve(tuple((angles - angles[0]).round(14)), key.tobytes(), key.shape, ends)


@lru_cache(maxsize=256)
def _solve(
    angles: tuple[float, ...], data: bytes, shape: tuple[int, ...], ends: tuple | None
) -> tuple[complex, ...]:
    tensors, components = np.frombuffer(data).reshape(shape), shape[1]
    arcs = []
    for start, end, tensor in zip(angles, angles[1:], tensors, strict=False):
        count = int((end - start) / 1.7) + 1
        arcs += [
            (start + i * (end - start) / count, (end - start) / count, tensor) for i in range(count)
        ]
    nodes = DEGREE * len(arcs) + (ends is not None)
    points, weights, (values, slopes) = _basis()
    blocks = np.zeros((2, 2, nodes * components, nodes * components))
    for number, (start, width, tensor) in enumerate(arcs):
        c, s = np.cos(start + width * points), np.sin(start + width * points)
        # The radial and the angular part of the gradient of each basis function.
        parts = np.array([[c, s], [-s, c]])[..., None] * np.array([values, slopes / width])[:, None]
        fluxes = np.einsum("ikjl,blqm->ibjmkq", tensor, parts * width * weights[:, None])
        local = np.tensordot(parts, fluxes, ([1, 2], [4, 5])).transpose(0, 3, 1, 2, 5, 4)
        own = (DEGREE * number + np.arange(DEGREE + 1)) % nodes
        dofs = (components * own[:, None] + np.arange(components)).ravel()
        blocks[:, :, dofs[:, None], dofs] += local.reshape(2, 2, len(dofs), len(dofs))
    free = np.ones(nodes * components, dtype=bool)
    if ends is not None:
        free[:components], free[-components:] = np.logical_not(ends)
    (radial, coupling), (transposed, angular) = blocks[..., free, :][..., free]
    # (angular + λ (transposed - coupling) - λ² radial) φ = 0. Inverting about a shift keeps the
    # small exponents accurate.
    shift, size = -0.31830988, free.sum()
    linear = transposed - coupling
    shifted = angular + shift * linear - shift**2 * radial
    top = np.linalg.solve(shifted, np.hstack([2 * shift * radial - linear, radial]))
    with np.errstate(all="ignore"):
        found = shift + 1 / scipy.linalg.eigvals(np.vstack([top, np.eye(size, 2 * size)]))
    found = found[(found.real > 1e-4) & (np.abs(found) < LARGEST) & (found.imag > -1e-6)]
    exponents: list[complex] = []
    for value in sorted(found, key=lambda z: z.real):
        value = complex(value.real, value.imag if value.imag > 1e-6 else 0)
        if abs(value - round(value.real)) < 1e-6:
            value = complex(round(value.real))
        if all(abs(value - known) > 1e-6 for known in exponents):
            exponents.append(value)
    return tuple(exponents)
