"""One round of the start: beams and artificial noise as the cheapest answers to a price on each limit.

All users share one priced matrix, which makes the beams regularised zero-forcing with soft nulls. Prices are in units
in which the users' worth has mean 1, so that a limit which matters as much as one user has a price near 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.combiners import climbed
from unfolded_isac.algorithm.fair import fair_level
from unfolded_isac.algorithm.holding import hold_echo, whitened_rows
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR, Loads, observe
from unfolded_isac.algorithm.noise_beam import cheapest_noise, loud_enough
from unfolded_isac.algorithm.subspace import Scene, column_power, with_combiners
from unfolded_isac.algorithm.widening import lag
from unfolded_isac.gradients import Pullback, clip, larger, own_gradient, smaller
from unfolded_isac.system.metrics import power, split_received

# How prices move.
CORRECTION = 0.5  # of a log-price for each unit of log-load: a load falls with the square of its price
JAMMING_CORRECTION = 0.3  # gentler, since more jamming both raises its cost and lowers its gain
MAX_CHANGE = 2.0  # of a log-load that one round believes: a deep null says little about how far its price may fall
MAX_LOG_PRICE = 9.0  # prices within e^±9 of their natural size keep the priced matrix solvable in single precision

# Their natural sizes, which need to be right only to within what three corrections mend.
CEILING_PRICE = 0.15  # a ceiling costs one dimension of several, so a fraction of a user
NOISE_POWER_PRICE = 0.1  # n's own budget serves only the lit rows, and is seldom used up
JAMMING = 0.1  # of a row's bound: enough to keep n there when the beams do all the sensing

# Floors that keep each quantity able to come back from 0.
LEAST_WEIGHT = 1e-6  # on μ_k
LEAST_WORTH = 1e-3  # on each user's part of the power price; and the share of it that a beam within its budget pays
LEAST_BUDGET = 1e-9  # stands in for a power limit of 0 where a price is divided by it
LEAST_POOL = 0.05  # of pooled power that stays with the beams, however much an early n takes
SOFT_FLOOR = 0.02  # of the water-filling: a user priced out keeps a trickle

ECHO_PASSES = 2  # louder noise moves the worst rows of an accuracy limit, so one pass leaves it short
RATE_ROOM = 1.05  # on the SINR of a rate floor, for the interference that this round's other beams will add


class Prices(NamedTuple):
    """Logarithms of the factors on each price's natural size. All 0 is the opening guess."""

    weight: Tensor  # [B,K] on μ_k, which carries the prices of fairness and of a rate floor
    power: Tensor  # [B,K] p_k
    leakage: Tensor  # [B,L,K] γ_jk
    ceiling: Tensor  # [B,S] ε_s
    noise_power: Tensor  # [B,1] p_n
    jamming: Tensor  # [B,L] the power that n puts on a lit row beyond what its floor needs


class Nudge(NamedTuple):
    """What the network adds to one round, as logarithms. All 0 is the plain round."""

    weight: Tensor  # [B,K] to the price of that name, like the two below
    power: Tensor
    leakage: Tensor
    interference: Tensor  # [B,K] on the price of interference at a user
    boost: Tensor  # [B,K] on a user's weight in the water-filling
    headroom: Tensor  # [B,K] on the SINR that fairness allows
    ceiling: Tensor  # [B,S] to the price of that name, like the one below
    jamming: Tensor  # [B,L]
    sensing: Tensor  # [B,L] on the beams' reward for helping to meet a floor
    inertia: Tensor  # [B,L] on how firmly n keeps its phase at a row
    noise_power: Tensor  # [B,1] to that price


class Round(NamedTuple):
    """A design, the prices that it answers, and what the next round needs to correct them."""

    sent: Tensor  # [B,M,K+D]
    loads: Loads
    prices: Prices
    demand: Tensor  # [B,K] power wanted at these prices, over the power allowed
    clipped: Tensor  # [B,K] the share of the SINR that fairness left
    sensing_cost: Tensor  # [B,L] what n pays for one more unit of power on a lit row
    jamming_gain: Tensor  # [B,L] what the users gain from it
    combiners: Tensor | None = None  # [B,K,R] of users with several antennas


def plain_nudge(scene: Scene) -> Nudge:
    users = torch.zeros_like(scene.weights)
    lit, ceilings = torch.zeros_like(scene.share).tensor_split([scene.lit], 1)
    return Nudge(
        weight=users,
        power=users,
        leakage=users,
        interference=users,
        boost=users,
        headroom=users,
        ceiling=ceilings,
        jamming=lit,
        sensing=lit,
        inertia=lit,
        noise_power=users[:, :1],
    )


