"""Where the iterations begin."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_isac.algorithm.loads import SMALL, observe
from unfolded_isac.algorithm.priced import LEAST_POOL, Nudge, Round, opening, plain_nudge, priced_round
from unfolded_isac.algorithm.subspace import Scene, column_power, with_combiners

STARTS = ("regularised", "matched_filter")
ROUNDS = 3  # of correction: each halves the logarithm of a miss, and the layers see to the rest


def check_start(kind: str) -> None:
    if kind not in STARTS:
        raise ValueError(f"start: must be one of {', '.join(STARTS)}, got {kind!r}")


def begin(
    scene: Scene, kind: str, schedule: Callable[[int, Round], Nudge] | None = None, *, noise_alone: bool = False
) -> Round:
    """Regularised zero-forcing with soft nulls and the cheapest noise, at prices corrected `ROUNDS` times.

    A `schedule` nudges each correction; without one, nothing is learned. The matched-filter start keeps that noise
    and takes w_k ∝ h_kᴴ at full power.
    """
    check_start(kind)
    state = opening(scene, noise_alone=noise_alone)
    for index in range(ROUNDS):
        nudge = plain_nudge(scene) if schedule is None else schedule(index, state)
        state = priced_round(scene, state, nudge, noise_alone=noise_alone)
    if kind == "regularised":
        return state
    if state.combiners is not None:
        scene = with_combiners(scene, state.combiners)
    noise = scene.split(state.sent)[1]
    sent = torch.cat([matched_filter(scene, noise), noise], -1)
    prices = state.prices._replace(weight=torch.zeros_like(state.prices.weight))
    return state._replace(sent=sent, loads=observe(scene, sent), prices=prices)


def matched_filter(scene: Scene, noise: Tensor) -> Tensor:
    """The beams w_k ∝ h_kᴴ [B,M,K], with all the power that the artificial `noise` [B,M,D] leaves them."""
    left = 1 - column_power(noise).sum(-1, keepdim=True)
    budget = left.clamp_min(LEAST_POOL) / scene.users if scene.pooled else scene.budget[:, :-1]
    return scene.h.mH * ((budget + SMALL**2) / (column_power(scene.h.mH) + SMALL)).sqrt()[:, None]
