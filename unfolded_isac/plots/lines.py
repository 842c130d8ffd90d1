"""Figures from result rows: one colour per method, units on the axes, and 95% intervals."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from unfolded_isac.plots.style import add_legend, colour, literal, panels
from unfolded_isac.workbench.columns import Scale, column, label
from unfolded_isac.workbench.estimates import Estimate
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row, distinct, where

PAIRED_NOTE = "Bands are 95% intervals of the gap to the network's last layer"
_MARKERS = {
    "preconditioned": "s",
    "preconditioned_torch": "s",
    "auto": "+",
    "iterative": "^",
    "null_steering": "v",
    "start": "x",
    "untrained": ".",
    "sdr": "D",
}
_DASHES = ("-", "--", ":", "-.")
_MOST_MARKERS = 24
_DECADES = 100  # a positive quantity that spans this factor gets a logarithmic axis


def draw_lines(panel: Axes, rows: Sequence[Row], x: str, y: str, dash: str | None = None) -> None:
    """Column `y` against column `x`: a colour and a marker for each method, and a dash for each value of `dash`.

    Where methods ran on different numbers of instances, the legend says which had fewer.
    """
    names = [value for value in distinct(rows, x) if isinstance(value, str)]
    if names:
        rows = [row | {x: names.index(row[x])} for row in rows]
    dashes: dict[Any, Any] = dict(zip(distinct(rows, dash), cycle(_DASHES))) if dash else {None: "-"}
    for method in distinct(rows, "method"):
        own = where(rows, method=method)
        marker = _MARKERS.get(method, "o") if len(own) <= _MOST_MARKERS * len(dashes) else ""
        style: dict[str, Any] = {"color": colour(method), "marker": marker, "markersize": 5, "markerfacecolor": "none"}
        panel.add_line(Line2D([], [], label=literal(_legend_entry(method, rows, x)), **style))
        for value, pattern in dashes.items():
            if line := where(own, **{dash: value}) if dash else own:
                _draw_line(panel, line, x, y, style | {"linestyle": pattern})
    for value, pattern in dashes.items() if dash else ():
        panel.add_line(
            Line2D([], [], color="#444444", linestyle=pattern, label=literal(f"{label(str(dash))}: {value}"))
        )
    panel.set(xlabel=label(x), ylabel=label(y))
    if names:
        panel.set_xticks(range(len(names)), map(literal, names))
    elif rows and any(np.isfinite(_estimates(rows, y)[0])):
        _scale(panel, rows, x, y)


def _legend_entry(method: str, rows: Sequence[Row], x: str) -> str:
    """A method's name, and what sets its line apart from the others."""
    own = where(rows, method=method)
    if all(row.get("failed", False) for row in own):
        return f"{method} (failed)"
    if any(row.get("learned_start") for row in own):
        return f"{method} (from its learned start)"
    for row in own:
        most = max((other.get("instances", 0) for other in rows if other[x] == row[x]), default=0)
        if 0 < row.get("instances", 0) < most:
            return f"{method} (on {row['instances']:,} of the {most:,} instances)"
    return method


def _draw_line(panel: Axes, rows: Sequence[Row], x: str, y: str, style: dict[str, Any]) -> None:
    """The interval is a band, or bars where a band would mislead or hide the other lines."""
    across = _estimates(rows, x)[0]
    mean, low, high = _estimates(rows, y).clip(min=-np.inf if column(y).scale is Scale.SIGNED else 0)
    panel.plot(across, mean, linewidth=1.3, **style)
    if len(rows) == 1 or isinstance(rows[0][x], Estimate) or column(y).scale is Scale.PERCENT:
        panel.vlines(across, low, high, color=style["color"], alpha=0.35)
    else:
        panel.fill_between(across, low, high, color=style["color"], alpha=0.12, linewidth=0)


