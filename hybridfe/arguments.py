"""The checks of the arguments of `solve`."""

from numbers import Integral, Real
from typing import Any

import torch

from hybridfe.forms.goals import Goal, checked_goals
from hybridfe.forms.problem import BaseProblem, EigenProblem
from hybridfe.models.network import Network
from hybridfe.neural.measurements.weak import Tests
from hybridfe.neural.training.choice import Features
from hybridfe.optimizers.base import Optimizer
from hybridfe.runtime.errors import InputError


def check_problems(given: Any) -> list[Any]:
    """Return one problem, or the experiments that share some unknowns, as a list."""
    if not isinstance(given, list | tuple):
        return [given]
    if not given or not all(isinstance(each, BaseProblem) and each.unknowns for each in given):
        raise InputError(
            "a list of problems holds the experiments of one fit, so each must be a problem with "
            "observations and unknowns. For load cases, give one Problem a list of loads"
        )
    return list(given)


def check_choices(
    problem: Any, model: Any, tests: Any, optimizer: Any, hybrid: Any, keep: Any
) -> None:
    """Refuse arguments of `solve` that have the wrong type or are not among their choices."""
    models = Network | Features | torch.nn.Module | None
    for name, value, kind, wanted in (
        ("problem", problem, BaseProblem, "an hf.Problem, NonlinearProblem or EigenProblem"),
        ("model", model, models, "an hf.Network, hf.Features or torch.nn.Module"),
        ("tests", tests, Tests | None, "an object such as hf.DualNorm()"),
        ("optimizer", optimizer, Optimizer | None, "an object such as hf.LevenbergMarquardt()"),
    ):
        _require(isinstance(value, kind), name, value, wanted)
    modes = True, False, "lagged", "alternating"
    _require(hybrid in modes, "hybrid", hybrid, "True, False, 'lagged' or 'alternating'")
    _require(keep in ("best", "last"), "keep", keep, "'best' or 'last'")
    if tests is not None and tests.degree is not None:
        degree = problem.space.ufl_element().embedded_superdegree
        wanted = f"above {degree}, that of the space"
        _require(tests.degree > degree, "the degree of the tests", tests.degree, wanted)


def check_numbers(tol: Any, seed: Any, **limits: Any) -> None:
    """Refuse a tolerance, a seed or a limit that is negative or is not a number."""
    _require(isinstance(tol, Real) and float(tol) >= 0, "tol", tol, "a number >= 0")
    _require(isinstance(seed, Integral) and int(seed) >= 0, "seed", seed, "an integer >= 0")
    for name, limit in limits.items():
        holds = limit is None or (isinstance(limit, Real) and float(limit) >= 0)
        _require(holds, name, limit, "a number >= 0, or None")


def _require(holds: bool, name: str, value: object, wanted: str) -> None:
    if not holds:
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def check_goals(goals: Any, problem: BaseProblem) -> dict[str, Goal]:
    """Return the goals of a problem, and refuse those that its kind cannot have.

    The "values" of an `EigenProblem` are no such goals, and give an empty dict.
    """
    if goals is None:
        return {}
    if isinstance(problem, EigenProblem):
        is_values = isinstance(goals, str) and goals == "values"
        _require(is_values, "the goals of an EigenProblem", goals, "'values', or None")
        return {}
    checked = checked_goals(goals)
    if checked and problem.observations:
        raise InputError(
            "a problem with observations takes no goals: put the fitted values into a second "
            "problem, and ask that one"
        )
    return checked
