"""One solve of a part of `machine_parts.py` by NGSolve, on one thread and with no estimate.

The arguments are the part's name, its STEP file, "static" or "modes", the mesh size, the degree and
the layers that are graded towards the clamped edges. The time covers assembly, a sparse Cholesky
factorization and the wanted numbers, but not the meshing.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from machine_parts import PARTS
from netgen import occ
from scipy.sparse.linalg import LinearOperator, eigsh


def mesh_of(part, path, size, degree, layers):
    body = occ.OCCGeometry(path).shape
    for name in "fixed", "loaded", "watched":
        for point in np.reshape(part.get(name, []), (-1, 3)).tolist():
            face = body.faces.Nearest(tuple(point))
            face.name = name
            if name == "fixed":
                face.edges.hpref = 1
    # Netgen's defaults would give a thin bend several times the cells that it needs.
    options = {"curvaturesafety": part.get("curvature", 1.5), "closeedgefac": None, "grading": 0.5}
    mesh = ng.Mesh(occ.OCCGeometry(body).GenerateMesh(maxh=size, **options))
    if layers:
        mesh.RefineHP(layers, 0.25)
    mesh.Curve(degree)
    return mesh


def stress(part, u):
    shear = part["young"] / (1 + part["poisson"])
    lame = shear * part["poisson"] / (1 - 2 * part["poisson"])
    return shear * ng.Sym(ng.Grad(u)) + lame * ng.Trace(ng.Grad(u)) * ng.Id(3)


def stiffness(part, space, **options):
    u, v = space.TnT()
    form = ng.InnerProduct(stress(part, u), ng.Sym(ng.Grad(v))) * ng.dx
    return ng.BilinearForm(form, symmetric=True, **options).Assemble()


def static(part, space):
    mesh = space.mesh
    a = stiffness(part, space, condense=True)
    traction = ng.CF(part["traction"])
    load = ng.LinearForm(traction * space.TestFunction() * ng.ds("loaded")).Assemble().vec
    u = ng.GridFunction(space)
    skeleton = a.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    u.vec.data = (ng.IdentityMatrix(space.ndof) + a.harmonic_extension) @ skeleton * load
    force = ng.Integrate(ng.Norm(traction), mesh, definedon=mesh.Boundaries("loaded"), order=10)
    found = [ng.InnerProduct(load, u.vec) / force]
    if "watched" in part:
        von_mises = 1.5**0.5 * ng.Norm(ng.Deviator(stress(part, u)))
        lattice = [(i / 10, j / 10) for i in range(11) for j in range(11 - i)]
        rules = dict.fromkeys([ng.TRIG, ng.QUAD], ng.IntegrationRule(lattice, [0] * len(lattice)))
        points = mesh.MapToAllElements(rules, mesh.Boundaries("watched"))
        found.append(ng.BoundaryFromVolumeCF(von_mises)(points).max())
    return found


def modes(part, space):
    u, v = space.TnT()
    matrix = stiffness(part, space).mat
    mass = ng.BilinearForm(part["density"] * u * v * ng.dx, symmetric=True).Assemble().mat
    inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")

    def for_scipy(operator):
        def times(x):
            return np.array((operator * ng.BaseVector(np.ravel(x).copy())).Evaluate())

        return LinearOperator((space.ndof,) * 2, times, dtype=float)

    K, M, solve = map(for_scipy, (matrix, mass, inverse))
    values = eigsh(K, 6, M, sigma=0, OPinv=solve, tol=1e-5, return_eigenvectors=False)
    return np.sqrt(np.sort(values)) / (2 * np.pi)


ng.SetNumThreads(1)
ng.SetHeapSize(5 * 10**8)
name, path, kind, size, degree, layers = sys.argv[1:]
mesh = mesh_of(PARTS[name], path, float(size), int(degree), int(layers))
started = time.perf_counter()
space = ng.VectorH1(mesh, order=int(degree), dirichlet="fixed")
values = {"static": static, "modes": modes}[kind](PARTS[name], space)
seconds = time.perf_counter() - started
print(json.dumps({"values": list(map(float, values)), "size": space.ndof, "seconds": seconds}))
