"""The preconditioned layer's model of the problem near a design: the curvature of each column, and each slope.

`response.py` turns the two into the step that answers any prices.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.groups import Grouping
from unfolded_isac.algorithm.holding import listening_rows, stiffened_rows
from unfolded_isac.algorithm.loads import SMALL, Loads
from unfolded_isac.algorithm.priced import LEAST_BUDGET
from unfolded_isac.algorithm.response import Slopes
from unfolded_isac.algorithm.subspace import Scene

LEAST_MASKED = 0.1  # of n's curvature stays where a listener hears no noise, or new noise would come in too fast
ECHO_CURVATURE = 0.5  # `stiffened_rows` count the real and the imaginary part of each α in full, which is twice over
JAMMING_CURVATURE = 0.01  # of n at a lit row where nothing leaks


class Damping(NamedTuple):
    """One layer's parameters. The curvatures change the path, but not the point at which it ends."""

    length: Tensor  # [B,1] α
    barrier: Tensor  # [B,1] what each limit's price times its slack is aimed at
    own: Tensor  # [B,K] curvature along a user's own signal
    interference: Tensor  # [B,K] the least price of interference at a user, as a share of its worth
    power: Tensor  # [B,K+1] curvature added to each column's power price
    fairness: Tensor  # [B,K] curvature of the fairness limit in each log SINR
    leakage: Tensor  # [B,L] factor on the beams' curvature at a lit row
    noise: Tensor  # [B,L] curvature of n at a lit row
    ceiling: Tensor  # [B,S] curvature added to a ceiling's price


class Curvatures(NamedTuple):
    """The values of `Damping` with nothing learned, in units in which a user's worth is 1."""

    own: float = 0.1
    interference: float = 0.15
    power: float = 0.05
    noise_power: float = 0.01
    fairness: float = 4.0
    noise: float = 3.0
    ceiling: float = 0.05


PLAIN = Curvatures()


def curvature_of(
    scene: Scene, prices: Tensor, loads: Loads, net_worth: Tensor, leak_cost: Tensor, unit: Tensor, damping: Damping
) -> Tensor:
    """Each column's price on each row, and last on its own power: [B,K+rows+1,K+1]."""
    users, lit, sinr = scene.users, scene.lit, loads.sinr + SMALL
    counts = [lit * users, lit, scene.layout.size - lit, 1 if scene.pooled else users + 1, 1]
    leakage, floor, ceiling, spending, _ = prices.split(counts, -1)
    own = torch.eye(users, users + 1, dtype=torch.bool, device=sinr.device)
    lam = (net_worth / loads.disturbance)[..., None]
    p = (spending + damping.power) / (scene.budget + LEAST_BUDGET)
    if scene.layout.channel_error:
        p = p + (lam * scene.error[..., None]).sum(1)
    lam = lam * ((1 + sinr).reciprocal() + damping.own / sinr)[..., None].where(own, 1)
    leakage = leakage.unflatten(1, (lit, users)) + leak_cost
    gamma = damping.leakage[..., None] * leakage / unit
    paid = leakage * loads.leakage
    if scene.listeners_combine:  # noise that a listener's combiner cancels has no effect, and must be free to go
        paid = paid * ((1 - scene.listener_noise[..., None] / loads.combined_masking).relu() + LEAST_MASKED)
    jamming = damping.noise * (JAMMING_CURVATURE * scene.share[:, :lit] + paid.sum(-1))
    epsilon = (ceiling + damping.ceiling * scene.share[:, lit:])[..., None].expand(-1, -1, users + 1)
    on_limits = torch.cat([torch.cat([gamma, jamming[..., None]], -1) / loads.masking, epsilon], 1)
    if scene.layout.echo:  # on its `stiffened_rows`
        echo = next(span for block, span in scene.layout.spans if block.echo)
        stiff = (ECHO_CURVATURE * floor[:, echo, None]).expand(-1, -1, users + 1)
        on_limits = on_limits.slice_scatter(stiff, 1, echo.start, echo.stop)
    return torch.cat([lam, scene.groups.spread(on_limits), p[:, None]], 1)


def slopes_of(scene: Scene, sent: Tensor, loads: Loads, unit: Tensor) -> Slopes:
    """`loads.leakage` is a listener's SINR over `unit` [B,L,K or 1]."""
    users, lit, size = scene.users, scene.lit, scene.layout.size
    eye = torch.eye(users + 1, dtype=loads.sinr.dtype, device=loads.sinr.device)
    own, ones = eye[:users], torch.ones_like(scene.budget[:, None])
    log_sinr = (own / (loads.sinr + SMALL)[..., None] - (1 - own)) / loads.disturbance[..., None]
    leakage = own / unit[..., None] - eye[-1] * loads.leakage[..., None]
    leakage = leakage / loads.combined_masking[..., None]
    spending = ones if scene.pooled else eye / (scene.budget[:, None] + LEAST_BUDGET)
    sums = scene.groups.spread(pad(-scene.floor, (0, size - lit), value=1))[..., None] * ones
    along = torch.cat([log_sinr, leakage.flatten(1, 2), sums, torch.zeros_like(spending)], 1)
    error = (-scene.error / loads.disturbance if scene.layout.channel_error else scene.error)[..., None] * ones
    on_power = torch.cat([pad(error, (0, 0, 0, lit * users + sums.shape[1])), spending], 1)

    # The row that each term reads. The term of a power limit reads none, so any will do.
    rows = torch.cat([scene.h, stiffened_rows(scene, sent)], 1)
    of_users, of_lit, of_ceilings = torch.arange(rows.shape[1], device=eye.device).split(scene.row_counts)
    of_leakage = scene.lit_groups.first(of_lit[None])[0].repeat_interleave(users)
    if scene.listeners_combine or scene.layout.echo:
        # A floor reads the rows as they are, and a leakage the row behind the best combiner.
        more = torch.cat([scene.a_lit, listening_rows(scene, sent)], 1)
        places = torch.arange(more.shape[1], device=eye.device) + rows.shape[1]
        rows, (of_lit, of_leakage) = torch.cat([rows, more], 1), places.split([len(of_lit), lit * users])
    row = torch.cat([of_users, of_leakage, of_lit, of_ceilings, of_users[:1].expand(spending.shape[1])])
    terms = Grouping(((users * (lit + 1), 1), *scene.groups.runs, (spending.shape[1], 1)))
    return Slopes(rows, row, scene.for_each_column(along), scene.for_each_column(on_power), terms)
