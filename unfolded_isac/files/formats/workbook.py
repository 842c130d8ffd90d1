"""Excel workbooks, through openpyxl. Each sheet is a table, and a formula stands for its last computed value."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from io import BytesIO
from pathlib import Path
from typing import IO, Any, TypeVar
from zipfile import ZipFile

import numpy as np
from openpyxl import load_workbook

from unfolded_isac.files.contents.capacity import check_bytes
from unfolded_isac.files.contents.naming import find_pairs, is_pattern, matching
from unfolded_isac.files.contents.notices import about
from unfolded_isac.files.contents.variables import Variable
from unfolded_isac.files.contents.workspace import Workspace
from unfolded_isac.files.tables.cells import looks_like_data, parse_number
from unfolded_isac.files.tables.grid import read_grid
from unfolded_isac.files.tables.labels import join_columns
from unfolded_isac.files.tables.table import Table
from unfolded_isac.files.tables.text import Row, plain_text, trimmed_row

MAX_CELLS = 1 << 25  # in a workbook, the empty ones left of a value included: they cost no bytes, but they cost time
_STRICT = b"http://purl.oclc.org/ooxml/"  # begins a namespace, and is followed by a word such as spreadsheetml
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_Picked = TypeVar("_Picked")


class Workbook:
    """A name picks a sheet, `sheet!columns`, or columns that only one sheet has. A pattern picks several sheets.

    A sheet's fault is an error only if that sheet is needed. Hidden sheets are read only by name.
    """

    def __init__(self, sheets: dict[str, list[Row]], hidden: list[str]) -> None:
        self._sheets = sheets
        self._visible = [title for title in sheets if title not in hidden]
        self._tables: dict[str, Table] = {}

    def named(self, name: str) -> Variable:
        return self._picked(name, Table.named)

    def setting(self, name: str) -> str | bool | float:
        title, _, column = name.rpartition("!")
        title = title if title in self._sheets else self._only_sheet_with(name)
        return self._from_sheet(title, column, Table.setting)

    def only_candidate(self) -> Variable:
        """Two sheets that are named as parts count as one."""
        pairs = [[self._visible[place] for place in pair[:2]] for pair in find_pairs(self._visible)]
        paired = [self.complex_array(titles)._replace(name="+".join(titles)) for titles in pairs]
        single = [title for title in self._visible if not any(title in titles for titles in pairs)]
        if len(self._visible) == 1:
            return self.complex_array(single)
        chosen = Workspace([*paired, *map(self._outline, single)]).only_candidate()
        return self.complex_array([chosen.name]) if chosen.name in single else chosen

    def complex_array(self, names: Sequence[str]) -> Variable:
        if len(names) == 2:
            return join_columns(*map(self.named, names))
        return (
            self._picked(names[0], lambda table, name: table.complex_array([name])) if names else self.only_candidate()
        )

    def _picked(self, name: str, pick: Callable[[Table, str], Variable]) -> Variable:
        several = is_pattern(name) and len(self._visible) > 1  # with one sheet, a pattern is for its columns
        if several and name not in self._sheets and (places := matching(name, self._visible)):
            return Workspace(self.complex_array([self._visible[place]]) for place in places).named(name)
        if not any(name in row.cells for rows in self._sheets.values() for row in rows) and name not in self._sheets:
            name = next((title for title in self._sheets if title.lower() == name.lower()), name)
            for pair in (pair for pair in find_pairs(self._visible) if pair.name == name):
                return self.complex_array([self._visible[place] for place in pair[:2]])
        title, _, columns = (name, "", name) if name in self._sheets else name.rpartition("!")
        if is_pattern(title) and title not in self._sheets and (places := matching(title, self._visible)):
            titles = [self._visible[place] for place in places]
            return Workspace(self._from_sheet(own, columns, pick)._replace(name=own) for own in titles).named(title)
        if title not in self._sheets:
            title, columns = self._only_sheet_with(name), name
        return self._from_sheet(title, columns, pick)

    def _only_sheet_with(self, columns: str) -> str:
        if len(self._visible) == 1:
            return self._visible[0]
        cells = {title: [cell for row in self._sheets[title] for cell in row.cells] for title in self._visible}
        having = [title for title in self._visible if matching(columns, cells[title])]
        if len(having) > 1:
            raise ValueError(
                f"variable: {len(having)} sheets hold {columns!r}; {self}; pass one, such as {having[0]}!{columns}, "
                f"or several by a pattern, such as *!{columns}"
            )
        if not having:
            missing = columns.rpartition("!")[0] or columns
            raise ValueError(f"variable: there is no sheet {missing!r}; {self}; pass a sheet, or sheet!columns")
        return having[0]

    def _from_sheet(self, title: str, columns: str, pick: Callable[[Table, str], _Picked]) -> _Picked:
        sheet = f"sheet {title!r}"
        try:
            with about(sheet):
                if title not in self._tables:
                    self._tables[title] = Table(read_grid(self._sheets[title]), title, f"{sheet}: ")
                return pick(self._tables[title], columns)
        except ValueError as error:
            raise ValueError(f"{sheet}: {error}") from error

    def _outline(self, title: str) -> Variable:
        """A sheet's array, or if it has a fault, how many numbers it holds: enough to tell settings from channels."""
        try:
            return self.complex_array([title])
        except ValueError:
            numbers = np.array(list(_numbers(self._sheets[title])))
            return Variable.of(title, numbers if numbers.imag.any() else numbers.real)

    def __str__(self) -> str:
        return f"the sheets with numbers are {', '.join(map(repr, self._sheets)) or 'none'}"


def read_workbook(path: Path, archive: ZipFile) -> Workbook:
    check_bytes(sum(member.file_size for member in archive.infolist()), "unpacked")
    if _STRICT not in archive.read("xl/workbook.xml"):
        with path.open("rb") as file:
            return _read_sheets(file)
    try:
        return _read_sheets(_as_transitional(archive))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"this Strict Open XML workbook could not be read ({error}); save it as a plain Excel Workbook"
        ) from error


def _as_transitional(archive: ZipFile) -> IO[bytes]:
    """A Strict Open XML workbook in the usual format, the only one that openpyxl knows. Its namespaces differ."""
    rewritten = BytesIO()
    with ZipFile(rewritten, "w") as copy:
        for member in archive.namelist():
            if member.endswith((".xml", ".rels")):
                copy.writestr(member, re.sub(re.escape(_STRICT) + rb"(\w+)/", _TRANSITIONAL, archive.read(member)))
    return rewritten


def _read_sheets(file: IO[bytes]) -> Workbook:
    sheets = {}
    with (
        warnings.catch_warnings(action="ignore"),  # of styles and extensions, which are not read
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
            if any(looks_like_data(cell) for row in rows for cell in row.cells):
                sheets[sheet.title] = _at_full_width(rows)
        return Workbook(sheets, [title for title in sheets if values[title].sheet_state != "visible"])


def _numbers(rows: list[Row]) -> Iterator[complex]:
    return (number for row in rows for cell in row.cells if (number := parse_number(cell)) is not None)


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
