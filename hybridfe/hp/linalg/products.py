"""A batch's matrices applied to coefficients, without forming them.

With constant data, a polynomial basis needs only a rule with a few points. For a basis with powers
of r, and where that rule is large, the Gram matrices are cheaper. Data that vary need the batch's
own rule.
"""

from functools import cached_property

from torch import Tensor

from hybridfe.hp.linalg.system import Batch, light_count
from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import Element
from hybridfe.hp.spaces.fluxes import images
from hybridfe.hp.spaces.joins import Join
from hybridfe.hp.spaces.polynomials import COMPACT_RULES
from hybridfe.mesh.geometry import Metric


def by_grams(basis: Basis, top: int) -> bool:
    """Tell whether Gram matrices apply constant data, for the functions up to level `top`."""
    degree = min(top, basis.degree)
    return basis.radial is not None or (basis.dim == 3 and 2 * degree - 2 > COMPACT_RULES)


class LeafMatrices:
    """A batch's matrices as an operator on the functions up to level `top`.

    Unless it is `exact`, it averages the data on leaves with powers of r, which have many points.
    """

    def __init__(self, batch: Batch, top: int, exact: bool) -> None:
        basis = batch.element.basis
        count = batch.element.rule.count
        self._batch = batch
        self._metric = batch.metric
        self._varies = batch.varies and (exact or basis.radial is None)
        # The stream of the values is skipped unless some pair of streams has it.
        self._first = first = int(min(map(min, batch.pairs)))
        self._uses_grams = by_grams(basis, top)
        if not self._uses_grams and not self._varies:
            count = min(top, basis.degree) + 1 - first
            # (leaves, test component and stream, trial component and stream)
            factors = batch.mean_tangent[:, first:, first:, :, :, 0].permute(0, 3, 1, 4, 2)
            self._factors = factors.flatten(3).flatten(1, 2)
        elif not self._varies:
            tests, trials = zip(*batch.pairs, strict=True)
            # (leaves, test component, trial component and pair of streams)
            factors = batch.mean_tangent[:, tests, trials, :, :, 0].permute(0, 2, 3, 1)
            self._factors = factors.flatten(2)
        elif batch.light is not None and top < basis.degree:
            self._metric = batch.light
            count = light_count(basis)
        self.element = batch.element.up_to(top, count)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Return the matrices times coefficients, both (leaves, functions, components)."""
        if self._varies:
            return images(*self._quickest, self._batch.tangent, coefficients, self._first)
        if self._uses_grams:
            return self._by_grams(coefficients)
        if coefficients.shape[2] == 1:
            return self._on_scalars(coefficients)
        return self._on_polynomials(coefficients)

    @cached_property
    def _quickest(self) -> tuple[Element, Metric]:
        """The element and the metric that are quickest to apply: collapsed ones for a join."""
        metric = self._metric
        if not isinstance(self.element.basis, Join) or self._batch.tangent.shape[1] == 1:
            return self.element, metric
        element, chain = self.element.collapsed
        slopes = (chain[:, :, None] * metric.slopes[:, :, None]).sum(dim=1)
        return element, Metric(slopes, metric.measure)

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor]:
        """The table of the used streams, (streams, points, functions), and its weighted matrix."""
        table = self.element.table[self._first : self._batch.tangent.shape[1]]
        return table, (table * self.element.weights[:, None]).flatten(0, 1)

    def _on_polynomials(self, coefficients: Tensor) -> Tensor:
        """Apply constant data to a polynomial basis, by a small quadrature rule."""
        leaves, functions, components = coefficients.shape
        table, weighted = self._tables
        jets = coefficients.mT.flatten(0, 1) @ table.flatten(0, 1).T
        flux = self._factors @ jets.view(leaves, -1, table.shape[1])
        tested = flux.view(jets.shape) @ weighted
        return tested.view(leaves, components, functions).mT

    def _on_scalars(self, coefficients: Tensor) -> Tensor:
        """Apply constant data to one component, with the leaves as the last axis.

        That layout avoids batched products of 3 × 3 matrices, which are slow.
        """
        table, weighted = self._tables
        jets = (table.flatten(0, 1) @ coefficients[..., 0].T).unflatten(0, table.shape[:2])
        flux = self._columns[0] * jets[0]
        for column, stream in zip(self._columns[1:], jets[1:], strict=True):
            flux.addcmul_(column, stream)
        return (flux.flatten(0, 1).T @ weighted)[..., None]

    @cached_property
    def _columns(self) -> Tensor:
        """The columns of the leaves' tangents, with the leaves as the last axis."""
        return self._factors.permute(2, 1, 0)[:, :, None].contiguous()

    def _by_grams(self, coefficients: Tensor) -> Tensor:
        """Apply constant data by the Gram matrices."""
        leaves, functions, _ = coefficients.shape
        grams = self.element.grams(self._batch.pairs).flatten(0, 1)
        products = coefficients.mT.flatten(0, 1) @ grams.T
        return (self._factors @ products.view(leaves, -1, functions)).mT
