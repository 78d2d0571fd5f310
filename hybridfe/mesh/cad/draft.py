"""gmsh's straight mesh of its model, with the curves and surfaces that it is to follow."""

from dataclasses import dataclass, field
from typing import NamedTuple

import gmsh
import numpy as np

from hybridfe.mesh.cad.curving import Carrier
from hybridfe.mesh.cad.simplices import CurvedMesh, straight_mesh
from hybridfe.runtime.errors import InputError

GMSH_SIMPLICES = {1: 1, 2: 2, 3: 4}
# The chords of a thin curved wall may cross, so gmsh gets several attempts. Each puts FINER_CIRCLES
# times as many cells on a circle, and the last follows a wall whose thickness is a thousandth of
# its radius.
ATTEMPTS = 8
FINER_CIRCLES = 1.5
# The attempts at a finer mesh, which is worth less effort once there is a mesh.
LATER_ATTEMPTS = 2
# The mesh size grows by this much for each unit of distance from a small feature, by dimension.
# Without that, slivers fan out from a small hole.
GRADING = {2: 1.0, 3: 1.5}
# Right at a small feature, the mesh size is SIZE_FACTOR times the length of the feature's own
# edges, so that they stay as they are.
SIZE_FACTOR = 1.3
# At a cone's tip the curvature is infinite, and gmsh would never end. So on a surface with a tip,
# sizes are at least these shares of its diameter: at its points, on its curves, and inside it. The
# last is the lowest, so that the first ring round the tip has vertices enough.
TIP_SHARES = (0.15, 0.15, 0.04)
# gmsh's numbers of two ways to mesh a surface. Each succeeds on some poles where the other fails.
MESH_ADAPT = 1
FRONTAL_DELAUNAY = 6


class Draft(NamedTuple):
    """A mesh, and where it lies in gmsh's model.

    Attributes:
        bodies: The tag of each cell's surface or volume.
        links: Periodic pairs of vertices on facets, each (2, vertices).
    """

    mesh: CurvedMesh
    bodies: np.ndarray
    carriers: list[Carrier]
    links: list[np.ndarray]


@dataclass
class Sizes:
    """The sizes that take the place of gmsh's own: lower near some places, and higher at tips.

    Attributes:
        grading: The growth of the size for each unit of distance from a point.
        floors: The least size on some of the model's entities.
        x, sizes: The points near which the mesh is finer, and the size at each.
    """

    grading: float
    floors: dict[tuple[int, int], float]
    x: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def add(self, x: np.ndarray, sizes: np.ndarray) -> None:
        self.x = np.vstack([self.x, x])
        self.sizes = np.append(self.sizes, sizes)

    def __call__(self, dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        """Return the mesh size at a point, given gmsh's own `size`. gmsh calls this back."""
        size = max(size, self.floors.get((dim, tag), 0))
        if not len(self.x):
            return size
        offsets = self.x - (x, y, z)
        distances = np.sqrt(np.einsum("nd,nd->n", offsets, offsets))
        return float((self.sizes + self.grading * distances).min(initial=size))


def diameter(entity: tuple[int, int] = (-1, -1)) -> float:
    """Return the diagonal of the box round gmsh's model, or round one of its entities."""
    low, high = np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3))
    return float(np.linalg.norm(high - low))


def first_sizes(dim: int) -> Sizes:
    """Return gmsh's own sizes, graded from short edges, and with floors on surfaces with a tip."""
    model = gmsh.model
    floors = {}
    for face in model.getEntities(2):
        curves = model.getBoundary([face], combined=False, oriented=False)
        # A curve of no length has no type.
        if model.getType(*face) != "Sphere" and any(model.getType(*c) == "Unknown" for c in curves):
            rim = curves + model.getBoundary(curves, combined=False, oriented=False)
            largest = gmsh.option.getNumber("Mesh.MeshSizeMax")
            for entity in face, *rim:
                floors[entity] = min(TIP_SHARES[entity[0]] * diameter(face), largest)
    sizes = Sizes(GRADING[dim], floors)
    if floors:
        model.mesh.setSizeCallback(sizes)
    model.mesh.generate(1)
    for _, tag in model.getEntities(1):
        # To grade from the long sides of a solid's fillets would take many cells, and gain little.
        if (1, tag) not in floors and (dim == 2 or model.getType(1, tag) != "Line"):
            nodes = model.mesh.getNodesByElementType(GMSH_SIMPLICES[1], tag)[1].reshape(-1, 2, 3)
            lengths = SIZE_FACTOR * np.linalg.norm(nodes[:, 0] - nodes[:, 1], axis=1)
            short = (lengths > 0) & (lengths < gmsh.option.getNumber("Mesh.MeshSizeMax") / 2)
            sizes.add(nodes[short].mean(axis=1), lengths[short])
    return sizes


