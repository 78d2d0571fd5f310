"""The lowest singular exponent at the vertices of a plane mesh, or along the edges of a solid one.

These exponents only say where powers are needed and where they start, so a few digits are enough.
Fans that agree to those digits share one eigenvalue problem: a faceted surface has thousands.
The words apex, border and fan are explained in `apexes.py` and `fans.py`.
"""

from itertools import chain

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular.apexes import SHARP
from hybridfe.singular.compatibility import compatible
from hybridfe.singular.exponents import rough_exponents
from hybridfe.singular.fans import Fans

# The exponent of a place where nothing is singular.
SMOOTH = 10.0
# The exponent of a point at which two parts touch, and across which the solution would jump.
PINCHED = 1e-8
# An exponent counts as a whole number if it is within `WHOLE` of it, plus `EXPONENT_PER_ANGLE`
# times the angle by which the cells alone may bend a border.
WHOLE = 1e-6
EXPONENT_PER_ANGLE = 3.0
# An exponent within this distance of 1 belongs to a function that is linear but for a slight bend.
NEAR_ONE = 0.02
# The exponent of a place whose r log r is too slight to see, but which needs powers from r¹.
BARELY_BOUNDED = 1.0001
# If a slight bend's lowest exponent exceeds 1 by more than this, another was rounded to 1.
BEND_RANGE = 0.5
# The error of the rough exponents above 1.
ROUGH = 1e-3
# Polynomials approximate a power of r quickly enough if its exponent is above this bound.
HARMLESS = 3.5
# The exponent given to a right angle with loads on both sides. Those may cause r² log r, but
# seldom much of it.
RARELY_SINGULAR = 3.0
# Exponents are whole at multiples of 15°. So an opening is keyed by the nearest multiple, and by
# the logarithm of its distance from that, in steps of about 10%, down to `SAME_ANGLE`.
ANGLE_STEP = np.pi / 12
LOG_STEP = 0.1
SAME_ANGLE = 1e-8
# Materials and the directions of fixed components are compared to these digits.
KEY_DIGITS = 2


