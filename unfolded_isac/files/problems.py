"""Any problem as a channel file, with the options that read it back whole."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.atomic import atomic_write
from unfolded_isac.system.problem import RULES, Problem, check_problem
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.system.statement.fields import as_array

_AXES = ("sample", "user", "antenna")
_ADDED = ("array", "antenna_positions", "max_elevation_deg", "eavesdroppers", "eavesdropper_channels")


def save_problem(problem: Problem, path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Write a problem as a .npz, whole or not at all.

    Returns:
        The `channels` and `scenario` settings with which `problem_from_file` gives the problem again, as a batch. They
        are plain values for a YAML file, and switch off whatever the problem does not have.
    """
    check_problem(problem)
    count, _, _, targets = problem.shape
    channels = as_array(problem.channels)
    arrays: dict[str, Any] = {"channels": channels if problem.batched else channels[None]}

    def stored(name: str, array: np.ndarray) -> Any:
        """Keep an array for the file, and give the option that reads it. A table's B rows leave no doubt."""
        arrays[name] = np.broadcast_to(array, (count, array.shape[1])) if array.ndim == 2 else array
        return {"variable": name, "axes": list(_AXES)} if array.dtype.kind == "c" else name

    fields = {name: stored(name, array) for name, array in (problem.tables | problem.matrices).items() if array.size}
    if problem.limits:
        fields["limits"] = [
            {"name": limit.name} | {key: stored(f"limit{place}_{key}", array) for key, array in limit.arrays.items()}
            for place, limit in enumerate(problem.limits, 1)
        ]
    path = Path(path).expanduser()
    with atomic_write(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)

    scenario = {
        "targets": targets,
        "power_sharing": problem.power_sharing,
        "antenna_spacing": float(problem.antenna_spacing),
    }
    scenario |= {name: None for name in RULES if name not in problem.tables}
    scenario |= {name: getattr(Scenario(), name) for name in _ADDED} | {"limits": []}
    options = {"path": str(path.resolve()), "variable": "channels", "axes": list(_AXES), "fields": fields}
    return {"channels": options, "scenario": scenario}
