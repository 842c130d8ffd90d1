"""How well a network does on a batch, and on the fixed validation sets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import Metrics, measure
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution
from unfolded_isac.training.objective import Objective

CHUNK_ENTRIES = 2**20  # channel entries judged at once


class Outcome(NamedTuple):
    metrics: Metrics
    terms: dict[str, Tensor]  # of the objective, [B] each


def judge(objective: Objective, batch: Batch, solution: Solution) -> Outcome:
    metrics = measure(batch, solution.beams, solution.noise)
    return Outcome(metrics, objective(batch, metrics))


@torch.no_grad()
def summarise(outcomes: Iterable[Outcome]) -> dict[str, float]:
    """Means over all instances. Margins are medians, since one far from its limit would swamp a mean."""
    tables = [_columns(outcome) for outcome in outcomes]
    columns = {name: torch.cat([table[name] for table in tables]).double() for name in tables[0]}
    return {name: float(value.median() if "margin/" in name else value.mean()) for name, value in columns.items()}


@torch.no_grad()
def validate(
    network: Network, objective: Objective, problems: Sequence[Problem], device: torch.device | str = "cpu"
) -> dict[str, float]:
    """The summary of the network's designs for `problems`. Its "secrecy_rate" is the mean of `Design.score`."""
    outcomes = []
    for problem in problems:
        count, users, antennas, _ = problem.shape
        batch, size = problem.batch(), max(CHUNK_ENTRIES // (users * antennas), 1)
        chunks = (batch[at : at + size].to(device) for at in range(0, count, size))
        outcomes += [judge(objective, chunk, network(chunk)) for chunk in chunks]
    return summarise(outcomes)


def _columns(outcome: Outcome) -> dict[str, Tensor]:
    metrics = outcome.metrics
    return {
        "secrecy_rate": metrics.score,
        "fairness": metrics.fairness,
        "feasible_share": metrics.feasible,
        **{f"objective/{name}": value for name, value in outcome.terms.items()},
        **{f"margin/{name}": value for name, value in metrics.margins.items()},
    }
