"""The six lowest eigenvalues of an L-shaped drum: −Δu = λ u, with u = 0 on its rim.

The first is 9.6397238440219 (Trefethen and Betcke, 2006), and the third is 2π².
"""

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.gallery.l_shape()
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()
m = u * v * domain.dx()

# The values get twice the digits that tol asks of the modes.
modes = hf.solve(hf.EigenProblem(a, m, [hf.Dirichlet(0.0)], count=6), tol=1e-5)
modes[4].plot("output/drum.png", title=f"The fifth mode: λ = {modes.values[4]:.8f}")

if domain.mesh.comm.rank == 0:
    print(modes)
    print(f"Lowest eigenvalue: {modes.values[0]:.10f}")
