"""Dirichlet data on the faces of tetrahedra: by least squares on the edges, and then inside.

The weight is one over the distance from the rim, as in the H^½ norm of functions that vanish there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.polynomials import INTERIOR
from hybridfe.hp.spaces.rules import ProductRule
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.mesh.simplex import entities_of
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import together

# A rule has this many more points across than its degree, so that the fit has a misfit to show.
EXTRA_POINTS = 3
# Varying data are read at about this many points on all faces together, so that a narrow spot
# cannot slip between the points.
FEWEST_POINTS = 20_000
# To reach `FEWEST_POINTS`, the points across one face rise to `MOST_POINTS` at most, and in steps
# of `POINT_STEP`, so that rules recur.
MOST_POINTS = 48
POINT_STEP = 4
# The weight stops growing at this distance from the rim, where the data have lost their digits.
NEAR_RIM = 1e-9


class EntityRule(NamedTuple):
    """A quadrature rule on one edge of a face, or on its interior.

    It holds the points, (n, 2), and the square roots of their weights, (n, 1).
    """

    entity: int
    points: np.ndarray
    roots: np.ndarray


def ruling_on(
    compiled: CompiledProblem, space: HpSpace, leaves: np.ndarray, facets: np.ndarray
) -> np.ndarray:
    """Return which Dirichlet condition sets each component, or −1: (facets, 1, components)."""
    sides = space.mesh.sides[leaves, facets]
    return compiled.boundary.ruling[space.mesh.parents[leaves], sides, None]


def read(
    compiled: CompiledProblem,
    space: HpSpace,
    leaves: np.ndarray,
    facets: np.ndarray,
    points: np.ndarray,
    nearest: np.ndarray | None = None,
) -> np.ndarray:
    """Return the Dirichlet data at points of some facets, (facets, points, components)."""
    shape = (len(leaves), len(points), compiled.components)
    ruling = np.broadcast_to(ruling_on(compiled, space, leaves, facets), shape)
    if (constants := compiled.boundary.constants) is not None:
        return constants[ruling, np.arange(compiled.components)]
    batch = space.geometry.sample(leaves, points, facets, nearest).batch
    return compiled.boundary.values_on(batch, ruling)


def nested_fit(table: np.ndarray, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Fit `values`, (rows, points, components), by least squares with a table's columns.

    The mask `used` selects the first few columns for each row, so one QR serves all rows.
    """
    orthogonal, triangular = np.linalg.qr(table)
    inverse = scipy.linalg.solve_triangular(triangular, np.eye(len(triangular)))
    return inverse @ (orthogonal.T @ values * used[..., None])


def fit_on_faces(
    compiled: CompiledProblem,
    space: HpSpace,
    leaves: np.ndarray,
    facets: np.ndarray,
    fixed: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fit the Dirichlet data on a solid's faces, given those at the vertices. Collective.

    Returns:
        The arrays `fixed`, `coarse`, `rich` and `misfits` of `DirichletData`.
    """
    size = len(space.is_coarse)
    # A last row takes the functions that are unused.
    fixed = padded(fixed, size + 1)
    fits = np.stack([padded(values, size + 1)] * 2)
    members = np.pad([space.is_coarse, np.ones(size, dtype=bool)], ((0, 0), (0, 1)))
    misfits = np.zeros(len(space.mesh))
    across = (FEWEST_POINTS / max(compiled.comm.allreduce(len(leaves)), 1)) ** 0.5
    fewest = min(int(across) // POINT_STEP * POINT_STEP, MOST_POINTS)
    fewest *= compiled.boundary.constants is None
    for traces in (_on_edges, _inside):
        # For each function and component: how many faces fix it, and the sums of their fits.
        sums = np.zeros((size + 1, 3, compiled.components))
        with together(compiled.comm):
            for basis, own, sides in space.facet_batches(leaves, facets):
                numbers = space.numbers(basis, own, sides)
                ruled = ruling_on(compiled, space, own, sides) >= 0
                for trace in traces(basis.rule(max(basis.degree + EXTRA_POINTS, fewest))):
                    columns = basis.entities == trace.entity
                    np.add.at(sums[:, 0], numbers[:, columns], ruled)
                    if compiled.boundary.constants is not None or not columns.any():
                        continue
                    data = read(compiled, space, own, sides, trace.points)
                    for n in range(2):
                        used = members[n, numbers[:, columns]]
                        fit, misfit = _fit(basis, trace, data, fits[n, numbers], used, ruled)
                        np.add.at(sums[:, 1 + n], numbers[:, columns], fit)
                    if trace.entity == INTERIOR:
                        np.add.at(misfits, own, misfit * space.mesh.lengths[own].mean(axis=1))
        counts, *totals = space.shared.combine(sums[:-1]).swapaxes(0, 1)
        fixed[:-1] |= counts > 0
        fits[:, :-1] += totals / np.maximum(counts, 1)
    return fixed[:-1], fits[0, :-1], fits[1, :-1], misfits


def _fit(
    basis: Basis,
    trace: EntityRule,
    data: np.ndarray,
    known: np.ndarray,
    used: np.ndarray,
    ruled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit an entity's functions to what the `known` coefficients leave of the data.

    Returns:
        The entity's coefficients, and the squared misfit on a face of unit size.
    """
    if not np.isfinite(data).all():
        raise InputError("the Dirichlet data are NaN or infinite on the boundary")
    table = basis.jets_at(trace.points)[0]
    slopes = known[:, 1:].copy()
    slopes[:, :2] -= known[:, :1]
    rest = trace.roots * ruled * ((data - known[:, :1]) - table[:, 1:] @ slopes)
    bubbles = trace.roots * table[:, basis.entities == trace.entity]
    fit = nested_fit(bubbles, rest, used)
    # An oscillation of degree n fades within 1 / n of the face, which raises its energy as much.
    return fit, np.square(rest - bubbles @ fit).sum(axis=(1, 2)) * basis.degree / 2


def _on_edges(face: ProductRule) -> Iterator[EntityRule]:
    """Yield a rule for each edge of a face. The rule is radial where the edge has powers."""
    # The units along the edges (1, 2), (0, 2) and (0, 1).
    units = [face.units, face.units, None] if face.ridge else [face.far, face.units, face.units]
    for entity, ends in enumerate(entities_of(2)):
        rule = ProductRule(1, face.count, units[entity])
        start, end = np.eye(3, 2, -1)[list(ends)]
        t = rule.points
        yield EntityRule(entity, start + t * (end - start), _roots(rule))


def _inside(face: ProductRule) -> Iterator[EntityRule]:
    """Yield the one rule for the interior of a face."""
    yield EntityRule(INTERIOR, face.points, _roots(face))


def _roots(rule: ProductRule) -> np.ndarray:
    """Return the square roots of a rule's weights times one over the distance from the rim."""
    distances = np.column_stack([1 - rule.points.sum(axis=1), rule.points]).clip(min=NEAR_RIM)
    return np.sqrt(rule.weights * (1 / distances).sum(axis=1))[:, None]
