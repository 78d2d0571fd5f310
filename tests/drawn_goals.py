"""Problems and goals that a seed draws, for the study of the goals' stated errors."""

import warnings

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, side
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.gallery.published import drawn, plane_stress


def star(random):
    """Return a polygon round the origin with some reentrant corners. Its first side is `base`."""
    count = random.integers(5, 9)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.25, 0.25, count)) / count
    radii = random.uniform(0.45, 1.2, count)
    outline = list(zip(radii * np.cos(angles), radii * np.sin(angles), strict=True))
    lines = {"base": outline[:2], "far": outline[count // 2 : count // 2 + 2]}
    return meshes.polygons({"part": [outline]}, random.uniform(0.2, 0.6), lines)


def wave(random, x):
    """Return a smooth function with drawn wave numbers."""
    first, second = (ufl.as_vector(random.normal(0, s, len(x)).tolist()) for s in (2.5, 0.6))
    return ufl.sin(ufl.dot(first, x) + random.uniform(0, 6)) * ufl.exp(ufl.dot(second, x))


def inside(random, dim, centre=0.0, reach=0.2):
    return centre + random.uniform(-reach, reach, dim)


def scalar_goals(random, x, point):
    weight = wave(random, x)
    return {
        "value": hf.PointValue(point),
        "slope": hf.PointValue(point, lambda u: u.dx(0)),
        "moment": hf.Integral(lambda u: weight * u),
        "square": hf.Integral(lambda u: u**2),
        "energy": hf.Integral(lambda u: laplace(u, u)),
        "peak": hf.Peak(),
    }


def smooth(random, dim=2):
    """Draw a variable conductivity, with the load and the Dirichlet values of a smooth solution."""
    cells = int(random.integers(2, 5 if dim < 3 else 4))
    make = dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube
    mesh = make[dim - 1](WORLD, *[cells + 2 * (dim == 1)] * dim)
    u, v, x = arguments(mesh, int(random.integers(1, 3)))
    exact = wave(random, x)
    k = ufl.exp(0.5 * wave(random, x))
    load = -ufl.div(k * grad(exact)) * v * dx
    problem = hf.Problem(k * laplace(u, v) * dx, load, [hf.Dirichlet(exact)])
    point = inside(random, dim, 0.5, 0.45)
    goals = scalar_goals(random, x, point) | {"reaction": hf.Reaction(side(mesh, 0, 0))}
    at = tuple(point)
    return problem, goals, {"value": exact(at), "slope": exact.dx(0)(at)}


def heated(random):
    """Draw a heated polygon that is held on one side and cooled on another, maybe with a flow."""
    domain = star(random)
    u, v, x = arguments(domain.mesh)
    a = laplace(u, v) * dx + 10 ** random.uniform(-1, 1.5) * u * v * domain.ds("far")
    if random.random() < 0.4:
        a += random.normal(0, 3) * u.dx(0) * v * dx
    loads = [hf.PointLoad(inside(random, 2, 0, 0.25), 1.0)] * int(random.random() < 0.3)
    bcs = [hf.Dirichlet(0.0, domain.facets("base"))]
    goals = scalar_goals(random, x, inside(random, 2))
    goals |= {"reaction": hf.Reaction(), "side": hf.Integral(lambda u: u * domain.ds("far"))}
    if loads:
        del goals["peak"], goals["energy"]
    return hf.Problem(a, v * dx, bcs, point_loads=loads), goals, {}


def materials(random):
    """Draw a board of four materials between two temperatures."""
    mesh = dmesh.create_unit_square(WORLD, 4, 4)
    u, v, x = arguments(mesh)
    k = 10 ** random.uniform(-1, 1, 4)
    left, right = (ufl.conditional(x[1] < 0.5, *own) for own in (k[:2], k[2:]))
    a = ufl.conditional(x[0] < 0.5, left, right) * laplace(u, v) * dx
    bcs = [hf.Dirichlet(1.0, side(mesh, 0, 0)), hf.Dirichlet(0.0, side(mesh, 0, 1))]
    goals = scalar_goals(random, x, inside(random, 2, 0.5, 0.45))
    del goals["peak"]
    return hf.Problem(a, None, bcs), goals | {"reaction": hf.Reaction(side(mesh, 0, 0))}, {}


def von_mises(stress):
    """Return the von Mises stress of a stress in 3D, or of a plane one."""
    return ufl.sqrt(1.5 * inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)


def bent(random):
    """Draw a steel polygon that is clamped on one side and loaded on another."""
    domain = star(random)
    u, v, _ = arguments(domain.mesh, shape=(2,))
    far = domain.ds("far")
    load = ufl.dot(ufl.as_vector(random.normal(0, 1e6, 2).tolist()), v) * far
    bcs = [hf.Dirichlet(0.0, domain.facets("base"))]
    point = inside(random, 2)
    goals = {
        "deflection": hf.Integral(lambda u: u[1] * far),
        "displacement": hf.PointValue(point, lambda u: u[0]),
        "stress": hf.PointValue(point, lambda u: plane_stress(u)[0, 1]),
        "von Mises": hf.PointValue(point, lambda u: von_mises(plane_stress(u))),
        "largest": hf.Peak(lambda u: ufl.sqrt(ufl.dot(u, u))),
    }
    return hf.Problem(inner(plane_stress(u), grad(v)) * dx, load, bcs), goals, {}


def holed(random):
    """Draw a quarter of a plate with an elliptic hole, on exact cells, under two tensions."""
    half_axes = np.sort(random.uniform(0.15, 0.5, 2))[::-1]

    mesh = drawn(
        f"Rectangle(1) = {{0, 0, 0, 1, 1}}; Disk(2) = {{0, 0, 0, {half_axes[0]}, {half_axes[1]}}};"
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    ).mesh
    u, v, x = arguments(mesh, shape=(2,))
    tensions = np.array([random.uniform(-1, 1), 1]) * 1e6
    load = sum(ufl.conditional(x[i] > 1 - 1e-9, tensions[i], 0) * v[i] for i in range(2)) * ufl.ds
    bcs = [hf.Dirichlet(0.0, side(mesh, axis, 0), component=axis) for axis in range(2)]
    goals = {
        "hoop": hf.PointValue((half_axes[0], 0), lambda u: plane_stress(u)[1, 1]),
        "peak": hf.Peak(lambda u: von_mises(plane_stress(u))),
        "opening": hf.PointValue((0, half_axes[1]), lambda u: u[1]),
    }
    return hf.Problem(inner(plane_stress(u), grad(v)) * dx, load, bcs), goals, {}


def cracked(random):
    """Draw a quarter of a plate with a central crack, under tension and its own weight."""
    tip = random.uniform(0.2, 0.7)
    height = random.uniform(0.5, 1.5)
    outline = [(0, 0), (tip, 0), (1, 0), (1, height), (0, height)]
    lines = {"ligament": outline[1:3], "end": outline[3:]}
    domain = meshes.polygons({"plate": [outline]}, random.uniform(0.2, 0.5), lines)
    u, v, _ = arguments(domain.mesh, shape=(2,))
    bcs = [
        hf.Dirichlet(0.0, domain.facets("ligament"), component=1),
        hf.Dirichlet(0.0, side(domain.mesh, 0, 0), component=0),
    ]
    load = v[1] * domain.ds("end") + random.uniform(0, 2) * v[1] * dx
    goals = {"K": hf.Intensity((tip, 0)), "opening": hf.PointValue((0, 0), lambda u: u[1])}
    return hf.Problem(inner(plane_stress(u), grad(v)) * dx, load, bcs), goals, {}


def nonlinear(random):
    """Draw a heated polygon whose conductivity grows with its temperature."""
    domain = star(random)
    _, v, x = arguments(domain.mesh)
    u = fem.Function(v.ufl_function_space())
    F = ((1 + random.uniform(0.5, 3) * u**2) * laplace(u, v) + u**3 * v - 8 * v) * dx
    goals = scalar_goals(random, x, inside(random, 2))
    problem = hf.NonlinearProblem(F, u, [hf.Dirichlet(0.0)])
    return problem, goals | {"reaction": hf.Reaction()}, {}


def block(random):
    """Draw a steel block that is clamped at one end and loaded at the other."""
    sizes = np.array([random.uniform(1.5, 3), 1, random.uniform(0.6, 1.2)])
    mesh = dmesh.create_box(WORLD, [np.zeros(3), sizes], [4, 2, 2])
    u, v, x = arguments(mesh, shape=(3,))
    end = ufl.conditional(x[0] > sizes[0] - 1e-9, 1, 0)

    def stress(u):
        return isotropic_stress(u, 210e9, 0.3)

    load = end * ufl.dot(ufl.as_vector(random.normal(0, 1e6, 3).tolist()), v) * ufl.ds
    point = sizes * [random.uniform(0.3, 0.6), random.uniform(0, 1), 1]
    goals = {
        "deflection": hf.Integral(lambda u: end * u[2] * ufl.ds),
        "stress": hf.PointValue(point, lambda u: von_mises(stress(u))),
        "displacement": hf.PointValue(point, lambda u: u[1]),
    }
    bcs = [hf.Dirichlet(0.0, side(mesh, 0, 0))]
    return hf.Problem(inner(stress(u), grad(v)) * dx, load, bcs), goals, {}


def sphere(random):
    """Draw an eighth of a hollow sphere under pressure, whose stresses Lamé has found."""
    outer = random.uniform(1.3, 2.5)
    part = drawn(
        f"Sphere(1) = {{0, 0, 0, {outer}, 0, Pi/2, Pi/2}}; Sphere(2) = {{0, 0, 0, 1}};"
        "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"
    )
    u, v, _ = arguments(part.mesh, shape=(3,))
    bore = part.pick((0.58, 0.58, 0.58))

    def stress(u):
        return isotropic_stress(u, 210e9, 0.3)

    load = -1e6 * ufl.dot(ufl.FacetNormal(part.mesh), v) * part.ds(bore)
    bcs = [hf.Dirichlet(0.0, side(part.mesh, axis, 0), component=axis) for axis in range(3)]
    radius = random.choice([1, outer, random.uniform(1, outer)])
    angle = random.choice([0, random.uniform(0, np.pi / 2)])
    point = radius * np.array([np.cos(angle), np.sin(angle), 0])
    goals = {
        "hoop": hf.PointValue(point, lambda u: stress(u)[2, 2]),
        "peak": hf.Peak(lambda u: von_mises(stress(u)), part.facets(bore)),
    }
    unit = 1e6 / (outer**3 - 1)
    known = {"hoop": unit * (1 + (outer / radius) ** 3 / 2), "peak": 1.5 * unit * outer**3}
    return hf.Problem(inner(stress(u), grad(v)) * dx, load, bcs), goals, known


PLANE = (-7, -2, 1e-11)
# Each family has the exponents of its least and largest tolerance, and that of its finer solves.
FAMILIES = {
    "interval": (lambda random: smooth(random, 1), *PLANE),
    "smooth": (smooth, *PLANE),
    "heated": (heated, *PLANE),
    "materials": (materials, *PLANE),
    "bent": (bent, *PLANE),
    "holed": (holed, -5, -2, 1e-8),
    "cracked": (cracked, *PLANE),
    "nonlinear": (nonlinear, *PLANE),
    "smooth solid": (lambda random: smooth(random, 3), -4, -2, 1e-6),
    "block": (block, -3, -1.5, 2e-5),
    "sphere": (sphere, -3, -1.5, None),
}


def errors_of(family, seed, max_time=None):
    """Yield two drawn goals of a drawn problem, each with its true and its stated error.

    The true error is that against the exact value, or against a finer solve. Each has `max_time`.
    """
    make, least, largest, finest = FAMILIES[family]
    random = np.random.default_rng([list(FAMILIES).index(family), seed])
    problem, goals, known = make(random)
    for name in random.choice(list(goals), 2, replace=False).tolist():
        tol = 10 ** random.uniform(least, largest)
        own = {name: goals[name]}
        solution = hf.solve(problem, goals=own, tol=tol, max_time=max_time)
        found = solution.goals[name]
        if name in known:
            reference = known[name]
        else:
            # A solve may end far below its tolerance, and the finer one must go beyond that.
            finer = max(min(max(finest, 1e-4 * tol), solution.estimate / 50), finest / 100)
            with warnings.catch_warnings(action="ignore", category=hf.ConvergenceWarning):
                reference = (
                    hf.solve(problem, goals=own, tol=finer, max_time=max_time).goals[name].value
                )
        yield name, float(np.max(np.abs(found.value - reference))), float(np.max(found.error))
