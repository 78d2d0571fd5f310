"""The entry point of the child process, which pickles what a job's `read` returns or raises.

Its command line is `main.py JOB FILE ANSWER SECONDS BYTES OPTIONS`.

A limit of zero means no limit. The child keeps its own timer, so it ends even if its parent dies.
"""

import json
import pickle
import resource
import signal
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType


def _limit_memory(further: int) -> None:
    """Let this process take only `further` more bytes, since a damaged file may claim any size.

    Only Linux tells how much is in use, and enforces the limit.
    """
    with suppress(OSError, ValueError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + further, used + further))


def _words(error: BaseException) -> str:
    """Return the message of a library's error.

    gmsh raises a bare `Exception`. meshio hides a parser's error behind an empty one.
    """
    if not error.args and error.__context__:
        return _words(error.__context__)
    return str(error) if type(error) is Exception else repr(error)


def _import_bare_package() -> None:
    """Make hybridfe's modules importable without its `__init__`, which would start MPI."""
    package = ModuleType("hybridfe")
    package.__path__ = [str(Path(__file__).parents[3])]
    sys.modules["hybridfe"] = package


def main(job: str, file: str, answer: str, seconds: str, memory: str, options: str) -> None:
    """Run one job within its limits, and write its result or its error to the file `answer`."""
    _import_bare_package()
    from hybridfe.runtime.errors import InputError

    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        read = import_module(f"hybridfe.mesh.readers.jobs.by_{job}").read
        signal.setitimer(signal.ITIMER_REAL, float(seconds))
        if int(memory):
            _limit_memory(int(memory))
        found = read(Path(file), Path(answer).parent, **json.loads(options))
    except InputError as error:
        found = error
    except Exception as error:
        found = _words(error)
    Path(answer).write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
