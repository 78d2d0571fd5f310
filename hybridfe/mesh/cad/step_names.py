"""The names that a STEP file gives to its bodies and faces.

gmsh reads the names of products only, but it does read colours. So in a copy of the file, each
named body and face is painted in a colour of its own, which tells its name once it is imported.
"""

import re

type Colour = tuple[int, int, int]

_STRING = r"'((?:[^']|'')*)'"
_NAMED = re.compile(
    rf"#(\d+)\s*=\s*(MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS|ADVANCED_FACE|FACE_SURFACE)\s*\(\s*{_STRING}"
)
_PRODUCT = re.compile(rf"=\s*PRODUCT\s*\(\s*{_STRING}\s*,\s*{_STRING}")
# The file's own colours would cover ours. OpenCASCADE skips an entity that it does not know.
_STYLED = re.compile(r"(=\s*)((?:CONTEXT_DEPENDENT_)?(?:OVER_RIDING_)?STYLED_ITEM\s*\()")
# The entities from a styled item down to its colour. Each refers to the next.
_STYLE = (
    "STYLED_ITEM('',({next}),#{item})",
    "PRESENTATION_STYLE_ASSIGNMENT(({next}))",
    "SURFACE_STYLE_USAGE(.BOTH.,{next})",
    "SURFACE_SIDE_STYLE('',({next}))",
    "SURFACE_STYLE_FILL_AREA({next})",
    "FILL_AREA_STYLE('',({next}))",
    "FILL_AREA_STYLE_COLOUR('',{next})",
    "COLOUR_RGB('',{red:.6f},{green:.6f},{blue:.6f})",
)
# Each channel takes every fourth of its 256 values, and none of gmsh's default colour (0, 0, 255).
LEVELS = range(10, 250, 4)
# What programs write where the user has given no name.
_NO_NAME = re.compile(r"(?i)\s*(none|unnamed|solid|compound|shell|face|Open CASCADE \w+ .*)?\s*")


def is_name(text: str) -> bool:
    """Tell whether a text is a name that someone has given, and not a placeholder."""
    return not _NO_NAME.fullmatch(text)


def product_names(text: str) -> list[str]:
    """Return the names of a file's parts and assemblies."""
    return [_decoded(name) for pair in _PRODUCT.findall(text) for name in pair]


def painted(text: str) -> tuple[str, dict[tuple[int, Colour], str]]:
    """Return the painted file, and the name for each dimension and colour."""
    found = [
        (item, 2 + ("BREP" in kind), _decoded(name)) for item, kind, name in _NAMED.findall(text)
    ]
    found = [entry for entry in found if is_name(entry[2])]
    head, end, tail = text.rpartition("ENDSEC")
    if not (found and end):
        return text, {}
    colours: dict[tuple[int, str], Colour] = {}
    number = max(map(int, re.findall(r"#(\d+)\s*=", text)))
    lines = []
    styles = []
    for item, dim, name in found:
        red, green, blue = colours.setdefault((dim, name), _colour(len(colours)))
        styles.append(f"#{number + 1}")
        for entity in _STYLE:
            number += 1
            shares = {"red": red / 255, "green": green / 255, "blue": blue / 255}
            lines.append(
                f"#{number}={entity.format(next=f'#{number + 1}', item=item, **shares)};\n"
            )
    listed = ",\n".join(styles)
    lines.append(
        f"#{number + 1}=MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',({listed}),$);\n"
    )
    names = {(dim, colour): name for (dim, name), colour in colours.items()}
    return _STYLED.sub(r"\1UNUSED_\2", head) + "".join(lines) + end + tail, names


def _colour(number: int) -> Colour:
    """Return a distinct colour for each number."""
    base = len(LEVELS)
    return LEVELS[number % base], LEVELS[number // base % base], LEVELS[number // base**2 % base]


def _decoded(string: str) -> str:
    """Undo the escapes of ISO 10303-21."""

    def character(escape: re.Match[str]) -> str:
        if escape["wide"]:
            encoding = "utf-16-be" if escape["width"] == "2" else "utf-32-be"
            return bytes.fromhex(escape["wide"]).decode(encoding, "replace")
        if escape["byte"]:
            return chr(int(escape["byte"], 16))
        return chr(ord(escape["high"]) + 128) if escape["high"] else escape[0][0]

    escapes = (
        r"\\X(?P<width>[24])\\(?P<wide>(?:[0-9A-F]{4})+)\\X0\\|\\X\\(?P<byte>[0-9A-F]{2})"
        r"|\\S\\(?P<high>.)|''|\\\\"
    )
    return re.sub(escapes, character, string.replace("\n", ""))
