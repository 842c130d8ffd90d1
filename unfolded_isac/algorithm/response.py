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
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.system.metrics import power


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
    users, rows = scene.users, torch.cat([scene.h, scene.a], 1)
    fields = rows @ sent
    pulls = slopes.along * fields[:, slopes.row]

    # Columns in groups that share a metric: [B,G,·,columns].
    def grouped(values: Tensor, noise: bool) -> Tensor:
        part = values[..., users:] if noise else values[..., :users]
        return part[:, None] if shared or noise else part.mT[..., None]

    parts = []
    for noise in (False, True):
        prices, own_rows = grouped(curvature, noise).amax(-1), rows * scene.null if noise else rows
        group = (grouped(values, noise) for values in (sent, pulls, slopes.own))
        parts.append(_respond(own_rows[:, None], prices, slopes.row, *group))
    coupling = parts[0].coupling + parts[1].coupling
    if not shared:
        return Response(coupling, lambda net: torch.cat([part.move(net) for part in parts], -1))

    table = torch.cat([power(fields), power(sent).sum(1, keepdim=True)], 1)[..., :users]
    prices = curvature[..., :users]
    true, taken = ((each * table).sum(1, keepdim=True) + FLOOR for each in (prices, prices.amax(-1, keepdim=True)))
    growth = slopes.along[..., :users] * table[:, slopes.row] + slopes.own[..., :users] * table[:, -1:]
    scaling = growth * (1 / true - 1 / taken)

    def move(net: Tensor) -> Tensor:
        return torch.cat([parts[0].move(net) + sent[..., :users] * (net[:, None] @ scaling), parts[1].move(net)], -1)

    return Response(coupling + 2 * scaling @ growth.mT, move)


def _respond(rows: Tensor, prices: Tensor, row: Tensor, columns: Tensor, pulls: Tensor, own: Tensor) -> Response:
    """For G groups, each with its `prices` [B,G,R+1] and its `columns` [B,G,M,·]. `pulls` are u r x."""
    count = rows.shape[-2]
    right = torch.cat([rows.mH.expand(-1, prices.shape[1], -1, -1), columns], -1)
    solved = solve_loaded(weighted_gram(rows, prices[..., :-1]), prices[..., -1:], right)
    from_rows, from_columns = solved.tensor_split([count], -1)
    between_rows, to_columns = (rows @ solved)[:, :, row].tensor_split([count], -1)
    within = (columns.conj() * from_columns).real.sum(-2, keepdim=True)
    mixed = ((pulls.conj() * to_columns).real + own * within / 2) @ own.mT
    coupling = ((between_rows[..., row] * (pulls.conj() @ pulls.mT)).real + mixed + mixed.mT).sum(1)

    def move(net: Tensor) -> Tensor:
        net = net[:, None, :, None]
        step = from_rows[..., row] @ (net * pulls) + from_columns * (net * own).sum(-2, keepdim=True)
        return step.transpose(1, 2).flatten(2)

    return Response(2 * coupling, move)
