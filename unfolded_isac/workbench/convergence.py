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
from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.subspace import Scene, expand, reduce
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.solution import Solution
from unfolded_isac.workbench.estimates import mean_of, percent_of
from unfolded_isac.workbench.tables import Row, where
from unfolded_isac.workbench.timing import timed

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
    `gap` is to the network's last layer, instance by instance.
    """
    at = sorted({0, *np.geomspace(1, max(iterations, 1), _POINTS).round().astype(int).clip(max=iterations).tolist()})
    runs: dict[str, tuple[Sequence[int], Iterates]] = {
        network.method: (range(network.layers + 1), partial(network.iterates, start=start))
    }
    for method, extrapolate in REFERENCES.items():
        runs[method] = at, partial(_reference_iterates, start=start, extrapolate=extrapolate)

    judge = judge_beside(network(batch, start), batch)
    reference.iterate(batch, 1, start)  # so that neither kind of curve pays for a first call
    rows = []
    for method, (steps, iterates) in runs.items():
        stops = tqdm(steps, desc=f"Convergence of {method}", leave=False, disable=not progress)
        for step, solution, seconds in _stopped(batch, iterates, stops):
            point = {"start": start, "method": method, "iteration": step, "time_ms": 1e3 * seconds / len(batch)}
            rows.append(point | judge(solution))
    return rows


def judge_beside(standard: Solution, batch: Batch) -> Callable[[Solution], Row]:
    """A function that gives a design's secrecy rate, its gap to `standard` and its feasible share."""
    level = measure(batch, standard.beams, standard.noise).score

    def judge(solution: Solution) -> Row:
        metrics = measure(batch, solution.beams, solution.noise)
        return {
            "secrecy": mean_of(metrics.score.numpy(force=True)),
            "gap": mean_of((metrics.score - level).numpy(force=True)),
            "feasible": percent_of(metrics.feasible.numpy(force=True)),
        }

    return judge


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
        solution, seconds = timed(lambda: expand(basis, finish(scene, latest[0])))
        finish_seconds = finish_seconds or seconds
        yield stop, solution, elapsed + finish_seconds


def first_reaching(curve: Sequence[Row], level: float) -> Row | None:
    """The first point of a curve whose mean secrecy rate is at least `level`."""
    return next((point for point in curve if point["secrecy"].mean >= level), None)


def verdict(rows: Sequence[Row]) -> str:
    """How many iterations each reference needs to match the network, in words."""
    last = [row for row in rows if row["method"] not in REFERENCES][-1]
    level = last["secrecy"].mean
    start = last["start"].replace("_", "-")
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
