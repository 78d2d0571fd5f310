"""One mesh in many formats and spellings; and damaged files, which give an `InputError` alone."""

import re
from contextlib import suppress

import meshio
import numpy as np
import pytest
from helpers import ROOT, WORLD, capped_memory, size_of, written

import hybridfe as hf
from hybridfe.mesh.readers.gmsh_model import gmsh_model

# A trapezoid: the cells 7 and 8 have the areas 1 and 1/2, and the facet 3 has the length 2.
X = np.array([[0.0, 0], [2, 0], [1, 1], [0, 1]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])


def item(values, text=None, **given):
    values = np.asarray(values)
    given = {
        "Dimensions": " ".join(map(str, values.shape)),
        "NumberType": "Int" if values.dtype.kind == "i" else "Float",
    } | given
    options = " ".join(f'{name}="{value}"' for name, value in given.items())
    return f"<DataItem {options}>{text or ' '.join(map(str, values.flat))}</DataItem>"


def grid(x=None, layout="XY", kind='"Triangle"', cells=CELLS, fields=([7, 8],)):
    data = "".join(f'<Attribute Center="Cell">{item(field)}</Attribute>' for field in fields)
    geometry = f'<Geometry GeometryType="{layout}">{x or item(X)}</Geometry>'
    return f"<Grid>{geometry}<Topology Type={kind}>{item(cells)}</Topology>{data}</Grid>"


def document(*grids):
    return f'<?xml version="1.0"?>\n<Xdmf><Domain>{"".join(grids)}</Domain></Xdmf>'


FACETS = grid(item(X[::-1]), kind='"Polyline"', cells=[3, 2], fields=[[3]])
SLAB = item([[0, 0], [1, 1], [4, 2]]) + item(np.hstack([X, X + 5]))
SPELLINGS = {
    "facets first": FACETS + grid(fields=[[1.5, 1], [2.0, 2.0], [[7], [8]]]),
    "mixed": grid(
        kind='"Mixed"', cells=[2, 2, 0, 1, 4, 0, 1, 2, 3, 3, 0, 2, 3], fields=[[3, 7, 8]]
    ),
    "flat": grid(item(X.ravel()), cells=CELLS.ravel(), fields=[[7.0, 8.0]]) + FACETS,
    "from one": grid(kind='"TRIANGLE" BaseOffset="1"', cells=CELLS + 1) + FACETS,
    "axes": grid(item(X[:, 0]) + item(X[:, 1]), "X_Y") + FACETS,
    "binary": grid(item(X, "x.bin", Format="Binary", Precision=8, Endian="Big", Seek=3)) + FACETS,
    "reference": item(X) + grid('<DataItem Reference="/Xdmf/Domain/DataItem[1]"/>') + FACETS,
    "slab": grid(item(X, SLAB, ItemType="HyperSlab")) + FACETS,
    "pieces": '<Grid GridType="Collection" CollectionType="Spatial">'
    + grid(item(X[:3]), cells=[0, 1, 2], fields=[[7]])
    + grid(item(X[[0, 2, 3]]), cells=[0, 1, 2], fields=[[8]])
    + f"</Grid>{FACETS}",
}
ABAQUS = """*Heading
 a plate at 20 °C
*Part, name=Plate
*Node
 10, 0., 0.
 20, 2.D0, 0.
** a comment among the nodes
 30, 1., 1.
 40, , 1.
*Element, type=DC2D3, elset="Hot, wet"
 5, 10, 20, 30
*ELEMENT, TYPE=CPE3H,
 ELSET=all
 6, 10, 30,
 40
*Elset, elset=ALL
 "hot, WET",
*Elset, elset=cold, generate
 6, 1000000000000, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
 10, 9., 9., 9.
*Nset, nset=left, instance=Plate-1
 10, 40
*Elset, elset=_bottom_S1, internal, instance=Plate-1
 5,
*Surface, type=ELEMENT, name=bottom
 _bottom_S1, S1
*End Assembly
"""


def assert_trapezoid(domain, first=7, second=8, bottom=3):
    sizes = [size_of(domain, first), size_of(domain, second), size_of(domain, bottom, True)]
    assert sizes == pytest.approx([1, 0.5, 2])


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_xdmf(tmp_path, name):
    written(tmp_path / "x.bin", b"..." + X.astype(">f8").tobytes())
    text = document("<!-- 20 °C -->", SPELLINGS[name])
    assert_trapezoid(hf.read_mesh(written(tmp_path / "mesh.xdmf", text.encode("cp1252"))))


