"""A conductivity that depends on u: −div((1 + u²) ∇u) = 1 on the unit square, u = 0 around it.

Kirchhoff's transform u + u³/3 solves Poisson's equation, so it is 0.0736713533 at the centre.
"""

import hybridfe as hf
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
F = ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx

solution = hf.solve(hf.NonlinearProblem(F, u, bcs=[hf.Dirichlet(0.0)]), tol=1e-7)

centre = solution([0.5, 0.5])[0]
if square.comm.rank == 0:
    print(f"u + u³/3 at the centre: {centre + centre**3 / 3:.10f}")
