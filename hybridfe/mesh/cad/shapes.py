"""Loading a STEP, IGES or BREP file into gmsh: as closed bodies that are glued, tagged and named.

The *bodies* are the solids of a file, or the faces of a plane drawing.
"""

from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import gmsh
import numpy as np

from hybridfe.mesh.cad import step_names
from hybridfe.mesh.cad.draft import diameter
from hybridfe.runtime.errors import InputError, place

type Entity = tuple[int, int]

# Loose faces are sewn across gaps of this share of the diameter. IGES files have some nine digits.
SEWING = 1e-6
# gmsh pads each box by OpenCASCADE's tolerance, which is up to this length, in the file's units.
BOX_PADDING = 2e-5


class Shape(NamedTuple):
    """The dimension of the bodies, their groups and those of their facets, and any warnings.

    Each group is a list of gmsh's entities, with its tag and its name, which may be empty.
    """

    dim: int
    groups: list[tuple[list[Entity], int, str]]
    remarks: list[str]


def load(path: Path) -> Shape:
    """Load a CAD file as gmsh's model, close and glue its bodies, and return their groups."""
    names = _imported(path)
    model = gmsh.model
    faces = model.getEntities(2)
    if not faces:
        raise InputError("it is damaged, or has no solid and no face: export the part as a solid")
    loose = [face for face in faces if not len(model.getAdjacencies(*face)[0])]
    dim = 2 if _is_plane(faces) else 3
    if dim == 3 and len(loose) == len(faces):
        _fill(faces)
        _reload(path.with_name("filled.step"))
        names = {}
    elif dim == 3 and loose:
        raise _open_at(loose)
    bodies = model.getEntities(dim)
    for body in bodies if dim == 3 else ():
        _require_closed(model.getBoundary([body], combined=False, oriented=False))
    pieces = _glued(bodies, [entity for entity in names if entity[0] == dim - 1])
    facets = sorted(set(model.getBoundary(model.getEntities(dim), combined=False, oriented=False)))
    groups = _groups([pieces[body] for body in bodies], pieces, names, dim)
    groups += _groups([[facet] for facet in facets], pieces, names, dim - 1)
    shared = Counter(piece for body in bodies for piece in pieces[body])
    remarks = [
        f"two bodies overlap near {place(_centre(piece)[:dim])}, and that piece is in the groups "
        "of both. If they are of different materials, cut one out of the other"
        for piece, count in shared.items()
        if count > 1
    ]
    return Shape(dim, groups, remarks[:1])


def _imported(path: Path) -> dict[Entity, list[str]]:
    """Import a file, and return the names of its solids and faces."""
    colours: dict[tuple[int, step_names.Colour], str] = {}
    products = []
    if path.suffix == ".step":
        text = path.read_text(encoding="utf-8", errors="surrogateescape")
        products = step_names.product_names(text)
        text, colours = step_names.painted(text)
        path.write_text(text, encoding="utf-8", errors="surrogateescape")
    try:
        gmsh.model.occ.importShapes(str(path), highestDimOnly=False)
    except Exception:  # gmsh raises the base class
        raise InputError(
            f"it is cut off or damaged, or is no {path.suffix[1:].upper()} file"
        ) from None
    gmsh.model.occ.synchronize()
    names = {}
    for entity in gmsh.model.getEntities(2) + gmsh.model.getEntities(3):
        # A label is the path from the top assembly to a part, whose own name may hold slashes.
        label = gmsh.model.getEntityName(*entity)
        ends = [name for name in products if label.endswith(f"/{name}")]
        product = max([label.rpartition("/")[2], *ends], key=len)
        own = colours.get((entity[0], gmsh.model.getColor(*entity)[:3]), "")
        names[entity] = [name for name in (product, own) if step_names.is_name(name)]
    return {entity: own for entity, own in names.items() if own}


def _is_plane(faces: list[Entity]) -> bool:
    """Tell whether all faces lie in one plane z = constant."""
    boxes = np.array([gmsh.model.getBoundingBox(*face) for face in faces])
    flat = np.ptp(boxes[:, [2, 5]]) <= 2 * BOX_PADDING + SEWING * diameter()
    return bool(flat) and not gmsh.model.getEntities(3)


