"""What is special in the files of VTK, DOLFINx, MED, Exodus, Abaqus, CalculiX and Nastran."""

import itertools
import re

import h5py
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, io
from helpers import WORLD, drawn, size_of, square, written
from scipy.io import netcdf_file

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.mesh.readers import files
from hybridfe.mesh.readers.distribute import distribute
from hybridfe.mesh.readers.raw import raw_mesh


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
        ("CTRIAX6,2,1,1,3,4", "type CTRIAX6"),
        ("CTRIA6,2,1,1,3,4,,2", "lacks some midside nodes"),
        ("GRID,4,,0.,2.,0.", "two of its nodes"),
        ("CTRIA3,2,1,1,3,9", "nodes that it does not have"),
        ("GRID,5,7,1.,0.,0.\nCTRIA3,2,1,1,3,5", "local coordinate system"),
        ("INCLUDE 'more.bdf'", "INCLUDE"),
    ],
)
def test_nothing_of_a_nastran_deck_is_left_out_silently(tmp_path, card, cause):
    nodes = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,0.,1.,0.\n"
    with pytest.raises(hf.InputError, match=cause):
        hf.read_mesh(written(tmp_path / "a.nas", f"{nodes}CTRIA3,1,1,1,2,3\n{card}\nENDDATA\n"))


@pytest.mark.ranks
def test_a_nastran_deck_in_small_large_and_free_fields(folder):
    lines = [
        "SOL 101",
        "CEND",
        "TITLE = GRID test, in mm",
        "BEGIN BULK",
        "$ a brick of 2 x 0.001 x 3",
        "GRID           1              0.      0.      0.",
        "GRID*                  2                           2.0D0              0.*G2",
        "*G2                   0.",
        "GRID\t3\t\t2.\t1.-3\t0.",
        "grid,4,,,1.E-3  $ blanks are zeros",
        *(
            f"GRID,{5 + n},0,{x},.3+1"
            for n, x in enumerate(["0.,0.", "2.,0.", "2.,.001", "0.,.001"])
        ),
        "CHEXA          1       7       1       2       3       4       5       6+E1",
        "+E1            7       8",
        "CQUAD4,2,9,1,2,6,5,45.,0.",
        "PSOLID,7,1",
        "GRID,9,4,0.,0.,0.",
        "RBE2,3,9,123,1,2",
        "ENDDATA",
    ]
    with pytest.warns(UserWarning, match="RBE2 cards are ignored"):
        brick = hf.read_mesh(written(folder / "a.dat", "\n".join(lines)))
    assert [size_of(brick, 7), size_of(brick, 9, True)] == pytest.approx([6e-3, 6])
    with pytest.raises(hf.InputError, match="cut off"):
        hf.read_mesh(written(folder / "b.bdf", "\n".join(lines[:-3])))


def write_exodus(path):
    """Write two bricks as Cubit would: in named blocks, with a side set and a set of nodes."""
    x = np.array([*itertools.product([0.0, 1, 3], [0, 1], [0, 1])])
    brick = np.array([1, 5, 7, 3, 2, 6, 8, 4])
    sizes = {"len_name": 33, "num_dim": 3, "num_nodes": 12, "num_elem": 2, "num_el_blk": 2}
    sizes |= {"num_side_sets": 1, "num_side_ss1": 1, "num_node_sets": 1, "num_nod_ns1": 4}
    sizes |= {f"num_el_in_blk{n}": 1 for n in (1, 2)} | {f"num_nod_per_el{n}": 8 for n in (1, 2)}
    with netcdf_file(path, "w") as file:
        file.api_version = file.version = np.float32(6.02)
        file.floating_point_word_size = np.int32(8)
        file.file_size = np.int32(1)
        file.title = "bricks"
        for name, size in {"time_step": None, **sizes}.items():
            file.createDimension(name, size)

        def put(name, values, *dimensions, kind="i"):
            variable = file.createVariable(name, kind, dimensions)
            variable[:] = values
            return variable

        for axis, values in zip("xyz", x.T, strict=True):
            put(f"coord{axis}", values, "num_nodes", kind="d")
        for n in 1, 2:
            shape = f"num_el_in_blk{n}", f"num_nod_per_el{n}"
            put(f"connect{n}", [brick + 4 * (n - 1)], *shape).elem_type = "HEX8"
        for kind, dimension, objects in (
            ("eb", "num_el_blk", {20: "steel", 10: ""}),
            ("ss", "num_side_sets", {5: "load"}),
            ("ns", "num_node_sets", {5: "wall"}),
        ):
            put(f"{kind}_status", 1, dimension)
            put(f"{kind}_prop1", list(objects), dimension).name = "ID"
            names = np.array(list(objects.values()), "S33").view("S1").reshape(-1, 33)
            put(f"{kind}_names", names, dimension, "len_name", kind="c")
        put("elem_ss1", 2, "num_side_ss1")
        put("side_ss1", 6, "num_side_ss1")
        put("node_ns1", [1, 2, 3, 4], "num_nod_ns1")


