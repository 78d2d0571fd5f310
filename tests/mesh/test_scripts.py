"""A .geo script gives the mesh that gmsh would save, and can do nothing to our process."""

import signal

import numpy as np
import pytest
from helpers import python, size_of, written

import hybridfe as hf

PLATE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, width, 1}; Mesh.MeshSizeMax = 0.5;\n'


@pytest.mark.ranks
def test_groups_scaling_includes_and_exit(folder):
    written(folder / "common" / "sizes.geo", 'width = 3; // "Exit;"\r\n'.encode("utf-16"))
    written(folder / "common" / "scale.geo", "Mesh.ScalingFactor = 0.1;\n")
    script = f"""// at 20 °C
        width = 1; Include "../common/sizes.geo"; Include StrCat("../common/", "scale.geo");
        {PLATE} Rectangle(2) = {{0.3, 0.3, 0, 0.4, 0.4}};
        BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}};}};
        Physical Surface("Exit;") = {{3}}; Mesh 2; Save "plate.msh"; Exit; Delete All;"""
    path = written(folder / "parts" / "plate.geo", script.encode("cp1252"))
    assert size_of(hf.read_mesh(path), "Exit;") == pytest.approx(0.01 * (3 - 0.16), rel=1e-12)
    assert path.read_bytes() == script.encode("cp1252")


def test_a_script_with_groups_of_facets_alone_keeps_its_cells(tmp_path):
    text = f'width = 2; {PLATE} Physical Curve("top") = {{3}}; Mesh 1;'
    domain = hf.read_mesh(written(tmp_path / "plate.geo", text))
    assert [size_of(domain), size_of(domain, "top", True)] == pytest.approx([2, 2])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("For i In {0:1e15}\nEndFor\n", "time limit of 0.3 s"),
        ("Exit 3;\n", "exit status 3"),
        (f'width = 2; Merge "gone.geo"; {PLATE}', "Unable to open file.*gone.geo"),
        ("width = 2;\n", "draws nothing"),
    ],
)
def test_scripts_that_give_no_mesh(folder, text, cause):
    with pytest.raises(hf.InputError, match=cause):
        hf.read_mesh(written(folder / "bad.geo", text), max_time=0.3 if "time" in cause else 60)


def test_the_users_session_stays_as_it_was(tmp_path):
    import gmsh

    path = written(tmp_path / "plate.geo", f"Delete All; width = 2; {PLATE}")
    handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)}
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.05)
        assert len(hf.read_mesh(path).mesh.geometry.x) < 100
        assert gmsh.model.getCurrent() == "mine" and len(gmsh.model.getEntities()) == 3
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 0.05
    finally:
        gmsh.finalize()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def test_signal_handlers_outlive_the_gallerys_use_of_gmsh():
    program = """if True:
        import signal
        from hybridfe.mesh.readers.gmsh_model import gmsh_model
        signal.signal(signal.SIGTERM, lambda *_: print("handled"))
        with gmsh_model():
            pass
        signal.raise_signal(signal.SIGTERM)"""
    assert python("-c", program).split() == ["handled"]


def test_a_binary_file_that_claims_huge_sizes_is_refused(tmp_path):
    head = b"$MeshFormat\n4.1 1 8\n\1\0\0\0\n$EndMeshFormat\n$Nodes\n"
    sizes = np.array([1, 10**9, 1, 10**9], np.int64).tobytes()
    block = np.array([2, 1, 0], np.int32).tobytes() + np.int64(10**9).tobytes()
    data = head + sizes + block + b"\n$EndNodes\n$Elements\n\n$EndElements\n"
    with pytest.raises(hf.InputError, match="gmsh"):
        hf.read_mesh(written(tmp_path / "huge.msh", data))
