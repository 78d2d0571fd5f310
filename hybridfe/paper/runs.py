"""Running one cell of a table for one seed, and storing it."""

import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hybridfe as hf
from hybridfe.gallery import meshes, paper
from hybridfe.gallery.case import Case
from hybridfe.paper.baseline import FiniteElementRun, standalone
from hybridfe.paper.presets import paper_setup
from hybridfe.paper.published import DIMENSIONS, Method
from hybridfe.runtime.files import replacing
from hybridfe.runtime.hardware import thread_count
from hybridfe.runtime.parallel import on_root

type Record = dict[str, Any]

WORLD = MPI.COMM_WORLD
# The factor by which the step count grows between two points of a run's curve of errors.
CURVE_SPACING = 1.2
# The seconds after which a run stores its record. Each such stretch repeats the set-up.
STRETCH = 600.0


def _neural(method: Method, seed: int, seconds: float, path: Path, earlier: Record) -> Record:
    """Train for some seconds, and return the run's record.

    The run goes on from its `earlier` record, if its checkpoint is there.
    """
    case, options = paper_setup(method.problem, method.tests, method.optimizer, method.mode)
    checkpoint = path.with_suffix(".ckpt")
    options |= {"max_time": seconds, "checkpoint": checkpoint}
    curve = earlier.get("curve", [])
    before = earlier.get("seconds", 0.0)
    watching = 0.0

    def watch(solution: hf.Solution) -> None:
        nonlocal watching
        step = len(solution.history) - 1
        started = time.perf_counter()
        if not curve or step >= CURVE_SPACING * curve[-1][0]:
            spent = before + solution.history[-1].seconds - watching
            curve.append([step, spent, *solution.errors(case.exact)])
        watching += time.perf_counter() - started

    with warnings.catch_warnings(action="ignore", category=hf.ConvergenceWarning):
        solution = hf.solve(case.problem, **options, seed=seed, callback=watch)
    if solution.reason == "interrupted":
        raise KeyboardInterrupt
    if method.mode == "projected":
        solution.save(path.with_suffix(".hfe"))
    errors = solution.errors(case.exact)
    history = solution.history
    spent = before + history[-1].seconds - watching
    steps = len(history) - 1
    return {
        **errors._asdict(),
        "size": solution.size,
        "steps": steps,
        "seconds": spent,
        "optimization": spent - history[0].seconds,
        "cap": (earlier.get("cap") or 0) + seconds if solution.reason == "time" else None,
        "curve": [*curve, [steps, spent, *errors]],
    }


def fe_case(problem: str, degree: int, *mesh: Any) -> Case:
    """Return a problem for the baseline, given its degree and the arguments of its mesh."""
    if problem == "MS":
        return paper.multiscale(meshes.interval(*mesh), degree)
    if problem == "RC":
        return paper.reentrant_corner(meshes.paper_fan(*mesh), degree)
    return (paper.jump_forcing if problem == "JF" else paper.line_source)(
        meshes.paper_square(*mesh), degree
    )


# The paper's own baseline for each problem: the degree, and then the arguments of the mesh.
PAPER_FE: dict[str, tuple] = {
    "MS": (4, 96),
    "JF": (4, 12, 8),
    "LS": (3, 14, 12),
    "RC": (2, 16, 40, 2.5),
}


def _near_dimension(problem: str) -> Iterator[tuple]:
    """Yield degrees 1 to 6, each with meshes that give 0.8 to 1.2 times the hybrid's dimension."""
    for degree in range(1, 7):
        vertices = 1.15 * DIMENSIONS[problem] / degree ** (1 if problem == "MS" else 2)
        if problem == "MS":
            yield degree, int(vertices)
        elif problem == "RC":
            angles = 6 * max(1, round((vertices / 30) ** 0.5))
            yield from (
                (degree, int(vertices / angles), angles, grading)
                for grading in (1 + degree, 1.5 * degree + 1)
            )
        else:
            columns = 2 * round(vertices**0.5 / 2)
            yield degree, columns, int(vertices / columns)


def _finite_elements(method: Method) -> Record:
    """Return the record of the baseline: the paper's set-up, or the best of a sweep in H¹."""
    choices = (
        [PAPER_FE[method.problem]] if method.mode == "paper" else _near_dimension(method.problem)
    )
    runs: dict[tuple, FiniteElementRun] = {
        choice: standalone(fe_case(method.problem, *choice)) for choice in choices
    }
    choice, best = min(runs.items(), key=lambda item: item[1].errors.h1)
    sweep = [[own, run.size, *run.errors] for own, run in runs.items()]
    return {
        **best.errors._asdict(),
        "size": best.size,
        "seconds": best.seconds,
        "cap": None,
        "degree": choice[0],
        "sweep": sweep,
    }


def run(folder: Path, method: Method, seed: int, cap: float) -> Record:
    """Return the record of a run, making it if it is missing. Collective.

    A stored run that stopped at a lower `cap` on its seconds goes on.
    """
    path = folder / "runs" / f"{method.name}_{seed}.json"
    checkpoint = path.with_suffix(".ckpt")

    def load() -> Record:
        record = json.loads(path.read_text()) if path.exists() else {}
        if not record:  # A checkpoint without a record has lost its time and its curve.
            checkpoint.unlink(missing_ok=True)
        lost = record.get("cap") and record["cap"] < cap and not checkpoint.exists()
        return {} if lost else record

    def store() -> None:
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(record))
        if not record["cap"]:
            checkpoint.unlink(missing_ok=True)

    record: Record = WORLD.bcast(on_root(WORLD, load))
    while not record or (record["cap"] and record["cap"] < cap):
        if method.tests == "fe":
            record = _finite_elements(method)
        else:
            record = _neural(method, seed, min(STRETCH, cap - record.get("cap", 0)), path, record)
        record |= {"seed": seed, "cores": WORLD.allreduce(thread_count(WORLD))}
        on_root(WORLD, store)
    return record


def stored(folder: Path, method: Method) -> list[Record]:
    """Return the records that a folder holds for a method, one for each seed."""
    return [
        json.loads(path.read_text())
        for path in sorted((folder / "runs").glob(f"{method.name}_*.json"))
    ]


def median(records: list[Record], key: str) -> float:
    return float(np.median([record[key] for record in records]))
