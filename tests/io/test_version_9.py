"""The files of format 9, which knew no mixed or complex solutions."""

import shutil

import pytest
from helpers import ROOT

import hybridfe as hf

DATA = ROOT / "tests/data"


def test_a_solution_opens_with_its_goals():
    solution = hf.load(DATA / "version_9_goals.hfe")
    saved = [6.719966218240447e-12, 2.0393148709713177e-11]
    assert solution([[0.2, 0.3]])[0] == pytest.approx(saved, rel=1e-12, abs=0)
    assert solution.goals["tip"].value == pytest.approx(saved, rel=1e-12, abs=0)


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(DATA / "version_9_corner.ckpt", tmp_path)
    resumed = hf.solve(hf.gallery.get("L").problem, tol=1e-4, checkpoint=path)
    assert resumed.converged and resumed.history[1].estimate == 0.0016463323040461016


def test_a_surrogate_opens():
    model = hf.load(DATA / "version_9_surrogate.hfe")
    assert model([0.5])["mean"].item() == pytest.approx(1 / 6)
    assert model.solution([0.5])([[0.5]]) == pytest.approx([0.25])
