"""Test families with closed forms that are smooth on a few convex pieces.

Each test is given by the half-spaces n·x + c > 0 that bound its pieces, and by a formula on each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from torch import Tensor

from hybridfe.mesh.cells import CellBatch
from hybridfe.neural.measurements.clipping import clipped_batches
from hybridfe.neural.measurements.family import TestFamily, draw_until, inside, project
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import to_numpy, to_tensor

# A function from the numbers of some pieces and points in each, (pieces, points, dim), to the
# test's value and derivatives there.
type Formula = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]

# Quadrature points beyond those that W needs, by dimension. In 1D they are cheap, and the tests
# need not be polynomials.
EXTRA_POINTS = {1: 8, 2: 2}


def _projected(space: TestSpace, planes: np.ndarray, formula: Formula) -> tuple[Tensor, None]:
    """Project piecewise tests into W, and return them as `TestFamily.draw` does.

    `planes` has the shape (tests, pieces of a test, half-spaces of a piece, dim + 1).
    """
    cells = space.compiled.cells
    count, each = planes.shape[:2]
    order = space.space.degree // 2 + EXTRA_POINTS[cells.dim]

    def samples() -> Iterator[tuple[np.ndarray, CellBatch, Tensor]]:
        for pieces, batch in clipped_batches(cells, planes.reshape(-1, *planes.shape[2:]), order):
            streams = np.broadcast_arrays(*formula(pieces, to_numpy(batch.x)))
            yield pieces // each, batch, to_tensor(np.stack(streams, 1)[..., None], cells.device)

    return project(space, count, samples()), None


def _orthants(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the planes of the 2^dim orthants at each centre, and each one's centre and signs."""
    count, dim = centres.shape
    signs = np.tile(np.array(list(product((-1.0, 1.0), repeat=dim))), (count, 1))
    centres = np.repeat(centres, 2**dim, axis=0)
    planes = np.concatenate([signs[..., None] * np.eye(dim), -(signs * centres)[..., None]], axis=2)
    return planes.reshape(count, 2**dim, dim, dim + 1), centres[:, None], signs[:, None]


