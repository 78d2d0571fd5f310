"""Networks in a form, fitted to observations by Gauss–Newton with adjoint solves.

For the residual R(u, θ; v) = 0 and an observation u(x_i), let z_i solve ∂_u R(w; z_i) = w(x_i) for
all w. Then ∂u(x_i)/∂θ = −∂_θ R(z_i), which is a sum over the quadrature points of the network's
tangents. All z_i come from the factorization of the forward solve.

The problem is ill posed, so the fit on each space stops once its misfit is as small as the noise of
the data, or as the space's own error at their points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor
from torch.autograd import forward_ad

from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants, Reader
from hybridfe.forms.evaluated import Evaluated
from hybridfe.forms.integrals import Integral
from hybridfe.hp.adaptation.tasks import MISSED, UNFINISHED, Iterate, Kind, Task, too_singular
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.misfit import OWN_ERROR, Misfit, misfit_of
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.blocks import Block
from hybridfe.hp.discrete.discretization import Galerkin, galerkin_on
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.hierarchical import ROUNDING, estimate
from hybridfe.hp.linalg.direct import DirectSolver, direct_solver
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.cells import CellBatch
from hybridfe.optimizers.base import Linearization, Memory, Objective
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.runtime.errors import InputError, too_large
from hybridfe.runtime.hardware import MEMORY_TILE, tiles
from hybridfe.runtime.limits import Clock, has_stalled
from hybridfe.runtime.parallel import agreed, anywhere, summed, to_numpy, to_tensor

# The fit on a space that is not the last gets this share of the time that is left.
TIME_SHARE = 0.4
# It has stalled if so many steps lower the misfit by less than this factor.
PATIENT_STEPS = 10
LEAST_GAIN = 1.2
# The adjoints of a batch of observations take at most this many numbers. Their products with the
# network's tangents take so many bytes for each of those.
LARGEST_TILE = 8 * MEMORY_TILE
BYTES_FOR_AN_ADJOINT = 200
# The optimizer holds about this many copies of the Jacobian.
JACOBIAN_COPIES = 4


class _Late(Exception):
    """Ends a Jacobian for which there is no time left."""


@dataclass
class Forward(Objective):
    """The misfit as a function of the parameters. Every rank holds all of its rows.

    Attributes:
        start: Where Newton's method sets out from.
        tile: The numbers that the adjoints of one batch of observations may take.
        is_late: Tells whether the time is over. A Jacobian is then given up. Collective.
        latest: The parameters that were tried last, with their solution.
    """

    galerkin: Galerkin
    misfit: Misfit
    start: HpFunction | None
    tile: int = LARGEST_TILE
    is_late: Callable[[], bool] = bool
    latest: tuple[Tensor, Solved] | None = None
    solves: int = 0
    comm = MPI.COMM_SELF

    def _constants(self, parameters: Tensor) -> Constants:
        return self.galerkin.problem.compiled.unknowns.values(parameters)

    def solved(self, parameters: Tensor) -> Solved:
        parameters = agreed(self.galerkin.comm, parameters)
        if self.latest is None or not torch.equal(self.latest[0], parameters):
            self.latest = None  # frees its factors
            solved = continuation.solve(
                self.galerkin, self._constants(parameters), self.start, ROUNDING
            )
            self.latest = parameters, solved
            self.solves += 1
        return self.latest[1]

    def residual(self, parameters: Tensor) -> Tensor:
        try:
            return parameters.new_tensor(self.misfit(self.solved(parameters).function()))
        except InputError:  # the form is singular there, or overflows
            return parameters.new_full((self.misfit.size,), inf)

    def linearize(self, parameters: Tensor) -> Linearization:
        solved = self.solved(parameters)
        self.start = solved.function()
        residual = self.residual(parameters)
        galerkin = self.galerkin
        jacobian = parameters.new_zeros((len(residual), len(parameters)))
        inverse = self._transposed(solved).skeleton(rich=False)
        size = galerkin.comm.allreduce(sum(own.numel() for own in solved.coefficients), MPI.MAX)
        slopes = [self._slopes(block, parameters) for block in galerkin.blocks]
        for rows in tiles(len(residual), size, self.tile):
            if self.is_late():
                raise _Late
            loads = galerkin.sent(self.misfit.loads(galerkin, rows))
            adjoints = galerkin.brought_home(inverse.apply(loads), level=False)
            for block, own, adjoint in zip(galerkin.blocks, slopes, adjoints, strict=True):
                self._subtract(jacobian[rows], block, own, adjoint, parameters)
        return Linearization(self.squared(residual), residual, summed(galerkin.comm, jacobian))

    def _transposed(self, solved: Solved) -> DirectSolver:
        solver = solved.solver
        assert isinstance(solver, DirectSolver)
        if solver.system.symmetric:
            return solver
        swapped = [
            replace(e, tangent=e.tangent.permute(0, 2, 1, 4, 3, 5)) for e in solved.equations
        ]
        return direct_solver(
            self.galerkin.system(swapped), self.galerkin.check_cancelled, reusable=True
        )

    def _slopes(self, block: Block, parameters: Tensor) -> list[dict[int, Tensor]]:
        """For each unknown, the flux's derivatives by its entries, or by the streams of its jet."""
        compiled = self.galerkin.problem.compiled
        batch = block.sample.batch
        assert self.start is not None
        jets = self.start.local_jets(block.leaves, batch.local, element=batch.element)
        state = block.sample.to_physical(jets).mT
        constants = _evaluated(compiled.residual, self._constants(parameters), batch)
        slopes = []
        for unknown, own in compiled.unknowns.parts(parameters):
            found = {}
            for key, direction in unknown.directions(compiled.residual, own, batch):
                with forward_ad.dual_level():
                    reader = Reader(batch, state, {**constants, unknown.terminal: direction()})
                    flux = co.flux_of(compiled.residual, reader, compiled.components)
                    slope = forward_ad.unpack_dual(flux).tangent
                if slope is not None:
                    found[key] = compiled.sign * slope.mT[:, : block.streams]
            slopes.append(found)
        return slopes

    def _subtract(
        self,
        jacobian: Tensor,
        block: Block,
        slopes: list[dict[int, Tensor]],
        adjoints: Tensor,
        parameters: Tensor,
    ) -> None:
        """One block's share of ∂_θ R(z), for adjoints (leaves, functions, components, rows)."""
        unknowns = self.galerkin.problem.compiled.unknowns
        parts = zip(
            unknowns.parts(parameters), slopes, jacobian.split(unknowns.sizes, 1), strict=True
        )
        for (unknown, own), found, columns in parts:
            weights = {key: _weights(block, slope, adjoints) for key, slope in found.items()}
            if weights:
                columns -= unknown.contracted(own, block.sample.batch.x, weights)


