"""`Modes`, the result of an eigenvalue problem; and `load`, which opens any result."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from mpi4py import MPI

from hybridfe.hp.analyses.eigen.modes import ModesResult
from hybridfe.hp.analyses.superposition import CasesResult
from hybridfe.io import archive
from hybridfe.io.laws import load_law
from hybridfe.io.solutions import load_result, save_result
from hybridfe.law import law_of
from hybridfe.models.network import Network
from hybridfe.results.goals import with_error
from hybridfe.results.reactions import Equations
from hybridfe.results.report import Result
from hybridfe.runtime.hardware import choose_device
from hybridfe.runtime.parallel import together
from hybridfe.solution import Solution
from hybridfe.surrogate import load_surrogate


class Modes(Sequence[Solution]):
    """The eigenvalues of an `EigenProblem` in rising order, with a `Solution` for each mode.

    `solve` and `load` return it, and `modes[i]` is the mode of `values[i]`. The modes are
    orthonormal in the form m. Those of a multiple eigenvalue are any such basis of its eigenspace.

    Attributes:
        values: The eigenvalues.
        estimates: The estimated absolute error of each eigenvalue. It is about the eigenvalue
            times the square of its mode's relative error.
        estimate: A bound of the modes' estimated relative errors, to which `tol` applies. With
            `goals="values"`, it is the largest relative error of an eigenvalue.
        tol: The tolerance that the solve was given.
        converged: Whether the estimate is at most `tol`, and can be trusted.
        reason: Why the solve stopped, as for a `Solution`.
        size: The number of unknowns, as for a `Solution`.
        history: A record of each step of the solve, as for a `Solution`.
        mesh: The DOLFINx mesh.

    Example:
        The lowest modes of a string of length 1 are √2 sin(kπx), up to their signs.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, m = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
        >>> modes = hf.solve(hf.EigenProblem(a, m, [hf.Dirichlet(0)], count=2), tol=1e-4)
        >>> len(modes), modes.values.round(2).tolist()
        (2, [9.87, 39.48])
        >>> abs(modes[0]([[0.5]])).round(3).tolist()
        [1.414]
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
        lines = [f"  {number:<9} {with_error(value, error)}" for number, (value, error) in pairs]
        return "\n".join([self._summary, *lines])

    def save(self, path: str | PathLike[str]) -> None:
        """Save the mesh and all modes in one file, which `load` opens on any number of ranks.

        Args:
            path: The file to write.
        """
        save_result(self._result, Path(path))


def wrapped(result: Result, equations: Equations | None = None) -> Any:
    """Return a result as the user sees it: as `Modes`, a list of solutions, or a `Solution`."""
    if isinstance(result, CasesResult):
        return [Solution(case, equations) for case in result.cases]
    return Modes(result) if isinstance(result, ModesResult) else Solution(result, equations)


def infinite_goals(result: Result) -> list[tuple[str, str]]:
    """Return the name and the note of each goal that is infinite, in any load case."""
    results = result.cases if isinstance(result, CasesResult) else [result]
    goals = [item for each in results for item in each.report.goals.items()]
    return list({name: goal.note for name, goal in goals if goal.note}.items())


def load(
    path: str | PathLike[str],
    *,
    model: Network | torch.nn.Module | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: str | torch.device = "auto",
) -> Any:
    """Open a saved `Solution`, `Modes`, `Law` or `Surrogate`, on any number of ranks. Collective.

    Args:
        path: The file that the `save` of one of those wrote.
        model: Needed only if the solution used your own code, which a file cannot hold: a torch
            module like yours, or the `Network` with your boundary factor.
        comm: The communicator to distribute the mesh over.
        device: The torch device, as for `solve`.

    Returns:
        The object that the file holds.

    Raises:
        InputError: If the file cannot be read, is damaged or has a newer format, or if it needs
            a `model` and gets none.

    Example:
        >>> import hybridfe as hf
        >>> solution = hf.solve(hf.gallery.get("L").problem, tol=1e-2)
        >>> solution.save("solution.hfe")
        >>> hf.load("solution.hfe").size == solution.size
        True
    """
    kind = comm.bcast(archive.kind_of(Path(path)))
    if kind == "surrogate":
        return load_surrogate(Path(path), comm, choose_device(device, comm))
    if kind == "law":
        with together(comm):
            return law_of(load_law(Path(path), model))
    return wrapped(load_result(Path(path), model, comm, choose_device(device, comm)))
