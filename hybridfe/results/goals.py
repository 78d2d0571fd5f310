"""What a solve has found of each goal, and the table that shows it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import floor, isfinite, log10
from typing import Any

import numpy as np

from hybridfe.forms.mixed.layout import as_complex
from hybridfe.runtime.errors import InputError, place

# The most digits that are shown of a value.
MOST_DIGITS = 15


@dataclass(frozen=True, eq=False)
class GoalValue:
    """The value of a goal with its estimated error, as `Solution.goals` holds it.

    Attributes:
        value: A number, or an array for a goal with several components. It is ±inf if the exact
            solution makes the goal infinite, and complex if the goal's expression is.
        error: The estimated absolute error, in the shape of `value`. It is always real.
        relative: The error over the size of the value, which is what `tol` bounds. A value that
            cannot be told from zero is compared with the terms that cancel in it.
        point: Where a `Peak` lies, or where a goal is infinite; the point of a `PointValue` or an
            `Intensity`. Otherwise None.
        exponent: For an infinite goal, the λ with which the solution goes as r^λ at the `point`.
            Otherwise None.
        note: For an infinite goal, the cause and the remedy in words.
    """

    value: Any
    error: Any
    relative: float
    point: np.ndarray | None = None
    exponent: float | None = None
    note: str = ""

    def in_shape(self, shape: tuple[int, ...]) -> "GoalValue":
        """Return an infinite value for a goal with a shape, of which some component is infinite."""
        filled = np.full(shape, np.inf)
        return replace(self, value=filled, error=filled) if shape else self

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.value)

    def as_complex(self) -> "GoalValue":
        """Return a complex value, given one whose last axis has the real and the imaginary part."""
        if self.is_complex:
            return self
        value = as_complex(self.value)[..., 0]
        error = np.hypot(*np.moveaxis(self.error, -1, 0))
        return replace(
            self,
            value=value if value.ndim else complex(value),
            error=error if value.ndim else float(error),
        )

    def __str__(self) -> str:
        if self.note:
            return self.note
        pairs = zip(np.ravel(self.value), np.ravel(self.error), strict=True)
        text = ", ".join(with_error(value, error) for value, error in pairs)
        return text if self.point is None else f"{text} at {place(self.point)}"


def with_error(value: complex, error: float) -> str:
    """Write a value up to the second digit of its error."""
    text = _rounded(value.real, error)
    if np.iscomplexobj(value):
        text = f"({text}{'-' if value.imag < 0 else '+'}{_rounded(abs(value.imag), error)}j)"
    return f"{text} ± {float(f'{error:.2g}'):g}"


def _rounded(value: float, error: float) -> str:
    digits = MOST_DIGITS
    if value and error and isfinite(value + error):
        digits = int(np.clip(floor(log10(abs(value))) - floor(log10(error)) + 2, 1, MOST_DIGITS))
    return f"{float(f'{value:.{digits}g}'):.{MOST_DIGITS}g}"


def infinite_value(sign: Any, x: np.ndarray, exponent: float, cause: str) -> GoalValue:
    """Return the value of a goal that is infinite at `x`. The `cause` names the remedy too."""
    value = np.copysign(np.inf, sign)
    value = value if value.ndim else float(value)
    return GoalValue(value, abs(value), 0.0, x, exponent, f"infinite at {place(x)}: {cause}")


def in_brief(goals: Mapping[str, GoalValue]) -> str:
    """Return the goals' values on one line, for a progress bar."""
    values = {name: np.ravel(goal.value) for name, goal in goals.items()}
    return ", ".join(f"{name} {' '.join(f'{v:.5g}' for v in own)}" for name, own in values.items())


@contextmanager
def naming(goal: str) -> Iterator[None]:
    """Add the name of a goal to the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"the goal {goal!r}: {error}") from None
