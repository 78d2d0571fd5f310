"""One, two and three ranks agree, and errors reach all of them."""

import json

import numpy as np
import pytest
from helpers import ROOT, python


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    # Two ranks go first: they save the solution that the others load.
    return {
        n: json.loads(python(ROOT / "tests/on_ranks.py", folder, ranks=n).splitlines()[-1])
        for n in (2, 1, 3)
    }


@pytest.mark.parametrize(
    ("kind", "rtol"),
    [
        ("loss", 1e-10),
        ("step", 1e-5),
        ("saved", 1e-12),
        ("layout", 0),
        ("local", 1e-5),
        ("solid", 1e-2),
    ],
)
def test_ranks_agree(results, kind, rtol):
    names = [name for name in results[1] if name.startswith(kind)]
    assert names
    for name in names:
        for ranks in (2, 3):
            np.testing.assert_allclose(
                results[ranks][name],
                results[1][name],
                rtol=rtol,
                atol=1e-12 * (kind in ("saved", "local")),
                err_msg=name,
            )


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_solves_and_refusals(results, ranks):
    own = results[ranks]
    assert max(error for name, error in own.items() if name.startswith("error")) < 3e-8
    assert np.array(own["refused"]).shape == (ranks, 9) and np.all(own["refused"])
    assert own["iterative"] < 1e-4
    assert own["share of rows"] < 1.2 / ranks
    assert own["share of leaves"] < 1.1 - 0.1 * ranks + 1e-9 and own["moved"] == (ranks > 1)


@pytest.mark.repeated
def test_the_marked_tests_pass_on_two_ranks():
    options = [
        "-m",
        "ranks",
        "-x",
        "-q",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:xdist",
        "-o",
        "addopts=",
    ]
    assert " passed" in python("-m", "pytest", *options, ranks=2, cwd=ROOT)
