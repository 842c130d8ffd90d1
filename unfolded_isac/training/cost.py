"""What a training step costs: `python -m unfolded_isac.training.cost`, with any overrides of `train.py`.

A GPU starts each operation from the host, so their number, not the batch's size, sets its time for a step.
"""

import statistics
import time
from collections import Counter
from typing import Any, NamedTuple

from lightning.pytorch import Callback
from omegaconf import DictConfig, OmegaConf
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_isac.command import run
from unfolded_isac.training.config import check
from unfolded_isac.training.data import Data
from unfolded_isac.training.launch import fit
from unfolded_isac.training.module import Learner
from unfolded_isac.training.opening import first_network
from unfolded_isac.training.state import State


class Cost(NamedTuple):
    """Medians over the steps, each from drawing the batch to Adam's update."""

    operations: int  # of PyTorch, without those that only make a view
    reads: int  # of one number by the host, each of which waits for a GPU
    seconds: float  # of the process's CPU time


class Operations(TorchDispatchMode):
    """A context that counts PyTorch's operations by name, in both passes and without views."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **kwargs or {})


class _Stopwatch(Callback):
    def __init__(self, operations: Operations) -> None:
        self.operations = operations
        self.costs: list[Cost] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.operations.counts.clear()
        self.began = time.process_time()

    def on_train_batch_end(self, *_: Any) -> None:
        counts = self.operations.counts
        self.costs.append(Cost(counts.total(), counts["_local_scalar_dense"], time.process_time() - self.began))


def step_cost(cfg: DictConfig, steps: int = 25) -> Cost:
    """The cost of the first `steps` of the run that `cfg` describes, in one process. It writes nothing."""
    check(cfg)
    brief: Any = OmegaConf.merge(cfg, {"trainer": {"steps": steps, "processes": 1, "nodes": 1}})
    operations = Operations()

    def median() -> Cost:
        state, stopwatch = State({}, ""), _Stopwatch(operations)
        fit(Learner(brief, first_network(brief, state), Data(brief), state), [stopwatch])
        return Cost._make(map(statistics.median_low, zip(*stopwatch.costs, strict=True)))

    with operations:
        counted = median()
    return counted._replace(seconds=median().seconds)  # timed apart, since counting is slow


def _print_cost(cfg: DictConfig) -> None:
    cost = step_cost(cfg)
    print(f"operations: {cost.operations:,}", f"reads: {cost.reads}", f"CPU seconds: {cost.seconds:.3f}", sep="\n")


if __name__ == "__main__":
    run("train", _print_cost, "Count the operations in a training step, and time it. It takes the keys of training.\n")
