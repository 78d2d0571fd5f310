"""Saving a solution with its mesh, and opening it again without the script that made it.

Everything is stored cell by cell, so no numbering of dofs and no partition matters.
"""

from dataclasses import asdict, replace
from math import prod
from operator import index
from pathlib import Path
from typing import Any, get_args

import basix
import numpy as np
import torch
from dolfinx import fem
from mpi4py import MPI

from hybridfe.fe.space import Space
from hybridfe.forms.evaluated import NetworkFunction
from hybridfe.forms.mixed.layout import Layout, Subspace
from hybridfe.hp.analyses.eigen.modes import ModesResult, modes_result
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.places import singular_places
from hybridfe.hp.spaces.solution import HpSolution, hp_solution
from hybridfe.io import archive, goals, hp, laws, legacy
from hybridfe.io.models import rebuild_model
from hybridfe.mesh import compat
from hybridfe.mesh.cells import MISFITS, Cells, cells_of
from hybridfe.mesh.readers.blocks import node_count
from hybridfe.mesh.readers.contents import DIMENSIONS
from hybridfe.mesh.readers.distribute import require_manifold
from hybridfe.mesh.rules import sample_rule
from hybridfe.neural.projection.function import ModelFunction
from hybridfe.results.report import Report, Result, Step
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Reason
from hybridfe.runtime.parallel import to_numpy, to_tensor, together

# Bounds that no solve can have passed, so that a file beyond them is damaged: on the degree, on the
# dofs of a cell, and on the order of quadrature.
HIGHEST_DEGREE = 100
WIDEST_CELL = 10_000
HIGHEST_ORDER = 1000
# The number of cells of each rank on which a function is tried when its file is opened.
PROBED = 1000


def save_result(result: Result, path: Path) -> None:
    """Write a result of either method to a file, with its mesh. Collective."""
    archive.write(result.function.space.cells.comm, path, "solution", describe_result(result))


def describe_result(result: Result) -> dict[str, Any]:
    """Return a result and its mesh as plain data. Collective, and whole on rank 0 only."""
    function = result.function
    space = function.space
    cells = function.space.cells
    content: dict[str, Any] = {
        "regions": cells.gather(function.regions),
        "indicators": cells.gather(result.indicators),
        "element": [space.degree, space.element.lagrange_variant.name, space.shape],
        "layout": None if space.layout.is_plain else asdict(space.layout),
        **{"doubt" if k == "warning" else k: v for k, v in asdict(result.report).items()},
        "goals": goals.describe(result.report.goals),
        **_describe_mesh(cells),
    }
    content["fields"] = [
        {
            "model": each.model_on(cells.device).describe(),
            "weights": each.weights,
            "uncertainty": each.uncertainty,
        }
        for each in result.fields
    ]
    content["laws"] = [laws.describe(each) for each in result.laws]
    if isinstance(result, ModesResult):
        indicators = cells.gather(np.column_stack([mode.indicators for mode in result.modes]))
        content["modes"] = {
            "values": result.values,
            "errors": result.errors,
            "indicators": indicators,
        }
    if isinstance(function, HpSolution):
        stacked = result.stacked if isinstance(result, ModesResult) else function.local
        content["local"] = hp.describe(stacked)
        content["parameters"] = function.parameters
    else:
        if not isinstance(function, ModelFunction):
            raise InputError("one network holds all fields: save the whole solution")
        content["part"] = cells.gather(to_numpy(function.part))
        content["model"] = function.model.describe()
        content["weights"] = function.weights
        content["singular"] = function.singular
        content["order"] = function.order
    return content


def _describe_mesh(cells: Cells) -> dict[str, Any]:
    """Return the mesh as plain data on rank 0, and an empty dict on the others. Collective."""
    geometry = cells.mesh.geometry
    nodes = compat.cell_nodes(cells.mesh)[: cells.count]
    numbers = cells.gather(np.asarray(geometry.input_global_indices)[nodes])
    with cells.unmoved():
        positions = cells.gather(geometry.x[nodes][..., : cells.gdim])
    misfits = cells.gather(cells.misfits)
    if numbers is None or positions is None:
        return {}
    _, first, connectivity = np.unique(numbers, return_index=True, return_inverse=True)
    return {
        "cell": cells.type.name,
        "geometry": [cells.element.degree, cells.element.lagrange_variant.name],
        "cells": connectivity.reshape(numbers.shape),
        "x": positions.reshape(-1, cells.gdim)[first],
        "misfits": misfits if cells.is_exact else None,
    }


