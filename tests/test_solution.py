"""What a Solution does: integrals, interpolation, files, pictures, saving and resuming."""

import json
import os
import shutil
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
from hybridfe.gallery.case import arguments, laplace, poisson

POINTS = np.random.default_rng(0).random((7, 2))
CENTRE_OF_SQUARE = 0.0736713532815  # of −Δu = 1, from its series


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


def test_integrals_of_what_the_leaves_do_not_resolve(solution):
    x, y = ufl.SpatialCoordinate(solution.mesh)
    peak = 1e3 / np.pi * ufl.exp(-1e3 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))
    mean = np.exp(0.4 + 0.25e-3) * (0.25 + 0.5e-3)
    assert solution.integrate(lambda u: peak * u) == pytest.approx(mean, abs=1e-9)
    part = ufl.conditional(y > 0.71, 1, 0) * ufl.conditional(x < 1e-9, 1, 0)
    assert solution.integrate(lambda u: part * u * ufl.ds) == pytest.approx((1 - 0.71**3) / 3)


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


def test_files_and_pictures_show_degrees_and_marked_vertices(tmp_path):
    solution = hf.solve(hf.gallery.get("RC").problem, tol=1e-5)
    solution.write(tmp_path / "u.vtu", refine=2)
    grid = pyvista.read(tmp_path / "u.vtu")
    assert not grid.points[grid["marked"] > 0].any() and grid["marked"].sum() >= 4
    assert grid["degree"].min() > 1 and np.isfinite(grid["gradient"]).all()
    np.testing.assert_allclose(grid["fe"] + grid["neural"], grid["u"], atol=1e-14)
    solution.plot(tmp_path / "degree.png", "degree")
    red, green, blue = imread(tmp_path / "degree.png")[..., :3].T
    assert ((red > 0.5) & (green < 0.1) & (blue < 0.1)).sum() > 10


def test_gradients_at_marked_vertices():
    solution = hf.solve(unit_load(), tol=1e-8)
    assert "marked vertices: 4" in str(solution)
    assert np.abs(solution.gradient([[1, 1], [1 - 1e-9, 1], [0, 1e-13]])).max() < 1e-4
    corner = hf.solve(hf.gallery.get("RC").problem, tol=1e-10)
    at, beside = np.linalg.norm(corner.gradient([[0, 0], [0, 1e-9]]), axis=1)
    assert 5 < at < 50 and beside == pytest.approx(2 / 3 * 1e3, rel=1e-3)


def test_the_summary(solution):
    lines = str(solution).splitlines()
    assert lines[0] == "Solution: converged" and f"{solution.estimate:.1e}" in lines[1]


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
    np.testing.assert_allclose(loaded.gradient(points), saved.gradient(points), rtol=0, atol=1e-13)
    for attribute in ("estimate", "converged", "size", "reason", "frozen", "history", "constants"):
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
        archive.writestr("header.json", json.dumps({"format": "hybridfe solution", "version": 4}))
    with pytest.raises(hf.InputError, match="version 4, newer"):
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


@pytest.mark.parametrize("tests", [None, hf.DualNorm()])
def test_a_solve_that_was_cut_short_resumes(tmp_path, tests):
    problem, path = hf.gallery.get("L-shape").problem, tmp_path / "fit.ckpt"
    options, seen = {"tol": 1e-7, "tests": tests}, []
    unfinished(problem, max_steps=1, checkpoint=path, **options)
    resumed = hf.solve(problem, checkpoint=path, callback=seen.append, **options)
    whole = hf.solve(problem, **options)
    assert len(seen[0].history) == 3
    with pytest.raises(hf.InputError, match="another problem"):
        hf.solve(hf.gallery.get("RC").problem, checkpoint=path, **options)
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
    assert len(solution.history) == 2 and solution.reason == "interrupted"
    assert solution.estimate < 0.1 * solution.history[0].estimate


def unit_load():
    u, v, _ = arguments(square(3))
    return hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])


def test_the_checkpoint_of_another_offset_or_sign_is_refused(tmp_path):
    u, v, _ = arguments(square(3))
    a, options = laplace(u, v) * ufl.dx, {"tol": 0.1, "checkpoint": tmp_path / "fit.ckpt"}
    hf.solve(hf.Problem(a, v * ufl.dx, [hf.Dirichlet(20)]), **options)
    for load, level in ((1, 293.15), (-1, 20)):
        with pytest.raises(hf.InputError, match="another problem"):
            hf.solve(hf.Problem(a, load * v * ufl.dx, [hf.Dirichlet(level)]), **options)


def test_a_version_1_checkpoint_stands_until_the_local_hybrid_beats_it(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_1_default.ckpt", tmp_path)
    kept = unfinished(unit_load(), checkpoint=path, max_time=0)
    assert kept.estimate == pytest.approx(4.8457675862760617e-4) and kept.parameters == 204
    assert kept([0.5, 0.5])[0] == pytest.approx(CENTRE_OF_SQUARE, abs=1e-5)
    with pytest.raises(hf.InputError, match="another problem"):
        hf.solve(unit_load(), checkpoint=path, tol=1e-3)
    resumed = hf.solve(unit_load(), checkpoint=path)
    assert [step.stage for step in resumed.history[:3]] == ["galerkin", "output layer", "adaptive"]
    assert resumed([0.5, 0.5])[0] == pytest.approx(CENTRE_OF_SQUARE, abs=1e-10)
    assert hf.solve(unit_load(), checkpoint=path).history == resumed.history


def test_a_version_1_checkpoint_of_a_network_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_1_network.ckpt", tmp_path)
    options = {"model": hf.Network((4,)), "tol": 0, "max_steps": 4}
    resumed = hf.solve(unit_load(), checkpoint=path, **options)
    assert resumed.history[2].seconds == pytest.approx(2.326236936)
    assert resumed.estimate == pytest.approx(hf.solve(unit_load(), **options).estimate, rel=1e-6)


def test_a_version_2_checkpoint_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_2_local.ckpt", tmp_path)
    u, v, _ = arguments(square(2, "quadrilateral"))
    problem = hf.Problem(
        laplace(u, v) * ufl.dx, None, [hf.Dirichlet(0)], point_loads=[hf.PointLoad((0.3, 0.4), 1)]
    )
    resumed = hf.solve(problem, tol=1e-5, checkpoint=path)
    assert resumed.history[1].seconds == 0.2834397740007262 and len(resumed.history) > 2
    assert resumed([[0.7, 0.7]]) == pytest.approx(hf.solve(problem, tol=1e-5)([[0.7, 0.7]]), 1e-4)


def test_a_version_2_file_opens():
    loaded = hf.load(ROOT / "tests/data/version_2_local.hfe")
    # A unit load at (0.3, 0.4), with its own field −log r / 2π as the boundary values, plus √r.
    points = 0.01 + 0.98 * POINTS
    x, y = points.T
    green = -np.log(np.hypot(x - 0.3, y - 0.4)) / (2 * np.pi)
    np.testing.assert_allclose(loaded(points), green + np.sqrt(x + 1j * y).real, atol=1e-4)
    assert loaded.reason == "converged" and not loaded.finite_energy