@pytest.mark.ranks
def test_an_exodus_file_keeps_its_blocks_side_sets_and_node_sets(folder):
    if WORLD.rank == 0:
        write_exodus(folder / "bricks.e")
    WORLD.barrier()
    part = hf.read_mesh(folder / "bricks.e")
    assert [size_of(part, group) for group in ("steel", 20, 10)] == pytest.approx([1, 1, 2])
    assert [size_of(part, group, True) for group in ("load", 5, "wall")] == pytest.approx([2, 2, 1])
    whole = (folder / "bricks.e").read_bytes()
    for length in len(whole) // 2, len(whole) - 20, len(whole) - 150:
        with pytest.raises(hf.InputError, match="damaged"):
            hf.read_mesh(written(folder / "cut.e", whole[:length]))


def test_a_vtu_file_of_several_pieces_is_joined(tmp_path):
    pieces = []
    for n in range(2):
        square = pyvista.ImageData(dimensions=(2, 2, 1), origin=(n, 0, 0))
        square.cell_data["part"] = [n + 1]
        square.cast_to_unstructured_grid().save(tmp_path / "a.vtu", binary=False)
        head, piece, tail = re.split("(?s)(<Piece.*</Piece>)", (tmp_path / "a.vtu").read_text())
        pieces.append(piece)
    part = hf.read_mesh(written(tmp_path / "a.vtu", head + "".join(pieces) + tail))
    assert [size_of(part, 1), size_of(part, 2), size_of(part, None, True)] == pytest.approx(
        [1, 1, 6]
    )


def test_a_set_of_nodes_takes_no_half_of_a_face_that_is_cut(tmp_path):
    cells = "*ELEMENT, TYPE=C3D6", "1, 1, 2, 3, 4, 5, 6"
    nodes = [f"{n + 1}, {n % 3 == 1:d}, {n % 3 == 2:d}, {n // 3}" for n in range(6)]
    wedge = deck(tmp_path, "*NODE", *nodes, *cells, "*NSET, NSET=base", "1, 2, 3, 5")
    assert size_of(wedge, "base", True) == pytest.approx(0.5)


def test_the_periodic_faces_of_wedges_are_cut_alike(tmp_path):
    # The curves 2 and 4 run in opposite ways, so their nodes' numbers do too.
    script = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Transfinite Curve{:} = 4; Transfinite Surface{1};
        Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}"""
    path = written(tmp_path / "cell.geo", script + "\n")
    contents = files._contents(path, None, None)
    sides = [np.flatnonzero(np.isclose(contents.x[:, 0], end)) for end in (0, 1)]
    contents.links = [np.array([own[np.lexsort(contents.x[own].round(6).T)] for own in sides])]
    cell = distribute(WORLD, raw_mesh(contents))
    u, v, x = arguments(cell.mesh)
    problem = hf.Problem((laplace(u, v) + u * v) * ufl.dx, x[0] * v * ufl.dx, cell.periodic)
    solution = hf.solve(problem, tol=0.5)
    assert solution([0, 0.4, 0.3]) == pytest.approx(solution([1, 0.4, 0.3]), rel=1e-10)
