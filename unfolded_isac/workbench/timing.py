"""Wall time, true on a GPU too."""

import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def now() -> float:
    """Seconds on a steady clock, once any queued CUDA work is done."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of `work`, and the seconds that it took."""
    began = now()
    return work(), now() - began
