"""Rows of totals and means, which spreadsheets put under the data and which are not users."""

import re

import numpy as np

_SUMMARY = re.compile(
    r"(grand |sub-?|col(umn)? |row |overall )?"
    r"(totals?|sums?|means?|averages?|avg|median|std(ev)?|standard deviation|variance|minimum|maximum|σ|∑"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|promedio|totale|合计|总计|平均值?|合計)"
    r"\.?( values?| (of|over|all) .*| ?\(.*\))? ?:?"
)
_MAY_BE_A_NAME = ("min", "max", "all", "count")
_ROUNDING = 0.01  # of a column's spread: what a total may be off by, where the cells were rounded after it was taken
_AGREEING = 0.75  # the share of columns that must hold the total, since a few may be positions or other notes
_LAST = 3  # rows at the end that are checked: a total, a mean and one more


def names_a_summary(cell: str, expected: bool = False) -> bool:
    """Max can be a user's name, so it counts only where a summary is `expected`."""
    return _SUMMARY.fullmatch(cell.lower()) is not None or (expected and cell.lower() in _MAY_BE_A_NAME)


def computed_rows(values: np.ndarray) -> dict[int, str]:
    """The rows at either end of a table that hold a statistic of the rest, each with that statistic's name."""
    parts = np.concatenate([values.real, values.imag], 1)
    last = range(max(len(parts) - _LAST, 2), len(parts))
    found = {row: kind for row in last if (kind := _statistic(parts[row], parts[:row]))}
    if found:
        return found | {row: kind for row in last if (kind := _statistic(parts[row], parts[: min(found)]))}
    return {0: kind} if len(parts) > 2 and (kind := _statistic(parts[0], parts[1:])) else {}


def _statistic(row: np.ndarray, others: np.ndarray) -> str:
    with np.errstate(all="ignore"):
        slack = _ROUNDING * others.std(0)
        varying = np.isfinite(slack + row) & (slack > 0)
        row, others, slack = row[varying], others[:, varying], slack[varying]

        def agrees(candidates: np.ndarray) -> bool:
            return bool(((abs(candidates - row) <= slack).mean(-1) >= _AGREEING).any())

        if len(row) < 2 or agrees(others) or agrees(0 * row):  # a repeated or a silent user
            return ""
        return "sum" if agrees(others.sum(0)) else "mean" if agrees(others.mean(0)) else ""
