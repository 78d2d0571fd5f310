"""Blocks of leaves, or of facets, that share an element; and the form linearized on them.

A *leaf* is a simplex of the subdivision of a cell. A *jet* stacks a function's value and its first
derivatives, and a *stream* is one of them. Jets, fluxes and tangents have the shapes that
`forms.pointwise` gives, with leaves for cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import ceil

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms.evaluate import Constants, require_finite
from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.problem import HpProblem, is_symmetric
from hybridfe.hp.linalg.system import Batch, light_count
from hybridfe.hp.spaces.basis import PROBE, Basis
from hybridfe.hp.spaces.element import EXTRA_POINTS, Element, SideElement, element_for
from hybridfe.hp.spaces.fluxes import images
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import Geometry, Metric, Sample
from hybridfe.mesh.simplex import barycentric_gradients
from hybridfe.runtime.hardware import CACHE_TILE, tiles
from hybridfe.runtime.parallel import to_numpy, to_tensor

# Varying data are read at no fewer than about this many points in the whole mesh, by dimension, so
# that a narrow load cannot slip between the points.
FEWEST_POINTS = {1: 2000, 2: 10_000, 3: 8000}
# To reach `FEWEST_POINTS`, the points across one leaf rise in steps of `POINT_STEP`, so that
# elements recur, and to `MOST_POINTS` at most.
POINT_STEP = 4
MOST_POINTS = 32
# With this margin, a penalty of k / h is enough for a leaf with weak conditions on two facets.
PENALTY_MARGIN = 2.0


@dataclass(frozen=True)
class Block:
    """A block is a group of leaves, or of their facets, that share an element.

    Attributes:
        sample: The geometry at the element's points, or at just one point where data and geometry
            are constant.
        numbers: The numbers of the functions that are not interior, (leaves, functions).
        facets: The facet of each leaf, if the block holds facets. A jet is then the value alone,
            unless the block has a `host`.
        host: For facets with weak conditions, the number of the block of their leaves, and their
            rows in it. Such a block has all functions of those leaves.
    """

    element: Element
    sample: Sample
    numbers: np.ndarray
    facets: np.ndarray | None
    geometry: Geometry
    host: tuple[int, np.ndarray] | None = None

    @property
    def on_facets(self) -> bool:
        return self.facets is not None

    @property
    def leaves(self) -> np.ndarray:
        return self.sample.leaves

    @property
    def basis(self) -> Basis:
        return self.element.basis

    @property
    def varies(self) -> bool:
        """Whether the data and the geometry are read at more than one point of each leaf."""
        return self.sample.local.shape[1] > 1

    @property
    def streams(self) -> int:
        return 1 if self.on_facets and self.host is None else 1 + self.basis.dim

    def with_points(self, count: int, rows: np.ndarray | slice = slice(None)) -> "Block":
        """Return some rows of the block, with a rule that has `count` points across."""
        element = self.element.up_to(PROBE, count)
        facets = None if self.facets is None else self.facets[rows]
        sample = self.geometry.sample(self.leaves[rows], element.points, facets)
        if (lengths := self.sample.batch.penalty_lengths) is not None:
            sample.batch.penalty_lengths = lengths[rows]
        return replace(self, element=element, sample=sample)

    def jets(self, coefficients: Tensor) -> Tensor:
        """Return a function's values and physical gradients at the element's points."""
        return self.sample.to_physical(self.element.evaluate(coefficients, self.streams))

    def tested(self, flux: Tensor) -> Tensor:
        """Return the integrals of a physical flux against each basis function."""
        return self.element.integrate(self.sample.to_local(without_zero_streams(flux)))

    def images(self, tangent: Tensor, coefficients: Tensor) -> Tensor:
        """Return the leaves' matrices for a tangent, times some coefficients."""
        return images(self.element, self.sample, tangent, coefficients)

    def integral(self, values: Tensor) -> Tensor:
        """Return each leaf's integral of `values`, which are (leaves, ..., 1 or points)."""
        weights = self.element.weights * self.sample.measure
        return (values * weights.reshape(len(values), *[1] * (values.ndim - 2), -1)).sum(dim=-1)

    def mean(self, values: Tensor) -> Tensor:
        """Return the mean of `values` over each reference leaf. The last axis gets length 1."""
        return (values @ (self.element.weights / self.element.weights.sum()))[..., None]

    @cached_property
    def light(self) -> Metric:
        """The metric at the points of a smaller rule, which suits the coarse space alone."""
        points = self.basis.rule(light_count(self.basis)).points
        sample = self.geometry.sample(self.leaves, points)
        return Metric(sample.slopes, sample.measure)

    @cached_property
    def centres(self) -> CellBatch:
        """The centroid of each leaf, as a batch at which a form can be evaluated."""
        return self.geometry.sample(self.leaves, _centre(self.basis.dim)).batch

    @cached_property
    def masses(self) -> Tensor:
        """The integral of each basis function, (leaves, functions, 1)."""
        return self.tested(self.sample.measure.new_ones((len(self.leaves), 1, 1, 1)))


