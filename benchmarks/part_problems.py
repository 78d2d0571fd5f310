"""The parts of `machine_parts.py` as problems for hybridfe."""

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem
from hybridfe.gallery.case import arguments
from hybridfe.gallery.everyday import isotropic_stress
from machine_parts import PARTS, drawing_of


class Part:
    """A meshed part with its forms. Without a `domain`, `read_mesh` makes one with `options`."""

    def __init__(self, name, degree=1, domain=None, **options):
        self.data = data = PARTS[name]
        self.domain = domain = domain or hf.read_mesh(drawing_of(name), exact=True, **options)
        self.u, self.v, _ = arguments(domain.mesh, degree, shape=(3,))
        self.a = ufl.inner(self.stress(self.u), ufl.grad(self.v)) * ufl.dx
        self.fixed = domain.facets(domain.pick(*data["fixed"]))
        self.bcs = [hf.Dirichlet(0.0, self.fixed)]
        self.ds = domain.ds(domain.pick(data["loaded"]))
        self.traction = np.array(data["traction"], dtype=float)
        self.L = ufl.dot(ufl.as_vector(self.traction), self.v) * self.ds

    def stress(self, u):
        return isotropic_stress(u, self.data["young"], self.data["poisson"])

    def von_mises(self, u):
        deviator = ufl.dev(self.stress(u))
        return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))

    def static(self):
        return hf.Problem(self.a, self.L, self.bcs)

    def vibration(self):
        mass = self.data["density"] * ufl.inner(self.u, self.v) * ufl.dx
        return hf.EigenProblem(self.a, mass, self.bcs, count=6)

    def goals(self):
        comm = self.domain.mesh.comm
        area = comm.allreduce(fem.assemble_scalar(fem.form(1 * self.ds(degree=10))))
        mean = ufl.as_vector(self.traction / np.linalg.norm(self.traction) / area)
        goals = {"deflection": hf.Integral(lambda u: ufl.dot(u, mean) * self.ds)}
        if "watched" in self.data:
            watched = self.domain.facets(self.domain.pick(self.data["watched"]))
            goals["peak"] = hf.Peak(self.von_mises, watched)
        return goals
