"""Result rows, and their forms: CSV for programs, and Markdown, plain text and HTML for people."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from itertools import takewhile
from pathlib import Path
from typing import Any

from unfolded_isac.atomic import atomic_write
from unfolded_isac.workbench.estimates import Estimate
from unfolded_isac.workbench.text import code, no_formula, no_markup, one_line, without_code

Row = dict[str, Any]

FORMAT_VERSION = 1

_OUTSIDE_TABLES = ("failed", "note")  # `notes` gives these
_WIDEST = 60  # characters to which a column is padded
_LISTED = 3  # points that a note names

# Each column's label, for table headings and axes alike, and its number format. "±" shows the interval too.
_COLUMNS = {
    "secrecy": ("Sum secrecy rate (bit/s/Hz)", "±.2f"),
    "score": ("Score (bit/s/Hz)", "±.2f"),
    "raw_secrecy": ("Secrecy rate as is (bit/s/Hz)", ".2f"),
    "raw_rate": ("Rate as is (bit/s/Hz)", ".2f"),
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
    "last_gain": ("Gain in the last tenth", "±.3f"),
    "mean_layers": ("Layers run", "±.2f"),
    "time_saved": ("Time saved (%)", ".1f"),
    "doppler": ("Doppler f_D T", "g"),
    "before": ("Without (bit/s/Hz)", "±.3f"),
    "after": ("With (bit/s/Hz)", "±.3f"),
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
_UNITS = {"mw": "mW", "dbm": "dBm", "db": "dB", "deg": "°", "bits": "bit/s/Hz", "ms": "ms"}


def label(key: str) -> str:
    """A column's heading. One that is not listed is spelled out from its key, with the unit that ends it."""
    if key in _COLUMNS:
        return _COLUMNS[key][0]
    if "`" in key:
        return key
    *words, last = key.split("_")
    text = " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last])
    return text[:1].upper() + text[1:]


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
    """A table, padded so that it also reads in a terminal. All columns by default.

    Cells are plain text. So are headings, but for code spans.
    """
    heading, *body = _cells(rows, columns)
    heading = [text.replace("|", r"\|") if "`" in text else no_markup(text) for text in heading]
    lines = _padded([heading, *([no_markup(text) for text in line] for line in body)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plain(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    """The same table for a terminal alone. Units go under their headings, which keeps it narrow."""
    heading, *body = _cells(rows, columns)
    split = [(text, "") if "`" in text else re.split(r" (?=\([^()]*\)$)|$", text)[:2] for text in heading]
    names, units = zip(*split, strict=True)
    lines = _padded([list(map(without_code, names)), list(units), *body], heading_lines=2)
    return "\n".join(text for line in lines if (text := "  ".join(line).rstrip()))


def html(rows: Sequence[Row], columns: Sequence[str] = (), below: Sequence[str] = ()) -> str:
    """The same table for a notebook, with some paragraphs below it. The classes keep `$` from opening a formula."""

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    heading, *body = _cells(rows, columns)
    lines = "".join(f"<tr>{tagged('td', line)}</tr>" for line in body)
    table = f"<table><thead><tr>{tagged('th', map(without_code, heading))}</tr></thead><tbody>{lines}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{tagged("p", below)}</div>'


def _cells(rows: Sequence[Row], columns: Sequence[str]) -> list[list[str]]:
    columns = columns or [key for key in _keys(rows) if key not in _OUTSIDE_TABLES]
    lines = [[label(key) for key in columns], *([cell(key, row.get(key)) for key in columns] for row in rows)]
    return [[one_line(text) for text in line] for line in lines]


def _padded(lines: list[list[str]], heading_lines: int = 1) -> list[list[str]]:
    """With a rule under the heading. One long cell, such as an error's message, does not widen its whole column."""
    widths = [max(len(text) if len(text) <= _WIDEST else 0 for text in column) for column in zip(*lines, strict=True)]
    lines = [*lines[:heading_lines], ["-" * max(width, 1) for width in widths], *lines[heading_lines:]]
    return [list(map(str.ljust, line, widths)) for line in lines]


def pivot(rows: Sequence[Row], keys: Sequence[str], text: Callable[[Row], str]) -> list[Row]:
    """A row for each point that `keys` name, with each method's `text` in a column of its own."""
    table: dict[tuple, Row] = {}
    for row in rows:
        names = {key: row[key] for key in keys}
        line = table.setdefault(tuple(names.values()), names)
        line[code(row["method"])] = "failed" if row.get("failed") else text(row)
    return list(table.values())


def notes(rows: Sequence[Row]) -> list[str]:
    """Each distinct `note`, after the methods that it is about. A row's columns before `method` name its point."""
    about: dict[str, list[Row]] = {}
    for row in rows:
        if row.get("note"):
            about.setdefault(row["note"], []).append(row)
    lines = []
    for note, own in about.items():
        points = [point for point in dict.fromkeys(map(_point, own)) if point]
        more = f" and {len(points) - _LISTED} more" if len(points) > _LISTED else ""
        place = f" at {'; '.join(points[:_LISTED])}{more}" if points else ""
        lines.append(f"{', '.join(distinct(own, 'method'))}{place}: {note}")
    return lines


def _point(row: Row) -> str:
    names = [key for key in takewhile(lambda key: key != "method", row) if not isinstance(row[key], Estimate)]
    return ", ".join(f"{key}={cell(key, row[key])}" for key in names)


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Write rows in full precision. An estimate `x` becomes the columns `x`, `x_low` and `x_high`."""
    flat = [{"format_version": FORMAT_VERSION} | _flatten(row) for row in rows]
    keys = _keys(flat)
    lines: list[list[Any]] = [keys, *([row.get(key) for key in keys] for row in flat)]
    with atomic_write(path) as partial, partial.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([no_formula(one_line(v)) if isinstance(v, str) else v for v in line] for line in lines)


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
