"""The files of a run folder that do not change as it trains: its config and its validation set."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from unfolded_isac.atomic import atomic_write
from unfolded_isac.files.problems import save_problem
from unfolded_isac.system.problem import Problem
from unfolded_isac.training.config import literal


def describe_run(folder: Path, config: dict[str, Any], validation: Problem) -> None:
    """Write the config, and the validation set as a channel file with the `channels` option that reads it."""
    for left_by_a_kill in folder.glob(".*.partial.*"):
        left_by_a_kill.unlink()
    _write_yaml(folder / "config.yaml", config)
    option = {"defaults": ["default@channels", "_self_"], **save_problem(validation, folder / "validation.npz")}
    _write_yaml(folder / "channels" / "validation.yaml", option, header="# @package _global_\n")


def _write_yaml(path: Path, content: dict[str, Any], header: str = "") -> None:
    with atomic_write(path) as partial:
        partial.write_text(header + OmegaConf.to_yaml(literal(content)), encoding="utf-8")
