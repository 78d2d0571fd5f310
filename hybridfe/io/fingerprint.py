"""Fingerprints: a few numbers that change with any part of a problem, but not with the machine.

They are sums of the mesh, the fluxes, the tangents and the Dirichlet data at fixed points in each
cell, with weights that oscillate across the domain. No partition changes them. They are part of the
format of checkpoints.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import Rule, facet_vertices, sample_rule
from hybridfe.runtime.parallel import added, to_numpy, to_tensor

# The tolerance between the sums of the same problem, relative to the sums of absolute values.
SAME_DATA = 1e-11
# The phase of the weights across the domain along each axis, in radians. No symmetry of a domain
# preserves these.
WAVE = np.array([123.4, 76.5, 45.6])
# The approximate value and gradient of the function at which the fluxes are taken, besides zero.
TRIAL_STATE = (0.37, 0.11, 0.07, 0.05)
# The number of groups that are summed apart: Dirichlet data, facet terms and cell terms.
KINDS = 3


def fingerprint(compiled: CompiledProblem) -> np.ndarray:
    """Return a problem's weighted sums and sums of absolute values, (2, numbers). Collective."""
    cells = compiled.cells
    width = 2 * compiled.components * (1 + cells.dim)
    sums = np.zeros((2, KINDS, cells.dim + width + width**2 // 4))
    with np.errstate(all="ignore"):
        for kind, batch, values in _samples(compiled):
            weights = _wave(batch)
            values = np.nan_to_num(values, posinf=0, neginf=0) + np.zeros_like(weights[:, None])
            own = sums[:, kind, : values.shape[1]]
            own += [np.einsum("cq,cnq->n", weights, values), np.abs(values).sum(axis=(0, 2))]
    problem = compiled.problem
    listed: list[tuple] = [(each.point, each.value) for each in problem.point_loads]
    listed += [(each.points, each.values, each.weight) for each in problem.observations]
    listed += [(each.noise,) for each in problem.observations if np.any(each.noise)]
    if compiled.seams is not None:
        centres = cells.centres[np.nonzero(compiled.seams.sides)[0]]
        listed.append((added(cells.comm, np.square(centres - cells.low).sum(axis=0)),))
    columns = [added(cells.comm, sums).reshape(2, -1)]
    for numbers in (np.ravel(each).astype(float) for each in chain(*listed)):
        columns.append(
            np.array([[np.cos(np.arange(len(numbers))) @ numbers], [abs(numbers).sum()]])
        )
    return np.hstack(columns)


def guess_fingerprint(compiled: CompiledProblem) -> np.ndarray:
    """Return the fingerprint of a nonlinear problem's first guess, (2, components). Collective."""
    cells = compiled.cells
    sums = np.zeros((2, compiled.components))
    rule = sample_rule(cells.reference_centre[None])
    for batch in () if compiled.linear else cells.batches(cells.all, rule):
        values = to_numpy(compiled.space.jets(compiled.guess, batch))[:, 0, 0]
        sums += [_wave(batch)[:, 0] @ values, np.abs(values).sum(axis=0)]
    return np.asarray(added(cells.comm, sums))


def _wave(batch: CellBatch) -> np.ndarray:
    """Return the weight of each point of a batch."""
    cells = batch.owner
    x = (to_numpy(batch.x) - cells.low) / (cells.high - cells.low)
    return np.asarray(np.cos(x @ WAVE[: cells.dim] + 1))


def same_problem(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two fingerprints agree. Entries that are mere rounding go by the largest."""
    if first.shape != second.shape:
        return False
    sizes = np.maximum(first[1], second[1])
    rounding = np.finfo(float).eps * sizes.max()
    return bool((np.abs(first - second) <= SAME_DATA * sizes + rounding).all())


def _samples(compiled: CompiledProblem) -> Iterator[tuple[int, CellBatch, np.ndarray]]:
    """Yield samples of the data: their kind, their points, and (cells, numbers, 1 or points)."""
    cells = compiled.cells
    boundary = compiled.boundary
    form = PointwiseForm(compiled.problem, cells, compiled.residual, compiled.jacobian, 1.0)

    def rule(facet: int | None) -> Rule:
        corners = cells.corners if facet is None else facet_vertices(cells.type)[facet]
        shares = np.sqrt(2 + np.arange(len(corners))) + np.pi * np.eye(len(corners))
        return sample_rule(shares / shares.sum(axis=1, keepdims=True) @ corners, facet)

    for batch in cells.batches_on(boundary.held, rule):
        ruling = boundary.ruling[batch.cells, batch.rule.facet, None].repeat(batch.x.shape[1], 1)
        yield 0, batch, np.concatenate([ruling >= 0, boundary.values_on(batch, ruling)], 2).mT
    for kind, where in enumerate([compiled.facets_with_terms(), np.ones(cells.count)], start=1):
        for batch in cells.batches_on(where, rule):
            jet = np.outer(TRIAL_STATE[: 1 + cells.dim], 1 + np.arange(compiled.components))
            state = to_tensor(jet[None, ..., None], cells.device) * batch.weights.new_ones(
                (len(batch.cells), 1, 1, batch.x.shape[1])
            )
            parts = [form.flux(batch, own, {}) for own in (0 * state, state)]
            parts = [batch.x.mT, *parts, form.tangent(batch, state, {})]
            arrays = [to_numpy(part.flatten(1, -2)) for part in parts]
            shapes = [(*array.shape[:2], batch.x.shape[1]) for array in arrays]
            yield kind, batch, np.hstack(list(map(np.broadcast_to, arrays, shapes)))
