"""The effective conductivity of a composite: −div k (e + ∇u) = 0, with u periodic.

The fibres are squares that fill a quarter of the area, and conduct 10 times as well as the matrix.
For those, Obnosov (1999) gives √(31 / 13) = 1.5442199923.
"""

from pathlib import Path

import hybridfe as hf
import ufl
from dolfinx import fem

domain = hf.read_mesh(Path(__file__).parent / "../meshes/cell.geo")
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
e = ufl.as_vector([1.0, 0.0])


def conducted(gradient, other):
    product = ufl.inner(gradient, other)
    return 10 * product * domain.dx("fibre") + product * domain.dx("matrix")


a = conducted(ufl.grad(u), ufl.grad(v))
L = -conducted(e, ufl.grad(v))
solution = hf.solve(hf.Problem(a, L, bcs=domain.periodic), tol=1e-5)
solution.plot("output/periodic_cell.png")

effective = solution.integrate(lambda u: conducted(e + ufl.grad(u), e))
if domain.mesh.comm.rank == 0:
    print(solution)
    print(f"Effective conductivity: {effective:.10f}")
