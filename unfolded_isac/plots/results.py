"""A sweep and a convergence plot on one pair of axes, for use from Python."""

import math
import os
import warnings
from numbers import Integral

from matplotlib.axes import Axes

from unfolded_isac.algorithm.start import check_start
from unfolded_isac.methods.networks import find_network
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.plots.lines import draw_lines, paired
from unfolded_isac.plots.style import legend_below, own_axes
from unfolded_isac.system.problem import Problem, present_problem
from unfolded_isac.workbench.columns import label
from unfolded_isac.workbench.convergence import curves
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.sweeping import Sweep
from unfolded_isac.workbench.tables import distinct, notes, present

_METRICS = {"score": "score", "secrecy_rate": "raw_secrecy", "rate": "raw_rate"}  # and the column of each
_METRICS |= {name: name for name in ("feasible", "behind", "time_ms", "accuracy_margin")}
_ACROSS = {"iteration": "iteration", "time": "time_ms"}


def plot_sweep(result: Sweep, metric: str = "score", *, ax: Axes | None = None) -> Axes:
    """Each method's mean against the swept value, with its 95% interval.

    Args:
        result: From `sweep`.
        metric: "score", which is zero where a design is infeasible; "secrecy_rate" or "rate", which are not;
            "feasible"; "behind"; "time_ms", for a sweep with `timing=True`; or "accuracy_margin", for a problem with
            an `AccuracyLimit`.
        ax: Where to draw; a new figure by default.
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"result: expected what sweep returns, got {type(result).__name__}")
    _check_choice("metric", metric, list(_METRICS))
    if metric == "time_ms" and not (result.time_ms > 0).any():
        raise ValueError("metric: this sweep has no times; call sweep with timing=True")
    rows = result.rows()
    if metric == "accuracy_margin":
        if not present(rows, [metric]):
            raise ValueError("metric: accuracy_margin needs a problem with an AccuracyLimit")
        rows = [{metric: math.nan} | row for row in rows]
    if not isinstance(result.values[0], str):
        rows.sort(key=lambda row: row[result.field])
    ax = own_axes(ax)
    draw_lines(ax, rows, result.field, _METRICS[metric])
    if metric == "score" and distinct(rows, "objective") == ["max_min"]:
        ax.set_ylabel(label("max_min"))
    return legend_below(ax)


def plot_convergence(
    problem: Problem,
    method: str = "unfolded",
    *,
    ax: Axes | None = None,
    iterations: int = 300,
    against: str = "iteration",
    start: str = "regularised",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Axes:
    """The mean score after each layer of a network, and after each step of the iteration that it unrolls.

    The curves are the network, its layers untrained, `iterative`, and `iterative` with extrapolation. All run in
    PyTorch, on the channels' device. They begin at the same design, unless the network's start is learned, which the
    legend then says. Bands are 95% intervals of the gap to the network's last layer.

    Args:
        problem: One instance or a batch.
        method: The network: "unfolded", "preconditioned", or that of a layer of your own.
        ax: Where to draw; a new figure by default.
        iterations: The most for `iterative`.
        against: "iteration" or "time".
        start: As for `solve`.
        checkpoint: As for `solve`.
    """
    problem = present_problem(problem)
    check_start(start)
    _check_choice("method", method, [kind.method for kind in LAYERS.values()])
    _check_choice("against", against, list(_ACROSS))
    if not isinstance(iterations, Integral) or iterations < 0:
        raise ValueError(f"iterations: must be a whole number that is not negative, got {iterations!r}")
    rows = curves(find_network(method, checkpoint), problem.batch(), iterations, start)
    for line in notes(rows):
        warnings.warn(line, stacklevel=2)
    ax = own_axes(ax)
    draw_lines(ax, paired(rows), _ACROSS[against], aim_of(rows))
    return legend_below(ax)


def _check_choice(name: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name}: must be one of {', '.join(choices)}, got {value!r}")
