"""The models, upgrades and tolerances that only files of older format versions need."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.adaptation.iterate import too_singular
from hybridfe.hp.adaptation.loop import AdaptiveState
from hybridfe.hp.estimators.gradient import LARGEST_EXCESS
from hybridfe.hp.spaces.space import LINEAR
from hybridfe.models.base import Functionals, Model, Points
from hybridfe.models.blocks import FeatureBlock

# The cap on the squared distance in a Gaussian. Larger ones give denormal numbers, which are slow.
LARGEST_SQUARE = 150
# The relative tolerance on the signed sum of a checkpoint of version 2, which numbers the leaves of
# a subdivided first space in another order.
RENUMBERED_SAME = 0.2
# The relative tolerance on a first solution whose space has other singular vertices marked.
REMARKED_SAME = 0.5
# The relative tolerances on the norm, the estimate and the signed sum of a first solution that was
# solved for in another way. Its estimate may be quite different.
RESOLVED_SAME = (0.05, np.inf, 0.05)


@dataclass(eq=False)
class Bumps(FeatureBlock):
    """A block of Gaussians, as in files up to version 3.

    Each row of `terms` is a centre, relative to the origin, and a width.
    """

    kind = "bumps"
    terms: np.ndarray

    @property
    def count(self) -> int:
        return len(self.terms)

    def _first_jets(self, points: Points, gradients: bool) -> list[Tensor]:
        terms = points.x.new_tensor(self.terms)
        centres = terms[:, :-1]
        widths = terms[:, -1:]
        offsets = (centres - (points.x - self._origin)[:, :, None]) / widths
        values = torch.exp(-offsets.square().sum(dim=3).clamp(max=LARGEST_SQUARE) / 2)
        slopes = offsets * values[..., None] / widths
        return [values, *(slopes.unbind(3) if gradients else ())]


class Sum(Model):
    """A sum of models with their parameters in turn, as in files up to version 3."""

    def __init__(self, parts: list[Model]) -> None:
        self.parts = parts
        self._sizes = [part.size for part in parts]
        self.size = sum(self._sizes)
        self.frozen = sum(part.frozen for part in parts)

    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        shares = zip(self.parts, parameters.split(self._sizes), strict=True)
        return torch.stack([part.jets(own, points, order) for part, own in shares]).sum(dim=0)

    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        shares = zip(parameters.split(self._sizes), out.split(self._sizes, dim=2), strict=True)
        for part, (own, columns) in zip(self.parts, shares, strict=True):
            part.contract(own, points, functionals, columns)

    def describe(self) -> dict[str, Any]:
        return {"kind": "sum", "parts": [part.describe() for part in self.parts]}


def upgraded_solution(content: dict[str, Any]) -> dict[str, Any]:
    """Return a saved solution's content in the form of the present version.

    Version 1 has no reason and no doubt, version 2 no solids, and version 5 no exact cells.
    """
    content = {"reason": None, "doubt": "", "stand_in": "", "misfits": None} | content
    if "local" in content:
        content["local"] = _upgraded_function(content["local"])
    return content


def _upgraded_function(function: dict[str, Any]) -> dict[str, Any]:
    """Return a saved function of the hp solver with `marks` in the place of its `octaves`.

    Up to version 5, mark 1 stands for powers from r^½ in the plane, and from r¹ in space.
    """
    if "marks" in function:
        return function
    octaves = function["octaves"]
    shift = LINEAR - (function["mesh"]["x"].shape[1] == 3)
    return {"bounded": False, "marks": octaves + shift * (octaves > 0)} | function


def upgraded_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's content in the form of the present version."""
    if "iterates" not in content:
        return _upgraded_fit(content)
    iterates = [
        {"doubt": ""} | each | {"function": _upgraded_function(each["function"])}
        for each in content["iterates"]
    ]
    # Version 2 has no iterative solver.
    return {"iteration": [1.0, False]} | content | {"iterates": iterates}


def _upgraded_fit(content: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint of the paper's hybrid in the form of the present version.

    Up to version 8, a fit without a model grew its features, and began with other tests than it
    does now. It keeps its history and its best solution, and fits today's features anew.
    """
    if content["method"].startswith("None,") and "edges" not in content:
        return content | {"growth": {}, "iterated": True}
    if "growth" in content:
        saved = content["growth"]
        # Before its first step, a fit had the degree 0.
        kept = {name: saved[name] for name in ("weights", "degree", "done") if saved["degree"]}
        return content | {"growth": kept}
    training = content.get("state", {}).get("training")
    if training is None:
        return content
    memory = dict(training["memory"])
    done = bool(memory.pop("done", False))
    return content | {"training": training | {"memory": memory, "done": done}}


def scatter(content: dict[str, Any], first: AdaptiveState, compiled: CompiledProblem) -> np.ndarray:
    """Return how far its version alone may have moved a checkpoint's first solution.

    The three shares are those of its norm, its estimate and its signed sum.
    """
    # Up to version 6, Newton's method took other steps, and a solid's data were read more coarsely.
    varying = compiled.cells.dim == 3 and compiled.boundary.constants is None
    resolved = "hurried" not in content and (varying or not compiled.linear)
    shares = np.array(RESOLVED_SAME) if resolved else np.zeros(3)
    if "octaves" not in content["iterates"][0]["function"]:
        return shares
    # Up to version 5, the first space had other marks in elasticity, and the estimate no guard.
    opening = content["history"][0]
    if opening["parameters"] != first.history[0].parameters:
        return np.full(3, np.inf if "data" in content else REMARKED_SAME)
    space = first.best.space
    renumbered = space.mesh.total > space.geometry.cells.total and "iterated" not in content
    return shares + np.array([0, 1 - 1 / LARGEST_EXCESS, RENUMBERED_SAME * renumbered])


def with_warnings(state: AdaptiveState) -> AdaptiveState:
    """Add why a state's estimates cannot be trusted, which version 2 does not store. Collective."""
    best, latest = (
        replace(each, singularity=each.singularity or too_singular(each.space, each.estimate))
        for each in (state.best, state.latest)
    )
    return replace(state, best=latest if state.best is state.latest else best, latest=latest)
