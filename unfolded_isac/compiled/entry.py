"""The function that Numba compiles and keeps on disk: for each precision, with and without the search of cells."""

import gc
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import event

from unfolded_isac.algorithm.finish import CELL_PASSES
from unfolded_isac.algorithm.preconditioned import Variant
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.compiled.arena import complexes, in_double, mark, open_arena, release
from unfolded_isac.compiled.cache import KernelCache, source_digest
from unfolded_isac.compiled.dense import scalars
from unfolded_isac.compiled.lanes import WIDTH, any_lane, convert, where
from unfolded_isac.compiled.linking import OPTIONS, kernel
from unfolded_isac.compiled.mirror.batch import FIELDS, Arrays, Flags, Span, gather, gather_complex
from unfolded_isac.compiled.mirror.finish import finish
from unfolded_isac.compiled.mirror.loads import observe, observe_worst
from unfolded_isac.compiled.mirror.metrics import FEASIBLE, FIRST_MARGIN, judge
from unfolded_isac.compiled.mirror.powers import tabulate
from unfolded_isac.compiled.mirror.priced import before_opening
from unfolded_isac.compiled.mirror.refine import refine
from unfolded_isac.compiled.mirror.schedule import Schedule
from unfolded_isac.compiled.mirror.subspace import coordinates, expand, reduce
from unfolded_isac.compiled.mirror.unrolled import begin, precondition, unroll
from unfolded_isac.compiled.tables import Table, block, get_lane

LAYERS_RUN, CONVERGED = -2, -1  # the last rows of `overall`, after the margins
_FIRST_CALLS = threading.Lock()


