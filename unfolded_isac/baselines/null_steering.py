"""Regularised zero-forcing with nulls toward the listeners and the ceilings: a closed form.

Users with several antennas first get their combiners, and are then served as if they had one antenna.
"""

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.linear import solve_loaded, weighted_gram
from unfolded_isac.algorithm.loads import SMALL, observe
from unfolded_isac.algorithm.subspace import Scene, column_power
from unfolded_isac.baselines.common import ceiling_weights, listening_through, merit, reduce_in_double, rounded, watched
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.combining import unit_length
from unfolded_isac.system.metrics import TINY, power
from unfolded_isac.system.problem import USER_POWER_SHARE
from unfolded_isac.system.rows import Layout
from unfolded_isac.system.solution import Solution

DEPTHS = (1e4, 10.0, 1.0)  # from hard nulls to soft ones
SHALLOW = (0.1, 0.01)  # further depths where nulls are dear: rows outnumber the antennas, or come in groups
COMBINER_ROUNDS = 2  # in which every user chooses; more change the rate by less than 1%
LEAST_LOADING = 1e-12  # of each diagonal entry: it keeps dependent rows solvable at any SNR
# How far the noise's field at a lit row may miss its aim, in units of the power that the aim takes:
EXACT = 1e-9  # at a floor that has this one row
LEEWAY = 0.01  # at a row that shares its floor with others, or has none
RATE_RESERVE = 1.05  # on the power that a rate floor takes, since the interference changes with the split
SQUARINGS = 10  # of a matrix, which leave its principal component
PHASE_ROUNDS = 10  # in which rows with leeway take the phases that the noise gives them
NEWTON_STEPS = 12  # toward the highest common level of rates; a few suffice unless hundreds of users share it


def null_steering(batch: Batch) -> Solution:
    """For each instance, the best of the finished designs at several null depths."""
    scene, basis = reduce_in_double(batch)
    designs = []
    for depth in DEPTHS + SHALLOW * (scene.layout.row_count > scene.antennas or scene.layout.grouped):
        combined = listening_through(scene, steered_combiners(scene, depth))
        designs.append(rounded(batch, finished(batch, combined, basis, steer(combined, depth))))
    best = torch.stack([merit(batch, design) for design in designs]).argmax(0)
    index = best, torch.arange(len(batch), device=best.device)
    fields = zip(*designs, strict=True)
    return Solution._make(None if parts[0] is None else torch.stack(parts)[index] for parts in fields)


def steered_combiners(scene: Scene, depth: float, first: Tensor | None = None) -> Tensor | None:
    """The combiners [B,K,R] that suit beams with nulls of this `depth`, or None where the users have no axis R.

    Each user in turn takes the combiner with the most gain once its beam has avoided the nulls and the other users'
    rows. They begin at `first`, or else at the scene's. A user who is listed twice gets two singular vectors.
    """
    if scene.user_channels is None or scene.combiners is None:
        return None
    users, antennas = scene.user_channels.shape[1:3]
    mean_power = scene.budget[:, :users].mean(-1, keepdim=True) / (users if scene.pooled else 1)
    rows = (scene.user_channels / (1 + scene.error).sqrt()[..., None, None]).flatten(1, 2)
    nulls = _null_gram(scene, depth)
    coupling = rows @ solve_loaded(nulls, _loading(nulls, mean_power), rows.mH)
    coupling = coupling.unflatten(2, (users, antennas)).unflatten(1, (users, antennas))  # [B,K,R,K,R]
    combiners = scene.combiners if first is None else first
    for user in list(range(users)) * COMBINER_ROUNDS:
        own = (torch.arange(users, device=rows.device) == user)[:, None]
        others = combiners.masked_fill(own, 0)
        to_others = (coupling * others[:, None, None]).sum(-1)
        among_others, shared = (others.conj()[..., None] * to_others).sum(2), to_others[:, user]
        # By Woodbury's identity, what the user's antennas lose when its beam also avoids the others' rows.
        lost = shared @ solve_loaded(among_others, torch.ones_like(mean_power), shared.mH)
        combiners = torch.where(own, _principal_vector(coupling[:, user, :, user] - lost)[:, None], others)
    return combiners


