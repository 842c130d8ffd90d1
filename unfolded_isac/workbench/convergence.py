"""Secrecy rate by layer or iteration and by wall time, for a network and for the reference."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_isac.algorithm import reference
from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.subspace import Scene, reduce
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.solution import Solution
from unfolded_isac.workbench.estimates import UNKNOWN, mean_of, percent_of
from unfolded_isac.workbench.tables import Row, where
from unfolded_isac.workbench.timing import timed
from unfolded_isac.workbench.trial import failure

REFERENCES = {"iterative": False, "extrapolated": True}  # whether each extrapolates
_POINTS = 60  # on a reference's curve, at most

Iterates = Callable[[Scene], Iterator[Tensor]]  # the start and then each step's design, before the finish


@torch.no_grad()
def curves(
    network: Network, batch: Batch, iterations: int, start: str = "regularised", progress: bool = False
) -> list[Row]:
    """A row for each layer of the network, and for up to `iterations` of the plain and the extrapolated reference.

    All three run in PyTorch on the same batch, each from its own start of the same kind, which is its point 0. A
    point's time is that of a run that stops there: the subspace, the start, the steps so far and one finish. Its
    `gap` is to the network's last layer, instance by instance. A curve that fails has one row, which says so.
    """
    at = sorted({0, *np.geomspace(1, max(iterations, 1), _POINTS).round().astype(int).clip(max=iterations).tolist()})
    runs: dict[str, tuple[Sequence[int], Iterates]] = {
        network.method: (range(network.layers + 1), partial(network.iterates, start=start))
    }
    for method, extrapolate in REFERENCES.items():
        runs[method] = at, partial(_reference_iterates, start=start, extrapolate=extrapolate)

    rows: list[Row] = []
    level = np.full(len(batch), np.nan)
    for method, (steps, iterates) in runs.items():
        names = {"start": start, "method": method}
        stops = tqdm(steps, desc=f"Convergence of {method}", leave=False, disable=not progress)
        try:
            deque(_stopped(batch, iterates, [1]))  # so that no curve pays for a first call
            points = [
                (step, seconds, _judged(batch, design)) for step, design, seconds in _stopped(batch, iterates, stops)
            ]
        except Exception as error:
            unknown = dict.fromkeys(("secrecy", "gap", "feasible"), UNKNOWN)
            rows.append(names | {"iteration": 0, "time_ms": np.nan} | unknown | failure(error))
            continue
        level = points[-1][2][0] if method == network.method else level
        rows += [
            names
            | {"iteration": step, "time_ms": 1e3 * seconds / len(batch)}
            | {"secrecy": mean_of(score), "gap": mean_of(score - level), "feasible": percent_of(feasible)}
            for step, seconds, (score, feasible) in points
        ]
    return rows


def _judged(batch: Batch, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    metrics = measure(batch, solution.beams, solution.noise)
    return metrics.score.numpy(force=True), metrics.feasible.numpy(force=True)


def _reference_iterates(scene: Scene, start: str, extrapolate: bool) -> Iterator[Tensor]:
    for state in reference.progress(scene, reference.feasible_start(scene, start), extrapolate):
        yield state.sent


def _stopped(batch: Batch, iterates: Iterates, stops: Iterable[int]) -> Iterator[tuple[int, Solution, float]]:
    """Each stop, its finished design, and the seconds up to it with one finish. A run that has ended stays put."""
    (scene, basis), elapsed = timed(partial(reduce, batch))
    run, done = iterates(scene), -1
    latest: deque[Tensor] = deque(maxlen=1)
    finish_seconds = None  # the finish does a fixed amount of work, so one figure serves every stop
    for stop in stops:
        elapsed += timed(partial(latest.extend, islice(run, stop - done)))[1]
        done = stop
        solution, seconds = timed(lambda: finished(batch, scene, basis, latest[0]))
        finish_seconds = finish_seconds or seconds
        yield stop, solution, elapsed + finish_seconds


def first_reaching(curve: Sequence[Row], level: float) -> Row | None:
    """The first point of a curve whose mean secrecy rate is at least `level`."""
    return next((point for point in curve if point["secrecy"].mean >= level), None)


def verdict(rows: Sequence[Row]) -> str:
    """How many iterations each reference needs to match the network, in words."""
    last = [row for row in rows if row["method"] not in REFERENCES][-1]
    if failed := [row["method"] for row in rows if row.get("failed")]:
        return f"There is no curve for {' or '.join(failed)}, which failed."
    level = last["secrecy"].mean
    start = last["start"].replace("_", "-")
    if not any(row["secrecy"].mean for row in rows):
        return f"From the {start} start every curve stays at 0, so there is nothing to compare."
    lines = [f"From the {start} start, `{last['method']}` reaches {level:.2f} bit/s/Hz in {last['iteration']} layers."]
    for method in REFERENCES:
        curve = where(rows, method=method)
        if match := first_reaching(curve, level):
            when = f"by iteration {match['iteration']:,}" if match["iteration"] else "at its start"
            lines.append(f"`{method}` matches it {when}, in {match['time_ms'] / last['time_ms']:.1f}× the time.")
        else:
            best = max(point["secrecy"].mean for point in curve)
            lines.append(f"`{method}` never matches it in {curve[-1]['iteration']:,} iterations: at best {best:.2f}.")
    return "\n".join(lines)
