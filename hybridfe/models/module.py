"""Any `torch.nn.Module` as a model, differentiated by torch.func."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call, jacrev, vmap

from hybridfe.models import jets
from hybridfe.models.base import Functionals, Model, Points
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import MEMORY_TILE
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The assumed width of a module's hidden layers, which are not known. It sets the size of a tile.
NUMBERS_PER_POINT = 128
# The number of points on which a module is tried: more than it has coordinates or components.
TRIAL_POINTS = 5


class ModuleModel(Model):
    """A torch module that maps points (n, dim) to (n,) or (n, components), as a `Model`.

    Attributes:
        initial: The values of its trainable parameters, as one vector.
        sizes: The number of entries of each of those tensors.
    """

    def __init__(self, module: torch.nn.Module, components: int, trained: list[str]) -> None:
        self.module = module
        self.components = components
        self._shapes = {name: module.get_parameter(name).shape for name in trained}
        parts = [module.get_parameter(name).flatten() for name in trained]
        self.initial = torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)
        self.size = len(self.initial)
        self.sizes = [len(part) for part in parts]

    def with_parameters(self, parameters: Tensor) -> torch.nn.Module:
        """Return a copy of the module that holds some parameters, and can be trained again."""
        module = copy.deepcopy(self.module)
        for name, part in zip(self._shapes, parameters.split(self.sizes or [0]), strict=False):
            own = module.get_parameter(name)
            own.copy_(part.view(own.shape)).requires_grad_()
        return module

    def values(self, parameters: Tensor, x: Tensor) -> Tensor:
        """Return the module's output for some parameters, (points, components)."""
        parts = parameters.split(self.sizes or [0])
        pairs = zip(self._shapes.items(), parts, strict=False)
        named = {name: part.view(shape) for (name, shape), part in pairs}
        output: Tensor = functional_call(self.module, named, x)
        return output.reshape(len(x), self.components)

    def _jets(self, parameters: Tensor, x: Tensor, order: int) -> Tensor:
        return jets.of_function(partial(self.values, parameters), x, order)

    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        groups, count, dim = points.x.shape
        total = points.x.new_empty((len(jets.axes_of(order, dim)), groups, count, self.components))
        for run, part, tile in points.tiles(MEMORY_TILE // NUMBERS_PER_POINT):
            flat = self._jets(parameters, tile.x.flatten(0, 1), order)
            total[:, run, part] = flat.unflatten(1, tile.x.shape[:2])
        return total.transpose(0, 1)

    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        order = jets.order_of(max(functionals), points.x.shape[2])
        streams = list(functionals)

        def at_point(own: Tensor, x: Tensor) -> Tensor:
            return self._jets(own, x[None], order)[streams, 0]

        for run, part, tile in points.tiles(MEMORY_TILE // (self.size * self.components)):
            tangents = vmap(jacrev(at_point), in_dims=(None, 0))(parameters, tile.x.flatten(0, 1))
            weights = torch.stack([functionals[s][run, part] for s in streams], dim=2)
            out[run] += weights.flatten(1, 3).mT @ tangents.reshape(len(weights), -1, self.size)

    def describe(self) -> dict[str, Any]:
        state = state_of(self.module)
        return {"kind": "module", "components": self.components, "size": self.size, "state": state}


def state_of(module: torch.nn.Module) -> dict[str, np.ndarray]:
    """Return a module's parameters and buffers. Reals become float64, as NumPy has no bfloat16."""
    return {
        name: to_numpy(tensor.double() if tensor.is_floating_point() else tensor)
        for name, tensor in module.state_dict().items()
    }


def wrap_module(
    module: torch.nn.Module,
    state: Mapping[str, np.ndarray],
    dim: int,
    components: int,
    device: torch.device,
    may_be_fixed: bool = False,
) -> ModuleModel:
    """Return a model from a float64 copy of a module, with `state` in the place of its own."""
    if isinstance(module, torch.jit.ScriptModule):
        raise InputError("torch.func cannot take a TorchScript module: pass the plain module")
    module = copy.deepcopy(module).to(device=device, dtype=torch.float64).eval()
    trained = [name for name, parameter in module.named_parameters() if parameter.requires_grad]
    if not (trained or may_be_fixed):
        raise InputError("the module has no parameters to fit")
    module.requires_grad_(False)
    try:
        module.load_state_dict({n: torch.as_tensor(a, device=device) for n, a in state.items()})
    except RuntimeError as error:
        raise InputError(f"the module is not the one that was saved: {error}") from None
    try:
        shape = tuple(module(to_tensor(np.ones((TRIAL_POINTS, dim)), device)).shape)
    except RuntimeError as error:
        raise InputError(f"the module fails on points of shape (n, {dim}): {error}") from None
    wanted = (TRIAL_POINTS, components)
    if shape not in (wanted, (TRIAL_POINTS * components,)):
        raise InputError(f"the module maps {TRIAL_POINTS} points to shape {shape}, not to {wanted}")
    return ModuleModel(module, components, trained)
