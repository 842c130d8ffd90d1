"""Projection onto the limits on power, leakage, floors and ceilings, by ascent on its dual.

Power limits separate by column of X, and all others by group of the fields A X, each with a closed form. A sweep takes
one proximal gradient step on the duals Y of the rows; X is then the columns' projection of the point less Aᴴ Y.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.holding import whitened_rows
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.gradients import Pullback, own_gradient
from unfolded_isac.system.powers import inner, noise_as_one, power

MAX_SWEEPS = 2000
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-7}  # on the fields, whose bounds are near 1
LEAST_ROOM = 0.02  # of a ceiling that n fills, until the finish: on a mask's dependent rows, 0 would never settle
WORTH_DROPPING = 32  # fewer settled instances than this cost less to carry along than to drop


class Kinds(NamedTuple):
    """Which limit holds where, for all instances alike."""

    free: Tensor  # [M,C] 1 where a column may be nonzero, for users with one antenna
    lit: Tensor  # [rows,1] whether a group bounds each beam's power and that of the noise, and not their sum
    least: Tensor  # [rows,C] whether that bound is from below


class Limits(NamedTuple):
    """The set that C columns are projected on: the K beams, or those and the noise. Powers are in the scene's units."""

    power: Tensor  # [B,1,C] for each column, or [B,1,1] for their sum when pooled
    at_rows: Tensor  # [B,rows,C]; a bound on a sum stands once for each of its terms
    rows: Tensor  # [B,rows,M] that the beams are read along: `scene.a`, with the listeners' rows whitened
    kinds: Kinds


class Shares(NamedTuple):
    """How much of each limit the network lets a layer use."""

    power: Tensor  # [B,K]
    leakage: Tensor  # [B,K]
    ceiling: Tensor  # [B,S]


def beam_limits(scene: Scene, n: Tensor) -> Limits:
    """The convex set that fixed noise beams `n` [B,M,D] leave for W."""
    at_lit, at_ceilings = power(scene.a @ n).sum(-1, keepdim=True).tensor_split([scene.layout.lit_rows], 1)
    most = scene.leakage_cap[..., None] * (scene.lit_groups.mean(at_lit) + scene.listener_noise[..., None])
    budget = (1 - column_power(n).sum(-1, keepdim=True)).clamp_min(0) if scene.pooled else scene.budget[:, :-1]
    room = (1 - scene.ceiling_groups.sum(at_ceilings)).clamp_min(LEAST_ROOM if scene.layout.sampled else SMALL)
    at_rows = scene.groups.spread(torch.cat([most, room], 1)).expand(-1, -1, scene.users)
    kinds = _kinds(*scene.row_counts, n.shape[1], scene.users, n.device)
    return Limits(budget[:, None] + SMALL**2, at_rows, whitened_rows(scene, n), kinds)


def joint_limits(scene: Scene, rows: Tensor, at_lit: Tensor, shares: Shares) -> Limits:
    """The set for W and V together, where `rows` are the `whitened_rows`.

    Leakage and floors couple the two, so each takes the other's powers `at_lit` [B,lit rows,K+D] as they are.
    """
    beams, noise = scene.split(noise_as_one(at_lit, scene.users))
    masking = scene.lit_groups.mean(noise) + scene.listener_noise[..., None]
    most = scene.leakage_cap[..., None] * masking * shares.leakage[:, None]
    least = scene.floor[..., None] - scene.lit_groups.sum(beams.sum(-1, keepdim=True))
    bounds = torch.cat([torch.cat([most, least], -1), shares.ceiling[..., None].expand(-1, -1, scene.users + 1)], 1)
    budget = (
        scene.budget[:, :1]
        if scene.pooled
        else scene.for_each_column(scene.budget * pad(shares.power, (0, 1), value=1))
    )
    kinds = _kinds(*scene.row_counts, len(scene.null), scene.columns, at_lit.device)
    return Limits(budget[:, None] + SMALL**2, scene.for_each_column(scene.groups.spread(bounds)), rows, kinds)


@lru_cache(maxsize=256)
def _kinds(users: int, lit: int, ceilings: int, size: int, columns: int, device: torch.device) -> Kinds:
    """The noise, if it is among the columns, must give each lit group what it lacks."""
    with torch.inference_mode(False):  # or a later call could not be differentiated
        coordinate, row, column = (torch.arange(count, device=device) for count in (size, lit + ceilings, columns))
        free, is_lit = (coordinate[:, None] >= users) | (column < users), row[:, None] < lit
        return Kinds(free.float(), is_lit, is_lit & (column >= users))


