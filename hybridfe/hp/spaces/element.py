"""A basis with a quadrature rule: values, load vectors and matrices for batches of leaves.

Everything is in the leaf's coordinates ξ, and factorized into a radial and an angular sum. A *jet*
stacks a function's value and derivatives, and a *stream* is one of those. The shapes are:

    coefficients   (leaves, functions, components)
    jets, fluxes   (leaves, streams, components, points)
    tangents       (leaves, test stream, trial stream, test component, trial component, points)

A last axis of length 1 stands for data that are constant on each leaf. Their matrices are
combinations of a few Gram matrices. Facets have one stream, the value.
"""

from functools import cached_property, lru_cache
from itertools import product
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.spaces.basis import PROBE, Basis
from hybridfe.hp.spaces.joins import Join
from hybridfe.hp.spaces.rules import ProductRule
from hybridfe.mesh.geometry import Metric
from hybridfe.mesh.simplex import facet_slots
from hybridfe.runtime.parallel import to_numpy, to_tensor

# Quadrature points beyond the degree, by dimension, which reveal how rough the data are.
# A tetrahedron needs fewer, because its rule has points to spare.
EXTRA_POINTS = {1: 2, 2: 2, 3: 1}
# The largest basis, by dimension, whose element is cached between solves. The Gram matrices of
# larger ones fill gigabytes.
SMALL_BASIS = {1: 1000, 2: 600, 3: 150}
_in_use: WeakValueDictionary[tuple[Basis, int, torch.device], "Element"] = WeakValueDictionary()


