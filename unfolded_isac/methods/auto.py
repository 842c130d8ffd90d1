"""`auto`: the NQT network, refined until it is stationary; other starts where that leaves doubt; SLSQP last."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.baselines.slsqp import slsqp, variable_count
from unfolded_isac.methods.measured import as_array, chunk_size, measured
from unfolded_isac.methods.networks import Engine, as_solution, find_network, fits, run_network
from unfolded_isac.methods.pieces import patched
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.design import Design
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.problem import Problem

NQT_LAYERS = 2  # of the shipped network: later ones change little in where the refinement ends, or how soon
FIRST = Effort(layers=24, tolerance=1e-4, thorough=False)
SECOND = Effort(layers=48, tolerance=3e-5, thorough=True)
DROPPED = 0.02  # a user with less than this share of the highest rate is not served, and whom to serve is a guess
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
    network = find_network("unfolded" if checkpoint is None else "auto", checkpoint)
    warm, kind = (start, "regularised") if isinstance(start, Design) else (None, start)
    layers = NQT_LAYERS if checkpoint is None else network.layers
    recipe = Recipe(network, layers if iterations is None else iterations, kind, FIRST)
    design = run_network(problem, recipe, engine, warm)
    if design.converged is not None and len(doubted := _doubted(design)):
        part = design[doubted]
        for other in _other_recipes(part.problem, None if warm is None else recipe):
            part = _better(part, run_network(part.problem, other, engine))
        design = patched(design, doubted, part)
    return design if engine.differentiable or design.feasible.all() else _searched(design, restarts)


def _doubted(design: Design) -> np.ndarray:
    """The instances that are infeasible, are still moving, or leave a user out."""
    rate = as_array(design.rate)
    sure = as_array(design.feasible & design.converged) & (rate.min(1) >= DROPPED * rate.max(1))
    return np.flatnonzero(~sure)


def _other_recipes(problem: Problem, skipped: Recipe | None) -> Iterator[Recipe]:
    if skipped is not None:
        yield skipped
    strong, plain = find_network("preconditioned", None), find_network("unfolded", None)
    if fits(strong, problem.shape[1], problem.layout):
        yield Recipe(strong, strong.layers, "regularised", SECOND)
        yield Recipe(plain, plain.layers, "matched_filter", SECOND)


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
