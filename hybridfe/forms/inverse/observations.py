"""The checks of measured values, and the location of their points in the mesh."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.traversal import iter_expressions
from ufl.corealg.traversal import unique_pre_traversal

from hybridfe.forms.conditions import Observations
from hybridfe.forms.goals import Goal, Integral
from hybridfe.forms.laws import LawValue
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import Located, as_points, locate
from hybridfe.runtime.errors import InputError


def observed(cells: Cells, data: Observations, components: int) -> tuple[Located, np.ndarray]:
    """Return this rank's observed points, and all values as (points, components). Collective."""
    x = as_points(cells, cast(ArrayLike, data.points))
    values = checked_values(data, f"{len(x)} observed points need", len(x) * components)
    return locate(cells, x), values.reshape(-1, components)


def checked_values(data: Observations, subject: str, count: int) -> np.ndarray:
    """Return the `count` observed values as a vector. `subject` starts the error for others."""
    values = np.asarray(data.values, dtype=float)
    if values.size != count or not count:
        raise InputError(f"{subject} {count} values, not {values.size}")
    if not np.isfinite(values).all() or not data.weight > 0:
        raise InputError("observations must be finite, without NaN, and have a positive weight")
    noise = np.asarray(data.noise, dtype=float)
    stated = np.isfinite(noise).all() and ((noise > 0).all() or not noise.any())
    if noise.size not in (1, values.size) or not stated:
        raise InputError(
            "the noise of observations must be one positive number, or one for each; or 0"
        )
    return values.ravel()


def held_by_goals(goals: Iterable[Goal | None], space: fem.FunctionSpace) -> set[Any]:
    """Return all nodes and all laws in the expressions of some goals."""
    held = set()
    for goal in goals:
        given = getattr(goal, "functional" if isinstance(goal, Integral) else "function", None)
        if callable(given) and not isinstance(given, ufl.Form | ufl.core.expr.Expr):
            given = given(ufl.Coefficient(space))
        if isinstance(given, ufl.Form | ufl.core.expr.Expr):
            for node in chain(*map(unique_pre_traversal, iter_expressions(given))):
                held.add(node.law if isinstance(node, LawValue) else node)
    return held
