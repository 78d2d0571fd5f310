"""Jump forcing (JF): −Δu = f on the unit square, where f jumps across x = 1/2.

The conditional in the load follows the mesh, so the solution is a polynomial on each cell.
"""

import hybridfe as hf

case = hf.gallery.get("JF")
solution = hf.solve(case.problem, tol=1e-10)
solution.plot("output/jump_forcing.png")

errors = solution.errors(case.exact)
if solution.mesh.comm.rank == 0:
    print(solution)
    print(f"H1 error: {errors.h1:.2e}")
