"""The leaves' matrices times coefficients, for data that vary from point to point.

The coefficients are evaluated at the points, the tangent turns their jets into fluxes, and those
are integrated. On the CPU, `fluxes.c` does the middle step in one pass.
"""

import ctypes
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.spaces.element import Element
from hybridfe.mesh.geometry import Metric
from hybridfe.runtime.native import library

# The members of the structure `Array` in `fluxes.c`.
ARRAY_MEMBERS = 7
# The compiled loop keeps the jets of all components on its stack, which has room for this many.
MOST_COMPONENTS = 100


@cache
def kernel() -> ctypes.CDLL | None:
    """Return the compiled `fluxes.c`, or None if it cannot be compiled here."""
    found = library(Path(__file__).with_suffix(".c"))
    if found is not None:
        found.fluxes.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 5]
    return found


def images(
    element: Element, metric: Metric, tangent: Tensor, coefficients: Tensor, first: int = 0
) -> Tensor:
    """Return the matrices of a physical tangent times coefficients, in the coefficients' shape.

    With `first` = 1, the tangent's terms with the value of either function are left out.
    """
    streams = tangent.shape[1]
    jets = element.evaluate(coefficients, streams, first)
    native = kernel() if jets.is_cpu and jets.shape[2] <= MOST_COMPONENTS else None
    if native is None:
        whole = torch.nn.functional.pad(jets, (0, 0, 0, 0, first, 0))
        jets = metric.to_local(applied(tangent, metric.to_physical(whole)))[:, first:]
        return element.integrate(jets, first)
    jets, *data = map(_along_points, (jets, metric.slopes, metric.measure, tangent))
    table = np.zeros((1 + len(data), ARRAY_MEMBERS), dtype=np.int64)
    for row, array in zip(table, (jets, *data), strict=True):
        assert array.dtype == torch.float64 and len(array) == len(jets)
        assert array.shape[-1] in (1, jets.shape[-1])
        row[: 1 + array.ndim] = array.data_ptr(), array.shape[-1] > 1, *array.stride()[:-1]
    native.fluxes(table.ctypes.data, len(jets), first, streams, *jets.shape[2:])
    return element.integrate(jets, first)


def _along_points(array: Tensor) -> Tensor:
    """Return an array in which the values at successive points are adjacent."""
    return array if array.shape[-1] == 1 or array.stride(-1) == 1 else array.contiguous()
