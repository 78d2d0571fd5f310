"""The loop over a method's steps, with its progress bar, callback, checkpoint and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Protocol

from mpi4py import MPI
from tqdm import tqdm

from hybridfe.hp.adaptation.loop import AdaptiveState
from hybridfe.hp.analyses.fitting.calibration import CalibrationState
from hybridfe.io.checkpoints import Checkpoint
from hybridfe.neural.training.state import FitState
from hybridfe.results.goals import in_brief
from hybridfe.results.report import Result, Step
from hybridfe.runtime.limits import Clock

# The age in seconds beyond which a checkpoint is written anew at the end of a step.
CHECKPOINT_SECONDS = 2.0


class Method[S](Protocol):
    """A method of solution, such as the hp solver's `Adaptation`, or the paper's `Training`."""

    def step(self, state: S) -> S:
        """Return the next state, which has a `reason` if the solve ends. No state ever changes."""

    def result(self, state: S, latest: bool = False) -> Result:
        """Return the result of a state's best iterate, or of its last if `latest` is set."""


@dataclass(frozen=True)
class Driver:
    """The runner of a method's steps, with the clock and the outputs of one call of `solve`."""

    clock: Clock
    bar: tqdm
    checkpoint: Checkpoint | None
    callback: Callable[[Result], Any] | None

    def run[S: (AdaptiveState, FitState)](
        self, method: Method[S], state: S, older: Result | None = None
    ) -> Result:
        """Run a method to its end, from its first state or from the checkpoint. Collective.

        Args:
            older: The result in an older checkpoint, of another method. Its history is continued,
                and both it and its file are kept until this method has a lower estimate.
        """
        checkpoint = self.checkpoint
        identity = checkpoint and checkpoint.identity(method, state)
        if older is not None:
            state = replace(state, history=tuple(older.report.history))
        elif checkpoint and identity and checkpoint.content:
            state = checkpoint.resume(identity, state)
        else:
            self._show(method, state)
        saved = self.clock.elapsed()
        while state.reason is None:
            state = self._step(method, state)
            due = state.reason or self.clock.elapsed() - saved > CHECKPOINT_SECONDS
            beaten = older is None or _least_estimate(state.history) < older.report.estimate
            if checkpoint and identity and due and beaten:
                checkpoint.write(identity, state)
                saved = self.clock.elapsed()
        result = method.result(state)
        if older is None or result.report.estimate < older.report.estimate:
            return result
        report = replace(older.report, history=list(state.history), reason=state.reason)
        return replace(older, report=report)

    def run_unsaved(self, method: Method[CalibrationState], state: CalibrationState) -> Result:
        """Run a method that has no checkpoint to its end. Collective."""
        self._show(method, state)
        while state.reason is None:
            state = self._step(method, state)
        return method.result(state)

    def _step[S: (AdaptiveState, FitState, CalibrationState)](
        self, method: Method[S], state: S
    ) -> S:
        """Take one step. A second Ctrl-C arrives as an exception, and ends the solve at once."""
        steps = len(state.history)
        try:
            state = method.step(state)
            if len(state.history) > steps:
                self._show(method, state)
        except KeyboardInterrupt:
            if self.clock.comm.size > 1:  # the ranks have fallen out of step
                raise
            return replace(state, reason="interrupted")
        return state

    def _show[S: (AdaptiveState, FitState, CalibrationState)](
        self, method: Method[S], state: S
    ) -> None:
        """Report the last step to the progress bar and the callback."""
        step = state.history[-1]
        least = _least_estimate(state.history)
        first = len(state.history) == 1
        text = f"{step.stage}, {step.parameters} parameters, estimate {least:.1e}"
        if isinstance(state, AdaptiveState) and (goals := state.best.estimate.goals):
            text = f"{in_brief(goals)}; {text}"
        self.bar.set_postfix_str(text, refresh=first)
        self.bar.update(not first)
        if self.callback and step.estimate is not None and step.estimate < inf:
            self.callback(method.result(state, latest=True))


def _least_estimate(history: Sequence[Step]) -> float:
    return min(step.estimate for step in history if step.estimate is not None)


def progress_bar(comm: MPI.Comm, shown: bool | None, steps: int | None) -> tqdm:
    """Return a progress bar that shows on rank 0. If `shown` is None, only a terminal gets it."""
    hidden = True if comm.rank else None if shown is None else not shown
    return tqdm(desc="hybridfe", total=steps, unit="step", disable=hidden, leave=False)


@contextmanager
def running_clock(comm: MPI.Comm, started: float, saves: bool) -> Iterator[Clock]:
    """Yield a clock that notes the first Ctrl-C, so that all ranks can end after the same step.

    If the solve `saves` a checkpoint, it notes SIGTERM too, by which schedulers stop a job. A
    handler of the user's stays in place.
    """
    clock = Clock(comm, started)
    defaults: dict[int, Any] = {signal.SIGINT: signal.default_int_handler}
    defaults |= {signal.SIGTERM: signal.SIG_DFL} if saves else {}

    def note(number: int, _: object) -> None:
        clock.signalled = True
        # A rank may get SIGTERM twice, from the scheduler and from mpirun.
        if number == signal.SIGINT:
            signal.signal(number, defaults[number])

    on_main_thread = threading.current_thread() is threading.main_thread()
    ours = [n for n, usual in defaults.items() if on_main_thread and signal.getsignal(n) == usual]
    for number in ours:
        signal.signal(number, note)
    try:
        yield clock
    finally:
        for number in ours:
            signal.signal(number, defaults[number])