def steer(scene: Scene, depth: float, phases: Tensor | None = None) -> Tensor:
    """Full-power beams W ∝ (HᴴH + depth · AᴴA + I / P̄)⁻¹ Hᴴ and the noise beams, [B,M,K+D].

    A holds the listeners and the ceilings. `depth` weighs a power of 1 at a listener against a user's noise power.
    `phases` are those of the noise at each lit row, [B,·]; the default suits their coupling.
    """
    noise = _loud_enough(scene, _noise_beams(scene, depth, phases))
    powers = scene.budget[:, : scene.users]
    if scene.pooled:
        powers = scene.weights * (1 - column_power(noise).sum(-1, keepdim=True)).clamp_min(1 - USER_POWER_SHARE)
    gram = weighted_gram(scene.h, 1 / (1 + scene.error)) + _null_gram(scene, depth)
    beams = solve_loaded(gram, _loading(gram, powers.mean(-1, keepdim=True)), scene.h.mH)

    def at(powers: Tensor) -> Tensor:
        return torch.cat([beams * (powers / column_power(beams).clamp_min(TINY)).sqrt()[:, None], noise], -1)

    if scene.pooled and (scene.layout.rate_floors or scene.layout.max_min):
        pool = powers.sum(-1, keepdim=True)
        even = pool / scene.users
        powers = _shared_out(scene, pool, costs=even / (observe(scene, at(even)).sinr + SMALL))
    return at(powers)


def _shared_out(scene: Scene, pool: Tensor, costs: Tensor) -> Tensor:
    """The beams' powers [B,K] from a `pool` [B,1], where an SINR of 1 `costs` [B,K].

    Each user gets what its rate floor takes. The rest goes by the weights: as powers, or for "max_min" as rates.
    """
    owed = (RATE_RESERVE * costs * scene.min_sinr).minimum(pool)
    rest = (pool - owed.sum(-1, keepdim=True)).clamp_min(0)
    if not scene.layout.max_min:
        return owed + scene.weights * rest
    # Newton's method on the level of ln(1 + ρ_k) / μ_k, whose power is convex. It falls from where one user has all.
    level = ((owed + rest) / costs).log1p().div(scene.weights + SMALL).where(scene.weights > 0, torch.inf)
    level = level.amin(-1, keepdim=True)
    for _ in range(NEWTON_STEPS):
        wanted = costs * (scene.weights * level).expm1()
        slope = (scene.weights * (wanted + costs) * (wanted >= owed)).sum(-1, keepdim=True)
        level = level - ((wanted - owed).relu().sum(-1, keepdim=True) - rest).relu() / (slope + SMALL)
    return (costs * (scene.weights * level).expm1()).maximum(owed).clamp_min(SMALL)


def _null_gram(scene: Scene, depth: float) -> Tensor:
    """depth · AᴴA, [B,M,M]."""
    weights = torch.cat([scene.share[:, : scene.lit] * watched(scene), ceiling_weights(scene)], 1)
    return weighted_gram(scene.a, depth * scene.groups.spread(weights))


