"""Stress intensity factors as integrals of the solution, by Betti's reciprocal theorem.

Near a crack's tip, u ≈ Σ cⱼ r^½ φⱼ(θ). The adjoint operator, frozen at the tip, has the solutions
w = r^−½ ψ(θ), with the stress σ*(w). Let χ be the tip's hat function in the user's mesh, and R the
residual of the user's form. Integration by parts leaves only a small circle round the tip:

    R(u; χ w) − ∫ σ*(w) : ∇(χ u) + ∫ χ σ*(w) n · u ds = ∮ σ*(w) e_r · u − σ(u) e_r · w.

The right side is linear in the cⱼ. The left side holds all loads, and converges as an energy does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import LeafBatch
from hybridfe.mesh.rules import gauss
from hybridfe.results.function import Part
from hybridfe.runtime.errors import InputError, place
from hybridfe.runtime.parallel import anywhere, gathered, summed, to_numpy, to_tensor
from hybridfe.singular.exponents import AngularModes, Ends, angular_modes
from hybridfe.singular.fans import fans_at
from hybridfe.singular.regions import border_labels
from hybridfe.singular.survey import Survey

# A tip is a vertex that lies within this share of the domain's diameter from the user's point.
AT_TIP = 1e-6
# The faces of a crack have the same direction, and its cells the same material, to this accuracy.
SAME = 1e-6
# The material is read this share of the way from the tip to the centre of each cell.
INSIDE = 1e-10
# Within this share of the diameter from the tip, a point's distance is taken from its leaf's
# coordinates, which keep all digits. Otherwise a load there would cost the root of their rounding.
CLOSE = 1e-7
# The weight w is zero within this share of the diameter, where rounding would outgrow it.
NEAREST = 1e-24
# The Gauss points on the circle round the tip, which resolve an anisotropy of 100 to 1.
CIRCLE_POINTS = 400
# The rounding of the weight w and of its scale leaves this relative error, whatever the space.
WEIGHT_ERROR = 3e-11


@dataclass(frozen=True)
class Crack:
    """The tip of a crack.

    Attributes:
        at_tip: The mask of the (cell, vertex) pairs at the tip.
        angles: The polar angles at which the material begins and ends.
        ends: The components that are fixed at those two angles.
        ahead: The polar angle in which the crack points.
    """

    compiled: CompiledProblem
    tip: np.ndarray
    at_tip: np.ndarray
    angles: np.ndarray
    ends: Ends
    ahead: float

    def terms(self, solution: Callable[[CellBatch], Tensor]) -> tuple[list[Part], np.ndarray]:
        """Return the integrals and the constant that give a solution's factors. Collective."""
        compiled = self.compiled
        cells = compiled.cells
        tensor, level = self._frozen(solution)
        adjoint = tensor.transpose(2, 3, 0, 1)
        weights = self._weights(tensor, adjoint)
        linear = compiled.space.of_degree(1)
        hats = to_tensor(self.at_tip.repeat(compiled.components, axis=1) * 1.0, cells.device)
        stiffness = to_tensor(adjoint, cells.device)

        def integrand(batch: CellBatch, jets: Tensor) -> Tensor:
            z = self._offsets(batch)
            w = self._jets(weights, batch, z)
            stress = torch.einsum("ikjl,clqjf->ckqif", stiffness, w[:, 1:])
            hat = linear.jets(hats, batch)[..., :1]
            flux = co.flux_of(compiled.residual, Reader(batch, jets), compiled.components)
            residual = compiled.sign * (flux[..., None] * _product(hat[..., None], w)).sum((1, 3))
            # Without its level at the tip, u leaves no term that goes as r^−3/2.
            u = _product(hat, jets - jets.new_tensor(level)[:, None])
            if batch.normals is None:
                return residual - (stress * u[:, 1:, ..., None]).sum(dim=(1, 3))
            # Only curved faces have this term, and it fades towards the tip.
            counts = batch.pick(cells.exterior)[:, None] & (np.abs(z) > CLOSE**2 * cells.diameter)
            outer = to_tensor(counts[..., None], cells.device)
            faces = torch.einsum("ckqif,cqk,cqi->cqf", stress, batch.normals, u[:, 0])
            return residual + outer * faces

        radial = self.at_tip @ cells.facet_incidence.T
        sides = radial & (cells.exterior | compiled.facets_with_terms())
        _, loaded, forces = compiled.loads
        work = hats.new_zeros(weights.count)
        if loaded is not None and forces is not None:
            w = self._jets(weights, loaded, self._offsets(loaded))[:, 0, 0]
            work += torch.einsum("ci,cif->f", forces * linear.jets(hats, loaded)[:, 0, 0], w)
        parts = [Part(integrand, self.at_tip.any(axis=1)), Part(integrand, sides)]
        return parts, -compiled.sign * to_numpy(summed(cells.comm, work))

    def _frozen(self, solution: Callable[[CellBatch], Tensor]) -> tuple[np.ndarray, np.ndarray]:
        """Return the principal part at the tip, and a jet with the solution's value there."""
        compiled = self.compiled
        cells = compiled.cells
        owners, corners = np.nonzero(self.at_tip)
        tensors = np.zeros((0, *(compiled.components, 2) * 2))
        values = np.zeros((0, compiled.components))
        if len(owners):
            jets = solution(cells.scattered(owners, cells.corners[corners]))
            batch = cells.inside_from(owners, cells.corners[corners], INSIDE)
            tangent = co.tangent_of(compiled.jacobian, Reader(batch, jets))
            tensors = to_numpy(co.principal_part(tangent, batch, compiled.components))[:, 0]
            values = to_numpy(jets[:, 0, 0])
        tensors = compiled.sign * gathered(cells.comm, tensors)
        if np.ptp(tensors, axis=0).max() > SAME * np.abs(tensors).max():
            raise InputError(
                f"several materials meet at the crack's tip {place(self.tip)}, so its stress does "
                "not go as 1 / √r, and it has no intensity factors"
            )
        return tensors[0], np.pad(gathered(cells.comm, values)[:1], ((0, 2), (0, 0)))

    def _weights(self, tensor: np.ndarray, adjoint: np.ndarray) -> AngularModes:
        """Return the functions ψ, combined so that each gives one intensity factor."""
        modes = angular_modes(self.angles, tensor, self.ends, 0.5)
        duals = angular_modes(self.angles, adjoint, self.ends, -0.5)
        if not 0 < modes.count == duals.count:
            raise InputError(f"no solution goes as √r at {place(self.tip)}: check its supports")
        points, shares = gauss(CIRCLE_POINTS)
        opening = np.diff(self.angles)
        theta = self.angles[0] + opening * points
        phi = modes.jets(theta)
        psi = duals.jets(theta)

        def work(material: np.ndarray, loaded: np.ndarray, moved: np.ndarray) -> np.ndarray:
            radial = np.array([np.cos(theta), np.sin(theta)]) * opening * shares
            traction = np.einsum("ikjl,lqjf,kq->qif", material, loaded[1:], radial)
            return np.einsum("qif,qig->fg", traction, moved[0])

        pairing = work(adjoint, psi, phi) - work(tensor, phi, psi).T
        along = np.array([np.cos(self.ahead), np.sin(self.ahead)])
        normal = np.array([-along[1], along[0]])
        slopes = modes.jets(np.array([self.ahead]))[1:, 0]
        tractions = np.einsum("ikjl,ljf,k->if", tensor, slopes, normal)
        if len(tractions) == 2:
            tractions = np.array([normal, along]) @ tractions
            if modes.count == 1:  # symmetry rules out one of the two, but for rounding
                tractions[np.abs(tractions) < SAME * np.abs(tractions).max()] = 0
        return duals.combined(np.sqrt(2 * np.pi) * (tractions @ np.linalg.inv(pairing)).T)

    def _offsets(self, batch: CellBatch) -> np.ndarray:
        """Return a batch's points less the tip, as complex numbers of the shape (cells, points)."""
        offsets = to_numpy(batch.x) - self.tip
        if isinstance(batch, LeafBatch):
            mesh = batch.mesh
            from_tip = (mesh.x[mesh.vertices[batch.leaves, 0]] == self.tip).all(axis=1)
            close = np.abs(offsets).max(axis=2) < CLOSE * self.compiled.cells.diameter
            steps = (batch.local @ mesh.frames[batch.leaves])[..., None]
            linear = (np.linalg.inv(to_numpy(batch.inverse)) @ steps)[..., 0]
            offsets = np.where((close & from_tip[:, None])[..., None], linear, offsets)
        return np.asarray(offsets @ [1, 1j])

    def _jets(self, weights: AngularModes, batch: CellBatch, z: np.ndarray) -> Tensor:
        """Return the jets of w at the offsets z, (cells, 1 + dim, points, components, factors)."""
        cells = self.compiled.cells
        # The two faces of the crack lie on each other, so its cell tells a point's side.
        centres = (cells.centres[batch.cells, None] - self.tip) @ [1, 1j]
        start = self.angles[0]
        theta = start + (np.angle(centres) - start) % (2 * np.pi) + np.angle(z / centres)
        radii = np.where(np.abs(z) > NEAREST * cells.diameter, np.abs(z), np.inf)
        jets = weights.jets(theta.ravel())
        jets = jets.reshape(3, *z.shape, *jets.shape[2:])
        jets *= (radii ** np.array([-0.5, -1.5, -1.5])[:, None, None])[..., None, None]
        return to_tensor(jets.swapaxes(0, 1), cells.device)


