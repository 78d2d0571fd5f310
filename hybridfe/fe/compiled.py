"""A problem as the solvers see it: kernels, constraints, and the scales of its operator.

Both kinds of problem are a residual R(u; v) = 0. For a linear one, R(u; v) = a(u, v) − L(v).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.boundary import Boundary
from hybridfe.fe.nodal import NodalData
from hybridfe.fe.roles import Roles
from hybridfe.fe.space import Space
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants, Reader, compile_expression, values_of
from hybridfe.forms.integrals import Integral
from hybridfe.forms.inverse.unknowns import Unknowns
from hybridfe.forms.kernel import Kernel
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.forms.problem import BaseProblem
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.periodic import Seams
from hybridfe.mesh.rules import cell_rule, facet_rule
from hybridfe.runtime.parallel import to_numpy

# The number of points across each cell and facet at which the operator is sampled.
SAMPLE_ORDER = 2


@dataclass(frozen=True)
class CompiledForms:
    """A problem's forms, compiled on the problem's own space V_n.

    Attributes:
        residual: The integrals of R.
        jacobian: The integrals of the derivative of R by u.
        guess: The user's first guess of u, (cells, width); zero for a linear problem.
    """

    problem: BaseProblem
    space: Space
    residual: list[Integral]
    jacobian: list[Integral]
    guess: Tensor

    @property
    def cells(self) -> Cells:
        return self.space.cells

    @property
    def comm(self) -> MPI.Comm:
        return self.cells.comm

    @property
    def device(self) -> torch.device:
        return self.cells.device

    @property
    def components(self) -> int:
        return self.space.components

    @property
    def linear(self) -> bool:
        return self.problem.linear

    @property
    def has_fixed_operator(self) -> bool:
        """Whether the derivative of R depends neither on u nor on a fitted parameter."""
        return self.linear and not self.problem.unknowns

    @cached_property
    def _pointwise(self) -> PointwiseForm:
        return PointwiseForm(self.problem, self.cells, self.residual, self.jacobian, 1.0)

    @property
    def weak(self) -> np.ndarray:
        """The mask of the (cell, facet) pairs whose terms hold gradients, as Nitsche's do."""
        return self._pointwise.weak

    def tangent_at(self, batch: CellBatch) -> Tensor:
        """Return the dense tangent at the first guess, with the signs of the user's form."""
        state = None if self.linear else self.space.jets(self.guess, batch).mT
        return self._pointwise.tangent(batch, state, {})

    def reader(self, batch: CellBatch) -> Reader:
        """Return a reader of the data on a batch, with the first guess as the unknown."""
        return Reader(batch, None if self.linear else self.space.jets(self.guess, batch))

    def facets_with_terms(self) -> np.ndarray:
        """Return the mask of the (cell, facet) pairs that some integral of the residual covers."""
        covered = [integral.where != 0 for integral in self.residual if integral.on_facets]
        return np.any([np.zeros_like(self.cells.exterior), *covered], axis=0)

    def samples(self, facets: np.ndarray | None = None) -> Iterator[CellBatch]:
        """Yield a few points in every cell, and then on `facets`: by default, those with terms."""
        cells = self.cells
        yield from cells.batches(cells.all, cell_rule(cells.type, SAMPLE_ORDER))
        chosen = self.facets_with_terms() if facets is None else facets
        yield from cells.batches_on(chosen, partial(facet_rule, cells.type, order=SAMPLE_ORDER))


class PointLoads(NamedTuple):
    """The point loads: all `points`, (loads, dim), and this rank's `batch` and `values`."""

    points: np.ndarray
    batch: CellBatch | None
    values: Tensor | None


@dataclass(frozen=True)
class CompiledProblem(CompiledForms):
    """Everything that is known of a problem before a method is chosen.

    Attributes:
        data: The Dirichlet data at the nodes of V_n.
        free_dofs: The number of dofs of V_n that no condition fixes, on all ranks.
        sign: The sign that makes the principal part positive.
        conductivity: The mean diagonal of the principal part in each cell.
        volumes: The volume of each cell.
        least_conductivity: The least conductivity on all ranks.
        volume: The volume of the whole domain.
        seams: The facets that periodic conditions join; None without such conditions.
        floats: The mask of the components whose level nothing fixes, as with pure Neumann data.
        keeps_mean: Whether the form changes with such a free level. The solution then keeps the
            mean of the first guess.
        balanced: The mask of the components whose loads must add up to zero: those that `floats`
            has, and a pressure that the user has pinned.
        roles: Those of the fields of a mixed or complex problem, whose `sign` is 1; else None.
        has_weak_conditions: Whether any rank has `weak` facets.
    """

    boundary: Boundary
    data: NodalData
    free_dofs: int
    loads: PointLoads
    unknowns: Unknowns
    sign: float
    conductivity: np.ndarray
    volumes: np.ndarray
    least_conductivity: float
    volume: float
    seams: Seams | None
    floats: np.ndarray
    keeps_mean: bool
    balanced: np.ndarray
    roles: Roles | None
    has_weak_conditions: bool

    @property
    def pressures(self) -> np.ndarray:
        """The mask of the components that belong to a pressure, and so have one degree less."""
        return np.zeros(self.components, bool) if self.roles is None else self.roles.pressures

    @property
    def needs_factors(self) -> bool:
        """Whether only the direct solver can take the equations."""
        return self.roles is not None or self.has_weak_conditions

    @property
    def floating(self) -> bool:
        """Whether some component is determined only up to a constant."""
        return bool(self.floats.any())

    @cached_property
    def _volume_ratio(self) -> Kernel:
        ratio = self.problem.stated.volume_ratio
        # The mean of a first guess is kept on the mesh that the guess lives on.
        return compile_expression(1 if ratio is None or self.keeps_mean else ratio, self.cells)

    def mean_weights(self, batch: CellBatch, trials: Constants | None = None) -> Tensor:
        """Return the weight of each point in the mean that fixes a level, (cells, points, 1)."""
        return values_of(self._volume_ratio, Reader(batch, None, trials))

    @property
    def screening(self) -> float:
        """The reaction coefficient that weighs as much as diffusion does across the domain."""
        return self.least_conductivity / self.cells.diameter**2

    def with_regions(self, regions: np.ndarray) -> Self:
        """Return the same problem with a region number for each cell."""
        cells = self.cells.with_regions(regions)
        return replace(self, space=Space(cells, self.problem.space, self.space.layout))

    def tensors_at(self, batch: CellBatch) -> np.ndarray:
        """Return the principal part A[cell, i, k, j, l] for a batch with one point in each cell.

        Where the principal part degenerates, that of the Laplacian takes its place.
        """
        if self.roles is None:
            tangent = co.tangent_of(self.jacobian, self.reader(batch))
            tensors = self.sign * to_numpy(co.principal_part(tangent, batch, self.components))[:, 0]
        else:
            tensors = self.roles.principal_parts(self.tangent_at(batch))
        size = self.components * self.cells.dim
        diagonal = np.einsum("nikik->nik", tensors).reshape(-1, size)
        usable = np.isfinite(tensors).all(axis=(1, 2, 3, 4)) & (diagonal > 0).all(axis=1)
        tensors[~usable] = np.eye(size).reshape(tensors.shape[1:])
        return tensors

    def facet_data(self) -> list[tuple[np.ndarray, Kernel | None]]:
        """Return the facets and any kernel of each facet integral and each Dirichlet condition."""
        integrals = [(each.where, each.kernel) for each in self.residual if each.on_facets]
        return [*integrals, *((each.sides, each.kernel) for each in self.boundary.conditions)]
