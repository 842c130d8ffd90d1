"""What a design in subspace coordinates delivers, and how much of each limit it uses."""

from typing import NamedTuple

from torch import Tensor

from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.system.metrics import power, split_received

FLOOR = 1e-15  # keeps divisions, roots and logarithms finite; its square still fits single precision


class Loads(NamedTuple):
    sinr: Tensor  # [B,K]
    disturbance: Tensor  # [B,K] B_k: interference plus noise
    spent: Tensor  # [B,K+1] each column's power
    at_targets: Tensor  # [B,J,K+1] each column's power at each target
    at_edges: Tensor  # [B,2J,K+1]
    masking: Tensor  # [B,J,1] artificial noise plus noise at each target
    leakage: Tensor  # [B,J,K] as a share of the cap


def observe(scene: Scene, sent: Tensor) -> Loads:
    wanted, interference = split_received(power(scene.h @ sent))
    at_targets, at_edges = power(scene.a @ sent).tensor_split([scene.targets], 1)
    masking = at_targets[..., -1:] + scene.target_noise[..., None]
    leakage = at_targets[..., :-1] / (scene.leakage_cap[..., None] * masking)
    disturbance = interference + 1
    return Loads(wanted / disturbance, disturbance, column_power(sent), at_targets, at_edges, masking, leakage)
