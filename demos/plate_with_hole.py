"""Linear elasticity on exact cells: −div σ(u) = 0 in a plate with a hole, pulled along x.

A quarter is modelled, in plane stress, with one component fixed on each symmetry line. The stress
concentration is σ_xx at the top of the hole over the applied traction.
"""

from pathlib import Path

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.read_mesh(Path(__file__).parent / "../meshes/plate_with_hole.geo", exact=True)
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

young, poisson, traction = 210e9, 0.3, 1e6
strain = ufl.sym(ufl.grad(u))
stress = (
    young / (1 - poisson**2) * ((1 - poisson) * strain + poisson * ufl.tr(strain) * ufl.Identity(2))
)
a = ufl.inner(stress, ufl.grad(v)) * domain.dx()
L = traction * v[0] * domain.ds("right")
bcs = [
    hf.Dirichlet(0.0, domain.facets("left"), component=0),
    hf.Dirichlet(0.0, domain.facets("bottom"), component=1),
]

solution = hf.solve(hf.Problem(a, L, bcs), tol=1e-4)
solution.plot("output/plate_with_hole.png", "gradient")

gradient = solution.gradient([0.0, 0.25])[0]
peak = young / (1 - poisson**2) * (gradient[0, 0] + poisson * gradient[1, 1])
if domain.mesh.comm.rank == 0:
    print(solution)
    print(f"Stress concentration: {peak / traction:.4f}")
