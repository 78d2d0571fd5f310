"""Block Jacobi: each edge, face and interior solves for its own functions.

A step is Σ_e R_eᵀ K_ee⁻¹ R_e r, where R_e picks the functions of the entity e. The blocks K_ee are
sums of the leaves' Gram matrices, with data that are averaged on each leaf.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.fe.factorization import by_lu, require_regular
from hybridfe.hp.linalg.system import Batch, System, Unknowns
from hybridfe.hp.spaces.element import Element
from hybridfe.mesh.sharing import Shared
from hybridfe.mesh.simplex import inverted
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The most functions in a block that couples the components. Larger blocks leave the coupling out,
# which saves two thirds of their memory.
LARGEST_COUPLED = 3
# The widest blocks for which one sparse matrix is quicker than batches of dense ones.
WIDEST_SPARSE = 12


@dataclass(frozen=True)
class Smoother:
    """The inverted diagonal blocks on this rank's owned entries, as `block_jacobi` builds them.

    Attributes:
        entries: The entries of all small blocks. Entry −1 stands for a fixed coefficient.
        sparse: The inverses of the small blocks, as one matrix.
        large: For each larger size, the blocks' entries (blocks, width) and their inverses.
    """

    entries: np.ndarray
    sparse: csr_array
    large: list[tuple[np.ndarray, Tensor]]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Return each block's solution for its part of a residual, or of several as columns."""
        padded = np.zeros((len(residual) + 1, prod(residual.shape[1:])))
        padded[:-1] = residual.reshape(padded[:-1].shape)
        result = np.zeros_like(padded)
        result[self.entries] = self.sparse @ padded[self.entries]
        for entries, inverses in self.large:
            own = to_tensor(padded[entries], inverses.device)
            result[entries] = to_numpy((own.mT @ inverses.mT).mT)
        return result[:-1].reshape(residual.shape)


def block_jacobi(
    system: System,
    elements: list[Element],
    numbers: list[np.ndarray],
    chosen: np.ndarray,
    unknowns: Unknowns,
) -> Smoother:
    """Build the block Jacobi smoother for the functions `chosen`. Collective.

    Args:
        elements: Each batch's element in the space that is smoothed.
        numbers: For each batch, the numbers of all its element's functions, interior ones too.
    """
    parts = defaultdict(list)
    chosen = np.append(chosen, False)
    for own in zip(system.batches, elements, numbers, strict=True):
        for functions, matrices in _diagonal_blocks(*own, chosen):
            parts[functions.shape[1]].append((functions, matrices))
    sizes = sorted(set(system.shared.comm.allreduce(list(parts))))
    # Ranks have blocks of different sizes, and would wait for each other between the inversions.
    sums = [_summed_blocks(system, size, parts.pop(size, []), unknowns) for size in sizes]
    blocks = []
    regular = True
    while sums:
        entries, matrices = sums.pop(0)
        inverses, failed = _inverses(matrices)
        regular &= not failed.any()
        blocks.append((entries, inverses))
    require_regular(system.shared.comm, regular)
    small = [pair for pair in blocks if pair[0].shape[1] <= WIDEST_SPARSE]
    return Smoother(
        entries=np.concatenate([np.zeros(0, dtype=int), *(own.ravel() for own, _ in small)]),
        sparse=block_diagonal([to_numpy(inverses) for _, inverses in small]),
        large=[pair for pair in blocks if pair[0].shape[1] > WIDEST_SPARSE],
    )


def _summed_blocks(
    system: System, size: int, parts: list[tuple[np.ndarray, Tensor]], unknowns: Unknowns
) -> tuple[np.ndarray, Tensor]:
    """Sum the leaves' shares of all blocks with `size` functions; return entries and matrices."""
    components = unknowns.index.shape[1]
    device = system.device
    groups, width = (1, size * components) if size <= LARGEST_COUPLED else (components, size)
    listed = np.vstack([np.zeros((0, size), dtype=np.int64), *(own for own, _ in parts)])
    is_first = np.zeros(len(unknowns.index), dtype=bool)
    is_first[listed[:, 0]] = True
    labels = (np.cumsum(is_first, dtype=np.int32) - 1)[listed[:, 0]]
    functions = np.zeros((labels.max(initial=-1) + 1, size), dtype=np.int64)
    functions[labels] = listed
    sums = to_tensor(np.zeros((len(functions), groups, width, width)), device)
    places = to_tensor(labels, device).split([len(own) for own, _ in parts])
    for rows, (_, matrices) in zip(places, parts, strict=True):
        sums.index_add_(0, rows, matrices)
    if system.shared.comm.size > 1:  # each block on a seam is known by its first function
        on_seam = np.flatnonzero(np.isin(functions[:, 0], system.shared.rows))
        shared = Shared(system.shared.comm, system.functions.names[functions[on_seam, 0]])
        rows = to_tensor(on_seam, device)
        sums[rows] = to_tensor(shared.combine(to_numpy(sums[rows])), device)
    entries = unknowns.index[functions].mT.reshape(-1, width)
    sums = sums.flatten(0, 1)
    owned = entries.max(axis=1) < unknowns.halo.owned
    if not owned.all():
        entries = entries[owned]
        sums = sums[to_tensor(owned, device)]
    if (entries < 0).any():  # a roller fixes only some components
        free = to_tensor(entries >= 0, device)
        sums = sums * (free[:, None] & free[:, :, None]) + torch.diag_embed(~free)
    return entries, sums


