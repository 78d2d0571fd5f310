"""Checkpoints: the state of either method as plain data, and back.

A checkpoint knows its problem by the fingerprint of its data, by some counts, and by a few numbers
of the first solution. The last differ a little between machines and partitions.
"""

from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.adaptation.loop import AdaptiveState, Pace
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.io import archive, goals, hp, legacy
from hybridfe.io.fingerprint import fingerprint, guess_fingerprint, same_problem
from hybridfe.io.models import rebuild_model
from hybridfe.mesh.sharing import places_among_all
from hybridfe.models.network import Network
from hybridfe.neural.training.check import Candidate
from hybridfe.neural.training.layer_fit import LayerProgress
from hybridfe.neural.training.state import FitState
from hybridfe.results.report import Step
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import to_numpy, to_tensor, together

# The relative tolerance within which the identifying numbers of the same problem agree.
SAME = 1e-6
# The looser tolerances for the norm, the estimate and the signed sum of an iterative solution.
ITERATED_SAME = (0.05, 0.3, 1e-3)
# An offset on the first estimate, since an estimate near zero is mostly rounding.
ESTIMATE_OFFSET = 1e-3


class Identity(NamedTuple):
    """The `numbers` that identify a problem, of which the last three describe its first solution.

    Attributes:
        iterated: Whether the iterative solver found that solution.
        hurried: Whether that solution depends on the time there was, so that it identifies nothing.
    """

    numbers: list[float]
    iterated: bool = False
    hurried: bool = False


class Method(NamedTuple):
    """The arguments of `solve` that a checkpoint must share, beside its `Options`.

    Attributes:
        is_default: Whether the solver has chosen the `model`, and not the user.
        goals: The names of the goals.
    """

    model: Any
    is_default: bool
    tests: Any
    optimizer: Any
    goals: list[str]


@dataclass(frozen=True)
class Checkpoint:
    """The checkpoint file of one solve. Its methods are collective.

    Attributes:
        method: A text that names the model, the tests and the optimizer.
        model: The user's model, which brings the code that a file cannot hold.
    """

    path: Path
    compiled: CompiledProblem
    options: Options
    method: str
    model: Any

    @cached_property
    def content(self) -> dict[str, Any]:
        """The file's content when the solve began, which is empty if there was no file."""
        comm = self.compiled.comm
        if not comm.bcast(self.path.exists()):
            return {}
        with together(comm), archive.checked(self.path):
            return legacy.upgraded_checkpoint(archive.read(self.path, "checkpoint"))

    @cached_property
    def _data(self) -> np.ndarray:
        return fingerprint(self.compiled)

    @cached_property
    def _guess(self) -> np.ndarray:
        return guess_fingerprint(self.compiled)

    @property
    def knows_edges(self) -> bool:
        """Whether a network gets a solid's edges as inputs, which it did not up to version 8."""
        return bool(self.content.get("edges", not self.content))

    @property
    def holds_hp_solver(self) -> bool:
        return "iterates" in self.content

    def identity(self, method: Any, first: AdaptiveState | FitState) -> Identity:
        """Return the numbers that identify the problem, given the first state of a method."""
        compiled = self.compiled
        options = self.options
        given = [compiled.cells.total, compiled.space.halo.total, options.seed, options.tol]
        if isinstance(first, FitState):
            found = first.best.norm, first.best.within + ESTIMATE_OFFSET, method.start.peak
            return Identity([*given, *found])
        if compiled.unknowns.has_fields:  # how far their first fit gets depends on the clock
            guess = to_numpy(torch.cat([each.guess for each in compiled.unknowns.members]))
            return Identity([*given, len(guess), np.abs(guess).sum(), guess @ guess])
        estimate = first.best.estimate
        found = estimate.norm, estimate.total + ESTIMATE_OFFSET, _signed_sum(first.best.function)
        return Identity([*given, *found], first.best.iterations > 0, first.hurried)

    def write(self, identity: Identity, state: AdaptiveState | FitState) -> None:
        """Replace the file by one with this state and the problem's identity."""
        history = [asdict(step) for step in state.history]
        content = {"method": self.method, "history": history, "data": self._data}
        if isinstance(state, FitState):
            own = {"identity": identity.numbers, "edges": self.knows_edges} | _describe_fit(state)
        else:
            own = {"problem": identity.numbers, "iterated": identity.iterated}
            own |= {"hurried": identity.hurried, "guess": self._guess} | _describe(state)
        archive.write(self.compiled.comm, self.path, "checkpoint", content | own)

    def resume[S: (AdaptiveState, FitState)](self, identity: Identity, first: S) -> S:
        """Return the saved state in the place of the `first`, or refuse another problem's file."""
        content = self.content
        # Older files have no fingerprints.
        prints = {"data": self._data, "guess": self._guess}
        if not (identity.hurried or content.get("hurried")):
            del prints["guess"]  # the first solution tells whether it leads to the same branch
        with together(self.compiled.comm), archive.checked(self.path):
            alike = all(same_problem(content.get(key, own), own) for key, own in prints.items())
            if not (alike and self._is_ours(identity, first)):
                raise InputError(
                    f"{self.path} is the checkpoint of another problem, seed, tol or method: "
                    "delete it, or name another file"
                )
            if isinstance(first, FitState):
                state = _rebuild_fit(content, first, self.model)
            else:
                state = _rebuild(content, first)
            state = replace(state, history=tuple(Step(**step) for step in content["history"]))
        return legacy.with_warnings(state) if isinstance(state, AdaptiveState) else state

    def _is_ours(self, identity: Identity, first: AdaptiveState | FitState) -> bool:
        """Tell whether the file has this solve's method and, within tolerances, its identity."""
        content = self.content
        is_local = isinstance(first, AdaptiveState)
        if is_local != self.holds_hp_solver or content["method"] != self.method:
            return False
        shares = np.full(len(identity.numbers), SAME)
        if identity.iterated or content.get("iterated"):
            shares[-len(ITERATED_SAME) :] = ITERATED_SAME
        if isinstance(first, AdaptiveState) and not self.compiled.unknowns.has_fields:
            shares[-3:] += legacy.scatter(content, first, self.compiled)
        compared = np.isfinite(shares)
        if identity.hurried or content.get("hurried"):
            compared[-3:] = False
        saved = np.array(content["problem" if is_local else "identity"])[compared]
        ours = np.array(identity.numbers)[compared]
        return bool(np.allclose(saved, ours, rtol=shares[compared], atol=0))


