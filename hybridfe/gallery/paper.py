"""The six benchmarks of "Beyond PINNs" (Schwencke and Maier), on a given mesh or a plain one."""

import ufl
from dolfinx import fem
from ufl import conditional, cos, dx, lt, pi, sin

from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.problem import NonlinearProblem, Problem
from hybridfe.gallery import meshes
from hybridfe.gallery.case import Case, arguments, laplace, polar
from hybridfe.mesh.domain import Domain


def multiscale(domain: Domain | None = None, degree: int = 1) -> Case:
    """Return the case MS: −(A u')' = 1 on (0, 1), with A = 1 / (2 + cos(32πx))."""
    u, v, (x,) = arguments((domain or meshes.interval(16)).mesh, degree)
    k = 32 * pi
    exact = x + sin(k * x) / (2 * k) - x**2 - x * sin(k * x) / k - (cos(k * x) - 1) / k**2
    return Case(Problem(laplace(u, v) / (2 + cos(k * x)) * dx, v * dx, [Dirichlet(0.0)]), exact)


def jump_forcing(domain: Domain | None = None, degree: int = 1) -> Case:
    """Return the case JF: Poisson on the unit square, with a load that jumps across x = 1/2."""
    u, v, (x, y) = arguments((domain or meshes.split_square()).mesh, degree)
    profile = conditional(lt(x, 0.5), x**2 / 2 - 3 * x / 8, (x - 1) / 8)
    load = 2 * profile - conditional(lt(x, 0.5), y * (1 - y), 0)
    return Case(Problem(laplace(u, v) * dx, load * v * dx, [Dirichlet(0.0)]), profile * y * (1 - y))


def line_source(domain: Domain | None = None, degree: int = 1) -> Case:
    """Return the case LS: Poisson on the unit square, with a source on the line x = 1/2."""
    domain = domain or meshes.split_square()
    u, v, (x, y) = arguments(domain.mesh, degree)
    tent = conditional(lt(x, 0.5), x, 1 - x)
    wave = sin(2 * pi * x) * sin(2 * pi * y)
    load = (2 * tent + 4 * pi**2 * wave) * v * dx + ufl.avg(2 * y * (1 - y) * v) * domain.dS(
        "interface"
    )
    return Case(Problem(laplace(u, v) * dx, load, [Dirichlet(0.0)]), tent * y * (1 - y) + wave / 2)


def reentrant_corner(domain: Domain | None = None, degree: int = 1) -> Case:
    """Return the case RC: Poisson on the L-shape, with u = (1 − x²)(1 − y²) r^(2/3) sin(2θ/3)."""
    u, v, point = arguments((domain or meshes.l_shape()).mesh, degree)
    (x, y) = point
    (r, theta) = polar(point, 1.75 * pi)
    singular = r ** (2 / 3) * sin(2 * theta / 3)
    cross = y * (1 - x**2) * cos(theta / 3) - x * (1 - y**2) * sin(theta / 3)
    load = (4 - 2 * r**2) * singular + 8 / 3 * r ** (-1 / 3) * cross
    return Case(
        Problem(laplace(u, v) * dx, load * v * dx, [Dirichlet(0.0)]),
        (1 - x**2) * (1 - y**2) * singular,
    )


def smooth_linear(domain: Domain | None = None, degree: int = 1) -> Case:
    """Return the case −u'' + u = f on (−1, 1) with natural conditions, and u = cos πx."""
    u, v, (x,) = arguments((domain or meshes.interval(8, -1, 1)).mesh, degree)
    exact = cos(pi * x)
    return Case(Problem((laplace(u, v) + u * v) * dx, (pi**2 + 1) * exact * v * dx), exact)


def smooth_cubic(domain: Domain | None = None, degree: int = 1) -> Case:
    """Return the case −u'' + u³ = f on (−1, 1) with natural conditions, and u = cos πx."""
    _, v, (x,) = arguments((domain or meshes.interval(8, -1, 1)).mesh, degree)
    u = fem.Function(v.ufl_function_space())
    exact = cos(pi * x)
    return Case(
        NonlinearProblem((laplace(u, v) + (u**3 - pi**2 * exact - exact**3) * v) * dx, u), exact
    )
