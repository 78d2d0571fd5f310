"""Taps: the places where a kernel evaluates an unknown network, kept for differentiation.

A tap adds a zero that requires a gradient to the network's jets. The gradient of a pointwise
expression by that zero is its derivative by the network's value and by each of its derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfe.forms.evaluate import Constants
from hybridfe.forms.evaluated import NetworkFunction
from hybridfe.forms.laws import LawFunction, LawJets
from hybridfe.mesh.cells import CellBatch
from hybridfe.models.laws import Axes, derivatives
from hybridfe.runtime.autograd import gradients_of


class Tap(NamedTuple):
    """One evaluation of the network `terminal`, at the inputs `x`, (cells, points, inputs).

    Attributes:
        zero: The term in its jets, (cells, points, derivatives).
        axes: The axes of each of those derivatives.
    """

    terminal: Any
    x: Tensor
    zero: Tensor
    axes: list[Axes]


@dataclass
class Taps:
    """A recorder of the networks among some trial values, whose `constants` go to a `Reader`."""

    trials: Constants
    _found: list[Tap] = field(default_factory=list)

    @property
    def constants(self) -> Constants:
        tapped = dict(self.trials)
        for terminal, jets in self.trials.items():
            if isinstance(terminal, LawFunction):
                tapped[terminal] = partial(self._of_law, terminal, jets)
            elif isinstance(terminal, NetworkFunction):
                tapped[terminal] = partial(self._of_field, terminal, jets)
        return tapped

    def _of_law(self, law: LawFunction, jets: LawJets, x: Tensor, order: int) -> Tensor:
        return self._tapped(law, x, jets(x, order), order)

    def _of_field(self, network: NetworkFunction, jets: Any, batch: CellBatch) -> Tensor:
        return self._tapped(network, batch.x, jets(batch)[..., 0].mT, 1).mT[..., None]

    def _tapped(self, terminal: Any, x: Tensor, jets: Tensor, order: int) -> Tensor:
        zero = torch.zeros_like(jets, requires_grad=True)
        self._found.append(Tap(terminal, x.detach(), zero, derivatives(order, x.shape[-1])))
        return jets + zero

    def slopes(self, values: Tensor) -> Iterator[tuple[Tap, dict[Axes, Tensor]]]:
        """Yield each tap since the last call, with the derivatives of some pointwise `values`.

        The `values` and their derivatives are (cells, points, entries). Those that vanish are left
        out.
        """
        taps = self._found
        self._found = []
        if not (taps and values.requires_grad):
            return
        zeros = [tap.zero for tap in taps]
        by_entry = [gradients_of(entry.sum(), zeros) for entry in values.unbind(2)]
        for tap, parts in zip(taps, zip(*by_entry, strict=True), strict=True):
            # Data may be NaN outside their subdomain.
            slopes = torch.stack(parts, dim=2).nan_to_num(0, 0, 0).unbind(3)
            if found := {a: own for a, own in zip(tap.axes, slopes, strict=True) if own.any()}:
                yield tap, found
