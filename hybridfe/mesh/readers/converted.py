"""The formats that meshio reads for us: VTK's, Medit's and MED."""

import re
from pathlib import Path

import numpy as np

from hybridfe.mesh.readers.child import read_in_child
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents, Group, groups_of, shape_of
from hybridfe.mesh.readers.text import as_xml, decode, encode

SUFFIXES = (".vtu", ".mesh", ".meshb", ".med")


def _normalized(data: bytes, suffix: str, encoding: str | None) -> bytes:
    """Text as meshio needs it. What holds raw numbers stays as it is."""
    if suffix == ".vtu" and not re.search(rb"<AppendedData\s+encoding=.raw", data):
        return as_xml(data, encoding).encode()
    if suffix == ".mesh":
        lines = encode(decode(data, encoding)).decode(errors="replace").split("\n")
        return "".join(f"{line.strip()}\n" for line in lines if line.strip()).encode()
    return data


def contents_of(
    data: bytes, suffix: str, encoding: str | None, scratch: Path, max_time: float | None
) -> Contents:
    source = scratch / f"mesh{suffix}"
    source.write_bytes(_normalized(data, suffix, encoding))
    found = read_in_child("meshio", source, scratch, max_time)
    names = {tuple(np.ravel(pair).tolist()): name for name, pair in found["names"].items()}
    contents = Contents(found["x"], [], [], node_sets=found["node_sets"])
    for kind, rows, arrays, sets in found["blocks"]:
        shape = shape_of(kind)
        contents.blocks.append((shape, rows))
        for group in groups_of(shape, rows, arrays):
            name = names.get((group.tag, DIMENSIONS[shape]), "")
            contents.groups.append(group._replace(name=name))
        contents.groups += [Group(shape, rows[own], None, name) for name, own in sets.items()]
    return contents
