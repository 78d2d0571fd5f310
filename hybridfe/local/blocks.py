"""Batches of leaves, or of facets, that share an element; and the form linearized on them."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.cells import Patch
from hybridfe.fe.setting import Setting, require_finite
from hybridfe.fe.weak import Constants
from hybridfe.local.basis import Basis
from hybridfe.local.element import Element, element_for
from hybridfe.local.problem import LocalProblem
from hybridfe.local.space import LocalSpace
from hybridfe.mesh.geometry import Sample
from hybridfe.parallel import to_numpy, to_tensor

# Varying data are read at about this many points at least, lest a narrow load slip between them.
FEWEST_POINTS = {1: 2000, 2: 10_000}
# That raises the points across one leaf in steps of 4, so that elements recur, and up to this many.
POINT_STEP = 4
MOST_POINTS = 32
# Bounds the temporary arrays of one block.
BLOCK_POINTS = 2**17
# Coefficients that differ from their transposes by less than this share are symmetric.
ASYMMETRY = 1e-14


@dataclass
class Block:
    """`sample` has the element's points, or just one where data and geometry are constant.

    Attributes:
        numbers: Those of the functions that are not condensed, (leaves, functions).
    """

    element: Element
    sample: Sample
    numbers: np.ndarray
    on_facets: bool

    @property
    def leaves(self) -> np.ndarray:
        return self.sample.leaves

    @property
    def basis(self) -> Basis:
        return self.element.basis

    @property
    def streams(self) -> int:
        return 1 if self.on_facets else 1 + self.basis.dim

    def jets(self, coefficients: Tensor) -> Tensor:
        """Values and physical gradients at the element's points."""
        return self.sample.to_physical(self.element.evaluate(coefficients, self.streams))

    def tested(self, flux: Tensor) -> Tensor:
        """The integrals of a physical flux against each function."""
        return self.element.integrate(self.sample.to_local(flux))

    def integral(self, values: Tensor) -> Tensor:
        """The integral over each leaf of values, (leaves, ..., 1 or points)."""
        weights = self.element.weights * self.sample.measure
        return (values * weights.reshape(len(values), *[1] * (values.ndim - 2), -1)).sum(dim=-1)

    @cached_property
    def masses(self) -> Tensor:
        """The integral of each function, (leaves, functions, 1)."""
        return self.tested(self.sample.measure.new_ones((len(self.leaves), 1, 1, 1)))


@dataclass
class Linearization:
    """The equations ∫ v · tangent · u = ∫ v · source on a block.

    Attributes:
        flux: That of the residual itself, at the state.
        load: The source's integrals against each function, (leaves, functions, components).
    """

    tangent: Tensor
    flux: Tensor
    load: Tensor

    @cached_property
    def is_symmetric(self) -> bool:
        transposed = self.tangent.permute(0, 2, 1, 4, 3, 5)
        return bool(((self.tangent - transposed).abs() <= ASYMMETRY * self.tangent.abs()).all())


def blocks_of(problem: LocalProblem, space: LocalSpace) -> list[Block]:
    """This rank's leaves, and then the facets on which the form has terms."""
    setting, geometry, mesh = problem.setting, space.geometry, space.mesh
    varies = problem.form.varies or not setting.cells.affine
    across = (FEWEST_POINTS[mesh.dim] / len(mesh)) ** (1 / mesh.dim)
    fewest = min(POINT_STEP * ceil(across / POINT_STEP), MOST_POINTS)
    lifted = np.isin(mesh.vertices[geometry.own, 0], problem.vertices.unbounded)
    blocks = []
    for some, needs_points in ((geometry.own[~lifted], varies), (geometry.own[lifted], True)):
        for basis, leaves in space.kinds(some):
            # Two points more than the degree leave some over to tell the data's roughness.
            count = max(basis.degree + 2, fewest * needs_points)
            element = element_for(basis, count, setting.device)
            points = element.points if needs_points else np.full((1, mesh.dim), 1 / (mesh.dim + 1))
            for part in np.array_split(leaves, ceil(len(leaves) * len(points) / BLOCK_POINTS)):
                numbers = space.numbers(basis, part, None)
                blocks.append(Block(element, geometry.sample(part, points), numbers, False))
    covered = geometry.own_facets(setting.facets_with_terms())
    for basis, leaves, facets in space.facet_kinds(*covered):
        element = element_for(basis, max(basis.degree + POINT_STEP, fewest), setting.device)
        sample = geometry.sample(leaves, element.points, facets)
        blocks.append(Block(element, sample, space.numbers(basis, leaves, facets), True))
    return blocks


def applied(tangent: Tensor, jets: Tensor) -> Tensor:
    """The flux of a linear form."""
    return (tangent * jets[:, None, :, None]).sum(dim=(2, 4))


def linearize(
    problem: LocalProblem,
    block: Block,
    state: Tensor | None,
    lift: Tensor | None,
    constants: Constants,
    level: Tensor,
    stiffened: bool,
) -> Linearization:
    """Newton's equations at the jets `state`, for the solution less its `lift` and its `level`.

    A `stiffened` tangent has a screened Laplacian added, for states at which it is singular.
    """
    patch = block.sample.patch
    tangent = problem.form.tangent(patch, state, constants)
    flux = problem.form.flux(patch, state, constants)
    if state is None:
        for what, array in (("a coefficient", tangent), ("the load or a coefficient", flux)):
            require_finite(patch, what, array.flatten(1, -2).sum(dim=1))
    if stiffened and not block.on_facets:
        tangent = tangent + _screened_laplacian(problem.setting, patch)
    source = -flux
    if level.any():
        source = source - torch.einsum("csijq,j->csiq", tangent[:, :, 0], level)
    if state is not None:
        source = source + applied(tangent, state)
    if lift is not None:
        source = source - applied(tangent, lift)
    return Linearization(tangent, flux, block.tested(source))


def _screened_laplacian(setting: Setting, patch: Patch) -> Tensor:
    streams = np.diag([setting.cells.diameter**-2, *[1.0] * setting.cells.dim])
    factors = setting.conductivity[patch.cells], streams, np.eye(setting.components)
    return to_tensor(np.einsum("c,st,ij->cstij", *factors)[..., None], setting.device)


def active_pairs(tangent: Tensor) -> list[tuple[int, int]]:
    """The pairs of streams that a tangent may couple: all of one kind, if any of that kind."""
    active = to_numpy(torch.any(tangent != 0, dim=(0, 3, 4, 5)))
    active[1:, 1:] = True
    active[0, 1:] = active[0, 1:].any()
    active[1:, 0] = active[1:, 0].any()
    active[0, 0] |= len(active) == 1
    return [(int(test), int(trial)) for test, trial in np.argwhere(active)]
