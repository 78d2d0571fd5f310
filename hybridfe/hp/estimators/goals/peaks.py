"""The search for the largest value of an expression: on a lattice, and then on ever finer ones."""

from itertools import product
from math import ceil, log2
from typing import NamedTuple

import numpy as np

from hybridfe.hp.estimators.goals.linearization import Solutions
from hybridfe.hp.estimators.goals.simplices import Simplices
from hybridfe.mesh.geometry import Sample
from hybridfe.results.functionals import Largest
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import largest, smallest, together

# The most parts into which the lattice cuts an edge, by the dimension of the simplices.
MOST_PARTS = {0: 1, 1: 16, 2: 10, 3: 4}
# The number of a rank's simplices in which the search goes on.
STARTS = 8
# A value is found to this share of the tolerance, but to no more than `BEST_ACCURACY`.
SEARCH_SHARE = 0.01
BEST_ACCURACY = 1e-14


class Summit(NamedTuple):
    """What the search has found.

    Attributes:
        sample: The place of the peak, on one rank. The others have None.
        heights: The most that the value may truly be on each leaf; −inf off the searched region.
    """

    sample: Sample | None
    heights: np.ndarray


def summit_of(functional: Largest, solutions: Solutions, gains: np.ndarray, tol: float) -> Summit:
    """Find where an expression of the rich solution is largest. Collective.

    Args:
        gains: The rich values' errors on each leaf, over their distance from the coarse ones.
    """
    space = solutions.rich.space
    comm = space.mesh.comm
    simplices = Simplices.tiling(space, functional.where)
    dim = simplices.dim
    parts = min(int(largest(comm, space.degrees)) + 2, MOST_PARTS[dim])
    lattice = np.array([p for p in product(range(parts + 1), repeat=dim) if sum(p) <= parts])
    with together(comm):
        functions = [solutions.coarse, solutions.rich]
        coarse, rich = simplices.values(functional.expression, functions, lattice / parts)
        # A single point may have no value, as on an axis.
        if not np.isfinite(rich).any(axis=1).all():
            raise InputError("its expression is NaN or infinite in a whole cell")
        values = np.where(np.isfinite(rich), rich, -np.inf)
        tops = values.max(axis=1)
        differences = np.subtract(*np.nan_to_num([rich, coarse], posinf=0, neginf=0))
        errors = gains[simplices.leaves, None] * np.abs(differences)
        highest = (values + errors).max(axis=1)
        rows = np.argsort(-tops, kind="stable")[:STARTS]
        points = lattice[values[rows].argmax(axis=1)] / parts
        # A smooth peak is missed by the square of the distance from it.
        halvings = ceil(-log2(max(SEARCH_SHARE * tol, BEST_ACCURACY)) / 2)
        for spacing in 0.5 ** np.arange(1, halvings) / parts if len(rows) and dim else ():
            points, tops[rows] = _climbed(functional, solutions, simplices[rows], points, spacing)
    heights = np.full(len(space.mesh), -np.inf)
    np.maximum.at(heights, simplices.leaves, highest)
    is_highest = tops[rows] == largest(comm, tops)
    if smallest(comm, comm.rank if is_highest.any() else comm.size) != comm.rank:
        return Summit(None, heights)
    best = np.flatnonzero(is_highest)[:1]
    return Summit(simplices[rows[best]].sample(points[best, None]), heights)


def _climbed(
    functional: Largest,
    solutions: Solutions,
    simplices: Simplices,
    points: np.ndarray,
    spacing: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best point of a small lattice round each point, and the value there."""
    steps = np.array(list(product((0, -1, 1, -2, 2), repeat=simplices.dim)))
    trials = points[:, None] + spacing * steps
    trials = trials.clip(min=0)
    trials /= np.maximum(trials.sum(axis=2, keepdims=True), 1)
    (values,) = simplices.values(functional.expression, [solutions.rich], trials)
    values = np.where(np.isfinite(values), values, -np.inf)
    return trials[np.arange(len(points)), values.argmax(axis=1)], values.max(axis=1)
