"""Runs a task as a Hydra command over the configs in conf/, with our own --help and one-line errors."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_isac.resources import CONF
from unfolded_isac.workbench.text import spell_out_on_console

_EXPECTED = (ValueError, TypeError, OSError, ImportError, FloatingPointError, HydraException, OmegaConfBaseException)
_SHARED_GROUPS = ("scenario", "channels")  # long, and the same for every command, so --help lists them last


def run(config_name: str, task: Callable[[DictConfig], object], introduction: str) -> None:
    """Call `task` on conf/`config_name`.yaml with the command line's overrides.

    --help opens with the `introduction`, in which {command} stands for the command and each config group's name for its
    choices. Bad input ends the process with one line and status 1. HYDRA_FULL_ERROR=1 gives the traceback.
    """
    spell_out_on_console()
    full_error = os.environ.get("HYDRA_FULL_ERROR", "0")
    expected = () if full_error == "1" else _EXPECTED

    def job(cfg: DictConfig) -> None:
        try:
            _refuse_new_keys(HydraConfig.get().overrides.task)
            with env_override({"HYDRA_FULL_ERROR": full_error}):  # the task goes by the user's setting
                task(cfg)
        except expected as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise  # for Hydra to say which job it was
            sys.exit(f"error: {_one_line(error)}")

    try:
        if {"-h", "--help"} & set(sys.argv[1:]):
            overrides = [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]
            print(_help(config_name, introduction, overrides))
            sys.exit(0)
        with env_override({"HYDRA_FULL_ERROR": "1"}):  # Hydra then raises, and leaves the reporting to us
            hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(job)()
    except expected as error:
        sys.exit(f"error: {_one_line(error)}")


def _help(config_name: str, introduction: str, overrides: list[str]) -> str:
    """What the command does, its usual calls, its config groups, and each key as the overrides leave it."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config: Any = OmegaConf.to_container(hydra.compose(config_name, overrides))
    config = dict(sorted(config.items(), key=_place_in_help))
    keys = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, width=100, allow_unicode=True)
    script = Path(sys.argv[0]).name
    command = f"python {script}" if script.endswith(".py") else f"unfolded-isac-{config_name}"
    groups = {path.name: ", ".join(sorted(file.stem for file in path.glob("*.yaml"))) for path in CONF.iterdir()}
    text = introduction.format(command=command, **groups)
    text += f"The keys are explained in the files of {CONF}.\n"
    if (manual := CONF.parent / "docs").is_dir():  # in a clone, and not in a wheel
        text += f"The manual is in {manual}.\n"
    return f"{text}\nKeys, each set as in scenario.users=8 (--hydra-help has --multirun and other flags):\n\n{keys}"


def _place_in_help(entry: tuple[str, Any]) -> int:
    """The model or the study comes first, and the shared groups last."""
    key, _ = entry
    return -1 if key in ("model", "study") else int(key in _SHARED_GROUPS)


def _refuse_new_keys(overrides: list[str]) -> None:
    for override in overrides:
        if override.startswith(("+", "~")):
            key = override.lstrip("+~").partition("=")[0]
            raise ValueError(f"{key}: config keys cannot be added or removed; --help lists those that exist")


def _one_line(error: Exception) -> str:
    text = str(error)
    if unknown := re.match(r"Could not override '(.+?)'", text):
        return f"{unknown[1]}: unknown config key; --help lists those that exist"
    if isinstance(error, OverrideParseException):
        return f"{error.override}: not a valid key=value; quote a value with spaces or symbols, as in \"key='a b'\""
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {text.splitlines()[0]}"
    return " ".join(text.partition("Config search path")[0].split())