@dataclass(frozen=True)
class BlockEquations:
    """The equations ∫ v · tangent · u = ∫ v · source on a block.

    Attributes:
        flux: The flux of the residual at the state of the linearization.
        load: The source's integrals against each function, (leaves, functions, components).
    """

    tangent: Tensor
    flux: Tensor
    load: Tensor

    @cached_property
    def is_symmetric(self) -> bool:
        return is_symmetric(self.tangent)

    def on(self, block: Block, iterated: bool) -> Batch:
        """Return the equations as a solver's batch. `iterated` means a matrix-free solver."""
        curved = block.sample.measure.shape[-1] > 1 and self.tangent.shape[-1] == 1
        return Batch(
            element=block.element,
            numbers=block.numbers,
            metric=block.sample,
            tangent=self.tangent,
            pairs=active_pairs(self.tangent),
            load=self.load,
            light=block.light if iterated and curved and block.basis.dim == 3 else None,
        )


def hosted(blocks: list[Block], loads: list[Tensor]) -> list[Tensor]:
    """Return the loads of the blocks that have no host, with those of their guests added."""
    own = [load for block, load in zip(blocks, loads, strict=True) if block.host is None]
    for block, load in zip(blocks, loads, strict=True):
        if block.host is not None:
            number, rows = block.host
            own[number] = own[number].index_add(0, to_tensor(rows, load.device), load)
    return own


def without_zero_streams(flux: Tensor) -> Tensor:
    """Return a flux as its first stream alone if the others vanish, as those of most loads do."""
    is_load = not (flux[:1, 1:].any() or flux[:, 1:].any())  # the first leaf usually tells
    return flux[:, :1] if is_load else flux


def blocks_of(problem: HpProblem, space: HpSpace) -> list[Block]:
    """Return the blocks of this rank's leaves, and then of its facets that have form terms."""
    compiled = problem.compiled
    geometry = space.geometry
    mesh = space.mesh
    across = (FEWEST_POINTS[mesh.dim] / mesh.total) ** (1 / mesh.dim)
    fewest = min(POINT_STEP * ceil(across / POINT_STEP), MOST_POINTS)
    if compiled.roles is not None and not problem.form.has_varying_data:
        fewest = 0
    varying = varying_leaves(problem, space)
    blocks = []
    batches = zip(space.batches, space.batch_numbers, strict=True)
    for ((basis, leaves), numbers), needs_points in product(batches, (False, True)):
        rows = np.flatnonzero(varying[leaves] == needs_points)
        if not len(rows):
            continue
        count = max(
            basis.degree + EXTRA_POINTS[mesh.dim],
            fewest * (needs_points and (mesh.dim < 3 or problem.form.varies)),
        )
        element = element_for(basis, count, compiled.device)
        points = element.points if needs_points else _centre(mesh.dim)
        # An operator works on two such arrays at a time.
        entries = 2 * max(len(points), basis.size) * compiled.components
        for part in (rows[run] for run in tiles(len(rows), entries, CACHE_TILE)):
            sample = geometry.sample(leaves[part], points)
            sample.batch.element = element if needs_points else None
            blocks.append(Block(element, sample, numbers[part], None, geometry))
    sides = (
        list(_weak_blocks(blocks, compiled.weak, fewest)) if compiled.has_weak_conditions else []
    )
    covered = geometry.facets_in(compiled.facets_with_terms() & ~compiled.weak)
    for basis, leaves, facets in space.facet_batches(*covered):
        element = element_for(basis, max(basis.degree + POINT_STEP, fewest), compiled.device)
        sample = geometry.sample(leaves, element.points, facets)
        blocks.append(
            Block(element, sample, space.numbers(basis, leaves, facets), facets, geometry)
        )
    return blocks + sides


