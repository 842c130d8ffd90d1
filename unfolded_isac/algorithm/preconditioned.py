"""The preconditioned layer: the NQT layer's scalar κ replaced by a matrix of prices for each column of [W, n].

Every rate and limit depends on the design only through a table of powers: that of each column x_c at each user, target
and edge, and its own. With C_c the priced curvature along column c and π_rc the net price of each entry, the step is

    x_c ← x_c − α C_c⁻¹ Σ_r π_rc r_rᴴ r_r x_c,    C_k = Σ_i λ_i h_iᴴh_i + Σ_j γ_jk a_j a_jᴴ + Σ_s ε_s a_s a_sᴴ + p_k I.

The step is linear in the prices, so one Newton system gives those at which it meets all linearised limits at once,
as in a primal-dual interior-point method. The beams then supply just the share of sensing that n cannot.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.finish import RESERVE, SENSING_RESERVE, fair_level
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR, Loads, observe
from unfolded_isac.algorithm.priced import LEAST_BUDGET, Round
from unfolded_isac.algorithm.subspace import EDGE_LIMIT, Scene
from unfolded_isac.system.metrics import power, split_received

MAX_ENTRIES = 1 << 26  # of one instance's largest intermediate
PRICE_RANGE = 1e-5, 1e3
PRICE_CHANGE = 0.25, 5.0  # as factors, in one layer
REGULARISATION = 1e-5  # of the Newton system, whose limits may be dependent; more lets them slip where P_A ≫ η
TRUST = 2.0  # steps are shortened once their length in the metric C nears this
BLAME_RATE, BLAME_FLOOR = 0.1, 0.02


class Damping(NamedTuple):
    """One layer's parameters. The curvatures change the path, but not the point at which it ends."""

    length: Tensor  # [B,1] α
    barrier: Tensor  # [B,1] what each limit's price times its slack is aimed at
    own: Tensor  # [B,K] curvature along a user's own signal
    interference: Tensor  # [B,K] the least price of interference at a user, as a share of its worth
    power: Tensor  # [B,K+1] curvature added to each column's power price
    fairness: Tensor  # [B,K] curvature of the fairness limit in each log SINR
    leakage: Tensor  # [B,J] factor on the beams' curvature at a target
    noise: Tensor  # [B,J] curvature of n at a target
    edge: Tensor  # [B,2J] curvature added to an edge's price


class Point(NamedTuple):
    """A design, and the price of using all of each limit."""

    sent: Tensor  # [B,M,K+1]
    prices: Tensor  # [B,m]: leakage (J·K), sensing (J), edges (2J), power (K+1, or 1 when pooled), fairness (1)
    blame: Tensor  # [B,J,K] each target's share of a user's leakage, which tends to the one that overhears most
    weights: Tensor  # [B,K] μ, scaled so that the users' worth has mean 1 at the start


def entries(users: int, targets: int) -> int:
    """The size of one instance's largest intermediate."""
    return (users + 1) * ((users + 3) * (targets + 2)) ** 2


def first_point(scene: Scene, start: Round) -> Point:
    sinr, ones = start.loads.sinr + FLOOR, torch.ones_like(scene.weights)
    blame = torch.ones_like(start.loads.leakage) / max(scene.targets, 1)
    prices = [
        torch.full_like(blame, 0.05).flatten(1),
        (start.sensing_cost - start.jamming_gain).clamp(0.1, 3),
        (0.15 * start.prices.edge.exp()).clamp(0.05, 3),
        0.7 * ones.sum(-1, keepdim=True) if scene.pooled else pad(0.5 * ones, (0, 1), value=0.1),
        0.3 * ones[:, :1],
    ]
    weights = scene.weights / ((scene.weights * sinr / (1 + sinr)).mean(-1, keepdim=True) + FLOOR)
    return Point(start.sent, torch.cat(prices, -1), blame, weights)


