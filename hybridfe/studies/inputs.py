"""The inputs of a response: the user's constants, functions, fields and laws, as flat tensors.

A call writes its values into the user's own objects, and puts the old ones back when it ends. So
every form, condition and goal sees them, wherever it holds the object.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from dolfinx import fem, la
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.evaluated import Field, NetworkFunction
from hybridfe.forms.goals import Goal
from hybridfe.forms.inverse.observations import held_by_goals
from hybridfe.forms.inverse.taps import Taps
from hybridfe.forms.inverse.unknowns import UnknownField, UnknownLaw, terminal_of
from hybridfe.forms.laws import BaseLaw, LawFunction
from hybridfe.forms.mixed.complex_numbers import is_complex_terminal
from hybridfe.forms.problem import BaseProblem
from hybridfe.runtime.autograd import gradients_of
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import shared_cores
from hybridfe.runtime.parallel import HOST, added, anywhere, to_numpy, to_tensor, together

type Input = fem.Constant | fem.Function | Field | BaseLaw


def array_of(terminal: Any) -> np.ndarray:
    """Return the array that holds a terminal's values. Writing to it changes the terminal."""
    if isinstance(terminal, fem.Constant):
        return terminal.value
    return terminal.x.array if isinstance(terminal, fem.Function) else terminal.weights.numpy()


def require_inputs(given: Any) -> None:
    """Refuse anything but a list of distinct inputs."""
    is_list = isinstance(given, list | tuple) and len(given)
    if not (is_list and all(isinstance(each, Input.__value__) for each in given)):
        raise InputError(
            "inputs must be a list of fem.Constant, fem.Function, hf.Field or hf.Law objects"
        )
    if any(map(is_complex_terminal, given)):
        raise InputError(
            "an input must be real: write a complex one as a + 1j * b, with two inputs"
        )
    if len({id(terminal_of(each)) for each in given}) < len(given):
        raise InputError("an input is listed twice")


def read_by(compiled: CompiledProblem, goals: Mapping[str, Goal]) -> set[Any]:
    """Return the terminals of a problem's forms and conditions, and all nodes of some goals."""
    kernels = [each.kernel for each in compiled.residual]
    kernels += [each.kernel for each in compiled.boundary.conditions if each.kernel]
    terminals = {entry.terminal for kernel in kernels for entry in kernel.inputs}
    return terminals | held_by_goals(goals.values(), compiled.problem.stated.space)


def _as_tensor(given: Any) -> Tensor:
    """Return a number, an array or a list as a tensor. A list of tensors keeps their graph."""
    if isinstance(given, list | tuple) and any(map(torch.is_tensor, given)):
        return torch.stack([_as_tensor(each).double() for each in given])
    return given if isinstance(given, Tensor) else torch.tensor(np.array(given, dtype=float))


