"""The two commands, `train` and `evaluate`: thin Hydra entries over the configs in conf/."""

import os
import re
import sys
from collections.abc import Callable

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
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

    def job(cfg: DictConfig) -> None:
        for override in HydraConfig.get().overrides.task:
            if override.startswith(("+", "~")):
                key = override.lstrip("+~").partition("=")[0]
                raise ValueError(f"{key}: config keys cannot be added or removed; --help lists those that exist")
        task(cfg)

    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and leaves the reporting to us
    try:
        hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(job)()
    except _EXPECTED as error:
        if wants_traceback:
            raise
        sys.exit(f"error: {_one_line(error)}")


def _one_line(error: Exception) -> str:
    text = str(error)
    if unknown := re.match(r"Could not override '(.+?)'", text):
        return f"{unknown[1]}: unknown config key; --help lists those that exist"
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