def load_result(path: Path, model: Any, comm: MPI.Comm, device: torch.device) -> Result:
    """Read a result from a file. Collective.

    `model` is the user's network or module, which brings the code that a file cannot hold.
    """
    with together(comm), archive.checked(path):
        content = legacy.upgraded_solution(archive.read(path, "solution"))
    return rebuild_result(content, path, model, comm, device)


def rebuild_result(
    content: dict[str, Any], path: Path, model: Any, comm: MPI.Comm, device: torch.device
) -> Result:
    """Return the result that some plain data from the file `path` describe. Collective."""
    with together(comm), archive.checked(path):
        report = _report(content)
        _check_mesh(content)
    space = _rebuild_space(content, comm, device)
    cells = space.cells
    own: Any
    with together(comm), archive.checked(path):
        modes = content.get("modes")
        components = space.components * (len(modes["values"]) if modes else 1)
        if modes:
            count = len(modes["values"])
            for name, shape in ("values", ()), ("errors", ()), ("indicators", (cells.total,)):
                archive.require_array(modes[name], (*shape, count))
        fields = [_field(entry, cells, model) for entry in content.get("fields", ())]
        fitted = [laws.rebuild(entry, model) for entry in content.get("laws", ())]
        if "local" in content:
            own = hp.rebuild(content["local"], cells, cells.input_index, components)
            parameters = index(content["parameters"])
        else:
            own = _model_function(content, space, model)
        # One evaluation shows any other damage here, and not at the first use.
        for batch in cells.batches(cells.all[:PROBED], sample_rule(cells.reference_centre[None])):
            archive.require(own.jets(batch).shape[2:] == (1, components))
    if isinstance(own, HpFunction):
        if "singular_places" not in content:
            report = replace(report, singular_places=singular_places(own, None))
        own = hp_solution(space, own, parameters, cells.regions)
    result = Result(own, content["indicators"][cells.input_index], report, fields, fitted)
    if not modes:
        return result
    indicators = modes["indicators"][cells.input_index]
    return modes_result(result, modes["values"], modes["errors"], indicators)


def _field(entry: dict[str, Any], cells: Cells, own: Any) -> NetworkFunction:
    """Rebuild a fitted `Field` from its saved model and weights."""
    model = rebuild_model(entry["model"], cells.dim, cells.device, own)
    archive.require_array(entry["weights"], (model.size,))
    weights = to_tensor(entry["weights"], cells.device)
    uncertainty = laws.rebuild_uncertainty(entry.get("uncertainty"), model.size)
    return NetworkFunction(cells.mesh, lambda _: model, weights, uncertainty)


def _report(content: dict[str, Any]) -> Report:
    """Rebuild the report of a saved solution, checking the type of each entry."""
    history = [rebuild_step(step) for step in content["history"]]
    archive.require(history and content["reason"] in (None, *get_args(Reason.__value__)))
    dim = DIMENSIONS[content["cell"]]
    # Up to version 5, only the paper's hybrid kept such points.
    older = np.pad(content.get("singular", np.zeros((0, dim))), ((0, 0), (0, 1)))
    places = np.reshape(content.get("singular_places", older), (-1, dim + 1))
    archive.require(places.dtype.kind == "f" and np.isfinite(places).all())
    errors = [np.asarray(value, dtype=float) for value in content.get("standard_errors", ())]
    archive.require(
        not errors or [e.shape for e in errors] == [*map(np.shape, content["constants"])]
    )
    pressures = [bool(each) for each in content.get("pressures", ())]
    archive.require(len(pressures) in (0, prod(content["element"][2])))
    return Report(
        standard_errors=errors,
        singular_places=places,
        pressures=pressures,
        estimate=float(content["estimate"]),
        tol=float(content["tol"]),
        finite_energy=bool(content["finite_energy"]),
        fe_unknowns=index(content["fe_unknowns"]),
        history=history,
        constants=[np.asarray(value, dtype=float) for value in content["constants"]],
        reason=content["reason"],
        warning=str(content["doubt"]),
        stand_in=str(content["stand_in"]),
        goals=goals.rebuild(content.get("goals", [])),
    )


