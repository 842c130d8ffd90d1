"""From the `scenario` and `channels` config groups to problems."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.files.channels import read_channels, split_names
from unfolded_isac.files.folders import open_path
from unfolded_isac.files.plausibility import mean_gains, report
from unfolded_isac.files.selection import Selection
from unfolded_isac.files.variables import Contents
from unfolded_isac.system.problem import RULES, Problem, checked_field
from unfolded_isac.system.scenario import Scenario, draw_angles
from unfolded_isac.system.sizes import MAX_TARGETS, check_size

_IN_DECIBELS = {name.replace("_mw", "_dbm"): name for name in RULES if name.endswith("_mw")}
_IN_DECIBELS["target_gain_db"] = "target_gain"
_DEFAULTS = asdict(Scenario())


def scenario_from_config(config: Mapping[str, Any]) -> Scenario:
    """A key in dB or dBm replaces its linear twin, and a noise power replaces `snr_db`."""
    values = {key: value for key, value in config.items() if value is not None}
    for key, value in values.items():
        _check_setting(key, value)
    changed = {key: value for key, value in values.items() if value != _DEFAULTS.get(key)}
    settings = _DEFAULTS | _linear(changed, "scenario")
    for name in settings.keys() & RULES:
        checked_field(name, settings[name], None, 1)
    if "noise_power_mw" in settings:
        if "snr_db" in changed:
            raise ValueError("scenario: give snr_db or a noise power, not both")
        settings["snr_db"] = 10 * math.log10(settings["total_power_mw"] / settings.pop("noise_power_mw"))
    return Scenario(**settings)


def _check_setting(key: str, value: Any) -> None:
    if key not in _DEFAULTS and _IN_DECIBELS.get(key, key) not in (*_DEFAULTS, "noise_power_mw"):
        raise ValueError(f"scenario.{key}: unknown key")
    default = _DEFAULTS.get(key)
    if isinstance(default, str):
        return
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"scenario.{key}: must be a finite number, got {value!r}")
    if isinstance(default, int) and not isinstance(value, int):
        raise ValueError(f"scenario.{key}: must be a whole number, got {value}")
    if key == "snr_db" and abs(value) > 300:
        raise ValueError(f"scenario.snr_db: must be within ±300, got {value}")
    if value < 0 and key != "snr_db" and key not in _IN_DECIBELS:
        raise ValueError(f"scenario.{key}: must not be negative, got {value}")


def _linear(values: Mapping[str, Any], group: str) -> dict[str, Any]:
    """The same values, with each key in dB or dBm turned into its linear twin."""
    linear = {key: value for key, value in values.items() if key not in _IN_DECIBELS}
    for key in values.keys() & _IN_DECIBELS:
        if _IN_DECIBELS[key] in linear:
            raise ValueError(f"{group}: give {_IN_DECIBELS[key]} or {key}, not both")
        with np.errstate(over="ignore"):  # the field's own check refuses infinity
            value = np.power(10.0, np.divide(values[key], 10))
        linear[_IN_DECIBELS[key]] = value if value.ndim else float(value)
    return linear


def problem_from_file(
    channels: Mapping[str, Any], scenario: Mapping[str, Any], rng: np.random.Generator
) -> tuple[Problem, np.ndarray]:
    """The file's instances, and the position [B] of each, which its subcarriers share.

    What `channels.fields` leaves out comes from the scenario. `rng` draws the targets, once for each position.
    """
    setting = scenario_from_config(scenario)
    given = {key: value for key, value in (channels.get("fields") or {}).items() if value is not None}
    for key in given.keys() - RULES.keys() - _IN_DECIBELS.keys():
        raise ValueError(f"channels.fields.{key}: unknown key")
    variable = split_names(channels.get("variable"))
    wanted = variable and variable + [name for value in given.values() for name in _variable_names(value)]
    with open_path(Path(str(channels["path"])).expanduser(), wanted) as contents:
        gains, origin = read_channels(
            contents, variable, channels.get("axes"), channels.get("conjugate", False), Selection()
        )
        groups = origin.groups
        values = {key: _field(key, value, contents, groups, gains.shape[1]) for key, value in given.items()}

    values = {name: getattr(setting, name) for name in RULES if name in _DEFAULTS} | _linear(values, "channels.fields")
    if "target_angles_deg" not in values:
        check_size(1, 1, setting.targets)
        angles = draw_angles(rng, groups[-1] + 1, setting.targets, setting.max_angle_deg, setting.separation_deg)
        values["target_angles_deg"] = angles[groups]
    user_gains = mean_gains(gains)
    values = _noise_powers(channels.get("relative_snr", False), scenario, values, user_gains.mean()) | values
    problem = Problem(gains, power_sharing=setting.power_sharing, antenna_spacing=setting.antenna_spacing, **values)
    report(str(channels["path"]), problem, user_gains)
    return problem, groups


def _variable_names(value: Any) -> list[str]:
    words = isinstance(value, Sequence) and all(isinstance(entry, str) for entry in value)
    return split_names(value) if words else []


def _field(key: str, value: Any, contents: Contents, groups: np.ndarray, users: int) -> np.ndarray:
    """A field as [B or 1, its own axis or 1], from numbers, a variable, or several variables as its columns."""
    names = _variable_names(value)
    parts = [contents.named(name).read() for name in names] or [np.asarray(value)]
    if any(part.dtype.kind not in "iuf" or part.size != parts[0].size for part in parts):
        raise ValueError(f"channels.fields.{key}: expected real numbers, equally many in each variable; {contents}")
    table = np.stack([part.ravel() for part in parts], 1) if len(parts) > 1 else parts[0]
    table = np.atleast_2d(table.squeeze() if table.ndim > 2 else table)
    if not names:
        return table
    table = _instances_first(key, table, {len(groups), int(groups[-1]) + 1} - {1}, users)
    return table if len(table) in (1, len(groups)) else table[groups]


def _instances_first(key: str, table: np.ndarray, counts: set[int], users: int) -> np.ndarray:
    """The table or its transpose, whichever has one row, or as many as there are instances or positions."""
    axis = RULES[_IN_DECIBELS.get(key, key)].axis
    widths = {"": [1], "K": [1, users], "J": range(MAX_TARGETS + 1)}[axis]
    fits = [way for way in (table, table.T) if way.ndim == 2 and len(way) in (1, *counts) and way.shape[1] in widths]
    if not fits:
        rows = " or ".join(map(str, [1, *sorted(counts)]))
        columns = {"": "one column", "K": f"1 or K={users} columns", "J": "a column for each target"}[axis]
        raise ValueError(f"channels.fields.{key}: expected {rows} rows and {columns}, got shape {list(table.shape)}")
    if len(fits) == 2 and len(table) == 1 < table.size:
        raise ValueError(
            f"channels.fields.{key}: {table.size} values could be one per instance or one per "
            f"{'user' if axis == 'K' else 'target'}; store them as [B,1] or [B,{axis}]"
        )
    return fits[0]


def _noise_powers(
    relative: Any, scenario: Mapping[str, Any], values: Mapping[str, Any], mean_gain: float
) -> dict[str, Any]:
    """The noise that the scenario implies. A relative SNR holds at the mean user and at a target of gain 1."""
    setting = scenario_from_config(scenario)
    absolute = any(scenario.get(key) is not None for key in ("noise_power_mw", "noise_power_dbm"))
    noise = (setting.total_power_mw if absolute else values["total_power_mw"]) / 10 ** (setting.snr_db / 10)
    if not isinstance(relative, bool):
        raise ValueError(f"channels.relative_snr: must be true or false, got {relative!r}")
    if not relative:
        return {"noise_power_mw": noise}
    if absolute or "noise_power_mw" in values:
        raise ValueError("channels.relative_snr: give a relative SNR or a noise power, not both")
    if not mean_gain:
        raise ValueError("channels.relative_snr: every channel in the file is zero")
    return {"noise_power_mw": noise * mean_gain, "target_noise_power_mw": noise}
