"""Run a network's kernel on a problem: memory, threads, and the arrays of the result."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from unfolded_isac.compiled.entry import entry
from unfolded_isac.compiled.lanes import WIDTH
from unfolded_isac.compiled.mirror.metrics import FAIRNESS, FEASIBLE, SCORE
from unfolded_isac.compiled.packing import pack
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.metrics import CONSTRAINTS
from unfolded_isac.system.problem import RULES, Problem

PIECE_BYTES = 1 << 23  # a thread takes at most as many tiles at a time as have this much working memory: about 2 ms
KEPT_BYTES = 1 << 24  # a thread keeps its working memory between calls up to this size

_DEFAULT = np.empty((0, 1))
_local = threading.local()


@lru_cache(maxsize=256)
def working_bytes(network: Network, users: int, antennas: int, targets: int, bits: int) -> int:
    """An upper bound on the memory that one tile needs."""
    rows, columns = users + 3 * targets, users + 1
    size, double = min(rows, antennas), 64 // bits
    entries = 2 * (1 + double) * antennas * (rows + columns) + 16 * double * (rows + 4) ** 2
    entries += (rows + 2) * (4 * network.hidden + 6 * network.layers + 200)
    if network.layer == "preconditioned":
        limits = (users + 3) * (targets + 2)
        entries += columns * (4 * size + rows + 1) * (rows + 1) + limits * (limits + columns + 8)
    return entries * WIDTH * bits // 8


def run(
    problem: Problem,
    channels: np.ndarray,
    network: Network,
    layers: int,
    matched_filter: bool,
    advance: Callable[[int], Any] | None = None,
) -> dict[str, Any]:
    """The design's fields, for the problem's `channels` as an array [B,K,N]. `advance` counts finished instances."""
    if not (channels.flags.c_contiguous and channels.flags.aligned):
        channels = channels.copy()
    (count, users, antennas), bits, given = channels.shape, 4 * channels.itemsize, problem.tables
    kernel, weights = _prepared(network, layers, bits)
    size = working_bytes(network, users, antennas, given["target_angles_deg"].shape[1], bits)
    beams, noise = np.empty((count, antennas, users), channels.dtype), np.empty((count, antennas), channels.dtype)
    each, whole, feasible = np.empty((4, count, users)), np.empty((FEASIBLE, count)), np.empty(count, bool)
    tables = tuple([given.get(name, _DEFAULT) for name in list(RULES)[:11]])
    inputs = channels, tables, problem.power_sharing == "pooled", problem.antenna_spacing
    arguments = *inputs, weights, network.hidden, layers, matched_filter, (beams, noise, each, whole, feasible)
    if count <= WIDTH:
        kernel(*arguments, _memory(size), 0, count)
    else:
        _share(lambda first, stop: kernel(*arguments, _memory(size), first, stop), count, size, advance)
    return {
        "beams": beams,
        "artificial_noise": noise,
        "sinr": each[0],
        "rate": each[1],
        "leakage": each[2],
        "secrecy_rate": each[3],
        "fairness": whole[FAIRNESS],
        "margins": dict(zip(CONSTRAINTS, whole, strict=False)),
        "feasible": feasible,
        "score": whole[SCORE],
    }


@lru_cache(maxsize=32)
def _prepared(network: Network, layers: int, bits: int) -> tuple[Callable[..., None], np.ndarray]:
    return entry(network.layer, bits), pack(network, layers, np.float32 if bits == 32 else np.float64)


def _memory(size: int) -> np.ndarray:
    memory = getattr(_local, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size, np.uint8)
        if size <= KEPT_BYTES:
            _local.memory = memory
    return memory


def _share(work: Callable[[int, int], None], count: int, size: int, advance: Callable[[int], Any] | None) -> None:
    """Do `work` in pieces, on as many threads as PyTorch may use. Between pieces Python can hear an interrupt."""
    threads, tiles = torch.get_num_threads(), count // WIDTH
    most = max(PIECE_BYTES // size, 1)
    step = WIDTH * min(max(tiles // (4 * threads), most // 4, 1), most)  # several each, so that all end together
    firsts = iter(range(0, count, step))  # shared: each thread takes the next piece when it is free

    def drain() -> None:
        try:
            for first in firsts:
                work(first, min(first + step, count))
                if advance:
                    advance(min(step, count - first))
        finally:
            deque(firsts, maxlen=0)  # after an error or an interrupt, the other threads stop too

    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(drain) for _ in range(min(threads, count // step) - 1)]
        drain()
    for helper in helpers:
        helper.result()
