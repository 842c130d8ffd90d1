"""The start's artificial noise: the beams in the users' null space that light the lit rows at the least cost.

Each row is lit by one of the D beams. The antennas of a listener go to different beams, since it would cancel one.
"""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from unfolded_isac.algorithm.holding import hold_echo
from unfolded_isac.algorithm.linear import LOADING, solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import SMALL, observe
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
FEW_ROWS = 32  # up to this many, inverting Q itself costs less than the rest of a round

# From fields t [B,rows,1] at the lit rows to Q t, and to the beams [B,M−K,D] that give those fields at the least cost.
Answer = Callable[[Tensor], tuple[Tensor, Tensor]]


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
    priced = weighted_gram(a_ceilings, scene.ceiling_groups.spread(epsilon))
    toward, lit_by = solve_loaded(priced, p, a_lit.mH), _beam_of_each_row(scene.layout, need.device, need.dtype)
    reach = (a_lit * toward.mT).sum(-1).real
    share = groups.spread(scene.share[:, : scene.lit])
    ridge = (RIDGE + LEEWAY * (1 - share)) * reach + LEAST_RIDGE
    if not all(block.floor or block.ceiling for block in scene.layout.blocks):
        ridge = ridge + LEEWAY * (1 - groups.spread(scene.floor)) * power(scene.a_lit).sum(-1) / p
    if has_many_rows(scene.users, scene.antennas, scene.layout):
        rounding = LOADING * torch.finfo(reach.dtype).eps * reach.detach()  # what `solve_loaded` would add
        q, answer = _by_coordinates(a_lit, priced, p, ridge + rounding, lit_by)
    else:
        q, answer = _by_rows(a_lit, toward, ridge, lit_by)

    # A group's need is split among its rows by how easily each is reached.
    portion = 1 if groups.single else (reach + SMALL) / groups.total(reach + SMALL)
    amplitude = (groups.spread(need) * portion).sqrt()
    field = (scene.a_lit.bmm(previous) * lit_by).sum(-1).add(amplitude, alpha=FIRST_PHASE)
    field = field * (amplitude * (power(field) + SMALL).rsqrt())
    if count > 1:
        eye = torch.eye(q.shape[1], count, dtype=need.dtype, device=need.device)
        inertia = 1 + PHASE_INERTIA * groups.spread(inertia)[:, None].exp()
        kept = eye * inertia - q / q.diagonal(dim1=-2, dim2=-1).real[..., None]
        for mix, least, own in zip(kept.unbind(1), amplitude.split(1, 1), eye > 0, strict=False):
            best = (mix * field).sum(-1, keepdim=True)
            field = torch.where(own, best * clip(least * (power(best) + SMALL).rsqrt(), 1), field)
    mix, noise = answer(field[..., None])
    cost = inner(field, mix.squeeze(-1)) / (power(field) + SMALL)
    least = share * (1 - share) / (reach + LEAST_RIDGE)  # a sample that its neighbours light still bears its part
    cost = groups.sum(portion * larger(cost, least))
    return scene.from_null_space(noise), clip(cost, high=MAX_COST)


def has_many_rows(users: int, antennas: int, layout: Layout) -> bool:
    """Whether Q is best reached through the null space's coordinates, at a cost that is linear in the lit rows."""
    return layout.lit_rows > max(2 * (antennas - users), FEW_ROWS)


def _by_rows(a_lit: Tensor, toward: Tensor, ridge: Tensor, lit_by: Tensor) -> tuple[Tensor, Answer]:
    """The first `MAX_SWEPT` rows of Q, and its `Answer`. `toward` is C⁻¹ Aᴴ, and `lit_by` says each row's beam."""
    response, several_beams = a_lit.bmm(toward), lit_by.shape[1] > 1
    if several_beams:  # each answers only its own rows
        response = response * (lit_by @ lit_by.T)
    eye = torch.eye(len(lit_by), dtype=response.dtype, device=ridge.device)
    q = solve_loaded(response, ridge, eye.expand_as(response))

    def answer(fields: Tensor) -> tuple[Tensor, Tensor]:
        mix = q.bmm(fields)
        return mix, toward.bmm(mix * lit_by if several_beams else mix)

    return q[:, :MAX_SWEPT], answer


def _by_coordinates(a_lit: Tensor, priced: Tensor, p: Tensor, ridge: Tensor, lit_by: Tensor) -> tuple[Tensor, Answer]:
    """The same by Woodbury's identity, Q = R⁻¹ − R⁻¹ A (C + Aᴴ R⁻¹ A)⁻¹ Aᴴ R⁻¹, which needs double precision."""
    kind, a, lit_by, weights = a_lit.dtype, a_lit.to(torch.complex128), lit_by.double(), ridge.double().reciprocal()
    toward = torch.zeros_like(a.mH)
    for own in lit_by.T:  # each beam answers only its own rows
        own_weights = weights * own
        toward = toward + solve_loaded(priced + weighted_gram(a, own_weights), p.double(), a.mH) * own_weights[:, None]
    same_beam = lit_by[:MAX_SWEPT] @ lit_by.T
    eye = torch.eye(*same_beam.shape, dtype=same_beam.dtype, device=same_beam.device)
    q = weights[:, :MAX_SWEPT, None] * (eye - same_beam * (a[:, :MAX_SWEPT] @ toward))

    def answer(fields: Tensor) -> tuple[Tensor, Tensor]:
        noise = toward @ (fields * lit_by)
        missing = fields - (a.bmm(noise) * lit_by).sum(-1, keepdim=True)
        return (weights[..., None] * missing).to(kind), noise.to(kind)

    return q.to(kind), answer


def loud_enough(scene: Scene, beams: Tensor, noise: Tensor, cost: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The `noise`, turned up until it and the `beams` meet the accuracy limit; and the lit groups' `cost` with that."""
    own, sent = next(span for block, span in scene.layout.spans if block.echo), torch.cat([beams, noise], -1)
    loads = observe(hold_echo(scene, sent), sent)
    from_beams, from_noise = loads.at_lit[:, own, :-1].sum(-1), loads.at_lit[:, own, -1] + SMALL
    factors, spent = (1 - from_beams).relu() / from_noise, loads.spent[:, -1:] + SMALL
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
