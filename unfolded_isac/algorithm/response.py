"""How the design answers prices, in the preconditioned layer.

Each *quantity*, a log SINR or a limit's load, depends on column c only through the column's power along one row and its
own power. Its gradient there is g_c = u_c rᴴ r x_c + v_c x_c, with slopes u and v. At a net price π on each quantity,
the column moves by −P_c Σ π g_c, where P_c inverts the priced curvature

    C_c = Σ_i λ_ic h_iᴴh_i + Σ_j γ_jc a_j a_jᴴ + Σ_s ε_s a_s a_sᴴ + p_c I.

Inverting one matrix for each column costs K⁴. With a *shared* metric the beams take one matrix C, with the highest of
their prices, and P_k = C⁻¹ + β_k w_k w_kᴴ restores each beam's true curvature along itself. That costs K³.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene, split_columns
from unfolded_isac.system.powers import inner, power


class Slopes(NamedTuple):
    """Of m quantities."""

    row: Tensor  # [m] the row that each reads, among the users' and then the limits'
    along: Tensor  # [B,m,K+1] u
    own: Tensor  # [B,m,K+1] v


class Response(NamedTuple):
    coupling: Tensor  # [B,m,m] how much each quantity falls for a unit price on each
    move: Callable[[Tensor], Tensor]  # from net prices [B,m] to the step [B,M,K+1] that lowers their cost


def respond(scene: Scene, sent: Tensor, curvature: Tensor, slopes: Slopes, shared: bool) -> Response:
    """`curvature` [B,K+L+S+1,K+1] is each column's price on each row, and last on its own power."""
    rows = torch.cat([scene.h, scene.a], 1)
    fields = rows.bmm(sent)
    pulls = slopes.along * fields[:, slopes.row]
    beams, noise = (
        _Columns(*part) for part in zip(*map(split_columns, (sent, curvature, pulls, slopes.own)), strict=True)
    )
    of_noise = _respond(rows * scene.null, slopes.row, noise)
    if not shared:  # each beam is a batch of its own
        apart = _Columns(*(values.mT.flatten(0, 1)[..., None] for values in beams))
        each = _respond(rows.repeat_interleave(scene.users, 0), slopes.row, apart)

        def move_each(net: Tensor) -> Tensor:
            steps = each.move(net.repeat_interleave(scene.users, 0)).view(len(net), scene.users, -1)
            return torch.cat([steps.mT, of_noise.move(net)], -1)

        return Response(each.coupling.unflatten(0, (-1, scene.users)).sum(1) + of_noise.coupling, move_each)

    highest = beams.prices.amax(-1, keepdim=True)
    of_beams = _respond(rows, slopes.row, beams._replace(prices=highest))
    at_rows, spent = power(fields[..., :-1]), power(beams.sent).sum(1, keepdim=True)
    table = torch.cat([at_rows, spent], 1)
    true, taken = ((prices * table).sum(1, keepdim=True) + FLOOR for prices in (beams.prices, highest))
    growth = slopes.along[..., :-1] * at_rows[:, slopes.row] + beams.own * spent
    scaling = growth * (true.reciprocal() - taken.reciprocal())

    def move(net: Tensor) -> Tensor:
        return torch.cat([of_beams.move(net) + beams.sent * net[:, None].bmm(scaling), of_noise.move(net)], -1)

    return Response((of_beams.coupling + of_noise.coupling).baddbmm(scaling, growth.mT, alpha=2), move)


class _Columns(NamedTuple):
    """C columns of the design, with their parts of what `respond` is given."""

    sent: Tensor  # [B,M,C]
    prices: Tensor  # [B,K+L+S+1,C]
    pulls: Tensor  # [B,m,C] u r x
    own: Tensor  # [B,m,C] v


def _respond(rows: Tensor, row: Tensor, columns: _Columns) -> Response:
    """For columns that share a metric, and so have one column of prices."""
    (sent, prices, pulls, own), count = columns, rows.shape[1]
    on_rows, on_power = prices.squeeze(-1).split([count, 1], -1)
    solved = solve_loaded(weighted_gram(rows, on_rows), on_power, torch.cat([rows.mH, sent], -1))
    from_rows, from_sent = solved.split([count, sent.shape[-1]], -1)
    from_read = from_rows[..., row]
    within = inner(sent, from_sent).sum(1, keepdim=True)
    mixed = inner(pulls, rows.bmm(from_sent)[:, row]).add(own * within, alpha=0.5).bmm(own.mT)
    coupling = inner(pulls.bmm(pulls.mH), rows.bmm(from_read)[:, row]) + mixed + mixed.mT

    def move(net: Tensor) -> Tensor:
        return (from_sent * net[:, None].bmm(own)).baddbmm(from_read, net[..., None] * pulls)

    return Response(2 * coupling, move)
