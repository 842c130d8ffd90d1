"""From the rows of a CSV or a sheet to a grid of numbers, with its header and the cells that are not numbers."""

import cmath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from unfolded_isac.files.contents.naming import find_pairs, is_label, numbers_in, stem
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.tables.cells import is_date, looks_like_data, parse_number
from unfolded_isac.files.tables.headings import could_be_missing, full_names, has_remark, header, is_heading, is_rule
from unfolded_isac.files.tables.summaries import computed_rows, names_a_summary
from unfolded_isac.files.tables.text import Row, is_comment

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 could be a thousand or about one
_PART_WORDS = ({"re", "im"}, {"real", "imag"}, {"real", "imaginary"})  # of a column that says which part each row is
_LOOKED_AHEAD = 32  # rows, to find the table under a list of settings


@dataclass(frozen=True)
class Grid:
    names: list[str]  # from the header, or empty
    values: np.ndarray  # [rows, columns], complex, and NaN where a cell is not a finite number
    lines: list[int]  # of each row in the file
    texts: dict[int, dict[int, str]]  # the cells that are NaN, by column and then by line
    whole: set[int]  # the columns whose numbers are written with digits alone
    full_names: list[str]  # `names`, with their groups where the header has two rows
    sections: dict[int, str]  # by line, the title of each row's block, such as `Real part` or `Sample 2`

    def fault(self, column: int, row: int | None = None) -> str:
        """Where a cell that is not a number stands, and what it holds. By default it is the first of its column."""
        line = next(iter(self.texts[column])) if row is None else self.lines[row]
        cell = self.texts[column][line]
        cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        return f"line {line}, column {column + 1}: {cause}"

    def without_lines(self, dropped: set[int]) -> "Grid":
        kept = [line not in dropped for line in self.lines]
        texts = {
            place: {line: cell for line, cell in cells.items() if line not in dropped}
            for place, cells in self.texts.items()
        }
        lines = [line for line in self.lines if line not in dropped]
        return replace(self, values=self.values[kept], lines=lines, texts=texts)

    def is_text(self, column: int) -> bool:
        """Whether a column holds words or nothing. A few of them may look like numbers, as a note can."""
        cells = (cell.rpartition(": ")[2] for cell in self.texts.get(column, {}).values())  # `user 1: 0.5` is no word
        words = sum(not looks_like_data(cell) for cell in cells)
        return words == len(self.lines) or (words > len(self.lines) / 2 and len(self.lines) > 2)

    def row_names(self) -> list[str]:
        """What the first column's words and the numbering columns call each row, such as `sample 1 user 2`."""
        labels = [place for place, name in enumerate(self.names) if name and is_label(name)]
        described = list(filter(None, [self._block_titles()]))
        for place in sorted({*labels, *filter(self.is_text, [0])} | self._part_columns()):
            texts, title = self.texts.get(place, {}), self.names[place] if place in labels else ""
            numbers = self.values[:, place].real
            cells = [texts.get(line, f"{number:.0f}") for line, number in zip(self.lines, numbers, strict=True)]
            if not any(map(is_date, cells)):
                described.append([f"{title} {cell}".strip() for cell in cells])
        return [" ".join(cells) for cells in zip(*described, strict=True)]

    def _block_titles(self) -> list[str]:
        """Each row's, if they are one numbered series, or all name parts. Other comments say nothing of the rows."""
        titles = [self.sections[line] for line in self.lines]
        if len(set(titles)) == 1:
            return []
        is_series = len({*map(stem, titles)}) == 1 and all(map(numbers_in, titles))
        return titles if is_series or 2 * sum(pair.spelled_out for pair in find_pairs(titles)) == len(titles) else []

    def _part_columns(self) -> set[int]:
        return {place for place, texts in self.texts.items() if {*map(stem, texts.values())} in _PART_WORDS}


def read_grid(rows: Iterable[Row]) -> Grid:
    """Titles, comments and a header may come before the numbers, and notes after them."""
    rows = iter(rows)
    ahead = list(islice(rows, _LOOKED_AHEAD))
    headings: list[list[str]] = []
    rules: list[list[str]] = []
    while ahead:
        if is_rule(ahead[0], headings):
            rules.append(ahead.pop(0).cells)
        elif is_heading(ahead[0], ahead[1:]):
            headings.append(ahead.pop(0).cells)
        else:
            break
        ahead += islice(rows, 1)
    if not ahead:
        raise ValueError("there is no row of numbers")

    first = ahead[0]
    names = header(headings, first)
    width = len(names or first.cells)
    texts: dict[int, dict[int, str]] = defaultdict(dict)
    whole = set(range(width))
    marks: dict[str, str] = {}
    values, sections = {}, {}
    data = _data_rows(_without_rules(chain(ahead, rows), rules, names), headings, names, width)
    for row, section in _with_the_last_padded(data, width):
        values[row.line], sections[row.line] = _numbers(row, width, texts, marks), section
        whole = {place for place in whole if row.line in texts.get(place, ()) or row.cells[place].isdecimal()}
    if not values:
        raise ValueError("there is no row of numbers but for totals")
    _check_decimal_marks(marks)
    numbers = np.stack(list(values.values()))
    grid = Grid(names, numbers, list(values), dict(texts), whole, full_names(headings, names), sections)
    _check_last_label(grid := _without_computed_rows(grid))
    return grid


def _with_the_last_padded(rows: Iterator[tuple[Row, str]], width: int) -> Iterator[tuple[Row, str]]:
    """A log that was cut off ends in a short row. What it lacks are gaps, which matter only if that row is kept."""
    if (last := next(rows, None)) is None:
        return
    for following in rows:
        yield last
        last = following
    yield last[0]._replace(slots=width), last[1]


