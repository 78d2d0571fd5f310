"""NGSolve on Schäfer and Turek's cylinder, with Taylor–Hood elements, on one thread.

It reads a list of settings as JSON: the size of the cells, that on the cylinder, the degree, and
the layers of grading towards the inlet's corners. It prints a line of JSON for each. Newton's
method condenses the cells' interiors, starts from a solution of degree 3, and keeps its factors.
The time leaves out meshing.

With the argument `duct`, each setting is a degree and the layers of grading towards the step, and
it prints the pressure drop of the stepped duct.
"""

import json
import sys
import time

import ngsolve as ng
from netgen import occ

VISCOSITY = 1e-3


def channel(size, on_cylinder, layers):
    box = occ.WorkPlane().Rectangle(2.2, 0.41).Face()
    box.edges.name = "walls"
    box.edges.Min(occ.X).name = "inlet"
    box.edges.Max(occ.X).name = "outlet"
    for vertex in box.edges.Min(occ.X).vertices:
        vertex.hpref = 1
    # Two arcs put a vertex on each of the points whose pressures are wanted.
    outline = occ.WorkPlane().MoveTo(0.25, 0.2).Direction(0, 1).Arc(0.05, 180).Arc(0.05, 180)
    disc = outline.Face()
    disc.edges.name = "cylinder"
    disc.edges.maxh = on_cylinder
    mesh = ng.Mesh(occ.OCCGeometry(box - disc, dim=2).GenerateMesh(maxh=size))
    if layers:
        mesh.RefineHP(layers, 0.25)
    return mesh


def solved(mesh, degree, start, accuracy):
    """Return the solution of one degree, and its residual."""
    V = ng.VectorH1(mesh, order=degree, dirichlet="inlet|walls|cylinder")
    W = V * ng.H1(mesh, order=degree - 1)
    (u, p), (v, q) = W.TnT()
    w = ng.GridFunction(W)
    old, old_pressure = w.components
    inflow = ng.CF((1.2 * ng.y * (0.41 - ng.y) / 0.41**2, 0))
    if start is None:
        old.Set(inflow, definedon=mesh.Boundaries("inlet"))
    else:
        old.Set(start.components[0], dual=True)
        old_pressure.Set(start.components[1], dual=True)
    stokes = VISCOSITY * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - p * ng.div(v) - q * ng.div(u)
    dx = ng.dx(bonus_intorder=2)
    F = ng.BilinearForm((stokes + ng.Grad(u) * u * v) * dx, nonassemble=True)
    tangent = (stokes + (ng.Grad(u) * old + ng.Grad(old) * u) * v) * dx
    a = ng.BilinearForm(tangent, condense=True)
    residual, step = w.vec.CreateVector(), w.vec.CreateVector()
    for iteration in range(30):
        F.Apply(w.vec, residual)
        if start is None or not iteration:
            a.Assemble()
            inverse = a.mat.Inverse(W.FreeDofs(True), inverse="umfpack")
        load = residual.CreateVector()
        load.data = residual + a.harmonic_extension_trans * residual
        step.data = inverse * load
        step.data += a.harmonic_extension * step + a.inner_solve * residual
        w.vec.data -= step
        if ng.Norm(step) < accuracy * ng.Norm(w.vec):
            break
    F.Apply(w.vec, residual)
    return w, residual


def run(size, on_cylinder, degree, layers):
    mesh = channel(size, on_cylinder, layers)
    started = time.perf_counter()
    mesh.Curve(degree)
    w, residual = solved(mesh, degree, solved(mesh, 3, None, 1e-3)[0], 1e-8)
    force = []
    for direction in (1, 0), (0, 1):
        z = ng.GridFunction(w.space)
        z.components[0].Set(ng.CF(direction), definedon=mesh.Boundaries("cylinder"))
        force.append(ng.InnerProduct(residual, z.vec))
    front, back = (w.components[1](mesh(x, 0.2)) for x in (0.15, 0.25))
    seconds = time.perf_counter() - started
    return {"force": force, "drop": front - back, "seconds": seconds, "unknowns": w.space.ndof}


def duct(degree, layers):
    """Solve half of the duct, which has a plane of symmetry."""
    solid = occ.Box((0, 0, 0), (4, 0.5, 1)) - occ.Box((0, 0, 0), (2, 0.5, 0.5))
    solid.faces.name = "walls"
    solid.faces.Min(occ.X).name = "inlet"
    solid.faces.Max(occ.X).name = "outlet"
    solid.faces.Max(occ.Y).name = "middle"
    solid.edges.Nearest((2, 0.25, 0.5)).hpref = 1
    mesh = ng.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.35))
    mesh.RefineHP(layers, 0.25)
    held = {"dirichlet": "inlet|walls", "dirichlety": "inlet|walls|middle"}
    W = ng.VectorH1(mesh, order=degree, **held) * ng.H1(mesh, order=degree - 1)
    (u, p), (v, q) = W.TnT()
    stokes = ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - p * ng.div(v) - q * ng.div(u)
    a = ng.BilinearForm((stokes - 1e-9 * p * q) * ng.dx, symmetric=True).Assemble()
    w = ng.GridFunction(W)
    inflow = ng.CF((288 * ng.y * (1 - ng.y) * (ng.z - 0.5) * (1 - ng.z), 0, 0))
    w.components[0].Set(inflow, definedon=mesh.Boundaries("inlet"))
    inverse = a.mat.Inverse(W.FreeDofs(), inverse="sparsecholesky")
    for _ in range(3):
        w.vec.data -= inverse * (a.mat * w.vec).Evaluate()
    return {"drop": 4 * ng.Integrate(w.components[1] * ng.ds("inlet"), mesh), "unknowns": W.ndof}


if __name__ == "__main__":
    ng.SetNumThreads(1)
    for setting in json.load(sys.stdin):
        found = (duct if sys.argv[1:] == ["duct"] else run)(*setting)
        print(json.dumps({"setting": setting} | found), flush=True)
