"""A Lagrange space W of high degree, and the part of an error that it sees."""

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import InputError, SingularError
from hybridfe.fe import coefficients as co
from hybridfe.fe.coefficients import Tangent
from hybridfe.fe.compensator import Compensator
from hybridfe.fe.quadrature import Quadrature
from hybridfe.fe.setting import Setting
from hybridfe.fe.space import Space
from hybridfe.fe.system import UNBALANCED, System
from hybridfe.fe.trace import Trace
from hybridfe.fe.weak import WeakForm
from hybridfe.fe.zoom import Zoom
from hybridfe.parallel import anywhere, summed, to_tensor


def weak_form(setting: Setting, quadrature: Quadrature, width: int) -> WeakForm:
    """The form on a quadrature, in patches whose test functionals stay small."""
    cells = setting.cells
    limit = 2**21 // (width * setting.components * (1 + cells.dim))
    facets = setting.facets_with_terms()
    everywhere = np.ones(cells.count)
    return WeakForm(
        setting, [*quadrature.patches(everywhere, limit), *quadrature.patches(facets, limit)]
    )


class TestSpace:
    """Turns a residual into an error function e, and that into rows with Σ rows² = ‖e‖².

    e takes the mismatch at the Dirichlet and interface nodes, and a(e, z) is the residual for
    all z in W. So e is the Ritz projection of the true error, and neither boundary nor interface
    needs a penalty weight. `galerkin` is the finite element solution u_n.
    """

    __test__ = False

    def __init__(
        self, setting: Setting, space: Space, quadrature: Quadrature, zoom: Zoom | None = None
    ) -> None:
        self.setting, self.space, self.quadrature = setting, space, quadrature
        self.form = weak_form(setting, quadrature, space.width)
        self.zoom = zoom
        self.trace = Trace(setting, space)
        self.compensator = Compensator(self.form, space, self.trace)
        states = None
        if not setting.frozen:
            self.galerkin = self.compensator.newton(None, -self.trace.data, setting.guess, {})
            states = self.compensator.states(None, self.galerkin)
        tangents = self.form.tangents(states, {})
        self.compensator.linearize(tangents)
        self.freeze(tangents)
        if setting.frozen:
            loads = self.form.vector(space, self.form.fluxes(None, {}))
            self.galerkin = self.compensator.solve(loads[..., None], -self.trace.data)[..., 0]
            if setting.floating:
                self._require_balance()

    def freeze(self, tangents: list[Tangent]) -> None:
        """Take the operator with these coefficients as the one that defines e and its norm."""
        setting, space, form = self.setting, self.space, self.form
        matrices = form.matrices(space, space, tangents)
        self.system = System(space, matrices, self.trace.fixed, setting.problem.petsc_options)
        self.energy_coefficients = [co.energy_part(tangent, setting.sign) for tangent in tangents]
        self.symmetric = not anywhere(
            setting.comm, not all(map(co.same, tangents, self.energy_coefficients))
        )
        self.mass_density = setting.least_conductivity / setting.cells.diameter**2
        self.factor = self._cholesky(
            matrices.clone()
            if self.symmetric
            else form.matrices(space, space, self.energy_coefficients)
        )

    def _cholesky(self, norm: Tensor) -> Tensor:
        """The factors of the cells' energy matrices, made definite."""
        setting, space = self.setting, self.space
        # A little mass lets the norm see an error that is constant on a region.
        mass = 0.1 * self.mass_density * setting.volumes / space.element.dim
        diagonal = norm.diagonal(dim1=1, dim2=2)
        diagonal += to_tensor(mass, setting.device)[:, None] + 1e-13 * diagonal
        # A system can be elliptic and still indefinite in a cell, as a compressed solid is.
        for share in (0.0, 0.03, 0.1, 0.3, 1.0) if space.components > 1 else (0.0,):
            if share:
                extra = self._laplacian(share)
                norm += self.form.matrices(space, space, extra)
                self.energy_coefficients = [
                    energy | {key: energy.get(key, 0) + values for key, values in own.items()}
                    for energy, own in zip(self.energy_coefficients, extra, strict=True)
                ]
            factor, failed = torch.linalg.cholesky_ex(norm, upper=True)
            if not anywhere(setting.comm, failed.any()):
                return factor
        raise SingularError("the form is not elliptic: its gradient term is not positive")

    def _laplacian(self, share: float) -> list[Tangent]:
        setting = self.setting
        return [
            {
                (s, i, s, i): to_tensor(
                    share * setting.conductivity[patch.cells, None], setting.device
                )
                for s in range(1, 1 + setting.cells.dim * (patch.rule.facet is None))
                for i in range(setting.components)
            }
            for patch in self.form.patches
        ]

    def error(self, moments: Tensor, mismatch: Tensor) -> Tensor:
        """Cellwise coefficients of e, for each column. Overwrites `moments`."""
        lifted, cells = self.trace.lift(mismatch), self.trace.cells
        moments.index_add_(0, cells, self.system.matrices[cells] @ lifted, alpha=-1)
        return self.system.solve(moments).index_add_(0, cells, lifted)

    def rows(self, error: Tensor) -> Tensor:
        return self.factor @ error

    def _require_balance(self) -> None:
        """Without Dirichlet, Robin or reaction terms, the loads must add up to zero."""
        loads = self.form.vector(self.space, self.form.fluxes(None, {}))
        net, gross = summed(
            self.setting.comm, torch.stack([loads.sum(), loads.abs().sum()])
        ).tolist()
        if abs(net) > 1e-6 * gross:
            raise InputError(UNBALANCED.format(-net))
