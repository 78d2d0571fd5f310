"""A Lagrange space seen cell by cell, and sums over the cells that share a degree of freedom."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from hybridfe.forms.evaluate import field_jets
from hybridfe.forms.mixed.layout import Layout, plain_layout
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.rules import Rule, sample_rule, tabulate
from hybridfe.runtime.parallel import Halo, offset, to_numpy, to_tensor


@lru_cache(maxsize=64)
def lagrange_element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", cell, degree, variant, shape=shape or None)


def summed_into(slots: Tensor, size: int, cellwise: Tensor) -> Tensor:
    """Sum an array (cells, dofs of a cell, columns) by its `slots` into (size, columns).

    Entries whose slot is `size` are dropped.
    """
    total = cellwise.new_zeros((size + 1, cellwise.shape[2]))
    return total.index_add_(0, slots.flatten(), cellwise.flatten(0, 1))[:-1]


class Space:
    """A DOLFINx Lagrange space, with its functions stored cell by cell.

    Cellwise arrays have the shape (cells, width, ...), with the components of a node adjacent.

    Attributes:
        shape: The shape of a function's values.
        layout: How the user's fields lie among the components.
        width: The number of dofs of one cell.
        dofs: The local numbers of each cell's dofs, (cells, width).
        bubbles: The number of dofs inside a cell. Basix numbers them last.
    """

    def __init__(
        self, cells: Cells, space: fem.FunctionSpace, layout: Layout | None = None
    ) -> None:
        self.cells = cells
        self.function_space = space
        self.element = space.ufl_element().basix_element
        self.degree = self.element.degree
        self.components = space.dofmap.bs
        self.width = self.element.dim * self.components
        self.dofs = self.unroll(space.dofmap.list[: cells.count].astype(np.int64))
        self.halo = Halo.of(cells.comm, space.dofmap.index_map, self.components)
        self.nodes = sample_rule(np.asarray(self.element.points))
        self.shape = tuple(space.ufl_element().reference_value_shape)
        self.layout = layout or plain_layout(self.shape, self.degree)
        self.bubbles = len(self.element.entity_dofs[-1][0]) * self.components

    def of_degree(self, degree: int) -> "Space":
        """Return the Lagrange space of another degree, for functions of the same shape."""
        element = lagrange_element(self.cells.type, degree, self.shape)
        return Space(self.cells, fem.functionspace(self.cells.mesh, element))

    def of_field(self, field: int) -> "Space":
        """Return the space of the components of one field of the layout. Collective."""
        return space_for(self.cells, self.layout.of_field(field))

    def unroll(self, nodes: np.ndarray) -> np.ndarray:
        """Turn the numbers of nodes, along the last axis, into the numbers of their dofs."""
        unrolled = self.components * nodes[..., None] + np.arange(self.components)
        return unrolled.reshape(*nodes.shape[:-1], nodes.shape[-1] * self.components)

    @cached_property
    def facet_nodes(self) -> np.ndarray:
        """The local nodes in the closure of each reference facet."""
        return np.array(self.element.entity_closure_dofs[self.cells.dim - 1])

    @cached_property
    def everything(self) -> "Subset":
        """The subset that holds all dofs."""
        return Subset(self, np.ones(self.halo.size, dtype=bool))

    def table(self, rule: Rule) -> Tensor:
        """Return the scalar basis and its reference gradients at a rule's points.

        The shape is (1 or cells, 1 + dim, points, nodes).
        """
        return tabulate(self.element, rule, self.cells.device)

    def jets(self, coefficients: Tensor, batch: CellBatch) -> Tensor:
        """Return a function's values and gradients, (cells, 1 + dim, points, components)."""
        nodal = coefficients[batch.index].unflatten(1, (self.element.dim, self.components))
        return field_jets(self.element, nodal, batch)

    def interpolant(self, jets: Callable[[CellBatch], Tensor]) -> Tensor:
        """Return the values of a function at each cell's nodes, (cells, width)."""
        values = to_tensor(np.zeros(self.dofs.shape), self.cells.device)
        for batch in self.cells.batches(self.cells.all, self.nodes):
            values[batch.index] = jets(batch)[:, 0].flatten(1)
        return values

    def interpolation_from(self, other: "Space") -> Tensor:
        """Return the matrix that interpolates a cell's coefficients from another space."""
        identity = torch.eye(self.components, dtype=torch.float64, device=self.cells.device)
        return torch.kron(other.table(self.nodes)[0, 0].contiguous(), identity)

    def extreme(self, cellwise: np.ndarray) -> np.ndarray:
        """Return the largest value that any cell of any rank gives each local dof. Collective."""
        values = np.full(self.halo.size, -np.inf)
        np.maximum.at(values, self.dofs.ravel(), np.broadcast_to(cellwise, self.dofs.shape).ravel())
        return self.halo.maximum(values)

    def function(self, coefficients: Tensor) -> fem.Function:
        """Return the DOLFINx function that has the given cellwise coefficients. Collective."""
        function = fem.Function(self.function_space)
        function.x.array[:] = self.extreme(to_numpy(coefficients))
        return function


