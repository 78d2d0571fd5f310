"""Making a .geo script fit to run: in UTF-8, and with no `Exit`, which would take the mesh along.

The user's files stay as they are. Changed copies go into a mirror of their folders, in which all
else is a link, so that every relative path of a script still leads to its file.
"""

import re
from contextlib import suppress
from pathlib import Path

from hybridfe.mesh.readers.text import decode, encode, read_bytes

# Comments and strings come first, so that nothing inside them counts as a command.
_TOKENS = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | "[^"]*"
    | \b(?:Include|Merge) \s*\(?\s* "(?P<included>[^"]*)"
    | (?P<exit> \bExit \s* 0? \s* ;)
    | (?P<picture> \b(?:Save|Print) [^;]*?
        \.(?i:png|jpe?g|gif|ppm|yuv|mpe?g|e?ps|pdf|svg|tex|pgf|tikz)" [\s)]* ;)""",
    re.VERBOSE | re.DOTALL,
)
# The suffixes of merged files that are treated as scripts. Other merged files stay as they are.
_SCRIPTS = (".geo", ".geo_unrolled", ".pro", ".txt", ".inc", ".dat", ".opt", "")


def runnable(path: Path, encoding: str | None, mirror: Path) -> Path:
    """Return the path for gmsh to run: the script itself, or a mended copy under `mirror`."""
    path = path.parent.resolve() / path.name
    scripts: dict[Path, bytes] = {}
    waiting = [path]
    changed = False
    while waiting:
        script = waiting.pop()
        data = read_bytes(script)
        text = decode(data, encoding)
        text = _TOKENS.sub(_harmless, text)
        scripts[script] = encode(text)
        changed |= scripts[script].rstrip() != data.replace(b"\r\n", b"\n").rstrip()
        # Of a last line with no line end, gmsh runs only the first statement.
        changed |= data.rpartition(b"\n")[2].count(b";") > 1
        waiting += [each for each in _included(script, text) if each not in scripts]
    if not changed:
        return path
    folders = {folder for script in scripts for folder in script.parents}

    def copy_of(original: Path) -> Path:
        return mirror / original.relative_to(original.anchor)

    for folder in sorted(folders):
        copy_of(folder).mkdir()
        with suppress(PermissionError):
            for entry in set(folder.iterdir()) - folders - set(scripts):
                copy_of(entry).symlink_to(entry)
    for script, content in scripts.items():
        copy_of(script).write_bytes(content)
    return copy_of(path)


def _harmless(token: re.Match[str]) -> str:
    """Return what runs in the place of a token. Without a window, gmsh can save no picture."""
    if token["picture"]:
        return "\n" * token[0].count("\n")
    return "Abort;" if token["exit"] else token[0]


def _included(script: Path, text: str) -> list[Path]:
    """Return the scripts that a script includes or merges by a literal file name."""
    found = []
    for token in _TOKENS.finditer(text):
        with suppress(OSError, ValueError):  # gmsh will tell of a name that is no path
            path = script.parent / (token["included"] or "")
            if path.is_file() and (token[0].startswith("Include") or path.suffix in _SCRIPTS):
                found.append(path.parent.resolve() / path.name)
    return found
