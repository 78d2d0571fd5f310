"""Files for ParaView, and pictures."""

import resource

import numpy as np
import pytest
import pyvista
from dolfinx import mesh as dmesh
from helpers import WORLD, exact
from matplotlib.image import imread

import hybridfe as hf
from hybridfe.gallery.case import poisson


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


def test_tetrahedra_are_subdivided_whole(tmp_path):
    case = poisson(dmesh.create_unit_cube(WORLD, 1, 1, 1), lambda x: x[0] + 2 * x[2])
    hf.solve(case.problem).write(tmp_path / "u.vtu", refine=3)
    grid = pyvista.read(tmp_path / "u.vtu")
    assert np.abs(grid.compute_cell_sizes()["Volume"]).sum() == pytest.approx(1)
    np.testing.assert_allclose(grid["u"], grid.points @ [1, 0, 2], atol=1e-12)


@pytest.mark.parametrize("name", ["u.vtu", "u.vtk"])
def test_a_full_disk_gives_an_error_and_keeps_the_old_file(solution, tmp_path, name):
    solution.write(tmp_path / name, refine=1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(hf.InputError, match="cannot write"):
            solution.write(tmp_path / name, refine=16)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (kept,) = tmp_path.iterdir()
    grid = pyvista.read(kept)
    np.testing.assert_allclose(grid["u"], exact(grid.points.T), atol=1e-9)