class Element:
    """A basis, tabulated at the `points` (points, dim) of a quadrature rule with `weights`.

    With a `top` level, the element has only the `functions` of the basis up to that level.
    If `angular` tables are given, they replace those of the basis and define other streams.
    """

    def __init__(
        self,
        basis: Basis,
        rule: ProductRule,
        device: torch.device,
        top: int = PROBE,
        angular: np.ndarray | None = None,
    ) -> None:
        self.basis = basis
        self.device = device
        self.rule = rule
        self._top = top
        self.points = rule.points
        self.weights = to_tensor(rule.weights, device)
        self.functions = np.flatnonzero(basis.levels <= top)
        columns, self._factors = zip(
            *(np.unique(row, return_inverse=True) for row in basis.factors[:, self.functions]),
            strict=True,
        )
        self._radial = to_tensor(basis.radial_tables(rule.radial[0])[..., columns[0]], device)
        angular = basis.angular_tables(rule.angular[0]) if angular is None else angular
        self._angular = to_tensor(angular[..., columns[1]], device)
        self._uses = angular.any(axis=(2, 3))  # which stream has which radial table
        self._grid = (len(columns[0]), len(columns[1]))
        self._slots = to_tensor(np.ravel_multi_index(self._factors, self._grid), device)
        self._grams: dict[tuple[tuple[int, int], ...], Tensor] = {}
        self._parts: dict[tuple[int, int], Element] = {}

    def up_to(self, top: int, count: int | None = None) -> "Element":
        """Return the element of the functions up to level `top`, with `count` points if given."""
        key = top, count or self.rule.count
        if key == (PROBE, self.rule.count):
            return self
        if key not in self._parts:
            self._parts[key] = Element(self.basis, self.basis.rule(key[1]), self.device, top)
        return self._parts[key]

    @cached_property
    def collapsed(self) -> tuple["Element", Tensor]:
        """A join's element whose streams are single products, and their chain rule to ξ.

        Such streams are quicker to evaluate. The chain rule has the shape (ξ, streams, points).
        """
        assert isinstance(self.basis, Join)
        tables, chain = self.basis.collapsed_tables(self.rule.angular[0])
        other = Element(self.basis, self.rule, self.device, self._top, tables)
        return other, to_tensor(np.tile(chain, self._radial.shape[1]), self.device)

    @property
    def table(self) -> Tensor:
        """The jets of a purely polynomial basis, (streams, points, functions)."""
        return self._angular[:, 0]

    @cached_property
    def jets(self) -> Tensor:
        """The jets of any basis at the rule's points, (streams, points, functions)."""
        return to_tensor(self.basis.jets_at(self.points)[..., self.functions], self.device)

    def evaluate(self, coefficients: Tensor, streams: int, first: int = 0) -> Tensor:
        """Return the jets of the functions with these coefficients, from stream `first` on."""
        leaves, _, components = coefficients.shape
        if self.basis.radial is None:
            jets = coefficients.mT.flatten(0, 1) @ self.table[first:streams].flatten(0, 1).T
            return jets.view(leaves, components, streams - first, -1).transpose(1, 2)
        grid = coefficients.new_zeros((leaves, components, self._grid[0] * self._grid[1]))
        grid[..., self._slots] = coefficients.mT
        grid = grid.view(-1, self._grid[1])
        jets = grid.new_empty((leaves, streams - first, components, len(self.weights)))
        for row, (radial, angular) in zip(jets.unbind(1), self._streams[first:], strict=False):
            partial = (grid @ angular.T).view(leaves * components, radial.shape[1], -1)
            row[:] = (radial @ partial).view(row.shape)
        return jets

    def integrate(self, flux: Tensor, first: int = 0) -> Tensor:
        """Return the integrals of a flux against each function, shaped like coefficients."""
        if flux.shape[-1] == 1:
            return torch.einsum("csm,sn->cnm", flux[..., 0], self._moments[first:][: flux.shape[1]])
        return self._integrate(flux, first)

    def _integrate(self, flux: Tensor, first: int = 0) -> Tensor:
        """Integrate a flux that is given at every point, by sum factorization."""
        leaves, streams, components, _ = flux.shape
        if self.basis.radial is None:
            weighted = self.table[first : first + streams] * self.weights[:, None]
            return (flux.transpose(1, 2).flatten(2) @ weighted.flatten(0, 1)).mT
        grid = flux.new_zeros((leaves * components * self._grid[0], self._grid[1]))
        for row, (radial, angular) in zip(flux.unbind(1), self._streams[first:], strict=False):
            rays = (row * self.weights).reshape(leaves * components, len(radial), -1)
            grid.addmm_((radial.T @ rays).view(len(grid), -1), angular)
        return grid.view(leaves, components, -1)[..., self._slots].mT

    @cached_property
    def _streams(self) -> list[tuple[Tensor, Tensor]]:
        """The radial and the angular tables that each stream uses, as two matrices.

        Their shapes are (points, columns × tables) and (tables × points, columns).
        """
        used = [to_tensor(np.flatnonzero(uses), self.device) for uses in self._uses]
        return [
            (self._radial[own].permute(1, 2, 0).flatten(1), angular[own].flatten(0, 1))
            for angular, own in zip(self._angular, used, strict=True)
        ]

    @cached_property
    def _moments(self) -> Tensor:
        """The integral of each stream of each function, (streams, functions)."""
        units = to_tensor(np.eye(1 + self.basis.dim), self.device)
        return self._integrate(units[..., None, None] * torch.ones_like(self.weights))[..., 0]

    def matrices(self, tangent: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
        """Return the leaves' matrices, (leaves, dofs, dofs), for a tangent.

        Only the listed `pairs` of test and trial streams are non-zero in the tangent.
        """
        if tangent.shape[-1] > 1:
            return _interleaved(self._matrices(tangent, pairs))
        return _combined(tangent, pairs, self.grams(pairs))

    def sparse_matrices(self, tangent: Tensor) -> Tensor:
        """Return the `matrices` for a varying tangent of several fields, block by block.

        Many of its blocks lack some streams, or repeat another block.
        """
        leaves, _, _, components = tangent.shape[:4]
        size = len(self.functions)
        matrices = tangent.new_zeros((leaves, size, components, size, components))
        active = to_numpy(tangent.any(dim=(0, 5)))
        done: list[tuple[int, int]] = []
        for i, j in np.argwhere(active.any(axis=(0, 1))).tolist():
            own = tangent[:, :, :, i, j]
            alike = ((a, b) for a, b in done if (active[:, :, a, b] == active[:, :, i, j]).all())
            for (a, b), sign in product(alike, (1, -1)):
                if torch.equal(own, sign * tangent[:, :, :, a, b]):
                    matrices[:, :, i, :, j] = sign * matrices[:, :, a, :, b]
                    break
            else:
                matrices[:, :, i, :, j] = self._block(own, active[:, :, i, j])
                done.append((i, j))
        return matrices.view(leaves, size * components, -1)

    def _block(self, tangent: Tensor, active: np.ndarray) -> Tensor:
        """Return the matrices of one pair of components, whose `active` pairs of streams count."""
        if active.any(axis=1).sum() > active.any(axis=0).sum():  # each test stream takes a product
            return self._block(tangent.transpose(1, 2), active.T).mT
        pairs = [(s, t) for s, t in np.argwhere(active).tolist()]
        return self._matrices(tangent[:, :, :, None, None], pairs)[:, 0, 0]

    def curved_matrices(
        self, tangent: Tensor, pairs: list[tuple[int, int]], metric: Metric
    ) -> Tensor:
        """Return the `matrices` of curved leaves for a constant tangent in physical coordinates.

        Each leaf gets its own Gram matrices, which all pairs of components share.
        """
        jets = self.table if self.basis.radial is None else self.jets
        roots = (metric.measure * self.weights.abs()).sqrt()
        slopes = metric.slopes * roots[:, None, None]
        streams = {0: roots[..., None] * jets[0]} if min(map(min, pairs)) == 0 else {}
        for stream, (first, *others) in enumerate(slopes.permute(2, 1, 0, 3)[..., None], start=1):
            streams[stream] = first * jets[1]
            for slope, table in zip(others, jets[2:], strict=True):
                streams[stream].addcmul_(slope, table)
        tests = streams
        if (self.rule.weights < 0).any():  # one of Basix's rules has such a weight
            tests = {s: stream * self.weights.sign()[:, None] for s, stream in streams.items()}
        grams = jets.new_empty((len(pairs), len(roots), *[len(self.functions)] * 2))
        for gram, (s, t) in zip(grams, pairs, strict=True):
            if t < s and (t, s) in pairs:
                gram[:] = grams[pairs.index((t, s))].mT
            else:
                torch.bmm(tests[s].mT, streams[t], out=gram)
        return _combined(tangent, pairs, grams.transpose(0, 1))

    def _matrices(self, tangent: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
        """Return the matrices for a tangent that varies within the leaves.

        Their shape is (leaves, components, components, functions, functions).
        """
        weighted = (tangent * self.weights).unflatten(5, (self._radial.shape[1], -1))
        across = []
        along = []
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
        """The place of each pair of functions among (radial, radial, angular, angular) columns."""
        radial, angular = self._factors
        places = (radial[:, None], radial, angular[:, None], angular)
        return to_tensor(np.ravel_multi_index(places, np.repeat(self._grid, 2)), self.device)

    def grams(self, pairs: list[tuple[int, int]]) -> Tensor:
        """Return the Gram matrices of some pairs of streams, (pairs, functions, functions)."""
        if tuple(pairs) not in self._grams:
            self._grams[tuple(pairs)] = self._stacked(pairs)
        return self._grams[tuple(pairs)]

    def _stacked(self, pairs: list[tuple[int, int]]) -> Tensor:
        """Compute the Gram matrices, each entry as a sum of radial times angular integrals."""
        along, across = (
            to_tensor(rule[1], self.device) for rule in (self.rule.radial, self.rule.angular)
        )
        radial, angular = (to_tensor(columns, self.device) for columns in self._factors)
        grams = along.new_zeros((len(pairs), len(radial), len(radial)))
        lower = [(s, t) for s, t in pairs if s >= t or (t, s) not in pairs]
        for left, right in product(range(len(self._radial)), repeat=2):
            terms = [(s, t) for s, t in lower if self._uses[s, left] and self._uses[t, right]]
            if terms:
                first = _gathered(self._radial[left].T * along @ self._radial[right], radial)
            for s, t in terms:
                second = self._angular[s, left].T * across @ self._angular[t, right]
                grams[pairs.index((s, t))].addcmul_(first, _gathered(second, angular))
        for s, t in set(pairs) - set(lower):
            grams[pairs.index((s, t))] = grams[pairs.index((t, s))].T
        return grams

    def products(self, coefficients: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
        """Return ∫ ∂_s u_i ∂_t u_j for each pair (s, t), of shape (leaves, pairs, i, j)."""
        leaves, functions, components = coefficients.shape
        rows = coefficients.mT.contiguous()
        images = rows.flatten(0, 1) @ self.grams(pairs).flatten(0, 1).T
        products = images.view(leaves, -1, functions) @ rows.mT
        return products.view(leaves, components, len(pairs), components).permute(0, 2, 3, 1)

    def roughness(self, values: Tensor) -> Tensor:
        """Return the part of values at the points that the basis's gradients cannot resolve."""
        grid = values.unflatten(-1, (self._radial.shape[1], -1))
        analysis, synthesis = self._projection
        return (grid - grid @ analysis @ synthesis).flatten(-2)

    @cached_property
    def _projection(self) -> tuple[Tensor, Tensor]:
        """The two factors of the L² projection onto the angular polynomials of `roughness`."""
        whole_cell = self.basis.radial is None
        table = self.rule.angular_polynomials(self.basis.degree - whole_cell)
        weighted = self.rule.angular[1][:, None] * table
        return to_tensor(weighted, self.device), to_tensor(table.T, self.device)

    def spectrum(self, coefficients: Tensor) -> Tensor:
        """Return the energy that each level adds to those below it, (leaves, degree + 2).

        The last column belongs to the probe.
        """
        orthogonalizer, sums = self._levels
        return (coefficients.mT @ orthogonalizer).square().sum(dim=1) @ sums

    @cached_property
    def _levels(self) -> tuple[Tensor, Tensor]:
        """The Laplacian's Cholesky factor in order of level, and a matrix that sums by level."""
        basis = self.basis
        order = np.argsort(basis.levels, kind="stable")[1:]
        equilateral = to_tensor(np.linalg.inv(np.eye(basis.dim) + 1).ravel(), self.device)
        pairs = list(product(range(1, basis.dim + 1), range(1, basis.dim + 1)))
        laplace = torch.tensordot(equilateral, self.grams(pairs), dims=1)
        rows = to_tensor(order, self.device)
        factor = laplace.new_zeros((basis.size, len(order)))
        factor[rows] = torch.linalg.cholesky_ex(_gathered(laplace, rows))[0]
        sums = np.eye(basis.degree + 2)[basis.levels[order].clip(max=basis.degree + 1)]
        return factor, to_tensor(sums, self.device)


class SideElement(Element):
    """All functions of a polynomial leaf, with their gradients, at the points of one `facet`."""

    def __init__(self, basis: Basis, facet: int, count: int, device: torch.device) -> None:
        rule = ProductRule(basis.dim - 1, count, None)
        corners = np.eye(basis.dim + 1, basis.dim, -1)[facet_slots(basis.dim)[facet]]
        local = corners[0] + rule.points @ (corners[1:] - corners[0])
        super().__init__(basis, rule, device, angular=basis.angular_tables(local))
        self._facet = facet

    def up_to(self, top: int, count: int | None = None) -> "SideElement":
        assert top == PROBE
        return SideElement(self.basis, self._facet, count or self.rule.count, self.device)


def _combined(tangent: Tensor, pairs: list[tuple[int, int]], grams: Tensor) -> Tensor:
    """Return the matrices of a constant tangent, given `grams` for all leaves or for each."""
    tests, trials = zip(*pairs, strict=True)
    factors = tangent[:, tests, trials, :, :, 0].flatten(2).mT
    shape = len(tangent), *tangent.shape[3:5], *grams.shape[-2:]
    return _interleaved((factors @ grams.flatten(-2)).view(shape))


def _interleaved(blocks: Tensor) -> Tensor:
    """Turn (leaves, components, components, functions, functions) into (leaves, dofs, dofs)."""
    return blocks.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)


def _gathered(matrix: Tensor, index: Tensor) -> Tensor:
    """Return the submatrix with the rows and the columns in `index`."""
    return matrix.index_select(1, index).index_select(0, index)


def element_for(basis: Basis, count: int, device: torch.device) -> Element:
    """Return the cached element of a basis, with `count` quadrature points across the leaf."""
    key = basis, count, device
    if basis.size <= SMALL_BASIS[max(basis.dim, 1)]:
        return _kept(*key)
    return _in_use.get(key) or _in_use.setdefault(key, Element(basis, basis.rule(count), device))


@lru_cache(maxsize=96)
def _kept(basis: Basis, count: int, device: torch.device) -> Element:
    return Element(basis, basis.rule(count), device)
