"""From the `scenario` config group to a `Scenario`. Each real field of `Problem` is a key, with no code of its own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from unfolded_isac.files.tables.cells import parse_number
from unfolded_isac.system.problem import RULES, checked_field
from unfolded_isac.system.simulation.scenario import ACCURACY, Scenario
from unfolded_isac.system.statement.power_limit import BOUNDS

_DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Scenario)}
_POWERS = [name for name in (*RULES, *BOUNDS, *ACCURACY) if name.endswith("_mw")]
_GAINS = ("target_gain", "eavesdropper_gain", "echo_gain")
IN_DECIBELS = {name.removesuffix("mw") + "dbm": name for name in _POWERS} | {f"{name}_db": name for name in _GAINS}
# The axis after B of each real key that may be a list, or "" for one number.
REAL_AXES = {name: rule.axis for name, rule in RULES.items()} | {
    "max_angle_std_deg": "J",
    "echo_gain": "J",
    "echo_noise_power_mw": "",
}
_REAL_MATRICES = ("antenna_positions", "receive_positions")
_COMPLEX_MATRICES = ("eavesdropper_channels", "element_feed")


def scenario_from_config(config: Mapping[str, Any]) -> Scenario:
    """A key in dB or dBm replaces its linear twin, and a noise power replaces `snr_db`.

    Null switches off a limit that can be switched off, and leaves any other key at its default.
    """
    values = {key: _setting(key, value) for key, value in config.items() if value is not None}
    changed = {key: value for key, value in values.items() if is_list(value) or value != _DEFAULTS.get(key)}
    off = {key: None for key in config if key not in values and key in RULES and RULES[key].optional}
    settings: dict[str, Any] = _DEFAULTS | off | _implied_counts(changed) | linear(changed, "scenario")
    for name in settings.keys() & RULES:
        if settings[name] is not None:
            checked_field(name, settings[name], None, None)
    if "noise_power_mw" in settings:
        if "snr_db" in changed:
            raise ValueError("scenario: give snr_db or a noise power, not both")
        settings["snr_db"] = 10 * math.log10(settings["total_power_mw"] / settings.pop("noise_power_mw"))
    return Scenario(**settings)


def _implied_counts(changed: Mapping[str, Any]) -> dict[str, int]:
    """The numbers of targets and of antennas that the given lists have."""
    counts = {}
    if "target_angles_deg" in changed:
        counts["targets"] = len(np.atleast_1d(changed["target_angles_deg"]))
    if "element_feed" in changed:
        counts["antennas"] = np.atleast_2d(changed["element_feed"]).shape[-1]
    elif "antenna_positions" in changed:
        elements = len(np.atleast_1d(changed["antenna_positions"]))
        counts["antennas"] = max(elements // max(changed.get("elements_per_port", 1), 1), 1)
    return counts


def _setting(key: str, value: Any) -> Any:
    """One key's value, checked and as plain Python or NumPy."""
    name, label = IN_DECIBELS.get(key, key), f"scenario.{key}"
    if name not in (*_DEFAULTS, "noise_power_mw"):
        raise ValueError(f"{label}: unknown key")
    default = _DEFAULTS.get(key)
    if isinstance(default, str):
        return value
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{label}: must be true or false, got {value!r}")
        return value
    if key == "limits":
        return tuple(_limit(limit) for limit in limit_entries(label, value, ("rows", "angles_deg", "elevations_deg")))
    if key in _REAL_MATRICES + _COMPLEX_MATRICES:
        return numbers(label, value, is_complex=key in _COMPLEX_MATRICES)
    if is_list(value) and REAL_AXES.get(name) and name != "noise_power_mw":
        return numbers(label, value)
    return _number(key, value, is_whole=isinstance(default, int) or key == "noise_beams")


def _number(key: str, value: Any, is_whole: bool) -> float:
    label = f"scenario.{key}"
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{label}: must be a finite number, got {value!r}")
    if is_whole and not isinstance(value, int):
        raise ValueError(f"{label}: must be a whole number, got {value}")
    if key == "snr_db" and abs(value) > 300:
        raise ValueError(f"{label}: must be within ±300, got {value}")
    may_be_negative = key == "snr_db" or key in IN_DECIBELS or (key in RULES and RULES[key].lowest < 0)
    if value < 0 and not may_be_negative:
        raise ValueError(f"{label}: must not be negative, got {value}")
    if value == 0 and key in ACCURACY:
        raise ValueError(f"{label}: must be positive, got {value}")
    return value


def _limit(entry: Mapping[str, Any]) -> dict[str, Any]:
    label = f"scenario.limits: {entry['name']!r}"
    values = {key: numbers(f"{label} {key}", value, key == "rows") for key, value in entry.items() if key != "name"}
    return {"name": entry["name"]} | linear(values, label)


def limit_entries(label: str, value: Any, places: Sequence[str]) -> list[dict[str, Any]]:
    """A list of limits, or one, each with a name, its bounds, and some of the keys in `places`."""
    entries = value if is_list(value) else [value]
    keys = ["name", *places, *BOUNDS, *(key for key, twin in IN_DECIBELS.items() if twin in BOUNDS)]
    for entry in entries:
        if not isinstance(entry, Mapping) or "name" not in entry or not set(entry) <= set(keys):
            raise ValueError(f"{label}: each limit needs a name, and takes only {', '.join(keys[1:])}; got {entry!r}")
    return [
        {key: inner for key, inner in entry.items() if inner is not None} | {"name": entry["name"]} for entry in entries
    ]


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def numbers(label: str, value: Any, is_complex: bool = False) -> np.ndarray:
    """A number or nested lists of them. YAML has no complex numbers, so those come as text, such as 1+2j."""

    def plain(entry: Any) -> Any:
        if is_list(entry):
            return [plain(inner) for inner in entry]
        number = parse_number(entry) if is_complex and isinstance(entry, str) else entry
        if isinstance(number, bool) or not isinstance(number, int | float | complex | np.number):
            raise ValueError(f"{label}: must hold numbers, got {entry!r}")
        return number

    nested = plain(value)
    try:
        return np.array(nested, complex if is_complex else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label}: must be {'' if is_complex else 'real '}numbers in rows of one length") from error


def linear(values: Mapping[str, Any], group: str) -> dict[str, Any]:
    """The same values, with each key in dB or dBm turned into its linear twin."""
    converted = {key: value for key, value in values.items() if key not in IN_DECIBELS}
    for key in values.keys() & IN_DECIBELS:
        if IN_DECIBELS[key] in converted:
            raise ValueError(f"{group}: give {IN_DECIBELS[key]} or {key}, not both")
        with np.errstate(over="ignore"):  # the field's own check refuses infinity
            value = np.power(10.0, np.divide(values[key], 10))
        converted[IN_DECIBELS[key]] = value if value.ndim else float(value)
    return converted
