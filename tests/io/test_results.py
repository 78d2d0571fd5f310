"""What an engineer looks at: oriented cells, sharp derived fields, cuts, lines and convergence."""

import numpy as np
import pytest
import pyvista
import ufl
from helpers import WORLD, box, side, square
from matplotlib.image import imread
from ufl import dx, grad

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.io.drawing.curves import along_line


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron", "triangle", "quadrilateral"])
def test_cells_are_oriented(folder, kind):
    mesh = box(2, 1, 1, kind=kind) if "hedron" in kind else square(2, kind)
    hf.solve(poisson(mesh, lambda x: x[0]).problem, tol=1e-3).write(folder / "u.vtu", refine=2)
    grid = pyvista.read(folder / "u.vtu")
    dim = mesh.topology.dim
    corners = grid.points[grid.cell_connectivity.reshape(-1, dim + 1), :dim]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()
    assert grid.integrate_data()["u"][0] == pytest.approx(0.5, abs=1e-3)


@pytest.fixture(scope="module")
def layers():
    """Two materials in series, with the flux 1.6 in both."""
    mesh = square(2)
    u, v, x = arguments(mesh)
    k = ufl.conditional(x[0] < 0.5, 1.0, 4.0)
    ends = [hf.Dirichlet(end, side(mesh, 0, end)) for end in (0, 1)]
    return hf.solve(hf.Problem(k * laplace(u, v) * dx, None, ends)), k, x


@pytest.mark.ranks
def test_derived_fields_are_sharp_at_interfaces_and_finite_on_an_axis(folder, layers):
    solution, k, x = layers
    fields = {"flux": lambda u: k * u.dx(0), "hoop": lambda u: u / x[0]}
    solution.write(folder / "u.vtu", refine=2, fields=fields)
    grid = pyvista.read(folder / "u.vtu")
    np.testing.assert_allclose(grid["flux"], 1.6, rtol=1e-8)
    np.testing.assert_allclose(grid["hoop"][grid.points[:, 0] < 0.5], 1.6, rtol=1e-7)


@pytest.mark.ranks
def test_along_a_line_and_the_convergence(folder, layers):
    solution, k, _ = layers
    ends = (-0.25, 0.3), (1, 0.3)
    distances, values = along_line(solution._result, *ends, "u")
    x = distances - 0.25
    assert np.isnan(values[x < -1e-6]).all()
    np.testing.assert_allclose(values[x > 0, 0], np.interp(x[x > 0], [0, 0.5, 1], [0, 0.8, 1]))
    flux = along_line(solution._result, *ends, lambda u: k * grad(u))[1]
    np.testing.assert_allclose(flux[x > 0] - [1.6, 0], 0, atol=1e-9)
    solution.plot_line(folder / "line.png", *ends, "gradient", title="$k$ \\ {")
    solution.plot_convergence(folder / "steps.png")
    assert all(imread(folder / name).std() > 0.01 for name in ("line.png", "steps.png"))
    with pytest.raises(hf.InputError, match="outside the domain"):
        solution.plot_line(folder / "line.png", (2, 2), (3, 3))
    with pytest.raises(hf.InputError, match="needs a displacement"):
        solution.plot(folder / "u.png", deform=True)


def test_a_solid_is_drawn_cut_and_deformed(tmp_path):
    assert WORLD.size == 1
    u, v, x = arguments(box(1, 1, 1), shape=(3,))
    stretch = hf.Dirichlet(ufl.as_vector([0, 0, 1e-3 * x[2]]))
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, None, [stretch]), tol=1e-3)

    def painted(**options):
        solution.plot(tmp_path / "u.png", **options)
        pixels = imread(tmp_path / "u.png")[:, :750, :3]
        return np.ptp(pixels, axis=2) > 0.1

    plane = (0.2, 0.5, 0.5), (1, 0, 0)
    slab, tall = painted(cut=plane), painted(cut=plane, deform=2000)
    shapes = [own.any(axis=1).sum() / own.any(axis=0).sum() for own in (slab, tall)]
    assert 2 < shapes[1] / shapes[0] < 3.5
    with pytest.raises(hf.InputError, match="does not pass through"):
        solution.plot(tmp_path / "u.png", cut=((2, 0, 0), (1, 0, 0)))
