"""The file format of solutions, laws and checkpoints: a zip of one JSON header and NumPy arrays.

Nothing is pickled. `header.json` holds `format`, `version` and `content`; in the content,
{"npy": name} stands for the array in the member of that name.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import torch
from mpi4py import MPI

from hybridfe.runtime.errors import InputError
from hybridfe.runtime.files import replacing
from hybridfe.runtime.parallel import on_root, to_numpy

# The format version that is written. docs/architecture.md lists what each version holds.
VERSION = 10
# The exceptions that the standard library and NumPy raise on damaged bytes.
_DAMAGE = zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError
# The exceptions that we and our libraries raise on readable content that makes no sense.
_NONSENSE = ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError


def write(comm: MPI.Comm, path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write rank 0's content: plain Python data, arrays and tensors. Collective."""
    on_root(comm, lambda: _write(path, kind, content))


def _write(path: Path, kind: str, content: dict[str, Any]) -> None:
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as zipped,
    ):

        def member(value: Any) -> Any:
            """Store an array in the zip, and return what stands for it in the header."""
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(zipped.namelist())}.npy"
            array = to_numpy(value) if isinstance(value, torch.Tensor) else value
            with zipped.open(name, "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
            return {"npy": name}

        header = {"format": f"hybridfe {kind}", "version": VERSION, "content": content}
        zipped.writestr("header.json", json.dumps(header, default=member))


def kind_of(path: Path) -> str | None:
    """Return the kind that a file claims to be; None if it is unreadable, which `read` explains."""
    with suppress(*_DAMAGE, *_NONSENSE), zipfile.ZipFile(path) as zipped:
        return str(json.loads(zipped.read("header.json"))["format"].removeprefix("hybridfe "))
    return None


def read(path: Path, kind: str) -> dict[str, Any]:
    """Return the content of a file of some `kind`, in the form of the file's own version."""
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        with zipfile.ZipFile(data) as zipped:
            text = zipped.read("header.json")
            header = json.loads(text)
            found = header["format"]
            version = header["version"]
            if found == f"hybridfe {kind}" and 1 <= version <= VERSION:

                def array(entry: dict[str, Any]) -> Any:
                    if entry.keys() != {"npy"}:
                        return entry
                    return _array(zipped.read(entry["npy"]))

                return dict(json.loads(text, object_hook=array)["content"])
    except (*_DAMAGE, *_NONSENSE, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is damaged, or is not a hybridfe {kind}: {error}") from None
    if found != f"hybridfe {kind}":
        raise InputError(f"{path} is not a hybridfe {kind}, but a {found}")
    raise InputError(
        f"{path} has format version {version}, newer than version {VERSION}: upgrade hybridfe"
    )


def _array(member: bytes) -> np.ndarray:
    """Read an array, checking its size first: NumPy would allocate whatever its header claims."""
    stream = io.BytesIO(member)
    readers = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
    shape, _, dtype = readers[np.lib.format.read_magic(stream)[0]](stream)
    if prod(shape) * dtype.itemsize != len(member) - stream.tell() or dtype.kind not in "biufc":
        raise ValueError(f"an array of shape {shape} has {len(member) - stream.tell()} bytes")
    return np.asarray(np.load(io.BytesIO(member), allow_pickle=False))


@contextmanager
def checked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report what goes wrong in making sense of a file's content as damage to that file."""
    try:
        yield
    except InputError:
        raise
    except _NONSENSE as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def require_array(
    array: Any, shape: tuple[int, ...], within: tuple[int, int] | None = None
) -> None:
    """Require an array of a shape, in which a length of −1 stands for any. Use under `checked`.

    It must hold reals or, if `within` is given, integers from its first bound to below its second.
    """
    require(array.ndim == len(shape) and array.dtype.kind in ("iu" if within else "f"))
    require(all(wanted in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)))
    require(not within or ((within[0] <= array) & (array < within[1])).all())


def require(fits: Any) -> None:
    """Raise unless a condition holds. Under `checked`, that is reported as a damaged file."""
    if not fits:
        raise ValueError("its arrays do not fit together")
