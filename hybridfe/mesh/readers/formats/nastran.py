"""Nastran bulk data: its grid points, and its elements with their properties as tags.

gmsh's reader drops the midside nodes of bricks and wedges without a word, and skips the cards that
it does not know. meshio's skips them too.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hybridfe.mesh.readers.contents import DIMENSIONS, Contents, groups_of
from hybridfe.mesh.readers.text import decode
from hybridfe.runtime.errors import InputError

SUFFIXES = (".bdf", ".nas", ".dat", ".fem")
# The cards of elements, with their shape and their most nodes. A solid's card ends with its nodes.
_ELEMENTS = {
    "CROD|CBAR|CBEAM|CTUBE": ("interval", 2),
    "CTRIA[3R]|CPLST[NS]3": ("triangle", 3),
    "CTRIA6|CPLST[NS]6": ("triangle", 6),
    "CQUAD[4R]|CSHEAR|CPLST[NS]4": ("quadrilateral", 4),
    "CQUAD8|CPLST[NS]8": ("quadrilateral", 8),
    "CQUAD9?": ("quadrilateral", 9),
    "CTETRA": ("tetrahedron", None),
    "CHEXA": ("hexahedron", None),
    "CPENTA": ("prism", None),
    "CPYRAM?": ("pyramid", None),
}
# The prefixes of other plane and solid elements, whose cards must be refused and not skipped.
_OTHER_ELEMENTS = "CTRI|CTRAX|CQUAD|CQAX|CQPS|CTPS|CTAX|CPLST|CTET|CPEN|CHEX|CIHEX|CPYR|CWEDGE"
# The cards that join nodes, and so change the structure that the elements alone describe.
_CONNECTORS = "RBE|RBAR|RROD|RSPLINE|MPC|CELAS|CBUSH|CGAP|CWELD|CFAST"
_LOCAL = "nodes in a local coordinate system are not supported: use the basic one"
# A line has a name of 8 columns, data up to column 72, and then a mark for its continuation.
NAME_COLUMNS = 8
DATA_COLUMNS = 64


def contents_of(data: bytes, encoding: str | None) -> Contents:
    """Read a deck whose elements have all their nodes in the basic coordinate system."""
    points: dict[int, list[float]] = {}
    elements: dict[tuple[str, int], list[list[int]]] = defaultdict(list)
    local = []
    connectors = set()
    for name, *fields in _cards(decode(data, encoding)):
        if name == "GRDSET" and fields[1] not in ("", "0"):
            raise InputError(_LOCAL)
        if re.match(_CONNECTORS, name):
            connectors.add(name)
        if name == "GRID":
            local += [int(fields[0])] * (fields[1] not in ("", "0"))
            point = [_real(word) for word in (*fields[2:], "", "", "")[:3]]
            if points.setdefault(int(fields[0]), point) != point:
                raise InputError(f"two of its nodes have the number {fields[0]}")
        elif element := _element(name, fields):
            shape, nodes = element
            elements[shape, len(nodes)].append([int(fields[1] or 0), *nodes])
    numbers = sorted(points)
    contents = Contents(np.array([points[number] for number in numbers]), [], [])
    row_of = np.vectorize({number: row for row, number in enumerate(numbers)}.get, [np.int64])
    for shape, width in sorted(elements, key=lambda kind: list(DIMENSIONS).index(kind[0])):
        table = np.array(sorted(elements[shape, width], key=lambda element: element[0]))
        if np.isin(table[:, 1:], local).any():
            raise InputError(_LOCAL)
        rows = row_of(table[:, 1:], len(numbers))
        contents.blocks.append((shape, rows))
        contents.groups += groups_of(shape, rows, {"property": table[:, 0]})
    if connectors:
        names = ", ".join(sorted(connectors))
        contents.remarks.append(f"the deck's {names} cards are ignored: only its mesh is read")
    return contents


def _element(name: str, fields: list[str]) -> tuple[str, list[int]] | None:
    """Return the shape and the nodes of an element's card; None for any other card."""
    for pattern, (shape, most) in _ELEMENTS.items():
        if re.fullmatch(pattern, name):
            nodes = np.trim_zeros([int(word or 0) for word in fields[2:][:most]], "b")
            if 0 in nodes:
                raise InputError(
                    f"its element {fields[0]} lacks some midside nodes: save the mesh with all of "
                    "them, or with order 1"
                )
            return shape, nodes
    if re.match(_OTHER_ELEMENTS, name):
        raise InputError(f"elements of type {name} are not supported: save the mesh as .msh")
    return None


def _cards(text: str) -> Iterator[list[str]]:
    """Yield each card of the bulk data with its continuations: its name, and then its fields."""
    if re.search(r"(?im)^\s*INCLUDE\b", text):
        raise InputError("INCLUDE is not supported: write the whole model into one file")
    *control, bulk = re.split(r"(?im)^\s*BEGIN\s+BULK.*$", text, maxsplit=1)
    bulk, *end = re.split(r"(?im)^\s*ENDDATA", bulk)
    if control and not end:
        raise InputError("it is cut off: its bulk data have no ENDDATA")
    if re.search(r"(?im)^\s*(BEGIN\b|=)", bulk):
        raise InputError(
            "superelements and replicated cards are not supported: write out the whole model"
        )
    card: list[str] = []
    for line in bulk.upper().split("\n"):
        line = line.partition("$")[0].expandtabs(NAME_COLUMNS).rstrip()
        if not line:
            continue
        name, fields = _fields(line)
        if name[:1] in "+*" and card:  # or the name is blank
            card += fields
            continue
        if card:
            yield card
        card = [name.rstrip("*_"), *fields]  # meshio ends the names of quadratic solids with _
    if card:
        yield card


def _fields(line: str) -> tuple[str, list[str]]:
    """Split a line in free, small or large fields into its name and its data, blanks included."""
    is_free = "," in line
    name = (line.partition(",")[0] if is_free else line[:NAME_COLUMNS]).strip()
    count = 4 if "*" in name else 8
    if is_free:
        words = [word.strip() for word in line.split(",")[1:]]
        # The field after the last marks a continuation, unless the line simply runs on.
        if len(words) == count + 1 and not words[-1].isdigit():
            words.pop()
        return name, words + [""] * (count - len(words))
    width = DATA_COLUMNS // count
    starts = range(NAME_COLUMNS, NAME_COLUMNS + DATA_COLUMNS, width)
    return name, [line[start : start + width].strip() for start in starts]


def _real(word: str) -> float:
    """Read a number, whose exponent may lack its letter, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0)
