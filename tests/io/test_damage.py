"""Checkpoints of other problems, stopped jobs, and saved files that are not what they claim."""

import io
import json
import signal
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from dolfinx import fem
from helpers import CPU, ROOT, WORLD, capped_memory, side, square, unfinished, unit_load
from mpi4py import MPI
from ufl import ds, dx

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery.case import arguments, laplace
from hybridfe.io.fingerprint import fingerprint, same_problem


def problem_with(comm=WORLD, f=1.0, k=1.0, h=1.0, g=0.0, wall=0, point=0.3, seen=0.1, shift=0.0):
    from dolfinx import mesh as dmesh

    mesh = dmesh.create_unit_square(comm, 3, 3)
    mesh.geometry.x[:, 1] += shift
    _, v, x = arguments(mesh)
    u = fem.Function(v.ufl_function_space())
    form = ((1 + k * u**2) * laplace(u, v) - f * (x[0] - 0.5) * v) * dx + h * u * v * ds
    return hf.NonlinearProblem(
        form,
        u,
        [hf.Dirichlet(g, side(mesh, 0, wall))],
        point_loads=[hf.PointLoad((point, 0.5), 1)],
        observations=hf.Observations([[0.5, 0.5]], [seen]),
    )


@pytest.mark.ranks
def test_the_fingerprint_changes_with_each_part_and_with_no_partition():
    def of(**changes):
        return fingerprint(compile_problem(problem_with(**changes), CPU))

    first = of()
    assert same_problem(first, of(comm=MPI.COMM_SELF))
    changes = {"f": -1, "k": 1 + 1e-7, "h": 1.001, "g": 1e-9, "wall": 1, "point": 0.31}
    for name, value in (changes | {"seen": 0.11, "shift": 1e-6}).items():
        assert not same_problem(first, of(**{name: value})), name


@pytest.mark.ranks
def test_the_checkpoint_of_a_mirrored_load_is_refused(folder):
    u, v, x = arguments(square(2))
    options = {"model": hf.Features(8), "checkpoint": folder / "fit.ckpt"}

    def solve(load):
        return unfinished(
            hf.Problem(laplace(u, v) * dx, load * v * dx, [hf.Dirichlet(0)]), **options
        )

    assert solve(x[0]).estimate == pytest.approx(solve(x[0]).estimate)
    with pytest.raises(hf.InputError, match="checkpoint of another problem"):
        solve(-x[0])


@pytest.mark.ranks
def test_sigterm_on_any_rank_saves_the_checkpoint(folder):
    def stop(solution):
        if len(solution.history) == 2 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)

    options = {"tol": 1e-8, "checkpoint": folder / "job.ckpt"}
    with pytest.warns(hf.ConvergenceWarning, match="interrupted"):
        stopped = hf.solve(unit_load(2), callback=stop, **options)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    resumed = hf.solve(unit_load(2), **options)
    assert len(stopped.history) == 2 and resumed.history[:2] == stopped.history


def members_of(path):
    with zipfile.ZipFile(path) as zipped:
        return {name: zipped.read(name) for name in zipped.namelist()}


def zipped_to(path, members):
    with zipfile.ZipFile(path, "w") as zipped:
        for name, data in members.items():
            zipped.writestr(name, data)
    return path


def test_an_array_that_claims_a_huge_shape(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    members = members_of(ROOT / "tests/data/version_2_local.hfe")
    path = zipped_to(tmp_path / "u.hfe", members | {"0.npy": header.getvalue() + bytes(64)})
    with capped_memory(), pytest.raises(hf.InputError, match="damaged"):
        hf.load(path)


ODD = [None, -1, 0, 1, 7, 10**4, 10**12, 0.5, float("nan"), "", "quadrilateral", [], [10**9], {}]


def changed_header(text, random):
    header = node = json.loads(text)
    while True:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        key = "content" if node is header else keys[random.integers(len(keys))]
        deeper = isinstance(node[key], dict | list) and node[key]
        if not deeper or (node is not header and random.random() < 0.15):
            node[key] = ODD[random.integers(len(ODD))]
            return json.dumps(header)
        node = node[key]


def changed_array(data, random):
    array = np.load(io.BytesIO(data))
    match random.integers(5):
        case 0:
            array = array[: len(array) // 2] if array.ndim else array[None]
        case 1:
            array = array.T if array.ndim > 1 else array[..., None]
        case 2:
            array = array.astype(float if array.dtype.kind == "i" else int)
        case _ if array.size:
            array.flat[random.integers(array.size)] = random.choice([-1, 0, 1, 10**9])
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "name", ["1_features", "1_network", "2_local", "3_powers", "5_modes", "5_field"]
)
def test_damaged_solutions_open_or_are_refused(tmp_path, name, count=25):
    random = np.random.default_rng(0)
    whole = members_of(ROOT / f"tests/data/version_{name}.hfe")
    opened = 0
    with capped_memory(), np.errstate(all="ignore"):
        for _ in range(count):
            victim = "header.json" if random.random() < 0.5 else random.choice(list(whole))
            change = changed_header if victim == "header.json" else changed_array
            path = zipped_to(tmp_path / "u.hfe", whole | {victim: change(whole[victim], random)})
            with suppress(hf.InputError):
                loaded = hf.load(path)
                solution = loaded[-1] if isinstance(loaded, hf.Modes) else loaded
                str(loaded), solution(solution.mesh.geometry.x[:5]), solution.indicators
                opened += 1
    assert opened < count
