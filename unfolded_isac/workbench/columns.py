"""What a column of a result row is called, how its numbers are written, and what kind of axis it gets.

The columns that `compare` and `sweep` make are here. A study describes its own with `describe_columns`.
"""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

from unfolded_isac.workbench.estimates import Estimate


class Scale(Enum):
    """The kind of axis on which a column is plotted."""

    PLAIN = auto()  # never negative; logarithmic if it runs across the figure and spans decades
    LINEAR = auto()  # never negative, and never logarithmic
    SIGNED = auto()  # a difference, whose interval may reach below 0
    PERCENT = auto()  # from 0 to 100
    COUNT = auto()  # linear, with whole numbers as ticks
    STEPS = auto()  # logarithmic, but with room for step 0
    DOUBLING = auto()  # logarithmic to base 2
    LOGARITHMIC = auto()


class Column(NamedTuple):
    """How one key of a result row is shown, in tables and on axes alike."""

    label: str
    form: str = ""  # a format specification; a leading "±" shows an estimate's interval too
    scale: Scale = Scale.PLAIN


_UNITS = {"mw": "mW", "dbm": "dBm", "db": "dB", "deg": "°", "bits": "bit/s/Hz", "ms": "ms"}
_COLUMNS = {
    # What a method achieves.
    "secrecy": Column("Sum secrecy rate (bit/s/Hz)", "±.2f"),
    "score": Column("Score (bit/s/Hz)", "±.2f"),
    "max_min": Column("Max-min score (bit/s/Hz)", "±.2f"),
    "weakest": Column("Weakest user's secrecy rate (bit/s/Hz)", "±.2f", Scale.LINEAR),
    "accuracy_margin": Column("Median accuracy margin (%)", ",.1f", Scale.SIGNED),
    "raw_secrecy": Column("Secrecy rate as is (bit/s/Hz)", ".2f"),
    "raw_rate": Column("Rate as is (bit/s/Hz)", ".2f"),
    "rate": Column("Sum rate (bit/s/Hz)", ".2f"),
    "leakage": Column("Worst leakage (bit/s/Hz)", ".3f"),
    "fairness": Column("Fairness F(ρ)", "±.3f"),
    "feasible": Column("Feasible (%)", ".1f", Scale.PERCENT),
    "solved": Column("Feasible, own limits (%)", ".1f", Scale.PERCENT),
    "impossible": Column("Proved impossible (%)", ".1f", Scale.PERCENT),
    "time_ms": Column("Time per instance (ms)", ".4g", Scale.LOGARITHMIC),
    "iteration": Column("Layer or iteration", "d", Scale.STEPS),
    # Differences, instance by instance.
    "behind": Column("Behind the best", "±.3f", Scale.SIGNED),
    "gap": Column("Gap", ".4g", Scale.SIGNED),
    "gain": Column("Gain (bit/s/Hz)", "±.3f", Scale.SIGNED),
    "fairness_gain": Column("Gain in F(ρ)", "±.4f", Scale.SIGNED),
    # The sizes and fields of a problem that have a symbol.
    "users": Column("Users K", "d", Scale.DOUBLING),
    "antennas": Column("Antennas N", "d", Scale.DOUBLING),
    "targets": Column("Targets J", "d", Scale.COUNT),
    "snr_db": Column("SNR (dB)", "g"),
    "target_deg": Column("Target (°)", "g"),
    "max_leakage_bits": Column("Leakage cap β (bit/s/Hz)", "g", Scale.LOGARITHMIC),
    "min_sensing_power_mw": Column("Sensing floor η (mW)", "g"),
    "half_beamwidth_deg": Column("Half beamwidth θ0 (°)", "g"),
    "min_fairness": Column("Fairness floor ξ", "g"),
    "max_angle_std_deg": Column("Accuracy asked for (°)", "g", Scale.LOGARITHMIC),
    "noise_beams": Column("Noise beams D", "g", Scale.COUNT),
    "target_distances": Column("Target's distance (wavelengths)", "g"),
    # A beam pattern.
    "angle_deg": Column("Direction (°)", "g"),
    "power_dbm": Column("Power (dBm)", ".1f", Scale.SIGNED),
}


def describe_columns(**columns: Column) -> None:
    """Say how a study's own columns are shown. A key means the same in every study, so it is described once."""
    for key, described in columns.items():
        if _COLUMNS.setdefault(key, described) != described:
            raise ValueError(f"{key}: this column is already {_COLUMNS[key].label!r}; choose another key")


def column(key: str) -> Column:
    """A key's description. One that has none is spelled out from the key, with the unit that ends it."""
    if key in _COLUMNS:
        return _COLUMNS[key]
    if "`" in key:  # a method's name, as a code span
        return Column(key)
    *words, last = key.split("_")
    text = " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last])
    return Column(text[:1].upper() + text[1:])


def label(key: str) -> str:
    """A column's heading."""
    return column(key).label


def cell(key: str, value: Any) -> str:
    """One value as a table shows it."""
    form = column(key).form or (".4g" if isinstance(value, float | Estimate) else "")
    if isinstance(value, Estimate):
        half = value.high - value.mean
        spread = f" ± {half:{form[1:]}}" if form.startswith("±") and math.isfinite(half) else ""
        return cell(key, value.mean) + spread
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return value if isinstance(value, str) else format(value, form.lstrip("±"))
