"""This rank's share of the machine: its cores, its memory and its GPU."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import cache
from itertools import chain
from math import ceil
from pathlib import Path

import torch
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from hybridfe.runtime.errors import GB, InputError
from hybridfe.runtime.parallel import together

# The share of the machine's memory that a solve may use by default. The rest is for the user's own
# data, and for errors of prediction.
MEMORY_SHARE = 0.6
# Large arrays are worked through in tiles, whose sizes count numbers. CACHE_TILE stays in a core's
# cache, for arrays that are passed over many times. MEMORY_TILE only bounds the memory.
CACHE_TILE = 2**18
MEMORY_TILE = 2**21
# A cache tile grows with the number of threads up to MOST_THREADS, beyond which a larger tile gains
# nothing. A GPU counts as GPU_THREADS threads.
MOST_THREADS = 8
GPU_THREADS = 64


def cache_tile(like: torch.Tensor) -> int:
    """Return the size of a tile that fits the caches of all threads on a tensor's device."""
    return CACHE_TILE * (
        GPU_THREADS if like.is_cuda else min(torch.get_num_threads(), MOST_THREADS)
    )


def tiles(count: int, each: int, size: int = MEMORY_TILE) -> Iterator[slice]:
    """Yield slices that cut `count` items, of `each` numbers apiece, into even tiles.

    A tile holds at most `size` numbers, or else a single item.
    """
    runs = ceil(count / max(1, size // max(1, each)))
    for run in range(runs):
        yield slice(run * count // runs, (run + 1) * count // runs)


def _on_node[T](comm: MPI.Comm, value: T) -> tuple[int, list[T]]:
    """Return this rank's index on its machine, and the values of all ranks there. Collective."""
    if comm.size == 1:
        return 0, [value]
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)  # type: ignore[attr-defined]
    found = node.rank, node.allgather(value)
    node.Free()
    return found


def place_on_node(comm: MPI.Comm) -> tuple[int, int]:
    """Return this rank's index among the ranks of its machine, and their number. Collective."""
    index, values = _on_node(comm, None)
    return index, len(values)


def memory_share(comm: MPI.Comm, device: torch.device) -> float:
    """Return the bytes that each rank may use by default, on its GPU too. Collective."""
    ranks = place_on_node(comm)[1]
    share = _machine_memory() / ranks
    if device.type == "cuda":
        on_card = ceil(ranks / torch.cuda.device_count())
        share = min(share, torch.cuda.get_device_properties(device).total_memory / on_card)
    return float(min(comm.allgather(MEMORY_SHARE * share)))


def _machine_memory() -> int:
    """Return the bytes of physical memory, or a container's limit if that is lower."""
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *container_limits()])


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups, as Docker and Slurm make them."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            # A limit on any group above holds too. Inside a container, only the topmost is mounted.
            own = Path(group.lstrip("/"))
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / folder for folder in (own, *own.parents))


def container_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control groups, in bytes."""
    for folder in _control_groups(root, "memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            if (limit := _text(folder / name).strip()).isdigit():
                yield int(limit)


@cache
def cpu_quotas(root: Path = Path("/")) -> list[float]:
    """Return the numbers of cores that this process's control groups may keep busy."""
    quotas = []
    for folder in _control_groups(root, "cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        match " ".join(_text(folder / name) for name in names).split():
            case [quota, period] if quota.isdigit() and period.isdigit():
                quotas.append(int(quota) / int(period))
    return quotas


def _text(path: Path) -> str:
    """Return the text of a file, or an empty string if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def choose_device(name: str | torch.device, comm: MPI.Comm) -> torch.device:
    """Return the torch device for a name. Collective.

    With "auto" or "cuda", the ranks of a machine take its GPUs in turn.
    """
    local_rank, _ = place_on_node(comm)
    with together(comm):
        if name == "auto":
            name = "cuda" if torch.cuda.is_available() else "cpu"
        try:
            device = torch.device(name)
        except (RuntimeError, TypeError):
            device = None
        if device is None or device.type not in ("cpu", "cuda"):
            raise InputError(f"unknown device {name!r}: use 'auto', 'cpu', 'cuda' or 'cuda:N'")
        if device.type == "cuda":
            count = torch.cuda.device_count()
            if (device.index or 0) >= count:
                raise InputError(f"device {name!r}: torch sees {count} CUDA devices; use 'cpu'")
            if device.index is None:
                device = torch.device("cuda", local_rank % count)
    return device


def thread_count(comm: MPI.Comm) -> int:
    """Return torch's thread count, cut to this rank's share of the cores. Collective."""
    everywhere = set(range(os.cpu_count() or 1))
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else everywhere
    allowed = _on_node(comm, own)[1]
    quotas = (max(1, int(quota / len(allowed))) for quota in cpu_quotas())
    return min(torch.get_num_threads(), core_share(own, allowed), *quotas)


def core_share(own: set[int], allowed: list[set[int]]) -> int:
    """Return how many cores fall to a rank that may run on the cores `own`; at least one.

    `allowed` lists the cores of every rank of the machine. Ranks share a common core evenly.
    """
    users = Counter(chain(*allowed))
    return max(1, int(sum(Fraction(1, users[core]) for core in own)))


@cache
def _blas_pools() -> ThreadpoolController:
    """Return a controller of the BLAS thread pools that do not belong to torch."""
    pools = ThreadpoolController()
    own_threads = [
        info["filepath"]
        for info in pools.info()
        if info["user_api"] == "blas" and "torch" not in info["filepath"]
    ]
    return pools.select(filepath=own_threads)


@contextmanager
def shared_cores(comm: MPI.Comm) -> Iterator[None]:
    """Give the rank's cores to torch: idle BLAS pools of NumPy and PETSc would spin on them."""
    before = torch.get_num_threads()
    threads = thread_count(comm)
    torch.set_num_threads(threads)
    try:
        # Without MKL, torch itself calls the shared BLAS.
        with _blas_pools().limit(limits=1 if torch.backends.mkl.is_available() else threads):
            yield
    finally:
        torch.set_num_threads(before)


def require_room(what: str, numbers: float, remedy: str) -> None:
    """Raise an `InputError` if a count of float64 `numbers` exceeds the machine's memory."""
    limit = _machine_memory()
    if 8 * numbers > limit:
        raise InputError(
            f"{what} would need some {8 * numbers / GB:.3g} GB of memory, and this machine has "
            f"{limit / GB:.3g} GB: {remedy}"
        )
