"""The values of goals as plain data. They are a list, since a user's name may be any text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridfe.forms.mixed.layout import as_complex
from hybridfe.io import archive
from hybridfe.results.goals import GoalValue


def describe(goals: Mapping[str, GoalValue]) -> list[dict[str, Any]]:
    """Return the values of some goals as plain data."""
    entries = []
    for name, goal in goals.items():
        parts = {"value": np.real(goal.value), "imaginary": np.imag(goal.value)}
        entries.append({"name": name} | vars(goal) | (parts if goal.is_complex else {}))
    return entries


def rebuild(entries: list[dict[str, Any]]) -> dict[str, GoalValue]:
    """Return the saved values of some goals, checking the type of each entry."""
    goals = {}
    for entry in entries:
        value, error = (np.asarray(entry[key], dtype=float) for key in ("value", "error"))
        archive.require(value.shape == error.shape)
        if "imaginary" in entry:
            value = as_complex(np.stack([value, entry["imaginary"]], axis=-1))[..., 0]
        goals[str(entry["name"])] = GoalValue(
            value=value if value.ndim else value.item(),
            error=error if error.ndim else float(error),
            relative=float(entry["relative"]),
            point=None if entry["point"] is None else np.asarray(entry["point"], float).ravel(),
            exponent=None if entry["exponent"] is None else float(entry["exponent"]),
            note=str(entry["note"]),
        )
    return goals
