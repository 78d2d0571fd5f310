"""Reading a file in a child process, where a crash, an `exit` or a loop of the library is harmless.

The scripts in `jobs` run there. They import no part of hybridfe that would start MPI.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from hybridfe.runtime.errors import InputError

# A reader may take BASE_MEMORY bytes, plus MEMORY_FOR_A_BYTE for each byte of its file.
BASE_MEMORY = 2**30
MEMORY_FOR_A_BYTE = 300
# The prefixes of MPI launchers' environment variables. If the child inherited them, a library that
# is linked with MPI would take it for one of our ranks.
_LAUNCHERS = ("OMPI_", "PMI_", "PMIX_")


def read_in_child(
    job: str, path: Path, scratch: Path, max_time: float | None, **options: Any
) -> Any:
    """Return what `jobs/by_<job>.py` reads from a file, with some further options."""
    library = {"meshio": "meshio", "vtk": "VTK", "exodus": "VTK"}.get(job, "gmsh")
    jobs = Path(__file__).with_name("jobs")
    answer = scratch / "answer"
    # The size of a script, an index or a CAD file says nothing of its mesh's.
    memory = 0 if job == "cad" or path.suffix.lower() in (".geo", ".pvtu") else BASE_MEMORY
    memory += MEMORY_FOR_A_BYTE * path.stat().st_size * bool(memory)
    arguments = jobs / "main.py", job, path, answer, max_time or 0, memory, json.dumps(options)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHERS)}
    child = subprocess.Popen(
        [sys.executable, "-P", "-X", "utf8", *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=environment | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        start_new_session=True,
    )
    try:
        status = child.wait()
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)  # with all that a script has started
        child.wait()
    if status == -signal.SIGALRM:
        raise InputError(
            f"{library} has not finished within the time limit of {max_time:g} s: look for an "
            "endless loop or a tiny mesh size, or raise max_time"
        )
    if status or not answer.exists():
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        raise InputError(f"{library} has ended on it without a mesh ({how})")
    found = pickle.loads(answer.read_bytes())
    if isinstance(found, InputError):
        raise found
    if isinstance(found, str):
        raise InputError(f"{library} reports: {found}")
    return found