def rebuild_step(step: dict[str, Any]) -> Step:
    estimate = None if step["estimate"] is None else float(step["estimate"])
    numbers = float(step["seconds"]), index(step["parameters"]), float(step["loss"])
    return Step(str(step["stage"]), *numbers, estimate, [float(e) for e in step.get("errors", ())])


def _check_mesh(content: dict[str, Any]) -> None:
    """Check a saved mesh before DOLFINx sees it, which may abort or allocate what is claimed."""
    cell = content["cell"]
    x = content["x"]
    cells = content["cells"]
    degree, _, shape = content["element"]
    dim = DIMENSIONS[cell]
    archive.require(all(0 < index(n) <= HIGHEST_DEGREE for n in (degree, content["geometry"][0])))
    archive.require(node_count(cell, degree) * prod(shape) <= WIDEST_CELL and len(shape) < 2)
    archive.require_array(x, (-1, -1))
    archive.require(dim <= x.shape[1] <= 3 and len(cells))
    archive.require_array(cells, (-1, node_count(cell, content["geometry"][0])), (0, len(x)))
    archive.require_array(content["regions"], (len(cells),), (0, len(cells)))
    archive.require_array(content["indicators"], (len(cells),))
    if content["misfits"] is not None:
        archive.require_array(content["misfits"], (len(cells),))
    require_manifold(cell, x, cells)
    _elements(content)
    _layout(content)


def _layout(content: dict[str, Any]) -> Layout | None:
    """Return the saved layout of a mixed or complex solution, after checking it."""
    if (saved := content.get("layout")) is None:
        return None
    fields = [Subspace(tuple(map(index, s)), index(d), bool(j)) for s, d, j in saved["fields"]]
    archive.require(all(len(s) < 2 and min(s, default=1) > 0 for s, _, _ in fields))
    archive.require(all(0 <= each.degree <= content["element"][0] for each in fields))
    layout = Layout(tuple(fields), bool(saved["is_complex"]))
    archive.require([layout.components] == list(content["element"][2]))
    return layout


def _elements(content: dict[str, Any]) -> list[Any]:
    """Return the saved elements of the geometry and of the solution."""
    cell = basix.CellType[content["cell"]]
    return [
        basix.ufl.element(
            "Lagrange", cell, degree, basix.LagrangeVariant[variant], shape=tuple(shape) or None
        )
        for degree, variant, shape in ([*content["geometry"], ()], content["element"])
    ]


def _rebuild_space(content: dict[str, Any], comm: MPI.Comm, device: torch.device) -> Space:
    """Distribute the saved mesh from rank 0, and return the user's space on it. Collective."""
    geometry, element = _elements(content)
    own = slice(None if comm.rank == 0 else 0)
    arrays = content["cells"][own].astype(np.int64), content["x"][own].astype(float)
    details = geometry.cell_type, geometry.degree, geometry.lagrange_variant
    mesh = compat.create_mesh(comm, *arrays, *details)
    if content["misfits"] is not None:
        MISFITS[mesh] = content["misfits"]
    cells = cells_of(mesh, device)
    regions = content["regions"][cells.input_index]
    return Space(cells.with_regions(regions), fem.functionspace(mesh, element), _layout(content))


def _model_function(content: dict[str, Any], space: Space, own: Any) -> ModelFunction:
    """Rebuild a function of the paper's hybrid: its finite element part and its model."""
    cells = space.cells
    model = rebuild_model(content["model"], cells.dim, cells.device, own)
    archive.require_array(content["weights"], (model.size,))
    archive.require_array(content["part"], (cells.total, space.width))
    archive.require_array(content["singular"], (-1, cells.dim))
    archive.require(0 <= index(content["order"]) <= HIGHEST_ORDER and model.frozen >= 0)
    part = to_tensor(content["part"][cells.input_index], cells.device)
    weights = to_tensor(content["weights"], cells.device)
    return ModelFunction(space, part, model, weights, content["singular"], content["order"])
