"""The finish: rescale a design's columns, keeping their directions, until it meets every constraint.

Each beam is first cut to its budget and its leakage cap. Then, a few times over, users short of a rate floor are
raised, the strongest users are turned down until the SINRs are fair, and all beams are turned down together until the
noise has room to meet the floors. The noise takes whatever is then left of the upper limits.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.fair import fair_scale
from unfolded_isac.algorithm.holding import hold, hold_echo
from unfolded_isac.algorithm.loads import SMALL, Loads, observe, observe_worst
from unfolded_isac.algorithm.subspace import Scene, expand
from unfolded_isac.gradients import clip, larger, smaller
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TOLERANCE, judge, largest
from unfolded_isac.system.powers import tabulate
from unfolded_isac.system.solution import Solution

PASSES = 2  # over rate floors, fairness and the common scale, each of which disturbs the others a little
CELL_PASSES = 2  # on the continuum, where rescaling moves the worst directions a little
HELD_PASSES = 3  # where rescaling moves the rows that were held, and each pass leaves about the square of the last miss
FLOOR_RESERVE = 1e-3  # each pass keeps this much of a floor in hand for the fairness step after it
RESERVE = 1e-4  # and this much of each upper limit, so that rounding cannot close the gap left for the noise
RATE_RESERVE = 0.02  # a user near its rate floor is lifted this far above it, for the common scale after it
LEAST_SCALE = 1e-6  # beams stay this strong where no scale is feasible
ROUNDING = 3.0  # a field r x is trusted to this many machine epsilons of ‖r‖‖x‖


def finished(batch: Batch, scene: Scene, basis: Tensor, sent: Tensor) -> Solution:
    """The design in antenna space, finished at the rows, and then in their cells where it still misses a limit."""
    scene, sent = hold(scene, sent)
    sent = finish(scene, sent)
    for _ in range(CELL_PASSES if scene.layout.sampled else 0):
        powers = tabulate(batch, *expand(scene, basis, sent)[:2], scene.combiners)
        rescaled = sent * _amplitudes(scene, observe_worst(scene, powers))
        sent = sent.where(judge(batch, powers).feasible[:, None, None], rescaled)
    return expand(scene, basis, sent)


def finish(scene: Scene, sent: Tensor) -> Tensor:
    """A design along the columns of `sent` [B,M,K+D] that is feasible at the rows, if rescaling finds one.

    A beam is scaled up only to meet its rate floor. Where no scales are feasible, the upper limits and fairness hold
    and a floor falls short. The users keep the scene's combiners.
    """
    for _ in range(HELD_PASSES if scene.listeners_combine or scene.layout.echo else 1):
        scene = hold_echo(scene, sent)
        sent = sent * _amplitudes(scene, observe(scene, sent))
    return sent


class _Bounds(NamedTuple):
    """The loads before any rescaling, each as bad as rounding may make it. An upper limit's loads may sum to 1."""

    upper_beams: Tensor  # [B,·,K] on the upper limits: the ceilings, the power, and the growth of the noise
    upper_noise: Tensor  # [B,·]
    lit_beams: Tensor  # [B,L,K] the least powers at the lit rows
    lit_noise: Tensor  # [B,L,1]
    leaked: Tensor  # [B,L,K] the most that each beam leaks there, over the cap
    jamming: Tensor  # [B,L,K or 1] the least artificial noise that masks it


def _amplitudes(scene: Scene, loads: Loads) -> Tensor:
    """The factor on each column, [B,1,K+D]. Inside, `scale` is that on each beam's power."""
    users, budget, spent = scene.users, scene.budget[:, :-1], loads.spent + SMALL
    bounds, beam_power = _bounds(scene, loads, spent), spent[:, :-1]
    wanted = loads.at_users.diagonal(dim1=-2, dim2=-1)
    own = torch.eye(users, dtype=torch.bool, device=spent.device)
    crosstalk = loads.at_users[..., :-1].masked_fill(own, 0)
    if scene.layout.channel_error:
        crosstalk = crosstalk.addcmul(scene.error[..., None], beam_power[:, None])

    def loudest_noise(scale: Tensor) -> Tensor:
        """The largest factor [B,1] on the noise's power that these beams leave room for."""
        room = 1 - (bounds.upper_beams * scale[:, None]).sum(-1)
        return (room.relu() / bounds.upper_noise).amin(-1, keepdim=True)

    # The most that each beam may have under its budget, and under its cap once the noise is as loud as it can be.
    noise_scale = loudest_noise(clip(budget / beam_power, high=1))
    masking = clip(noise_scale, 1)[:, None] * bounds.jamming + scene.listener_noise[..., None]
    highest = larger(beam_power / (budget + SMALL**2), largest(bounds.leaked / masking, 1)).reciprocal()
    scale, noise = clip(highest, high=1), torch.ones_like(budget)

    # The last pass sees only to fairness, which must hold exactly.
    for passes_left in reversed(range(PASSES + 1)):
        if scene.layout.channel_error:  # the users hear the artificial noise
            noise = 1 + scene.error * loads.spent[:, -1:] * noise_scale
        if scene.layout.rate_floors and passes_left:
            owed = scene.min_sinr * ((crosstalk * scale[:, None]).sum(-1) + noise) / (wanted + SMALL)
            scale = torch.where(scale < (1 + FLOOR_RESERVE) * owed, smaller(highest, (1 + RATE_RESERVE) * owed), scale)
        scale = fair_scale(wanted, crosstalk, noise, scale, scene.min_fairness)
        if passes_left:
            scale = scale * _common_scale(scene, scale, bounds)
            noise_scale = loudest_noise(scale) if scene.layout.channel_error else noise_scale

    # Where too few users hear anything to meet the fairness floor, only silence is fair.
    served = ((wanted > 0) & (budget > 0)).sum(-1, keepdim=True)
    scale = scale * ((served >= users * (scene.min_fairness - TOLERANCE)) & (budget > 0))
    noise_scale = noise_scale.where(scene.error.any(-1, keepdim=True), loudest_noise(scale))
    scales = scene.for_each_column(torch.cat([scale, noise_scale], -1))
    return torch.where(scales > 0, clip(scales, SMALL**2).sqrt(), 0)[:, None]