@dataclass(frozen=True)
class H10Sections(TestFamily):
    """Tests that represent point values in H¹₀(0, 1), or their tensor products in 2D.

    The test for a uniformly random t is g_t(x) = min(x, t) − x t, and in 2D it is g_t(x) g_s(y).
    Both are scaled to the domain's bounding box.

    Args:
        count: The number of tests.
        degree: The degree of the Lagrange space that holds the tests. None chooses it.
        redraw: Whether to draw new tests at each step.
        seed: The seed of the tests, which is separate from the solver's.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside the problem's space. False leaves the tests as they are.

    Raises:
        InputError: From `solve`, unless the problem is scalar and in 1D or 2D, and `count` is
            positive.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.H10Sections(50)
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    count: int = 1000

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        """Draw the centres, and project their sections into W."""
        self._require(space, self.count, (1, 2))
        low = space.compiled.cells.low
        high = space.compiled.cells.high
        planes, centres, signs = _orthants(random.uniform(low, high, (self.count, len(low))))
        slopes = np.where(signs < 0, high - centres, low - centres) / (high - low)
        roots = np.where(signs < 0, low, high)

        def formula(pieces: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            factors = slopes[pieces] * (x - roots[pieces])
            others = factors[..., ::-1] if len(low) == 2 else np.ones_like(factors)
            return [factors.prod(axis=2), *np.moveaxis(slopes[pieces] * others, 2, 0)]

        return _projected(space, planes, formula)


@dataclass(frozen=True)
class NeumannGreenSections(TestFamily):
    """Tests in 1D that are the Green functions of −u'' + u with natural boundary conditions.

    Args:
        count: The number of tests. Their centres are equispaced, and include both ends.
        degree: The degree of the Lagrange space that holds the tests. None chooses it.
        redraw: Has no effect on the tests, which are not random.
        seed: Has no effect, since the tests are not random.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside the problem's space. False leaves the tests as they are.

    Raises:
        InputError: From `solve`, unless the problem is scalar and in 1D, and `count` is positive.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.NeumannGreenSections(50)
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    count: int = 200

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        """Project the Green functions of the equispaced centres into W."""
        self._require(space, self.count, (1,))
        low = space.compiled.cells.low
        high = space.compiled.cells.high
        planes, centres, signs = _orthants(np.linspace(low, high, self.count))
        near = np.where(signs < 0, low, high)
        far = np.where(signs < 0, high, low)
        heights = np.cosh(far - centres) / np.sinh(high - low)

        def formula(pieces: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            return [(heights[pieces] * f(x - near[pieces]))[..., 0] for f in (np.cosh, np.sinh)]

        return _projected(space, planes, formula)


@dataclass(frozen=True)
class RandomHats(TestFamily):
    """Tests that are random hat functions, placed inside the domain regardless of the mesh.

    They are tents in 1D, and pyramids over equilateral triangles in 2D.

    Args:
        count: The number of tests.
        radii: The range of their log-uniform radii, as shares of the domain's longest extent.
        degree: The degree of the Lagrange space that holds the tests. None chooses it.
        redraw: Whether to draw new tests at each step.
        seed: The seed of the tests, which is separate from the solver's.
        normalize: True divides each test by its energy norm, and "projected" by the energy norm of
            its part outside the problem's space. False leaves the tests as they are.

    Raises:
        InputError: From `solve`, unless the problem is scalar and in 1D or 2D, `count` is positive,
            the radii are positive and in rising order, and the hats fit into the domain.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> tests = hf.RandomHats(50, radii=(0.05, 0.2))
        >>> hf.solve(problem, model=hf.Features(20), tests=tests, tol=1e-2).converged
        True
    """

    count: int = 1000
    radii: tuple[float, float] = (0.035, 0.18)

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        """Draw hats that lie inside the domain, and project them into W."""
        self._require(space, self.count, (1, 2))
        if not 0 < self.radii[0] <= self.radii[1]:
            raise InputError(f"the radii {self.radii} of RandomHats must be positive and rising")
        cells = space.compiled.cells
        dim = space.compiled.cells.dim

        def bases(tries: int) -> np.ndarray:
            """Draw simplices, and return the vertices of those inside, (n, dim + 1, dim)."""
            low, high = np.log(self.radii)
            shares = np.exp(random.uniform(low, high, (tries, 1, 1)))
            radii = (cells.high - cells.low).max() * shares
            turn = random.uniform(0, 2 * np.pi, (tries, 1)) * (dim - 1)
            angles = turn + 2 * np.pi * np.arange(dim + 1) / (dim + 1)
            offsets = radii * np.stack([np.cos(angles), np.sin(angles)], axis=2)[..., :dim]
            vertices = random.uniform(cells.low, cells.high, (tries, 1, dim)) + offsets
            middles = (vertices + np.roll(vertices, 1, axis=1)) / 2
            probes = np.concatenate([vertices, middles], axis=1)
            return vertices[inside(cells, probes.reshape(-1, dim)).reshape(tries, -1).all(axis=1)]

        vertices = draw_until(self.count, bases)
        # Piece j is the base with vertex j at the centre; the hat is that vertex's coordinate.
        moved = np.eye(dim + 1, dtype=bool)[..., None]
        pieces = np.where(moved, vertices.mean(axis=1)[:, None, None], vertices[:, None])
        homogeneous = np.concatenate([pieces, np.ones((*pieces.shape[:3], 1))], axis=3)
        planes = np.linalg.inv(homogeneous).mT
        affine = np.einsum("tjjk->tjk", planes).reshape(-1, 1, dim + 1)

        def formula(pieces: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            slope = affine[pieces, :, :-1]
            height = affine[pieces, :, -1]
            return [(slope * x).sum(axis=2) + height, *np.moveaxis(slope, 2, 0)]

        return _projected(space, planes, formula)
