"""Two terms that the paper's iteration lacks: the prices of rate floors, and of leakage that has no cap."""

from torch import Tensor

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip
from unfolded_isac.system.metrics import power

AIM = 1.03  # on the SINR of a rate floor, so that the iteration's ripple stays above it
PENALTY = 2.0  # of the augmented Lagrangian: a user 1 nat of SINR short gains this much of the weights' sum
PATIENCE = 0.1  # the share of that gain which stays as the floor's price


def urged_weights(scene: Scene, weights: Tensor, sinr: Tensor, urgency: Tensor) -> tuple[Tensor, Tensor]:
    """μ raised for the users who are short of their rate floors, and the floors' next prices."""
    if not scene.layout.rate_floors:
        return weights, urgency
    shortfall = clip((AIM * scene.min_sinr + FLOOR**2).log() - (sinr + FLOOR).log(), high=1)
    extra = urgency.add(shortfall, alpha=PENALTY).relu()
    return weights + extra * weights.sum(-1, keepdim=True), urgency.lerp(extra, PATIENCE)


def leakage_prices(scene: Scene, z: Tensor, n: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The slope [B,M,K] of Σ_k μ_k ln(1 + what is overheard of z_k), and a bound [B,K] on its curvature."""
    a = scene.a[:, : scene.lit]
    fields, masking = a.bmm(z), power(a.bmm(n)) + scene.listener_noise[..., None]
    heard = power(fields)
    overheard = scene.uncapped[..., None] * heard / masking
    exposure = (overheard / (overheard.amax(1, keepdim=True) + FLOOR)).pow(4)  # a soft maximum
    gamma = weights[:, None] * exposure / (exposure.sum(1, keepdim=True) + FLOOR) / (masking + heard)
    return a.mH.bmm(gamma * fields), (gamma * scene.a_power[:, : scene.lit, None]).sum(1)
