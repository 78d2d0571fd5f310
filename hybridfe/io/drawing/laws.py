"""The picture of a law: a panel for each derivative that matters, with two standard errors."""

from typing import Any

import numpy as np

from hybridfe.forms.laws import LawFunction
from hybridfe.io.drawing.curves import DPI, PIXELS
from hybridfe.mesh.drawing.sheet import ImagePath, require_image, sheet
from hybridfe.models.laws import Axes

# The number of samples along a law's ranges.
LINE_POINTS = 400


def draw_law(law: LawFunction, path: ImagePath, title: str | None, names: list[str]) -> None:
    """Draw a law. The `names` are those of its inputs, and last that of its value."""
    require_image(path)
    read = law.evidence.read if law.evidence else [()]
    # A derivative is drawn over its own input, and the value over each.
    panels = [(axes, k) for axes in read for k in axes[:1] or range(law.inputs)]
    width = PIXELS[0] * (1 + len(panels)) // 2
    with sheet(path, (width, PIXELS[1]), DPI) as figure:
        figure.set_layout_engine("constrained")
        figure.suptitle(title or "")
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for panel, (axes, k) in zip(row, panels, strict=True):
            is_scattered = law.inputs > 1 and law.evidence and len(law.evidence.states)
            (_at_states if is_scattered else _along_ranges)(panel, law, axes, k)
            by = "".join(f" ∂{names[each]}" for each in axes)
            panel.set(xlabel=names[k], ylabel=f"∂{names[-1]} /{by}" if axes else names[-1])
            if law.evidence:
                panel.legend()


def _along_ranges(panel: Any, law: LawFunction, axes: Axes, k: int) -> None:
    """Draw a derivative over input k, while all inputs run through their ranges together."""
    x = np.linspace(law.model.ranges[:, 0], law.model.ranges[:, 1], LINE_POINTS)
    values = law.values(x, axes)
    panel.plot(x[:, k], values, label="fitted")
    panel.margins(x=0, y=0.15)
    if law.evidence is None:
        return
    panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())  # the band has no bound far from data
    band = 2 * law.standard_errors(x, axes)
    panel.fill_between(x[:, k], values - band, values + band, alpha=0.3, label="2 standard errors")
    low, high = law.evidence.determined[k]
    is_open = ~((low <= x[:, k]) & (x[:, k] <= high))
    if is_open.any():
        style = {"color": "0.9", "zorder": 0, "transform": panel.get_xaxis_transform()}
        panel.fill_between(x[:, k], 0, 1, where=is_open, label="not determined", **style)


def _at_states(panel: Any, law: LawFunction, axes: Axes, k: int) -> None:
    """Draw a derivative over input k, at the states where the data determine the law."""
    assert law.evidence is not None
    x = law.evidence.states
    errors = 2 * law.standard_errors(x, axes)
    label = "at the experiments' states, with 2 standard errors"
    panel.errorbar(x[:, k], law.values(x, axes), errors, fmt=".", ecolor="0.75", label=label)
