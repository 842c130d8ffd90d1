"""The methods of `solve`. A new one is a function from a `Batch` to a `Solution`, and one line here."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from unfolded_isac.algorithm.reference import iterate
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.sdr import sdr
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.methods.auto import auto
from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.networks import Engine, find_network, piece_size, run_network
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution


class Method(NamedTuple):
    run: Callable[..., Design]  # of a piece of the problem, the `Engine` and the options
    options: tuple[str, ...]  # those of `solve` that it takes
    size: Callable[[Problem], int]  # the most instances in a piece
    compiled: bool
    differentiable: bool


def _network(name: str) -> Method:
    def run(
        problem: Problem,
        engine: Engine,
        checkpoint: str | os.PathLike[str] | None = None,
        iterations: int | None = None,
        start: str = "regularised",
    ) -> Design:
        network = find_network(name, checkpoint)
        return run_network(
            problem, Recipe(network, network.layers if iterations is None else iterations, start), engine
        )

    return Method(run, ("checkpoint", "iterations", "start"), piece_size, True, True)


def _untrained(name: str, function: Callable[..., Solution], *options: str, in_torch: bool = True) -> Method:
    """One that does not run in PyTorch takes an instance at a time, and has no gradient."""

    def run(problem: Problem, engine: Engine, **given: Any) -> Design:
        return measured(problem, partial(function, **given), name, engine.differentiable)

    return Method(run, options, chunk_size if in_torch else lambda _: 1, False, in_torch)


METHODS = {
    "auto": Method(auto, ("checkpoint", "iterations", "start", "restarts"), piece_size, True, True),
    "unfolded": _network("unfolded"),
    "preconditioned": _network("preconditioned"),
    "iterative": _untrained("iterative", iterate, "iterations", "start", "extrapolate"),
    "null_steering": _untrained("null_steering", null_steering),
    "slsqp": _untrained("slsqp", slsqp, "iterations", "restarts", in_torch=False),
    "sdr": _untrained("sdr", sdr, "sinr_threshold_db", in_torch=False),
}
