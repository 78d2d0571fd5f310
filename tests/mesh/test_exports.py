"""The meshes that gmsh, VTK and DOLFINx write, and the decks of Abaqus and CalculiX."""

import itertools

import gmsh
import h5py
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem, io
from helpers import WORLD, drawn, size_of, square, written

import hybridfe as hf

# Two unit squares side by side, or the cubes over them. The second is the group "right".
PLANE = """Point(1) = {0, 0, 0}; Extrude{0, 1, 0}{Point{1}; Layers{2};}
    a[] = Extrude{1, 0, 0}{Curve{1}; Layers{2}; %s};
    b[] = Extrude{1, 0, 0}{Curve{a[0]}; Layers{2}; %s};
"""
PLANE_GROUPS = """Physical Surface("left", 1) = {a[1]}; Physical Surface("right", 2) = {b[1]};
    Physical Curve("end", 3) = {b[0]};"""
SOLID = """c[] = Extrude{0, 0, 1}{Surface{a[1]}; Layers{1}; %s};
    d[] = Extrude{0, 0, 1}{Surface{b[1]}; Layers{1}; %s};
    Physical Volume("left", 1) = {c[1]}; Physical Volume("right", 2) = {d[1]};
    Physical Surface("end", 3) = {d[0]};"""
BOTH = "Recombine;", "Recombine;"
SCRIPTS = {
    "triangles": PLANE % ("", "") + PLANE_GROUPS,
    "quadrilaterals": PLANE % BOTH + PLANE_GROUPS,
    "mixed plane": PLANE % ("", "Recombine;") + PLANE_GROUPS,
    "tetrahedra": PLANE % ("", "") + SOLID % ("", ""),
    "hexahedra": PLANE % BOTH + SOLID % BOTH,
    "wedges": PLANE % ("", "") + SOLID % BOTH,
    "mixed solid": PLANE % ("", "Recombine;") + SOLID % BOTH,
}
ORDERS = ("linear", "quadratic", "serendipity")
SUFFIXES = (".msh", ".msh2", ".inp", ".vtk", ".unv", ".bdf", ".med", ".mesh")
# gmsh leaves wedges out of a Medit file.
EXPORTS = [
    each
    for each in itertools.product(SCRIPTS, ORDERS, SUFFIXES)
    if not (each[2] == ".mesh" and each[0] in ("wedges", "mixed solid"))
]


def check_export(folder, cells, order, suffix):
    """Return whether the file was read. Only what the guide excludes may be refused."""
    path = folder / f"part{suffix}"
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(written(folder / "part.geo", SCRIPTS[cells] + "\n")))
        gmsh.option.setNumber("Mesh.ElementOrder", 1 + (order != "linear"))
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", order == "serendipity")
        gmsh.option.setNumber("Mesh.BdfFieldFormat", 0)
        for name in "SaveElementTagType", "SaveGroupsOfElements":
            gmsh.option.setNumber(f"Mesh.{name}", 2 if "Tag" in name else 1)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    try:
        part = hf.read_mesh(path)
    except hf.InputError as refusal:
        assert order != "linear" and ("order 1" in str(refusal) or ".msh" in str(refusal)), refusal
        return False
    right, end = ("right", "end") if part.cell_names else (2, 3)
    assert [size_of(part), size_of(part, right)] == pytest.approx([2, 1])
    assert size_of(part, end, True) == pytest.approx(1)
    assert size_of(part, None, True) == pytest.approx(6 if part.mesh.topology.dim == 2 else 10)
    return True


@pytest.mark.parametrize("number", np.random.default_rng(0).choice(len(EXPORTS), 14, replace=False))
def test_what_gmsh_exports_keeps_its_volume_and_groups(tmp_path, number):
    check_export(tmp_path, *EXPORTS[number])


@pytest.mark.parametrize("suffix", [".msh", ".inp"])
def test_bricks_with_20_nodes_are_read(tmp_path, suffix):
    assert check_export(tmp_path, "hexahedra", "serendipity", suffix)


