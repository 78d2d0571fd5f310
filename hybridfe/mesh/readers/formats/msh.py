"""Making a .msh file safe for gmsh, which silently misreads some damaged or re-encoded ones."""

import re

from hybridfe.mesh.readers.text import decode, encode
from hybridfe.runtime.errors import InputError


def _check_numbers(section: str, body: str) -> None:
    """Refuse a section that holds anything but numbers, or other lines than its header counts."""
    if odd := re.search(r"[^0-9eE+\-.\s]+|[^\x00-\x7f]", body):
        raise InputError(
            f"its ${section} section holds {odd.group()!r} where a number should be "
            "(NaN, or a decimal comma?)"
        )
    header, *lines = body.strip().split("\n") if body.strip() else [""]
    counts = [int(word) if word.isdigit() else -1 for word in header.split()] or [-1]
    # Format 2 has a line for each item. Format 4.1 adds one for each block, and two for each node.
    expected = counts[0]
    if len(counts) > 1:
        expected += counts[1] * (1 + (section == "Nodes" and len(counts) == 4))
    if len(lines) != expected:
        raise InputError(
            f"it is cut off or damaged: ${section} has {len(lines)} lines, not {expected}"
        )


def normalized(data: bytes, encoding: str | None) -> bytes:
    """Return the file as gmsh would have written it, or refuse it if it is damaged."""
    binary = re.match(rb"\$MeshFormat\s+[\d.]+ 1 ", data)
    if not binary:
        lines = (line.strip() for line in decode(data, encoding).split("\n"))
        data = encode("".join(f"{line}\n" for line in lines if line))
    # gmsh would run anything else as a script.
    if not re.match(rb"\$(MeshFormat|Comments)\s", data):
        raise InputError("it is not a gmsh mesh: it does not start with $MeshFormat")
    for section in ("Nodes", "Elements"):
        name = rf"(?:Parametric)?{section}"
        found = re.search(rf"\${name}\r?\n(.*?)\$End{name}".encode(), data, re.DOTALL)
        if found is None:
            raise InputError(f"it is cut off, or has no complete ${section} section")
        if not binary:
            _check_numbers(section, found.group(1).decode(errors="replace"))
    return data
