"""One iteration of the non-homogeneous quadratic transform: the paper's Algorithm 2, in nats.

The reference and the unfolded network both run this layer. They differ only in the `Step` that they pass.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.projection import Shares, beam_limits, joint_limits, project, project_exactly
from unfolded_isac.algorithm.subspace import Scene, column_power, split_columns
from unfolded_isac.algorithm.widening import leakage_prices, urged_weights
from unfolded_isac.system.metrics import power, split_received

SWEEPS = 2  # of the network's projection


class Tuning(NamedTuple):
    """What only the network sets."""

    kappa: Tensor  # [B,K] κ_k as a factor on the bound ‖D‖_F
    noise_step: Tensor  # [B,L] 1/κ̃ for each lit row, as a factor on 1/‖a‖²
    noise_floor: Tensor  # [B,K] what each user's noise power is taken to be
    power_share: Tensor  # [B,K] of each user's limit
    leakage_share: Tensor  # [B,K] of the leakage cap
    dual_step: Tensor  # [B,L+S] of the projection, as a factor on 1/‖a‖²
    ceiling_share: Tensor  # [B,S] of each ceiling


class Step(NamedTuple):
    """Without `tuning` the step is the theory's: κ = λmax(D), n stays put, and the projection is run to tolerance."""

    weights: Tensor  # [B,K] μ
    momentum: Tensor  # [B,K] or [B,1]
    tuning: Tuning | None = None


class Iterate(NamedTuple):
    sent: Tensor  # [B,M,K+1]: W, then n
    previous: Tensor  # [B,M,K]: W one iteration earlier
    duals: Tensor  # [B,L+S,K+1] of the last projection, which warm-start the next
    urgency: Tensor  # [B,K] the prices of the rate floors


def first_iterate(scene: Scene, sent: Tensor) -> Iterate:
    duals = sent.new_zeros(len(sent), scene.layout.size, scene.users + 1)
    return Iterate(sent, sent[..., :-1], duals, torch.zeros_like(scene.weights))


def auxiliaries(fields: Tensor, noise: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The y and ζ [B,K] at which the surrogate touches the weighted sum rate at beams z, from the `fields` h z."""
    wanted, interference = split_received(power(fields))
    disturbance = interference + noise
    return fields.diagonal(dim1=-2, dim2=-1) / (wanted + disturbance), wanted / disturbance


def nqt_layer(scene: Scene, iterate: Iterate, step: Step) -> Iterate:
    h, tuning = scene.h, step.tuning
    w, n = split_columns(iterate.sent)

    # z: the point that the surrogate is built at.
    z = w + step.momentum[:, None] * (w - iterate.previous)

    # y and ζ. Channel error is noise that grows with the power sent.
    fields, noise = h.bmm(z), 1.0 if tuning is None else tuning.noise_floor
    if scene.layout.channel_error:
        noise = noise + scene.error * column_power(torch.cat([z, n], -1)).sum(-1, keepdim=True)
    y, zeta = auxiliaries(fields, noise)
    mu, urgency = urged_weights(scene, step.weights, zeta, iterate.urgency)

    # w, with D = Σ_i μ_i (1 + ζ_i) |y_i|² h_iᴴ h_i. In μ(1 + ζ) y hᴴ − D z a user's own two terms nearly cancel at
    # high SINR, so their difference, μ y hᴴ, is used as it stands.
    price = (mu * (1 + zeta) * power(y))[..., None]
    d = h.mH.bmm(price * h)
    ascent = h.mH.bmm((-price * fields).diagonal_scatter(mu * y, dim1=-2, dim2=-1))
    if tuning is None:
        kappa = torch.linalg.eigvalsh(d.where(d.isfinite(), 0))[:, -1:] + FLOOR  # one NaN would stop the batch
    else:
        kappa = torch.linalg.matrix_norm(d)[:, None] + FLOOR
    if scene.layout.channel_error:  # adds a multiple of I to D
        loading = (price[..., 0] * scene.error).sum(-1, keepdim=True)
        ascent, kappa = ascent - loading[..., None] * z, kappa + loading
    if scene.layout.uncapped:  # leakage that no projection holds adds Σ_j γ_jk a_j a_jᴴ to each user's D
        descent, curvature = leakage_prices(scene, z, n, mu)
        ascent, kappa = ascent - descent, kappa + curvature
    moved = z + ascent / (kappa if tuning is None else tuning.kappa * kappa)[:, None]

    if tuning is None:
        moved, duals = project_exactly(scene, moved, iterate.duals[..., :-1], beam_limits(scene, n))
        return Iterate(torch.cat([moved, n], -1), w, pad(duals, (0, 1)), urgency)

    # n. The paper's step is the identity, since no user hears n. This one climbs the power on the lit rows.
    a_lit, unit = scene.a[:, : scene.lit], scene.share / (scene.a_power + FLOOR)
    lit = a_lit.bmm(iterate.sent)
    climb = (tuning.noise_step * unit[:, : scene.lit])[..., None] * lit[..., -1:]
    sent = torch.cat([moved, n.baddbmm((scene.null * a_lit).mH, climb)], -1)

    limits = joint_limits(scene, power(lit), Shares(tuning.power_share, tuning.leakage_share, tuning.ceiling_share))
    sent, duals = project(scene, sent, iterate.duals, limits, (tuning.dual_step * unit)[..., None], SWEEPS)
    return Iterate(sent, w, duals, urgency)
