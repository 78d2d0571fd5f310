"""Strong and weak scaling of a Gauss–Newton step, with one thread a rank.

Run it without mpirun: it starts the ranks itself. `scaling.py 1 2 4` names their numbers.
"""

import json
import os
import resource
import subprocess
import sys
import warnings
from statistics import median

from common import row, store


def memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def worker(columns, rows):
    import hybridfe as hf
    import ufl
    from dolfinx import mesh as dmesh
    from hybridfe.gallery.case import poisson
    from mpi4py import MPI

    warnings.simplefilter("ignore", hf.ConvergenceWarning)
    solve, comm = hf.solve, MPI.COMM_WORLD
    imports = memory()
    case = poisson(
        dmesh.create_unit_square(comm, columns, rows), lambda x: ufl.sin(7 * x[0]) * ufl.exp(x[1])
    )
    history = solve(
        case.problem,
        tol=1e-9,
        max_steps=4,
        max_time=None,
        model=hf.Network((30, 30)),
        tests=hf.DualNorm(degree=4),
    ).history
    pairs = zip(history[1:], history[2:], strict=False)
    fastest = min(b.seconds - a.seconds for a, b in pairs)
    result = {"seconds": fastest, "rows": 30 * columns * rows}
    result["MB"] = comm.allreduce(memory() - imports, MPI.MAX)
    if comm.rank == 0:
        print(json.dumps(result))


def launch(ranks, *arguments):
    command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "worker", *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


if sys.argv[1:2] == ["worker"]:
    worker(*map(int, sys.argv[2:]))
else:
    counts, results = [int(word) for word in sys.argv[1:]] or [1, 2], {}
    studies = [(f"strong, {n} ranks", n, 34, 34) for n in counts]
    studies += [(f"weak, {n} ranks", n, 34, 17 * n) for n in counts if n != 2]
    runs = {label: [] for label, *_ in studies}
    for _ in range(3):  # in turns, since a shared machine's speed drifts
        for label, *arguments in studies:
            runs[label].append(launch(*arguments))
            store("scaling", runs)
    for label, own in runs.items():
        results[label] = {name: median(run[name] for run in own) for name in own[0]}
        row(label, *(f"{name} {value:.5g}" for name, value in results[label].items()))
    # The cost model is fitted to the runs on one rank, and so the others test it.
    if 1 in counts:
        half, whole = results["weak, 1 ranks"], results["strong, 1 ranks"]
        each = (whole["seconds"] - half["seconds"]) / (whole["rows"] - half["rows"])
        fixed = whole["seconds"] - each * whole["rows"]
        row("model", f"{fixed:.3f} s + {1e6 * each:.1f} µs a row")
        for n in counts[1:]:
            row(f"strong, {n} ranks", f"predicted {fixed + each * whole['rows'] / n:.3f} s")
