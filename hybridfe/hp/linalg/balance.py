"""Sharing out the leaves' equations by their cost.

The user's data lie where DOLFINx has put the cells, so each rank states the equations of its own
leaves. But one leaf of high degree costs as much as a thousand of the lowest degree. So all leaves
are lined up rank by rank, and each rank solves a run of equal cost. Most leaves stay where they
are, and those that move are the nearest to their new rank, which keeps the interfaces small.

Each basis also has tables, which a rank builds and reads however few of its leaves use them. The
leaves of such *rare* bases have a line of their own, basis by basis.
"""

from collections.abc import Hashable
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from hybridfe.hp.linalg.system import Batch, Functions
from hybridfe.hp.spaces.element import element_for
from hybridfe.mesh.geometry import Metric
from hybridfe.mesh.sharing import Shared
from hybridfe.runtime.parallel import to_numpy, to_tensor

# Moving leaves takes time too. It pays if some rank's work exceeds the mean by this factor.
IMBALANCE = 1.08
# A basis is rare if its tables cost more than this share of one rank's part of its leaves. Lining
# up rare leaves apart adds borders between ranks everywhere, so it pays only if the tables of all
# rare bases also cost this share of a rank's mean work.
DEAR_TABLES = 0.3


class Work(NamedTuple):
    """The cost of one batch of leaves.

    Attributes:
        order: The place of each leaf in its rank's part of the line.
        basis: The batch's basis, or anything else that stands for it on all ranks.
        leaf, tables: The seconds for one leaf, and for the tables of the basis.
    """

    order: np.ndarray
    basis: Hashable
    leaf: float
    tables: float


class Part(NamedTuple):
    """Some `rows` of one of the sender's batches."""

    batch: int
    rows: np.ndarray


def line_order(shared: Shared, vertices: np.ndarray) -> np.ndarray:
    """Return a key that rises from the leaves next to lower ranks to those next to higher ones.

    It is the difference of a leaf's distances from the two, along the edges of its `vertices`.
    Collective.
    """
    rank = np.full(shared.size, shared.comm.rank)
    others = shared.combine(rank, np.minimum), shared.combine(rank, np.maximum)
    starts, ends = vertices[:, list(combinations(range(vertices.shape[1]), 2))].reshape(-1, 2).T
    graph = csr_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(shared.size,) * 2)
    key = np.zeros(shared.size)
    for sign, other in zip((1, -1), others, strict=True):
        if len(seam := np.flatnonzero(other != rank)):
            steps = dijkstra(graph, directed=False, indices=seam, unweighted=True, min_only=True)
            key += sign * steps.clip(max=shared.size)
    return np.asarray(key[vertices].sum(axis=1))


def even_targets(comm: MPI.Comm, batches: list[Work]) -> list[np.ndarray] | None:
    """Return the rank that is to solve each leaf of each batch; None if all stay. Collective."""
    parts = comm.allgather([(b.basis, b.leaf * len(b.order), b.tables) for b in batches])
    ranks = np.repeat(np.arange(comm.size), [len(part) for part in parts])
    names, costs, of_tables = zip(*chain(*parts), strict=True)
    by_name = dict(zip(names, of_tables, strict=True))
    bases = np.array([list(by_name).index(name) for name in names])
    tables = np.array(list(by_name.values()))
    totals = np.bincount(ranks, costs, comm.size)
    by_basis = np.bincount(bases, costs)
    rare = tables > DEAR_TABLES * by_basis / comm.size
    rare &= tables[rare].sum() > DEAR_TABLES * totals.mean()
    if not rare.any() and totals.max() <= IMBALANCE * totals.mean():
        return None
    sizes = [len(each.order) for each in batches]
    own = bases[ranks == comm.rank].repeat(sizes)
    order = np.concatenate([np.zeros(0), *(each.order for each in batches)])
    weights = np.repeat([each.leaf for each in batches], sizes)
    weights = weights * (1 + rare * tables / by_basis)[own]
    targets = np.zeros(len(order), dtype=np.int64)
    for chosen, groups in (rare[own], own), (~rare[own], np.zeros_like(own)):
        places = _places(comm, groups[chosen], len(rare), order[chosen], weights[chosen])
        targets[chosen] = (comm.size * places).clip(max=comm.size - 1)
    return np.split(targets, np.cumsum(sizes))[:-1]


