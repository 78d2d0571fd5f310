"""How the cells of one rank are connected: their facets, their vertices and their neighbours."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import mesh as dmesh

from hybridfe.runtime.parallel import Halo


@dataclass(eq=False)
class Topology:
    """The topology of the cells that this rank owns. Members that involve ghosts are collective.

    Attributes:
        input_index: Each cell's row in the input of the mesh: a name that no partition changes.
    """

    mesh: dmesh.Mesh
    input_index: np.ndarray

    def __post_init__(self) -> None:
        self.comm = self.mesh.comm
        self.type = self.mesh.basix_cell()
        self.dim = self.mesh.topology.dim
        self.count = len(self.input_index)
        self.total = self.mesh.topology.index_map(self.dim).size_global
        self.all = np.arange(self.count)
        self.corners = np.asarray(basix.geometry(self.type))

    def _entities(self, dim: int) -> np.ndarray:
        topology = self.mesh.topology
        topology.create_connectivity(self.dim, dim)
        each = len(basix.topology(self.type)[dim])
        return topology.connectivity(self.dim, dim).array.reshape(-1, each)[: self.count]

    @cached_property
    def facets(self) -> np.ndarray:
        """The local facet indices of each cell."""
        return self._entities(self.dim - 1)

    @cached_property
    def vertices(self) -> np.ndarray:
        """The local vertex indices of each cell."""
        return self._entities(0)

    @cached_property
    def facet_incidence(self) -> np.ndarray:
        """A mask of the vertices on each facet of the reference cell, (facets, vertices)."""
        vertices = np.arange(len(self.corners))
        return np.array([np.isin(vertices, facet) for facet in basix.topology(self.type)[-2]])

    @cached_property
    def vertex_halo(self) -> Halo:
        return Halo.of(self.comm, self.mesh.topology.index_map(0))

    @cached_property
    def facet_halo(self) -> Halo:
        self.mesh.topology.create_entities(self.dim - 1)
        return Halo.of(self.comm, self.mesh.topology.index_map(self.dim - 1))

    @cached_property
    def exterior(self) -> np.ndarray:
        """A mask of the (cell, facet) pairs that lie on the boundary."""
        self.mesh.topology.create_entities(self.dim - 1)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return self.sides(dmesh.exterior_facet_indices(self.mesh.topology))

    def gather(self, values: np.ndarray) -> np.ndarray | None:
        """Return the values of all cells in input order on rank 0, and None on the other ranks."""
        parts = self.comm.gather((self.input_index, values))
        if parts is None:
            return None
        index, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        return values[np.argsort(index, kind="stable")]

    def sides(self, facets: np.ndarray) -> np.ndarray:
        """Return a mask of the (cell, facet) pairs whose facet any rank lists in `facets`."""
        marked = np.zeros(self.facet_halo.size, dtype=bool)
        marked[facets] = True
        return self.facet_halo.maximum(marked)[self.facets]

    def differs_across(self, labels: np.ndarray) -> np.ndarray:
        """Return a mask of the (cell, facet) pairs whose neighbour has another label."""
        extremes = []
        for sign in (1, -1):
            extreme = np.full(self.facet_halo.size, -np.inf)
            np.maximum.at(extreme, self.facets, sign * labels[:, None].astype(float))
            extremes.append(sign * self.facet_halo.maximum(extreme))
        return (extremes[0] != extremes[1])[self.facets]
