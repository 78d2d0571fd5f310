"""Test families computed on the mesh: Green functions, eigenfunctions, and the user's own.

The Green function g_z solves a(v, g_z) = v(z) for all v. So the residual of u, tested with it, is
the error at z.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
import ufl
from torch import Tensor

from hybridfe.fe.space import Subset
from hybridfe.forms.evaluate import compile_with_gradient, jets_of
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.locate import locate
from hybridfe.neural.measurements.family import (
    TestFamily,
    project,
    screened_matrices,
    uniform_points,
)
from hybridfe.neural.projection.eigenpairs import lowest_pairs
from hybridfe.neural.projection.system import assembled
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import (
    anywhere,
    bounds,
    gathered,
    on_root,
    summed,
    to_numpy,
    to_tensor,
)

# An eigenvalue below this value, for a domain of unit diameter, belongs to a constant function.
ZERO_EIGENVALUE = 1e-8
# A domain counts as a box if it leaves out less than this share of its bounding box.
WHOLE_BOX = 1e-10


def _random_evaluations(
    space: TestSpace, count: int, random: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw uniform points; return the numbers, cells and basis values of those on this rank."""
    cells = space.compiled.cells
    held = locate(cells, uniform_points(cells, count, random))
    batch = cells.scattered(held.cells, held.reference)
    return to_tensor(held.rows, cells.device), batch.index, space.space.table(batch.rule)[:, 0, 0]


@dataclass(frozen=True)
class GreenSections(TestFamily):
    """Tests that are Green functions of the problem's own operator: the paper's A-Green.

    Their centres are uniformly random. For a symmetric form, the residual of such a test is the
    error at its centre.

    Args:
        count: The number of tests.
        degree: The degree of the Lagrange space that holds the tests. None chooses it.
        redraw: Whether to draw new tests at each step.
        seed: The seed of the tests, which is separate from the solver's.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside the problem's space. False leaves the tests as they are.

    Raises:
        InputError: From `solve`, if the problem is not scalar, or `count` is not positive.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.GreenSections(50)
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    count: int = 1000

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        """Solve in W for the Green function of each random point."""
        self._require(space, self.count, (1, 2, 3))
        numbers, owners, basis = _random_evaluations(space, self.count, random)
        loads = basis.new_zeros((space.compiled.cells.count, space.space.width, self.count))
        loads[owners, :, numbers] = basis
        return space.norm.system.solve(loads), None


def _laplace_modes(space: TestSpace, free: Subset, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest Laplace eigenvalues and vectors (free dofs, modes) on W, on all ranks."""
    cells = space.compiled.cells
    size = free.halo.total
    dofs = gathered(cells.comm, free.numbers % (size + 1))  # the fixed ones share a last number

    def matrix(diffusion: float, reaction: float) -> scipy.sparse.csc_array:
        matrices = gathered(cells.comm, to_numpy(screened_matrices(space, diffusion, reaction)))
        return assembled(dofs, matrices, size + 1)[:size, :size].tocsc()

    # With natural conditions, zero is an eigenvalue.
    solve = partial(lowest_pairs, matrix(1, 0), matrix(0, 1), count, -(cells.diameter**-2))
    return cells.comm.bcast(on_root(cells.comm, solve))


def _box_modes(space: TestSpace, count: int) -> np.ndarray | None:
    """Return wave numbers, (modes, dim), if the modes are sines that W resolves, or else None."""
    compiled = space.compiled
    cells = compiled.cells
    extents = cells.high - cells.low
    pinned = any(each.pins is not None and each.pins.any() for each in compiled.boundary.conditions)
    otherwise = pinned or (compiled.boundary.held != cells.exterior).any()
    if anywhere(cells.comm, otherwise) or compiled.volume < (1 - WHOLE_BOX) * extents.prod():
        return None
    widest = bounds(cells.comm, np.ptp(cells.vertex_x, axis=1))[1]
    nodes = (space.space.degree * extents / widest).round().astype(int)
    # Each axis has one more mode than its nodes tell apart.
    halves = 1 + np.indices(nodes.clip(max=count + 1)).reshape(cells.dim, -1).T
    halves = halves[np.argsort(((halves / extents) ** 2).sum(axis=1), kind="stable")[:count]]
    return np.pi * halves / extents if len(halves) == count and (halves < nodes).all() else None


def _sines(offsets: Tensor, waves: np.ndarray) -> Tensor:
    """Return products of sines, (points, modes), at offsets (points, dim) from a box's corner."""
    product = offsets.new_ones(())
    for x, own in zip(offsets.T, waves.T, strict=True):
        distinct, which = (to_tensor(a, x.device) for a in np.unique(own, return_inverse=True))
        # This product is several times quicker than indexing the columns.
        spread = torch.nn.functional.one_hot(which).T.to(x.dtype)
        product = (torch.outer(x, distinct).sin() @ spread).mul_(product)
    return product


