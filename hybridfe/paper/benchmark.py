"""`hybridfe benchmark`: one reference problem over several seeds."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hybridfe as hf
from hybridfe.gallery import canonical, get
from hybridfe.gallery.case import Case
from hybridfe.gallery.errors import energy_error
from hybridfe.paper.presets import paper_setup
from hybridfe.runtime.files import replacing
from hybridfe.runtime.parallel import on_root

KEYS = ("seed", "l2", "h1", "estimate", "size", "frozen", "seconds", "energy")


def measure(case: Case, seed: int, **options: Any) -> dict[str, Any]:
    """Solve a case for one seed, and return the figures named in `KEYS`.

    An error is None if the case has nothing to measure it against. Errors take no part in the time.
    """
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=hf.ConvergenceWarning):
        solution = hf.solve(case.problem, seed=seed, **options)
    seconds = time.perf_counter() - started
    l2, h1 = (None, None) if case.exact is None else solution.errors(case.exact)
    known = case.exact is not None or case.compliance is not None
    energy = energy_error(case, solution) if known else None
    return dict(
        zip(
            KEYS,
            (seed, l2, h1, solution.estimate, solution.size, solution.frozen, seconds, energy),
            strict=True,
        )
    )


def summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the runs, their median in each figure, and the worst run."""
    median = {
        key: None if runs[0][key] is None else float(np.median([run[key] for run in runs]))
        for key in KEYS
    }
    return {
        "runs": runs,
        "median": median,
        "worst": max(runs, key=lambda run: run["h1"] or run["estimate"]),
    }


def _line(label: object, run: dict[str, Any]) -> str:
    """Format one run as a row of the printed table."""
    errors = "".join(f"{'-':>10}" if run[key] is None else f"{run[key]:10.2e}" for key in KEYS[1:4])
    return f"{label:>6}{errors}{run['size']:7.0f}{run['frozen']:7.0f}{run['seconds']:9.2f}"


def benchmark(
    name: str,
    preset: str,
    seeds: int,
    path: Path | None,
    choices: dict[str, Any],
    limits: dict[str, Any],
) -> None:
    """Solve a problem for each seed, print a table, and write it as JSON to any `path`.

    `choices` are arguments of `paper_setup`. `limits` are arguments of `solve`, or None for the
    preset's own.
    """
    comm = MPI.COMM_WORLD
    name = canonical(name)
    if preset == "paper":
        case, options = paper_setup(name, **choices)
    elif (
        choices["tests"]
        or choices["optimizer"]
        or choices["mode"] not in (None, "projected", "pure")
    ):
        raise hf.InputError("--tests, --optimizer and the ablations of --mode need --preset paper")
    else:
        case = get(name)
        options = {"tol": 1e-12, "hybrid": choices["mode"] != "pure"}
    options |= {key: value for key, value in limits.items() if value is not None}
    runs: list[dict[str, Any]] = []

    def report(text: str) -> None:
        print(text, flush=True)
        if path is not None and runs:
            with replacing(path) as temporary:
                temporary.write_text(
                    json.dumps({"name": name, "preset": preset, **summary(runs)}, indent=1)
                )

    header = f"{name}, preset {preset}\n  seed        L2        H1  estimate   size frozen  seconds"
    on_root(comm, lambda: report(header))
    for seed in range(seeds):
        runs.append(measure(case, seed, **options))
        on_root(comm, lambda: report(_line(runs[-1]["seed"], runs[-1])))
    on_root(
        comm,
        lambda: report("\n".join(_line(key, summary(runs)[key]) for key in ("median", "worst"))),
    )
