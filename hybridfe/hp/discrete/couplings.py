"""How large the fields of a mixed or complex problem are, and how strongly they drive each other.

A field's *size* is the root mean square of its gradient times the domain's diameter. That of a
pressure is the root mean square of its value. `fe/roles.py` explains the word *pressure*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.roles import Roles
from hybridfe.hp.discrete.blocks import Block, BlockEquations
from hybridfe.runtime.parallel import TINY, added, to_numpy

# The size of a coefficient is read at every so many points of a leaf, which is enough for a scale.
# A prime number keeps them off the lines of a product rule.
STRIDE = 11


@dataclass(frozen=True)
class Couplings:
    """The mean size of the operator's coefficients between each test and each trial field.

    Each derivative counts as one over the diameter. A pressure's diagonal entry is that of its
    Schur complement.
    """

    roles: Roles
    sizes: np.ndarray

    def terms(self, field_sizes: np.ndarray) -> np.ndarray:
        """Return the size of the terms in each field's equation."""
        return np.asarray(self.sizes @ field_sizes)

    def induced(self, field_sizes: np.ndarray) -> np.ndarray:
        """Return the size that each field would have if the others' effects did not cancel."""
        others = self.sizes * (1 - np.eye(len(self.sizes)))
        return np.asarray(others @ field_sizes / (self.sizes.diagonal() + TINY))


def couplings_of(
    compiled: CompiledProblem, blocks: Sequence[Block], equations: Sequence[BlockEquations]
) -> Couplings:
    """Return the couplings of some equations. Collective."""
    roles = compiled.roles
    assert roles is not None
    lengths = np.append(1, np.full(compiled.cells.dim, 1 / compiled.cells.diameter))
    sums = np.zeros((len(lengths), len(lengths), compiled.components, compiled.components))
    for block, each in zip(blocks, equations, strict=True):
        if not block.on_facets:
            means = each.tangent[..., ::STRIDE].abs().mean(dim=5)
            sums += to_numpy(torch.tensordot(block.masses[:, 0, 0], means, dims=1))
    sums = added(compiled.comm, sums) / compiled.volume
    by_component = (sums * np.outer(lengths, lengths)[..., None, None]).max(axis=(0, 1))
    starts = [own.start for own in roles.layout.slices]
    sizes = np.maximum.reduceat(np.maximum.reduceat(by_component, starts, 0), starts, 1)
    elliptic = ~roles.is_pressure
    for field in np.flatnonzero(roles.is_pressure):
        both = sizes[field, elliptic] * sizes[elliptic, field]
        sizes[field, field] += (both / (sizes.diagonal()[elliptic] + TINY)).sum()
    return Couplings(roles, sizes)


def field_sizes(
    compiled: CompiledProblem, blocks: Sequence[Block], jets: Sequence[Tensor]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of each field of a function, and the root mean square of its value."""
    roles = compiled.roles
    assert roles is not None
    squares = np.zeros((1 + compiled.cells.dim, compiled.components))
    for block, own in zip(blocks, jets, strict=True):
        if not block.on_facets:
            squares += to_numpy(block.integral(own.square()).sum(dim=0))
    squares = np.abs(added(compiled.comm, squares)) / compiled.volume
    levels, slopes = (
        np.sqrt(np.bincount(roles.fields, own)) for own in (squares[0], squares[1:].sum(axis=0))
    )
    return np.where(roles.is_pressure, levels, compiled.cells.diameter * slopes), levels
