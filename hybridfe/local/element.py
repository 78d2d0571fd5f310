"""A basis with a quadrature rule: values, load vectors and matrices for batches of leaves.

All is in the leaf's coordinates ξ, and factorized into a radial and an angular sum. Shapes:

    coefficients   (leaves, functions, components)
    jets, fluxes   (leaves, streams, components, points)
    tangents       (leaves, test stream, trial stream, test component, trial component, points)

A last axis of length 1 stands for data that are constant on each leaf. Their matrices are
combinations of a few Gram matrices. Facets have one stream, the value.
"""

from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from hybridfe.local import polynomials
from hybridfe.local.basis import Basis
from hybridfe.local.rules import ProductRule
from hybridfe.parallel import to_numpy, to_tensor


class Element:
    """`points`, (points, dim), and `weights` are those of the rule."""

    def __init__(self, basis: Basis, rule: ProductRule, device: torch.device) -> None:
        self.basis = basis
        self.device = device
        s, across = rule.radial[0], rule.angular[0]
        self.rule = rule
        self.points = rule.points
        self.weights = to_tensor(rule.weights, device)
        self._radial = to_tensor(basis.radial_tables(s), device)
        angular = basis.angular_tables(across)
        self._angular = to_tensor(angular, device)
        self._uses = angular.any(axis=(2, 3))  # which stream has which radial table
        self._grid = (self._radial.shape[2], angular.shape[3])
        self._slots = to_tensor(np.ravel_multi_index(tuple(basis.factors), self._grid), device)
        self._grams: dict[tuple[tuple[int, int], ...], Tensor] = {}

    def evaluate(self, coefficients: Tensor, streams: int) -> Tensor:
        leaves, _, components = coefficients.shape
        grid = coefficients.new_zeros((leaves, components, self._grid[0] * self._grid[1]))
        grid[..., self._slots] = coefficients.mT
        partial = torch.einsum("jrk,cmka->cmrja", self._radial, grid.unflatten(2, self._grid))
        return torch.einsum("cmrja,sjta->csmrt", partial, self._angular[:streams]).flatten(3)

    def integrate(self, flux: Tensor) -> Tensor:
        """The integrals of a flux against each function, shaped like coefficients."""
        if flux.shape[-1] == 1:
            return torch.einsum("csm,sn->cnm", flux[..., 0], self._moments[: flux.shape[1]])
        return self._integrate(flux)

    def _integrate(self, flux: Tensor) -> Tensor:
        weighted = (flux * self.weights).unflatten(3, (self._radial.shape[1], -1))
        partial = torch.einsum("csmrt,sjta->cmjra", weighted, self._angular[: flux.shape[1]])
        grid = torch.einsum("jrk,cmjra->ckam", self._radial, partial)
        return grid.flatten(1, 2)[:, self._slots]

    @cached_property
    def _moments(self) -> Tensor:
        units = to_tensor(np.eye(1 + self.basis.dim), self.device)
        return self._integrate(units[..., None, None])[..., 0]

    def matrices(self, tangent: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
        """Of shape (leaves, dofs, dofs), from the tangent's non-zero `pairs` of streams."""
        if tangent.shape[-1] > 1:
            blocks = self._matrices(tangent, pairs)
        else:
            tests, trials = zip(*pairs, strict=True)
            factors = tangent[:, tests, trials, :, :, 0]
            blocks = factors.permute(0, 2, 3, 1) @ self._stacked(tuple(pairs)).flatten(1)
            blocks = blocks.unflatten(3, (self.basis.size, -1))
        return blocks.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)

    def _matrices(self, tangent: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
        """Of shape (leaves, components, components, functions, functions)."""
        weighted = (tangent * self.weights).unflatten(5, (self._radial.shape[1], -1))
        across, along = [], []
        for left, right in product(range(len(self._radial)), repeat=2):
            terms = [(s, t) for s, t in pairs if self._uses[s, left] and self._uses[t, right]]
            fluxes: dict[int, Tensor] = {}
            for s, t in terms:
                factors = weighted[:, s, t, ..., None], self._angular[t, right]
                fluxes[s] = fluxes[s].addcmul_(*factors) if s in fluxes else torch.mul(*factors)
            if fluxes:
                tested = [self._angular[s, left].T @ flux for s, flux in fluxes.items()]
                across.append(sum(tested[1:], tested[0]))
                along.append(self._radial[left, :, :, None] * self._radial[right, :, None])
        if self.basis.radial is None:
            return across[0][:, :, :, 0]
        grid = torch.cat(along).flatten(1).T @ torch.cat(across, dim=3).flatten(4)
        return grid.flatten(3)[..., self._pair_slots]

    @cached_property
    def _pair_slots(self) -> Tensor:
        """Where each pair of functions lies among (radial, radial, angular, angular) columns."""
        radial, angular = self.basis.factors
        places = (radial[:, None], radial, angular[:, None], angular)
        return to_tensor(np.ravel_multi_index(places, np.repeat(self._grid, 2)), self.device)

    def _gram(self, test: int, trial: int) -> Tensor:
        streams = 1 + self.basis.dim
        unit = self.weights.new_zeros((1, streams, streams, 1, 1, 1))
        unit[0, test, trial] = 1
        return self._matrices(unit, [(test, trial)])[0, 0, 0]

    def _stacked(self, pairs: tuple[tuple[int, int], ...]) -> Tensor:
        """The Gram matrices of some pairs of streams, (pairs, functions, functions)."""
        if pairs not in self._grams:
            self._grams[pairs] = torch.stack([self._gram(*pair) for pair in pairs])
        return self._grams[pairs]

    def products(self, coefficients: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
        """∫ ∂_s u_i ∂_t u_j for each pair (s, t), of shape (leaves, pairs, i, j)."""
        images = torch.einsum("pkn,cnj->cpkj", self._stacked(tuple(pairs)), coefficients)
        return coefficients.mT[:, None] @ images

    def roughness(self, values: Tensor) -> Tensor:
        """The part of values at the points that lies beyond the gradients of our polynomials."""
        grid = values.unflatten(-1, (self._radial.shape[1], -1))
        analysis, synthesis = self._projection
        return (grid - grid @ analysis @ synthesis).flatten(-2)

    @cached_property
    def _projection(self) -> tuple[Tensor, Tensor]:
        points, weights = self.rule.angular
        whole_cell = self.basis.radial is None
        table = polynomials.orthonormal(self.basis.degree - whole_cell, points)[0]
        return to_tensor(weights[:, None] * table, self.device), to_tensor(table.T, self.device)

    def spectrum(self, coefficients: Tensor) -> Tensor:
        """The energy that each level adds to those below it, (leaves, degree + 2). Probe last."""
        orthogonalizer, sums = self._levels
        return (coefficients.mT @ orthogonalizer).square().sum(dim=1) @ sums

    @cached_property
    def _levels(self) -> tuple[Tensor, Tensor]:
        basis = self.basis
        order = np.argsort(basis.levels, kind="stable")[1:]
        equilateral = np.linalg.inv(np.eye(basis.dim) + 1)
        tangent = to_tensor(np.pad(equilateral, (1, 0))[None, ..., None, None, None], self.device)
        pairs = list(product(range(1, basis.dim + 1), range(1, basis.dim + 1)))
        laplace = to_numpy(self._matrices(tangent, pairs)[0, 0, 0])
        factor = np.zeros((basis.size, len(order)))
        factor[order] = scipy.linalg.cholesky(laplace[np.ix_(order, order)], lower=True)
        sums = np.eye(basis.degree + 2)[basis.levels[order].clip(max=basis.degree + 1)]
        return to_tensor(factor, self.device), to_tensor(sums, self.device)


@lru_cache(maxsize=96)
def element_for(basis: Basis, count: int, device: torch.device) -> Element:
    """With `count` points across the leaf. Elements keep their Gram matrices between solves."""
    return Element(basis, ProductRule(basis.dim, count, basis.radial), device)
