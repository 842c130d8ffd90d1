"""Warm starts on fading channels: the layers and time that they save, and whether they drift from a cold solve."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.plots.lines import line_figure
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.fading import fading
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.workbench.columns import Column, Scale, describe_columns
from unfolded_isac.workbench.estimates import mean_of
from unfolded_isac.workbench.tables import Row
from unfolded_isac.workbench.timing import timed
from unfolded_isac.workbench.trial import trial_of

_BLOCKS = 10  # of slots, each a point in the figure

describe_columns(
    doppler=Column("Doppler f_D T", "g"),
    slot=Column("Slot", "d", Scale.COUNT),
    mean_layers=Column("Layers run", "±.2f"),
    time_saved=Column("Time saved (%)", ".1f"),
    last_gain=Column("Gain in the last tenth", "±.3f", Scale.SIGNED),
)


class Track(NamedTuple):
    """One way of starting. Each array is [slots, sequences]."""

    score: np.ndarray
    layers: np.ndarray
    feasible: np.ndarray
    seconds: np.ndarray  # of the slot's whole batch
    note: str


def run(bench: Bench, slots: int, sequences: int, doppler: Sequence[float]) -> None:
    report = bench.report
    if bench.scenario.rician_factor:
        raise ValueError("scenario.rician_factor: the warm study's channels fade as Rayleigh ones, so it must be 0")
    report.heading("Warm starts")
    blocks = [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(slots), min(_BLOCKS, slots))]
    summary, curves = [], []
    for value in doppler:
        tracks = _follow(bench, bench.draw(sequences), slots, value)
        for name, track in tracks.items():
            names = {"doppler": value, "method": name}
            points = [names | {"slot": int(at.stop)} | _row(track, tracks["cold"], at) for at in blocks]
            whole = _row(track, tracks["cold"], slice(None))
            summary.append(names | whole | {"last_gain": points[-1]["gain"], "note": track.note})
            curves += points
    report.text(
        f"`auto` on {sequences} sequences of {slots:,} slots, each slot one batch. Cold starts afresh, and warm from "
        "its own design of the slot before. Gains are over cold, slot by slot, and intervals are over the sequences."
    )
    report.figure("warm", line_figure(curves, "slot", ("gain", "mean_layers"), by="doppler"))
    report.table(summary)
    report.data("warm", summary)
    report.data("warm_slots", curves)


def _follow(bench: Bench, problem: Problem, slots: int, doppler: float) -> dict[str, Track]:
    """Both ways through the same slots. An untimed slot before them compiles, and gives warm its first start."""
    cold = bench.solve(problem, "auto")
    latest = {"cold": cold, "warm": bench.solve(problem, "auto", start=cold)}
    records: dict[str, list[list[np.ndarray]]] = {name: [] for name in latest}
    sequence = fading(problem.channels, doppler, bench.generator(1))
    for slot in bench.progress(range(slots), f"Doppler {doppler:g}"):
        now = bench.place(replace(problem, channels=next(sequence)))
        for name in sorted(latest, reverse=slot % 2 == 1):  # the second call finds the channels in the cache
            start = latest["warm"] if name == "warm" else None
            design, seconds = timed(partial(bench.solve, now, "auto", start=start))
            latest[name] = design
            values = (design.score, design.iterations, design.feasible, np.full(len(design), seconds))
            records[name].append([as_array(each) for each in values])
    tracks = {}
    for name, record in records.items():
        score, layers, feasible, spent = np.stack(record, 1)
        tracks[name] = Track(score, layers, feasible, spent, "" if score.any() else trial_of(latest[name]).why_zero)
    return tracks


def _row(track: Track, cold: Track, slots: slice) -> Row:
    """Neighbouring slots are alike, so each sequence counts once in an interval."""
    seconds, sequences = track.seconds[slots, 0], track.score.shape[1]
    return {
        "score": mean_of(track.score[slots].mean(0)),
        "gain": mean_of((track.score - cold.score)[slots].mean(0)),
        "feasible": 100 * float(track.feasible[slots].mean()),
        "mean_layers": mean_of(track.layers[slots].mean(0)),
        "time_ms": 1e3 * median(seconds) / sequences,
        "time_saved": 100 * (1 - median(seconds / cold.seconds[slots, 0])),
    }
