"""Channels from a function of the user's, which `channels.generator` names by its import path.

    def my_channels(rng: numpy.random.Generator, count: int): ...

It returns `count` instances, as one of:

- channels [count,K,N] or [count,K,R,N]. The scenario gives all else.
- a dict of `Problem`'s fields that includes "channels". The scenario gives the fields that it leaves out.
- a whole `Problem`.

All its randomness must come from `rng`, which is how a run repeats and resumes exactly. It may also have parameters
with the names of scenario keys, such as `users` or `antennas`. They are given the scenario's values, and a study can
then vary them.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from unfolded_isac.config.import_path import import_function, is_import_path
from unfolded_isac.config.scenario import scenario_from_config
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.system.statement.fields import as_array, checked_channels

# The scenario keys that would shape the users' channels, and those that would shape each other field.
_SHAPED_BY = {
    "channels": ("antennas", "users", "user_antennas", "rician_factor", "path_loss_spread_db"),
    "noise_power_mw": ("snr_db",),
    "target_angles_deg": ("targets", "max_angle_deg", "separation_deg"),
}
_SCENARIO_KEYS = {field.name for field in fields(Scenario)}
_PROBLEM_FIELDS = {field.name for field in fields(Problem)}
_TRIAL_COUNT = 2  # instances that are drawn to check a generator


class ChannelGenerator:
    """The user's function, with the scenario that completes its instances.

    Attributes:
        path: The function's import path.
        scenario: The config's scenario, with the N, K and J that the function draws.
    """

    def __init__(self, path: str, scenario: Mapping[str, Any]) -> None:
        if not isinstance(path, str) or not is_import_path(path):
            raise ValueError(f"channels.generator: must be like mine.py:draw or package.module.draw, got {path!r}")
        self.path, self.scenario = path, scenario_from_config(scenario)
        self.noise_is_given = any(scenario.get(key) is not None for key in ("noise_power_mw", "noise_power_dbm"))
        first, again = (self.draw(np.random.default_rng(0), _TRIAL_COUNT) for _ in range(2))
        if not np.array_equal(first.channels, again.channels):
            warnings.warn(
                f"channels.generator: {path} gave different channels for the same seed, so this run cannot be repeated "
                "or resumed exactly; draw from the generator that it is passed, or seed other libraries from that",
                stacklevel=2,
            )
        _, users, antennas, targets = first.shape
        self.scenario = replace(self.scenario, antennas=antennas, users=users, targets=targets)

    @cached_property
    def function(self) -> Callable[..., Any]:
        return import_function(self.path, "channel generator")

    def __getstate__(self) -> dict[str, Any]:
        """Another process imports the function again, since one from a file cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "function"}

    def draw(self, rng: np.random.Generator, count: int, **changes: Any) -> Problem:
        """`count` instances. `changes` to the scenario are refused where the function would ignore them."""
        scenario = replace(self.scenario, **changes)
        passed = {
            key: getattr(scenario, key) for key in inspect.signature(self.function).parameters.keys() & _SCENARIO_KEYS
        }
        try:
            drawn = self.function(rng, count, **passed)
        except (Exception, SystemExit) as error:  # the function is the user's, and may raise anything
            raise self._error(f"failed on (rng, {count}) with {type(error).__name__}: {error}") from error

        varied = {key for key, value in changes.items() if not np.array_equal(value, getattr(self.scenario, key))}
        if ignored := (varied - passed.keys()) & _decided_by(drawn):
            key = min(ignored)
            raise self._error(f"decides {key}, so a study cannot vary it; give the function a parameter of that name")
        try:
            return self._problem(drawn, scenario, rng, count)
        except (TypeError, ValueError) as error:
            raise self._error(f"returned what does not make a problem. {error}") from error

    def _problem(self, drawn: Any, scenario: Scenario, rng: np.random.Generator, count: int) -> Problem:
        if isinstance(drawn, Problem):
            return replace(drawn, channels=_checked(drawn.channels, count))
        given = dict(drawn) if isinstance(drawn, Mapping) else {"channels": drawn}
        if unknown := given.keys() - _PROBLEM_FIELDS:
            raise ValueError(f"{min(map(str, unknown))}: is not a field of Problem")
        channels = _checked(given.pop("channels", None), count)
        power: float | np.ndarray = scenario.total_power_mw
        if "total_power_mw" in given and not self.noise_is_given:
            power = np.reshape(given["total_power_mw"], (-1, 1))
        given.setdefault("noise_power_mw", power / 10 ** (scenario.snr_db / 10))
        settings = {name: given.pop(name) for name in given.keys() & _SCENARIO_KEYS if np.isscalar(given[name])}
        return replace(scenario, **settings).problem(channels, rng, **given)

    def _error(self, what: str) -> ValueError:
        return ValueError(f"channels.generator: {self.path} {what}")


def generator_from_config(channels: Mapping[str, Any], scenario: Mapping[str, Any]) -> ChannelGenerator | None:
    """The generator that the `channels` config group names, if any. That group's other keys are for files."""
    if channels.get("generator") is None:
        return None
    for_files = {**channels, **{f"fields.{key}": value for key, value in channels["fields"].items()}}
    for key, value in for_files.items():
        if key not in ("generator", "fields") and value not in (None, False):
            raise ValueError(f"channels.{key}: is for a channel file, and cannot be given with channels.generator")
    return ChannelGenerator(channels["generator"], scenario)


def _checked(channels: Any, count: int) -> np.ndarray:
    if channels is None:
        raise ValueError("channels: are missing")
    channels = as_array(checked_channels(channels))
    if channels.ndim < 3 or len(channels) != count:
        raise ValueError(f"channels: expected [{count},K,N] or [{count},K,R,N], got {list(channels.shape)}")
    return channels


def _decided_by(drawn: Any) -> set[str]:
    """The scenario keys that have no effect beside what a generator has returned."""
    if isinstance(drawn, Problem):
        return _SCENARIO_KEYS
    names = drawn.keys() if isinstance(drawn, Mapping) else ["channels"]
    return {key for name in names for key in (name, *_SHAPED_BY.get(name, ()))}
