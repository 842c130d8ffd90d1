"""The preconditioned layer: the NQT layer's scalar κ replaced by a matrix of prices (`response.py`).

Its step is linear in the prices, so one Newton system (`newton.py`) gives those at which it meets all linearised
limits at once, as in a primal-dual interior-point method. The beams then supply just the share of a floor
that the noise cannot.

The quantities of `response.py` are the K log SINRs, and then all the limits of `slacks.py` but fairness.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.fair import MOST_FAIR, fair_level
from unfolded_isac.algorithm.finish import FLOOR_RESERVE, RESERVE
from unfolded_isac.algorithm.holding import hold
from unfolded_isac.algorithm.linearisation import Damping, curvature_of, slopes_of
from unfolded_isac.algorithm.loads import SMALL, Loads, observe, secrecy_rates
from unfolded_isac.algorithm.newton import Limits, newton, with_leakage_levels, with_weakest_user
from unfolded_isac.algorithm.priced import CEILING_PRICE, NOISE_POWER_PRICE, Round
from unfolded_isac.algorithm.response import has_many_quantities, respond, system_size
from unfolded_isac.algorithm.slacks import loads_with_fairness, per_limit, slacks
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip, larger
from unfolded_isac.system.rows import Layout

MAX_ENTRIES = 1 << 26  # of one instance's largest intermediate
PRICE_RANGE = 1e-5, 1e3
PRICE_CHANGE = 0.25, 5.0  # as factors, in one layer
TRUST = 2.0  # steps are shortened once their length in the metric C nears this
LEAST_EXPOSURE = 0.02  # of all listeners together, so that one who overhears little now can come to count later


# Opening prices, for each row that says something of its own. The first layers' Newton steps correct them.
LEAKAGE_PRICE, BEAM_POWER_PRICE, POOL_PRICE, FAIRNESS_PRICE = 0.05, 0.5, 0.7, 0.3
FLOOR_PRICES, CEILING_PRICES = (0.1, 3.0), (0.05, 3.0)  # the ranges within which the start's own are believed


class Variant(NamedTuple):
    """What the layers of a network's revision have in common."""

    shared: bool  # whether the beams share one metric
    exposure_rate: float  # how fast a user's leakage comes to be charged to its best listener
    fairness_reserve: float  # the finish meets fairness exactly, and any reserve would put a floor near 1 out of reach


VARIANTS = {1: Variant(False, 0.1, 2 * RESERVE), 2: Variant(True, 0.4, 0.0)}


class Point(NamedTuple):
    """A design, and the price of using all of each limit."""

    sent: Tensor  # [B,M,K+D]
    prices: Tensor  # [B,limits]
    urgency: Tensor  # [B,K] the prices of the rate floors, in log SINR
    exposure: Tensor  # [B,L,K]
    weights: Tensor  # [B,K] μ, scaled so that the users' worth has mean 1 at the start
    gain: Tensor  # [B] how far the last step expected the objective to move, plus the price of all that was missed
    excess: Tensor  # [B] by how much its worst limit was missed before it


def entries(users: int, antennas: int, layout: Layout, shared: bool) -> int:
    """The size of one instance's largest intermediate."""
    terms, coordinates = system_size(users, antennas, layout)
    if shared and has_many_quantities(users, antennas, layout):
        return 16 * terms * coordinates
    return (8 if shared else users + 1) * terms**2


