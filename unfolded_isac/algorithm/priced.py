"""One round of the start: the beams and the artificial noise that cost least at a given price on each limit.

A round corrects the prices by how far the last design missed each limit. Then it chooses, in this order, the users'
combiners, the beams' directions, their powers, and the artificial noise. All users share one priced matrix, which makes
the beams regularised zero-forcing with soft nulls. Prices are in units in which the users' worth has mean 1, so that a
limit which matters as much as one user has a price near 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.combiners import climbed
from unfolded_isac.algorithm.fair import fair_level
from unfolded_isac.algorithm.holding import hold_echo, whitened_rows
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import SMALL, Loads, observe
from unfolded_isac.algorithm.noise_beam import cheapest_noise, loud_enough
from unfolded_isac.algorithm.subspace import Scene, column_power, with_combiners
from unfolded_isac.algorithm.widening import lag
from unfolded_isac.gradients import Pullback, clip, larger, own_gradient, smaller
from unfolded_isac.system.metrics import power, split_received

# How prices move. Both a price and a load are taken as logarithms.
CORRECTION = 0.5  # of a limit's miss goes into its price, since a load falls with the square of its price
JAMMING_CORRECTION = 0.3  # less, since more jamming both raises its cost and lowers its gain
MAX_CHANGE = 2.0  # the largest miss that counts: a deep null says little about how far its price may fall
MAX_LOG_PRICE = 9.0  # prices within e^±9 of their usual size keep the priced matrix solvable in single precision

# Their usual sizes. These need only be near enough for three corrections to reach the true ones.
CEILING_PRICE = 0.15  # a ceiling takes one dimension of several, which costs a fraction of a user
NOISE_POWER_PRICE = 0.1  # the noise's own budget serves only the lit rows, and is seldom used up
JAMMING = 0.1  # of a group's bound: some noise stays there even when the beams meet its floor alone

# Least values, so that a quantity which falls to nothing in one round can grow again in the next.
LEAST_WEIGHT = 1e-6  # of μ_k
LEAST_WORTH = 1e-3  # of each user's part of the power price; and the share of it that a beam within its budget pays
LEAST_BUDGET = 1e-9  # stands in for a power limit of 0 where a price is divided by it
LEAST_POOL = 0.05  # of pooled power stays with the beams, however much the noise took in the round before
SOFT_FLOOR = 0.02  # rounds the corner of the water-filling, so that a user below the water level keeps a little power

ECHO_PASSES = 2  # louder noise moves the worst rows of an accuracy limit, so one pass leaves it short
RATE_ROOM = 1.05  # on the SINR of a rate floor, for the interference that this round's other beams will add


class Prices(NamedTuple):
    """Logarithms of the factors on each price's usual size. All 0 is the opening guess."""

    weight: Tensor  # [B,K] on μ_k, which carries the prices of fairness and of a rate floor
    power: Tensor  # [B,K] p_k
    leakage: Tensor  # [B,L,K] γ_jk
    ceiling: Tensor  # [B,S] ε_s
    noise_power: Tensor  # [B,1] p_n
    jamming: Tensor  # [B,L] the noise's power on a lit group beyond what its floor needs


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
    inertia: Tensor  # [B,L] on how firmly the noise keeps its phase at a row
    noise_power: Tensor  # [B,1] to that price


