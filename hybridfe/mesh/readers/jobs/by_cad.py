"""The job that meshes a CAD file, or the shape of a .geo script, with cells that follow it."""

from pathlib import Path
from typing import Any

import gmsh

from hybridfe.mesh.cad import shapes
from hybridfe.mesh.cad.draft import diameter
from hybridfe.mesh.cad.meshing import exact_mesh
from hybridfe.mesh.cad.simplices import SHAPES
from hybridfe.mesh.readers.jobs.by_gmsh import physical_groups
from hybridfe.runtime.errors import InputError

# Without a given size, cells are LENGTH_PER_THICKNESS times as long as the part is thick, within
# the CELL_SHARES of its diameter. Longer cells would slow the iterative solver.
LENGTH_PER_THICKNESS = 3.0
CELL_SHARES = (0.1, 0.25)
# The most cells across a part, by dimension. A finer mesh would not fit in memory.
FINEST = {2: 3000, 3: 500}


def read(path: Path, _: Path, size: float | None) -> dict[str, Any]:
    """Mesh a shape with cells up to about `size` long, and return the fields of `Contents`."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    # These leave gmsh as coarse as the shape allows. A script may set them anew.
    for name, value in (
        ("MeshSizeExtendFromBoundary", 0),
        ("MinimumCurveNodes", 2),
        ("OptimizeThreshold", 0.5),
        ("LcIntegrationPrecision", 1e-4),
    ):
        gmsh.option.setNumber(f"Mesh.{name}", value)
    is_script = path.suffix.lower() == ".geo"
    shape = _drawn(path) if is_script else shapes.load(path)
    if not is_script:  # gmsh would give each point a tenth of the diameter
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    if size is not None:
        largest = size / scale
        if diameter() > FINEST[shape.dim] * largest:
            raise InputError(
                f"size={size:g} is far too small for a part that is {scale * diameter():.3g} "
                "across. STEP and IGES files are read in millimetres"
            )
    else:
        largest = CELL_SHARES[1] * diameter() if is_script else _size_for(shape.dim)
    given = gmsh.option.getNumber("Mesh.MeshSizeMax")
    gmsh.option.setNumber("Mesh.MeshSizeMax", min(given, largest))
    bodies = {tag for members, _, _ in shape.groups for dim, tag in members if dim == shape.dim}
    if gmsh.option.getNumber("Mesh.SaveAll") or not bodies:
        bodies = {tag for _, tag in gmsh.model.getEntities(shape.dim)}
    meshed = exact_mesh(shape.dim, sorted(bodies))
    mesh, owners, carriers, links = meshed.draft
    rows = {(carrier.dim, carrier.tag): carrier.rows for carrier in carriers}
    rows |= {(shape.dim, tag): mesh.cells[owners == tag] for tag in bodies}
    x, cells = mesh.lagrange_nodes()
    return {
        "x": scale * x,
        "blocks": [(SHAPES[shape.dim].name, cells)],
        "groups": [
            (SHAPES[entity[0]].name, rows[entity], tag, name)
            for members, tag, name in shape.groups
            for entity in members
            if entity in rows
        ],
        "order": "basix",
        "links": links,
        "misfits": meshed.misfits,
        "remarks": shape.remarks,
    }


def _size_for(dim: int) -> float:
    """Return the largest cell size that suits the bodies of a CAD file."""
    volume, area = (
        sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(own))
        for own in (dim, dim - 1)
    )
    low, high = (share * diameter() for share in CELL_SHARES)
    return min(max(LENGTH_PER_THICKNESS * 2 * volume / area, low), high)


def _drawn(path: Path) -> shapes.Shape:
    """Run a script. Each facet outside its physical groups gets a tag of its own, to be picked.

    So does each body, if the script puts none into a group.
    """
    gmsh.merge(str(path))
    dim = gmsh.model.getDimension()
    if dim < 2:
        raise InputError("the script draws no surface or volume, and so needs no exact=True")
    groups = physical_groups(gmsh.model, dim)
    last = max((tag for _, tag in gmsh.model.getPhysicalGroups(dim - 1)), default=0)
    grouped = {entity for members, _, _ in groups for entity in members}
    bodies = [entity for entity in grouped if entity[0] == dim] or gmsh.model.getEntities(dim)
    groups += [([body], body[1], "") for body in bodies if body not in grouped]
    facets = set(gmsh.model.getBoundary(bodies, combined=False, oriented=False)) - grouped
    groups += [([facet], tag, "") for tag, facet in enumerate(sorted(facets), start=last + 1)]
    return shapes.Shape(dim, groups, [])
