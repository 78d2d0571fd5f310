"""Any `torch.nn.Module` as a model, differentiated by torch.func."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call, jacrev, vmap

from hybridfe.errors import InputError
from hybridfe.models import jets
from hybridfe.models.base import Functionals, Model, Points, chunk_size


class ModuleModel(Model):
    """A float64 copy of a module that maps (n, dim) to (n,) or (n, components)."""

    def __init__(
        self, module: torch.nn.Module, dim: int, components: int, device: torch.device
    ) -> None:
        self.module = copy.deepcopy(module).to(device=device, dtype=torch.float64).eval()
        self.components = components
        trained = {name: p for name, p in self.module.named_parameters() if p.requires_grad}
        if not trained:
            raise InputError("the module has no parameters to fit")
        self._shapes = {name: parameter.shape for name, parameter in trained.items()}
        self.initial = torch.cat([parameter.detach().flatten() for parameter in trained.values()])
        self.size = len(self.initial)
        self.module.requires_grad_(False)
        try:
            shape = tuple(self.module(self.initial.new_ones((5, dim))).shape)
        except RuntimeError as error:
            raise InputError(f"the module fails on points of shape (n, {dim}): {error}") from None
        if shape not in ((5, components), (5 * components,)):
            raise InputError(f"the module maps 5 points to shape {shape}, not to (5, {components})")

    def adopt(self, state: dict[str, Any]) -> None:
        """Take the buffers and the frozen parameters of a description."""
        try:
            self.module.load_state_dict(
                {name: torch.as_tensor(a, device=self.initial.device) for name, a in state.items()}
            )
        except RuntimeError as error:
            raise InputError(f"the module is not the one that was saved: {error}") from None

    def _jets(self, parameters: Tensor, x: Tensor, order: int) -> Tensor:
        parts = parameters.split([shape.numel() for shape in self._shapes.values()])
        named = {
            n: part.view(shape)
            for (n, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        return jets.of_function(
            lambda y: functional_call(self.module, named, y).reshape(len(y), self.components),
            x,
            order,
        )

    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        groups, count, dim = points.x.shape
        total = points.x.new_empty((len(jets.axes_of(order, dim)), groups, count, self.components))
        for run, part, tile in points.tiles(2**14):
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

        for run, part, tile in points.tiles(8 * chunk_size(out) // (self.size * self.components)):
            tangents = vmap(jacrev(at_point), in_dims=(None, 0))(parameters, tile.x.flatten(0, 1))
            weights = torch.stack([functionals[s][run, part] for s in streams], dim=2)
            out[run] += weights.flatten(1, 3).mT @ tangents.reshape(len(weights), -1, self.size)

    def describe(self) -> dict[str, Any]:
        state = {name: t.cpu().numpy() for name, t in self.module.state_dict().items()}
        return {"kind": "module", "components": self.components, "size": self.size, "state": state}
