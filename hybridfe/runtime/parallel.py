"""What every layer needs from MPI: shared errors, reductions of tensors, and ghost exchange."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.runtime.errors import InputError

HOST = torch.device("cpu")
# The smallest normal float. It stands in for zero under a logarithm, or in a denominator.
TINY = float(np.finfo(float).tiny)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raised on any. The block must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    kind = type(error) if isinstance(error, InputError) else None
    reports = comm.allgather(None if error is None else (kind, str(error)))
    if error is not None:
        raise error
    for rank, report in enumerate(reports):
        if report is not None:
            kind, message = report
            raise kind(message) if kind else RuntimeError(f"on rank {rank}: {message}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0 alone, and raise its errors everywhere."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return result


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Tell whether a condition holds on at least one rank."""
    return bool(comm.allreduce(bool(condition), MPI.LOR))


def largest(comm: MPI.Comm, values: Any) -> float:
    """Return the maximum of all ranks' values, or minus infinity if there are none."""
    own = np.max(np.asarray(values, dtype=float), initial=-np.inf)
    return float(comm.allreduce(float(own), MPI.MAX))


def smallest(comm: MPI.Comm, values: Any) -> float:
    """Return the minimum of all ranks' values, or infinity if there are none."""
    return -largest(comm, -np.asarray(values, dtype=float))


def offset(comm: MPI.Comm, count: int) -> int:
    """Return the number of items on all lower ranks, given this rank's `count`."""
    return int(comm.exscan(count) or 0)


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return the rows of all ranks, in rank order, on every rank."""
    return np.concatenate(comm.allgather(rows))


def bounds(comm: MPI.Comm, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest entry of each column, among the rows of all ranks."""
    own = [rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)]
    boxes = gathered(comm, np.array([own]))
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def to_tensor(array: Any, device: torch.device) -> Tensor:
    """Convert an array to a tensor: int64 for indices, bool, complex128, or else float64."""
    array = np.asarray(array)
    kind = {"i": np.int64, "b": bool, "c": complex}.get(array.dtype.kind, float)
    return torch.as_tensor(np.require(array, kind, ["C", "W"]), device=device)


def to_sparse(matrix: csr_array, device: torch.device) -> Tensor:
    """Convert a SciPy matrix to a sparse CSR tensor, for products with dense blocks."""
    rows = to_tensor(matrix.indptr, device).int()
    columns = to_tensor(matrix.indices, device).int()
    values = to_tensor(matrix.data, device)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta
        return torch.sparse_csr_tensor(rows, columns, values, matrix.shape, device=device)


def summed(comm: MPI.Comm, tensor: Tensor) -> Tensor:
    """Return the sum of a tensor over the ranks."""
    if comm.size == 1:
        return tensor
    return torch.as_tensor(added(comm, to_numpy(tensor), dtype=None), device=tensor.device)


def added(comm: MPI.Comm, array: np.ndarray, dtype: type | None = float) -> np.ndarray:
    """Return the sum of an array over the ranks."""
    total = np.array(array, dtype=dtype, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def agreed(comm: MPI.Comm, tensor: Tensor) -> Tensor:
    """Return rank 0's tensor on every rank, since ranks may round the same result differently."""
    return tensor if comm.size == 1 else to_tensor(comm.bcast(to_numpy(tensor)), tensor.device)


class Halo:
    """An exchange of rows between the owners of some indices and the ranks that hold ghosts.

    Ranks own consecutive ranges. Local arrays list the owned rows first, then the ghosts.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: np.ndarray) -> None:
        self.comm = comm
        self.owned = owned
        self.size = owned + len(ghosts)
        ends = np.cumsum(comm.allgather(owned))
        self.start = int(ends[comm.rank]) - owned
        self.total = int(ends[-1])
        self.indices = np.concatenate([self.start + np.arange(owned), ghosts]).astype(np.int64)
        owners = np.searchsorted(ends, ghosts, side="right")
        self._ghost_rows = owned + np.argsort(owners, kind="stable")
        self._ghost_counts = np.bincount(owners, minlength=comm.size)
        requests = comm.alltoall([ghosts[owners == rank] for rank in range(comm.size)])
        self._shared_rows = np.concatenate(requests).astype(np.int64) - self.start
        self._shared_counts = np.array([len(request) for request in requests])

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: Any, block: int = 1) -> "Halo":
        """Return the halo of a DOLFINx index map, with `block` entries for each index."""
        ghosts = (block * index_map.ghosts[:, None] + np.arange(block)).ravel()
        return cls(comm, block * index_map.size_local, ghosts)

    def _swap(self, rows: Tensor, sent: np.ndarray, received: np.ndarray) -> Tensor:
        outgoing = np.ascontiguousarray(to_numpy(rows))
        incoming = np.empty((received.sum(), *outgoing.shape[1:]), outgoing.dtype)
        width = int(np.prod(outgoing.shape[1:]))
        self.comm.Alltoallv((outgoing, sent * width), (incoming, received * width))
        return torch.as_tensor(incoming, device=rows.device)

    def _from_ghosts(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Send the ghost rows to their owners. Return the local indices and the rows received."""
        ghosts = values[to_tensor(self._ghost_rows, values.device)]
        incoming = self._swap(ghosts, self._ghost_counts, self._shared_counts)
        return to_tensor(self._shared_rows, values.device), incoming

    def collect(self, values: Tensor) -> Tensor:
        """Return the owned rows, with the rows of their ghosts on other ranks added."""
        if self.comm.size == 1:
            return values
        return values[: self.owned].index_add(0, *self._from_ghosts(values))

    def spread(self, owned: Tensor) -> Tensor:
        """Return the owned rows, followed by the ghost rows as their owners have them."""
        if self.comm.size == 1:
            return owned
        values = owned.new_empty((self.size, *owned.shape[1:]))
        values[: self.owned] = owned
        shared = owned[to_tensor(self._shared_rows, owned.device)]
        incoming = self._swap(shared, self._shared_counts, self._ghost_counts)
        values[to_tensor(self._ghost_rows, owned.device)] = incoming
        return values

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Return, for each local index, the sum of the values that the ranks hold for it."""
        return self.spread(self.collect(torch.from_numpy(values))).numpy()

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """Return, for each local index, the largest value that any rank holds for it."""
        if self.comm.size == 1:
            return values
        merged = values.astype(np.float64)
        rows, incoming = self._from_ghosts(torch.from_numpy(merged))
        np.maximum.at(merged, rows.numpy(), incoming.numpy())
        return self.spread(torch.from_numpy(merged[: self.owned])).numpy().astype(values.dtype)
