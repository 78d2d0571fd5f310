"""Nastran and I-deas files. gmsh reads them, and skips without a word what it does not know."""

import re
from pathlib import Path

from hybridfe.errors import InputError
from hybridfe.mesh.readers.child import read_in_child
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents
from hybridfe.mesh.readers.text import decode, encode

# Each suffix, and the one by which gmsh knows the format.
SUFFIXES = {".bdf": ".bdf", ".nas": ".bdf", ".unv": ".unv"}
# How Nastran's cards of plane and of solid elements begin.
_CARDS = {2: "CTRIA|CQUAD|CSHEAR|CPLST", 3: "CTETRA|CPENTA|CHEXA|CPYRA"}
_REMEDY = "Save the mesh as .msh, or with order 1"


def contents_of(
    data: bytes, suffix: str, encoding: str | None, scratch: Path, max_time: float | None
) -> Contents:
    """Read a deck, and check that nothing of its mesh was left out."""
    text = decode(data, encoding)
    source = scratch / f"deck{SUFFIXES[suffix]}"
    if source.suffix == ".bdf":
        _require_plain(text)
    elif text.split()[-1] != "-1":
        raise InputError("it is cut off: its last data set has no end")
    source.write_bytes(encode(text))
    try:
        contents = Contents(**read_in_child("gmsh", source, scratch, max_time))
    except InputError as error:
        raise InputError(f"{error}. {_REMEDY}") from None
    counts = {dim: len(re.findall(f"(?im)^(?:{cards})", text)) for dim, cards in _CARDS.items()}
    dim = 3 if counts[3] else 2
    found = sum(len(rows) for shape, rows in contents.blocks if DIMENSIONS.get(shape) == dim)
    if source.suffix == ".bdf" and found < counts[dim]:
        raise InputError(f"gmsh knows only {found} of its {counts[dim]} elements. {_REMEDY}")
    return contents


def _require_plain(text: str) -> None:
    """Refuse a Nastran file whose nodes are elsewhere, or in coordinate systems of their own."""
    if re.search(r"(?im)^INCLUDE", text):
        raise InputError("INCLUDE is not supported: write the whole model into one file")
    for card in re.findall(r"(?im)^(?:GRID|GRDSET)\b.*", text):
        width = 16 if "*" in card[:8] else 8
        system = card.split(",")[2] if "," in card else card[8 + width : 8 + 2 * width]
        if system.strip() not in ("", "0"):
            raise InputError(
                "nodes in a local coordinate system are not supported: use the basic one"
            )
