"""Pure Neumann data: −Δu = f with an insulated boundary, where f = 2x − 1 is a `fem.Function`.

The data balance, so there is a solution, and we get the one of mean zero: x²/2 − x³/3 − 1/12.
"""

import hybridfe as hf
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
V = fem.functionspace(square, ("Lagrange", 1))
u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
f.interpolate(lambda x: 2 * x[0] - 1)

solution = hf.solve(hf.Problem(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx))

value = solution([1.0, 0.3])[0]
if square.comm.rank == 0:
    print(f"u(1, 0.3), which is 1/12: {value:.10f}")
