"""The rows above a table's numbers: comments, titles and a header. A row that looks like data is none of them."""

import logging
import re

from unfolded_isac.files.cells import could_be_name, is_failure, looks_like_data, parse_number
from unfolded_isac.files.naming import is_label, numbers_in, stem
from unfolded_isac.files.text import Row, is_comment

log = logging.getLogger(__name__)

_UNIT = re.compile(r"[-=:]*|[(\[][^\d]*[)\]]|[kmµnMG]?(V|W|m|s|Hz|g)|dB[mi]?|deg|rad|°|%|a\.u\.|lin(ear)?")


def is_heading(row: Row, following: list[str]) -> bool:
    """`following` holds the cells of the next row."""
    filled = [cell for cell in row.cells if cell]
    if is_comment(row.cells[0]):
        return True
    if _counts_the_columns(filled, following):
        log.warning("Taking line %d, which counts the columns up to %s, for a header", row.line, filled[-1])
        return True
    if all(map(could_be_name, filled)):
        if len(set(filled)) == len(filled) > 1:
            raise ValueError(f"line {row.line} could be a header or imaginary numbers; rename them, or write 0+1i")
        return False
    if not any(map(looks_like_data, filled)):
        return True
    if _are_units(filled) and not all(map(is_failure, filled)):
        return True
    if looks_like_data(filled[0]) or not following:
        return False
    if is_label(row.cells[0]) and len(stem(row.cells[0])) > 1 and not is_label(following[0]):  # as in user,2.4,2.5
        return all(not cell or re.search(r"(?i)[ij]", cell) is None for cell in filled[1:])
    is_setting = not any(is_failure(cell) or (parse_number(cell) or 0j).imag for cell in filled)  # as in SNR,20
    return is_setting and 2 * len(filled) <= len(following)


def _are_units(cells: list[str]) -> bool:
    """Whether a row is one of units, or a rule, as either can stand under a header."""
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _counts_the_columns(filled: list[str], following: list[str]) -> bool:
    """Whether a row is 0, 1, 2, … as pandas writes for a header, or 1, 2, 3, …, after any word for the first column."""
    counted = filled[1:] if parse_number(filled[0]) is None and not looks_like_data(filled[0]) else filled
    if len(counted) < 2 or not all(re.fullmatch(r"[ijIJ]?\d+", cell) for cell in counted):
        return False
    numbers = [numbers_in(cell)[0] for cell in counted]
    whole = [cell.lstrip("-").isdecimal() for cell in following[-len(counted) :]]
    if all(map(could_be_name, counted)):
        return counted is filled and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    if numbers == list(range(len(numbers))):
        return not all(whole)
    return numbers == list(range(1, len(numbers) + 1)) and bool(whole) and not any(whole)


def header(headings: list[list[str]], row: Row) -> list[str]:
    """The last heading with a cell for each column of the first row, without its comment mark."""
    for cells in reversed(headings):
        if _are_units(cells) and len(headings) > 1 and cells is headings[-1]:
            continue
        first = cells[0].lstrip("#% ")
        spellings = [[first, *cells[1:]] if first or not cells[0] else cells[1:]]
        numbered = row.cells[0] in ("0", "1")
        if numbered and cells[0] == "#":  # not a comment mark, but the name of the first column
            spellings.append(cells)
        elif (numbered or row.cells[0][:1].isalpha()) and first == cells[0] and 1 < len(cells) == len(row.cells) - 1:
            spellings.append(["row", *cells])  # R gives the column of row names no cell
        for names in spellings:
            if len(row.cells) <= len(names) <= row.slots:
                return names
    return []
