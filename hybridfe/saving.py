"""Saving a solution with its mesh, and opening it again without the script that made it."""

from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
import torch
from dolfinx import fem
from mpi4py import MPI

from hybridfe import storage
from hybridfe.fe import compat
from hybridfe.fe.cells import Cells
from hybridfe.fe.space import Space
from hybridfe.function import HybridFunction, ModelFunction
from hybridfe.hardware import choose_device
from hybridfe.io import local
from hybridfe.local.hybrid import LocalHybrid, census_of
from hybridfe.models.network import Network
from hybridfe.parallel import to_numpy, to_tensor, together
from hybridfe.report import Report, Step
from hybridfe.solution import Solution


def save(solution: Solution, path: Path) -> None:
    """Everything is stored cell by cell, so no numbering of dofs or partition matters."""
    cells, space, mesh = solution._cells, solution._space, solution.mesh
    nodes = compat.cell_nodes(mesh)[: cells.count]
    numbers = cells.gather(np.asarray(mesh.geometry.input_global_indices)[nodes])
    positions = cells.gather(mesh.geometry.x[nodes][..., : cells.gdim])
    function, report = solution._function, solution._report
    content: dict[str, Any] = {
        "regions": cells.gather(cells.regions),
        "indicators": cells.gather(solution._indicators),
        "cell": cells.type.name,
        "geometry": [cells.element.degree, cells.element.lagrange_variant.name],
        "element": [space.degree, space.element.lagrange_variant.name, solution._shape],
        **asdict(report),
    }
    if isinstance(function, LocalHybrid):
        content["local"] = local.describe(function.local)
        content["parameters"] = function.parameters
    else:
        assert isinstance(function, ModelFunction)
        content["part"] = cells.gather(to_numpy(function.part))
        content["model"] = function.model.describe()
        content["weights"] = to_numpy(function.weights)
        content["singular"] = function.singular
        content["order"] = function.order
    if numbers is not None and positions is not None:
        _, first, connectivity = np.unique(numbers, return_index=True, return_inverse=True)
        content["cells"] = connectivity.reshape(numbers.shape)
        content["x"] = positions.reshape(-1, cells.gdim)[first]
    storage.write(cells.comm, path, "solution", content)


def load(
    path: str | PathLike[str],
    *,
    model: Network | torch.nn.Module | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: str | torch.device = "auto",
) -> Solution:
    """Open a saved solution, on any number of ranks. Collective.

    Args:
        path: The file that `Solution.save` wrote.
        model: Only if the solution used your own code: a torch module like yours, or the `Network`
            with your boundary factor.
        comm: The communicator to distribute the mesh over.
        device: As for `solve`.
    """
    place = choose_device(device, comm)
    with together(comm):
        content = storage.read(Path(path), "solution")
    with together(comm), storage.checked(path):
        cell, (degree, variant, shape) = basix.CellType[content["cell"]], content["element"]
        element = basix.ufl.element(
            "Lagrange", cell, degree, basix.LagrangeVariant[variant], shape=tuple(shape) or None
        )
        connectivity, x = content["cells"], content["x"]
        geometry = content["geometry"][0], basix.LagrangeVariant[content["geometry"][1]]
        regions, indicators = content["regions"], content["indicators"]
        # Version 1 has no reason and no doubt.
        entries = {f.name: content[f.name] for f in fields(Report) if f.name in content}
        entries["history"] = [Step(**step) for step in content["history"]]
        report = Report(**entries)
        storage.require(len(regions) == len(indicators) == len(connectivity))
        storage.require(connectivity.max() < len(x))
    own = slice(None if comm.rank == 0 else 0)
    mesh = compat.create_mesh(comm, connectivity[own], x[own], cell, *geometry)
    cells = Cells(mesh, place)
    cells.regions = regions[cells.input_index]
    space = Space(cells, fem.functionspace(mesh, element))
    function: HybridFunction
    with together(comm), storage.checked(path):
        if "local" in content:
            rebuilt = local.rebuild(content["local"], cells, cells.input_index, space.components)
            parameters = content["parameters"]
        else:
            function = _model_function(content, space, model)
    if "local" in content:
        function = LocalHybrid(space, rebuilt, parameters, census_of(rebuilt.space))
    return Solution(function, indicators[cells.input_index], report)


def _model_function(content: dict[str, Any], space: Space, own: Any) -> ModelFunction:
    cells = space.cells
    model = storage.rebuild(content["model"], cells.dim, cells.device, own)
    storage.require(len(content["weights"]) == model.size)
    storage.require(content["part"].shape == (cells.total, space.width))
    part = to_tensor(content["part"][cells.input_index], cells.device)
    weights = to_tensor(content["weights"], cells.device)
    return ModelFunction(space, part, model, weights, content["singular"], content["order"])
