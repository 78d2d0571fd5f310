"""The values of UFL terminals, and so of compiled expressions, on a patch of points."""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import torch
import ufl
import ufl.classes as uc
from dolfinx import fem
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.cells import Cells, Patch, tabulate
from hybridfe.fe.program import UNKNOWN, Leaf, Program
from hybridfe.models.jets import stream
from hybridfe.parallel import to_numpy, to_tensor


def nodal_element(space: fem.FunctionSpace) -> Any:
    """The scalar Basix element of a space whose basis needs no mapping; None for any other."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        return None
    scalar = element.basix_element
    return scalar if scalar.family in (basix.ElementFamily.P, basix.ElementFamily.DPC) else None


def is_cellwise(terminal: Any) -> bool:
    """Whether a terminal is an FE function that may jump between cells."""
    return isinstance(terminal, fem.Function) and terminal.ufl_element().discontinuous


def field_jets(element: Any, coefficients: Tensor, patch: Patch) -> Tensor:
    """Values and gradients (cells, 1 + dim, points, n) from coefficients (cells, basis, n)."""
    table = tabulate(element, patch.rule, coefficients.device)
    jets = table.flatten(1, 2) @ coefficients
    return patch.to_physical(jets.unflatten(1, table.shape[1:3]))


def check_terminals(program: Program, cells: Cells) -> None:
    """Refuse data that cannot be evaluated anywhere in these cells. Collective."""
    for terminal, _, axes in program.leaves:
        if terminal is UNKNOWN or isinstance(terminal, fem.Constant):
            continue
        if isinstance(terminal, uc.Constant | uc.Coefficient):
            if not isinstance(terminal, fem.Function):
                raise InputError(f"{terminal} has no values: use fem.Function or fem.Constant")
            element = terminal.ufl_element()
            if terminal.function_space.mesh._cpp_object is not cells.mesh._cpp_object:
                raise InputError(f"the function {terminal.name!r} lives on another mesh")
            if element.is_quadrature or element.is_mixed:
                raise InputError(
                    f"the function {terminal.name!r} is in a quadrature or mixed space: "
                    "interpolate it into a Lagrange or DG space"
                )
            if axes and nodal_element(terminal.function_space) is None:
                raise InputError(f"to differentiate {terminal.name!r}, put it in a Lagrange space")
    functions = {leaf.terminal: None for leaf in program.leaves}
    for function in functions:
        if isinstance(function, fem.Function):
            function.x.scatter_forward()


class Reader:
    """Gives a program the leaves that it asks for on one patch.

    `state` holds the jets of the unknown (zero if None); `constants` overrides `fem.Constant`s.
    """

    def __init__(
        self,
        patch: Patch,
        state: Tensor | None = None,
        constants: Mapping[Any, Tensor] | None = None,
    ) -> None:
        self.patch, self.state, self.constants = patch, state, constants or {}
        self._functions: dict[Any, Tensor] = {}

    def __call__(self, leaf: Leaf) -> Tensor:
        terminal, component, axes = leaf
        patch, cells = self.patch, self.patch.owner
        if terminal is UNKNOWN:
            if self.state is None:
                return patch.x.new_zeros(())
            return self.state[..., stream(axes, cells.dim), :, component]
        if isinstance(terminal, uc.SpatialCoordinate):
            if component < cells.dim:
                return patch.x[..., component]
            return patch.x.new_full((), cells.extra_coordinates[component - cells.dim])
        if isinstance(terminal, uc.FacetNormal):
            if patch.normals is None:
                raise InputError("FacetNormal has no value inside a cell: use it with ds")
            return patch.normals[..., component] if component < cells.dim else patch.x.new_zeros(())
        if isinstance(terminal, uc.CellDiameter):
            return to_tensor(cells.sizes[patch.cells, None], cells.device)
        if isinstance(terminal, fem.Constant):
            if terminal in self.constants:
                return self.constants[terminal][component]
            return patch.x.new_full((), float(np.ravel(terminal.value)[component]))
        if terminal not in self._functions:
            self._functions[terminal] = self._function_jets(terminal)
        return self._functions[terminal][:, stream(axes, cells.dim), :, component]

    def _function_jets(self, function: fem.Function) -> Tensor:
        patch, space, device = self.patch, function.function_space, self.patch.x.device
        element = nodal_element(space)
        if element is not None:
            values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[patch.cells]]
            return field_jets(element, to_tensor(values, device), patch)
        owners = np.repeat(patch.cells, patch.x.shape[1]).astype(np.int32)
        values = function.eval(padded_points(patch), owners)
        return to_tensor(values, device).reshape(len(patch.cells), 1, patch.x.shape[1], -1)


def padded_points(patch: Patch) -> np.ndarray:
    """The points with three coordinates each, as DOLFINx passes them."""
    cells = patch.owner
    x = np.zeros((patch.weights.numel(), 3))
    x[:, : cells.dim] = to_numpy(patch.x).reshape(-1, cells.dim)
    x[:, cells.dim : cells.gdim] = cells.extra_coordinates
    return x


def values_of(program: Program, reader: Reader) -> Tensor:
    """The values (cells, points, components) of an expression without arguments."""
    weights = reader.patch.weights
    outputs = program.run(reader, weights)
    zero = weights.new_zeros(())
    return torch.stack(
        torch.broadcast_tensors(weights, *(out.get((), zero) for out in outputs))[1:], dim=-1
    )


def compile_expression(expression: Any, cells: Cells, unknown: Any = None) -> Program:
    """Compile a user's expression, which must hold no test or trial function."""
    try:
        expression = ufl.as_ufl(expression)
    except (ValueError, TypeError):
        raise InputError(f"expected a UFL expression, not {type(expression).__name__}") from None
    program = Program(expression, cells.dim, unknown)
    if program.slots:
        raise InputError("the expression must not hold a test or trial function")
    check_terminals(program, cells)
    return program


def compile_with_gradient(expression: Any, cells: Cells) -> Program:
    """Compile a scalar or vector expression for `jets_of`."""
    compile_expression(expression, cells)
    expression = ufl.as_ufl(expression)
    parts = list(expression) if expression.ufl_shape else [expression]
    slopes = [
        part.dx(axis) if ufl.domain.extract_domains(part) else 0
        for axis in range(cells.dim)
        for part in parts
    ]
    return Program(ufl.as_vector(parts + slopes), cells.dim)


def jets_of(program: Program, patch: Patch) -> Tensor:
    """Values and gradients, of shape (cells, 1 + dim, points, components)."""
    values = values_of(program, Reader(patch))
    return values.unflatten(2, (1 + patch.owner.dim, -1)).transpose(1, 2).contiguous()
