"""Abaqus input files: their nodes, elements, sets and surfaces.

meshio's reader knows few of the element types and no surfaces, and mixes up the sets of a file with
several blocks of elements.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridfe.mesh.readers.blocks import FACET_SHAPES, set_labels
from hybridfe.mesh.readers.contents import Contents, Group, require_nodes
from hybridfe.mesh.readers.text import decode, read_bytes
from hybridfe.runtime.errors import InputError

# For each family of element types: a pattern that captures the number of nodes, and the shape for
# each such number.
_FAMILIES = {
    r"(?:D?C|DCC|AC|EMC)3D(\d+)": {
        **dict.fromkeys([4, 10], "tetrahedron"),
        **dict.fromkeys([8, 20, 27], "hexahedron"),
        **dict.fromkeys([6, 15, 18], "prism"),
        **dict.fromkeys([5, 13], "pyramid"),
    },
    r"(?:T[23]D|D?CC?1D|R2D)(\d)": dict.fromkeys([2, 3], "interval"),
    r"(?:CPS|CPEG?|D?CG?AX|ACAX|(?:DCC?|AC|EMC)2D|D?S|STRI|(?:SF)?M3D|R3D)(\d)": {
        **dict.fromkeys([3, 6], "triangle"),
        **dict.fromkeys([4, 8, 9], "quadrilateral"),
    },
}
# The vertices of the faces S1, S2 and so on.
_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
_SHELLS = r"D?S\d|STRI|M3D"
# The keywords that move or generate nodes or elements, which the reader cannot follow.
_REFUSED = {"SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_FLATTEN = "write the model as one merged part in its final position, with all its nodes listed"
MOST_NESTED_INCLUDES = 10


class _Card(NamedTuple):
    """A keyword with its options, and its data lines as lists of fields."""

    keyword: str
    options: dict[str, str]
    lines: list[list[str]]


class _Table(NamedTuple):
    """Elements of one `shape`, each as its number and then its nodes."""

    shape: str
    rows: np.ndarray
    is_shell: bool


class _Faces(NamedTuple):
    """A line of a surface: some elements, and their face's `label`; empty for the free faces."""

    name: str
    elements: list[int]
    label: str


def _lines(path: Path, data: bytes, encoding: str | None, depth: int = 0) -> Iterator[str]:
    """Yield the lines of a file and of the files that it includes, without comments."""
    for line in map(str.strip, decode(data, encoding).split("\n")):
        # *INCLUDE names a file of cards, and the others a file of their own data lines.
        keywords = "include|node|element|nset|elset"
        if included := re.match(
            rf'(?i)(\*\s*({keywords})\s*(?:,.*?)?),\s*input\s*=("[^"]*"|[^,]*)(.*)', line
        ):
            if included[2].upper() != "INCLUDE":
                yield included[1] + included[4]
            if depth == MOST_NESTED_INCLUDES:
                raise InputError("its files include each other")
            other = path.parent / included[3].strip(' "')
            if not other.is_file():
                raise InputError(f"the file {other.name} that it includes is missing")
            yield from _lines(other, read_bytes(other), encoding, depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(lines: Iterator[str]) -> list[_Card]:
    """Group lines into cards: each keyword line with the data lines that follow it."""
    cards = [_Card("", {}, [])]
    for line in lines:
        while line.startswith("*") and line.endswith(","):
            line += next(lines, " ")
        fields = [part.strip(' \t"') for part in re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line)]
        if line.startswith("*"):
            pairs = (part.partition("=") for part in fields[1:])
            options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
            cards.append(_Card(fields[0][1:].strip().upper(), options, []))
        else:
            cards[-1].lines.append(fields if fields[-1] else fields[:-1])
    return cards