def _estimates(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([row[key] if isinstance(row[key], Estimate) else [row[key]] * 3 for row in rows], float).T


def _scale(panel: Axes, rows: Sequence[Row], x: str, y: str) -> None:
    _scale_across(panel, _estimates(rows, x)[0], x)
    if column(y).scale is Scale.PERCENT:
        panel.set_ylim(-4, 104)
    elif column(y).scale is Scale.LOGARITHMIC:
        panel.set_yscale("log", nonpositive="clip")
        _label_short_span(panel.yaxis)


def _scale_across(panel: Axes, values: np.ndarray, key: str) -> None:
    scale = column(key).scale
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)  # NaN, and no warning, where every point failed
    spans_decades = scale is Scale.PLAIN and high >= _DECADES * low and not key.endswith(("_db", "_dbm", "_deg"))
    if scale is Scale.COUNT:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    if scale is Scale.STEPS:
        panel.set_xscale("symlog", linthresh=1, linscale=0.4)
        panel.set_xlim(left=-0.1)
    elif low > 0 and scale is Scale.DOUBLING:
        panel.set_xscale("log", base=2)
    elif low > 0 and (scale is Scale.LOGARITHMIC or spans_decades):
        panel.set_xscale("log")
        _label_short_span(panel.xaxis)
    else:
        return
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())


def _label_short_span(axis: Axis) -> None:
    """Powers of ten alone would leave a short logarithmic axis with one label, or none."""
    low, high = axis.get_data_interval()
    if 0 < high < 100 * low:
        subs = (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=subs) if high > 2 * low else MaxNLocator(4))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def line_figure(
    rows: Sequence[Row], x: str, ys: Sequence[str], *, by: str | None = None, dash: str | None = None, title: str = ""
) -> Figure:
    """A panel for each of `ys`. With `by`, they form a column of panels for each of its values."""
    if by is None:
        figure, axes = panels(1, len(ys))
        for panel, y in zip(axes.flat, ys, strict=True):
            draw_lines(panel, rows, x, y, dash)
    else:
        values = distinct(rows, by)
        figure, axes = panels(len(ys), len(values), sharex=True)
        for stacked, value in zip(axes.T, values, strict=True):
            stacked[0].set_title(
                literal(value) if isinstance(value, str) else f"{label(by)}: {value}", fontsize="medium"
            )
            for panel, y in zip(stacked, ys, strict=True):
                draw_lines(panel, where(rows, **{by: value}), x, y, dash)
                panel.set(xlabel=label(x) if y == ys[-1] else "", ylabel=label(y) if value == values[0] else "")
    if title:
        figure.suptitle("\n".join(map(literal, title.splitlines())), fontsize="medium")
    return add_legend(figure)


def interval_figure(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    """A panel for each of `keys`, with each row's estimate as a point and a bar."""
    figure, axes = panels(1, len(keys), sharey=True)
    for panel, key in zip(axes.flat, keys, strict=True):
        for row in reversed(rows):
            mean, low, high = row[key]
            panel.plot(
                [low, mean, high], [literal(row["method"])] * 3, "o-", markevery=[1], color=colour(row["method"])
            )
        panel.set_xlabel(label(key))
    return figure


def paired(rows: Sequence[Row]) -> list[Row]:
    """Rows with the interval of their `gap`, which leaves out the spread that all methods share."""
    aim = aim_of(rows)
    return [
        row | {aim: Estimate(*np.add(row["gap"], row[aim].mean - row["gap"].mean))}
        if np.isfinite(row["gap"].mean)
        else row
        for row in rows
    ]


def convergence_figure(rows: Sequence[Row], title: str = "") -> Figure:
    """The rows of `convergence.curves`: the score by layer or iteration and by wall time, for each start."""
    starts = distinct(rows, "start")
    figure, axes = panels(len(starts), 2, sharey=True)
    for pair, start in zip(axes, starts, strict=True):
        for panel, x in zip(pair, ("iteration", "time_ms"), strict=True):
            draw_lines(panel, paired(where(rows, start=start)), x, aim_of(rows))
            panel.set_title(f"{label(start)} start", fontsize="medium")
        pair[1].set_ylabel("")
    figure.suptitle(f"{title}\n{PAIRED_NOTE}".strip(), fontsize="medium")
    return add_legend(figure)
