"""The two test spaces of a fit: one that it is fitted on, and a richer one that checks it."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.neural.projection.assembly import galerkin_system
from hybridfe.neural.projection.bubbles import BubbleTests, bubble_tests
from hybridfe.neural.projection.quadrature import quadrature_for
from hybridfe.neural.projection.testspace import TestSpace, build_test_space
from hybridfe.neural.projection.vertex_tests import VertexTests, vertex_tests_at
from hybridfe.neural.training.geometry.singularities import Singularities
from hybridfe.neural.training.resolution import check_degree

# The accuracy of the quadrature is `tol`, clipped to these bounds.
ACCURACIES = (1e-14, 1e-6)
# A point's *strength* is the factor by which integrals there must be more exact than those of the
# data. It is given for infinite energy, for a strong singularity, and for a weak corner.
UNBOUNDED_STRENGTH = 1e3
STRONG_STRENGTH = 1.0
WEAK_STRENGTH = 1e-2
# The scales of the vertex tests. Those of the check lie between and below those of the fit.
FITTED_SCALES = 0.04 ** np.arange(1, 4)
CHECKED_SCALES = 0.02 * 0.025 ** np.arange(3)
# The number of scales that are used, by dimension.
SCALE_COUNTS = {2: 3, 3: 2}
# The quadrature order of the vertex tests is the number of digits wanted plus the extra points, up
# to the most points. Both are by dimension.
VERTEX_EXTRA_POINTS = {2: 3, 3: 1}
VERTEX_MOST_POINTS = {2: 16, 3: 9}


class Spaces(NamedTuple):
    """The test spaces for fitting and for checking, graded at the `singular` points, (n, dim).

    The `bubbles` check what lies beyond the space `checks`.
    """

    tests: TestSpace
    checks: TestSpace
    singular: np.ndarray
    bubbles: BubbleTests


@dataclass
class SpaceCache:
    """A builder of test spaces, which keeps the pair that was asked for last."""

    compiled: CompiledProblem
    singularities: Singularities
    tol: float
    _kept: dict[tuple[int, bool], Spaces] = field(default_factory=dict)

    def at(self, degree: int, weak_corners: bool = False) -> Spaces:
        """Return the spaces for a test degree, graded at weak corners if asked. Collective."""
        key = degree, weak_corners
        if key not in self._kept:
            self._kept.clear()  # frees the old spaces before the new ones are built
            self._kept[key] = self._build(degree, weak_corners)
        return self._kept[key]

    def _build(self, degree: int, weak_corners: bool) -> Spaces:
        compiled = self.compiled
        accuracy = float(np.clip(self.tol, *ACCURACIES))
        digits = int(-np.log10(accuracy))
        strengths = self._strengths(weak_corners)
        singular = np.array([*strengths]).reshape(-1, compiled.cells.dim)
        space = compiled.space.of_degree(degree)
        rule = quadrature_for(compiled, space, singular, np.array([*strengths.values()]), accuracy)
        richer = compiled.space.of_degree(check_degree(degree))
        finer = rule.raised(richer.degree - degree)
        system = galerkin_system(compiled, finer) if compiled.has_fixed_operator else None

        at_vertices = self._vertex_tests(strengths, FITTED_SCALES, digits)
        tests = build_test_space(compiled, space, rule, at_vertices, system)
        at_vertices = self._vertex_tests(strengths, CHECKED_SCALES, digits + 1)
        checks = build_test_space(compiled, richer, finer, at_vertices, system)
        return Spaces(tests, checks, singular, bubble_tests(compiled, rule, degree, richer.degree))

    def _strengths(self, weak_corners: bool) -> dict[tuple[float, ...], float]:
        """Return the points at which the quadrature is graded, each with its strength."""
        corners = self.singularities.corners
        strengths = {tuple(c.x): WEAK_STRENGTH for c in corners if weak_corners and c.weak}
        strong = [(point.x, point.loaded) for point in self.singularities.points]
        strong += [(corner.x, corner.clash) for corner in corners if corner.strong]
        for x, unbounded in strong:
            strengths[tuple(x)] = UNBOUNDED_STRENGTH if unbounded else STRONG_STRENGTH
        return strengths

    def _vertex_tests(
        self, graded: Container[tuple[float, ...]], scales: np.ndarray, digits: int
    ) -> VertexTests | None:
        """Build the tests at the `graded` corners and at unloaded singular points, if any."""
        dim = self.compiled.cells.dim
        vertices = [c.x for c in self.singularities.corners if tuple(c.x) in graded]
        vertices += [point.x for point in self.singularities.points if not point.loaded]
        if not vertices or dim == 1:
            return None
        order = min(digits + VERTEX_EXTRA_POINTS[dim], VERTEX_MOST_POINTS[dim])
        scales = scales[: SCALE_COUNTS[dim]]
        return vertex_tests_at(self.compiled, np.array(vertices), scales, order)