@dataclass
class _Sets:
    """Sets of node or element numbers. Their names ignore case, and keep their first spelling."""

    numbers: list[int] = field(default_factory=list)
    members: dict[str, list[int]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    of_part: set[str] = field(default_factory=set)

    def add(self, name: str | None, numbers: list[int]) -> None:
        if name:
            name = self.spellings.setdefault(name.upper(), name)
            self.members[name] = sorted({*self.members.get(name, ()), *numbers})

    def enter_assembly(self) -> None:
        """Let the assembly's sets replace those of the part that have the same name."""
        self.of_part = set(self.spellings)

    def define(self, name: str, numbers: list[int]) -> None:
        """Add to a set. A part's set that it replaces is kept, with "part." before its name."""
        if name.upper() in self.of_part:
            self.of_part.remove(name.upper())
            spelling = self.spellings.pop(name.upper())
            self.add(f"part.{spelling}", self.members.pop(spelling))
        self.add(name, numbers)

    def named(self, word: str) -> list[int]:
        """Return the numbers that a word names: a number or a set, maybe after an instance."""
        bare = word.partition(".")[2]
        for each in word, f"part.{bare}", bare:
            if each.isdigit():
                return [int(each)]
            if each.upper() in self.spellings:
                return self.members[self.spellings[each.upper()]]
        raise InputError(f"it names the set {word!r} before it defines it")

    def listed(self, card: _Card) -> list[int]:
        """Return the numbers that a set's card lists, or generates from ranges."""
        if "GENERATE" not in card.options:
            return [n for line in card.lines for word in line if word for n in self.named(word)]
        runs = [range(int(a), int(b) + 1, *map(int, step)) for a, b, *step in card.lines]
        return [number for number in self.numbers if any(number in run for run in runs)]


def _elements(card: _Card) -> _Table:
    """Return the table of an *ELEMENT card, or refuse a type that is not supported."""
    kind = card.options["TYPE"].upper()
    # A beam's name tells its theory, and its line tells its nodes.
    is_beam = card.lines and re.match(r"B[23]\d", kind)
    family = f"T3D{len(card.lines[0]) - 1}" if is_beam else kind
    for pattern, shapes in _FAMILIES.items():
        found = re.match(pattern, family)
        if found and (nodes := int(found[1])) in shapes:
            numbers = [int(word) for line in card.lines for word in line]
            line_ends = np.cumsum([len(line) for line in card.lines])
            element_ends = np.arange(1 + nodes, len(numbers) + 1 + nodes, 1 + nodes)
            if not np.isin(element_ends, line_ends).all():
                raise InputError(
                    f"its elements of type {kind} do not have {nodes} nodes each: it is cut off, "
                    "or its writer has no name for these cells. Save the mesh as .msh"
                )
            table = np.array(numbers, dtype=np.int64).reshape(-1, 1 + nodes)
            return _Table(shapes[nodes], table, bool(re.match(_SHELLS, kind)))
    raise InputError(
        f"elements of type {kind} are not supported: use solid or plane ones of order 1 or 2, "
        "or save the mesh as .msh"
    )


def _require_plain(cards: list[_Card]) -> None:
    """Refuse a model that generates or moves nodes, or has several parts or instances."""
    keywords = [card.keyword for card in cards]
    if refused := _REFUSED.intersection(card.keyword for card in cards if card.lines):
        raise InputError(f"*{min(refused)} is not supported: {_FLATTEN}")
    moved = any(card.lines for card in cards if card.keyword == "INSTANCE")
    if moved or max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError(f"its assembly has several or moved instances: {_FLATTEN}")


def contents_of(path: Path, data: bytes, encoding: str | None) -> Contents:
    """Read the nodes, elements, sets and surfaces of an input file with a single part."""
    cards = _cards(_lines(path, data, encoding))
    _require_plain(cards)
    nodes = _Sets()
    elements = _Sets()
    points = []
    tables = []
    faces = []
    # What an assembly has beside its instance, such as a reference point, is numbered anew.
    outside = False
    for card in cards:
        keyword, options, lines = card
        outside = {"ASSEMBLY": True, "INSTANCE": False, "END INSTANCE": True}.get(keyword, outside)
        if keyword == "END INSTANCE":
            nodes.enter_assembly()
            elements.enter_assembly()
        qualified = bool(lines) and all("." in word for line in lines for word in line)
        is_set = keyword in ("NSET", "ELSET") and ("INSTANCE" in options or qualified)
        if outside and keyword != "SURFACE" and not is_set:
            continue
        if keyword == "NODE":
            if options.get("SYSTEM", "R").upper() != "R":
                raise InputError(f"*NODE with SYSTEM is not supported: {_FLATTEN}")
            nodes.numbers += (numbers := [int(line[0]) for line in lines])
            nodes.add(options.get("NSET"), numbers)
            points += [[*map(_coordinate, line[1:]), 0, 0, 0][:3] for line in lines]
        elif keyword == "ELEMENT":
            tables.append(_elements(card))
            elements.numbers += (numbers := tables[-1].rows[:, 0].tolist())
            elements.add(options.get("ELSET"), numbers)
        elif keyword == "NSET" and "ELSET" in options:
            chosen = [
                n
                for line in lines or [[options["ELSET"]]]
                for word in line
                for n in elements.named(word)
            ]
            own = [table.rows[np.isin(table.rows[:, 0], chosen), 1:].ravel() for table in tables]
            nodes.define(options["NSET"], np.concatenate(own).tolist())
        elif keyword in ("NSET", "ELSET"):
            sets = nodes if keyword == "NSET" else elements
            sets.define(options[keyword], sets.listed(card))
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            faces += [
                _Faces(options["NAME"], elements.named(a), "".join(b).upper()) for a, *b in lines
            ]
        elif keyword == "SURFACE" and options["TYPE"].upper() == "NODE":
            nodes.define(options["NAME"], [n for line in lines for n in nodes.named(line[0])])
    return _contents(np.array(points, dtype=float), nodes, elements, tables, faces)


def _coordinate(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)


def _contents(
    x: np.ndarray,
    nodes: _Sets,
    elements: _Sets,
    tables: list[_Table],
    faces: list[_Faces],
) -> Contents:
    """Build the `Contents`, with the file's node numbers turned into rows of `x`.

    Element sets that begin with an underscore are Abaqus's own, and are left out.
    """
    if len(set(nodes.numbers)) < len(nodes.numbers):
        raise InputError(f"two of its nodes have the same number: {_FLATTEN}")
    row_of = np.vectorize({n: row for row, n in enumerate(nodes.numbers)}.get, [np.int64])
    contents = Contents(x, [], [])
    unlabelled: list[Group] = []
    for shape, table, is_shell in tables:
        rows = row_of(table[:, 1:], len(x))
        if shape == "interval" and rows.shape[1] == 3:
            rows = _ends_first(rows, x)
        contents.blocks.append((shape, rows))
        for name, own in elements.members.items():
            if not name.startswith("_"):
                contents.groups.append(Group(shape, rows[np.isin(table[:, 0], own)], None, name))
        for name, own, label in faces:
            if len(chosen := rows[np.isin(table[:, 0], own)]) and shape in _FACES:
                found = _surface(name, label, _Table(shape, chosen, is_shell))
                (contents.groups if label else unlabelled).extend(found)
    for group in unlabelled:  # these are the faces that no other element has
        sides = [rows[:, side] for shape, rows in contents.blocks for side in _FACES.get(shape, ())]
        every = np.vstack([group.rows, *(s for s in sides if s.shape[1] == group.rows.shape[1])])
        mine, others = np.split(set_labels(every), [len(group.rows)])
        contents.groups.append(group._replace(rows=group.rows[np.bincount(others)[mine] == 1]))
    contents.node_sets = {name: row_of(own, -1) for name, own in nodes.members.items()}
    return contents


def _ends_first(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Put the middle node of lines last. Abaqus has it second, and meshio writes it third."""
    require_nodes(x, [rows])
    second, third = np.linalg.norm(x[rows[:, 1:]] - x[rows[:, :1]], axis=2).sum(axis=0)
    return rows[:, [0, 2, 1]] if second < third else rows


def _surface(name: str, label: str, elements: _Table) -> list[Group]:
    """Return the face with a label, or else all faces, of some elements that are rows of nodes."""
    sides = _FACES[elements.shape]
    # Abaqus calls the edges of a shell E1 and so on. CalculiX counts on from its two sides.
    labels = [f"{'E' if elements.is_shell else 'S'}{n + 1}" for n in range(len(sides))]
    if elements.is_shell:
        if label in ("SPOS", "SNEG", "S1", "S2"):
            return [Group(elements.shape, elements.rows, None, name)]
        labels += [f"S{n + 3}" for n in range(len(sides))]
    if label and label not in labels:
        raise InputError(f"the face {label} of the surface {name!r} is not supported")
    chosen = [sides[labels.index(label) % len(sides)]] if label else sides
    return [Group(FACET_SHAPES[len(side)], elements.rows[:, side], None, name) for side in chosen]
