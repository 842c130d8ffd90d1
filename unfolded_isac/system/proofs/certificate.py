"""A proof that some inequalities on powers have no solution.

Each of C signals has a covariance X_c ⪰ 0, their traces sum to at most 1, and p_cq = r_q X_c r_qᴴ is a signal's power
on a row. The inequalities are linear in those powers, and ask for a share t of what is needed:

    Σ_cq on_rows[i,c,q] p_cq + Σ_c on_traces[i,c] tr X_c + need[i] t ≤ allowed[i]

Any sum of them with multipliers y ≥ 0 gives a bound on t. A primal-dual interior-point method, with the direction of
Helmberg, Kojima and Monteiro, looks for the y that gives the lowest. Each y is then checked on its own, so the bound
is true however well the search went.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.system.powers import power

PLENTY = 4.0  # no share above this is of interest, and the cap keeps the search bounded
STEPS = 40  # at most. Most searches end within 15
GAP = 1e-10  # a duality gap at which rounding leaves nothing to gain
TO_BOUNDARY = 0.95  # the part of the way to the cone's boundary that a step may go
ROUNDING = 1e-13  # bounds the error of an eigenvalue, as a share of the terms that its matrix was summed from
ON_PLENTY, ON_TRACES = -2, -1  # the places of the two inequalities that the search adds


class Inequalities(NamedTuple):
    """I inequalities for each of B instances, in double precision."""

    rows: Tensor  # [B,Q,N] complex
    on_rows: Tensor  # [B,I,C,Q]
    on_traces: Tensor  # [B,I,C]
    need: Tensor  # [B,I], not negative
    allowed: Tensor  # [B,I], not negative

    def only(self, kept: Tensor) -> Self:
        """The inequalities of a mask [I], without the rows that none of them uses."""
        on_rows, *others = (part[:, kept] for part in self[1:])
        used = (on_rows != 0).flatten(0, 2).any(0)
        return type(self)(self.rows[:, used], on_rows[..., used], *others)


class _System(NamedTuple):
    """The same with unit rows in M ≤ Q coordinates, whose M axes follow as rows, so that a trace is a sum of powers."""

    rows: Tensor  # [B,Q+M,M]
    terms: Tensor  # [B,C,I,Q+M]
    need: Tensor
    allowed: Tensor

    def loads(self, covariances: Tensor) -> Tensor:
        """The left sides [B,I] at t = 0, for covariances [B,C,M,M]."""
        powers = (self.rows[:, None] @ covariances * self.rows[:, None].conj()).real.sum(-1)
        return (self.terms @ powers[..., None]).sum((1, 3))

    def prices(self, y: Tensor) -> Tensor:
        """The matrices S_c [B,C,M,M] for which y · loads = Σ_c tr S_c X_c."""
        return self.rows.mH[:, None] * (y[:, None, None] @ self.terms) @ self.rows[:, None]


class _Point(NamedTuple):
    """Where the search stands, or a change of that."""

    covariances: Tensor  # [B,C,M,M]
    slacks: Tensor  # [B,I+1]: those of the inequalities, then t
    y: Tensor  # [B,I]

    def moved(self, change: "_Point", lengths: Tensor) -> "_Point":
        """The point after a step whose `lengths` [2,B] are those of the primal side and of the multipliers."""
        primal, dual = lengths[..., None]
        covariances = self.covariances + primal[..., None, None] * change.covariances
        return _Point(covariances, self.slacks + primal * change.slacks, self.y + dual * change.y)


def most_share(inequalities: Inequalities, level: float, *, tight: bool = False, most_work: float = math.inf) -> Tensor:
    """An upper bound on t, [B], which is below `level` if the search can bring it there.

    The search ends at the first such bound, unless a `tight` one is asked for. It also ends after about
    `most_work` multiplications for each instance.
    """
    system = _normalised(inequalities)
    point, searching = _start(system), torch.arange(len(system.rows))
    best = torch.full((len(searching),), torch.inf, dtype=torch.float64)
    _, signals, count, rows = system.terms.shape
    for _ in range(int(min(STEPS, most_work / (signals * count * rows * (count + rows))))):
        point, gap = _step(system, point)
        best[searching] = bound = best[searching].fmin(_checked_bound(system, point.y))
        reached = (system.loads(point.covariances) + level * system.need <= system.allowed).all(-1)
        going = (gap > GAP) & ~reached & ((bound >= level) | tight)
        if not going.any():
            break
        if not going.all():
            searching = searching[going]
            system, point = _System(*(part[going] for part in system)), _Point(*(part[going] for part in point))
    return best


def _checked_bound(system: _System, y: Tensor) -> Tensor:
    """t y·need ≤ y·allowed − Σ_c tr S_c X_c, and with traces that sum to 1 that sum is at least min λ(S_c)."""
    y = y.clamp_min(0)
    least = _least_eigenvalue(system.prices(y)).amin(-1)
    error = ROUNDING * (y[:, None, None] @ system.terms.abs()).sum((1, 2, 3))
    return ((y * system.allowed).sum(-1) + (error - least).clamp_min(0)) / (y * system.need).sum(-1)


def _normalised(inequalities: Inequalities) -> _System:
    """The system in which each inequality's largest number is 1. Two more end it: t ≤ `PLENTY`, and the traces' sum."""
    rows, on_rows, on_traces, need, allowed = inequalities
    if not rows.shape[1]:  # a row of zeros, so that there is at least one coordinate
        rows, on_rows = pad(rows, (0, 0, 0, 1)), pad(on_rows, (0, 1))
    gains = power(rows).sum(-1)
    rows = (rows / gains.sqrt()[..., None]).nan_to_num(0, 0, 0)
    if rows.shape[1] < rows.shape[2]:  # power outside the rows' span serves nothing
        rows = torch.linalg.qr(rows.mH, mode="r").R.mH
    count, _, size = rows.shape
    terms = torch.cat([on_rows * gains[:, None, None], on_traces[..., None].expand(-1, -1, -1, size)], -1)

    terms, need, allowed = pad(terms, (0, 0, 0, 0, 0, 2)), pad(need, (0, 2)), pad(allowed, (0, 2), value=1)
    need[:, ON_PLENTY] = 1 / PLENTY
    terms[:, ON_TRACES, :, -size:] = 1

    scale = terms.abs().amax((2, 3)).maximum(need).maximum(allowed)
    usable = scale.isfinite() & (scale > 0)  # any other inequality becomes 0 ≤ 1
    return _System(
        torch.cat([rows, torch.eye(size, dtype=rows.dtype).expand(count, -1, -1)], 1),
        (terms / scale[..., None, None]).where(usable[..., None, None], 0).transpose(1, 2).contiguous(),
        (need / scale).where(usable, 0),
        (allowed / scale).where(usable, 1),
    )


def _start(system: _System) -> _Point:
    """Multipliers that already give a bound, through the two added inequalities; and the centre that goes with them."""
    y = torch.ones_like(system.need)
    y[:, ON_PLENTY] = 2 * PLENTY
    y[:, ON_TRACES] += 1 + 2 * (-_least_eigenvalue(system.prices(y)).amin(-1)).clamp_min(0)
    covariances = torch.linalg.inv_ex(system.prices(y)).inverse
    return _Point(covariances, 1 / _surplus(system, y, 1), y)


def _step(system: _System, point: _Point) -> tuple[_Point, Tensor]:
    """Mehrotra's predictor and corrector, and the duality gap before them: NaN where the step broke down."""
    rows, terms, need, allowed = system
    covariances, slacks, y = point
    prices, surplus = system.prices(y), _surplus(system, y, 1)
    # The covariances X and the prices S are stacked, so that each operation serves both.
    factors, failed = torch.linalg.cholesky_ex(torch.stack([covariances, prices]))
    whiten = torch.linalg.solve_triangular(factors, torch.eye(rows.shape[-1], dtype=rows.dtype), upper=False)
    inverse, ratios = whiten[1].mH @ whiten[1], slacks / surplus
    # The Newton system, reduced to the multipliers (its Schur complement), is factored once for both directions.
    primal, dual = rows[:, None] @ torch.stack([covariances, inverse]) @ rows.mH[:, None]
    curvature = (terms @ (primal * dual.conj()).real @ terms.mT).sum(1) + ratios[:, :-1].diag_embed()
    lu, pivots, _ = torch.linalg.lu_factor_ex(curvature + ratios[:, -1:, None] * need[:, :, None] * need[:, None])

    def newton(aim: Tensor, aim_of_slacks: Tensor) -> tuple[_Point, Tensor]:
        """The direction that would take X S to `aim` S, and the share of it that each side can go, [2,B]."""
        pull = system.loads(aim) + aim_of_slacks[:, :-1] + need * aim_of_slacks[:, -1:] - allowed
        dy = torch.linalg.lu_solve(lu, pivots, pull[..., None])[..., 0]
        d_prices, d_surplus = system.prices(dy), _surplus(system, dy, 0)
        unsymmetric = aim - covariances - covariances @ d_prices @ inverse
        change = _Point((unsymmetric + unsymmetric.mH) / 2, aim_of_slacks - slacks - ratios * d_surplus, dy)
        # A whole step would change some eigenvalue or slack by this share of itself, and −1 is the cone's boundary.
        fall = _least_eigenvalue(whiten @ torch.stack([change.covariances, d_prices]) @ whiten.mH).amin(-1)
        fall = fall.minimum(torch.stack([change.slacks / slacks, d_surplus / surplus]).amin(-1))
        return change, TO_BOUNDARY / (-fall).clamp_min(TO_BOUNDARY)

    # The predictor aims at a gap of 0. The further it gets, the nearer to 0 the corrector aims.
    guess, lengths = newton(torch.zeros_like(covariances), torch.zeros_like(slacks))
    gap = _gap(system, point)
    shrink = (_gap(system, point.moved(guess, lengths)) / gap).square()
    centre = (shrink * gap / (prices.shape[1] * prices.shape[2] + slacks.shape[1]))[:, None]
    aim = centre[..., None, None] * inverse - guess.covariances @ system.prices(guess.y) @ inverse
    change, lengths = newton(aim, (centre - guess.slacks * _surplus(system, guess.y, 0)) / surplus)
    return point.moved(change, lengths), gap.where(~failed.any(2).any(0).bool(), torch.nan)


def _gap(system: _System, point: _Point) -> Tensor:
    """The duality gap [B]: Σ_c tr S_c X_c, plus each slack times its dual."""
    products = point.slacks * _surplus(system, point.y, 1)
    return (system.loads(point.covariances) * point.y).sum(-1) + products.sum(-1)


def _surplus(system: _System, y: Tensor, offset: float) -> Tensor:
    """The dual's slacks [B,I+1]: y itself, then y·need − `offset`."""
    return torch.cat([y, (y * system.need).sum(-1, keepdim=True) - offset], -1)


def _least_eigenvalue(matrices: Tensor) -> Tensor:
    """NaN for a matrix that is not finite, where `eigvalsh` would raise."""
    finite = matrices.sum((-2, -1)).isfinite()
    return torch.linalg.eigvalsh(matrices.where(finite[..., None, None], 0))[..., 0].where(finite, torch.nan)
