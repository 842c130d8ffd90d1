"""Text as MATLAB, Python and spreadsheets write it: its encoding, its delimiter and its numbers."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_DELIMITERS = "\t;|, "  # the earlier wins a tie, since decimal commas and padding go with it
_SAMPLED = 20  # lines that decide the delimiter
_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)"
_NUMBER = re.compile(
    rf"(?P<real>[+-]?{_UNSIGNED})(?:(?P<alone>[ij])| *(?P<sign>\+ *-|[+-]) *(?P<imag>{_UNSIGNED})\*?[ij])?",
    re.ASCII | re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without empty cells at the end
    slots: int  # how many there were with those


def decode(data: bytes) -> str:
    """Digits are the same in every legacy code page, so taking the wrong one can only garble a column's name."""
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:64]:  # UTF-16 without a mark
        encoding = "utf-16-be" if data[:64:2].count(0) > data[1:64:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")  # the end mark of DOS
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("this is not a MATLAB, HDF5, .npy, .npz or text file")
    return text.replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ")


def parse_number(cell: str) -> complex | None:
    """`1.5`, `1,5`, `1+2i` or `(1-2j)` as a number, and anything else as None."""
    from_python = cell.startswith("(") and cell.endswith("j)")  # to an accountant, (1.5) is negative
    match = _NUMBER.fullmatch(cell[1:-1].strip() if from_python else cell)
    if not match:
        return None
    real = float(match["real"].replace(",", "."))
    if not match["imag"]:
        return complex(0, real) if match["alone"] else complex(real)
    imag = float(match["imag"].replace(",", "."))
    return complex(real, -imag if "-" in match["sign"] else imag)


def split_rows(text: str) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = re.split(r"\r\n?|\n", text)
    sample = [line for line in lines if line.strip(_DELIMITERS + '"') and not is_comment(line)][-_SAMPLED:]
    return _split(lines, max(_DELIMITERS, key=lambda delimiter: _fit(sample, delimiter)))


def is_comment(line: str) -> bool:
    return re.match(r"\s*(%|#(?![#0-9A-Z]))", line) is not None  # a spreadsheet's #N/A and #### are cells


def _fit(lines: Sequence[str], delimiter: str) -> tuple[int, bool]:
    """How many of the lines' digits this delimiter leaves in numbers, and whether it splits them at all."""
    try:
        rows = [row.cells for row in _split(lines, delimiter)]
    except ValueError:
        return -1, False
    read = sum(sum(map(str.isdigit, cell)) for cells in rows for cell in cells if parse_number(cell) is not None)
    return read, any(len(cells) > 1 for cells in rows)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":  # `1 + 2i` stays whole
        lines = (re.sub(r"(?<=[\d.]) ([+-]) +(?=\S+[ij]\b)", r"\1", line.replace("\t", " ").strip()) for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells, len(row))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from error