def first_point(scene: Scene, sent: Tensor, loads: Loads, start: Round | None) -> Point:
    """With prices of the usual size, and those of the `start` for the floors and the ceilings."""
    sinr, ones = loads.sinr + SMALL, torch.ones_like(scene.weights)
    lit_share, ceiling_share = scene.share.tensor_split([scene.lit], 1)
    floors = 0 * lit_share if start is None else start.sensing_cost - start.jamming_gain
    ceilings = CEILING_PRICE * (0 * ceiling_share if start is None else start.prices.ceiling).exp()
    spending = (
        POOL_PRICE * ones.sum(-1, keepdim=True)
        if scene.pooled
        else pad(BEAM_POWER_PRICE * ones, (0, 1), value=NOISE_POWER_PRICE)
    )
    prices = [
        LEAKAGE_PRICE * lit_share.repeat_interleave(scene.users, 1),
        floors.clamp_max(FLOOR_PRICES[1]).maximum(FLOOR_PRICES[0] * lit_share),
        ceilings.clamp(*CEILING_PRICES) * ceiling_share,
        spending,
        FAIRNESS_PRICE * ones[:, :1],
    ]
    exposure = (lit_share / lit_share.sum(-1, keepdim=True))[..., None].expand(-1, -1, scene.users)
    weights = scene.weights
    if scene.layout.max_min:  # those that this design would answer: a beam's power is in proportion to its user's worth
        weights = (weights > 0) * (loads.spent[:, :-1] + SMALL) * (1 + sinr) / sinr if scene.pooled else weights
    weights = weights / ((weights * sinr / (1 + sinr)).mean(-1, keepdim=True) + SMALL)
    urgency = FAIRNESS_PRICE * (scene.min_sinr > 0) * ones
    return Point(sent, torch.cat(prices, -1), urgency, exposure, weights, ones[:, 0], ones[:, 0])


def with_leakage_charged(scene: Scene, point: Point) -> Point:
    """The first point of `levelled` layers: where leakage has no cap, its prices add up to each user's weight."""
    if not scene.layout.uncapped:
        return point
    charged = (point.exposure * point.weights[:, None]).flatten(1) + PRICE_RANGE[0]
    return point._replace(prices=torch.cat([charged, point.prices[:, charged.shape[1] :]], -1))


