"""Go on from any design with untrained preconditioned layers, until each instance is near a stationary point."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.holding import hold, hold_echo
from unfolded_isac.algorithm.linearisation import PLAIN, Damping
from unfolded_isac.algorithm.loads import Loads, observe, observe_worst, secrecy_rates
from unfolded_isac.algorithm.preconditioned import (
    VARIANTS,
    Point,
    first_point,
    preconditioned_layer,
    with_leakage_charged,
)
from unfolded_isac.algorithm.priced import Round
from unfolded_isac.algorithm.repetition import repeat
from unfolded_isac.algorithm.slacks import limit_loads, per_limit, slacks
from unfolded_isac.algorithm.subspace import Scene, expand
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TOLERANCE, objective
from unfolded_isac.system.powers import tabulate

VARIANT = VARIANTS[2]._replace(exposure_rate=0.6)  # few layers run, so leakage must find its listener sooner
FIRST_VARIANT = VARIANT._replace(exposure_rate=2 * VARIANT.exposure_rate)  # as if one layer had gone before
# Until the ceilings' prices are found, their added curvature is stiffer: a step past one takes a layer to undo.
CEILING_STIFFNESS, STIFF_LAYERS = 3.0, 2
SETTLED_PRICE = 0.02  # the most that a limit's price times its slack is at first: one far from binding is cheap
FIRST_BARRIER, BARRIER_RANGE = 1e-4, (3e-5, 0.014)  # low, or it would first pull a good design away from its limits
BARRIER_SHARE = 0.01  # of what the last step expected to gain for each user
NEARLY_MET = 3e-2  # a limit missed by less than this before a step is missed by about its square after it
PROBE_EVERY = 2  # layers between two looks at the continuum, each of which costs more than a layer
# In a wide sector the noise's dips between the samples can wander for ever, and the finish cannot fill one. So after
# some layers each further one holds the noise stiller there, and asks for a little more than the sector's floor.
FREE_LAYERS, STILLING, RESERVE_GROWTH, MOST_RESERVE = 6, 0.5, 0.01, 0.06
GRACE = 3  # layers before an instance may give up on a rival: the first steps only find the prices
HOPE = 10.0  # it gives up when this many more gains like its last would still leave it short


class Effort(NamedTuple):
    """How far to refine."""

    layers: int  # at most
    tolerance: float = 0.0  # an instance stops if its first step promises less than this share of its objective
    loosest: float = 0.0  # the tolerance doubles with each layer up to this: the first steps understate what is left


class Refined(NamedTuple):
    sent: Tensor  # [B,M,K+D] before the finish
    layers: Tensor  # [B]
    converged: Tensor  # [B]


class _State(NamedTuple):
    point: Point
    damping: Damping
    gaps: Tensor  # [B,limits] from the last look at the continuum
    result: Refined
    going: Tensor  # [B] neither converged nor given up


def refine(
    batch: Batch,
    scene: Scene,
    basis: Tensor,
    sent: Tensor,
    start: Round | None,
    effort: Effort,
    rival: Tensor | None = None,
) -> Refined:
    """`start` is the one that `sent` came from, if any. It gives the first prices.

    The first steps only find the prices, and can lose more than later ones regain. The first design then stands.
    An instance gives up once it is plain that it will not reach the score [B] of a `rival` design.
    """
    scene, sent = hold(scene, sent)
    finished = finish(scene, sent)
    usable = _meets_floors(scene, observe(hold_echo(scene, finished), finished))
    sent = finished.where(usable[:, None, None], sent)
    first, loads, shares = sent, observe(hold_echo(scene, sent), sent), per_limit(scene, scene.share)
    to_beat = _secrecy(scene, loads)
    point = first_point(scene, sent, loads, start)
    slack = slacks(scene, limit_loads(scene, loads), VARIANT.fairness_reserve).clamp_min(1e-6)
    point = with_leakage_charged(scene, point._replace(prices=point.prices.minimum(SETTLED_PRICE * shares / slack)))

    converged = usable & (loads.sinr == 0).all(-1)  # where only silence is fair
    layers = torch.zeros_like(converged, dtype=torch.int64)
    state = _State(point, _plain_damping(scene), 0 * slack, Refined(sent, layers, converged), ~converged)
    state = repeat(_layer, (batch, scene, basis, effort, rival), state, effort.layers, lambda at: not at.going.any())
    sent, layers, converged = state.result
    if not scene.layout.sampled:  # with cells, the rows alone would flatter the first design
        held, last = hold(scene, sent)
        worse = usable & (_secrecy(held, observe(held, finish(held, last))) < to_beat)
        sent = first.where(worse[:, None, None], sent)
    return Refined(sent, layers, converged)


def _layer(given: tuple[Batch, Scene, Tensor, Effort, Tensor | None], state: _State, index: int) -> _State:
    """One more layer. An instance that has stopped keeps its result."""
    (batch, scene, basis, effort, rival), (point, damping, gaps, (sent, layers, converged), going) = given, state
    held, current = hold(scene, point.sent)
    loads, fresh = observe(held, current), not scene.layout.sampled or index % PROBE_EVERY == 0
    if scene.layout.sampled and fresh:
        gaps = _gaps(batch, held, basis, current, loads) - _reserves(scene, index)
    rate = (point.weights * loads.sinr.log1p()).sum(-1)
    variant = VARIANT if index else FIRST_VARIANT
    point = preconditioned_layer(scene, point, _stiffened(scene, damping, index), variant, gaps, levelled=True)
    sent, layers = point.sent.where(going[:, None, None], sent), layers + going
    tolerance = min(effort.tolerance * 2.0**index, effort.loosest)
    if fresh:
        converged = converged | (going & (point.gain < tolerance * rate) & (point.excess < NEARLY_MET))
        going = going & ~converged
        if rival is not None and index >= GRACE:
            hoped_for = _secrecy(held, loads) * (rate + HOPE * point.gain)
            going = going & ~(hoped_for < rival * math.log(2) * rate)
    damping = damping._replace(barrier=(BARRIER_SHARE / scene.users * point.gain[:, None]).clamp(*BARRIER_RANGE))
    return _State(point, damping, gaps, Refined(sent, layers, converged), going)


def _secrecy(scene: Scene, loads: Loads) -> Tensor:
    return objective(secrecy_rates(scene, loads).clamp_min(0), scene.weights, scene.layout.max_min)


def _meets_floors(scene: Scene, loads: Loads) -> Tensor:
    """The finish has seen to every other limit."""
    enough = 1 - TOLERANCE
    return (loads.at_lit.sum(-1) >= enough * scene.floor).all(-1) & (loads.sinr >= enough * scene.min_sinr).all(-1)


def _gaps(batch: Batch, scene: Scene, basis: Tensor, sent: Tensor, loads: Loads) -> Tensor:
    """By how much each limit's load in its cell lies beyond that at its row, [B,limits]."""
    worst = observe_worst(scene, tabulate(batch, *expand(scene, basis, sent)[:2], scene.combiners))
    cells = loads._replace(at_lit=worst.at_lit, leakage=worst.leakage, at_ceilings=worst.at_ceilings)
    return limit_loads(scene, cells) - limit_loads(scene, loads)


