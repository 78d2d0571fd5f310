"""The linear equations of one space, with no more reference to the mesh or the form.

A leaf's first coefficient is the value at its first vertex, and the next are differences from it.
The sparse matrix P takes global coefficients to these, so the system is Pᵀ K P for the leaves'
matrices K. Residuals are formed from the differences themselves. That keeps the digits which a
large offset, or a large contrast, would cancel in an assembled matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.hp.linalg.scaling import FieldScales
from hybridfe.hp.spaces.basis import ENRICHMENT, Basis
from hybridfe.hp.spaces.element import Element
from hybridfe.mesh.geometry import Metric
from hybridfe.mesh.sharing import Shared
from hybridfe.runtime.parallel import HOST, Halo, anywhere, offset, to_numpy, to_tensor

# The numbers in a tile of leaves whose matrices are formed together. It stays in the last cache,
# and is still large enough to hide the overhead of torch.
MATRIX_TILE = 2**20


class Functions(NamedTuple):
    """The data of the numbered functions that a rank holds. All holders of one agree on them.

    Attributes:
        names: The global numbers of the functions.
        fixed: Which coefficients are given, (functions, components), like the arrays after it.
        coarse, rich: The Dirichlet values of the fixed coefficients, in the two spaces.
        forces: The point loads.
        spare: The degrees that a function's edge or face has in the coarse space, beyond its own.
        touches: Whether leaves of each colour have the function, (functions, colours).
        x: The position of each vertex's function, and NaN for the others.
    """

    names: np.ndarray
    levels: np.ndarray
    is_coarse: np.ndarray
    fixed: np.ndarray
    coarse: np.ndarray
    rich: np.ndarray
    forces: np.ndarray
    spare: np.ndarray
    touches: np.ndarray
    x: np.ndarray


@dataclass(frozen=True)
class Batch:
    """The equations on some leaves, or facets, that share an element.

    Attributes:
        numbers: The numbers of the non-interior functions, (leaves, functions); −1 if unused.
        tangent: The coefficients of the bilinear form, in physical coordinates.
        pairs: The test and trial streams (value or derivative) that the tangent couples.
        load: The leaves' load vectors, (leaves, functions, components).
        light: If only the geometry varies, the metric at the coarse space's own, smaller rule.
        sides: Some rows of the batch, and the matrices that their facets' weak conditions add.
        colours: The colour of each leaf. Leaves of different colours share no pressure.
    """

    element: Element
    numbers: np.ndarray
    metric: Metric
    tangent: Tensor
    pairs: list[tuple[int, int]]
    load: Tensor
    light: Metric | None = None
    sides: Sequence[tuple[np.ndarray, Tensor]] = ()
    colours: np.ndarray | int = 0

    @property
    def varies(self) -> bool:
        """Whether the tangent or the geometry varies within the leaves."""
        return max(self.tangent.shape[-1], self.metric.measure.shape[-1]) > 1

    @property
    def data_size(self) -> int:
        """The count of the numbers that hold one leaf's data while its matrix is formed."""
        points = max(self.tangent.shape[-1], self.metric.measure.shape[-1])
        return self.tangent.shape[1:-1].numel() * points * (self.element.basis.degree + 1)

    @cached_property
    def mean_tangent(self) -> Tensor:
        """Each leaf's mean tangent in ξ. Where the data vary, it serves a preconditioner."""
        return self.metric.mean_tangent(self.tangent, self.element.weights)

    def matrices(self, element: Element, rows: slice | Tensor, is_sparse: bool = False) -> Tensor:
        """Return the matrices of some leaves, for the batch's element or for a part of it.

        Args:
            is_sparse: Whether many pairs of components have few terms, as those of several fields.
        """
        matrices = self._inside(element, rows, is_sparse)
        for own, added in self.sides:
            places = np.full(len(self.load), -1)
            places[rows] = np.arange(len(matrices))
            components = self.load.shape[2]
            dofs = (components * element.functions[:, None] + np.arange(components)).ravel()
            chosen = np.flatnonzero(places[own] >= 0)
            chosen_on, places_on, dofs_on = (
                to_tensor(each, matrices.device) for each in (chosen, places[own][chosen], dofs)
            )
            matrices[places_on] += added[chosen_on[:, None, None], dofs_on[:, None], dofs_on]
        return matrices

    def _inside(self, element: Element, rows: slice | Tensor, is_sparse: bool) -> Tensor:
        tangent = self.tangent[rows]
        metric = Metric(self.metric.slopes[rows], self.metric.measure[rows])
        # In the plane and at a corner, sum factorization beats products of whole tables.
        dense = element.basis.dim == 3 and element.rule.far is None
        if dense and self.varies and tangent.shape[-1] == 1:
            return element.curved_matrices(tangent, self.pairs, metric)
        if is_sparse and self.varies:
            return element.sparse_matrices(metric.local_tangent(tangent))
        return element.matrices(metric.local_tangent(tangent), self.pairs)


