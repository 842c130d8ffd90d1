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

from unfolded_isac.algorithm.preconditioned import Variant
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.compiled.arena import mark, open_arena, release
from unfolded_isac.compiled.cache import KernelCache, source_digest
from unfolded_isac.compiled.lanes import WIDTH
from unfolded_isac.compiled.linking import OPTIONS
from unfolded_isac.compiled.mirror.batch import FIELDS, Arrays, Flags
from unfolded_isac.compiled.mirror.recipe import Recipe, run_pool
from unfolded_isac.compiled.results import Results

_FIRST_CALLS = threading.Lock()


def _run(
    problem: tuple[Any, ...],
    structure: tuple[Any, ...],
    cells: np.ndarray | None,
    network: tuple[Any, ...],
    effort: tuple[int, float, float],
    warm: np.ndarray,
    again: np.ndarray,
    results: tuple[np.ndarray, ...],
    memory: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Do the jobs from `first` to `stop`. The arguments are plain tuples, which Numba unpacks sooner.

    `cells` are the rows' kinds again, or None where no row has a cell. `Recipe` explains the others.
    """
    channels, fields, table, given, positions = problem
    kinds, pairs, reads, lit, pooled, rate_floors, channel_error, uncapped, tiles = structure
    weights, hidden, layers, matched_filter, preconditioned, shared, exposure_rate, fairness_reserve = network
    flags, variant = Flags(rate_floors, channel_error, uncapped), Variant(shared, exposure_rate, fairness_reserve)
    arrays = Arrays(channels, fields, table, given, positions, kinds, pairs, reads, lit, pooled, flags)
    recipe = Recipe(weights, hidden, layers, matched_filter, preconditioned, variant, Effort(*effort), warm, again)
    arena = open_arena(memory, weights)
    empty = mark(arena)
    for at in range(first, stop, tiles * WIDTH):
        run_pool(arena, arrays, cells, recipe, Results(*results), at, min(tiles * WIDTH, stop - at))
        release(arena, empty)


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
        types.Tuple([indices, indices, indices, whole, flag, flag, flag, flag, whole]),
        indices if sampled else types.none,
        types.Tuple([real[::1], whole, whole, flag, flag, flag, double, double]),
        types.Tuple([whole, double, double]),
        complex_[:, :, ::1],
        whole[::1],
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
