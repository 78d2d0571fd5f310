"""The reentrant corner (RC): −Δu = f on the L-shape, with u = 0 on the boundary.

The solution u = (1 − x²)(1 − y²) r^(2/3) sin(2θ/3) has an unbounded gradient at the origin. The
mesh is coarse and not graded: the solver finds the corner and adds powers of r there.
"""

import hybridfe as hf

case = hf.gallery.get("RC")
solution = hf.solve(case.problem, tol=1e-10)
errors = solution.errors(case.exact)

solution.write("output/reentrant_corner.vtu")
solution.plot("output/reentrant_corner.png")

if solution.mesh.comm.rank == 0:
    print(solution)
    print("Wrote output/reentrant_corner.vtu and output/reentrant_corner.png")
    print(f"H1 error: {errors.h1:.2e}")
