"""The signal subspace, in which every algorithm here works.

The optimum lies in the span of the channels and of the 3J steering vectors. One QR gives coordinates of size
M = min(N, K + 3J), so no later step's cost depends on N. The channels fill the first K coordinates, and the rest are
their null space. Units are normalised here: the total power, each user's noise and each sensing limit become 1.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import power
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.steering import target_rows

EDGE_LIMIT = 0.5  # the power allowed at θ_j ± θ0, where sensing needs 1
MAX_LEAKAGE_BITS = 40.0  # a looser cap is no cap, and would overflow single precision


@dataclass(frozen=True)
class Scene:
    """A batch in subspace coordinates and normalised units, in the channels' precision.

    A design is `sent` [B,M,K+1]: the K beams, then the noise beam n.
    """

    h: Tensor  # [B,K,M] channels
    a: Tensor  # [B,3J,M] rows aᴴ: the targets, their lower edges, their upper edges
    null: Tensor  # [M]: 1 on the coordinates that n may use, else 0
    budget: Tensor  # [B,K+1] power limit of each column; all 1 when pooled
    leakage_cap: Tensor  # [B,J] 2^β − 1
    target_noise: Tensor  # [B,J] σ_e² / η
    min_fairness: Tensor  # [B,1]
    weights: Tensor  # [B,K]
    pooled: bool
    antennas: int

    @property
    def users(self) -> int:
        return self.h.shape[1]

    @property
    def targets(self) -> int:
        return self.a.shape[1] // 3

    def __getitem__(self, rows: slice | Tensor) -> Self:
        batched = [name for name, value in vars(self).items() if isinstance(value, Tensor) and name != "null"]
        return replace(self, **{name: getattr(self, name)[rows] for name in batched})


def reduce(batch: Batch, *, full: bool = False) -> tuple[Scene, Tensor]:
    """The scene, and the basis [B,N,M] that `expand` takes. With `full`, all N dimensions are kept."""
    _, users, antennas = batch.channels.shape
    kind, total = batch.channels.dtype, batch.total_power_mw
    h = batch.channels * (total / batch.noise_power_mw).sqrt()[..., None]
    rows = torch.cat([h, target_rows(batch) * total.sqrt()[..., None]], 1).to(kind)
    basis, triangle = torch.linalg.qr(rows.mH, mode="complete" if full else "reduced")
    rows = triangle.mH.resolve_conj().contiguous()

    shares = batch.user_power_mw / total
    budget = torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp_min(0)], -1)
    real = kind.to_real()
    scene = Scene(
        h=rows[:, :users],
        a=rows[:, users:],
        null=(torch.arange(rows.shape[-1], device=rows.device) >= users).to(real),
        budget=(torch.ones_like(budget) if batch.pooled else budget).to(real),
        leakage_cap=(batch.max_leakage_bits.clamp_max(MAX_LEAKAGE_BITS) * math.log(2)).expm1().to(real),
        target_noise=(batch.target_noise_power_mw / batch.min_sensing_power_mw).to(real),
        min_fairness=batch.min_fairness.to(real),
        weights=batch.weights.to(real),
        pooled=batch.pooled,
        antennas=antennas,
    )
    return scene, basis * total.sqrt()[..., None].to(real)


def expand(basis: Tensor, sent: Tensor) -> Solution:
    """A design in antenna space and in √mW."""
    columns = basis @ sent
    return Solution(columns[..., :-1], columns[..., -1])


def column_power(sent: Tensor) -> Tensor:
    """‖column‖² for each column, [B,C]."""
    return power(sent).sum(-2)
