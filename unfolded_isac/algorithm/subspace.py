"""The signal subspace, in which every algorithm here works.

The optimum lies in the span of the channels and of the limits' rows. One QR gives coordinates of that size M, at most
N, so no later step's cost depends on N. Where users have one antenna, their channels fill the first K coordinates and
the rest are their null space. Units are normalised here: the total power, each user's noise and each bound become 1.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.combiners import first_combiners
from unfolded_isac.algorithm.groups import Grouping
from unfolded_isac.algorithm.linear import triangularise
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.combining import combined
from unfolded_isac.system.echo import Echo
from unfolded_isac.system.powers import power
from unfolded_isac.system.rows import BOUND, CAP, IS_FLOOR, NOISE, SHARE, Layout
from unfolded_isac.system.solution import Solution

MAX_LEAKAGE_BITS = 40.0  # a looser cap is no cap, and would overflow single precision


@dataclass(frozen=True)
class Scene:
    """A batch in subspace coordinates and normalised units, in the channels' precision.

    A design is `sent` [B,M,K+D]: the K beams W, then the D noise beams V. Each of the L + S limits reads a group of
    rows. The rows of users with several antennas and of an accuracy limit follow the design: see `holding.py`.
    """

    h: Tensor  # [B,K,M] the users' rows
    a: Tensor  # [B,rows,M] those of the lit groups, then those of the ceilings
    h_power: Tensor  # [B,K] ‖h_k‖²
    a_power: Tensor  # [B,L+S] Σ ‖a‖² over each group
    null: Tensor  # [M]: 1 on the coordinates that V may use where users have one antenna, else 0
    budget: Tensor  # [B,K+1] power limit of each beam, and of the noise beams together; all 1 when pooled
    error: Tensor  # [B,K] what channel error adds to a user's noise at full power
    min_sinr: Tensor  # [B,K] from the rate floors; 0 for none
    min_fairness: Tensor  # [B,1]
    weights: Tensor  # [B,K]
    floor: Tensor  # [B,L] 1 where a lit group must get a power of 1, else 0
    leakage_cap: Tensor  # [B,L] 2^β − 1
    uncapped: Tensor  # [B,L] 1 where that is no limit at all, else 0
    listener_noise: Tensor  # [B,L] σ_e²
    share: Tensor  # [B,L+S] one over the number of groups that say nearly the same
    layout: Layout
    pooled: bool
    antennas: int
    user_channels: Tensor | None = None  # [B,K,R,M], where users have several antennas
    combiners: Tensor | None = None  # [B,K,R] that `h` is made with
    null_basis: Tensor | None = None  # [B,M,M−K] orthonormal columns that those rows `h` do not hear
    echo: Echo | None = None  # of an accuracy limit
    echo_scale: Tensor | None = None  # [B,J] on its rows, which makes each bound 1

    @property
    def users(self) -> int:
        return self.h.shape[1]

    @property
    def lit(self) -> int:
        return self.layout.lit

    @property
    def columns(self) -> int:
        """K + D."""
        return self.users + self.layout.noise_beams

    @property
    def row_counts(self) -> list[int]:
        """The rows of the users, of the lit groups and of the ceilings."""
        return [self.users, self.layout.lit_rows, self.layout.row_count - self.layout.lit_rows]

    @property
    def a_lit(self) -> Tensor:
        return self.a[:, : self.layout.lit_rows]

    @property
    def groups(self) -> Grouping:
        return Grouping.of(self.layout.blocks)

    @property
    def lit_groups(self) -> Grouping:
        return Grouping.of(tuple(block for block in self.layout.blocks if not block.ceiling))

    @property
    def ceiling_groups(self) -> Grouping:
        return Grouping.of(tuple(block for block in self.layout.blocks if block.ceiling))

    @property
    def listeners_combine(self) -> bool:
        """Whether any listener has several antennas."""
        return any(block.combines for block in self.layout.blocks)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """`values` [...,K+·] of the beams, and of the noise. One split has a cheaper gradient than two slices."""
        return values.split([self.users, values.shape[-1] - self.users], -1)

    def for_each_column(self, values: Tensor) -> Tensor:
        """`values` [...,K+1] with the last repeated for each noise beam, [...,K+D]."""
        more = self.layout.noise_beams - 1
        return torch.cat([values, values[..., -1:].expand(*values.shape[:-1], more)], -1) if more else values

    def in_null_space(self, rows: Tensor) -> Tensor:
        """`rows` [B,·,M] in the coordinates [B,·,M−K] of the users' null space."""
        return rows[..., self.users :] if self.null_basis is None else rows.bmm(self.null_basis)

    def from_null_space(self, columns: Tensor) -> Tensor:
        """`columns` [B,M−K,·] of the users' null space in the scene's coordinates, [B,M,·]."""
        if self.null_basis is None:
            return pad(columns, (0, 0, self.h.shape[-1] - columns.shape[1], 0))
        return self.null_basis.bmm(columns)

    def unheard(self, columns: Tensor) -> Tensor:
        """The part of `columns` [B,M,·] that no user hears."""
        if self.null_basis is None:
            return columns * self.null[:, None]
        return self.null_basis.bmm(self.null_basis.mH.bmm(columns))

    def __getitem__(self, instances: slice | Tensor) -> Self:
        batched = [name for name, value in vars(self).items() if isinstance(value, Tensor) and name != "null"]
        echo = None if self.echo is None else Echo(*(part[instances] for part in self.echo))
        return replace(self, echo=echo, **{name: getattr(self, name)[instances] for name in batched})


