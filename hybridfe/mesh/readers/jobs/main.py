"""`main.py JOB FILE ANSWER SECONDS BYTES` pickles what a job's `read` returns, or its error's text.

A limit of zero is none. The timer is the child's own, so it ends even if its parent has died.
"""

import pickle
import resource
import runpy
import signal
import sys
from contextlib import suppress
from pathlib import Path


def _limit_memory(further: int) -> None:
    """A damaged file may claim any size. Only Linux tells what is in use, and holds the limit."""
    with suppress(OSError, ValueError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + further, used + further))


def _words(error: BaseException) -> str:
    """gmsh raises a bare `Exception`. meshio hides a parser's error behind an empty one."""
    if not error.args and error.__context__:
        return _words(error.__context__)
    return str(error) if type(error) is Exception else repr(error)


def main(job: str, file: str, answer: str, seconds: str, memory: str) -> None:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        read = runpy.run_path(job)["read"]
        signal.setitimer(signal.ITIMER_REAL, float(seconds))
        if int(memory):
            _limit_memory(int(memory))
        found = read(Path(file), Path(answer).parent)
    except Exception as error:
        found = _words(error)
    Path(answer).write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
