"""The rows above a table's numbers: comments, titles and a header. A row that looks like data is none of them."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby, pairwise

from unfolded_isac.files.contents.naming import find_pairs, is_label, numbers_in, stem
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.tables.cells import could_be_name, is_failure, looks_like_data, parse_number
from unfolded_isac.files.tables.text import Row, is_comment

_UNIT = re.compile(r"[-=:]*|[(\[][^\d]*[)\]]|[kmµnMG]?(V|W|m|s|Hz|g)|dB[mi]?|deg|rad|°|%|a\.u\.|lin(ear)?")
_RULE = re.compile(
    r"[ +:|]*[-=_~\u2015\u2500-\u257f][-=_~ +:|\u2015\u2500-\u257f]*"
)  # with the signs for drawing boxes
_MEASURE = re.compile(r"[+-]?[\d.,]+ ?(°|deg(rees?)?|[kMGT]?Hz|[kcm]?m|[mµn]?s|λ)")  # no channel has such a unit
_FRACTION = re.compile(r"[+-]?\d+\.\d")
_TELLING_COLUMNS = 4  # a row that counts this far from 1 is no chance


def is_rule(row: Row, headings: Sequence[list[str]]) -> bool:
    """Whether a row above the numbers only draws a line, as under the header of a Markdown, SQL or MATLAB table."""
    if not _RULE.fullmatch(" ".join(row.cells)):
        return False
    if not could_be_missing(row):
        return True
    if not headings:
        return False
    dashes, names = (sum(map(bool, cells)) for cells in (row.cells, headings[-1]))
    if dashes > 1 and dashes == names:
        warn("Taking line %d, which holds only dashes, for a rule under the header", row.line)
    return dashes in (1, names)


def could_be_missing(row: Row) -> bool:
    """Whether each cell of a rule is also a mark for a missing number, as `-` and `--` are."""
    return all(is_failure(cell) for cell in row.cells if cell)


def is_heading(row: Row, later: Sequence[Row]) -> bool:
    """`later` holds the next rows, as far as they are known."""
    filled, following = [cell for cell in row.cells if cell], later[0].cells if later else []
    if is_comment(row.cells[0]) or all(map(_MEASURE.fullmatch, filled)):
        return True
    if _counts_the_columns(row, following) or _indexes_the_columns(row, later):
        warn("Taking line %d, which counts the columns up to %s, for a header", row.line, filled[-1])
        return True
    if all(map(could_be_name, filled)):
        if len(set(filled)) == len(filled) > 1:
            raise ValueError(f"line {row.line} could be a header or imaginary numbers; rename them, or write 0+1i")
        return False
    if _are_units(filled) and not all(map(is_failure, filled)):
        return True
    if not any(map(looks_like_data, filled)):
        if len(set(filled)) == 1 < len(filled):
            warn("Taking line %d, which says %r in each column, for a header", row.line, filled[0])
        worded = all(re.match(r"[+-]?\d", cell) for cell in filled) and any(map(_FRACTION.match, filled))  # 1.5 volts
        return not (worded and 1 < len(filled) == len(following))
    if len(filled) == 1 < len(following) and re.match(r"[^\W\d]{3,}:? |[^\W\d]\w* = ", filled[0]):  # a sentence
        return not is_failure(filled[0]) and len(re.findall(r"\d[ij]\b", filled[0])) < 2
    if looks_like_data(filled[0]) or not following:
        return False
    if is_label(row.cells[0]) and len(stem(row.cells[0])) > 1 and not is_label(following[0]):  # as in user,2.4,2.5
        return all(not cell or re.search(r"(?i)[ij]", cell) is None for cell in filled[1:])
    if is_setting := _is_setting(filled, later):
        warn("Taking line %d for a title: %r", row.line, " ".join(filled)[:40])
    return is_setting


def _is_setting(filled: list[str], later: Sequence[Row]) -> bool:
    """A short row of a word and real numbers, as `SNR,20` is, perhaps with more of its kind above the table."""
    if any(is_failure(cell) or (parse_number(cell) or 0j).imag for cell in filled):
        return False
    if 2 * len(filled) <= len(later[0].cells):
        return True
    below = next((row.cells for row in later if len(row.cells) > 2 or looks_like_data(row.cells[0])), [])
    return len(filled) == 2 < len(below) and (looks_like_data(below[0]) or not any(map(looks_like_data, below)))


def _are_units(cells: list[str]) -> bool:
    """Whether a row is one of units, with dashes for the columns that have none."""
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _counts_the_columns(row: Row, following: list[str]) -> bool:
    """Whether a row is 0, 1, 2, … as pandas writes for a header, or 1, 2, 3, …, after any word for the first column."""
    filled = [cell for cell in row.cells if cell]
    counted = filled[1:] if parse_number(filled[0]) is None and not looks_like_data(filled[0]) else filled
    if len(counted) < 2 or not all(re.fullmatch(r"[ijIJ#]?\d+|\(\d+\)|\[,?\d+\]", cell) for cell in counted):
        return False
    numbers = [numbers_in(cell)[0] for cell in counted]
    if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return False
    if not all(map(str.isdecimal, counted)):
        return counted is filled or not could_be_name(counted[0])
    if numbers[0] > 1 or not following:
        return False
    whole = [cell.lstrip("-").isdecimal() for cell in following[-len(counted) :]]
    if len(counted) < len(row.cells) == len(following) and following[0]:  # the first column must then label the rows
        is_labelled = following[0].isdecimal() or not looks_like_data(following[0])
        return is_labelled and (not all(whole) or (not row.cells[0] and following[0] == "0"))
    if numbers[0] == 1 and not any(whole) and len(numbers) < _TELLING_COLUMNS:
        raise _header_or_data(row)
    return not any(whole) if numbers[0] else not all(whole)


def _indexes_the_columns(row: Row, later: Sequence[Row]) -> bool:
    """The same where the count repeats, as in 0,1,2,0,1,2 and 0,0,1,1,2,2, or has named columns beside it."""
    places = [place for place, cell in enumerate(row.cells) if cell.isdecimal()]
    words = [cell for cell in row.cells if cell and not cell.isdecimal()]
    if len(places) + len(words[:1]) < _TELLING_COLUMNS or any(map(looks_like_data, words)):
        return False
    numbers = [int(row.cells[place]) for place in places]
    run, repeats = list(dict.fromkeys(numbers)), len(list(next(groupby(numbers))[1]))
    steps, cycle = {b - a for a, b in pairwise(run)}, [number for number in run for _ in range(repeats)]
    if len(steps) != 1 or min(steps) < 0 or numbers != cycle * (len(numbers) // len(cycle)):
        return False
    below = [[own.cells[place] for place in places] for own in later[:2] if len(own.cells) > places[-1]]
    below = below[1:] if repeats > 1 and below and all(map(str.isdecimal, below[0])) else below  # a second level
    if not below or any(cell.lstrip("-").isdecimal() for cell in below[0]):
        return False
    if run[0] > 1 or steps != {1} or len(run) < 3:
        raise _header_or_data(row)
    return True


def _header_or_data(row: Row) -> ValueError:
    return ValueError(f"line {row.line} could count the columns or be data; put # before it, or write 1.0 for 1")


def header(headings: list[list[str]], row: Row) -> list[str]:
    """The last heading with a cell for each column of the first row, without its comment mark."""
    spellings = [merged] if headings and (merged := _unmerged(headings[-1], len(row.cells))) else []
    if len(headings) > 1 and len(headings[-1]) == 1 and is_label(headings[-1][0]) and is_label(headings[-2][0]):
        spellings.append([headings[-1][0], *headings[-2][1:]])  # pandas prints the rows' name under the columns'
    for cells in reversed(headings):
        if _are_units(cells) and len(headings) > 1 and cells is headings[-1]:
            continue
        first = cells[0].lstrip("#% ")
        spellings.append([first, *cells[1:]] if first or not cells[0] else cells[1:])
        is_named = row.cells[0] in ("0", "1") or row.cells[0][:1].isalpha()
        if cells[0] == "#" and row.cells[0].isdecimal():  # not a comment mark, but the name of the first column
            spellings.append(cells)
        elif is_named and first == cells[0] and 1 < len(cells) == len(row.cells) - 1:
            spellings.append(["row", *cells])  # R gives the column of row names no cell
    fitting = [names for names in spellings if len(row.cells) <= len(names) <= row.slots]
    return next(iter(fitting or [names for names in spellings[:1] if has_remark(row, len(names))]), [])


def _unmerged(cells: list[str], width: int) -> list[str]:
    """`Real,,Imag,` as `Real 1,Real 2,Imag 1,Imag 2`, if the cells name parts or a series, over equal spans."""
    starts = [place for place, cell in enumerate(cells) if cell]
    spans = {start: stop - start for start, stop in pairwise([*starts, width]) if stop - start > 1}
    groups = [cells[start] for start in spans]
    is_series = len({*map(stem, groups)}) == 1 < len(set(groups)) and all(map(numbers_in, groups))
    if len({*spans.values()}) != 1 or not (is_series or 2 * len(find_pairs(groups)) == len(groups)):
        return []
    names = cells + [""] * (width - len(cells))
    for start, span in spans.items():
        names[start : start + span] = (f"{cells[start]} {number + 1}" for number in range(span))
    return names


def has_remark(row: Row, width: int) -> bool:
    """Whether a row has words, and only words, to the right of a table of this width."""
    return 1 < width < len(row.cells) and not any(map(looks_like_data, row.cells[width:]))


def full_names(headings: list[list[str]], names: list[str]) -> list[str]:
    """Names that repeat, each after the name of its group from the row above: `ant1 re`, `ant1 im`, `ant2 re`, …"""
    if len(set(names)) == len(names) or names not in headings[1:]:
        return names
    above = [*headings[headings.index(names, 1) - 1], *[""] * len(names)]
    groups: Iterable[str] = accumulate(above, lambda group, cell: cell or group)  # as merged cells are saved
    full = [f"{group} {name}".strip() for group, name in zip(groups, names, strict=False)]
    return full if len(set(full)) == len(full) else names
