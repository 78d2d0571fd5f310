"""Meshes that are not what their user thinks get an error or a warning, and sound ones get none."""

import basix
import numpy as np
import pytest
import ufl
from helpers import CPU, WORLD, box, size_of, square, written

import hybridfe as hf
from hybridfe.gallery import everyday
from hybridfe.gallery.case import arguments, laplace
from hybridfe.mesh import compat
from hybridfe.mesh.cells import cells_of
from hybridfe.mesh.inspection import INSPECTED, inspect

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error::UserWarning")]
OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4; Rectangle(1) = {0, 0, 0, 1, 1};\n'
SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
HALVES = np.array([[0, 1, 3], [0, 3, 2]])


def mesh_of(x, cells, kind="triangle", degree=1):
    """As a user builds one with DOLFINx, so that only the solve can look at it."""
    own = slice(None if WORLD.rank == 0 else 0)
    x, cells = np.array(x, dtype=float), np.array(cells, dtype=np.int64)
    return compat.create_mesh(WORLD, cells[own], x[own], basix.CellType[kind], degree)


def two_squares(shift, scale=1.0):
    return mesh_of([*SQUARE, *(scale * SQUARE + shift)], [*HALVES, *(4 + HALVES)])


def unit_load(mesh, facets=None):
    u, v, _ = arguments(mesh)
    return hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0, facets)])


@pytest.mark.parametrize(
    "build",
    [
        lambda: two_squares([0.3, 0.4], 0.2),
        lambda: two_squares([0, 0]),
        lambda: two_squares([0.4, 0.1]),
        lambda: mesh_of([*SQUARE[:2], [0.5, 1], [0.5, 0.5]], [[0, 1, 2], [0, 1, 3]]),
    ],
    ids=["inside", "twice", "across", "on one side of an edge"],
)
def test_overlaps_are_refused(build):
    with pytest.raises(hf.InputError, match=r"overlap near \(.*BooleanFragments"):
        hf.solve(unit_load(build()))


def test_three_cells_at_a_facet_are_refused(folder):
    text = (
        "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,0,-1\n5,.2,.2\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n2,1,2,4\n3,1,2,5"
    )
    with pytest.raises(hf.InputError, match=r"overlap near \(0.5, 0\)"):
        hf.read_mesh(written(folder / "fan.inp", text))


def test_unglued_parts_are_named_once_and_solve(folder):
    text = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, .2, 0, 1, 1, 1};'
    with pytest.warns(UserWarning, match=r"near \(1, .*not glued.*crack"):
        domain = hf.read_mesh(written(folder / "blocks.geo", f"{text} Mesh.MeshSizeMin = 1;\n"))
    inspect(cells_of(domain.mesh, CPU))
    with pytest.warns(UserWarning, match="not glued") as caught:
        solution = hf.solve(unit_load(two_squares([1, 0])), tol=1e-3)
    assert caught[0].filename == __file__
    assert solution([[0.5, 0.5], [1.5, 0.5]]) == pytest.approx([0.0736713] * 2, abs=1e-4)


def test_folded_cells_are_named():
    def curved(middle):
        return mesh_of([*SQUARE[:3], [0.5, 0.5], [0, 0.5], middle], [range(6)], degree=2)

    for sound in curved([0.5, 0.1]), curved([0.25, 0]):  # the second is a quarter-point cell
        inspect(cells_of(sound, CPU))
    dart = mesh_of([*SQUARE[:3], [0.3, 0.3]], [range(4)], "quadrilateral")
    for folded in curved([0.5, 0.4]), dart:
        with pytest.warns(UserWarning, match=r"fold over, as that at \(.*Jacobian"):
            inspect(cells_of(folded, CPU))


def test_sound_meshes_pass():
    plate = hf.gallery.get("annulus").problem.space.mesh
    for mesh in (
        square(2),
        box(1, 2, 1),
        two_squares([1.001, 0]),
        everyday.fins().problem.space.mesh,
        plate,
    ):
        INSPECTED.discard(mesh)
        inspect(cells_of(mesh, CPU))
        assert mesh in INSPECTED


def test_a_curve_that_is_not_embedded_and_links_that_no_condition_uses(folder):
    text = f"""{OCC} Point(5) = {{0.25, 0.4, 0}}; Point(6) = {{0.75, 0.4, 0}}; Line(5) = {{5, 6}};
        Periodic Curve{{2}} = {{4}} Translate{{1, 0, 0}};
        Physical Surface(1) = {{1}}; Physical Curve("heated") = {{3, 5}};\n"""
    with pytest.warns(UserWarning, match=r"'heated' are not facets.*, 0.4, .*Embed"):
        domain = hf.read_mesh(written(folder / "cell.geo", text))
    assert size_of(domain, "heated", facets=True) == pytest.approx(1)
    hf.solve(unit_load(domain.mesh), tol=1)
    with pytest.warns(UserWarning, match="periodically, but no condition"):
        hf.solve(unit_load(domain.mesh, domain.facets("heated")), tol=1)
