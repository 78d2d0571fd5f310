"""Saving a solution with its mesh, and opening it again without the script that made it."""

from dataclasses import asdict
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
from hybridfe.errors import InputError
from hybridfe.fe import compat
from hybridfe.fe.cells import Cells
from hybridfe.fe.space import Space
from hybridfe.hardware import choose_device
from hybridfe.models.network import Network
from hybridfe.parallel import to_numpy, to_tensor, together
from hybridfe.solution import Solution, Step


def save(solution: Solution, path: Path) -> None:
    """Everything is stored cell by cell, so no numbering of dofs or partition matters."""
    cells, space, mesh = solution._cells, solution._space, solution.mesh
    nodes = compat.cell_nodes(mesh)[: cells.count]
    numbers = cells.gather(np.asarray(mesh.geometry.input_global_indices)[nodes])
    positions = cells.gather(mesh.geometry.x[nodes][..., : cells.gdim])
    content: dict[str, Any] = {
        "regions": cells.gather(cells.regions),
        "part": cells.gather(to_numpy(solution._part)),
        "indicators": cells.gather(solution._indicators),
        "cell": cells.type.name,
        "geometry": [cells.element.degree, cells.element.lagrange_variant.name],
        "element": [space.degree, space.element.lagrange_variant.name, solution._shape],
        "model": solution._model.describe(),
        "weights": to_numpy(solution._weights),
        "history": [asdict(step) for step in solution.history],
        "constants": [np.asarray(value) for value in solution.constants],
        "singular": solution._singular,
        "order": solution._order,
        "fe_unknowns": solution.fe_unknowns,
        "estimate": solution.estimate,
        "tol": solution.tol,
        "finite_energy": solution.finite_energy,
    }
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
        try:
            cell, (degree, variant, shape) = basix.CellType[content["cell"]], content["element"]
            element = basix.ufl.element(
                "Lagrange", cell, degree, basix.LagrangeVariant[variant], shape=tuple(shape) or None
            )
            network = storage.rebuild(content["model"], len(basix.topology(cell)) - 1, place, model)
            connectivity, x = content["cells"], content["x"]
            geometry = content["geometry"][0], basix.LagrangeVariant[content["geometry"][1]]
            cellwise = [content[name] for name in ("regions", "part", "indicators")]
            record = {
                name: content[name]
                for name in (
                    "singular",
                    "order",
                    "fe_unknowns",
                    "estimate",
                    "tol",
                    "finite_energy",
                    "constants",
                )
            }
            history = [Step(**step) for step in content["history"]]
            fits = {len(array) for array in cellwise} == {
                len(connectivity)
            } and connectivity.max() < len(x)
            fits &= len(content["weights"]) == network.size and cellwise[1].shape[1] == element.dim
        except (KeyError, TypeError, IndexError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from None
        if not fits:
            raise InputError(f"{path} is damaged: its arrays do not fit together")
    own = slice(None if comm.rank == 0 else 0)
    mesh = compat.create_mesh(comm, connectivity[own], x[own], cell, *geometry)
    cells = Cells(mesh, place)
    cells.regions, part, indicators = (array[cells.input_index] for array in cellwise)
    space = Space(cells, fem.functionspace(mesh, element))
    weights = to_tensor(content["weights"], place)
    return Solution(
        space,
        network,
        weights,
        to_tensor(part, place),
        indicators=indicators,
        history=history,
        **record,
    )