@dataclass(frozen=True)
class EigenGreen(TestFamily):
    """Tests that are Green functions of the Laplacian, truncated to its lowest eigenpairs.

    The test for a uniformly random centre z is Σ φ_k(z) φ_k / (λ_k + shift). The eigenfunctions φ_k
    vanish on the problem's Dirichlet boundary. On a box with Dirichlet data all round they are
    sines, as in the paper. Otherwise SciPy computes them in the test space, on rank 0.

    Args:
        count: The number of centres z.
        modes: The number of eigenpairs, and so of independent conditions.
        shift: The number added to each eigenvalue. 1 gives the paper's shifted family.
        degree: The degree of the Lagrange space that holds the tests. None chooses it.
        redraw: Whether to draw new tests at each step.
        seed: The seed of the tests, which is separate from the solver's.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside the problem's space. False leaves the tests as they are.

    Raises:
        InputError: From `solve`, if the problem is not scalar, or `count` or `modes` is not
            positive.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.EigenGreen(100, modes=30)
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    count: int = 8192
    modes: int = 400
    shift: float = 0.0

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return the eigenfunctions in W, and the coefficients of each test in them."""
        self._require(space, min(self.count, self.modes), (1, 2, 3))
        cells = space.compiled.cells
        waves = _box_modes(space, self.modes)
        if waves is None:
            return self._computed(space, random)
        nodes = cells.map(cells.all, space.space.nodes.points)[0].reshape(-1, cells.dim)
        functions, at_centres = (
            _sines(to_tensor(x - cells.low, cells.device), waves)
            for x in (nodes, uniform_points(cells, self.count, random))
        )
        squared_norm = space.compiled.volume / 2**cells.dim
        at_centres /= to_tensor(squared_norm * ((waves**2).sum(axis=1) + self.shift), cells.device)
        return functions.unflatten(0, space.space.dofs.shape), at_centres

    def _computed(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw the tests from computed eigenpairs, on a domain whose modes are not sines."""
        cells = space.compiled.cells
        free = Subset(space.space, ~space.trace.fixed)
        values, vectors = _laplace_modes(space, free, self.modes)
        usable = values + self.shift > ZERO_EIGENVALUE / cells.diameter**2
        functions = space.galerkin.new_zeros((cells.count, space.space.width, int(usable.sum())))
        entries = vectors[:, usable][free.numbers[free.cells, free.local]]
        functions[free.entries] = to_tensor(entries, cells.device)
        numbers, owners, basis = _random_evaluations(space, self.count, random)
        at_centres = basis.new_zeros((self.count, functions.shape[2]))
        for node, column in enumerate(basis.T):
            at_centres[numbers] += column[:, None] * functions[owners, node]
        shifted = to_tensor(values[usable] + self.shift, cells.device)
        return functions, summed(cells.comm, at_centres) / shifted


@dataclass(frozen=True)
class TestFunctions(TestFamily):
    """Tests that you give as UFL expressions or `fem.Function`s.

    Args:
        functions: The tests, each of the unknown's shape. They should vanish on the Dirichlet
            boundary, and have kinks on facets only.
        degree: The degree of the Lagrange space that holds the tests. None chooses it.
        redraw: Has no effect on the tests, which are not random.
        seed: Has no effect, since the tests are not random.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside the problem's space. False leaves the tests as they are.

    Raises:
        InputError: From `solve`, if there are no functions, or one does not have the unknown's
            shape.

    Example:
        >>> import hybridfe as hf
        >>> import ufl
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> x = ufl.SpatialCoordinate(problem.space.mesh)[0]
        >>> tests = hf.TestFunctions([ufl.cos(k * ufl.pi * (x + 1) / 2) for k in range(20)])
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    functions: Sequence[Any]

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        """Project the user's functions into W."""
        compiled = space.compiled
        shape = compiled.space.shape
        if {ufl.as_ufl(g).ufl_shape for g in self.functions} != {shape}:
            raise InputError(f"TestFunctions needs one or more functions of shape {shape}")
        kernels = [compile_with_gradient(g, compiled.cells) for g in self.functions]

        def samples() -> Iterator[tuple[np.ndarray, CellBatch, torch.Tensor]]:
            for number, kernel in enumerate(kernels):
                for batch in space.form.batches:
                    if batch.rule.facet is None:
                        yield np.full(len(batch.cells), number), batch, jets_of(kernel, batch)

        return project(space, len(kernels), samples()), None
