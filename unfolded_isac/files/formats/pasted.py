"""Text pasted from the window of MATLAB or Octave, and matrices in the brackets of MATLAB or Python."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unfolded_isac.files.contents.naming import numbers_in
from unfolded_isac.files.contents.variables import Variable
from unfolded_isac.files.formats.nested import nested_variables
from unfolded_isac.files.tables.cells import looks_like_data, parse_number
from unfolded_isac.files.tables.text import is_comment, join_parts

_NAME = re.compile(
    r"^ *(?P<name>[A-Za-z][\w.{}]*|(?=\())(?:\(:, ?:(?P<page>(?:, ?\d+)+)\))? *="
    r"(?: *(?P<size>\d+×\d+)(?: (?:complex|single|double|matrix))*)? *$",  # the Live Editor adds the size
    re.MULTILINE,
)
_FACTOR = re.compile(  # the Live Editor's raised exponent is pasted as 10-5
    r"^[ \t]*(?:(?P<factor>\d[\d.]*(?:[eE][+-]?\d+)?) *\*|(?P<decimal>1\.0+e[+-]\d+) *[×x]"
    r"|10(?:\^|(?=-))(?P<power>[+-]?\d{1,3}) *[×x*]|Common scale factor is (?P<common>\d[\d.]*(?:e[+-]?\d+)?))[ \t]*$",
    re.MULTILINE,
)
_COLUMNS = re.compile(  # in the languages of MATLAB's window
    r"^[ \t]*(?P<word>(?:columns?|spalten?|colonnes?|columnas?|列) )?(?P<first>\d+)"
    r"(?: ?(?:through|and|to|bis|und|à|a|至|到|列から|~) ?(?P<last>\d+))?(?(word)| ?(?:列|번 열)):?[ \t]*$",
    re.MULTILINE | re.IGNORECASE,
)
_SCALAR = r"[+-]?\d[\d.]*(?:[eE][+-]?\d+)?"
_STATEMENT = re.compile(  # one matrix with any factor or transpose, or a setting
    rf"(?:(?P<name>[\w.]+) *=\s*)?(?:(?P<before>{_SCALAR}) *\.?\* *)?(?:(?:np\.|torch\.)?(?:array|tensor)\()?"
    r"(?P<body>\[[^=]*\])(?:,\s*\w+=[^\]\n]*?(?=\)))?\)?(?P<transpose>\.?')?"
    rf"(?: *\.?(?P<operator>[*/]) *(?P<root>sqrt\()?(?P<after>{_SCALAR})(?(root)\)))? *(?:;\s*|\n\s*|\Z)"
    rf"|\w+ *= *{_SCALAR} *(?:;\s*|\n\s*|\Z)"
)


@dataclass
class _Page:
    """One matrix of a display, in the blocks of columns that fitted the window."""

    name: str
    size: tuple[int, ...] = ()  # if the display states it
    factor: float = 1.0
    blocks: list[list[list[complex]]] = field(default_factory=lambda: [[]])
    widths: list[int] = field(default_factory=lambda: [0])  # as each block's heading gives it, or 0

    def matrix(self) -> np.ndarray:
        blocks = [(block, width) for block, width in zip(self.blocks, self.widths, strict=True) if block or width]
        for block, width in blocks:
            if not block or len(block) != len(blocks[0][0]) or {len(row) for row in block} != {width or len(block[0])}:
                raise ValueError(f"the rows or the blocks of columns of {self.name} are uneven; paste all of it again")
        matrix = self.factor * np.hstack([block for block, _ in blocks])
        if self.size not in ((), matrix.shape):
            raise ValueError(f"{self.name} is shown as {list(matrix.shape)}, a part of it; save it in a .mat file")
        return matrix


def matrix_name(text: str) -> str:
    """The H of text that begins with `H =`."""
    match = re.match(r"(?:\s*>>.*\n)?\s*([A-Za-z]\w*) *= *\n", text)
    return match[1] if match else ""


def is_display(text: str) -> bool:
    """Whether the text has what only MATLAB's window writes: a common factor, blocks, pages or several variables."""
    names = _NAME.findall(text)
    return bool(_FACTOR.search(text) or _COLUMNS.search(text) or len(names) > 1 or any(any(own[1:]) for own in names))


