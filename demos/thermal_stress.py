"""Two solves in a chain: the temperature in a heated L-shaped plate, and the stress that it causes.

The steel plate is 2 m wide and heated throughout. Its rim is cooled and clamped. The first solution
enters the second form as data, with all its digits.
"""

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.gallery.l_shape()
dx = domain.dx()
conductivity, power = 50.0, 1e4
young, poisson, expansion = 210e9, 0.3, 12e-6

V = fem.functionspace(domain.mesh, ("Lagrange", 1))
t, s = ufl.TrialFunction(V), ufl.TestFunction(V)
a = conductivity * ufl.inner(ufl.grad(t), ufl.grad(s)) * dx
heat = hf.solve(hf.Problem(a, power * s * dx, [hf.Dirichlet(0.0)]), tol=1e-6)

identity = ufl.Identity(2)
swelling = expansion * heat.expression * identity


def stress(gradient):
    """In plane stress."""
    strain = ufl.sym(gradient)
    return young / (1 - poisson**2) * ((1 - poisson) * strain + poisson * ufl.tr(strain) * identity)


def von_mises(u):
    sigma = stress(ufl.grad(u) - swelling) / 1e6
    return ufl.sqrt(1.5 * ufl.inner(sigma, sigma) - 0.5 * ufl.tr(sigma) ** 2)


W = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
a = ufl.inner(stress(ufl.grad(u)), ufl.grad(v)) * dx
L = ufl.inner(stress(swelling), ufl.grad(v)) * dx
solution = hf.solve(hf.Problem(a, L, [hf.Dirichlet(0.0)]), tol=1e-5)
solution.plot("output/thermal_stress.png", von_mises, title="The von Mises stress in MPa")

centre = 1e6 * solution([-0.5, 0.5])[0]
if domain.mesh.comm.rank == 0:
    print(solution)
    print("Displacement at (−0.5, 0.5) in µm: {:.4f} {:.4f}".format(*centre))
