"""The verdict on a design: the constraints that it fails, and the causes that lie in the problem itself."""

import math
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
from unfolded_isac.system.powers import columns_of
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.proofs.causes import of_failure, of_lost_rate
from unfolded_isac.system.proofs.reach import ruled_out
from unfolded_isac.system.proofs.wording import Cause
from unfolded_isac.system.rows import AZIMUTH, BOUND
from unfolded_isac.system.solution import Solution

_HEADLINES = {
    "feasible": "feasible. The design meets every constraint.",
    "proved impossible": "proved impossible. No design can meet these limits. This one fails:",
    "none found": "none found. A feasible design may still exist. This one fails:",
}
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
    "accuracy": "the error of a target's azimuth is {:.2%} over max_angle_std_deg",
}
_OTHER = "the power on one of its rows misses this limit by {:.2%}"


@dataclass(frozen=True)
class Diagnosis:
    """One instance's verdict. Print it for an account in words.

    Attributes:
        instance: Its index in the batch.
        failures: By how much each failed constraint is missed: minus its margin.
        causes: Those of the failures; or, where there are none, of a user's lost secrecy rate.
        shortest_user: Who is furthest below its rate floor, if anyone is.
        angle_std_deg: Where an `AccuracyLimit` is missed, the accuracy that this design has for each target.
    """

    instance: int
    failures: dict[str, float]
    causes: tuple[Cause, ...]
    shortest_user: int | None = None
    angle_std_deg: tuple[float, ...] | None = None

    @property
    def status(self) -> str:
        """One of "feasible", "proved impossible" and "none found"."""
        if not self.failures:
            return "feasible"
        return "proved impossible" if any(cause.proved for cause in self.causes) else "none found"

    def __str__(self) -> str:
        lines = [f"Instance {self.instance}: {_HEADLINES[self.status]}"]
        lines += [f"  {name}: {self._failure(name)}" for name in self.failures]
        for cause in self.causes:
            lines.append(str(cause) if self.failures else f"But {cause.finding}.\n  To change: {cause.remedy}.")
        if self.status == "none found":
            lines.append("For a wider search, use method='slsqp' with restarts.")
        return "\n".join(lines)

    def _failure(self, name: str) -> str:
        user = "a user" if self.shortest_user is None else f"user {self.shortest_user}"
        words = _FAILURES.get(name, _OTHER).format(self.failures[name], user=user)
        if name != "accuracy" or self.angle_std_deg is None:
            return words
        if np.inf in self.angle_std_deg:
            return f"the azimuth of target {self.angle_std_deg.index(np.inf)} cannot be estimated from this echo"
        each = ", ".join(f"{error:.3g}° for target {target}" for target, error in enumerate(self.angle_std_deg))
        return f"{words}; the best accuracy found is {each}"


def proved_impossible(batch: Batch, most_work: float = math.inf) -> Tensor:
    """Whether a certificate shows that no design is feasible, [B]. False promises nothing.

    The search for one gives up after about `most_work` multiplications for each instance.
    """
    return ruled_out(_with_own_masks(detached(batch)), most_work).to(batch.channels.device)


def diagnose(
    problem: Problem, margins: Mapping[str, Any], instance: int = 0, rate: Any = None, solution: Solution | None = None
) -> Diagnosis:
    """Explain one instance of a design that has these `margins`.

    The users' `rate` tells who misses a floor. The design's `solution`, for that instance alone and with a batch axis,
    tells what accuracy it has.
    """
    one = one_problem(problem, instance)
    own = {name: (margin[instance] if problem.batched else margin).item() for name, margin in margins.items()}
    failures = {name: -margin for name, margin in own.items() if not margin >= -TOLERANCE}  # NaN fails too
    shortest_user = angle_std_deg = None
    if "min_rate" in failures and rate is not None:
        shortest_user = _shortest_user(one, rate[instance] if problem.batched else rate)
    if "accuracy" in failures and solution is not None:
        angle_std_deg = _angle_std_deg(one, solution)
    causes = of_failure(one) if failures else of_lost_rate(one)
    return Diagnosis(int(instance) % problem.shape[0], failures, tuple(causes), shortest_user, angle_std_deg)


def _with_own_masks(batch: Batch) -> Batch:
    """The batch without the part of a mask that lies behind a flat array.

    Where one array of a batch has depth, all are masked all round. But a flat array's own problem has no such limit.
    """
    layout, table, _, positions = batch.rows
    masks = torch.from_numpy(layout.of_rows("name").astype(str) == "sidelobe")
    if not masks.any():
        return batch
    flat = torch.from_numpy(~has_depth(positions.numpy()))[:, None]
    table = table.clone()
    table[..., BOUND].masked_fill_(masks & flat & (table[..., AZIMUTH].abs() > 90), torch.inf)
    return replace(batch, rows=batch.rows._replace(table=table))


def _shortest_user(one: Problem, rate: Any) -> int:
    rates, floors = np.array(rate.tolist()), one.tables["min_rate_bits"][0]
    return int(np.divide(rates, floors, out=np.full_like(rates, np.inf), where=floors > 0).argmin())


def _angle_std_deg(one: Problem, solution: Solution) -> tuple[float, ...]:
    echo, limit = detached(one.batch()).echo, one.accuracy_limit
    assert echo is not None
    assert limit is not None
    sent = columns_of(solution.beams, solution.noise if solution.noise_factor is None else solution.noise_factor)
    information = echo.information(sent.detach(), one.shape[3])
    at_limit = torch.tensor(limit.least_power_mw)  # the information that gives `max_angle_std_deg`
    return tuple((torch.tensor(limit.arrays["max_angle_std_deg"]) * (at_limit / information).sqrt())[0].tolist())
