"""Projection onto the limits on power, leakage, floors and ceilings, by ascent on its dual.

Power limits separate by column of X, and all others by row of the fields AᴴX, each with a closed form. A sweep takes
one proximal gradient step on the duals Y of the rows; X is then the columns' projection of V − A Y.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.system.metrics import power

MAX_SWEEPS = 2000
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-7}  # on the fields, whose bounds are near 1
WORTH_DROPPING = 32  # fewer settled instances than this cost less to carry along than to drop


class Limits(NamedTuple):
    """The set that C columns are projected on. Powers are in the scene's units."""

    power: Tensor  # [B,C] for each column, or [B,1] for their sum when pooled
    most: Tensor  # [B,L,C] at the lit rows
    least: Tensor  # [B,L,C] at the lit rows
    ceiling: Tensor  # [B,S,1] for the sum of the columns
    free: Tensor  # [M,C]: 1 where a column may be nonzero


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
    ceiling = (1 - at_ceilings).clamp_min(FLOOR)
    return Limits(budget, most, torch.zeros_like(most), ceiling, torch.ones_like(scene.null)[:, None])


def joint_limits(scene: Scene, at_lit: Tensor, shares: Shares) -> Limits:
    """The set for W and n together. Leakage and floors couple the two, so each takes the other's powers `at_lit`."""
    users, (beams, noise) = scene.users, at_lit.tensor_split([scene.users], -1)
    cap = scene.leakage_cap[..., None] * (noise + scene.listener_noise[..., None])
    most = pad(cap * shares.leakage[:, None], (0, 1), value=1 / FLOOR)
    least = pad((scene.floor[..., None] - beams.sum(-1, keepdim=True)).clamp_min(0), (users, 0))
    budget = scene.budget[:, :1] if scene.pooled else scene.budget * pad(shares.power, (0, 1), value=1)
    return Limits(budget, most, least, shares.ceiling[..., None], pad(scene.null[:, None], (users, 0), value=1))


def project(
    scene: Scene, point: Tensor, duals: Tensor, limits: Limits, step: Tensor, sweeps: int
) -> tuple[Tensor, Tensor]:
    """`point` [B,M,C] and `duals` [B,L+S,C] after a fixed number of sweeps, with a dual step [B,L+S,1] for each row."""
    for _ in range(sweeps if scene.layout.size else 0):
        duals = _sweep(scene, point, duals, limits, step)
    return _columns(scene, point, duals, limits), duals


def project_exactly(scene: Scene, point: Tensor, duals: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """The projection and its duals, by accelerated sweeps that stop for each instance when its fields have settled.

    The sweeps run in double precision: where the power dwarfs η, single precision cannot resolve its own tolerance.
    """
    if not scene.layout.size:
        return _columns(scene, point, duals, limits), duals
    kind, double = point.dtype, torch.complex128
    scene, point, duals = replace(scene, a=scene.a.to(double)), point.to(double), duals.to(double)
    limits = Limits(*(limit.double() for limit in limits))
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
        new = _sweep(scene, point, ahead, limits, step)
        residual, earlier, duals = (new - ahead) / step, duals, torch.where(moving, new, duals)
        moving = moving & (power(residual).amax((1, 2), keepdim=True) > tolerance**2)
        left = int(moving.sum())
        if not left:
            break
        change = duals - earlier
        age = (age + 1) * ((residual.conj() * change).real.sum((1, 2), keepdim=True) > 0)
        ahead = duals + age / (age + 3) * change
        if len(moving) - left >= max(left, WORTH_DROPPING):
            rows = moving.flatten().nonzero()[:, 0]
            own = Limits(limits.power[rows], limits.most[rows], limits.least[rows], limits.ceiling[rows], limits.free)
            ascent = _Ascent(step[rows], duals[rows], ahead[rows], age[rows])
            return duals.index_copy(0, rows, _settle(scene[rows], point[rows], own, ascent, tolerance, spare))
    return duals


def _columns(scene: Scene, point: Tensor, duals: Tensor, limits: Limits) -> Tensor:
    columns = point - limits.free * (scene.a.mH @ duals)
    spent = column_power(columns)
    spent = spent.sum(-1, keepdim=True) if scene.pooled else spent
    return columns * ((limits.power + FLOOR**2) / (spent + FLOOR)).clamp_max(1).sqrt()[:, None]


def _sweep(scene: Scene, point: Tensor, duals: Tensor, limits: Limits, step: Tensor) -> Tensor:
    shifted = scene.a @ _columns(scene, point, duals, limits) + duals / step
    at_lit, at_ceilings = (power(shifted) + FLOOR).tensor_split([scene.lit], 1)
    kept_lit = at_lit.clamp(limits.least, limits.most) / at_lit
    kept_dark = (limits.ceiling / at_ceilings.sum(-1, keepdim=True)).clamp_max(1).expand_as(at_ceilings)
    return shifted * (step * (1 - torch.cat([kept_lit, kept_dark], 1).sqrt()))
