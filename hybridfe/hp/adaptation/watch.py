"""Ending a step between two of its phases, once time is over or the user has interrupted it."""

from collections.abc import Callable
from dataclasses import dataclass


class Cancelled(Exception):
    """This exception ends a step that must not go on."""


@dataclass
class Watch[T]:
    """A watch cancels a step that should end, provided that the solve has something to return.

    Attributes:
        is_over: Tells whether the step should end now. Collective.
        fallback: What the solve returns if the step is cancelled: the result of the step before or,
            in the first step, the latest unfinished result that was offered.
    """

    is_over: Callable[[], bool]
    fallback: T | None = None

    def check(self) -> None:
        """Raise `Cancelled` if the step should end and there is a fallback. Collective."""
        if self.fallback is not None and self.is_over():
            raise Cancelled

    def offer(self, unfinished: T) -> None:
        """Keep an unfinished result as the fallback."""
        self.fallback = unfinished
