"""`Law`: a network or a torch module as a material law inside a form."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike

from hybridfe.forms.laws import BaseLaw, LawFunction
from hybridfe.io.drawing.laws import draw_law
from hybridfe.io.laws import save_law
from hybridfe.models.laws import CONSTRAINTS, Axes, LawModule, LawNetwork, law_module
from hybridfe.models.module import state_of
from hybridfe.models.network import Network
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import HOST, on_root


class Law(BaseLaw):
    """A scalar function of the solution, its gradient or any other expressions, inside a form.

    Call it with UFL expressions to use it in a form, which UFL can differentiate; or with arrays to
    get its values. It is fixed unless it is among a problem's `unknowns`. A solve never changes it:
    `Solution.laws` has the fitted laws. Scale it in the form so that its values are of order 1.

    Args:
        model: An `hf.Network`, of which the widths and the activation count; or a torch module
            that maps the inputs (n, inputs), as they are, to (n,) or (n, 1). A module is copied.
            The default is `hf.Network((8, 8))`.
        ranges: The lowest and the highest value that each input is expected to take.
        constraints: What a `Network` is by construction: one or several of "positive",
            "increasing", "decreasing" and "convex". The last three hold in all inputs.
        seed: The seed of a `Network`'s first weights.

    A `Network` starts as 0. An increasing, decreasing or convex one starts as a function that spans
    0 to 1 over the ranges. A positive one is the exponential of either.

    Raises:
        InputError: If the model has another type or an option that no law has, a range is empty, or
            the constraints are unknown, contradict each other or are asked of a module.

    Example:
        Solve −(k(u) u')' = 0 with u(0) = 0 and u(1) = 1, for the law k(u) = 1 + u of a module.

        >>> import hybridfe as hf
        >>> import torch
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> module = torch.nn.Linear(1, 1)
        >>> _ = [torch.nn.init.ones_(each) for each in module.parameters()]
        >>> k = hf.Law(module, ranges=[(0, 1)])
        >>> k([0.0, 0.5]).tolist()
        [1.0, 1.5]
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 2))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = k(u) * u.dx(0) * v.dx(0) * ufl.dx
        >>> problem = hf.NonlinearProblem(F, u, [hf.Dirichlet(lambda x: x[0])])
        >>> hf.solve(problem, tol=1e-4)([[0.5]]).round(3).tolist()
        [0.581]
    """

    def __init__(
        self,
        model: Network | torch.nn.Module | None = None,
        ranges: ArrayLike | None = None,
        *,
        constraints: str | Sequence[str] = (),
        seed: int = 0,
    ) -> None:
        if not isinstance(model, Network | torch.nn.Module | None):
            raise InputError(
                f"a Law's model must be an hf.Network or a torch module, not {model!r}. For the "
                "default network, write hf.Law(ranges=...)"
            )
        box = _checked_ranges(ranges)
        words = [constraints] if isinstance(constraints, str) else list(constraints)
        if isinstance(model, torch.nn.Module):
            if words:
                raise InputError("only an hf.Network takes constraints: build them into the module")
            module = law_module(model, state_of(model), box)
            self.function = LawFunction(module, module.module_on(HOST).initial)
        else:
            network = _network(Network((8, 8)) if model is None else model, box, words)
            self.function = LawFunction(network, network.first_parameters(seed))

    @property
    def ranges(self) -> np.ndarray:
        """The lowest and the highest expected value of each input, (inputs, 2)."""
        return self.function.model.ranges.copy()

    @property
    def determined(self) -> np.ndarray | None:
        """The range of each input over which the data determine a fitted law, (inputs, 2).

        It spans the inputs that the experiments reach, and at which the standard error is below a
        tenth of the law's size, which for a network counts as 1 at least. It is NaN if there are no
        such inputs, and None without a fit.
        """
        evidence = self.function.evidence
        return None if evidence is None else evidence.determined

    @property
    def module(self) -> torch.nn.Module | None:
        """A float64 copy of your module with the law's parameters; None for a `Network`."""
        model = self.function.model
        if not isinstance(model, LawModule):
            return None
        return model.module_on(HOST).with_parameters(self.function.weights.to(HOST))

    def __repr__(self) -> str:
        return f"Law({self})"

    def __str__(self) -> str:
        box = self.ranges if self.determined is None else self.determined
        spans = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in box)
        where = f"on {spans}" if np.isfinite(box).all() else "nowhere"
        verb = "defined" if self.determined is None else "determined"
        return f"{len(self.function.weights)} weights, {verb} {where}"

    def __call__(self, *inputs: Any, derivative: int | None = None) -> Any:
        """Return the law's value, as a UFL expression or as numbers.

        Args:
            *inputs: UFL expressions, each of whose components is one input. Or an array for each
                input, or one array of the shape (n, inputs).
            derivative: The number of an input, to get the derivative by it in place of the value.

        Returns:
            A scalar UFL expression if any input is one, and else an array of the inputs' shape.

        Raises:
            InputError: If the number of inputs is not that of the ranges.
        """
        axes = self._axes(derivative)
        if any(isinstance(each, ufl.core.expr.Expr) for each in inputs):
            return self.function.of(inputs, axes)
        x = self._points(inputs)
        return self.function.values(x.reshape(-1, x.shape[-1]), axes).reshape(x.shape[:-1])[()]

    def standard_error(self, *inputs: ArrayLike, derivative: int | None = None) -> np.ndarray:
        """Return the standard error of a fitted law, from the noise and the Gauss–Newton matrix.

        No data determine the value of an energy: ask for the errors of its derivatives.

        Args:
            *inputs: An array for each input, or one array of the shape (n, inputs).
            derivative: The number of an input, to get the error of the derivative by it.

        Returns:
            An array of the inputs' shape.

        Raises:
            InputError: If no fit has given the law standard errors.
        """
        if self.function.evidence is None:
            raise InputError(
                "this law has no standard errors: take the fitted one from Solution.laws, of a "
                "solve that had the time for a step of its fit"
            )
        x = self._points(inputs)
        errors = self.function.standard_errors(x.reshape(-1, x.shape[-1]), self._axes(derivative))
        return errors.reshape(x.shape[:-1])[()]

    def _axes(self, derivative: int | None) -> Axes:
        if derivative is not None and derivative not in range(self.function.inputs):
            raise InputError(
                f"derivative must be the number of an input, from 0, not {derivative!r}"
            )
        return () if derivative is None else (int(derivative),)

    def _points(self, inputs: Sequence[ArrayLike]) -> np.ndarray:
        """Return a user's arrays as one, whose last axis holds the inputs."""
        arrays = [np.asarray(each, dtype=float) for each in inputs]
        count = self.function.inputs
        if len(arrays) == 1 and arrays[0].shape[1:] == (count,):
            return arrays[0]
        if len(arrays) != count:
            raise InputError(f"the law takes {count} array(s), or one of the shape (n, {count})")
        return np.stack(np.broadcast_arrays(*arrays), axis=-1)

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        title: str | None = None,
        inputs: Sequence[str] | None = None,
        label: str = "law",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        """Draw the law, and of a fitted one its standard errors. Collective.

        A fitted energy is drawn by its derivatives. A fitted law of several inputs is drawn at the
        states of its experiments, and any other while all inputs run through their ranges together.

        Args:
            path: A .png or .jpg file. In a notebook the picture also shows inline, and needs none.
            title: The title of the picture.
            inputs: The name of each input.
            label: The name of the law's value.
            comm: The ranks that call this method, of which the first draws.

        Raises:
            InputError: If the path has another suffix, or the names are not one for each input.
        """
        count = self.function.inputs
        names = [inputs] if isinstance(inputs, str) else inputs
        names = [f"input {n}" for n in range(count)] if names is None else names
        if len(names) != count:
            raise InputError(f"the law has {count} input(s), but {len(names)} names")
        on_root(comm, lambda: draw_law(self.function, path, title, [*names, label]))

    def save(self, path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Save the law with its standard errors in a file, which `load` opens. Collective.

        Args:
            path: The file to write.
            comm: The ranks that call this method, of which the first writes.
        """
        save_law(comm, self.function, Path(path))


def law_of(function: LawFunction) -> Law:
    """Return a `Law` that wraps a function whose weights are already known."""
    law = Law.__new__(Law)
    law.function = function
    return law


def _checked_ranges(ranges: Any) -> np.ndarray:
    """Return a user's ranges as (inputs, 2). A single pair stands for one input."""
    try:
        box = np.array(ranges, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        box = np.zeros((0, 0))
    if box.shape[1:] != (2,) or not (
        len(box) and np.isfinite(box).all() and (np.diff(box) > 0).all()
    ):
        raise InputError(
            "a Law needs the lowest and the highest value of each input, such as "
            f"ranges=[(300, 900)], not {ranges!r}"
        )
    return box


def _network(network: Network, ranges: np.ndarray, constraints: list[str]) -> LawNetwork:
    """Return the model of a law for a user's `Network`."""
    if network != Network(network.widths, activation=network.activation, corners=network.corners):
        raise InputError("the Network of a Law has widths and an activation, and no other options")
    if not set(constraints) <= set(CONSTRAINTS) or {"increasing", "decreasing"} <= set(constraints):
        raise InputError(
            f"a Law's constraints must be among {CONSTRAINTS} and agree, not {constraints}"
        )
    if network.activation != "tanh" and set(constraints) - {"positive"}:
        raise InputError("a monotone or convex Law chooses its own activation: leave it out")
    model = LawNetwork(ranges, list(network.widths), network.activation, constraints)
    require_room("the Law's Network", model.size, "give it smaller widths")
    return model
