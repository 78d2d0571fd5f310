"""Rebuilding models from the plain data that `Model.describe` gives."""

from typing import Any

import torch

from hybridfe.io.legacy import Bumps, Sum
from hybridfe.models.base import Model
from hybridfe.models.blocks import CornerFunctions, FeatureBlock, RadialFunctions, Waves
from hybridfe.models.edges import EdgeFunctions
from hybridfe.models.features import OutputLayer
from hybridfe.models.module import ModuleModel, wrap_module
from hybridfe.models.network import Network
from hybridfe.models.perceptron import Perceptron
from hybridfe.runtime.errors import InputError

_BLOCKS: dict[str, Any] = {
    block.kind: block for block in (Waves, CornerFunctions, RadialFunctions, EdgeFunctions, Bumps)
}


def rebuild_model(description: dict[str, Any], dim: int, device: torch.device, own: Any) -> Model:
    """Return the model that a description stands for.

    Code cannot be saved, so `own` brings the user's again: a `Network` or a torch module.
    """
    values = _without_kind(description)
    match description["kind"]:
        case "features":
            blocks = list(_blocks(values["blocks"]))
            return OutputLayer(blocks, values["components"], values["amplitude"], device)
        case "perceptron":
            return _perceptron(values, own)
        case "module":
            return _module(values, dim, device, own)
        case "sum":
            return Sum([rebuild_model(part, dim, device, own) for part in values["parts"]])
    raise InputError(
        f"the file is damaged: it holds a model of the unknown kind {description['kind']!r}"
    )


def _without_kind(description: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in description.items() if name != "kind"}


def _blocks(descriptions: list[dict[str, Any]]) -> tuple[FeatureBlock, ...]:
    return tuple(_BLOCKS[block["kind"]](**_without_kind(block)) for block in descriptions)


def _perceptron(values: dict[str, Any], own: Any) -> Perceptron:
    factor = own.boundary_factor if isinstance(own, Network) and values["factor"] else None
    if values["factor"] and factor is None:
        raise InputError(
            "this solution has a boundary factor of yours: pass its hf.Network as model="
        )
    # Up to version 7, a network has no fixed functions.
    blocks = {name: _blocks(values.get(name, [])) for name in ("inputs", "bypass")}
    values = values | blocks | {"widths": tuple(values["widths"]), "factor": factor}
    return Perceptron(**values)


def _module(values: dict[str, Any], dim: int, device: torch.device, own: Any) -> ModuleModel:
    if not isinstance(own, torch.nn.Module):
        raise InputError("this solution has a torch module of yours: pass one like it as model=")
    model = wrap_module(own, values["state"], dim, values["components"], device)
    if model.size != values["size"]:
        raise InputError(f"the saved module fitted {values['size']} parameters, not {model.size}")
    return model