def opening(scene: Scene, *, noise_alone: bool = False) -> Round:
    """The first round, priced as if each user had its full power with no interference, and n met each row's bound."""
    count, users, size = scene.h.shape
    nudge, ones = plain_nudge(scene), torch.ones_like(scene.weights)
    share = scene.budget / (users + 1) if scene.pooled else scene.budget
    nothing, disturbance = scene.weights.new_zeros(count, scene.lit, users), 1 + scene.error
    sinr, masking = share[:, :-1] * scene.h_power / disturbance, 1 + scene.listener_noise[..., None]
    loads = Loads(sinr, disturbance, nothing, share, nothing, nothing, masking, nothing, masking)
    prices = Prices(nudge.weight, nudge.power, nothing, nudge.ceiling, nudge.noise_power, nudge.jamming)
    sent = scene.h.new_zeros(count, size, scene.columns)
    before = Round(sent, loads, prices, ones, ones, nudge.jamming, nudge.jamming, scene.combiners)
    return _answer(scene, scene.a, before, prices, nudge, noise_alone)


def priced_round(scene: Scene, before: Round, nudge: Nudge, *, noise_alone: bool = False) -> Round:
    """Move each price by how far its limit was missed, and answer the new prices.

    With `noise_alone`, n meets the floors without counting on the beams.
    """
    old, loads = before.prices, before.loads
    noise_miss = torch.zeros_like(old.noise_power) if scene.pooled else _miss(noise_power_load(scene, loads))
    bargain = before.jamming_gain / (before.sensing_cost + FLOOR)
    moved = Prices(
        weight=old.weight + nudge.weight + (lag(scene, loads) if scene.layout.max_min else 0),
        power=old.power.add(_miss(before.demand), alpha=CORRECTION) + nudge.power,
        leakage=old.leakage.add(_miss(loads.leakage), alpha=CORRECTION).relu() + nudge.leakage[:, None],
        ceiling=old.ceiling.add(_miss(loads.at_ceilings.sum(-1)), alpha=CORRECTION) + nudge.ceiling,
        noise_power=old.noise_power + noise_miss + nudge.noise_power,
        jamming=old.jamming.add(_miss(bargain), alpha=JAMMING_CORRECTION) - noise_miss.relu() + nudge.jamming,
    )
    prices = Prices(*(clip(price, -MAX_LOG_PRICE, MAX_LOG_PRICE) for price in moved))
    scene = hold_echo(scene, before.sent)
    return _answer(scene, whitened_rows(scene, scene.split(before.sent)[1]), before, prices, nudge, noise_alone)


def noise_power_load(scene: Scene, loads: Loads) -> Tensor:
    return loads.spent[:, -1:] / (scene.budget[:, -1:] + FLOOR)


def _miss(load: Tensor) -> Tensor:
    return clip((load + FLOOR).log(), -MAX_CHANGE, MAX_CHANGE)


