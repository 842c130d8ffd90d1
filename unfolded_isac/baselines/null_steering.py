"""Regularised zero-forcing with nulls toward the targets and their edges: a closed form."""

import torch
from torch import Tensor

from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.subspace import Scene, column_power, expand
from unfolded_isac.baselines.common import merit, reduce_in_double, rounded
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY
from unfolded_isac.system.problem import USER_POWER_SHARE
from unfolded_isac.system.solution import Solution

DEPTHS = (1e4, 10.0, 1.0)  # from hard nulls to soft ones


def null_steering(batch: Batch) -> Solution:
    """For each instance, the best of the finished designs at the null depths in `DEPTHS`."""
    scene, basis = reduce_in_double(batch)
    designs = [rounded(batch, expand(basis, finish(scene, steer(scene, depth)))) for depth in DEPTHS]
    best = torch.stack([merit(batch, design) for design in designs]).argmax(0)
    index = best, torch.arange(len(batch), device=best.device)
    return Solution(torch.stack([d.beams for d in designs])[index], torch.stack([d.noise for d in designs])[index])


def steer(scene: Scene, depth: float, phases: Tensor | None = None) -> Tensor:
    """Full-power beams W ∝ (HᴴH + depth · A Aᴴ + I / P̄)⁻¹ Hᴴ and a noise beam, [B,M,K+1].

    `depth` weighs a power of η toward a target or an edge against a user's noise power. `phases` [B,J] are those of
    the noise beam at the targets; the default suits their coupling.
    """
    noise = _noise_beam(scene, depth, phases)
    powers = scene.budget[:, :-1]
    if scene.pooled:
        powers = scene.weights * (1 - column_power(noise)).clamp_min(1 - USER_POWER_SHARE)
    rows = torch.cat([scene.h, depth**0.5 * scene.a], 1)
    beams = _loaded_inverse(rows, 1 / powers.mean(-1, keepdim=True).clamp_min(1e-12))[..., : scene.users]
    return torch.cat([beams * (powers / column_power(beams).clamp_min(TINY)).sqrt()[:, None], noise], -1)


def _noise_beam(scene: Scene, depth: float, phases: Tensor | None) -> Tensor:
    """The n in the users' null space with unit gain at every target that costs least in edge and transmit power."""
    targets = scene.targets
    if not targets:
        return torch.zeros_like(scene.h[:, :1].mT)
    rows = scene.a * scene.null
    allowance = scene.budget[:, -1:].clamp_min(1e-12) * (1 - USER_POWER_SHARE if scene.pooled else 1)
    toward = _loaded_inverse(rows, 1 / (depth * allowance))[..., :targets]
    coupling = rows[:, :targets] @ toward
    if phases is None:
        phases = torch.linalg.eigh(coupling).eigenvectors[..., -1].angle()
    return toward @ torch.linalg.pinv(coupling, rtol=1e-9, hermitian=True) @ (1j * phases).exp()[..., None]


def _loaded_inverse(rows: Tensor, loading: Tensor) -> Tensor:
    """Rᴴ (R Rᴴ + loading · I)⁻¹. A floor on the loading keeps dependent rows solvable at any SNR."""
    gram = rows @ rows.mH
    loading = loading + 1e-12 * gram.diagonal(dim1=-2, dim2=-1).real
    return torch.linalg.solve_ex(gram + torch.diag_embed(loading), rows).result.mH
