"""Your own mesh: −div(k ∇T) = 0 in a steel plate with a glass inset.

The bottom is held at 293.15 K, 200 W/m² enter at the top, and the sides are insulated. The heat
that leaves through the bottom checks the result. Pass another file with the same groups to use it.
"""

import sys
from pathlib import Path

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.read_mesh(
    sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "../meshes/plate.msh"
)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
flux = ufl.inner(ufl.grad(u), ufl.grad(v))
a = 45 * flux * domain.dx("steel") + 1.4 * flux * domain.dx("glass")
L = 200 * v * domain.ds("top")

problem = hf.Problem(a, L, bcs=[hf.Dirichlet(293.15, domain.facets("bottom"))])
solution = hf.solve(problem, tol=1e-6)
solution.write("output/plate.vtu")
solution.plot("output/plate.png")
solution.save("output/plate.hfe")

heat = solution.integrate(lambda T: 45 * T.dx(1) * domain.ds("bottom"))
if domain.mesh.comm.rank == 0:
    print(solution)
    print(f"Heat through the bottom, of 400 W/m: {heat:.6f}")
