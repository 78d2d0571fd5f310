"""What the paper's test families share.

A test g is held as its H¹ projection into W, computed once by a quadrature that follows the kinks
of g. Its residual is then a combination of W's, so the form's own quadrature serves every family,
with its interfaces, line sources and graded corners, and an exact solution has no residual.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.fe.space import Subset
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.locate import locate
from hybridfe.neural.measurements.weak import Rows, WeakTests
from hybridfe.neural.projection.system import condensed_system
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.neural.projection.weak import moments
from hybridfe.optimizers.algebra import gram, triangular_factor
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import require_room, tiles
from hybridfe.runtime.parallel import TINY, summed, to_numpy, to_sparse, to_tensor

# Rejection sampling gives up after MOST_DRAWS rounds, each of at least FEWEST_TRIES tries.
MOST_DRAWS = 200
FEWEST_TRIES = 100
# A test with less than this share of the largest energy is zero but for rounding.
NO_ENERGY = 1e-24
# Each test takes at least this many floats of memory: its values in a few cells, and its row.
NUMBERS_FOR_A_TEST = 1000
# Tests that fill less than this share of their matrix are quicker in a sparse format.
SPARSE_SHARE = 0.1
# A triangular matrix is multiplied in blocks of this many rows, which still run at full speed.
TRIANGLE_ROWS = 200


def inside(cells: Cells, x: np.ndarray) -> np.ndarray:
    """Return a mask of the points that lie in the domain, alike on every rank."""
    found = np.zeros(len(x))
    found[locate(cells, x, strict=False).rows] = 1
    return cells.comm.allreduce(found) > 0


def draw_until(count: int, draw: Callable[[int], np.ndarray]) -> np.ndarray:
    """Collect `count` samples by rejection. `draw(n)` returns the acceptable ones of n tries."""
    found = draw(count)
    for _ in range(MOST_DRAWS):
        if len(found) >= count:
            return found[:count]
        found = np.concatenate([found, draw(max(count, FEWEST_TRIES))])
    raise InputError("the random tests do not fit into the domain: make them smaller")


def uniform_points(cells: Cells, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw points uniformly from the domain, (count, dim). Collective."""

    def draw(tries: int) -> np.ndarray:
        x = random.uniform(cells.low, cells.high, (tries, cells.dim))
        return x[inside(cells, x)]

    return draw_until(count, draw)


def screened_matrices(space: TestSpace, diffusion: float, reaction: float) -> Tensor:
    """Return the cell matrices of −diffusion Δ + reaction on W."""
    tangents = space.form.screened_laplacian(diffusion, reaction)
    return space.form.matrices(space.space, space.space, tangents)


def project(
    space: TestSpace, count: int, samples: Iterable[tuple[np.ndarray, CellBatch, Tensor]]
) -> Tensor:
    """Return the H¹ projections of some tests into W, (cells, width, count).

    Each sample is (the test of each group of points, the batch, the tests' jets there). A
    projection keeps only the dofs of the cells that it has samples in, so a local test stays local.
    """
    cells = space.compiled.cells
    loads = space.galerkin.new_zeros((cells.count * count, space.space.width))
    screening = cells.diameter**-2
    factors = loads.new_tensor([screening, *[1] * cells.dim])[:, None, None]
    touched = loads.new_zeros(cells.count * count)
    for tests, batch, jets in samples:
        where = to_tensor(batch.cells * count + tests, cells.device)
        touched[where] = 1
        loads.index_add_(0, where, moments(space.space, batch, factors * jets))
    matrices = screened_matrices(space, 1.0, screening)
    options = space.compiled.problem.petsc_options
    system = condensed_system(space.space, matrices, space.trace.fixed, options)
    functions = system.solve(loads.unflatten(0, (cells.count, count)).mT.contiguous())
    dofs = space.space.everything
    counts = dofs.assemble(touched.view(cells.count, 1, count).expand_as(functions))
    return functions * (dofs.spread(counts) > 0).view_as(functions)


