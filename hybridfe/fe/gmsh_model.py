"""Working with gmsh without disturbing a session that the user has open."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dmesh

from hybridfe.errors import InputError
from hybridfe.fe.distribute import RawMesh

_CELLS = {
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
}


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """gmsh with an empty model of our own. Its errors become `InputError`s."""
    import gmsh

    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    previous, talkative = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("hybridfe")
    try:
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the base class
            raise
        raise InputError(f"gmsh reports: {error}") from None
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)
            gmsh.option.setNumber("General.Terminal", talkative)


def run_script(gmsh: Any, script: Path, scratch: Path) -> None:
    """Run a .geo file. After an error, gmsh would read the rest of it into the next script."""
    gmsh.parser.clear()
    try:
        gmsh.merge(str(script))
    except Exception:
        (empty := scratch / "empty.geo").write_text("\n")
        policy = gmsh.option.getNumber("General.AbortOnError")
        gmsh.option.setNumber("General.AbortOnError", 0)
        gmsh.merge(str(empty))
        gmsh.option.setNumber("General.AbortOnError", policy)
        raise


def raw_mesh(model: Any) -> RawMesh:
    """All cells of the highest dimension, tagged or not, and the groups of cells and facets."""
    dim = next((d for d in (3, 2, 1) if len(model.mesh.getElementTypes(d))), None)
    if dim is None:
        raise InputError("the mesh has no cells")
    kinds = {
        kind: model.mesh.getElementProperties(kind) for kind in model.mesh.getElementTypes(dim)
    }
    if len(kinds) > 1:
        names = " and ".join(properties[0] for properties in kinds.values())
        raise InputError(f"the mesh has mixed cell types ({names}): mesh it again with one type")
    ((kind, (name, _, degree, nodes, _, _)),) = kinds.items()
    cell = _CELLS.get(name.split()[0])
    if (
        cell is None
        or basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[cell], degree)
        != nodes
    ):
        raise InputError(
            f"cells of type {name!r} are not supported: use simplices, quadrilaterals or "
            "hexahedra, with Mesh.SecondOrderIncomplete = 0"
        )
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)

    def rows(node_tags: np.ndarray, width: int) -> np.ndarray:
        return np.searchsorted(tags[order], node_tags).reshape(-1, width)

    try:
        permutation = cpp.io.perm_gmsh(dmesh.CellType[cell], nodes)
    except RuntimeError:
        raise InputError(
            f"DOLFINx has no node order for {name!r}: mesh with a lower order"
        ) from None
    cells = rows(model.mesh.getElementsByType(kind)[1], nodes)[:, permutation]
    raw = RawMesh(coordinates.reshape(-1, 3)[order], cells, cell, degree)
    for own_dim, groups, names_ in zip((dim, dim - 1), raw.groups, raw.names, strict=True):
        for _, tag in model.getPhysicalGroups(own_dim):
            parts = []
            for entity in model.getEntitiesForPhysicalGroup(own_dim, tag):
                own_kinds, _, node_tags = model.mesh.getElements(own_dim, entity)
                for own_kind, own_nodes in zip(own_kinds, node_tags, strict=True):
                    *_, width, _, vertices = model.mesh.getElementProperties(own_kind)
                    parts.append(rows(own_nodes, width)[:, :vertices])
            if parts:
                groups[tag] = np.vstack(parts)
                if group_name := model.getPhysicalName(own_dim, tag):
                    names_[group_name] = tag
    return raw