def light_count(basis: Basis) -> int:
    """Return the number of points across a leaf that integrate products of coarse polynomials."""
    return basis.coarse_degree + 1


@dataclass(frozen=True)
class System:
    """A rank's part of the equations. `options` are the user's, for PETSc.

    It `may_resonate` if it has a negative reaction. A small residual may then hide a large error.
    It has `scales` if it is that of a mixed or complex problem. It `is_pinned` if a pressure is
    given at a point only.
    """

    dim: int
    functions: Functions
    shared: Shared
    batches: list[Batch]
    symmetric: bool
    options: Mapping[str, Any]
    device: torch.device
    may_resonate: bool = False
    scales: FieldScales | None = None
    is_pinned: bool = False

    def unknowns(self, is_rich: bool) -> "Unknowns":
        """Number the unknowns of one of the two spaces. Collective.

        With several colours, the index has all its rows once for each, which `coloured` selects.
        """
        functions = self.functions
        pressures = None if self.scales is None else self.scales.pressures
        free = ~functions.fixed & members(functions.spare, pressures, is_rich)
        if pressures is None or functions.touches.shape[1] == 1:
            return Unknowns.of(self.shared, free)
        return self._coloured_unknowns(free, pressures)

    def _coloured_unknowns(self, free: np.ndarray, pressures: np.ndarray) -> "Unknowns":
        """Number the `free` coefficients, with those of `pressures` once for each colour."""
        count, colours = self.functions.touches.shape
        width = int(pressures.sum())
        # These masks have the shape (functions, colours, pressures).
        touches = self.functions.touches[..., None]
        is_free = free[:, None, pressures]
        if self.is_pinned:  # a pin holds the first colour at its vertex, and leaves the others free
            is_free = is_free | self.functions.fixed[:, None, pressures] & (touches.cumsum(1) > 1)
        of_pressures = (touches & is_free).reshape(count, colours * width)
        found = Unknowns.of(self.shared, np.hstack([free & ~pressures, of_pressures]))
        common, by_colour = np.hsplit(found.index, [len(pressures)])
        index = np.tile(common, (colours, 1, 1))
        index[..., pressures] = by_colour.reshape(count + 1, colours, width).swapaxes(0, 1)
        return Unknowns(np.concatenate(index), found.halo)

    def coloured(self, numbers: np.ndarray, batch: Batch) -> np.ndarray:
        """Return the rows of the `unknowns`' index, given the numbers of a batch's functions."""
        shifts = np.reshape(batch.colours, (-1, 1)) * (len(self.functions.names) + 1)
        return np.where(numbers < 0, -1, numbers + shifts) if shifts.any() else numbers


def members(spare: np.ndarray, pressures: np.ndarray | None, is_rich: bool) -> np.ndarray:
    """Tell which components of some functions are in a space. A pressure has one degree less."""
    if pressures is None or not pressures.any():
        return np.asarray(is_rich | (spare >= 0))[:, None]
    return np.asarray(spare[:, None] + ENRICHMENT * is_rich >= pressures.astype(int))


def same_matrices(first: System, second: System) -> bool:
    """Tell whether two systems differ in their loads and Dirichlet values alone. Collective."""

    def alike(a: Batch, b: Batch) -> bool:
        arrays = ((own.tangent, own.metric.slopes, own.metric.measure) for own in (a, b))
        same = a.element.basis is b.element.basis and np.array_equal(a.numbers, b.numbers)
        return same and all(map(torch.equal, *arrays))

    same = len(first.batches) == len(second.batches) and first.options == second.options
    same = same and np.array_equal(first.functions.fixed, second.functions.fixed)
    same = same and np.array_equal(first.functions.is_coarse, second.functions.is_coarse)
    return not anywhere(
        first.shared.comm, not (same and all(map(alike, first.batches, second.batches)))
    )


