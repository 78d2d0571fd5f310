"""Saving and opening solutions, also those of older versions."""

import json
import zipfile

import numpy as np
import pytest
import torch
from helpers import POINTS, ROOT, unfinished
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("powers", [2.21432221020e-4, 4.48150935925e-4, 4.64190632716e-2]),
        ("sigmoids", [2.24139669426e-4, 4.54856195703e-4, 4.64407458046e-2]),
    ],
)
def test_version_3_files_open(name, expected):
    loaded = hf.load(ROOT / f"tests/data/version_3_{name}.hfe")
    points = [[0.01, 0.02, 0.03], [0.3, 0.01, 0.02], [0.4, 0.3, 0.6]]
    np.testing.assert_allclose(loaded(points), expected, rtol=1e-9)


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


def test_version_1_files_with_gaussians_or_a_sum_of_models_open_and_save(tmp_path):
    first = hf.load(ROOT / "tests/data/version_1_bumps.hfe")
    first.save(tmp_path / "again.hfe")
    loaded = hf.load(tmp_path / "again.hfe")
    assert loaded([0.5, 0.51]) == first([0.5, 0.51])
    # Its weights reach 1e9 and cancel, so processors agree on six or seven digits only.
    assert loaded([0.5, 0.51])[0] == pytest.approx(1.5381605771835893e-3, rel=1e-6)
    assert loaded.gradient([0.5, 0.51])[0, 1] == pytest.approx(-4.758120252517983e-3, rel=1e-7)
    hf.load(ROOT / "tests/data/version_1_sum.hfe").save(tmp_path / "again.hfe")
    assert hf.load(tmp_path / "again.hfe")([0.01, 0.02])[0] == pytest.approx(
        0.05457101442639112, rel=1e-10
    )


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
        archive.writestr("header.json", json.dumps({"format": "hybridfe solution", "version": 99}))
    with pytest.raises(hf.InputError, match="version 99, newer"):
        hf.load(path)


def test_a_failed_save_keeps_the_old_file(solution, tmp_path, monkeypatch):
    (path := tmp_path / "u.hfe").write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(hf.InputError, match="No space"):
        solution.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_version_2_file_opens():
    loaded = hf.load(ROOT / "tests/data/version_2_local.hfe")
    # A unit load at (0.3, 0.4), with its own field −log r / 2π as the boundary values, plus √r.
    points = 0.01 + 0.98 * POINTS
    x, y = points.T
    green = -np.log(np.hypot(x - 0.3, y - 0.4)) / (2 * np.pi)
    np.testing.assert_allclose(loaded(points), green + np.sqrt(x + 1j * y).real, atol=1e-4)
    assert loaded.reason == "converged" and not loaded.finite_energy


@pytest.mark.ranks
def test_version_5_files_open():
    modes = hf.load(ROOT / "tests/data/version_5_modes.hfe")
    # The square, periodic in x and clamped at y = 0 and 1.
    np.testing.assert_allclose(modes.values, np.pi**2 * np.array([1, 4]), rtol=1e-5)
    np.testing.assert_allclose(modes[0](POINTS), 2**0.5 * np.sin(np.pi * POINTS[:, 1]), atol=1e-3)
    fit = hf.load(ROOT / "tests/data/version_5_field.hfe")
    x = POINTS[:, :1]
    np.testing.assert_allclose(fit.fields[0](x), -np.log1p(x[:, 0] ** 2), atol=2e-3)


def test_a_version_5_solution_opens_and_knows_its_singular_corner():
    saved = hf.load(ROOT / "tests/data/version_5_corner.hfe")
    points = [[-0.5, 0.5], [-1e-3, 1e-3]]
    assert saved(points) == pytest.approx([0.1310533849671401, 0.005059727696233859], rel=1e-12)
    assert saved.gradient(points)[1] == pytest.approx([-1.6814761995320548, 1.6815195159482585])
    assert [0, 0, 0] in saved._result.report.singular_places.tolist()
