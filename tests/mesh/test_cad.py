"""CAD files and exact scripts: their volumes, groups, faults, and the cells that follow them."""

import re

import gmsh
import numpy as np
import pytest
import ufl
from helpers import CPU, WORLD, drawn, written
from matplotlib.image import imread

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.mesh.cells import cells_of
from hybridfe.mesh.rules import cell_rule, facet_rule

PI = np.pi


def exported(path, build):
    """The path, once rank 0 has saved there what `build` draws with OpenCASCADE."""
    if WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            build(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
    WORLD.barrier()
    return path


def volume(domain, group=None):
    cells = cells_of(domain.mesh, CPU)
    own = cells.all if group is None else np.intersect1d(cells.all, domain.cells(group))
    return WORLD.allreduce(
        sum(float(b.weights.sum()) for b in cells.batches(own, cell_rule(cells.type, 10)))
    )


def area(domain, group):
    cells = cells_of(domain.mesh, CPU)
    where = cells.sides(domain.facets(group)) * (0.5 + 0.5 * cells.exterior)
    batches = cells.batches_on(where, lambda facet: facet_rule(cells.type, facet, 10))
    return WORLD.allreduce(sum(b.pick(where) @ b.weights.sum(dim=1).numpy() for b in batches))


def least_quality(domain):
    cells = cells_of(domain.mesh, CPU)
    points = np.vstack([cells.corners, cell_rule(cells.type, 6).points])
    jacobians = np.linalg.det(cells.map(cells.all, points)[1])
    return (jacobians / jacobians[:, -1:]).min()


def cut(occ, body, tool, dim=3):
    occ.cut([(dim, body)], [(dim, tool)])


def cavity(occ):
    cut(occ, occ.addBox(-4, -4, -4, 8, 8, 8), occ.addSphere(0, 0, 0, 3))


def post_on_plate(occ):
    occ.addBox(0, 0, 0, 20, 20, 5)
    occ.addCylinder(10, 10, 5, 0, 0, 10, 4)


SHAPES = {
    "cavity.iges": (cavity, 512 - 36 * PI, 1e-7),
    "ball.brep": (lambda occ: occ.addSphere(0, 0, 0, 3), 36 * PI, 1e-7),
    "ring.step": (lambda occ: occ.addTorus(0, 0, 0, 5, 2), 40 * PI**2, 1e-7),
    "thin pipe.step": (
        lambda occ: cut(occ, *(occ.addCylinder(0, 0, 0, 0, 0, 9, r) for r in (10, 9.6))),
        9 * PI * (100 - 9.6**2),
        1e-7,
    ),
    "cone.step": (lambda occ: occ.addCone(0, 0, 0, 0, 0, 3, 5, 0), 25 * PI, 1e-5),
    "cusps.step": (
        lambda occ: cut(occ, occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0, 0, 0, 1, 1), 2),
        1 - PI / 4,
        1e-6,
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_keep_their_volume_and_no_cell_folds(tmp_path, name):
    build, expected, share = SHAPES[name]
    part = hf.read_mesh(exported(tmp_path / name, build))
    assert volume(part) == pytest.approx(expected, rel=share)
    assert least_quality(part) > (1e-4 if "cusps" in name else 0.1)


@pytest.mark.ranks
def test_solids_are_glued_named_and_picked(folder):
    text = exported(folder / "two.step", post_on_plate).read_text()
    names = iter(["plate", r"St\X2\00FC\X0\tze ''A''"])
    text = re.sub(
        r"MANIFOLD_SOLID_BREP\(''", lambda _: f"MANIFOLD_SOLID_BREP('{next(names)}'", text
    )
    text = text.replace("ADVANCED_FACE(''", "ADVANCED_FACE('cost $1'", 1)
    part = hf.read_mesh(written(folder / "named.STP", text.replace("\n", "\r\n")))
    assert [volume(part, "plate"), volume(part, "Stütze 'A'")] == pytest.approx([2000, 160 * PI])
    assert area(part, "cost $1") == pytest.approx(100)
    picked = part.pick((14.1, 10, 9), (10, 10, 5.2), (3, 3, 4.9), (10, 10, 99))
    expected = [80 * PI, 16 * PI, 400 - 16 * PI, 16 * PI]
    assert [area(part, tag) for tag in picked] == pytest.approx(expected, rel=1e-7)
    assert area(part, None) == pytest.approx(1200 + 80 * PI, rel=1e-7)
    names = part.cell_names
    assert part.pick((10, 10, 9), (1, 1, 1), cells=True) == [names["Stütze 'A'"], names["plate"]]
    with pytest.warns(UserWarning, match="same unit"):
        part.pick((1e4, 1e4, 9e3))
    with pytest.raises(hf.InputError, match="millimetres"):
        hf.read_mesh(folder / "named.STP", size=0.005)
    part.plot(folder / "faces.png")
    pixels = imread(folder / "faces.png")[..., :3]
    assert len(np.unique((pixels[np.ptp(pixels, axis=2) > 0.2] * 4).round(), axis=0)) > 8


def test_a_file_in_metres_comes_out_in_millimetres_and_size_refines(tmp_path):
    text = exported(tmp_path / "box.step", lambda occ: occ.addBox(0, 0, 0, 1, 1, 2)).read_text()
    path = written(tmp_path / "metres.step", text.replace("SI_UNIT(.MILLI.,", "SI_UNIT($,"))
    coarse, fine = (hf.read_mesh(path, size=size) for size in (None, 250))
    assert volume(coarse) == pytest.approx(2e9)
    assert cells_of(fine.mesh, CPU).total > 3 * cells_of(coarse.mesh, CPU).total


def test_pick_tells_the_two_sides_of_a_thin_wall_apart(tmp_path):
    part = hf.read_mesh(exported(tmp_path / "sheet.step", lambda o: o.addBox(0, 0, 0, 99, 99, 0.1)))
    x = np.random.default_rng(0).uniform(1, 98, (8, 2))
    below, above = (
        set(part.pick(*np.pad(x, ((0, 0), (0, 1)), constant_values=z))) for z in (0.04, 0.06)
    )
    assert len(below) == len(above) == 1 and below != above


@pytest.mark.ranks
def test_damaged_and_open_shapes(folder):
    def lidless(occ):
        occ.remove([(3, occ.addBox(0, 0, 0, 1, 1, 1))])
        occ.remove([(2, 6)])

    text = exported(folder / "whole.step", post_on_plate).read_text()
    for path, cause in (
        (written(folder / "cut.step", text[: len(text) // 2]), "cut off or damaged"),
        (written(folder / "words.brep", "a part"), "damaged|no solid"),
        (exported(folder / "open.iges", lidless), r"open near \(.*1\)"),
    ):
        with pytest.raises(hf.InputError, match=cause):
            hf.read_mesh(path, max_time=30)
    for name, options in (
        ("a.msh", {"exact": True}),
        ("a.geo", {"size": 1}),
        ("a.step", {"size": 0}),
    ):
        with pytest.raises(hf.InputError, match=next(iter(options))):
            hf.read_mesh(folder / name, **options)


@pytest.mark.ranks
def test_points_of_the_true_curve_are_inside_also_after_saving(folder):
    disk = drawn(folder, 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 2, 1};', exact=True)
    u, v, _ = arguments(disk.mesh)
    problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
    hf.solve(problem, tol=1e-9).save(folder / "disk.hfe")
    saved = hf.load(folder / "disk.hfe")
    angles = np.linspace(0, 7, 200)
    x = np.column_stack([2 * np.cos(angles), np.sin(angles)])
    np.testing.assert_allclose(saved.gradient(x), -x * [0.2, 0.8], atol=1e-7)
    assert cells_of(saved.mesh, CPU).is_exact and "geometry" not in str(saved)
    disk.plot(folder / "disk.png")
    assert imread(folder / "disk.png").std() > 0.01


def test_an_exact_script_keeps_its_periodic_links_and_drops_its_quadrilaterals(tmp_path):
    script = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Disk(2) = {0.5, 0.5, 0, 0.45};
        BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
        left() = Curve In BoundingBox{-0.01, -1, -1, 0.01, 2, 1};
        right() = Curve In BoundingBox{0.99, -1, -1, 1.01, 2, 1};
        Periodic Curve{right()} = {left()} Translate{1, 0, 0}; Recombine Surface{3};"""
    cell = drawn(tmp_path, script, exact=True)
    assert volume(cell) == pytest.approx(1 - PI * 0.45**2, rel=1e-12)
    u, v, x = arguments(cell.mesh)
    problem = hf.Problem((laplace(u, v) + u * v) * ufl.dx, x[0] * v * ufl.dx, cell.periodic)
    left, right = hf.solve(problem, tol=1e-5)([[0, 0.3], [1, 0.3]])
    assert left == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize(("dim", "degree", "share"), [(2, 4, 1e-6), (2, 10, 1e-12), (3, 5, 1e-5)])
def test_gmsh_cells_of_a_high_degree(tmp_path, dim, degree, share):
    shape = "Disk(1) = {0, 0, 0, 1};" if dim == 2 else "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};"
    script = (
        f'SetFactory("OpenCASCADE"); {shape} Mesh.MeshSizeMin = 0.6; Mesh.ElementOrder = {degree};'
    )
    assert volume(drawn(tmp_path, script)) == pytest.approx(PI, rel=share)


def test_a_last_line_without_an_end_is_run_whole(tmp_path):
    script = (
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1}; Physical Curve("top") = {3};'
    )
    assert area(hf.read_mesh(written(tmp_path / "a.geo", script)), "top") == pytest.approx(1)
