"""Laws as plain data and back, in a file of their own or inside that of a solution."""

from operator import index
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mpi4py import MPI

from hybridfe.forms.laws import Evidence, LawFunction
from hybridfe.io import archive
from hybridfe.models.laws import CONSTRAINTS, LawModel, LawNetwork, law_module
from hybridfe.optimizers.uncertainty import Uncertainty
from hybridfe.runtime.errors import InputError


def save_law(comm: MPI.Comm, law: LawFunction, path: Path) -> None:
    """Write a law to a file. Collective."""
    archive.write(comm, path, "law", describe(law))


def load_law(path: Path, own: Any) -> LawFunction:
    """Read a law from a file. `own` is the user's module, if the law has one."""
    with archive.checked(path):
        return rebuild(archive.read(path, "law"), own)


def describe(law: LawFunction) -> dict[str, Any]:
    """Return a law as plain data."""
    return {
        "model": law.model.describe(),
        "ranges": law.model.ranges,
        "weights": law.weights,
        "evidence": law.evidence and law.evidence._asdict(),
    }


def rebuild(content: dict[str, Any], own: Any) -> LawFunction:
    """Return the law that some plain data describe. Use under `archive.checked`."""
    ranges = content["ranges"]
    archive.require_array(ranges, (-1, 2))
    archive.require(len(ranges) and (ranges[:, 0] < ranges[:, 1]).all())
    model = _model(content["model"], ranges, own)
    archive.require_array(content["weights"], (model.size,))
    weights = torch.from_numpy(content["weights"].astype(float))
    model.values(weights, torch.from_numpy(ranges.T.astype(float)))  # shows any other damage here
    if (saved := content["evidence"]) is None:
        return LawFunction(model, weights)
    archive.require_array(saved["states"], (-1, len(ranges)))
    read = [tuple(range(len(ranges))[index(k)] for k in axes) for axes in saved["read"]]
    uncertainty = rebuild_uncertainty(saved["uncertainty"], model.size)
    archive.require(read and uncertainty)
    assert uncertainty is not None
    return LawFunction(model, weights, Evidence(uncertainty, read, saved["states"]))


def rebuild_uncertainty(saved: list[np.ndarray] | None, size: int) -> Uncertainty | None:
    """Return the saved uncertainty of `size` weights, if there is one."""
    if saved is None:
        return None
    archive.require_array(saved[0], (size,))
    archive.require_array(saved[1], (size, -1))
    return Uncertainty(*saved)


def _model(description: dict[str, Any], ranges: np.ndarray, own: Any) -> LawModel:
    if description["kind"] == "law network":
        widths = [index(width) for width in description["widths"]]
        archive.require(min(widths) > 0 and set(description["constraints"]) <= set(CONSTRAINTS))
        return LawNetwork(ranges, widths, description["activation"], description["constraints"])
    if not isinstance(own, torch.nn.Module):
        raise InputError("this law has a torch module of yours: pass one like it as model=")
    model = law_module(own, description["state"], ranges)
    if model.size != description["size"]:
        raise InputError(
            f"the saved module fitted {description['size']} parameters, not {model.size}"
        )
    return model
