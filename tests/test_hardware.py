"""What a rank finds of its machine."""

import os

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hybridfe.runtime import hardware, startup
from hybridfe.runtime.hardware import container_limits, cpu_quotas, tiles


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, [3000]),
        ("0::/not/mounted", {"memory.max": "2000"}, [2000]),
        ("2:cpu:/a\n4:memory:/a:b", {"memory/a:b/memory.limit_in_bytes": "1000"}, [1000]),
        ("", {}, []),
    ],
)
def test_the_limits_of_containers_are_found(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * bool(text))
    assert list(container_limits(tmp_path)) == expected


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job", {"cpu.max": "max 100000", "job/cpu.max": "150000 100000"}, [1.5]),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "200", "cpu/cpu.cfs_period_us": "100"}, [2]),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, []),
    ],
)
def test_the_cpu_quotas_of_containers_are_found(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quotas(tmp_path) == expected


def test_each_local_rank_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(hardware, "place_on_node", lambda comm: (6, 8))
    assert hardware.choose_device("auto", hardware.MPI.COMM_WORLD) == torch.device("cuda", 2)


def test_ranks_share_the_memory_of_their_gpu(monkeypatch):
    card = type("Card", (), {"total_memory": 1000})
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(hardware, "place_on_node", lambda comm: (0, 3))
    assert hardware.memory_share(hardware.MPI.COMM_WORLD, torch.device("cuda", 0)) == 300


@given(st.integers(0, 500), st.integers(0, 50), st.integers(1, 1000))
def test_tiles_cover_their_items_within_their_size(count, each, size):
    runs = [range(count)[run] for run in tiles(count, each, size)]
    assert [item for run in runs for item in run] == list(range(count))
    assert all(len(run) == 1 or 0 < len(run) * max(each, 1) <= size for run in runs)


@pytest.mark.parametrize(
    ("allowed", "expected"),
    [
        ([range(4)] * 2, 2),  # two ranks in a job's four cores, of however many the machine has
        ([range(4), range(4, 8)], 4),
        ([range(6)] * 3, 2),
        ([range(2)] * 5, 1),
        ([range(8)] * 2 + [range(8, 16)] * 2, 4),
    ],
)
def test_ranks_share_the_cores_that_they_are_allowed(allowed, expected):
    assert hardware.core_share(set(allowed[0]), list(map(set, allowed))) == expected


@pytest.mark.ranks
def test_threads_follow_a_restricted_set_of_cores(monkeypatch):
    monkeypatch.setattr(hardware.os, "cpu_count", lambda: 64)
    monkeypatch.setattr(hardware.os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    world = hardware.MPI.COMM_WORLD
    assert hardware.thread_count(world) == 8 // world.size


@pytest.mark.parametrize(
    ("chosen", "spins"),
    [({}, "1000"), ({"GOMP_SPINCOUNT": "5"}, "5"), ({"OMP_WAIT_POLICY": "active"}, None)],
)
def test_threads_spin_briefly_unless_the_user_has_chosen(monkeypatch, chosen, spins):
    monkeypatch.setattr(os, "environ", dict(chosen))
    startup.limit_spinning()
    assert os.environ.get("GOMP_SPINCOUNT") == spins
