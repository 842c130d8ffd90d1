"""One iteration of the non-homogeneous quadratic transform: the paper's Algorithm 2, in nats.

The reference and the unfolded network both run this layer. They differ only in the `Step` that they pass.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.holding import hold, whitened_rows
from unfolded_isac.algorithm.loads import SMALL, observe
from unfolded_isac.algorithm.projection import Shares, beam_limits, joint_limits, project, project_exactly
from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.algorithm.widening import lag, leakage_prices, urged_weights
from unfolded_isac.system.metrics import power, split_received

SWEEPS = 2  # of the network's projection
BALANCING = 0.3  # of a user's lag goes into its log weight in each iteration, whose beams follow it only slowly


class Tuning(NamedTuple):
    """What only the network sets."""

    kappa: Tensor  # [B,K] κ_k as a factor on the bound ‖D‖_F
    noise_step: Tensor  # [B,L] 1/κ̃ for each lit group, as a factor on 1/‖a‖²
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
    sent: Tensor  # [B,M,K+D]: W, then the noise beams n
    previous: Tensor  # [B,M,K]: W one iteration earlier
    duals: Tensor  # [B,rows,K+D] of the last projection, which warm-start the next
    urgency: Tensor  # [B,K] the prices of the rate floors
    balance: Tensor  # [B,K] the logarithms of the factors on μ that seek the max-min objective


def first_iterate(scene: Scene, sent: Tensor) -> Iterate:
    duals = sent.new_zeros(len(sent), scene.layout.row_count, scene.columns)
    return Iterate(sent, scene.split(sent)[0], duals, torch.zeros_like(scene.weights), torch.zeros_like(scene.weights))


def auxiliaries(fields: Tensor, noise: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The y and ζ [B,K] at which the surrogate touches the weighted sum rate at beams z, from the `fields` h z."""
    wanted, interference = split_received(power(fields))
    disturbance = interference + noise
    return fields.diagonal(dim1=-2, dim2=-1) / (wanted + disturbance), wanted / disturbance


def nqt_layer(scene: Scene, iterate: Iterate, step: Step) -> Iterate:
    tuning, (w, n) = step.tuning, scene.split(iterate.sent)

    # z: the point that the surrogate is built at.
    z = w + step.momentum[:, None] * (w - iterate.previous)

    # y and ζ. For a user with several antennas y is a vector. Its direction is the MMSE combiner u, which `hold` puts
    # into the user's row h = uᴴ H, and its length is then the paper's y for that row.
    scene, at_z = hold(scene, torch.cat([z, n], -1))
    h, before = scene.h, iterate.sent
    if scene.layout.user_antennas:  # n has moved with their null space
        n = scene.split(at_z)[1]
        before = torch.cat([w, n], -1)
    fields, noise = h.bmm(z), 1.0 if tuning is None else tuning.noise_floor
    if scene.layout.channel_error:  # which is noise that grows with the power sent
        noise = noise + scene.error * column_power(at_z).sum(-1, keepdim=True)
    y, zeta = auxiliaries(fields, noise)

    # μ: as given, unless there are rate floors or the weakest user is the aim.
    mu, balance = step.weights, iterate.balance
    if scene.layout.max_min:
        balance = balance + BALANCING * lag(scene, observe(scene, at_z))
        mu = mu * balance.softmax(-1) * scene.users
    mu, urgency = urged_weights(scene, mu, zeta, iterate.urgency)

    # w, with D = Σ_i μ_i (1 + ζ_i) |y_i|² h_iᴴ h_i. In μ(1 + ζ) y hᴴ − D z a user's own two terms nearly cancel at
    # high SINR, so their difference, μ y hᴴ, is used as it stands.
    price = (mu * (1 + zeta) * power(y))[..., None]
    d = h.mH.bmm(price * h)
    ascent = h.mH.bmm((-price * fields).diagonal_scatter(mu * y, dim1=-2, dim2=-1))
    if tuning is None:
        kappa = torch.linalg.eigvalsh(d.where(d.isfinite(), 0))[:, -1:] + SMALL  # one NaN would stop the batch
    else:
        kappa = torch.linalg.matrix_norm(d)[:, None] + SMALL
    if scene.layout.channel_error:  # adds a multiple of I to D
        loading = (price[..., 0] * scene.error).sum(-1, keepdim=True)
        ascent, kappa = ascent - loading[..., None] * z, kappa + loading
    rows, lit_rows = whitened_rows(scene, n), scene.layout.lit_rows
    if scene.layout.uncapped:  # leakage that no projection holds adds Σ_j γ_jk a_j a_jᴴ to each user's D
        descent, curvature = leakage_prices(scene, rows[:, :lit_rows], z, n, mu)
        ascent, kappa = ascent - descent, kappa + curvature
    moved = z + ascent / (kappa if tuning is None else tuning.kappa * kappa)[:, None]

    if tuning is None:
        moved, duals = project_exactly(scene, moved, scene.split(iterate.duals)[0], beam_limits(scene, n))
        return Iterate(torch.cat([moved, n], -1), w, pad(duals, (0, n.shape[-1])), urgency, balance)

    # n. The paper's step is the identity, since no user hears n. This one climbs the power on the lit rows.
    lit, unit = scene.a_lit.bmm(before), scene.share / (scene.a_power + SMALL)
    climb = scene.lit_groups.spread(tuning.noise_step * unit[:, : scene.lit])[..., None] * scene.split(lit)[1]
    sent = torch.cat([moved, n.baddbmm(scene.unheard(scene.a_lit.mH), climb)], -1)

    shares = Shares(tuning.power_share, tuning.leakage_share, tuning.ceiling_share)
    limits = joint_limits(scene, rows, power(lit), shares)
    sent, duals = project(scene, sent, iterate.duals, limits, _dual_steps(scene, rows, tuning.dual_step * unit), SWEEPS)
    return Iterate(sent, w, duals, urgency, balance)


def _dual_steps(scene: Scene, whitened: Tensor, steps: Tensor) -> Tensor:
    """Each row's dual step [B,rows,1 or K+D], from the groups' `steps` [B,L+S] for the rows as they are."""
    steps = steps[..., None]
    if scene.listeners_combine:  # the beams are read along the whitened rows, which have another length
        ratio = (scene.a_power + SMALL) / (scene.groups.sum(power(whitened).sum(-1)) + SMALL)
        steps = steps * pad(ratio[..., None].expand(-1, -1, scene.users), (0, scene.layout.noise_beams), value=1)
    return scene.groups.spread(steps)