def product_with(tests: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the map x → tests · x, for a matrix (tests, dofs) that may be mostly zeros."""
    if tests.count_nonzero() >= SPARSE_SHARE * tests.numel():
        return tests.contiguous().matmul
    sparse = csr_array(to_numpy(tests))
    # In the order of their dofs, one test finds the rows of x that the last one left in the cache.
    sizes = abs(sparse)
    order = np.argsort(sizes @ np.arange(sparse.shape[1]) / (sizes.sum(axis=1) + TINY))
    ordered = to_sparse(sparse[order], tests.device)
    places = to_tensor(np.argsort(order), tests.device)

    def product(x: Tensor) -> Tensor:
        return (ordered @ x)[places]

    return product


def _triangle(mixing: Tensor) -> Tensor:
    """Return a triangle R with |R x| = |mixing x|, so that the loss needs one row per function."""
    upper, failed = torch.linalg.cholesky_ex(gram(MPI.COMM_SELF, mixing), upper=True)
    wide = len(mixing) < mixing.shape[1]
    return triangular_factor(MPI.COMM_SELF, [mixing]) if failed or wide else upper


def _triangle_times(upper: Tensor, matrix: Tensor) -> Tensor:
    """Return upper · matrix, skipping most of the zeros of the upper triangular factor."""
    product = matrix.new_empty(matrix.shape)
    for run in tiles(len(upper), 1, TRIANGLE_ROWS):
        torch.mm(upper[run, run.start :], matrix[run.start :], out=product[run])
    return product


@dataclass(frozen=True, kw_only=True)
class TestFamily(WeakTests):
    """A finite family of test functions. The loss is the mean of their squared residuals.

    Args:
        redraw: Whether to draw new tests at each step.
        seed: The seed of the tests. It is separate from the solver's, so that runs can share their
            tests.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside V_n. False leaves the tests as they are.
    """

    redraw: bool = False
    seed: int = 0
    normalize: bool | Literal["projected"] = True

    @abstractmethod
    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, Tensor | None]:
        """Return functions of W, (cells, width, n), and the matrix that mixes them into tests.

        The matrix has the shape (tests, n). It is None if the functions are the tests themselves.
        """

    @property
    def changes(self) -> bool:
        return self.redraw

    def _require(self, space: TestSpace, count: int, dims: tuple[int, ...]) -> None:
        """Refuse a vector problem, a dimension outside `dims`, or an impossible count of tests."""
        name = type(self).__name__
        if space.compiled.components > 1 or space.compiled.cells.dim not in dims:
            raise InputError(
                f"{name} needs a scalar problem in dimension {' or '.join(map(str, dims))}"
            )
        if count < 1:
            raise InputError(f"{name} needs a positive count")
        require_room(f"{name} with {count} tests", count * NUMBERS_FOR_A_TEST, "lower their count")

    def _scales(
        self, space: TestSpace, free: Subset, functions: Tensor, mixing: Tensor | None
    ) -> Tensor:
        """Return one over the norm of each test, or zero for a test that vanishes."""
        comm = space.compiled.comm
        matrices = space.norm.system.matrices
        if self.normalize == "projected":
            zero = functions.new_zeros((len(space.trace.data), functions.shape[2]))
            parts = space.projection.solve(matrices @ functions, zero)
            functions = functions + space.compensator.embedding @ parts
        values = free.values(functions)
        images = free.assemble(matrices @ functions)
        if mixing is None:
            squares = summed(comm, (values * images).sum(dim=0)).abs()
        else:
            energies = summed(comm, values.T @ images)
            folded = energies.triu() + energies.tril(-1).T
            squares = _triangle_times(folded, mixing.T).mul_(mixing.T).sum(dim=0).abs()
        return torch.where(squares > NO_ENERGY * squares.max(), squares.rsqrt(), 0)

    def rows(self, space: TestSpace, step: int) -> Rows:
        """Draw a step's tests, and return the map to their scaled residuals and the mismatch."""
        comm = space.compiled.comm
        functions, mixing = self.draw(space, np.random.default_rng([self.seed, step]))
        count = functions.shape[2] if mixing is None else len(mixing)
        free = Subset(space.space, ~space.trace.fixed)
        scales = functions.new_full((count, 1), count**-0.5)
        if self.normalize:
            scales *= self._scales(space, free, functions, mixing)[:, None]
        tests = free.values(functions).T
        if mixing is None:
            tests = scales * tests
        else:
            tests = _triangle_times(_triangle(mixing.mul_(scales)), tests)
        product = product_with(tests)
        own = slice(comm.rank, None, comm.size)
        # Boundary and interface nodes are weighed like a test that lives on one cell.
        energies = space.norm.factor.square().sum(dim=1)[space.trace.subset.entries]
        weights = (energies[:, None] / count).sqrt()

        def measure(moments: Tensor, mismatch: Tensor) -> Tensor:
            tested = summed(comm, product(free.assemble(moments)))
            return torch.cat([tested[own], weights * mismatch])

        return measure
