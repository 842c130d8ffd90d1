"""`auto`: the NQT network, refined until it is stationary; then other starts where they may help; and SLSQP last."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.algorithm.restarts import DROPPED
from unfolded_isac.baselines.last_resort import last_resort
from unfolded_isac.compiled.support import is_quicker_in_pytorch
from unfolded_isac.methods.backends import can_precondition, prepare_network
from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.networks import Checkpoint, find_network
from unfolded_isac.methods.pieces import patched
from unfolded_isac.methods.settings import Engine, Settings
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.merit import merit_of
from unfolded_isac.system.piece import Kind, Piece, Prepared
from unfolded_isac.system.rows import Layout
from unfolded_isac.system.statement.fields import as_array

FIRST = Effort(layers=24, tolerance=7e-4, loosest=1e-3)  # leaves about 0.1% of the score, after 1 to 5 layers
SECOND = Effort(layers=48, tolerance=3e-4, loosest=5e-4)  # few instances get this far, so they can afford more
# The noise finds its best shape slowly against a listener with several antennas, and under an accuracy limit.
PATIENT = Effort(layers=40, tolerance=3e-4, loosest=4e-4)
# With no cap, leakage can take most of the rate, and a small share of the rate is then a large one of the score.
THOROUGH = Effort(layers=48, tolerance=1e-4, loosest=1e-4)
LEAKY = 0.02  # of the rate: more leakage is the sign of a warm start that lost its noise beam, which is slow to regrow
FALLEN = 0.95  # of the earlier score: fading seldom takes more in one slot
PROOF_WORK = 4e8  # multiplications, or about 0.15 s: a proof only spares the last resort, so it must cost less


def first_network(checkpoint: Checkpoint | None, iterations: int | None) -> Network:
    """The checkpoint's; or the NQT network, unless more layers are asked for than it has."""
    if checkpoint is not None:
        return find_network("auto", checkpoint)
    network = find_network("unfolded", None)
    return network if iterations is None or iterations <= network.layers else find_network("preconditioned", None)


def prepare_auto(settings: Settings, kind: Kind) -> Prepared:
    """`auto` for one kind of problem. Each instance's own design decides how much more work it gets."""
    first, second = _efforts(kind.layout)
    engine, recipe = settings.engine, settings.recipe()._replace(effort=first)
    # On a huge instance each start takes seconds, so only `restarts` or an infeasible design asks for another.
    frugal = is_quicker_in_pytorch(recipe, kind) and not settings.restarts
    cold = prepare_network(recipe if frugal else recipe._replace(second_effort=second), kind, engine)
    unrefined = prepare_network(settings.recipe(), kind, engine) if kind.layout.sampled else None
    from_warm, other_network = prepare_network(recipe, kind, engine), _other_network(kind, engine)
    refines = can_precondition(recipe.network, kind)

    def run(piece: Piece, warm: Design | None) -> Design:
        warm = warm if refines else None  # an earlier design is of no use unless it can be refined
        design = cold.run(piece, None) if warm is None else from_warm.run(piece, warm)
        if warm is not None and len(strayed := _strayed(design, warm, kind)):
            design = patched(design, strayed, _better(design[strayed], cold.run(piece.select(strayed), None)))
        converged = design.feasible if design.converged is None else design.converged
        if all(design.feasible.tolist()) and all(converged.tolist()):  # for one instance, lists are far quicker
            return design
        unsettled = np.flatnonzero(~as_array(design.feasible & converged))
        piece, best = piece.select(unsettled), design[unsettled]
        if unrefined is not None and best.converged is not None:
            # In cells the refinement cannot see that it has ended below its start, as one that never settles may.
            plain = unrefined.run(piece, None)
            best = _better(best, replace(plain, iterations=0 * best.iterations, converged=best.converged & False))
        if other_network is not None and best.converged is not None:
            again = np.flatnonzero(~as_array(best.feasible)) if frugal else np.arange(len(best))
            if len(again):
                best = patched(best, again, _better(best[again], other_network.run(piece.select(again), None)))
        if not engine.differentiable:
            best = _searched(piece, best, settings.restarts or 0)
        return patched(design, unsettled, best)

    return Prepared(run, min(cold.size, (other_network or cold).size))


def _efforts(layout: Layout) -> tuple[Effort, Effort]:
    """How far to refine the first design, and those from other starts."""
    if layout.uncapped:
        return THOROUGH, THOROUGH
    return PATIENT if layout.echo or any(block.combines for block in layout.blocks) else FIRST, SECOND


def _other_network(kind: Kind, engine: Engine) -> Prepared | None:
    """The preconditioned network with a long refinement, which often finds a feasible design where others did not."""
    network = find_network("preconditioned", None)
    if not can_precondition(network, kind):
        return None
    return prepare_network(Recipe(network, network.layers, "regularised", SECOND), kind, engine)


def _strayed(design: Design, earlier: Design, kind: Kind) -> np.ndarray:
    """The instances on which a cold start may well beat the refinement of an `earlier` design."""
    if kind.users >= kind.antennas:  # the best choice of users changes with the channels
        return np.arange(len(design))
    rate = as_array(design.rate)
    serves_all = rate.min(1) > DROPPED * rate.max(1)
    settled = as_array(design.feasible) & as_array(design.converged) & serves_all
    masked = as_array(design.leakage).sum(1) <= LEAKY * rate.sum(1)
    kept_its_score = as_array(design.score) >= FALLEN * as_array(earlier.score)
    return np.flatnonzero(~(settled & masked & kept_its_score))


def _searched(piece: Piece, design: Design, restarts: int) -> Design:
    """With SLSQP's design for each infeasible instance that is not proved impossible, where that is better."""
    infeasible = np.flatnonzero(~as_array(design.feasible))
    if not len(infeasible):
        return design
    infeasible_part = design[infeasible]
    for place in np.flatnonzero(~_impossible(piece.select(infeasible))):
        one = np.array([place])
        own = infeasible_part[one]
        search = partial(last_resort, restarts=restarts, warm=solution_of(own))
        found = measured(piece.select(infeasible[one]), search, "slsqp")
        infeasible_part = patched(infeasible_part, one, _better(own, found))
    return patched(design, infeasible, infeasible_part)


@torch.no_grad()
def _impossible(piece: Piece) -> np.ndarray:
    """Which instances are proved impossible. The proofs run in PyTorch, which takes fewer at a time than the kernel."""
    step = chunk_size(piece.kind)
    chunks = (piece.select(slice(first, first + step)) for first in range(0, len(piece), step))
    return np.concatenate([as_array(proved_impossible(chunk.batch(), PROOF_WORK)) for chunk in chunks])


def _better(design: Design, other: Design) -> Design:
    """For each instance the higher score if either is feasible, and else the smaller shortfall. The layers add up."""
    wins = np.flatnonzero(as_array(merit_of(other)) > as_array(merit_of(design)))
    if design.iterations is None:
        return patched(design, wins, replace(other, iterations=None, converged=None)[wins])
    return replace(patched(design, wins, other[wins]), iterations=design.iterations + other.iterations)
