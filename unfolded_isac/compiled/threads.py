"""Share the kernel's jobs among threads, give each its working memory, and stop them all at an interrupt."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch

from unfolded_isac.compiled.arena import close_arena

CALL_BYTES = 1 << 25  # one call takes at most as many pools as have this much working memory: some milliseconds
KEPT_BYTES = 1 << 24  # a thread keeps its working memory between calls up to this size
BRIEF_BYTES = 1 << 22  # a pool with no more working memory than this is done within a fraction of a second
WAKE_SECONDS = 0.1  # on Windows a thread that waits without end does not hear an interrupt

Work = Callable[
    [np.ndarray, int, int], None
]  # does the jobs from the first to the last, in the memory that it is given
_local = threading.local()


def share(work: Work, jobs: int, pool_jobs: int, pool_bytes: int) -> None:
    """Do all `jobs`, on as many threads as PyTorch may use. A pool takes `pool_jobs` of them, and `pool_bytes`."""
    brief = pool_bytes <= BRIEF_BYTES
    if jobs <= pool_jobs and brief:
        work(working_memory(pool_bytes), 0, jobs)
        return
    threads, pools = torch.get_num_threads(), -(-jobs // pool_jobs)
    calls_each = 4  # so that all threads end at about the same time
    step = pool_jobs * max(min(pools // (calls_each * threads), CALL_BYTES // pool_bytes), 1)
    firsts = iter(range(0, jobs, step))  # each thread takes the next when it is free
    in_use: list[np.ndarray] = []

    def drain() -> None:
        in_use.append(memory := working_memory(pool_bytes))
        for first in firsts:
            work(memory, first, min(first + step, jobs))

    # Python hears an interrupt only on this thread, and not inside the kernel. So it takes no long calls itself.
    with ThreadPoolExecutor(threads) as executor:
        helpers = []
        try:
            helpers += [executor.submit(drain) for _ in range(min(threads, -(-jobs // step)) - brief)]
            if brief:
                drain()
            while wait(helpers, WAKE_SECONDS).not_done:
                pass
        except BaseException:
            deque(firsts, maxlen=0)
            while wait(helpers, WAKE_SECONDS / 10).not_done:
                for memory in in_use:
                    close_arena(memory)
            raise
    for helper in helpers:
        helper.result()


def working_memory(size: int) -> np.ndarray:
    """At least `size` bytes that no other thread uses."""
    memory = getattr(_local, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size, np.uint8)
        if size <= KEPT_BYTES:
            _local.memory = memory
    return memory
