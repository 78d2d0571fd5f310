"""Items that several ranks hold under one name, such as the vertices on the seams of a mesh.

No rank knows all names. Each name has a *home* rank, where the ranks that hold it meet.
"""

from functools import cached_property

import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

from hybridfe.mesh import compat
from hybridfe.runtime.parallel import anywhere, offset


class Route:
    """A plan for sending each row of an array to a target rank, and bringing the answers back."""

    def __init__(self, comm: MPI.Comm, targets: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(targets, kind="stable")
        self._sent = np.bincount(targets, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Send each row to its target, and return the rows that arrive here. Collective."""
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Send back one row for each row received, and return one for each row sent. Collective."""
        incoming = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(incoming)
        answers[self._order] = incoming
        return answers

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        outgoing = np.ascontiguousarray(rows)
        incoming = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv((outgoing, sent * width), (incoming, received * width))
        return incoming


class Shared:
    """The links between this rank's items and all other items of the same name. Collective.

    Args:
        names: The name of each item, of shape (items,) or (items, words).
        candidates: A mask of the items that other ranks may hold too; by default all.
        repeats: Whether a rank may hold a name twice, as on both sides of a periodic cell.

    Attributes:
        rows: The indices of the items whose name is held more than once.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        names: np.ndarray,
        candidates: np.ndarray | None = None,
        repeats: bool = False,
    ) -> None:
        self.comm = comm
        self.size = len(names)
        self.rows = np.zeros(0, dtype=np.int64)
        self._alone = comm.size == 1 and not repeats
        if self._alone:
            return
        rows = np.arange(len(names)) if candidates is None else np.flatnonzero(candidates)
        homes = (names[rows] if names.ndim == 1 else names[rows, 0]) % comm.size
        route = Route(comm, homes)
        met = labels_of(route.send(names[rows]))
        several = np.bincount(met)[met] > 1
        own = route.reply(several)
        self.rows = rows[own]
        self._route = Route(comm, homes[own])
        self._labels = labels_of(met[several])
        self._order = np.argsort(self._labels, kind="stable")
        self._starts = np.flatnonzero(np.diff(self._labels[self._order], prepend=-1))

    def combine(self, values: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """Return, for each item, the combined values of all items of its name on any rank."""
        if self._alone:
            return values
        received = self._route.send(values[self.rows])[self._order]
        merged = combine.reduceat(received, self._starts, dtype=values.dtype)
        combined = values.copy()
        combined[self.rows] = self._route.reply(merged[self._labels])
        return combined

    @cached_property
    def owned(self) -> np.ndarray:
        """A mask of the items that are the first of their name, on the lowest rank that has it."""
        places = offset(self.comm, self.size) + np.arange(self.size)
        return self.combine(places, np.minimum) == places

    def starts(self, counts: np.ndarray) -> np.ndarray:
        """Return where each item's `counts` entries begin in a global numbering.

        The ranks number the entries of their owned items in turn.
        """
        own = counts * self.owned
        starts = np.cumsum(own) - own + offset(self.comm, int(own.sum()))
        return self.combine(starts * self.owned)


def labels_of(names: np.ndarray) -> np.ndarray:
    """Return the index of each name, or row of words, among the sorted distinct names."""
    return np.unique(names, axis=0 if names.ndim > 1 else None, return_inverse=True)[1].ravel()


def places_among_all(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """Return the index of each key ≥ 0 among the sorted distinct keys of all ranks. Collective.

    The indices do not depend on the partition.
    """
    if comm.size == 1:
        return labels_of(keys)
    firsts = keys if keys.ndim == 1 else keys[:, 0]
    span = comm.allreduce(int(firsts.max(initial=0)), MPI.MAX) // comm.size + 1
    route = Route(comm, firsts // span)
    places = labels_of(route.send(keys))
    return route.reply(places + offset(comm, int(places.max(initial=-1)) + 1))


def input_order(mesh: dmesh.Mesh, count: int) -> np.ndarray:
    """Return the row of each of this rank's `count` cells in the mesh's input. Collective.

    A submesh has had no input. Its cells are then ordered by the input numbers of their nodes.
    """
    try:
        rows = np.asarray(mesh.topology.original_cell_index)[:count]
    except (RuntimeError, IndexError):
        rows = np.zeros(0, dtype=np.int64)
    if not anywhere(mesh.comm, len(rows) < count):
        return rows
    nodes = np.asarray(mesh.geometry.input_global_indices)[compat.cell_nodes(mesh)[:count]]
    return places_among_all(mesh.comm, np.sort(nodes, axis=1))