def _answer(scene: Scene, limit_rows: Tensor, before: Round, prices: Prices, nudge: Nudge, noise_alone: bool) -> Round:
    """The design that is cheapest at these prices. `limit_rows` are `scene.a`, with the listeners' rows whitened."""
    loads, a_lit, lit_groups = before.loads, scene.a_lit, scene.lit_groups
    lit_share, ceiling_share = scene.share.tensor_split([scene.lit], 1)
    sinr = loads.sinr + FLOOR

    # Prices: p of power, λ of interference at a user, γ of leakage and ε of a ceiling.
    weight = (scene.weights + LEAST_WEIGHT) * prices.weight.exp()
    worth = weight * sinr / (1 + sinr)
    unit = worth.mean(-1, keepdim=True).reciprocal()
    weight, worth = weight * unit, worth * unit
    p = ((worth + LEAST_WORTH) * prices.power.exp()).sum(-1, keepdim=True)
    p = p if scene.pooled else p / (scene.budget[:, :-1].sum(-1, keepdim=True) + LEAST_BUDGET)
    lam = worth / loads.disturbance * nudge.interference.exp()
    # Under channel error, all power is interference.
    error_price = (lam * scene.error).sum(-1, keepdim=True) if scene.layout.channel_error else 0
    exposure = (lit_share / lit_share.sum(-1, keepdim=True))[..., None]
    gamma = clip(weight, high=1 / LEAST_WEIGHT)[:, None] * exposure / loads.masking * prices.leakage.exp()
    epsilon = CEILING_PRICE * ceiling_share * prices.ceiling.exp()

    limit_prices = scene.groups.spread(torch.cat([(gamma * worth[:, None]).mean(-1), epsilon], -1))

    # Combiners, where users have several antennas.
    if scene.user_channels is not None and before.combiners is not None:
        antennas = scene.user_channels.flatten(1, 2)
        gram = antennas.bmm(solve_loaded(weighted_gram(limit_rows, limit_prices), p + error_price, antennas.mH))
        scene = with_combiners(scene, climbed(before.combiners, gram, lam, weight))

    # Directions. Where the noise beams would pay much to meet a floor, the beams are rewarded for adding to it.
    helping = scene.floor * (not noise_alone)
    reward = (before.sensing_cost - before.jamming_gain).relu() * nudge.sensing.exp() * helping
    beams, noise = scene.split(before.sent)
    own = (scene.h * beams.mT).sum(-1)
    pull = own.conj() / (lam * (power(own) + loads.disturbance) + FLOOR)
    wanted = scene.h.mH.baddbmm(a_lit.mH, lit_groups.spread(reward)[..., None] * a_lit.bmm(beams) * pull[:, None])
    rows = torch.cat([scene.h, limit_rows], 1)
    priced = weighted_gram(rows, torch.cat([lam, limit_prices], -1))
    directions = solve_loaded(priced, p + error_price, wanted)
    directions = directions * (column_power(directions) + FLOOR**2).rsqrt()[:, None]

    # Powers: water-filling against what each beam costs the others, within its own limits and above its rate floor.
    at_users, heard, at_ceilings = power(rows.bmm(directions)).split(scene.row_counts, 1)
    heard, at_ceilings = lit_groups.sum(heard), scene.ceiling_groups.sum(at_ceilings)
    at_lit = lit_groups.sum(power(a_lit.bmm(directions))) if scene.listeners_combine else heard
    _, harm = split_received((at_users * lam[..., None]).mT)
    gain = at_users.diagonal(dim1=-2, dim2=-1) / loads.disturbance + FLOOR
    cost = harm + error_price + (epsilon[..., None] * at_ceilings).sum(1)
    cost = cost + (gamma * heard - reward[..., None] * at_lit).relu().sum(1)
    boosted = torch.stack([weight, weight * nudge.boost.exp()])
    asked, spent = _water_fill(boosted, gain, cost + torch.stack([p, LEAST_WORTH * p]))
    owed = clip(RATE_ROOM * scene.min_sinr / gain, high=1) if scene.layout.rate_floors else None
    if scene.pooled:
        pool = clip(1 - loads.spent[:, -1:], LEAST_POOL)
        allowed = asked * pool / asked.sum(-1, keepdim=True)
        allowed = allowed if owed is None else _above(owed, allowed, pool)
    else:
        allowed = scene.budget[:, :-1] + FLOOR
    spent = smaller(spent if owed is None else larger(spent, owed), allowed)
    promised = spent * gain + FLOOR
    clipped = (fair_level(promised, scene.min_fairness) * nudge.headroom.exp() / promised).clamp_max(1)
    spent = spent * clipped
    leaked = smaller(heard * spent[:, None], scene.leakage_cap[..., None] * loads.masking)
    from_beams = leaked * at_lit / (heard + FLOOR) if scene.listeners_combine else leaked

    # Artificial noise: what the floors still need, and some more to jam.
    need = (scene.floor - from_beams.sum(-1) * helping).relu() + JAMMING * prices.jamming.exp()
    p_noise = p if scene.pooled else NOISE_POWER_PRICE / (scene.budget[:, -1:] + LEAST_BUDGET)
    p_noise = p_noise * prices.noise_power.exp() + error_price
    noise, sensing_cost = cheapest_noise(scene, noise, need, epsilon, p_noise, nudge.inertia)
    beams = directions * (spent + FLOOR**2).sqrt()[:, None]
    for _ in range(ECHO_PASSES if scene.layout.echo else 0):
        noise, sensing_cost = loud_enough(scene, beams * (not noise_alone), noise, sensing_cost, p_noise)
    sent = torch.cat([beams, noise], -1)
    after = observe(hold_echo(scene, sent), sent)
    # The masking is a mean over a listener's antennas, so each gets its part of one more unit of power.
    jamming_gain = (gamma * leaked).sum(-1) / lit_groups.sum(lit_groups.spread(after.masking)).squeeze(-1)
    return Round(sent, after, prices, asked * clipped / allowed, clipped, sensing_cost, jamming_gain, scene.combiners)


def _above(owed: Tensor, shares: Tensor, pool: Tensor) -> Tensor:
    """The `shares` of a `pool`, with those below what is `owed` raised at the cost of the others' surplus."""
    surplus = (shares - owed).relu()
    left = clip(pool - owed.sum(-1, keepdim=True), FLOOR)
    return owed + surplus * left / (surplus.sum(-1, keepdim=True) + FLOOR)


@own_gradient
def _water_fill(weight: Tensor, gain: Tensor, cost: Tensor) -> tuple[Tensor, Pullback]:
    """The power x that maximises weight · ln(1 + gain · x) − cost · x, with a soft floor at 0."""
    level, depth = weight / cost, 1 / gain
    total = level + depth
    balance, product = (level - depth) / total, SOFT_FLOOR * (level / total) * (depth / total)
    radius = (balance.square() + product).sqrt()
    x = 0.5 * total * torch.where(balance > 0, radius + balance, product / (radius + balance.abs()))

    def pullback(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From x² − (level − depth) x = SOFT_FLOOR · level · depth / 4."""
        gradient = gradient / (total * radius)
        by_log_level = gradient * level * x.add(depth, alpha=SOFT_FLOOR / 4)
        by_log_gain = gradient * depth * x.sub(level, alpha=SOFT_FLOOR / 4)
        return by_log_level / weight, by_log_gain * depth, -by_log_level / cost

    return x + FLOOR, pullback