def reduce(batch: Batch, *, full: bool = False) -> tuple[Scene, Tensor]:
    """The scene, and the basis [B,N,M] that `expand` takes. With `full`, all N dimensions are kept."""
    users, antennas = batch.channels.shape[1], batch.channels.shape[-1]
    kind, total, (layout, table, _, _) = batch.channels.dtype, batch.total_power_mw, batch.rows
    snr, real, lit = total / batch.noise_power_mw, kind.to_real(), table[:, : layout.lit]
    channels = batch.channels if layout.user_antennas else batch.channels[:, :, None]
    channels = (channels * snr.sqrt()[..., None, None]).flatten(1, 2)
    channels, a, basis = _in_their_span(batch, channels, full)
    channels, a, size = channels.to(kind), a.to(kind), basis.shape[-1]

    shares = batch.user_power_mw / total
    budget = torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp_min(0)], -1)
    min_rate = torch.zeros_like(snr) if batch.min_rate_bits is None else batch.min_rate_bits
    min_sinr, cap = ((bits.clamp_max(MAX_LEAKAGE_BITS) * math.log(2)).expm1() for bits in (min_rate, lit[..., CAP]))
    scene = Scene(
        h=channels,
        a=a,
        h_power=power(channels).sum(-1),
        a_power=Grouping.of(layout.blocks).sum(power(a).sum(-1)),
        null=(torch.arange(size, device=a.device) >= users).to(real),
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
    if layout.user_antennas:
        scene = replace(scene, h=channels[:, :users], user_channels=channels.unflatten(1, (users, -1)))
        scene = with_combiners(scene, first_combiners(channels.unflatten(1, (users, -1))))
    if batch.echo is not None:
        bounds = next(table[:, span, BOUND] for block, span in layout.spans if block.echo)
        echo = Echo((batch.echo.rows @ basis).to(kind), batch.echo.slopes)
        scene = replace(scene, echo=echo, echo_scale=(total / bounds).sqrt().to(real))
    return scene, (basis * total.sqrt()[..., None]).to(kind)


def _in_their_span(batch: Batch, channels: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The users' `channels` [B,·,N] and the limits' rows in an orthonormal basis [B,N,M] of their span; and it."""
    layout, antennas = batch.rows.layout, channels.shape[-1]
    limits = batch.limit_rows() * batch.total_power_mw.sqrt()[..., None]
    spanning = limits
    if batch.echo is not None:  # whichever accuracy rows a design calls for, they are mixed from the echo's
        own = next(rows for block, rows in layout.row_spans if block.echo)
        spanning = torch.cat([limits[:, : own.start], batch.echo.rows, limits[:, own.stop :]], 1)
    rows = torch.cat([channels, spanning], 1)
    size = antennas if full else min(antennas, rows.shape[1])
    rows, basis = triangularise(rows, size, min(channels.shape[1], size) if size == antennas else size)
    channels, spanning = rows.tensor_split([channels.shape[1]], 1)
    return channels, spanning if batch.echo is None else limits @ basis, basis


def with_combiners(scene: Scene, combiners: Tensor) -> Scene:
    """The scene whose users with several antennas listen through `combiners` [B,K,R]."""
    assert scene.user_channels is not None
    h, size = combined(scene.user_channels, combiners), scene.user_channels.shape[-1]
    basis = triangularise(h.to(torch.complex128), size, min(scene.users, size))[1].to(h.dtype)
    return replace(scene, h=h, h_power=power(h).sum(-1), combiners=combiners, null_basis=basis[..., scene.users :])


def expand(scene: Scene, basis: Tensor, sent: Tensor) -> Solution:
    """A design in antenna space and in √mW, with the scene's combiners. A single noise beam has no axis D."""
    beams, noise = scene.split(basis @ sent)
    return Solution(beams, noise.squeeze(-1), combiners=scene.combiners)


def coordinates(scene: Scene, basis: Tensor, design: Solution) -> Tensor:
    """The part of a design in antenna space that lies in the subspace, with as many noise beams as the scene has.

    Its noise is moved into the users' null space here if that is fixed, and otherwise by `holding.hold`.
    """
    noise = design.noise[..., None] if design.noise.ndim == 2 else design.noise
    noise = pad(noise, (0, scene.layout.noise_beams - noise.shape[-1]))
    sent = basis.mH @ torch.cat([design.beams, noise], -1).to(basis) / column_power(basis[..., :1])[..., None]
    beams, noise = scene.split(sent)
    return sent if scene.layout.user_antennas else torch.cat([beams, scene.unheard(noise)], -1)


def column_power(sent: Tensor) -> Tensor:
    """‖column‖² for each column, [B,C]."""
    return power(sent).sum(-2)
