"""Elimination of the leaves' interiors, for the coarse and the rich space at once.

With the interior i and the outer functions o, the Schur complement is K_oo − K_oi K_ii⁻¹ K_io. The
coarse interior comes first in the rich one, so its Cholesky factor is the corner of the rich one's.
The load rides along as a last column.
"""

import ctypes
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.factorization import SINGULAR, by_lu
from hybridfe.hp.linalg.system import MATRIX_TILE, Batch, System, members
from hybridfe.hp.spaces.space import coarse_part
from hybridfe.runtime.errors import SingularError
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.native import library
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The most rows of a leaf for which the compiled kernel is quicker than LAPACK.
LARGEST_COMPILED = 900


class Reduced(NamedTuple):
    """Loads after condensation: their `outer` part, on the host, and K_ii⁻¹ f_i as `inside`."""

    outer: np.ndarray
    inside: Tensor


class Interiors(NamedTuple):
    """The factorization of K_ii in some leaves.

    Without `pivots`, `factor` is Cholesky's. With them it holds the LU factors, and `left` is K_oi.
    Those may be the factors of K_ii with its `rows` scaled. The scale 0 leaves an unknown out.
    """

    factor: Tensor
    pivots: Tensor | None = None
    left: Tensor | None = None
    rows: Tensor | None = None

    def solve(self, loads: Tensor) -> Tensor:
        if self.pivots is None:
            half = torch.linalg.solve_triangular(self.factor, loads, upper=False)
            return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
        operands = self.factor, self.pivots, loads if self.rows is None else self.rows * loads
        return by_lu(lambda *parts: [torch.linalg.lu_solve(*parts)], *operands)[0]

    def solve_transposed(self, loads: Tensor) -> Tensor:
        """Solve with the transposed matrix, whose LU factors have scaled rows."""
        assert self.pivots is not None and self.rows is not None
        operands = self.factor, self.pivots, loads
        solved = by_lu(lambda *parts: [torch.linalg.lu_solve(*parts, adjoint=True)], *operands)[0]
        return self.rows * solved


