"""The price of a response on one core: its gradients, its frozen calls, and a shape gradient.

The problem is the L-shape with f = 1 and the goal ∫u. Arguments choose among the studies: calls,
shape. The second needs `--python`, an interpreter with torch-fem.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import torch
import ufl
from common import ROOT, row
from dolfinx import fem
from dolfinx import mesh as dmesh
from hybridfe.fe.factorization import DIRECT
from hybridfe.gallery import everyday
from hybridfe.gallery.case import arguments, laplace
from hybridfe.mesh import compat

REPEATS = 15


def medians(*works):
    """Return the median seconds of some functions, which take turns."""
    seconds = np.zeros((REPEATS + 1, len(works)))
    for own in seconds:
        for number, work in enumerate(works):
            started = time.perf_counter()
            work()
            own[number] = time.perf_counter() - started
    return np.median(seconds[1:], axis=0)


def l_shape(kind, tol, size=0.5):
    """Return a response of the L-shape by a material and a load, a function, or its shape."""
    u, v, x = arguments(mesh := everyday.l_shape(size).problem.space.mesh)
    k, f, s = (fem.Constant(mesh, value) for value in (1.0, 1.0, 0.0))
    motion = s * ufl.as_vector([x[0] * (1 + x[1] / 2), x[1]]) if kind == "shape" else None
    if kind == "function":
        f = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        f.x.array[:] = 1
    problem = hf.Problem(k * laplace(u, v) * ufl.dx, f * v * ufl.dx, [hf.Dirichlet(0)])
    inputs = [s] if kind == "shape" else [k, f]
    return hf.Response(problem, inputs, {"work": hf.Integral()}, tol=tol, motion=motion)


def dolfinx_solves(unknowns):
    """Yield for some degrees a function that assembles and solves about so many unknowns."""
    for degree in 1, 2, 3:
        size = 0.1
        for _ in range(3):
            u, v, _ = arguments(mesh := everyday.l_shape(size).problem.space.mesh, degree)
            space = u.ufl_function_space()
            size *= (space.dofmap.index_map.size_global / unknowns) ** 0.5
        mesh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(space, 1, dmesh.exterior_facet_indices(mesh.topology))
        forms = laplace(u, v) * ufl.dx, v * ufl.dx
        options = DIRECT | {"pc_type": "cholesky"}
        yield compat.linear_problem(*forms, [fem.dirichletbc(0.0, dofs, space)], options).solve


def calls(_):
    row("Inputs", "Space", "Unknowns", "Value: ms", "With gradients", "DOLFINx: ms", "Over DOLFINx")
    for kind in "constants", "function", "shape":
        response = l_shape(kind, 1e-14, 0.4)  # ends with some 5,000 unknowns
        inputs = [each.requires_grad_() for each in response.initial]
        response(*inputs)
        for is_frozen in False, True:
            response.freeze(is_frozen)
            value, both, *theirs = medians(
                lambda own=(response, inputs): own[0](*own[1]),
                lambda own=(response, inputs): own[0](*own[1])["work"].backward(),
                *dolfinx_solves(response.size),
            )
            ratios = f"{both / value:.2f}", f"{1e3 * min(theirs):.1f}", f"{value / min(theirs):.1f}"
            row(
                kind,
                "frozen" if is_frozen else "checked",
                response.size,
                f"{1e3 * value:.1f}",
                *ratios,
            )


def shape(options):
    def gradient(tol):
        response = l_shape("shape", tol)
        s = torch.zeros((), dtype=torch.float64, requires_grad=True)
        response(s)["work"].backward()
        return float(s.grad)

    right = gradient(1e-11)
    row("Solver", "Unknowns", "Error of the gradient", "Seconds")
    for tol in 1e-2, 1e-4:
        (ours,) = medians(partial(gradient, tol))
        row(f"hybridfe, tol={tol:.0e}", "", f"{abs(gradient(tol) / right - 1):.1e}", f"{ours:.2f}")
    output = subprocess.check_output([options.python, ROOT / "benchmarks/torch_fem_peer.py"])
    for run in json.loads(output.splitlines()[-1]):
        error = f"{abs(run['gradient'] / right - 1):.1e}"
        row(f"torch-fem, {run['setting']}", run["unknowns"], error, f"{run['seconds']:.2f}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (calls, shape)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--python", default=sys.executable, help="an interpreter with torch-fem")
    chosen = parser.parse_args()
    for study in chosen.studies:
        studies[study](chosen)
