"""Handing the equations of the blocks to the ranks that solve them, and taking solutions back."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.discrete.blocks import Block, BlockEquations, hosted
from hybridfe.hp.discrete.couplings import couplings_of
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg.balance import Balance, Work, even_targets, line_order
from hybridfe.hp.linalg.scaling import field_scales
from hybridfe.hp.linalg.system import Batch, Functions, System
from hybridfe.hp.linalg.work import batch_seconds, leaf_seconds
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.parallel import anywhere, to_tensor


class Distribution:
    """A distribution says which rank solves for which leaves. Its methods are collective.

    Args:
        offset: The constant in each component that the equations take off the solution.
        matrix_free: Whether the solver applies the leaves' matrices without assembling them.
    """

    def __init__(
        self,
        problem: HpProblem,
        space: HpSpace,
        blocks: list[Block],
        functions: Functions,
        offset: np.ndarray,
        matrix_free: bool,
    ) -> None:
        self._compiled = compiled = problem.compiled
        self._space = space
        self._all = blocks
        # A block with a host adds its equations to those of the host, and comes after all others.
        self._guests = [block for block in blocks if block.host is not None]
        self._blocks = blocks = blocks[: len(blocks) - len(self._guests)]
        self._offset = offset
        self._matrix_free = matrix_free
        comm = compiled.comm
        targets = None
        self._colours = problem.survey.colours_in(space.mesh)
        # Guests and colours cannot move to other ranks.
        if comm.size > 1 and not (compiled.has_weak_conditions or problem.survey.colours.any()):
            order = line_order(space.mesh.shared_vertices, space.mesh.vertices)
            targets = even_targets(comm, [self._work(block, order) for block in blocks])
        numbers = [block.numbers for block in blocks]
        if targets is None and space.mesh.is_periodic:  # the move also joins periodic images
            targets = [np.full(len(own), comm.rank) for own in numbers]
        self._balance = Balance(functions, space.shared, numbers, targets, compiled.device)

    def _work(self, block: Block, order: np.ndarray) -> Work:
        """Return the predicted work of solving on a block, by which the ranks are balanced."""
        direct = not self._matrix_free
        return Work(
            order=order[block.leaves],
            basis=block.basis,
            leaf=leaf_seconds(block.basis, self._compiled.components, block.varies, direct),
            tables=0.0 if direct else batch_seconds(block.basis, direct),
        )

    def system(self, equations: list[BlockEquations]) -> System:
        """Return the part of the equations that this rank is to solve."""
        compiled = self._compiled
        pairs = zip(equations, self._blocks, strict=False)
        batches = self._balance.spread([each.on(block, self._matrix_free) for each, block in pairs])
        if self._colours.any():
            own = (self._colours[block.leaves] for block in self._blocks)
            batches = [replace(b, colours=each) for b, each in zip(batches, own, strict=True)]
        if self._guests:
            batches = self._with_guests(batches, equations)
        negative = ((each.tangent[:, 0, 0].diagonal(0, 1, 2) < 0).any() for each in equations)
        symmetric = not anywhere(compiled.comm, not all(e.is_symmetric for e in equations))
        scales = None
        if (roles := compiled.roles) is not None:
            sizes = couplings_of(compiled, self._all, equations).sizes
            scales = field_scales(sizes, roles.fields, roles.pressures, symmetric)
        return System(
            dim=self._space.mesh.dim,
            functions=self._balance.functions,
            shared=self._balance.shared,
            batches=batches,
            symmetric=symmetric,
            options=compiled.problem.petsc_options,
            device=compiled.device,
            may_resonate=compiled.linear and anywhere(compiled.comm, any(map(bool, negative))),
            scales=scales,
            is_pinned=bool((compiled.balanced & compiled.pressures).any()),
        )

    def _with_guests(self, batches: list[Batch], equations: list[BlockEquations]) -> list[Batch]:
        """Return the batches with the matrices and the loads of their weak conditions."""
        loads = hosted(self._all, [each.load for each in equations])
        batches = [replace(each, load=load) for each, load in zip(batches, loads, strict=True)]
        for guest, each in zip(self._guests, equations[len(batches) :], strict=True):
            assert guest.host is not None
            number, rows = guest.host
            pairs = list(product(range(guest.streams), range(guest.streams)))
            matrices = guest.element.matrices(guest.sample.local_tangent(each.tangent), pairs)
            sides = [*batches[number].sides, (rows, matrices)]
            batches[number] = replace(batches[number], sides=sides)
        return batches

    def send(self, loads: list[Tensor]) -> list[Tensor]:
        """Return the loads of the solver's batches, given those of the blocks."""
        return self._balance.send(hosted(self._all, loads))

    def collect(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Return the coefficients on the blocks, given those on the solver's batches."""
        own = self._balance.collect(coefficients)
        hosts = (guest.host for guest in self._guests if guest.host is not None)
        return own + [own[number][to_tensor(rows, own[number].device)] for number, rows in hosts]

    def collect_solution(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Collect a solution of the problem's own equations, and add the offset back."""
        collected = self.collect(coefficients)
        if not self._offset.any():
            return collected
        offset = to_tensor(self._offset, self._compiled.device)
        return [torch.cat([own[:, :1] + offset, own[:, 1:]], dim=1) for own in collected]
