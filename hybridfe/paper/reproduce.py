"""`hybridfe reproduce`: run what is missing, then write the tables and figures."""

from fnmatch import fnmatch
from pathlib import Path

from mpi4py import MPI

from hybridfe.paper import figures, published, runs
from hybridfe.paper.published import Method
from hybridfe.paper.tables import tables
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import on_root

# The default limit on the seconds of one run, with `--quick` and without.
QUICK_CAP = 10.0
FULL_CAP = 1800.0


def _in_quick_mode(method: Method) -> bool:
    """Tell whether a run shows something within seconds: no pure 2D network, sweep or ridge."""
    large = method.mode == "pure" and method.problem in ("JF", "LS", "RC")
    return (
        not large
        and method.mode != "sweep"
        and (method.tests == "fe" or method.optimizer != "ridge")
    )


def reproduce(
    folder: Path, *, quick: bool, seeds: int | None, cap: float | None, only: list[str] | None
) -> None:
    """Make the runs that a folder lacks, then write the tables and figures into it.

    Without `seeds`, the counts are the paper's: 10 for the smooth benchmarks and 5 for the others.
    """
    comm = MPI.COMM_WORLD
    methods = [m for m in published.methods() if not quick or _in_quick_mode(m)]
    chosen = [m for m in methods if not only or any(fnmatch(m.name, pattern) for pattern in only)]
    if not chosen:
        raise InputError(f"--only matches no run; they are {', '.join(m.name for m in methods)}")

    def count(method: Method) -> int:
        return (
            1
            if method.tests == "fe"
            else seeds or (1 if quick else 10 if method.problem.startswith("smooth") else 5)
        )

    # Seed by seed, so that a stopped study has every cell once before it has any twice.
    for seed in range(max(map(count, chosen))):
        for method in (m for m in chosen if seed < count(m)):
            record = runs.run(folder, method, seed, cap or (QUICK_CAP if quick else FULL_CAP))
            if comm.rank == 0:
                capped = " (capped)" if record["cap"] else ""
                print(
                    f"{method.name} seed {seed}: "
                    f"H1 {record['h1']:.2e}, {record['seconds']:.3g} s{capped}",
                    flush=True,
                )
    text = tables(folder)
    on_root(comm, lambda: (folder / "tables.md").write_text(text, encoding="utf-8"))
    names = figures.draw(folder)
    if comm.rank == 0:
        print(f"\n{text}\nWrote tables.md, {', '.join(names)} in {folder}")
