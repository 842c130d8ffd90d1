"""What a design in subspace coordinates delivers, and how much of each limit it uses."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.subspace import Scene, column_power, split_columns
from unfolded_isac.system.metrics import split_received
from unfolded_isac.system.powers import Powers, power

FLOOR = 1e-15  # keeps divisions, roots and logarithms finite; its square still fits single precision


class Loads(NamedTuple):
    sinr: Tensor  # [B,K]
    disturbance: Tensor  # [B,K] B_k: interference, channel error and noise
    at_users: Tensor  # [B,K,K+1] each column's power at each user
    spent: Tensor  # [B,K+1] each column's own power
    at_lit: Tensor  # [B,L,K+1]
    at_ceilings: Tensor  # [B,S,K+1]
    masking: Tensor  # [B,L,1] artificial noise plus noise at each listener
    leakage: Tensor  # [B,L,K] as a share of the cap


def observe(scene: Scene, sent: Tensor) -> Loads:
    """The loads at the rows themselves."""
    at_users, at_lit, at_ceilings = power(torch.cat([scene.h, scene.a], 1).bmm(sent)).split(scene.row_counts, 1)
    return _loads(scene, at_users, column_power(sent), at_lit, at_ceilings, None)


def observe_worst(scene: Scene, powers: Powers) -> Loads:
    """The loads at the worst direction of each row's cell, from the `powers` of the design in antenna space."""
    at_users, spent, at_lit, overheard, at_ceilings = (each.to(scene.weights.dtype) for each in powers[:5])
    return _loads(scene, at_users, spent, at_lit, at_ceilings, overheard)


def _loads(
    scene: Scene, at_users: Tensor, spent: Tensor, at_lit: Tensor, at_ceilings: Tensor, overheard: Tensor | None
) -> Loads:
    wanted, interference = split_received(at_users)
    disturbance = interference + 1
    if scene.layout.channel_error:
        disturbance = disturbance.addcmul(scene.error, spent.sum(-1, keepdim=True))
    from_beams, from_noise = split_columns(at_lit)
    masking = from_noise + scene.listener_noise[..., None]
    leakage = (from_beams / masking if overheard is None else overheard) / scene.leakage_cap[..., None]
    return Loads(wanted / disturbance, disturbance, at_users, spent, at_lit, at_ceilings, masking, leakage)
