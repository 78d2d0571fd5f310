"""Reference problems with known answers, and two meshes to try the solver on.

`get` returns a `Case` for each name in `NAMES`. `l_shape` and `split_square` return a `Domain`.

Example:
    >>> import hybridfe as hf
    >>> "L" in hf.gallery.NAMES
    True
    >>> case = hf.gallery.get("L")  # −Δu = 1 on an L-shape, so the compliance is ∫u
    >>> solution = hf.solve(case.problem, tol=1e-3)
    >>> print(f"{solution.integrate():.4f} {case.compliance:.4f}")
    0.2141 0.2141
    >>> sorted(hf.gallery.split_square().cell_names)
    ['left', 'right']
"""

from collections.abc import Callable
from functools import partial

from hybridfe.gallery import everyday, paper, published, reference
from hybridfe.gallery.case import Case
from hybridfe.gallery.meshes import l_shape, split_square
from hybridfe.runtime.errors import InputError

__all__ = ["NAMES", "Case", "get", "l_shape", "split_square"]

_CASES: dict[str, Callable[..., Case]] = {
    "MS": paper.multiscale,
    "JF": paper.jump_forcing,
    "LS": paper.line_source,
    "RC": paper.reentrant_corner,
    "smooth-linear": paper.smooth_linear,
    "smooth-cubic": paper.smooth_cubic,
    "L-shape": reference.l_shape,
    "corner": reference.corner,
    "wave-front": reference.wave_front,
    "peak": reference.peak,
    "boundary-layer": reference.boundary_layer,
    "mixed": reference.mixed,
    "cube": reference.cube,
    "Fichera": reference.fichera,
    "junction": reference.junction,
    "crossing": reference.crossing,
    "square-hole": reference.square_hole,
    "nonlinear": reference.nonlinear,
    "elasticity": reference.elasticity,
    "annulus": reference.annulus,
    "L": everyday.l_shape,
    "fins": everyday.fins,
    "snowflake": everyday.snowflake,
    "checker4": partial(everyday.checker, 4),
    "checker8": partial(everyday.checker, 8),
    "layer": everyday.layer,
    "cook": everyday.cook,
    "unit-cube": everyday.unit_cube,
    "Fichera-corner": everyday.fichera_corner,
    "beam": everyday.beam,
    "rubber-beam": everyday.rubber_beam,
    "bracket": everyday.bracket,
    "LE1": published.elliptic_membrane,
    "LE10": published.thick_plate,
    "ISO10211-2": published.roof,
    "ISO10211-4": published.iron_bar,
    "SIAM10": published.long_rectangle,
    "central-crack": partial(published.cracked_square, is_central=True),
    "edge-crack": partial(published.cracked_square, is_central=False),
}
NAMES = tuple(_CASES)


def canonical(name: str) -> str:
    """Return the gallery's own spelling of a name that is given in any case."""
    for known in NAMES:
        if known.lower() == name.lower():
            return known
    raise InputError(f"unknown problem {name!r}; the gallery has {', '.join(NAMES)}")


def get(name: str) -> Case:
    """Build a reference problem on a plain, coarse mesh over all ranks. Collective.

    Args:
        name: One of `NAMES`, in upper or lower case.

    Returns:
        The problem, with its exact solution or its compliance if either is known.

    Raises:
        InputError: If the gallery has no problem of that name.
    """
    return _CASES[canonical(name)]()
