"""The files of a run folder that do not change as it trains: its config and its validation set."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from unfolded_isac.atomic import atomic_write
from unfolded_isac.system.problem import Problem
from unfolded_isac.training.config import literal


def describe_run(folder: Path, config: dict[str, Any], validation: Problem) -> None:
    """Write the config, and the validation set as a channel file with the `channels` option that reads it."""
    for left_by_a_kill in folder.glob(".*.partial.*"):
        left_by_a_kill.unlink()
    _write_yaml(folder / "config.yaml", config)

    path, count = folder / "validation.npz", validation.shape[0]
    tables: dict[str, Any] = {
        name: np.broadcast_to(table, (count, table.shape[1])) for name, table in validation.tables.items() if table.size
    }
    with atomic_write(path) as partial:
        np.savez(partial, channels=validation.channels, **tables)
    channels = {
        "path": literal(str(path.resolve())),
        "variable": "channels",
        "axes": ["sample", "user", "antenna"],
        "fields": {name: name for name in tables},
    }
    scenario = {
        "targets": validation.shape[3],
        "power_sharing": validation.power_sharing,
        "antenna_spacing": validation.antenna_spacing,
    }
    option = {"defaults": ["default@channels", "_self_"], "channels": channels, "scenario": scenario}
    _write_yaml(folder / "channels" / "validation.yaml", option, header="# @package _global_\n")


def _write_yaml(path: Path, content: dict[str, Any], header: str = "") -> None:
    with atomic_write(path) as partial:
        partial.write_text(header + OmegaConf.to_yaml(content), encoding="utf-8")
