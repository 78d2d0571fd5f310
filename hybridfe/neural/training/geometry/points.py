"""Singular points other than the corners of a plane problem: point loads, infinite data, and tips.

A load that grows as r^μ towards a point forces r^(μ + 2) on the solution, and a flux r^(μ + 1).
"""

from dataclasses import dataclass
from fractions import Fraction

import basix
import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms import coefficients as co
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import cells_near
from hybridfe.mesh.rules import facet_vertices, sample_rule
from hybridfe.neural.training.geometry.corners import JUST_INSIDE
from hybridfe.runtime.parallel import gathered, to_numpy
from hybridfe.singular.regions import Regions

# If there are more singular points of one kind than this, they do not count as isolated.
MAX_POINTS = 16
# A point this far outside a cell, in its reference coordinates, still touches it.
TOUCHING = 1e-8
# The growth of the data is read at these shares of the way to a cell's centre: near enough for
# one power to dominate, and far enough for its differences to keep six digits.
GROWTH_SHARES = 0.5 ** np.arange(22, 25)
LEAST_GROWTH = 0.01
# An exponent within NEAR_FRACTION of a fraction with a small denominator is taken to be that
# fraction.
NEAR_FRACTION = 5e-6
LARGEST_DENOMINATOR = 200
# Normals span space if the least eigenvalue of Σ n nᵀ is this share of the largest.
SPANNING = 0.1


@dataclass(frozen=True)
class SingularPoint:
    """A point load, or another point at which the solution is singular.

    Attributes:
        tensors: The operator's principal part at the point, in each region that touches it.
        exponent: The power of r that infinite data force on the solution, if they follow one.
    """

    x: np.ndarray
    tensors: dict[int, np.ndarray]
    loaded: bool
    exponent: float | None


def singular_point(
    compiled: CompiledProblem, regions: Regions, x: np.ndarray, *, loaded: bool
) -> SingularPoint:
    """Describe the singular point x by the operator there and by its exponent. Collective."""
    cells = compiled.cells
    _, near, reference, depths = cells_near(cells, x[None])
    touching = depths > -TOUCHING
    near = near[touching]
    reference = reference[touching]
    tensors = compiled.tensors_at(cells.inside_from(near, reference, JUST_INSIDE))
    own = dict(zip(regions.numbers[near].tolist(), tensors, strict=True))
    merged = {region: t for part in cells.comm.allgather(own) for region, t in part.items()}
    exponent = None if loaded else _forced_exponent(compiled, near, reference)
    return SingularPoint(x, dict(sorted(merged.items())), loaded, exponent)


def _forced_exponent(
    compiled: CompiledProblem, near: np.ndarray, reference: np.ndarray
) -> float | None:
    """Return the power of r that the data force on the solution at a point, or None.

    The growth of the data is read along a ray in each of the cells `near` the point.
    """
    cells = compiled.cells
    samples = []
    for share in GROWTH_SHARES:
        reader = compiled.reader(cells.inside_from(near, reference, share))
        flux = co.flux_of(compiled.residual, reader, compiled.components)
        samples.append(gathered(cells.comm, to_numpy(flux[:, :, 0])))
    outer, inner = np.diff(samples, axis=0)  # differences cancel the smooth part
    with np.errstate(all="ignore"):
        powers = np.log2(outer / inner)
    exponents = powers + np.array([2, *[1] * cells.dim])[:, None]
    finite_energy = exponents > 1 - cells.dim / 2
    exponents = exponents[(powers < -LEAST_GROWTH) & finite_energy]
    if not len(exponents):
        return None
    exponent = float(np.median(exponents))
    simple = float(Fraction(exponent).limit_denominator(LARGEST_DENOMINATOR))
    return simple if abs(simple - exponent) < NEAR_FRACTION else exponent


def _isolated(cells: Cells, points: np.ndarray) -> np.ndarray:
    """Return the distinct points of all ranks if they are few, and otherwise none."""
    distinct = np.unique(gathered(cells.comm, points), axis=0)
    return distinct if len(distinct) <= MAX_POINTS else distinct[:0]


def infinite_data(compiled: CompiledProblem) -> np.ndarray:
    """Return the vertices at which a linear problem's load is not finite, (points, dim)."""
    cells = compiled.cells
    found = [np.zeros((0, cells.dim))]
    for batch in cells.batches(cells.all, sample_rule(cells.corners)) if compiled.linear else ():
        flux = co.flux_of(compiled.residual, compiled.reader(batch), compiled.components)
        found.append(cells.vertex_x[batch.cells][~np.isfinite(to_numpy(flux.sum(dim=(1, 3))))])
    return _isolated(cells, np.concatenate(found))


def reentrant_vertices(cells: Cells) -> np.ndarray:
    """Return the vertices of a 3D boundary at which three faces meet and the domain is concave."""
    if cells.dim != 3:
        return np.zeros((0, cells.dim))
    faces = np.array(basix.topology(cells.type)[2])
    ends = facet_vertices(cells.type)
    # For each vertex, summed over its faces: n nᵀ, n, and the direction in which the face runs.
    sums = np.zeros((cells.vertex_halo.size, 5, 3))
    for batch in cells.batches_on(cells.exterior, lambda facet: sample_rule(ends[facet], facet)):
        assert batch.normals is not None
        x = to_numpy(batch.x)[:, :, None]
        normals = np.broadcast_to(to_numpy(batch.normals)[:, :, None], x.shape)
        along = x.mean(axis=1, keepdims=True) - x
        along /= np.linalg.norm(along, axis=3, keepdims=True)
        parts = np.concatenate([normals.swapaxes(2, 3) * normals, normals, along], axis=2)
        np.add.at(sums, cells.vertices[batch.cells][:, faces[batch.rule.facet]], parts)
    sums = cells.vertex_halo.sum(sums)[cells.vertices]
    spread = np.linalg.eigvalsh(sums[..., :3, :])
    pointed = spread[..., 0] > SPANNING * spread[..., 2]
    # At a concave vertex the faces run out on the side that their normals point to.
    concave = (sums[..., 3, :] * sums[..., 4, :]).sum(axis=-1) > 0
    return _isolated(cells, cells.vertex_x[pointed & concave])
