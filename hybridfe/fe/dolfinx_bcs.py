"""The facets and vertices on which a `fem.dirichletbc` holds, inferred from the dofs it fixes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from hybridfe.fe.space import Space
from hybridfe.mesh.inspection import place
from hybridfe.runtime.errors import InputError, warn
from hybridfe.runtime.parallel import anywhere, gathered


class Held(NamedTuple):
    """The places where one component is fixed: (cell, facet) `sides`, and (cell, vertex) `pins`."""

    component: int
    sides: np.ndarray
    pins: np.ndarray


def held_by(bc: fem.DirichletBC, space: Space, terms: list[np.ndarray]) -> Iterator[Held]:
    """Yield the places where a condition holds, for each component that it fixes. Collective.

    It holds on every boundary facet all of whose nodes it fixes, and on such an interior facet if
    the boundary facets do not account for those nodes. Any fixed vertex left over is a pin.

    Args:
        terms: The (cell, facet) pairs of each facet integral of the problem.
    """
    cells = space.cells
    constrained = getattr(bc.function_space, "_cpp_object", bc.function_space)
    if not space.function_space._cpp_object.contains(constrained):
        raise InputError("a fem.dirichletbc belongs to another space than the forms")
    fixed = np.zeros(space.halo.size, dtype=bool)
    fixed[bc.dof_indices()[0]] = True
    fixed = space.halo.maximum(fixed)
    if not anywhere(cells.comm, fixed.any()):
        warn("a Dirichlet condition (fem.dirichletbc) fixes no dof: check its tag or marker")
    for component in range(space.components):
        dofs = space.dofs[:, component :: space.components]
        if not anywhere(cells.comm, fixed[dofs].any()):
            continue
        on_facets = dofs[:, space.facet_nodes]
        whole = fixed[on_facets].all(axis=2)
        sides = whole & cells.exterior
        sides |= whole & ~_covered(space, on_facets, sides)[on_facets].all(axis=2)
        loose = (fixed & ~_covered(space, on_facets, sides))[dofs]
        if anywhere(cells.comm, loose[:, len(cells.corners) :].any()):
            raise InputError(
                "a fem.dirichletbc fixes dofs that are neither facets nor vertices: locate them "
                "by fem.locate_dofs_topological on facets"
            )
        for term in terms:
            _warn_of_gaps(space, on_facets, sides, term)
        yield Held(component, sides, loose[:, : len(cells.corners)])


def _covered(space: Space, on_facets: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the mask of the dofs that lie on some of the (cell, facet) pairs `sides`."""
    covered = np.zeros(space.halo.size, dtype=bool)
    covered[on_facets[sides]] = True
    return space.halo.maximum(covered)


def _warn_of_gaps(space: Space, on_facets: np.ndarray, sides: np.ndarray, term: np.ndarray) -> None:
    """Warn of a facet with an integral `term` that the condition may fix by accident. Collective.

    That is likely if all its dofs also lie on fixed facets without the term.
    """
    cells = space.cells
    gaps = sides & term & _covered(space, on_facets, sides & ~term)[on_facets].all(axis=2)
    if len(found := gathered(cells.comm, cells.centres[gaps.any(axis=1)][:1])):
        warn(
            f"a Dirichlet condition (fem.dirichletbc) fixes all dofs of a facet near "
            f"{place(found[0])}, and so holds there in the place of the form's facet integral. If "
            "that facet is a gap between its parts, name them by hf.Dirichlet(value, facets)"
        )
