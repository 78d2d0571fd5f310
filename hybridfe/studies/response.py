"""`Response`: a solve as a torch module, from inputs to goals."""

import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf, prod
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from dolfinx import fem
from mpi4py import MPI
from torch import Tensor

from hybridfe.arguments import check_goals, check_numbers
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms.goals import Goal
from hybridfe.forms.problem import BaseProblem, EigenProblem
from hybridfe.mesh.cells import cells_of
from hybridfe.modes import wrapped
from hybridfe.runtime.errors import ConvergenceWarning, InputError
from hybridfe.runtime.hardware import choose_device, memory_share
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import to_numpy, together
from hybridfe.studies.eigen import EigenStudy
from hybridfe.studies.inputs import Input, Inputs, read_by, require_inputs
from hybridfe.studies.motion import Motion
from hybridfe.studies.static import StaticStudy
from hybridfe.studies.study import Evaluated, Study

# A function from the cotangent of all outputs to the gradient of each input.
type Pullback = Callable[[np.ndarray], list[np.ndarray]]

# No gradient is more accurate than this share of the largest entry of its input's gradient.
GRADIENT_ROUNDING = 1e-9
# A gradient's error is this many times the sum of its changes from its space to some others.
GRADIENT_SAFETY = 1.5


class Gradient(NamedTuple):
    """The gradient of one goal by one input, and its estimated absolute error.

    Both have the shape of the goal, followed by that of the input.
    """

    value: Tensor
    error: Tensor


class _Sample(NamedTuple):
    """What is kept of one sample of a batch."""

    values: np.ndarray
    errors: np.ndarray | None
    jacobians: list[np.ndarray]


class _Solve(torch.autograd.Function):
    """A solve in torch's graph, which `compute` carries out on NumPy arrays."""

    @staticmethod
    def forward(
        ctx: Any, compute: Callable[..., tuple[np.ndarray, Pullback]], *inputs: Tensor
    ) -> Tensor:
        values, ctx.pullback = compute([to_numpy(each).astype(float) for each in inputs])
        ctx.kinds = [{"dtype": each.dtype, "device": each.device} for each in inputs]
        return torch.tensor(values, device=inputs[0].device)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise InputError("a Response has no second derivatives: drop create_graph=True")
        pairs = zip(ctx.pullback(to_numpy(cotangent)), ctx.kinds, strict=True)
        return None, *(torch.tensor(gradient, **kind) for gradient, kind in pairs)


