"""Excel workbooks, through openpyxl. Each sheet is a table, and a formula stands for its last computed value."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from openpyxl import load_workbook

from unfolded_isac.files.grid import NoNumbersError, read_grid
from unfolded_isac.files.labels import join_columns
from unfolded_isac.files.limits import check_bytes
from unfolded_isac.files.naming import find_pairs, is_pattern, matching
from unfolded_isac.files.table import Table
from unfolded_isac.files.text import Row, plain_text, trimmed_row
from unfolded_isac.files.variables import Variable
from unfolded_isac.files.workspace import Workspace

MAX_CELLS = 1 << 25  # in a workbook, the empty ones left of a value included: they cost no bytes, but they cost time


class Workbook:
    """A name picks a sheet, sheets by a pattern, `sheet!columns`, or columns of the only sheet that has numbers."""

    def __init__(self, sheets: dict[str, Table | ValueError], visible: list[str]) -> None:
        self._sheets, self._visible = sheets, visible

    def named(self, name: str) -> Variable:
        if name in self._sheets or self._matches(name):
            return self.complex_array([name])
        table, columns = self._columns(name)
        return table.named(columns)

    def only_candidate(self) -> Variable:
        """Two sheets that are named as parts count as one. Their columns pair by name too."""
        pairs = find_pairs(self._visible)
        others = [title for place, title in enumerate(self._visible) if not pairs or place not in pairs[0][:2]]
        if pairs and all(self.named(title).size < self.named(self._visible[pairs[0].first]).size for title in others):
            return self.complex_array([self._visible[pairs[0].first], self._visible[pairs[0].second]])
        return self._workspace(self._visible).only_candidate()

    def complex_array(self, names: Sequence[str]) -> Variable:
        if len(names) == 2:
            return join_columns(*map(self.named, names))
        if not names:
            return self.only_candidate()
        if names[0] in self._sheets:
            return self._table(names[0]).complex_array([])
        if titles := self._matches(names[0]):
            return self._workspace(titles).named(names[0])
        table, columns = self._columns(names[0])
        return table.complex_array([columns])

    def _matches(self, name: str) -> list[str]:
        """The sheets that a pattern picks. Beside a single sheet, a pattern is for its columns."""
        several = is_pattern(name) and len(self._visible) > 1
        return [self._visible[place] for place in matching(name, self._visible)] if several else []

    def _columns(self, name: str) -> tuple[Table, str]:
        title, _, columns = name.rpartition("!")
        if title in self._sheets:
            return self._table(title), columns
        tables = [table for table in map(self._table, self._visible) if matching(name, table.grid.names)]
        if len(self._visible) != 1 and len(tables) != 1:
            raise ValueError(f"variable: there is no sheet {title or name!r}; {self}; pass a sheet, or sheet!columns")
        return tables[0] if tables else self._table(self._visible[0]), name

    def _table(self, title: str) -> Table:
        if isinstance(sheet := self._sheets[title], ValueError):
            raise ValueError(f"sheet {title!r}: {sheet}")
        return sheet

    def _workspace(self, titles: list[str]) -> Workspace:
        return Workspace(self._table(title).complex_array([]) for title in titles)

    def __str__(self) -> str:
        if len(self._sheets) == 1 and isinstance(sheet := next(iter(self._sheets.values())), Table):
            return str(sheet)
        return f"the sheets with numbers are {', '.join(map(repr, self._sheets)) or 'none'}"


def read_workbook(path: Path, archive: ZipFile) -> Workbook:
    """A sheet's fault is an error only if that sheet is needed. Hidden sheets are read only by name."""
    check_bytes(sum(member.file_size for member in archive.infolist()), "unpacked")
    sheets: dict[str, Table | ValueError] = {}
    with (
        warnings.catch_warnings(action="ignore"),  # of styles and extensions, which are not read
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as values,
        closing(load_workbook(file, read_only=True, keep_links=False)) as formulas,
    ):
        left = MAX_CELLS
        for sheet in values.worksheets:
            rows = []
            for row in _rows(sheet, formulas[sheet.title]):
                if (left := left - row.slots - 1) < 0:
                    raise ValueError(f"the file exceeds the limit of {MAX_CELLS:,} cells; save it as .npy or .mat")
                rows += [row] if row.cells else []
            try:
                sheets[sheet.title] = Table(read_grid(_at_full_width(rows)), sheet.title)
            except NoNumbersError:
                continue
            except ValueError as error:
                sheets[sheet.title] = error
        return Workbook(sheets, [title for title in sheets if values[title].sheet_state == "visible"])


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    """A formula that was never computed stands as a failed cell, so that a row of them is not taken for empty."""
    values.reset_dimensions()  # the declared size may be wrong
    formulas.reset_dimensions()
    for line, (computed, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        last = len(written) if written.count(None) < len(written) else 0
        pairs = zip(computed[:last], written, strict=False)
        cells = ["" if text is None else "#UNCOMPUTED!" if value is None else str(value) for value, text in pairs]
        yield trimmed_row(line, [cell and plain_text(cell) for cell in cells])._replace(slots=len(written))


def _at_full_width(rows: list[Row]) -> list[Row]:
    """Every row with the sheet's full width. Empty columns on the left stay, so that numbers count from column A."""
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(slots=width) for row in rows]
