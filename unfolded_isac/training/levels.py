"""What the plain iteration and SLSQP reach on the first validation instances: the levels that a network must pass."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from unfolded_isac.api import solve
from unfolded_isac.baselines.slsqp import variable_count
from unfolded_isac.system.problem import Problem
from unfolded_isac.training.validation import RESULTS

CHEAP_VARIABLES = 150  # twice those of Table I. Beyond, SLSQP's time for an instance grows about as their square
FEWEST = 4  # instances that still give a level worth showing


def find_levels(
    validation: Problem, most: int, start: str = "regularised", iterations: Sequence[int] = ()
) -> tuple[Problem, dict[str, dict[str, float]]]:
    """Up to `most` instances, and the mean results on all of them of each level, by its name.

    The iteration begins at the network's kind of `start`. It has one level where `solve` stops by default, and one
    after each number of `iterations`.

    A large problem gets fewer instances, so that SLSQP takes no longer. A very large one gets no level of SLSQP.
    """
    if not most:
        return validation, {}
    iterative = {"method": "iterative", "start": start}
    options: dict[str, dict[str, Any]] = {"iterative": iterative}
    options |= {f"iterative_{steps}_steps": iterative | {"iterations": steps} for steps in iterations}
    count = min(most, validation.shape[0])
    affordable = int(most * (CHEAP_VARIABLES / variable_count(validation.select([0]).batch())) ** 2)
    if affordable >= min(count, FEWEST):
        options["slsqp"], count = {"method": "slsqp"}, min(count, affordable)
    problem, levels = validation.select(slice(count)), {}
    for level, arguments in options.items():
        with suppress(ValueError):  # a method that refuses the problem has no level, and training goes on
            design = solve(problem, **arguments)
            levels[level] = {name: float(getattr(design, field).mean()) for name, field in RESULTS.items()}
    return problem, levels
