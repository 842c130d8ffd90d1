"""Checks on the keys of conf/evaluate.yaml and conf/study/, made before any work starts."""

import math
from importlib import import_module
from types import ModuleType
from typing import Any

from omegaconf import OmegaConf

from unfolded_isac.config.import_path import is_import_path
from unfolded_isac.evaluation.methods import METHODS
from unfolded_isac.resources import CONF

_GROUPS = ("scenario", "channels", "study")
_MAY_BE_ZERO = ("targets", "sizes", "study.compare.iterations")  # as may every key whose default is 0
_MAY_BE_NULL = ("study.beams.main_lobe", "study.accuracy.max_angle_std_deg")  # likewise
_CHOICES = {
    "device": ("auto", "cpu", "cuda"),
    "variants": ("start", "kappa", "layers", "preconditioned"),
    "designs": ("npz", "mat", "none"),
}


def check(config: dict[str, Any]) -> None:
    """Refuse an unknown key, or a value that is not of its default's kind, by name."""
    _check_like("", {key: value for key, value in config.items() if key not in _GROUPS}, _defaults("evaluate"))
    if "study" not in config:
        raise ValueError("study: name at least one")
    for name, options in config["study"].items():
        _check_like(f"study.{name}", options, study_defaults(name))
        if config["channels"]["path"] is not None and not getattr(find_study(name), "READS_CHANNELS", False):
            raise ValueError(f"channels.path: the {name} study draws its own channels; try study=compare")


def find_study(name: str) -> ModuleType:
    """A study is a module in studies/ with a function `run(bench, **keys)`.

    It sets `READS_CHANNELS = True` if it can use the file of `channels.path`.
    """
    return import_module(f"unfolded_isac.evaluation.studies.{name}")


def study_defaults(name: str) -> dict[str, Any]:
    """The keys in conf/study/NAME.yaml: under NAME, or under study.NAME in a file that also sets common keys."""
    written = _defaults(f"study/{name}")
    return written.get("study", written)[name]


def _defaults(name: str) -> Any:
    return OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))


def _check_like(key: str, value: Any, default: Any) -> None:
    name = key.rpartition(".")[2]
    if value is None and key in _MAY_BE_NULL:
        return
    if isinstance(default, dict):
        _require(key, value, isinstance(value, dict), "a mapping")
        for inner in value:
            if inner not in default:
                raise ValueError(f"{key}.{inner}: unknown config key".lstrip("."))
            _check_like(f"{key}.{inner}".lstrip("."), value[inner], default[inner])
    elif isinstance(default, list):
        may_be_empty = not default or ".ranges." in key
        _require(key, value, isinstance(value, list) and (bool(value) or may_be_empty), "a list of values")
        for entry in value:
            if name == "sizes":
                _require(key, entry, isinstance(entry, list) and len(entry) == 3, "a list of [K,J,N]")
            for item in entry if name == "sizes" else [entry]:
                _check_like(key, item, 1 if name == "sizes" else next(iter(default), ""))
    elif name in ("method", "methods"):
        known = isinstance(value, str) and (value in METHODS or is_import_path(value))
        _require(key, value, known, f"among {', '.join(METHODS)}, or the import path of a function")
    elif name == "beams" and isinstance(value, list):
        for entry in value:
            _check_like(key, entry, "")
    elif name in _CHOICES:
        _require(key, value, isinstance(value, str) and value in _CHOICES[name], f"among {', '.join(_CHOICES[name])}")
    elif isinstance(default, bool):
        _require(key, value, isinstance(value, bool), "true or false")
    elif isinstance(default, int):
        least = 0 if default == 0 or name in _MAY_BE_ZERO or key in _MAY_BE_ZERO else 1
        _require(key, value, type(value) is int and value >= least, f"a whole number of at least {least}")
    elif isinstance(default, float):
        _require(key, value, type(value) in (int, float) and math.isfinite(value), "a finite number")
    else:
        _require(key, value, (isinstance(value, str) and value != "") or value is default is None, "a path or a name")


def _require(key: str, value: Any, holds: bool, wanted: str) -> None:
    if not holds:
        raise ValueError(f"{key}: must be {wanted}, got {value!r}")
