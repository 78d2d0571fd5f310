"""What a picture says of a field: its extremes, its scale, and where it goes."""

from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
import ufl
from helpers import box, drawn, side, square, stokes_form, taylor_hood
from matplotlib.image import imread

import hybridfe as hf
from hybridfe.gallery.case import arguments, poisson
from hybridfe.io.drawing import legend, surfaces
from hybridfe.io.drawing.curves import label_of
from hybridfe.io.drawing.peaks import Shown, extremes_of
from hybridfe.io.sampling import kernel_of


def extremes(solution, field):
    result = solution._result
    if isinstance(field, str):
        return extremes_of(Shown(result, field, None))
    return extremes_of(Shown(result, "value", kernel_of(result, "value", field)))


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_the_largest_value_is_found_between_the_samples(dim):
    top = np.array([0.3141, 0.7183, 0.5772])[:dim]
    mesh = square(3, "quadrilateral") if dim == 2 else box(2, 2, 2)
    case = poisson(mesh, lambda x: 5 - sum((x[i] - top[i]) ** 2 for i in range(dim)))
    least, most = extremes(hf.solve(case.problem, tol=1e-8), "u")
    assert most.value == pytest.approx(5, abs=1e-7) and most.x == pytest.approx(top, abs=1e-3)
    assert least.value == pytest.approx(5 - np.square(np.maximum(top, 1 - top)).sum())
    assert legend.scale_for(least, most, (None, None)).clipped == (False, False)
    assert legend.scale_for(least, most, (0, 4.9)) == legend.Scale((0, 4.9), (False, True))


@pytest.mark.ranks
def test_only_infinite_fields_are_clipped(folder):
    hf.solve(hf.gallery.get("L").problem, tol=1e-4).save(folder / "corner.hfe")
    solution = hf.load(folder / "corner.hfe")
    x = ufl.SpatialCoordinate(solution.mesh)
    least, most = extremes(solution, "gradient")
    assert most.infinite_at == pytest.approx([0, 0]) and least.infinite_at is None
    assert 0.5 < most.value < most.bound < 1 and np.abs(most.x).max() == pytest.approx(1)
    scale = legend.scale_for(least, most, (None, None))
    notes = " ".join(legend.notes_on(least, most, scale, 3.0, solution._result.report))
    assert "infinite, for example at (0, 0)" in notes and "clipped above" in notes
    for field, value in (
        (lambda u: ufl.tanh(ufl.grad(u) ** 2), pytest.approx(1, abs=1e-2)),
        (lambda _: ufl.exp(-1e3 * ufl.dot(x, x)), pytest.approx(1)),
    ):
        assert extremes(solution, field)[1][::4] == (value, None)
    assert extremes(solution, lambda _: 1 / ufl.sqrt(x[0] + 1))[1].infinite_at[0] == -1


@pytest.mark.ranks
def test_range_view_and_mesh_lines(folder):
    solution = hf.solve(poisson(box(2, 2, 2), lambda x: x[2]).problem, tol=1e-3)

    def pixels(**options):
        solution.plot(folder / "u.png", cut=False, view="-y", label="$ \\ {", **options)
        return imread(folder / "u.png")[60:600, 120:640, :3]

    plain, clipped = pixels(), pixels(range=(None, 0.5), mesh_lines=True)
    pink = [
        (own[..., 0] > 2 * own[..., 1]) & (own[..., 0] > own[..., 2]) for own in (plain, clipped)
    ]
    assert not pink[0][:250].any() and pink[1][:250].mean() > 0.9 and not pink[1][280:440].any()
    dark = [(own[:250].max(axis=2) < 0.5).sum() for own in (plain, clipped)]
    assert dark[1] > dark[0] + 150
    for name, value in (
        ("range", (1, 0)),
        ("range", 3),
        ("view", "top"),
        ("cut", "z"),
        ("view", (0, 0, 0)),
    ):
        with pytest.raises(hf.InputError, match=name):
            solution.plot(folder / "u.png", **{name: value})


def test_a_notebook_shows_pictures_inline(solution, monkeypatch):
    with pytest.raises(hf.InputError, match="needs a path"):
        solution.plot()
    shown = []
    display = SimpleNamespace(display=shown.append, Image=bytes)
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None), display=display)
    monkeypatch.setattr(
        "hybridfe.mesh.drawing.sheet.sys", SimpleNamespace(modules={"IPython": ipython})
    )
    solution.plot_convergence()
    assert len(shown) == 1 and shown[0].startswith(b"\x89PNG")


def test_a_field_is_named_after_its_function():
    def von_mises(u):
        return u

    assert [label_of(each) for each in (von_mises, lambda u: u, "u")] == ["von mises", "value", "u"]


@pytest.mark.parametrize("clamped", [False, True])
def test_a_small_hole_has_its_finite_peak_also_beside_a_clamp(tmp_path, clamped):
    script = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, -50, 0, 1000, 100};
        Disk(2) = {15, 0, 0, 1}; Mesh.MeshSizeFromPoints = 0;
        BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"""
    strip = drawn(tmp_path, script, exact=True)
    u, v, _ = arguments(strip.mesh, shape=(2,))

    def stress(u):
        return ufl.sym(ufl.grad(u)) + 3 / 7 * ufl.div(u) * ufl.Identity(2)

    left, bottom, right = strip.pick((0, 0), (500, -50), (1000, 0))
    rollers = [
        hf.Dirichlet(0, strip.facets(tag), component=i) for i, tag in enumerate([left, bottom])
    ]
    bcs = [hf.Dirichlet(0, strip.facets(left))] if clamped else rollers
    a = ufl.inner(stress(u), ufl.grad(v)) * strip.dx()
    solution = hf.solve(hf.Problem(a, v[0] * strip.ds(right), bcs), tol=1e-5)
    most = extremes(solution, lambda u: stress(u)[0, 0])[1]
    # Kirsch's factor is 3. A clamp holds the strip's sides apart, and lowers it a little.
    assert most.value == pytest.approx(2.8 if clamped else 3, rel=0.1 if clamped else 0.01)
    assert np.abs(most.x) == pytest.approx([15, 1], abs=0.05)
    assert clamped or most.infinite_at is None


def test_a_face_owns_its_cells_and_so_outlives_its_grid():
    triangles = {pyvista.CellType.TRIANGLE: np.array([[0, 1, 2]])}
    grid = pyvista.UnstructuredGrid(triangles, np.eye(3))
    grid["u"] = np.arange(3.0)
    face = surfaces._of_tiles(grid, SimpleNamespace(name="u"), None)
    pyvista.convert_array(grid.GetCells().GetConnectivityArray())[:] = 0
    assert face.regular_faces.tolist() == [[0, 1, 2]]


def test_the_pressure_under_a_lid_is_infinite_but_the_speed_is_not(tmp_path):
    mesh = square(2)
    bcs = [hf.Dirichlet(0, field=0), hf.Dirichlet((1, 0), side(mesh, 1, 1), field=0)]
    # On so coarse a space, the speed overshoots at a corner where the picture samples it.
    cavity = hf.solve(hf.Problem(stokes_form(taylor_hood(mesh)), None, bcs), tol=0.3)
    cavity.save(tmp_path / "cavity.hfe")
    loaded = hf.load(tmp_path / "cavity.hfe")
    for flow in cavity, loaded:
        for speed in extremes(flow, lambda w: ufl.split(w)[0]), extremes(flow.sub(0), "u"):
            assert speed[1].infinite_at is None
        for pressure in extremes(flow, lambda w: w[2]), extremes(flow.sub(1), "u"):
            assert pressure[1].infinite_at == pytest.approx([1, 1])
