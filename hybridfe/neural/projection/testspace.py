"""A Lagrange space W of high degree, and the part of an error that it sees.

From a residual R, the error function e in W takes the mismatch at the Dirichlet and interface
nodes, and has a(e, z) = R(z) for all other z in W. So e is the Ritz projection of the true error,
and neither boundary nor interface needs a penalty weight. With the Cholesky factor U of each cell's
energy matrix, the *rows* U e have squares that add up to ‖e‖².
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.factorization import BALANCE, UNBALANCED
from hybridfe.fe.space import Space
from hybridfe.forms import coefficients as co
from hybridfe.forms.coefficients import Tangent
from hybridfe.neural.projection.assembly import GalerkinSystem
from hybridfe.neural.projection.compensator import Compensator, Projection
from hybridfe.neural.projection.quadrature import Quadrature
from hybridfe.neural.projection.system import CondensedSystem, condensed_system
from hybridfe.neural.projection.trace import Trace, trace_of
from hybridfe.neural.projection.vertex_tests import VertexTests
from hybridfe.neural.projection.weak import WeakForm, weak_form
from hybridfe.runtime.errors import InputError, SingularError
from hybridfe.runtime.hardware import MEMORY_TILE
from hybridfe.runtime.parallel import anywhere, summed, to_tensor

# The norm has this share of the screening reaction, to see an error that is constant on a region.
MASS_SHARE = 0.1
# The norm's diagonal is raised by this share, so that rounding cannot make it indefinite.
DEFINITE = 1e-13
# A system can be elliptic and still indefinite in a cell, as a compressed solid is. These shares
# of the conductivity are then added in turn.
STIFFENINGS = (0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True)
class EnergyNorm:
    """An operator on W, with the norm in which it measures errors.

    Attributes:
        system: The factorized operator.
        coefficients: The norm's coefficients on each batch of the quadrature.
        factor: The Cholesky factor U of each cell's energy matrix, (cells, width, width).
        symmetric: Whether the norm is that of the operator itself.
    """

    system: CondensedSystem
    coefficients: list[Tangent]
    factor: Tensor
    symmetric: bool


@dataclass(frozen=True)
class TestSpace:
    """The test space W, with everything that a measurement needs of it.

    Attributes:
        galerkin: The finite element solution u_n, (cells, width of V_n).
        projection: The projection on V_n, for the operator linearized at u_n.
        load_shift: The change in u_n if DOLFINx assembles the load in place of this quadrature.
        norm: The operator at u_n and its norm, unless `with_operator` has chosen another.
    """

    __test__ = False

    compensator: Compensator
    galerkin: Tensor
    projection: Projection
    load_shift: Tensor | float
    norm: EnergyNorm
    vertex_tests: VertexTests | None

    @property
    def space(self) -> Space:
        return self.compensator.tests

    @property
    def form(self) -> WeakForm:
        return self.compensator.form

    @property
    def trace(self) -> Trace:
        return self.compensator.trace

    @property
    def compiled(self) -> CompiledProblem:
        return self.form.compiled

    def with_operator(self, tangents: list[Tangent]) -> Self:
        """Return a copy in which the operator with these coefficients defines e and its norm."""
        return replace(self, norm=_energy_norm(self.compensator, tangents))

    def compensate(self, moments: Tensor, mismatch: Tensor) -> Tensor:
        """Return w_n = u_n − P v, (cells, width, columns), from the linear residual of v."""
        return self.projection.solve(moments, mismatch) + self.load_shift

    def error(self, moments: Tensor, mismatch: Tensor) -> Tensor:
        """Return the coefficients of the error function e, (cells, width, columns)."""
        system = self.norm.system
        cells = self.trace.cells
        lifted = self.trace.lift(mismatch)
        loads = moments.index_add(0, cells, system.matrices[cells] @ lifted, alpha=-1)
        return system.solve(loads).index_add_(0, cells, lifted)

    def rows(self, error: Tensor) -> Tensor:
        """Return the rows U e, whose squares add up to ‖e‖², (cells, width, columns)."""
        return self.norm.factor @ error


def build_test_space(
    compiled: CompiledProblem,
    space: Space,
    quadrature: Quadrature,
    vertex_tests: VertexTests | None = None,
    assembled: GalerkinSystem | None = None,
) -> TestSpace:
    """Solve for u_n, and factorize the operator there on W. Collective.

    V_n's system is the `assembled` one, or else comes from the same quadrature.
    """
    cells = compiled.cells
    # A batch's functionals have this many numbers for each point.
    limit = MEMORY_TILE // (space.width * compiled.components * (1 + cells.dim))
    inside = quadrature.batches(np.ones(cells.count), limit)
    on_facets = quadrature.batches(compiled.facets_with_terms(), limit)
    form = weak_form(compiled, chain(inside, on_facets))
    trace = trace_of(compiled, space)
    compensator = Compensator(form, space, trace)
    shift: Tensor | float = 0.0
    if compiled.has_fixed_operator:
        tangents = form.tangents(None, {})
        projection = compensator.projection(tangents, assembled.stiffness if assembled else None)
        loads = form.vector(space, form.fluxes(None, {}))[..., None]
        if compiled.floating:
            _require_balance(compiled.comm, loads)
        if assembled:
            shift = assembled.solution - projection.solve(loads, torch.zeros_like(trace.data))
        galerkin = (projection.solve(loads, -trace.data) + shift)[..., 0]
    else:
        if compiled.floating:
            fluxes = form.fluxes(compensator.states(None, compiled.guess), {})
            _require_balance(compiled.comm, form.vector(space, fluxes))
        galerkin = compensator.newton(None, -trace.data, compiled.guess, {})
        tangents = form.tangents(compensator.states(None, galerkin), {})
        projection = compensator.projection(tangents)
    norm = _energy_norm(compensator, tangents)
    return TestSpace(compensator, galerkin, projection, shift, norm, vertex_tests)


def _energy_norm(compensator: Compensator, tangents: list[Tangent]) -> EnergyNorm:
    """Factorize the operator with these coefficients on W, and its energy in each cell."""
    form = compensator.form
    space = compensator.tests
    compiled = compensator.form.compiled
    matrices = form.matrices(space, space, tangents)
    options = compiled.problem.petsc_options
    system = condensed_system(space, matrices, compensator.trace.fixed, options)
    coefficients = [co.energy_part(tangent, compiled.sign) for tangent in tangents]
    symmetric = not anywhere(compiled.comm, not all(map(co.same, tangents, coefficients)))
    energies = matrices.clone() if symmetric else form.matrices(space, space, coefficients)
    mass = MASS_SHARE * compiled.screening * compiled.volumes / space.element.dim
    diagonal = energies.diagonal(dim1=1, dim2=2)
    diagonal += to_tensor(mass, compiled.device)[:, None] + DEFINITE * diagonal
    for share in (0.0, *(STIFFENINGS if space.components > 1 else ())):
        if share:
            laplacian = form.screened_laplacian(share * compiled.conductivity, 0.0)
            energies += form.matrices(space, space, laplacian)
            coefficients = list(map(co.plus, coefficients, laplacian))
        factor, failed = torch.linalg.cholesky_ex(energies, upper=True)
        if not anywhere(compiled.comm, failed.any()):
            return EnergyNorm(system, coefficients, factor, symmetric)
    raise SingularError("the form is not elliptic: its gradient term is not positive")


def _require_balance(comm: MPI.Comm, loads: Tensor) -> None:
    """Refuse loads that do not add up to zero, as those of a pure Neumann problem must."""
    net, gross = summed(comm, torch.stack([loads.sum(), loads.abs().sum()])).tolist()
    if abs(net) > BALANCE * gross:
        raise InputError(UNBALANCED.format(-net))
