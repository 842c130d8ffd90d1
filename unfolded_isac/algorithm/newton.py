"""The Newton system of the preconditioned layer: the prices at which one step meets all linearised limits.

An objective that is a maximum or a minimum has a kink, which a Newton step cannot follow. It is written with a *level*,
a free variable that further limits tie to each of the terms:

    the weakest user     maximise t, with SR_k ≥ μ_k t for each user. These limits' prices are the users' weights.
    leakage with no cap  pay for ℓ_k, with ln(1 + ρ_jk^E) ≤ ℓ_k for each listener j.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.linear import LOADING, solve_loaded, weighted_gram
from unfolded_isac.algorithm.response import Factored
from unfolded_isac.gradients import larger

REGULARISATION = 1e-5  # of the system, whose limits may be dependent; more lets them slip where P_A ≫ η
LEVEL_FREEDOM = 10.0  # nats that a level moves for each unit of its worth that the prices leave unpaid: all but free


class Limits(NamedTuple):
    """The limits of one system. Each is one of the quantities after the log SINRs, or else a mix of quantities."""

    slack: Tensor  # [B,limits]
    prices: Tensor  # [B,limits]
    barriers: Tensor  # [B,limits] what each price times its slack is aimed at
    mixes: Tensor  # [B,·,m] the slopes, in the m quantities, of the last limits' loads
    levels: Tensor  # [B,limits,·] how much each level adds to each load
    level_worth: Tensor  # [B,·] what the objective gains from each level


def with_leakage_levels(limits: Limits, overheard: Tensor, weights: Tensor) -> Limits:
    """The limits, whose first L·K now hold what is `overheard` [B,L,K] in nats under a level for each user.

    The level is −ℓ_k, and is worth the user's weight [B,K].
    """
    count, listeners, users = overheard.shape
    slack = (overheard.amax(1, keepdim=True) - overheard).flatten(1)
    own = torch.eye(users, dtype=slack.dtype, device=slack.device).repeat(listeners, 1)
    return limits._replace(
        slack=torch.cat([slack, limits.slack[:, slack.shape[1] :]], -1),
        levels=pad(own, (0, 0, 0, limits.slack.shape[1] - len(own))).expand(count, -1, -1),
        level_worth=weights,
    )


def with_weakest_user(limits: Limits, secrecy: Tensor, parts: Tensor, weights: Tensor, cost: Tensor) -> Limits:
    """The limits, and K more that hold each `secrecy` rate [B,K] above its part of a level. The `parts` have mean 1.

    `weights` are those limits' last prices. `cost` [B,K·(1+L)] is the slope of −Σ weights_k SR_k in the log SINRs and
    then in each listener's leakages.
    """
    (count, users), counted = parts.shape, parts > 0
    level = (secrecy / parts.where(counted, 1)).where(counted, torch.inf).amin(-1, keepdim=True)
    eye = torch.eye(users, dtype=cost.dtype, device=cost.device)
    mixes = eye.repeat(1, cost.shape[1] // users) * cost[:, None] * (counted / weights)[..., None]
    # The levels of leakage, if there are any, are now paid for through the new limits.
    of_leakage = -(eye * counted[..., None])[..., : limits.levels.shape[-1]]
    levels = torch.cat([pad(limits.levels, (0, 1)), torch.cat([of_leakage, parts[..., None]], -1)], 1)
    return Limits(
        slack=torch.cat([limits.slack, (secrecy - parts * level).where(counted, 1)], -1),
        prices=torch.cat([limits.prices, weights], -1),
        barriers=torch.cat([limits.barriers, limits.barriers[:, -1:].expand(count, users)], -1),
        mixes=torch.cat([limits.mixes, pad(mixes, (0, limits.mixes.shape[-1] - mixes.shape[-1]))], 1),
        levels=levels,
        level_worth=pad((parts * weights).sum(-1, keepdim=True), (limits.levels.shape[-1], 0)),
    )


def newton(coupling: Tensor | Factored, cost: Tensor, stiffness: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """The limits' new prices, and the net price of each quantity. `cost` [B,m] is what the objective charges for those.

    The first K unknowns are the prices with which `stiffness` resists a change in a log SINR.
    """
    slack, prices, barriers, mixes, levels, level_worth = limits
    users, quantities = stiffness.shape[-1], cost.shape[-1]

    def with_mixes(rows: Tensor) -> Tensor:
        return torch.cat([rows, mixes.bmm(rows)], 1)

    if isinstance(coupling, Factored):
        gradients = with_mixes(coupling.gradients)
        fall, diagonal = gradients.bmm(coupling.gradients.mT.bmm(cost[..., None])), gradients.square().sum(-1)
    else:
        coupling = with_mixes(coupling)
        fall, matrix = coupling.bmm(cost[..., None]), with_mixes(coupling.mT)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    aim = barriers / prices
    assumed = larger(slack, aim) + REGULARISATION * diagonal[:, users:] * prices
    load = torch.cat([stiffness.reciprocal(), assumed / prices], -1)
    # Each level moves until the prices charge for it what it is worth.
    levels = pad(levels, (0, 0, users, 0))
    right = (
        pad(aim + assumed - slack, (users, 0))[..., None] - fall + LEVEL_FREEDOM * levels.bmm(level_worth[..., None])
    )
    if isinstance(coupling, Factored):
        solved = _solve_by_columns(torch.cat([gradients, LEVEL_FREEDOM**0.5 * levels], -1), load, right).squeeze(-1)
    else:
        solved = solve_loaded(matrix.baddbmm(levels, levels.mT, alpha=LEVEL_FREEDOM), load, right).squeeze(-1)
    own, mixed = solved.tensor_split([quantities], -1)
    return solved[:, users:], cost + own + mixed[:, None].bmm(mixes).squeeze(1)


def _solve_by_columns(factor: Tensor, load: Tensor, right: Tensor) -> Tensor:
    """`solve_loaded` for the matrix F Fᵀ, by Woodbury's identity on a tall `factor` F. It needs double precision."""
    rounding = LOADING * torch.finfo(factor.dtype).eps * factor.detach().square().sum(-1)
    weights, factor = (load + rounding).double().reciprocal(), factor.double()
    weighted = weights[..., None] * right
    pulled = solve_loaded(weighted_gram(factor, weights), factor.new_ones(()), factor.mT.bmm(weighted))
    return (weighted - weights[..., None] * factor.bmm(pulled)).to(right.dtype)
