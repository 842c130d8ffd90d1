"""WMMSE (Shi, Razaviyayn, Luo and He, 2011): the weighted sum rate under one pooled power limit, with no targets."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.subspace import column_power, expand
from unfolded_isac.baselines.common import reduce_in_double, rounded
from unfolded_isac.baselines.refusals import refuse_wider_problems
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY, power, split_received
from unfolded_isac.system.solution import Solution

BISECTIONS = 50  # on the logarithm of the price, which leave it exact to double precision
PRICE_RANGE = 1e-14  # the lowest price of power that is tried, as a share of one that is sure to be high enough


def wmmse(batch: Batch, iterations: int) -> Solution:
    """The beams after `iterations` from the matched filter W ∝ Hᴴ. It knows no fairness floor."""
    if batch.target_angles_deg.shape[1] or not batch.pooled:
        raise ValueError("wmmse: needs a problem with no targets and power_sharing='pooled'")
    for name in ("channel_error_variance", "min_rate_bits"):
        if (values := getattr(batch, name)) is not None and values.any():
            raise ValueError(f"wmmse: cannot honour {name}")
    refuse_wider_problems(batch, "wmmse")
    if blocks := batch.rows.layout.blocks:
        names = "eavesdropper_channels, antenna_power_mw or limits"
        raise ValueError(f"wmmse: cannot honour {names}, and this problem has the limit {blocks[0].name!r}")
    if iterations < 0:
        raise ValueError(f"iterations: must not be negative, got {iterations}")
    scene, basis = reduce_in_double(batch)
    h = scene.h
    beams = h.mH * batch.noise_power_mw.sqrt()[:, None]
    beams = beams / column_power(beams).sum(-1).clamp_min(TINY).sqrt()[:, None, None]
    for _ in range(iterations):
        fields = h @ beams
        wanted, interference = split_received(power(fields))
        receivers = fields.diagonal(dim1=-2, dim2=-1) / (wanted + interference + 1)
        mse_weights = scene.weights * (1 + wanted / (interference + 1))
        curvature = h.mH @ ((mse_weights * power(receivers))[..., None] * h)
        beams = _within_power(curvature, h.mH * (mse_weights * receivers)[:, None])
    silent_noise = pad(beams, (0, scene.layout.noise_beams))  # with no listener, noise has no use
    return rounded(batch, expand(scene, basis, silent_noise))


def _within_power(curvature: Tensor, pull: Tensor) -> Tensor:
    """(curvature + p I)⁻¹ pull, for the least price p that keeps the total power within 1."""
    values, vectors = torch.linalg.eigh(curvature)
    values, pull = values.clamp_min(0), vectors.mH @ pull
    loads = power(pull).sum(-1)
    high = loads.sum(-1, keepdim=True).sqrt().clamp_min(1e-100)
    low = PRICE_RANGE * high
    for _ in range(BISECTIONS):
        price = (low * high).sqrt()
        over = (loads / (values + price).square()).sum(-1, keepdim=True) > 1
        low, high = torch.where(over, price, low), torch.where(over, high, price)
    return vectors @ (pull / (values + high)[..., None])
