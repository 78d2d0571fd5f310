"""`Surrogate`: a small torch module that stands in for a response."""

import inspect
import json
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from numpy.typing import ArrayLike

from hybridfe.hp.analyses.eigen.modes import ModesResult
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.io import archive
from hybridfe.io.solutions import describe_result, rebuild_result
from hybridfe.models import portable
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.files import replacing
from hybridfe.runtime.parallel import on_root, together
from hybridfe.solution import Solution

_METHODS = {
    "galerkin": "Galerkin's method in its modes",
    "polynomial": "a polynomial",
    "network": "a network",
}


class Surrogate(portable.Goals):
    """A quick stand-in for a `Response`, with a measured error. `fit_surrogate` and `load` give it.

    Call it with samples of the shape (n, inputs), and get a dict with a tensor for each goal, which
    torch can differentiate. It warns if a sample lies outside its ranges. A call needs no other
    rank.

    Attributes:
        errors: The largest relative error of each goal on samples that the fit has not seen. It
            includes that of the discretization.
        field_error: The same for the whole field, in the energy norm; None if there is no field.
        converged: Whether those errors meet the tolerances.
        reason: Why the fit stopped: "converged", "time", "stalled" or "interrupted".
        solves: The number of samples that were solved for.

    Example:
        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
        >>> u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
        >>> problem = hf.Problem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
        >>> response = hf.Response(problem, inputs=[k], goals={"mean": hf.Integral()})
        >>> model = hf.fit_surrogate(response, ranges=[(0.1, 10)])
        >>> model.solution([0.5])([[0.5]]).round(6).tolist()
        [0.25]
    """

    input_error = InputError

    def __init__(
        self, description: dict[str, Any], modes: ModesResult | None, comm: MPI.Comm
    ) -> None:
        super().__init__(description)
        self._description = description
        self._modes = modes
        self._comm = comm
        self.field_error = None if modes is None else modes.report.estimate
        self._weights = None if modes is None else portable.Map(description["weights"])
        self.reason = str(description["reason"])
        self.converged = self.reason == "converged"
        self.solves = int(description["solves"])

    def __str__(self) -> str:
        outcome = self.reason if self.reason != "time" else "stopped by time"
        errors = ", ".join(f"{name} {error:.1e}" for name, error in self.errors.items())
        lines = [
            f"Surrogate: {outcome}, after {self.solves} solves",
            f"  goals     {errors}; by {_METHODS[self.map.kind]}",
        ]
        if self._modes and self._weights:
            method = _METHODS[self._weights.kind]
            count = len(self._modes.modes) - 1
            lines.append(f"  field     {self.field_error:.1e}; {count} modes, by {method}")
        return "\n".join(lines)

    def solution(self, sample: ArrayLike) -> Solution:
        """Return the whole field for one sample. Collective.

        With a `motion`, it lives on the mesh as it was given, and so do its gradients.

        Args:
            sample: The value of each input.

        Returns:
            A `Solution` whose `estimate` is the `field_error`.

        Raises:
            InputError: If the surrogate has no field, or gets more than one sample.
        """
        x = self.checked(sample).reshape(-1, len(self.ranges))
        if self._modes is None or self._weights is None or len(x) != 1:
            raise InputError(
                "solution takes one sample, of a surrogate with a field. Those of eigenvalues, of "
                "point loads in the plane and of Dirichlet values that jump have none"
            )
        weights = torch.nn.functional.pad(
            self._weights(x, self.scaled(x))[0], (1, 0), value=1
        ).detach()
        stacked, function = self._modes.stacked, self._modes.function
        assert isinstance(function, HpSolution)
        width = function.space.components
        pieces = []
        for piece in stacked.pieces:
            modes = piece.coefficients.unflatten(2, (-1, width)).mT
            pieces.append(replace(piece, coefficients=modes @ weights.to(modes.device)))
        local = HpFunction(stacked.space, width, tuple(pieces))
        return Solution(
            Result(replace(function, local=local), self._modes.indicators, self._modes.report)
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Save the surrogate with its mesh in one file, which `load` opens. Collective.

        Args:
            path: The file to write.
        """
        field = None if self._modes is None else describe_result(self._modes)
        archive.write(self._comm, Path(path), "surrogate", self._description | {"field": field})

    def export(self, path: str | PathLike[str]) -> None:
        """Write the goals as one Python file that needs nothing but torch. Collective.

        The file's `model` is called as this surrogate is.

        Args:
            path: The .py file to write.

        Raises:
            InputError: If the path has another suffix.
        """
        if Path(path).suffix != ".py":
            raise InputError(f"{path} must end in .py: export writes Python source")
        goals = {key: value for key, value in self._description.items() if key != "weights"}
        data = json.dumps(goals, default=np.ndarray.tolist)
        text = (
            f"{inspect.getsource(portable)}\n\nimport json\n\nmodel = Goals(json.loads({data!r}))\n"
        )

        def write() -> None:
            with replacing(Path(path)) as temporary:
                Path(temporary).write_text(text, encoding="utf-8")

        on_root(self._comm, write)


def load_surrogate(path: Path, comm: MPI.Comm, device: torch.device) -> Surrogate:
    """Read a surrogate from a file. Collective."""
    with together(comm), archive.checked(path):
        content = archive.read(path, "surrogate")
        field = content.pop("field")
    modes = None if field is None else rebuild_result(field, path, None, comm, device)
    with together(comm), archive.checked(path):
        archive.require(modes is None or isinstance(modes, ModesResult))
        assert modes is None or isinstance(modes, ModesResult)
        surrogate = Surrogate(content, modes, comm)
        centre = surrogate.ranges.mean(dim=1)
        surrogate(centre)  # one evaluation shows any other damage here
        if modes:
            weights = portable.Map(content["weights"])(centre[None], surrogate.scaled(centre[None]))
            archive.require(weights.shape[1] == len(modes.modes) - 1)
    return surrogate