def space_for(cells: Cells, layout: Layout) -> Space:
    """Return the continuous space that holds the components of a layout. Collective."""
    degree = max(1, *(each.degree for each in layout.fields))
    shape = layout.shape if layout.is_plain else (layout.components,)
    return Space(
        cells, fem.functionspace(cells.mesh, lagrange_element(cells.type, degree, shape)), layout
    )


class Subset:
    """The dofs of a space that a mask has `chosen`. An *entry* is one cell's view of one of them.

    Attributes:
        numbers: Each cell's dofs, numbered among the chosen dofs of all ranks: (cells, width),
            with −1 for a dof that is not chosen.
        slots: Each cell's dofs, numbered likewise among the chosen dofs of this rank.
        cells: The cell of each entry.
        local: The position of each entry in its cell.
        entries: `cells` and `local` as tensors.
    """

    def __init__(self, space: Space, chosen: np.ndarray) -> None:
        halo = space.halo
        device = space.cells.device
        owned = int(chosen[: halo.owned].sum())
        numbers = np.where(chosen, np.cumsum(chosen) - 1 + offset(halo.comm, owned), -1)
        numbers = halo.spread(torch.from_numpy(numbers[: halo.owned])).numpy()
        self.halo = Halo(halo.comm, owned, numbers[halo.owned :][chosen[halo.owned :]])
        self.numbers = numbers[space.dofs]
        self.cells, self.local = np.nonzero(self.numbers >= 0)
        self.entries = to_tensor(self.cells, device), to_tensor(self.local, device)
        self.slots = np.where(chosen, np.cumsum(chosen) - 1, -1)[space.dofs]
        self._slots = to_tensor(self.slots[self.cells, self.local], device)

    def sum(self, entries: Tensor) -> Tensor:
        """Return the sum of the entries of each owned dof. Collective."""
        local = entries.new_zeros((self.halo.size, *entries.shape[1:]))
        return self.halo.collect(local.index_add_(0, self._slots, entries))

    def assemble(self, cellwise: Tensor) -> Tensor:
        """Sum a cellwise array (cells, width, columns) into the owned chosen dofs. Collective."""
        return self.halo.collect(summed_into(self._all_slots, self.halo.size, cellwise))

    def values(self, cellwise: Tensor) -> Tensor:
        """Return the values at the owned dofs of continuous functions (cells, width, columns)."""
        return self.assemble(cellwise).div_(self.assemble(torch.ones_like(cellwise[..., :1])))

    @cached_property
    def _all_slots(self) -> Tensor:
        """The flat `slots`, with one extra slot at the end for the dofs that are not chosen."""
        return to_tensor(self.slots.ravel() % (self.halo.size + 1), self._slots.device)

    def spread(self, owned: Tensor) -> Tensor:
        """Return the value of each entry, given the values of the owned dofs. Collective."""
        return self.halo.spread(owned)[self._slots]

    @cached_property
    def shares(self) -> Tensor:
        """The weight of each entry in a mean: one over the number of cells that have its dof."""
        ones = torch.ones(len(self.cells), 1, dtype=torch.float64, device=self._slots.device)
        return 1 / self.spread(self.sum(ones))

    def mean(self, entries: Tensor) -> Tensor:
        """Replace each row of an array (entries, columns) by the mean over its dof. Collective."""
        return self.spread(self.sum(entries)) * self.shares
