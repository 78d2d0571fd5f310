"""Resuming a solve, also from the checkpoints of older versions."""

import shutil
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers import (
    POINTS,
    ROOT,
    WORLD,
    box,
    command,
    environment,
    side,
    square,
    static,
    unfinished,
    unit_load,
)

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.hp.adaptation.loop import Adaptation, Pace
from hybridfe.io.checkpoints import Checkpoint
from hybridfe.runtime.limits import Clock, Options


def test_a_checkpoint_on_hexahedra_resumes(tmp_path):
    case = poisson(box(2, 1, 1, kind="hexahedron"), lambda x: ufl.exp(x[0] * x[1] + x[2]))
    whole = hf.solve(case.problem, tol=1e-5, max_time=None)
    unfinished(case.problem, tol=1e-5, max_time=None, max_steps=1, checkpoint=tmp_path / "c")
    resumed = hf.solve(case.problem, tol=1e-5, max_time=None, checkpoint=tmp_path / "c")
    assert len(whole.history) > 2 and resumed.size == whole.size
    assert resumed.estimate == pytest.approx(whole.estimate, rel=1e-6)


CENTRE_OF_SQUARE = 0.0736713532815  # of −Δu = 1, from its series


FIT = """
import sys, time, hybridfe as hf
from hybridfe import driver
driver.CHECKPOINT_SECONDS = 0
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


@pytest.mark.parametrize(("name", "hybrid"), [("L-shape", True), ("peak", False)])
def test_a_solve_that_was_cut_short_resumes(tmp_path, name, hybrid):
    problem, path = hf.gallery.get(name).problem, tmp_path / "fit.ckpt"
    options, seen = {"tol": 1e-7, "hybrid": hybrid}, []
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
    options["model"] = hf.Network((4,), corners=False)
    assert resumed.estimate == pytest.approx(hf.solve(unit_load(), **options).estimate, rel=1e-6)


def test_a_version_1_checkpoint_with_gaussians_keeps_its_solution(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_1_bumps.ckpt", tmp_path)
    saved = hf.load(ROOT / "tests/data/version_1_bumps.hfe")
    u, v, x = arguments(square(8))
    load = ufl.exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)) * v * ufl.dx
    problem = hf.Problem(laplace(u, v) * ufl.dx, load, [hf.Dirichlet(0)])
    for tests in None, hf.DualNorm():
        resumed = hf.solve(problem, tol=3e-3, tests=tests, checkpoint=path)
        assert len(resumed.history) == 5 and resumed.estimate == 3.274992422575145e-05
        assert resumed([0.5, 0.51]) == pytest.approx(saved([0.5, 0.51]), rel=1e-9)


def test_a_version_4_checkpoint_of_grown_features_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_4_grown.ckpt", tmp_path)
    options = {"tol": 1e-6, "hybrid": False}
    resumed = hf.solve(unit_load(), checkpoint=path, **options)
    assert resumed.converged and resumed.history[2].seconds == 0.7577301870005613
    assert resumed([0.5, 0.5])[0] == pytest.approx(CENTRE_OF_SQUARE, abs=1e-7)


def test_a_version_2_checkpoint_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_2_local.ckpt", tmp_path)
    u, v, _ = arguments(square(2, "quadrilateral"))
    problem = hf.Problem(
        laplace(u, v) * ufl.dx, None, [hf.Dirichlet(0)], point_loads=[hf.PointLoad((0.3, 0.4), 1)]
    )
    resumed = hf.solve(problem, tol=1e-5, checkpoint=path)
    assert resumed.history[1].seconds == 0.2834397740007262 and len(resumed.history) > 2
    assert resumed([[0.7, 0.7]]) == pytest.approx(hf.solve(problem, tol=1e-5)([[0.7, 0.7]]), 1e-4)


def test_version_5_checkpoints_resume_with_their_marks(tmp_path):
    u, v, _ = arguments(mesh := box(1, 1, 1))
    solid = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0, side(mesh, 0, 0)[:1])])
    u, v, x = arguments(mesh := square(2), shape=(2,))
    young = ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 12.0, 1.0)
    stress = ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(2)
    a = young * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    elastic = hf.Problem(a, v[1] * ufl.dx, [hf.Dirichlet(0, side(mesh, 0, 0))])
    for name, problem, tol, seconds in (
        ("solid", solid, 1e-3, 0.28155765600001814),
        ("elastic", elastic, 1e-4, 0.0771961640000427),
    ):
        path = shutil.copy(ROOT / f"tests/data/version_5_{name}.ckpt", tmp_path)
        resumed = hf.solve(problem, tol=tol, checkpoint=path)
        assert resumed.history[1].seconds == seconds and resumed.converged
        point = [0.7] * resumed.mesh.topology.dim
        assert resumed(point) == pytest.approx(hf.solve(problem, tol=tol)(point), 10 * tol)


def test_the_state_of_the_local_hybrid_comes_back_as_it_was(tmp_path):
    analysis = static(unit_load())
    compiled = analysis.problem.compiled
    options = Options(1e-9, True, 0, np.inf, None, np.inf, "best")
    method = Adaptation(analysis, options, Clock(WORLD, 0.0))
    first = method.start()
    state = replace(method.step(first), pace=Pace(1.5, 2.5, True))
    checkpoint = Checkpoint(tmp_path / "fit.ckpt", compiled, options, "local", None)
    identity = checkpoint.identity(method, first)
    checkpoint.write(identity, state)
    resumed = checkpoint.resume(identity, first)
    for name in "pace", "history", "estimates":
        assert getattr(resumed, name) == getattr(state, name)
    np.testing.assert_array_equal(resumed.best.estimate.shares, state.best.estimate.shares)
