"""Mesh files in, a `Domain` out."""

import tempfile
from numbers import Real
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
from mpi4py import MPI

from hybridfe.errors import InputError
from hybridfe.mesh.cells import cells_of
from hybridfe.mesh.domain import Domain
from hybridfe.mesh.inspection import inspect
from hybridfe.mesh.readers import abaqus, converted, geo, msh, xdmf
from hybridfe.mesh.readers.child import read_in_child
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents, raw_mesh, renumbered
from hybridfe.mesh.readers.distribute import RawMesh, distribute
from hybridfe.mesh.readers.text import read_bytes
from hybridfe.parallel import HOST, on_root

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


def _contents(path: Path, encoding: str | None, max_time: float | None) -> Contents:
    suffix = path.suffix.lower()
    data = read_bytes(path)
    if not data.strip():
        raise InputError("the file is empty")
    if suffix in (".xdmf", ".xmf"):
        return xdmf.contents_of(path, data, encoding)
    if suffix == ".inp":
        return abaqus.contents_of(path, data, encoding)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if suffix in converted.SUFFIXES:
            return converted.contents_of(data, suffix, encoding, scratch, max_time)
        if suffix == ".geo":
            source = geo.runnable(path, encoding, scratch / "mirror")
        elif suffix in (".msh", ".msh2", ".msh4"):
            # A private copy also keeps gmsh from running an options file that lies beside the mesh.
            source = scratch / "mesh.msh"
            source.write_bytes(msh.normalized(data, encoding))
        else:
            known = ", ".join(converted.SUFFIXES)
            raise InputError(f"the formats are .msh, .geo, .xdmf, .inp, {known}")
        try:
            return Contents(**read_in_child("gmsh", source, scratch, max_time))
        except InputError as error:
            raise InputError(str(error).replace(str(scratch / "mirror"), "")) from None


def _add_facets(contents: Contents, other: Contents) -> None:
    """The groups of facets of a second file take the place of the first's."""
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
    encoding: str | None = None,
    facets: str | PathLike[str] | None = None,
    max_time: float | None = 300.0,
) -> Domain:
    """Read a mesh with its groups, distribute it, and check it. Collective.

    Args:
        path: A gmsh mesh (.msh, format 2.2 or 4.1, text or binary), a gmsh script (.geo, which is
            run and meshed), or an XDMF, Abaqus (.inp), VTK (.vtu), Medit (.mesh) or MED file.
        comm: The communicator. Rank 0 reads the file.
        encoding: Of a text file whose names are not in UTF-8, if it has no byte-order mark.
        facets: A second file with the tagged facets, as meshio's users write one.
        max_time: Seconds for gmsh or meshio, which run in a child process; None for no limit.
    """
    if not (max_time is None or (isinstance(max_time, Real) and 0 < max_time < np.inf)):
        raise InputError(f"max_time must be a number > 0, or None, not {max_time!r}")

    def read() -> RawMesh:
        current = path
        try:
            with np.errstate(all="ignore"):
                contents = _contents(Path(path), encoding, max_time)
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
    inspect(cells_of(domain.mesh, HOST))
    return domain
