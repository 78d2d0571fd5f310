"""`fit_surrogate`, which adapts one space, and then runs rounds of samples."""

import time
import warnings
from math import inf
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from hybridfe.arguments import check_numbers
from hybridfe.driver import progress_bar, running_clock
from hybridfe.runtime.errors import ConvergenceWarning, InputError
from hybridfe.runtime.limits import Reason, has_stalled
from hybridfe.studies.response import Response
from hybridfe.studies.surrogates.rounds import Rounds, Tested
from hybridfe.studies.surrogates.sampler import Sampler
from hybridfe.surrogate import Surrogate

# The space gets this share of each tolerance, and of the time at most.
SPACE_SHARE = 0.4
# The default tolerance of the field is this many times that of the goals, unless the equations are
# linear and hold no motion.
LOOSER_FIELD = 10.0
# The first fit has so many samples for each input.
FIRST_SAMPLES = 4
# The fit has stalled if `PATIENT_ROUNDS` cut its error by less than the factor `LEAST_GAIN`.
PATIENT_ROUNDS = 4
LEAST_GAIN = 1.3


def fit_surrogate(
    response: Response,
    ranges: ArrayLike,
    *,
    tol: float = 1e-3,
    field_tol: float | None = None,
    seed: int = 0,
    max_time: float | None = 600.0,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Surrogate:
    """Fit a quick stand-in for a response, with samples until its errors meet `tol`. Collective.

    The errors are the largest on samples that the fit has not seen, and include those of the
    discretization. A fit that ends above a tolerance gives a `ConvergenceWarning`, and returns the
    best surrogate that it has tested.

    Args:
        response: A response whose inputs are `fem.Constant`s. It is not changed, and its own `tol`
            and space play no part.
        ranges: The lowest and the highest value of each number among the inputs. A positive range
            that spans a factor of 10 or more is sampled by its logarithm.
        tol: The relative error that each goal may have.
        field_tol: The relative error that the whole field may have, in the energy norm. By default
            it is `tol`; or ten times that if the problem is nonlinear or has a motion.
        seed: The seed of the samples and the networks.
        max_time: Seconds for the fit; None for no limit. One round of samples is always tested.
        checkpoint: A file that the samples are saved to after each round, and resumed from.
        progress: Whether to show a progress bar on rank 0; by default only on a terminal.

    Returns:
        The `Surrogate`.

    Raises:
        InputError: If an argument is invalid, or the response fails somewhere within the ranges.

    Example:
        The solution of −k u'' = 1 has the mean 1 / (12 k).

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
        >>> u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
        >>> problem = hf.Problem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
        >>> response = hf.Response(problem, inputs=[k], goals={"mean": hf.Integral()})
        >>> model = hf.fit_surrogate(response, ranges=[(0.1, 10)])
        >>> (12 * model([[0.5], [4.0]])["mean"]).numpy().round(6).tolist()
        [2.0, 0.25]
    """
    if not isinstance(response, Response) or response._ranks.size > 1:
        raise InputError("fit_surrogate needs an hf.Response, and one without comm=")
    check_numbers(tol, seed, max_time=max_time, field_tol=field_tol)
    fit, best, reason = run_rounds(
        response, ranges, tol, field_tol, seed, max_time, checkpoint, progress
    )
    surrogate = fit.surrogate(best, reason)
    if not surrogate.converged and tol > 0:
        missed = {"tol": best.errors.max() > tol, "field_tol": best.field_error > fit.field_tol}
        names = " and ".join(name for name, is_missed in missed.items() if is_missed)
        cure = "narrow the ranges" if reason == "stalled" else "raise max_time"
        text = f"the surrogate misses {names}: {cure}, or raise {names}.\n"
        warnings.warn(text + str(surrogate), ConvergenceWarning, stacklevel=2)
    return surrogate


def run_rounds(
    response: Response,
    ranges: ArrayLike,
    tol: float,
    field_tol: float | None = None,
    seed: int = 0,
    max_time: float | None = 600.0,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> tuple[Rounds, Tested, Reason]:
    """Return the rounds of a fit, the best of them, and the reason to stop. Collective."""
    started = time.perf_counter()
    sampler = Sampler(response, ranges, seed)
    comm = sampler.inputs.comm
    seconds = inf if max_time is None else max_time
    if field_tol is None:
        field_tol = tol if sampler.study.is_linear and not sampler.motion else LOOSER_FIELD * tol
    with (
        running_clock(comm, started, saves=checkpoint is not None) as clock,
        progress_bar(comm, progress, None) as bar,
    ):
        sampler.adapt(SPACE_SHARE * tol, SPACE_SHARE * field_tol, clock, SPACE_SHARE * seconds)
        fit = Rounds(sampler, tol, field_tol, clock, seconds)
        if checkpoint is not None and comm.bcast(Path(checkpoint).exists()):
            fit.resume(Path(checkpoint))
        else:
            fit.extend(FIRST_SAMPLES * (1 + len(sampler.ranges)), [])
        rounds: list[Tested] = []
        best = None
        reason: Reason | None = None
        while reason is None:
            rounds.append(fit.round(best))
            best = min(rounds, key=lambda each: each.excess)
            if checkpoint is not None:
                fit.save(Path(checkpoint))
            bar.set_postfix_str(
                f"{len(fit.samples.z)} solves, {best.excess:.2g} times the tolerance"
            )
            bar.update()
            if best.excess <= 1:
                reason = "converged"
            elif fit.is_late():
                reason = "interrupted" if clock.interrupted() else "time"
            elif has_stalled([each.excess for each in rounds], PATIENT_ROUNDS, LEAST_GAIN):
                reason = "stalled"
    assert best is not None
    return fit, best, reason
