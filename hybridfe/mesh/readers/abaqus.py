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

from hybridfe.errors import InputError
from hybridfe.mesh.readers.contents import Contents, Group
from hybridfe.mesh.readers.text import decode, read_bytes

# A type's family, with the number of its nodes as the group; and the shape for each number.
_FAMILIES = {
    r"(?:D?C|DCC|AC|EMC)3D(\d+)": {
        **dict.fromkeys([4, 10], "tetrahedron"),
        **dict.fromkeys([8, 20], "hexahedron"),
        **dict.fromkeys([6, 15], "prism"),
        5: "pyramid",
    },
    r"(?:T[23]D|D?CC?1D|R2D)(\d)": dict.fromkeys([2, 3], "interval"),
    r"(?:CPS|CPEG?|D?CG?AX|ACAX|(?:DCC?|AC|EMC)2D|D?S|STRI|(?:SF)?M3D|R3D)(\d)": {
        **dict.fromkeys([3, 6], "triangle"),
        **dict.fromkeys([4, 8, 9], "quadrilateral"),
    },
}
_BEAMS = {"B21": "T2D2", "B31": "T3D2", "B22": "T2D3", "B32": "T3D3"}
# The shape and the vertices of the faces S1, S2, ...
_FACES = {
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
# These move, add or tie nodes.
_REFUSED = {"SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_FLATTEN = "write the model as one merged part in its final position, with all its nodes listed"
MOST_NESTED_INCLUDES = 10


class _Card(NamedTuple):
    """A keyword with its options, and its data lines as lists of fields."""

    keyword: str
    options: dict[str, str]
    lines: list[list[str]]


def _lines(path: Path, data: bytes, encoding: str | None, depth: int = 0) -> Iterator[str]:
    """Without comments, and with those of the included files."""
    for line in map(str.strip, decode(data, encoding).split("\n")):
        if included := re.match(r"(?i)\*\s*include\s*,\s*input\s*=(.*)", line):
            if depth == MOST_NESTED_INCLUDES:
                raise InputError("its files include each other")
            other = path.parent / included[1].strip(' "')
            if not other.is_file():
                raise InputError(f"the file {other.name} that it includes is missing")
            yield from _lines(other, read_bytes(other), encoding, depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(lines: Iterator[str]) -> list[_Card]:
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

    def add(self, name: str | None, numbers: list[int]) -> None:
        if name:
            name = self.spellings.setdefault(name.upper(), name)
            self.members[name] = sorted({*self.members.get(name, ()), *numbers})

    def named(self, word: str) -> list[int]:
        """A number or a set, maybe after the name of its instance."""
        for each in word, word.partition(".")[2]:
            if each.isdigit():
                return [int(each)]
            if each.upper() in self.spellings:
                return self.members[self.spellings[each.upper()]]
        raise InputError(f"it names the set {word!r} before it defines it")

    def listed(self, card: _Card) -> list[int]:
        if "GENERATE" not in card.options:
            return [n for line in card.lines for word in line if word for n in self.named(word)]
        runs = [range(int(a), int(b) + 1, *map(int, step)) for a, b, *step in card.lines]
        return [number for number in self.numbers if any(number in run for run in runs)]


def _elements(card: _Card) -> tuple[str, np.ndarray]:
    """Their shape, and the number and the nodes of each."""
    kind = card.options["TYPE"].upper()
    for pattern, shapes in _FAMILIES.items():
        found = re.match(pattern, _BEAMS.get(kind[:3], kind))
        if found and (nodes := int(found[1])) in shapes:
            numbers = [int(word) for line in card.lines for word in line]
            table = np.array(numbers, dtype=np.int64).reshape(-1, 1 + nodes)
            if shapes[nodes] == "interval" and nodes == 3:  # the middle node comes second
                table = table[:, [0, 1, 3, 2]]
            return shapes[nodes], table
    raise InputError(f"elements of type {kind} are not supported: use solid or plane ones")


def _require_plain(cards: list[_Card]) -> None:
    keywords = [card.keyword for card in cards]
    if refused := _REFUSED.intersection(card.keyword for card in cards if card.lines):
        raise InputError(f"*{min(refused)} is not supported: {_FLATTEN}")
    moved = any(card.lines for card in cards if card.keyword == "INSTANCE")
    if moved or max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError(f"its assembly has several or moved instances: {_FLATTEN}")


def contents_of(path: Path, data: bytes, encoding: str | None) -> Contents:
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
        if outside and keyword != "SURFACE" and "INSTANCE" not in options:
            continue
        if keyword == "NODE":
            if options.get("SYSTEM", "R").upper() != "R" or "INPUT" in options:
                raise InputError(f"*NODE with SYSTEM or INPUT is not supported: {_FLATTEN}")
            nodes.numbers += (numbers := [int(line[0]) for line in lines])
            nodes.add(options.get("NSET"), numbers)
            points += [[*map(_coordinate, line[1:]), 0, 0, 0][:3] for line in lines]
        elif keyword == "ELEMENT":
            tables.append(_elements(card))
            elements.numbers += (numbers := tables[-1][1][:, 0].tolist())
            elements.add(options.get("ELSET"), numbers)
        elif keyword in ("NSET", "ELSET"):
            sets = nodes if keyword == "NSET" else elements
            sets.add(options[keyword], sets.listed(card))
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            sides = [line for line in lines if re.fullmatch(r"[Ss][1-6]", line[-1])]
            faces += [(options["NAME"], elements.named(a), int(b[1]) - 1) for a, b in sides]
    return _contents(np.array(points, dtype=float), nodes, elements, tables, faces)


def _coordinate(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)


def _contents(
    x: np.ndarray,
    nodes: _Sets,
    elements: _Sets,
    tables: list[tuple[str, np.ndarray]],
    faces: list[tuple[str, list[int], int]],
) -> Contents:
    """From the file's numbers to rows of `x`. Abaqus's own sets begin with an underscore."""
    if len(set(nodes.numbers)) < len(nodes.numbers):
        raise InputError(f"two of its nodes have the same number: {_FLATTEN}")
    row_of = np.vectorize({n: row for row, n in enumerate(nodes.numbers)}.get, [np.int64])
    contents = Contents(x, [], [])
    for shape, table in tables:
        rows = row_of(table[:, 1:], len(x))
        contents.blocks.append((shape, rows))
        for name, own in elements.members.items():
            if not name.startswith("_"):
                contents.groups.append(Group(shape, rows[np.isin(table[:, 0], own)], None, name))
        for name, own, side in faces:
            if len(chosen := rows[np.isin(table[:, 0], own)]):
                facet, vertices = _FACES[shape]
                contents.groups.append(Group(facet, chosen[:, vertices[side]], None, name))
    contents.node_sets = {name: row_of(own, -1) for name, own in nodes.members.items()}
    return contents