@pytest.mark.ranks
def test_facets_in_a_second_file(folder):
    mesh = written(folder / "mesh.xdmf", document(grid()).encode("utf-16"))
    assert_trapezoid(hf.read_mesh(mesh, facets=written(folder / "facets.xdmf", document(FACETS))))
    with pytest.raises(hf.InputError, match="no tags on entities of dimension 1"):
        hf.read_mesh(mesh, facets=mesh)


@pytest.mark.ranks
def test_abaqus_sets_and_surfaces(folder):
    domain = hf.read_mesh(written(folder / "plate.inp", ABAQUS.encode("cp1252")))
    assert_trapezoid(domain, "Hot, wet", "cold", "bottom")
    assert [size_of(domain, "all"), size_of(domain, "left", True)] == pytest.approx([1.5, 1])
    moved = ABAQUS.replace("*End Instance", "1., 0., 0.\n*End Instance")
    with pytest.raises(hf.InputError, match="moved instances"):
        hf.read_mesh(written(folder / "moved.inp", moved))


def test_the_faces_of_abaqus_solids(tmp_path):
    corners = [(x, y, z) for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]]
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(corners, 1))
    for element, areas in {
        "C3D8R\n1, 1, 2, 3, 4, 5, 6, 7, 8": [2, 2, 3, 6, 3, 6],
        "C3D4\n1, 1, 2, 4, 5": [1, 1.5, 3.5, 3],
    }.items():
        faces = "".join(f"*SURFACE, NAME=f{n}\n1, S{n + 1}\n" for n in range(len(areas)))
        text = f"*NODE\n{nodes}*ELEMENT, TYPE={element}\n{faces}"
        domain = hf.read_mesh(written(tmp_path / "solid.inp", text))
        assert [size_of(domain, f"f{n}", True) for n in range(len(areas))] == pytest.approx(areas)


@pytest.mark.parametrize("suffix", [".inp", ".med", ".mesh"])
def test_what_gmsh_exports(tmp_path, suffix):
    path = tmp_path / f"ball{suffix}"
    options = {"Mesh.MeshSizeMin": 0.8, "Mesh.SaveElementTagType": 2}
    with gmsh_model(options) as gmsh:
        if suffix == ".med" and "Med" not in gmsh.option.getString("General.BuildOptions").split():
            pytest.skip("this gmsh cannot write MED")
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 7, "bodé")
        gmsh.model.addPhysicalGroup(2, [2], 3, "lid")
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(1 if suffix == ".mesh" else 2)
        gmsh.write(str(path))
        gmsh.write(str(tmp_path / "ball.msh"))
    domain, right = hf.read_mesh(path), hf.read_mesh(tmp_path / "ball.msh")
    body, lid = ("bodé", "lid") if suffix in (".inp", ".med") else (7, 3)
    assert size_of(domain, body) == pytest.approx(size_of(right), rel=1e-10)
    assert size_of(domain, lid, True) == pytest.approx(size_of(right, 3, True), rel=1e-10)


@pytest.mark.ranks
def test_what_meshio_converts(folder):
    tags = {"gmsh:geometrical": [[1], [1, 1]], "gmsh:physical": [[3], [7, 8]]}
    cells = [("line", [[0, 1]]), ("triangle", CELLS)]
    if WORLD.rank == 0:
        meshio.Mesh(np.pad(X, ((0, 0), (0, 1))), cells, cell_data=tags).write(folder / "mesh.vtu")
    assert_trapezoid(hf.read_mesh(folder / "mesh.vtu"))
    with pytest.raises(hf.InputError, match="cut off or damaged"):
        hf.read_mesh(written(folder / "cut.vtu", (folder / "mesh.vtu").read_bytes()[:-200]))


def damaged(text, random):
    """With a few words replaced, dropped or doubled."""
    words = re.split(r"(\w+|\s)", text)
    odd = ["", "0", "1", "2", "4", "-1", "1e999", "nan", "99999999999", "\n", "\0", ",", "*", '"']
    for place in random.integers(len(words), size=random.integers(1, 4)):
        words[place] = random.choice([*odd, *random.choice(words, 6)])
    return "".join(words)[: random.choice([None] * 9 + [random.integers(len(text))])]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [".xdmf", ".inp", ".msh"])
def test_damaged_files_are_read_or_refused(tmp_path, suffix, count=150):
    random = np.random.default_rng(0)
    sources = {
        ".xdmf": [document(text) for text in SPELLINGS.values()],
        ".inp": [ABAQUS],
        ".msh": [(ROOT / "meshes/layers.msh").read_text()],
    }[suffix]
    count //= 15 if suffix == ".msh" else 1  # each takes a process
    read = 0
    with capped_memory():
        for _ in range(count):
            path = written(tmp_path / f"damaged{suffix}", damaged(random.choice(sources), random))
            with suppress(hf.InputError):
                read += size_of(hf.read_mesh(path, max_time=20)) > 0
    assert read < count
