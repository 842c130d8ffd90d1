"""Bounds that need no search, and so serve a problem of any size.

A *share* is the most that any design can deliver of a need, which is a floor on a group of rows or on a user's rate.
A share below 1 proves the instance impossible.
"""

import math

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import NULL_SPACE_LIMIT, TINY, TOLERANCE, jain
from unfolded_isac.system.powers import power
from unfolded_isac.system.proofs.parts import (
    LOOSE,
    NEEDED,
    best_gain,
    groups_with,
    necessary_groups,
    unit_groups,
    user_groups,
)
from unfolded_isac.system.rows import AZIMUTH, BOUND, CELL, DISTANCE, ELEVATION


def overcommitted(batch: Batch) -> Tensor:
    """Whether the users' fixed powers alone exceed the total, [B]."""
    return (batch.user_power_mw.sum(-1) > LOOSE * batch.total_power_mw[:, 0]) & (not batch.pooled)


def has_null_space(batch: Batch) -> Tensor:
    """Whether any artificial noise at all might pass the null-space test, [B].

    A user with several antennas can always turn its combiner away from one noise beam.
    """
    channels = user_groups(batch)
    _, users, _, antennas = channels.shape
    if users < antennas or batch.rows.layout.user_antennas > 1:
        return torch.ones(len(batch), dtype=torch.bool)
    weakest = torch.linalg.svdvals(unit_groups(channels).flatten(1, 2))[:, -1]
    return weakest.square() <= users * LOOSE * NULL_SPACE_LIMIT


def sinr_floors(batch: Batch) -> Tensor:
    """The SINR that each user's rate floor asks for, [B,K]."""
    floors = torch.zeros_like(batch.noise_power_mw) if batch.min_rate_bits is None else batch.min_rate_bits
    return (NEEDED * math.log(2) * floors).expm1()


def sinr_alone(batch: Batch, *, port_limits: bool = True) -> Tensor:
    """The highest SINR that each user could get if nothing else were sent, [B,K]."""
    channels = user_groups(batch)
    budget = LOOSE * (batch.total_power_mw if batch.pooled else batch.user_power_mw)
    wanted = _most_power(channels, budget, _port_ceilings(batch) if port_limits else None)
    least_spent = wanted / best_gain(channels).clamp_min(TINY)
    return wanted / (batch.channel_error_variance * least_spent + batch.noise_power_mw)


def most_fairness(batch: Batch) -> Tensor:
    """The highest Jain's index of SINRs that each lie between the user's floor and what it could get alone, [B].

    The fairest SINRs are one common level, clipped to each user's interval. The best level is either the end of an
    interval, or Σ ρ² / Σ ρ over the users that are clipped.
    """
    lowest = sinr_floors(batch)[:, None]
    highest = sinr_alone(batch)[:, None].maximum(lowest)
    ends = torch.cat([lowest, highest], -1).mT
    clipped = ends.clamp(lowest, highest) * ((lowest > ends) | (highest <= ends))  # at levels just above each end
    between = clipped.square().sum(-1, keepdim=True) / clipped.sum(-1, keepdim=True).clamp_min(TINY)
    return jain(torch.cat([ends, between], 1).clamp(lowest, highest)).amax(-1)


def floors_against_fairness(batch: Batch) -> Tensor:
    """Whether the rate floors lift some users too far above what others can get, [B]."""
    return most_fairness(batch) < batch.min_fairness[:, 0] - TOLERANCE


def floors_alone(batch: Batch, *, port_limits: bool = True) -> Tensor:
    """The share of its floor that each lit group would get if all power went there, [B,L]; infinite for no floor."""
    layout, budget = batch.rows.layout, LOOSE**2 * batch.total_power_mw
    ceilings = _port_ceilings(batch) if port_limits else None
    shares = torch.full((len(batch), layout.lit), torch.inf, dtype=torch.float64)
    for (block, span), groups in zip(layout.spans, necessary_groups(batch), strict=True):
        if block.floor:
            shares[:, span] = _most_power(groups, budget, ceilings) / NEEDED
    return shares


def floors_under_ceilings(batch: Batch) -> tuple[Tensor, Tensor]:
    """The share of each lit group's floor that the lowest ceiling inside its cell allows, and that ceiling: [B,L].

    The samples alone would miss this, since a design can put a notch between them.
    """
    layout, table, _, _ = batch.rows
    if not layout.sampled or layout.lit in (0, layout.size):
        return torch.full((len(batch), layout.lit), torch.inf), torch.zeros(len(batch), layout.lit, dtype=torch.long)
    lit, ceilings = table[:, : layout.lit, None], table[:, None, layout.lit :]
    left, right, bottom, top = lit[..., CELL : CELL + 4].unbind(-1)
    inside = (ceilings[..., AZIMUTH] - left) % 360 <= right - left
    inside &= (bottom <= ceilings[..., ELEVATION]) & (ceilings[..., ELEVATION] <= top)
    inside &= ceilings[..., DISTANCE] == lit[..., DISTANCE]
    inside &= (groups_with(layout, "floor") & groups_with(layout, "axes"))[: layout.lit, None]
    inside &= ~groups_with(layout, "given")[layout.lit :]
    lowest, ceiling = ceilings[..., BOUND].where(inside, torch.inf).min(-1)
    return LOOSE * lowest / (NEEDED * lit[..., 0, BOUND]), layout.lit + ceiling


def on_one_port(batch: Batch) -> Tensor:
    """Which groups are ceilings on the power of a single port, [B,L+S]."""
    layout = batch.rows.layout
    single = torch.zeros(len(batch), layout.size, dtype=torch.bool)
    for (block, span), groups in zip(layout.spans, batch.limit_groups(), strict=True):
        if block.ceiling and block.given:
            single[:, span] = (groups != 0).any(-2).sum(-1) == 1
    return single


def _port_ceilings(batch: Batch) -> Tensor | None:
    """The most power that each port may send, [B,N]; or None where no ceiling is on a single port."""
    if not any(block.ceiling and block.given for block in batch.rows.layout.blocks):
        return None
    gains = torch.cat([power(groups).sum(-2) for groups in batch.limit_groups()], 1)
    return (LOOSE / gains).where(on_one_port(batch)[..., None], torch.inf).amin(1)


def _most_power(groups: Tensor, budget: Tensor, port_ceilings: Tensor | None) -> Tensor:
    """The most power on each of `groups` [B,G,R,N] from a `budget` [B,G or 1], within the `port_ceilings` [B,N]."""
    most = best_gain(groups) * budget
    if port_ceilings is None:
        return most
    amplitudes = port_ceilings[:, None].minimum(budget[..., None]).sqrt()
    all_in_phase = (groups.abs() * amplitudes[:, :, None]).sum(-1).square().sum(-1)
    return most.fmin(all_in_phase)
