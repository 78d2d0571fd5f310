"""Further problems with known answers, most from Mitchell's NIST collection (NISTIR 7668)."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from scipy.optimize import brentq
from ufl import conditional, cos, div, dx, exp, grad, gt, pi, sin, sqrt

from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.problem import NonlinearProblem, Problem
from hybridfe.gallery import meshes
from hybridfe.gallery.case import Case, arguments, laplace, poisson, polar

WORLD = MPI.COMM_WORLD
L_SHAPE_INTEGRAL = 0.21407580  # ∫u for `l_shape`


def _square(cells: int) -> dmesh.Mesh:
    return dmesh.create_unit_square(WORLD, cells, cells)


def l_shape() -> Case:
    """Return the case −Δu = 1 on the L-shape, with u = 0 on its boundary."""
    u, v, _ = arguments(meshes.l_shape().mesh)
    return Case(Problem(laplace(u, v) * dx, v * dx, [Dirichlet(0.0)]))


def _power(x: Any, exponent: float, cut: float) -> Any:
    """Return the harmonic function r^λ sin λθ, with its branch cut at the angle `cut`."""
    r, theta = polar(x, cut)
    return r**exponent * sin(exponent * theta)


def corner() -> Case:
    """Return Laplace's equation in a corner of 5π/4, with u = r^0.8 sin 0.8θ."""
    domain = meshes.polygons({"domain": [[(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]]}, 0.4)
    return poisson(domain.mesh, lambda x: _power(x, 0.8, 1.6 * pi))


def wave_front() -> Case:
    """Return a Poisson problem with a circular front of width 0.05."""
    return poisson(
        _square(8), lambda x: ufl.atan(20 * (sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))
    )


def peak() -> Case:
    """Return a Poisson problem with a Gaussian peak of width 0.03."""
    return poisson(_square(8), lambda x: exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))


def boundary_layer() -> Case:
    """Return the case −0.1 Δu + 2 u_x + u_y = f on (−1, 1)², with layers at the outflow."""
    u, v, (x, y) = arguments(
        dmesh.create_rectangle(WORLD, [np.array([-1.0, -1.0]), np.array([1.0, 1.0])], [8, 8])
    )
    exact = (1 - exp(-10 * (1 - x))) * (1 - exp(-10 * (1 - y))) * cos(pi * (x + y))
    a = (0.1 * laplace(u, v) + (2 * u.dx(0) + u.dx(1)) * v) * dx
    load = -0.1 * div(grad(exact)) + 2 * exact.dx(0) + exact.dx(1)
    return Case(Problem(a, load * v * dx, [Dirichlet(exact)]), exact)


def mixed() -> Case:
    """Return a Poisson problem with u = 0 at y = 0 and natural conditions elsewhere.

    It is from Grossmann et al., 2024.
    """
    mesh = _square(4)
    bottom = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0))
    return poisson(
        mesh, lambda x: x[0] ** 2 * (x[0] - 1) ** 2 * x[1] * (x[1] - 1) ** 2, facets=bottom
    )


def cube() -> Case:
    """Return Poisson on the unit cube, with u = sin πx sin πy sin πz (Grossmann et al., 2024)."""
    return poisson(
        dmesh.create_unit_cube(WORLD, 3, 3, 3),
        lambda x: sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * x[2]),
    )


def fichera(size: float = 1.0, degree: int = 1) -> Case:
    """Return a Poisson problem on (−1, 1)³ less one octant, with u = √r."""

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        occ.cut([(3, occ.addBox(-1, -1, -1, 2, 2, 2))], [(3, occ.addBox(0, 0, 0, 1, 1, 1))])
        occ.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)

    return poisson(meshes.generate(build).mesh, lambda x: ufl.dot(x, x) ** 0.25, degree)


def junction() -> Case:
    """Return a Poisson problem whose straight side turns from Dirichlet to Neumann: u ~ √r."""
    outline = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, 0)]
    domain = meshes.polygons({"domain": [outline]}, 0.4, {"fixed": outline})
    u, v, x = arguments(domain.mesh)
    exact = _power(x, 0.5, 1.5 * pi) * exp(x[0] / 2) + cos(2 * x[0]) * cos(x[1])
    return Case(
        Problem(
            laplace(u, v) * dx,
            -div(grad(exact)) * v * dx,
            [Dirichlet(exact, domain.facets("fixed"))],
        ),
        exact,
    )


