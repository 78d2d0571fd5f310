"""Keeping freed memory in the process during a solve, where the C library is glibc.

glibc hands each large array back to the system when it is freed, so that the next one faults in
page by page. That took a fifth of the time of a solid's step.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of `mallopt`'s parameters.
TRIM_THRESHOLD = -1
MMAP_THRESHOLD = -3
MMAP_MAX = -4
# The settings during a solve: no array gets a mapping of its own, and the heap is never trimmed.
KEEPING = {MMAP_MAX: 0, TRIM_THRESHOLD: -1}
# The settings after it: those that glibc reaches by itself once large arrays have been freed.
USUAL = {MMAP_MAX: 2**16, MMAP_THRESHOLD: 2**25, TRIM_THRESHOLD: 2**26}


@contextmanager
def keeping_memory() -> Iterator[None]:
    """Reuse freed memory within a block, and return it to the system at its end."""
    library = ctypes.CDLL(None)
    if not hasattr(library, "gnu_get_libc_version"):
        yield
        return
    for parameter, value in KEEPING.items():
        library.mallopt(parameter, value)
    try:
        yield
    finally:
        for parameter, value in USUAL.items():
            library.mallopt(parameter, value)
        library.malloc_trim(ctypes.c_size_t(USUAL[TRIM_THRESHOLD]))