def preconditioned_layer(scene: Scene, point: Point, damping: Damping) -> Point:
    users, targets, loads = scene.users, scene.targets, observe(scene, point.sent)
    sinr, overheard = loads.sinr + FLOOR, loads.leakage * scene.leakage_cap[..., None]
    blame = point.blame * (overheard + 1e-6) ** BLAME_RATE
    blame = (1 - BLAME_FLOOR) * blame / blame.sum(1, keepdim=True) + BLAME_FLOOR / max(targets, 1)

    # The objective's slope in each log SINR, and in each leakage as a share of its cap.
    worth = point.weights * sinr / (1 + sinr)
    leak_cost = point.weights[:, None] * blame * scene.leakage_cap[..., None] / (1 + overheard)
    # Fairness has the load ξ / F(ρ), whose slope in each log SINR is `tilt`.
    share = sinr / sinr.sum(-1, keepdim=True)
    concentration = share.square().sum(-1, keepdim=True)
    unfairness, dominance = scene.min_fairness * users * concentration, share.square() / concentration
    tilt, fairness_price = 2 * unfairness * (dominance - share), point.prices[:, -1:]

    net_worth = (worth - fairness_price * tilt).maximum(damping.interference * worth)
    moves, response = _respond(scene, point, loads, net_worth, leak_cost, damping)
    slopes, rows = _slopes(scene, loads)
    stiffness = damping.fairness * fairness_price * dominance + 1e-6
    cost = torch.cat([-worth, pad(leak_cost.flatten(1), (0, len(rows) - users * (targets + 1)))], -1)
    coupling = (response[:, :, rows][..., rows] * slopes[..., None] * slopes[..., None, :]).sum(1)
    prices, net = _newton(coupling, cost, tilt, stiffness, _slack(scene, loads, unfairness), point.prices, damping)

    table_prices = torch.zeros_like(response[..., 0]).index_add(-1, rows, slopes * net[:, None])[..., None]
    squared_length = (table_prices * (response @ table_prices)).sum((1, 2)).clamp_min(0) / 2
    step = (moves @ table_prices.to(moves.dtype))[..., 0].mT
    sent = point.sent - (damping.length * (1 + squared_length / TRUST).rsqrt())[..., None] * step
    prices = prices.clamp(PRICE_CHANGE[0] * point.prices, PRICE_CHANGE[1] * point.prices).clamp(*PRICE_RANGE)
    return Point(_clip_unfair(scene, sent), prices, blame, point.weights)


def _respond(
    scene: Scene, point: Point, loads: Loads, net_worth: Tensor, leak_cost: Tensor, damping: Damping
) -> tuple[Tensor, Tensor]:
    """How each column moves [B,K+1,M,Q], and how its Q powers do [B,K+1,Q,Q], against a unit price on each power."""
    users, targets, sinr = scene.users, scene.targets, loads.sinr + FLOOR
    leakage, _, edge, spending = point.prices[:, :-1].tensor_split([targets * (users + i) for i in (0, 1, 3)], -1)
    own = torch.eye(users, users + 1, dtype=torch.bool, device=sinr.device)
    lam = (net_worth / loads.disturbance)[..., None]
    lam = torch.where(own, lam * (1 / (1 + sinr) + damping.own / sinr)[..., None], lam)
    leakage = leakage.unflatten(1, (targets, users)) + leak_cost
    gamma = damping.leakage[..., None] * leakage / scene.leakage_cap[..., None]
    jamming = damping.noise[..., None] * (0.01 + (leakage * loads.leakage).sum(-1, keepdim=True))
    epsilon = (edge / EDGE_LIMIT + damping.edge)[..., None].expand(-1, -1, users + 1)
    prices = torch.cat([lam, torch.cat([gamma, jamming], -1) / loads.masking, epsilon], 1)
    p = (spending + damping.power) / (scene.budget + LEAST_BUDGET)

    free = pad(scene.null[None], (0, 0, users, 0), value=1)
    rows = torch.cat([scene.h, scene.a], 1)[:, None] * free[:, None]
    columns = point.sent.mT[..., None]
    gradients = torch.cat([rows.mH * (rows @ columns).mT, columns], -1)
    moves = solve_loaded(weighted_gram(rows, prices.mT), p[..., None], gradients)
    return moves, 2 * (gradients.mH @ moves).real