def crossing(conductivities: tuple[float, ...] = (1.0, 30.0, 2.0, 100.0)) -> Case:
    """Return four materials that meet in a point, with the most singular solution they allow."""

    def transfers(exponent: float) -> list[np.ndarray]:
        """Return the matrices that carry (u, k ∂_θ u / λ) from θ = 0 to θ = 0, π/2, ..., 2π."""
        c = np.cos(exponent * pi / 2)
        s = np.sin(exponent * pi / 2)
        products = [np.eye(2)]
        for k in conductivities:
            products.append(np.array([[c, s / k], [-k * s, c]]) @ products[-1])
        return products

    grid = np.linspace(0.01, 1, 400)
    gaps = np.array([np.trace(transfers(z)[-1]) - 2 for z in grid])
    first = np.flatnonzero(gaps[:-1] * gaps[1:] < 0)[0]
    exponent = brentq(
        lambda z: np.trace(transfers(z)[-1]) - 2, *grid[first : first + 2], xtol=1e-16
    )
    mode = np.linalg.svd(transfers(exponent)[-1] - np.eye(2))[2][-1]
    axes = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    quadrants = {
        f"q{n}": [[(0, 0), a, (a[0] - a[1], a[0] + a[1]), axes[(n + 1) % 4]]]
        for n, a in enumerate(axes)
    }
    domain = meshes.polygons(quadrants, 0.45)
    u, v, x = arguments(domain.mesh)
    pieces = []
    for n, k in enumerate(conductivities):
        (value, flux) = transfers(exponent)[n] @ mode
        (r, theta) = polar(x, (n + 2.5) * pi / 2)
        angle = exponent * (theta - n * pi / 2)
        pieces.append(r**exponent * (value * cos(angle) + flux / k * sin(angle)))
    upper, lower = (conditional(gt(x[0], 0), pieces[a], pieces[b]) for a, b in ((0, 1), (3, 2)))
    exact = conditional(gt(x[1], 0), upper, lower)
    a = sum(k * laplace(u, v) * domain.dx(f"q{n}") for n, k in enumerate(conductivities))
    return Case(Problem(a, None, [Dirichlet(exact)]), exact)


def square_hole() -> Case:
    """Return a Poisson problem round a square hole, with r^(2/3) at its corners and a net flux."""
    corners = [(0.4, 0.4), (-0.4, 0.4), (-0.4, -0.4), (0.4, -0.4)]
    domain = meshes.polygons({"domain": [[(2.5 * a, 2.5 * b) for a, b in corners], corners]}, 0.35)

    def solution(x: Any) -> Any:
        total = ufl.ln((x[0] - 0.05) ** 2 + x[1] ** 2) / 4 + sin(x[0] + 2 * x[1])
        # ((z − corner) / (z − pole))^(2/3) has its cut in the hole. The poles are off centre.
        for a, b in corners:
            p = x[0] - a
            q = x[1] - b
            s = x[0] + 0.1 * b
            t = x[1] - 0.1 * a
            ratio = (p**2 + q**2) / (s**2 + t**2)
            total += ratio ** (1 / 3) * cos(2 / 3 * ufl.atan2(q * s - p * t, p * s + q * t))
        return total

    return poisson(domain.mesh, solution)


def nonlinear() -> Case:
    """Return the case −div((1 + u²) ∇u) + u³ = f on the unit square."""
    _, v, (x, y) = arguments(_square(5))
    u = fem.Function(v.ufl_function_space())
    exact = sin(pi * x) * cos(2 * y) + x * y
    load = -div((1 + exact**2) * grad(exact)) + exact**3
    return Case(
        NonlinearProblem(
            ((1 + u**2) * laplace(u, v) + (u**3 - load) * v) * dx, u, [Dirichlet(exact)]
        ),
        exact,
    )


def elasticity() -> Case:
    """Return plane strain on the unit square, held on the left and under tractions elsewhere."""
    mesh = _square(4)
    u, v, (x, y) = arguments(mesh, shape=(2,))
    exact = ufl.as_vector([sin(pi * x) * exp(y), x * cos(2 * x + y)])

    def stress(w: Any) -> Any:
        return 2 * ufl.sym(grad(w)) + 1.5 * div(w) * ufl.Identity(2)

    traction = stress(exact) * ufl.FacetNormal(mesh)
    load = -ufl.inner(div(stress(exact)), v) * dx + ufl.inner(traction, v) * ufl.ds
    left = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    return Case(Problem(ufl.inner(stress(u), grad(v)) * dx, load, [Dirichlet(exact, left)]), exact)


def annulus() -> Case:
    """Return a Poisson problem between two circles, on curved cells of second order."""

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.1, 0, 0, 0.35, 0.35))])
        occ.synchronize()
        gmsh.model.mesh.setSizeCallback(
            lambda _dim, _tag, x, y, _z, _size: 0.05 + 0.25 * np.hypot(x - 0.1, y)
        )

    mesh = meshes.generate(build, order=2).mesh
    return poisson(
        mesh, lambda x: ufl.ln((x[0] - 0.05) ** 2 + x[1] ** 2) + sin(2 * x[0]) * exp(x[1])
    )
