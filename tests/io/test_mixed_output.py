"""Files and pictures of mixed and complex solutions."""

import json
import zipfile

import numpy as np
import pytest
import pyvista
import ufl
from helpers import WORLD, mixed_space, square, stokes_form
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments
from hybridfe.io.drawing import flow
from hybridfe.io.drawing.curves import along_line

POINT = [[0.3, 0.6]]


@pytest.fixture(scope="module")
def vortex():
    """A rigid rotation about the centre of the square, under the pressure x − 1/2."""
    space = mixed_space(square(2), (2, "vector"), (1, "DG"))
    turning = ufl.perp(ufl.SpatialCoordinate(space.mesh) - ufl.as_vector([0.5, 0.5]))
    load = ufl.TestFunctions(space)[0][0] * dx
    return hf.solve(hf.Problem(stokes_form(space), load, [hf.Dirichlet(turning, field=0)]))


@pytest.fixture(scope="module")
def analytic():
    """The function 1 + x + iy."""
    u, v, x = arguments(square(2))
    problem = hf.Problem(inner(grad(u), grad(v)) * dx, None, [hf.Dirichlet(1 + x[0] + 1j * x[1])])
    return hf.solve(
        problem, goals={"u": hf.PointValue(POINT[0]), "slope": hf.PointValue(POINT[0], grad)}
    )


@pytest.mark.ranks
def test_fields_and_complex_values_are_saved(vortex, analytic, folder):
    for name, solution in {"whole": vortex, "pressure": vortex.sub(1), "wave": analytic}.items():
        solution.save(folder / f"{name}.hfe")
    assert hf.load(folder / "whole.hfe").sub(0)(POINT)[0] == pytest.approx([-0.1, -0.2])
    assert hf.load(folder / "whole.hfe").integrate(lambda w: ufl.split(w)[1] ** 2) == pytest.approx(
        1 / 12
    )
    assert hf.load(folder / "pressure.hfe")(POINT) == pytest.approx([-0.2])
    wave = hf.load(folder / "wave.hfe")
    assert wave(POINT)[0] == pytest.approx(1.3 + 0.6j) == wave.goals["u"].value
    assert wave.goals["slope"].value == pytest.approx([1, 1j])
    assert str(wave.goals["u"]).startswith("(1.3+0.6j) ± ")


def test_a_layout_that_does_not_fit_is_damage(vortex, tmp_path):
    vortex.save(tmp_path / "good.hfe")
    with (
        zipfile.ZipFile(tmp_path / "good.hfe") as good,
        zipfile.ZipFile(tmp_path / "bad.hfe", "w") as bad,
    ):
        header = json.loads(good.read("header.json"))
        header["content"]["layout"]["is_complex"] = True
        for name in good.namelist():
            bad.writestr(name, json.dumps(header) if name == "header.json" else good.read(name))
    with pytest.raises(hf.InputError, match="damaged"):
        hf.load(tmp_path / "bad.hfe")


@pytest.mark.ranks
def test_each_field_and_each_part_is_an_array(vortex, analytic, folder):
    vortex.write(folder / "flow.vtu", fields={"spin": lambda w: ufl.curl(ufl.split(w)[0])})
    analytic.write(folder / "wave.vtu", fields={"square": lambda u: u**2})
    WORLD.barrier()
    grid = pyvista.read(folder / "flow.vtu")
    x, y, _ = grid.points.T
    assert grid["u0"] == pytest.approx(np.c_[0.5 - y, x - 0.5, 0 * x], abs=1e-10)
    assert grid["u1"] == pytest.approx(x - 0.5, abs=1e-10)
    assert grid["spin"] == pytest.approx(2) and grid["gradient0"][0] == pytest.approx(
        [0, -1, 0, 1, 0, 0, 0, 0, 0], abs=1e-10
    )
    grid = pyvista.read(folder / "wave.vtu")
    z = 1 + grid.points @ [1, 1j, 0]
    assert grid["u_modulus"] * np.exp(1j * grid["u_phase"]) == pytest.approx(z)
    assert grid["square_real"] + 1j * grid["square_imag"] == pytest.approx(z**2)
    with pytest.raises(hf.InputError, match="taken"):
        vortex.write(folder / "flow.vtu", fields={"u1": lambda w: w[0]})


@pytest.mark.ranks
def test_a_mixed_solution_interpolates_into_its_own_space(vortex):
    own = vortex.compensator
    assert (
        vortex.integrate(lambda w: inner(w - own, w - own))
        < 1e-20
        < vortex.integrate(lambda w: own[2] ** 2)
    )


def test_the_parts_of_a_wave_have_names(analytic, vortex):
    parts = {"real": 2, "imag": 1, "modulus": 5**0.5, "phase": np.arctan(0.5)}
    for name, value in parts.items():
        assert along_line(analytic._result, (0, 0), (1, 1), name)[1][-1] == pytest.approx([value])
    with pytest.raises(hf.InputError, match="need a vector"):
        analytic.plot("never.png", streamlines=True)
    with pytest.raises(hf.InputError, match="has no reaction"):
        vortex.sub(1).reaction()
    with pytest.raises(hf.InputError, match="unknown field"):
        vortex.plot("never.png", "phase")


def test_streamlines_and_arrows_follow_the_flow():
    face = pyvista.Plane(i_resolution=40, j_resolution=40)
    face["u"] = np.cross([0, 0, 1], face.points)
    for lines, share in (flow.streamlines(face), 1), (flow.arrows(face, 1.4, [0, 0, 1]), 1 / 3):
        starts, ends = lines.points.reshape(-1, 2, 3)[: int(share * lines.n_cells)].swapaxes(0, 1)
        outer = np.linalg.norm(starts, axis=1) > 0.2
        along, across = (
            np.cross(starts, ends)[outer, 2],
            ((ends - starts) * starts).sum(axis=1)[outer],
        )
        assert outer.sum() > 100 and (np.abs(across) <= 0.2 * along + 1e-12).all()


def test_the_legend_of_a_line_names_the_parts_of_a_wave(analytic, tmp_path, monkeypatch):
    labels = []

    def legend(axes):
        labels.append(axes.get_legend_handles_labels()[1])

    monkeypatch.setattr("matplotlib.axes.Axes.legend", legend)
    for field in "u", "gradient":
        analytic.plot_line(tmp_path / "line.png", (0, 0), (1, 1), field)
    assert labels[0] == ["real part", "imaginary part"]
    assert labels[1][2] == "component 1, real part"
