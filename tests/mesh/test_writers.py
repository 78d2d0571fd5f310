"""Meshes of every cell type and order, written in every format by gmsh, meshio, VTK and DOLFINx.

Each comes back with its shape and its groups, or is refused with a remedy. A run draws a seeded
sample of the combinations; HYBRIDFE_ALL_WRITERS=1 runs them all.
"""

import itertools
import os
from contextlib import contextmanager

import basix
import gmsh
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem, io
from helpers import WORLD, size_of, written
from vtkmodules import vtkIOExodus, vtkIOParallelXML

import hybridfe as hf
from hybridfe.mesh import compat

# Two unit intervals, squares or cubes side by side. The second is the group "right".
LINE = """Point(1) = {0, 0, 0}; a[] = Extrude{1, 0, 0}{Point{1}; Layers{2};};
    b[] = Extrude{1, 0, 0}{Point{a[0]}; Layers{2};};
    Physical Curve("left", 1) = {a[1]}; Physical Curve("right", 2) = {b[1]};
    Physical Point("end", 3) = {b[0]};"""
PLANE = """Point(1) = {0, 0, 0}; Extrude{0, 1, 0}{Point{1}; Layers{2};}
    a[] = Extrude{1, 0, 0}{Curve{1}; Layers{2}; %s};
    b[] = Extrude{1, 0, 0}{Curve{a[0]}; Layers{2}; %s};
"""
PLANE_GROUPS = """Physical Surface("left", 1) = {a[1]}; Physical Surface("right", 2) = {b[1]};
    Physical Curve("end", 3) = {b[0]};"""
SOLID = """c[] = Extrude{0, 0, 1}{Surface{a[1]}; %s}; d[] = Extrude{0, 0, 1}{Surface{b[1]}; %s};
    Physical Volume("left", 1) = {c[1]}; Physical Volume("right", 2) = {d[1]};
    Physical Surface("end", 3) = {d[3]};"""
BOTH = "Recombine;", "Recombine;"
LAYER = "Layers{1}; Recombine;"
SCRIPTS = {
    "intervals": LINE,
    "triangles": PLANE % ("", "") + PLANE_GROUPS,
    "quadrilaterals": PLANE % BOTH + PLANE_GROUPS,
    "mixed plane": PLANE % ("", "Recombine;") + PLANE_GROUPS,
    "tetrahedra": PLANE % ("", "") + SOLID % ("Layers{1};", "Layers{1};"),
    "hexahedra": PLANE % BOTH + SOLID % (LAYER, LAYER),
    "wedges": PLANE % ("", "") + SOLID % (LAYER, LAYER),
    "mixed solid": PLANE % ("Recombine;", "") + SOLID % (LAYER, LAYER),
    "pyramids": PLANE % ("Recombine;", "") + SOLID % (LAYER, ""),
}
ORDERS = {"linear": 1, "quadratic": 2, "serendipity": 2, "cubic": 3}


def bent(x, by):
    """Shear points by a quadratic, which cells of order 2 hold exactly. `-by` undoes that."""
    return x + by * np.outer(x[:, 0] * (2 - x[:, 0]), [0, 1, 0.5])


def bend_of(cells, order, dim):
    return 0.3 * (order != "linear") * (np.arange(3) < dim)


@contextmanager
def meshed(folder, cells, order):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(written(folder / "part.geo", SCRIPTS[cells] + "\n")))
        for name, value in {
            "ElementOrder": ORDERS[order],
            "SecondOrderIncomplete": order == "serendipity",
            "MeshSizeMin": 1,
            "BdfFieldFormat": 2,
            "SaveElementTagType": 2,
            "SaveGroupsOfElements": 1,
        }.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        tags, x, _ = gmsh.model.mesh.getNodes()
        moved = bent(x.reshape(-1, 3), bend_of(cells, order, gmsh.model.getDimension()))
        for tag, point in zip(tags, moved, strict=True):
            gmsh.model.mesh.setNode(tag, point, [])
        yield
    finally:
        gmsh.finalize()


def by_gmsh(path, cells, order):
    with meshed(path.parent, cells, order):
        if path.suffix == ".med" and "Med" not in gmsh.option.getString("General.BuildOptions"):
            pytest.skip("this build of gmsh cannot write MED files")
        gmsh.write(str(path))
    return path


