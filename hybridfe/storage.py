"""The file format of solutions and checkpoints: a zip of one JSON header and NumPy arrays.

Nothing is pickled. `header.json` holds `format`, `version` and `content`; in the content,
{"npy": name} stands for the array in the member of that name.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mpi4py import MPI

from hybridfe.errors import InputError
from hybridfe.models.base import Model, Sum
from hybridfe.models.blocks import BLOCKS
from hybridfe.models.features import OutputLayer
from hybridfe.models.module import ModuleModel
from hybridfe.models.network import Network
from hybridfe.models.perceptron import Perceptron
from hybridfe.parallel import together

VERSION = 3


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block succeeds: no one sees half a file."""
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def write(comm: MPI.Comm, path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write rank 0's content."""
    with together(comm):
        if comm.rank == 0:
            with (
                replacing(path) as temporary,
                zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
            ):

                def member(value: Any) -> Any:
                    if isinstance(value, np.generic):
                        return value.item()
                    name = f"{len(archive.namelist())}.npy"
                    with archive.open(name, "w", force_zip64=True) as file:
                        np.save(file, value, allow_pickle=False)
                    return {"npy": name}

                header = {"format": f"hybridfe {kind}", "version": VERSION, "content": content}
                archive.writestr("header.json", json.dumps(header, default=member))


def read(path: Path, kind: str) -> dict[str, Any]:
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        with zipfile.ZipFile(data) as archive:
            text = archive.read("header.json")
            header = json.loads(text)
            found, version = header["format"], header["version"]
            if found == f"hybridfe {kind}" and 1 <= version <= VERSION:

                def array(entry: dict[str, Any]) -> Any:
                    if entry.keys() != {"npy"}:
                        return entry
                    return np.load(io.BytesIO(archive.read(entry["npy"])), allow_pickle=False)

                return dict(json.loads(text, object_hook=array)["content"])
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ValueError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path} is damaged, or is not a hybridfe {kind}: {error}") from None
    if found != f"hybridfe {kind}":
        raise InputError(f"{path} is not a hybridfe {kind}, but a {found}")
    raise InputError(
        f"{path} has format version {version}, newer than version {VERSION}: upgrade hybridfe"
    )


@contextmanager
def checked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report what goes wrong in making sense of a file's content as damage to that file."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, IndexError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def require(fits: Any) -> None:
    """For use under `checked`."""
    if not fits:
        raise ValueError("its arrays do not fit together")


def rebuild(description: dict[str, Any], dim: int, device: torch.device, own: Any = None) -> Model:
    """A model from its description. Code cannot be saved, so `own` brings the user's again."""
    values = {name: value for name, value in description.items() if name != "kind"}
    match description["kind"]:
        case "sum":
            return Sum([rebuild(part, dim, device, own) for part in values["parts"]])
        case "features":
            blocks = [
                BLOCKS[block["kind"]](**{k: v for k, v in block.items() if k != "kind"})
                for block in values["blocks"]
            ]
            return OutputLayer(blocks, values["components"], values["amplitude"], device)
        case "perceptron":
            factor = own.boundary_factor if isinstance(own, Network) and values["factor"] else None
            if values["factor"] and factor is None:
                raise InputError(
                    "this solution has a boundary factor of yours: pass its hf.Network as model="
                )
            values.update(factor=factor, widths=tuple(values["widths"]))
            return Perceptron(**values)
        case "module":
            if not isinstance(own, torch.nn.Module):
                raise InputError(
                    "this solution has a torch module of yours: pass one like it as model="
                )
            model = ModuleModel(own, dim, values["components"], device)
            model.adopt(values["state"])
            if model.size != values["size"]:
                raise InputError(
                    f"the saved module fitted {values['size']} parameters, not {model.size}"
                )
            return model
    raise InputError(
        f"the file is damaged: it holds a model of the unknown kind {description['kind']!r}"
    )
