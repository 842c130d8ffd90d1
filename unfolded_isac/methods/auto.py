"""`auto`: the NQT network, refined until it is stationary; then other starts where they may help; and SLSQP last."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.baselines.slsqp import MAX_JACOBIAN, constraint_count, slsqp, variable_count
from unfolded_isac.methods.backends import can_precondition, prepare_network
from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.networks import Checkpoint, find_network
from unfolded_isac.methods.pieces import patched
from unfolded_isac.methods.settings import Settings
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.merit import merit_of
from unfolded_isac.system.piece import Kind, Piece, Prepared
from unfolded_isac.system.statement.fields import as_array

FIRST = Effort(layers=24, tolerance=5e-5, loosest=1e-3)  # leaves about 0.1% of the score, after 2 to 5 layers
SECOND = Effort(layers=48, tolerance=3e-5, loosest=2e-4)  # few instances get this far, so they can afford more
DROPPED = 0.02  # a user with less than this share of the highest rate counts as not served
LEAKY = 0.02  # of the rate: more leakage is the sign of a warm start that lost its noise beam, which is slow to regrow
FALLEN = 0.95  # of the earlier score: fading seldom takes more in one slot
HUSHED = 1e-2  # on the amplitude of a beam that is tried off: from exactly 0 it could not come back
MAX_SLSQP_VARIABLES = 1000  # K = 16 with J = 4; beyond, one instance can take minutes


def first_network(checkpoint: Checkpoint | None, iterations: int | None) -> Network:
    """The checkpoint's; or the NQT network, unless more layers are asked for than it has."""
    if checkpoint is not None:
        return find_network("auto", checkpoint)
    network = find_network("unfolded", None)
    return network if iterations is None or iterations <= network.layers else find_network("preconditioned", None)


def prepare_auto(settings: Settings, kind: Kind) -> Prepared:
    """`auto` for one kind of problem. Each instance's own design decides how much more work it gets."""
    engine = settings.engine
    first = prepare_network(settings.recipe()._replace(effort=FIRST), kind, engine)
    others = [prepare_network(recipe, kind, engine) for recipe in _other_recipes(kind)]

    def run(piece: Piece, warm: Design | None) -> Design:
        design = first.run(piece, warm)
        if warm is not None and len(strayed := _strayed(design, warm)):
            cold = first.run(piece.select(strayed), None)
            design = patched(design, strayed, _better(design[strayed], cold))
        doubted = _doubted(design, kind)
        if not len(doubted):
            return design
        piece, best = piece.select(doubted), design[doubted]
        if others and best.converged is not None:
            best = _restarted(piece, best, *others)
        if not engine.differentiable:
            best = _searched(piece, best, settings.restarts or 0)
        return patched(design, doubted, best)

    return Prepared(run, min(prepared.size for prepared in (first, *others)))


def _other_recipes(kind: Kind) -> list[Recipe]:
    """The preconditioned network, and the matched filter, each to be refined; or none if the problem is too large."""
    plain, strong = find_network("unfolded", None), find_network("preconditioned", None)
    if not can_precondition(strong, kind):
        return []
    return [Recipe(strong, strong.layers, "regularised", SECOND), Recipe(plain, 0, "matched_filter", SECOND)]


def _strayed(design: Design, earlier: Design) -> np.ndarray:
    """The instances on which a cold start may well beat the refinement of an `earlier` design."""
    if design.converged is None:  # the problem is too large to refine, so the start was cold
        return np.empty(0, int)
    rate = as_array(design.rate)
    settled = as_array(design.feasible) & as_array(design.converged) & _serves_all(rate)
    masked = as_array(design.leakage).sum(1) <= LEAKY * rate.sum(1)
    kept_its_score = as_array(design.score) >= FALLEN * as_array(earlier.score)
    return np.flatnonzero(~(settled & masked & kept_its_score))


def _serves_all(rate: np.ndarray) -> np.ndarray:
    return rate.min(1) > DROPPED * rate.max(1)


def _doubted(design: Design, kind: Kind) -> np.ndarray:
    """The instances that are infeasible or still moving, or on which the design may have dropped the wrong user."""
    feasible = as_array(design.feasible)
    if design.converged is None:  # the problem is too large to refine
        return np.flatnonzero(~feasible)
    if kind.users >= kind.antennas:  # the best design drops some users, and which ones depends on the start
        return np.arange(len(feasible))
    trusted = feasible & as_array(design.converged)
    # With a dimension for each user and each row, the first start drops the right users.
    if kind.antennas < kind.users + kind.layout.size:
        rate = as_array(design.rate)
        only_silence_is_fair = ~rate.any(1)
        trusted &= _serves_all(rate) | only_silence_is_fair
    return (~trusted).nonzero()[0]


def _restarted(piece: Piece, design: Design, preconditioned: Prepared, matched: Prepared) -> Design:
    """The best of the design and of those that other starts lead to. They differ mostly in whom they serve."""
    design = _better(design, preconditioned.run(piece, None))
    design = _better(design, matched.run(piece, None))
    return _better(design, matched.run(piece, _without_weakest(design)))


def _without_weakest(design: Design) -> Design:
    """With the beam of the weakest user who is served turned nearly off. The metrics stay as they were."""
    rate = as_array(design.rate)
    weakest = np.where(rate >= DROPPED * rate.max(1, keepdims=True), rate, np.inf).argmin(1)
    factors = np.where(np.arange(rate.shape[1]) == weakest[:, None, None], HUSHED, 1).astype(np.float32)
    beams = design.beams
    return replace(design, beams=beams * (beams.new_tensor(factors) if isinstance(beams, Tensor) else factors))


def _searched(piece: Piece, design: Design, restarts: int) -> Design:
    """With SLSQP's design for each infeasible instance that is not proved impossible, where that is better."""
    infeasible = np.flatnonzero(~as_array(design.feasible))
    if not len(infeasible) or not _slsqp_can_take(piece):
        return design
    infeasible_part = design[infeasible]
    for place in np.flatnonzero(~_impossible(piece.select(infeasible))):
        one = np.array([place])
        own = infeasible_part[one]
        search = partial(slsqp, restarts=restarts, warm=solution_of(own))
        found = measured(piece.select(infeasible[one]), search, "slsqp")
        infeasible_part = patched(infeasible_part, one, _better(own, found))
    return patched(design, infeasible, infeasible_part)


def _slsqp_can_take(piece: Piece) -> bool:
    batch = piece.select(slice(1)).batch()
    variables = variable_count(batch)
    return variables <= MAX_SLSQP_VARIABLES and variables * constraint_count(batch) <= MAX_JACOBIAN


@torch.no_grad()
def _impossible(piece: Piece) -> np.ndarray:
    """Which instances are proved impossible. The proofs run in PyTorch, which takes fewer at a time than the kernel."""
    step = chunk_size(piece.kind)
    chunks = (piece.select(slice(first, first + step)) for first in range(0, len(piece), step))
    return np.concatenate([as_array(proved_impossible(chunk.batch())) for chunk in chunks])


def _better(design: Design, other: Design) -> Design:
    """For each instance the higher score if either is feasible, and else the smaller shortfall. The layers add up."""
    wins = np.flatnonzero(as_array(merit_of(other)) > as_array(merit_of(design)))
    if design.iterations is None:
        return patched(design, wins, replace(other, iterations=None, converged=None)[wins])
    return replace(patched(design, wins, other[wins]), iterations=design.iterations + other.iterations)