def by_meshio(path, cells, order):
    source = meshio.read(by_gmsh(path.with_name("source.msh"), cells, order))
    tags = source.cell_data["gmsh:physical"]
    mesh = meshio.Mesh(source.points, source.cells, cell_data={"tags": tags})
    options = {}
    if path.suffix == ".msh":
        mesh = source
        options = {"file_format": "gmsh22"}
    elif path.suffix == ".med":  # it takes one block of each type
        tags = list(source.cell_data_dict["gmsh:physical"].values())
        mesh = meshio.Mesh(source.points, source.cells_dict, cell_data={"cell_tags": tags})
        mesh.cell_tags = {1: ["left"], 2: ["right"], 3: ["end"]}
    elif path.suffix == ".inp":
        names = enumerate(["left", "right", "end"], 1)
        mesh.cell_sets = {name: [np.flatnonzero(own == n) for own in tags] for n, name in names}
    elif path.suffix == ".bdf":
        mesh.cell_data = {"nastran:ref": tags}
    mesh.write(path, **options)
    return path


def by_vtk(path, cells, order):
    grid = pyvista.read(by_gmsh(path.with_name("source.vtk"), cells, order))
    if path.suffix in (".vtu", ".vtk"):
        grid.save(path)
        return path
    if path.suffix == ".pvtu":
        writer = vtkIOParallelXML.vtkXMLPUnstructuredGridWriter()
    else:  # an Exodus block has one type of cell, so a group may be several
        writer = vtkIOExodus.vtkExodusIIWriter()
        writer.SetStoreDoubles(1)
        grid["ObjectId"] = (100 * grid["CellEntityIds"] + grid.celltypes).astype(np.int32)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def by_dolfinx(path, cells, order):
    part = hf.read_mesh(by_gmsh(path.with_name("source.msh"), cells, order))
    if path.suffix == ".xdmf":
        with io.XDMFFile(WORLD, path, "w") as file:
            file.write_mesh(part.mesh)
            for tags, name in (part.cell_tags, "cells"), (part.facet_tags, "facets"):
                tags.name = name
                file.write_meshtags(tags, part.mesh.geometry)
        return path
    tags = fem.Function(fem.functionspace(part.mesh, ("DG", 0)))
    tags.x.array[part.cell_tags.indices] = part.cell_tags.values
    with io.VTKFile(WORLD, path.with_suffix(".pvd"), "w") as file:
        file.write_function(tags)
    return next(path.parent.glob(f"*{path.suffix}"))


WRITERS = {
    by_gmsh: (".msh", ".msh2", ".inp", ".vtk", ".unv", ".bdf", ".med", ".mesh"),
    by_meshio: (".msh", ".inp", ".vtk", ".vtu", ".xdmf", ".bdf", ".med", ".mesh", ".meshb"),
    by_vtk: (".vtk", ".vtu", ".pvtu", ".exo"),
    by_dolfinx: (".xdmf", ".vtu", ".pvtu"),
}


def is_written_whole(writer, suffix, cells, order):
    """Tell whether the writers themselves keep such cells, and do not fail or leave them out."""
    is_cut = cells in ("mixed plane", "wedges", "mixed solid", "pyramids")
    has_wedges = is_cut and cells != "mixed plane"
    if order == "cubic" and (has_wedges or suffix in (".bdf", ".exo")):
        return False
    if writer is by_dolfinx:
        return order != "cubic" or not (is_cut or suffix == ".xdmf")
    if cells == "intervals" and suffix in (".bdf", ".exo"):
        return order == "linear" and suffix == ".bdf"
    if writer is by_gmsh and suffix == ".mesh":
        return not has_wedges
    return not (writer is by_gmsh and suffix in (".med", ".inp") and cells == "pyramids") or (
        order != "quadratic"
    )


def may_be_refused(writer, suffix, cells, order):
    """Tell whether the guide excludes a mesh, or its writer spoils it."""
    if suffix == ".unv" and cells in ("intervals", "pyramids"):
        return True
    if (suffix, order) == (".inp", "quadratic") and cells in ("wedges", "mixed solid"):
        return True  # gmsh calls them C3D6
    if order == "cubic":
        return cells == "mixed plane" or suffix not in (".msh", ".msh2", ".vtk", ".vtu", ".pvtu")
    is_medit = suffix in (".mesh", ".meshb")
    return (is_medit and order != "linear") or (suffix in (".unv", ".exo") and order == "quadratic")