def _in_sectors(scene: Scene) -> Tensor:
    """1 for each floor that stands for a cell of a sector, and else 0, [B,L]."""
    spans = [(block, span) for block, span in scene.layout.spans if not block.ceiling]
    return torch.cat([scene.floor[:, :0], *(scene.floor[:, span] * bool(block.axes) for block, span in spans)], 1)


def _reserves(scene: Scene, index: int) -> Tensor:
    """By how much more than its bound each limit [B,limits] is to be met in a layer."""
    reserve = min(RESERVE_GROWTH * max(index - FREE_LAYERS, 0), MOST_RESERVE) * _in_sectors(scene)
    before = scene.lit * scene.users
    return pad(reserve, (before, per_limit(scene, scene.share).shape[1] - before - scene.lit))


def _stiffened(scene: Scene, damping: Damping, index: int) -> Damping:
    if index < STIFF_LAYERS:
        return damping._replace(ceiling=CEILING_STIFFNESS * damping.ceiling)
    return damping._replace(noise=damping.noise * (1 + STILLING * max(index - FREE_LAYERS, 0) * _in_sectors(scene)))


def _plain_damping(scene: Scene) -> Damping:
    users, (lit, ceilings) = torch.ones_like(scene.weights), torch.ones_like(scene.share).tensor_split([scene.lit], 1)
    return Damping(
        length=users[:, :1],
        barrier=FIRST_BARRIER * users[:, :1],
        own=PLAIN.own * users,
        interference=PLAIN.interference * users,
        power=pad(PLAIN.power * users, (0, 1), value=PLAIN.noise_power),
        fairness=PLAIN.fairness * users,
        leakage=lit,
        noise=PLAIN.noise * lit,
        ceiling=PLAIN.ceiling * ceilings,
    )
