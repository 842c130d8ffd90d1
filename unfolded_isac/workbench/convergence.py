"""The score by layer or iteration and by wall time: a network, its untrained layers, and the plain iteration."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_isac.algorithm import reference
from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.priced import Round
from unfolded_isac.algorithm.subspace import Scene, reduce
from unfolded_isac.network.unrolled import Network, start_of_the_iteration
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.solution import Solution
from unfolded_isac.workbench.estimates import UNKNOWN, mean_of, percent_of
from unfolded_isac.workbench.outcomes import AIMS, aim_of
from unfolded_isac.workbench.tables import Row, where
from unfolded_isac.workbench.timing import timed
from unfolded_isac.workbench.trial import failure

REFERENCES = {"iterative": False, "extrapolated": True}  # whether each extrapolates
UNTRAINED = "untrained"  # the name of the network's layers before training
_POINTS = 60  # on a reference's curve, at most

Iterates = Callable[[Scene], Iterator[Tensor]]  # the start and then each step's design, before the finish


@torch.no_grad()
def curves(
    network: Network, batch: Batch, iterations: int, start: str = "regularised", progress: bool = False
) -> list[Row]:
    """A row for each layer of the network, trained and untrained, and for up to `iterations` of each reference.

    All run in PyTorch on the same batch. They begin at the same design, which is their point 0. The one exception is
    a network whose start is learned: it begins at its own, and its rows have `learned_start`.

    A point's time is that of a run that stops there: the subspace, the start, the steps so far and one finish. Its
    `gap` is to the network's last layer, instance by instance. A curve that fails has one row, which says so.
    """
    network = deepcopy(network).to(batch.channels.device)
    common = partial(start_of_the_iteration if network.start_is_learned else network.begin, start=start)
    layers = range(network.layers + 1)
    at = sorted({0, *np.geomspace(1, max(iterations, 1), _POINTS).round().astype(int).clip(max=iterations).tolist()})
    runs: dict[str, tuple[Sequence[int], Iterates]] = {
        network.method: (layers, partial(_layers_from, partial(network.begin, start=start), network, start)),
        UNTRAINED: (layers, partial(_layers_from, common, network.with_untrained_layers(), start)),
    }
    for method, extrapolate in REFERENCES.items():
        runs[method] = at, partial(_iterations_from, common, extrapolate)

    objective = "max_min" if batch.rows.layout.max_min else "sum"
    aim = AIMS[objective]
    rows: list[Row] = []
    level = np.full(len(batch), np.nan)
    for method, (steps, iterates) in runs.items():
        names = {"start": start, "method": method}
        about = {"objective": objective, "learned_start": method == network.method and network.start_is_learned}
        stops = tqdm(steps, desc=f"Convergence of {method}", leave=False, disable=not progress)
        try:
            deque(_stopped(batch, iterates, [1]))  # so that no curve pays for a first call
            points = [
                (step, seconds, _judged(batch, design)) for step, design, seconds in _stopped(batch, iterates, stops)
            ]
        except Exception as error:
            unknown = dict.fromkeys((aim, "gap", "feasible"), UNKNOWN)
            rows.append(names | {"iteration": 0, "time_ms": np.nan} | unknown | about | failure(error))
            continue
        level = points[-1][2][0] if method == network.method else level
        rows += [
            names
            | {"iteration": step, "time_ms": 1e3 * seconds / len(batch)}
            | {aim: mean_of(score), "gap": mean_of(score - level), "feasible": percent_of(feasible)}
            | about
            for step, seconds, (score, feasible) in points
        ]
    return rows


def _judged(batch: Batch, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    metrics = measure(batch, solution.beams, solution.noise, solution.combiners)
    return metrics.score.numpy(force=True), metrics.feasible.numpy(force=True)


def _layers_from(begin: Callable[[Scene], Round], network: Network, start: str, scene: Scene) -> Iterator[Tensor]:
    yield from network.iterates_from(scene, begin(scene), start, None)


def _iterations_from(begin: Callable[[Scene], Round], extrapolate: bool, scene: Scene) -> Iterator[Tensor]:
    for state in reference.progress(scene, begin(scene).sent, extrapolate):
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


def score_at(point: Row) -> float:
    """The mean score at one point of a curve."""
    return point[aim_of([point])].mean


def first_reaching(curve: Sequence[Row], level: float) -> Row | None:
    """The first point of a curve whose mean score is at least `level`."""
    return next((point for point in curve if score_at(point) >= level), None)


def verdict(rows: Sequence[Row]) -> str:
    """What the layers reach, and how many iterations each reference needs to match the network, in words."""
    if failed := [row["method"] for row in rows if row.get("failed")]:
        return f"There is no curve for {' or '.join(failed)}, which failed."
    last = [row for row in rows if row["method"] not in (UNTRAINED, *REFERENCES)][-1]
    level, start = score_at(last), last["start"].replace("_", "-")
    if not any(map(score_at, rows)):
        return f"From the {start} start every curve stays at 0, so there is nothing to compare."
    lines = [f"From the {start} start, `{last['method']}` reaches {level:.2f} bit/s/Hz in {last['iteration']} layers."]
    if last.get("learned_start"):
        own, common = (score_at(where(rows, method=method)[0]) for method in (last["method"], "iterative"))
        lines.append(f"Its start is learned, and scores {own:.2f}. The others all begin at {common:.2f}.")
    if untrained := where(rows, method=UNTRAINED):
        lines.append(f"Untrained, the layers reach {score_at(untrained[-1]):.2f}.")
    for method in REFERENCES:
        curve = where(rows, method=method)
        if match := first_reaching(curve, level):
            when = f"by iteration {match['iteration']:,}" if match["iteration"] else "at its start"
            lines.append(f"`{method}` matches it {when}, in {match['time_ms'] / last['time_ms']:.1f}× the time.")
        else:
            best = max(map(score_at, curve))
            lines.append(f"`{method}` never matches it in {curve[-1]['iteration']:,} iterations: at best {best:.2f}.")
    return "\n".join(lines)
