"""Checks on the keys of conf/train.yaml. The scenario and channel groups are checked where they are read."""

import math
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.network.unrolled import LEARNED


class Rule(NamedTuple):
    wanted: str
    accepts: Callable[[Any], bool]


def _whole(least: int) -> Rule:
    return Rule(f"a whole number of at least {least}", lambda value: type(value) is int and value >= least)


def _number(wanted: str, accepts: Callable[[float], bool]) -> Rule:
    return Rule(wanted, lambda value: type(value) in (int, float) and math.isfinite(value) and accepts(value))


def _one_of(*choices: str) -> Rule:
    return Rule(" or ".join(choices), lambda value: value in choices)


_FLAG = Rule("true or false", lambda value: type(value) is bool)
_PATH = Rule("a path", lambda value: type(value) is str and value != "")
_OPTIONAL_PATH = Rule("a path or null", lambda value: value is None or _PATH.accepts(value))
_SHARE = _number("a number from 0 to 1", lambda value: 0 <= value <= 1)
_WEIGHT = _number("a number of at least 0", lambda value: value >= 0)
_POSITIVE = _number("a positive number", lambda value: value > 0)

RULES = {
    "seed": _whole(0),
    "output": _PATH,
    "init": _OPTIONAL_PATH,
    "init_start": _OPTIONAL_PATH,
    "resume": _OPTIONAL_PATH,
    "model.layer": _one_of(*LAYERS),
    "model.layers": _whole(0),
    "model.hidden": _whole(1),
    "model.learn": _one_of(*LEARNED),
    "model.fallback": _FLAG,
    "data.batch_size": Rule(f"{_whole(1).wanted}, or auto", lambda value: value == "auto" or _whole(1).accepts(value)),
    "data.cpu_batch_size": _whole(1),
    "data.cuda_batch_size": _whole(1),
    "data.mixture": _FLAG,
    "data.neighbour_share": _SHARE,
    "data.deployment_share": _SHARE,
    "data.hfro_share": _SHARE,
    "data.matched_filter_share": _SHARE,
    "data.held_out_share": _number("a number between 0 and 1", lambda value: 0 < value < 1),
    "objective.tradeoff": _SHARE,
    "objective.entropy_weight": _WEIGHT,
    "objective.fairness_penalty": _WEIGHT,
    "objective.constraint_penalty": _WEIGHT,
    "optimiser.learning_rate": _POSITIVE,
    "optimiser.betas": Rule(
        "two numbers from 0 to below 1",
        lambda value: type(value) is list and len(value) == 2 and all(_SHARE.accepts(v) and v < 1 for v in value),
    ),
    "optimiser.warmup_share": _SHARE,
    "optimiser.final_share": _SHARE,
    "optimiser.max_gradient_norm": _POSITIVE,
    "optimiser.earlier_layer_weight": _WEIGHT,
    "optimiser.keep_start": _FLAG,
    "trainer.steps": _whole(1),
    "trainer.device": _one_of("auto", "cpu", "cuda"),
    "trainer.processes": _whole(1),
    "trainer.nodes": _whole(1),
    "trainer.threads": _whole(1),
    "trainer.max_skipped": _whole(1),
    "trainer.progress": _FLAG,
    "validation.instances": _whole(1),
    "validation.compared_instances": _whole(0),
    "validation.compared_iterations": Rule(
        "a list of whole numbers", lambda value: type(value) is list and all(map(_whole(0).accepts, value))
    ),
    "validation.start": _one_of("auto", *STARTS),
    "validation.every": _whole(1),
    "validation.figures_every": _whole(0),
}


def flatten(cfg: Mapping[Any, Any]) -> dict[str, Any]:
    """Each value under its dotted key, as a plain Python value."""
    plain: Any = OmegaConf.to_container(cfg, resolve=True) if isinstance(cfg, DictConfig) else cfg
    flat: dict[str, Any] = {}
    for key, value in plain.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def check(cfg: DictConfig) -> None:
    """Refuse a missing key, an unknown key or a value out of range, by name."""
    values = flatten(cfg)
    for key in values:
        if key not in RULES and not key.startswith(("scenario.", "channels.")):
            raise ValueError(f"{key}: unknown config key; --help lists those that exist")
    for key, rule in RULES.items():
        if key not in values:
            raise ValueError(f"{key}: missing from the config")
        if not rule.accepts(values[key]):
            raise ValueError(f"{key}: must be {rule.wanted}, got {values[key]!r}")


def literal(value: Any) -> Any:
    """Plain values from which a config reads the same ones back, even a text that looks like an interpolation."""
    if isinstance(value, dict):
        return {key: literal(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [literal(inner) for inner in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def path_override(key: str, path: PurePath) -> str:
    """`key=path` for a shell, quoted wherever Hydra could take the path for a number, a list or anything else."""
    text = path.as_posix()
    if "/" not in text or not re.fullmatch(r"[\w./:-]+", text, re.ASCII):
        text = QuotedString(literal(text), Quote.double).with_quotes()
    return shlex.quote(f"{key}={text}")
