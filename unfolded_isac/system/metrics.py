"""Rates and constraint margins of a design. Training, evaluation and `feasible` all read them here."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.steering import target_rows

CONSTRAINTS = ("leakage", "user_power", "total_power", "sensing", "beamwidth", "fairness", "null_space")
TOLERANCE = 1e-4  # a constraint is met when its margin is at least minus this
NULL_SPACE_LIMIT = 1e-6  # on |h_k n|² / (‖h_k‖² ‖n‖²)
TINY = 1e-300


@dataclass(frozen=True)
class Metrics:
    """Rates are in bit/s/Hz. A margin is the slack as a share of the limit, and for fairness F(ρ) − ξ."""

    sinr: Tensor  # [B,K]
    rate: Tensor  # [B,K]
    leakage: Tensor  # [B,K], to the target that hears the user best
    secrecy_rate: Tensor  # [B,K]
    fairness: Tensor  # [B]
    margins: dict[str, Tensor]  # [B] for each of CONSTRAINTS
    feasible: Tensor  # [B]
    score: Tensor  # [B]: K Σ μ_k SR_k, the sum secrecy rate at uniform weights; 0 where infeasible


def power(x: Tensor) -> Tensor:
    """|x|² of each entry, with a finite gradient at 0."""
    return (x * x.conj()).real


def largest(x: Tensor, dim: int = -1) -> Tensor:
    """The largest of values that are not negative, or 0 where the axis is empty (no targets)."""
    return x.amax(dim) if x.shape[dim] else x.sum(dim)


def jain(values: Tensor) -> Tensor:
    """Jain's index (Σ v)² / (K Σ v²) over the last axis, and 1 where all values are 0."""
    top = values.detach().amax(-1, keepdim=True)
    scaled = torch.where(top > 0, values / torch.where(top > 0, top, 1), 1)
    return scaled.sum(-1).square() / (values.shape[-1] * scaled.square().sum(-1))


def split_received(received: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's wanted power and its interference, from the powers [B,K,C] of all C ≥ K columns at the users."""
    own = torch.eye(*received.shape[-2:], dtype=torch.bool, device=received.device)
    return received.diagonal(dim1=-2, dim2=-1), received.masked_fill(own, 0).sum(-1)


def measure(batch: Batch, beams: Tensor, noise: Tensor) -> Metrics:
    """Judge beams [B,N,K] and artificial noise, in double precision whatever theirs is.

    `noise` is one beam [B,N], or a factor L [B,N,R] of a noise covariance L Lᴴ.
    """
    users, targets = beams.shape[-1], batch.target_angles_deg.shape[-1]
    channels = batch.channels.to(torch.complex128)
    sent = torch.cat([beams, noise[..., None] if noise.ndim == 2 else noise], -1).to(torch.complex128)

    received = power(channels @ sent)
    wanted, interference = split_received(received)
    sinr = wanted / (interference + batch.noise_power_mw)
    rate = sinr.log1p() / math.log(2)

    toward = power(target_rows(batch) @ sent)  # in units of η_j
    at_targets, at_edges = toward[:, :targets], toward[:, targets:]
    masking = at_targets[..., users:].sum(-1) + batch.target_noise_power_mw / batch.min_sensing_power_mw
    overheard = (at_targets[..., :users] / masking[..., None]).log1p() / math.log(2)
    leakage = largest(overheard, 1)
    secrecy_rate = (rate - leakage).clamp_min(0)
    fairness = jain(sinr)

    spent = power(sent).sum(1)
    beam_power, noise_power = spent[:, :users], spent[:, users:].sum(-1)
    allotted = beam_power if batch.pooled else batch.user_power_mw
    aligned = power(channels).sum(-1) * noise_power[:, None]
    margins = {
        "leakage": 1 - largest(overheard.amax(-1) / batch.max_leakage_bits),
        "user_power": 1 - _ratio(beam_power, batch.total_power_mw if batch.pooled else allotted).amax(-1),
        "total_power": 1 - (noise_power + allotted.sum(-1)) / batch.total_power_mw[:, 0],
        "sensing": (at_targets.sum(-1) if targets else pad(toward.sum(-1), (0, 1), value=2)).amin(-1) - 1,
        "beamwidth": 1 - 2 * largest(at_edges.sum(-1)),
        "fairness": fairness - batch.min_fairness[:, 0],
        "null_space": 1 - _ratio(received[..., users:].sum(-1), aligned).amax(-1) / NULL_SPACE_LIMIT,
    }
    feasible = (torch.stack(list(margins.values())) >= -TOLERANCE).all(0)
    score = torch.where(feasible, users * (batch.weights * secrecy_rate).sum(-1), 0)
    return Metrics(sinr, rate, leakage, secrecy_rate, fairness, margins, feasible, score)


def _ratio(load: Tensor, limit: Tensor) -> Tensor:
    """load / limit, where no load under a limit of 0 counts as 0."""
    return load / torch.where(load > 0, limit.clamp_min(TINY), 1)
