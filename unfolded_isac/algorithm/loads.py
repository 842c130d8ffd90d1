"""What a design in subspace coordinates delivers, and how much of each limit it uses."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.system.metrics import largest, split_received
from unfolded_isac.system.powers import Powers, eavesdrop, join_masking, noise_as_one, power

SMALL = 1e-15  # keeps divisions, roots and logarithms finite; its square still fits single precision


class Loads(NamedTuple):
    """Powers are summed over each group's rows, and all noise beams count as the one last column."""

    sinr: Tensor  # [B,K]
    disturbance: Tensor  # [B,K] B_k: interference, channel error and noise
    at_users: Tensor  # [B,K,K+1] each column's power at each user
    spent: Tensor  # [B,K+1] each column's own power
    at_lit: Tensor  # [B,L,K+1]
    at_ceilings: Tensor  # [B,S,K+1]
    masking: Tensor  # [B,L,1] artificial noise plus noise at each listener: the mean over its antennas
    leakage: Tensor  # [B,L,K] as a share of the cap
    combined_masking: Tensor  # [B,L,K or 1] the masking behind the combiner with which it overhears each beam


def observe(scene: Scene, sent: Tensor) -> Loads:
    """The loads at the rows themselves."""
    users, fields = scene.users, torch.cat([scene.h, scene.a], 1).bmm(sent)
    at_users, at_lit, at_ceilings = noise_as_one(power(fields), users).split(scene.row_counts, 1)
    from_beams, from_noise = scene.split(at_lit)
    masking = scene.lit_groups.mean(from_noise) + scene.listener_noise[..., None]
    at_lit, at_ceilings = scene.lit_groups.sum(at_lit), scene.ceiling_groups.sum(at_ceilings)
    overheard, combined_masking = scene.lit_groups.sum(from_beams) / masking, masking
    if scene.listeners_combine:
        heard, masked, of_lit = [], [], scene.lit_groups.split(fields.split(scene.row_counts, 1)[1])
        for (block, span), own in zip(scene.layout.spans, of_lit, strict=False):
            found = overheard[:, span], masking[:, span]
            if block.combines:
                found = eavesdrop(own, users, scene.listener_noise[:, span])
            heard.append(found[0])
            masked.append(found[1])
        overheard, combined_masking = torch.cat(heard, 1), join_masking(masked, like=at_lit)
    spent = noise_as_one(column_power(sent), users)
    return _loads(
        scene, Powers(at_users, spent, at_lit, overheard, at_ceilings, combined_masking, scene.h_power), masking
    )


def observe_worst(scene: Scene, powers: Powers) -> Loads:
    """The loads at the worst direction of each cell, from the `powers` of the design in antenna space."""
    powers = Powers(*(each.to(scene.weights.dtype) for each in powers))
    return _loads(scene, powers, powers.masking.mean(-1, keepdim=True))


def secrecy_rates(scene: Scene, loads: Loads) -> Tensor:
    """Each user's rate less what its best listener overhears, [B,K] in nats. It may be negative."""
    return loads.sinr.log1p() - largest(loads.leakage * scene.leakage_cap[..., None], 1).log1p()


def _loads(scene: Scene, powers: Powers, masking: Tensor) -> Loads:
    wanted, interference = split_received(powers.at_users)
    disturbance = interference + 1
    if scene.layout.channel_error:
        disturbance = disturbance.addcmul(scene.error, powers.spent.sum(-1, keepdim=True))
    return Loads(
        sinr=wanted / disturbance,
        disturbance=disturbance,
        at_users=powers.at_users,
        spent=powers.spent,
        at_lit=powers.at_lit,
        at_ceilings=powers.at_ceilings,
        masking=masking,
        leakage=powers.overheard / scene.leakage_cap[..., None],
        combined_masking=powers.masking,
    )
