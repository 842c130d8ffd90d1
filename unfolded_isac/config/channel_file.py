"""From the `channels` and `scenario` config groups to the problem of a channel file."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_isac.config.file_fields import KEYS, SETTING_KINDS, FieldReader, variable_names
from unfolded_isac.config.plausibility import mean_gains, report
from unfolded_isac.config.scenario import IN_DECIBELS, scenario_from_config
from unfolded_isac.files.axes.selection import Origin, Selection
from unfolded_isac.files.channels import read_channels, split_names
from unfolded_isac.files.contents.variables import Contents
from unfolded_isac.files.formats.folders import open_path
from unfolded_isac.system.geometry.steering import paper_line
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import ACCURACY, Scenario


def problem_from_file(
    channels: Mapping[str, Any], scenario: Mapping[str, Any], rng: np.random.Generator
) -> tuple[Problem, np.ndarray]:
    """The file's instances, and the sample [B] of each, which its subcarriers share.

    What `channels.fields` leaves out comes from the scenario. `rng` draws the targets, once for each sample.
    """
    setting = scenario_from_config(scenario)
    options = {key: value for key, value in channels.items() if value is not None}
    given = {key: value for key, value in options.get("fields", {}).items() if value is not None}
    for key in given.keys() - KEYS:
        raise ValueError(f"channels.fields.{key}: unknown key")
    by_name, relative, conjugate = (_switch(options, key) for key in ("named_fields", "relative_snr", "conjugate"))
    selection = Selection(**{field.name: options[field.name] for field in fields(Selection) if field.name in options})
    variable = split_names(options.get("variable"))
    wanted = variable + variable_names(given) if variable and not by_name else []
    with open_path(Path(str(options["path"])).expanduser(), wanted) as contents:
        with _advising_config_keys():
            gains, origin = read_channels(contents, variable, options.get("axes"), conjugate, selection)
        reader = FieldReader(contents, origin, conjugate, setting.targets, _fed_elements(setting, origin))
        values = reader.read(_in_force(setting, given, _named_fields(contents, given) if by_name else {}))

    if setting.user_antennas not in (1, gains.shape[2] if gains.ndim == 4 else 1):
        raise ValueError("scenario.user_antennas: the file sets them; name their axis rx_antenna in channels.axes")
    values = _array_fields(setting, origin, values) | values
    user_gains = mean_gains(gains)
    absolute = any(scenario.get(key) is not None for key in ("noise_power_mw", "noise_power_dbm"))
    power = setting.total_power_mw if absolute else values.get("total_power_mw", setting.total_power_mw)
    noise = power / 10 ** (setting.snr_db / 10)
    if relative and (absolute or "noise_power_mw" in values):
        raise ValueError("channels.relative_snr: give a relative SNR or a noise power, not both")
    values = _relative(setting, values, noise, user_gains.mean()) if relative else {"noise_power_mw": noise} | values
    problem = setting.problem(gains, rng, origin.groups, **values)
    report(str(options["path"]), problem, user_gains)
    return problem, origin.groups


@contextmanager
def _advising_config_keys() -> Iterator[None]:
    """A reader's errors advise the arguments of `load_channels`. On a command line those are keys of `channels`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(re.sub(r"\b(?=(axes|variable)=)", "channels.", str(error))) from error


def _in_force(setting: Scenario, given: dict[str, Any], found: dict[str, str]) -> dict[str, Any]:
    """The fields that were given, and those found by name. The echo's count only under an accuracy limit."""
    both = found | given
    if "max_angle_std_deg" in both or setting.max_angle_std_deg is not None:
        return both
    of_the_echo = [key for key in both if IN_DECIBELS.get(key, key) in ACCURACY]
    for key in given.keys() & of_the_echo:
        raise ValueError(f"channels.fields.{key}: has no effect without max_angle_std_deg")
    return {key: value for key, value in both.items() if key not in of_the_echo}


def _switch(options: Mapping[str, Any], key: str) -> bool:
    if not isinstance(value := options.get(key, False), bool):
        raise ValueError(f"channels.{key}: must be true or false, got {value!r}")
    return value


def _named_fields(contents: Contents, given: Mapping[str, Any]) -> dict[str, str]:
    """The file's variables that have the name of a field, unless that field is given, in any unit."""

    def is_held(key: str) -> bool:
        try:
            if key in SETTING_KINDS:  # a number that is called `objective` is some result
                return isinstance(contents.setting(key), str) or SETTING_KINDS[key] is not str
            return contents.named(key).size > 0
        except ValueError:
            return False

    taken = {"limits", *(IN_DECIBELS.get(key, key) for key in given)}
    return {key: key for key in KEYS if IN_DECIBELS.get(key, key) not in taken and is_held(key)}


def _described_ports(setting: Scenario, origin: Origin) -> int:
    """The scenario describes the file's whole array, unless its own lists are for the antennas that were picked."""
    picked = len(origin.antennas)
    if setting.element_feed is not None:
        is_for_the_picked = np.shape(setting.element_feed)[-1:] == (picked,)
    else:
        lists = (setting.antenna_positions, setting.element_slants_deg)
        is_for_the_picked = any(np.shape(own)[:1] == (picked * setting.elements_per_port,) for own in lists)
    return picked if is_for_the_picked else origin.stored.antennas


def _fed_elements(setting: Scenario, origin: Origin) -> int | None:
    """M, if the scenario has a feed."""
    feed = setting.feed(_described_ports(setting, origin))
    return None if feed is None else len(feed)


def _array_fields(setting: Scenario, origin: Origin, values: dict[str, Any]) -> dict[str, Any]:
    """The scenario's array, where the file gives none. The antennas that were picked stay where they are in it."""
    picked, ports = origin.antennas, _described_ports(setting, origin)
    from_the_file = {name: None for name in ("antenna_positions", "element_slants_deg") if name in values}
    if "element_feed" in values:
        return setting.array_fields(len(picked), element_feed=values["element_feed"], **from_the_file)
    array = setting.array_fields(ports, **from_the_file)
    if ports != origin.stored.antennas:
        return array
    if array["element_feed"] is not None:  # picking ports leaves all the elements
        return array | {"element_feed": array["element_feed"][:, picked]}
    positions, slants = array["antenna_positions"], array["element_slants_deg"]
    if positions is None and (np.diff(picked) != 1).any():
        positions = paper_line(ports, setting.antenna_spacing)[0]
    return array | {
        "antenna_positions": None if positions is None else positions[picked],
        "element_slants_deg": None if slants is None else slants[:, picked],
    }


def _relative(setting: Scenario, values: dict[str, Any], noise: Any, mean_gain: float) -> dict[str, Any]:
    """The SNR holds at the mean user and at a target of gain 1, and the scenario's channel error is relative too."""
    if not mean_gain:
        raise ValueError("channels.relative_snr: every channel in the file is zero")
    implied = {
        "noise_power_mw": noise * mean_gain,
        "channel_error_variance": np.atleast_2d(setting.channel_error_variance) * mean_gain,
    }
    if setting.target_noise_power_mw is None and "target_noise_power_mw" not in values:
        implied["target_noise_power_mw"] = noise
        if "eavesdropper_channels" in values:  # they have the users' path loss, and must have the users' noise too
            values = values | {"eavesdropper_channels": values["eavesdropper_channels"] / np.sqrt(mean_gain)}
    return implied | values
