"""Dirichlet conditions: where they hold, and their values at any points there."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from hybridfe.fe.dolfinx_bcs import edges_of, fixed_by, held_by
from hybridfe.fe.jumps import BlurredJumps, blurred_jumps
from hybridfe.fe.space import Space
from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.evaluate import Constants, Reader, compile_expression, padded_points, values_of
from hybridfe.forms.kernel import Kernel
from hybridfe.forms.mixed.layout import as_pairs
from hybridfe.forms.problem import BaseProblem
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, to_numpy, together


class ComplexData(InputError):
    """This error tells the compiler that a problem which seemed real has complex Dirichlet data."""


@dataclass(frozen=True)
class Condition:
    """One Dirichlet condition, which prescribes some `components` of the unknown.

    Attributes:
        value: A kernel, a callable, or an array of constants. It has `width` entries.
        columns: The entry of `value` that each component takes.
        sides: The (cell, facet) pairs on which the condition holds.
        pins: The (cell, vertex) pairs at which it holds apart from those facets.
        lines: The (cell, edge) pairs of a solid on which it holds apart from those facets.
        jumps: The jumps of the data that lie just beside a vertex, and are moved onto it.
        is_complex: Whether the `width` entries are the real and imaginary parts of half as many.
        trials: Values that stand in for those of some `fem.Constant`s during a fit.
    """

    value: Any
    components: list[int]
    columns: list[int]
    width: int
    sides: np.ndarray
    pins: np.ndarray | None = None
    lines: np.ndarray | None = None
    jumps: BlurredJumps | None = None
    is_complex: bool = False
    trials: Constants | None = None

    @property
    def kernel(self) -> Kernel | None:
        return self.value if isinstance(self.value, Kernel) else None

    def evaluate(self, batch: CellBatch) -> np.ndarray:
        """Return the prescribed values on a batch, of shape (cells, points, len(components))."""
        return self.jumps.sharpened(self._given, batch) if self.jumps else self._given(batch)

    def _given(self, batch: CellBatch) -> np.ndarray:
        """Return the values as the user gave them, without moving any jump."""
        shape = tuple(batch.weights.shape)
        if not len(batch.cells):
            return np.zeros((*shape, len(self.columns)))
        if isinstance(self.value, Kernel):
            values = to_numpy(values_of(self.value, Reader(batch, None, self.trials)))
            if self.is_complex and not self.value.is_complex:
                values = as_pairs(values)
        elif callable(self.value):
            values = self._called(padded_points(batch).T)
            values = values.reshape(*shape, -1) if values.ndim > 1 else values
        else:
            values = self.value
        return np.broadcast_to(values, (*shape, self.width))[..., self.columns]

    def _called(self, x: np.ndarray) -> np.ndarray:
        """Return a callable's entries at points, (points, width); or for a number, (width,)."""
        count = self.width // (1 + self.is_complex)
        with np.errstate(all="ignore"):
            values = np.asarray(self.value(x))
        if values.ndim and values.size != count * x.shape[1]:
            raise InputError(
                f"a Dirichlet callable returned shape {values.shape} for x of shape {x.shape}: "
                f"it must return {count} value(s) for each column of x"
            )
        values = values.reshape(count, -1).T if values.ndim else np.full(count, values)
        return _components(values, self.is_complex)


def _components(entries: np.ndarray, is_complex: bool) -> np.ndarray:
    """Return the user's entries, along the last axis, as real components."""
    if np.iscomplexobj(entries) and not is_complex:
        raise ComplexData("a Dirichlet callable is complex only in places: make it so everywhere")
    return as_pairs(entries) if is_complex else np.asarray(entries, dtype=float)


def _kernel(expression: Any, space: Space) -> Kernel:
    """Compile Dirichlet data for a space. Collective."""
    kernel = compile_expression(expression, space.cells)
    if kernel.is_complex and not space.layout.is_complex:
        raise ComplexData("the Dirichlet data are complex")
    return kernel


def sides_of(facets: Any, cells: Cells, kind: str = "Dirichlet") -> np.ndarray:
    """Return the (cell, facet) pairs for the facet indices of a user's condition. Collective."""
    count = cells.facet_halo.size
    with together(cells.comm):
        facets = np.asarray(facets).ravel()
        if len(facets) and facets.dtype.kind not in "iu":
            raise InputError(f'{kind} facets must be indices, such as domain.facets("name")')
        if len(facets) and not 0 <= facets.min() <= facets.max() < count:
            raise InputError(f"a {kind} facet index is outside 0..{count - 1}")
    sides = cells.sides(facets.astype(int))
    if not anywhere(cells.comm, sides.any()):
        raise InputError(f"a {kind} condition has no facets: check its tag or marker")
    return sides


