"""The price of an anisotropic conductivity K, in −div(K ∇u) = 1 with u = 0 on the boundary."""

import warnings

import hybridfe as hf
import numpy as np
import ufl
from common import row
from scipy.spatial.transform import Rotation

RATIOS = 1, 100, 10_000
# Each domain with its tolerance, and the axes along which the conductivity is high.
CASES = ("L", 1e-6, [0]), ("unit-cube", 1e-3, [0]), ("unit-cube", 1e-3, [1, 2])


def solved(name, tol, high, ratio, is_rotated):
    space = hf.gallery.get(name).problem.space
    dim = space.mesh.topology.dim
    angles = [30 * (dim == 3), 30] if is_rotated else [0, 0]
    axes = Rotation.from_euler("yz", angles, degrees=True).as_matrix()[:dim, :dim]
    K = ufl.as_matrix(axes * np.where(np.isin(range(dim), high), ratio, 1.0) @ axes.T)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.dot(K * ufl.grad(u), ufl.grad(v)) * ufl.dx
    solution = hf.solve(hf.Problem(a, v * ufl.dx, [hf.Dirichlet(0)]), tol=tol, max_time=8)
    return f"{solution.size:,}; {solution.estimate:.1e}" + " ★" * (not solution.converged)


warnings.simplefilter("ignore", hf.ConvergenceWarning)
row("Domain", "High along", "Axes", *(f"κ = {ratio}" for ratio in RATIOS))
for case in CASES:
    for axes in "aligned", "rotated":
        cells = (solved(*case, ratio, axes == "rotated") for ratio in RATIOS)
        row(case[0], case[2], axes, *cells)
