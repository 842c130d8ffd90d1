"""The start's artificial noise: the beams in the users' null space that light the lit rows at the least cost.

Each row is lit by one of the D beams. The antennas of a listener go to different beams, since it would cancel one.
"""

from functools import lru_cache
from itertools import islice

import torch
from torch import Tensor

from unfolded_isac.algorithm.holding import hold_echo
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR, observe
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip, larger, smaller
from unfolded_isac.system.powers import inner, power
from unfolded_isac.system.rows import Layout

RIDGE, LEAST_RIDGE = 1e-5, 1e-6  # relative and absolute: two targets may coincide, or one may lie on a user
LEEWAY = 0.02  # a further ridge for rows that are sampled or only jammed, whose amplitudes need not all be met
FIRST_PHASE = 1e-3  # of the amplitude, added to the last field so that a field of 0 has a phase
PHASE_INERTIA = 0.02  # keeps a phase where the other rows have no say in it
COST_WITHOUT_NOISE = 3.0  # of a floor that only the beams can meet: dearer than any user
MAX_COST = 1e3  # beyond this a floor is out of n's reach, and the size says nothing more
LOUDEST = 0.9  # of its budget, or of pooled power, that the noise takes for an accuracy limit: the beams can help too
MAX_SWEPT = 64  # rows whose phases are chosen one by one; any others keep those of the round before


def cheapest_noise(
    scene: Scene, previous: Tensor, need: Tensor, epsilon: Tensor, p: Tensor, inertia: Tensor
) -> tuple[Tensor, Tensor]:
    """Beams [B,M,D] with at least the power `need` [B,L] on each lit group, at prices ε on the ceilings and p on power.

    With C the priced matrix, fields t at a beam's rows cost tᴴ Q t, where Q is the inverse of A C⁻¹ Aᴴ. One sweep of
    coordinate descent on t picks their phases, which is exact for two rows. Also returns each group's marginal cost.
    """
    groups, count = scene.lit_groups, scene.layout.lit_rows
    if not count or scene.antennas <= scene.users:
        return torch.zeros_like(previous), torch.full_like(need, COST_WITHOUT_NOISE)
    rows = scene.a
    if scene.layout.echo:  # its rows change with the fields on them, so they are left to `loud_enough`
        own = next(span for block, span in scene.layout.row_spans if block.echo)
        rows = torch.cat([rows[:, : own.start], torch.zeros_like(rows[:, own]), rows[:, own.stop :]], 1)
    a_lit, a_ceilings = scene.in_null_space(rows).tensor_split([count], 1)
    toward = solve_loaded(weighted_gram(a_ceilings, scene.ceiling_groups.spread(epsilon)), p, a_lit.mH)
    response, lit_by = a_lit.bmm(toward), need.new_ones(count, 1)
    if scene.layout.noise_beams > 1:
        lit_by = _beam_of_each_row(scene.layout, need.device, need.dtype)
        response = response * (lit_by @ lit_by.T)
    eye = torch.eye(count, dtype=response.dtype, device=response.device).expand_as(response)
    reach = response.diagonal(dim1=-2, dim2=-1).real
    share = groups.spread(scene.share[:, : scene.lit])
    ridge = (RIDGE + LEEWAY * (1 - share)) * reach + LEAST_RIDGE
    if not all(block.floor or block.ceiling for block in scene.layout.blocks):
        ridge = ridge + LEEWAY * (1 - groups.spread(scene.floor)) * power(scene.a_lit).sum(-1) / p
    q = solve_loaded(response, ridge, eye)

    # A group's need is split among its rows by how easily each is reached.
    portion = 1 if groups.single else (reach + FLOOR) / groups.total(reach + FLOOR)
    amplitude = (groups.spread(need) * portion).sqrt()
    field = (scene.a_lit.bmm(previous) * lit_by).sum(-1).add(amplitude, alpha=FIRST_PHASE)
    field = field * (amplitude * (power(field) + FLOOR).rsqrt())
    if count > 1:
        inertia = groups.spread(inertia)
        kept = torch.diag_embed(1 + PHASE_INERTIA * inertia.exp()) - q / q.diagonal(dim1=-2, dim2=-1).real[..., None]
        rows = zip(kept.unbind(1), amplitude.split(1, 1), (eye.real > 0).unbind(1), strict=True)
        for mix, least, own in islice(rows, MAX_SWEPT):
            best = (mix * field).sum(-1, keepdim=True)
            field = torch.where(own, best * clip(least * (power(best) + FLOOR).rsqrt(), 1), field)
    mix = q.bmm(field[..., None])
    cost = inner(field, mix.squeeze(-1)) / (power(field) + FLOOR)
    least = share * (1 - share) / (reach + LEAST_RIDGE)  # a sample that its neighbours light still bears its part
    cost = groups.sum(portion * larger(cost, least))
    return scene.from_null_space(toward.bmm(mix * lit_by)), clip(cost, high=MAX_COST)


def loud_enough(scene: Scene, beams: Tensor, noise: Tensor, cost: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The `noise`, turned up until it and the `beams` meet the accuracy limit; and the lit groups' `cost` with that."""
    own, sent = next(span for block, span in scene.layout.spans if block.echo), torch.cat([beams, noise], -1)
    loads = observe(hold_echo(scene, sent), sent)
    from_beams, from_noise = loads.at_lit[:, own, :-1].sum(-1), loads.at_lit[:, own, -1] + FLOOR
    factors, spent = (1 - from_beams).relu() / from_noise, loads.spent[:, -1:] + FLOOR
    factor = smaller(factors.amax(-1, keepdim=True), LOUDEST * scene.budget[:, -1:] / spent)
    # One more unit for a target costs that share more of the noise. The targets that ask for the most bear that.
    asking = factors.square() / (1 + factors.square().sum(-1, keepdim=True))
    marginal = clip(asking * p * spent / from_noise, high=MAX_COST)
    return noise * clip(factor, 1).sqrt()[..., None], cost.slice_scatter(marginal, 1, own.start, own.stop)


def noise_beam_of_rows(layout: Layout) -> list[int]:
    """Which beam lights each lit row. The listeners' antennas take the beams in turn; a sector is one listener."""
    beams, first_beam, taken = [], {}, 0
    for index, block in enumerate(layout.blocks):
        for group in range(0 if block.ceiling else block.size):
            listener = block.targets[group] if block.targets else (index, group)
            if listener not in first_beam:
                first_beam[listener], taken = taken, taken + block.width
            beams += [(first_beam[listener] + row) % layout.noise_beams for row in range(block.width)]
    return beams


@lru_cache(maxsize=256)
def _beam_of_each_row(layout: Layout, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[lit rows,D], 1 at each row's beam. It is kept for each device, so that only a first call copies it there."""
    with torch.inference_mode(False):  # or a later call could not be differentiated
        return torch.eye(layout.noise_beams, dtype=dtype)[noise_beam_of_rows(layout)].to(device)
