"""The job that reads a .msh or .unv file, or the mesh that gmsh would save from a .geo script."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from hybridfe.mesh.readers.blocks import node_layout

# The entities of a group, each with its dimension; its tag; and its name, which may be empty.
type Group = tuple[list[tuple[int, int]], int, str]


def read(path: Path, scratch: Path) -> dict[str, Any]:
    """Open a file in gmsh, mesh it if it is a script, and return the fields of `Contents`."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("Mesh.ReadGroupsOfElements", 1)
    gmsh.merge(str(path))
    if path.suffix.lower() == ".geo":
        saved = _meshed_and_saved(scratch / "saved.msh")
        gmsh.clear()
        gmsh.merge(str(saved))
    contents = contents_of(gmsh.model)
    if path.suffix == ".msh" and not contents["links"]:
        contents["links"] = list(_links_of_format_2(path.read_bytes()))
    return contents


def _links_of_format_2(data: bytes) -> Iterator[np.ndarray]:
    """Yield the periodic pairs of nodes on facets. gmsh skips them, or else spoils cells."""
    section = re.search(rb"(?s)\A\$MeshFormat\s+2.*\$Periodic\s+\d+(.*?)\$EndPeriodic", data)
    words = re.sub(rb"Affine.*", b"", section[1]).split() if section else []
    numbers = np.array(words, dtype=np.int64)
    tags = np.sort(gmsh.model.mesh.getNodes()[0])
    while len(numbers):
        (dim, _, _, count), pairs, numbers = np.split(numbers, [4, 4 + 2 * numbers[3]])
        if count and dim == gmsh.model.getDimension() - 1:
            yield np.searchsorted(tags, pairs.reshape(count, 2).T)


def _meshed_and_saved(path: Path) -> Path:
    """Mesh gmsh's model unless it has a mesh already, and save it to `path`.

    Saving drops the cells outside physical groups, and applies `Mesh.ScalingFactor`.
    """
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
    """Return a model's cells of the highest dimension, its groups, and its periodic links."""
    dim = next((d for d in (3, 2, 1) if len(model.mesh.getElementTypes(d))), 0)
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tags = tags[order]
    links = [model.mesh.getPeriodicNodes(*entity)[1:3] for entity in model.getEntities(dim - 1)]
    return {
        "x": coordinates.reshape(-1, 3)[order],
        "blocks": list(_blocks(model, tags, dim, -1)),
        "groups": [
            (*block, tag, name)
            for members, tag, name in physical_groups(model, dim)
            for entity in members
            for block in _blocks(model, tags, *entity)
        ],
        "order": "basix",
        "links": [np.searchsorted(tags, np.array(pair)) for pair in links if len(pair[0])],
    }


def physical_groups(model: Any, dim: int) -> list[Group]:
    """Return the physical groups of cells and of facets."""
    return [
        ([(own, int(e)) for e in model.getEntitiesForPhysicalGroup(own, tag)], tag, name)
        for own, tag in model.getPhysicalGroups()
        if own >= dim - 1
        for name in [_name(model, own, tag)]
    ]


def _blocks(
    model: Any, tags: np.ndarray, dim: int, entity: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield an entity's elements of each shape, as rows of places among the sorted node `tags`."""
    kinds, _, nodes = model.mesh.getElements(dim, entity)
    for kind, own in zip(kinds, nodes, strict=True):
        shape, columns = _layout(int(kind))
        yield shape, np.searchsorted(tags, own).reshape(-1, len(columns))[:, columns]


@cache
def _layout(kind: int) -> tuple[str, np.ndarray]:
    """Return the shape of one of gmsh's types of element, and its nodes in Basix's order.

    DOLFINx's own table of that order ends at degree 3. The further nodes of wedges and pyramids
    keep gmsh's order, and are sorted later.
    """
    name, dim, degree, width, reference, _ = gmsh.model.mesh.getElementProperties(kind)
    shape = name.split()[0].lower().replace("line", "interval")
    if shape == "pyramid":
        return shape, np.array([0, 1, 3, 2, *range(4, width)])
    if shape not in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        return shape, np.arange(width)
    element = node_layout(shape, degree)
    # An incomplete cell may have as many nodes as a complete one of a lower degree.
    if degree > 2 and element.dim != width:
        return f"incomplete {shape}", np.arange(width)
    reference = reference.reshape(width, dim)
    reference = (reference - reference.min()) / np.ptp(reference)
    points = np.asarray(element.points)[:width]
    return shape, np.abs(points[:, None] - reference).sum(axis=2).argmin(axis=1)


def _name(model: Any, dim: int, tag: int) -> str:
    """Return the name of a physical group, with bytes that are not UTF-8 as lone surrogates."""
    try:
        return str(model.getPhysicalName(dim, tag))
    except UnicodeDecodeError as error:
        return bytes(error.object).decode(errors="surrogateescape")
