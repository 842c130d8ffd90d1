"""Text as MATLAB, Python and spreadsheets write it: its encoding, its delimiter and its rows."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from unfolded_isac.files.tables.cells import is_failure, parse_number

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TYPESET = str.maketrans("\u2212\u2010\u2011\u2013\u2014\xa0·⋅𝑖𝑗ⅈⅉ", "----- **ijij", "\ufeff\u200b")
_TYPESET |= {ord(sign) + 0xFEE0: ord(sign) for sign in "0123456789+-.,;ij"}  # as East Asian keyboards type them
_RAISED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_SIZE = r"[\d.]+(?:[eE][+-]?\d+)?"
_PAIR = re.compile(rf"(?i:complex|(?<![\w)]))\( *([+-]?{_SIZE}) *, *([+-]?{_SIZE}) *\)")
_REMARK = re.compile(r'(?<=[\d.ij)]) +[#%] +[^\W\d][^,;\t"]*$')
_DELIMITERS = "\t;|, "  # the earlier wins a tie, since decimal commas and padding go with it
_SAMPLED = 20  # lines that decide the delimiter
_LONE_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[^\sijIJ]*[ijIJ]|\S+ [ijIJ]\b)(\S*\d(?= [ijIJ]\b))?(?(2) )")
_PADDED_SIGN = re.compile(rf"(?<!\S)([^\sijIJ]*[\d.]) +(?=[+-](?:{_SIZE}[ijIJ]|[ijIJ]{_SIZE})\)?(?!\S))")


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without empty cells at the end
    slots: int  # how many there were with those


def trimmed_row(line: int, cells: Sequence[str]) -> Row:
    trimmed = [" ".join(cell.split()) for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return Row(line, trimmed, len(cells))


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
        raise ValueError("this is not a MATLAB, HDF5, NumPy, PyTorch, Excel, JSON or text file")
    return re.sub(r"\r\n?", "\n", plain_text(text))


def plain_text(text: str) -> str:
    """Without the signs and spaces that word processors put in."""
    if text.isascii():
        return text
    return re.sub(r"(?<=10)[⁺⁻⁰¹²³⁴-⁹]+", lambda power: "^" + power[0].translate(_RAISED), text.translate(_TYPESET))


def split_rows(text: str) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = [_plain_line(line) for line in text.split("\n")]
    sample = [line for line in lines if line.strip(_DELIMITERS + '"') and not is_comment(line)][-_SAMPLED:]
    delimiter = max(_DELIMITERS, key=lambda delimiter: _fit(sample, delimiter))
    for line, cells in _split(lines, delimiter):
        if any("\n" in cell and _holds_a_row(cell, cells, delimiter) for cell in cells):
            raise ValueError(f"line {line} ends a quoted cell that holds a row; a quotation mark may be astray")
        if (row := trimmed_row(line, cells)).cells:
            yield row


def _plain_line(line: str) -> str:
    """Without a remark at its end, and with the (1.5,-2) of C++ or Fortran as 1.5-2i.

    Such a pair beside other numbers may be a position, and (1,2) alone may be an index.
    """
    if "(" in line and len(re.findall(r"\d+", _PAIR.sub("", line))) < 2:
        is_index = "complex(" not in line and all(map(str.isdecimal, map("".join, _PAIR.findall(line))))
        line = line if is_index else _PAIR.sub(r"\1+\2i", line)
    return _REMARK.sub("", line) if " # " in line or " % " in line else line


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A and #### are cells, not comments."""
    first = re.match(r"\s*(%|#(?![#0-9A-Z])[^\s,;|]*)", line)
    return first is not None and not is_failure(first[1])


def join_parts(line: str) -> str:
    """A line whose numbers stand between spaces, with none left inside `1 + 2i`, or the `1 +2i` of padded output."""
    line = _LONE_SIGN.sub(r"\1\2", line.replace("\t", " ").strip())
    joined = _PADDED_SIGN.sub(r"\1", line)
    all_complex = all(re.search(r"[\d.][+-].*[ijIJ]|^[^\d+.-]", word) for word in joined.split())
    if all_complex:
        return joined

    def join(match: re.Match[str]) -> str:
        """Beside other real numbers `1 -2i` is two of them, unless wider gaps set the columns apart."""
        is_one = line[match.end()] == "+" or ("  " in line and "  " not in match[0])
        return match[1] if is_one else match[0]

    return _PADDED_SIGN.sub(join, line)


def _fit(lines: Sequence[str], delimiter: str) -> tuple[int, bool]:
    """How many of the lines' digits this delimiter leaves in numbers, and whether it splits them at all."""
    try:
        rows = [trimmed_row(line, cells).cells for line, cells in _split(lines, delimiter)]
    except ValueError:
        return -1, False
    read: Counter[int] = Counter()
    for cells in rows:  # spaces also cut the number off a name such as `ant 1`, so only rows of one length count there
        numbers = [cell for cell in cells if parse_number(cell) is not None]
        read[len(cells) if delimiter == " " else 0] += sum(map(str.isdigit, "".join(numbers)))
    return max(read.values(), default=0), any(len(cells) > 1 for cells in rows)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter in ", ":  # a row may end as in MATLAB's brackets
        lines = (line.rstrip("; ") if " " in line and line.count(";") == 1 else line for line in lines)
    lines = map(join_parts, lines) if delimiter == " " else lines
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from error


def _holds_a_row(cell: str, row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has as many delimiters and numbers in it as the row around it."""

    def numbers(cells: list[str]) -> int:
        return sum(parse_number(cell.strip()) is not None for cell in cells)

    inside = cell.strip().replace("\n", delimiter).split(delimiter)
    return len(inside) > len(row) and numbers(inside) >= max(numbers(row), 1)
