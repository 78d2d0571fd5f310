"""UFL coefficients that hybridfe evaluates itself, at any points: solutions, and networks."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

import basix.ufl
import numpy as np
import torch
import ufl
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.mesh.cells import CellBatch, Cells, cells_of
from hybridfe.mesh.locate import values_at
from hybridfe.models.base import Model, Points, Scales
from hybridfe.models.module import state_of, wrap_module
from hybridfe.models.network import Network
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import HOST, to_tensor


class Evaluated(ufl.Coefficient):
    """A continuous function on a `mesh`. UFL takes it for one of a Lagrange space."""

    def __init__(self, mesh: dmesh.Mesh, shape: tuple[int, ...]) -> None:
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=shape or None)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.mesh = mesh

    @property
    def _cpp_object(self) -> NoReturn:
        """DOLFINx asks each coefficient of a form for this."""
        raise InputError(
            "only hybridfe can evaluate a solution's or a field's expression: "
            "give DOLFINx a fem.Function, such as solution.interpolate(V)"
        )

    @abstractmethod
    def jets(self, batch: CellBatch) -> Tensor:
        """Values and gradients, (cells, 1 + dim, points, components)."""


class NetworkFunction(Evaluated):
    """A scalar model with some `weights`. `model_on` gives that model on a device."""

    def __init__(
        self, mesh: dmesh.Mesh, model_on: Callable[[torch.device], Model], weights: Tensor
    ) -> None:
        super().__init__(mesh, ())
        self.model_on = model_on
        self.weights = weights

    def jets(self, batch: CellBatch) -> Tensor:
        return self.jets_for(self.weights.to(batch.x.device), batch)

    def jets_for(self, weights: Tensor, batch: CellBatch) -> Tensor:
        points = Points(batch.x, np.zeros(len(batch.x), dtype=np.int64), batch.x[:, 0])
        return self.model_on(batch.x.device).jets(weights, points, 1)


class Field:
    """A network as an unknown scalar coefficient or source. Collective.

    Use its `expression` in the forms, and list it in the problem's `unknowns`. It stays as it is:
    `Solution.fields` has the fitted ones. Scale it in the form so that its values are of order 1.

    Args:
        mesh: That of the problem.
        model: An `hf.Network`, which starts as zero; or a torch module, which starts as it is.
        seed: Of a `Network`'s hidden layers.
    """

    def __init__(
        self, mesh: dmesh.Mesh, model: Network | torch.nn.Module | None = None, *, seed: int = 0
    ) -> None:
        if not isinstance(mesh, dmesh.Mesh):
            raise InputError(f"a Field needs a DOLFINx mesh, not {type(mesh).__name__}")
        self._cells = cells_of(mesh, HOST)
        self.expression = _untrained(self._cells, Network() if model is None else model, seed)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Values at points (n, gdim), the same on every rank."""
        return values_at(self._cells, points, self.expression.jets, 1)[:, 0, 0]


def field_of(cells: Cells, expression: NetworkFunction) -> Field:
    """One with weights that are known."""
    field = Field.__new__(Field)
    field._cells = cells
    field.expression = expression
    return field


def _untrained(cells: Cells, model: Any, seed: int) -> NetworkFunction:
    if isinstance(model, Network):
        require_room("the Field's Network", model.count(cells.dim, 1), "give it smaller widths")
        perceptron, weights = model.build(Scales(cells.low, cells.high, 1, 1, 1.0, HOST), seed)
        weights[-perceptron.shapes[-1][1] :] = 0
        return NetworkFunction(cells.mesh, lambda _: perceptron, weights)
    if not isinstance(model, torch.nn.Module):
        raise InputError(f"a Field's model must be an hf.Network or a torch module, not {model!r}")
    state = cells.comm.bcast(state_of(model))
    model_on = cache(lambda device: wrap_module(model, state, cells.dim, 1, device))
    return NetworkFunction(cells.mesh, model_on, to_tensor(model_on(HOST).initial, HOST))
