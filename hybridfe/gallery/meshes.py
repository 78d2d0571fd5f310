"""Meshes of the reference problems: gmsh generators, and the paper's structured grids."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from hybridfe.mesh.domain import Domain
from hybridfe.mesh.inspection import INSPECTED
from hybridfe.mesh.readers.contents import Contents
from hybridfe.mesh.readers.distribute import RawMesh, distribute
from hybridfe.mesh.readers.gmsh_model import gmsh_model
from hybridfe.mesh.readers.raw import raw_mesh
from hybridfe.runtime.parallel import on_root

type Polygon = Sequence[tuple[float, float]]

L_SHAPE = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
WORLD = MPI.COMM_WORLD


def generate(
    build: Callable[[Any], None],
    comm: MPI.Comm = WORLD,
    order: int = 1,
    options: Mapping[str, float] | None = None,
) -> Domain:
    """Mesh the geometry that `build` makes with the gmsh module."""

    def mesh() -> RawMesh:
        from hybridfe.mesh.readers.jobs.by_gmsh import contents_of  # loads gmsh

        with gmsh_model(options) as gmsh:
            build(gmsh)
            gmsh.model.mesh.generate(gmsh.model.getDimension())
            gmsh.model.mesh.setOrder(order)
            return raw_mesh(Contents(**contents_of(gmsh.model)))

    return _from_arrays(comm, on_root(comm, mesh))


def polygons(
    regions: Mapping[str, Sequence[Polygon]],
    size: float | Callable[[float, float], float],
    lines: Mapping[str, Polygon] | None = None,
    comm: MPI.Comm = WORLD,
) -> Domain:
    """Mesh named regions, each an outline and its holes. `lines` names paths along their edges."""

    def build(gmsh: Any) -> None:
        geo, points, edges = gmsh.model.geo, {}, {}  # type: ignore[var-annotated]

        def path(corners: Polygon) -> list[int]:
            for corner in corners:
                if corner not in points:
                    points[corner] = geo.addPoint(
                        *corner, 0, size(*corner) if callable(size) else size
                    )
            for a, b in pairwise(corners):
                if (a, b) not in edges:
                    edges[a, b] = geo.addLine(points[a], points[b])
                    edges[b, a] = -edges[a, b]
            return [edges[pair] for pair in pairwise(corners)]

        surfaces = {
            name: geo.addPlaneSurface([geo.addCurveLoop(path([*loop, loop[0]])) for loop in loops])
            for name, loops in regions.items()
        }
        geo.synchronize()
        for name, surface in surfaces.items():
            gmsh.model.addPhysicalGroup(2, [surface], name=name)
        for name, corners in (lines or {}).items():
            gmsh.model.addPhysicalGroup(1, [abs(edge) for edge in path(corners)], name=name)

    return generate(build, comm)


def l_shape(size: float = 0.4, corner_size: float | None = None, comm: MPI.Comm = WORLD) -> Domain:
    """Mesh (−1, 1)² less its lower right quarter with triangles, by gmsh. Collective.

    Args:
        size: The size of the cells.
        corner_size: The size to which they are graded at the reentrant corner. None is `size`.
        comm: The ranks that share the mesh.

    Returns:
        The domain, whose cells have the name "domain".
    """
    return polygons(
        {"domain": [L_SHAPE]}, lambda x, y: size if x or y else corner_size or size, comm=comm
    )


def split_square(size: float = 0.3, comm: MPI.Comm = WORLD) -> Domain:
    """Mesh the unit square with triangles that meet along x = 1/2, by gmsh. Collective.

    Args:
        size: The size of the cells.
        comm: The ranks that share the mesh.

    Returns:
        The domain, with the cells "left" and "right", and the facets "interface" between them.
    """
    halves = {
        name: [[(a, 0.0), (a + 0.5, 0.0), (a + 0.5, 1.0), (a, 1.0)]]
        for name, a in (("left", 0.0), ("right", 0.5))
    }
    return polygons(halves, size, {"interface": [(0.5, 0.0), (0.5, 1.0)]}, comm)


def _from_arrays(comm: MPI.Comm, raw: RawMesh | None) -> Domain:
    """Distribute rank 0's mesh, and exempt it from the inspection that users' meshes get."""
    domain = distribute(comm, raw if comm.rank == 0 else None)
    INSPECTED.add(domain.mesh)  # our cracks are meant
    return domain


def interval(cells: int, low: float = 0.0, high: float = 1.0, comm: MPI.Comm = WORLD) -> Domain:
    """Return a uniform mesh of an interval."""
    nodes = np.arange(cells + 1)
    return _from_arrays(
        comm,
        RawMesh(
            np.linspace(low, high, cells + 1)[:, None],
            np.column_stack([nodes[:-1], nodes[1:]]),
            "interval",
        ),
    )


def paper_square(columns: int, rows: int, comm: MPI.Comm = WORLD) -> Domain:
    """Return the unit square with alternating diagonals, and the facets "interface" on x = 1/2."""
    x = np.stack(
        np.meshgrid(np.linspace(0, 1, columns + 1), np.linspace(0, 1, rows + 1), indexing="ij"),
        axis=2,
    )
    node = np.arange(x.size // 2).reshape(x.shape[:2])
    cells = []
    for i, j in np.ndindex(columns, rows):
        sw, nw, se, ne = node[i : i + 2, j : j + 2].ravel()
        cells += [(sw, se, ne), (sw, ne, nw)] if (i + j) % 2 == 0 else [(sw, se, nw), (se, ne, nw)]
    middle = np.array(list(pairwise(node[columns // 2])))
    return _from_arrays(
        comm,
        RawMesh(
            x.reshape(-1, 2),
            np.array(cells),
            "triangle",
            1,
            ({}, {1: middle}),
            ({}, {"interface": 1}),
        ),
    )


def fan(radii: Sequence[float] | np.ndarray, angles: int, comm: MPI.Comm = WORLD) -> Domain:
    """Return the L-shape as nested copies of its outline at `radii`, cut by about `angles` rays."""
    arcs = zip(pairwise(np.pi * np.array([0, 0.25, 0.75, 1.25, 1.5])), (6, 3, 3, 6), strict=True)
    rays = np.concatenate(
        [[0], *(np.linspace(a, b, round(angles / share) + 1)[1:] for (a, b), share in arcs)]
    )
    outline = np.column_stack([np.cos(rays), np.sin(rays)])
    outline = (outline / np.abs(outline).max(axis=1, keepdims=True)).round(15)
    x = np.vstack([[0, 0], *(radius * outline for radius in radii)])
    node = 1 + np.arange(len(x) - 1).reshape(len(radii), -1)
    cells = [(0, a, b) for a, b in pairwise(node[0])]
    for inner, outer in pairwise(node):
        for k in range(len(rays) - 1):
            cells += [(inner[k], outer[k], outer[k + 1]), (inner[k], outer[k + 1], inner[k + 1])]
    return _from_arrays(comm, RawMesh(x, np.array(cells), "triangle"))


def paper_fan(layers: int, angles: int, grading: float, comm: MPI.Comm = WORLD) -> Domain:
    """Return the paper's mesh of the L-shape: a fan with the radii (k / layers)^grading."""
    return fan((np.arange(1, layers + 1) / layers) ** grading, angles, comm)
