"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that hybridfe meets."""

from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as dmesh
from mpi4py import MPI

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])


def coordinate_map(mesh: dmesh.Mesh) -> Any:
    return mesh.geometry.cmaps[0] if VERSION >= (0, 11) else mesh.geometry.cmap


def cell_nodes(mesh: dmesh.Mesh) -> np.ndarray:
    """Return, for each local cell, its rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def partitioner() -> Any:
    """Return a cell partitioner with the ghost cells that DOLFINx needs for `dS` integrals.

    It is SCOTCH's where there is one. ParMETIS, the default of conda's build, refuses a mesh whose
    cells share no facet.
    """
    scotch = [dolfinx.graph.partitioner_scotch()] if dolfinx.has_ptscotch else []
    links = (2,) if VERSION >= (0, 11) else ()
    return dolfinx.cpp.mesh.create_cell_partitioner(*scotch, dmesh.GhostMode.shared_facet, *links)


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    x: np.ndarray,
    cell: basix.CellType,
    degree: int = 1,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced,
) -> dmesh.Mesh:
    """Distribute a mesh, of which each rank gives some cells and nodes. Collective."""
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(x.shape[1],))
    return dmesh.create_mesh(
        comm, cells, x=x, e=ufl.Mesh(element), partitioner=partitioner() if comm.size > 1 else None
    )


def meshtags_from_nodes(
    mesh: dmesh.Mesh, dim: int, nodes: np.ndarray, values: np.ndarray
) -> dmesh.MeshTags:
    """Return tags for entities that any rank lists by the input numbers of their vertices."""
    entities, values = dolfinx.io.utils.distribute_entity_data(mesh, dim, nodes, values)
    mesh.topology.create_connectivity(dim, 0)
    rows = dolfinx.graph.adjacencylist(np.ascontiguousarray(entities, dtype=np.int32))
    return dmesh.meshtags_from_entities(mesh, dim, rows, values.astype(np.int32))


def linear_problem(a: ufl.Form, L: ufl.Form, bcs: list[Any], options: dict[str, Any]) -> Any:
    """Return DOLFINx's own `LinearProblem`, with some PETSc options."""
    from dolfinx.fem.petsc import LinearProblem

    prefix = {"petsc_options_prefix": "standalone_"} if VERSION >= (0, 10) else {}
    return LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
