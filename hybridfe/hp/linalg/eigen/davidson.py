"""Davidson's method for the largest eigenvalues μ = 1 / λ of K⁻¹ M, for several modes at a time.

Only K must be definite, and its inverse may be a rough one. Each step adds that inverse of the
modes' residuals to a space, and takes the best modes in that space. One pass over the factors then
serves all modes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from hybridfe.hp.linalg.krylov import Map
from hybridfe.runtime.parallel import added

# Directions whose Gram matrix has a smaller eigenvalue than this are taken as dependent.
DEPENDENT = 1e-12


class Ritz(NamedTuple):
    """The best modes so far. Each has the energy 1.

    Attributes:
        reciprocals: All values μ that the space gives, in falling order.
        modes: The wanted modes and their images under K and under M, (3, entries, modes).
        residuals: The energy of each wanted mode's correction, relative to its own.
    """

    reciprocals: np.ndarray
    modes: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True)
class Davidson:
    """A search whose maps K, M and K⁻¹ act on columns. Its methods are collective.

    Attributes:
        room: The search starts anew from its best vectors once it has this many for each mode.
    """

    comm: MPI.Comm
    stiffness: Map
    mass: Map
    inverse: Map
    room: int

    def steps(self, start: np.ndarray, count: int, accuracy: float) -> Iterator[Ritz]:
        """Yield ever better modes from the columns `start` on, until they reach an `accuracy`."""
        # Each part stacks some vectors with their images. Joining the parts would copy them all.
        parts = [self._with_images(start)]
        while True:
            grams = np.block([[left[0].T @ right[1:] for right in parts] for left in parts])
            reciprocals, mixing = self.comm.bcast(ritz_pairs(*added(self.comm, grams)))
            wanted = reciprocals[:count]
            modes = _mixed(parts, mixing[:, :count])
            residuals = modes[2] - wanted * modes[1]
            directions = self.inverse(residuals) if len(wanted) else residuals
            energies = added(self.comm, np.einsum("em,em->m", residuals, directions))
            with np.errstate(divide="ignore", invalid="ignore"):
                relative = np.abs(energies) / wanted**2
            yield Ritz(reciprocals, modes, relative)
            if not (unsettled := relative > accuracy**2).any():
                return
            if len(mixing) >= self.room * count:
                parts = [_mixed(parts, mixing[:, : 2 * count])]
                mixing = np.eye(parts[0].shape[2])
            directions = directions[:, unsettled]
            overlaps = added(self.comm, np.vstack([part[1].T @ directions for part in parts]))
            directions -= _mixed([part[:1] for part in parts], mixing @ (mixing.T @ overlaps))[0]
            parts.append(self._with_images(directions))

    def _with_images(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([vectors, self.stiffness(vectors), self.mass(vectors)])


def _mixed(parts: list[np.ndarray], mixing: np.ndarray) -> np.ndarray:
    """Return combinations of the columns of all parts, with one row of `mixing` for each."""
    rows = np.split(mixing, np.cumsum([part.shape[-1] for part in parts]))
    mixed = parts[0] @ rows[0]
    for part, own in zip(parts[1:], rows[1:], strict=False):
        for total, vectors in zip(mixed, part, strict=True):  # in turn, to save room
            total += vectors @ own
    return np.asarray(mixed)


def ritz_pairs(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the falling 1 / λ of a small pencil, with vectors. Its directions may be dependent."""
    lengths = np.sqrt(stiffness.diagonal().clip(min=0))
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    sizes, axes = scipy.linalg.eigh(scales[:, None] * stiffness * scales)
    kept = sizes > DEPENDENT
    axes = scales[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    reciprocals, vectors = scipy.linalg.eigh(axes.T @ mass @ axes)
    return reciprocals[::-1], axes @ vectors[:, ::-1]
