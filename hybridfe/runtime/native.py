"""Compiling a small file of C when it is first needed, by the compiler that DOLFINx needs too."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

FLAGS = ["-O2", "-fopenmp-simd", "-fno-math-errno", "-shared", "-fPIC"]


def library(source: Path, *headers: Path) -> ctypes.CDLL | None:
    """Return the compiled library of a source file, or None if this machine cannot build it.

    It is kept in the user's cache, under a name that holds all that it depends on. So the
    `headers` must list those of our own that it includes.
    """
    is_wide = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    flags = FLAGS + ["-mavx2", "-mfma"] * is_wide
    facts = (
        [path.read_text() for path in (source, *headers)],
        flags,
        platform.system(),
        platform.machine(),
    )
    name = f"{source.stem}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}.so"
    with suppress(OSError, RuntimeError):  # the cache may be read-only, or there may be no home
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hybridfe")
        cache.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):
            return ctypes.CDLL(str(cache / name))
        return _built(source, flags, cache / name)
    with suppress(OSError), TemporaryDirectory() as folder:
        return _built(source, flags, Path(folder, name))
    return None


def _built(source: Path, flags: list[str], target: Path) -> ctypes.CDLL:
    """Compile and load a library. It appears all at once, since other ranks may look for it."""
    for compiler in filter(None, (os.environ.get("CC"), "cc", sysconfig.get_config_var("CC"))):
        failures = OSError, ValueError, subprocess.SubprocessError
        with TemporaryDirectory(dir=target.parent) as folder, suppress(*failures):
            draft = Path(folder, target.name)
            command = [*shlex.split(compiler), *flags, str(source), "-o", str(draft)]
            subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
            return ctypes.CDLL(str(draft.replace(target)))
    raise OSError(f"no compiler builds {source}")
