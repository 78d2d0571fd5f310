"""The conversion of a form's `fem.Function`s to the plain Lagrange functions that kernels read.

A part of a mixed function is copied out of it. A function in any other space of polynomials is
interpolated, exactly, into the Lagrange space that holds those. Complex data become pairs of real
ones.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from hybridfe.forms.evaluated import Evaluated
from hybridfe.forms.mixed.complex_numbers import is_complex_terminal
from hybridfe.mesh.cells import Cells
from hybridfe.runtime.errors import InputError


def nodal_element(space: fem.FunctionSpace) -> Any:
    """Return the scalar Basix element of a space whose basis needs no mapping, or else None."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        return None
    scalar = element.basix_element
    return scalar if scalar.family in (basix.ElementFamily.P, basix.ElementFamily.DPC) else None


def is_cellwise(terminal: Any) -> bool:
    """Tell whether a terminal is a finite element function that may jump between cells."""
    if not isinstance(terminal, fem.Function):
        return False
    element = terminal.ufl_element()
    return bool(element.discontinuous or element not in ufl.H1)


def with_plain_data(expression: Any, cells: Cells, unknown: Any = None) -> Any:
    """Return a form or expression with its data in Lagrange spaces where possible. Collective."""
    replacements = {}
    for function in extract_coefficients(expression):
        if (
            isinstance(function, Evaluated)
            and function.mesh._cpp_object is not cells.mesh._cpp_object
        ):
            raise InputError(
                "a solution or a field in the form lives on another mesh: write the form on its "
                "mesh, or use solution.interpolate"
            )
        if not isinstance(function, fem.Function) or function is unknown:
            continue
        if function.function_space.mesh._cpp_object is not cells.mesh._cpp_object:
            raise InputError(
                f"the function {function.name!r} lives on another mesh: interpolate it into a "
                "space on the problem's mesh"
            )
        function.x.scatter_forward()
        if (plain := _plain(function, cells)) is not function:
            replacements[function] = plain
    for constant in filter(is_complex_terminal, extract_constants(expression)):
        parts = np.real(constant.value), np.imag(constant.value)
        real, imag = (fem.Constant(cells.mesh, part.astype(float)) for part in parts)
        replacements[constant] = real + 1j * imag
    return ufl.replace(expression, replacements) if replacements else expression


def _real_parts(function: fem.Function) -> list[fem.Function]:
    """Return the real and the imaginary part of a complex function."""
    whole = function.collapse() if len(function.function_space.component()) else function
    parts = [fem.Function(whole.function_space, name=function.name) for _ in range(2)]
    parts[0].x.array[:] = whole.x.array.real
    parts[1].x.array[:] = whole.x.array.imag
    return parts


def _plain(function: fem.Function, cells: Cells) -> Any:
    """Return an equal function in a Lagrange space, or the function itself if there is none."""
    space = function.function_space
    element = space.ufl_element()
    if is_complex_terminal(function):
        real, imag = (_plain(each, cells) for each in _real_parts(function))
        return real + 1j * imag
    if element.is_mixed:
        parts = [_plain(function.sub(i), cells) for i in range(element.num_sub_elements)]
        return ufl.as_vector([p[i] if i else p for p in parts for i in np.ndindex(p.ufl_shape)])
    if len(space.component()):
        name = function.name
        function = function.collapse()
        function.name = name
    if element.is_quadrature or nodal_element(function.function_space) is not None:
        return function
    mapped = element.basix_element.map_type != basix.MapType.identity
    if element.polyset_type != basix.PolysetType.standard or (mapped and not cells.affine):
        return function  # no Lagrange space holds it exactly, so DOLFINx evaluates it
    lagrange = basix.ufl.element(
        "Lagrange",
        cells.type,
        element.embedded_superdegree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=is_cellwise(function),
        shape=function.ufl_shape or None,
    )
    plain = fem.Function(fem.functionspace(cells.mesh, lagrange), name=function.name)
    points = np.asarray(lagrange.basix_element.points)
    owners = np.arange(len(plain.function_space.dofmap.list), dtype=np.int32)
    if element.is_symmetric:  # DOLFINx's interpolation does not expand symmetric tensors
        values = fem.Expression(function, points, cells.comm).eval(cells.mesh, owners)
        nodes = plain.x.array.reshape(-1, lagrange.block_size)
        nodes[plain.function_space.dofmap.list.ravel()] = values.reshape(-1, lagrange.block_size)
    else:
        plain.interpolate(function)
    plain.x.scatter_forward()
    return plain
