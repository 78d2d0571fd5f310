"""The values of UFL terminals, and so of compiled expressions, on a batch of points.

A *jet* stacks a function's value and derivatives, and a *stream* is one entry of that stack.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
import ufl
import ufl.classes as uc
from dolfinx import fem
from torch import Tensor

from hybridfe.forms.data import nodal_element, with_plain_data
from hybridfe.forms.evaluated import Evaluated
from hybridfe.forms.kernel import UNKNOWN, Input, Kernel
from hybridfe.forms.laws import LawFunction
from hybridfe.forms.translation import PENALTY_SIZES, compile_kernel, unsupported
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.rules import tabulate
from hybridfe.models.jets import stream
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import to_numpy, to_tensor

# Substitutes for terminals: the flat values of a `fem.Constant` or a `fem.Function`, or a function
# for the jets of a field or a law.
type Constants = Mapping[Any, Any]


def field_jets(element: Any, coefficients: Tensor, batch: CellBatch) -> Tensor:
    """Return the jets (cells, 1 + dim, points, n) of the coefficients (cells, basis, n)."""
    table = tabulate(element, batch.rule, coefficients.device)
    jets = table.flatten(1, 2) @ coefficients
    return batch.to_physical(jets.unflatten(1, table.shape[1:3]))


def check_terminals(kernel: Kernel, may_penalize: bool = False) -> None:
    """Refuse data that cannot be evaluated at arbitrary points of a cell.

    Args:
        may_penalize: Whether the kernel may be Nitsche's penalty, which may hold any cell size.
    """
    for terminal, _, axes in kernel.inputs:
        if isinstance(terminal, PENALTY_SIZES) and not may_penalize:
            raise unsupported(terminal)
        if terminal is UNKNOWN or isinstance(terminal, fem.Constant | Evaluated):
            continue
        if isinstance(terminal, uc.Constant | uc.Coefficient):
            if not isinstance(terminal, fem.Function):
                raise InputError(f"{terminal} has no values: use fem.Function or fem.Constant")
            if terminal.ufl_element().is_quadrature:
                raise InputError(
                    f"the function {terminal.name!r} is in a quadrature space: "
                    "project it into a Lagrange or DG space"
                )
            if axes and nodal_element(terminal.function_space) is None:
                raise InputError(f"to differentiate {terminal.name!r}, put it in a Lagrange space")


class Reader:
    """The source of a kernel's inputs on one batch of points.

    Args:
        state: The jets of the unknown, (..., cells, streams, points, components); None for zero.
        constants: Substitutes for some constants and networks of the form.
    """

    def __init__(
        self,
        batch: CellBatch,
        state: Tensor | None = None,
        constants: Constants | None = None,
    ) -> None:
        self.batch = batch
        self.state = state
        self.constants = constants or {}
        self._functions: dict[Any, Tensor] = {}

    def __call__(self, entry: Input) -> Any:
        """Return the values of one input, in a shape that broadcasts against (cells, points).

        For a law it returns the function that gives the jets.
        """
        terminal, component, axes = entry
        batch = self.batch
        cells = self.batch.owner
        if terminal is UNKNOWN:
            if self.state is None:
                return batch.x.new_zeros(())
            return self.state[..., stream(axes, cells.dim), :, component]
        if isinstance(terminal, uc.SpatialCoordinate):
            if component < cells.dim:
                return batch.x[..., component]
            return batch.x.new_full((), cells.extra_coordinates[component - cells.dim])
        if isinstance(terminal, uc.FacetNormal):
            if batch.normals is None:
                raise InputError("FacetNormal has no value inside a cell: use it with ds")
            return batch.normals[..., component] if component < cells.dim else batch.x.new_zeros(())
        if isinstance(terminal, (uc.CellDiameter, *PENALTY_SIZES)):
            return self._size(terminal)
        if isinstance(terminal, fem.Constant):
            if terminal in self.constants:
                return self.constants[terminal][component]
            return batch.x.new_full((), float(np.ravel(terminal.value)[component]))
        if isinstance(terminal, LawFunction):
            return partial(self._law_jets, terminal)
        if terminal not in self._functions:
            self._functions[terminal] = self._function_jets(terminal)
        return self._functions[terminal][:, stream(axes, cells.dim), :, component]

    def _size(self, terminal: Any) -> Tensor:
        """Return a length, an area or a volume of each cell. In a penalty, all go by one length."""
        batch = self.batch
        cells = batch.owner
        lengths = getattr(batch, "penalty_lengths", None)
        if lengths is None:
            lengths = to_tensor(cells.sizes[batch.cells, None], cells.device)
        if isinstance(terminal, uc.Circumradius):
            return lengths / 2
        powers = {uc.CellVolume: cells.dim, uc.FacetArea: cells.dim - 1}
        return lengths ** powers.get(type(terminal), 1)

    def _law_jets(self, law: LawFunction, x: Tensor, order: int) -> Tensor:
        """Return a law's jets at every point, even if its inputs are the same at all."""
        x = torch.broadcast_tensors(x, self.batch.weights[..., None])[0]
        return self.constants.get(law, law.jets)(x, order)

    def _function_jets(self, function: fem.Function | Evaluated) -> Tensor:
        """Return a function's jets, (cells, streams, points, components).

        A function whose element needs a mapping gives its values only.
        """
        batch = self.batch
        if isinstance(function, Evaluated):
            return self.constants.get(function, function.jets)(batch)
        space = function.function_space
        device = self.batch.x.device
        element = nodal_element(space)
        if function in self.constants:
            nodes = to_tensor(space.dofmap.list[batch.cells], device)
            given = self.constants[function].view(-1, space.dofmap.bs)
            return field_jets(element, given[nodes], batch)
        if element is not None:
            values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[batch.cells]]
            return field_jets(element, to_tensor(values, device), batch)
        owners = np.repeat(batch.cells, batch.x.shape[1]).astype(np.int32)
        values = function.eval(padded_points(batch), owners)
        return to_tensor(values, device).reshape(len(batch.cells), 1, batch.x.shape[1], -1)


