"""What `auto` does with an instance that its layers leave infeasible: SLSQP, with its work bounded by a count.

Cheap steps first look for any feasible design. If they find one or come very close, SLSQP gets enough work to
converge. If not, the instance is likely hopeless, and SLSQP gets little. Work is counted from the programme's size and
never by the clock, so results repeat.
"""

from typing import NamedTuple

import torch

from unfolded_isac.baselines.search import Search
from unfolded_isac.baselines.slsqp import ITERATIONS, constraint_count, searched, variable_count
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution


class Allowance(NamedTuple):
    """The work for one start, in the matrix entries that its steps go through."""

    entries: int
    overhead: int  # what a step costs besides, in entries
    largest: int  # the entries of the largest step to take at all. Ctrl-C must wait for the step in progress

    def steps(self, entries_each: int, restarts: int) -> int:
        if entries_each > self.largest:
            return 0
        return min((1 + restarts) * self.entries // (entries_each + self.overhead), ITERATIONS)


# One core takes about 0.3 s for each of the first two, and 4 s for the last.
REPAIRING = Allowance(entries=8_000_000, overhead=20_000, largest=8_000_000)
SEARCHING = Allowance(entries=6_000_000, overhead=25_000, largest=3_000_000)
POLISHING = SEARCHING._replace(entries=80_000_000)
CLOSE = 5e-4  # SLSQP often closes a shortfall this small, and seldom a larger one
CLOSING_ITERATIONS = 250  # but only with about this many, so it is not tried where they are too dear
FEWEST_REPAIRS = 10  # steps, whatever they cost: a design that narrowly misses a limit needs only a few
FEWEST_ITERATIONS = 20  # with fewer, SLSQP has not learned the curvature, and is not worth starting


def last_resort(batch: Batch, warm: Solution, restarts: int = 0) -> Solution:
    """The best design that bounded work finds, and never one worse than `warm`. It takes a problem of any size.

    The starts are `warm`, soft null-steering and `restarts` random ones. Each start's work is multiplied by
    1 + `restarts` as well.
    """
    variables = variable_count(batch)
    constraints = constraint_count(batch) + 2 * batch.channels.shape[1]  # each user's budget and rate floor
    if not (repairs := REPAIRING.steps(variables * constraints, restarts)):
        none = torch.zeros(len(batch), dtype=torch.int64, device=warm.beams.device)
        return warm._replace(iterations=none, converged=none.bool())
    repairs = max(repairs, FEWEST_REPAIRS)
    entries_each = variables * (variables + constraints)  # of SLSQP's Hessian and Jacobian
    searching, polishing = (each.steps(entries_each, restarts) for each in (SEARCHING, POLISHING))

    def within_the_allowances(search: Search, warm: Solution | None) -> None:
        starts = [*([] if warm is None else [warm]), *search.starts(restarts)]
        for place, start in enumerate(starts):
            if (shortfall := search.repair(start, repairs)) < CLOSE:
                if polishing >= (CLOSING_ITERATIONS if shortfall else FEWEST_ITERATIONS):
                    search.improve(start if shortfall else search.result(), polishing, repairs)
                    del starts[place]
                break
        if searching >= FEWEST_ITERATIONS:
            for start in starts:
                search.improve(start, searching)

    return searched(batch, warm, within_the_allowances)
