"""Projection onto the limits on power, leakage, floors and ceilings, by ascent on its dual.

Power limits separate by column of X, and all others by row of the fields AᴴX, each with a closed form. A sweep takes
one proximal gradient step on the duals Y of the rows; X is then the columns' projection of V − A Y.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene, column_power, split_columns
from unfolded_isac.gradients import Pullback, own_gradient
from unfolded_isac.system.powers import inner, power

MAX_SWEEPS = 2000
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-7}  # on the fields, whose bounds are near 1
LEAST_ROOM = 0.02  # of a ceiling that n fills, until the finish: on a mask's dependent rows, 0 would never settle
WORTH_DROPPING = 32  # fewer settled instances than this cost less to carry along than to drop


class Kinds(NamedTuple):
    """Which limit holds where, for all instances alike."""

    free: Tensor  # [M,C]: 1 where a column may be nonzero
    lit: Tensor  # [L+S,1] whether a row bounds each column's power, and not their sum
    least: Tensor  # [L+S,C] whether that bound is from below


class Limits(NamedTuple):
    """The set that C columns are projected on. Powers are in the scene's units."""

    power: Tensor  # [B,1,C] for each column, or [B,1,1] for their sum when pooled
    at_rows: Tensor  # [B,L+S,C]; a ceiling has its one bound C times
    kinds: Kinds


class Shares(NamedTuple):
    """How much of each limit the network lets a layer use."""

    power: Tensor  # [B,K]
    leakage: Tensor  # [B,K]
    ceiling: Tensor  # [B,S]


def beam_limits(scene: Scene, n: Tensor) -> Limits:
    """The convex set that a fixed n [B,M,1] leaves for W."""
    at_lit, at_ceilings = power(scene.a @ n).tensor_split([scene.lit], 1)
    most = scene.leakage_cap[..., None] * (at_lit + scene.listener_noise[..., None])
    budget = (1 - column_power(n)).clamp_min(0) if scene.pooled else scene.budget[:, :-1]
    room = (1 - at_ceilings).clamp_min(LEAST_ROOM if scene.layout.sampled else FLOOR)
    at_rows = torch.cat([most, room], 1).expand(-1, -1, scene.users)
    return Limits(budget[:, None] + FLOOR**2, at_rows, _kinds(*scene.row_counts, n.shape[1], scene.users, n.device))


def joint_limits(scene: Scene, at_lit: Tensor, shares: Shares) -> Limits:
    """The set for W and n together. Leakage and floors couple the two, so each takes the other's powers `at_lit`."""
    columns, (beams, noise) = scene.users + 1, split_columns(at_lit)
    most = scene.leakage_cap[..., None] * (noise + scene.listener_noise[..., None]) * shares.leakage[:, None]
    least = scene.floor[..., None] - beams.sum(-1, keepdim=True)
    at_rows = torch.cat([torch.cat([most, least], -1), shares.ceiling[..., None].expand(-1, -1, columns)], 1)
    budget = scene.budget[:, :1] if scene.pooled else scene.budget * pad(shares.power, (0, 1), value=1)
    kinds = _kinds(*scene.row_counts, len(scene.null), columns, at_lit.device)
    return Limits(budget[:, None] + FLOOR**2, at_rows, kinds)


@lru_cache(maxsize=256)
def _kinds(users: int, lit: int, ceilings: int, size: int, columns: int, device: torch.device) -> Kinds:
    """n, if it is among the columns, keeps to the users' null space, and must give each lit row what it lacks."""
    with torch.inference_mode(False):  # or a later call could not be differentiated
        coordinate, row, column = (torch.arange(count, device=device) for count in (size, lit + ceilings, columns))
        free, is_lit = (coordinate[:, None] >= users) | (column < users), row[:, None] < lit
        return Kinds(free.float(), is_lit, is_lit & (column == users))


def project(
    scene: Scene, point: Tensor, duals: Tensor, limits: Limits, step: Tensor, sweeps: int
) -> tuple[Tensor, Tensor]:
    """`point` [B,M,C] and `duals` [B,L+S,C] after a fixed number of sweeps, with a dual step [B,L+S,1] for each row."""
    excess = duals / step
    for _ in range(sweeps if scene.layout.size else 0):
        excess = _sweep(scene, point, duals, excess, limits)
        duals = step * excess
    return _columns(scene, point, duals, limits), duals


