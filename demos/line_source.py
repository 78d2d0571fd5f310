"""A line source (LS): −Δu = f + 2y(1 − y) δ(x − 1/2) on the unit square, with u = 0 around it.

The source is a dS integral. It puts a kink in u = min(x, 1 − x) y (1 − y) + sin 2πx sin 2πy / 2.
"""

from pathlib import Path

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.read_mesh(Path(__file__).parent / "../meshes/split_square.msh")
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain.mesh)

a = ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()
f = 2 * ufl.min_value(x, 1 - x) + 4 * ufl.pi**2 * ufl.sin(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y)
L = f * v * domain.dx() + ufl.avg(2 * y * (1 - y) * v) * domain.dS("interface")

solution = hf.solve(hf.Problem(a, L, bcs=[hf.Dirichlet(0.0)]), tol=1e-10)
solution.plot("output/line_source.png")

centre = solution([0.5, 0.5])[0]
if domain.mesh.comm.rank == 0:
    print(f"u at the centre, which is 1/8: {centre:.12f}")