def test_serendipity_cells_keep_their_curved_shape(tmp_path):
    script = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.SubdivisionAlgorithm = 1;
        Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = %d;"""
    complete, serendipity = (size_of(drawn(tmp_path, script % flag)) for flag in (0, 1))
    assert serendipity == pytest.approx(complete, rel=1e-12)


def test_pyramids_are_cut(tmp_path):
    corners = np.array([*itertools.product([0.0, 1], repeat=3), (0.5, 0.5, 0.5)])
    faces = [0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]
    meshio.Mesh(corners, [("pyramid", [[*face, 8] for face in faces])]).write(tmp_path / "a.vtu")
    cube = hf.read_mesh(tmp_path / "a.vtu")
    assert [size_of(cube), size_of(cube, None, True)] == pytest.approx([1, 6])


@pytest.mark.ranks
def test_the_files_of_dolfinx_open_with_all_their_pieces(folder):
    mesh = square(3)
    with io.XDMFFile(WORLD, folder / "u.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(fem.Function(fem.functionspace(mesh, ("Lagrange", 1))))
    with io.VTKFile(WORLD, folder / "u.pvd", "w") as file:
        file.write_mesh(mesh)
    WORLD.barrier()
    for path in folder / "u.xdmf", next(folder.glob("*.pvtu")):
        part = hf.read_mesh(path)
        assert [size_of(part), size_of(part, None, True)] == pytest.approx([1, 4])


def test_midside_nodes_are_shared_or_refused(tmp_path):
    x = np.array([(0.0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)])
    corners = np.array([[0, 1, 2], [0, 2, 3]])
    x = np.vstack([x, (x[corners] + x[np.roll(corners, -1, axis=1)]).reshape(-1, 3) / 2])
    cells = {pyvista.CellType.QUADRATIC_TRIANGLE: np.hstack([corners, [[4, 5, 6], [7, 8, 9]]])}
    pyvista.UnstructuredGrid(cells, x).save(tmp_path / "a.vtu")
    assert len(hf.read_mesh(tmp_path / "a.vtu").mesh.geometry.x) == 9
    x[6, 0] += 0.1
    pyvista.UnstructuredGrid(cells, x).save(tmp_path / "a.vtu")
    with pytest.raises(hf.InputError, match="other nodes between"):
        hf.read_mesh(tmp_path / "a.vtu")


def test_one_mesh_of_a_med_file_is_chosen(tmp_path):
    path = tmp_path / "study.med"
    meshio.write(path, meshio.Mesh([[0.0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])]))
    with h5py.File(path, "r+") as file:
        for group in file["ENS_MAA"], file["FAS"]:
            group.move(next(iter(group)), "small")
            group.copy("small", "large")
        file["ENS_MAA/large"].visititems(
            lambda n, a: a.write_direct(2 * a[()]) if "COO" in n else None
        )
    assert size_of(hf.read_mesh(path, name="large")) == pytest.approx(2)
    with pytest.raises(hf.InputError, match="'large', 'small': choose one by name="):
        hf.read_mesh(path)


def test_periodic_links_of_format_2_and_a_script_that_saves_a_picture(tmp_path):
    script = f"""SetFactory("OpenCASCADE"); Rectangle(1) = {{0, 0, 0, 1, 1}};
        Periodic Curve{{2}} = {{4}} Translate{{1, 0, 0}}; Mesh 2; Save "{tmp_path}/cell.msh2";
        Save "cell.png";"""
    assert len(drawn(tmp_path, script).periodic) == 1
    assert len(hf.read_mesh(tmp_path / "cell.msh2").periodic) == 1


NODES = [f"{1 + i + 3 * j}, {i}, {j}" for j in range(3) for i in range(3)]
QUADS = [f"{n}, {k}, {k + 1}, {k + 4}, {k + 3}" for n, k in enumerate([1, 2, 4, 5], 1)]


def deck(folder, *lines):
    return hf.read_mesh(written(folder / "deck.inp", "\n".join(lines) + "\n"))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "lines", "length"),
    [
        ("CPS4", ["*SURFACE, NAME=rim", "1, S1", "4,"], 3),
        ("CPS4", ["*NSET, NSET=n", "1, 4, 7", "*SURFACE, NAME=rim, TYPE=NODE", "n, 1."], 2),
        ("CPS4", ["*NSET, NSET=rim, ELSET=plate", "plate"], 8),
        ("S4R", ["*SURFACE, NAME=rim", "1, S3", "2, E1", "2, S4"], 3),
    ],
)
def test_the_surfaces_of_a_deck(folder, kind, lines, length):
    written(folder / "upper.txt", "\n".join(QUADS[2:]))
    head = f"*ELEMENT, TYPE={kind}, ELSET=plate"
    plate = deck(folder, "*NODE", *NODES, head, *QUADS[:2], f"{head}, INPUT=upper.txt", *lines)
    assert [size_of(plate, "plate"), size_of(plate, "rim", True)] == pytest.approx([4, length])


def test_the_sets_of_a_part_and_of_its_assembly_stay_apart(tmp_path):
    part = "*Part, name=A", "*Node", *NODES, "*Element, type=DC2D4", *QUADS
    sets = "*Nset, nset=Set-1, generate", "1, 9, 1", "*End Part", "*Assembly"
    instance = "*Instance, name=A-1, part=A", "*End Instance", "*Nset, nset=Set-1, instance=A-1"
    plate = deck(tmp_path, *part, *sets, *instance, "1, 4, 7", "*End Assembly")
    assert [size_of(plate, name, True) for name in ("Set-1", "part.Set-1")] == pytest.approx([2, 8])


def test_a_set_of_nodes_needs_the_midside_nodes_of_its_facets(tmp_path):
    cells = "*ELEMENT, TYPE=CPS8", "1, 1, 3, 9, 7, 2, 6, 8, 4"
    sets = "*NSET, NSET=sides", "1, 2, 3, 7, 8, 9", "*NSET, NSET=corners", "1, 3"
    plate = deck(tmp_path, "*NODE", *NODES, *cells, *sets)
    assert [size_of(plate, name, True) for name in ("sides", "corners")] == pytest.approx([4, 2])


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ("CTRIAR,2,1,1,3,4", "only 1 of its 2 elements"),
        ("GRID,5,7,1.,0.,0.", "local coordinate system"),
        ("INCLUDE 'more.bdf'", "INCLUDE"),
    ],
)
def test_nothing_of_a_nastran_deck_is_left_out_silently(tmp_path, card, cause):
    nodes = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,0.,1.,0.\n"
    with pytest.raises(hf.InputError, match=cause):
        hf.read_mesh(written(tmp_path / "a.nas", f"{nodes}CTRIA3,1,1,1,2,3\n{card}\nENDDATA\n"))
