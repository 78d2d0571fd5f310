"""Meshes as gmsh, editors and DOLFINx really save them."""

import codecs

import numpy as np
import pytest
import ufl
from dolfinx import io
from helpers import ROOT, WORLD
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.mesh.readers.gmsh_model import gmsh_model

LAYERS = ROOT / "meshes" / "layers.msh"


SOURCE = LAYERS.with_suffix(".geo").read_text()


def assert_two_layers(domain, glass="glass", copper="copper", bottom="bottom", top="top"):
    u, v, _ = arguments(domain.mesh)
    a = 1.38 * laplace(u, v) * domain.dx(glass) + 400 * laplace(u, v) * domain.dx(copper)
    solution = hf.solve(
        hf.Problem(a, 200 * v * domain.ds(top), [hf.Dirichlet(293.15, domain.facets(bottom))])
    )
    points = np.random.default_rng(0).random((20, 2))
    y = points[:, 1]
    exact = 293.15 + 200 * (np.minimum(y, 0.4) / 1.38 + np.maximum(y - 0.4, 0) / 400)
    np.testing.assert_allclose(solution(points), exact, rtol=0, atol=1e-8)


def meshed(folder, source, **options):
    (folder / "mesh.geo").write_text(source, encoding="utf-8")
    with gmsh_model() as gmsh:
        gmsh.merge(str(folder / "mesh.geo"))
        gmsh.model.mesh.generate(2)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(str(folder / "mesh.msh"))
    return folder / "mesh.msh"


@pytest.mark.parametrize("path", [LAYERS, LAYERS.with_suffix(".geo")])
def test_two_layers(path):
    assert_two_layers(hf.read_mesh(path))


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_formats_with_overlapping_groups_stray_points_and_accents(tmp_path, version, binary):
    source = SOURCE.replace('"glass"', '"verre trempé"') + (
        'Physical Surface("all") = {1, 2}; Physical Curve("outside") = {1:6};\n'
        'Point(20) = {5, 5, 3}; Physical Point("stray") = {20};\n'
    )
    domain = hf.read_mesh(meshed(tmp_path, source, MshFileVersion=version, Binary=binary))
    assert_two_layers(domain, glass="verre trempé")
    assert (
        len(domain.cells("all"))
        == len(domain.cells(["verre trempé", "copper"]))
        == hf.read_mesh(LAYERS).mesh.topology.index_map(2).size_global
    )
    assert set(domain.cell_tags.values) == {1, 2}
    np.testing.assert_array_equal(domain.facets("outside"), domain.facets())


@pytest.mark.parametrize("groups", ["", 'Physical Surface("half") = {1};'])
def test_untagged_cells_and_a_raised_plane(tmp_path, groups):
    source = (
        SOURCE[: SOURCE.index("Physical")].replace(", 0, size}", ", 2.5, size}") + groups + "\n"
    )
    mesh = hf.read_mesh(meshed(tmp_path, source, SaveAll=1)).mesh
    case = poisson(mesh, lambda x: x[0] * x[1])
    assert hf.solve(case.problem).integrate() == pytest.approx(0.25, abs=1e-9)


def test_a_dolfinx_mesh_with_three_coordinates():
    from hybridfe.mesh import compat

    flat = hf.read_mesh(LAYERS).mesh
    mesh = compat.create_mesh(
        WORLD,
        compat.cell_nodes(flat).astype(np.int64),
        flat.geometry.x + [0, 0, 2],
        flat.basix_cell(),
    )
    case = poisson(mesh, lambda x: x[0] ** 2 * x[1])
    solution = hf.solve(case.problem)
    np.testing.assert_allclose(solution.gradient([0.5, 0.2, 2]), [[0.2, 0.25, 0]], atol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.rstrip().encode("utf-32"),
    ],
)
def test_text_saved_again(tmp_path, change):
    (path := tmp_path / "again.msh").write_bytes(
        change(LAYERS.read_text().replace("glass", "émail"))
    )
    assert_two_layers(hf.read_mesh(path), glass="émail")


def test_a_code_page_is_named_not_guessed(tmp_path):
    (path := tmp_path / "latin.msh").write_bytes(
        LAYERS.read_text().replace("glass", "émail").encode("cp1252")
    )
    with pytest.raises(hf.InputError, match="name '.mail' is not UTF-8.*ambiguous"):
        hf.read_mesh(path)
    assert_two_layers(hf.read_mesh(path, encoding="cp1252"), glass="émail")


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf(tmp_path, encoding):
    domain = hf.read_mesh(LAYERS)
    domain.cell_tags.name, domain.facet_tags.name = "cells", "facets"
    with io.XDMFFile(WORLD, tmp_path / "mesh.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain.mesh)
        for tags in (domain.cell_tags, domain.facet_tags):
            file.write_meshtags(tags, domain.mesh.geometry)
    assert_two_layers(hf.read_mesh(tmp_path / "mesh.xdmf"), 1, 2, 3, 4)


def test_second_order_quadrilaterals_keep_their_curve(tmp_path):
    (path := tmp_path / "disk.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.6;\n'
        "Mesh.SubdivisionAlgorithm = 1; Mesh.ElementOrder = 2;\n"
    )
    case = poisson(hf.read_mesh(path).mesh, lambda x: ufl.exp(x[0] * x[1]))
    solution = hf.solve(case.problem, tol=1e-6)
    assert solution.integrate(lambda u: 1.0) == pytest.approx(np.pi, abs=1e-3)
    assert solution.errors(case.exact).h1 < 1e-6


@given(share=st.floats(0, 0.99), binary=st.integers(0, 1))
def test_a_cut_off_file_is_refused(tmp_path_factory, share, binary):
    path = meshed(tmp_path_factory.mktemp("cut"), SOURCE, Binary=binary)
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(hf.InputError, match="empty|cut off|not a gmsh mesh"):
        hf.read_mesh(path)


def test_refusals(tmp_path):
    with pytest.raises(hf.InputError, match="missing.msh: No such file"):
        hf.read_mesh(tmp_path / "missing.msh")
    with pytest.raises(hf.InputError, match="mixed cell types"):
        hf.read_mesh(meshed(tmp_path, SOURCE + "Recombine Surface{1}; Mesh.ElementOrder = 3;\n"))
    with pytest.raises(
        hf.InputError, match=r"no cell group 'steel'; it has 'glass' \(1\), 'copper' \(2\)"
    ):
        hf.read_mesh(LAYERS).dx("steel")
    (path := tmp_path / "comma.msh").write_text(LAYERS.read_text().replace("0.4", "0,4"))
    with pytest.raises(hf.InputError, match="decimal comma"):
        hf.read_mesh(path)
    (path := tmp_path / "broken.geo").write_text("Point(1) = {0, 0;\n")
    with pytest.raises(hf.InputError, match="gmsh reports"):
        hf.read_mesh(path)


def test_generators_and_an_open_gmsh_session():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        graded, plain = meshes.l_shape(corner_size=0.02).mesh, meshes.l_shape().mesh
        assert gmsh.model.getCurrent() == "mine"
    finally:
        gmsh.finalize()
    assert len(graded.geometry.x) > 2 * len(plain.geometry.x)


def test_a_broken_script_does_not_spoil_the_next_one(tmp_path):
    (tmp_path / "typo.geo").write_text("Point(1) = {0, 0 0};\n" + SOURCE)
    with pytest.raises(hf.InputError, match="line 1: syntax error"):
        hf.read_mesh(tmp_path / "typo.geo")
    assert_two_layers(hf.read_mesh(LAYERS.with_suffix(".geo")))
