"""The `hybridfe` command. It imports DOLFINx and torch only once the arguments are known."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import hybridfe
from hybridfe.runtime import startup


def _count(text: str) -> int:
    """Parse an argument that must be a positive whole number."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hybridfe", description=hybridfe.__doc__)
    parser.add_argument("--version", action="version", version=hybridfe.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="print versions, ranks and device")

    add = commands.add_parser("benchmark", help="solve a reference problem").add_argument
    add("name", metavar="NAME", help="MS, JF, LS, RC, or another problem of hybridfe.gallery")
    add(
        "--preset",
        choices=["auto", "paper"],
        default="auto",
        help="the solver's own choices (default), or the paper's",
    )
    add(
        "--seeds", type=_count, default=1, metavar="N", help="run the seeds 0 to N - 1 (default: 1)"
    )
    add("--json", type=Path, metavar="FILE", help="write the runs, their median and the worst")
    add("--tol", type=float, help="the tolerance (default: 1e-12 for auto)")
    add(
        "--max-time",
        type=float,
        metavar="SECONDS",
        help="for each run (default: 60; 300 for paper)",
    )
    add("--max-steps", type=_count, metavar="N", help="for each run")
    add("--device", help="auto (default), cpu or cuda")
    add(
        "--tests",
        help="for paper: h10, green, hats, tensor, tensor-published, eigen, shifted, dual, strong, "
        "energy or energy-published",
    )
    add("--optimizer", help="for paper: dsgnar, lm, ridge, cutoff, amstramgram or natural")
    add(
        "--mode",
        choices=["projected", "pure", "lagged", "alternating"],
        help="hybrid, pure, or an ablation",
    )

    add = commands.add_parser("reproduce", help="make the paper's tables and figures").add_argument
    add(
        "--output",
        type=Path,
        default=Path("reproduction"),
        metavar="FOLDER",
        help="keeps each run, to resume from (default: reproduction)",
    )
    add(
        "--quick", action="store_true", help="a few minutes: one seed, 10 s a run, no large network"
    )
    add("--seeds", type=_count, metavar="N", help="for each cell (default: the paper's 10 or 5)")
    add("--max-time", type=float, metavar="SECONDS", help="for each run (default: 1800)")
    add(
        "--only",
        nargs="+",
        metavar="PATTERN",
        help="runs named PROBLEM_TESTS_OPTIMIZER_MODE, such as 'RC_*'",
    )
    return parser


def _info() -> None:
    """Print the versions, the number of ranks and each rank's device, on rank 0. Collective."""
    from importlib.metadata import PackageNotFoundError, version

    import dolfinx
    import torch
    from mpi4py import MPI
    from petsc4py import PETSc

    from hybridfe.runtime.hardware import choose_device, thread_count

    def installed(name: str) -> str:
        try:
            return version(name)
        except PackageNotFoundError:
            return "unknown"

    comm = MPI.COMM_WORLD
    places = comm.gather(f"{choose_device('auto', comm)} (threads: {thread_count(comm)})")
    if places is not None:
        lines = {
            "hybridfe": hybridfe.__version__,
            "Python": sys.version.split()[0],
            "DOLFINx": dolfinx.__version__,
            "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
            "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()),
            "torch": torch.__version__,
            **{name: installed(name) for name in ("gmsh", "pyvista")},
            "ranks": comm.size,
            "device": ", ".join(places),
        }
        print("\n".join(f"{name:10}{value}" for name, value in lines.items()))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 1 without DOLFINx, and 2 for bad input."""
    given = _parser().parse_args(arguments)
    try:
        startup.load_dolfinx()
    except ImportError as error:
        print(f"hybridfe: {error}", file=sys.stderr)
        return 1
    from mpi4py import MPI

    try:
        if given.command == "info":
            _info()
        elif given.command == "benchmark":
            from hybridfe.paper.benchmark import benchmark

            choices = {key: getattr(given, key) for key in ("tests", "optimizer", "mode")}
            limits = {
                key: getattr(given, key) for key in ("tol", "max_time", "max_steps", "device")
            }
            benchmark(given.name, given.preset, given.seeds, given.json, choices, limits)
        else:
            from hybridfe.paper.reproduce import reproduce

            reproduce(
                given.output,
                quick=given.quick,
                seeds=given.seeds,
                cap=given.max_time,
                only=given.only,
            )
    except hybridfe.InputError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"hybridfe: {error}", file=sys.stderr)
        return 2
    return 0
