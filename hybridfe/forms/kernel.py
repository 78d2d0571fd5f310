"""UFL expressions as *kernels*: straight-line code that runs pointwise on torch tensors.

DOLFINx compiles a kernel for one set of reference points and for FE functions. We need graded
rules, scattered points and a network in the place of the unknown, so we interpret UFL instead.
An expression that is linear in its arguments becomes one coefficient for each *slot*: a
derivative and a component of the test function, of the trial function, or of both.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor


class Input(NamedTuple):
    """One component of a terminal, differentiated along `axes`."""

    terminal: Any
    component: int
    axes: tuple[int, ...]


type Node = int | float  # the index of an instruction, or a number known in advance
type Slots = tuple[tuple[int, int, tuple[int, ...]], ...]  # (argument, component, axes), sorted
type Linear = dict[Slots, Node]

# The terminal of an `Input` that reads the solution.
UNKNOWN = "unknown"

ARITHMETIC = (operator.add, operator.mul, operator.truediv, operator.pow)  # take plain numbers

type Instruction = tuple[Any, tuple[Node, ...]]  # an input or an operation, and its operands


@dataclass(frozen=True, eq=False)
class Kernel:
    """A UFL expression compiled to a list of instructions.

    Attributes:
        shape: The UFL shape of the expression.
        code: The instructions, in the order in which they run.
        outputs: For each component of the expression, the coefficient of each slot.
        switches: The conditions in the expression that do not depend on the unknown.
        is_complex: Whether each component has two `outputs`: its real and its imaginary part.
    """

    shape: tuple[int, ...]
    code: list[Instruction]
    outputs: list[Linear]
    switches: list[Node]
    is_complex: bool = False

    @cached_property
    def inputs(self) -> list[Input]:
        return [step for step, _ in self.code if isinstance(step, Input)]

    @cached_property
    def slots(self) -> set[tuple[int, int, tuple[int, ...]]]:
        """The slots that occur in the outputs, each as (argument, component, axes)."""
        return {slot for output in self.outputs for slots in output for slot in slots}

    @cached_property
    def _spent(self) -> list[list[int]]:
        """The nodes that each instruction is the last to read, and whose values it may free."""
        last = {n: at for at, (_, nodes) in enumerate(self.code) for n in nodes if type(n) is int}
        results = [*self.switches, *(node for output in self.outputs for node in output.values())]
        spent: list[list[int]] = [[] for _ in self.code]
        for node in last.keys() - {node for node in results if type(node) is int}:
            spent[last[node]].append(node)
        return spent

    def reads(self, terminal: Any) -> bool:
        """Tell whether a terminal is among the inputs."""
        return any(each.terminal is terminal for each in self.inputs)

    def nodes_of(self, is_source: Callable[[Any], bool]) -> set[int]:
        """Return the nodes whose values depend on a terminal that `is_source` accepts."""
        found: set[int] = set()
        for node, (step, operands) in enumerate(self.code):
            inherits = any(type(each) is int and each in found for each in operands)
            if inherits or (isinstance(step, Input) and is_source(step.terminal)):
                found.add(node)
        return found

    def run(self, read: Callable[[Input], Any], like: Tensor) -> list[dict[Slots, Tensor]]:
        """Return the outputs for the inputs that `read` gives. They broadcast against the points.

        Plain numbers take the type and the device of the tensor `like`.
        """
        value = self._execute(read, like)
        return [{slots: value(node) for slots, node in output.items()} for output in self.outputs]

    def branches(self, read: Callable[[Input], Any], like: Tensor) -> list[Tensor]:
        """Return which way each conditional, min, max and abs goes. Data may jump at a change."""
        return list(map(self._execute(read, like), self.switches))

    def _execute(self, read: Callable[[Input], Any], like: Tensor) -> Callable[[Node], Tensor]:
        """Run all instructions, and return a function that looks up a node's value."""
        values: list[Any] = []

        def value(node: Node) -> Tensor:
            return like.new_full((), node) if isinstance(node, float) else values[node]

        for (step, operands), spent in zip(self.code, self._spent, strict=True):
            if isinstance(step, Input):
                values.append(read(step))
            elif step in ARITHMETIC:
                values.append(step(*(n if isinstance(n, float) else values[n] for n in operands)))
            else:
                values.append(step(*map(value, operands)))
            for node in spent:  # a hyperelastic tangent has thousands, which would fill gigabytes
                values[node] = None
        return value
