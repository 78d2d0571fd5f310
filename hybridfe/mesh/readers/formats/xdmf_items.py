"""An XDMF document's elements and arrays: inline, in HDF5 or raw files, or given by reference."""

import re
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hybridfe.mesh.readers.text import as_xml, read_bytes
from hybridfe.runtime.errors import InputError

_INCLUDE = "{http://www.w3.org/2001/XInclude}include"
_INCLUDES = (_INCLUDE, _INCLUDE.replace("http", "https"), _INCLUDE.replace("2001", "2003"))
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
# No filter of HDF5 packs the numbers of a mesh by more than this factor.
DENSEST_PACKING = 2000


def option(element: Element, *names: str, default: str = "") -> str:
    """Return the value of the first of some attributes that an element has, in lower case."""
    return next((element.attrib[n].strip().lower() for n in names if n in element.attrib), default)


class Document:
    """A parsed XDMF file. If it is damaged, the methods may raise any of Python's usual errors."""

    def __init__(self, path: Path, data: bytes, encoding: str | None) -> None:
        self.folder = path.parent
        self.root = ElementTree.fromstring(as_xml(data, encoding))

    def children(self, parent: Element, tag: str = "DataItem") -> list[Element]:
        """Return an element's children with a tag, following includes and references."""
        found = []
        for child in parent:
            if child.tag in _INCLUDES and tag in child.get("xpointer", "").rpartition("/")[2]:
                pointer = re.fullmatch(r"\s*xpointer\((.*)\)\s*", child.attrib["xpointer"])
                # ElementTree knows no choice of tags, such as *[self::Topology or self::Geometry].
                path = re.sub(r"\*\[\s*self::.*\]$", tag, pointer[1] if pointer else "")
                found += self._at(path)[:1]
            elif child.tag == tag:
                found.append(child)
        return [self._referred(element) for element in found]

    def _at(self, path: str) -> list[Element]:
        """Return the elements at an absolute XPath."""
        top = Element("top")
        top.append(self.root)
        return top.findall(f".{path.strip()}")

    def _referred(self, element: Element) -> Element:
        """Follow an element's chain of references to its end."""
        reference = element.get("Reference")
        if reference is None:
            return element
        path = (element.text or "") if reference.upper() == "XML" else reference
        return self._referred(self._at(path)[0])

    def array(self, item: Element) -> np.ndarray:
        """Return the numbers of a DataItem, in the shape that the item states."""
        shape = [int(word) for word in item.get("Dimensions", "-1").split()]
        kind = option(item, "ItemType", "Type", default="uniform")
        if kind == "hyperslab":
            ranges, source = map(self.array, self.children(item))
            starts, strides, counts = ranges.astype(np.int64).reshape(3, -1).tolist()
            runs = zip(starts, strides, counts, strict=True)
            return source[tuple(slice(a, a + b * n, b) for a, b, n in runs)].reshape(shape)
        if kind != "uniform":
            raise InputError(f"a DataItem of type {kind!r} is not supported: save its values")
        text = (item.text or "").strip()
        number = option(item, "NumberType", "DataType", default="float")
        match option(item, "Format", default="xml"):
            case "xml":
                values = np.array(text.split(), dtype=float)
                if number != "float":
                    values = values.astype(np.int64, casting="unsafe")
            case "hdf":
                values = self._dataset(text)
            case "binary":
                order = {"big": ">", "little": "<"}.get(option(item, "Endian"), "=")
                width = 1 if "char" in number else int(item.get("Precision", 4))
                data = self._beside(text)[int(item.get("Seek", 0)) :]
                values = np.frombuffer(data, f"{order}{_KINDS[number]}{width}", prod(shape))
            case other:
                raise InputError(f"a DataItem of format {other!r} is not supported")
        if values.dtype.kind not in "fiu" or prod(shape) not in (-1, values.size):
            raise InputError(f"a DataItem of dimensions {shape} holds {values.size} numbers")
        return values if shape == [-1] else values.reshape(shape)

    def _beside(self, name: str) -> bytes:
        """Return the bytes of a file whose path is relative to the document."""
        try:
            return read_bytes(self.folder / name)
        except InputError as error:
            raise InputError(f"its file {name}: {error}") from None

    def _dataset(self, text: str) -> np.ndarray:
        """Read the HDF5 dataset that a text of the form `file:path` names."""
        import h5py

        name, _, inside = text.rpartition(":")
        path = self.folder / name.strip()
        if not path.is_file():
            raise InputError(f"its HDF5 file {name} is missing")
        with h5py.File(path, "r") as file:
            dataset = file[inside.strip()]
            if dataset.nbytes > DENSEST_PACKING * path.stat().st_size:
                raise InputError(f"its HDF5 file is damaged: {inside} claims {dataset.shape}")
            return np.asarray(dataset[()])
