"""What a Solution does: integrals, interpolation, files, pictures, saving and resuming."""

import json
import os
import signal
import subprocess
import time
import zipfile

import numpy as np
import pytest
import pyvista
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import ROOT, WORLD, command, environment, square, unfinished
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

import hybridfe as hf
from hybridfe.gallery.case import poisson

POINTS = np.random.default_rng(0).random((7, 2))


def exact(x):
    return np.exp(x[0]) * x[1] ** 2


@pytest.fixture(scope="module")
def solution():
    return hf.solve(poisson(square(3), lambda x: ufl.exp(x[0]) * x[1] ** 2).problem, tol=1e-10)


def test_values_parts_and_size(solution):
    np.testing.assert_allclose(solution(POINTS), exact(POINTS.T), atol=1e-10)
    np.testing.assert_allclose(solution.gradient(POINTS)[:, 0], exact(POINTS.T), atol=1e-9)
    np.testing.assert_allclose(
        solution.neural_part(POINTS) + solution.fe_part(POINTS), solution(POINTS), atol=1e-14
    )
    nodes = solution.compensator.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(solution.compensator.x.array, solution.fe_part(nodes), atol=1e-13)
    assert solution.size == 4 + solution.history[-1].parameters


def test_integrals(solution):
    normal = ufl.FacetNormal(solution.mesh)
    assert solution.integrate() == pytest.approx((np.e - 1) / 3, abs=1e-10)
    assert solution.integrate(lambda u: ufl.dot(ufl.grad(u), normal) * ufl.ds) == pytest.approx(
        7 * (np.e - 1) / 3, abs=1e-8
    )


def test_errors_are_relative(solution):
    x, y = ufl.SpatialCoordinate(solution.mesh)
    assert solution.errors(2 * ufl.exp(x) * y**2) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 1)])
def test_interpolate(solution, element):
    for mesh in (solution.mesh, square(2, "quadrilateral")):
        space = fem.functionspace(mesh, element)
        np.testing.assert_allclose(
            solution.interpolate(space).x.array,
            exact(space.tabulate_dof_coordinates().T),
            atol=1e-9,
        )


def test_vtk_file_and_picture(solution, tmp_path):
    solution.write(tmp_path / "u.vtu", refine=3)
    grid = pyvista.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(grid["u"], exact(grid.points.T), atol=1e-9)
    assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(1)
    solution.plot(tmp_path / "u.png", title="costs $1 | $2")
    assert len(np.unique(imread(tmp_path / "u.png").reshape(-1, 3), axis=0)) > 200
    with pytest.raises(hf.InputError, match="cannot write"):
        solution.write(tmp_path / "u.vtu" / "below.vtu")


def test_tetrahedra_are_subdivided_whole(tmp_path):
    case = poisson(dmesh.create_unit_cube(WORLD, 1, 1, 1), lambda x: x[0] + 2 * x[2])
    hf.solve(case.problem).write(tmp_path / "u.vtu", refine=3)
    grid = pyvista.read(tmp_path / "u.vtu")
    assert np.abs(grid.compute_cell_sizes()["Volume"]).sum() == pytest.approx(1)
    np.testing.assert_allclose(grid["u"], grid.points @ [1, 0, 2], atol=1e-12)


def module():
    return torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("crossing", None),
        ("elasticity", None),
        ("annulus", None),
        ("corner", hf.Network((6,), fourier=2)),
        ("corner", module()),
        ("RC", hf.Network((6,), boundary_factor=lambda x: 1 - x[:, 0] ** 2)),
    ],
)
def test_saved_solutions_open_whole(tmp_path, name, model):
    saved = unfinished(hf.gallery.get(name).problem, model=model, max_steps=1, keep="last")
    saved.save(path := tmp_path / "u.hfe")
    if isinstance(model, torch.nn.Module) or getattr(model, "boundary_factor", None):
        with pytest.raises(hf.InputError, match="model="):
            hf.load(path)
    loaded = hf.load(path, model=module() if isinstance(model, torch.nn.Module) else model)
    points = 0.4 + 0.3 * POINTS
    np.testing.assert_array_equal(loaded.gradient(points), saved.gradient(points))
    for attribute in ("estimate", "converged", "size", "frozen", "history", "constants"):
        assert getattr(loaded, attribute) == getattr(saved, attribute)
    np.testing.assert_array_equal(
        np.sort(loaded.indicators.x.array), np.sort(saved.indicators.x.array)
    )