def open_checkpoint(
    path: Path, compiled: CompiledProblem, options: Options, method: Method
) -> Checkpoint:
    """Return the checkpoint of a solve, whose `model` is the one to go on with. Collective.

    A file of format version 7 or lower keeps the model that it was written for: a network without
    singular inputs, or none where today's solver would choose a network by itself.
    """
    others = ", ".join(map(_named, (method.tests, method.optimizer, options.hybrid, options.keep)))
    others += f", goals {method.goals}" * bool(method.goals)
    file = Checkpoint(path, compiled, options, f"{_named(method.model)}, {others}", method.model)
    if isinstance(method.model, Network):
        for earlier in [replace(method.model, corners=False)] + [None] * method.is_default:
            if file.content.get("method") == f"{_named(earlier)}, {others}":
                return replace(file, method=file.content["method"], model=earlier)
    return file


def _named(choice: Any) -> str:
    """Describe an argument without memory addresses, so that a checkpoint can know its method."""
    if is_dataclass(choice):
        names = [field.name for field in fields(choice)]
        if isinstance(choice, Network) and not choice.corners:  # as up to format version 7
            names.remove("corners")
        return f"{type(choice).__name__}{[_named(getattr(choice, name)) for name in names]}"
    if isinstance(choice, list | tuple):
        return str([_named(item) for item in choice])
    return repr(choice) if isinstance(choice, Real | str | None) else type(choice).__name__


def _signed_sum(function: HpFunction) -> float:
    """Return a positive number that changes with a function's offset, sign and orientation."""
    geometry = function.space.geometry
    places = places_among_all(geometry.cells.comm, geometry.leaf_names)
    total = 0.0
    for piece in function.without_lifts().pieces:
        values = to_numpy(piece.coefficients[:, 0])
        total += float((np.cos(places[piece.leaves]) @ values).sum() + 2 * np.abs(values).sum())
    return float(geometry.cells.comm.allreduce(total))


def _describe(state: AdaptiveState) -> dict[str, Any]:
    """Return the hp solver's state as plain data. Collective, and whole on rank 0 only."""
    iterates = [state.latest] if state.best is state.latest else [state.best, state.latest]
    return {
        "estimates": state.estimates,
        "pace": state.pace.seconds,
        "iteration": [state.pace.hardness, state.pace.patient],
        "iterates": [hp.describe_iterate(iterate) for iterate in iterates],
    }


def _rebuild(content: dict[str, Any], first: AdaptiveState) -> AdaptiveState:
    """Return the hp solver's saved state, without its history, on the cells of the `first`."""
    geometry = first.best.space.geometry
    components = first.best.function.components
    iterates = [hp.rebuild_iterate(each, geometry, components) for each in content["iterates"]]
    pace = Pace(content["pace"], *content["iteration"])
    return AdaptiveState(iterates[0], iterates[-1], (), tuple(content["estimates"]), pace)


def _describe_fit(state: FitState) -> dict[str, Any]:
    """Return the paper's hybrid's state as plain data. Collective, and whole on rank 0 only."""
    best = state.best
    function = state.best.function
    cells = function.space.cells
    kind = "growth" if isinstance(state.progress, LayerProgress) else "training"
    progress = {name: value for name, value in vars(state.progress).items() if name != "objective"}
    return {
        "model": function.model.describe(),
        "parameters": torch.cat([function.weights, best.fitted]),
        "part": cells.gather(to_numpy(function.part)),
        "singular": function.singular,
        "order": function.order,
        "estimate": best.estimate,
        "norm": best.norm,
        "goals": goals.describe(best.goals),
        "indicators": cells.gather(best.indicators),
        kind: progress,
    }


def _rebuild_fit(content: dict[str, Any], first: FitState, own: Any) -> FitState:
    """Return the saved state of the paper's hybrid, with what the file lacks from the `first`."""
    cells = first.best.function.space.cells
    model = rebuild_model(content["model"], cells.dim, cells.device, own)
    weights, fitted = to_tensor(content["parameters"], cells.device).tensor_split([model.size])
    part = to_tensor(content["part"][cells.input_index], cells.device)
    rule = {name: content[name] for name in ("singular", "order") if name in content}
    function = replace(first.best.function, part=part, model=model, weights=weights, **rule)
    indicators = content["indicators"][cells.input_index]
    best = Candidate(function, fitted, content["estimate"], indicators, content["norm"])
    best = replace(best, goals=goals.rebuild(content.get("goals", [])))
    saved = content.get("growth" if isinstance(first.progress, LayerProgress) else "training", {})
    values = {name: _frozen(value, cells.device) for name, value in saved.items()}
    return FitState(best, None, (), replace(first.progress, **values))


def _frozen(value: Any, device: torch.device) -> Any:
    """Turn a saved field back into a state's: lists become tuples, and arrays become tensors."""
    if isinstance(value, list):
        return tuple(_frozen(item, device) for item in value)
    return to_tensor(value, device) if isinstance(value, np.ndarray) else value