def _evaluated(integrals: list[Integral], constants: Constants, batch: CellBatch) -> Constants:
    """With all networks' jets at hand: a module's gradient is a dual too, and duals do not nest."""
    terminals = {entry.terminal for each in integrals for entry in each.kernel.inputs}
    found = dict(constants)
    for terminal in terminals:
        if isinstance(terminal, Evaluated):
            jets = constants.get(terminal, terminal.jets)(batch)
            found[terminal] = lambda _, jets=jets: jets
    return found


def _weights(block: Block, slope: Tensor, adjoints: Tensor) -> Tensor:
    """A flux times each adjoint's jet and the quadrature weight, (leaves, points, rows)."""
    local = block.sample.to_local(slope) * block.element.weights
    leaves, functions, components, _ = adjoints.shape
    table = block.element.jets[: block.streams]
    tested = torch.einsum("csmq,sqn->cqnm", local, table).reshape(
        leaves, -1, functions * components
    )
    return tested @ adjoints.flatten(1, 2)


@dataclass(frozen=True)
class FieldFit(Kind):
    """For a problem with fields among its unknowns.

    Attributes:
        resumes: Whether a checkpoint will replace the first solution, which then needs no fit.
    """

    clock: Clock
    max_time: float
    max_memory: float
    resumes: bool
    bonus = inf

    def _is_late(self) -> bool:
        return self.clock.elapsed() > self.max_time

    def solve(
        self,
        problem: HpProblem,
        task: Task,
        previous: Iterate | None,
        tol: float,
        watch: Watch[Iterate],
    ) -> Iterate:
        compiled = problem.compiled
        start = None if previous is None else previous.function
        galerkin = galerkin_on(problem, task.space, None, start, lambda: None)
        misfit = misfit_of(compiled)
        needed = 8 * JACOBIAN_COPIES * misfit.size * compiled.unknowns.size
        if needed > self.max_memory:
            what = f"{misfit.size} observations of {compiled.unknowns.size} parameters"
            raise too_large(what, needed, self.max_memory, "a smaller network, fewer observations")
        tile = int(min(LARGEST_TILE, self.max_memory / BYTES_FOR_AN_ADJOINT))
        forward = Forward(replace(galerkin, reusable=True), misfit, start, tile, self._is_late)
        given = np.zeros(compiled.unknowns.size) if previous is None else previous.parameters
        parameters = to_tensor(given, compiled.device)
        solved = forward.solved(parameters)
        watch.check()
        is_last = estimate(solved, solved.rich).total <= tol
        now = self.clock.elapsed()
        share_ends = now + TIME_SHARE * (self.max_time - now)
        optimizer = LevenbergMarquardt()
        memory: Memory = {}
        norms = []
        exhausted = self.resumes and previous is None
        while True:
            solved = forward.solved(parameters)
            residual = misfit(solved.function())
            own_error = np.linalg.norm(misfit(solved.function(solved.rich)) - residual)
            norms.append(float(np.linalg.norm(residual)))
            aim = max(misfit.noise, OWN_ERROR * own_error * (not is_last), tol * misfit.spread)
            deadline = self.max_time if is_last else share_ends
            over = self.clock.elapsed() > deadline or self.clock.interrupted()
            enough = norms[-1] <= aim or has_stalled(norms, PATIENT_STEPS, LEAST_GAIN)
            enough = anywhere(compiled.comm, enough or exhausted)
            if over or enough:
                estimated = estimate(solved, solved.rich)
                if is_last or estimated.total > tol:
                    break
                is_last = True  # the fit has made this space good enough
                continue
            try:
                update = optimizer.step(forward, parameters, memory, np.random.default_rng(0))
            except _Late:
                continue
            parameters = update.parameters
            memory = update.memory
            exhausted = update.done
        doubt = too_singular(task.space, estimated)
        if is_last and not enough:
            doubt = UNFINISHED
        elif is_last and max(aim, misfit.tolerated) < norms[-1]:
            doubt = MISSED
        return Iterate(
            function=solved.function(),
            estimate=estimated,
            parameters=to_numpy(parameters),
            unknowns=galerkin.unknowns,
            doubt=doubt,
            solves=4 * forward.solves,
        )