def _inverses(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses of some blocks, and which of the blocks are singular."""
    if blocks.shape[1] > 3:
        inverses, failures = by_lu(torch.linalg.inv_ex, blocks)
        return inverses, failures
    inverses, determinants = inverted(blocks)
    return inverses, determinants == 0


def _diagonal_blocks(
    batch: Batch, element: Element, numbers: np.ndarray, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, Tensor]]:
    """Yield the numbers, (leaves, functions), and the blocks of one entity in some leaves.

    Small blocks have the shape (leaves, 1, dofs, dofs), with the dofs component by component.
    Large ones have a matrix for each component: (leaves, components, functions, functions).
    """
    tests, trials = zip(*batch.pairs, strict=True)
    # A negative reaction, as in Helmholtz's equation, could make a block singular.
    tangent = batch.mean_tangent.clone()
    tangent[:, 0, 0].diagonal(dim1=1, dim2=2).abs_()
    factors = tangent[:, tests, trials, :, :, 0].permute(0, 2, 3, 1).contiguous()
    grams = element.grams(batch.pairs)
    entities = element.basis.entities[element.functions]
    used = chosen[numbers]
    for entity in np.unique(entities[used.any(axis=0)]):
        columns = np.flatnonzero(entities == entity)
        for leaves, own in _patterns(used[:, columns], columns):
            # A facet lists the probe last, and a leaf first. Their blocks must add up.
            own = own[numbers[0 if leaves is None else leaves[0], own].argsort()]
            index = to_tensor(own, element.device)
            entries = grams[:, index[:, None], index].flatten(1)
            some = factors if leaves is None else factors[to_tensor(leaves, element.device)]
            if len(own) > LARGEST_COUPLED:
                blocks = (some.diagonal(dim1=1, dim2=2).mT @ entries).unflatten(2, (len(own), -1))
            else:
                blocks = (some @ entries).unflatten(3, (len(own), -1)).transpose(2, 3)
                blocks = blocks.flatten(3).flatten(1, 2)[:, None]
            yield (numbers if leaves is None else numbers[leaves])[:, own], blocks


def _patterns(
    used: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """Group the leaves by which of an entity's `columns` they use; yield leaves and columns.

    None stands for all leaves.
    """
    if (used == used[0]).all():
        yield None, columns[used[0]]
        return
    # Leaves use a run of the functions, and maybe the probe before it.
    patterns = used @ (len(columns) ** 2 + np.arange(len(columns), dtype=float))
    for pattern in np.unique(patterns[patterns > 0]):
        leaves = np.flatnonzero(patterns == pattern)
        yield leaves, columns[used[leaves[0]]]


def block_diagonal(matrices: list[np.ndarray]) -> csr_array:
    """Return the sparse block diagonal matrix of arrays of shape (leaves, dofs, dofs)."""
    widths = np.array([part.shape[1] for part in matrices], dtype=np.int64)
    heights = widths * np.array([len(part) for part in matrices], dtype=np.int64)
    starts = np.append(0, widths.repeat(heights).cumsum())
    kind = np.int32 if starts[-1] < np.iinfo(np.int32).max else np.int64
    data = np.empty(starts[-1])
    columns = np.empty(starts[-1], dtype=kind)
    for part, first, height in zip(matrices, heights.cumsum() - heights, heights, strict=True):
        own = slice(starts[first], starts[first + height])
        data[own].reshape(part.shape)[:] = part
        columns[own].reshape(part.shape)[:] = (
            first + np.arange(height).reshape(part.shape[:2])[:, None]
        )
    return csr_array((data, columns, starts.astype(kind)), shape=(heights.sum(),) * 2)
