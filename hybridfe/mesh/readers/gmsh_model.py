"""Running gmsh in this process for the gallery's shapes, without changing the user's gmsh state."""

import ctypes
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hybridfe.runtime.errors import InputError

# The size of a buffer that holds any system's `struct sigaction`.
SIGACTION_BYTES = 512


@contextmanager
def _same_signal_handlers() -> Iterator[None]:
    """Restore all signal handlers after a block: gmsh resets Python's, MPI's and PETSc's."""
    sigaction = ctypes.CDLL(None).sigaction
    saved = {int(n): ctypes.create_string_buffer(SIGACTION_BYTES) for n in signal.valid_signals()}
    for number, action in saved.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)


@contextmanager
def gmsh_model(options: Mapping[str, float] | None = None) -> Iterator[Any]:
    """Yield gmsh with a new, empty model and some options. Its errors become `InputError`s."""
    import gmsh

    with _same_signal_handlers():
        ours = not gmsh.isInitialized()
        if ours:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        previous = gmsh.model.getCurrent()
        options = {"General.Terminal": 0, **(options or {})}
        before = {name: gmsh.option.getNumber(name) for name in options}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("hybridfe")
        try:
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises the base class
                raise
            raise InputError(f"gmsh reports: {error}") from None
        finally:
            if ours:
                gmsh.finalize()
            else:
                gmsh.model.remove()
                gmsh.model.setCurrent(previous)
                for name, value in before.items():
                    gmsh.option.setNumber(name, value)
