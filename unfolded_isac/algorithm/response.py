"""How the design answers prices, in the preconditioned layer.

Each *quantity*, a log SINR or a limit's load, is a sum of *terms*: one for each row of its group. A term depends on
column c only through the column's power along its row and the column's own power. Its gradient there is
g_c = u_c rᴴ r x_c + v_c x_c, with slopes u and v. At a net price π on each quantity, the column moves by −P_c Σ π g_c,
where P_c inverts the priced curvature

    C_c = Σ_i λ_ic h_iᴴh_i + Σ_j γ_jc a_j a_jᴴ + Σ_s ε_s a_s a_sᴴ + p_c I.

Inverting one matrix for each column costs K⁴. With a *shared* metric the beams take one matrix C, with the highest of
their prices, and P_k = C⁻¹ + β_k w_k w_kᴴ restores each beam's true curvature along itself. That costs K³.

The *coupling* says how much each of the m quantities falls for a unit price on each. Where they outnumber the design's
n real coordinates, it is kept as its factor, the whitened gradients, and all work then grows in proportion to m.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.groups import Grouping
from unfolded_isac.algorithm.linear import loaded, solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip
from unfolded_isac.system.powers import inner, power
from unfolded_isac.system.rows import Layout

MANY_PER_COORDINATE = 1.3  # quantities, from which the factor's work in double precision is the less
FEW_QUANTITIES = 100  # up to this many, their own system costs less than the rest of a layer


class Slopes(NamedTuple):
    """Of the t terms of m quantities."""

    rows: Tensor  # [B,·,M]: the users' and the limits' rows that the curvature prices, then any that only terms read
    row: Tensor  # [t] the one that each term reads
    along: Tensor  # [B,t,K+D] u
    own: Tensor  # [B,t,K+D] v
    terms: Grouping  # of each quantity


class Factored(NamedTuple):
    """A coupling F Fᵀ that is never formed. It has as much of a tensor's interface as the layer needs."""

    gradients: Tensor  # [B,m,n] F

    @property
    def shape(self) -> tuple[int, int, int]:
        count, quantities, _ = self.gradients.shape
        return count, quantities, quantities

    def bmm(self, prices: Tensor) -> Tensor:
        return self.gradients.bmm(self.gradients.mT.bmm(prices))


class Response(NamedTuple):
    coupling: Any  # [B,m,m], as a tensor or `Factored`
    move: Callable[[Tensor], Tensor]  # from net prices [B,m] to the step [B,M,K+D] that lowers their cost


def system_size(users: int, antennas: int, layout: Layout) -> tuple[int, int]:
    """About how many terms there are, and how many real coordinates the design has."""
    size = min(antennas, users * max(layout.user_antennas, 1) + layout.row_count)
    terms = users * layout.lit + layout.row_count + 2 * (users + 1)
    return terms, 2 * (size + 1) * users + 2 * max(size - users, 0) * layout.noise_beams


def has_many_quantities(users: int, antennas: int, layout: Layout) -> bool:
    """Whether the coupling is best kept as its factor."""
    terms, coordinates = system_size(users, antennas, layout)
    return terms > max(MANY_PER_COORDINATE * coordinates, FEW_QUANTITIES)


def respond(scene: Scene, sent: Tensor, curvature: Tensor, slopes: Slopes, shared: bool) -> Response:
    """`curvature` [B,priced rows+1,K+1] is each beam's price and the noise's on each row, and last on its own power."""
    factored, terms = shared and has_many_quantities(scene.users, scene.antennas, scene.layout), slopes.terms
    coupling, move = _respond_to_terms(scene, sent, curvature, slopes, shared, factored)
    coupling = Factored(terms.sum(coupling.gradients)) if factored else terms.sum(terms.sum(coupling).mT).mT
    return Response(coupling, lambda net: move(terms.spread(net)))


def _respond_to_terms(
    scene: Scene, sent: Tensor, curvature: Tensor, slopes: Slopes, shared: bool, factored: bool
) -> Response:
    rows, users, respond_to = slopes.rows, scene.users, _respond_by_gradients if factored else _respond
    fields = rows.bmm(sent)
    pulls = slopes.along * fields[:, slopes.row]
    beams, noise = (
        _Columns(*part) for part in zip(*map(scene.split, (sent, curvature, pulls, slopes.own)), strict=True)
    )
    in_null_space = respond_to(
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
    of_beams = respond_to(rows, slopes.row, beams._replace(prices=highest))
    at_rows, spent = power(fields[..., :users]), power(beams.sent).sum(1, keepdim=True)
    table = torch.cat([at_rows[:, : curvature.shape[1] - 1], spent], 1)
    true, taken = ((prices * table).sum(1, keepdim=True) + SMALL for prices in (beams.prices, highest))
    growth = slopes.along[..., :users] * at_rows[:, slopes.row] + beams.own * spent
    softening = true.reciprocal() - taken.reciprocal()
    scaling = growth * softening

    def move(net: Tensor) -> Tensor:
        return torch.cat([of_beams.move(net) + beams.sent * net[:, None].bmm(scaling), of_noise.move(net)], -1)

    if factored:
        along_beams = growth * clip(2 * softening, SMALL**2).sqrt()
        gradients = torch.cat([of_beams.coupling.gradients, of_noise.coupling.gradients, along_beams], -1)
        return Response(Factored(gradients), move)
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


def _respond_by_gradients(rows: Tensor, row: Tensor, columns: _Columns) -> Response:
    """`_respond`, with the coupling as its factor."""
    sent, prices, pulls, own = columns
    on_rows, on_power = prices.squeeze(-1).split([prices.shape[1] - 1, 1], -1)
    metric = loaded(weighted_gram(rows[:, : on_rows.shape[1]], on_rows), on_power)
    factor = torch.linalg.cholesky_ex(metric.to(torch.complex128)).L.to(rows.dtype)
    whitened = torch.linalg.solve_triangular(factor, torch.cat([rows.mH, sent], -1), upper=False)
    of_rows, of_sent = whitened.split([rows.shape[1], sent.shape[-1]], -1)
    gradients = of_rows.mT[:, row, :, None] * pulls[:, :, None] + of_sent[:, None] * own[:, :, None]  # [B,t,M,C]

    def move(net: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor.mH, (net[..., None, None] * gradients).sum(1), upper=True)

    return Response(Factored(2**0.5 * torch.view_as_real(gradients).flatten(2)), move)
