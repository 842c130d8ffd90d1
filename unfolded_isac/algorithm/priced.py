"""One round of the start: beams and artificial noise as the cheapest answers to a price on each limit.

All users share one priced matrix, which makes the beams regularised zero-forcing with soft nulls.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.finish import fair_level
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR, Loads, observe
from unfolded_isac.algorithm.subspace import EDGE_LIMIT, Scene, column_power
from unfolded_isac.system.metrics import power, split_received

MAX_CHANGE = 2.0  # of a log-price in one round, before what is learned
MAX_LOG_PRICE = 9.0
SOFT_FLOOR = 0.02  # of the water-filling: a user priced out keeps a trickle, and can come back
PHASE_INERTIA = 0.02
RIDGE = 1e-5
LEAST_BUDGET = 1e-9  # stands in for a power limit of 0 where a price is divided by it


class Prices(NamedTuple):
    """Logarithms of the factors on each price's natural size. All 0 is the opening guess."""

    weight: Tensor  # [B,K] on μ_k, which carries the price of fairness
    power: Tensor  # [B,K] p_k
    leakage: Tensor  # [B,J,K] γ_jk
    edge: Tensor  # [B,2J] ε_s
    noise_power: Tensor  # [B,1] p_n
    jamming: Tensor  # [B,J] the power that n puts on a target beyond what sensing needs


class Nudge(NamedTuple):
    """What a schedule adds to one round. All 0 is the plain round."""

    weight: Tensor  # [B,K], like the five below
    power: Tensor
    leakage: Tensor
    interference: Tensor
    boost: Tensor
    headroom: Tensor
    edge: Tensor  # [B,2J]
    jamming: Tensor  # [B,J], like the two below
    sensing: Tensor
    inertia: Tensor
    noise_power: Tensor  # [B,1]


class Round(NamedTuple):
    """A design, the prices that it answers, and what the next round needs to correct them."""

    sent: Tensor  # [B,M,K+1]
    loads: Loads
    prices: Prices
    demand: Tensor  # [B,K] power wanted at these prices, over the power allowed
    clipped: Tensor  # [B,K] the share of the SINR that fairness left
    sensing_cost: Tensor  # [B,J] what n pays for one more unit of power on a target
    jamming_gain: Tensor  # [B,J] what the users gain from it


def plain_nudge(scene: Scene) -> Nudge:
    users, targets = torch.zeros_like(scene.weights), torch.zeros_like(scene.target_noise)
    return Nudge._make([*[users] * 6, targets.repeat(1, 2), *[targets] * 3, users[:, :1]])


def opening(scene: Scene, *, noise_alone: bool = False) -> Round:
    """The first round, priced as if each user had its full power with no interference, and n lit each target."""
    count, users, size = scene.h.shape
    nudge, ones = plain_nudge(scene), torch.ones_like(scene.weights)
    share = scene.budget / (users + 1) if scene.pooled else scene.budget
    nothing = scene.weights.new_zeros(count, scene.targets, users)
    loads = Loads(
        sinr=share[:, :-1] * power(scene.h).sum(-1),
        disturbance=ones,
        spent=share,
        at_targets=nothing,
        at_edges=nothing,
        masking=1 + scene.target_noise[..., None],
        leakage=nothing,
    )
    prices = Prices(nudge.weight, nudge.power, nothing, nudge.edge, nudge.noise_power, nudge.jamming)
    sent = scene.h.new_zeros(count, size, users + 1)
    before = Round(sent, loads, prices, ones, ones, nudge.jamming, nudge.jamming)
    return _answer(scene, before, prices, nudge, noise_alone)


