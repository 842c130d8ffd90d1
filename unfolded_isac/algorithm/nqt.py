"""One iteration of the non-homogeneous quadratic transform: the paper's Algorithm 2, in nats.

The reference and the unfolded network both run this layer. They differ only in the `Step` that they pass.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.projection import Limits, project, project_exactly
from unfolded_isac.algorithm.subspace import EDGE_LIMIT, Scene, column_power
from unfolded_isac.system.metrics import power, split_received

SWEEPS = 2


class Tuning(NamedTuple):
    """What only the network sets."""

    kappa: Tensor  # [B,K] κ_k as a factor on the bound ‖D‖_F
    noise_step: Tensor  # [B,J] 1/κ̃
    noise_floor: Tensor  # [B,K] what each user's noise power is taken to be
    power_share: Tensor  # [B,K] of each user's limit
    leakage_share: Tensor  # [B,K] of the leakage cap
    dual_step: Tensor  # [B,3J] as a factor on 1/‖a‖²
    edge_share: Tensor  # [B,2J] of the edge limit


class Step(NamedTuple):
    """Without `tuning` the step is the theory's: κ = λmax(D), n stays put, and the projection is run to tolerance."""

    weights: Tensor  # [B,K] μ
    momentum: Tensor  # [B,K] or [B,1]
    tuning: Tuning | None = None


class Iterate(NamedTuple):
    sent: Tensor  # [B,M,K+1]: W, then n
    previous: Tensor  # [B,M,K]: W one iteration earlier
    duals: Tensor  # [B,3J,K+1] of the last projection, which warm-start the next


def first_iterate(scene: Scene, sent: Tensor) -> Iterate:
    return Iterate(sent, sent[..., :-1], sent.new_zeros(len(sent), 3 * scene.targets, scene.users + 1))


def auxiliaries(h: Tensor, z: Tensor, noise_floor: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The y and ζ [B,K] at which the surrogate touches the weighted sum rate at the beams z."""
    fields = h @ z
    wanted, interference = split_received(power(fields))
    disturbance = interference + noise_floor
    return fields.diagonal(dim1=-2, dim2=-1) / (wanted + disturbance), wanted / disturbance


def nqt_layer(scene: Scene, iterate: Iterate, step: Step) -> Iterate:
    h, mu, tuning = scene.h, step.weights, step.tuning
    w, n = iterate.sent[..., :-1], iterate.sent[..., -1:]

    z = w + step.momentum[:, None] * (w - iterate.previous)

    y, zeta = auxiliaries(h, z, 1.0 if tuning is None else tuning.noise_floor)

    # D = Σ_i μ_i (1 + ζ_i) |y_i|² h_iᴴ h_i. In μ(1 + ζ) y hᴴ − D z a user's own two terms nearly cancel at high
    # SINR, so their difference, μ y hᴴ, is used as it stands.
    price = mu * (1 + zeta) * power(y)
    priced = price[..., None] * h
    d = h.mH @ priced
    ascent = h.mH @ (-priced @ z).diagonal_scatter(mu * y, dim1=-2, dim2=-1)
    if tuning is None:
        kappa = torch.linalg.eigvalsh(d.where(d.isfinite(), 0))[:, -1:] + FLOOR  # one NaN would stop the batch
    else:
        kappa = tuning.kappa * (power(d).sum((1, 2)) + FLOOR**2).sqrt()[:, None]
    moved = z + ascent / kappa[:, None]

    if tuning is None:
        moved, duals = project_exactly(scene, moved, iterate.duals[..., :-1], beam_limits(scene, n))
        return Iterate(torch.cat([moved, n], -1), w, pad(duals, (0, 1)))

    # The paper's n step is the identity, since no user hears n. This one climbs the power on the targets.
    a_targets, norms = scene.a[:, : scene.targets], power(scene.a).sum(-1)
    climb = (tuning.noise_step / norms[:, : scene.targets])[..., None] * (a_targets @ n)
    sent = torch.cat([moved, n + scene.null[:, None] * (a_targets.mH @ climb)], -1)

    limits = _joint_limits(scene, iterate.sent, tuning)
    sent, duals = project(scene, sent, iterate.duals, limits, (tuning.dual_step / norms)[..., None], SWEEPS)
    return Iterate(sent, w, duals)


def beam_limits(scene: Scene, n: Tensor) -> Limits:
    """The convex set that a fixed n [B,M,1] leaves for W."""
    at_targets, at_edges = power(scene.a @ n).tensor_split([scene.targets], 1)
    most = scene.leakage_cap[..., None] * (at_targets + scene.target_noise[..., None])
    budget = (1 - column_power(n)).clamp_min(0) if scene.pooled else scene.budget[:, :-1]
    edge = (EDGE_LIMIT - at_edges).clamp_min(FLOOR)
    return Limits(budget, most, torch.zeros_like(most), edge, torch.ones_like(scene.null)[:, None])


def _joint_limits(scene: Scene, sent: Tensor, tuning: Tuning) -> Limits:
    """The set for W and n together. Leakage and sensing couple the two, and each takes the other's part from `sent`."""
    users = scene.users
    lit = power(scene.a[:, : scene.targets] @ sent)
    cap = scene.leakage_cap[..., None] * (lit[..., -1:] + scene.target_noise[..., None])
    most = pad(cap * tuning.leakage_share[:, None], (0, 1), value=1 / FLOOR)
    least = pad((1 - lit[..., :-1].sum(-1, keepdim=True)).clamp_min(0), (users, 0))
    budget = scene.budget[:, :1] if scene.pooled else scene.budget * pad(tuning.power_share, (0, 1), value=1)
    free = pad(scene.null[:, None], (users, 0), value=1)
    return Limits(budget, most, least, EDGE_LIMIT * tuning.edge_share[..., None], free)
