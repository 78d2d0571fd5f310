"""The error and the warning that users can catch."""

import warnings
from collections.abc import Iterable
from pathlib import Path

GB = 10**9


class InputError(ValueError):
    """The error for input that hybridfe cannot use.

    It is a `ValueError`, and is raised on every rank. Its message gives the cause and the remedy.

    Example:
        >>> import hybridfe as hf
        >>> try:
        ...     hf.read_mesh("part.msh", size=2.0)
        ... except hf.InputError as error:
        ...     print(error)
        size= is for a CAD file, or for a .geo script with exact=True
    """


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
    """The warning that a solve ended above its tolerance.

    The solve still returns a solution, by default the best that it saw, and `Solution.reason` says
    why it ended. A solve with `tol=0` never gives this warning.

    Example:
        Turn the warning into an exception, so that a script stops at an inaccurate result.

        >>> import warnings
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("L").problem
        >>> with warnings.catch_warnings(action="error", category=hf.ConvergenceWarning):
        ...     try:
        ...         hf.solve(problem, tol=1e-9, max_steps=1)
        ...     except hf.ConvergenceWarning:
        ...         print("One step is not enough.")
        One step is not enough.
    """


def warn(message: str) -> None:
    """Warn, at the user's own line, of input that is legal but may not be what was meant."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]),), stacklevel=2)


def place(x: Iterable[float]) -> str:
    """Format the coordinates of a point for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in x) + ")"


def too_large(what: str, needed: float, limit: float, remedy: str) -> InputError:
    """Return the error for a first step that needs more bytes than the memory limit."""
    return InputError(
        f"{what} need about {needed / GB:.3g} GB of memory a rank, past the limit of "
        f"{limit / GB:.3g} GB: use {remedy} or more ranks, or raise max_memory"
    )