def _bounds(scene: Scene, loads: Loads, spent: Tensor) -> _Bounds:
    lit, cap = scene.lit, scene.leakage_cap[..., None]
    # How far rounding may move each field, which matters in a deep null.
    doubt = ROUNDING * torch.finfo(spent.dtype).eps * (scene.a_power[..., None] * spent[:, None]).detach().sqrt()
    least = ((loads.at_lit + SMALL).sqrt() - doubt[:, :lit]).relu().square() + SMALL
    leaked = ((loads.leakage * loads.combined_masking * cap + SMALL).sqrt() + doubt[:, :lit, :-1]).square() / cap
    ceilings = ((loads.at_ceilings + SMALL).sqrt() + doubt[:, lit:]).square()
    spending = spent if scene.pooled else pad(spent[:, -1:] / (scene.budget[:, -1:] + SMALL), (scene.users, 0))

    # Under channel error the users hear the noise. One more upper limit lets it grow by only twice what a floor lacks.
    growth = torch.full_like(scene.min_fairness, SMALL)
    if scene.layout.channel_error:
        lacking = largest((scene.floor * (1 + 3 * FLOOR_RESERVE) - least.sum(-1)) / least[..., -1])[:, None]
        growth = (1 + 2 * clip(lacking, RESERVE)).reciprocal().where(scene.error.any(-1, keepdim=True), growth)
    beams, noise = scene.split(torch.cat([ceilings, spending[:, None], pad(growth, (scene.users, 0))[:, None]], 1))
    lit_beams, lit_noise = scene.split(least)
    jamming = lit_noise
    if scene.listeners_combine:
        behind_combiner = (loads.combined_masking - scene.listener_noise[..., None]).relu()
        jamming = smaller(behind_combiner + SMALL, lit_noise)
    return _Bounds(beams, noise.squeeze(-1), lit_beams, lit_noise, leaked, jamming)


def _common_scale(scene: Scene, scale: Tensor, bounds: _Bounds) -> Tensor:
    """The largest b ≤ 1 on all beams' powers that leaves room for some factor s on the noise's: [B,1].

    Floors and leakage bound s from below, as s · noise ≥ low + b · rise. The upper limits bound it from above, as
    s · upper_noise ≤ 1 − b · load. Each pair of a lower and an upper bound is one condition b · slope ≤ room.
    """
    scale = scale[:, None]
    leaked = bounds.leaked * scale
    if bounds.jamming.shape[-1] == 1:  # the same noise masks every beam, so only the loudest counts
        leaked = leaked.amax(-1, keepdim=True)
    # The lower bounds: [B,L,·], first each group's floor and then its leakages.
    own_noise = scene.listener_noise[..., None].expand_as(leaked)
    low = torch.cat([(1 + FLOOR_RESERVE) * scene.floor[..., None], -own_noise], -1)
    rise = torch.cat([-(bounds.lit_beams * scale).sum(-1, keepdim=True), leaked], -1)
    noise = torch.cat([bounds.lit_noise, bounds.jamming], -1)
    load = (1 + RESERVE) * (bounds.upper_beams * scale).sum(-1)
    ratio = (1 + RESERVE) * bounds.upper_noise[:, None, None] / noise[..., None]
    slope, room = load[:, None, None] + ratio * rise[..., None], 1 - ratio * low[..., None]
    binding = (slope > 0) & (slope > room)
    paired = torch.where(binding, room / slope.where(binding, 1), 1).flatten(1)
    return clip(torch.cat([paired, clip(load, 1).reciprocal()], -1).amin(-1, keepdim=True), LEAST_SCALE)