def padded_points(batch: CellBatch) -> np.ndarray:
    """Return a batch's points with three coordinates each, as DOLFINx takes them."""
    cells = batch.owner
    x = np.zeros((batch.weights.numel(), 3))
    x[:, : cells.dim] = to_numpy(batch.x).reshape(-1, cells.dim)
    x[:, cells.dim : cells.gdim] = cells.extra_coordinates
    return x


def values_of(kernel: Kernel, reader: Reader) -> Tensor:
    """Return the values (cells, points, components) of an expression without arguments."""
    weights = reader.batch.weights
    outputs = kernel.run(reader, weights)
    zero = weights.new_zeros(())
    _, *components = torch.broadcast_tensors(weights, *(out.get((), zero) for out in outputs))
    return torch.stack(components, dim=-1)


def _plain_expression(expression: Any, cells: Cells, unknown: Any = None) -> Any:
    try:
        expression = ufl.as_ufl(expression)
    except (ValueError, TypeError):
        raise InputError(f"expected a UFL expression, not {type(expression).__name__}") from None
    return with_plain_data(expression, cells, unknown)


def compile_expression(expression: Any, cells: Cells, unknown: Any = None) -> Kernel:
    """Compile a user's expression, which must hold no test or trial function. Collective."""
    kernel = compile_kernel(_plain_expression(expression, cells, unknown), cells.dim, unknown)
    if kernel.slots:
        raise InputError("the expression must not hold a test or trial function")
    check_terminals(kernel)
    return kernel


def compile_with_gradient(expression: Any, cells: Cells) -> Kernel:
    """Compile a scalar or vector expression for `jets_of`. Collective."""
    expression = _plain_expression(expression, cells)
    parts = list(expression) if expression.ufl_shape else [expression]
    slopes = [
        part.dx(axis) if ufl.domain.extract_domains(part) else 0
        for axis in range(cells.dim)
        for part in parts
    ]
    return compile_expression(ufl.as_vector(parts + slopes), cells)


def jets_of(kernel: Kernel, batch: CellBatch) -> Tensor:
    """Return the jets (cells, 1 + dim, points, components) of a `compile_with_gradient` kernel."""
    values = values_of(kernel, Reader(batch))
    return values.unflatten(2, (1 + batch.owner.dim, -1)).transpose(1, 2).contiguous()


def require_finite(batch: CellBatch, what: str, *arrays: Tensor) -> None:
    """Refuse NaN and infinity in arrays that broadcast to the points of a batch."""
    for array in arrays:
        if not torch.isfinite(array.sum()):
            bad = ~torch.isfinite(array).expand_as(batch.weights)
            where = [float(f"{value:.6g}") for value in batch.x[bad][0].tolist()]
            raise InputError(f"{what} of the form is NaN or infinite at {where}: check the data")
