"""`auto`: the network that suits the problem's shape, then stronger methods on the instances left infeasible."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.preconditioned import MAX_ENTRIES, entries
from unfolded_isac.baselines.slsqp import slsqp, variable_count
from unfolded_isac.methods.chunks import Advance, Fields, chunk_size, in_chunks, labelled, mapped, put
from unfolded_isac.methods.networks import Settings, find_network, run_network
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution

MILD_FAIRNESS = 0.6  # above this floor the NQT network loses over 1% on users of uneven strength
MAX_SLSQP_VARIABLES = 1000  # K = 16 with J = 4; beyond, one instance can take minutes


def first_pass(problem: Problem, layers: int | None, settings: Settings, advance: Advance) -> Fields:
    """The NQT network where antennas are plentiful and the fairness floor is mild, and else the preconditioned one."""
    _, users, antennas, targets = problem.shape
    floors, fits = problem.tables["min_fairness"], entries(users, targets) <= MAX_ENTRIES
    rows = (floors > MILD_FAIRNESS).nonzero()[0]
    if fits and (antennas < 2 * users + 3 * targets or len(rows) == len(floors)):
        return run_network(problem, find_network("preconditioned", None), layers, settings, advance)
    fields = run_network(problem, find_network("unfolded", None), layers, settings, advance)
    if fits and len(rows):
        found = run_network(problem.select(rows), find_network("preconditioned", None), layers, settings)
        _replace(fields, rows, found)
    return fields


def rescue(problem: Problem, fields: Fields, settings: Settings, restarts: int) -> None:
    """Pass the infeasible instances on, and keep each design that is feasible or nearer to it."""
    _, users, _, targets = problem.shape
    rows = _infeasible(fields)
    rows = rows[fields["method"][rows] == "unfolded"]
    if len(rows) and entries(users, targets) <= MAX_ENTRIES:
        found = run_network(problem.select(rows), find_network("preconditioned", None), None, settings)
        _keep_better(fields, rows, found)
    if not settings.differentiable and variable_count(problem.select([0]).batch()) <= MAX_SLSQP_VARIABLES:
        for row in _not_ruled_out(problem, _infeasible(fields))[:, None]:
            warm = Solution(*(torch.as_tensor(fields[name][row]) for name in ("beams", "artificial_noise")))
            found = in_chunks(problem.select(row), partial(slsqp, restarts=restarts, warm=warm), 1, False, None)
            _keep_better(fields, row, labelled(found, "slsqp"))


def _infeasible(fields: Fields) -> np.ndarray:
    return np.flatnonzero(~_array(fields["feasible"]))


def _not_ruled_out(problem: Problem, rows: np.ndarray) -> np.ndarray:
    size, kept = chunk_size(problem), [rows[:0]]
    for first in range(0, len(rows), size):
        some = rows[first : first + size]
        with torch.no_grad():
            kept.append(some[~_array(proved_impossible(problem.select(some).batch()))])
    return np.concatenate(kept)


def _keep_better(fields: Fields, rows: np.ndarray, found: Fields) -> None:
    """Take from `found` what improves on those `rows` of `fields`."""

    def shortfall(design: Fields, at: np.ndarray | slice) -> np.ndarray:
        return -np.stack([_array(margin[at]) for margin in design["margins"].values()]).clip(max=0).sum(0)

    better = np.flatnonzero(_array(found["feasible"]) | (shortfall(found, slice(None)) < shortfall(fields, rows)))
    _replace(fields, rows[better], mapped(lambda value: value[better], found))


def _replace(fields: Fields, rows: np.ndarray, found: Fields) -> None:
    if isinstance(fields["beams"], Tensor) and fields["beams"].requires_grad:  # the backward pass needs the originals
        fields.update(mapped(lambda value: value.clone() if isinstance(value, Tensor) else value, fields))
    put(fields, rows, found)


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else values
