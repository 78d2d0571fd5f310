"""Every demo, and the README's example, pinned to a number: alone and under mpirun."""

import re
from collections import ChainMap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ROOT, python

# The numbers that end a demo's output, and their tolerance.
PINS = {
    "reentrant_corner": ([0], 1e-10),
    "multiscale": ([0.75], 1e-10),
    "jump_forcing": ([0], 1e-10),
    "line_source": ([0.125], 1e-10),
    "own_mesh": ([400], 1e-3),
    "plate_with_hole": ([3.5833], 3.5e-3),  # DOLFINx alone: benchmarks/plate_with_hole.py
    "cube": ([8 / np.pi**3], 1e-7),
    "bracket": ([0.16318], 2e-4),  # the limit of its solves to 1e-3
    "cross_bore": ([264.1], 1.5),  # DOLFINx alone: benchmarks/geometry.py
    "advection": ([np.expm1(19) / np.expm1(20)], 1e-7),
    "nonlinear": ([0.0736713533], 1e-8),
    "network": ([0.2140758], 3e-5),  # u_n alone is off by a thousand times as much
    "pure_neumann": ([1 / 12], 1e-9),
    "infinite_energy": ([66.0819904], 1e-5),
    "inverse": ([1.38, 12], 1e-6),
    "drum": ([9.6397238440219], 1e-9),
    "periodic_cell": ([np.sqrt(31 / 13)], 1e-9),
    "thermal_stress": ([-23.9209, 23.9209], 2e-4),  # the limit of its solves
    "unknown_field": ([0], 0.05),
    "conductivity_law": ([0], 0.03),
    "rubber_law": ([0], 0.02),
    "fillet": ([181.3, 130.7], 2.0),
    "cavity": ([-0.058951155592215], 6e-8),
    "muffler": ([13.77816, 1], 2e-5),
    "heat_sink": ([40.52, 71.32], 0.05),
}
# A process runs many, since each start costs seconds.
RUNNER = """
import runpy, sys, warnings, hybridfe
from mpi4py import MPI
warnings.simplefilter("error", hybridfe.ConvergenceWarning)
paths, sys.argv[1:] = sys.argv[1:], []
plots = {kind: kind.plot for kind in (hybridfe.Solution, hybridfe.Domain)}
for path in paths:
    # A picture takes seconds, and two show that drawing works under mpirun.
    draws = MPI.COMM_WORLD.size == 1 or path.endswith(("corner.py", "readme.py"))
    for kind, plot in plots.items():
        kind.plot = plot if draws else lambda *arguments, **options: None
    runpy.run_path(path)
    if MPI.COMM_WORLD.rank == 0:
        print("END OF DEMO")
"""


@pytest.fixture(scope="module", params=[1, pytest.param(2, marks=pytest.mark.repeated)])
def outputs(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demos")
    (folder / "meshes").symlink_to(ROOT / "meshes")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (folder / "readme.py").write_text("".join(examples[:2]))
    paths = {name: ROOT / "demos" / f"{name}.py" for name in PINS} | {"readme": "readme.py"}

    def run(names):
        own = [paths[name] for name in names]
        text = python("-c", RUNNER, *own, ranks=request.param, cwd=folder, OMP_NUM_THREADS="1")
        return dict(zip(names, text.split("END OF DEMO"), strict=False))

    jobs = 2 // request.param  # to keep two cores busy
    with ThreadPoolExecutor() as pool:
        parts = pool.map(run, [list(paths)[job::jobs] for job in range(jobs)])
    return folder, ChainMap(*parts)


def test_every_demo_is_pinned():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == set(PINS)


@pytest.mark.parametrize("name", PINS)
def test_demo(outputs, name):
    expected, tolerance = PINS[name]
    numbers = [float(word) for word in outputs[1][name].split()[-len(expected) :]]
    assert numbers == pytest.approx(expected, abs=tolerance)


def test_files_and_readme_example(outputs):
    folder, text = outputs
    assert "0.21407580" in text["readme"]
    peak, error = map(float, re.search(r"(\S+) ± (\S+)", text["readme"]).groups())
    assert abs(peak - 120.1) < error <= 0.01 * peak
    for name in ("output/reentrant_corner.vtu", "output/reentrant_corner.png", "l_shape.png"):
        assert (folder / name).stat().st_size > 10_000
