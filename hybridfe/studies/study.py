"""What a response needs of its kind of problem, and the adaptive loop that both kinds run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.iterate import Iterate
from hybridfe.hp.adaptation.loop import Adaptation
from hybridfe.results.report import Result
from hybridfe.runtime.limits import Clock, Options


class Evaluated(Protocol):
    """The outputs for one set of inputs, which must be set while its methods are called."""

    @property
    def values(self) -> np.ndarray:
        """All outputs, as one vector."""

    def gradients(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """Return the gradient by each input of the outputs, weighted with a `cotangent`."""


@dataclass
class Study(ABC):
    """A problem that keeps its space from call to call. Its methods are collective.

    They solve for the values that the inputs have when they are called.

    Attributes:
        result: The result of the last call that estimated its error.
    """

    options: Options
    result: Result | None = None

    @property
    def size(self) -> int:
        """The number of unknowns of the kept space, or 0 before the first call."""
        result = self.result
        return result.report.fe_unknowns + result.function.parameters if result else 0

    @property
    def is_linear(self) -> bool:
        """Whether the solution solves one linear system."""
        return False

    @property
    def complex_goals(self) -> set[str]:
        """The names of the outputs whose last axis holds a real and an imaginary part."""
        return set()

    @abstractmethod
    def fresh(self) -> "Study":
        """Return a study of the same problem that has no space yet."""

    @property
    @abstractmethod
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each output."""

    @abstractmethod
    def adapted(self) -> tuple[Evaluated, np.ndarray]:
        """Solve on a space that meets `tol`, from the kept one on. Return outputs and errors."""

    @abstractmethod
    def frozen(self) -> Evaluated:
        """Solve on the kept space, with no estimate."""

    @abstractmethod
    def rivals(self, found: Evaluated) -> Iterator[Evaluated]:
        """Yield the outputs on spaces of other degrees, which show the error of those `found`.

        One would not do: some entries of a gradient have the same error on two spaces by chance.
        """

    def _run(self, analysis: Analysis) -> Iterate:
        """Run the adaptive loop of an analysis. Keep its result, and return its last iterate."""
        clock = Clock(analysis.problem.compiled.comm, time.perf_counter())
        adaptation = Adaptation(analysis, replace(self.options, keep="last"), clock)
        state = adaptation.start()
        while state.reason is None:
            state = adaptation.step(state)
        self.result = adaptation.result(state)
        return state.latest
