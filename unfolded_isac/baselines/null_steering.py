"""Regularised zero-forcing with nulls toward the listeners and the ceilings: a closed form."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import FLOOR, observe
from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.baselines.common import ceiling_weights, merit, reduce_in_double, rounded, watched
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY, power
from unfolded_isac.system.problem import USER_POWER_SHARE
from unfolded_isac.system.solution import Solution

DEPTHS = (1e4, 10.0, 1.0)  # from hard nulls to soft ones
SHALLOW = (0.1, 0.01)  # further depths where the rows outnumber the antennas, so that not all can have a null
LEAST_LOADING = 1e-12  # of each diagonal entry: it keeps dependent rows solvable at any SNR
EXACT = 1e-9  # what n may miss of its gain at a floor that is a row of its own, in units of the power that it takes
LEEWAY = 0.01  # the same at a row that shares its floor with its neighbours, or has none
RATE_RESERVE = 1.05  # on the power that a rate floor takes, since the interference changes with the split
SQUARINGS = 10  # of a matrix, which leave its principal component
PHASE_ROUNDS = 10  # in which rows with leeway take the phases that n gives them


def null_steering(batch: Batch) -> Solution:
    """For each instance, the best of the finished designs at several null depths."""
    scene, basis = reduce_in_double(batch)
    depths = DEPTHS + SHALLOW * (scene.layout.size > scene.antennas)
    designs = [rounded(batch, finished(batch, scene, basis, steer(scene, depth))) for depth in depths]
    best = torch.stack([merit(batch, design) for design in designs]).argmax(0)
    index = best, torch.arange(len(batch), device=best.device)
    return Solution(torch.stack([d.beams for d in designs])[index], torch.stack([d.noise for d in designs])[index])


def steer(scene: Scene, depth: float, phases: Tensor | None = None) -> Tensor:
    """Full-power beams W ∝ (HᴴH + depth · AᴴA + I / P̄)⁻¹ Hᴴ and a noise beam, [B,M,K+1].

    A holds the listeners and the ceilings. `depth` weighs a power of 1 at a listener against a user's noise power.
    `phases` [B,L] are those of the noise beam at the lit rows; the default suits their coupling.
    """
    noise = _noise_beam(scene, depth, phases)
    powers = scene.budget[:, :-1]
    if scene.pooled:
        powers = scene.weights * (1 - column_power(noise)).clamp_min(1 - USER_POWER_SHARE)
    nulls = torch.cat([scene.share[:, : scene.lit] * watched(scene), ceiling_weights(scene)], 1)
    gram = weighted_gram(scene.h, 1 / (1 + scene.error)) + weighted_gram(scene.a, depth * nulls)
    beams = solve_loaded(gram, _loading(gram, powers.mean(-1, keepdim=True)), scene.h.mH)

    def at(powers: Tensor) -> Tensor:
        return torch.cat([beams * (powers / column_power(beams).clamp_min(TINY)).sqrt()[:, None], noise], -1)

    if scene.pooled and scene.layout.rate_floors:  # each user first gets what its floor takes, and then its share
        pool = powers.sum(-1, keepdim=True)
        even = pool / scene.users
        owed = (RATE_RESERVE * even * scene.min_sinr / (observe(scene, at(even)).sinr + FLOOR)).minimum(pool)
        powers = owed + scene.weights * (pool - owed.sum(-1, keepdim=True)).clamp_min(0)
    return at(powers)


def _noise_beam(scene: Scene, depth: float, phases: Tensor | None) -> Tensor:
    """The n in the users' null space with unit gain at the lit rows that costs least in ceilings and in power."""
    users, lit = scene.users, scene.lit
    if not lit or scene.antennas <= users:
        return torch.zeros_like(scene.h[:, :1].mT)
    a_lit, a_ceilings = scene.a[..., users:].tensor_split([lit], 1)
    allowance = depth * scene.budget[:, -1:].clamp_min(1e-12) * (1 - USER_POWER_SHARE if scene.pooled else 1)
    cost = weighted_gram(a_ceilings, ceiling_weights(scene))
    root = torch.linalg.cholesky_ex(cost + torch.diag_embed(_loading(cost, allowance))).L
    rows = torch.linalg.solve_triangular(root, a_lit.mH, upper=False).mH  # in coordinates whose length is the cost

    reach, share = power(rows).sum(-1), scene.share[:, :lit]
    leeway = (1 - share) * reach + (1 - scene.floor) * scene.a_power[:, :lit] * allowance
    firmness = 1 / (EXACT * reach.amax(-1, keepdim=True) + LEEWAY * leeway + 1e-30)
    fit = solve_loaded(weighted_gram(rows, firmness), torch.ones_like(reach[:, :1]), rows.mH * firmness[:, None])
    if phases is None:  # neighbouring samples have nearly the same phase, and n must not change sign between them
        phases = torch.zeros_like(reach) if scene.layout.sampled or lit == 1 else _principal_phases(rows)
    noise = fit @ (1j * phases).exp()[..., None]
    for _ in range(PHASE_ROUNDS * any(block.given or block.axes for block in scene.layout.blocks)):
        noise = fit @ (rows @ noise).sgn()
    return pad(torch.linalg.solve_triangular(root.mH, noise, upper=True), (0, 0, users, 0))


def _principal_phases(rows: Tensor) -> Tensor:
    """The phases [B,L] at the rows of the beam that lights them most. Unlike `eigh`, this has a slope at any rank."""
    gram = rows.mH @ rows
    for _ in range(SQUARINGS):
        gram = gram / gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).clamp_min(1e-100)[:, None, None]
        gram = gram @ gram
    fields = rows @ gram
    strongest = fields.take_along_dim(power(fields).sum(-1).argmax(-1)[:, None, None], 1)
    return (rows @ strongest.mH)[..., 0].angle()


def _loading(gram: Tensor, allowance: Tensor) -> Tensor:
    return 1 / allowance.clamp_min(1e-30) + LEAST_LOADING * gram.diagonal(dim1=-2, dim2=-1).real