def _product(first: Tensor, second: Tensor) -> Tensor:
    """Return the jets of a product, given those of its factors. Axis 1 holds the streams."""
    slopes = first[:, :1] * second[:, 1:] + first[:, 1:] * second[:, :1]
    return torch.cat([first[:, :1] * second[:, :1], slopes], dim=1)


def crack_at(compiled: CompiledProblem, survey: Survey, x: np.ndarray) -> Crack:
    """Return the crack whose tip is at a point, or refuse a point that is none. Collective."""
    cells = compiled.cells
    if cells.dim != 2 or compiled.components > 2 or not survey.takes_powers:
        raise InputError("intensity factors need a plane problem whose stress is linear in ∇u")
    at_tip = np.linalg.norm(cells.vertex_x - x, axis=2) < AT_TIP * cells.diameter
    if not anywhere(cells.comm, at_tip.any()):
        raise InputError(f"the tip {place(x)} must be a vertex of the mesh")
    tip = gathered(cells.comm, cells.vertex_x[at_tip])[0]
    mesh = survey.geometry.mesh
    chosen = np.linalg.norm(mesh.x - x, axis=1) < AT_TIP * cells.diameter
    fans = fans_at(compiled, survey.geometry, chosen, border_labels(compiled, mesh), cells.regions)
    arcs = list(chain(*cells.comm.allgather([fans.arc(fan) for fan in range(len(fans))])))
    angles, _, ends = arcs[0]
    opening = angles[-1] - angles[0]
    held = [any(end) for end in ends or ()]
    if len(arcs) == 1 and abs(opening - 2 * np.pi) < SAME and held == [False, False]:
        ahead = angles[0] + np.pi
    elif len(arcs) == 1 and abs(opening - np.pi) < SAME and sum(held) == 1:
        ahead = angles[0 if held[0] else -1]
    else:
        raise InputError(
            f"{place(x)} is no crack tip: the material there spans {np.degrees(opening):.6g}°. "
            "A crack needs two free faces that lie on each other, as gmsh's Crack plugin makes "
            "them; or one free face in line with a symmetry plane"
        )
    return Crack(compiled, tip, at_tip, angles[[0, -1]], ends, float(ahead))