def priced_round(scene: Scene, before: Round, nudge: Nudge, *, noise_alone: bool = False) -> Round:
    """Move each price by how far its limit was missed, and answer the new prices.

    With `noise_alone`, n meets sensing without counting on the beams.
    """
    old, loads = before.prices, before.loads
    noise_load = torch.ones_like(old.noise_power) if scene.pooled else noise_power_load(scene, loads)
    bargain = before.jamming_gain / (before.sensing_cost + FLOOR)
    moved = Prices(
        weight=old.weight + nudge.weight,
        power=old.power + 0.5 * _miss(before.demand) + nudge.power,
        leakage=(old.leakage + 0.5 * _miss(loads.leakage)).clamp_min(0) + nudge.leakage[:, None],
        edge=old.edge + 0.5 * _miss(loads.at_edges.sum(-1) / EDGE_LIMIT) + nudge.edge,
        noise_power=old.noise_power + _miss(noise_load) + nudge.noise_power,
        jamming=old.jamming + 0.3 * _miss(bargain) - _miss(noise_load).clamp_min(0) + nudge.jamming,
    )
    prices = Prices(*(price.clamp(-MAX_LOG_PRICE, MAX_LOG_PRICE) for price in moved))
    return _answer(scene, before, prices, nudge, noise_alone)


def noise_power_load(scene: Scene, loads: Loads) -> Tensor:
    return loads.spent[:, -1:] / (scene.budget[:, -1:] + FLOOR)


def _miss(load: Tensor) -> Tensor:
    return (load + FLOOR).log().clamp(-MAX_CHANGE, MAX_CHANGE)


def _answer(scene: Scene, before: Round, prices: Prices, nudge: Nudge, noise_alone: bool) -> Round:
    users, targets, loads = scene.users, scene.targets, before.loads
    a_targets = scene.a[:, :targets]
    sinr = loads.sinr + FLOOR

    # Weights are scaled so that the users' worth, the gain in the objective per unit of log SINR, has mean 1.
    weight = (scene.weights + 1e-6) * prices.weight.exp()
    worth = weight * sinr / (1 + sinr)
    mean_worth = worth.mean(-1, keepdim=True)
    weight, worth = weight / mean_worth, worth / mean_worth
    p = ((worth + 1e-3) * prices.power.exp()).sum(-1, keepdim=True)
    p = p if scene.pooled else p / (scene.budget[:, :-1].sum(-1, keepdim=True) + LEAST_BUDGET)
    lam = worth / loads.disturbance * nudge.interference.exp()
    gamma = weight.clamp_max(1e6)[:, None] / (targets * loads.masking) * prices.leakage.exp()
    epsilon = 0.3 * prices.edge.exp()

    # Directions. Where n finds sensing dear, the beams are drawn toward the targets to help.
    reward = (before.sensing_cost - before.jamming_gain).clamp_min(0) * nudge.sensing.exp() * (not noise_alone)
    beams = before.sent[..., :-1]
    own = (scene.h * beams.mT).sum(-1)
    pull = own.conj() / (lam * (power(own) + loads.disturbance) + FLOOR)
    wanted = scene.h.mH + a_targets.mH @ (reward[..., None] * (a_targets @ beams) * pull[:, None])
    rows = torch.cat([scene.h, scene.a], 1)
    priced = weighted_gram(rows, torch.cat([lam, (gamma * worth[:, None]).mean(-1), epsilon], -1))
    directions = solve_loaded(priced, p, wanted)
    directions = directions * (column_power(directions) + FLOOR**2).rsqrt()[:, None]

    # Powers: water-filling against what each beam costs the others, within its own limits.
    reach = power(rows @ directions)
    at_users, at_targets, at_edges = reach.tensor_split([users, users + targets], 1)
    _, harm = split_received((at_users * lam[..., None]).mT)
    gain = at_users.diagonal(dim1=-2, dim2=-1) / loads.disturbance + FLOOR
    cost = (
        harm + (epsilon[..., None] * at_edges).sum(1) + ((gamma - reward[..., None]).clamp_min(0) * at_targets).sum(1)
    )
    asked = _water_fill(weight, gain, cost + p)
    if scene.pooled:
        allowed = asked * (1 - loads.spent[:, -1:]).clamp_min(0.05) / asked.sum(-1, keepdim=True)
    else:
        allowed = scene.budget[:, :-1] + FLOOR
    spent = torch.minimum(_water_fill(weight * nudge.boost.exp(), gain, cost + 1e-3 * p), allowed)
    promised = spent * gain + FLOOR
    clipped = (fair_level(promised, scene.min_fairness) * nudge.headroom.exp() / promised).clamp_max(1)
    spent = spent * clipped
    lit = torch.minimum(at_targets * spent[:, None], scene.leakage_cap[..., None] * loads.masking)

    need = (1 - lit.sum(-1) * (not noise_alone)).clamp_min(0) + 0.1 * prices.jamming.exp()
    p_noise = p if scene.pooled else 0.1 / (scene.budget[:, -1:] + LEAST_BUDGET)
    noise, sensing_cost = _cheapest_noise(
        scene, before.sent[:, users:, -1:], need.sqrt(), epsilon, p_noise * prices.noise_power.exp(), nudge.inertia
    )
    sent = torch.cat([directions * (spent + FLOOR**2).sqrt()[:, None], noise], -1)
    after = observe(scene, sent)
    jamming_gain = (gamma * lit).sum(-1) / after.masking[..., 0]
    return Round(sent, after, prices, asked * clipped / allowed, clipped, sensing_cost, jamming_gain)


