"""The order in which designs are preferred, whether they are feasible or not."""

from typing import Any

from unfolded_isac.system.design import Design
from unfolded_isac.system.metrics import Metrics


def merit_of(judged: Design | Metrics) -> Any:
    """The score of a feasible design, or minus the summed shortfall of an infeasible one's margins, [B]."""
    shortfall = sum(margin.clip(max=0) for margin in judged.margins.values())
    return judged.score + ~judged.feasible * shortfall  # the score is 0 where the design is infeasible
