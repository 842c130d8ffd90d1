"""The function that Numba compiles, for each kind of layer and each precision, and keeps on disk."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import event

from unfolded_isac.compiled.arena import in_double, mark, open_arena, release
from unfolded_isac.compiled.dense import scalars
from unfolded_isac.compiled.lanes import OPTIONS, WIDTH, kernel
from unfolded_isac.compiled.mirror.batch import Span, gather
from unfolded_isac.compiled.mirror.finish import finish
from unfolded_isac.compiled.mirror.metrics import FEASIBLE, measure
from unfolded_isac.compiled.mirror.priced import before_opening
from unfolded_isac.compiled.mirror.schedule import Schedule
from unfolded_isac.compiled.mirror.subspace import expand, reduce
from unfolded_isac.compiled.mirror.unrolled import begin, precondition, unroll
from unfolded_isac.compiled.tables import Table, get_lane

Arrays = tuple[np.ndarray, ...]


@cache
def entry(layer: str, bits: int) -> Callable[..., None]:
    """The compiled `run`. It trusts its arguments to be C-contiguous, of its types, and of matching shapes."""
    preconditioned = layer == "preconditioned"

    def run(
        channels: np.ndarray,
        tables: Arrays,
        pooled: bool,
        spacing: float,
        weights: np.ndarray,
        hidden: int,
        layers: int,
        matched_filter: bool,
        results: Arrays,
        memory: np.ndarray,
        first: int,
        stop: int,
    ) -> None:
        arena = open_arena(memory, weights)
        empty = mark(arena)
        for at in range(first, stop, WIDTH):
            span = (at, min(WIDTH, stop - at))
            tile = gather(in_double(arena), channels, tables, pooled, spacing, span)
            scene, mirrors = reduce(arena, tile)
            state, loads = before_opening(arena, scene)
            place = mark(arena)
            schedule = Schedule(scalars(weights), hidden, span[1] == 1)
            for_users, for_edges = begin(arena, scene, state, loads, schedule, matched_filter, layers)
            if preconditioned:
                precondition(arena, scene, state, loads, for_users, for_edges)
            else:
                unroll(arena, scene, state, for_users, for_edges)
            release(arena, place)
            finish(arena, scene, state.sent, loads)
            release(arena, place)
            design = expand(arena, mirrors, tile.total_power, state.sent)
            each, whole = measure(in_double(arena), tile, design)
            _scatter(design, each, whole, results, span)
            release(arena, empty)

    # The name is that of the cache file. Numba would not notice a change in any module but this one.
    run.__qualname__ = f"{layer}{bits}_{_digest()}"
    dispatcher = njit(nogil=True, **OPTIONS)(run)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles
        dispatcher.enable_caching()
    with event.install_listener("numba:compile", _Notice(f"the {layer} network for complex{2 * bits} channels")):
        return dispatcher.compile(_signature(bits))


@kernel
def _scatter(design: Table, each: Table, whole: Table, results: Arrays, span: Span) -> None:
    beams, noise, per_user, overall, feasible = results
    first, count = span
    for lane in range(count):
        for n in range(design.columns):
            noise[first + lane, n] = get_lane(design, each.rows, n, lane)
            for k in range(each.rows):
                beams[first + lane, n, k] = get_lane(design, k, n, lane)
        for metric in range(each.columns):
            for k in range(each.rows):
                per_user[metric, first + lane, k] = get_lane(each, k, metric, lane)
        for metric in range(FEASIBLE):
            overall[metric, first + lane] = get_lane(whole, metric, 0, lane)
        feasible[first + lane] = get_lane(whole, FEASIBLE, 0, lane) > 0


def _signature(bits: int) -> tuple[Any, ...]:
    real, complex_ = getattr(types, f"float{bits}"), getattr(types, f"complex{2 * bits}")
    double, flag, whole = types.float64, types.boolean, types.int64
    problem = complex_[:, :, ::1], types.UniTuple(double[:, ::1], 11), flag, double
    results = types.Tuple([complex_[:, :, ::1], complex_[:, ::1], double[:, :, ::1], double[:, ::1], flag[::1]])
    return *problem, real[::1], whole, whole, flag, results, types.uint8[::1], whole, whole


def _digest() -> str:
    """Of the kernel's source, and of the modules that it takes constants from."""
    package = Path(__file__).parents[1]
    folders = ("compiled", "algorithm", "network", "system")
    sources = [path.read_bytes() for folder in folders for path in sorted((package / folder).rglob("*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


class _Notice(event.Listener):
    """Says once why the first call is slow."""

    def __init__(self, subject: str) -> None:
        self.subject, self.told = subject, False

    def on_start(self, _: event.Event) -> None:
        if not self.told:
            self.told = True
            message = "Compiling %s. This takes about 20 seconds, once; backend='torch' does without."
            logging.getLogger("unfolded_isac").warning(message, self.subject)

    def on_end(self, _: event.Event) -> None:
        pass
