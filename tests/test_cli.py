"""The command line, and the import."""

import json
from itertools import count

import pytest
from helpers import python

import hybridfe as hf
from hybridfe.cli import main
from hybridfe.runtime.limits import Clock


def test_torch_is_loaded_before_a_timed_solve():
    assert (
        python(
            "-c", "import sys, hybridfe; hybridfe.Problem; print('torch' in sys.modules)"
        ).split()[-1]
        == "True"
    )


def test_help_imports_neither_dolfinx_nor_torch():
    script = (
        "import runpy, sys; sys.argv = ['hybridfe', '--help'];"
        "sys.modules.update(dolfinx=None, torch=None);"
        "runpy.run_module('hybridfe', run_name='__main__')"
    )
    assert "benchmark" in python("-c", script)


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [("None", "needs DOLFINx"), ("types.SimpleNamespace(default_scalar_type=complex)", "complex")],
)
def test_import_says_how_to_get_dolfinx(stand_in, cause):
    message = python(
        "-c", f"import sys, types; sys.modules['dolfinx'] = {stand_in}; import hybridfe", code=1
    )
    assert cause in message and "[fenics]" in message


def test_every_export_exists():
    assert all(getattr(hf, name).__doc__ for name in hf.__all__)


def test_info(capsys):
    assert main(["info"]) == 0
    assert "ranks     1" in capsys.readouterr().out


def test_benchmark_writes_runs_and_their_median(tmp_path):
    assert (
        main(["benchmark", "MS", "--seeds", "3", "--json", str(path := tmp_path / "ms.json")]) == 0
    )
    report = json.loads(path.read_text())
    assert (
        report["median"].keys()
        == report["runs"][0].keys()
        >= {"seed", "l2", "h1", "estimate", "size", "seconds"}
    )
    assert report["median"]["h1"] == sorted(run["h1"] for run in report["runs"])[1] < 1e-12


def test_paper_preset_and_its_flags(tmp_path, capsys):
    flags = [
        "--preset",
        "paper",
        "--tests",
        "hats",
        "--optimizer",
        "lm",
        "--mode",
        "lagged",
        "--max-steps",
        "1",
    ]
    assert main(["benchmark", "MS", *flags, "--json", str(path := tmp_path / "ms.json")]) == 0
    assert json.loads(path.read_text())["median"]["size"] == 390
    assert (
        main(["benchmark", "XY"])
        == main(["benchmark", "RC", "--preset", "paper", "--tests", "tensor"])
        == 2
    )
    assert "hats, eigen, shifted" in capsys.readouterr().err


def test_reproduce_stores_and_resumes(tmp_path, monkeypatch):
    ticks = count(0, 0.1)  # seconds for each look at the clock
    monkeypatch.setattr(Clock, "elapsed", lambda _: next(ticks))
    arguments = [
        "reproduce",
        "--output",
        str(tmp_path),
        "--seeds",
        "1",
        "--max-time",
        "3",
        "--only",
        "MS_h10*projected",
    ]
    assert main(arguments) == 0
    (record,) = tmp_path.glob("runs/*.json")
    written = record.stat().st_mtime_ns
    assert main(arguments) == 0 and record.stat().st_mtime_ns == written
    table = (tmp_path / "tables.md").read_text()
    assert f"{json.loads(record.read_text())['h1']:.1e} | 1.1e-12" in table and "not run" in table
    assert (tmp_path / "ms-diagnostics.png").exists()
