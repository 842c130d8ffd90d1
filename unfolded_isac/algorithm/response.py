"""How the design answers prices, in the preconditioned layer.

Each *quantity*, a log SINR or a limit's load, is a sum of *terms*: one for each row of its group. A term depends on
column c only through the column's power along its row and the column's own power. Its gradient there is
g_c = u_c rᴴ r x_c + v_c x_c, with slopes u and v. At a net price π on each quantity, the column moves by −P_c Σ π g_c,
where P_c inverts the priced curvature

    C_c = Σ_i λ_ic h_iᴴh_i + Σ_j γ_jc a_j a_jᴴ + Σ_s ε_s a_s a_sᴴ + p_c I.

Inverting one matrix for each column costs K⁴. With a *shared* metric the beams take one matrix C, with the highest of
their prices, and P_k = C⁻¹ + β_k w_k w_kᴴ restores each beam's true curvature along itself. That costs K³.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.groups import Grouping
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.system.powers import inner, power


class Slopes(NamedTuple):
    """Of the t terms of m quantities."""

    rows: Tensor  # [B,·,M]: the users' and the limits' rows that the curvature prices, then any that only terms read
    row: Tensor  # [t] the one that each term reads
    along: Tensor  # [B,t,K+D] u
    own: Tensor  # [B,t,K+D] v
    terms: Grouping  # of each quantity


class Response(NamedTuple):
    coupling: Tensor  # [B,m,m] how much each quantity falls for a unit price on each
    move: Callable[[Tensor], Tensor]  # from net prices [B,m] to the step [B,M,K+D] that lowers their cost


def respond(scene: Scene, sent: Tensor, curvature: Tensor, slopes: Slopes, shared: bool) -> Response:
    """`curvature` [B,priced rows+1,K+1] is each beam's price and the noise's on each row, and last on its own power."""
    of_terms, terms = _respond_to_terms(scene, sent, curvature, slopes, shared), slopes.terms
    return Response(terms.sum(terms.sum(of_terms.coupling).mT).mT, lambda net: of_terms.move(terms.spread(net)))


def _respond_to_terms(scene: Scene, sent: Tensor, curvature: Tensor, slopes: Slopes, shared: bool) -> Response:
    rows, users = slopes.rows, scene.users
    fields = rows.bmm(sent)
    pulls = slopes.along * fields[:, slopes.row]
    beams, noise = (
        _Columns(*part) for part in zip(*map(scene.split, (sent, curvature, pulls, slopes.own)), strict=True)
    )
    in_null_space = _respond(
        scene.in_null_space(rows), slopes.row, noise._replace(sent=scene.in_null_space(noise.sent.mH).mH)
    )
    of_noise = Response(in_null_space.coupling, lambda net: scene.from_null_space(in_null_space.move(net)))
    if not shared:  # each beam is a batch of its own
        apart = _Columns(*(values.mT.flatten(0, 1)[..., None] for values in beams))
        each = _respond(rows.repeat_interleave(scene.users, 0), slopes.row, apart)

        def move_each(net: Tensor) -> Tensor:
            steps = each.move(net.repeat_interleave(scene.users, 0)).view(len(net), scene.users, -1)
            return torch.cat([steps.mT, of_noise.move(net)], -1)

        return Response(each.coupling.unflatten(0, (-1, scene.users)).sum(1) + of_noise.coupling, move_each)

    highest = beams.prices.amax(-1, keepdim=True)
    of_beams = _respond(rows, slopes.row, beams._replace(prices=highest))
    at_rows, spent = power(fields[..., :users]), power(beams.sent).sum(1, keepdim=True)
    table = torch.cat([at_rows[:, : curvature.shape[1] - 1], spent], 1)
    true, taken = ((prices * table).sum(1, keepdim=True) + FLOOR for prices in (beams.prices, highest))
    growth = slopes.along[..., :users] * at_rows[:, slopes.row] + beams.own * spent
    scaling = growth * (true.reciprocal() - taken.reciprocal())

    def move(net: Tensor) -> Tensor:
        return torch.cat([of_beams.move(net) + beams.sent * net[:, None].bmm(scaling), of_noise.move(net)], -1)

    return Response((of_beams.coupling + of_noise.coupling).baddbmm(scaling, growth.mT, alpha=2), move)


class _Columns(NamedTuple):
    """C columns of the design, with their parts of what `respond` is given."""

    sent: Tensor  # [B,M,C]
    prices: Tensor  # [B,priced rows+1,C or 1]
    pulls: Tensor  # [B,t,C] u r x
    own: Tensor  # [B,t,C] v


def _respond(rows: Tensor, row: Tensor, columns: _Columns) -> Response:
    """For columns that share a metric, and so have one column of prices."""
    (sent, prices, pulls, own), count = columns, rows.shape[1]
    on_rows, on_power = prices.squeeze(-1).split([prices.shape[1] - 1, 1], -1)
    solved = solve_loaded(weighted_gram(rows[:, : on_rows.shape[1]], on_rows), on_power, torch.cat([rows.mH, sent], -1))
    from_rows, from_sent = solved.split([count, sent.shape[-1]], -1)
    from_read = from_rows[..., row]
    within = inner(sent, from_sent).sum(1, keepdim=True)
    mixed = inner(pulls, rows.bmm(from_sent)[:, row]).add(own * within, alpha=0.5).bmm(own.mT)
    coupling = inner(pulls.bmm(pulls.mH), rows.bmm(from_read)[:, row]) + mixed + mixed.mT

    def move(net: Tensor) -> Tensor:
        return (from_sent * net[:, None].bmm(own)).baddbmm(from_read, net[..., None] * pulls)

    return Response(2 * coupling, move)
