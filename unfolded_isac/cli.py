"""The two commands, `train` and `evaluate`: thin Hydra entries over the configs in conf/."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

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

_HELP = {
    "train": """Train an unrolled beamforming network, and log its progress for TensorBoard.

  {command}                                 the default network, on random instances
  {command} experiment=quick                a short run, to try things out
  {command} model=preconditioned            the other network
  {command} resume=RUN                      continue the run in that folder
  {command} experiment=finetune channels.path=csi.mat 'channels.axes=[sample,user,antenna]'
      adapt the shipped weights to your own channels

Watch it with: tensorboard --logdir runs/train
Choices of model: {model}. Of experiment: {experiment}. The manual is docs/training.md.
""",
    "evaluate": """Compare beamforming methods on the same instances, and write a report with tables, figures and data.

  {command}                                 our methods side by side
  {command} checkpoint=RUN                  with the weights of a training run
  {command} study=paper                     the paper's figures
  {command} study.compare.beams=mine.mat    beside beams from MATLAB or NumPy
  {command} study=snr 'study.snr.methods=[auto,mine.py:design]'
      your own function against SNR
  {command} channels.path=csi.mat 'channels.axes=[sample,user,antenna]'
      on your own channels

Choices of study: {study}.
`study=NAME --help` shows a study's keys. The manual is docs/evaluation.md.
""",
}


def train() -> None:
    run("train", _train)


def evaluate() -> None:
    run("evaluate", _evaluate)


def run(config_name: str, task: Callable[[DictConfig], object]) -> None:
    """Call `task` on conf/`config_name`.yaml with the command line's overrides.

    Bad input ends the process with one line and status 1. HYDRA_FULL_ERROR=1 gives the traceback instead.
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
            print(_help(config_name, [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]))
            sys.exit(0)
        with env_override({"HYDRA_FULL_ERROR": "1"}):  # Hydra then raises, and leaves the reporting to us
            hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(job)()
    except expected as error:
        sys.exit(f"error: {_one_line(error)}")


def _help(config_name: str, overrides: list[str]) -> str:
    """What the command does, its usual calls, its config groups, and each key as the overrides leave it."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = OmegaConf.to_container(hydra.compose(config_name, overrides))
    keys = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, width=100, allow_unicode=True)
    script = Path(sys.argv[0]).name
    command = f"python {script}" if script.endswith(".py") else f"unfolded-isac-{config_name}"
    groups = {path.name: ", ".join(sorted(file.stem for file in path.glob("*.yaml"))) for path in CONF.iterdir()}
    text = _HELP[config_name].format(command=command, **groups)
    return f"{text}\nKeys, each set as in scenario.users=8 (--hydra-help has --multirun and other flags):\n\n{keys}"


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
