"""Text pasted from the window of MATLAB or Octave, and matrices in the brackets of MATLAB or Python."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from unfolded_isac.files.cells import looks_like_data, parse_number
from unfolded_isac.files.naming import numbers_in
from unfolded_isac.files.text import is_comment, join_parts
from unfolded_isac.files.variables import Variable

_NAME = re.compile(r"^ *(?P<name>[A-Za-z][\w.{}]*)(?:\(:, ?:(?P<page>(?:, ?\d+)+)\))? *= *$", re.MULTILINE)
_FACTOR = re.compile(r"^[ \t]*(?P<factor>\d[\d.]*(?:[eE][+-]?\d+)?) *\*[ \t]*$", re.MULTILINE)
_COLUMNS = re.compile(r"^[ \t]*Columns? (?P<first>\d+)(?: (?:through|and|to) (?P<last>\d+))?:?[ \t]*$", re.MULTILINE)
_BRACKETED = re.compile(
    r"\s*(?:[\w.]+ *=\s*)?(?:(?:np\.|torch\.)?(?:array|tensor)\()?(?P<body>\[[^=]*\])(?:,[^\]]*)?\)?;?\s*"
)


@dataclass
class _Page:
    """One matrix of a display, in the blocks of columns that fitted the window."""

    name: str
    factor: float = 1.0
    blocks: list[list[list[complex]]] = field(default_factory=lambda: [[]])
    widths: list[int] = field(default_factory=lambda: [0])  # as each block's heading gives it, or 0

    def matrix(self) -> np.ndarray:
        blocks = [(block, width) for block, width in zip(self.blocks, self.widths, strict=True) if block or width]
        for block, width in blocks:
            if not block or len(block) != len(blocks[0][0]) or {len(row) for row in block} != {width or len(block[0])}:
                raise ValueError(f"the rows or the blocks of columns of {self.name} are uneven; paste all of it again")
        return self.factor * np.hstack([block for block, _ in blocks])


def matrix_name(text: str) -> str:
    """The H of text that begins with `H =`."""
    match = re.match(r"(?:\s*>>.*\n)?\s*([A-Za-z]\w*) *= *[\[\n]", text)
    return match[1] if match else ""


def is_display(text: str) -> bool:
    """Whether the text has what only MATLAB's window writes: a common factor, blocks, pages or several variables."""
    names = _NAME.findall(text)
    return bool(_FACTOR.search(text) or _COLUMNS.search(text) or len(names) > 1 or any(page for _, page in names))


def matlab_display(text: str) -> Iterator[Variable]:
    arrays: dict[str, dict[tuple[int, ...], _Page]] = defaultdict(dict)
    page = arrays["ans"][()] = _Page("ans")
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if match := _NAME.fullmatch(line):
            pages, index = arrays[match["name"]], numbers_in(match["page"] or "")
            if index in pages and any(pages[index].blocks):
                raise ValueError(f"line {number}: {match['name']} is shown twice; keep one")
            page = pages[index] = _Page(line.rstrip("= "))
        elif match := _FACTOR.fullmatch(line):
            if any(page.blocks) and page.factor != float(match["factor"]):
                raise ValueError(f"line {number}: the common factor changes within {page.name}")
            page.factor = float(match["factor"])
        elif match := _COLUMNS.fullmatch(line):
            shown = sum(len(block[0]) for block in page.blocks if block)
            if int(match["first"]) != shown + 1:
                raise ValueError(
                    f"line {number}: column {match['first']} follows {shown} columns; paste all of it again"
                )
            page.blocks.append([])
            page.widths.append(int(match["last"] or match["first"]) - shown)
        elif row := _row(number, line):
            page.blocks[-1].append(row)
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


def without_brackets(text: str) -> str:
    """`[1 2; 3 4]`, or a list of rows as Python prints it, with a line for each row. Other text stays as it is."""
    match = _BRACKETED.fullmatch(text)
    if not match or match["body"].count("[") != match["body"].count("]"):
        return text
    body = match["body"]
    if body.count("[") > 1:
        rows = re.findall(r"\[([^\[\]]*)\]", re.sub(r"\]\W*?\.\.\.", "] [...]", body))  # what NumPy left out is a gap
    else:
        rows = re.split(r"[;\n]", re.sub(r"\.\.\. *\n", " ", body[1:-1]))
    return "\n".join(join_parts(re.sub(r"[,\s]+", " ", row)) for row in rows)