def _run(
    problem: tuple[Any, ...],
    structure: tuple[Any, ...],
    cells: np.ndarray | None,
    network: tuple[Any, ...],
    matched_filter: bool,
    effort: tuple[int, float, float],
    warm: np.ndarray,
    results: tuple[np.ndarray, ...],
    memory: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Solve the instances from `first` to `stop`. Its arguments are plain tuples, which Numba unpacks sooner.

    `warm` is a design [B,C,N] to refine in place of the network's, or empty. `cells` are the rows' kinds again, or None
    where no row has a cell.
    """
    channels, fields, table, given, positions = problem
    kinds, pairs, reads, lit, pooled, rate_floors, channel_error, uncapped = structure
    weights, hidden, layers, preconditioned, shared, exposure_rate, fairness_reserve = network
    arrays = Arrays(
        channels, fields, table, given, positions, kinds, lit, pooled, Flags(rate_floors, channel_error, uncapped)
    )
    arena, slots = open_arena(memory, weights), len(results[3]) - FIRST_MARGIN - 2
    empty, wide, before = mark(arena), in_double(arena), 0 if len(warm) else layers
    for at in range(first, stop, WIDTH):
        span = (at, min(WIDTH, stop - at))
        tile = gather(wide, arrays, span)
        scene, mirrors = reduce(arena, tile)
        state, loads = before_opening(arena, scene)
        place, extra = mark(arena), convert(0, arena)
        converged = missed = extra < 1
        if len(warm):
            design = complexes(arena, warm.shape[1], warm.shape[2])
            for c in range(design.rows):
                gather_complex(block(design, c, 1, 0, design.columns), warm[:, c], span)
            coordinates(mirrors, tile.total_power, design, state.sent)
        else:
            schedule = Schedule(scalars(weights), hidden, span[1] == 1)
            for_users, for_rows = begin(arena, scene, pairs, state, loads, schedule, matched_filter, layers)
            if preconditioned:
                variant = Variant(shared, exposure_rate, fairness_reserve)
                precondition(arena, scene, reads, state, loads, for_users, for_rows, variant)
            else:
                unroll(arena, scene, state, for_users, for_rows)
        release(arena, place)
        if effort[0]:
            extra, converged = refine(arena, tile, cells, scene, mirrors, reads, state, loads, Effort(*effort))
        observe(scene, state.sent, loads)
        for passes_left in range(0 if cells is None else CELL_PASSES, -1, -1):
            release(arena, place)
            finish(arena, scene, loads, state.sent, missed)
            design = expand(arena, mirrors, tile.total_power, state.sent)
            powers = tabulate(wide, tile, cells, design)
            each, whole = judge(wide, tile, kinds, slots, powers)
            missed = whole[FEASIBLE] < 1
            if cells is None or not passes_left or not any_lane(missed):
                _scatter(design, each, whole, convert(extra + before, wide), converged, results, span)
                break
            observe(scene, state.sent, loads)
            observe_worst(scene, powers, loads)
        release(arena, empty)


@kernel
def _scatter(design: Table, each: Table, whole: Table, layers: Any, converged: Any, results: Any, span: Span) -> None:
    beams, noise, per_user, overall = results
    first, count = span
    for lane in range(count):
        for n in range(design.columns):
            noise[first + lane, n] = get_lane(design, each.rows, n, lane)
            for k in range(each.rows):
                beams[first + lane, n, k] = get_lane(design, k, n, lane)
        for metric in range(each.columns):
            for k in range(each.rows):
                per_user[metric, first + lane, k] = get_lane(each, k, metric, lane)
        for metric in range(whole.rows):
            overall[metric, first + lane] = get_lane(whole, metric, 0, lane)
    whole[0], whole[1] = layers, where(converged, convert(1, whole), 0)
    for lane in range(count):
        overall[LAYERS_RUN, first + lane] = get_lane(whole, 0, 0, lane)
        overall[CONVERGED, first + lane] = get_lane(whole, 1, 0, lane)


def entry(bits: int, sampled: bool) -> Callable[..., None]:
    """The compiled `_run`. It trusts its arguments to be C-contiguous, of its types, and of matching shapes."""
    with _FIRST_CALLS:  # threads that ask together wait for one compilation
        return _compiled(bits, sampled)


@cache
def _compiled(bits: int, sampled: bool) -> Callable[..., None]:
    digest = source_digest(__name__)
    # Symbols are named after the function, and those of kernels from several processes must not clash in this one.
    function = FunctionType(_run.__code__, _run.__globals__)
    function.__qualname__ = f"kernel{bits}{'_cells' * sampled}_{digest[:12]}"
    dispatcher = njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles
        dispatcher._cache = KernelCache(function, digest)
    subject = f"complex{2 * bits} channels{' with sectors or masks' * sampled}"
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and each collection would walk all of PyTorch's too
    try:
        with event.install_listener("numba:compile", _Notice(subject)):
            return dispatcher.compile(_signature(bits, sampled))
    finally:
        if collecting:
            gc.enable()


def _signature(bits: int, sampled: bool) -> tuple[Any, ...]:
    real, complex_ = getattr(types, f"float{bits}"), getattr(types, f"complex{2 * bits}")
    double, flag, whole = types.float64, types.boolean, types.int64
    fields, indices = types.UniTuple(double[:, ::1], len(FIELDS)), whole[:, ::1]
    return (
        types.Tuple([complex_[:, :, ::1], fields, double[:, :, ::1], types.complex128[:, :, ::1], double[:, :, ::1]]),
        types.Tuple([indices, indices, indices, whole, flag, flag, flag, flag]),
        indices if sampled else types.none,
        types.Tuple([real[::1], whole, whole, flag, flag, double, double]),
        flag,
        types.Tuple([whole, double, double]),
        complex_[:, :, ::1],
        types.Tuple([complex_[:, :, ::1], complex_[:, ::1], double[:, :, ::1], double[:, ::1]]),
        types.uint8[::1],
        whole,
        whole,
    )


class _Notice(event.Listener):
    """Says once why the first call is slow."""

    def __init__(self, subject: str) -> None:
        self.subject, self.told = subject, False

    def on_start(self, _: event.Event) -> None:
        if not self.told:
            self.told = True
            message = "Compiling the kernel for %s. This takes about half a minute, once; backend='torch' does without."
            logging.getLogger("unfolded_isac").warning(message, self.subject)

    def on_end(self, _: event.Event) -> None:
        pass
