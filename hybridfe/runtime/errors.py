"""The error and the warning that users can catch."""

import warnings
from collections.abc import Iterable
from pathlib import Path

GB = 10**9


class InputError(ValueError):
    """Input that hybridfe cannot use. Raised on every rank, with the cause and the remedy."""


class SingularError(InputError):
    """The discrete operator has no inverse."""


class NewtonError(InputError):
    """The nonlinear Galerkin equations were not solved."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "Newton's method for the finite element part did not converge, or met NaN: "
            "the problem may have no solution. Check the data, and give u a nearer first guess"
        )


class ConvergenceWarning(UserWarning):
    """A solve ended above its tolerance, and returned the best solution that it saw."""


def warn(message: str) -> None:
    """Of input that is legal, but may not be what was meant. It points at the user's own line."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]),), stacklevel=2)


def place(x: Iterable[float]) -> str:
    """Return a point as a message names it."""
    return "(" + ", ".join(f"{value:.6g}" for value in x) + ")"


def too_large(what: str, needed: float, limit: float, remedy: str) -> InputError:
    """For a first step that needs more bytes than the limit."""
    return InputError(
        f"{what} need about {needed / GB:.3g} GB of memory a rank, past the limit of "
        f"{limit / GB:.3g} GB: use {remedy} or more ranks, or raise max_memory"
    )