class Round(NamedTuple):
    """A design, the prices that it answers, and what the next round needs to correct them."""

    sent: Tensor  # [B,M,K+D]
    loads: Loads
    prices: Prices
    demand: Tensor  # [B,K] power wanted at these prices, over the power allowed
    clipped: Tensor  # [B,K] the share of the SINR that fairness left
    sensing_cost: Tensor  # [B,L] what the noise pays for one more unit of power on a lit group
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
    """The first round, priced as if each user had its full power with no interference, and the noise met each bound."""
    count, users, size = scene.h.shape
    nudge, ones = plain_nudge(scene), torch.ones_like(scene.weights)
    share = scene.budget / (users + 1) if scene.pooled else scene.budget
    nothing, disturbance = scene.weights.new_zeros(count, scene.lit, users), 1 + scene.error
    sinr, masking = share[:, :-1] * scene.h_power / disturbance, 1 + scene.listener_noise[..., None]
    unread = dict.fromkeys(("at_users", "at_lit", "at_ceilings", "leakage"), nothing)
    loads = Loads(sinr, disturbance, spent=share, masking=masking, combined_masking=masking, **unread)
    prices = Prices(nudge.weight, nudge.power, nothing, nudge.ceiling, nudge.noise_power, nudge.jamming)
    silence, free = scene.h.new_zeros(count, size, scene.columns), torch.zeros_like(scene.floor)
    before = Round(
        silence,
        loads,
        prices,
        demand=ones,
        clipped=ones,
        sensing_cost=free,
        jamming_gain=free,
        combiners=scene.combiners,
    )
    return _answer(scene, scene.a, before, prices, nudge, noise_alone)


def priced_round(scene: Scene, before: Round, nudge: Nudge, *, noise_alone: bool = False) -> Round:
    """Move each price by how far its limit was missed, and answer the new prices.

    With `noise_alone`, the noise meets the floors without counting on the beams.
    """
    old, loads = before.prices, before.loads
    noise_miss = torch.zeros_like(old.noise_power) if scene.pooled else _miss(noise_power_load(scene, loads))
    jamming_pays = before.jamming_gain / (before.sensing_cost + SMALL)
    moved = Prices(
        weight=old.weight + nudge.weight + (lag(scene, loads) if scene.layout.max_min else 0),
        power=old.power.add(_miss(before.demand), alpha=CORRECTION) + nudge.power,
        leakage=old.leakage.add(_miss(loads.leakage), alpha=CORRECTION).relu() + nudge.leakage[:, None],
        ceiling=old.ceiling.add(_miss(loads.at_ceilings.sum(-1)), alpha=CORRECTION) + nudge.ceiling,
        noise_power=old.noise_power + noise_miss + nudge.noise_power,
        jamming=old.jamming.add(_miss(jamming_pays), alpha=JAMMING_CORRECTION) - noise_miss.relu() + nudge.jamming,
    )
    prices = Prices(*(clip(price, -MAX_LOG_PRICE, MAX_LOG_PRICE) for price in moved))
    scene = hold_echo(scene, before.sent)
    return _answer(scene, whitened_rows(scene, scene.split(before.sent)[1]), before, prices, nudge, noise_alone)


def noise_power_load(scene: Scene, loads: Loads) -> Tensor:
    """The share [B,1] of its budget that the artificial noise uses."""
    return loads.spent[:, -1:] / (scene.budget[:, -1:] + SMALL)


def _miss(load: Tensor) -> Tensor:
    """The logarithm of a load: positive where its limit is missed."""
    return clip((load + SMALL).log(), -MAX_CHANGE, MAX_CHANGE)


class _Charges(NamedTuple):
    """A round's prices as they enter the formulas."""

    weight: Tensor  # [B,K] μ, scaled so that the users' worth has mean 1
    interference: Tensor  # [B,K] λ, for each unit of interference at a user
    power: Tensor  # [B,1] p, for each unit of a beam's power
    error: Tensor | float  # [B,1] more for each unit of any power, which channel error turns into interference
    leakage: Tensor  # [B,L,K] γ, for each unit of a beam's power at a listener
    ceiling: Tensor  # [B,S] ε
    on_rows: Tensor  # [B,rows] γ's mean over the users, and ε, for each row of the limits
    reward: Tensor  # [B,L] for each unit of power that a beam adds to a floor


class _Allocation(NamedTuple):
    """The beams' powers, and what follows from them."""

    spent: Tensor  # [B,K]
    demand: Tensor  # [B,K] as in `Round`, like the one below
    clipped: Tensor
    leaked: Tensor  # [B,L,K] each beam's power at a listener, as far as the cap allows
    at_floors: Tensor  # [B,L] the beams' power on each lit group, as far as the cap allows