def project(
    scene: Scene, point: Tensor, duals: Tensor, limits: Limits, step: Tensor, sweeps: int
) -> tuple[Tensor, Tensor]:
    """`point` [B,M,C] and `duals` [B,rows,C] after some sweeps, with a dual step [B,rows,1 or C] for each group."""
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
    point, duals = point.to(double), duals.to(double)
    limits = Limits(limits.power.double(), limits.at_rows.double(), limits.rows.to(double), limits.kinds)
    # A Gram matrix lies below the diagonal of its absolute row sums, so these steps are safe with no eigensolver.
    # A group's rows are rescaled together, so they share the shortest of theirs.
    sums = (limits.rows @ limits.rows.mH).detach().abs().sum(-1, keepdim=True)
    step = 1 / (scene.groups.spread(torch.cat([part.amax(2) for part in scene.groups.split(sums)], 1)) + SMALL)
    ascent = _Ascent(step, duals, duals, torch.zeros_like(step[:, :1]))
    duals = _settle(scene, point, limits, ascent, TOLERANCE[kind.to_real()], MAX_SWEEPS)
    return _columns(scene, point, duals, limits).to(kind), duals.to(kind)


class _Ascent(NamedTuple):
    step: Tensor  # [B,rows,1]
    duals: Tensor  # [B,rows,C]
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
            own = Limits(limits.power[rows], limits.at_rows[rows], limits.rows[rows], limits.kinds)
            ascent = _Ascent(step[rows], duals[rows], ahead[rows], age[rows])
            return duals.index_copy(0, rows, _settle(scene[rows], point[rows], own, ascent, tolerance, spare))
    return duals


def _columns(scene: Scene, point: Tensor, duals: Tensor, limits: Limits) -> Tensor:
    """The columns' projection of the point less Aᴴ Y. The noise stays in the users' null space."""
    if point.shape[-1] == scene.users:
        moved = point - limits.rows.mH.bmm(duals)
    elif scene.listeners_combine or scene.layout.user_antennas:
        of_beams, of_noise = scene.split(duals)
        moved = point - torch.cat([limits.rows.mH.bmm(of_beams), scene.unheard(scene.a.mH.bmm(of_noise))], -1)
    else:  # the same in fewer operations, since all columns read the same rows and the null space is a mask
        moved = point.addcmul(limits.kinds.free, scene.a.mH.bmm(duals), value=-1)

    def total(powers: Tensor) -> Tensor:
        return (
            powers.sum((1, 2), keepdim=True) if scene.pooled else _with_noise_summed(scene, powers.sum(1, keepdim=True))
        )

    return _rescaled(moved, limits.power, total, None)


def _sweep(scene: Scene, point: Tensor, duals: Tensor, excess: Tensor, limits: Limits) -> Tensor:
    """The next `excess`, Y over its step: the part of the fields and the last excess that the rows do not allow."""
    columns = _columns(scene, point, duals, limits)
    if scene.listeners_combine and point.shape[-1] > scene.users:  # a floor reads the rows as they are, not whitened
        beams, noise = scene.split(columns)
        shifted = excess + torch.cat([limits.rows.bmm(beams), scene.a.bmm(noise)], -1)
    else:
        shifted = excess.baddbmm(limits.rows, columns)

    def total(powers: Tensor) -> Tensor:
        powers = scene.groups.total(powers)
        return _with_noise_summed(scene, powers).where(limits.kinds.lit, powers.sum(-1, keepdim=True))

    return shifted - _rescaled(shifted, limits.at_rows, total, limits.kinds.least)


def _with_noise_summed(scene: Scene, powers: Tensor) -> Tensor:
    """`powers` [...,C], in which each noise beam has the sum over them all."""
    return scene.for_each_column(noise_as_one(powers, scene.users)) if powers.shape[-1] > scene.users else powers


@own_gradient
def _rescaled(
    x: Tensor, bound: Tensor, total: Callable[[Tensor], Tensor], least: Tensor | None
) -> tuple[Tensor, Pullback]:
    """The nearest point to `x` at which each group's power is at most its `bound`, or where `least` at least that.

    `total` gives each entry the sum over its group.
    """
    load = total(power(x)) + SMALL
    missed = load > bound if least is None else (load > bound) ^ least
    allowed = bound.where(missed, load)
    factor = (allowed / load).sqrt()
    result = factor * x

    def pullback(gradient: Tensor) -> tuple[Tensor, Tensor]:
        outward = inner(result, gradient) * missed / allowed  # only the bound moves a rescaled group along itself
        return factor * gradient.addcmul(result, total(outward), value=-1), outward / 2

    return result, pullback
