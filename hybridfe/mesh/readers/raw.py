"""Turning a file's `Contents` into a `RawMesh`, whose cells have one shape that DOLFINx holds."""

from collections import defaultdict

import numpy as np

from hybridfe.mesh.readers.blocks import FACET_SHAPES, Block, facets_among, topology_of
from hybridfe.mesh.readers.contents import DIMENSIONS, Contents, Group, require_nodes
from hybridfe.mesh.readers.cutting import node_ranks, simplices_of
from hybridfe.mesh.readers.distribute import RawMesh
from hybridfe.mesh.readers.nodes import completed, shared
from hybridfe.mesh.readers.orders import CUT_SHAPES, NATIVE_SHAPES, ordered, vertices_of
from hybridfe.mesh.readers.text import legible
from hybridfe.runtime.errors import InputError


def raw_mesh(contents: Contents, encoding: str | None = None) -> RawMesh:
    """Return the cells of the highest dimension, with their groups and those of their facets."""
    blocks, x = _cell_blocks(contents)
    groups = _groups(contents, blocks)
    shapes = {block.shape for block in blocks}
    if len(shapes) > 1 or shapes <= set(CUT_SHAPES):
        ranks = node_ranks(len(x), blocks, contents.links)
        blocks = [simplices_of(block, ranks) for block in blocks]
        groups = [_cut(group, ranks) for group in groups]
    shape, degree, _ = blocks[0]
    cells = np.vstack([block.rows for block in blocks])
    if degree > 1:
        cells = shared(shape, degree, x, cells)
    raw = RawMesh(x, cells, shape, degree, links=contents.links)
    raw.misfits = contents.misfits
    raw.remarks = contents.remarks
    facet_shape = FACET_SHAPES[len(topology_of(shape)[-2][0])]
    for codim, own in enumerate([shape, facet_shape]):
        chosen = [group for group in groups if group.shape == own]
        _number(chosen, raw.groups[codim], raw.names[codim], encoding)
    return raw


def _cell_blocks(contents: Contents) -> tuple[list[Block], np.ndarray]:
    """Return the complete cells of the highest dimension, and all nodes with three coordinates."""
    filled = [(shape, rows) for shape, rows in contents.blocks if len(rows)]
    dims = [DIMENSIONS.get(shape.split()[-1], 3) for shape, _ in filled]
    if not max(dims, default=0):
        raise InputError(
            "the mesh has no cells. If its writer has left them out, save it as .msh, or with "
            "order 1"
        )
    highest = [block for block, dim in zip(filled, dims, strict=True) if dim == max(dims)]
    require_nodes(contents.x, [*(rows for _, rows in highest), *contents.links])
    x = np.pad(contents.x.astype(float), ((0, 0), (0, 3 - contents.x.shape[1])))
    blocks = []
    for shape, rows in highest:
        block, x = completed(ordered(shape, rows, contents.order, x), x)
        blocks.append(block)
    kinds = dict.fromkeys(f"{block.shape} of order {block.degree}" for block in blocks)
    degrees = {block.degree for block in blocks}
    if len(kinds) > 1 and degrees not in ({1}, {2}):
        raise InputError(
            f"the mesh has mixed cell types ({' and '.join(kinds)}): mesh it again with one type, "
            "or with order 1 or 2 throughout"
        )
    return blocks, x


def _groups(contents: Contents, blocks: list[Block]) -> list[Group]:
    """Return the file's groups, and those of its sets of nodes, as rows of vertices."""
    given = [Group(*group) for group in contents.groups]
    require_nodes(contents.x, [group.rows for group in given], least=-1)
    dim = DIMENSIONS[blocks[0].shape]
    groups = [
        group._replace(rows=vertices_of(group.shape, group.rows, contents.order))
        for group in given
        if group.shape in ("point", *NATIVE_SHAPES, *CUT_SHAPES)
        if len(group.rows) and DIMENSIONS[group.shape] >= dim - 1
    ]
    named = {group.name for group in groups if DIMENSIONS[group.shape] == dim - 1}
    for name, nodes in contents.node_sets.items():
        if name not in named:
            facets = facets_among(blocks, nodes)
            groups += [Group(shape, rows, None, name) for shape, _, rows in facets if len(rows)]
    return groups


def _cut(group: Group, ranks: np.ndarray) -> Group:
    """Cut the entities of a group into simplices, just as the mesh is cut."""
    shape, _, rows = simplices_of(Block(group.shape, 1, group.rows), ranks)
    return group._replace(shape=shape, rows=rows)


def _number(
    groups: list[Group], tagged: dict[int, np.ndarray], names: dict[str, int], encoding: str | None
) -> None:
    """Enter groups of one shape into `tagged` and `names`. An untagged one gets the next tag."""
    last = max((group.tag or 0 for group in groups), default=0)
    parts = defaultdict(list)
    for _, rows, tag, name in groups:
        name = legible(name, encoding)
        if tag is None:
            tag = names.get(name) or (last := last + 1)
        parts[tag].append(rows)
        if name:
            names[name] = tag
    tagged.update({tag: np.vstack(rows) for tag, rows in parts.items()})