def _weak_blocks(hosts: list[Block], weak: np.ndarray, fewest: int) -> Iterator[Block]:
    """Yield the blocks of the facets with weak conditions, for some blocks of leaves.

    A polynomial's square on a facet is at most p (p + dim − 1) / height times that in the leaf, for
    the degree p − 1 of a gradient. The length in Nitsche's penalty follows that bound.
    """
    for number, host in enumerate(hosts):
        basis = host.basis
        geometry = host.geometry
        for facet, is_weak in enumerate(geometry.mesh.on_facets(weak)[host.leaves].T):
            rows = np.flatnonzero(is_weak)
            if not len(rows):
                continue
            count = max(basis.degree + POINT_STEP, fewest)
            element = SideElement(basis, facet, count, host.element.device)
            facets = np.full(len(rows), facet)
            sample = geometry.sample(host.leaves[rows], element.points, facets)
            inward = to_tensor(barycentric_gradients(basis.dim)[facet], element.device)
            per_height = torch.einsum("i,cijq->cjq", inward, sample.slopes).norm(dim=1)
            bound = basis.degree * (basis.degree + basis.dim - 1) * per_height.amax(1, keepdim=True)
            sample.batch.penalty_lengths = 1 / (PENALTY_MARGIN * bound)
            yield Block(element, sample, host.numbers[rows], facets, geometry, (number, rows))


def _centre(dim: int) -> np.ndarray:
    return np.full((1, dim), 1 / (dim + 1))


def varying_leaves(problem: HpProblem, space: HpSpace) -> np.ndarray:
    """Return the mask of the leaves on which the data, the geometry or a lift vary."""
    mesh = space.mesh
    lifted = np.isin(mesh.vertices[:, 0], problem.survey.lifted)
    return lifted | ~problem.compiled.cells.straight[mesh.parents] | problem.form.varies


def tangent_on(
    problem: HpProblem, block: Block, state: Tensor | None, constants: Constants, averaged: bool
) -> Tensor:
    """Return the tangent at the jets `state`, or at their mean on each leaf if `averaged`."""
    if not averaged or state is None or block.on_facets:
        return problem.form.tangent(block.sample.batch, state, constants)
    return problem.form.tangent(block.centres, block.mean(state), constants)


def linearize(
    block: Block,
    tangent: Tensor,
    flux: Tensor,
    state: Tensor | None,
    lift: Tensor | None,
    offset: Tensor,
) -> BlockEquations:
    """Return Newton's equations on a block, linearized at the jets `state`.

    Their unknown is the solution less its `lift` and its `offset`. A linear problem has no state.
    """
    batch = block.sample.batch
    if state is None:
        for what, array in (("a coefficient", tangent), ("the load or a coefficient", flux)):
            require_finite(batch, what, array.flatten(1, -2).sum(dim=1))
    source = -flux
    if offset.any():
        source = source - torch.einsum("csijq,j->csiq", tangent[:, :, 0], offset)
    if state is not None:
        source = source + applied(tangent, state)
    if lift is not None:
        source = source - applied(tangent, lift)
    return BlockEquations(tangent, flux, block.tested(source))


def active_pairs(tangent: Tensor) -> list[tuple[int, int]]:
    """Return the pairs (test stream, trial stream) that a tangent may couple.

    All pairs of derivatives are listed. If a value couples with one derivative, it is listed with
    every derivative.
    """
    active = np.ones(tangent.shape[1:3], dtype=bool)
    active[0] = to_numpy(tangent[:, 0].any(dim=(0, 2, 3, 4)))
    active[:, 0] = to_numpy(tangent[:, :, 0].any(dim=(0, 2, 3, 4)))
    active[0, 1:] = active[0, 1:].any()
    active[1:, 0] = active[1:, 0].any()
    active[0, 0] |= len(active) == 1
    return [(int(test), int(trial)) for test, trial in np.argwhere(active)]