def _centre(entity: Entity) -> np.ndarray:
    return np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3)).mean(axis=0)


def _free_edges(faces: list[Entity]) -> list[Entity]:
    """Return the curves at which some faces end. A pole is a curve of no length, and no end."""
    counts = Counter(gmsh.model.getBoundary(faces, combined=False, oriented=False))
    least = SEWING * diameter()
    return [c for c, count in counts.items() if count == 1 and gmsh.model.occ.getMass(*c) > least]


def _open_at(faces: list[Entity]) -> InputError:
    """Return the error for faces that bound no solid, which names a place where they are open."""
    where = place(_centre((_free_edges(faces) or faces)[0]))
    return InputError(
        f"its faces are open near {where}, and bound no solid there. If it is a plane drawing, put "
        "it in a plane z = constant. Else the file is damaged, or a face is missing or loose"
    )


def _require_closed(faces: list[Entity]) -> None:
    if _free_edges(faces):
        raise _open_at(faces)


def _fill(faces: list[Entity]) -> None:
    """Turn loose faces, as IGES files have them, into the solids that they bound.

    The faces cut a large box into pieces. Each face on the way to a piece leads into the material
    or out of it, which tells a cavity from a solid. gmsh's own healing keeps only the first shell.
    """
    model = gmsh.model
    size = diameter()
    low = np.array(model.getBoundingBox(-1, -1)[:3]) - size
    fixes = dict.fromkeys(["fixDegenerated", "fixSmallEdges", "fixSmallFaces", "makeSolids"], False)
    model.occ.healShapes(tolerance=SEWING * size, **fixes)
    faces = model.occ.getEntities(2)
    _, (pieces, *parts) = model.occ.fragment([(3, model.occ.addBox(*low, *[3 * size] * 3))], faces)
    model.occ.synchronize()
    layers = Counter(face for part in parts for face in part)
    sides = {face: set(model.getAdjacencies(*face)[0].tolist()) for face in layers}
    if unused := [face for face in layers if len(sides[face]) != 2]:
        raise _open_at(unused)
    outside = min(pieces, key=lambda piece: model.getBoundingBox(*piece)[0])[1]
    is_solid = {outside: False}
    waiting = [outside]
    for piece in waiting:
        for face in (face for face in layers if piece in sides[face]):
            (other,) = sides[face] - {piece}
            if other not in is_solid:
                is_solid[other] = is_solid[piece] ^ (layers[face] % 2 == 1)
                waiting.append(other)
    model.occ.remove([(3, tag) for tag, solid in is_solid.items() if not solid], recursive=True)
    model.occ.synchronize()


def _reload(path: Path) -> None:
    """Pass the model through a STEP file. Its reader restores the poles that sewing has lost."""
    gmsh.write(str(path))
    gmsh.clear()
    gmsh.model.occ.importShapes(str(path))
    gmsh.model.occ.synchronize()


def _glued(bodies: list[Entity], facets: list[Entity]) -> dict[Entity, list[Entity]]:
    """Give touching bodies common facets. Return the pieces of each body and of some facets."""
    if len(bodies) == 1:
        return {entity: [entity] for entity in bodies + facets}
    # gmsh tells no pieces of a facet that belongs to one of the bodies, but it does of a copy.
    _, pieces = gmsh.model.occ.fragment(bodies, gmsh.model.occ.copy(facets))
    gmsh.model.occ.synchronize()
    return dict(zip(bodies + facets, pieces, strict=True))


def _groups(
    numbered: list[list[Entity]],
    pieces: dict[Entity, list[Entity]],
    names: dict[Entity, list[str]],
    dim: int,
) -> list[tuple[list[Entity], int, str]]:
    """Tag the `numbered` groups from 1, and name them. A name that fits none gets a new group."""
    named = defaultdict(set)
    for entity, own in names.items():
        for name in own if entity[0] == dim else ():
            named[name].update(pieces[entity])
    groups = [(members, tag, "") for tag, members in enumerate(numbered, start=1)]
    tags = {frozenset(members): tag for members, tag, _ in groups}
    for name, members in named.items():
        groups.append((sorted(members), tags.setdefault(frozenset(members), len(tags) + 1), name))
    return groups
