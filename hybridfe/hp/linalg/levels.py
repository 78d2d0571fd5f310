"""The two levels of the iterative solver: which functions are low, and their factorized matrix."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hybridfe.hp.linalg.sparse.assembly import Matrices
from hybridfe.hp.linalg.sparse.factors import Factors, factors_of
from hybridfe.hp.linalg.sparse.multigrid import Multigrid, multigrid_of
from hybridfe.hp.linalg.system import MATRIX_TILE, Batch, System, Unknowns
from hybridfe.hp.spaces.basis import PROBE, Basis
from hybridfe.hp.spaces.element import Element
from hybridfe.hp.spaces.space import padded
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The highest degree that the smoother treats in the plane. Leaves above it are factorized whole.
SMOOTHED_DEGREE = 5


def is_factorized(basis: Basis, dim: int) -> bool:
    """Tell whether all coarse functions of a leaf with this basis belong to the low level.

    In the plane, a few leaves with powers or a high degree would slow down the whole iteration.
    """
    hard = basis.radial is not None or basis.coarse_degree > SMOOTHED_DEGREE
    return hard and basis.dim == dim < 3


@dataclass(frozen=True)
class Levels:
    """A numbering of all functions of a system, interior ones last, and their split into levels.

    Attributes:
        numbers: The numbers of each batch's functions, (leaves, functions).
        is_coarse: Whether each function is in the coarse space.
        is_low: Whether each function is in the factorized level.
        fixed: Which coefficients are given, (functions, components).
    """

    numbers: list[np.ndarray]
    is_coarse: np.ndarray
    is_low: np.ndarray
    fixed: np.ndarray

    @property
    def low_unknowns(self) -> np.ndarray:
        """The mask of the low functions' free coefficients, (functions, components)."""
        return np.asarray(~self.fixed & self.is_low[:, None])


def levels_of(system: System, low: int) -> Levels:
    """Number a system's functions, and choose the low ones. Collective.

    A coarse function is low if its level is at most `low`, or if it lies on a factorized leaf. With
    `low` = `PROBE`, all functions of the rich space are low.
    """
    functions = system.functions
    numbers = []
    levels = [functions.levels]
    is_coarse = [functions.is_coarse]
    for batch in system.batches:
        basis = batch.element.basis
        leaves, outer = batch.numbers.shape
        inner = np.tile(basis.levels[outer:], leaves)
        inside = sum(map(len, levels)) + np.arange(len(inner)).reshape(leaves, -1)
        numbers.append(np.hstack([batch.numbers, inside]))
        levels.append(inner)
        is_coarse.append(inner <= basis.coarse_degree)
    coarse = np.concatenate(is_coarse)
    is_low = np.append(np.concatenate(levels) <= low, False)
    for batch, own in zip(system.batches, numbers, strict=True):
        if is_factorized(batch.element.basis, system.dim):
            is_low[own] = True
    is_low = (coarse | (low == PROBE)) & system.shared.combine(is_low[:-1], np.maximum)
    return Levels(numbers, coarse, is_low, padded(functions.fixed, len(coarse)))


def low_factors(system: System, levels: Levels, low: int, exact: bool = False) -> Factors:
    """Assemble and factorize the matrix of the low functions. Collective.

    Unless `exact`, each leaf averages its data.
    """
    unknowns = Unknowns.of(system.shared, levels.low_unknowns)
    return factors_of(system, unknowns, *_low_matrices(system, levels, low, exact))


def low_multigrid(system: System, levels: Levels) -> Multigrid:
    """Return a multigrid cycle for a low level of linear functions. Collective."""
    return multigrid_of(system, levels.low_unknowns, *_low_matrices(system, levels, 1, False))


def _low_matrices(
    system: System, levels: Levels, low: int, exact: bool
) -> tuple[list[Matrices], list[np.ndarray], list[int]]:
    """Return the matrices of the low functions, their numbers and the dimensions, by batch."""
    is_low = np.append(levels.is_low, False)
    matrices: list[Matrices] = []
    numbers = []
    dims = []
    for batch, own in zip(system.batches, levels.numbers, strict=True):
        basis = batch.element.basis
        coarse = PROBE if low == PROBE else basis.coarse_degree
        # Only the leaves at a factorized one have low functions of a higher level.
        deep = is_low[own[:, basis.levels > low]].any(axis=1)
        for top, rows in (min(low, coarse), ~deep), (coarse, deep):
            if rows.any():
                element = batch.element.up_to(top)
                matrices.append(partial(_matrices, batch, element, exact, np.flatnonzero(rows)))
                numbers.append(own[:, element.functions][rows])
                dims.append(basis.dim)
    return matrices, numbers, dims


def _matrices(
    batch: Batch, element: Element, exact: bool, leaves: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Return the matrices of the `chosen` among some leaves, on the host."""
    rows = leaves[chosen]
    size = len(element.functions) * batch.load.shape[2]
    matrices = np.empty((len(rows), size, size))
    for run in tiles(len(rows), size**2 + exact * batch.data_size, MATRIX_TILE):
        some = to_tensor(rows[run], element.device)
        if exact:
            matrices[run] = to_numpy(batch.matrices(element, some))
        else:
            matrices[run] = to_numpy(element.matrices(batch.mean_tangent[some], batch.pairs))
    return matrices