class Response(torch.nn.Module):
    """A problem as a function from its inputs to its goals, whose `backward` solves the adjoint.

    Call it with a tensor or a number for each input, and get a dict with a float64 tensor for each
    goal, or a complex128 one for a complex goal. An input with one more, leading axis is a batch,
    and the goals then have that axis too. A call is collective, and leaves the objects that are its
    inputs as they were.

    The response keeps its space from call to call, and refines it only when a goal misses `tol`.

    Args:
        problem: A problem without observations or a list of loads.
        inputs: The objects in its forms, `hf.Dirichlet` values, goals or `motion` that vary. A
            `fem.Constant` takes a tensor of its shape, a `fem.Function` one like its `x.array`, and
            an `hf.Field` or an `hf.Law` the vector of its weights.
        goals: The outputs by name, as for `solve`, but for `Intensity`. A `PointValue` may have
            many points, as an array of the shape (n, gdim). An `EigenProblem` needs no goals, and
            has the one output "values".
        tol: The relative error that each goal may have.
        motion: The displacement of the mesh, as a UFL vector in the inputs. The problem is solved
            on the moved mesh. Points, functions and fields move with it.
        comm: The ranks that share out the samples of a batch. Each then needs a mesh of its own,
            on `MPI.COMM_SELF`, and gets all results.
        max_time: Seconds for the refinement in one call; None for no limit.
        device: The torch device of the solves, as for `solve`.

    Attributes:
        errors: The estimated absolute error of each goal in the last call. It is empty if the space
            is frozen.

    Raises:
        InputError: If an argument is invalid, or an input occurs nowhere. A call raises it if the
            motion folds a cell, or the problem has no solution for its inputs. The next call then
            works as if that one had not been made.

    Example:
        The solution of −k u'' = 1 has the mean 1 / (12 k).

        >>> import hybridfe as hf
        >>> import torch
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
        >>> u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
        >>> problem = hf.Problem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
        >>> response = hf.Response(problem, inputs=[k], goals={"mean": hf.Integral()})
        >>> value = torch.tensor(0.5, requires_grad=True)
        >>> response(value)["mean"].backward()
        >>> round(value.grad.item(), 5)
        -0.33333
    """

    def __init__(
        self,
        problem: BaseProblem,
        inputs: Sequence[Input],
        goals: Mapping[str, Goal] | Literal["values"] | None = None,
        *,
        tol: float = 1e-4,
        motion: Any = None,
        comm: MPI.Comm | None = None,
        max_time: float | None = 60.0,
        device: str | torch.device = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(problem, BaseProblem) or problem.observations or problem.cases:
            raise InputError(
                "a Response needs one problem, without observations or a list of loads"
            )
        check_numbers(tol, 0, max_time=max_time)
        wanted = check_goals(goals, problem)
        is_eigen = isinstance(problem, EigenProblem)
        if not (wanted or is_eigen):
            raise InputError('a Response needs goals, such as {"mean": hf.Integral()}')
        mesh = problem.space.mesh
        if comm is not None and comm.size > 1 and mesh.comm.size > 1:
            raise InputError("ranks that share out a batch each need a mesh on MPI.COMM_SELF")
        device = choose_device(device, mesh.comm)
        require_inputs(inputs)
        self._inputs = Inputs(inputs, mesh.comm)
        self._ranks = MPI.COMM_SELF if comm is None or mesh.comm.size > 1 else comm
        self._motion = None if motion is None else Motion(motion, cells_of(mesh, device))
        if self._motion:
            problem = self._motion.problem(problem)
            wanted = {name: self._motion.goal(goal) for name, goal in wanted.items()}
        compiled = compile_problem(problem, device)
        read = read_by(compiled, wanted)
        self._inputs.require_used(problem, read)
        data = [each for each in read if isinstance(each, fem.Constant | fem.Function)]
        others = set(data) - {problem.unknown, *problem.pieces, *self._inputs.terminals}
        self._others = Inputs(sorted(others, key=lambda each: each.count()), mesh.comm)
        seconds = inf if max_time is None else max_time
        options = Options(
            float(tol), True, 0, seconds, None, memory_share(mesh.comm, device), "last"
        )
        self._study: Study = (
            EigenStudy(compiled, self._inputs, options)
            if is_eigen
            else StaticStudy(compiled, wanted, self._inputs, options)
        )
        self._is_frozen = False
        self._has_space = False
        self.errors: dict[str, Tensor] = {}

    @property
    def initial(self) -> list[Tensor]:
        """A new tensor for each input, with the values that its object has now."""
        return [torch.from_numpy(each) for each in self._inputs.present()]

    @property
    def size(self) -> int:
        """The number of unknowns of the space, or 0 before the first call."""
        return self._study.size

    def freeze(self, is_frozen: bool = True) -> Self:
        """Keep the space as it is, so that the goals are smooth functions of the inputs.

        A frozen call estimates no error, and is several times quicker. If there has been no call
        yet, the first one still adapts the space.

        Args:
            is_frozen: False lets the space adapt again.

        Returns:
            The response itself.
        """
        self._is_frozen = is_frozen
        return self

    def forward(self, *inputs: Any) -> dict[str, Tensor]:
        """Solve the problem for some inputs. Collective.

        Args:
            *inputs: A tensor, an array or a number for each input.

        Returns:
            A tensor for each goal.
        """
        tensors, count = self._inputs.checked(inputs, self._ranks)
        if count is None:
            return self._named(_Solve.apply(self._one, *tensors))
        needs_gradients = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
        return self._named(_Solve.apply(lambda own: self._many(own, needs_gradients), *tensors))

    def gradients(self, *inputs: Any) -> dict[str, list[Gradient]]:
        """Return the gradient of each goal by each input, with its estimated error. Collective.

        The error is that of the space, and follows from the same gradient on three spaces of other
        degrees, or two for eigenvalues. Each number among the goals takes an adjoint solve on each.

        Args:
            *inputs: A tensor, an array or a number for each input, and no batch.

        Returns:
            For each goal, a list with a `value` and an `error` for each input.
        """
        values = self._single(inputs)
        found = self._evaluated(values)[0]
        with self._inputs.solving_at(values):
            jacobians = jacobians_of(found)
            rivals = [*map(jacobians_of, self._study.rivals(found))]
        by_input = []
        for own, *others in zip(jacobians, *rivals, strict=True):
            changes = np.abs(own - np.array(others)).sum(axis=0)
            largest = np.abs(own).reshape(len(own), -1).max(axis=1, initial=0)
            errors = GRADIENT_SAFETY * changes.T + GRADIENT_ROUNDING * largest
            both = (self._named(torch.from_numpy(a), axis=0) for a in (own, errors.T))
            by_input.append(list(both))
        names = self._study.shapes
        return {name: [Gradient(g[name], e[name].abs()) for g, e in by_input] for name in names}

    def solution(self, *inputs: Any) -> Any:
        """Return the whole solution for some inputs, with its goals and their errors. Collective.

        With a `motion`, it lives on the mesh as it was given, and so do its gradients.

        Args:
            *inputs: A tensor, an array or a number for each input, and no batch.

        Returns:
            The `Solution`, or the `Modes` of an `EigenProblem`.
        """
        study = self._study
        options = study.options
        try:
            if self._is_frozen and self._has_space:
                study.options = replace(options, max_steps=0)
            self._evaluated(self._single(inputs), with_errors=True)
        finally:
            study.options = options
        assert study.result is not None
        return wrapped(study.result)

    def _single(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """Return one set of inputs as arrays, and refuse a batch."""
        tensors, count = self._inputs.checked(inputs, self._ranks)
        if count is not None:
            raise InputError("this method takes one set of inputs, and no batch")
        return [to_numpy(each).astype(float) for each in tensors]

    def _named(self, flat: Tensor, axis: int = -1) -> dict[str, Tensor]:
        """Split an axis over all outputs into the goals."""
        shapes = self._study.shapes
        axis %= flat.ndim
        parts = zip(shapes.items(), flat.split([*map(prod, shapes.values())], axis), strict=True)
        named = {}
        for (name, shape), part in parts:
            named[name] = part.reshape((*flat.shape[:axis], *shape, *flat.shape[axis + 1 :]))
            if name in self._study.complex_goals:
                named[name] = torch.complex(*named[name].unbind(axis + len(shape) - 1))
        return named

    def _errors(self, flat: np.ndarray) -> dict[str, Tensor]:
        return {name: own.abs() for name, own in self._named(torch.tensor(flat)).items()}

    def _evaluated(
        self, values: list[np.ndarray], with_errors: bool = False
    ) -> tuple[Evaluated, np.ndarray | None]:
        """Solve for one set of inputs. Return the outputs, and their errors unless it is frozen."""
        study = self._study
        errors = None
        with self._inputs.solving_at(values), torch.enable_grad():
            if self._motion:
                self._motion.require_unfolded()
            if self._is_frozen and self._has_space and not with_errors:
                found = study.frozen()
            else:
                found, errors = study.adapted()
                self._has_space = True
                assert study.result is not None
                report = study.result.report
                if not report.converged and report.tol > 0:
                    complaint = report.complaint(report.history[-1].seconds)
                    warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
            if not np.isfinite(found.values).all():
                raise InputError("a goal is NaN or infinite for these inputs")
        self.errors = {} if errors is None else self._errors(errors)
        return found, errors

    def _one(self, values: list[np.ndarray]) -> tuple[np.ndarray, Pullback]:
        """Solve for one set of inputs, and keep its factors for the adjoint."""
        found = self._evaluated(values)[0]

        others = self._others.present()  # a loop over load cases may change them before `backward`

        def pullback(cotangent: np.ndarray) -> list[np.ndarray]:
            with self._inputs.solving_at(values), self._others.set_to(others):
                return found.gradients(cotangent)

        return found.values, pullback

    def _many(self, batch: list[np.ndarray], needs_gradients: bool) -> tuple[np.ndarray, Pullback]:
        """Solve for a batch. Its Jacobians are taken at once, so that no factors are kept."""
        ranks = self._ranks
        own = {}
        with together(ranks):
            for number in range(ranks.rank, len(batch[0]), ranks.size):
                values = [each[number] for each in batch]
                try:
                    found, errors = self._evaluated(values)
                except InputError as error:
                    raise InputError(f"sample {number} of the batch: {error}") from None
                with self._inputs.solving_at(values):
                    jacobians = jacobians_of(found) if needs_gradients else []
                own[number] = _Sample(found.values, errors, jacobians)
        everyone = ChainMap(*ranks.allgather(own))
        samples = [everyone[number] for number in range(len(batch[0]))]
        width = sum(map(prod, self._study.shapes.values()))
        known = [each.errors for each in samples if each.errors is not None]
        errors = np.reshape(known, (-1, width))
        self.errors = self._errors(errors) if len(known) == len(samples) else {}

        def pullback(cotangent: np.ndarray) -> list[np.ndarray]:
            by_input = zip(*(each.jacobians for each in samples), strict=True)
            return [np.einsum("so,so...->s...", cotangent, np.array(each)) for each in by_input]

        return np.reshape([each.values for each in samples], (-1, width)), pullback


def jacobians_of(found: Evaluated) -> list[np.ndarray]:
    """Return for each input the derivatives of all outputs, which are the first axis."""
    rows = [found.gradients(unit) for unit in np.eye(len(found.values))]
    return [np.array(each) for each in zip(*rows, strict=True)]
