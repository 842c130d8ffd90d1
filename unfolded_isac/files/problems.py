"""Any problem as a channel file, with the options that read it back whole."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.atomic import atomic_write
from unfolded_isac.system.problem import RULES, Problem, present_problem
from unfolded_isac.system.simulation.scenario import ACCURACY, SETTINGS, Scenario
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import as_array

# The scenario's keys that would add something to a file's problem. They go back to their defaults.
_ADDED = (
    "array", "antenna_positions", "max_elevation_deg", "eavesdroppers", "eavesdropper_channels", "user_antennas",
    "eavesdropper_antennas", "elements_per_port", "element_feed", "max_angle_std_deg", "receive_positions",
)  # fmt: skip


def save_problem(problem: Problem, path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Write a problem as a channel file, whole or not at all.

    Args:
        problem: One instance or a batch, with any fields and limits.
        path: Of the file, which is a .npz.

    Returns:
        The `channels` and `scenario` settings with which both commands read the problem again, as a batch. They are
        plain values for a YAML file, and switch off whatever the problem does not have.
    """
    problem = present_problem(problem)
    count, _, _, targets = problem.shape
    channels = as_array(problem.channels)
    arrays: dict[str, Any] = {"channels": channels if problem.batched else channels[None]}

    def stored(name: str, array: np.ndarray) -> Any:
        """Keep an array for the file, and give the option that reads it. A table's B rows leave no doubt."""
        arrays[name] = np.broadcast_to(array, (count, array.shape[1])) if array.ndim == 2 else array
        return {"variable": name, "axes": _axes(name, array)} if array.dtype.kind == "c" else name

    fields = {name: stored(name, array) for name, array in (problem.tables | problem.matrices).items() if array.size}
    settings = {name: getattr(problem, name) for name in SETTINGS} | {"antenna_spacing": problem.spacing}
    for place, limit in enumerate(problem.limits, 1):
        if isinstance(limit, AccuracyLimit):
            fields |= {key: stored(key, limit.arrays[own]) for key, own in ACCURACY.items() if own in limit.arrays}
            settings |= {"snapshots": limit.snapshots, "elevation_known": limit.elevation_known}
        else:
            options = {key: stored(f"limit{place}_{key}", array) for key, array in limit.arrays.items()}
            fields.setdefault("limits", []).append({"name": limit.name} | options)
    arrays |= {name: np.array(value) for name, value in settings.items() if value is not None}
    path = Path(path).expanduser()
    with atomic_write(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)

    scenario = {"targets": targets} | {name: np.array(value).item() for name, value in settings.items()}
    scenario |= {name: None for name in RULES if name not in problem.tables}
    scenario |= {name: getattr(Scenario(), name) for name in _ADDED} | {"limits": []}
    axes = _axes("channels", arrays["channels"])
    options = {"path": str(path.resolve()), "variable": "channels", "axes": axes, "fields": fields}
    return {"channels": options, "scenario": scenario}


def _axes(name: str, array: np.ndarray) -> list[str]:
    if name == "element_feed":
        return ["sample", "element", "antenna"]
    return ["sample", "user", "rx_antenna", "antenna"] if array.ndim == 4 else ["sample", "user", "antenna"]
