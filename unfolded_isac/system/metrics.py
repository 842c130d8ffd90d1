"""Rates and constraint margins of a design. Training, evaluation and `feasible` all read them here."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.powers import Powers, power, tabulate
from unfolded_isac.system.rows import CAP, CONSTRAINTS, Layout

__all__ = ["CONSTRAINTS", "Metrics", "jain", "judge", "largest", "measure", "power", "split_received"]

TOLERANCE = 1e-4  # a constraint is met when its margin is at least minus this
NULL_SPACE_LIMIT = 1e-6  # on ‖h_k V‖² / (‖h_k‖² ‖V‖_F²)
TINY = 1e-300  # stands in for a divisor of 0, in double precision
LEAST_INFORMATION = 1e-24  # of what an accuracy limit asks: keeps the margin of a target in the dark finite


@dataclass(frozen=True)
class Metrics:
    """Rates are in bit/s/Hz. A margin is the slack as a share of the limit, and for fairness F(ρ) − ξ."""

    sinr: Tensor  # [B,K]
    rate: Tensor  # [B,K]
    leakage: Tensor  # [B,K], to the listener that hears the user best
    secrecy_rate: Tensor  # [B,K]
    fairness: Tensor  # [B]
    margins: dict[str, Tensor]  # [B] for each of `CONSTRAINTS`, and for each other limit that the problem has
    feasible: Tensor  # [B]
    score: Tensor  # [B]: the `objective`; 0 where infeasible


def largest(x: Tensor, dim: int = -1) -> Tensor:
    """The largest of values that are not negative, or 0 where the axis is empty."""
    return x.amax(dim) if x.shape[dim] else x.sum(dim)


def jain(values: Tensor) -> Tensor:
    """Jain's index (Σ v)² / (K Σ v²) over the last axis, and 1 where all values are 0."""
    # The index does not depend on the values' scale, and the squares of scaled values cannot overflow.
    top = values.detach().amax(-1, keepdim=True)
    scaled = torch.where(top > 0, values / torch.where(top > 0, top, 1), 1)
    return scaled.sum(-1).square() / (values.shape[-1] * scaled.square().sum(-1))


def split_received(received: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's wanted power and its interference, from the powers [B,K,C] of all C ≥ K columns at the users."""
    own = torch.eye(*received.shape[-2:], dtype=torch.bool, device=received.device)
    return received.diagonal(dim1=-2, dim2=-1), received.masked_fill(own, 0).sum(-1)


def measure(
    batch: Batch, beams: Tensor, noise: Tensor, combiners: Tensor | None = None, *, proved: bool = False
) -> Metrics:
    """Judge beams [B,N,K] and artificial noise, in double precision whatever theirs is.

    `noise` is one beam [B,N] or several [B,N,D]. Users with several antennas take `combiners` [B,K,R], or their best.
    If `proved`, no direction of a sector or a mask is worse than the figures say; see `tabulate`.
    """
    return judge(batch, tabulate(batch, beams, noise, combiners, proved=proved))


def judge(batch: Batch, powers: Powers) -> Metrics:
    """The metrics of a design that delivers these powers."""
    layout, table, _, _ = batch.rows
    wanted, interference = split_received(powers.at_users)
    spent_over_noise = powers.spent.sum(-1, keepdim=True) * (batch.total_power_mw / batch.noise_power_mw)
    sinr = wanted / (interference + batch.channel_error_variance * spent_over_noise + 1)
    rate, overheard = sinr.log1p() / math.log(2), powers.overheard.log1p() / math.log(2)
    leakage = largest(overheard, 1)
    secrecy_rate = (rate - leakage).clamp_min(0)
    fairness = jain(sinr)

    found = _power_margins(batch, powers) | _floor_and_ceiling_margins(layout, powers)
    found["leakage"] = 1 - largest(overheard.amax(-1) / table[:, : layout.lit, CAP])
    found["fairness"] = fairness - batch.min_fairness[:, 0]
    if (floors := batch.min_rate_bits) is not None:
        found["min_rate"] = torch.where(floors > 0, rate / floors.where(floors > 0, 1) - 1, 1).amin(-1)
    # A limit that has no rows, such as "sensing" without a target, has a margin of 1.
    margins = {name: found[name] if name in found else torch.ones_like(fairness) for name in layout.slots}
    feasible = (torch.stack(list(margins.values())) >= -TOLERANCE).all(0)
    score = torch.where(feasible, objective(secrecy_rate, batch.weights, layout.max_min), 0)
    return Metrics(sinr, rate, leakage, secrecy_rate, fairness, margins, feasible, score)


def objective(secrecy_rate: Tensor, weights: Tensor, max_min: bool) -> Tensor:
    """K Σ μ_k SR_k, or with `max_min` the least SR_k / μ_k of the users who have a weight, [B]."""
    if max_min:
        return (secrecy_rate / weights.where(weights > 0, 1)).where(weights > 0, torch.inf).amin(-1)
    return secrecy_rate.shape[-1] * (weights * secrecy_rate).sum(-1)


def _power_margins(batch: Batch, powers: Powers) -> dict[str, Tensor]:
    """The margins of the users' powers, of the total power and of the null space."""
    beam_shares, noise_share = powers.spent[:, :-1], powers.spent[:, -1]
    if batch.pooled:  # a beam then has no limit of its own to miss: one past the whole pool shows in "total_power"
        allotted, beam_loads = beam_shares, beam_shares.clamp_max(1)
    else:
        allotted = batch.user_power_mw / batch.total_power_mw
        beam_loads = _ratio(beam_shares, allotted)
    # What each user would get if all artificial noise were aimed at it, in units of its own noise.
    aimed_noise = powers.user_gain * (batch.total_power_mw / batch.noise_power_mw) * noise_share[:, None]
    return {
        "user_power": 1 - beam_loads.amax(-1),
        "total_power": 1 - noise_share - allotted.sum(-1),
        "null_space": 1 - _ratio(powers.at_users[..., -1], aimed_noise).amax(-1) / NULL_SPACE_LIMIT,
    }


def _floor_and_ceiling_margins(layout: Layout, powers: Powers) -> dict[str, Tensor]:
    """The margin of each limit on a summed power: that of its worst group, in any block with its name."""
    totals = torch.cat([powers.at_lit, powers.at_ceilings], 1).sum(-1)
    margins: dict[str, Tensor] = {}
    for block, span in layout.spans:
        if block.ceiling:
            margin = 1 - totals[:, span].amax(-1)
        elif block.echo:  # the power is information, and the limit is on one over its root
            margin = 1 - totals[:, span].amin(-1).clamp_min(LEAST_INFORMATION).rsqrt()
        elif block.floor:
            margin = totals[:, span].amin(-1) - 1
        else:
            continue
        margins[block.name] = margin.minimum(margins[block.name]) if block.name in margins else margin
    return margins


def _ratio(load: Tensor, limit: Tensor) -> Tensor:
    """load / limit, where no load under a limit of 0 counts as 0."""
    return load / torch.where(load > 0, limit.clamp_min(TINY), 1)
