"""Dirichlet conditions: where they hold, and their values at any points there."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from hybridfe.fe.dolfinx_bcs import edges_of, held_by
from hybridfe.fe.jumps import BlurredJumps, blurred_jumps
from hybridfe.fe.space import Space
from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.evaluate import Constants, Reader, compile_expression, padded_points, values_of
from hybridfe.forms.kernel import Kernel
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, to_numpy, together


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
        elif callable(self.value):
            x = padded_points(batch).T
            with np.errstate(all="ignore"):
                values = np.asarray(self.value(x), dtype=float)
            if values.ndim and values.size != self.width * x.shape[1]:
                raise InputError(
                    f"a Dirichlet callable returned shape {values.shape} for x of shape {x.shape}: "
                    f"it must return {self.width} value(s) for each column of x"
                )
            if values.ndim:
                values = values.reshape(self.width, -1).T.reshape(*shape, -1)
        else:
            values = self.value
        return np.broadcast_to(values, (*shape, self.width))[..., self.columns]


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
    if bc.component is not None and bc.component not in range(space.components):
        raise InputError(f"component {bc.component}: the unknown has {space.components} of them")
    components = list(range(space.components)) if bc.component is None else [bc.component]
    if isinstance(value, ufl.core.expr.Expr):
        value = compile_expression(value, cells)
        size = len(value.outputs)
    elif callable(value):
        size = len(components)
    else:
        try:
            value = np.asarray(value).astype(float, casting="same_kind").ravel()
        except (TypeError, ValueError):
            raise InputError(
                f"a Dirichlet value must be a number, a UFL expression or a callable, not {value!r}"
            ) from None
        size = len(value)
    if size not in (1, len(components)):
        raise InputError(
            f"a Dirichlet value has {size} components where {len(components)} are fixed"
        )
    sides = cells.exterior if bc.facets is None else sides_of(bc.facets, cells)
    condition = Condition(value, components, list(range(len(components))), len(components), sides)
    if cells.dim == 2 and not isinstance(value, np.ndarray):
        return replace(condition, jumps=blurred_jumps(cells, condition.evaluate, sides))
    return condition


def _from_dolfinx(bc: fem.DirichletBC, space: Space, terms: list[np.ndarray]) -> list[Condition]:
    """Return a condition for each component that a `fem.dirichletbc` fixes. Collective."""
    held = list(held_by(bc, space, terms))
    data = fem.Function(space.function_space)
    bc.set(data.x.array)
    kernel = compile_expression(data, space.cells)
    width = space.components
    return [Condition(kernel, [h.component], [h.component], width, *h[1:]) for h in held]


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

    def pinned(self, components: list[int]) -> Self:
        """Return the conditions plus zero for `components` at one vertex, which fixes the level."""
        pins = self.cells.vertex_halo.indices[self.cells.vertices] == 0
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
            row[condition.components] = condition.value
        return values

    def values_on(self, batch: CellBatch, ruling: np.ndarray) -> np.ndarray:
        """Return the data (cells, 1, components) of the conditions in `ruling`; zero for −1."""
        data = np.zeros(ruling.shape)
        for index, condition in enumerate(self.conditions):
            own = ruling[..., condition.components] == index
            if own.any():
                data[..., condition.components] += np.where(own, condition.evaluate(batch), 0)
        return data


def boundary_of(bcs: list[Any], space: Space, terms: list[np.ndarray]) -> Boundary:
    """Compile the user's Dirichlet conditions. On a shared facet the later holds. Collective.

    Args:
        terms: The (cell, facet) pairs of each facet integral.
    """
    conditions = []
    for bc in bcs:
        own = isinstance(bc, Dirichlet)
        conditions += [_from_dirichlet(bc, space)] if own else _from_dolfinx(bc, space, terms)
    ruling = np.full((*space.cells.facets.shape, space.components), -1)
    for index, condition in enumerate(conditions):
        for component in condition.components:
            ruling[condition.sides, component] = index
    return Boundary(space.cells, conditions, ruling)
