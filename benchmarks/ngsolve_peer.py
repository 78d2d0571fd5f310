"""Single hp solves by NGSolve, on one thread, for the drawing that comes as JSON on standard input.

It runs as a process of its own, since NGSolve and gmsh each bring their own OpenCASCADE. The mesh
is graded towards every corner and edge of the drawing. The time covers that grading, assembly with
static condensation, and one sparse Cholesky solve. There is no estimate. For a drawing with a `tol`
and a known `compliance`, the quickest setting that meets the tolerance is searched for.
"""

import json
import sys
import time
from itertools import pairwise, product
from math import inf

import ngsolve as ng
from netgen import occ
from netgen.geom2d import SplineGeometry
from netgen.meshing import NgException

GRADINGS = 0.25, 0.17, 0.35, 0.45
DEGREES = range(8, 15)
SIZE_FACTORS = 1, 3
FEWEST_LAYERS = 8
# Layers are added two by two, and degrees one by one, until they gain less than this factor.
LEAST_GAIN = 1.1


def geometry_of(drawing):
    """The boundary is named "base" on y = 0, and "rest" elsewhere."""
    geometry, numbers, left_of = SplineGeometry(), {}, {}
    for material, outline in enumerate(drawing["outlines"], start=1):
        corners = [tuple(corner) for corner in outline]
        for corner in corners:
            if corner not in numbers:
                numbers[corner] = geometry.AppendPoint(*corner, hpref=1)
        left_of |= dict.fromkeys(pairwise([*corners, corners[0]]), material)
    for (start, end), left in left_of.items():
        right = left_of.get((end, start), 0)
        if right < left:
            name = "interface" if right else "base" if start[1] == end[1] == 0 else "rest"
            segment = ["line", numbers[start], numbers[end]]
            geometry.Append(segment, leftdomain=left, rightdomain=right, bc=name)
    return geometry


def solid_of(drawing):
    """A union of unit cubes, by their lowest corners."""
    boxes = [occ.Box(tuple(low), tuple(x + 1 for x in low)) for low in drawing["cubes"]]
    body = sum(boxes[1:], boxes[0])
    body.faces.name = "rest"
    body.edges.hpref = 1
    body.vertices.hpref = 1
    return occ.OCCGeometry(body)


def solve(drawing):
    geometry = solid_of(drawing) if "cubes" in drawing else geometry_of(drawing)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=drawing["size"]))
    started = time.perf_counter()
    mesh.RefineHP(drawing["layers"], drawing["grading"])
    cooled = drawing["cooling"] > 0
    space = ng.H1(mesh, order=drawing["degree"], dirichlet="" if cooled else "base|rest")
    u, v = space.TnT()
    form = ng.CF(drawing["conductivities"]) * ng.grad(u) * ng.grad(v) * ng.dx
    if cooled:
        form += drawing["cooling"] * u * v * ng.ds("rest")
    a = ng.BilinearForm(form, symmetric=True, condense=True).Assemble()
    load = ng.LinearForm(v * ng.ds("base") if cooled else v * ng.dx).Assemble().vec
    identity = ng.IdentityMatrix(space.ndof)
    skeleton = a.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    extension, restriction = identity + a.harmonic_extension, identity + a.harmonic_extension_trans
    solution = ((extension @ skeleton @ restriction + a.inner_solve) * load).Evaluate()
    seconds = time.perf_counter() - started
    return {"compliance": ng.InnerProduct(load, solution), "size": space.ndof, "seconds": seconds}


def tried(drawing):
    """The error and the seconds of a solve. It fails once its cells shrink to rounding."""
    try:
        run = solve(drawing)
    except NgException:
        return inf, 0.0
    return abs(1 - run["compliance"] / drawing["compliance"]) ** 0.5, run["seconds"]


def quickest(drawing):
    """The drawing with the quickest setting that meets its tolerance; else the most accurate."""
    tol = drawing["tol"]
    best = (inf, inf), None
    for grading, factor in product(GRADINGS, SIZE_FACTORS):
        layers = FEWEST_LAYERS
        least = inf
        for degree in DEGREES:
            before = inf
            while True:
                given = {"grading": grading, "degree": degree, "layers": layers}
                given = drawing | given | {"size": factor * drawing["size"]}
                error, seconds = tried(given)
                if (max(error, tol), seconds) < best[0]:
                    best = (max(error, tol), seconds), given
                is_slower = best[0] < (tol, seconds)
                if is_slower or not tol < error < before / LEAST_GAIN:
                    break
                before = error
                layers += 2
            if is_slower or min(error, before) > least / LEAST_GAIN:
                break
            least = min(error, before)
            layers = max(layers - 4, FEWEST_LAYERS)
    return best[1]


ng.SetNumThreads(1)
ng.SetHeapSize(10**9)
drawing = json.load(sys.stdin)
if "layers" not in drawing:
    drawing = quickest(drawing)
setting = {name: drawing[name] for name in ("size", "grading", "layers", "degree")}
print(json.dumps([solve(drawing) | {"setting": setting} for _ in range(drawing["repeats"])]))
