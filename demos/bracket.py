"""A steel angle bracket on curved tetrahedra, held in its bolt hole and pulled at its top.

Units are mm and MPa. The stress is infinite along the inner edge and the rims of the hole, and the
solver finds those edges. Pass a tolerance for more digits: 1e-3 takes half a minute.
"""

import sys

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.read_mesh("meshes/bracket.geo")
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
young, poisson = 210e3, 0.3


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    dilation = poisson / (1 - 2 * poisson) * ufl.tr(strain)
    return young / (1 + poisson) * (strain + dilation * ufl.Identity(3))


def von_mises(u):
    deviator = ufl.dev(stress(u))
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


a = ufl.inner(stress(u), ufl.grad(v)) * domain.dx()
L = -2.0 * v[0] * domain.ds("top")
problem = hf.Problem(a, L, bcs=[hf.Dirichlet(0.0, domain.facets("hole"))])
solution = hf.solve(problem, tol=float(sys.argv[1]) if sys.argv[1:] else 5e-2)
solution.write("output/bracket.pvtu", fields={"stress": stress, "von Mises": von_mises})
solution.plot("output/bracket.png", von_mises, label="von Mises stress in MPa", cut=False)

deflection = solution.integrate(lambda u: -u[0] * domain.ds("top")) / (8 * 40)
if domain.mesh.comm.rank == 0:
    print(solution)
    print(f"The deflection of the top, in mm: {deflection:.6f}")
