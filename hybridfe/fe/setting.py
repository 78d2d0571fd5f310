"""A problem, compiled and surveyed: all that is known before a test space is chosen."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe import coefficients as co
from hybridfe.fe.boundary import Boundary
from hybridfe.fe.cells import Cells, Patch
from hybridfe.fe.evaluate import Reader
from hybridfe.fe.forms import check_elliptic, terms_of
from hybridfe.fe.locate import as_points, locate
from hybridfe.fe.program import Program
from hybridfe.fe.rules import cell_rule, facet_rule, facet_vertices
from hybridfe.fe.space import Space
from hybridfe.fe.unknowns import Unknowns
from hybridfe.parallel import anywhere, largest, to_numpy, to_tensor, together
from hybridfe.problem import BaseProblem


class Setting:
    """Attributes:
    sources, tangents: The terms of the residual and of its derivative.
    frozen: Whether that derivative is the same for every trial function and parameter.
    conductivity: The size of the principal coefficient in each cell.
    floating: Whether constants solve the homogeneous problem, as with pure Neumann data.
    """

    def __init__(self, problem: BaseProblem, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self.cells = cells = Cells(problem.space.mesh, device)
        self.comm = cells.comm
        cells.check_shapes()
        self.space = Space(cells, problem.space)
        self.components = self.space.components
        self.shape = tuple(problem.space.ufl_element().reference_value_shape)
        self.sources = [
            replace(term, where=sign * term.where)
            for sign, form in problem.forms
            for term in terms_of(form, cells, problem.unknown)
        ]
        self.tangents = terms_of(
            problem.tangent, cells, None if problem.linear else problem.unknown
        )
        check_elliptic(self.sources + self.tangents)
        self.frozen = problem.linear and not problem.unknowns
        self.guess = self._first_guess()
        self.boundary = Boundary(problem.bcs, self.space)
        self.unknowns = Unknowns(problem.unknowns, self.sources, self.tangents, self.boundary)
        self._survey()
        if self.floating:
            self.boundary.pin_one_vertex()
        self.data = self.boundary.nodal_data(self.space)
        self.free_dofs = self.comm.allreduce(int((~self.data.fixed[: self.space.halo.owned]).sum()))
        self._place_point_loads()

    def _first_guess(self) -> Tensor:
        values = np.zeros(self.space.dofs.shape)
        if not self.problem.linear:
            self.problem.unknown.x.scatter_forward()
            values = self.problem.unknown.x.array[self.space.dofs]
        return to_tensor(values, self.device)

    def reader(self, patch: Patch) -> Reader:
        """Reads the data on a patch, with the first guess as the unknown."""
        return Reader(patch, None if self.problem.linear else self.space.jets(self.guess, patch))

    def tensors_at(self, patch: Patch) -> np.ndarray:
        """The principal coefficients at scattered points; Laplace's where they degenerate."""
        tangent = co.tangent_of(self.tangents, self.reader(patch))
        tensors = self.sign * to_numpy(co.principal_part(tangent, patch, self.components))[:, 0]
        size = self.components * self.cells.dim
        diagonal = np.einsum("nikik->nik", tensors).reshape(-1, size)
        usable = np.isfinite(tensors).all(axis=(1, 2, 3, 4)) & (diagonal > 0).all(axis=1)
        tensors[~usable] = np.eye(size).reshape(tensors.shape[1:])
        return tensors

    def facets_with_terms(self) -> np.ndarray:
        """Which (cell, facet) pairs some integral of the residual covers."""
        covered = [term.where != 0 for term in self.sources if term.on_facets]
        return np.any([np.zeros_like(self.cells.exterior), *covered], axis=0)

    def facet_data(self) -> list[tuple[np.ndarray, Program | None]]:
        """Where each facet integral and each Dirichlet condition holds, with its program if any."""
        parts: list[tuple[np.ndarray, Program | None]] = [
            (term.where, term.program) for term in self.sources if term.on_facets
        ]
        for condition in self.boundary.conditions:
            value = condition.value if isinstance(condition.value, Program) else None
            parts.append((condition.sides, value))
        return parts

    def flux_jumps(self) -> bool:
        """Whether the principal coefficient differs on the two sides of an interface."""
        cells = self.cells
        owners, facets = np.nonzero(cells.differs_across(cells.regions))
        middles = facet_vertices(cells.type).mean(axis=1)[facets]
        near = cells.scattered(owners, middles + 1e-9 * (cells.reference_centre - middles))
        sizes = np.abs(self.tensors_at(near)).sum(axis=(1, 2, 3, 4))
        totals = cells.facet_halo.sum(
            np.bincount(cells.facets[owners, facets], sizes, cells.facet_halo.size).astype(float)
        )
        return anywhere(
            self.comm, not np.allclose(totals[cells.facets[owners, facets]], 2 * sizes, 1e-6, 0)
        )

    def _survey(self) -> None:
        """Sample the operator for its size, its sign and its null space."""
        cells, comm = self.cells, self.comm
        conductivity, self.volumes = np.zeros(cells.count), np.zeros(cells.count)
        holds_constants = indefinite = False

        patches = [
            *cells.patches(cells.all, cell_rule(cells.type, 2)),
            *cells.patches_on(
                self.facets_with_terms(), lambda facet: facet_rule(cells.type, facet, 2)
            ),
        ]
        with together(comm):
            for patch in patches:
                tangent = co.tangent_of(self.tangents, self.reader(patch))
                if self.problem.linear:
                    require_finite(patch, "a coefficient", *tangent.values())
                holds_constants |= any(
                    not self.problem.linear or v.any()
                    for k, v in tangent.items()
                    if 0 in (k[0], k[2])
                )
                if patch.rule.facet is None:
                    scale = co.stiffness_scale(tangent, patch, self.components)
                    conductivity[patch.cells] = to_numpy(scale.mean(dim=1))
                    self.volumes[patch.cells] = to_numpy(patch.weights.sum(dim=1))
                    if self.components == 1 and self.problem.linear:
                        tensor = to_numpy(co.principal_part(tangent, patch, 1))[:, :, 0, :, 0]
                        tensor = tensor[
                            (tensor != tensor[..., :1, :1] * np.eye(cells.dim)).any(axis=(2, 3))
                        ]
                        spectrum = np.linalg.eigvalsh(tensor + tensor.mT)
                        indefinite |= bool((spectrum[..., 0] * spectrum[..., -1] < 0).any())
        self.volume = comm.allreduce(self.volumes.sum())
        self.sign = (
            1.0
            if anywhere(comm, (conductivity > 0).any())
            or not anywhere(comm, (conductivity < 0).any())
            else -1.0
        )
        conductivity *= self.sign
        if anywhere(comm, indefinite or not (conductivity > 0).all()):
            if self.problem.linear:
                raise InputError(
                    "the form is not elliptic, or the system is singular: the coefficient of its "
                    "gradient term vanishes or changes sign. Does every cell have a material?"
                )
            conductivity[:] = 1.0
        self.conductivity = conductivity
        self.least_conductivity = -largest(comm, -conductivity)
        unheld = not self.boundary.conditions and not anywhere(comm, holds_constants)
        self.floating = unheld and self.components == 1
        if self.floating and self.problem.observations:
            raise InputError("observations need a Dirichlet or Robin condition to fix the level")

    def _place_point_loads(self) -> None:
        loads = self.problem.point_loads
        each = [as_points(self.cells, load.point) for load in loads]
        if any(len(x) != 1 for x in each):
            raise InputError("a PointLoad takes one point")
        self.load_points = np.concatenate([np.zeros((0, self.cells.dim)), *each])
        values = [np.ravel(np.asarray(load.value, dtype=float)) for load in loads]
        if any(len(v) != self.components or not np.isfinite(v).all() for v in values):
            raise InputError(f"a PointLoad needs {self.components} finite value(s), and no NaN")
        self.load_patch = self.load_values = None
        if loads:
            held = locate(self.cells, self.load_points)
            if len(held.rows):
                self.load_patch = self.cells.scattered(held.cells, held.reference)
                self.load_values = to_tensor(np.array(values)[held.rows], self.device)


def require_finite(patch: Patch, what: str, *arrays: Tensor) -> None:
    """Refuse NaN in arrays that broadcast to the points of a patch."""
    for array in arrays:
        if not torch.isfinite(array.sum()):
            bad = ~torch.isfinite(array).expand_as(patch.weights)
            where = [float(f"{value:.6g}") for value in patch.x[bad][0].tolist()]
            raise InputError(f"{what} of the form is NaN or infinite at {where}: check the data")
