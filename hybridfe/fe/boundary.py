"""Dirichlet conditions: where they hold, and their values at the nodes of any Lagrange space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hybridfe.errors import InputError
from hybridfe.fe.cells import Patch
from hybridfe.fe.evaluate import Reader, compile_expression, padded_points, values_of
from hybridfe.fe.program import Program
from hybridfe.fe.roughness import Blur
from hybridfe.fe.rules import sample_rule
from hybridfe.fe.space import Space
from hybridfe.parallel import anywhere, largest, to_numpy, together
from hybridfe.problem import Dirichlet


@dataclass
class Condition:
    """Values for some components on some (cell, facet) pairs, and at single (cell, vertex) pairs.

    `columns` says which of the `width` entries of the value each component takes.
    """

    value: Any
    components: list[int]
    columns: list[int]
    width: int
    sides: np.ndarray
    pins: np.ndarray | None = None
    blur: Blur | None = None

    def evaluate(self, patch: Patch) -> np.ndarray:
        """Values of shape (cells, points, len(components))."""
        return self.blur.sharpened(self._given, patch) if self.blur else self._given(patch)

    def _given(self, patch: Patch) -> np.ndarray:
        shape = tuple(patch.weights.shape)
        if not len(patch.cells):
            return np.zeros((*shape, len(self.columns)))
        if isinstance(self.value, Program):
            values = to_numpy(values_of(self.value, Reader(patch)))
        elif callable(self.value):
            x = padded_points(patch).T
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


def _from_dirichlet(bc: Dirichlet, space: Space) -> Condition:
    cells, value = space.cells, bc.value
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
    sides = cells.exterior
    if bc.facets is not None:
        count = cells.facet_halo.size
        with together(cells.comm):
            facets = np.asarray(bc.facets).ravel()
            if len(facets) and facets.dtype.kind not in "iu":
                raise InputError('Dirichlet facets must be indices, such as domain.facets("name")')
            if len(facets) and not 0 <= facets.min() <= facets.max() < count:
                raise InputError(f"a Dirichlet facet index is outside 0..{count - 1}")
        sides = cells.sides(facets.astype(int))
        if not anywhere(cells.comm, sides.any()):
            raise InputError("a Dirichlet condition has no facets: check its tag or marker")
    condition = Condition(value, components, list(range(len(components))), len(components), sides)
    if cells.dim == 2 and not isinstance(value, np.ndarray):
        condition.blur = Blur.find(cells, condition.evaluate, sides)
    return condition


def _from_dolfinx(bc: fem.DirichletBC, space: Space) -> list[Condition]:
    """A DOLFINx condition holds on every facet all of whose nodes it fixes."""
    cells, function_space = space.cells, space.function_space
    if not function_space._cpp_object.contains(
        getattr(bc.function_space, "_cpp_object", bc.function_space)
    ):
        raise InputError("a fem.dirichletbc belongs to another space than the forms")
    data = fem.Function(function_space)
    bc.set(data.x.array)
    fixed = np.zeros(space.halo.size, dtype=bool)
    fixed[bc.dof_indices()[0]] = True
    fixed = space.halo.maximum(fixed)
    program = compile_expression(data, cells)
    conditions = []
    for component in range(space.components):
        dofs = space.dofs[:, component :: space.components]
        whole = fixed[dofs][:, space.facet_nodes].all(axis=2)

        def unexplained(sides: np.ndarray, dofs: np.ndarray = dofs) -> np.ndarray:
            covered = np.zeros_like(fixed)
            covered[dofs[:, space.facet_nodes][sides]] = True
            return (fixed & ~space.halo.maximum(covered))[dofs]

        sides = whole & cells.exterior
        sides |= whole & unexplained(sides)[:, space.facet_nodes].any(axis=2)
        loose = unexplained(sides)
        if anywhere(cells.comm, loose[:, len(cells.corners) :].any()):
            raise InputError("a fem.dirichletbc fixes dofs that are neither facets nor vertices")
        if anywhere(cells.comm, fixed[dofs].any()):
            pins = loose[:, : len(cells.corners)]
            conditions.append(
                Condition(program, [component], [component], space.components, sides, pins)
            )
    return conditions


@dataclass
class NodalData:
    """For each local dof: whether it is fixed, to what, and whether the data jump there."""

    fixed: np.ndarray
    values: np.ndarray
    clashes: np.ndarray


class Boundary:
    """All Dirichlet conditions of a problem."""

    def __init__(self, bcs: list[Any], space: Space) -> None:
        self.cells = space.cells
        self.conditions: list[Condition] = []
        for bc in bcs:
            own = isinstance(bc, Dirichlet)
            self.conditions += [_from_dirichlet(bc, space)] if own else _from_dolfinx(bc, space)
        # For each (cell, facet, component): the condition that holds there, or -1.
        self.ruling = np.full((*self.cells.facets.shape, space.components), -1)
        for index, condition in enumerate(self.conditions):
            for component in condition.components:
                self.ruling[condition.sides, component] = index

    def pin_one_vertex(self) -> None:
        """Fix a scalar unknown at one vertex, which removes the constants from its space."""
        pins = self.cells.vertex_halo.indices[self.cells.vertices] == 0
        nowhere = np.zeros_like(self.cells.exterior)
        self.conditions.append(Condition(np.zeros(1), [0], [0], 1, nowhere, pins))

    @property
    def constants(self) -> np.ndarray | None:
        """If all conditions are constant: their values for each component, and a row of zeros."""
        values = np.zeros((len(self.conditions) + 1, self.ruling.shape[2]))
        for row, condition in zip(values, self.conditions, strict=False):
            if not isinstance(condition.value, np.ndarray):
                return None
            row[condition.components] = condition.value
        return values

    def values_on(self, patch: Patch, ruling: np.ndarray) -> np.ndarray:
        """The data (cells, 1, components) of the conditions that `ruling` names; zero for −1."""
        data = np.zeros(ruling.shape)
        for index, condition in enumerate(self.conditions):
            own = ruling[..., condition.components] == index
            if own.any():
                data[..., condition.components] += np.where(own, condition.evaluate(patch), 0)
        return data

    def _samples(self, space: Space) -> list[np.ndarray]:
        """Dofs, the data at their nodes, and the data's limits from inside each facet."""
        nodes, cells = space.nodes.points, self.cells
        found = [(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))]

        def both(facet: int | None) -> Any:
            own = nodes[space.facet_nodes[facet]]
            return sample_rule(np.vstack([own, own + 1e-11 * (own.mean(axis=0) - own)]), facet)

        dofs = space.dofs.reshape(cells.count, space.element.dim, space.components)
        for index, condition in enumerate(self.conditions):
            for patch in cells.patches_on(condition.sides, both):
                facet = patch.rule.facet
                at, near = np.split(condition.evaluate(patch), 2, axis=1)
                rules = self.ruling[patch.cells, facet][:, None, condition.components] == index
                rules = np.broadcast_to(rules, at.shape)
                own = dofs[patch.cells][:, space.facet_nodes[facet]][..., condition.components]
                found.append((own[rules], at[rules], near[rules]))
            if condition.pins is not None and condition.pins.any():
                owners, vertices = np.nonzero(condition.pins)
                values = condition.evaluate(cells.scattered(owners, nodes[vertices])).ravel()
                found.append(
                    (dofs[owners, vertices][:, condition.components].ravel(), values, values)
                )
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def _rounding(self) -> float:
        """The noise of data such as sin πx, which vanish on the boundary but not inside."""
        cells, centre = self.cells, sample_rule(self.cells.reference_centre[None])
        values = [
            np.abs(condition.evaluate(patch)).ravel()
            for condition in self.conditions
            for patch in cells.patches_on(condition.sides.any(axis=1), lambda _: centre)
        ]
        sizes = np.concatenate([[0.0], *values])
        return float(1e-11 * sizes[np.isfinite(sizes)].max())

    def nodal_data(self, space: Space) -> NodalData:
        """Where the data jump, the node takes the mean of their limits."""
        comm, halo = self.cells.comm, space.halo
        with together(comm):
            dofs, at, near = self._samples(space)
            at, rounding = np.where(np.isfinite(at), at, near), self._rounding()
            if not np.isfinite(at + near).all():
                raise InputError("the Dirichlet data are NaN or infinite on the boundary")

        def total(values: np.ndarray | None) -> np.ndarray:
            return halo.sum(np.bincount(dofs, values, halo.size).astype(float))

        counts = total(None)
        means, limits = (total(values) / np.maximum(counts, 1) for values in (at, near))
        scale, rounding = max(largest(comm, np.abs(at)), 0.0), largest(comm, rounding)
        disagree = np.abs(at - means[dofs]) > 1e-7 * scale + rounding
        clashes = total(disagree | (np.abs(near - limits[dofs]) > 2e-3 * scale + rounding)) > 0
        return NodalData(counts > 0, np.where(clashes, limits, means), clashes)
