"""Where a run begins: fresh, from given weights, or from the state in its folder."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.network.checkpoint import load_network, shipped
from unfolded_isac.network.unrolled import Network, revision_of
from unfolded_isac.training.config import check, flatten, path_override
from unfolded_isac.training.devices import batch_size
from unfolded_isac.training.state import State, load_state, saved_states

_PLACES = ("output", "resume")
_MACHINE = ("trainer.device", "trainer.threads", "trainer.progress")  # what may change when a run resumes
# How a run behaved that began before these keys existed. Any other key that is newer than a run takes its default.
_BEFORE_THE_KEY = {
    "model": {"fallback": False},
    "data": {"neighbour_share": 0.0, "deployment_share": 0.0},
    "validation": {"start": "regularised"},
}


def open_run(cfg: DictConfig, overrides: Sequence[str]) -> tuple[Path, State]:
    """The run's folder and state. A folder that holds a run is continued, if the settings are that run's."""
    check(cfg)
    folder = Path(cfg.resume or cfg.output).expanduser()
    config: Any = OmegaConf.to_container(cfg, resolve=True)
    config = {key: value for key, value in config.items() if key not in _PLACES}
    if cfg.channels.path is not None:  # so that the run resumes from any directory
        config["channels"]["path"] = str(Path(str(cfg.channels.path)).expanduser().resolve())
    if isinstance(cfg.channels.generator, str) and ".py:" in cfg.channels.generator:
        file, _, function = cfg.channels.generator.rpartition(":")
        config["channels"]["generator"] = f"{Path(file).expanduser().resolve()}:{function}"
    if not cfg.resume and not saved_states(folder):
        config["data"]["batch_size"] = batch_size(cfg)
        return folder, State(config, _command(overrides))

    state = load_state(folder)
    if cfg.data.batch_size == "auto":  # on any device, a run keeps the batch that it began with
        config["data"]["batch_size"] = state.config["data"]["batch_size"]
    asked, saved = flatten(config), flatten(state.config)
    given = {override.partition("=")[0] for override in overrides}
    if not cfg.resume or given - {*_PLACES, *_MACHINE}:
        for key in sorted(saved, key=lambda key: key not in given):  # a key that was typed is named first
            if key not in _MACHINE and asked.get(key) != saved[key]:
                raise ValueError(
                    f"{key}: the run in {folder} has {saved[key]}, not {asked.get(key)}; "
                    f"continue it with {path_override('resume', folder)} alone, or give a new run its own output"
                )
    merged: Any = OmegaConf.merge(config, _BEFORE_THE_KEY, state.config)
    for key in given.intersection(_MACHINE):
        OmegaConf.update(merged, key, asked[key])
    state.config = OmegaConf.to_container(merged)  # type: ignore[assignment]
    return folder, state


def first_network(cfg: DictConfig, state: State) -> Network:
    """The network of `cfg.model`, with the weights of the state, else of `cfg.init`, else new ones."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(cfg.seed)
        network = Network(**cfg.model, revision=revision_of(state.weights))
    if state.weights:
        try:
            network.load_state_dict(state.weights)
        except RuntimeError as error:
            raise ValueError("resume: the saved weights do not fit the network that the run's config names") from error
    elif cfg.init is not None:
        given = load_network(shipped(network.method) if cfg.init == "shipped" else cfg.init)
        theirs = {key: getattr(given, key) for key in cfg.model if key != "fallback"}  # which has no weights
        if differing := [f"model.{key}={value}" for key, value in theirs.items() if value != cfg.model[key]]:
            raise ValueError(f"init: these weights are those of another model; pass {' '.join(differing)}")
        if network.has_schedule:
            network.schedule.take_calls(given.schedule, len(given.schedule.call_bias))
        else:
            network.load_state_dict(given.state_dict())
    elif cfg.init_start is not None:
        given = load_network(shipped("unfolded") if cfg.init_start == "shipped" else cfg.init_start)
        if (given.hidden, given.learn, network.learn) != (network.hidden, "all", "all"):
            raise ValueError(
                f"init_start: needs model.hidden={given.hidden} and a learned start; or pass init_start=null"
            )
        network.schedule.take_calls(given.schedule, ROUNDS)
    return network


def _command(overrides: Sequence[str]) -> str:
    """The command that repeats the run, with files by name alone: it is stored in weights that others may get."""
    words = ["python", "train.py"]
    for key, _, value in (override.partition("=") for override in overrides):
        if key in ("init", "init_start", "channels.path", "channels.generator"):
            value = Path(value.strip("'\"")).name
        if key not in _PLACES:
            words.append(f"{key}={value}")
    return shlex.join(words)