def _answer(scene: Scene, limit_rows: Tensor, before: Round, prices: Prices, nudge: Nudge, noise_alone: bool) -> Round:
    """The design that is cheapest at these prices. `limit_rows` are `scene.a`, with the listeners' rows whitened."""
    beams_help = torch.zeros_like(scene.floor) if noise_alone else scene.floor
    charges = _charges(scene, before, prices, nudge, beams_help)
    if before.combiners is not None:
        scene = with_combiners(scene, _combiners(scene, limit_rows, before.combiners, charges))
    rows = torch.cat([scene.h, limit_rows], 1)
    directions = _directions(scene, rows, before, charges)
    allocation = _allocate(scene, rows, directions, before.loads, charges, nudge)
    beams = directions * (allocation.spent + SMALL**2).sqrt()[:, None]

    # The artificial noise gives the floors what they still need, and some more to jam the listeners.
    need = (scene.floor - allocation.at_floors * beams_help).relu() + JAMMING * prices.jamming.exp()
    usual_price = charges.power if scene.pooled else NOISE_POWER_PRICE / (scene.budget[:, -1:] + LEAST_BUDGET)
    price = usual_price * prices.noise_power.exp() + charges.error
    noise, sensing_cost = cheapest_noise(
        scene, scene.split(before.sent)[1], need, charges.ceiling, price, nudge.inertia
    )
    if scene.layout.echo:
        counted = torch.zeros_like(beams) if noise_alone else beams
        for _ in range(ECHO_PASSES):
            noise, sensing_cost = loud_enough(scene, counted, noise, sensing_cost, price)

    sent = torch.cat([beams, noise], -1)
    loads = observe(hold_echo(scene, sent), sent)
    masking_of_all_antennas = scene.lit_groups.sum(scene.lit_groups.spread(loads.masking)).squeeze(-1)
    jamming_gain = (charges.leakage * allocation.leaked).sum(-1) / masking_of_all_antennas
    return Round(
        sent, loads, prices, allocation.demand, allocation.clipped, sensing_cost, jamming_gain, scene.combiners
    )


def _charges(scene: Scene, before: Round, prices: Prices, nudge: Nudge, beams_help: Tensor) -> _Charges:
    """Each price's usual size at the last round's design, times its factor. `beams_help` [B,L] is 1 or 0."""
    loads, (lit_share, ceiling_share) = before.loads, scene.share.tensor_split([scene.lit], 1)
    sinr = loads.sinr + SMALL
    weight = (scene.weights + LEAST_WEIGHT) * prices.weight.exp()
    worth = weight * sinr / (1 + sinr)
    unit = worth.mean(-1, keepdim=True).reciprocal()
    weight, worth = weight * unit, worth * unit

    of_power = ((worth + LEAST_WORTH) * prices.power.exp()).sum(-1, keepdim=True)
    if not scene.pooled:
        of_power = of_power / (scene.budget[:, :-1].sum(-1, keepdim=True) + LEAST_BUDGET)
    interference = worth / loads.disturbance * nudge.interference.exp()
    exposure = (lit_share / lit_share.sum(-1, keepdim=True))[..., None]
    leakage = clip(weight, high=1 / LEAST_WEIGHT)[:, None] * exposure / loads.masking * prices.leakage.exp()
    ceiling = CEILING_PRICE * ceiling_share * prices.ceiling.exp()
    return _Charges(
        weight=weight,
        interference=interference,
        power=of_power,
        error=(interference * scene.error).sum(-1, keepdim=True) if scene.layout.channel_error else 0.0,
        leakage=leakage,
        ceiling=ceiling,
        on_rows=scene.groups.spread(torch.cat([(leakage * worth[:, None]).mean(-1), ceiling], -1)),
        # Power that a beam adds to a floor saves what the noise would pay for it, less what its jamming is worth.
        reward=(before.sensing_cost - before.jamming_gain).relu() * nudge.sensing.exp() * beams_help,
    )