def draft(dim: int, bodies: list[int], sizes: Sizes, is_first: bool) -> Draft:
    """Let gmsh mesh some surfaces or volumes with straight simplices."""
    model = gmsh.model
    if sizes.floors or len(sizes.x):
        model.mesh.setSizeCallback(sizes)
    _generate(dim, bodies, ATTEMPTS if is_first else LATER_ATTEMPTS)
    tags, coordinates, _ = model.mesh.getNodes()
    x = coordinates.reshape(-1, 3)[np.argsort(tags)]
    tags = np.sort(tags)

    def rows(own: int, tag: int) -> np.ndarray:
        nodes = model.mesh.getElementsByType(GMSH_SIMPLICES[own], tag)[1]
        return np.sort(np.searchsorted(tags, nodes).reshape(-1, own + 1), axis=1)

    cells = [rows(dim, tag) for tag in bodies]
    mesh = straight_mesh(x, np.vstack(cells))
    carriers = []
    for own, tag in (entity for entity in model.getEntities() if 0 < entity[0] < dim):
        if model.getType(own, tag).startswith("Discrete"):
            raise InputError("a part of it is only a mesh, and has no true shape: drop exact=True")
        found = rows(own, tag)
        found = found[mesh.entities[own + 1].find(found) >= 0]
        if len(found):
            parameters = _curve_parameters(tag, tags, x, found) if own == 1 else None
            carriers.append(Carrier(own, tag, found, parameters))
    pairs = [model.mesh.getPeriodicNodes(*entity)[1:3] for entity in model.getEntities(dim - 1)]
    links = [np.searchsorted(tags, np.array(pair)) for pair in pairs if len(pair[0])]
    return Draft(mesh, np.repeat(bodies, list(map(len, cells))), carriers, links)


def _generate(dim: int, bodies: list[int], attempts: int) -> None:
    """Run gmsh until every body has simplices, and no other cells."""
    # After an exception, gmsh would stay locked.
    gmsh.option.setNumber("General.AbortOnError", 0)
    for _ in range(attempts):
        gmsh.model.mesh.clear()
        gmsh.logger.start()
        gmsh.model.mesh.generate(dim)
        errors = [line[7:] for line in gmsh.logger.get() if line.startswith("Error: ")]
        gmsh.logger.stop()
        kinds = [gmsh.model.mesh.getElementTypes(dim, tag).tolist() for tag in bodies]
        if not errors and all(own == [GMSH_SIMPLICES[dim]] for own in kinds):
            return
        gmsh.model.mesh.removeConstraints()  # they may ask for quadrilaterals or prisms
        if errors or not all(kinds):
            count = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", FINER_CIRCLES * count)
        if not all(kinds) and not any("intersect" in error for error in errors):
            adapts = gmsh.option.getNumber("Mesh.Algorithm") == MESH_ADAPT
            gmsh.option.setNumber("Mesh.Algorithm", FRONTAL_DELAUNAY if adapts else MESH_ADAPT)
    raise InputError(
        f"gmsh cannot mesh the shape ({errors[0] if errors else 'a part of it has no cells'}). "
        "Repair it in your CAD program, or try a smaller size="
    )


def _curve_parameters(tag: int, tags: np.ndarray, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return a curve's parameter at both ends of each of its edges."""
    inner, _, known = gmsh.model.mesh.getNodes(1, tag)
    at_nodes = np.full(len(x), np.nan)
    at_nodes[np.searchsorted(tags, inner)] = known
    parameters = at_nodes[edges]
    bounds = np.ravel(gmsh.model.getParametrizationBounds(1, tag))
    ends = np.reshape(gmsh.model.getValue(1, tag, bounds), (2, 3))
    for edge, slot in np.argwhere(np.isnan(parameters)):
        # The two ends of a closed curve are one point, so the edge's other end has to decide.
        other = at_nodes[edges[edge, 1 - slot]]
        closed = len(np.unique(edges)) == len(edges)
        distances = abs(bounds - other) if closed else np.abs(ends - x[edges[edge, slot]]).sum(1)
        parameters[edge, slot] = bounds[distances.argmin()]
    return parameters
