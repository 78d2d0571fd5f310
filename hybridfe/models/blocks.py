"""Blocks of fixed functions: plane waves, the functions of corners, and powers of r.

At a corner, solutions behave as r^λ φ(θ). For constant coefficients those are the real and
imaginary parts of ζ^λ, in a complex coordinate ζ that makes the material isotropic.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from hybridfe.models import jets
from hybridfe.models.base import Functionals, Points
from hybridfe.runtime.parallel import to_tensor

# A point counts as a block's origin within this distance, relative to the size of its coordinates.
AT_ORIGIN = 4e-16
# The least offset of the point that stands in for the origin, so that powers of r stay finite.
LEAST_OFFSET = 1e-100


def _tested(functionals: Functionals, streams: list[Tensor]) -> Tensor:
    """Apply functionals to streams (groups, points, count): (groups, components · tests, count)."""
    first, *others = ((w.flatten(2).mT, streams[s]) for s, w in functionals.items())
    total = torch.bmm(*first)
    for factors in others:
        total.baddbmm_(*factors)
    return total


@dataclass(eq=False)
class FeatureBlock(ABC):
    """A block of fixed functions on one region, or on all. Its fields are what a file holds.

    Attributes:
        kind: The block's name in a saved file.
        listing: The field that has a row for each function.
    """

    kind: ClassVar[str]
    listing: ClassVar[str] = "terms"
    region: int | None
    origin: np.ndarray

    def on(self, device: torch.device) -> Self:
        """Return a copy that can be evaluated on a device."""
        placed = replace(self)
        placed._place(device)
        return placed

    def _place(self, device: torch.device) -> None:
        """Make the tensors that evaluation on a device needs."""
        self._origin = to_tensor(self.origin, device)

    def describe(self) -> dict[str, Any]:
        """Return the block as the plain data of a saved file."""
        return {"kind": self.kind, **asdict(self)}

    def joined(self, other: "FeatureBlock") -> "FeatureBlock | None":
        """Return one block with the functions of both, or None if they differ in anything else."""
        ours, theirs = ({f.name: getattr(b, f.name) for f in fields(b)} for b in (self, other))
        rows = ours.pop(self.listing), theirs.pop(other.listing)
        if self.kind != other.kind or not all(np.array_equal(ours[n], theirs[n]) for n in ours):
            return None
        ours[self.listing] = np.concatenate(rows)
        return type(self)(**ours)

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def _first_jets(self, points: Points, gradients: bool) -> list[Tensor]:
        """Return the values, and any `gradients` axis by axis: each (groups, points, count)."""

    def jets(self, points: Points, order: int) -> list[Tensor]:
        """Return the derivatives up to an order, as one array (groups, points, count) for each."""
        streams = self._first_jets(points, order > 0)
        if order == 2:

            def gradient(x: Tensor) -> Tensor:
                return torch.stack(
                    self._first_jets(Points(x, points.regions, points.centres), True)[1:]
                )

            streams += jets.of_function(gradient, points.x, 1)[1:].flatten(0, 1).unbind()
        return streams

    def combine(self, weights: Tensor, points: Points, order: int) -> Tensor:
        """Return the jets of the linear combinations with `weights`, (count, components)."""
        return torch.stack([stream @ weights for stream in self.jets(points, order)], dim=1)

    def measure(self, points: Points, functionals: Functionals) -> Tensor:
        """Return the functionals of each function, (groups, components · tests, count)."""
        streams = self.jets(points, jets.order_of(max(functionals), points.x.shape[2]))
        return _tested(functionals, streams)

    def _offsets(self, points: Points) -> tuple[Tensor, Tensor]:
        """Return x − origin, and a mask of the points that lie at the origin.

        Such a point is replaced by the centre of its cell, where all functions are finite.
        """
        offsets = points.x - self._origin
        inward = (points.centres - self._origin)[:, None]
        noise = AT_ORIGIN * (self._origin.abs().max() + inward.abs().amax(dim=2, keepdim=True))
        at_origin = offsets.abs().amax(dim=2, keepdim=True) <= noise
        return torch.where(at_origin, inward + 2 * noise + LEAST_OFFSET, offsets), at_origin


@dataclass(eq=False)
class Waves(FeatureBlock):
    """Plane waves cos and sin of k·(x − origin) for each frequency k: a frozen sine layer."""

    kind = "waves"
    listing = "frequencies"
    frequencies: np.ndarray

    def _place(self, device: torch.device) -> None:
        super()._place(device)
        self._k = to_tensor(self.frequencies.T, device)

    @property
    def count(self) -> int:
        return 2 * len(self.frequencies)

    def _cos_sin(self, points: Points) -> tuple[Tensor, Tensor]:
        phases = (points.x - self._origin) @ self._k
        return phases.cos(), phases.sin()

    def _first_jets(self, points: Points, gradients: bool) -> list[Tensor]:
        cos, sin = self._cos_sin(points)
        pairs = [(cos, sin), *((-k * sin, k * cos) for k in (self._k if gradients else ()))]
        return [torch.stack(pair, dim=3).flatten(2) for pair in pairs]

    # A wave's gradient is a wave again, so the frequencies can go on the small side of a product.

    def combine(self, weights: Tensor, points: Points, order: int) -> Tensor:
        if order != 1:
            return super().combine(weights, points, order)
        cos, sin = self._cos_sin(points)
        a = weights[0::2, None]
        b = weights[1::2, None]
        k = self._k.T[..., None]
        total = cos @ torch.cat([a, k * b], 1).flatten(1)
        total = total + sin @ torch.cat([b, -k * a], 1).flatten(1)
        return total.unflatten(2, (-1, weights.shape[1])).transpose(1, 2)

    def measure(self, points: Points, functionals: Functionals) -> Tensor:
        if max(functionals) > len(self._k):
            return super().measure(points, functionals)
        cos, sin = self._cos_sin(points)
        groups, _, components, tests = next(iter(functionals.values())).shape
        of_cos, of_sin = cos.new_zeros((2, groups, components * tests, cos.shape[2]))
        for stream, weights in functionals.items():
            weights = weights.flatten(2).mT
            if stream == 0:
                of_cos.baddbmm_(weights, cos)
                of_sin.baddbmm_(weights, sin)
            else:
                of_cos.addcmul_(weights @ sin, -self._k[stream - 1])
                of_sin.addcmul_(weights @ cos, self._k[stream - 1])
        return torch.stack([of_cos, of_sin], dim=3).flatten(2)


@dataclass(eq=False)
class CornerFunctions(FeatureBlock):
    """Real and imaginary parts of ζ^α conj(ζ)^β log(ζ)^m, in the plane.

    w = frame·(x − origin) is a complex coordinate whose negative axis is the branch cut. ζ is w,
    or w / (w + reach) if the cut must end, as inside a hole. Angles count from `phase`. Each row
    of `terms` is (Re α, Im α, β, m, part), with part 0 for real and 1 for imaginary. Without a
    `cut`, α and β are whole and the logarithm is that of |ζ|.
    """

    kind = "powers"
    frame: np.ndarray
    terms: np.ndarray
    cut: bool
    reach: float = 0.0
    phase: float = 0.0

    def _place(self, device: torch.device) -> None:
        super()._place(device)
        self._frame = to_tensor(self.frame[0] + 1j * self.frame[1], device)
        distinct, which = np.unique(self.terms[:, [3, 0, 1, 2]], axis=0, return_inverse=True)
        self._columns = to_tensor(2 * which.ravel() + self.terms[:, 4].astype(int), device)
        logs, real, imaginary, beta = distinct.T.astype(float)
        # With log ζ = s + iθ, a term is exp((α + β) s + i (α − β) θ) log(ζ)^m.
        self._growth = to_tensor([real + beta, -imaginary], device)
        self._turn = to_tensor([imaginary, real - beta], device)
        self._by_radius = to_tensor(real + 1j * imaginary + beta, device)
        self._by_angle = to_tensor(1j * (real + 1j * imaginary - beta), device)
        self._logs = [(m, slice(*np.searchsorted(logs, [m, m + 1]))) for m in (1, 2) if m in logs]

    @property
    def count(self) -> int:
        return len(self.terms)

    def _logarithm(self, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return log |ζ|, arg ζ and d log ζ / dw, in real arithmetic: torch's complex is slow."""
        a = offsets @ self._frame.real
        b = offsets @ self._frame.imag
        squared = a * a + b * b
        slope = torch.complex(a / squared, -b / squared)
        if not self.reach:
            return squared.log() / 2, torch.atan2(b, a), slope
        c = a + self.reach
        other = c * c + b * b
        slope = slope - torch.complex(c / other, -b / other)
        return (squared / other).log() / 2, torch.atan2(self.reach * b, a * c + b * b), slope

    def _polar(self, points: Points, gradients: bool) -> tuple[list[Tensor], Tensor]:
        """Return the terms, with their derivatives by s and θ for `gradients`; and ∇(s + iθ).

        Here log ζ = s + iθ.
        """
        offsets, at_origin = self._offsets(points)
        radius, angle, slope = self._logarithm(offsets)
        if self.cut:  # a point on the cut takes the side of its cell's centre
            centre = self._logarithm(points.centres[:, None] - self._origin)[1]
            angle = angle - 2 * torch.pi * ((angle - centre) / (2 * torch.pi)).round() - self.phase
        polar = torch.stack([radius, angle], dim=2)
        size = (polar @ self._growth).exp() * ~at_origin
        turn = polar @ self._turn
        terms = torch.complex(size * turn.cos(), size * turn.sin())
        parts = [terms, terms * self._by_radius, terms * self._by_angle] if gradients else [terms]
        log = torch.complex(polar[..., :1], polar[..., 1:] * self.cut)
        for m, chosen in self._logs:
            lower = terms[..., chosen] * log if m == 2 else terms[..., chosen].clone()
            for part, extra in zip(parts, (0, m, 1j * m * self.cut), strict=False):
                part[..., chosen].mul_(log * log if m == 2 else log).add_(lower * extra)
        real_parts = [torch.view_as_real(part).flatten(2) for part in parts]
        return real_parts, slope[..., None] * self._frame

    def _first_jets(self, points: Points, gradients: bool) -> list[Tensor]:
        parts, slopes = self._polar(points, gradients)
        return [stream[..., self._columns] for stream in self._chain(parts, slopes)]

    def measure(self, points: Points, functionals: Functionals) -> Tensor:
        if max(functionals) > 2:
            return super().measure(points, functionals)
        streams = self._chain(*self._polar(points, max(functionals) > 0))
        return _tested(functionals, streams)[..., self._columns]

    @staticmethod
    def _chain(parts: list[Tensor], slopes: Tensor) -> list[Tensor]:
        """Turn the results of `_polar` into values and derivatives by x, by the chain rule."""
        axes = slopes[..., None].unbind(2) if len(parts) > 1 else ()
        return [parts[0], *((parts[1] * d.real).addcmul(parts[2], d.imag) for d in axes)]

    def combine(self, weights: Tensor, points: Points, order: int) -> Tensor:
        if order == 2:
            return super().combine(weights, points, order)
        parts, slopes = self._polar(points, order > 0)
        spread = weights.new_zeros((parts[0].shape[2], weights.shape[1]))
        spread.index_add_(0, self._columns, weights)
        return torch.stack(self._chain([part @ spread for part in parts], slopes), dim=1)