def _combiners(scene: Scene, limit_rows: Tensor, combiners: Tensor, charges: _Charges) -> Tensor:
    """Better combiners [B,K,R]. The prices of interference are the users' powers in the dual uplink."""
    assert scene.user_channels is not None
    antennas, of_limits = scene.user_channels.flatten(1, 2), weighted_gram(limit_rows, charges.on_rows)
    gram = antennas.bmm(solve_loaded(of_limits, charges.power + charges.error, antennas.mH))
    return climbed(combiners, gram, charges.interference, charges.weight)


def _directions(scene: Scene, rows: Tensor, before: Round, charges: _Charges) -> Tensor:
    """Beams [B,M,K] of length 1: the priced matrix's inverse on each channel, turned toward the rewarded floors."""
    beams = scene.split(before.sent)[0]
    own_field = (scene.h * beams.mT).sum(-1)
    # This puts the gradient of the reward at the last round's beams in the units of each user's own channel.
    unit = own_field.conj() / (charges.interference * (power(own_field) + before.loads.disturbance) + SMALL)
    rewarded = scene.lit_groups.spread(charges.reward)[..., None] * scene.a_lit.bmm(beams) * unit[:, None]
    priced = weighted_gram(rows, torch.cat([charges.interference, charges.on_rows], -1))
    directions = solve_loaded(priced, charges.power + charges.error, scene.h.mH.baddbmm(scene.a_lit.mH, rewarded))
    return directions * (column_power(directions) + SMALL**2).rsqrt()[:, None]


def _allocate(
    scene: Scene, rows: Tensor, directions: Tensor, loads: Loads, charges: _Charges, nudge: Nudge
) -> _Allocation:
    """Water-filling against what each beam costs the others, within its budget, its rate floor and fairness."""
    at_users, heard, at_ceilings = power(rows.bmm(directions)).split(scene.row_counts, 1)
    heard, at_ceilings = scene.lit_groups.sum(heard), scene.ceiling_groups.sum(at_ceilings)
    at_lit = scene.lit_groups.sum(power(scene.a_lit.bmm(directions))) if scene.listeners_combine else heard
    gain = at_users.diagonal(dim1=-2, dim2=-1) / loads.disturbance + SMALL
    _, to_other_users = split_received((at_users * charges.interference[..., None]).mT)
    cost = to_other_users + charges.error + (charges.ceiling[..., None] * at_ceilings).sum(1)
    cost = cost + (charges.leakage * heard - charges.reward[..., None] * at_lit).relu().sum(1)

    # What each beam asks for at the price of power corrects that price. It spends as if power were nearly free, and
    # its budget then stops it.
    weights = torch.stack([charges.weight, charges.weight * nudge.boost.exp()])
    asked, spent = _water_fill(weights, gain, cost + torch.stack([charges.power, LEAST_WORTH * charges.power]))
    owed = clip(RATE_ROOM * scene.min_sinr / gain, high=1) if scene.layout.rate_floors else None
    if scene.pooled:
        pool = clip(1 - loads.spent[:, -1:], LEAST_POOL)
        allowed = asked * pool / asked.sum(-1, keepdim=True)
        allowed = allowed if owed is None else _above(owed, allowed, pool)
    else:
        allowed = scene.budget[:, :-1] + SMALL
    spent = smaller(spent if owed is None else larger(spent, owed), allowed)

    sinr = spent * gain + SMALL
    clipped = (fair_level(sinr, scene.min_fairness) * nudge.headroom.exp() / sinr).clamp_max(1)
    spent = spent * clipped
    leaked = smaller(heard * spent[:, None], scene.leakage_cap[..., None] * loads.masking)
    at_floors = leaked * at_lit / (heard + SMALL) if scene.listeners_combine else leaked
    return _Allocation(spent, asked * clipped / allowed, clipped, leaked, at_floors.sum(-1))


def _above(owed: Tensor, shares: Tensor, pool: Tensor) -> Tensor:
    """The `shares` of a `pool`, with those below what is `owed` raised at the cost of the others' surplus."""
    surplus = (shares - owed).relu()
    left = clip(pool - owed.sum(-1, keepdim=True), SMALL)
    return owed + surplus * left / (surplus.sum(-1, keepdim=True) + SMALL)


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

    return x + SMALL, pullback
