"""The interpolation of a solution into a DOLFINx space."""

import numpy as np
from dolfinx import fem

from hybridfe.fe.space import Space
from hybridfe.forms.data import nodal_element
from hybridfe.mesh.locate import values_at
from hybridfe.results.function import HybridFunction
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import gathered, offset


def interpolated(function: HybridFunction, space: fem.FunctionSpace) -> fem.Function:
    """Return a function's interpolant in any space of the user's shape. Collective."""
    layout = function.space.layout
    found = fem.Function(space, name="u", dtype=np.dtype(complex if layout.is_complex else float))
    if tuple(found.ufl_shape) != layout.shape:
        raise InputError(f"the space has shape {found.ufl_shape}, the solution {layout.shape}")
    found.x.array[:] = _dofs(function, space, 0)
    if layout.is_complex:
        found.x.array[:] += 1j * _dofs(function, space, 1)
    found.x.scatter_forward()
    return found


def _dofs(function: HybridFunction, space: fem.FunctionSpace, first: int) -> np.ndarray:
    """Return the real dofs that interpolate the components from `first` on, one for each entry."""
    cells = function.space.cells
    step = function.space.layout.per_entry
    found = fem.Function(space)
    if space.ufl_element().is_mixed:
        for field in range(space.num_sub_spaces):
            own, places = space.sub(field).collapse()
            found.x.array[np.ravel(places)] = _dofs(function, own, first)
            first += step * own.value_size
        return np.asarray(found.x.array)
    chosen = slice(first, first + step * space.value_size, step)
    element = nodal_element(space)
    is_nodal = element is not None and element.interpolation_is_identity
    if is_nodal and space.mesh._cpp_object is cells.mesh._cpp_object:
        target = Space(cells, space)
        values = target.interpolant(lambda batch: function.jets(batch)[..., chosen])
        return np.asarray(target.function(values).x.array)

    def at(x: np.ndarray) -> np.ndarray:
        start = offset(cells.comm, x.shape[1])
        jets = values_at(cells, gathered(cells.comm, x.T), function.jets, function.space.components)
        return jets[start : start + x.shape[1], 0, chosen].T

    found.interpolate(at)
    return np.asarray(found.x.array)
