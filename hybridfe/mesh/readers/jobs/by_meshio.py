"""The job that reads a Medit or MED mesh into plain arrays, with meshio."""

import re
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np

from hybridfe.runtime.errors import InputError

# meshio's module for each suffix. `meshio.read` would end the process on an error, and hide it.
_FORMATS = {
    ".mesh": meshio.medit,
    ".meshb": meshio.medit,
    ".med": meshio.med,
}
# meshio lacks these names of MED's complete quadratic cells.
_FURTHER_MED_TYPES = {"QU9": "quad9", "H27": "hexahedron27", "P18": "wedge18"}


def _refuse_skipped_cells(warning: str) -> None:
    """Stand in for meshio's warning that it skips a section of a binary Medit file."""
    if re.search(r"Gmf(Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Prisms|Pyramids)", warning):
        raise meshio.ReadError(warning)


def _families(group: Any) -> dict[int, list[str]]:
    """Return the names of the groups that each MED family belongs to.

    meshio's own function fails on accents, and on a family without groups.
    """
    return {
        int(family.attrs["NUM"]): [
            row.tobytes().split(b"\0")[0].strip().decode(errors="surrogateescape")
            for row in (family["GRO/NOM"][()] if "GRO" in family else ())
        ]
        for family in group.values()
    }


def _sets(families: dict[int, list[str]], numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Return the members of each group, given the family number of each item."""
    names = dict.fromkeys(name for own in families.values() for name in own)
    return {
        name: np.flatnonzero(np.isin(numbers, [k for k, own in families.items() if name in own]))
        for name in names
    }


def _keep_one(path: Path, name: str | None) -> None:
    """Drop from our copy of a MED file all meshes but the named one, and all fields."""
    with h5py.File(path, "r+") as file:
        names = list(file["ENS_MAA"])
        if name not in names and (name is not None or len(names) > 1):
            raise InputError(
                f"it holds the meshes {', '.join(map(repr, names))}: choose one by name="
            )
        for other in names if len(names) > 1 else ():
            if other != name:
                del file["ENS_MAA"][other]
        file.pop("CHA", None)


def read(path: Path, _: Path, name: str | None) -> dict[str, Any]:
    """Return the nodes, and for each block its type, its rows, its arrays and its named sets.

    `names` pairs each name of a group with its tag and its dimension.
    """
    meshio.med._med._read_families = _families
    meshio.med._med.med_to_meshio_type |= _FURTHER_MED_TYPES
    meshio._mesh.topological_dimension |= {"wedge15": 3, "pyramid13": 3}
    meshio.medit._medit.warn = _refuse_skipped_cells
    if path.suffix == ".med":
        _keep_one(path, name)
    try:
        mesh = _FORMATS[path.suffix].read(str(path))
    except (KeyError, meshio.ReadError) as error:
        raise InputError(
            f"it is damaged, or has cells that meshio does not know ({error}): save it as .msh, "
            "or with order 1"
        ) from None
    is_med = hasattr(mesh, "cell_tags")
    blocks = []
    for number, block in enumerate(mesh.cells):
        arrays = {name: values[number] for name, values in mesh.cell_data.items()}
        sets = _sets(mesh.cell_tags, arrays.get("cell_tags", [])) if is_med else {}
        blocks.append((block.type, np.asarray(block.data), {} if is_med else arrays, sets))
    node_families = mesh.point_data.get("point_tags", [])
    return {
        "x": mesh.points,
        "blocks": blocks,
        "node_sets": _sets(mesh.point_tags, node_families) if is_med else {},
        "names": [(name, pair) for name, pair in mesh.field_data.items() if np.shape(pair) == (2,)],
    }
