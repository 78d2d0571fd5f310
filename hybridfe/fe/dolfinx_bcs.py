"""The facets and vertices on which a `fem.dirichletbc` holds, inferred from the dofs it fixes."""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from hybridfe.fe.space import Space
from hybridfe.forms.problem import BaseProblem
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.inspection import place
from hybridfe.runtime.errors import InputError, warn
from hybridfe.runtime.parallel import anywhere, gathered

# The cosine of the largest angle by which a supported line of linear elements turns at a vertex.
STRAIGHT_ON = np.cos(np.radians(40))


class Held(NamedTuple):
    """The facets, vertices and edges on which one component is fixed, as masks for each cell."""

    component: int
    sides: np.ndarray
    pins: np.ndarray
    lines: np.ndarray


def edges_of(cells: Cells) -> np.ndarray:
    """Return the two vertices of each edge of a cell. Only the edges of a solid count."""
    return np.array(basix.topology(cells.type)[1] if cells.dim == 3 else [], dtype=int).reshape(
        -1, 2
    )


class Fixed(NamedTuple):
    """The mask of the `dofs` that a condition fixes in one `field`, and their values as `data`."""

    field: int
    dofs: np.ndarray
    data: fem.Function


def fixed_by(bc: fem.DirichletBC, problem: BaseProblem, cells: Cells) -> Iterator[Fixed]:
    """Yield what a condition fixes in each field of a user's problem. Collective."""
    constrained = getattr(bc.function_space, "_cpp_object", bc.function_space)
    spaces = problem.parts or [problem.space]
    owners = [n for n, space in enumerate(spaces) if space._cpp_object.contains(constrained)]
    if not owners:
        raise InputError(
            "a fem.dirichletbc belongs to another space than the forms. For a field of a mixed "
            "space W, give it W.sub(i), and not the collapsed space"
        )
    if len(owners) > 1:
        raise InputError(
            "several fields share one space, so a fem.dirichletbc cannot tell them apart: give "
            "each its own, by V.clone(), or use hf.Dirichlet with field="
        )
    space = spaces[owners[0]]
    kind = complex if "complex" in type(bc._cpp_object).__name__ else float
    data = fem.Function(space, dtype=np.dtype(kind))
    bc.set(data.x.array)
    fixed = np.zeros(len(data.x.array), dtype=bool)
    fixed[bc.dof_indices()[0]] = True
    if not anywhere(cells.comm, fixed.any()):
        warn("a Dirichlet condition (fem.dirichletbc) fixes no dof: check its tag or marker")
    if not space.ufl_element().is_mixed:
        yield Fixed(owners[0], fixed, data)
        return
    for field in range(space.num_sub_spaces):
        own, dofs = space.sub(field).collapse()
        if anywhere(cells.comm, fixed[np.ravel(dofs)].any()):
            part = fem.Function(own, dtype=np.dtype(kind))
            part.x.array[:] = data.x.array[np.ravel(dofs)]
            yield Fixed(field, fixed[np.ravel(dofs)], part)


def held_by(fixed: np.ndarray, space: Space, terms: list[np.ndarray]) -> Iterator[Held]:
    """Yield the places where the `fixed` dofs hold each component of a space. Collective.

    A condition holds on every boundary facet all of whose nodes it fixes, and on such an interior
    facet if the boundary facets do not account for those nodes. Any fixed vertex left over is a
    pin, and in a solid the edges between such vertices may make up a line.

    Args:
        terms: The (cell, facet) pairs of each facet integral of the problem.
    """
    cells = space.cells
    fixed = space.halo.maximum(fixed)
    for component in range(space.components):
        dofs = space.dofs[:, component :: space.components]
        if not anywhere(cells.comm, fixed[dofs].any()):
            continue
        on_facets = dofs[:, space.facet_nodes]
        whole = fixed[on_facets].all(axis=2)
        sides = whole & cells.exterior
        sides |= whole & ~_covered(space, on_facets, sides)[on_facets].all(axis=2)
        loose = (fixed & ~_covered(space, on_facets, sides))[dofs]
        lines = _lines(space, fixed[dofs], loose)
        for edge, own in enumerate(lines.T):
            loose[np.ix_(own, space.element.entity_dofs[1][edge])] = False
        if anywhere(cells.comm, loose[:, len(cells.corners) :].any()):
            raise InputError(
                "a fem.dirichletbc fixes dofs that are neither facets, whole edges nor vertices: "
                "locate them by fem.locate_dofs_topological"
            )
        for term in terms:
            _warn_of_gaps(space, on_facets, sides, term)
        yield Held(component, sides, loose[:, : len(cells.corners)], lines)


def _lines(space: Space, fixed: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Return the (cell, edge) pairs whose nodes are all `fixed`, and some of them `loose`.

    A linear element has no node between two vertices, which may be two separate pins. So there an
    edge counts only if another goes on from it in about the same direction. Collective.
    """
    cells = space.cells
    ends = edges_of(cells)
    closures = np.array(space.element.entity_closure_dofs[1], dtype=int)[: len(ends)]
    lines = fixed[:, closures].all(axis=2) & loose[:, closures].any(axis=2)
    if space.degree > 1 or not anywhere(cells.comm, lines.any()):
        return lines
    owners, edges = np.nonzero(lines)
    own = cells.vertex_x[owners[:, None], ends[edges]]
    every = gathered(cells.comm, own)
    every = np.unique(np.concatenate([every, every[:, ::-1]]), axis=0)
    tree = KDTree(every[:, 0])
    directions = every[:, 1] - every[:, 0]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for row, (start, end) in enumerate(own):
        along = (end - start) / np.linalg.norm(end - start)
        ahead, behind = (directions[tree.query_ball_point(x, 0)] @ along for x in (end, start))
        lines[owners[row], edges[row]] = (np.append(ahead, -behind) > STRAIGHT_ON).any()
    return lines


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
