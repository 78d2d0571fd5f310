"""A multilayer perceptron with hand-derived tangents.

The tangent by a weight is δ(x) a(x), the product of a layer's adjoint and its input. Both are
carried as jets (values with their derivatives in space), so the product rule gives the tangent's
derivatives, and batched matrix products contract them with the tests. Memory follows
tests × parameters.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.models import jets
from hybridfe.models.base import Functionals, Model, Points
from hybridfe.models.blocks import FeatureBlock
from hybridfe.runtime.hardware import cache_tile, tiles
from hybridfe.runtime.parallel import to_tensor


def _tanh(z: Tensor, count: int) -> list[Tensor]:
    """Return tanh z and its derivatives, `count` arrays in all."""
    derivatives = [t := z.tanh()]
    if count > 1:
        derivatives.append(slope := torch.addcmul(t.new_ones(()), t, t, value=-1))
    if count > 2:
        derivatives.append(-2 * t * slope)
    if count > 3:
        derivatives.append(slope * (4 - 6 * slope))
    return derivatives


def _sin(z: Tensor, count: int) -> list[Tensor]:
    """Return sin z and its derivatives, `count` arrays in all."""
    derivatives = [z.sin(), z.cos()] if count > 1 else [z.sin()]
    return derivatives + [-d for d in derivatives[: max(0, count - 2)]]


ACTIVATIONS: dict[str, Callable[[Tensor, int], list[Tensor]]] = {"tanh": _tanh, "sin": _sin}


def _sum_of_products(pairs: Iterable[tuple[Tensor, Tensor]], out: Tensor | None = None) -> Tensor:
    first, *others = pairs
    total = torch.mul(*first, out=out)
    for pair in others:
        total.addcmul_(*pair)
    return total


def _joined(*parts: Tensor, axis: int = -1) -> Tensor:
    """Join arrays along an axis, without a copy if only one of them has entries there."""
    first, *others = [part for part in parts if part.shape[axis]]
    return torch.cat([first, *others], dim=axis) if others else first


@dataclass(eq=False)
class Perceptron(Model):
    """The function amplitude · factor(x) · MLP(y, s(x), sin(ω·y + b)), y = (x − origin) / length.

    Each region has its own output weights. A layer's parameters are the rows of [W | b].

    Attributes:
        inputs: The fixed functions s, such as those of corners. Each is zero outside its region.
        bypass: Fixed functions that only the output layer sees, since they have no bound.
    """

    origin: np.ndarray
    length: float
    widths: tuple[int, ...]
    activation: str
    fourier: int
    components: int
    regions: int
    amplitude: float
    output_bias: bool
    factor: Callable[[Tensor], Tensor] | None = field(default=None, repr=False)
    inputs: tuple[FeatureBlock, ...] = ()
    bypass: tuple[FeatureBlock, ...] = ()

    def __post_init__(self) -> None:
        self.dim = dim = len(self.origin)
        self.singular, self.bypassing = (
            sum(b.count for b in own) for own in (self.inputs, self.bypass)
        )
        sizes = [dim + self.singular + self.fourier, *self.widths, self.components * self.regions]
        self.shapes = [(self.fourier, dim + 1)] * bool(self.fourier)
        self.shapes += [(outputs, inputs + 1) for inputs, outputs in pairwise(sizes)]
        self.shapes[-1] = (sizes[-1], self.bypassing + sizes[-2] + self.output_bias)
        self._sizes = [rows * columns for rows, columns in self.shapes]
        self.size = sum(self._sizes)
        # A copy to a GPU waits for all its work, so the origin is copied only once.
        self._origin = cache(partial(to_tensor, self.origin))
        self._placed = cache(
            lambda device: [own.on(device) for own in (*self.inputs, *self.bypass)]
        )

    def layers(self, parameters: Tensor) -> list[Tensor]:
        """Split the parameters into the matrices [W | b], each (..., outputs, inputs + 1)."""
        parts = parameters.split(self._sizes, dim=-1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _fixed(self, points: Points, order: int) -> Tensor:
        """Return the jets of `inputs` and `bypass`, (streams, groups, points, functions)."""
        key = self.inputs, self.bypass, order
        if key not in points.cache:
            shape = len(jets.axes_of(order, self.dim)), *points.x.shape[:2]
            values = points.x.new_zeros((*shape, self.singular + self.bypassing))
            blocks = self._placed(points.x.device)
            for block, own in zip(
                blocks, values.split([b.count for b in blocks] or [0], 3), strict=False
            ):
                for run, part, tile in points.tiles(cache_tile(own) // block.count, block.region):
                    own[:, run, part] = torch.stack(block.jets(tile, order))
            points.cache[key] = values
        return points.cache[key]

    def _forward(
        self, layers: list[Tensor], x: Tensor, fixed: Tensor, order: int, tangents: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the jets of each layer's input, (streams, points, width), and those of σ'.

        The list for the activations' slopes σ' is empty unless `tangents` is set. In each input,
        the activations come last.
        """
        dim = self.dim
        batch = layers[0].shape[:-2]
        y = x.new_zeros((len(fixed), *batch, len(x), dim))
        y[0] = (x - self._origin(x.device)) / self.length
        for axis in range(dim if order else 0):
            y[1 + axis, ..., axis] = 1 / self.length
        fixed = fixed.reshape(len(fixed), *[1] * len(batch), len(x), fixed.shape[-1])
        singular, bypassing = fixed.expand(*y.shape[:-1], -1).tensor_split([self.singular], dim=-1)
        inputs = [y if self.fourier else _joined(y, singular)]
        slopes = []
        for number, layer in enumerate(layers[:-1]):
            z = self._affine(layer, inputs[-1])
            is_fourier = number == 0 and self.fourier
            activation = ACTIVATIONS["sin" if is_fourier else self.activation]
            derivatives = activation(z[0], order + 1 + tangents)
            if tangents:
                slopes.append(jets.compose(derivatives[1:], z, dim))
            activated = jets.compose(derivatives, z, dim)
            inputs.append(_joined(y, singular, activated) if is_fourier else activated)
        inputs[-1] = _joined(bypassing, inputs[-1])
        return inputs, slopes

    @staticmethod
    def _affine(layer: Tensor, a: Tensor) -> Tensor:
        """Return the jets of W a + b. The bias, if the layer has one, enters only the values."""
        z = a @ layer[..., : a.shape[-1]].mT
        if layer.shape[-1] > a.shape[-1]:
            z[0] += layer[..., None, :, -1]
        return z

    def _multiplier(self, points: Points, order: int) -> Tensor:
        """Return the jets of amplitude · factor, (streams, groups, points)."""
        shape = (len(jets.axes_of(order, self.dim)), *points.x.shape[:2])
        if self.factor is None or not len(points.x):
            constant = points.x.new_zeros(shape)
            constant[0] = self.amplitude
            return constant
        if (self.factor, order) not in points.cache:
            values = jets.of_function(self.factor, points.x.flatten(0, 1), order)
            points.cache[self.factor, order] = values.reshape(shape)
        return self.amplitude * points.cache[self.factor, order]

    def _selection(self, points: Points) -> Tensor:
        """Return the 0/1 matrices that pick each group's outputs, (groups, components, outputs)."""
        identity = points.x.new_ones(self.regions * self.components).diag()
        outputs = identity.view(self.regions, self.components, -1)
        if self.regions == 1:
            return outputs.expand(len(points.x), -1, -1)
        return outputs[to_tensor(points.regions, points.x.device)]

    def _outputs(self, layers: list[Tensor], tile: Points, fixed: Tensor, order: int) -> Tensor:
        """Return the jets of the MLP, (streams, ..., groups, points, components)."""
        last = self._forward(layers, tile.x.flatten(0, 1), fixed, order, tangents=False)[0][-1]
        outputs = self._affine(layers[-1], last).unflatten(-2, tile.x.shape[:2])
        return outputs @ self._selection(tile).mT if self.regions > 1 else outputs

    def _scalar_outputs(
        self, layers: list[Tensor], tile: Points, fixed: Tensor, order: int
    ) -> Tensor:
        """Return the jets of an MLP with one output, up to order 1.

        Only values go forward, and one adjoint goes back for the gradient.
        """
        dim = self.dim
        # With the points along rows, narrow layers still fill the vector registers.
        y = ((tile.x.flatten(0, 1) - self._origin(tile.x.device)) / self.length).T
        singular, bypassing = fixed.flatten(1, 2).mT.tensor_split([self.singular], dim=1)
        a = y if self.fourier else _joined(y, singular[0], axis=0)
        slopes = []
        for number, layer in enumerate(layers[:-1]):
            is_fourier = number == 0 and self.fourier
            activation = ACTIVATIONS["sin" if is_fourier else self.activation]
            value, *slope = activation(torch.addmm(layer[:, -1:], layer[:, :-1], a), 1 + order)
            a = _joined(y, singular[0], value, axis=0) if is_fourier else value
            slopes += slope
        direct, last = layers[-1].tensor_split([self.bypassing], dim=1)
        total = self._affine(last, a.T[None])[0].T
        if order:
            delta = last[:, : len(a)].T
            for layer in reversed(layers[bool(self.fourier) : -1]):
                delta = layer[:, :-1].T @ slopes.pop().mul_(delta)
            by_y, by_singular, by_fourier = delta.tensor_split([dim, dim + self.singular])
            if self.fourier:
                by_y = by_y.addmm(layers[0][:, :-1].T, slopes.pop().mul_(by_fourier))
            gradient = by_y / self.length
            if self.singular:
                gradient += (singular[1:] * by_singular).sum(dim=1)
            total = torch.cat([total, gradient])
        if self.bypassing:
            total = total + (direct @ bypassing)[:, 0]
        return total.view(len(fixed), *tile.x.shape[:2], 1)

    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        """Return the derivatives up to an order, with any leading axes of the parameters."""
        factor = self._multiplier(points, order)
        fixed = self._fixed(points, order)
        batch = parameters.shape[:-1]
        layers = self.layers(parameters)
        scalar = order <= self.components == self.regions == 1 and not batch
        outputs = self._scalar_outputs if scalar else self._outputs
        size = cache_tile(factor) // (2 * len(factor) * max(self.widths) * batch.numel())
        total = points.x.new_empty((len(factor), *batch, *factor.shape[1:], self.components))
        for run, part, tile in points.tiles(size):
            total[..., run, part, :] = outputs(layers, tile, fixed[:, run, part], order)
        if self.factor is None:
            return (total * self.amplitude).movedim(0, -3)
        return jets.multiply(total, factor[..., None], self.dim).movedim(0, -3)

    def jets_of_each(self, candidates: Tensor, points: Points, order: int) -> Tensor:
        # Small problems are bound by the overhead of calls, so their candidates go together.
        each = 4 * max(self.widths) * max(1, points.x[..., 0].numel())
        together = max(1, cache_tile(candidates) // each)
        if together == 1:
            return super().jets_of_each(candidates, points, order)
        return torch.cat([self.jets(some, points, order) for some in candidates.split(together)])

    def _adjoints(
        self, layers: list[Tensor], tile: Points, factor: Tensor, fixed: Tensor, order: int
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield each layer's number, its adjoint δ and its input [a | 1], from the last layer back.

        δ has the shape (streams, groups, points, components, outputs).
        """
        inputs, slopes = self._forward(layers, tile.x.flatten(0, 1), fixed, order, tangents=True)
        delta = factor[..., None, None] * self._selection(tile)[:, None]
        for number in reversed(range(len(layers))):
            a = inputs[number]
            layer = layers[number]
            width = a.shape[2]
            if layer.shape[1] > width:
                a = torch.nn.functional.pad(a, (0, 1))
                a[0, :, -1] = 1
            yield number, delta, a.unflatten(1, tile.x.shape[:2])
            if number:
                slope = slopes[number - 1].unflatten(1, tile.x.shape[:2])[:, :, :, None]
                delta = jets.multiply(
                    delta @ layer[:, width - slope.shape[-1] : width], slope, self.dim
                )

    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        for groups, columns, block in self._blocks(parameters, points, functionals):
            out[groups, :, columns] += block

    def accumulate(
        self,
        parameters: Tensor,
        points: Points,
        functionals: Functionals,
        out: Tensor,
        rows: Tensor,
    ) -> None:
        for groups, columns, block in self._blocks(parameters, points, functionals):
            out[..., columns].index_add_(0, rows[groups], block)

    def _blocks(
        self, parameters: Tensor, points: Points, functionals: Functionals
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield the terms of the contraction, each for some groups and one layer's parameters.

        A term is (groups, tests, parameters), and follows the slices of its groups and parameters.
        """
        order = jets.order_of(max(functionals), self.dim)
        layers = self.layers(parameters)
        factor = self._multiplier(points, order)
        fixed = self._fixed(points, order)
        columns = [slice(*ends) for ends in pairwise([0, *accumulate(self._sizes)])]
        tests = next(iter(functionals.values())).shape[-1]
        size = cache_tile(factor) // (2 * len(factor) * max(self.widths))
        for run, part, tile in points.tiles(size):
            weights = {s: w[run, part] for s, w in functionals.items()}
            on_tile = factor[:, run, part], fixed[:, run, part]
            for number, delta, a in self._adjoints(layers, tile, *on_tile, order):
                outputs = delta.shape[-1]
                inputs = a.shape[-1]
                # Each kernel is bound by the numbers that it writes for a point.
                tested = 2 * tests * (outputs + inputs)
                formed = 2 * len(weights) * outputs * inputs
                kernel = self._tests_first if tested < formed else self._tangents_first
                written = min(tested, formed)
                if not order and tests < inputs * self.components:
                    kernel = self._values_alone
                    written = tests * outputs
                for some in tiles(a.shape[1], a.shape[2] * written, cache_tile(a)):
                    own = {s: w[some] for s, w in weights.items()}
                    groups = slice(run.start + some.start, run.start + some.stop)
                    yield groups, columns[number], kernel(own, delta[:, some], a[:, some])

    def _tangents_first(self, weights: Functionals, delta: Tensor, a: Tensor) -> Tensor:
        """Form the tangents δ ⊗ a at a few points, then contract them with the tests."""
        delta = delta[..., None]
        a = a[:, :, :, None, None]
        total = None
        for stream, tests in weights.items():
            tangents = _sum_of_products((delta[i], a[j]) for i, j in jets.leibniz(stream, self.dim))
            factors = tests.flatten(1, 2).mT, tangents.flatten(3).flatten(1, 2)
            total = torch.bmm(*factors) if total is None else total.baddbmm_(*factors)
        assert total is not None
        return total

    def _values_alone(self, weights: Functionals, delta: Tensor, a: Tensor) -> Tensor:
        """Contract tests of values only, which need no product rule and share a product with a."""
        tested = _sum_of_products(
            (weights[0][:, :, component, :, None], delta[0, :, :, component, None])
            for component in range(self.components)
        )
        return (tested.flatten(2).mT @ a[0]).view(len(tested), tested.shape[2], -1)

    def _tests_first(self, weights: Functionals, delta: Tensor, a: Tensor) -> Tensor:
        """Multiply one factor by the tests, then contract with the other: δ ⊗ a is never formed.

        The tests go to the factor that is differentiated, where all their streams add up. The terms
        of the product rule then stand in for more points, in one product for each group and test.
        """
        others = defaultdict(list)
        for stream, tests in weights.items():
            for left, right in jets.leibniz(stream, self.dim)[1:]:
                others[left].append(
                    (tests.permute(0, 3, 1, 2)[..., None], a[right, :, None, :, None])
                )
        _, groups, points, components, outputs = delta.shape
        terms = points * (1 + components * len(others))
        count = next(iter(weights.values())).shape[-1]
        lefts = a.new_empty((groups, count, terms, outputs))
        rights = a.new_empty((groups, count, terms, a.shape[-1]))
        tested = (
            (tests[:, :, component].mT[..., None], delta[stream, :, None, :, component])
            for stream, tests in weights.items()
            for component in range(components)
        )
        _sum_of_products(tested, lefts[:, :, :points])
        rights[:, :, :points] = a[0, :, None]
        shape = len(others), points, components
        for number, (left, pairs) in enumerate(others.items()):
            lefts[:, :, points:].unflatten(2, shape)[:, :, number] = delta[left, :, None]
            _sum_of_products(pairs, rights[:, :, points:].unflatten(2, shape)[:, :, number])
        return (lefts.mT @ rights).flatten(2)

    def describe(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        blocks = {name: [own.describe() for own in values[name]] for name in ("inputs", "bypass")}
        return {"kind": "perceptron", **values, **blocks, "factor": self.factor is not None}