class Inputs:
    """The inputs of a response, on a mesh's communicator. Its methods are collective.

    Attributes:
        terminals: What stands for each input in a kernel.
    """

    def __init__(self, given: Sequence[Input], comm: MPI.Comm) -> None:
        self.terminals = [terminal_of(each) for each in given]
        self.comm = comm

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [array_of(each).shape for each in self.terminals]

    def present(self) -> list[np.ndarray]:
        """Return a copy of the values that the inputs have now."""
        return [array_of(each).copy() for each in self.terminals]

    @contextmanager
    def set_to(self, values: Sequence[np.ndarray]) -> Iterator[None]:
        """Give the inputs some values for the length of a block."""
        before = self.present()
        try:
            for terminal, own in zip(self.terminals, values, strict=True):
                array_of(terminal)[...] = own
                if isinstance(terminal, fem.Function):
                    terminal.x.scatter_forward()
            yield
        finally:
            for terminal, own in zip(self.terminals, before, strict=True):
                array_of(terminal)[...] = own

    @contextmanager
    def solving_at(self, values: Sequence[np.ndarray]) -> Iterator[None]:
        """Give the inputs some values, and torch the rank's cores, for the length of a block."""
        with self.set_to(values), shared_cores(self.comm):
            yield

    def require_used(self, problem: BaseProblem, read: set[Any]) -> None:
        """Refuse an input that nothing reads, or that occurs where its change would go unseen."""
        copied = [bc.g for bc in problem.bcs if isinstance(bc, fem.DirichletBC)]
        for number, terminal in enumerate(self.terminals):
            if isinstance(terminal, fem.Constant | fem.Function) and any(
                each is terminal or each is terminal._cpp_object for each in copied
            ):
                raise InputError(
                    f"input {number} is the value of a fem.dirichletbc: use hf.Dirichlet"
                )
            if terminal not in read or terminal is problem.unknown:
                raise InputError(
                    f"input {number} is not among the data of the forms, the hf.Dirichlet values, "
                    "the goals or the motion. A function must be in a Lagrange or DG space of its "
                    "own"
                )

    def checked(self, inputs: Sequence[Any], sharers: MPI.Comm) -> tuple[list[Tensor], int | None]:
        """Return a call's inputs as tensors, and the length of their batch; None if there is none.

        Args:
            sharers: The ranks that share out the samples of a batch.
        """
        shapes = self.shapes
        ranks = sharers if sharers.size > 1 else self.comm
        with together(ranks):
            if len(inputs) != len(shapes):
                raise InputError(f"the response has {len(shapes)} input(s), but gets {len(inputs)}")
            tensors = [*map(_as_tensor, inputs)]
            counts = set()
            for number, (tensor, shape) in enumerate(zip(tensors, shapes, strict=True)):
                if shape not in (tensor.shape, tensor.shape[1:]):
                    raise InputError(
                        f"input {number} needs the shape {shape}, or one more axis in front for a "
                        f"batch, but has {tuple(tensor.shape)}"
                    )
                if not tensor.isfinite().all():
                    raise InputError(f"input {number} is NaN or infinite")
                counts |= {len(tensor)} if tensor.shape != shape else set()
            if len(counts) > 1:
                raise InputError(f"the batches of the inputs differ in length: {sorted(counts)}")
        self._require_alike([*map(to_numpy, tensors)], ranks)
        if not counts:
            return tensors, None
        (count,) = counts
        return [t.expand(count, *shape) for t, shape in zip(tensors, shapes, strict=True)], count

    def _require_alike(self, values: Sequence[np.ndarray], ranks: MPI.Comm) -> None:
        """Refuse values that differ between some ranks, but for those of a distributed function."""
        for number, (terminal, own) in enumerate(zip(self.terminals, values, strict=True)):
            is_shared = not isinstance(terminal, fem.Function) or self.comm.size == 1
            if is_shared and anywhere(ranks, not np.array_equal(own, ranks.bcast(own))):
                raise InputError(f"input {number} differs between the ranks: seed them alike")

    def summed(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        """Return the sum of the ranks' gradients. A function's ghosts are never read, and get 0."""
        totals = []
        for terminal, own in zip(self.terminals, gradients, strict=True):
            if isinstance(terminal, fem.Function):
                dofs = terminal.function_space.dofmap
                vector = la.vector(dofs.index_map, dofs.index_map_bs)
                vector.array[:] = own
                vector.scatter_reverse(la.InsertMode.add)
                vector.array[dofs.index_map_bs * dofs.index_map.size_local :] = 0
                totals.append(vector.array.copy())
            else:
                totals.append(added(self.comm, own.ravel()).reshape(own.shape))
        return totals


class Tape:
    """Stand-ins for the inputs, through which torch differentiates the kernels that read them.

    Attributes:
        constants: The stand-ins, for a `Reader`.
    """

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        self._terminals = inputs.terminals
        self._networks: dict[Any, UnknownField | UnknownLaw] = {}
        self._leaves = {}
        for terminal in inputs.terminals:
            values = to_tensor(array_of(terminal).ravel().copy(), device)
            if isinstance(terminal, NetworkFunction):
                self._networks[terminal] = UnknownField(terminal, values)
            elif isinstance(terminal, LawFunction):
                self._networks[terminal] = UnknownLaw(terminal, values)
            else:
                self._leaves[terminal] = values.requires_grad_()
        self._taps = Taps({terminal: terminal.jets for terminal in self._networks})
        self.constants = {**self._leaves, **self._taps.constants}

    def gradients(self, number: Tensor) -> list[np.ndarray]:
        """Return this rank's gradients of a number that kernels have made of the stand-ins."""
        found = {
            each: torch.zeros(array_of(each).size, dtype=torch.float64) for each in self._terminals
        }
        if self._leaves and number.requires_grad:
            slopes = gradients_of(number, list(self._leaves.values()))
            found |= {each: own.to(HOST) for each, own in zip(self._leaves, slopes, strict=True)}
        for tap, by_axes in self._taps.slopes(number.reshape(1, 1, 1)):
            network = self._networks[tap.terminal]
            weights = {axes: own.flatten(0, 1) for axes, own in by_axes.items()}
            own = network.contracted(0 * network.guess, tap.x.flatten(0, 1), weights)[0]
            units = network.units if isinstance(network, UnknownLaw) else 1
            found[tap.terminal] += (own / units).to(HOST)
        return [to_numpy(own).reshape(array_of(each).shape) for each, own in found.items()]
