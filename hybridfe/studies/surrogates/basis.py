"""A basis for the fields of a response on its frozen space, and Galerkin's method in that basis.

A field is one vector of the coefficients on all of a rank's blocks. The first field is the *base*.
The *modes* span the differences from it, and are orthonormal in the base's energy.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.integration import centred
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import anywhere, summed, to_numpy, to_tensor

# Equations are affine in the inputs if they differ from such a function by less than this share.
AFFINE = 1e-10


def flat(coefficients: list[Tensor]) -> Tensor:
    """Join the coefficients of all blocks into one vector."""
    return torch.cat(
        [own.flatten() for own in coefficients] or [torch.zeros(0, dtype=torch.float64)]
    )


def _principal(solved: Solved, screening: float = 0.0) -> list[Tensor]:
    """Return the symmetric gradient term of a solution's equations, plus a reaction, by block."""
    tangents = []
    for block, each in zip(solved.discrete.blocks, solved.equations, strict=True):
        tangent = (each.tangent + each.tangent.permute(0, 2, 1, 4, 3, 5)) / 2
        tangent[:, 0] = tangent[:, :, 0] = 0
        tangent[:, 0, 0].diagonal(0, 1, 2)[...] = 0 if block.on_facets else screening
        tangents.append(tangent)
    return tangents


class Basis:
    """The base and the modes of some fields. Its methods are collective.

    Attributes:
        vectors: The base and then the modes, as rows.
    """

    def __init__(self, first: Solved) -> None:
        self._first = first
        self._comm = first.discrete.comm
        # The reaction makes the product definite, whatever the conditions.
        self._tangents = _principal(first, first.discrete.problem.compiled.screening)
        self.vectors = flat(first.coefficients)[None]

    def on_blocks(self, vectors: Tensor) -> list[Tensor]:
        """Split vectors along their last axis into the coefficients of the blocks."""
        shapes = [own.shape for own in self._first.coefficients]
        parts = vectors.split([shape.numel() for shape in shapes] or [0], dim=-1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=False)]

    def _image(self, tangents: list[Tensor], vector: Tensor) -> Tensor:
        parts = zip(self._first.discrete.blocks, tangents, self.on_blocks(vector), strict=True)
        return flat([block.images(tangent, own) for block, tangent, own in parts])

    def _norm(self, tangents: list[Tensor], vector: Tensor) -> float:
        return float(
            summed(self._comm, (vector @ self._image(tangents, vector))[None]).abs().sqrt()
        )

    def size(self, solved: Solved) -> float:
        """Return the norm of a solution in its own energy, or 1 if that is zero."""
        return self._norm(_principal(solved), flat(solved.coefficients)) or 1.0

    def errors(self, solved: Solved, candidates: list[np.ndarray]) -> list[float]:
        """Return how far the fields with some weights are from a solution, in its own energy."""
        tangents = _principal(solved)
        field = flat(solved.coefficients)
        size = self.size(solved)
        fields = (
            self.vectors[0] + field.new_tensor(c) @ self.vectors[1 : 1 + len(c)] for c in candidates
        )
        return [self._norm(tangents, field - each) / size for each in fields]

    def add(self, solved: Solved, slopes: list[Tensor], accuracy: float) -> np.ndarray:
        """Return the weights of a field, and then of its `slopes`, as rows.

        Each of them first gives a new mode if the others miss it by over `accuracy` of the field.
        """
        field = flat(solved.coefficients)
        own = _principal(solved)
        allowed = accuracy * self._norm(own, field)
        rows = [self._weights(each, own, allowed) for each in (field - self.vectors[0], *slopes)]
        return np.array([np.pad(row, (0, len(rows[-1]) - len(row))) for row in rows])

    def _weights(self, rest: Tensor, tangents: list[Tensor], allowed: float) -> np.ndarray:
        """Return a vector's weights, with a new mode if the others miss over `allowed`."""
        modes = self.vectors[1:]
        weights = rest.new_zeros(len(modes))
        for _ in range(2):  # the second pass removes the rounding of the first
            change = summed(self._comm, modes @ self._image(self._tangents, rest))
            weights += change
            rest = rest - change @ modes
            if self._norm(tangents, rest) <= allowed:
                return to_numpy(weights)
        size = self._norm(self._tangents, rest)
        self.vectors = torch.cat([self.vectors, rest[None] / size])
        return np.append(to_numpy(weights), size)

    def stacked(self, count: int, tol: float) -> HpFunction:
        """Return one function with the components of the first `count` vectors in turn.

        A level that nothing fixes has the mean zero, to well within `tol`.
        """
        first = self._first
        parts = [own.permute(1, 2, 0, 3).flatten(2) for own in self.on_blocks(self.vectors[:count])]
        whole = replace(first.function(parts), components=count * first.lift.components)
        return centred(whole, first.discrete.problem.compiled, tol)

    def projected(self, equations: list[BlockEquations]) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix and the load of some linear equations for the weights of the modes."""
        discrete = self._first.discrete
        count = len(self.vectors)
        total = self.vectors.new_zeros((count, count + 1))
        for block, each, own in zip(
            discrete.blocks, equations, self.on_blocks(self.vectors), strict=True
        ):
            batch = each.on(block, iterated=False)
            for some in tiles(len(block.leaves), own[0, 0].numel() * (own[0, 0].numel() + count)):
                columns = own[:, some].clone()
                columns[0, :, 0] -= to_tensor(discrete.offset, own.device)
                columns = columns.flatten(2).permute(1, 2, 0)
                images = batch.matrices(batch.element, some) @ columns
                images = torch.cat([images, each.load[some].flatten(1)[..., None]], dim=2)
                total += columns.flatten(0, 1).T @ images.flatten(0, 1)
        found = to_numpy(summed(self._comm, total))[1:]
        return found[:, 1:-1], found[:, -1] - found[:, 0]


@dataclass(frozen=True)
class Affine:
    """Linear equations that are affine in the inputs, known at the corners of a simplex of those.

    Attributes:
        corners: The inputs at the corners, (inputs + 1, inputs).
    """

    corners: np.ndarray
    equations: list[list[BlockEquations]]

    def terms(self, at_corners: Any) -> np.ndarray:
        """Turn the values of an affine function at the corners into its constant and its slopes."""
        spans = np.diagonal(self.corners[1:]) - self.corners[0]
        first, *others = map(np.asarray, at_corners)
        slopes = np.array([(own - first) / span for own, span in zip(others, spans, strict=True)])
        return np.concatenate([(first - np.tensordot(self.corners[0], slopes, 1))[None], slopes])

    def holds_at(self, x: np.ndarray, equations: list[BlockEquations], comm: Any) -> bool:
        """Tell whether the equations at another point are those that the corners predict."""
        shares = (x - self.corners[0]) / (np.diagonal(self.corners[1:]) - self.corners[0])
        shares = np.append(1 - shares.sum(), shares)
        holds = True
        for own, *known in zip(equations, *self.equations, strict=True):
            for name in "tangent", "load":
                terms = [
                    float(s) * getattr(each, name) for s, each in zip(shares, known, strict=True)
                ]
                missed = (sum(terms) - getattr(own, name)).abs().max()
                holds &= bool(missed <= AFFINE * sum(term.abs().max() for term in terms))
        return not anywhere(comm, not holds)