@dataclass(frozen=True)
class Condensed:
    """One batch's equations in one of the two spaces, for the outer functions `kept`.

    Attributes:
        schur: The matrices with the load as a last column, (leaves, dofs, dofs + 1), on the host.
        interior: K_ii⁻¹ times K_io and the interior load, (leaves, interior dofs, dofs + 1).
        factors: The factors of K_ii for each run of leaves, if they are kept for other loads.
    """

    batch: Batch
    kept: np.ndarray
    schur: np.ndarray
    interior: Tensor
    factors: list[Interiors]

    @property
    def numbers(self) -> np.ndarray:
        return self.batch.numbers[:, self.kept]

    @property
    def dim(self) -> int:
        return self.batch.element.basis.dim

    @property
    def definite(self) -> bool:
        """Whether all kept factors are Cholesky's, so that the interiors are positive definite."""
        return all(each.pivots is None for each in self.factors)

    def reduced(self, loads: Tensor | None) -> Reduced:
        """Condense loads (leaves, functions, components, columns), or for None the batch's own."""
        if loads is None:
            return Reduced(self.schur[..., -1:], self.interior[..., -1:])
        start = self.batch.numbers.shape[1]
        outer = loads[:, to_tensor(self.kept, loads.device)].flatten(1, 2)
        inner = loads[:, start:].flatten(1, 2)[:, : self.interior.shape[1]]
        inside = torch.empty_like(inner)
        sizes = [len(each.factor) for each in self.factors]
        arrays = (array.split(sizes) for array in (outer, inner, inside, self.interior[..., :-1]))
        for each, own, load, solved, coupling in zip(self.factors, *arrays, strict=True):
            solved[:] = each.solve(load)
            own -= coupling.mT @ load if each.left is None else each.left @ solved
        return Reduced(to_numpy(outer), inside)

    def coefficients(self, outer: Tensor, inside: Tensor) -> Tensor:
        """Recover all coefficients, (leaves, functions, components, loads), from the outer ones."""
        leaves, _, components = self.batch.load.shape
        columns = outer.shape[2]
        inside = self._inside(outer, inside)
        inside = inside.reshape(leaves, inside.shape[1] // components, components, columns)
        coefficients = outer.new_zeros((*self.batch.load.shape, columns))
        kept = to_tensor(self.kept, outer.device)
        coefficients[:, kept] = outer.view(leaves, -1, components, columns)
        start = self.batch.numbers.shape[1]
        coefficients[:, start : start + inside.shape[1]] = inside
        return coefficients

    def _inside(self, outer: Tensor, inside: Tensor) -> Tensor:
        return inside - self.interior[..., :-1] @ outer


@dataclass(frozen=True)
class Transposed(Condensed):
    """The transposed equations of several fields, by the same factors. `schur` has no load."""

    @classmethod
    def of(cls, own: Condensed) -> "Transposed":
        schur = np.pad(own.schur[..., :-1].mT, ((0, 0), (0, 0), (0, 1)))
        return cls(own.batch, own.kept, schur, own.interior, own.factors)

    def reduced(self, loads: Tensor | None) -> Reduced:
        """Condense loads. Their interior part is kept as it is, for `coefficients`."""
        assert loads is not None
        outer = loads[:, to_tensor(self.kept, loads.device)].flatten(1, 2)
        inner = loads[:, self.batch.numbers.shape[1] :].flatten(1, 2)[:, : self.interior.shape[1]]
        return Reduced(to_numpy(outer - self.interior[..., :-1].mT @ inner), inner)

    def _inside(self, outer: Tensor, inside: Tensor) -> Tensor:
        sizes = [len(each.factor) for each in self.factors]
        solved = []
        for each, own, load in zip(
            self.factors, outer.split(sizes), inside.split(sizes), strict=True
        ):
            assert each.left is not None
            solved.append(each.solve_transposed(load - each.left.mT @ own))
        return torch.cat(solved)


def condense(batch: Batch, symmetric: bool, reusable: bool = False) -> tuple[Condensed, Condensed]:
    """Return a batch's condensed equations in the coarse and in the rich space."""
    basis = batch.element.basis
    count = batch.numbers.shape[1]
    components = batch.load.shape[2]
    coarse = coarse_part(basis)
    kept = np.flatnonzero(coarse[:count])
    dofs = (components * kept[:, None] + np.arange(components)).ravel()
    outer = count * components
    columns = to_tensor(np.append(dofs, outer), batch.element.device)
    inner = int(coarse[count:].sum()) * components
    size = basis.size * components
    leaves = len(batch.load)
    spaces = [
        _room(batch, kept, len(dofs), inner),
        _room(batch, np.arange(count), outer, size - outer),
    ]
    for some in tiles(leaves, size**2 + batch.data_size, MATRIX_TILE):
        matrices = batch.matrices(batch.element, some)
        if symmetric and _by_kernel(spaces, some, matrices, to_numpy(columns), reusable):
            continue
        both = _eliminate(matrices, batch.load[some], outer, inner, columns, symmetric)
        for space, (schur, interior, factors) in zip(spaces, both, strict=True):
            torch.from_numpy(space.schur)[some] = schur
            space.interior[some] = interior
            space.factors.extend([factors] * reusable)
    return spaces[0], spaces[1]


def condense_fields(batch: Batch, system: System, is_rich: bool) -> Condensed:
    """Return the condensed equations of a mixed or complex problem in one of the two spaces."""
    scales = system.scales
    assert scales is not None
    basis = batch.element.basis
    element = batch.element if is_rich else batch.element.up_to(basis.coarse_degree)
    count = int((element.functions < batch.numbers.shape[1]).sum())
    spare = basis.coarse_degree - basis.levels[element.functions[count:]]
    rows = members(spare, scales.pressures, is_rich) * scales.rows
    rows = to_tensor(rows.reshape(-1, 1), element.device)
    outer = count * len(scales.rows)
    condensed = _room(batch, element.functions[:count], outer, len(rows))
    functions = to_tensor(element.functions, element.device)
    size = (outer + len(rows)) ** 2 + batch.data_size // len(scales.rows) ** 2
    for some in tiles(len(batch.load), size, MATRIX_TILE):
        matrices = batch.matrices(element, some, is_sparse=True)
        load = batch.load[some][:, functions].flatten(1)[..., None]
        right = torch.cat([matrices[:, :, :outer], load], dim=2)
        inside = rows * matrices[:, outer:, outer:]
        inside.diagonal(dim1=1, dim2=2).add_(rows[:, 0] == 0)
        left = matrices[:, :outer, outer:].contiguous()
        schur, interior, factors = _by_lu(right[:, :outer], inside, left, right[:, outer:], rows)
        torch.from_numpy(condensed.schur)[some] = schur
        condensed.interior[some] = interior
        condensed.factors.append(factors)
    return condensed


@cache
def kernel() -> ctypes.CDLL | None:
    """Return the compiled `condensation.c`, or None if it cannot be compiled here."""
    found = library(Path(__file__).with_suffix(".c"), Path(__file__).with_name("dense.h"))
    if found is not None:
        found.condense.argtypes = [*[ctypes.c_void_p] * 2, ctypes.c_int64, ctypes.c_void_p]
    return found


def _by_kernel(
    spaces: list[Condensed], some: slice, matrices: Tensor, columns: np.ndarray, reusable: bool
) -> bool:
    """Condense some symmetric leaves by the compiled kernel, and tell whether that was possible.

    `columns` are the coarse space's outer dofs, and then the load's column.
    """
    native = kernel() if matrices.is_cpu and matrices.shape[1] <= LARGEST_COMPILED else None
    if native is None:
        return False
    matrices = matrices.contiguous()
    loads = spaces[1].batch.load[some].contiguous()
    chosen = [np.array(own, dtype=np.int64) for own in (columns, range(columns[-1] + 1))]
    factors = []
    table = []
    for space, own in zip(spaces, chosen, strict=True):
        inner = space.interior.shape[1]
        factors.append(matrices.new_zeros((len(matrices) * reusable, inner, inner)))
        results = space.schur[some].ctypes.data, space.interior[some].data_ptr()
        table.append(
            [*results, reusable * factors[-1].data_ptr(), own.ctypes.data, len(own) - 1, inner]
        )
    structures = np.array(table, dtype=np.int64)
    if not native.condense(
        matrices.data_ptr(), loads.data_ptr(), len(loads), structures.ctypes.data
    ):
        return False
    for space, factor in zip(spaces, factors, strict=True):
        space.factors.extend([Interiors(factor.mT)] * reusable)
    return True


def _room(batch: Batch, kept: np.ndarray, outer: int, inner: int) -> Condensed:
    """Return condensed equations that are still to be filled in, column by column."""
    leaves = len(batch.load)
    # NumPy asks for huge pages, which spares a large array most of its page faults.
    schur, interior = (np.empty((leaves, outer + 1, rows)) for rows in (outer, inner))
    return Condensed(batch, kept, schur.mT, to_tensor(interior, batch.load.device).mT, [])


type _Eliminated = tuple[Tensor, Tensor, Interiors]


def _eliminate(
    matrices: Tensor,
    load: Tensor,
    outer: int,
    inner: int,
    columns: Tensor,
    symmetric: bool,
) -> tuple[_Eliminated, _Eliminated]:
    """Eliminate the interiors of some leaves, in the coarse and in the rich space.

    The first `outer` dofs are not interior. The coarse space has the first `inner` interior dofs,
    and the outer dofs in `columns`, whose last entry stands for the load.
    """
    # The right-hand sides are stored column by column, as LAPACK wants them.
    first_columns = matrices[:, :outer] if symmetric else matrices[:, :, :outer].mT
    right = torch.cat([first_columns, load.flatten(1)[:, None]], dim=1).mT
    corner = right[:, :outer]
    coupling = right[:, outer:]
    inside = matrices[:, outer:, outer:]
    left = matrices[:, :outer, outer:]
    rows = columns[:-1]
    coarse_corner = corner[:, rows[:, None], columns]
    if symmetric:
        factor, failed = torch.linalg.cholesky_ex(inside)
        if not failed.any():
            half = torch.linalg.solve_triangular(factor, coupling, upper=False)
            coarse_half = half.mT[:, :, :inner].index_select(1, columns).mT
            return (
                _by_cholesky(coarse_corner, factor[:, :inner, :inner], coarse_half),
                _by_cholesky(corner, factor, half),
            )
    coarse = inside[:, :inner, :inner], left[:, rows, :inner], coupling[:, :inner][..., columns]
    return _by_lu(coarse_corner, *coarse), _by_lu(corner, inside, left.contiguous(), coupling)


def _by_cholesky(corner: Tensor, factor: Tensor, half: Tensor) -> _Eliminated:
    """Finish an elimination, given K_ii's Cholesky factor L and `half` = L⁻¹ [K_io, f_i]."""
    solved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return corner.baddbmm(half[..., :-1].mT, half, alpha=-1), solved, Interiors(factor)


def _by_lu(
    corner: Tensor, inside: Tensor, left: Tensor, coupling: Tensor, rows: Tensor | None = None
) -> _Eliminated:
    """Eliminate the interiors by LU, for forms that are not symmetric or not positive."""
    factor, pivots, failed = by_lu(torch.linalg.lu_factor_ex, inside)
    if failed.any():
        raise SingularError(SINGULAR)
    factors = Interiors(factor, pivots, left, rows)
    solved = factors.solve(coupling)
    return corner.baddbmm(left, solved, alpha=-1), solved, factors
