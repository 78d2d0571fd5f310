"""The subentities of a reference simplex as lists of vertices, and the inverses of Jacobians."""

from functools import cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor


@cache
def parts_of(dim: int, size: int) -> np.ndarray:
    """Return the subentities with `size` vertices, as Basix orders them: facet i faces vertex i."""
    parts = list(combinations(range(dim + 1), size))[::-1]
    return np.array(parts, dtype=np.int64).reshape(len(parts), size)


def barycentric_gradients(dim: int) -> np.ndarray:
    """Return the gradients of the barycentric coordinates, (dim + 1, dim).

    Each is an inward normal of the facet opposite its vertex.
    """
    return np.vstack([-np.ones(dim), np.eye(dim)])


def facet_slots(dim: int) -> np.ndarray:
    """Return the vertices of the facet opposite each vertex."""
    return parts_of(dim, dim)


@cache
def entities_of(dim: int) -> list[tuple[int, ...]]:
    """Return the edges and then the faces of a simplex, without the simplex itself."""
    return [tuple(part) for size in range(2, dim + 1) for part in parts_of(dim, size).tolist()]


@cache
def facet_entities(dim: int) -> np.ndarray:
    """Return, for each facet, the indices in `entities_of` of its edges and then of itself."""
    within = [*entities_of(dim - 1), tuple(range(dim))]
    entities = entities_of(dim)
    return np.array(
        [
            [entities.index(tuple(slots[list(part)].tolist())) for part in within]
            for slots in facet_slots(dim)
        ]
    )


def inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses and the determinants of matrices up to 3 × 3.

    At these sizes, cofactors are many times quicker than LAPACK.
    """
    dim = matrices.shape[-1]
    entries = matrices.movedim((-2, -1), (0, 1)).contiguous()
    cofactors = torch.ones_like(entries)
    for i, j in np.ndindex(dim, dim) if dim > 1 else ():
        (a, b), (c, d) = ([(k + 1) % dim, (k + 2) % dim] for k in (i, j))
        if dim == 2:
            cofactors[i, j] = (-1) ** (i + j) * entries[a, c]
        else:
            cofactors[i, j] = entries[a, c] * entries[b, d] - entries[a, d] * entries[b, c]
    determinants = (entries[0] * cofactors[0]).sum(dim=0)
    return (cofactors / determinants).movedim((1, 0), (-2, -1)), determinants
