"""The result of an eigenvalue problem; and opening a file, which may hold either kind of result."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from mpi4py import MPI

from hybridfe.hp.analyses.modes import ModesResult
from hybridfe.io.solutions import load_result, save_result
from hybridfe.models.network import Network
from hybridfe.results.reactions import Equations
from hybridfe.results.report import Result
from hybridfe.runtime.hardware import choose_device
from hybridfe.solution import Solution


class Modes(Sequence[Solution]):
    """Eigenvalues in rising order, and a `Solution` for each. Made by `solve` and `load`.

    The modes are orthonormal in the form m. Those of a multiple eigenvalue are any such basis.

    Attributes:
        values: The eigenvalues.
        estimates: The estimated absolute error of each. It is about the square of its mode's
            relative one, times the value.
        estimate: A bound of the modes' estimates, which is what `tol` applies to.
        tol, converged, reason, size, history, mesh: As for a `Solution`.
    """

    def __init__(self, result: ModesResult) -> None:
        self._result = result
        self._modes = [Solution(mode) for mode in result.modes]
        whole = Solution(result)
        self.values = result.values
        self.estimates = result.errors
        self.estimate = whole.estimate
        self.tol = whole.tol
        self.converged = whole.converged
        self.reason = whole.reason
        self.size = whole.size
        self.history = whole.history
        self.mesh = whole.mesh
        self._summary = str(whole).replace("Solution", "Modes", 1)

    def __len__(self) -> int:
        return len(self._modes)

    def __getitem__(self, index: Any) -> Any:
        return self._modes[index]

    def __repr__(self) -> str:
        return (
            f"Modes({len(self)} values, estimate={self.estimate:.1e}, converged={self.converged})"
        )

    def __str__(self) -> str:
        pairs = enumerate(zip(self.values, self.estimates, strict=True))
        lines = [f"  {number:<9} {value:.15g} ± {error:.0e}" for number, (value, error) in pairs]
        return "\n".join([self._summary, *lines])

    def save(self, path: str | PathLike[str]) -> None:
        """Save the mesh and all modes in one file, which `load` opens on any number of ranks."""
        save_result(self._result, Path(path))


def wrapped(result: Result, equations: Equations | None = None) -> Any:
    return Modes(result) if isinstance(result, ModesResult) else Solution(result, equations)


def load(
    path: str | PathLike[str],
    *,
    model: Network | torch.nn.Module | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: str | torch.device = "auto",
) -> Any:
    """Open a saved `Solution`, or saved `Modes`, on any number of ranks. Collective.

    Args:
        path: The file that their `save` wrote.
        model: Only if the solution used your own code: a torch module like yours, or the `Network`
            with your boundary factor.
        comm: The communicator to distribute the mesh over.
        device: As for `solve`.
    """
    return wrapped(load_result(Path(path), model, comm, choose_device(device, comm)))
