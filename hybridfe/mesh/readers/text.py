"""Decoding text files, whichever encoding and line ends an editor or a system has given them."""

import codecs
import re
from pathlib import Path

from hybridfe.runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Without a byte-order mark, the zero bytes of the first ASCII characters reveal the encoding.
_UNMARKED = (
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0[^\0]\0", "utf-16-le"),
    (rb"\0[^\0]\0[^\0]", "utf-16-be"),
)
# The colour codes that remain in text that was copied from a terminal.
_COLOURS = r"\x1b\[[\d;]*m"
_DECLARED = rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)"


def read_bytes(path: Path) -> bytes:
    """Return the bytes of a file, or raise an `InputError` if it cannot be read."""
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'strerror', error)}; check the path") from None


def decode(data: bytes, encoding: str | None) -> str:
    """Decode the bytes of a file to text with Unix line ends.

    A code page cannot be told from the bytes, so it is not guessed. Its bytes become lone
    surrogates, which matter only if they get into a name.
    """
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    marked += [name for pattern, name in _UNMARKED if re.match(pattern, data)]
    if (declared := re.match(_DECLARED, data)) and not encoding:
        # An editor leaves the declaration as it is, and this one was legible as ASCII.
        encoding = re.sub(r"(?i)utf-?(16|32).*", "utf-8", declared[1].decode())
    encoding = marked[0] if marked else encoding or "utf-8"
    try:
        text = data.decode(encoding, "surrogateescape")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        raise InputError(f"it is cut off, or is not {encoding} text") from None
    text = re.sub(_COLOURS, "", text)
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a") + "\n"


def encode(text: str) -> bytes:
    """Encode text as UTF-8, and restore the bytes of an unknown code page as they were."""
    return text.encode(errors="surrogateescape")


def legible(name: str, encoding: str | None) -> str:
    """Decode a group's name as UTF-8, or else in `encoding`. Refuse a name that is neither."""
    for each in filter(None, ("utf-8", encoding)):
        try:
            return encode(name).decode(each)
        except (UnicodeError, LookupError):
            continue
    raise InputError(
        f"the name {encode(name).decode(errors='replace')!r} is not UTF-8 text, and its code page "
        'is ambiguous: save the file as UTF-8, or name it, as in read_mesh(path, encoding="cp1252")'
    )


def as_xml(data: bytes, encoding: str | None) -> str:
    """Return an XML document as text that Python's parser accepts, whatever its encoding was."""
    text = re.sub(r"(?s)\A\s*<\?xml[^>]*>|<!--.*?-->", "", decode(data, encoding))
    return encode(text).decode(errors="replace")
