"""SciPy's SLSQP on the whole problem, one instance at a time: the general-purpose yardstick."""

from collections.abc import Callable

import torch

from unfolded_isac.baselines.common import one_blas_thread, stacked
from unfolded_isac.baselines.search import Search
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution

ITERATIONS = 500
MAX_VARIABLES = 4000  # SLSQP's workspace grows with their square, and is 1 GB here
MAX_JACOBIAN = 16_000_000  # variables times constraints, which take as much again


def slsqp(batch: Batch, *, restarts: int = 0, iterations: int = ITERATIONS, warm: Solution | None = None) -> Solution:
    """The best feasible design that any start leads to, or else the least infeasible.

    The starts are soft null-steering, `warm` if given, and `restarts` random ones, seeded alike for every instance.
    Each gets `iterations` in all. The result counts the iterations of all starts, and `converged` is that of the
    run whose design it holds.
    """
    for name, value in (("restarts", restarts), ("iterations", iterations)):
        if value < 0:
            raise ValueError(f"{name}: must not be negative, got {value}")
    if (count := variable_count(batch)) > MAX_VARIABLES:
        raise ValueError(f"method: slsqp takes at most {MAX_VARIABLES} variables, and this problem has {count}")
    if (limits := constraint_count(batch)) * count > MAX_JACOBIAN:
        most = f"{MAX_JACOBIAN // count} constraints on {count} variables"
        raise ValueError(f"method: slsqp takes at most {most}, and this problem's rows make {limits}")

    def from_every_start(search: Search, warm: Solution | None) -> None:
        for start in search.starts(restarts):
            search.improve(start, iterations)
        if warm is not None:
            search.improve(warm, iterations)

    return searched(batch, warm, from_every_start)


def searched(batch: Batch, warm: Solution | None, plan: Callable[[Search, Solution | None], None]) -> Solution:
    """For each instance, the best design of a `Search` that follows the `plan`, and never one worse than `warm`."""
    local, solutions = batch.to("cpu"), []
    with torch.inference_mode(), one_blas_thread():
        for index in range(len(batch)):
            own = slice(index, index + 1)
            search = Search(local[own])
            start = search.usable(warm and Solution._make(None if x is None else x[own].cpu() for x in warm))
            plan(search, start)
            if start is not None:
                search.consider(start)
            solutions.append(search.result())
    return stacked(solutions, batch.channels.device)


def variable_count(batch: Batch) -> int:
    """How many real variables an instance's design has, at most. `slsqp` refuses more than `MAX_VARIABLES`."""
    layout, users, antennas = batch.rows.layout, batch.channels.shape[1], batch.channels.shape[-1]
    each = max(layout.user_antennas, 1)
    subspace = min(antennas, users * each + layout.row_count)
    return 2 * (subspace * (users + layout.noise_beams) + users * (each - 1))


def constraint_count(batch: Batch) -> int:
    """How many constraints its rows make, at most. `slsqp` refuses more than `MAX_JACOBIAN` over the variables."""
    layout = batch.rows.layout
    return layout.size + batch.channels.shape[1] * layout.lit
