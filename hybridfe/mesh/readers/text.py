"""Making a .msh file safe for gmsh, which silently misreads some damaged or re-encoded ones."""

import codecs
import re

from hybridfe.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (b"$\0", "utf-16-le"),
    (b"\0$", "utf-16-be"),
)


def decode(data: bytes, encoding: str | None) -> str:
    """Text with Unix line ends. A code page cannot be told from the bytes, so it is not guessed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not {error.encoding} text: save the file as UTF-8, or name its "
            'encoding, as in read_mesh(path, encoding="cp1252")'
        ) from None
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a") + "\n"


def _check_numbers(section: str, body: str) -> None:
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
    """The file as gmsh would have written it."""
    binary = re.match(rb"\$MeshFormat\s+[\d.]+ 1 ", data)
    if not binary:
        lines = (line.strip() for line in decode(data, encoding).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    # gmsh would run anything else as a script.
    if not re.match(rb"\$(MeshFormat|Comments)\s", data):
        raise InputError("it is not a gmsh mesh: it does not start with $MeshFormat")
    for section in ("Nodes", "Elements"):
        name = rf"(?:Parametric)?{section}"
        found = re.search(rf"\${name}\r?\n(.*?)\$End{name}".encode(), data, re.DOTALL)
        if found is None:
            raise InputError(f"it is cut off, or has no complete ${section} section")
        if not binary:
            _check_numbers(section, found.group(1).decode())
    return data