def _places(
    comm: MPI.Comm, groups: np.ndarray, count: int, within: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return each leaf's place from 0 to 1 along a line that is measured by the `weights`.

    The line is sorted by `groups`, of which there are `count`, then by rank, and `within` each.
    """
    totals = np.array(comm.allgather(np.bincount(groups, weights, count)))
    others = totals.sum(axis=0) - totals[comm.rank]
    before = others.cumsum() - others + totals[: comm.rank].sum(axis=0)
    order = np.lexsort([within, groups])
    middles = before[groups] - weights / 2
    middles[order] += np.cumsum(weights[order])
    return np.asarray(middles / totals.sum())


class Balance:
    """An exchange that moves leaves to their `targets`, and their solutions back.

    Functions of the same name become one, as periodic images must.

    Attributes:
        functions: The numbered functions that this rank holds after the move.
        shared: Those of them that other ranks hold too.
    """

    def __init__(
        self,
        functions: Functions,
        shared: Shared,
        numbers: list[np.ndarray],
        targets: list[np.ndarray] | None,
        device: torch.device,
    ) -> None:
        self.functions = functions
        self.shared = shared
        self._comm = comm = shared.comm
        self._device = device
        self._moves = targets is not None
        if targets is None:
            return
        self._sizes = [len(own) for own in numbers]
        self._sent: list[list[Part]] = [[] for _ in range(comm.size)]
        for batch, own in enumerate(targets):
            for rank in np.unique(own):
                self._sent[rank].append(Part(batch, np.flatnonzero(own == rank)))
        parcels = comm.alltoall(
            [_packed(functions, [numbers[b][rows] for b, rows in parts]) for parts in self._sent]
        )
        columns = [np.concatenate(each) for each in zip(*(own for own, _ in parcels), strict=True)]
        names, first = np.unique(columns[0], return_index=True)
        self.functions = Functions(*(column[first] for column in columns))
        self.shared = Shared(comm, names)
        self._numbers = [
            [np.append(np.searchsorted(names, own.names), -1)[each] for each in theirs]
            for own, theirs in parcels
        ]

    def spread(self, batches: list[Batch]) -> list[Batch]:
        """Send this rank's batches away, and return the batches that it is to solve."""
        if not self._moves:
            return batches
        outgoing = [[_plain(batches[b], rows) for b, rows in parts] for parts in self._sent]
        received = []
        for theirs, numbers in zip(self._exchanged(outgoing), self._numbers, strict=True):
            for (basis, count, pairs, arrays), own in zip(theirs, numbers, strict=True):
                element = element_for(basis, count, self._device)
                tangent, load, *maps = (to_tensor(array, self._device) for array in arrays)
                metric, *light = map(Metric, maps[::2], maps[1::2])
                received.append(
                    Batch(element, own, metric, tangent, pairs, load, next(iter(light), None))
                )
        return received

    def send(self, arrays: list[Tensor]) -> list[Tensor]:
        """Move one array for each of this rank's own batches the way that `spread` moves them."""
        if not self._moves:
            return arrays
        outgoing = [[to_numpy(arrays[b])[rows] for b, rows in parts] for parts in self._sent]
        return [to_tensor(own, self._device) for own in chain(*self._exchanged(outgoing))]

    def collect(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Return the coefficients of this rank's own batches, given those of the solved ones."""
        if not self._moves:
            return coefficients
        each = iter(coefficients)
        outgoing = [[to_numpy(next(each)) for _ in theirs] for theirs in self._numbers]
        own: dict[int, np.ndarray] = {}
        for parts, arrays in zip(self._sent, self._exchanged(outgoing), strict=True):
            for (batch, rows), array in zip(parts, arrays, strict=True):
                if batch not in own:
                    own[batch] = np.empty((self._sizes[batch], *array.shape[1:]))
                own[batch][rows] = array
        return [to_tensor(own[batch], self._device) for batch in range(len(self._sizes))]

    def _exchanged(self, outgoing: list[list]) -> list[list]:
        """Exchange lists between all ranks, without copying a rank's own share."""
        rank = self._comm.rank
        incoming = self._comm.alltoall([*outgoing[:rank], [], *outgoing[rank + 1 :]])
        incoming[rank] = outgoing[rank]
        return list(incoming)


def _packed(functions: Functions, numbers: list[np.ndarray]) -> tuple[Functions, list[np.ndarray]]:
    """Return the functions that some batches use, and the batches' numbers among them."""
    used = np.zeros(len(functions.names) + 1, dtype=bool)
    for own in numbers:
        used[own] = True
    places = np.append(np.cumsum(used[:-1]) - 1, -1)
    return Functions(*(column[used[:-1]] for column in functions)), [places[n] for n in numbers]


def _plain(batch: Batch, rows: np.ndarray) -> tuple:
    """Return some rows of a batch as plain data that can be sent to another rank."""
    element = batch.element
    own = slice(None) if len(rows) == len(batch.numbers) else rows
    arrays = [batch.tangent, batch.load]
    for metric in filter(None, (batch.metric, batch.light)):
        arrays += [metric.slopes, metric.measure]
    return element.basis, element.rule.count, batch.pairs, [to_numpy(a)[own] for a in arrays]
