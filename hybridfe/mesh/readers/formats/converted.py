"""The formats that VTK or meshio reads for us: VTK's own, Exodus, Medit's and MED."""

import re
from pathlib import Path

import numpy as np

from hybridfe.mesh.readers.child import read_in_child
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents, Group, groups_of, shape_of
from hybridfe.mesh.readers.text import as_xml, decode, encode

_OF_VTK = (".vtu", ".pvtu", ".vtk")
_OF_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
SUFFIXES = (*_OF_VTK, *_OF_EXODUS, ".mesh", ".meshb", ".med")


def _normalized(data: bytes, suffix: str, encoding: str | None) -> bytes:
    """Return text as the library needs it. What holds raw numbers stays as it is."""
    if suffix == ".vtu" and not re.search(rb"<AppendedData\s+encoding=.raw", data):
        return as_xml(data, encoding).encode()
    if suffix == ".mesh" or (suffix == ".vtk" and not re.search(rb"\nBINARY\s", data[:400])):
        lines = encode(decode(data, encoding)).decode(errors="replace").split("\n")
        kept = (line for n, line in enumerate(lines) if line.strip() or (suffix, n) == (".vtk", 1))
        return "".join(f"{line.strip()}\n" for line in kept).encode()
    return data


def contents_of(
    path: Path,
    data: bytes,
    encoding: str | None,
    scratch: Path,
    max_time: float | None,
    name: str | None,
) -> Contents:
    """Read a file's `data` in a child process. `name` chooses among the meshes of a MED file."""
    suffix = path.suffix.lower()
    source = path  # a .pvtu file finds its pieces beside it
    if suffix != ".pvtu":
        source = scratch / f"mesh{suffix}"
        source.write_bytes(_normalized(data, suffix, encoding))
    if suffix in _OF_VTK:
        found = read_in_child("vtk", source, scratch, max_time)
    elif suffix in _OF_EXODUS:
        found = read_in_child("exodus", source, scratch, max_time)
    else:
        found = read_in_child("meshio", source, scratch, max_time, name=name)
    names = {tuple(np.ravel(pair).tolist()): name for name, pair in found["names"]}
    contents = Contents(found["x"], [], [], node_sets=found["node_sets"])
    for kind, rows, arrays, sets in found["blocks"]:
        shape = shape_of(kind)
        contents.blocks.append((shape, rows))
        for group in groups_of(shape, rows, arrays):
            given = names.get((group.tag, DIMENSIONS[shape]), "")
            contents.groups.append(group._replace(name=given))
        contents.groups += [Group(shape, rows[own], None, name) for name, own in sets.items()]
    return contents
