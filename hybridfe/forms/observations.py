"""The checks of measured values, and the location of their points in the mesh."""

import numpy as np

from hybridfe.forms.conditions import Observations
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import Located, as_points, locate
from hybridfe.runtime.errors import InputError


def observed(cells: Cells, data: Observations, components: int) -> tuple[Located, np.ndarray]:
    """Return this rank's observed points, and all values as (points, components). Collective."""
    x = as_points(cells, data.points)
    values = np.asarray(data.values, dtype=float)
    if values.size != len(x) * components or not len(x):
        raise InputError(
            f"{len(x)} observed points need {len(x) * components} values, not {values.size}"
        )
    if not np.isfinite(values).all() or not data.weight > 0:
        raise InputError("observations must be finite, without NaN, and have a positive weight")
    noise = np.asarray(data.noise, dtype=float)
    stated = np.isfinite(noise).all() and ((noise > 0).all() or not noise.any())
    if noise.size not in (1, values.size) or not stated:
        raise InputError("the noise of observations must be one positive number, or one for each")
    return locate(cells, x), values.reshape(-1, components)
