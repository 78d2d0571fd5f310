"""The arguments of `solve` that both methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI
from tqdm import tqdm

# A checkpoint is written after a step if the last one is older than this.
CHECKPOINT_SECONDS = 2.0
FOREIGN_CHECKPOINT = (
    "{} is the checkpoint of another problem, seed, tol or method: delete it, or name another file"
)


@dataclass(frozen=True)
class Options:
    tol: float
    hybrid: bool | Literal["lagged", "alternating"]
    seed: int
    max_time: float | None
    max_steps: int | None
    max_memory: float | None
    keep: Literal["best", "last"]
    checkpoint: Path | None
    callback: Callable[[Any], Any] | None
    progress: bool | None
    model: Any
    method: str  # names the model, the tests and the optimizer

    def progress_bar(self, comm: MPI.Comm) -> tqdm:
        hidden = True if comm.rank else None if self.progress is None else not self.progress
        return tqdm(desc="hybridfe", total=self.max_steps, unit="step", disable=hidden, leave=False)
