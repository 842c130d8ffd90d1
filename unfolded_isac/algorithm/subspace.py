"""The signal subspace, in which every algorithm here works.

The optimum lies in the span of the channels and of the limits' rows. One QR gives coordinates of size
M = min(N, K + L + S), so no later step's cost depends on N. The channels fill the first K coordinates, and the rest
are their null space. Units are normalised here: the total power, each user's noise and each row's bound become 1.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_isac.algorithm.linear import triangularise
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.powers import power
from unfolded_isac.system.rows import BOUND, CAP, IS_FLOOR, NOISE, SHARE, Layout
from unfolded_isac.system.solution import Solution

MAX_LEAKAGE_BITS = 40.0  # a looser cap is no cap, and would overflow single precision


@dataclass(frozen=True)
class Scene:
    """A batch in subspace coordinates and normalised units, in the channels' precision.

    A design is `sent` [B,M,K+1]: the K beams, then the noise beam n.
    """

    h: Tensor  # [B,K,M] channels
    a: Tensor  # [B,L+S,M] the lit rows, then the ceilings
    h_power: Tensor  # [B,K] ‖h_k‖²
    a_power: Tensor  # [B,L+S] ‖a‖² of each row
    null: Tensor  # [M]: 1 on the coordinates that n may use, else 0
    budget: Tensor  # [B,K+1] power limit of each column; all 1 when pooled
    error: Tensor  # [B,K] what channel error adds to a user's noise at full power
    min_sinr: Tensor  # [B,K] from the rate floors; 0 for none
    min_fairness: Tensor  # [B,1]
    weights: Tensor  # [B,K]
    floor: Tensor  # [B,L] 1 where a lit row must get a power of 1, else 0
    leakage_cap: Tensor  # [B,L] 2^β − 1
    uncapped: Tensor  # [B,L] 1 where that is no limit at all, else 0
    listener_noise: Tensor  # [B,L] σ_e²
    share: Tensor  # [B,L+S] one over the number of rows that say nearly the same
    layout: Layout
    pooled: bool
    antennas: int

    @property
    def users(self) -> int:
        return self.h.shape[1]

    @property
    def lit(self) -> int:
        return self.layout.lit

    @property
    def row_counts(self) -> list[int]:
        """K, L and S."""
        return [self.users, self.lit, self.layout.size - self.lit]

    def __getitem__(self, instances: slice | Tensor) -> Self:
        batched = [name for name, value in vars(self).items() if isinstance(value, Tensor) and name != "null"]
        return replace(self, **{name: getattr(self, name)[instances] for name in batched})


def reduce(batch: Batch, *, full: bool = False) -> tuple[Scene, Tensor]:
    """The scene, and the basis [B,N,M] that `expand` takes. With `full`, all N dimensions are kept."""
    _, users, antennas = batch.channels.shape
    kind, total, (layout, table, _, _) = batch.channels.dtype, batch.total_power_mw, batch.rows
    snr, real, lit = total / batch.noise_power_mw, kind.to_real(), table[:, : layout.lit]
    rows = torch.cat([batch.channels * snr.sqrt()[..., None], batch.limit_rows() * total.sqrt()[..., None]], 1)
    size = antennas if full else min(antennas, rows.shape[1])
    rows, basis = triangularise(rows, size, min(users, size) if size == antennas else size)
    rows = rows.to(kind)
    lengths = power(rows).sum(-1)

    shares = batch.user_power_mw / total
    budget = torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp_min(0)], -1)
    min_rate = torch.zeros_like(snr) if batch.min_rate_bits is None else batch.min_rate_bits
    min_sinr, cap = ((bits.clamp_max(MAX_LEAKAGE_BITS) * math.log(2)).expm1() for bits in (min_rate, lit[..., CAP]))
    scene = Scene(
        h=rows[:, :users],
        a=rows[:, users:],
        h_power=lengths[:, :users],
        a_power=lengths[:, users:],
        null=(torch.arange(size, device=rows.device) >= users).to(real),
        budget=(torch.ones_like(budget) if batch.pooled else budget).to(real),
        error=(batch.channel_error_variance * snr).to(real),
        min_sinr=min_sinr.to(real),
        min_fairness=batch.min_fairness.to(real),
        weights=batch.weights.to(real),
        floor=lit[..., IS_FLOOR].to(real),
        leakage_cap=cap.to(real),
        uncapped=lit[..., CAP].isinf().to(real),
        listener_noise=(lit[..., NOISE] / lit[..., BOUND]).to(real),
        share=table[..., SHARE].to(real),
        layout=layout,
        pooled=batch.pooled,
        antennas=antennas,
    )
    return scene, (basis * total.sqrt()[..., None]).to(kind)


def expand(basis: Tensor, sent: Tensor) -> Solution:
    """A design in antenna space and in √mW."""
    columns = basis @ sent
    return Solution(columns[..., :-1], columns[..., -1])


def coordinates(scene: Scene, basis: Tensor, design: Solution) -> Tensor:
    """The part of a design in antenna space that lies in the subspace, with n in the users' null space."""
    columns = torch.cat([design.beams, design.noise[..., None]], -1).to(basis)
    sent = basis.mH @ columns / column_power(basis[..., :1])[..., None]
    return torch.cat([sent[..., :-1], sent[..., -1:] * scene.null[:, None]], -1)


def column_power(sent: Tensor) -> Tensor:
    """‖column‖² for each column, [B,C]."""
    return power(sent).sum(-2)


def split_columns(values: Tensor) -> tuple[Tensor, ...]:
    """`values` [...,K+1] of the beams, and of n. Their gradient takes one operation, where two slices take three."""
    return values.split([values.shape[-1] - 1, 1], -1)
