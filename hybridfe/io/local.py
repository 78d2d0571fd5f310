"""A function of the local hybrid as plain data, in no particular partition.

The description holds the subdivision, the degrees and the octaves, and a list of pieces. Each piece
names its basis by its degree and its exponents, so that it never depends on how they were chosen.
"""

from dataclasses import asdict, fields
from itertools import chain
from typing import Any

import numpy as np

from hybridfe import storage
from hybridfe.fe.cells import Cells
from hybridfe.local.basis import Basis, basis_for
from hybridfe.local.estimate import Estimate
from hybridfe.local.function import LocalFunction, Piece
from hybridfe.local.loop import Iterate
from hybridfe.local.space import LocalSpace
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.models.powers import Logarithm, Powers
from hybridfe.parallel import to_numpy, to_tensor

LOGARITHM = "logarithm"


def describe(function: LocalFunction) -> dict[str, Any]:
    """Collective. The pieces are whole on rank 0 only."""
    space = function.space
    own = [(piece.basis, piece.leaves, to_numpy(piece.coefficients)) for piece in function.pieces]
    by_basis: dict[Basis, list[list[np.ndarray]]] = {}
    for basis, *arrays in chain(*space.geometry.cells.comm.gather(own) or []):
        by_basis.setdefault(basis, []).append(arrays)
    pieces = []
    for basis, parts in by_basis.items():
        leaves, coefficients = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(leaves)
        radial = basis.radial
        pieces.append(
            {
                "degree": basis.degree,
                "radial": asdict(radial) if isinstance(radial, Powers) else radial and LOGARITHM,
                "leaves": leaves[order],
                "coefficients": coefficients[order],
            }
        )
    mesh = {field.name: getattr(space.mesh, field.name) for field in fields(Subdivision)}
    return {"mesh": mesh, "degrees": space.degrees, "octaves": space.octaves, "pieces": pieces}


def rebuild(
    description: dict[str, Any], cells: Cells, numbers: np.ndarray, components: int
) -> LocalFunction:
    """The function on this rank's cells, which have these `numbers` as parents."""
    mesh = Subdivision(**description["mesh"])
    geometry = Geometry(cells, numbers, mesh)
    space = LocalSpace(geometry, description["degrees"], description["octaves"])
    # A child comes after its parent, so every search of the tree ends.
    later = (mesh.children < 0) | (mesh.children > np.arange(len(mesh.children)))
    storage.require(later.all() and np.array_equal(np.unique(mesh.parents), np.arange(cells.total)))
    storage.require(len(space.degrees) == len(space.leaf_octaves) == len(mesh))
    pieces = []
    for entry in description["pieces"]:
        radial = entry["radial"]
        if radial == LOGARITHM:
            radial = Logarithm()
        elif radial is not None:
            radial = Powers(**radial | {name: tuple(radial[name]) for name in ("rates", "levels")})
        leaves, coefficients = entry["leaves"], entry["coefficients"]
        storage.require(entry["degree"] < coefficients.shape[1])
        basis = basis_for(cells.dim, entry["degree"], radial)
        storage.require(coefficients.shape == (len(leaves), basis.size, components))
        own = geometry.owners[leaves] >= 0
        if own.any():
            pieces.append(Piece(basis, leaves[own], to_tensor(coefficients[own], cells.device)))
    return LocalFunction(space, components, tuple(pieces))


def describe_iterate(iterate: Iterate) -> dict[str, Any]:
    return {
        "function": describe(iterate.function),
        "estimate": asdict(iterate.estimate),
        "parameters": iterate.parameters,
        "unknowns": iterate.unknowns,
    }


def rebuild_iterate(description: dict[str, Any], geometry: Geometry, components: int) -> Iterate:
    function = rebuild(description["function"], geometry.cells, geometry.numbers, components)
    estimate = Estimate(**description["estimate"])
    return Iterate(function, estimate, description["parameters"], description["unknowns"])