def _from_dirichlet(bc: Dirichlet, space: Space) -> Condition:
    """Check the value and the facets of an `hf.Dirichlet`, and return its condition. Collective."""
    cells = space.cells
    value = bc.value
    layout = space.layout
    components = layout.chosen(bc.field, bc.component)[0]
    count = len(components) // layout.per_entry
    if isinstance(value, ufl.core.expr.Expr):
        value = _kernel(value, space)
        size = prod(value.shape)
    elif callable(value):
        size = count
    else:
        try:
            value = np.asarray(value).ravel()
            value.astype(complex, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(
                "a Dirichlet value must be a number, a UFL expression or a callable, not "
                f"{bc.value!r}"
            ) from None
        size = len(value)
        value = _components(value, layout.is_complex)
    if size not in (1, count):
        hint = ": name one field by field=" if layout.is_mixed and bc.field is None else ""
        raise InputError(f"a Dirichlet value has {size} components where {count} are fixed{hint}")
    sides = cells.exterior if bc.facets is None else sides_of(bc.facets, cells)
    width = size * layout.per_entry
    columns = [column % width for column in range(len(components))]
    condition = Condition(value, components, columns, width, sides, is_complex=layout.is_complex)
    if cells.dim == 2 and not isinstance(value, np.ndarray):
        return replace(condition, jumps=blurred_jumps(cells, condition.evaluate, sides))
    return condition


def _from_dolfinx(
    bc: fem.DirichletBC, problem: BaseProblem, space: Space, terms: list[np.ndarray]
) -> Iterator[Condition]:
    """Yield a condition for each entry that a `fem.dirichletbc` fixes. Collective."""
    layout = space.layout
    for field, dofs, data in fixed_by(bc, problem, space.cells):
        if layout.fields[field].is_discontinuous:
            raise InputError(
                "a discontinuous pressure takes no fem.dirichletbc: drop it, and the pressure gets "
                "the mean zero"
            )
        own = space if layout.is_plain else Space(space.cells, data.function_space)
        kernel = _kernel(data, space)
        width = own.components * layout.per_entry
        for entry, sides, pins, lines in held_by(dofs, own, terms):
            columns = list(range(layout.per_entry * entry, layout.per_entry * (entry + 1)))
            values = kernel, layout.chosen(field, entry)[0], columns, width
            yield Condition(*values, sides, pins, lines, is_complex=layout.is_complex)


@dataclass(frozen=True)
class Boundary:
    """All Dirichlet conditions of a problem.

    Attributes:
        ruling: The index of the condition that holds for each (cell, facet, component), or −1.
    """

    cells: Cells
    conditions: list[Condition]
    ruling: np.ndarray

    @property
    def held(self) -> np.ndarray:
        """The (cell, facet) pairs on which some component is given."""
        return np.asarray((self.ruling >= 0).any(axis=2))

    @property
    def lines(self) -> np.ndarray:
        """The mask of the (cell, edge, component) that are held on a line of a solid."""
        lines = np.zeros((self.cells.count, len(edges_of(self.cells)), self.ruling.shape[2]), bool)
        for condition in self.conditions:
            if condition.lines is not None:
                lines[..., condition.components] |= condition.lines[..., None]
        return lines

    def with_trials(self, trials: Constants) -> Self:
        """Return the conditions for other values of some constants."""
        return replace(self, conditions=[replace(each, trials=trials) for each in self.conditions])

    def pinned(self, components: list[int], vertex: int = 0) -> Self:
        """Return the conditions plus zero for `components` at a `vertex`, which fixes the level."""
        pins = self.cells.vertex_halo.indices[self.cells.vertices] == vertex
        nowhere = np.zeros_like(self.cells.exterior)
        pin = Condition(np.zeros(1), components, [0] * len(components), 1, nowhere, pins)
        return replace(self, conditions=[*self.conditions, pin])

    @property
    def constants(self) -> np.ndarray | None:
        """The conditions' values, (conditions + 1, components); None unless all are constant.

        The last row is zero, and serves the index −1 of `ruling`.
        """
        values = np.zeros((len(self.conditions) + 1, self.ruling.shape[2]))
        for row, condition in zip(values, self.conditions, strict=False):
            if not isinstance(condition.value, np.ndarray):
                return None
            row[condition.components] = condition.value[condition.columns]
        return values

    def values_on(self, batch: CellBatch, ruling: np.ndarray) -> np.ndarray:
        """Return the data (cells, 1, components) of the conditions in `ruling`; zero for −1."""
        data = np.zeros(ruling.shape)
        for index, condition in enumerate(self.conditions):
            own = ruling[..., condition.components] == index
            if own.any():
                data[..., condition.components] += np.where(own, condition.evaluate(batch), 0)
        return data


def boundary_of(problem: BaseProblem, space: Space, terms: list[np.ndarray]) -> Boundary:
    """Compile the user's Dirichlet conditions. On a shared facet the later holds. Collective.

    Args:
        terms: The (cell, facet) pairs of each facet integral.
    """
    conditions: list[Condition] = []
    for bc in problem.bcs:
        if isinstance(bc, Dirichlet):
            conditions.append(_from_dirichlet(bc, space))
        else:
            conditions += _from_dolfinx(bc, problem.stated, space, terms)
    ruling = np.full((*space.cells.facets.shape, space.components), -1)
    for index, condition in enumerate(conditions):
        for component in condition.components:
            ruling[condition.sides, component] = index
    return Boundary(space.cells, conditions, ruling)
