"""The point loads and the Dirichlet data at the vertices of the first subdivision."""

from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.nodal import CLASH
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, largest


class VertexData(NamedTuple):
    """The point loads and the Dirichlet data that a problem prescribes at vertices.

    Attributes:
        corners: The numbers of the vertices of each of the user's cells.
        loads: The point load at each vertex, (vertices, components).
        fixed, values: The Dirichlet data at the user's vertices, (user's vertices, components).
        clashes: The user's vertices at which the Dirichlet data jump.
        lines: The edges of each of the user's cells that a support holds though it holds no facet
            there, (cells, edges, components). Only solids have any.
    """

    corners: np.ndarray
    loads: np.ndarray
    fixed: np.ndarray
    values: np.ndarray
    clashes: np.ndarray
    lines: np.ndarray


def vertex_data(compiled: CompiledProblem, corners: np.ndarray, loads: np.ndarray) -> VertexData:
    """Read the Dirichlet data, which hold at the periodic images of a vertex too. Collective."""
    space = compiled.space
    data = compiled.data
    dofs = space.dofs[:, : corners.shape[1] * space.components].reshape(
        *corners.shape, space.components
    )
    fixed, values, clashes = data.fixed[dofs], data.values[dofs], data.clashes[dofs].any(axis=2)
    if (seams := compiled.seams) is not None:
        comm = compiled.comm
        high, low = (s * seams.largest(comm, np.where(fixed, s * values, -np.inf)) for s in (1, -1))
        fixed = np.isfinite(high)
        values = np.where(fixed, high, 0)
        if anywhere(comm, (high > low + CLASH * largest(comm, np.abs(data.values))).any()):
            raise InputError(
                "the Dirichlet data differ between the two sides of a periodic condition"
            )
        clashes = seams.largest(comm, clashes)

    def at_vertices(array: np.ndarray) -> np.ndarray:
        result = np.zeros((corners.max(initial=-1) + 1, *array.shape[2:]), dtype=array.dtype)
        result[corners] = array
        return result

    fixed, values, clashes = map(at_vertices, (fixed, values, clashes))
    return VertexData(corners, loads, fixed, values, clashes, compiled.boundary.lines)
