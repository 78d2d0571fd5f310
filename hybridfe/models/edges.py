"""The singular functions of a straight edge of a solid.

Beside an edge, solutions behave as r^λ φ(θ). The true φ needs a branch cut, which would run through
the solid beyond the edge's ends. So φ is left to a short Fourier series. That converges quickly,
since the solid fills only a part of the circle, and it serves any conditions and materials.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridfe.models.base import Points
from hybridfe.models.blocks import AT_ORIGIN, FeatureBlock
from hybridfe.runtime.parallel import to_tensor


@dataclass(eq=False)
class EdgeFunctions(FeatureBlock):
    """The real and imaginary parts of ρ^λ (w / ρ)^m.

    The rows of `frame` turn x − origin into the real and imaginary part of w, across the edge, and
    into s along it. Between the `ends` of s, ρ is nearly |w|. Beyond them it is smooth, and about
    twice the distance from the end. Each row of `terms` is (λ, m, part), with part 0 for real and 1
    for imaginary.
    """

    kind = "edge"
    frame: np.ndarray
    ends: np.ndarray
    terms: np.ndarray

    def _place(self, device: torch.device) -> None:
        super()._place(device)
        self._frame = to_tensor(self.frame, device)
        self._powers, self._orders, self._parts = to_tensor(self.terms.T, device)

    @property
    def count(self) -> int:
        return len(self.terms)

    def _radius(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return ρ² and its gradient over ρ², for the coordinates (w, s).

        With the distance R from each end, and t along the edge from it, ρ² is |w|² times both
        factors 2 R / (R + t). For the nearer end that is written with R − t, so that no digits are
        lost.
        """
        across, s = y[..., :2], y[..., 2:]
        squared = across.square().sum(dim=-1, keepdim=True)
        low, high = self.ends.tolist()
        inward = torch.where(s - low < high - s, 1.0, -1.0)
        near, far = torch.minimum(s - low, high - s), torch.maximum(s - low, high - s)
        to_near, to_far = ((squared + t.square()).sqrt() for t in (near, far))
        # With gap = R − t at the nearer end, ρ² is 2 R gap times the farther end's factor.
        gap = torch.where(near > 0, squared / (to_near + near.abs()), to_near + near.abs())
        # The gradient of log ρ² is `radial` times w across the edge, and `along` it inwards.
        radial = to_near**-2 + 1 / (to_near * gap) + to_far**-2 - 1 / (to_far * (to_far + far))
        along = (near / to_near - 1) / to_near - (far / to_far - 1) / to_far
        slopes = torch.cat([radial * across, inward * along], dim=-1)
        return 4 * to_near * gap * to_far / (to_far + far), slopes

    def _first_jets(self, points: Points, gradients: bool) -> list[Tensor]:
        y = (points.x - self._origin) @ self._frame.T
        # A point on the edge is replaced by the centre of its cell, where all terms are finite.
        noise = AT_ORIGIN * (1 + (self._origin @ self._frame.T).norm())
        is_off = self._radius(y)[0] > noise**2
        y = torch.where(is_off, y, ((points.centres - self._origin) @ self._frame.T)[:, None])
        squared, slopes = self._radius(y)
        w = torch.complex(y[..., :1], y[..., 1:2]) / squared.sqrt()
        turns = torch.cat([w**m for m in range(int(self.terms[:, 1].max()) + 1)], dim=-1)
        orders = self._orders.long()
        # The last factor is 1 for a real part, and −i for an imaginary one, since Im z = Re(−i z).
        sizes = is_off * squared ** (self._powers / 2) * (1 - self._parts - 1j * self._parts)
        values = (sizes * turns[..., orders]).real
        if not gradients:
            return [values]
        by_w = sizes * self._orders * turns[..., (orders - 1).clamp(min=0)] / squared.sqrt()
        local = slopes[..., None] * ((self._powers - self._orders) / 2 * values)[..., None, :]
        local = local + torch.stack([by_w.real, -by_w.imag, torch.zeros_like(values)], dim=-2)
        return [values, *(self._frame.T @ local).unbind(-2)]