def matlab_display(text: str) -> Iterator[Variable]:
    arrays: dict[str, dict[tuple[int, ...], _Page]] = defaultdict(dict)
    page = arrays["ans"][()] = _Page("ans")
    interruption, adjoining = "", 0  # the second counts the rows since the last line that is not one
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line and adjoining > 1 and page.factor != 1:  # the next matrix may have no factor
            interruption = f"an empty line, {number},"
        adjoining *= bool(line)
        if match := _NAME.fullmatch(line):
            pages, index = arrays[match["name"] or "ans"], numbers_in(match["page"] or "")
            if index in pages and any(pages[index].blocks):
                raise ValueError(f"line {number}: {match['name'] or 'a page'} is shown twice; keep one")
            page = pages[index] = _Page(line.partition("=")[0].strip(), numbers_in(match["size"] or ""))
            interruption = ""
        elif match := _FACTOR.fullmatch(line):
            factor = float(f"1e{match['power']}" if match["power"] else next(filter(None, match.groups())))
            if any(page.blocks) and page.factor != factor:
                raise ValueError(f"line {number}: the common factor changes within {page.name}")
            page.factor, interruption = factor, ""
        elif match := _COLUMNS.fullmatch(line):
            shown = sum(len(block[0]) for block in page.blocks if block)
            if int(match["first"]) != shown + 1:
                raise ValueError(
                    f"line {number}: column {match['first']} follows {shown} columns; paste all of it again"
                )
            page.blocks.append([])
            page.widths.append(int(match["last"] or match["first"]) - shown)
        elif row := _row(number, line):
            if interruption and page.blocks[-1]:
                raise ValueError(f"{interruption} stands between rows of {page.name}; paste one variable with its name")
            page.blocks[-1].append(row)
            interruption, adjoining = "", adjoining + 1
        elif line and not is_comment(line):
            interruption = f"line {number}, {line[:40]!r},"
    for name, pages in arrays.items():
        if matrices := {index: page.matrix() for index, page in pages.items() if index or any(page.blocks)}:
            yield _assembled(name, matrices)


def _row(number: int, line: str) -> list[complex]:
    """The numbers of a line, or none for a prompt, a comment, or words such as `2×3 single matrix`."""
    cells = join_parts(line).split()
    if not line or is_comment(line) or not looks_like_data(cells[0]):
        if not re.match(r"[%#]|\w*(:\d+)?>|\w+ = ", line) and any(
            "." in cell[:-1] for cell in filter(looks_like_data, cells)
        ):
            raise ValueError(f"line {number}: {cells[0][:40]!r} is not a number")
        return []
    values = [parse_number(cell) for cell in cells]
    if None in values:
        raise ValueError(f"line {number}: {cells[values.index(None)][:40]!r} is not a number")
    return values  # type: ignore[return-value]


def _assembled(name: str, pages: dict[tuple[int, ...], np.ndarray]) -> Variable:
    """`H(:,:,1)`, `H(:,:,2)` and so on as one array, with MATLAB's axes."""
    grid = tuple(map(max, zip(*pages, strict=False)))
    if math.prod(grid) != len(pages) or len({(len(index), page.shape) for index, page in pages.items()}) > 1:
        raise ValueError(f"pages of {name} are missing or uneven; paste all of it again")
    array = np.stack([pages[index] for index in sorted(pages)], -1)
    array = array.reshape(array.shape[:2] + grid)
    return Variable.of(name, array if array.imag.any() else array.real)


def bracketed(text: str) -> list[Variable]:
    """The matrices of text such as `H = 1e-5 * [1 2; 3 4];`, or as Python prints them. Empty for any other text."""
    if "[" not in text:
        return []
    text = re.sub(r"(?m)^ *(>>|#).*|%.*", "", text).strip()
    matrices, end = [], 0
    while match := _STATEMENT.match(text, end):
        end = match.end()
        matrices += [(match, _nested(match["body"]))] if match["body"] else []
    if end < len(text) and re.search(r"(?m)^[\w. ]+=[^\n\[]*\[[^\]]*\n", text):
        raise ValueError("a matrix in brackets may have a factor and a transpose, but no other code; save its values")
    if end < len(text) or any(rows is None for _, rows in matrices):
        return []
    found = [(item, match) for match, rows in matrices for item in nested_variables(match["name"] or "ans", rows)]
    return [_scaled(item, match) for item, match in found if isinstance(item, Variable)]


def _nested(body: str) -> list[Any] | None:
    """Brackets as nested lists of cells, or None if other text stands between them."""

    def cells(row: str) -> list[str]:
        return join_parts(re.sub(r"[,\s]+", " ", re.sub(r",\s*,", ", ? ,", row))).split()

    if body.count("[") == 1:
        rows = re.split(r"[;\n]", re.sub(r"\.\.\. *\n", " ", body[1:-1]))
        return list(filter(None, map(cells, rows)))
    if re.search(r"\]\W*?\.\.\.", body):
        raise ValueError("the print leaves out rows, where it has ...; save the array with np.save")
    listed = re.sub(r"\[([^\[\]]*)\]", lambda row: json.dumps(cells(row[1])), body)
    try:
        lists = json.loads("[" + re.sub(r"\][\s,;]*\[", "],[", re.sub(r",\s*\]", "]", listed)) + "]")
    except json.JSONDecodeError:
        return None
    return lists[0] if len(lists) == 1 else lists


def _scaled(variable: Variable, statement: re.Match[str]) -> Variable:
    array = variable.read()
    if statement["transpose"]:
        array = array.T if statement["transpose"] == ".'" else array.T.conj()
    after = float(statement["after"] or 1) ** (0.5 if statement["root"] else 1)
    with np.errstate(all="ignore"):  # what is not finite is refused later
        array = float(statement["before"] or 1) * (array / after if statement["operator"] == "/" else array * after)
    return Variable.of(variable.name, array)