def _without_rules(rows: Iterable[Row], rules: list[list[str]], names: list[str]) -> Iterator[Row]:
    """The header's rules may come again. One that could also be a row of missing values must follow the header."""
    above: list[str] = []
    for row in rows:
        if row.cells not in rules or (could_be_missing(row) and above != names):
            yield row
        above = row.cells


def _data_rows(
    rows: Iterable[Row], headings: list[list[str]], names: list[str], width: int
) -> Iterator[tuple[Row, str]]:
    """Each with its block's title. Without comments, repeats of the header, totals, means, and notes at the end."""
    notes: list[Row] = []
    section = title = next((" ".join(cells) for cells in reversed(headings) if cells != names), "")
    expected = False  # whether a summary is likelier than a name: after another one, or after a numbered row
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        is_short, text = len(row.cells) < width, " ".join(row.cells)
        if is_comment(row.cells[0]) or (is_short and _continues(text, title)):
            section = text
            if len(row.cells) == width > 1 and all(map(looks_like_data, row.cells[1:])):
                warn("Passed over line %d, which begins as a comment", row.line)
        elif row.cells in headings:
            continue
        elif label := _summary_label(row, names, expected):
            warn("Passed over line %d, which is called %r", row.line, label)
            expected = True
        elif 2 * len(filled) <= width and is_short and not any(map(looks_like_data, filled)):
            notes.append(row)
        else:
            for own in (*notes, row):  # among the data, notes are refused as rows
                yield own._replace(cells=own.cells[:width]) if names and has_remark(own, width) else own, section
            notes, expected = [], filled[0][-1].isdecimal()
    for row in notes:
        warn("Passed over line %d, which holds no number: %r", row.line, " ".join(row.cells)[:40])


def _continues(text: str, title: str) -> bool:
    """Whether a row titles the next block: `Sample 2` after `Sample 1`, or `Imaginary part` after `Real part`."""
    if any(pair.spelled_out for pair in find_pairs([stem(title), stem(text)])):
        return True
    return len(stem(text)) > 1 and stem(text) == stem(title) and len(numbers_in(text)) == len(numbers_in(title))


def _summary_label(row: Row, names: list[str], expected: bool) -> str:
    """The row's first cell, or its last, if that calls it a summary. In a column of notes, `average` is only a note."""
    first = next(filter(None, row.cells))
    is_note = first is row.cells[0] and any(names[len(row.cells) - 1 :][:1])
    return next((cell for cell in (first, "" if is_note else row.cells[-1]) if names_a_summary(cell, expected)), "")


def _numbers(row: Row, width: int, texts: dict[int, dict[int, str]], marks: dict[str, str]) -> np.ndarray:
    """One row's numbers. Notes its other cells in `texts`, and the first use of each decimal mark in `marks`."""
    line, cells, slots = row
    if len(cells) > width or (2 * len(cells) < width and slots < width):
        raise ValueError(f"line {line} has {len(cells)} columns, where the table began with {width}")
    values = np.full(width, np.nan, complex)
    for place, cell in enumerate(cells + [""] * (width - len(cells))):
        number = parse_number(cell)
        if number is None or not cmath.isfinite(number):
            texts[place][line] = cell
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


def _check_last_label(grid: Grid) -> None:
    """A last row may be a summary of any kind, in any language, if it is unlike the others in its name and numbers."""
    line, is_complex = grid.lines[-1], np.nan_to_num(grid.values).imag.any(1)
    for place, cells in grid.texts.items() if len(grid.lines) > 2 else ():
        name = grid.names[place] if grid.names else ""
        if name and is_label(name) and list(cells) == [line] and not (cells[line] and is_complex[-1]):
            raise ValueError(
                f"line {line} has no number in column {name!r}; delete it if it is a summary, or number it"
            )
        label = cells.get(line, "") if place == 0 and grid.is_text(0) else ""
        if len(label) < 2 or numbers_in(label):
            continue
        others, is_real = [cell for at, cell in cells.items() if at != line], is_complex[:-1].all() > is_complex[-1]
        is_series = all(map(numbers_in, others)) and len({*map(stem, others)} - {stem(label)}) == 1
        if is_real or (is_series and not is_complex[-1]):
            lacks = "imaginary part" if is_real else "number"
            raise ValueError(
                f"line {line}, {label!r}, alone has no {lacks}; delete it if it is a summary, or number it"
            )


def _without_computed_rows(grid: Grid) -> Grid:
    """A row that holds the others' sum or mean is kept if it is numbered like them, and dropped if only they are."""
    labels = [place for place, name in enumerate(grid.names) if is_label(name)]
    computed = computed_rows(np.delete(grid.values, labels, 1))
    if not computed:
        return grid
    names = grid.row_names() or ["" if np.isnan(first) else "0" for first in grid.values[:, 0]]
    numbered = [any(map(str.isdecimal, name)) for name in names]
    others_numbered = all(numbered[row] for row in range(len(names)) if row not in computed)
    dropped = set()
    for row, statistic in computed.items():
        finding = f"line {grid.lines[row]} holds the {statistic} of the other rows"
        if others_numbered and not numbered[row]:
            warn("Passed over a row: %s", finding)
            dropped.add(grid.lines[row])
        elif not (others_numbered and grid.row_names() and _in_sequence(names, row)):
            raise ValueError(f"{finding}; delete it, or if it is data, number the rows in a column named index")
    return grid.without_lines(dropped)


def _in_sequence(names: list[str], row: int) -> bool:
    """Whether one of a row's numbers is next to its neighbour's. A total's may be 99, or the sum of the others."""
    pairs = zip(numbers_in(names[row]), numbers_in(names[row - 1 if row else 1]), strict=False)
    return any(abs(own - other) == 1 for own, other in pairs)
