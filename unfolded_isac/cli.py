"""The two commands, `train` and `evaluate`: thin Hydra entries over the configs in conf/."""

import os
import re
import sys
from collections.abc import Callable

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from unfolded_isac.resources import CONF

_EXPECTED = (ValueError, TypeError, OSError, ImportError, FloatingPointError, HydraException, OmegaConfBaseException)


def train() -> None:
    run("train", _train)


def evaluate() -> None:
    run("evaluate", _evaluate)


def run(config_name: str, task: Callable[[DictConfig], object]) -> None:
    """Call `task` on conf/`config_name`.yaml with the command line's overrides.

    Bad input ends the process with one line and status 1. HYDRA_FULL_ERROR=1 gives the traceback instead.
    """
    expected = () if os.environ.get("HYDRA_FULL_ERROR") == "1" else _EXPECTED

    def job(cfg: DictConfig) -> None:
        try:
            _refuse_new_keys(HydraConfig.get().overrides.task)
            task(cfg)
        except expected as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise  # for Hydra to say which job it was
            sys.exit(f"error: {_one_line(error)}")

    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):  # Hydra then raises, and leaves the reporting to us
            hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(job)()
    except expected as error:
        sys.exit(f"error: {_one_line(error)}")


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


# The tasks import their code when they run, so that --help and a mistyped key answer at once.


def _train(cfg: DictConfig) -> None:
    from unfolded_isac.training.run import train

    job = HydraConfig.get()
    if job.mode == RunMode.MULTIRUN:
        cfg.output = job.runtime.output_dir
    train(cfg, job.overrides.task)


def _evaluate(cfg: DictConfig) -> None:
    from unfolded_isac.evaluation.run import evaluate

    evaluate(cfg)
