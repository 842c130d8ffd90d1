"""Result rows, and their forms: CSV for programs, and Markdown, plain text and HTML for people."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from itertools import takewhile
from pathlib import Path
from typing import Any

from unfolded_isac.atomic import atomic_write
from unfolded_isac.workbench.columns import cell, label
from unfolded_isac.workbench.estimates import Estimate
from unfolded_isac.workbench.text import code, no_formula, no_markup, one_line, without_code

Row = dict[str, Any]

FORMAT_VERSION = 1

_OUTSIDE_TABLES = ("failed", "note")  # `notes` gives these
_WIDEST = 60  # characters to which a column is padded
_LISTED = 3  # points that a note names


def where(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows that have all the wanted values."""
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """A column's values, each once, in order of appearance."""
    return list(dict.fromkeys(row[key] for row in rows))


def present(rows: Sequence[Row], keys: Iterable[str]) -> list[str]:
    """Those of the `keys` that some row has."""
    return [key for key in keys if any(key in row for row in rows)]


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