def _cheapest_noise(
    scene: Scene, previous: Tensor, amplitude: Tensor, epsilon: Tensor, p: Tensor, inertia: Tensor
) -> tuple[Tensor, Tensor]:
    """The null-space beam [B,M,1] of least cost with at least `amplitude` at each target, and its marginal costs.

    Fields t at the targets cost tᴴ Q t, with Q the inverse of Aᴴ C⁻¹ A. One sweep of coordinate descent on t picks
    their phases, which is exact for two targets.
    """
    users, targets = scene.users, scene.targets
    if not targets or scene.antennas <= users:
        return torch.zeros_like(scene.h[:, :1].mT), torch.full_like(amplitude, 3.0)
    a_targets, a_edges = scene.a[..., users:].tensor_split([targets], 1)
    toward = solve_loaded(weighted_gram(a_edges, epsilon), p, a_targets.mH)
    response = a_targets @ toward
    eye = torch.eye(targets, dtype=response.dtype, device=response.device).expand_as(response)
    q = solve_loaded(response, RIDGE * response.diagonal(dim1=-2, dim2=-1).real + 1e-6, eye)
    field = a_targets @ previous + 1e-3 * amplitude[..., None]
    field = field[..., 0] * amplitude * (power(field[..., 0]) + FLOOR).rsqrt()
    for j in range(targets if targets > 1 else 0):
        best = field[:, j] * (1 + PHASE_INERTIA * inertia[:, j].exp()) - (q[:, j] * field).sum(-1) / q[:, j, j].real
        best = best * (amplitude[:, j] * (power(best) + FLOOR).rsqrt()).clamp_min(1)
        field = torch.where(eye[:, j].real > 0, best[:, None], field)
    mix = q @ field[..., None]
    cost = (mix[..., 0] * field.conj()).real / (power(field) + FLOOR)
    return torch.nn.functional.pad(toward @ mix, (0, 0, users, 0)), cost.clamp(0, 1e3)


def _water_fill(weight: Tensor, gain: Tensor, cost: Tensor) -> Tensor:
    """The power x that maximises weight · ln(1 + gain · x) − cost · x, with a soft floor at 0."""
    level, depth = weight / cost, 1 / gain
    total = level + depth
    balance, product = (level - depth) / total, SOFT_FLOOR * (level / total) * (depth / total)
    radius = (balance.square() + product).sqrt()
    return 0.5 * total * torch.where(balance > 0, radius + balance, product / (radius + balance.abs())) + FLOOR