def check(folder, writer, suffix, cells, order):
    """Return the refusal of a mesh that was written, or None if it has come back whole."""
    try:
        path = writer(folder / f"part{suffix}", cells, order)
    except KeyError as error:
        assert writer is by_meshio
        pytest.skip(f"meshio cannot write {error}")
    try:
        part = hf.read_mesh(path)
    except hf.InputError as refusal:
        return str(refusal).partition(f"{path.name}: ")[2]
    mesh = part.mesh
    dim = mesh.topology.dim
    mesh.geometry.x[:] = bent(mesh.geometry.x, -bend_of(cells, order, dim))
    assert compat.coordinate_map(mesh).degree == ORDERS[order]
    assert_straight(mesh)
    assert [size_of(part), size_of(part, None, True)] == pytest.approx([2, 4 * dim - 2], rel=1e-6)
    assert size_of(part, group(part.cell_names, part.cell_tags, "right", 2)) == pytest.approx(1)
    if suffix == ".exo" and dim > 1:  # VTK writes facets as blocks of shells
        blocks = [name for name in part.facet_names if name.startswith("block 3")]
        assert size_of(part, blocks, True) == pytest.approx(1)
    elif has_facets(writer, suffix, dim):
        end = group(part.facet_names, part.facet_tags, "end", 3)
        assert size_of(part, end, True) == pytest.approx(1)
    return None


def has_facets(writer, suffix, dim):
    """Tell whether a writer saves groups of facets, which in 1D are points."""
    if writer is by_dolfinx:
        return suffix == ".xdmf"
    return dim > 1 or suffix not in (".bdf", ".inp", ".mesh", ".meshb", ".exo")


def group(names, tags, name, tag):
    return name if name in names else [n for n in set(tags.values.tolist()) if tag in (n, n // 100)]


def assert_straight(mesh):
    """Each node is where the vertices of its cell put it, so that none has taken another's role."""
    geometry = compat.coordinate_map(mesh)
    shape = basix.CellType[mesh.topology.cell_name()]
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, shape, geometry.degree, variant).points
    hats = basix.create_element(basix.ElementFamily.P, shape, 1).tabulate(0, points)[0, ..., 0]
    x = mesh.geometry.x[compat.cell_nodes(mesh)]
    np.testing.assert_allclose(x, hats @ x[:, : hats.shape[1]], atol=1e-6)


CASES = [
    case
    for writer, suffixes in WRITERS.items()
    for case in itertools.product([writer], suffixes, SCRIPTS, ORDERS)
    if is_written_whole(*case)
]
# Each of these was once read wrongly or refused.
KNOWN_TRAPS = [
    (by_gmsh, ".bdf", "mixed solid", "serendipity"),
    (by_gmsh, ".unv", "hexahedra", "quadratic"),
    (by_gmsh, ".med", "hexahedra", "quadratic"),
    (by_gmsh, ".inp", "hexahedra", "serendipity"),
    (by_gmsh, ".msh", "pyramids", "quadratic"),
    (by_gmsh, ".vtk", "quadrilaterals", "cubic"),
    (by_meshio, ".inp", "triangles", "quadratic"),
    (by_vtk, ".exo", "mixed solid", "serendipity"),
]


def sample():
    if os.environ.get("HYBRIDFE_ALL_WRITERS"):
        return CASES
    random = np.random.default_rng(0)
    own_cases = ([case for case in CASES if case[0] is writer] for writer in WRITERS)
    return KNOWN_TRAPS + [own[n] for own in own_cases for n in random.choice(len(own), 5, False)]


@pytest.mark.parametrize(("writer", "suffix", "cells", "order"), sample())
def test_a_mesh_comes_back_or_is_refused_with_a_remedy(tmp_path, writer, suffix, cells, order):
    if refusal := check(tmp_path, writer, suffix, cells, order):
        assert may_be_refused(writer, suffix, cells, order), refusal
        assert ".msh" in refusal or "order 1" in refusal, refusal