class Solver(Protocol):
    """The interface that the direct and the iterative solver share.

    Solutions come as each batch's coefficients, (leaves, functions, components).

    Attributes:
        noise: The energy of the error that rounding leaves in the coarse solution.
        algebraic: The share of the rich residual that more coarse iterations would remove.
        iterations: The iterations of the first coarse solve, plus the rich ones by their cost.
        settled: False if an iteration has failed to converge.
    """

    noise: float
    algebraic: float
    iterations: int
    settled: bool

    def require_conditioned(self) -> None:
        """Refuse equations that are singular but for rounding."""

    def coarse(self, reduction: float) -> list[Tensor]:
        """Return the solution in the coarse space.

        An iteration may stop once its error has fallen by `reduction`. Another call resumes it.
        """

    def rich(self) -> list[Tensor]:
        """Return the solution in the rich space. The coarse one must have been found before."""

    def apply(self, loads: list[Tensor], reduction: float) -> list[Tensor]:
        """Return the coarse solutions for loads along a last axis, with all other data zero."""

    def apply_rich(self, loads: list[Tensor], coarse: list[Tensor]) -> list[Tensor]:
        """Return the rich solutions for such loads, given the `coarse` ones."""


@dataclass(frozen=True)
class Unknowns:
    """Some coefficients as a distributed vector, whose owned entries come first.

    Attributes:
        index: Each coefficient's entry, or −1: (functions + 1, components). The last row is −1.
    """

    index: np.ndarray
    halo: Halo

    @classmethod
    def of(cls, shared: Shared, free: np.ndarray) -> "Unknowns":
        """Number the `free` coefficients. Functions beyond `shared` belong to this rank alone."""
        owned = np.pad(shared.owned, (0, len(free) - shared.size), constant_values=True)
        own = free & owned[:, None]
        ghost = free & ~owned[:, None]
        count = int(own.sum())
        index = np.full((len(free) + 1, free.shape[1]), -1)
        index[:-1][own] = np.arange(count)
        index[:-1][ghost] = count + np.arange(ghost.sum())
        ghosts = np.zeros(0, dtype=np.int64)
        if shared.comm.size > 1:
            start = offset(shared.comm, count)
            ghosts = shared.combine(np.where(own, start + index[:-1], 0))[ghost]
        return cls(index, Halo(shared.comm, count, ghosts))

    def entries(self, values: np.ndarray) -> np.ndarray:
        """Return the owned entries of an array shaped like the coefficients."""
        index = self.index[: len(values)]
        is_owned = (index >= 0) & (index < self.halo.owned)
        entries = np.zeros(self.halo.owned, dtype=values.dtype)
        entries[index[is_owned]] = values[is_owned]
        return entries

    def collect(self, shares: np.ndarray) -> np.ndarray:
        """Return the owned entries, with the shares of their ghosts on other ranks added."""
        return to_numpy(self.halo.collect(to_tensor(shares, HOST)))

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Return the owned entries followed by the values of this rank's ghosts."""
        return to_numpy(self.halo.spread(to_tensor(owned, HOST)))

    def differences(self, numbers: list[np.ndarray], dims: list[int]) -> csr_array:
        """Return the matrix P, given each batch's function numbers and simplex dimension."""
        index = self.index.astype(np.int32)
        parts = [np.zeros((0, 2), dtype=np.int32)]
        for own, dim in zip(numbers, dims, strict=True):
            columns = np.full((*own.shape, index.shape[1], 2), -1, dtype=np.int32)
            columns[..., 0] = index[own]
            columns[:, 1 : 1 + dim, :, 1] = columns[:, :1, :, 0]
            parts.append(columns.reshape(-1, 2))
        columns = np.concatenate(parts).ravel()
        used = np.flatnonzero(columns >= 0)
        starts = np.zeros(len(columns) // 2 + 1, dtype=np.int32)
        np.cumsum(np.bincount(used >> 1, minlength=len(starts) - 1), out=starts[1:])
        entries = 1.0 - 2 * (used & 1), columns[used], starts
        return csr_array(entries, shape=(len(starts) - 1, self.halo.size))


def column_count(comm: MPI.Comm, loads: list[Tensor]) -> int:
    """Return the number of loads along the last axis, even on a rank with no batch. Collective."""
    return int(max(comm.allgather(loads[0].shape[3] if loads else 0)))


def on_leaves(values: np.ndarray, numbers: np.ndarray, dim: int) -> np.ndarray:
    """Turn global coefficients into the leaves' differences, (leaves, functions, components)."""
    local = values[numbers] * (numbers >= 0)[..., None]
    local[:, 1 : 1 + dim] -= local[:, :1]
    return local
