"""I-deas universal files. gmsh reads them, and skips without a word what it does not know."""

import re
from collections import Counter
from pathlib import Path

from hybridfe.mesh.readers.child import read_in_child
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents
from hybridfe.mesh.readers.text import decode, encode
from hybridfe.runtime.errors import InputError

# The format's numbers for the types of element, by their dimension. 312 is Salome's pyramid.
_TYPES = {1: range(11, 33), 2: range(41, 97), 3: [*range(101, 122), 312]}
_REMEDY = "Save the mesh as .msh, or with order 1"


def contents_of(
    data: bytes, encoding: str | None, scratch: Path, max_time: float | None
) -> Contents:
    """Read a file, and check that none of its cells or of their nodes was left out."""
    text = decode(data, encoding)
    if text.split()[-1] != "-1":
        raise InputError("it is cut off: its last data set has no end")
    source = scratch / "mesh.unv"
    source.write_bytes(encode(text))
    try:
        contents = Contents(**read_in_child("gmsh", source, scratch, max_time))
    except InputError as error:
        raise InputError(f"{error}. {_REMEDY}") from None
    listed = _listed_nodes(text)
    dim = max(listed, default=0)
    found = sum(rows.size for shape, rows in contents.blocks if DIMENSIONS.get(shape) == dim)
    if found < listed[dim]:
        raise InputError(f"gmsh does not know all of its elements, or all their nodes. {_REMEDY}")
    return contents


def _listed_nodes(text: str) -> Counter[int]:
    """Return, for each dimension, the number of nodes that the file's elements list in all."""
    counts: Counter[int] = Counter()
    for section in re.findall(r"(?ms)^\s*-1\s+2412\s*$(.*?)^\s*-1\s*$", text):
        numbers = list(map(int, section.split()))
        start = 0
        while start < len(numbers):
            _, kind, _, _, _, nodes = numbers[start : start + 6]
            dim = next((dim for dim, kinds in _TYPES.items() if kind in kinds), 0)
            counts[dim] += nodes * (dim > 0)
            start += 6 + 3 * (dim == 1) + max(nodes, 0)  # a beam has a line for its section
    return counts
