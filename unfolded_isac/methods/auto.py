"""`auto`: the network that suits the problem's shape, then stronger methods on the instances left infeasible."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.preconditioned import MAX_ENTRIES, entries
from unfolded_isac.baselines.slsqp import slsqp, variable_count
from unfolded_isac.methods.chunks import Fields, chunk_size, in_chunks, mapped, put
from unfolded_isac.methods.networks import Settings, find_network, run_network
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution

MAX_SLSQP_VARIABLES = 1000  # K = 16 with J = 4; beyond, one instance can take minutes


def first_method(problem: Problem) -> str:
    """The NQT network where the users' null space has room for every target and edge, and as many users again."""
    _, users, antennas, targets = problem.shape
    roomy = antennas >= 2 * users + 3 * targets
    return "unfolded" if roomy or entries(users, targets) > MAX_ENTRIES else "preconditioned"


def rescue(problem: Problem, fields: Fields, settings: Settings, restarts: int) -> None:
    """Pass the infeasible instances on, and keep each design that is feasible or nearer to it."""
    _, users, _, targets = problem.shape
    methods = fields.pop("method")
    if methods[0] == "unfolded" and entries(users, targets) <= MAX_ENTRIES:
        rows = _infeasible(fields)
        found = run_network(problem.select(rows), find_network("preconditioned", None), None, settings)
        methods[_keep_better(fields, rows, found)] = "preconditioned"
    if not settings.differentiable and variable_count(problem.select([0]).batch()) <= MAX_SLSQP_VARIABLES:
        for row in _not_ruled_out(problem, _infeasible(fields))[:, None]:
            warm = Solution(*(torch.as_tensor(fields[name][row]) for name in ("beams", "artificial_noise")))
            found = in_chunks(problem.select(row), partial(slsqp, restarts=restarts, warm=warm), 1, False, None)
            methods[_keep_better(fields, row, found)] = "slsqp"
    fields["method"] = methods


def _infeasible(fields: Fields) -> np.ndarray:
    return np.flatnonzero(~_array(fields["feasible"]))


def _not_ruled_out(problem: Problem, rows: np.ndarray) -> np.ndarray:
    size, kept = chunk_size(problem), [rows[:0]]
    for first in range(0, len(rows), size):
        some = rows[first : first + size]
        with torch.no_grad():
            kept.append(some[~_array(proved_impossible(problem.select(some).batch()))])
    return np.concatenate(kept)


def _keep_better(fields: Fields, rows: np.ndarray, found: Fields) -> np.ndarray:
    """Take from `found` what improves on those `rows` of `fields`. Returns the rows that changed."""

    def shortfall(design: Fields, at: np.ndarray | slice) -> np.ndarray:
        return -np.stack([_array(margin[at]) for margin in design["margins"].values()]).clip(max=0).sum(0)

    better = np.flatnonzero(_array(found["feasible"]) | (shortfall(found, slice(None)) < shortfall(fields, rows)))
    if isinstance(fields["beams"], Tensor) and fields["beams"].requires_grad:
        fields.update(mapped(torch.clone, fields))  # the backward pass still needs the originals
    put(fields, rows[better], mapped(lambda value: value[better], found))
    return rows[better]


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else values