def test_version_1_files_open():
    loaded = hf.load(ROOT / "tests/data/version_1_features.hfe")
    assert loaded([-0.5, 0.5])[0] == pytest.approx(0.75**2 * 0.5 ** (1 / 3), abs=1e-9)
    assert loaded.converged and loaded.history[0].stage == "galerkin"
    loaded = hf.load(ROOT / "tests/data/version_1_network.hfe")
    assert loaded([1 / 3])[0] == pytest.approx(0.5, abs=1e-4)


@given(share=st.floats(0, 0.99), cut=st.booleans())
def test_a_damaged_file_is_refused_or_unharmed(solution, tmp_path_factory, share, cut):
    solution.save(path := tmp_path_factory.mktemp("damaged") / "u.hfe")
    data = bytearray(path.read_bytes())
    place = int(share * len(data))
    data[place] ^= 0xFF
    path.write_bytes(data[:place] if cut else data)
    try:
        values = hf.load(path)(POINTS)
    except hf.InputError as error:
        assert "damaged" in str(error)
    else:
        np.testing.assert_allclose(values, solution(POINTS), atol=1e-13)


def test_a_newer_file_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "u.hfe", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "hybridfe solution", "version": 2}))
    with pytest.raises(hf.InputError, match="version 2, newer"):
        hf.load(path)


def test_a_failed_save_keeps_the_old_file(solution, tmp_path, monkeypatch):
    (path := tmp_path / "u.hfe").write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(hf.InputError, match="No space"):
        solution.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


FIT = """
import sys, time, hybridfe as hf
from hybridfe.strategy import run
run.CHECKPOINT_SECONDS = 0
hf.solve(hf.gallery.get("mixed").problem, model=hf.Network((8, 8)), tol=0, max_steps=40,
         checkpoint=sys.argv[1], callback=lambda _: time.sleep(0.5))
"""


def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "fit.ckpt"
    with subprocess.Popen(command(1, "-c", FIT, path), env=environment()) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.02)
        time.sleep(np.random.default_rng(0).uniform(0.1, 0.6))
        process.kill()
    problem = hf.gallery.get("mixed").problem
    options = {"model": hf.Network((8, 8)), "tol": 0, "max_steps": 40}
    seen = []
    resumed = hf.solve(
        problem, checkpoint=path, callback=lambda s: seen.append(len(s.history)), **options
    )
    assert seen[0] > 2  # it did resume, and had steps left
    np.testing.assert_allclose(
        resumed(POINTS), hf.solve(problem, **options)(POINTS), rtol=0, atol=1e-12
    )
    with pytest.raises(hf.InputError, match="another problem"):
        hf.solve(problem, checkpoint=path, seed=1, **options)


def test_growth_resumes(tmp_path):
    problem, path = hf.gallery.get("L-shape").problem, tmp_path / "fit.ckpt"
    unfinished(problem, tol=1e-7, max_steps=2, checkpoint=path)
    resumed, whole = hf.solve(problem, tol=1e-7, checkpoint=path), hf.solve(problem, tol=1e-7)
    assert [step.parameters for step in resumed.history] == [
        step.parameters for step in whole.history
    ]
    np.testing.assert_allclose(resumed(POINTS), whole(POINTS), rtol=0, atol=1e-10)


def test_ctrl_c_keeps_the_best_solution():
    def interrupt(solution):
        if solution.parameters:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(hf.ConvergenceWarning):
        solution = hf.solve(hf.gallery.get("mixed").problem, tol=1e-13, callback=interrupt)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(solution.history) == 2 and solution.estimate < 1e-5
