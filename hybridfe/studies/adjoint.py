"""The gradient of a combination of goals by all inputs, from one adjoint solve.

Let R(u, p; v) = 0 be the equations, K = ∂R/∂u, and J(u, p) the combination. The adjoint z solves
Kᵀ z = ∂J/∂u, and then dJ/dp = ∂J/∂p − ∂R/∂p (z) + (∂J/∂u − Kᵀ z) · ∂g/∂p, where g holds the
Dirichlet values. torch takes the first two terms through the kernels. For the last, g is fitted
again with each entry of an input moved a little, which needs no solve.

If no condition fixes the level of u, a pin holds it, and a mean M(u, p) then sets the pin's value.
So J − c M takes the place of J, with the factor c for which the pin's value has no effect on it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from hybridfe.fe.nodal import nodal_data
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.tasks import Budget
from hybridfe.hp.analyses.fitting.sensitivities import DIFFERENCE
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.blocks import Block
from hybridfe.hp.discrete.dirichlet import DirichletData, dirichlet_data
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved, linearizer_on
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.estimators.estimate import ROUNDING, Needs
from hybridfe.hp.estimators.goals.residuals import state_of
from hybridfe.hp.estimators.hidden import FINER
from hybridfe.hp.linalg.system import on_leaves
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.autograd import gradients_of
from hybridfe.runtime.parallel import added, gathered, largest, summed, to_numpy, together
from hybridfe.studies.inputs import Inputs, Tape, array_of
from hybridfe.studies.outputs import Outputs, Term, jets_of

# A coarse gradient moves the Dirichlet values this many times as far as a rich one, so that their
# difference shows the error of that step too.
LONGER_STEP = 2


def present_data(discrete: Discretization) -> DirichletData:
    """Return the Dirichlet data for the values that the inputs have now. Collective."""
    compiled = discrete.problem.compiled
    compiled = replace(compiled, data=nodal_data(compiled.boundary, compiled.space))
    return dirichlet_data(
        compiled, discrete.problem.survey.with_values_of(compiled), discrete.space
    )


def _with_finer_rule(block: Block) -> Block:
    """Return a block with more points, if its data vary."""
    return block.with_points(ceil(FINER * block.element.rule.count)) if block.varies else block


def _next_to(discrete: Discretization, memory: float) -> HpSpace:
    """Return the space of one degree more, or of one less if that lacks `memory`. Collective."""
    space = discrete.space
    budget = Budget(discrete.problem, Pricing(inf, needs=Needs(adjoints=1)), inf, memory)
    higher = replace(space, degrees=space.degrees + 1)
    if budget.allows(budget.task(higher, ROUNDING)):
        return higher
    needs_two = space.has_powers | discrete.problem.compiled.pressures.any()
    return replace(space, degrees=np.maximum(space.degrees - 1, 1 + needs_two))


@dataclass(frozen=True)
class Evaluation:
    """The goals of one solution. Its methods are collective, and need the inputs set as they were.

    Attributes:
        is_rich: Whether `solved` holds the solution in the rich space, and not in the coarse one.
            The coarse one's gradients show the error of the rich one's, so they take a finer rule.
        trials: The mapping from which the goals read the inputs, which is empty between gradients.
    """

    solved: Solved
    is_rich: bool
    outputs: Outputs
    inputs: Inputs
    trials: dict[Any, Any]

    @cached_property
    def _centred(self) -> Solved:
        solved = self.solved
        return solved.with_coefficients(self.outputs.centred(solved.coefficients, solved.lift))

    @cached_property
    def _terms(self) -> Mapping[str, list[Term]]:
        return self.outputs.terms_for(self._centred)

    @cached_property
    def _graph(self) -> tuple[list[Tensor], dict[str, list[Tensor]]]:
        """The coefficients, and the terms' jets as torch functions of them, for all gradients."""
        terms = self._terms
        coefficients = [own.detach().requires_grad_() for own in self._centred.coefficients]
        with together(self.solved.discrete.comm), torch.enable_grad():
            return coefficients, jets_of(terms, coefficients, self.solved.lift)

    @cached_property
    def values(self) -> np.ndarray:
        """All goals, as one vector."""
        comm = self.solved.discrete.comm
        jets = {name: [each.detach() for each in own] for name, own in self._graph[1].items()}
        with together(comm):
            own = self.outputs.values_at(self._terms, jets)
        return to_numpy(summed(comm, own))

    @cached_property
    def operator(self) -> Operator:
        """The operator K at the solution. Newton's last one is that of the iterate before."""
        solved = self.solved
        if solved.discrete.problem.compiled.linear:
            return solved.operator
        settings = SolverSettings(reusable=True)
        linearizer = linearizer_on(solved.discrete, settings)
        residual = linearizer.residual(linearizer.states_of(solved.coefficients))
        return solved.discrete.operator(linearizer.equations(residual)[0], settings)

    def neighbours(self, memory: float) -> Iterator["Evaluation"]:
        """Yield the coarse and the rich evaluation on a space whose degrees differ by one."""
        own = self.solved.discrete
        discrete = Discretization(own.problem, _next_to(own, memory), own.offset)
        discrete = discrete.with_data(present_data(discrete))
        outputs = self.outputs.on(discrete)
        start = self.solved.function()
        for is_rich in False, True:
            linearizer = linearizer_on(discrete, SolverSettings(reusable=True, is_rich=is_rich))
            yield Evaluation(
                continuation.solve(linearizer, start, ROUNDING, last_resort=True),
                is_rich,
                outputs,
                self.inputs,
                self.trials,
            )

    def _loads(self, number: Tensor) -> list[Tensor]:
        """Return the derivative of a number by the coefficients of the `_graph`."""
        coefficients = self._graph[0]
        with together(self.solved.discrete.comm):
            if not (number.requires_grad and coefficients):
                return [torch.zeros_like(own) for own in coefficients]
            return gradients_of(number, coefficients)

    def _adjoints(self, loads: list[Tensor]) -> list[Tensor]:
        columns = [load[..., None] for load in loads]
        solutions = self.operator.solve(columns, adjoint=True, is_rich=self.is_rich)
        return [own[..., 0] for own in solutions]

    def _combined(self, cotangent: np.ndarray) -> Tensor:
        """Return this rank's share of a combination J of the goals, or of J − c M."""
        compiled = self.solved.discrete.problem.compiled
        coefficients, jets = self._graph
        moments = self.outputs.moments
        with together(compiled.comm):
            values = self.outputs.values_at(self._terms, jets)
            total = values @ values.new_tensor(cotangent)
            if moments is None:
                return total
            means = moments.values(moments.terms, coefficients, self.solved.lift)[1:]
        factors = np.zeros(compiled.components)
        of_goals, of_means = self._by_pins(total), self._by_pins(means.sum())
        np.divide(of_goals, of_means, out=factors, where=compiled.floats)
        return total - means @ means.new_tensor(factors)

    def _by_pins(self, number: Tensor) -> np.ndarray:
        """Return the derivative of the ranks' sum of a number by each component's pinned value."""
        discrete = self.solved.discrete
        compiled = discrete.problem.compiled
        loads = self._loads(number)
        if compiled.keeps_mean:
            reactions = self._reactions(loads, self._adjoints(loads))
            return np.array([self._work(reactions, 1.0 * discrete.data.fixed)])
        # The pin then only shifts the solution, which is each leaf's first coefficient.
        shares = (to_numpy(load[:, 0].sum(dim=0)) for load in loads)
        return added(compiled.comm, sum(shares, np.zeros(compiled.components)))

    def gradients(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """Return the gradient by each input of the goals, weighted with a `cotangent`."""
        solved = self.solved
        discrete = solved.discrete
        compiled = discrete.problem.compiled
        tape = Tape(self.inputs, compiled.device)
        self.trials.update(tape.constants)
        try:
            with torch.enable_grad():
                total = self._combined(cotangent)
                loads = self._loads(total)
                adjoints = self._adjoints(loads)
                with together(discrete.comm):
                    gradients = tape.gradients(total - self._residual(tape, adjoints))
        finally:
            self.trials.clear()
        self._add_dirichlet(gradients, loads, adjoints)
        return self.inputs.summed(gradients)

    def _residual(self, tape: Tape, adjoints: list[Tensor]) -> Tensor | float:
        """Return this rank's share of R(u; z), for the terms of the form that hold an input."""
        solved = self.solved
        compiled = solved.discrete.problem.compiled
        varied = [e for e in compiled.residual if any(map(e.kernel.reads, self.inputs.terminals))]
        total: Tensor | float = 0.0
        for block, u, z in zip(solved.discrete.blocks, solved.coefficients, adjoints, strict=True):
            if integrals := co.integrals_on(varied, block.sample.batch):
                block = block if self.is_rich else _with_finer_rule(block)
                reader = Reader(block.sample.batch, state_of(solved, block, u).mT, tape.constants)
                tests = (
                    block.jets(z) * (block.element.weights * block.sample.measure)[:, None, None]
                )
                for (stream, component), flux in co.tangent_of(integrals, reader).items():
                    total = total + compiled.sign * (flux * tests[:, stream, component]).sum()
        return total

    def _add_dirichlet(
        self, gradients: list[np.ndarray], loads: list[Tensor], adjoints: list[Tensor]
    ) -> None:
        """Add what the inputs do through the Dirichlet values to this rank's gradients."""
        discrete = self.solved.discrete
        kernels = [e.kernel for e in discrete.problem.compiled.boundary.conditions if e.kernel]
        pairs = zip(self.inputs.terminals, gradients, strict=True)
        if not (held := [pair for pair in pairs if any(k.reads(pair[0]) for k in kernels)]):
            return
        reactions = self._reactions(loads, adjoints)
        for terminal, gradient in held:
            for entry, change in self._data_slopes(terminal):
                work = self._work(reactions, change)
                if entry is not None:
                    gradient.flat[entry] += work

    def _reactions(self, loads: list[Tensor], adjoints: list[Tensor]) -> list[np.ndarray]:
        """Return ∂J/∂u − Kᵀ z on each block."""
        parts = self.solved.discrete.blocks, self.operator.equations, loads, adjoints
        return [
            to_numpy(load - block.images(each.tangent.permute(0, 2, 1, 4, 3, 5), z))
            for block, each, load, z in zip(*parts, strict=True)
        ]

    def _work(self, reactions: list[np.ndarray], change: np.ndarray) -> float:
        """Return the change of J, given its `_reactions`, with a change of the Dirichlet data."""
        discrete = self.solved.discrete
        work = 0.0
        for block, reaction in zip(discrete.blocks, reactions, strict=True):
            local = on_leaves(change, block.numbers, block.basis.dim)
            work += float((reaction[:, : local.shape[1]] * local).sum())
        return float(discrete.comm.allreduce(work))

    def _data_slopes(self, terminal: Any) -> Iterator[tuple[int | None, np.ndarray]]:
        """Yield the derivative of the Dirichlet data by each entry of an input that may move them.

        The entry's index comes with it on one rank, and None on the others.
        """
        discrete = self.solved.discrete
        comm = discrete.comm
        array = array_of(terminal)
        size = largest(comm, np.abs(array)) or 1.0
        step = DIFFERENCE * size * (1 if self.is_rich else LONGER_STEP)
        names = np.arange(array.size)
        entries = names
        owned = array.size * (comm.rank == 0)
        if isinstance(terminal, fem.Function):
            dofs = terminal.function_space.dofmap
            nodes = dofs.index_map.local_to_global(names[: array.size // dofs.bs].astype(np.int32))
            names = (dofs.bs * nodes[:, None] + np.arange(dofs.bs)).ravel()
            cells = np.flatnonzero(discrete.problem.compiled.boundary.held.any(axis=1))
            entries = np.unique(
                gathered(comm, names.reshape(-1, dofs.bs)[dofs.list[cells]].ravel())
            )
            owned = dofs.bs * dofs.index_map.size_local
        for name in entries:
            own = np.flatnonzero(names == name)
            before = array.flat[own]
            data = []
            for sign in 1, -1:
                array.flat[own] = before + sign * step
                found = present_data(discrete)
                data.append(found.fixed * (found.rich if self.is_rich else found.coarse))
            array.flat[own] = before
            entry = next((int(index) for index in own if index < owned), None)
            yield entry, (data[0] - data[1]) / (2 * step)
