"""From a STEP file to a stress: a thick steel pipe under pressure, with a bore across its wall.

The file holds an eighth of the pipe, between three symmetry planes. The stress peaks where the two
bores meet. docs/tutorial.md explains each step.
"""

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem

part = hf.read_mesh("meshes/cross_bore.step")
part.mesh.geometry.x[:] *= 1e-3  # from mm to m
part.plot("output/cross_bore_faces.png")

planes = part.pick((0, 0.03, 0.03), (0.03, 0, 0.03), (0.02, 0.02, 0))
bores = part.pick((0.014, 0.014, 0.03), (0.03, 0.004, 0.004))
end = part.pick((0.02, 0.02, 0.06))

young, poisson, pressure = 210e9, 0.3, 50e6
inner, outer = 0.02, 0.04


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    dilation = poisson / (1 - 2 * poisson) * ufl.tr(strain)
    return young / (1 + poisson) * (strain + dilation * ufl.Identity(3))


def von_mises(u):
    deviator = ufl.dev(stress(u))
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


V = fem.functionspace(part.mesh, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
normal = ufl.FacetNormal(part.mesh)
pull = pressure * inner**2 / (outer**2 - inner**2)  # of the pipe's closed ends
a = ufl.inner(stress(u), ufl.grad(v)) * part.dx()
L = -pressure * ufl.dot(normal, v) * part.ds(bores) + pull * v[2] * part.ds(end)
bcs = [hf.Dirichlet(0.0, part.facets(tag), component=axis) for axis, tag in enumerate(planes)]
solution = hf.solve(hf.Problem(a, L, bcs), tol=3e-4)

solution.plot(
    "output/cross_bore.png",
    lambda u: von_mises(u) / 1e6,
    label="von Mises stress in MPa",
    title="A cross bore under 50 MPa",
    cut=False,
    view=(-1, -1.4, -0.3),
)

(gradient,) = solution.gradient([[inner, 0, 0.006]])
hoop = young / (1 + poisson) * (gradient[1, 1] + poisson / (1 - 2 * poisson) * np.trace(gradient))
if part.mesh.comm.rank == 0:
    print(solution)
    print(f"The hoop stress where the bores meet, in MPa: {hoop / 1e6:.1f}")
