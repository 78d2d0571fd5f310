"""The paper's hybrid on the L-shape: −Δu = 1, with u = 0 on the boundary.

The solution is u_n + (I − P) v: the Galerkin solution in P1, and what a network v adds to it.
Gauss–Newton fits the network, which sees the corners' singular functions, to the weak residual.
"""

import hybridfe as hf
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

domain = hf.gallery.l_shape(size=0.4)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
problem = hf.Problem(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0.0)])

iterates: list[hf.Solution] = []
solution = hf.solve(problem, model=hf.Network(), tol=2e-3, callback=iterates.append)
galerkin = iterates[0]  # Before the first step, there is only u_n.
u_n = galerkin.compensator

galerkin.plot("output/network_galerkin.png", title="u_n")
solution.plot("output/network_part.png", lambda u: u - u_n, title="The network's part, u - u_n")
integral = solution.integrate()

if domain.mesh.comm.rank == 0:
    checked = [(n, step.estimate) for n, step in enumerate(solution.history) if step.estimate]
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(*zip(*checked, strict=True), "o-")
    axes.set(xlabel="Gauss–Newton step", ylabel="estimated error in the energy norm")
    figure.savefig("output/network_convergence.png")
    print("Wrote output/network_galerkin.png, network_part.png and network_convergence.png")
    print(
        f"Estimate: {galerkin.estimate:.1e} for u_n, and {solution.estimate:.1e} with the network"
    )
    print(f"The integral of u: {integral:.5f}")
