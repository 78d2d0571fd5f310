"""The device path: proved on the CPU as far as that goes, and run on CUDA where there is one."""

import importlib

import pytest
import torch
from helpers import network, space_of, unfinished

import hybridfe as hf
from hybridfe.neural.projection.system import SparseSystem

RUNS = {
    "local": ("crossing", {}),
    "local, curved": ("annulus", {}),
    "local, with facets": ("fins", {}),
    "features": ("crossing", {"hybrid": False}),
    "nonlinear": ("nonlinear", {}),
    "3D": ("Fichera", {}),
    "network": (
        "corner",
        {"model": hf.Network((5,), fourier=2, boundary_factor=lambda x: 2 + x[:, 0])},
    ),
    "module": ("corner", {"model": torch.nn.Linear(2, 1)}),
    "hats": ("JF", {"tests": hf.RandomHats(40), "optimizer": hf.DSGNAR(rows=30, columns=20)}),
    "eigen": ("MS", {"tests": hf.EigenGreen(40, 10), "optimizer": hf.AMStramGRAM()}),
    "strong": (
        "smooth-cubic",
        {"tests": hf.Collocation(20), "hybrid": False, "optimizer": hf.GaussNewton()},
    ),
    "energy": ("smooth-linear", {"tests": hf.Energy(), "hybrid": False}),
}


def run(name, device, folder):
    case = hf.gallery.get(RUNS[name][0])
    solution = unfinished(
        case.problem, device=device, tol=1e-6, max_steps=1, keep="last", **RUNS[name][1]
    )
    solution.write(folder / "u.vtu", refine=1)
    solution.save(folder / "u.hfe")
    loaded = hf.load(folder / "u.hfe", model=RUNS[name][1].get("model"), device=device)
    return solution.estimate, loaded.integrate()


@pytest.mark.parametrize("name", RUNS)
def test_no_tensor_is_made_on_the_default_device(name, tmp_path):
    """A tensor that ignores `device` would be a meta tensor here, and have no values."""
    importlib.import_module("torch._dynamo")  # torch 2.6 loads it late, and cannot on "meta"
    with torch.device("meta"):
        results = run(name, "cpu", tmp_path)
    assert results == pytest.approx(run(name, "cpu", tmp_path), rel=1e-6, abs=1e-9)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", RUNS)
def test_cuda_agrees_with_the_cpu(name, tmp_path):
    assert run(name, "cuda", tmp_path) == pytest.approx(
        run(name, "cpu", tmp_path), rel=1e-3, abs=1e-7
    )


def test_blocks_cross_to_petsc_a_fixed_number_of_times(monkeypatch):
    counts, solve = [], SparseSystem.solve
    for degree in (3, 7):
        space = space_of(hf.gallery.get("corner").problem, degree)
        model, parameters = network(space)
        with monkeypatch.context() as patch:
            calls = []
            patch.setattr(
                SparseSystem, "solve", lambda *both, calls=calls: calls.append(1) or solve(*both)
            )
            hf.DualNorm().objective(space, model, True).linearize(parameters)
        counts.append(len(calls))
    assert counts == [4, 4]
