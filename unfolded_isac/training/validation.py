"""How well a network does on a batch, and on the fixed validation sets."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from unfolded_isac.network.unrolled import Network
from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution
from unfolded_isac.training.objective import Objective

CHUNK_ENTRIES = 2**20  # of the channels and the limits' rows that are judged at once
RESULTS = {"secrecy_rate": "score", "feasible_share": "feasible", "fairness": "fairness"}  # and the metric of each

Outcome = dict[str, Tensor]  # [B] for each of RESULTS, each "objective/term" and each "margin/limit"


def judge(objective: Objective, batch: Batch, solution: Solution) -> Outcome:
    metrics = measure(batch, solution.beams, solution.noise, solution.combiners)
    return {
        **{name: getattr(metrics, field) for name, field in RESULTS.items()},
        **{f"objective/{name}": value for name, value in objective(batch, metrics).items()},
        **{f"margin/{name}": value for name, value in metrics.margins.items()},
    }


def summarise(outcomes: Iterable[Outcome]) -> dict[str, float]:
    """Means over all instances. A margin, whose outliers would swamp a mean, is the median of those that have it."""
    parts = defaultdict(list)
    for outcome in outcomes:
        for name, values in outcome.items():
            parts[name].append(values)
    columns = {name: torch.cat(values).cpu().double() for name, values in parts.items()}
    return {name: float(x.median() if name.startswith("margin/") else x.mean()) for name, x in columns.items()}


@torch.no_grad()
@full_precision()
def validate(
    network: Network,
    objective: Objective,
    problems: Sequence[Problem],
    device: torch.device | str = "cpu",
    start: str = "regularised",
) -> dict[str, float]:
    """The summary of the network's designs for `problems`. Its "secrecy_rate" is the mean of `Design.score`."""
    outcomes = []
    for problem in problems:
        count, users, antennas, _ = problem.shape
        layout = problem.layout
        rows = users * max(layout.user_antennas, 1) + sum(block.size * block.width for block in layout.blocks)
        size = max(CHUNK_ENTRIES // (rows * antennas), 1)
        for first in range(0, count, size):
            batch = problem.select(slice(first, first + size)).batch().to(device)
            outcomes.append(_as_solved(network, objective, batch, start))
    return summarise(outcomes)


def _as_solved(network: Network, objective: Objective, batch: Batch, start: str) -> Outcome:
    """The outcome of the design that `solve` gives, which may be the network's fallback."""
    last = judge(objective, batch, network(batch, start))
    if not network.fallback or last["feasible_share"].all():
        return last
    first = judge(objective, batch, network(batch, start, layers=0))
    falls_back = first["feasible_share"] & ~last["feasible_share"]
    return {name: first[name].where(falls_back, values) for name, values in last.items()}
