"""Receivers with several antennas: the best combiner of a user or a listener, and what is heard behind it.

A receiver whose antennas get the fields F from what disturbs it has the covariance C = F Fᴴ + σ² I. Behind its best
(MMSE) combiner u = C⁻¹ g, a signal with the fields g has the SINR gᴴ C⁻¹ g.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Whitened(NamedTuple):
    """With C = T Tᴴ for a lower triangular T, a receiver that applies T⁻¹ has white noise of power 1."""

    signals: Tensor  # [...,R,·] T⁻¹ times the signals given
    disturbances: Tensor  # [...,R,D] T⁻¹ F
    own_noise: Tensor  # [...,R,R] σ T⁻¹
    determinant: Tensor  # [...] of C / σ²


def whiten(signals: Tensor, disturbances: Tensor, noise_power: Tensor) -> Whitened:
    """Whiten `signals` [...,R,·] against `disturbances` [...,R,D] and noise of power σ² [...] at each antenna.

    This is Gram-Schmidt on the rows of [F, σ I]. It never forms C, so it keeps twice the digits of Cholesky's method.
    """
    antennas, count = disturbances.shape[-2:]
    eye = torch.eye(antennas, dtype=signals.dtype, device=signals.device)
    own_noise = (noise_power.sqrt()[..., None, None] * eye).expand(*signals.shape[:-1], antennas)
    # The signals take no part in the inner products. They are appended so that each row operation acts on them too.
    remaining, sources = torch.cat([disturbances, own_noise, signals], -1), count + antennas
    done, determinant = [], torch.ones_like(noise_power)
    for _ in range(antennas):
        row, remaining = remaining.split([1, remaining.shape[-2] - 1], -2)
        row_power = torch.view_as_real(row[..., :sources]).square().sum((-1, -2), keepdim=True)[..., 0]
        row = row * row_power.rsqrt()
        if remaining.shape[-2]:
            overlap = (remaining[..., :sources] * row[..., :sources].conj()).sum(-1, keepdim=True)
            remaining = remaining - overlap * row
        done.append(row)
        determinant = determinant * (row_power[..., 0, 0] / noise_power)
    disturbances, own_noise, signals = torch.cat(done, -2).split([count, antennas, signals.shape[-1]], -1)
    return Whitened(signals, disturbances, own_noise, determinant)


def mmse_combiners(fields: Tensor, noise_power: Tensor) -> Tensor:
    """Each user's best combiner [B,K,R], of length 1, from the `fields` [B,K,R,C] of all columns and σ² [B,K].

    Column k is user k's own. A user who gets nothing of it takes its first antenna.
    """
    own = torch.eye(fields.shape[1], fields.shape[-1], dtype=torch.bool, device=fields.device)[:, None]
    wanted = fields.masked_fill(~own, 0).sum(-1, keepdim=True)
    white = whiten(wanted, fields.masked_fill(own, 0), noise_power)
    return unit_length((white.own_noise.conj() * white.signals).sum(-2))  # σ T⁻ᴴ T⁻¹ g, which is σ C⁻¹ g


def unit_length(combiners: Tensor) -> Tensor:
    """`combiners` [...,R] at length 1. One that is 0 becomes the first antenna."""
    largest = combiners.detach().abs().amax(-1, keepdim=True)
    first = torch.eye(1, combiners.shape[-1], dtype=combiners.dtype, device=combiners.device)[0]
    usable = largest > torch.finfo(largest.dtype).tiny ** 0.5  # dividing by less could overflow
    scaled = torch.where(usable, combiners / largest.where(usable, 1), first)
    return scaled / torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)


def combined(channels: Tensor, combiners: Tensor) -> Tensor:
    """The rows u_kᴴ H_k, [B,K,N], of `channels` [B,K,R,N] behind `combiners` [B,K,R]."""
    return (combiners.conj()[..., None] * channels).sum(-2)
