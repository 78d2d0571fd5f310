"""The parts of a reference simplex, as lists of its vertices."""

from functools import cache
from itertools import combinations

import numpy as np


@cache
def parts_of(dim: int, size: int) -> np.ndarray:
    """The parts with `size` vertices, in Basix's order: facet i lies opposite vertex i."""
    parts = list(combinations(range(dim + 1), size))[::-1]
    return np.array(parts, dtype=np.int64).reshape(len(parts), size)


def facet_slots(dim: int) -> np.ndarray:
    """The vertices of the facet opposite each vertex."""
    return parts_of(dim, dim)


@cache
def entities_of(dim: int) -> list[tuple[int, ...]]:
    """The parts that are neither a vertex nor the whole: the edges, and then the faces."""
    return [tuple(part) for size in range(2, dim + 1) for part in parts_of(dim, size).tolist()]


@cache
def facet_entities(dim: int) -> np.ndarray:
    """For each facet, its own entities and last itself, as entities of the simplex."""
    within = [*entities_of(dim - 1), tuple(range(dim))]
    entities = entities_of(dim)
    return np.array(
        [
            [entities.index(tuple(slots[list(part)].tolist())) for part in within]
            for slots in facet_slots(dim)
        ]
    )
