"""Brings each step's batch to the device, without making the device wait."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from unfolded_isac.system.batch import Batch
from unfolded_isac.training.data import Data


def feed(data: Data, steps: range, rank: int, device: torch.device) -> Iterator[tuple[Batch, str]]:
    """The batches of `steps` for one process, each with the start to solve it from.

    Away from the CPU, a thread draws the next batch while the current step runs. A batch depends only on its step, so
    this changes no result.
    """
    if device.type == "cpu":
        yield from (data.draw(step, rank) for step in steps)
        return

    def draw(step: int) -> tuple[Batch, str]:
        batch, start = data.draw(step, rank)
        if device.type != "cuda":
            return batch, start
        with torch.cuda.device(device):  # a new thread would otherwise open the first GPU, in every process
            return batch.pin_memory(), start

    with ThreadPoolExecutor(max_workers=1) as thread:
        ahead = thread.submit(draw, steps.start)
        for step in steps:
            batch, start = ahead.result()
            if step + 1 in steps:
                ahead = thread.submit(draw, step + 1)
            yield batch.to(device, non_blocking=True), start
