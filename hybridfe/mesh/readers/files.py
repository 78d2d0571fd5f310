"""`read_mesh`, which chooses the reader for a file's format and returns a checked `Domain`."""

import tempfile
from numbers import Real
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
from mpi4py import MPI

from hybridfe.mesh.cells import cells_of
from hybridfe.mesh.domain import Domain
from hybridfe.mesh.inspection import inspect
from hybridfe.mesh.readers.child import read_in_child
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents, renumbered
from hybridfe.mesh.readers.distribute import RawMesh, distribute
from hybridfe.mesh.readers.formats import abaqus, converted, geo, msh, nastran, unv, xdmf
from hybridfe.mesh.readers.raw import raw_mesh
from hybridfe.mesh.readers.text import decode, encode, read_bytes
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import HOST, on_root

# Each suffix of a CAD file, and the one by which the reader knows its format.
CAD_SUFFIXES = {
    ".step": ".step",
    ".stp": ".step",
    ".iges": ".iges",
    ".igs": ".iges",
    ".brep": ".brep",
}
# What parsers and NumPy raise on a file that is not what it should be.
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    OSError,
    ParseError,
    RuntimeError,
    StopIteration,
    SyntaxError,
    TypeError,
    ValueError,
)


def _contents(
    path: Path,
    encoding: str | None,
    max_time: float | None,
    exact: bool = False,
    size: float | None = None,
    name: str | None = None,
) -> Contents:
    """Read one file with the reader that its suffix calls for."""
    suffix = path.suffix.lower()
    data = read_bytes(path)
    if not data.strip():
        raise InputError("the file is empty")
    if suffix in (".xdmf", ".xmf"):
        return xdmf.contents_of(path, data, encoding)
    if suffix == ".inp":
        return abaqus.contents_of(path, data, encoding)
    if suffix in nastran.SUFFIXES:
        return nastran.contents_of(data, encoding)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if suffix in converted.SUFFIXES:
            return converted.contents_of(path, data, encoding, scratch, max_time, name)
        if suffix == ".unv":
            return unv.contents_of(data, encoding, scratch, max_time)
        if suffix == ".geo":
            source = geo.runnable(path, encoding, scratch / "mirror")
        elif suffix in (".msh", ".msh2", ".msh4"):
            # A private copy also keeps gmsh from running an options file that lies beside the mesh.
            source = scratch / "mesh.msh"
            source.write_bytes(msh.normalized(data, encoding))
        elif suffix in CAD_SUFFIXES:
            source = scratch / f"part{CAD_SUFFIXES[suffix]}"
            source.write_bytes(encode(decode(data, encoding)))
        else:
            known = ", ".join([*converted.SUFFIXES, *nastran.SUFFIXES, *CAD_SUFFIXES])
            raise InputError(f"the formats are .msh, .geo, .xdmf, .inp, .unv, {known}")
        try:
            if exact:
                return Contents(**read_in_child("cad", source, scratch, max_time, size=size))
            return Contents(**read_in_child("gmsh", source, scratch, max_time))
        except InputError as error:
            raise InputError(str(error).replace(str(scratch / "mirror"), "")) from None


def _add_facets(contents: Contents, other: Contents) -> None:
    """Replace the facet groups of `contents` by those of a second file."""
    dim = max(DIMENSIONS[shape] for shape, _ in contents.blocks)
    groups = [group for group in other.groups if DIMENSIONS[group[0]] == dim - 1]
    if not groups:
        raise InputError(f"it has no tags on entities of dimension {dim - 1}")
    contents.groups = [group for group in contents.groups if DIMENSIONS[group[0]] != dim - 1]
    contents.groups += renumbered(groups, other.x, contents.x)


def read_mesh(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    size: float | None = None,
    exact: bool = False,
    name: str | None = None,
    encoding: str | None = None,
    facets: str | PathLike[str] | None = None,
    max_time: float | None = 300.0,
) -> Domain:
    """Read a mesh with its groups, or mesh a CAD file; distribute it, and check it. Collective.

    A CAD file gets few curved cells that follow its true shape. Its solids are glued where they
    touch, and each solid and each face has a tag. STEP and IGES files come out in millimetres,
    whatever unit they were saved in. A BREP file has no unit, and keeps its numbers.

    Args:
        path: A CAD file (.step, .stp, .iges, .igs, .brep), a gmsh mesh (.msh, format 2.2 or 4.1,
            text or binary), a gmsh script (.geo, which is run and meshed), or an XDMF, Abaqus
            (.inp), Nastran (.bdf, .nas), I-deas (.unv), VTK (.vtu, .pvtu, .vtk), Exodus (.e,
            .exo), Medit (.mesh) or MED file.
        comm: The communicator. Rank 0 reads the file.
        size: The rough length of the longest cell edge, for a CAD file or with `exact`. By
            default it is chosen from the shape.
        exact: Whether a .geo script is meshed as a CAD file is, in cells that follow its true
            curves and surfaces. Otherwise it gives the mesh that gmsh would save.
        name: The name of the mesh to read from a MED file that holds several.
        encoding: The encoding of a text file that is not in UTF-8 and has no byte-order mark.
        facets: A second file with the tagged facets, as meshio's users write one.
        max_time: The seconds allowed to gmsh, VTK or meshio, which run in a child process; None
            for no limit.

    Returns:
        The distributed mesh, with its groups of cells and facets.

    Raises:
        InputError: If the file is missing or damaged, its cells overlap, its shape is open or
            cannot be meshed, or an option does not suit its format.

    Example:
        >>> from pathlib import Path
        >>> import hybridfe as hf
        >>> _ = Path("disk.geo").write_text('''
        ... SetFactory("OpenCASCADE");
        ... Disk(1) = {0, 0, 0, 1};
        ... Physical Curve("rim", 5) = {1};
        ... ''')
        >>> disk = hf.read_mesh("disk.geo", exact=True)
        >>> disk.mesh.topology.dim, disk.facet_names
        (2, {'rim': 5})
    """
    for option, value in ("max_time", max_time), ("size", size):
        if not (value is None or (isinstance(value, Real) and 0 < value < np.inf)):
            raise InputError(f"{option} must be a number > 0, or None, not {value!r}")
    suffix = Path(path).suffix.lower()
    if exact and suffix not in (".geo", *CAD_SUFFIXES):
        raise InputError(f"exact=True needs a .geo script or a CAD file: {path} has no true shape")
    if name is not None and suffix != ".med":
        raise InputError("name= chooses among the meshes of a MED file")
    exact = bool(exact) or suffix in CAD_SUFFIXES
    if size is not None and not exact:
        raise InputError("size= is for a CAD file, or for a .geo script with exact=True")

    def read() -> RawMesh:
        current = path
        try:
            with np.errstate(all="ignore"):
                contents = _contents(
                    Path(path), encoding, max_time, exact, size and float(size), name
                )
                if facets is not None:
                    current = facets
                    _add_facets(contents, _contents(Path(facets), encoding, max_time))
                    current = path
                return raw_mesh(contents, encoding)
        except InputError as error:
            raise InputError(f"cannot read the mesh {current}: {error}") from None
        except _DAMAGE as error:
            raise InputError(
                f"cannot read the mesh {current}: it is cut off or damaged ({error!r})"
            ) from None

    domain = distribute(comm, on_root(comm, read))
    inspect(cells_of(domain.mesh, HOST), glued=suffix in CAD_SUFFIXES)
    return domain