def _slopes(scene: Scene, loads: Loads) -> tuple[Tensor, Tensor]:
    """Each log SINR and each limit but fairness reads one row of the table: its slopes [B,K+1,·], and that row."""
    users, targets = scene.users, scene.targets
    eye = torch.eye(users + 1, dtype=loads.sinr.dtype, device=loads.sinr.device)
    own, ones = eye[:users], torch.ones_like(scene.budget[:, None])
    log_sinr = (own / (loads.sinr + FLOOR)[..., None] - (1 - own)) / loads.disturbance[..., None]
    leakage = (own / scene.leakage_cap[..., None, None] - eye[-1] * loads.leakage[..., None]) / loads.masking[..., None]
    spending = ones if scene.pooled else eye / (scene.budget[:, None] + LEAST_BUDGET)
    toward = [-ones.expand(-1, targets, -1), ones.expand(-1, 2 * targets, -1) / EDGE_LIMIT]
    index = torch.arange(users + 3 * targets + 1, device=eye.device)
    at_targets = index[users : users + targets, None].expand(-1, users).flatten()
    rows = torch.cat([index[:users], at_targets, index[users:-1], index[-1:].expand(spending.shape[1])])
    return torch.cat([log_sinr, leakage.flatten(1, 2), *toward, spending], 1).mT, rows


def _slack(scene: Scene, loads: Loads, unfairness: Tensor) -> Tensor:
    """What is left of each limit [B,m], less what the finish needs in hand.

    An excess is measured on amplitudes, whose linearisation holds further than a power's.
    """
    spending = loads.spent.sum(-1, keepdim=True) if scene.pooled else loads.spent / (scene.budget + LEAST_BUDGET)

    def left(load: Tensor, side: int = 1) -> Tensor:
        return side * torch.where(side * (1 - load) < 0, 2 * ((load + FLOOR).sqrt() - load), 1 - load)

    others = torch.cat([loads.at_edges.sum(-1) / EDGE_LIMIT, spending, unfairness], -1)
    sensing = left(loads.at_targets.sum(-1), -1) - 2 * SENSING_RESERVE
    return torch.cat([left(loads.leakage.flatten(1)), sensing, left(others)], -1) - 2 * RESERVE


def _newton(
    coupling: Tensor, cost: Tensor, tilt: Tensor, stiffness: Tensor, slack: Tensor, prices: Tensor, damping: Damping
) -> tuple[Tensor, Tensor]:
    """The limits' new prices [B,m], and the net price of everything in `_slopes`.

    `coupling` is how much each of those falls for a unit price on each, and `cost` is what the objective charges for
    them. The first K unknowns are the prices with which the curvature of fairness resists a change in a log SINR.
    """
    users = tilt.shape[-1]

    def with_fairness(rows: Tensor) -> Tensor:
        return torch.cat([rows, tilt[:, None] @ rows[:, :users]], 1)

    coupling = with_fairness(coupling)
    drift, matrix = -(coupling @ cost[..., None])[..., 0], with_fairness(coupling.mT)
    aim = damping.barrier / prices
    assumed = slack.maximum(aim) + REGULARISATION * matrix.diagonal(dim1=-2, dim2=-1)[:, users:] * prices
    right = drift + pad(aim + assumed - slack, (users, 0))
    solved = solve_loaded(matrix, torch.cat([1 / stiffness, assumed / prices], -1), right[..., None])[..., 0]
    return solved[:, users:], cost + solved[:, :-1] + pad(tilt * solved[:, -1:], (0, cost.shape[-1] - users))


def _clip_unfair(scene: Scene, sent: Tensor) -> Tensor:
    """Turn the strongest users down to about the fair level, near which the linearised fairness holds."""
    wanted, interference = split_received(power(scene.h @ sent))
    sinr = wanted / (interference + 1) + FLOOR
    kept = (fair_level(sinr, scene.min_fairness) / sinr).clamp(FLOOR, 1)
    return sent * pad(kept.sqrt(), (0, 1), value=1)[:, None]
