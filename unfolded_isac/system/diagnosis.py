"""The verdict on a design: the constraints that it fails, and the causes that lie in the problem itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry.steering import has_depth
from unfolded_isac.system.instance import detached, one_problem
from unfolded_isac.system.metrics import TOLERANCE
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.proofs.causes import Cause, of_failure, of_lost_rate
from unfolded_isac.system.proofs.reach import ruled_out
from unfolded_isac.system.rows import AZIMUTH, BOUND

_FAILURES = {
    "leakage": "a target or an eavesdropper overhears {:.2%} more than max_leakage_bits",
    "user_power": "a beam is {:.2%} over its power limit",
    "total_power": "the power is {:.2%} over total_power_mw",
    "sensing": "a target gets {:.2%} less than min_sensing_power_mw",
    "beamwidth": "a beam edge gets {:.2%} more than half of min_sensing_power_mw",
    "fairness": "Jain's index is {:.3g} below min_fairness",
    "null_space": "the artificial noise at a user is {:.2%} over its limit",
    "min_rate": "{user} gets {:.2%} less than min_rate_bits",
    "antenna_power": "an antenna sends {:.2%} more than antenna_power_mw",
    "sidelobe": "a sidelobe has {:.2%} more power than max_sidelobe_db allows",
}
_OTHER = "the power on one of its rows misses this limit by {:.2%}"


@dataclass(frozen=True)
class Diagnosis:
    """One instance's verdict. Print it for an account in words."""

    instance: int
    failures: dict[str, float]  # by how much each failed constraint is missed: minus its margin
    causes: tuple[Cause, ...]  # of the failures; or, where there are none, of a user's lost secrecy rate
    shortest_user: int | None = None  # who is furthest below its rate floor, if anyone is

    @property
    def status(self) -> str:
        """One of "feasible", "proved impossible" and "none found"."""
        if not self.failures:
            return "feasible"
        return "proved impossible" if any(cause.proved for cause in self.causes) else "none found"

    def __str__(self) -> str:
        headline = {
            "feasible": "feasible. The design meets every constraint.",
            "proved impossible": "proved impossible. No design can meet these limits. This one fails:",
            "none found": "none found. A feasible design may still exist. This one fails:",
        }[self.status]
        lines = [f"Instance {self.instance}: {headline}"]
        user = "a user" if self.shortest_user is None else f"user {self.shortest_user}"
        for name, amount in self.failures.items():
            lines.append(f"  {name}: {_FAILURES.get(name, _OTHER).format(amount, user=user)}")
        for cause in self.causes:
            lines.append(str(cause) if self.failures else f"But {cause.finding}.\n  To change: {cause.remedy}.")
        if self.status == "none found":
            lines.append("For a wider search, use method='slsqp' with restarts.")
        return "\n".join(lines)


def proved_impossible(batch: Batch) -> Tensor:
    """Whether a certificate shows that no design is feasible, [B]. False promises nothing."""
    return ruled_out(_with_own_masks(detached(batch))).to(batch.channels.device)


def _with_own_masks(batch: Batch) -> Batch:
    """Where one array of a batch is masked all round, so are all. One in the y–z plane has no mask behind it."""
    layout, table, _, positions = batch.rows
    masks = torch.from_numpy(layout.of_rows("name").astype(str) == "sidelobe")
    if not masks.any():
        return batch
    flat = torch.from_numpy(~has_depth(positions.numpy()))[:, None]
    table = table.clone()
    table[..., BOUND].masked_fill_(masks & flat & (table[..., AZIMUTH].abs() > 90), torch.inf)
    return replace(batch, rows=batch.rows._replace(table=table))


def diagnose(problem: Problem, margins: Mapping[str, Any], instance: int = 0, rate: Any = None) -> Diagnosis:
    """Explain one instance of a design that has these `margins`. The users' `rate` tells who misses a floor."""
    one = one_problem(problem, instance)
    own = {name: (margin[instance] if problem.batched else margin).item() for name, margin in margins.items()}
    failures = {name: -margin for name, margin in own.items() if not margin >= -TOLERANCE}
    causes = of_failure(one) if failures else of_lost_rate(one)
    shortest = None
    if "min_rate" in failures and rate is not None:
        rates, floors = np.array((rate[instance] if problem.batched else rate).tolist()), one.tables["min_rate_bits"]
        shortest = int(np.divide(rates, floors[0], out=np.full_like(rates, np.inf), where=floors[0] > 0).argmin())
    return Diagnosis(int(instance) % problem.shape[0], failures, tuple(causes), shortest)
