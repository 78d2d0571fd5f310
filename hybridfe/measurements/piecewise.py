"""Test families with closed forms that are smooth on a few convex pieces."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.clipping import clipped_patches
from hybridfe.fe.testspace import TestSpace
from hybridfe.measurements.family import Family, draw_until, inside, project
from hybridfe.parallel import to_numpy, to_tensor

type Formula = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]  # (pieces, x) → streams


def _projected(space: TestSpace, planes: np.ndarray, formula: Formula) -> tuple[Tensor, None]:
    """`planes` has shape (tests, pieces of a test, half-spaces of a piece, dim + 1)."""
    cells, (count, each) = space.setting.cells, planes.shape[:2]
    order = space.space.degree // 2 + (8 if cells.dim == 1 else 2)
    samples = (
        (
            pieces // each,
            patch,
            to_tensor(
                np.stack(np.broadcast_arrays(*formula(pieces, to_numpy(patch.x))), 1)[..., None],
                cells.device,
            ),
        )
        for pieces, patch in clipped_patches(cells, planes.reshape(-1, *planes.shape[2:]), order)
    )
    return project(space, count, samples), None


def _orthants(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The planes of the 2^dim orthants at each centre; and each orthant's centre and signs."""
    count, dim = centres.shape
    signs = np.tile(np.array(list(product((-1.0, 1.0), repeat=dim))), (count, 1))
    centres = np.repeat(centres, 2**dim, axis=0)
    planes = np.concatenate([signs[..., None] * np.eye(dim), -(signs * centres)[..., None]], axis=2)
    return planes.reshape(count, 2**dim, dim, dim + 1), centres[:, None], signs[:, None]


@dataclass(frozen=True)
class H10Sections(Family):
    """g_t(x) = min(x, t) − x t, which represents the value at t in H¹₀(0, 1), for uniform t.

    In 2D these are the tensor products g_t(x) g_s(y). Both are scaled to the domain's box.
    """

    count: int = 1000

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        self._require(space, self.count, (1, 2))
        low, high = space.setting.cells.low, space.setting.cells.high
        planes, centres, signs = _orthants(random.uniform(low, high, (self.count, len(low))))
        slopes = np.where(signs < 0, high - centres, low - centres) / (high - low)
        roots = np.where(signs < 0, low, high)

        def formula(pieces: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            factors = slopes[pieces] * (x - roots[pieces])
            others = factors[..., ::-1] if len(low) == 2 else np.ones_like(factors)
            return [factors.prod(axis=2), *np.moveaxis(slopes[pieces] * others, 2, 0)]

        return _projected(space, planes, formula)


@dataclass(frozen=True)
class NeumannGreenSections(Family):
    """The Green functions of −u'' + u with natural conditions, at equispaced centres. 1D."""

    count: int = 200

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        self._require(space, self.count, (1,))
        low, high = space.setting.cells.low, space.setting.cells.high
        planes, centres, signs = _orthants(np.linspace(low, high, self.count))
        near, far = np.where(signs < 0, low, high), np.where(signs < 0, high, low)
        heights = np.cosh(far - centres) / np.sinh(high - low)

        def formula(pieces: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            return [(heights[pieces] * f(x - near[pieces]))[..., 0] for f in (np.cosh, np.sinh)]

        return _projected(space, planes, formula)


@dataclass(frozen=True)
class RandomHats(Family):
    """Tents in 1D, and pyramids over equilateral triangles in 2D, anywhere inside any mesh.

    Args:
        count: How many.
        radii: The range of their log-uniform radii, as shares of the domain's longest extent.
    """

    count: int = 1000
    radii: tuple[float, float] = (0.035, 0.18)

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        self._require(space, self.count, (1, 2))
        if not 0 < self.radii[0] <= self.radii[1]:
            raise InputError(f"the radii {self.radii} of RandomHats must be positive and rising")
        cells, dim = space.setting.cells, space.setting.cells.dim

        def bases(tries: int) -> np.ndarray:
            radii = (cells.high - cells.low).max() * np.exp(
                random.uniform(np.log(self.radii[0]), np.log(self.radii[1]), (tries, 1, 1))
            )
            turn = random.uniform(0, 2 * np.pi, (tries, 1)) * (dim - 1)
            angles = turn + 2 * np.pi * np.arange(dim + 1) / (dim + 1)
            offsets = radii * np.stack([np.cos(angles), np.sin(angles)], axis=2)[..., :dim]
            vertices = random.uniform(cells.low, cells.high, (tries, 1, dim)) + offsets
            probes = np.concatenate(
                [vertices, (vertices + np.roll(vertices, 1, axis=1)) / 2], axis=1
            )
            return vertices[inside(cells, probes.reshape(-1, dim)).reshape(tries, -1).all(axis=1)]

        vertices = draw_until(self.count, bases)
        # Piece j is the base with vertex j at the centre; the hat is that vertex's coordinate.
        moved = np.eye(dim + 1, dtype=bool)[..., None]
        pieces = np.where(moved, vertices.mean(axis=1)[:, None, None], vertices[:, None])
        planes = np.linalg.inv(
            np.concatenate([pieces, np.ones((*pieces.shape[:3], 1))], axis=3)
        ).swapaxes(2, 3)
        affine = np.einsum("tjjk->tjk", planes).reshape(-1, 1, dim + 1)

        def formula(pieces: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
            slope, height = affine[pieces, :, :-1], affine[pieces, :, -1]
            return [(slope * x).sum(axis=2) + height, *np.moveaxis(slope, 2, 0)]

        return _projected(space, planes, formula)
