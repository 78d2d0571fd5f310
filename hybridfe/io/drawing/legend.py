"""The sheet round the picture of a field: its title, its colour bar, and notes on its extremes."""

from textwrap import fill
from typing import Any, NamedTuple

import numpy as np

from hybridfe.io.drawing.peaks import Extreme
from hybridfe.mesh.drawing.scene import Camera
from hybridfe.mesh.drawing.sheet import ImagePath, add_triad, frame, sheet
from hybridfe.results.report import Report
from hybridfe.runtime.errors import place

# In pixels: the sheet; the frame of the part, and its lower left corner; the colour bar's box.
SHEET = (900, 720)
FRAME = (740, 590)
CORNER = (10, 90)
BAR = (770, 150, 24, 470)
# The characters that fit in a line of the notes, and in one beside the colour bar.
NOTE_WIDTH = 112
LABEL_WIDTH = 60
# Values beyond the ends of the scale have colours that the scale lacks.
COLOURS = {
    "above_color": "#e8308c",
    "below_color": "#9a9a9a",
    "nan_color": "black",
}
# The resolution of the search for extremes, as a share of the diameter. Smaller coordinates print
# as zero.
RESOLUTION = 1e-5
# The difference, relative to the ends of the scale, below which two values are the same.
ROUNDING = 1e-11
# The least and the most digits of an extreme, which is given about as accurately as the estimate.
DIGITS = (3, 7)


class Scale(NamedTuple):
    """The ends of a colour scale, and whether the field passes beyond each."""

    ends: tuple[float, float]
    clipped: tuple[bool, bool]
    is_cyclic: bool = False

    @property
    def colour_map(self) -> str:
        return "twilight" if self.is_cyclic else "viridis"


def scale_for(least: Extreme, most: Extreme, wanted: tuple[float | None, float | None]) -> Scale:
    """Return the scale between two extremes, as far as the user has not given its ends."""
    low, high = (
        e.bound if end is None else end for e, end in zip((least, most), wanted, strict=True)
    )
    if high - low <= ROUNDING * abs(high):  # a constant, or one end that lies beyond all values
        width = abs(low if wanted[1] is None else high) or 1.0
        low, high = (low, low + width) if wanted[1] is None else (high - width, high)
    below = least.infinite_at is not None or least.bound < low
    above = most.infinite_at is not None or most.bound > high
    return Scale((low, high), (below, above))


def notes_on(
    least: Extreme, most: Extreme, scale: Scale, diameter: float, report: Report
) -> list[str]:
    """Return a sentence on each extreme, and one if the scale is clipped."""
    digits = int(np.clip(1 - np.log10(report.estimate + ROUNDING), *DIGITS))

    def near(x: np.ndarray) -> str:
        return place(float(f"{each:.4g}") for each in x * (np.abs(x) > RESOLUTION * diameter) + 0.0)

    notes = []
    for word, extreme in ("Largest", most), ("Smallest", least):
        finite = ""
        if extreme.value is not None and extreme.x is not None:
            value = extreme.value * (abs(extreme.value) > ROUNDING * np.abs(scale.ends).max()) + 0.0
            finite = f"{value:.{digits}g} at {near(extreme.x)}"
        if extreme.infinite_at is None:
            notes.append(f"{word}: {finite}")
        else:
            elsewhere = f". Peak elsewhere: {finite}" if finite else ""
            notes.append(f"{word}: infinite, for example at {near(extreme.infinite_at)}{elsewhere}")
    if report.stand_in:
        notes.append(
            "The mesh looks like a stand-in for a curve, so values on that curve may be far off"
        )
    ends = zip(("below", "above"), scale.ends, scale.clipped, strict=True)
    if beyond := [f"{word} {end:.4g}" for word, end, clipped in ends if clipped]:
        notes.append(f"The scale is clipped {' and '.join(beyond)}")
    return notes


def draw_sheet(
    path: ImagePath,
    image: np.ndarray,
    camera: Camera,
    scale: Scale,
    words: tuple[str, str, list[str]],
    peak: tuple[np.ndarray, bool] | None,
) -> None:
    """Put the image of a part on a sheet.

    Args:
        path: The file to write.
        image: The rendered part.
        camera: The camera that rendered it.
        scale: The colour scale.
        words: The title, the field's name, and the notes.
        peak: The place of the largest value, and whether it is in view.
    """
    title, label, notes = words
    with sheet(path, SHEET) as figure:
        axes = frame(figure, image, CORNER, FRAME)
        add_triad(axes, camera.axes, (BAR[0] + 50, -40))
        if peak is not None:
            ring = {"marker": "o", "markersize": 11, "fillstyle": "none", "clip_on": False}
            spot = camera.pixel_of(peak[0])
            axes.plot(*spot, color="white", markeredgewidth=3.5, **ring)
            axes.plot(*spot, color="black" if peak[1] else "0.6", markeredgewidth=1.5, **ring)
            notes = [notes[0] + (", in the ring" if peak[1] else ", behind the ring"), *notes[1:]]
        _add_bar(figure, scale, label)
        figure.text(0.02, 0.98, title, fontsize=13, va="top")
        text = "\n".join(fill(note, NOTE_WIDTH) for note in notes)
        figure.text(0.02, 0.015, text, fontsize=9.5, va="bottom")


def _add_bar(figure: Any, scale: Scale, label: str) -> None:
    """Add the colour bar, with an arrow at each end that is clipped."""
    from matplotlib import cm, colormaps, colors, ticker

    palette = colormaps[scale.colour_map].with_extremes(
        over=COLOURS["above_color"], under=COLOURS["below_color"]
    )
    extend = ("neither", "min", "max", "both")[np.dot(scale.clipped, [1, 2])]
    axes = figure.add_axes(np.divide(BAR, np.tile(SHEET, 2)))
    shades = cm.ScalarMappable(colors.Normalize(*scale.ends), palette)
    bar = figure.colorbar(shades, axes, extend=extend, format="%.6g")
    if label in ("degree", "region"):
        bar.locator = ticker.MaxNLocator(integer=True)
    bar.set_label(fill(label, LABEL_WIDTH), fontsize=11)
