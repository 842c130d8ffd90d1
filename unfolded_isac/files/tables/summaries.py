"""Rows of totals and means, which spreadsheets put under the data and which are not users."""

import re

import numpy as np

from unfolded_isac.system.statement.sizes import MAX_USERS

_SUMMARY = re.compile(
    r"(grand |sub-?|col(umn)? |row |overall |check)?"
    r"(totals?|sums?|means?|averages?|avg|median|std(ev|\.? dev)?|standard deviation|variance|rms|minimum|maximum|σ|∑"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|promedio|totale|合计|总计|平均值?|合計)"
    r"\.?([ _](values?|power|gain|abs|magnitude)| (of|over|all) .*| ?\(.*\))? ?:?"
)
_MAY_BE_A_NAME = ("min", "max", "all", "count")
_CHANCE = 1e-6  # that a user's channel rounds to the others' total
_ROUNDING = 0.01  # of a column's spread: what a total may be off by, where the cells were rounded after it was taken
_AGREEING = 0.75  # the share of columns that must hold the total, since a few may be positions or other notes
_LAST = 3  # rows at the end that are checked: a total, a mean and one more


def names_a_summary(cell: str, expected: bool = False) -> bool:
    """Max can be a user's name, so it counts only where a summary is `expected`."""
    return _SUMMARY.fullmatch(cell.lower()) is not None or (expected and cell.lower() in _MAY_BE_A_NAME)


def computed_rows(values: np.ndarray) -> dict[int, str]:
    """The rows that hold a statistic of their block, or at either end one of the rest, each with its name."""
    parts = np.concatenate([values.real, values.imag], 1)
    if found := _subtotals(parts):
        return found
    last = range(max(len(parts) - _LAST, 2), len(parts))
    found = {row: kind for row in last if (kind := _statistic(parts[row], parts[:row]))}
    if found:
        return found | {row: kind for row in last if (kind := _statistic(parts[row], parts[: min(found)]))}
    return {0: kind} if len(parts) > 2 and (kind := _statistic(parts[0], parts[1:])) else {}


def _subtotals(parts: np.ndarray) -> dict[int, str]:
    """The rows after each of several equal blocks, if all hold the same statistic of theirs."""
    for size in range(2, min(len(parts) // 2, MAX_USERS + 1)):
        kind, rows = _statistic(parts[size], parts[:size]), range(size, len(parts), size + 1)
        if kind and all(_statistic(parts[row], parts[row - size : row]) == kind for row in rows):
            return dict.fromkeys(rows, kind)
    return {}


def computed_column(values: np.ndarray) -> str:
    """The statistic of the others that the last column holds, if it does. Small whole numbers can do that by chance."""
    parts = np.concatenate([values.real, values.imag]).T
    is_telling = len(parts) > 2 and np.count_nonzero(parts[-1]) > 2 and (values.imag.any() or (parts % 1).any())
    return _statistic(parts[-1], parts[:-1]) if is_telling else ""


def _statistic(row: np.ndarray, others: np.ndarray) -> str:
    with np.errstate(all="ignore"):
        slack = _ROUNDING * others.std(0)
        varying = np.isfinite(slack + row) & (slack > 0)
        row, others, slack = row[varying], others[:, varying], slack[varying]

        def agrees(candidates: np.ndarray) -> bool:
            return bool(((abs(candidates - row) <= slack).mean(-1) >= _AGREEING).any())

        def rounds_to_row(total: np.ndarray) -> bool:
            """A total may be shown with fewer digits than its cells."""
            step = next((10.0**-digits for digits in range(4) if (row.round(digits) == row).all()), 0.0)
            chance = np.minimum(step / others.std(0), 1).prod()
            return bool(chance < _CHANCE and (abs(total - row) <= 0.51 * step).all())

        if len(set(row)) < 2 or agrees(others) or agrees(0 * row):  # a flat, a repeated or a silent user
            return ""
        totals = {"sum": others.sum(0), "mean": others.mean(0)}
        return next((kind for kind, total in totals.items() if agrees(total) or rounds_to_row(total)), "")
