"""Terms that the paper's iteration lacks: the prices of rate floors, of the weakest user, and of uncapped leakage."""

from torch import Tensor

from unfolded_isac.algorithm.loads import SMALL, Loads
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip
from unfolded_isac.system.metrics import largest, power

AIM = 1.03  # on the SINR of a rate floor, so that the iteration's ripple stays above it
PENALTY = 2.0  # of the augmented Lagrangian: a user 1 nat of SINR short gains this much of the weights' sum
PATIENCE = 0.1  # the share of that gain which stays as the floor's price
MAX_LAG = 2.0  # nats: a user who is further from its part of the secrecy rate says no more about its weight


def urged_weights(scene: Scene, weights: Tensor, sinr: Tensor, urgency: Tensor) -> tuple[Tensor, Tensor]:
    """μ raised for the users who are short of their rate floors, and the floors' next prices."""
    if not scene.layout.rate_floors:
        return weights, urgency
    shortfall = clip((AIM * scene.min_sinr + SMALL**2).log() - (sinr + SMALL).log(), high=1)
    extra = urgency.add(shortfall, alpha=PENALTY).relu()
    return weights + extra * weights.sum(-1, keepdim=True), urgency.lerp(extra, PATIENCE)


def lag(scene: Scene, loads: Loads) -> Tensor:
    """For the max-min objective: by how many nats each user's secrecy rate falls short of its part of their sum, [B,K].

    A beam's power grows in proportion to its weight, so at a high SINR this is what the weight's logarithm lacks.
    """
    overheard = largest(clip(loads.leakage, high=1) * scene.leakage_cap[..., None], 1)  # the finish holds the cap
    counted = scene.weights > 0
    secrecy = (loads.sinr.log1p() - overheard.log1p()).relu() * counted
    owed = scene.weights * secrecy.sum(-1, keepdim=True)
    # Below a rate of 1 nat, a share of the rate moves it more than the same number of nats does.
    return clip((owed - secrecy) / (clip(owed.maximum(secrecy), high=1) + SMALL), -MAX_LAG, MAX_LAG)


def leakage_prices(scene: Scene, rows: Tensor, z: Tensor, n: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The slope [B,M,K] of Σ_k μ_k ln(1 + what is overheard of z_k), and a bound [B,K] on its curvature.

    `rows` are the listeners', whitened against the noise beams `n`.
    """
    groups, fields = scene.lit_groups, rows.bmm(z)
    masking = groups.mean(power(scene.a_lit.bmm(n)).sum(-1, keepdim=True)) + scene.listener_noise[..., None]
    heard = groups.sum(power(fields))
    overheard = scene.uncapped[..., None] * heard / masking
    exposure = (overheard / (overheard.amax(1, keepdim=True) + SMALL)).pow(4)  # a soft maximum
    gamma = groups.spread(weights[:, None] * exposure / (exposure.sum(1, keepdim=True) + SMALL) / (masking + heard))
    return rows.mH.bmm(gamma * fields), (gamma * power(rows).sum(-1, keepdim=True)).sum(1)
