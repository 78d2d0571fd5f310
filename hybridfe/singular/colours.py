"""Colours of the regions, by which a pressure may jump at interfaces, line loads and thin walls.

Regions that touch have different colours, and each colour has its own unknowns for the pressure.
"""

from itertools import count

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import gathered, largest


def colours_of(compiled: CompiledProblem, mesh: Subdivision, regions: np.ndarray) -> np.ndarray:
    """Return each region's colour. All are 0 unless the form lets a pressure jump. Collective."""
    total = 1 + int(largest(compiled.comm, regions))
    colours = np.zeros(total, dtype=np.int64)
    pressures = compiled.pressures
    slots = (slot for each in compiled.jacobian for slot in each.kernel.slots)
    holds_pressure_gradient = any(axes and pressures[i] for _, i, axes in slots)
    if total == 1 or not pressures.any() or holds_pressure_gradient:
        return colours
    names = mesh.names[mesh.vertices] // mesh.copies  # the same for periodic images
    pairs = np.column_stack([names.ravel(), regions[mesh.parents].repeat(names.shape[1])])
    vertices, touching = np.unique(gathered(compiled.comm, np.unique(pairs, axis=0)), axis=0).T
    neighbours: list[set[int]] = [set() for _ in range(total)]
    for own in np.split(touching, 1 + np.flatnonzero(np.diff(vertices))):
        for region in own if len(own) > 1 else ():
            neighbours[region].update(own[own < region])
    for region, earlier in enumerate(neighbours):  # a greedy colouring
        taken = set(colours[list(earlier)])
        colours[region] = next(colour for colour in count() if colour not in taken)
    return colours
