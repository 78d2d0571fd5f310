"""Five elastic parts in mm, N and MPa, as data that hybridfe and its peers can all read.

A face is named by a point on it. The `fixed` faces are clamped, and the `loaded` one carries the
constant `traction`. The `static` numbers are the mean deflection of that face along the traction,
and any peak of the von Mises stress on the `watched` face. The `modes` are the six lowest
frequencies in Hz. Their values are those of `parts.py --references`, whose stated errors are below
an eighth of the tolerances.
"""

from pathlib import Path

HERE = Path(__file__).parent
STEEL = {"young": 210e3, "poisson": 0.3, "density": 7.85e-9}
RUBBER = {"young": 4.0, "poisson": 0.4999}

FREQUENCY_TOL = 3e-3

PARTS = {
    "axle": {
        **STEEL,
        "fixed": [(0, 0, 0)],
        "loaded": (100, 0, 0),
        "traction": (0, 0, -4),
        "watched": (35.732, 0, 11.732),
        "tol": 1e-2,
        "static": [0.099107, 148.34],
    },
    "bracket": {
        **STEEL,
        "fixed": [(5, 12.5, 59.5), (5, 37.5, 59.5)],
        "loaded": (80, 25, 5),
        "traction": (0, 0, -2),
        "watched": (11.757, 25, 11.757),
        "tol": 1e-2,
        "static": [0.40464, 120.19],
    },
    "lid": {
        **STEEL,
        "fixed": [(0, 40, 0.6), (120, 40, 0.6), (60, 0, 0.6), (60, 80, 0.6)],
        "loaded": (60, 40, 1.2),
        "traction": (0, 0, -0.02),
        "tol": 5e-3,
        "static": [0.017381],
        "modes": [1259.6, 1943.6, 3078.0, 3096.6, 3711.8, 4685.5],
    },
    "rail": {
        **STEEL,
        "fixed": [(0, 0.8, 18)],
        "loaded": (180, 0.8, 18),
        "traction": (0, 0, -1),
        "curvature": 1,
        "tol": 2e-3,
        "static": [0.151288],
        "modes": [463.93, 694.84, 1069.31, 1645.9, 2172.3, 2202.3],
    },
    "mount": {
        **RUBBER,
        "fixed": [(0, 0, 0)],
        "loaded": (0, 0, 14),
        "traction": (0, 0, -0.15),
        "tol": 5e-3,
        "static": [0.38029],
    },
}


def drawing_of(name):
    """Return the gmsh script of a part."""
    return (
        HERE.parent / "meshes/wall_bracket.geo" if name == "bracket" else HERE / f"parts/{name}.geo"
    )