@dataclass(eq=False)
class RadialFunctions(FeatureBlock):
    """The functions |y|^λ y^γ, where y = frame·(x − origin).

    Each row of `terms` is the exponent λ and then the multi-index γ.
    """

    kind = "radial"
    frame: np.ndarray
    terms: np.ndarray

    def _place(self, device: torch.device) -> None:
        super()._place(device)
        self._frame = to_tensor(self.frame, device)
        self._powers = to_tensor(self.terms[:, 0], device)
        self._indices = to_tensor(self.terms[:, 1:].T.astype(int), device)
        self._highest = int(self.terms[:, 1:].max(initial=0))

    @property
    def count(self) -> int:
        return len(self.terms)

    def _first_jets(self, points: Points, gradients: bool) -> list[Tensor]:
        offsets, at_origin = self._offsets(points)
        y = offsets @ self._frame.T
        squared = y.square().sum(dim=2, keepdim=True)
        radial = (squared.log() * self._powers / 2).exp() * ~at_origin
        monomials = torch.stack([y**n for n in range(self._highest + 1)], dim=3).unbind(2)
        factors = [table[..., index] for table, index in zip(monomials, self._indices, strict=True)]
        values = radial
        for factor in factors:
            values = values * factor
        if not gradients:
            return [values]
        slopes = []
        for axis, index in enumerate(self._indices):
            lowered = radial * index * monomials[axis][..., (index - 1).clamp(min=0)]
            for factor in factors[:axis] + factors[axis + 1 :]:
                lowered = lowered * factor
            slopes.append(lowered + values * self._powers * (y[..., axis, None] / squared))
        return [values, *(torch.stack(slopes, dim=3) @ self._frame).unbind(3)]
