"""The function that Numba compiles and keeps on disk: once for each precision and each `Scope`."""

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
from unfolded_isac.algorithm.restarts import Doubts
from unfolded_isac.compiled.arena import mark, open_arena, release
from unfolded_isac.compiled.cache import KernelCache, source_digest
from unfolded_isac.compiled.dense import scalars
from unfolded_isac.compiled.lanes import WIDTH
from unfolded_isac.compiled.linking import OPTIONS, kernel
from unfolded_isac.compiled.mirror.batch import FIELDS, Arrays
from unfolded_isac.compiled.mirror.groups import Flags, Wide
from unfolded_isac.compiled.mirror.recipe import Recipe, run_pool
from unfolded_isac.compiled.results import Results
from unfolded_isac.compiled.structure import Scope

_FIRST_CALLS = threading.Lock()


def _run(
    problem: tuple[Any, Any, Any, Any, Any],
    more: tuple[np.ndarray, ...] | None,
    structure: tuple[Any, ...],
    cells: np.ndarray | None,
    wide: tuple[Any, ...] | None,
    network: tuple[Any, ...],
    effort: tuple[int, float, float],
    earlier: tuple[np.ndarray, ...],
    again: np.ndarray,
    results: tuple[np.ndarray, ...],
    memory: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Do the jobs from `first` to `stop`. The arguments are plain tuples, which Numba unpacks sooner.

    `cells` are the limits' kinds again, or None in the common kernel. `more` and `wide` are None but in the general
    one. `Arrays`, `Wide` and `Recipe` explain the others.
    """
    kinds, pairs, users, lit, row_count, pooled, rate_floors, channel_error, uncapped, sampled, tiles = structure
    weights, hidden, layers, matched_filter, preconditioned, variant, doubts = network
    flags = Flags(rate_floors, channel_error, uncapped, sampled, None if wide is None else unpack_wide(*wide))
    arrays = Arrays(*problem, more, kinds, pairs, users, lit, row_count, pooled, flags)
    steps = Variant(*variant), Effort(*effort), Doubts(*doubts)
    recipe = Recipe(weights, hidden, layers, matched_filter, preconditioned, *steps, earlier, again)
    arena = open_arena(memory, weights)
    empty = mark(arena)
    for at in range(first, stop, tiles * WIDTH):
        run_pool(arena, arrays, cells, recipe, Results(*results), at, min(tiles * WIDTH, stop - at))
        release(arena, empty)


@kernel
def unpack_wide(lists: tuple[np.ndarray, ...], numbers: Any, switches: Any) -> Wide:
    return Wide(scalars(lists[0]), scalars(lists[1]), scalars(lists[2]), scalars(lists[3]), *numbers, *switches)


def entry(bits: int, scope: Scope) -> Callable[..., None]:
    """The compiled `_run`. It trusts its arguments to be C-contiguous, of its types, and of matching shapes."""
    with _FIRST_CALLS:  # threads that ask together wait for one compilation
        return _compiled(bits, scope)


@cache
def _compiled(bits: int, scope: Scope) -> Callable[..., None]:
    digest = source_digest(__name__)
    # Symbols are named after the function, and those of kernels from several processes must not clash in this one.
    function = FunctionType(_run.__code__, _run.__globals__)
    function.__qualname__ = f"kernel{bits}_{scope.name}_{digest[:12]}"
    dispatcher = njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles
        dispatcher._cache = KernelCache(function, digest)
    subject = f"complex{2 * bits} channels{scope.value}"
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and each collection would walk all of PyTorch's too
    try:
        with event.install_listener("numba:compile", _Notice(subject)):
            return dispatcher.compile(_signature(bits, scope))
    finally:
        if collecting:
            gc.enable()


def _signature(bits: int, scope: Scope) -> tuple[Any, ...]:
    real, columns = getattr(types, f"float{bits}"), getattr(types, f"complex{2 * bits}")[:, :, ::1]
    double, flag, whole, exact = types.float64, types.boolean, types.int64, types.complex128[:, :, ::1]
    table, tables, indices, general = double[:, ::1], double[:, :, ::1], whole[:, ::1], scope is Scope.GENERAL

    def group(*members: Any) -> Any:
        return types.Tuple(members)

    return (
        group(columns, group(*[table] * len(FIELDS)), tables, exact, tables),
        group(table, exact, exact, exact) if general else types.none,
        group(indices, indices, whole, whole, whole, flag, flag, flag, flag, flag, whole),
        types.none if scope is Scope.COMMON else indices,
        group(group(*[whole[::1]] * 4), group(*[whole] * 4), group(*[flag] * 5)) if general else types.none,
        group(real[::1], whole, whole, flag, flag, group(flag, double, double), group(flag, flag, flag)),
        group(whole, double, double),
        group(columns, columns, table, table),
        whole[::1],
        group(columns, columns, columns, tables, table, whole[::1], *[flag[::1]] * 3),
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
            message = "Compiling the kernel for %s. This takes up to a minute, once; backend='torch' does without."
            logging.getLogger("unfolded_isac").warning(message, self.subject)

    def on_end(self, _: event.Event) -> None:
        pass
