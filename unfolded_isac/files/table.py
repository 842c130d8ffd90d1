"""CSV files: one table of numbers, whose columns can be picked by name or by place."""

import cmath
import logging
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from unfolded_isac.files.text import Row, decode, is_comment, parse_number, split_rows
from unfolded_isac.files.variables import Variable

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 30
_MISSING = {"na", "n/a", "#n/a", "null", "none", "-", "?"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 could be a thousand or about one


@dataclass(frozen=True)
class Table:
    """Columns may hold text or gaps, so long as they are not picked."""

    names: list[str]  # from the header, or empty
    values: np.ndarray  # [rows, columns], complex
    faults: dict[int, str]  # for each column that is not all numbers, the first reason

    def only_candidate(self) -> Variable:
        """Every column, but for the unnamed row numbers that pandas and R put first."""
        rows, width = self.values.shape
        numbered = self.names[:1] == [""] and np.array_equal(self.values[:, 0] - self.values[0, 0], np.arange(rows))
        return self._columns("the table", list(range(numbered, width)))

    def named(self, name: str) -> Variable:
        """Columns by name, by a pattern such as `H*`, or by a range `first:last` of names or numbers from 1."""
        if name in self.names:
            return self._columns(name, [self._place(name)])
        if matches := [place for place, own in enumerate(self.names) if fnmatchcase(own, name)]:
            return self._columns(name, matches)
        first, _, last = name.partition(":")
        return self._columns(name, list(range(self._place(first), self._place(last or first) + 1)))

    def _place(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise ValueError(f"variable: several columns are named {name!r}; pass column numbers instead")
        if name in self.names and not name.isdecimal():
            return self.names.index(name)
        if name.isdecimal() and 1 <= int(name) <= self.values.shape[1]:
            return int(name) - 1
        raise ValueError(f"variable: there is no column {name!r} (numbers count from 1); {self}")

    def _columns(self, name: str, places: list[int]) -> Variable:
        if not places:
            raise ValueError(f"variable: {name} has no columns; {self}")
        picked = set(places)
        for place, fault in self.faults.items():
            if place in picked:
                raise ValueError(f"{fault}; correct it, or pick other columns with variable=first:last")
        values = self.values[:, places]
        return Variable.of(name, values if values.imag.any() else values.real)

    def __str__(self) -> str:
        names = self.names if len(self.names) <= 8 else [*self.names[:4], "…", *self.names[-4:]]
        header = f" ({', '.join(map(repr, names))})" if names else ""
        return "the file holds {} rows of {} columns".format(*self.values.shape) + header


def read_table(path: Path) -> Table:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"the file exceeds the limit of {MAX_TEXT_BYTES:,} bytes for text; save it as .npy or .mat")
    return parse_table(path.read_bytes())


def parse_table(data: bytes) -> Table:
    """Titles, comments and a header may come before the numbers. Among them, only comments are passed over."""
    pairs = pairwise(chain(split_rows(decode(data)), [Row(0, [], 0)]))
    headings = []
    for first, following in pairs:
        if not _is_heading(first.cells, following.cells):
            break
        headings.append(first.cells)
    else:
        raise ValueError("there is no row of numbers")

    names = _header(headings, first)
    width = len(names or first.cells)
    faults: dict[int, str] = {}
    marks: dict[str, str] = {}
    body = chain([first], (row for row, _ in pairs if not is_comment(row.cells[0])))
    rows = [_numbers(row, width, faults, marks) for row in body]
    _check_decimal_marks(marks)
    return Table(names, np.stack(rows), faults)


def _is_heading(cells: list[str], following: list[str]) -> bool:
    """A comment, a row of words, a short title, or the column numbers that pandas writes for a header."""
    filled = [cell for cell in cells if cell]
    words = [parse_number(cell) is None and cell.lower() not in _MISSING for cell in filled]
    if is_comment(cells[0]) or all(words) or (words[0] and 2 * len(cells) <= len(following)):
        return True
    counting = len(filled) > 1 and filled == [str(place) for place in range(len(filled))]
    if counting and not all(cell.lstrip("-").isdecimal() for cell in following):
        log.warning("Taking the first row, which counts from 0 to %s, for a header", filled[-1])
        return True
    return False


def _header(headings: list[list[str]], row: Row) -> list[str]:
    """The last heading with a cell for each column of the first row, without its comment mark."""
    for cells in reversed(headings):
        first = cells[0].lstrip("#% ")
        names = [first, *cells[1:]] if first or not cells[0] else cells[1:]
        if len(row.cells) <= len(names) <= row.slots:
            return names
    return []


def _numbers(row: Row, width: int, faults: dict[int, str], marks: dict[str, str]) -> np.ndarray:
    """One row's numbers. Notes its bad cells in `faults`, and the first use of each decimal mark in `marks`."""
    line, cells, _ = row
    if len(cells) > width or 2 * len(cells) < width:
        raise ValueError(f"line {line} has {len(cells)} columns, where the table began with {width}")
    if any("\n" in cell for cell in cells):
        raise ValueError(f"line {line} ends a quoted cell of several lines; a quotation mark may be astray")
    values = np.full(width, np.nan, complex)
    for place, cell in enumerate(cells + [""] * (width - len(cells))):
        number = parse_number(cell)
        if number is None or not cmath.isfinite(number):
            cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            faults.setdefault(place, f"line {line}, column {place + 1}: {cause}")
            continue
        values[place] = number
        if "." in cell and "point" not in marks:
            marks["point"] = f"{cell!r} on line {line}"
        if "," in cell and "comma" not in marks:
            marks.setdefault("unclear" if _GROUPED.fullmatch(cell) else "comma", f"{cell!r} on line {line}")
    return values


def _check_decimal_marks(marks: dict[str, str]) -> None:
    comma = marks.get("comma") or marks.get("unclear")
    if comma and "point" in marks:
        raise ValueError(f"{marks['point']} and {comma} mix decimal marks; save without thousands separators")
    if comma and "comma" not in marks:
        raise ValueError(f"{comma} could have a decimal comma or a thousands separator; save with decimal points")
