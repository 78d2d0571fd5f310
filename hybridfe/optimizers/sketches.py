"""Random maps that shrink a Jacobian: they restrict the tangent space, and mix the tests."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.runtime.hardware import cache_tile, tiles
from hybridfe.runtime.parallel import offset, summed, to_sparse, to_tensor

# The number of buckets that each row goes to. One alone would let large rows cancel each other.
HASHES = 4


def _rfft(rows: Tensor) -> Tensor:
    """Return the real Fourier transform of each row.

    On the CPU, SciPy's is two or three times quicker than torch's at lengths that are no power of
    two.
    """
    if rows.is_cuda:
        return torch.fft.rfft(rows)
    return torch.from_numpy(scipy.fft.rfft(rows.numpy(), workers=torch.get_num_threads()))


@dataclass(frozen=True)
class ColumnSketch:
    """A matrix Ω with orthonormal columns: random signs, a permutation, and some DCT-II modes.

    Mode k of that transform is Re(exp(−iπk / 2n) F_k), where F is the Fourier transform of the even
    entries followed by the odd ones in reverse (Makhoul, 1980).

    Attributes:
        order, signs: The column that goes to each place of the Fourier transform, and its sign.
        modes, factors: The k that are kept, and their normalized phases.
    """

    order: Tensor
    signs: Tensor
    modes: Tensor
    factors: Tensor

    def restrict(self, rows: Tensor) -> Tensor:
        """Return rows · Ω, which has one column for each kept mode."""
        size = len(self.order)
        # For real data, the upper half of F is the conjugate of the lower.
        upper = 2 * self.modes > size
        modes = torch.where(upper, size - self.modes, self.modes)
        factors = torch.where(upper, self.factors.conj(), self.factors)
        sketched = rows.new_empty((len(rows), len(modes)))
        for some in tiles(len(rows), size, cache_tile(rows)):
            mixed = rows[some].gather(1, self.order.expand_as(rows[some])).mul_(self.signs)
            kept = _rfft(mixed).gather(1, modes.expand(len(mixed), -1))
            sketched[some] = (kept * factors).real
        return sketched

    def extend(self, rows: Tensor) -> Tensor:
        """Return rows · Ωᵀ, which has the original number of columns."""
        spectrum = self.factors.new_zeros((len(rows), len(self.order)))
        spectrum[:, self.modes] = rows * self.factors
        extended = rows.new_empty(spectrum.shape)
        extended[:, self.order] = torch.fft.fft(spectrum).real * self.signs
        return extended


def column_sketch(
    size: int, kept: int, random: np.random.Generator, device: torch.device
) -> ColumnSketch:
    """Draw a sketch from `size` columns to `kept` columns."""
    signs = random.choice([-1.0, 1.0], size)
    columns = np.argsort(random.permutation(size))
    order = np.concatenate([columns[::2], columns[1::2][::-1]])
    modes = random.choice(size, kept, replace=False)
    factors = np.sqrt((1 + (modes > 0)) / size) * np.exp(-0.5j * np.pi * modes / size)
    return ColumnSketch(*(to_tensor(a, device) for a in (order, signs[order], modes, factors)))


def sketch_rows(
    comm: MPI.Comm, blocks: list[Tensor], buckets: int, random: np.random.Generator
) -> list[Tensor]:
    """Return S · block for each block, on every rank. Collective.

    The sketch S adds each row to a few random buckets, with random signs.
    """
    count = len(blocks[0])
    start = offset(comm, count)
    total = comm.allreduce(count)
    own = slice(start, start + count)
    sketch = csr_array((buckets, count))
    for _ in range(HASHES):
        targets = random.integers(buckets, size=total)[own]
        signs = random.choice([-1.0, 1.0], total)[own] / HASHES**0.5
        sketch += csr_array((signs, (targets, np.arange(count))), shape=sketch.shape)
    matrix = to_sparse(sketch, blocks[0].device)
    return [summed(comm, matrix @ block) for block in blocks]
