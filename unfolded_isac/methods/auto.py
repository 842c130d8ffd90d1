"""`auto`: the NQT network, refined until it is stationary; other starts where that leaves doubt; SLSQP last."""

import os
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.baselines.slsqp import slsqp, variable_count
from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.networks import Engine, as_solution, find_network, fits, run_network
from unfolded_isac.methods.pieces import patched
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.fields import as_array

FIRST = Effort(layers=24, tolerance=5e-5, loosest=1e-3)  # leaves about 0.1% of the score, after 2 to 5 layers
SECOND = Effort(layers=48, tolerance=3e-5, loosest=2e-4)  # few instances get this far, so they can afford more
DROPPED = 0.02  # a user with less than this share of the highest rate is not served, and whom to serve is a guess
LEAKY = 0.02  # of the rate: more leakage is the sign of a warm start that lost its noise beam, which is slow to regrow
FALLEN = 0.95  # of the earlier score: fading seldom takes more in one slot
HUSHED = 1e-2  # on the amplitude of a beam that is tried off: from exactly 0 it could not come back
MAX_SLSQP_VARIABLES = 1000  # K = 16 with J = 4; beyond, one instance can take minutes


def auto(
    problem: Problem,
    engine: Engine,
    checkpoint: str | os.PathLike[str] | None = None,
    iterations: int | None = None,
    start: str | Design = "regularised",
    restarts: int = 0,
) -> Design:
    """The design of instances that take the same samples. Each instance's own design decides what it gets."""
    network = _first_network(checkpoint, iterations)
    warm, kind = (_detached(start), "regularised") if isinstance(start, Design) else (None, start)
    recipe = Recipe(network, network.layers if iterations is None else iterations, kind, FIRST)
    design = run_network(problem, recipe, engine, warm)
    if warm is not None and len(strayed := _strayed(design, warm)):
        part = _batched(design)[strayed]
        design = patched(design, strayed, _better(part, run_network(part.problem, recipe, engine)))
    if not len(doubted := _doubted(design)):
        return design
    design = _batched(design)
    part = design[doubted]
    part = part if part.converged is None else _restarted(part, engine)
    part = part if engine.differentiable or part.feasible.all() else _searched(part, restarts)
    return patched(design, doubted, part)


def _first_network(checkpoint: str | os.PathLike[str] | None, iterations: int | None) -> Network:
    """The checkpoint's; or the NQT network, unless more layers are asked for than it has."""
    if checkpoint is not None:
        return find_network("auto", checkpoint)
    network = find_network("unfolded", None)
    return network if iterations is None or iterations <= network.layers else find_network("preconditioned", None)


def _detached(design: Design) -> Design:
    """Gradients must not run on into the call that made an earlier design."""
    return design.mapped(design.problem, lambda value: value.detach() if isinstance(value, Tensor) else value)


def _batched(design: Design) -> Design:
    """A network's design has a batch axis even if its problem has none. Selecting from it needs both to."""
    return replace(design, problem=design.problem.select(slice(None)))


def _strayed(design: Design, earlier: Design) -> np.ndarray:
    """The instances on which a cold start may well beat the refinement of an `earlier` design."""
    if design.converged is None:  # the problem is too large to refine, so the start was cold
        return np.empty(0, int)
    rate, score = as_array(design.rate), as_array(design.score)
    sure = as_array(design.feasible) & as_array(design.converged) & _serves_all(rate)
    masked = as_array(design.leakage).sum(1) <= LEAKY * rate.sum(1)
    return (~(sure & masked & (score >= FALLEN * as_array(earlier.score)))).nonzero()[0]


def _serves_all(rate: np.ndarray) -> np.ndarray:
    return rate.min(1) > DROPPED * rate.max(1)


def _doubted(design: Design) -> np.ndarray:
    """The instances that are infeasible or still moving, or that may serve the wrong users."""
    sure, rate, (antennas, users) = as_array(design.feasible), as_array(design.rate), design.beams.shape[1:]
    if design.converged is None:  # the problem is too large to refine
        return (~sure).nonzero()[0]
    if users >= antennas:
        return np.arange(len(sure))
    sure, serves_all = sure & as_array(design.converged), _serves_all(rate)
    doubted = (~(sure & serves_all)).nonzero()[0]
    # With a dimension for each user and row, or where only silence is fair, a cold start leaves out the right users.
    if len(doubted):
        roomy = antennas >= users + design.problem.layout.size
        doubted = (~(sure & (serves_all | roomy | ~rate.any(1)))).nonzero()[0]
    return doubted


def _restarted(design: Design, engine: Engine) -> Design:
    """The best of the design and of those that other starts lead to. They differ mostly in whom they serve."""
    problem, plain, strong = design.problem, find_network("unfolded", None), find_network("preconditioned", None)
    if not fits(strong, problem.shape[1], problem.layout):
        return design
    matched = Recipe(plain, 0, "matched_filter", SECOND)
    for recipe in (Recipe(strong, strong.layers, "regularised", SECOND), matched):
        design = _better(design, run_network(problem, recipe, engine))
    return _better(design, run_network(problem, matched, engine, _without_weakest(design)))


def _without_weakest(design: Design) -> Design:
    """With the beam of the weakest user who is served turned nearly off. The metrics stay as they were."""
    rate = as_array(design.rate)
    weakest = np.where(rate >= DROPPED * rate.max(1, keepdims=True), rate, np.inf).argmin(1)
    factors = np.where(np.arange(rate.shape[1]) == weakest[:, None, None], HUSHED, 1).astype(np.float32)
    beams = design.beams
    return replace(design, beams=beams * (beams.new_tensor(factors) if isinstance(beams, Tensor) else factors))


def _searched(design: Design, restarts: int) -> Design:
    """With SLSQP's design for each infeasible instance that is not proved impossible, where that is better."""
    left = np.flatnonzero(~as_array(design.feasible))
    problem = design.problem.select(left)
    if variable_count(problem.select([0]).batch()) > MAX_SLSQP_VARIABLES:
        return design
    with torch.no_grad():
        chunks = np.array_split(np.arange(len(left)), -(-len(left) // chunk_size(problem)))
        hopeless = np.concatenate([as_array(proved_impossible(problem.select(chunk).batch())) for chunk in chunks])
    part = design[left]
    for index in np.flatnonzero(~hopeless)[:, None]:
        own = part[index]
        found = measured(own.problem, partial(slsqp, restarts=restarts, warm=as_solution(own)), "slsqp")
        part = patched(part, index, _better(own, found))
    return patched(design, left, part)


def _better(design: Design, other: Design) -> Design:
    """For each instance the higher score if either is feasible, and else the smaller shortfall. The layers add up."""
    wins = np.flatnonzero(_merit(other) > _merit(design))
    if design.iterations is None:
        return patched(design, wins, replace(other, iterations=None, converged=None)[wins])
    return replace(patched(design, wins, other[wins]), iterations=design.iterations + other.iterations)


def _merit(design: Design) -> np.ndarray:
    shortfall = np.stack([as_array(margin) for margin in design.margins.values()]).clip(max=0).sum(0)
    return np.where(as_array(design.feasible), as_array(design.score), shortfall)
