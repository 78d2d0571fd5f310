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
from hybridfe.optimizers.uncertainty import Uncertainty
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import HOST, to_numpy, to_tensor


class Evaluated(ufl.Coefficient):
    """A continuous function on a `mesh`, which UFL takes for a coefficient in a Lagrange space."""

    def __init__(self, mesh: dmesh.Mesh, shape: tuple[int, ...]) -> None:
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=shape or None)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.mesh = mesh

    @property
    def _cpp_object(self) -> NoReturn:
        """The C++ object that DOLFINx asks of each coefficient. Here it explains the misuse."""
        raise InputError(
            "only hybridfe can evaluate a solution's or a field's expression: "
            "give DOLFINx a fem.Function, such as solution.interpolate(V)"
        )

    @abstractmethod
    def jets(self, batch: CellBatch) -> Tensor:
        """Return the values and gradients on a batch, (cells, 1 + dim, points, components)."""


class NetworkFunction(Evaluated):
    """A scalar network with given `weights`, as a coefficient. `model_on` puts it on a device.

    Attributes:
        uncertainty: That of the weights, if a fit has found them.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        model_on: Callable[[torch.device], Model],
        weights: Tensor,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        super().__init__(mesh, ())
        self.model_on = model_on
        self.weights = weights
        self.uncertainty = uncertainty

    def jets(self, batch: CellBatch) -> Tensor:
        return self.jets_for(self.weights.to(batch.x.device), batch)

    def jets_for(self, weights: Tensor, batch: CellBatch) -> Tensor:
        """Return the values and gradients that the network has with other weights."""
        points = Points(batch.x, np.zeros(len(batch.x), dtype=np.int64), batch.x[:, 0])
        return self.model_on(batch.x.device).jets(weights, points, 1)

    def standard_errors(self, batch: CellBatch) -> Tensor:
        """Return the standard errors at one point in each cell, shaped as `jets` of order 0."""
        assert self.uncertainty is not None
        x = batch.x
        points = Points(x, np.zeros(len(x), dtype=np.int64), x[:, 0])
        values = {0: x.new_ones((len(x), 1, 1, 1))}
        tangents = self.model_on(x.device).measure(self.weights.to(x.device), points, values)
        errors = self.uncertainty.standard_errors(to_numpy(tangents[:, 0]))
        return to_tensor(errors[:, None, None, None], x.device)


class Field:
    """An unknown scalar coefficient or source, represented by a network. Collective.

    Use its `expression` in the forms, and list it in the problem's `unknowns`. A solve does not
    change it: `Solution.fields` has the fitted fields. Scale it in the form so that its values are
    of order 1.

    Args:
        mesh: The mesh of the problem.
        model: An `hf.Network`, which starts as zero; or a torch module, which starts as it is.
            The default is `hf.Network()`.
        seed: The seed of a `Network`'s hidden layers.

    Attributes:
        expression: The field as a UFL coefficient.

    Raises:
        InputError: If the mesh or the model has another type, or the network is too large.

    Example:
        A conductivity exp(field) is positive, and its first guess is 1.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> log_k = hf.Field(V.mesh, hf.Network((8,)))
        >>> a, L = ufl.exp(log_k.expression) * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx
        >>> data = hf.Observations([[0.25], [0.5], [0.75]], [0.08, 0.1, 0.07], noise=1e-3)
        >>> problem = hf.Problem(a, L, [hf.Dirichlet(0)], observations=data, unknowns=[log_k])
        >>> abs(log_k([[0.5]])).tolist()
        [0.0]
    """

    def __init__(
        self, mesh: dmesh.Mesh, model: Network | torch.nn.Module | None = None, *, seed: int = 0
    ) -> None:
        if not isinstance(mesh, dmesh.Mesh):
            raise InputError(f"a Field needs a DOLFINx mesh, not {type(mesh).__name__}")
        self._cells = cells_of(mesh, HOST)
        self.expression = _untrained(self._cells, Network() if model is None else model, seed)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the field at points. Collective.

        Args:
            points: Coordinates of shape (n, gdim), the same on every rank.

        Returns:
            The values on every rank, of shape (n,).

        Raises:
            InputError: If a point lies outside the domain, or the ranks pass different points.
        """
        return values_at(self._cells, points, self.expression.jets, 1)[:, 0, 0]

    def standard_error(self, points: ArrayLike) -> np.ndarray:
        """Return the standard error of a fitted field at points. Collective.

        It is large where the observations do not determine the field.

        Args:
            points: Coordinates of shape (n, gdim), the same on every rank.

        Returns:
            The standard errors on every rank, of shape (n,).

        Raises:
            InputError: If no fit has given the field standard errors, or a point lies outside the
                domain.
        """
        if self.expression.uncertainty is None:
            raise InputError(
                "this field has no standard errors: take the fitted one from Solution.fields, of a "
                "solve that did not run out of time"
            )
        return values_at(self._cells, points, self.expression.standard_errors, 1)[:, 0, 0]


def field_of(cells: Cells, expression: NetworkFunction) -> Field:
    """Return a `Field` that wraps a network whose weights are already known."""
    field = Field.__new__(Field)
    field._cells = cells
    field.expression = expression
    return field


def _untrained(cells: Cells, model: Any, seed: int) -> NetworkFunction:
    """Return a field's first guess: a `Network` that gives zero, or a torch module as it is."""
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
