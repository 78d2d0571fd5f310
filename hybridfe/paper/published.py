"""The figures that Schwencke and Maier report, and the method behind each cell."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """The method behind a cell of a table, as the arguments of `paper_setup`.

    The tests "fe" stand for the finite element baseline.
    """

    problem: str
    tests: str
    optimizer: str
    mode: str

    @property
    def name(self) -> str:
        return f"{self.problem}_{self.tests}_{self.optimizer}_{self.mode}"


def _smooth(problem: str, tests: str, optimizer: str) -> Method:
    return Method(f"smooth-{problem}", tests, optimizer, "pure")


# The rows of the table of smooth benchmarks: label, method, L² error, H¹ error and seconds.
SMOOTH = [
    ("GN Deep Ritz", _smooth("linear", "energy", "natural"), 1.12e-8, 1.04e-7, 127.3),
    ("ridge GN strong", _smooth("linear", "strong", "ridge"), 5.61e-8, 3.89e-8, 140.5),
    ("ridge GN weak", _smooth("linear", "green", "ridge"), 6.16e-8, 5.15e-7, 76.9),
    ("DSGNAR strong", _smooth("linear", "strong", "dsgnar"), 3.22e-15, 1.36e-15, 24.6),
    ("DSGNAR weak", _smooth("linear", "green", "dsgnar"), 6.70e-15, 4.33e-14, 21.0),
    (
        "Energy NG (published)",
        _smooth("cubic", "energy-published", "natural"),
        1.27e-8,
        1.23e-7,
        3.9,
    ),
    ("Energy NG (matched)", _smooth("cubic", "energy", "natural"), 1.74e-8, 1.77e-7, 133.6),
    ("ridge GN strong", _smooth("cubic", "strong", "ridge"), 1.39e-8, 1.37e-8, 143.8),
    ("ridge GN weak", _smooth("cubic", "green", "ridge"), 2.07e-8, 1.31e-7, 91.8),
    ("DSGNAR strong", _smooth("cubic", "strong", "dsgnar"), 6.30e-15, 5.46e-15, 28.5),
    ("DSGNAR weak", _smooth("cubic", "green", "dsgnar"), 3.31e-15, 2.81e-14, 24.3),
]

PROBLEMS = ("MS", "JF", "LS", "RC")
# A row of a table: for each problem, its method and the published L² and H¹ errors.
type Row = dict[str, tuple[Method, float, float]]


def _row(mode: str, tests: tuple[str, ...], errors: list[tuple[float, float] | None]) -> Row:
    """Return a row from its tests, one for all problems or one for each, and their errors."""
    row = {}
    for problem, family, pair in zip(PROBLEMS, tests * (4 // len(tests)), errors, strict=True):
        optimizer = "direct" if family == "fe" else "dsgnar"
        if pair:
            row[problem] = (Method(problem, family, optimizer, mode), *pair)
    return row


GENERAL = {
    "GN Deep Ritz": _row(
        "pure", ("energy",), [(44.8, 525), (1.71e-3, 2.53e-2), (1.31e-2, 0.114), (0.228, 1.15)]
    ),
    "Strong PINN": _row(
        "pure", ("strong",), [(0.998, 0.998), (5.97e-4, 1.60e-3), None, (1.60e-3, 1.26e-2)]
    ),
    "Best pure weak": _row(
        "pure",
        ("h10", "eigen", "eigen", "hats"),
        [(2.13e-15, 1.06e-13), (0.145, 2.04), (1.16e-4, 5.61e-3), (1.05, 1.40)],
    ),
    "Best hybrid": _row(
        "projected",
        ("h10", "tensor-published", "eigen", "hats"),
        [(1.49e-13, 1.08e-12), (4.26e-5, 4.26e-4), (6.72e-4, 6.66e-3), (5.04e-4, 1.20e-2)],
    ),
    "FE, the paper's set-up": _row(
        "paper",
        ("fe",),
        [(2.19e-7, 7.31e-5), (2.95e-14, 5.44e-14), (1.36e-3, 1.48e-2), (1.23e-3, 1.60e-2)],
    ),
}
HATS = {
    "Pure": _row(
        "pure", ("hats",), [(2.19e-13, 8.26e-12), (2.05, 4.43), (0.993, 0.989), (1.052, 1.40)]
    ),
    "Hybrid": _row(
        "projected",
        ("hats",),
        [(9.14e-13, 2.16e-11), (1.71e-4, 1.34e-3), (4.07e-3, 3.32e-2), (5.04e-4, 1.20e-2)],
    ),
}
SWEEPS = {problem: Method(problem, "fe", "direct", "sweep") for problem in PROBLEMS}
# The dimension of the hybrid for each problem, which the sweeps of the baseline come near to.
DIMENSIONS = {"MS": 390, "JF": 1770, "LS": 1770, "RC": 2008}
# Seconds on a GPU: optimization and total when pure, the same when hybrid, and the FE solve.
TIMINGS = {
    "MS": (299.5, 304.2, 26.4, 28.9, 0.040),
    "JF": (75.7, 80.0, 36.2, 38.8, 0.309),
    "LS": (134.5, 137.3, 22.5, 25.1, 0.345),
    "RC": (9.7, 12.3, 36.2, 38.4, 2.172),
}


def methods() -> list[Method]:
    """Return every method of the tables once, with the paper's main result first."""
    rows = [GENERAL["Best hybrid"], *HATS.values(), *GENERAL.values()]
    general = [method for row in rows for method, _, _ in row.values()]
    return list(
        dict.fromkeys([*general[:4], *(entry[1] for entry in SMOOTH), *general, *SWEEPS.values()])
    )
