"""The description of a network that users pass to `solve`."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise

import numpy as np
from torch import Tensor

from hybridfe.models.base import Scales
from hybridfe.models.blocks import FeatureBlock
from hybridfe.models.perceptron import ACTIVATIONS, Perceptron
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import to_tensor


@dataclass(frozen=True)
class Network:
    """A multilayer perceptron, all of whose layers are trained. Pick it for fronts and peaks.

    If its training stalls above `tol`, it gets wider layers and Fourier features of higher
    frequencies. It stays as it is with `max_steps`, observations, other `tests` or
    `normalize=False`.

    Args:
        widths: The number of units in each hidden layer.
        activation: The activation of the hidden layers: "tanh" or "sin".
        fourier: How many trained features sin(ω·x + b) join the coordinates as inputs.
        frequency: The standard deviation of ω at the start. Several values share the features
            equally.
        boundary_factor: A torch function from points (n, dim) to (n,) that multiplies the network.
            If it vanishes on the Dirichlet boundary, zero data hold exactly. It is optional.
        normalize: Whether to scale inputs and output to the domain and the solution, and give each
            region its own output weights. False gives the plain network, in the user's units.
        weight_scale: The standard deviation of the first weights and biases. None is Glorot's rule.
        output_bias: Whether the last layer has a bias.
        corners: Whether the singular functions of the problem's corners, junctions, cracks and
            point loads are further inputs. That needs `normalize`.

    Raises:
        InputError: If the activation is unknown, a width is not positive, or `fourier` is negative.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem  # its solution is cos πx
        >>> solution = hf.solve(problem, model=hf.Network((8,)), tol=0, max_steps=5)
        >>> solution.parameters
        25
        >>> solution([[0.0]]).round(1)
        array([1.])
    """

    widths: Sequence[int] = (16, 16)
    _: KW_ONLY
    activation: str = "tanh"
    fourier: int = 0
    frequency: float | Sequence[float] = 3.0
    boundary_factor: Callable[[Tensor], Tensor] | None = None
    normalize: bool = True
    weight_scale: float | None = None
    output_bias: bool = True
    corners: bool = True

    def __post_init__(self) -> None:
        if self.activation not in ACTIVATIONS:
            raise InputError(f"unknown activation {self.activation!r}: use one of {[*ACTIVATIONS]}")
        if np.ndim(self.widths) != 1 or min(self.widths, default=0) < 1 or self.fourier < 0:
            raise InputError("a Network needs positive widths, such as (16, 16), and fourier >= 0")

    def count(self, dim: int, outputs: int) -> int:
        """Count the network's parameters.

        Args:
            dim: The number of coordinates.
            outputs: The solution's components, times the number of regions if `normalize` is set.

        Returns:
            The number of weights and biases, with those of the Fourier features, but without those
            of the singular functions of a problem.
        """
        sizes = [dim + self.fourier, *self.widths, outputs]
        dense = sum((inputs + 1) * width for inputs, width in pairwise(sizes))
        return dense + self.fourier * (dim + 1) - outputs * (not self.output_bias)

    def build(
        self,
        scales: Scales,
        seed: int,
        inputs: Sequence[FeatureBlock] = (),
        bypass: Sequence[FeatureBlock] = (),
    ) -> tuple[Perceptron, Tensor]:
        """Build the model for one problem, and draw its first parameters. `solve` calls this.

        Args:
            scales: The domain's box and regions, and the solution's shape and size.
            seed: The seed of the random parameters.
            inputs: Fixed functions that join the coordinates as inputs.
            bypass: Fixed functions that go straight to the output layer.

        Returns:
            The model, and its parameters as one vector.
        """
        scaled = self.normalize
        model = Perceptron(
            origin=(scales.low + scales.high) / 2 * scaled,
            length=float((scales.high - scales.low).max() / 2) if scaled else 1.0,
            widths=tuple(self.widths),
            activation=self.activation,
            fourier=self.fourier,
            components=scales.components,
            regions=scales.regions if scaled else 1,
            amplitude=scales.amplitude if scaled else 1.0,
            output_bias=self.output_bias,
            factor=self.boundary_factor,
            inputs=tuple(inputs),
            bypass=tuple(bypass),
        )
        random = np.random.default_rng(seed)
        layers = [random.normal(size=shape) for shape in model.shapes]
        for number, layer in enumerate(layers):
            if number == 0 and self.fourier:
                deviations = np.atleast_1d(self.frequency)
                layer *= deviations[np.arange(self.fourier) * len(deviations) // self.fourier, None]
                layer[:, -1] = random.uniform(0, 2 * np.pi, self.fourier)
            elif self.weight_scale is not None:
                layer *= self.weight_scale
            else:
                biased = number < len(layers) - 1 or self.output_bias
                layer *= np.sqrt(2 / (sum(layer.shape) - biased))
                # Without biases tanh is odd about the centre, and symmetric data stall the start.
                if biased and not scaled:
                    layer[:, -1] = 0
        layers[-1][:, : model.bypassing] = 0
        return model, to_tensor(np.concatenate([layer.ravel() for layer in layers]), scales.device)