def preconditioned_layer(
    scene: Scene, point: Point, damping: Damping, variant: Variant, gaps: Tensor | float = 0.0, levelled: bool = False
) -> Point:
    """One step. `gaps` [B,limits] are added to the loads: what the continuum holds beyond the rows.

    Leakage is charged to the listeners by their exposure. With `levelled`, leakage that has no cap gets a level for
    each user in place of that, which is exact where several listeners hear a user equally well.
    """
    scene, sent = hold(scene, point.sent)
    users, lit, loads = scene.users, scene.lit, observe(scene, sent)
    sinr, unit = loads.sinr + SMALL, scene.leakage_cap[..., None]
    overheard, levelled = loads.leakage * unit, levelled and scene.layout.uncapped

    # Fairness has the load ξ / F(ρ), whose slope in each log SINR is `tilt`.
    share = sinr / sinr.sum(-1, keepdim=True)
    squares = share.square()
    concentration = squares.sum(-1, keepdim=True)
    unfairness, dominance = scene.min_fairness.clamp_max(MOST_FAIR) * users * concentration, squares / concentration
    tilt, fairness_price = 2 * unfairness * (dominance - share), point.prices[:, -1:]
    floors = _rate_floors(scene, sinr, point.urgency, damping.barrier)
    stiffness = damping.fairness * fairness_price * dominance + 1e-6 + floors.stiffness
    load = loads_with_fairness(scene, loads, unfairness) + gaps

    # The objective's slope in each log SINR, and in each leakage.
    worth, exposure = point.weights * sinr / (1 + sinr), point.exposure
    if levelled:  # a leakage is then in nats, and only its limit's price charges for it
        in_cells = (load[:, : lit * users].unflatten(1, (lit, users)) * unit).log1p()
        unit, leak_cost = 1 + overheard, torch.zeros_like(overheard)
        loads_priced = loads._replace(leakage=overheard / unit)
    else:
        exposure = exposure * (overheard + 1e-6) ** variant.exposure_rate
        exposure = (1 - LEAST_EXPOSURE) * exposure / exposure.sum(1, keepdim=True) + LEAST_EXPOSURE / max(lit, 1)
        leak_cost, loads_priced = point.weights[:, None] * exposure * unit / (1 + overheard), loads

    # How the design answers prices.
    worth_now = worth + point.urgency
    net_worth = larger(worth_now - fairness_price * tilt, damping.interference * worth_now)
    curvature = curvature_of(scene, point.prices, loads_priced, net_worth, leak_cost, unit, damping)
    response = respond(scene, sent, curvature, slopes_of(scene, sent, loads_priced, unit), variant.shared)

    def of_quantities(first: Tensor) -> Tensor:
        return pad(first, (0, response.coupling.shape[-1] - first.shape[-1]))

    # The prices at which it meets all limits.
    of_secrecy, of_floors = torch.cat([-worth, leak_cost.flatten(1)], -1), of_quantities(-floors.push)
    cost = charged = of_quantities(of_secrecy) + of_floors
    slack, barriers = slacks(scene, load, variant.fairness_reserve), damping.barrier * per_limit(scene, scene.share)
    limits = Limits(
        slack, point.prices, barriers, of_quantities(tilt)[:, None], slack[..., None][..., :0], slack[:, :0]
    )
    if levelled:
        limits = with_leakage_levels(limits, in_cells, point.weights)
    if scene.layout.max_min:  # the objective charges for nothing but its level
        secrecy, weights = secrecy_rates(scene, loads), point.weights + PRICE_RANGE[0]
        limits, charged = with_weakest_user(limits, secrecy, users * scene.weights, weights, of_secrecy), of_floors
    prices, net = newton(response.coupling, charged, stiffness, limits)
    prices = _moved(limits.prices, prices)

    # The step, and how much it leaves to gain.
    fall = response.coupling.bmm(net[..., None]).squeeze(-1)
    length = damping.length * (1 + (net * fall).sum(-1, keepdim=True).relu() / (2 * TRUST)).rsqrt()
    sent = _clip_unfair(scene, sent - length[..., None] * response.move(net))
    expected, owed = (cost * fall).sum(-1), (prices * (-limits.slack).relu()).sum(-1)
    excess, urgency = (-limits.slack.amin(-1)).relu(), point.urgency
    if levelled:
        expected = expected + (prices[:, : lit * users] * fall[:, users : users * (lit + 1)]).sum(-1)
    if levelled or scene.layout.max_min:  # a price on a term that does not set its level is still to be moved
        owed = owed + (prices * limits.slack * limits.levels.any(-1)).sum(-1)
    if scene.layout.rate_floors:
        wanted = floors.push + floors.stiffness * fall[:, :users]
        urgency = (scene.min_sinr > 0) * _moved(urgency + PRICE_RANGE[0], wanted)
        expected, owed = expected + (floors.push * fall[:, :users]).sum(-1), owed + (urgency * floors.short).sum(-1)
        excess = excess.maximum(floors.short.amax(-1))
    prices, weights = prices.tensor_split([slack.shape[1]], -1)
    weights = weights if scene.layout.max_min else point.weights
    return Point(sent, prices, urgency, exposure, weights, expected.abs() + owed, excess)


class _RateFloors(NamedTuple):
    """A rate floor bounds one log SINR, so its barrier only adds to the slope and the stiffness there. All [B,K]."""

    push: Tensor
    stiffness: Tensor
    short: Tensor  # by how much the log SINR misses it


def _rate_floors(scene: Scene, sinr: Tensor, urgency: Tensor, barrier: Tensor) -> _RateFloors:
    if not scene.layout.rate_floors:
        return _RateFloors(*[torch.zeros_like(sinr)] * 3)
    floored, slack = scene.min_sinr > 0, (sinr / (scene.min_sinr + SMALL)).log() - 2 * FLOOR_RESERVE
    urgency = urgency + PRICE_RANGE[0]
    assumed = larger(slack, barrier / urgency)
    push = floored * (barrier + urgency * (assumed - clip(slack, -1))) / assumed
    return _RateFloors(push, floored * urgency / assumed, floored * (-slack).relu())


def _moved(old: Tensor, new: Tensor) -> Tensor:
    return clip(old * clip(new / old, *PRICE_CHANGE), *PRICE_RANGE)


def _clip_unfair(scene: Scene, sent: Tensor) -> Tensor:
    """Turn the strongest users down to about the fair level, near which the linearised fairness holds."""
    sinr = observe(scene, sent).sinr + SMALL
    kept = clip(fair_level(sinr, scene.min_fairness) / sinr, SMALL, 1)
    return sent * pad(kept.sqrt(), (0, scene.layout.noise_beams), value=1)[:, None]