def _noise_beams(scene: Scene, depth: float, phases: Tensor | None) -> Tensor:
    """The V [B,M,D] in the users' null space that gives each lit group a power of 1, at the least cost.

    The cost is V's power, in all and at the ceilings. Each row of a group is aimed at by another noise beam, as far
    as there are enough, so that a listener cannot cancel the noise at one antenna with that at another.
    """
    users, layout = scene.users, scene.layout
    if not scene.lit or scene.antennas <= users:
        return scene.h.new_zeros(len(scene.h), scene.h.shape[-1], layout.noise_beams)
    a_lit, a_ceilings = scene.in_null_space(scene.a).tensor_split([layout.lit_rows], 1)
    allowance = depth * scene.budget[:, -1:].clamp_min(1e-12) * (1 - USER_POWER_SHARE if scene.pooled else 1)
    cost = weighted_gram(a_ceilings, scene.ceiling_groups.spread(ceiling_weights(scene)))
    root = torch.linalg.cholesky_ex(cost + torch.diag_embed(_loading(cost, allowance))).L
    rows = torch.linalg.solve_triangular(root, a_lit.mH, upper=False).mH  # in coordinates whose length is the cost

    groups, reach = scene.lit_groups, power(rows).sum(-1)
    widths = groups.total(torch.ones_like(reach))
    alone = groups.spread(scene.share[:, : scene.lit]) / widths  # 1 where no other row shares its limit
    unsensed = groups.spread((1 - scene.floor) * scene.a_power[:, : scene.lit]) * max(
        depth, 1
    )  # deep nulls need no mask
    leeway = ((1 - alone) * groups.total(reach) + unsensed * allowance) / widths
    firmness = 1 / (EXACT * reach.amax(-1, keepdim=True) + LEEWAY * leeway + 1e-30)
    if layout.echo:  # its rows are not known before the noise is, and lighting the targets is what serves it
        firmness = firmness * groups.spread(reach.new_tensor(~layout.of_rows("echo")[None, : scene.lit]))
    fit = solve_loaded(weighted_gram(rows, firmness), torch.ones_like(reach[:, :1]), rows.mH * firmness[:, None])

    if phases is None and (layout.sampled or layout.lit_rows == 1):
        phases = torch.zeros_like(reach)  # neighbouring samples have nearly one phase, and the noise must keep its sign
    elif phases is None:
        phases = (rows @ _principal_vector(rows.mH @ rows)[..., None])[..., 0].angle()
    aimed = torch.as_tensor(_aiming_beams(layout)[:, None] == np.arange(layout.noise_beams), device=rows.device)
    noise = fit @ (((1j * phases).exp() * widths.rsqrt())[..., None] * aimed)
    for _ in range(PHASE_ROUNDS * any(block.given or block.axes or block.width > 1 for block in layout.blocks)):
        fields = rows @ noise
        noise = fit @ (fields * groups.total(power(fields).sum(-1)).clamp_min(SMALL**2).rsqrt()[..., None])
    return scene.from_null_space(torch.linalg.solve_triangular(root.mH, noise, upper=True))


def _loud_enough(scene: Scene, noise: Tensor) -> Tensor:
    """The noise beams [B,M,D], turned up until they alone meet an accuracy limit, or until they have all the power."""
    if scene.echo is None or scene.echo_scale is None:
        return noise
    rows = scene.echo.worst_rows(noise, scene.echo_scale.shape[1])
    information = (power(rows @ noise[:, None]).sum((2, 3)) * scene.echo_scale.square()).amin(-1, keepdim=True)
    spent = column_power(noise).sum(-1, keepdim=True)
    return noise * (information.maximum(spent).clamp(SMALL, 1)).rsqrt()[..., None]


def _aiming_beams(layout: Layout) -> np.ndarray:
    """Which noise beam aims at each lit row. They take turns, but all samples of one target's sector share theirs."""
    firsts: dict[tuple[int, int], int] = {}  # the first beam of each target or listener in each block
    beams: list[int] = []
    taken = 0
    for index, block in enumerate(block for block in layout.blocks if not block.ceiling):
        for owner in block.targets or range(block.size):
            if (index, owner) not in firsts:
                firsts[index, owner], taken = taken, taken + block.width
            beams.extend(firsts[index, owner] + np.arange(block.width))
    return np.array(beams) % layout.noise_beams


def _principal_vector(gram: Tensor) -> Tensor:
    """The leading eigenvector [B,·] of a semidefinite matrix. Unlike `eigh`, this has a slope at any rank."""
    for _ in range(SQUARINGS):
        gram = gram / gram.detach().abs().amax((1, 2), keepdim=True).clamp_min(1e-100)
        gram = gram @ gram.mH
    longest = power(gram).sum(1).argmax(-1)
    return unit_length(gram.take_along_dim(longest[:, None, None], 2)[..., 0])


def _loading(gram: Tensor, allowance: Tensor) -> Tensor:
    """What to add to the diagonal of a quadratic cost, so that a power of `allowance` [B,1] costs 1."""
    return 1 / allowance.clamp_min(1e-30) + LEAST_LOADING * gram.diagonal(dim1=-2, dim2=-1).real
