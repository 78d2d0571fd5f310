"""The goals of a surrogate as a torch module. This file needs nothing but torch.

A surrogate is described by plain data: numbers, strings, lists and arrays. A *map* takes the inputs
(samples, inputs), and the same scaled to run from −1 to 1, and gives (samples, outputs).
"""

import warnings
from math import prod
from typing import Any

import torch
from torch import Tensor

# The most numbers in one temporary array: on the host, what fits a core's cache. Larger batches are
# taken in parts.
LARGEST_ON_HOST = 2**18
LARGEST_ON_DEVICE = 2**24
# Matrices count as symmetric if they are so to this share of their size, which is rounding.
SYMMETRIC = 1e-12
# An input may exceed its range by this share of it, which is rounding, without a warning.
SLACK = 1e-6


def legendre(z: Tensor, powers: Tensor) -> Tensor:
    """Return the products of Legendre polynomials of the degrees `powers`, (samples, terms)."""
    table = [torch.ones_like(z), z]
    for n in range(1, int(powers.max())):
        table.append(((2 * n + 1) * z * table[n] - n * table[n - 1]) / (n + 1))
    by_input = zip(torch.stack(table, dim=2).unbind(1), powers.T, strict=True)
    return prod((values[:, degrees] for values, degrees in by_input), start=table[0][:, :1])


def _solved(matrices: Tensor, loads: Tensor, is_symmetric: bool) -> Tensor:
    """Solve a batch of systems, by Cholesky's method if they are all positive definite."""
    if is_symmetric:
        factors, failed = torch.linalg.cholesky_ex(matrices.mT)  # LAPACK reads columns
        if not failed.any():
            return torch.cholesky_solve(loads[..., None], factors)[..., 0]
    return torch.linalg.solve(matrices, loads)


class Map(torch.nn.Module):
    """A map whose arrays are buffers, so that it moves to a device with `to`.

    Its `kind` is one of:
        polynomial: The sum of the `legendre` terms with these `powers` and `coefficients`.
        network: A tanh perceptron for each output. Its last layer also sees the inputs.
        galerkin: The weights c of some modes solve (Σ pᵢ `matrices`ᵢ) c = Σ pᵢ `loads`ᵢ, with
            p₀ = 1. The outputs are Σ pᵢ `readouts`ᵢ (1, c). `skew` is by how much each of the
            matrices misses being symmetric, or negative.
    """

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.kind = description["kind"]
        for name, array in description.items():
            if name != "kind":
                kind = torch.int64 if name == "powers" else torch.float64
                self.register_buffer(name, torch.as_tensor(array, dtype=kind))
        self._evaluate = getattr(type(self), f"_{self.kind}")
        if self.kind == "galerkin":
            terms = self.get_buffer("matrices")
            excess = ((terms - terms.mT).abs() - SYMMETRIC * terms.abs()).sum(dim=(1, 2))
            self.register_buffer("skew", excess, persistent=False)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        widest = max(
            each[0].numel() if self.kind == "galerkin" else len(each) for each in self.buffers()
        )
        size = max((LARGEST_ON_HOST if x.is_cpu else LARGEST_ON_DEVICE) // (widest + 100), 1)
        parts = zip(x.split(size), z.split(size), strict=True)
        return torch.cat([self._evaluate(self, *part) for part in parts])

    def _polynomial(self, x: Tensor, z: Tensor) -> Tensor:
        return legendre(z, self.get_buffer("powers")) @ self.get_buffer("coefficients")

    def _network(self, x: Tensor, z: Tensor) -> Tensor:
        *hidden, last = self.buffers()
        inputs = units = z.expand(len(last), -1, -1)
        for layer in hidden:
            units = (units @ layer[..., :-1].mT + layer[:, None, :, -1]).tanh()
        outputs = torch.cat([units, inputs], dim=2) @ last[..., :-1].mT + last[:, None, :, -1]
        return outputs[..., 0].T

    def _galerkin(self, x: Tensor, z: Tensor) -> Tensor:
        matrices, loads, readouts = map(self.get_buffer, ("matrices", "loads", "readouts"))
        p = torch.nn.functional.pad(x, (1, 0), value=1)
        is_symmetric = bool((p.abs() @ self.get_buffer("skew") <= 0).all())
        weights = _solved(torch.tensordot(p, matrices, 1), p @ loads, is_symmetric)
        weights = torch.nn.functional.pad(weights, (1, 0), value=1)
        if len(readouts) == 1:
            return weights @ readouts[0].T
        return torch.einsum("si,ion,sn->so", p, readouts, weights)


class Goals(torch.nn.Module):
    """The goals of a surrogate, as a function of samples of its inputs.

    Attributes:
        ranges: The lowest and the highest value of each input, (inputs, 2).
        errors: The largest relative error of each goal on samples that the fit has not seen.
    """

    ranges: Tensor
    is_logarithmic: Tensor
    input_error: type[ValueError] = ValueError

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.register_buffer("ranges", torch.as_tensor(description["ranges"], dtype=torch.float64))
        self.register_buffer("is_logarithmic", torch.as_tensor(description["is_logarithmic"]))
        self.shapes = {name: tuple(shape) for name, shape, _ in description["goals"]}
        self.errors = {name: float(error) for name, _, error in description["goals"]}
        self.map = Map(description["map"])

    def scaled(self, x: Tensor) -> Tensor:
        """Return inputs scaled to run from −1 to 1, some of them by their logarithms."""
        x, low, high = (
            torch.where(self.is_logarithmic, torch.where(self.is_logarithmic, each, 1).log(), each)
            for each in (x, *self.ranges.T)
        )
        return (2 * x - low - high) / (high - low)

    def checked(self, samples: Any) -> Tensor:
        """Return samples as a tensor, and warn if one lies outside the ranges."""
        if isinstance(samples, (list, tuple)) and any(map(torch.is_tensor, samples)):
            samples = torch.stack([torch.as_tensor(each).to(self.ranges) for each in samples])
        x = torch.as_tensor(samples, dtype=self.ranges.dtype, device=self.ranges.device)
        if x.ndim not in (1, 2) or x.shape[-1] != len(self.ranges):
            raise self.input_error(
                f"samples need the shape (n, {len(self.ranges)}), not {tuple(x.shape)}"
            )
        low, high = self.ranges.T
        is_inside = (low - SLACK * (high - low) <= x) & (x <= high + SLACK * (high - low))
        if not is_inside.all():
            number = int((~is_inside).nonzero()[0, -1])
            warnings.warn(
                f"input {number} leaves its range {self.ranges[number].tolist()}, and nothing is "
                "known of the surrogate's error there",
                stacklevel=5,
            )
        return x

    def forward(self, samples: Any) -> dict[str, Tensor]:
        """Return each goal for the samples (n, inputs), or for one sample (inputs,)."""
        x = self.checked(samples)
        rows = x.reshape(-1, x.shape[-1])
        outputs = self.map(rows, self.scaled(rows))
        parts = outputs.split([prod(shape) for shape in self.shapes.values()], dim=1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        return {name: part.reshape(x.shape[:-1] + shape) for (name, shape), part in pairs}
