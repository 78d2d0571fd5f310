"""A .msh file, or the one that gmsh would save from a .geo script, as the fields of `Contents`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

_SHAPES = {"line": "interval"}


def read(path: Path, scratch: Path) -> dict[str, Any]:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.merge(str(path))
    if path.suffix.lower() == ".geo":
        saved = _meshed_and_saved(scratch / "saved.msh")
        gmsh.clear()
        gmsh.merge(str(saved))
    return contents_of(gmsh.model)


def _meshed_and_saved(path: Path) -> Path:
    """Saving drops the cells outside physical groups, and applies `Mesh.ScalingFactor`."""
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise Exception("the script draws nothing")
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    if not gmsh.model.getPhysicalGroups(dim):  # only the facets would be left
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 0)
    gmsh.write(str(path))
    return path


def contents_of(model: Any) -> dict[str, Any]:
    """All cells of the highest dimension, the groups of cells and facets, and periodic links."""
    dim = next((d for d in (3, 2, 1) if len(model.mesh.getElementTypes(d))), 0)
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tags = tags[order]

    def blocks(dim: int, entity: int = -1) -> Iterator[tuple[str, np.ndarray]]:
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        for kind, own in zip(kinds, nodes, strict=True):
            name, _, _, width, _, _ = model.mesh.getElementProperties(kind)
            shape = name.split()[0].lower()
            yield _SHAPES.get(shape, shape), np.searchsorted(tags, own).reshape(-1, width)

    groups = [
        (*block, tag, _name(model, own, tag))
        for own, tag in model.getPhysicalGroups()
        if own >= dim - 1
        for entity in model.getEntitiesForPhysicalGroup(own, tag)
        for block in blocks(own, entity)
    ]
    links = [model.mesh.getPeriodicNodes(*entity)[1:3] for entity in model.getEntities(dim - 1)]
    return {
        "x": coordinates.reshape(-1, 3)[order],
        "blocks": list(blocks(dim)),
        "groups": groups,
        "order": "gmsh",
        "links": [np.searchsorted(tags, np.array(pair)) for pair in links if len(pair[0])],
    }


def _name(model: Any, dim: int, tag: int) -> str:
    try:
        return str(model.getPhysicalName(dim, tag))
    except UnicodeDecodeError as error:
        return bytes(error.object).decode(errors="surrogateescape")