def lowest_exponents(
    compiled: CompiledProblem, fans: Fans, turns: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the exponent that limits the smoothness at each apex. Collective.

    It is exactly 1 where the solution holds r log r, and `SMOOTH` at an apex without fans.

    Args:
        turns, noise: The angle by which the borders turn at each apex, and its uncertainty.
    """
    sharp = fans.from_apexes(turns) > SHARP
    slack = WHOLE + EXPONENT_PER_ANGLE * fans.from_apexes(noise)
    spectra = _spectra(fans)
    distances = np.abs(spectra - 1)
    first, last = fans.bounds[:-1], fans.bounds[1:] - 1
    fixed = np.hstack([fans.sectors.fixed[first, 0], fans.sectors.fixed[last, 1]])
    # A whole exponent belongs to a polynomial, and r^λ log r appears only if the data disagree. For
    # λ = 1 that is checked below. For λ = 2, any source disagrees with two Dirichlet sides.
    whole = spectra.round()
    harmless = np.abs(spectra - whole) < whole * slack[:, None] + ROUGH * (whole > 1)
    harmless &= (whole != 2) | ((first == last) & ~fixed.all(axis=1))[:, None]
    lowest = np.where(harmless | (spectra > HARMLESS), SMOOTH, spectra).min(axis=1)
    loaded = fans.sectors.loaded[first, 0] & fans.sectors.loaded[last, 1]
    lowest[loaded & (harmless & (whole == 2)).any(axis=1) & (lowest == SMOOTH)] = RARELY_SINGULAR
    lowest[~sharp & (lowest > 1 + BEND_RANGE)] = BARELY_BOUNDED

    resonant = sharp & (distances < NEAR_ONE).any(axis=1) & (lowest > 1 - NEAR_ONE)
    if anywhere(compiled.comm, resonant.any()):
        deviations = np.maximum(slack, (distances * (distances < NEAR_ONE)).max(axis=1))
        lowest[resonant & ~compatible(compiled, fans, resonant, deviations)] = 1

    outer_sides = fans.sectors.outer[first, 0].astype(int) + fans.sectors.outer[last, 1]
    touching = np.bincount(fans.apexes, outer_sides)[fans.apexes] > 2
    lowest[touching & ~fixed.any(axis=1)] = PINCHED
    return fans.lowest_at_apexes(lowest, SMOOTH)


def _spectra(fans: Fans) -> np.ndarray:
    """Return the real parts of the lowest exponents of each fan, filled up with `SMOOTH`.

    Of all fans that are alike, the one with the lowest name is solved, whatever the partition.
    """
    comm = fans.geometry.mesh.comm
    names = fans.sectors.names[fans.bounds[:-1]]
    kinds = np.zeros(len(fans), dtype=np.int64)
    examples: list[tuple[bytes, list[int], tuple]] = []
    for group, rows in fans.batches(np.ones(len(fans), dtype=bool)):
        order = np.lexsort(names[group].T[::-1])
        keys = np.ascontiguousarray(_keys(fans, rows[order]))
        keys = keys.view(f"V{keys[0].nbytes}")[:, 0]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        kinds[group[order]] = len(examples) + inverse
        chosen = zip(keys[first], group[order[first]], strict=True)
        examples += [(key.tobytes(), names[fan].tolist(), fans.arc(fan)) for key, fan in chosen]

    everyone = sorted(chain(*comm.allgather(examples)), key=lambda each: each[:2], reverse=True)
    arcs = list({key: arc for key, _, arc in everyone}.items())
    solved = [(key, rough_exponents(*arc)) for key, arc in arcs[comm.rank :: comm.size]]
    known = dict(chain(*comm.allgather(solved)))
    spectra = np.full((len(examples), 1 + max(map(len, known.values()), default=0)), SMOOTH)
    for spectrum, (key, _, _) in zip(spectra, examples, strict=True):
        spectrum[: len(known[key])] = known[key]
    return spectra.clip(PINCHED, SMOOTH)[kinds]


def _keys(fans: Fans, rows: np.ndarray) -> np.ndarray:
    """Return a key for each fan of one size, equal for fans that differ only in their position."""
    sectors = fans.sectors
    first, last = rows[:, 0], rows[:, -1]
    tensors = sectors.tensors[rows][:, :, :, :2, :, :2]
    components = tensors.shape[2]
    cos, sin = np.cos(sectors.starts[first]), np.sin(sectors.starts[first])
    turns = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    # The components of a vector turn with the fan.
    mixing = np.tile(np.eye(components), (len(rows), 1, 1))
    if components == sectors.frames.shape[1]:
        mixing[:, :2, :2] = turns
        mixing = mixing @ sectors.frames[first]
    both = np.einsum("fij,fab->fiajb", mixing, turns).reshape(len(rows), 1, 2 * components, -1)
    tensors = both @ tensors.reshape(*rows.shape, 2 * components, -1) @ both.mT
    sizes = np.abs(tensors).max(axis=(2, 3))
    fixed = np.stack([sectors.fixed[first, 0], sectors.fixed[last, 1]], axis=1)
    projectors = mixing[:, None] * fixed[:, :, None] @ mixing[:, None].mT

    steps = (sectors.openings[rows] / ANGLE_STEP).round()
    rests = sectors.openings[rows] - ANGLE_STEP * steps
    parts = [
        steps,
        (np.sign(rests) * np.log(np.abs(rests / SAME_ANGLE).clip(min=1)) / LOG_STEP).round(),
        (np.log(sizes / sizes[:, :1]) / LOG_STEP).round(1),
        (tensors / sizes[..., None, None]).round(KEY_DIGITS),
        projectors.round(KEY_DIGITS),
        sectors.closes[first, 0],
    ]
    # Adding zero turns −0 into 0, whose bytes differ.
    return np.hstack([part.reshape(len(rows), -1) for part in parts]) + 0.0


def is_singular(exponents: np.ndarray) -> np.ndarray:
    """Tell where the gradient holds a logarithm, or a power that is markedly negative."""
    return (exponents == 1) | (exponents < 1 - NEAR_ONE)
