"""The start's artificial noise: the beam in the users' null space that lights the lit rows at the least cost."""

from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip, larger
from unfolded_isac.system.powers import inner, power

RIDGE, LEAST_RIDGE = 1e-5, 1e-6  # relative and absolute: two targets may coincide, or one may lie on a user
LEEWAY = 0.02  # a further ridge for rows that are sampled or only jammed, whose amplitudes need not all be met
FIRST_PHASE = 1e-3  # of the amplitude, added to the last field so that a field of 0 has a phase
PHASE_INERTIA = 0.02  # keeps a phase where the other rows have no say in it
COST_WITHOUT_NOISE = 3.0  # of a floor that only the beams can meet: dearer than any user
MAX_COST = 1e3  # beyond this a floor is out of n's reach, and the size says nothing more
MAX_SWEPT = 64  # rows whose phases are chosen one by one; any others keep those of the round before


def cheapest_noise(
    scene: Scene, previous: Tensor, amplitude: Tensor, epsilon: Tensor, p: Tensor, inertia: Tensor
) -> tuple[Tensor, Tensor]:
    """The beam [B,M,1] with at least `amplitude` at each lit row, at prices ε on the ceilings and p on power.

    With C the priced matrix, fields t at the lit rows cost tᴴ Q t, where Q is the inverse of A C⁻¹ Aᴴ. One sweep of
    coordinate descent on t picks their phases, which is exact for two rows. Also returns each row's marginal cost.
    """
    users, lit = scene.users, scene.lit
    if not lit or scene.antennas <= users:
        return torch.zeros_like(previous), torch.full_like(amplitude, COST_WITHOUT_NOISE)
    a_lit, a_ceilings = scene.a[..., users:].tensor_split([lit], 1)
    toward = solve_loaded(weighted_gram(a_ceilings, epsilon), p, a_lit.mH)
    response = a_lit.bmm(toward)
    eye = torch.eye(lit, dtype=response.dtype, device=response.device).expand_as(response)
    reach = response.diagonal(dim1=-2, dim2=-1).real
    share = scene.share[:, :lit]
    ridge = (RIDGE + LEEWAY * (1 - share)) * reach + LEAST_RIDGE
    if not all(block.floor or block.ceiling for block in scene.layout.blocks):
        ridge = ridge + LEEWAY * (1 - scene.floor) * scene.a_power[:, :lit] / p
    q = solve_loaded(response, ridge, eye)

    field = a_lit.bmm(previous[:, users:]).squeeze(-1).add(amplitude, alpha=FIRST_PHASE)
    field = field * (amplitude * (power(field) + FLOOR).rsqrt())
    if lit > 1:
        kept = torch.diag_embed(1 + PHASE_INERTIA * inertia.exp()) - q / q.diagonal(dim1=-2, dim2=-1).real[..., None]
        rows = zip(kept.unbind(1), amplitude.split(1, 1), (eye.real > 0).unbind(1), strict=True)
        for mix, least, own in islice(rows, MAX_SWEPT):
            best = (mix * field).sum(-1, keepdim=True)
            field = torch.where(own, best * clip(least * (power(best) + FLOOR).rsqrt(), 1), field)
    mix = q.bmm(field[..., None])
    cost = inner(field, mix.squeeze(-1)) / (power(field) + FLOOR)
    least = share * (1 - share) / (reach + LEAST_RIDGE)  # a sample that its neighbours light still bears its part
    return pad(toward.bmm(mix), (0, 0, users, 0)), clip(larger(cost, least), high=MAX_COST)
