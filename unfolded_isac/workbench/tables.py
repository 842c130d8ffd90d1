"""Result rows, and their two forms: CSV for programs and Markdown for people."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from unfolded_isac.atomic import atomic_write
from unfolded_isac.workbench.estimates import Estimate

Row = dict[str, Any]

FORMAT_VERSION = 1

# Each column's label, for table headings and axes alike, and its number format. "±" shows the interval too.
_COLUMNS = {
    "secrecy": ("Sum secrecy rate (bit/s/Hz)", "±.2f"),
    "score": ("Weighted secrecy rate (bit/s/Hz)", "±.2f"),
    "rate": ("Sum rate (bit/s/Hz)", ".2f"),
    "leakage": ("Worst leakage (bit/s/Hz)", ".3f"),
    "fairness": ("Fairness F(ρ)", "±.3f"),
    "weighted_fairness": ("Weighted index F(μ∘ρ)", ".3f"),
    "feasible": ("Feasible (%)", ".1f"),
    "solved": ("Feasible, own limits (%)", ".1f"),
    "sensed": ("Feasible, and senses the target (%)", ".1f"),
    "impossible": ("Proved impossible (%)", ".1f"),
    "behind": ("Behind the best", "±.3f"),
    "gain": ("Gain (bit/s/Hz)", "±.3f"),
    "fairness_gain": ("Gain in F(ρ)", "±.4f"),
    "time_ms": ("Time per instance (ms)", ".4g"),
    "iteration": ("Layer or iteration", "d"),
    "layers": ("Layers", "d"),
    "share": ("Share of SLSQP's score (%)", ".1f"),
    "max_leakage_bits": ("Leakage cap β (bit/s/Hz)", "g"),
    "min_sensing_power_mw": ("Sensing floor η (mW)", "g"),
    "total_power_dbm": ("Total power P_A (dBm)", "g"),
    "users_error_rate": ("Users' error rate", ".3g"),
    "users_gap": ("Users' gap", ".3f"),
    "eavesdroppers_error_rate": ("Eavesdroppers' error rate", ".3f"),
    "eavesdroppers_gap": ("Eavesdroppers' gap", ".3f"),
    "error_rate": ("Symbol error rate", ".3g"),
    "echo_error_deg": ("Mean error of the echo's angle (°)", ".2g"),
    "users": ("Users K", "d"),
    "users_at_half_load": ("Users K, with N = 2K", "d"),
    "antennas": ("Antennas N", "d"),
    "targets": ("Targets J", "d"),
    "snr_db": ("SNR (dB)", "g"),
    "angle_deg": ("Direction (°)", "g"),
    "target_deg": ("Target (°)", "g"),
    "half_beamwidth_deg": ("Half beamwidth θ0 (°)", "g"),
    "angle_error_deg": ("Error in the target's angle (°)", "g"),
    "power_dbm": ("Power (dBm)", ".1f"),
    "target_dbm": ("At the target (dBm)", ".2f"),
    "edge_dbm": ("At the worse edge (dBm)", ".2f"),
    "peak_dbm": ("Peak (dBm)", ".1f"),
    "tradeoff": ("Trade-off χ", "g"),
    "min_fairness": ("Fairness floor ξ", "g"),
    "median_ms": ("Median latency (ms)", ".4g"),
    "p99_ms": ("99th percentile (ms)", ".4g"),
    "throughput": ("Instances per second", ",.0f"),
    "memory_mb": ("Peak memory (MB)", ".1f"),
    "one_thread": ("One thread", ",.0f"),
    "two_threads": ("Two threads", ",.0f"),
    "gflops": ("Achieved (GFLOP/s)", ".1f"),
    "peak_gflops": ("Peak (GFLOP/s)", ".1f"),
    "peak_share": ("Share of the peak (%)", ".1f"),
    "import_s": ("Import (s)", ".2f"),
    "first_call_s": ("First call (s)", ".2f"),
    "batch": ("Batch size", "d"),
}


def label(key: str) -> str:
    return _COLUMNS[key][0] if key in _COLUMNS else key if "`" in key else key[0].upper() + key[1:].replace("_", " ")


def where(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows that have all the wanted values."""
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """A column's values, each once, in order of appearance."""
    return list(dict.fromkeys(row[key] for row in rows))


def cell(key: str, value: Any) -> str:
    """One value as a table shows it."""
    form = _COLUMNS[key][1] if key in _COLUMNS else ".4g" if isinstance(value, float | Estimate) else ""
    if isinstance(value, Estimate):
        half = value.high - value.mean
        spread = f" ± {half:{form[1:]}}" if form.startswith("±") and math.isfinite(half) else ""
        return cell(key, value.mean) + spread
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return value if isinstance(value, str) else format(value, form.lstrip("±"))


def markdown(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    """A table, padded so that it also reads in a terminal. All columns by default."""
    columns = columns or _keys(rows)
    lines = [[label(key) for key in columns], *([cell(key, row.get(key)) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Write rows in full precision. An estimate `x` becomes the columns `x`, `x_low` and `x_high`."""
    flat = [{"format_version": FORMAT_VERSION} | _flatten(row) for row in rows]
    with atomic_write(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _keys(flat), lineterminator="\n")
        writer.writeheader()
        writer.writerows(flat)


def _flatten(row: Row) -> Row:
    flat: Row = {}
    for key, value in row.items():
        if isinstance(value, Estimate):
            flat |= {key: value.mean, f"{key}_low": value.low, f"{key}_high": value.high}
        else:
            flat[key] = value
    return flat


def _keys(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))
