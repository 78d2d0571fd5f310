"""The paper's four tables in Markdown, ours beside theirs."""

from pathlib import Path

from hybridfe.paper import published
from hybridfe.paper.published import PROBLEMS, Method, Row
from hybridfe.paper.runs import median, stored


def _table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join([f"### {title}\n", *("| " + " | ".join(line) + " |" for line in lines), ""])


def _comparison(folder: Path, method: Method, l2: float | None, h1: float | None) -> list[str]:
    """Return a method's cells under `_ERRORS`: our median errors beside the published ones."""
    records = stored(folder, method)
    theirs = [f"{value:.1e}" if value else "" for value in (l2, h1)]
    if not records:
        return ["not run", theirs[0], "not run", theirs[1], "", ""]
    if method.tests == "fe":
        note = f"P{records[0]['degree']}, {records[0]['size']} unknowns"
    else:
        caps = [record["cap"] for record in records if record["cap"]]
        note = (
            f"{len(records)} seed{'s' * (len(records) > 1)}, {median(records, 'steps'):.0f} steps"
        )
        limits = " or ".join(f"{cap:.0f}" for cap in sorted(set(caps)))
        note += f"; **{len(caps)} capped** at {limits} s" if caps else ""
    worst = f"{max(record['h1'] for record in records):.1e}" if len(records) > 1 else ""
    return [
        f"{median(records, 'l2'):.1e}",
        theirs[0],
        f"{median(records, 'h1'):.1e}",
        theirs[1],
        worst,
        note,
    ]


_ERRORS = ["L²", "paper", "H¹", "paper", "worst H¹", "runs"]


def _by_problem(folder: Path, rows: dict[str, Row], sweep: bool) -> list[list[str]]:
    """Return the lines of a table, problem by problem, with the baseline's `sweep` if asked."""
    lines = []
    for problem in PROBLEMS:
        for label, row in rows.items():
            if problem in row:
                method = row[problem][0]
                how = "" if method.tests == "fe" else f"{method.tests}, {method.optimizer}"
                lines.append([problem, label, how, *_comparison(folder, *row[problem])])
        if sweep:
            best = _comparison(folder, published.SWEEPS[problem], None, None)
            lines.append([problem, "FE, best of P1 to P6", "", *best])
    return lines


def _seconds(folder: Path, method: Method, key: str, theirs: float) -> str:
    """Format our median seconds for a method, with the paper's in brackets."""
    records = stored(folder, method)
    capped = ", capped" if any(record["cap"] for record in records) else ""
    return f"{median(records, key):.3g}{capped} ({theirs})" if records else f"not run ({theirs})"


def _smooth_table(folder: Path) -> str:
    rows = []
    for label, method, l2, h1, theirs in published.SMOOTH:
        problem = method.problem.removeprefix("smooth-")
        seconds = _seconds(folder, method, "optimization", theirs)
        rows.append([problem, label, *_comparison(folder, method, l2, h1), seconds])
    header = ["Problem", "Method", *_ERRORS, "seconds (paper)"]
    return _table("Table 1: the smooth benchmarks", header, rows)


def _timing_table(folder: Path) -> str:
    columns = {
        "Pure, optimization": ("Best pure weak", "optimization"),
        "Pure, total": ("Best pure weak", "seconds"),
        "Hybrid, optimization": ("Best hybrid", "optimization"),
        "Hybrid, total": ("Best hybrid", "seconds"),
        "FE": ("FE, the paper's set-up", "seconds"),
    }
    rows = []
    for problem, timings in published.TIMINGS.items():
        row = [problem]
        for (label, key), theirs in zip(columns.values(), timings, strict=True):
            row.append(_seconds(folder, published.GENERAL[label][problem][0], key, theirs))
        rows.append(row)
    return _table("Table 4: seconds (the paper's, on a GPU)", ["Problem", *columns], rows)


def tables(folder: Path) -> str:
    """Return all four tables in Markdown, from the runs that a folder holds."""
    header = ["Problem", "Method", "Tests, optimizer", *_ERRORS]
    general = _by_problem(folder, published.GENERAL, sweep=True)
    hats = _by_problem(folder, published.HATS, sweep=False)
    return "\n".join(
        [
            _smooth_table(folder),
            _table("Table 2: MS, JF, LS and RC", header, general),
            _table("Table 3: random hats, pure and hybrid", header, hats),
            _timing_table(folder),
        ]
    )
