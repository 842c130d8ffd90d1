"""The arrays that the kernel writes its designs into."""

from typing import Any, NamedTuple

import numpy as np

from unfolded_isac.compiled.lanes import WIDTH
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.metrics import FEASIBLE, FIRST_MARGIN, SCORE
from unfolded_isac.compiled.tables import Table, get_lane

LAYERS_RUN, SETTLED, DOUBTED, JOB = range(4)  # the notes on each lane, besides its figures


class Results(NamedTuple):
    beams: np.ndarray  # [B,N,K]
    noise: np.ndarray  # [B,N,D]
    combiners: np.ndarray  # [B,K,R]
    per_user: np.ndarray  # [4,B,K], as `judge` gives them
    overall: np.ndarray  # [·,B], as `judge` gives them
    layers: np.ndarray  # [B] whole numbers. These four have the design's own types, since a cast takes Python long
    feasible: np.ndarray  # [B], like the two below
    converged: np.ndarray
    doubted: np.ndarray


@kernel
def scatter(
    results: Results, instances: Any, design: Table, chosen: Table, each: Table, whole: Table, notes: Table, rival: bool
) -> None:
    """Write each lane's design and `chosen` combiners to its place among the `instances`, unless that is -1.

    With a `rival`, the place holds a design already, which stays unless this one is better. Their layers add up.
    """
    beams, noise, combiners, per_user, overall, layers, feasible, converged, doubted = results
    for lane in range(WIDTH):
        at = instances[lane]
        if at < 0:
            continue
        layers[at] = int(get_lane(notes, LAYERS_RUN, 0, lane)) + (layers[at] if rival else 0)
        if not rival or _is_better(whole, lane, overall, at):
            for n in range(design.columns):
                for d in range(noise.shape[2]):
                    noise[at, n, d] = get_lane(design, each.rows + d, n, lane)
                for k in range(each.rows):
                    beams[at, n, k] = get_lane(design, k, n, lane)
            for r in range(chosen.rows):
                for k in range(each.rows):
                    combiners[at, k, r] = get_lane(chosen, r, k, lane)
            for metric in range(each.columns):
                for k in range(each.rows):
                    per_user[metric, at, k] = get_lane(each, k, metric, lane)
            for metric in range(whole.rows):
                overall[metric, at] = get_lane(whole, metric, 0, lane)
            feasible[at] = get_lane(whole, FEASIBLE, 0, lane) > 0
            converged[at], doubted[at] = get_lane(notes, SETTLED, 0, lane) > 0, get_lane(notes, DOUBTED, 0, lane) > 0


@kernel
def _is_better(whole: Table, lane: int, overall: np.ndarray, at: int) -> bool:
    """By `system.merit.merit_of`."""
    new, old = get_lane(whole, SCORE, 0, lane), overall[SCORE, at]
    for margin in range(FIRST_MARGIN, whole.rows):
        new += (1 - get_lane(whole, FEASIBLE, 0, lane)) * min(get_lane(whole, margin, 0, lane), 0.0)
        old += (1 - overall[FEASIBLE, at]) * min(overall[margin, at], 0.0)
    return new > old