def project_exactly(scene: Scene, point: Tensor, duals: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """The projection and its duals, by accelerated sweeps that stop for each instance when its fields have settled.

    The sweeps run in double precision: where the power dwarfs η, single precision cannot resolve its own tolerance.
    """
    if not scene.layout.size:
        return _columns(scene, point, duals, limits), duals
    kind, double = point.dtype, torch.complex128
    scene, point, duals = replace(scene, a=scene.a.to(double)), point.to(double), duals.to(double)
    limits = Limits(limits.power.double(), limits.at_rows.double(), limits.kinds)
    # A Gram matrix lies below the diagonal of its absolute row sums, so these steps are safe with no eigensolver.
    step = 1 / ((scene.a @ scene.a.mH).detach().abs().sum(-1, keepdim=True) + FLOOR)
    ascent = _Ascent(step, duals, duals, torch.zeros_like(step[:, :1]))
    duals = _settle(scene, point, limits, ascent, TOLERANCE[kind.to_real()], MAX_SWEEPS)
    return _columns(scene, point, duals, limits).to(kind), duals.to(kind)


class _Ascent(NamedTuple):
    step: Tensor  # [B,L+S,1]
    duals: Tensor  # [B,L+S,C]
    ahead: Tensor  # the duals carried on by Nesterov's momentum
    age: Tensor  # [B,1,1] sweeps since the momentum last began again


def _settle(scene: Scene, point: Tensor, limits: Limits, ascent: _Ascent, tolerance: float, sweeps: int) -> Tensor:
    """The duals after at most `sweeps` more."""
    step, duals, ahead, age = ascent
    moving = torch.ones_like(age, dtype=torch.bool)
    for spare in reversed(range(sweeps)):
        new = step * _sweep(scene, point, ahead, ahead / step, limits)
        residual, earlier, duals = (new - ahead) / step, duals, torch.where(moving, new, duals)
        moving = moving & (power(residual).amax((1, 2), keepdim=True) > tolerance**2)
        left = int(moving.sum())
        if not left:
            break
        change = duals - earlier
        age = (age + 1) * (inner(residual, change).sum((1, 2), keepdim=True) > 0)
        ahead = duals + age / (age + 3) * change
        if len(moving) - left >= max(left, WORTH_DROPPING):
            rows = moving.flatten().nonzero()[:, 0]
            own = Limits(limits.power[rows], limits.at_rows[rows], limits.kinds)
            ascent = _Ascent(step[rows], duals[rows], ahead[rows], age[rows])
            return duals.index_copy(0, rows, _settle(scene[rows], point[rows], own, ascent, tolerance, spare))
    return duals


def _columns(scene: Scene, point: Tensor, duals: Tensor, limits: Limits) -> Tensor:
    """The columns' projection of V − A Y."""
    columns = point.addcmul(limits.kinds.free, scene.a.mH.bmm(duals), value=-1)
    return _rescaled(columns, limits.power, lambda each: each.sum((1, 2) if scene.pooled else 1, keepdim=True), None)


def _sweep(scene: Scene, point: Tensor, duals: Tensor, excess: Tensor, limits: Limits) -> Tensor:
    """The next `excess`, Y over its step: the part of the fields and the last excess that the rows do not allow."""
    _, lit, least = limits.kinds
    shifted = excess.baddbmm(scene.a, _columns(scene, point, duals, limits))
    return shifted - _rescaled(shifted, limits.at_rows, lambda each: each.where(lit, each.sum(-1, keepdim=True)), least)


@own_gradient
def _rescaled(
    x: Tensor, bound: Tensor, total: Callable[[Tensor], Tensor], least: Tensor | None
) -> tuple[Tensor, Pullback]:
    """The nearest point to `x` at which each group's power is at most its `bound`, or where `least` at least that.

    `total` gives each entry the sum over its group.
    """
    load = total(power(x)) + FLOOR
    missed = load > bound if least is None else (load > bound) ^ least
    allowed = bound.where(missed, load)
    factor = (allowed / load).sqrt()
    result = factor * x

    def pullback(gradient: Tensor) -> tuple[Tensor, Tensor]:
        outward = inner(result, gradient) * missed / allowed  # only the bound moves a rescaled group along itself
        return factor * gradient.addcmul(result, total(outward), value=-1), outward / 2

    return result, pullback
